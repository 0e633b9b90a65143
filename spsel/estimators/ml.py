"""Maximum likelihood without weights, for any list of equations."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from spsel._utils.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    SpecificationWarning,
    SpselWarning,
)
from spsel._utils.precision import double_precision
from spsel.design import fixing, small_levels
from spsel.design.design import Design, pools_unit_effects
from spsel.design.parameters import COMPONENTS
from spsel.design.roles import Label
from spsel.estimators import fitted_effects, ml_covariances, padding, peaks, quadrature
from spsel.estimators.covariances.base import Computed, Covariance, choose
from spsel.estimators.covariances.jackknife import Jackknife
from spsel.estimators.covariances.levels import LevelCovariance
from spsel.estimators.covariances.sandwich import Sandwich
from spsel.estimators.estimate import Details, Estimate
from spsel.estimators.integrated_effects import known_effects
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.optimize import FLAT, Optimum, maximize
from spsel.estimators.peaks import EDGE
from spsel.estimators.profiles import Profiler, with_profiles
from spsel.model.problem import build_problem

RIVAL_GAP = 1.92  # a likelihood ratio test at 5% does not reject a peak this close to the top


@double_precision
def fit_ml(
    design: Design, *, cov_type: str | None = None, memory: dict | None = None, **_: object
) -> Estimate:
    """Maximise the likelihood of a cross-section, or the pooled likelihood of a panel.

    The effects of a factor with small levels are integrated out. Fits that share a ``memory`` climb
    from the peaks of the last, and scan no more.
    """
    kind = _choose_covariance(design, cov_type)
    fit = Maximum(small_levels.integrating(design), memory)
    estimate = replace(
        fit.estimate(kind),
        robust=lambda: fit.covariance(Sandwich()).matrix,
        profiler=lambda: fit.profiler,
    )
    disputed = fit.disputed(estimate.cov) if memory is None else []
    return with_profiles(estimate, disputed) if disputed else estimate


def _choose_covariance(design: Design, cov_type: str | None) -> Covariance:
    """The default is the first that serves. In a panel it allows for a unit's dependent rows."""
    model_based: list[Covariance] = [ml_covariances.Hessian(), ml_covariances.OuterProduct()]
    robust: list[Covariance] = [Jackknife(), Sandwich()]
    kinds = robust + model_based if design.index.is_panel else model_based + robust
    kind = choose(kinds, cov_type, design)
    if kind.follows_sampling and not design.sampling.clusterings and design.index.n_units < 2:
        raise InputError('Clustering by unit needs two units or more. Use cov_type="hessian".')
    return kind


