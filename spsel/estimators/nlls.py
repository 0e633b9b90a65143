"""The baseline: stage 2 of the two-step without its correction for selection.

Each outcome is fitted by nonlinear least squares on the rows where it is seen. Given the outcome's
rho, which spreads some regressors over the network, the regression is linear. Endogenous regressors
are instrumented, which makes it two-stage least squares.

To *spread* is to be multiplied by (I - rho W)⁻¹. A *control* is a column that corrects for
selection, such as the inverse Mills ratio, and tau is its coefficient. Only the two-step by period
passes any. A *regime* is an outcome equation, and a *level* is one category of a factor that has
fixed effects. The *device* is where JAX computes. There the rows have another order, and the data
are rescaled. *Padding* is rows or columns of zeros that let similar models share compiled programs.
A *label* is a reported parameter's (block, term), where the block is usually its equation.
"""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from scipy import sparse

from spsel._utils.exceptions import ConvergenceWarning
from spsel._utils.sizes import pad
from spsel.design import fixing
from spsel.design.design import Design
from spsel.estimators import fitted_effects
from spsel.estimators.clusters import counted_rows
from spsel.estimators.covariances.base import Computed, Covariance, choose
from spsel.estimators.covariances.jackknife import Jackknife
from spsel.estimators.covariances.levels import LevelCovariance
from spsel.estimators.covariances.sandwich import Sandwich
from spsel.estimators.covariances.stacked import Columns, Slopes, Stacked, Terms, placed_levels
from spsel.estimators.estimate import Estimate
from spsel.estimators.fitted_effects import FittedEffects
from spsel.estimators.padding import padded
from spsel.estimators.twostep import findings, least_squares
from spsel.estimators.twostep.geometry import Spreader
from spsel.estimators.twostep.least_squares import Correction, Minimum, Regression, Search
from spsel.estimators.twostep.outcomes import Outcome
from spsel.estimators.twostep.parameters import Parameters
from spsel.model.problem import Problem, build_problem


def fit_nlls(design: Design, *, cov_type: str | None = None, **_: object) -> Estimate:
    """Fit the outcomes by nonlinear least squares, as in Ding and Egger's eq. 12.

    With nothing that spreads rho drops out, and this is OLS or two-stage least squares.
    """
    covariance = choose([Jackknife(), Sandwich(), Classical()], cov_type, design)
    problem = problem_of_outcomes(design)
    no_controls = np.zeros((len(problem.sides[0].local), 0))
    return LeastSquares(problem, no_controls).estimate(covariance)


def problem_of_outcomes(design: Design) -> Problem:
    """Return the padded problem that reports only the parameters of the outcomes' means.

    An endogenous regressor's equation is left out, since it only lends its instruments.
    """
    outcomes = design.system.outcomes
    labels = [(outcome.name, name) for outcome in outcomes for name in outcome.names]
    labels += [outcome.role.rho for outcome in outcomes if outcome.mean_spreads]
    return padded(build_problem(design, count=design.system.first_endogenous).showing(labels))


class _Part:
    """The fitted regression of one outcome, the problem's equation ``e``, in the device's units.

    ``controls`` is (rows, terms): the columns of a correction for selection, if there is one.

    Attributes
    ----------
    tau : (terms,) the coefficients of the controls
    minimum : its rho, and the least squares fit there
    search : the scan over rho, which is empty if rho is not estimated
    is_free : which of its coefficients, its taus and then its rho are estimated
    slopes : (rows, free parameters) the derivatives of its mean
    instruments : (rows, free parameters) what multiplies a residual in the normal equations
    effects : (levels,) its fixed effects
    residuals : of every row, and 0 where the outcome is not seen
    """

    def __init__(self, problem: Problem, e: int, controls: np.ndarray) -> None:
        self.outcome = outcome = Outcome(problem, e)
        side = outcome.side
        # Controls come only without a network, where probes of 1 leave them as they are.
        probes = np.full((side.operator.n_sites, 1), float(controls.size > 0))
        spreader = Spreader(side, jax.device_put(probes), searched=True)
        regression = Regression(outcome, spreader, Correction(probes, controls))

        held = fixing.constants(problem.design).get(outcome.equation.role.rho)
        has_rho = outcome.equation.mean_spreads and held is None
        if has_rho:
            profile = regression.scan()
            self.minimum = least_squares.minimise(regression, profile)
            self.search = Search(profile, self.minimum)
        else:
            rho = (held or 0.0) * outcome.scale.radius
            self.minimum = Minimum(rho, regression.fit(rho))
            self.search = Search({}, None)

        rho = self.minimum.rho
        coef, tau, *_ = self.minimum.fit
        self.tau = tau
        self.is_free = np.hstack([outcome.free, np.ones(len(tau), bool), has_rho])
        varying = regression.varying_slopes(rho, coef, tau)
        regressors = np.hstack([side.local, varying.in_coefs])
        self.slopes = np.column_stack([regressors, varying.in_rho])[:, self.is_free]
        self.instruments = regression.instruments(rho, coef, tau, self.is_free)[:, self.is_free]
        errors = outcome.response - regressors @ np.append(coef, tau)
        self.effects = outcome.effects_in(errors)
        self.residuals = (outcome.weight > 0) * (errors - outcome.dummies @ self.effects)

    def variance(self) -> float:
        """Return the errors' variance, allowing for the degrees of freedom that the fit takes."""
        projector = self.outcome.projector
        taken = self.is_free.sum() + (projector.solve.rank if projector else 0)
        return self.minimum.fit.ssr / (self.outcome.equation.seen.sum() - taken)


