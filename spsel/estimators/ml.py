"""Maximum likelihood without weights, for any list of equations."""

from dataclasses import replace
from functools import cached_property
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
from spsel.design import fixing
from spsel.design.design import Design
from spsel.design.parameters import COMPONENTS
from spsel.design.roles import Label
from spsel.estimators import covariance, fitted_effects, padding, peaks
from spsel.estimators.estimate import Details, Estimate
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.optimize import FLAT, Optimum
from spsel.estimators.peaks import EDGE
from spsel.estimators.profiles import Profiler
from spsel.model.problem import build_problem

COV_TYPES = ("hessian", "robust", "opg")
RIVAL_GAP = 1.92  # a likelihood ratio test at 5% does not reject a peak this close to the top


@double_precision
def fit_ml(
    design: Design, *, cov_type: str | None = None, memory: dict | None = None, **_: object
) -> Estimate:
    """Maximise the likelihood of a cross-section, or the pooled likelihood of a panel.

    Fits that share a ``memory`` climb from the peaks of the last, and scan no more.
    """
    cov_type, fit = _check(design, cov_type), Maximum(design, memory)
    robust = lambda: fit.covariance("robust")[0]  # noqa: E731
    return replace(fit.estimate(cov_type), robust=robust, profiler=lambda: fit.profiler)


class Maximum:
    def __init__(self, design: Design, memory: dict | None = None) -> None:
        problem, known = padding.with_padded_units(build_problem(design)), design.system.parameters
        pooled = (
            x for x in problem.labels if x not in known or known[x].quantity not in COMPONENTS
        )
        self.design, self.problem = design, problem.showing(pooled)
        self.model = model = Likelihood(self.problem)
        starts = [
            at.moved(
                at.along_held(np.where(model.free, 0, model.start.params - at.params), model.free)
            )
            for at in (memory or {}).get("peaks", ())
        ]
        found = peaks.climbed(model.objective, starts, model.free, model.scanned)
        self.survey = peaks.Survey(model.start, [], found)
        if not (found and found[0].converged):
            self.survey = peaks.survey(model.objective, model.start, model.free, model.scanned)
        if memory is not None:
            memory["peaks"] = [at for at in self.survey.peaks if at.converged]
        self.best = self.survey.peaks[0]
        self.values, self.jacobian = model.reported(self.best)
        self._growth = self._by_label(False, of_coefficients=False)

    def _by_label(self, robust: bool, of_coefficients: bool = True) -> np.ndarray:
        """What the effects' degrees of freedom multiply a sigma, a tau or a standard error by."""
        growth: dict[Label, float] = {}
        for each in self.design.system.equations:
            own, nested = (
                fitted_effects.inflation(self.design, each, x) ** 0.5 for x in (False, robust)
            )
            growth |= {each.role.error(term): own for term in ("sigma", "tau")}
            growth |= {(each.name, term): nested for term in each.names if of_coefficients}
        return np.array([growth.get(label, 1.0) for label in self.problem.labels])

    @cached_property
    def profiler(self) -> Profiler:
        return Profiler(self.model, self.survey, self._growth)

    def covariance(self, cov_type: str) -> tuple[np.ndarray, tuple[SpselWarning, ...]]:
        model, alerts = self.model, tuple[SpselWarning, ...]()
        meat = model.objective.rows * self.best.hessian
        if cov_type == "opg":
            scores = model.objective.scores(self.best)
            meat = scores.T @ scores
        bread = (
            self._by_label(cov_type == "robust")[:, None] * self.jacobian @ model.covariance(meat)
        )
        if cov_type == "robust":
            meat, alerts = covariance.clustered(model.objective.scores(self.best), self.problem)
        cov = bread @ meat @ bread.T
        return (cov + cov.T) / 2, alerts

    def estimate(self, cov_type: str) -> Estimate:
        design, model, best = self.design, self.model, self.best
        places = model.places.angles[1 : 1 + len(design.system.outcomes), 0]
        # Peaks are compared at weights of mean 1, whose unit would otherwise decide.
        unit = design.sampling.weights.mean()
        found = [
            _Peak(np.tanh(at.params[places]), model.llf(at) / unit) for at in self.survey.peaks
        ]
        alerts = _failures(best, found, not design.system.is_linear)
        cov = np.full((len(self.values),) * 2, np.nan)
        if not alerts:
            cov, few = self.covariance(cov_type)
            alerts = _cautions(found, design, cov_type) + few
        return Estimate(
            labels=list(self.problem.labels),
            values=self.values * self._growth,
            cov=cov,
            cov_type=cov_type,
            llf=model.llf(best),
            effects=self._effects(),
            details=self._details(found, unit),
            settings={"cov_type": cov_type},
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
        return details

    def _effects(self) -> fitted_effects.FittedEffects | None:
        best, free = self.best, self.model.free
        if best.information is None:
            return None
        coefs = self.model.natural(np.vstack([best.params, np.eye(len(free))[free]])).coefs
        effects = np.vstack([best.effects, best.response.T[free]])
        reported = np.vstack([self.values, self.jacobian.T[free]]) * self._growth
        information, valid = self.model.objective.rows * best.information, np.isfinite(self.values)
        return fitted_effects.linearised(self.problem, effects, coefs, reported, information, valid)


def _check(design: Design, cov_type: str | None) -> str:
    if cov_type is None:
        cov_type = "robust" if design.index.is_panel else "hessian"
    if cov_type not in COV_TYPES:
        raise InputError(
            f'For method="ml", cov_type is "hessian" or "robust", or "opg" for the outer product '
            f"of the scores, not {cov_type!r}."
        )
    if cov_type == "robust" and design.sampling.clusters is None and design.index.n_units < 2:
        raise InputError('Clustering by unit needs two units or more. Use cov_type="hessian".')
    return cov_type


class _Peak(NamedTuple):
    correlations: np.ndarray
    llf: float

    @property
    def at_edge(self) -> np.ndarray:
        return np.abs(self.correlations) > np.tanh(EDGE)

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


def _cautions(peaks: list[_Peak], design: Design, cov_type: str) -> tuple[SpselWarning, ...]:
    top = peaks[0]
    noun = "correlations" if top.correlations[1:].size else "a correlation"
    alerts: list[SpselWarning] = [
        IdentificationWarning(
            f"The likelihood has a second peak at {noun} of {peak}, only "
            f"{top.llf - peak.llf:.2f} below the reported one at {top}. The standard "
            "errors describe the higher peak alone, and so understate the uncertainty."
        )
        for peak in peaks[1:2]
        if top.llf - peak.llf < RIVAL_GAP
    ]
    if design.index.is_panel and cov_type != "robust":
        alerts.append(
            SpecificationWarning(
                f'cov_type="{cov_type}" treats the rows of one unit as independent. '
                'cov_type="robust" allows for unit effects.'
            )
        )
    return tuple(alerts)