class Maximum:
    """The peaks of a design's likelihood, and what follows from the highest."""

    def __init__(self, design: Design, memory: dict | None = None) -> None:
        problem = padding.with_padded_units(build_problem(design))
        known = design.system.parameters
        pooled = (
            x for x in problem.labels if x not in known or known[x].quantity not in COMPONENTS
        )
        self.design = design
        self.problem = problem.showing(pooled)
        self.model = Likelihood(self.problem)
        self.survey = self._surveyed((memory or {}).get("peaks", ()))
        if isinstance(self.model.objective, quadrature.IntegratedObjective):
            self.survey = self._refined(self.model.objective)
        if memory is not None:
            memory["peaks"] = [at for at in self.survey.peaks if at.converged]
        self.best = self.survey.peaks[0]
        self.values, self.jacobian = self.model.reported(self.best)
        self._growth = self._by_label(False, of_coefficients=False)

    def _surveyed(self, earlier: list[Optimum]) -> peaks.Survey:
        """From the peaks of an earlier fit if they lead to one, and else by a scan."""
        model = self.model
        starts = []
        for at in earlier:
            held = np.where(model.free, 0, model.start.params - at.params)
            starts.append(at.moved(at.along_held(held, model.free)))
        reached = peaks.climbed(model.objective, starts, model.free, model.scanned)
        if reached and reached[0].converged:
            return peaks.Survey(model.start, [], reached)
        return peaks.survey(model.objective, model.start, model.free, model.scanned)

    def _refined(self, objective: quadrature.IntegratedObjective) -> peaks.Survey:
        """The survey used few nodes. Give the likelihood as many as its highest peak needs."""
        model = self.model
        independent, profiles, (rough, *others) = self.survey
        model.objective, best = quadrature.refined(objective, rough, peaks.basis(model.free))
        rivals = [at for at in others if (at.loss - rough.loss) * objective.rows < 2 * RIVAL_GAP]
        tops = peaks.climbed(model.objective, rivals, model.free, model.scanned, [best])
        tops = [at for at in tops if at.converged or at.loss <= best.loss]
        if not profiles:
            return peaks.Survey(independent, [], tops)
        given = model.free & ~np.isin(np.arange(len(model.free)), model.scanned)
        shift = best.loss - rough.loss
        profiles = [
            {angle: at._replace(loss=at.loss + shift) for angle, at in profile.items()}
            for profile in profiles
        ]
        return peaks.Survey(
            maximize(model.objective, independent, peaks.basis(given)), profiles, tops
        )

    def _by_label(self, robust: bool, of_coefficients: bool = True) -> np.ndarray:
        """What the effects' degrees of freedom multiply a sigma, a tau or a standard error by."""
        growth: dict[Label, float] = {}
        for equation in self.design.system.equations:
            of_errors = fitted_effects.inflation(self.design, equation, False) ** 0.5
            growth |= {equation.role.error(term): of_errors for term in ("sigma", "tau")}
            if of_coefficients:
                of_slopes = fitted_effects.inflation(self.design, equation, robust) ** 0.5
                growth |= {(equation.name, term): of_slopes for term in equation.names}
        return np.array([growth.get(label, 1.0) for label in self.problem.labels])

    @cached_property
    def profiler(self) -> Profiler:
        model = copy.copy(self.model)
        if isinstance(model.objective, quadrature.IntegratedObjective):
            model.objective = model.objective.for_profiles()
        return Profiler(model, self.survey, self._growth)

    def disputed(self, cov: np.ndarray) -> list[Label]:
        """The parameters that a peak nearly as high puts over a standard error away."""
        is_far = np.zeros(len(cov), bool)
        for rival in self.survey.peaks[1:]:
            if (rival.loss - self.best.loss) * self.model.objective.rows < RIVAL_GAP:
                gaps = (self.model.reported(rival)[0] - self.values) * self._growth
                is_far |= gaps**2 > np.diag(cov)
        unshown = [*fitted_effects.hidden_labels(self.design), *fixing.constants(self.design)]
        if pools_unit_effects(self.design):
            unshown += [each.role.error("correlation") for each in self.design.system.outcomes]
        return [label for label in compress(self.problem.labels, is_far) if label not in unshown]

    def covariance(self, kind: Covariance) -> Computed:
        """Only the jackknife needs each row's Hessian, and finds the degrees of freedom itself."""
        if isinstance(kind, Jackknife):
            return kind.of(self._by_row())
        stacked = ml_covariances.concentrated(self.model, self.best)
        to_user = self._by_label(kind.follows_sampling)[:, None] * self.jacobian
        return kind.of(ml_covariances.LinearisedPeak.of(self.model, stacked, to_user))

    def _by_row(self) -> ml_covariances.LinearisedPeak:
        """With each row's Hessian, and with the effects among the unknowns."""
        outcomes = self.design.system.outcomes
        inflations = [fitted_effects.inflation(self.design, each, True) for each in outcomes]
        stacked = ml_covariances.by_row(self.model, self.best, max(inflations, default=1.0))
        return ml_covariances.LinearisedPeak.of(
            self.model, stacked, self._growth[:, None] * self.jacobian
        )

    def estimate(self, kind: Covariance) -> Estimate:
        design = self.design
        model = self.model
        places = model.places.angles[1 : 1 + len(design.system.outcomes), 0]
        # Peaks are compared at weights of mean 1, whose unit would otherwise decide.
        unit = design.sampling.weights.mean()
        tops = []
        for at in self.survey.peaks:
            angles = at.params[places]
            edge = EDGE if at.converged else min(EDGE, model.objective.reach)
            tops.append(_Peak(np.tanh(angles), np.abs(angles) > edge, model.llf(at) / unit))
        alerts = _failures(self.best, tops, not design.system.is_linear)
        cov = Computed(np.full((len(self.values),) * 2, np.nan), {})
        if not alerts:
            cov = self.covariance(kind)
            alerts = _cautions(tops, design, kind) + cov.alerts
        return Estimate(
            labels=list(self.problem.labels),
            values=self.values * self._growth,
            cov=cov.matrix,
            cov_type=kind.name,
            llf=model.llf(self.best),
            effects=(effects := self._effects()),
            of_levels=LevelCovariance(lambda: (kind, self._by_row()))
            if effects and kind.follows_sampling
            else None,
            details=self._details(tops, unit) | cov.details,
            settings={"cov_type": kind.name},
            alerts=alerts,
        )

    def _details(self, found: list["_Peak"], unit: float) -> Details:
        model, (independent, profiles, _) = self.model, self.survey
        ends = [outcome.role.suffix for outcome in self.design.system.outcomes]
        details = Details(peaks=[])
        for peak in found:
            named = zip(ends, peak.correlations.tolist(), strict=True)
            details["peaks"].append(
                {f"correlation{end}": r for end, r in named} | {"llf": peak.llf * unit}
            )
        if profiles and not fixing.held(self.design, "correlation"):
            angles = sorted({angle for profile in profiles for angle in profile})
            details["llf_no_selection"] = model.llf(independent)
            details["correlation_profile"] = {"correlation": np.tanh(angles).tolist()} | {
                f"llf{end}": [model.llf(own[x]) if x in own else np.nan for x in angles]
                for end, own in zip(ends, profiles, strict=True)
            }
        if model.levels is not None:
            blocks = [self.problem.equations[e].name for e in model.levels.reported]
            details["integrated"] = dict.fromkeys(blocks, model.levels.grouping.name)
        return details

    def _effects(self) -> fitted_effects.FittedEffects | None:
        best = self.best
        known = known_effects(self.model, best) if np.isfinite(best.loss) else None
        if known is None:
            return None
        directions = peaks.basis(self.model.free)
        if known.spread is not None:  # along these the estimates are independent, with variance 1
            sizes, axes = np.linalg.eigh(directions.T @ best.hessian @ directions)
            directions = directions @ axes / np.sqrt(self.model.objective.rows * sizes.clip(FLAT))

        along = partial(fitted_effects.along, directions)
        return fitted_effects.linearised(
            self.problem,
            along(known.values),
            self.model.natural(np.vstack([best.params, directions.T])).coefs,
            along(np.vstack([self.values, self.jacobian.T])) * self._growth,
            known.information,
            np.isfinite(self.values),
            spread=None if known.spread is None else along(known.spread),
        )


