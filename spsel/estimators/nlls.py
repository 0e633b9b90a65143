"""The baseline: stage 2 of the two-step without its correction for selection."""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np
from scipy import sparse

from spsel._utils.exceptions import ConvergenceWarning
from spsel.design import fixing
from spsel.design.design import Design
from spsel.design.system import Equation
from spsel.estimators import fitted_effects
from spsel.estimators.covariances.base import Computed, Covariance, between_influences, choose
from spsel.estimators.covariances.cluster_sums import counted_rows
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
    """Ding and Egger's eq. 12. With nothing that spreads rho drops out, and this is OLS."""
    covariance = choose([Jackknife(), Sandwich(), Classical()], cov_type, design)
    outcomes = design.system.outcomes
    labels = [(outcome.name, name) for outcome in outcomes for name in outcome.names]
    labels += [outcome.role.rho for outcome in outcomes if _spreads(outcome)]
    fit = LeastSquares(padded(build_problem(design).showing(labels)))
    cov, details, alerts = covariance.of(fit)
    for part in fit.parts:
        if least_squares.at_bound(part.minimum.rho):
            j = labels.index(part.outcome.equation.role.rho)
            cov[j] = cov[:, j] = np.nan
    if np.isnan(fit.stacked.influence).any():
        message = "The Hessian is singular: the outcome's terms are nearly collinear. Drop some."
        alerts += (ConvergenceWarning(message),)
    by_regime = [findings.search_details(part.search, part.outcome.scale) for part in fit.parts]
    estimate = Estimate(
        labels,
        fit.values,
        cov,
        covariance.name,
        details=details | findings.of_regimes(by_regime),
        settings={"cov_type": covariance.name},
        alerts=alerts + findings.named([findings.minimum_alerts(x.minimum) for x in fit.parts]),
        robust=lambda: Sandwich().of(fit).matrix,
    )
    if not any(outcome.effects for outcome in outcomes):
        return estimate
    return replace(
        estimate,
        effects=fit.effects(np.isfinite(np.diag(cov))),
        of_levels=LevelCovariance(lambda: (covariance, fit))
        if covariance.follows_sampling
        else None,
    )


def _spreads(outcome: Equation) -> bool:
    return outcome.weights is not None and outcome.spread.size > 0


class _Part:
    """One outcome's regression.

    Attributes
    ----------
    is_free : for its coefficients and then its rho
    slopes : (rows, free parameters) of its mean
    residuals : of every row, and 0 where the outcome is not seen
    """

    def __init__(self, problem: Problem, e: int) -> None:
        self.outcome = outcome = Outcome(problem, e)
        side = outcome.side
        no_probes = np.zeros((side.operator.n_sites, 1))
        spreader = Spreader(side, jax.device_put(no_probes), searched=True)
        uncorrected = Correction(no_probes, np.zeros((len(side.local), 0)))
        regression = Regression(outcome, spreader, uncorrected)
        held = fixing.constants(problem.design).get(outcome.equation.role.rho)
        has_rho = _spreads(outcome.equation) and held is None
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
        self.is_free = np.append(outcome.free, has_rho)
        slopes = np.hstack([side.local, regression.varying_slopes(rho, coef, tau)])
        self.slopes = slopes[:, self.is_free]
        errors = outcome.response - slopes[:, :-1] @ coef
        self.effects = outcome.effects_in(errors)
        self.residuals = (outcome.weight > 0) * (errors - outcome.dummies @ self.effects)

    def variance(self) -> float:
        """Of the errors, with the degrees of freedom that slopes and effects take."""
        projector = self.outcome.projector
        taken = self.is_free.sum() + (projector.solve.rank if projector else 0)
        return self.minimum.fit.ssr / (self.outcome.equation.seen.sum() - taken)


class LeastSquares:
    """The outcomes' regressions side by side, with all that the protocol `Linearised` asks for."""

    reach = 0.5  # a usual rho: these errors' own is not estimated

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.parts = [_Part(problem, e) for e in range(1, len(problem.sides))]
        start = Parameters.start(problem)
        regimes = tuple(
            regime._replace(coef=part.minimum.fit.coef, rho=part.minimum.rho)
            for regime, part in zip(start.regimes, self.parts, strict=True)
        )
        self.parameters = start._replace(regimes=regimes)
        self.values, self.to_user = self.parameters.reported(problem.units)
        self.places = [
            np.append(own.coef, own.rho)[part.is_free]
            for own, part in zip(self.parameters.places().regimes, self.parts, strict=True)
        ]
        self.counted = counted_rows(problem.equations[1:])

    @cached_property
    def stacked(self) -> Stacked:
        n_levels = sum(len(part.effects) for part in self.parts)
        terms = []
        slopes = []
        start = 0
        for part, places in zip(self.parts, self.places, strict=True):
            outcome = part.outcome
            rows = np.arange(len(outcome.weight))[None]
            columns = Columns(places, part.slopes, placed_levels(outcome.dummies, start, n_levels))
            growth = fitted_effects.inflation(self.problem.design, outcome.equation, True)
            terms.append(Terms(rows, columns.scaled(outcome.weight * part.residuals), growth))
            slopes.append(Slopes(rows, columns.scaled(outcome.weight), columns))
            start += len(part.effects)
        free = np.isin(np.arange(self.to_user.shape[1]), np.hstack(self.places))
        return Stacked(free, n_levels, tuple(terms), tuple(slopes))

    def effects(self, has_variance: np.ndarray) -> FittedEffects:
        free = self.stacked.free
        values = np.hstack([part.effects for part in self.parts])
        # Each table has the estimate in its first row, and then one row for each free parameter.
        effects = np.vstack([values, self.stacked.response.T[free]])
        of_selection = np.zeros((len(effects), len(self.problem.equations[0].effects.certain)))
        table = np.vstack([self.parameters.flat(), np.eye(len(free))[free]])
        places = self.parameters.places()
        coefs = [table[:, own.coef] for own in places.equations]
        reported = np.vstack([self.values, self.to_user.T[free]])
        informations = [part.outcome.information(part.variance()) for part in self.parts]
        information = sparse.block_diag(informations, format="csr")
        both = np.hstack([of_selection, effects])
        return fitted_effects.linearised(
            self.problem, both, coefs, reported, information, has_variance
        )


class Classical(Covariance[LeastSquares]):
    """For errors that are independent, and have one variance in each regime."""

    name = "classical"

    def of(self, fit: LeastSquares) -> Computed:
        variance = fit.stacked.concentrated.copy()  # no row is in two regimes
        for part, places in zip(fit.parts, fit.places, strict=True):
            variance[places] *= part.variance()
        return Computed(between_influences(fit, variance), {})