class LeastSquares:
    """The outcomes' regressions side by side, with all that the protocol `Linearised` asks for.

    ``controls`` is (the device's rows, terms), and holds columns that every regression adds.

    Attributes
    ----------
    parts : each outcome's regression
    values : the labelled parameters, in the user's units
    places : for each part, where its free parameters lie among the flattened ``parameters``
    """

    reach = 0.5  # a usual rho: these errors' own is not estimated

    def __init__(self, problem: Problem, controls: np.ndarray) -> None:
        self.problem = problem
        self.parts = [_Part(problem, e, controls) for e in problem.outcome_places]
        start = Parameters.start(problem)
        regimes = tuple(
            regime._replace(
                coef=part.minimum.fit.coef,
                tau=part.tau if part.tau.size else regime.tau,
                rho=part.minimum.rho,
            )
            for regime, part in zip(start.regimes, self.parts, strict=True)
        )
        self.parameters = start._replace(regimes=regimes)
        self.values, self.to_user = self.parameters.reported(problem.units)
        self.places = [
            np.hstack([places.coef, places.tau[: len(part.tau)], places.rho])[part.is_free]
            for places, part in zip(self.parameters.places().regimes, self.parts, strict=True)
        ]
        self.counted = counted_rows(problem.outcomes)

    def estimate(self, covariance: Covariance) -> Estimate:
        """Return the estimate with this covariance. A rho at its bound has no variance."""
        labels = list(self.problem.labels)
        cov, details, alerts = covariance.of(self)
        for part in self.parts:
            if least_squares.at_bound(part.minimum.rho):
                j = labels.index(part.outcome.equation.role.rho)
                cov[j] = cov[:, j] = np.nan
        if np.isnan(self.stacked.influence).any():
            message = (
                "The Hessian is singular: the outcome's terms are nearly collinear. Drop some."
            )
            alerts += (ConvergenceWarning(message),)

        search_details = [
            findings.search_details(part.search, part.outcome.scale) for part in self.parts
        ]
        search_alerts = [findings.minimum_alerts(part.minimum) for part in self.parts]
        estimate = Estimate(
            labels,
            self.values,
            cov,
            covariance.name,
            details=details | findings.of_regimes(search_details),
            settings={"cov_type": covariance.name},
            alerts=alerts + findings.named(search_alerts),
            robust=lambda: Sandwich().of(self).matrix,
        )
        if not any(outcome.effects for outcome in self.problem.outcomes):
            return estimate

        effects = self.effects(np.isfinite(np.diag(cov)))
        of_levels = None
        if covariance.follows_sampling:
            of_levels = LevelCovariance(lambda: (covariance, self))
        return replace(estimate, effects=effects, of_levels=of_levels)

    @cached_property
    def stacked(self) -> Stacked:
        """All the equations that a covariance rests on."""
        return self.normal_equations()

    def normal_equations(self) -> Stacked:
        """Return the parts' equations in turn, with the Gauss-Newton form of their Jacobian."""
        n_levels = sum(len(part.effects) for part in self.parts)
        terms = []
        slopes = []
        first_level = 0
        for part, places in zip(self.parts, self.places, strict=True):
            outcome = part.outcome
            rows = np.arange(len(outcome.weight))[None]
            dummies = placed_levels(outcome.dummies, first_level, n_levels)
            instruments = Columns(places, part.instruments, dummies).scaled(outcome.weight)
            inflation = fitted_effects.inflation(self.problem.design, outcome.equation, True)
            terms.append(Terms(rows, instruments.scaled(part.residuals), inflation))
            slopes.append(Slopes(rows, instruments, Columns(places, part.slopes, dummies)))
            first_level += len(part.effects)
        free = np.isin(np.arange(len(self.parameters.flat())), np.hstack(self.places))
        return Stacked(free, n_levels, tuple(terms), tuple(slopes))

    def effects(self, has_variance: np.ndarray) -> FittedEffects:
        """Return the outcomes' fixed effects. ``has_variance`` marks the labels that have one."""
        free = self.stacked.free
        values = np.hstack([part.effects for part in self.parts])

        # Each table has the estimate in its first row, and then one row for each free parameter.
        of_outcomes = np.vstack([values, self.stacked.response.T[free]])
        n_selection_levels = len(self.problem.equations[0].effects.certain)
        of_selection = np.zeros((len(of_outcomes), n_selection_levels))
        table = np.vstack([pad(self.parameters.flat(), len(free)), np.eye(len(free))[free]])
        places = self.parameters.places()
        coefs = [table[:, equation.coef] for equation in places.equations]
        reported = np.vstack([self.values, self.to_user.T[free]])

        informations = [part.outcome.information(part.variance()) for part in self.parts]
        information = sparse.block_diag(informations, format="csr")
        effects = np.hstack([of_selection, of_outcomes])
        return fitted_effects.linearised(
            self.problem, effects, coefs, reported, information, has_variance
        )


class Classical(Covariance[LeastSquares]):
    """The covariance for errors that are independent, and have one variance in each regime."""

    name = "classical"

    def of(self, fit: LeastSquares) -> Computed:
        """Return the covariance, which for OLS is the residuals' variance times (X'X)⁻¹."""
        variance = fit.stacked.concentrated.copy()  # no row is in two regimes
        for part, places in zip(fit.parts, fit.places, strict=True):
            variance[places] *= part.variance()
        return Computed(fit.stacked.reported_covariance(fit.to_user, variance), {})