class _Peak(NamedTuple):
    correlations: np.ndarray
    at_edge: np.ndarray  # for each correlation, whether the search ran on towards ±1
    llf: float

    def __str__(self) -> str:
        return " and ".join(f"{correlation:.3f}" for correlation in self.correlations)


def _failures(best: Optimum, peaks: list[_Peak], binary: bool) -> tuple[SpselWarning, ...]:
    """The reasons, if any, why no standard error is valid."""
    top = peaks[0]
    if top.at_edge.any():
        where = " and ".join(
            f"{top.correlations[e]:+.0f}" + f" in regime {e}" * (len(top.at_edge) > 1)
            for e in np.flatnonzero(top.at_edge)
        )
        cause = "small samples often suggest" if binary else "under truncation or censoring"
        message = (
            f"The likelihood is highest where the errors' correlation is {where}: the outcome's "
            f"error would then decide selection, as {cause}. Check that selection is a separate "
            f'decision and has a regressor of its own, or use method="{_other(binary)}".'
        )
        for peak in [peak for peak in peaks if not peak.at_edge.any()][:1]:
            message += (
                f" The best peak inside the range is at {peak}, with a log-likelihood lower by "
                f"{top.llf - peak.llf:.2f}."
            )
        return BoundaryWarning(message), ConvergenceWarning(
            "The likelihood has no maximum inside the range of the correlation, so there are no "
            "standard errors."
        )
    if abs(best.curvature) <= FLAT:
        return (
            ConvergenceWarning(
                "The Hessian is singular, so there are no standard errors: the likelihood is flat "
                f"in some direction. Drop any regressor that predicts selection"
                f"{' or the outcome' * binary} perfectly, and give the selection equation a "
                "regressor that the outcome equation lacks."
            ),
        )
    if not best.converged:
        return (
            ConvergenceWarning(
                f"Maximum likelihood had not converged after {best.steps} Newton steps, so there "
                "are no standard errors. Look for extreme values, or use "
                f'method="{_other(binary)}".'
            ),
        )
    return ()


def _other(binary: bool) -> str:
    return "bayes" if binary else "twostep"


def _cautions(peaks: list[_Peak], design: Design, kind: Covariance) -> tuple[SpselWarning, ...]:
    top = peaks[0]
    noun = "correlations" if top.correlations[1:].size else "a correlation"
    alerts: list[SpselWarning] = [
        IdentificationWarning(
            f"The likelihood has a second peak at {noun} of {peak}, only "
            f"{top.llf - peak.llf:.2f} below the reported one at {top}. The parameters' "
            "intervals allow for both. Standard errors and predictions describe the higher alone, "
            "and only a stronger excluded regressor or more data can decide between them."
        )
        for peak in peaks[1:2]
        if top.llf - peak.llf < RIVAL_GAP
    ]
    if design.index.is_panel and not (kind.follows_sampling or all(design.without_unit_effects)):
        alerts.append(
            SpecificationWarning(
                f'cov_type="{kind.name}" treats the rows of one unit as independent. '
                'cov_type="robust" allows for unit effects.'
            )
        )
    return tuple(alerts)
