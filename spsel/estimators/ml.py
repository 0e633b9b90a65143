"""Maximum likelihood without weights, for any list of equations."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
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
from spsel.design.design import Design
from spsel.design.parameters import UNIT_EFFECTS
from spsel.estimators import covariance, padding
from spsel.estimators.estimate import Details, Estimate
from spsel.estimators.optimize import FLAT, Objective, Optimum, maximize
from spsel.estimators.peaks import ANGLES, EDGE, survey
from spsel.model.likelihood import (
    OlsenPoint,
    Whitened,
    as_parameters,
    indexed,
    log_likelihood,
    start,
    whitened,
)
from spsel.model.problem import Problem, build_problem
from spsel.observations import Thresholds

COV_TYPES = ("hessian", "robust", "opg")
RIVAL_GAP = 1.92  # a likelihood ratio test at 5% does not reject a peak this close to the top


class ProbitFit(NamedTuple):
    """A fitted probit, in the units of its columns."""

    coef: np.ndarray  # (k,)
    cov: np.ndarray  # (k, k), the inverse observed information; NaN where that is singular
    scores: np.ndarray  # (rows, k)
    llf: float
    converged: bool  # False also under separation, where no maximum exists


@double_precision
def fit_probit(x: np.ndarray, selected: np.ndarray, weight: np.ndarray | float = 1.0) -> ProbitFit:
    """Fit ``P(selected) = Φ(x coef)``: the case of one equation. ``weight`` has mean 1."""
    rows, k = x.shape
    data = whitened(np.asarray(x, float), Thresholds(1.0 * np.asarray(selected), None))
    objective, back = _objective([data], weight), data.frame.whitening
    best, cov = maximize(objective, np.zeros(k)), np.full((k, k), np.nan)
    if best.curvature > FLAT:
        cov = back @ np.linalg.solve(rows * best.hessian, back.T)
    scores = objective.scores(best) @ np.linalg.inv(back)
    return ProbitFit(back @ best.params, cov, scores, -rows * best.loss, best.converged)


def _objective(data: Sequence[Whitened], weight: np.ndarray | float) -> Objective:
    return Objective(log_likelihood, *indexed(data), weight)


@double_precision
def fit_ml(design: Design, *, cov_type: str | None = None) -> Estimate:
    """Maximise the likelihood of a cross-section, or the pooled likelihood of a panel."""
    cov_type, problem = _check(design, cov_type), build_problem(design)
    lasting = [p.label for p in design.system.parameters.values() if p.quantity in UNIT_EFFECTS]
    problem = problem.showing(label for label in problem.labels if label not in lasting)
    order, data, log_scale = problem.layout.order, [], 0.0
    weight, count = design.sampling.row_weight[order], len(design.system.outcomes)
    for equation, side, scale in zip(
        design.system.equations, problem.sides, problem.units.scales, strict=True
    ):
        data.append(
            whitened(np.hstack([side.local, side.spread]), jax.device_get(side.observation))
        )
        seen = equation.seen[order]
        if side.observation.is_linear:  # only a density changes with the units
            log_scale += weight[seen].sum() * np.log(data[-1].frame.scale * scale.response)
    objective, (first, tree) = _objective(data, weight), jax.tree.flatten(start(data))
    independent, profiles, peaks = survey(objective, np.hstack(first), count)
    best = peaks[0]
    parts = np.split(best.params, np.cumsum([len(part) for part in first[:-1]]))
    values, jacobian = _reported(problem, jax.tree.unflatten(tree, parts), data)

    def llf(point: Optimum) -> float:
        return float(-design.index.n_rows * point.loss - log_scale) * design.sampling.weights.mean()

    # Peaks are compared at weights of mean 1, whose unit would otherwise decide.
    found = [
        _Peak(np.tanh(p.params[-count:]), llf(p) / design.sampling.weights.mean()) for p in peaks
    ]
    alerts = _failures(best, found, design.system.binary)
    cov = np.full((len(values), len(values)), np.nan)
    if not alerts:
        meat, alerts = design.index.n_rows * best.hessian, _cautions(found, design, cov_type)
        if cov_type == "opg":
            meat = (scores := objective.scores(best)).T @ scores
        bread = jacobian @ np.linalg.inv(meat)
        if cov_type == "robust":
            meat, few = covariance.clustered(objective.scores(best), problem)
            alerts += few
        cov = bread @ meat @ bread.T

    ends = [outcome.role.suffix for outcome in design.system.outcomes]
    details = Details(llf_no_selection=llf(independent), peaks=[])
    for peak, own in zip(peaks, found, strict=True):
        named = zip(ends, own.correlations.tolist(), strict=True)
        details["peaks"].append({f"correlation{end}": r for end, r in named} | {"llf": llf(peak)})
    details["correlation_profile"] = {"correlation": np.tanh(ANGLES).tolist()} | {
        f"llf{end}": [*map(llf, profile)] for end, profile in zip(ends, profiles, strict=True)
    }
    return Estimate(
        labels=list(problem.labels),
        values=values,
        cov=(cov + cov.T) / 2,
        cov_type=cov_type,
        llf=llf(best),
        details=details,
        settings={"cov_type": cov_type},
        alerts=alerts,
    )


def _reported(
    problem: Problem, point: OlsenPoint, data: Sequence[Whitened]
) -> tuple[np.ndarray, np.ndarray]:
    """The labelled values, and their Jacobian in the point."""
    units = padding.padded_units(problem)
    width = len(units.scales[0].matrix)
    coefs, frames = padding.widen((point.coefs, [rows.frame for rows in data]), width)
    values, slopes = padding.linearise(units, as_parameters, point._replace(coefs=coefs), frames)
    unused = [e * width + j for e, own in enumerate(point.coefs) for j in range(len(own), width)]
    return values, np.delete(slopes, unused, 1)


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
