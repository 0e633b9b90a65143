"""Two-stage least squares of the treatment's effect, which needs no normality."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from spsel._utils.exceptions import IdentificationWarning, InputError, SpecificationWarning
from spsel._utils.messages import short
from spsel.design.design import Design
from spsel.design.effects import FixedEffects
from spsel.estimators import identification
from spsel.estimators.covariance import clustered, invert
from spsel.estimators.fitted_effects import inflation
from spsel.estimators.reference import Reference
from spsel.model.problem import Problem, layout_of

_POINTS = 2001  # around the circle of all effects, of which infinity is one


def two_stage(design: Design, alpha: float, reference: Reference) -> pd.Series:
    system, weight = design.system, design.sampling.row_weight
    _check(design)
    groupings = {x.columns: x for outcome in system.outcomes for x in outcome.effects.groupings}
    rows = np.logical_and.reduce([outcome.known for outcome in system.outcomes])
    rows &= system.observed
    effects = FixedEffects.of([*groupings.values()], rows, np.zeros((2, len(rows)), bool))
    pooled = replace(
        system.last, effects=effects, observation=replace(system.last.observation, seen=rows)
    )
    controls = np.hstack([each.regressors[:, each.exogenous] for each in system.outcomes])
    excluded = system.selection.regressors[:, identification.excluded_places(design)]
    given = np.column_stack([system.response, system.state, excluded])
    net = np.zeros(given.shape)
    net[rows] = identification.net_of(given, pooled, controls, weight)
    sides, instruments, count = net[:, :2], net[:, 2:], excluded.shape[1]
    first = np.linalg.lstsq(instruments, sides[:, 1])[0]
    sums = sides.T @ instruments  # (2, instruments)
    estimate = sums[0] @ first / (sums[1] @ first)

    layout = layout_of(design)
    factors = np.column_stack([sides, sides[:, 1] - instruments @ first])
    terms = (factors[:, :, None] * instruments[:, None]).reshape(len(rows), -1)[layout.order]
    meat, alerts = clustered(terms, Problem(design, layout, (), None, ()))  # type: ignore[arg-type]
    meat = meat.reshape(3, count, 3, count) * inflation(design, pooled, robust=True)
    meat, strength = meat[:2, :, :2], sums[1] @ invert(meat[2, :, 2]) @ sums[1] / count

    def variance(mix: np.ndarray) -> np.ndarray:
        return np.einsum("a,aibj,b->ij", mix, meat, mix)

    error = np.sqrt(first @ variance(np.array([1, -estimate])) @ first) / abs(sums[1] @ first)

    def p_value(mix: np.ndarray) -> float:
        """Of the Anderson-Rubin test, for this combination of outcome and treatment."""
        statistic = (mix @ sums) @ invert(variance(mix)) @ (mix @ sums)
        if reference.df is not None:  # t and F need the clusters' sums about their own mean
            share = statistic / reference.df
            statistic = statistic / (1 - share) if share < 1 else np.inf
        return reference.joint_p_value(statistic, count)

    def excess(angle: float) -> float:
        """Positive where the test rejects the effect ``estimate + error tan(angle)``."""
        mix = np.array([np.cos(angle), -estimate * np.cos(angle) - error * np.sin(angle)])
        return alpha - p_value(mix)

    for alert in alerts:
        warnings.warn(alert, stacklevel=4)
    limits = estimate + error * _hull(excess, estimate, error)
    name = "local average effect" if system.kind == "switching" else system.indicator
    found = pd.Series(
        [estimate, error, *limits], ["estimate", "std_error", "lower", "upper"], name=name
    )
    found.attrs["first_stage_f"] = float(strength)
    found.attrs["p_value"] = p_value(np.array([1.0, 0.0]))
    return found


def _hull(excess: Callable[[float], float], estimate: float, error: float) -> np.ndarray:
    """The tangents of the first and the last angle at which the test does not reject."""
    from scipy.optimize import brentq  # slow to load

    angles = np.linspace(-np.pi / 2, np.pi / 2, _POINTS)
    inside = np.flatnonzero([excess(angle) <= 0 for angle in angles])
    if not len(inside):
        message = (
            "The Anderson-Rubin set is empty: the excluded regressors disagree about the "
            "effect, so "
            "one of them may belong in the outcome, or the effect differs among those they move."
        )
        warnings.warn(message, SpecificationWarning, stacklevel=5)
        return np.full(2, np.nan)
    if len(gaps := np.flatnonzero(np.diff(inside) > 1)):
        low, high = estimate + error * np.tan(angles[inside[gaps[0] : gaps[0] + 2]])
        message = (
            f"The Anderson-Rubin set falls in pieces: it rejects effects from about "
            f"{short(low)} to {short(high)}. Its limits span all the pieces."
        )
        warnings.warn(message, IdentificationWarning, stacklevel=5)
    if inside[0] == 0:
        return np.array([-np.inf, np.inf])
    return np.tan([brentq(excess, *angles[j : j + 2]) for j in (inside[0] - 1, inside[-1])])


def _check(design: Design) -> None:
    system = design.system
    faults = {
        "a treatment, whose outcome is seen in both states": system.kind
        not in ("treatment", "switching"),
        "a continuous outcome": not system.is_linear,
        "a binary treatment": len(system.levels) > 2,
        "an outcome without a lag and without the neighbours' treatment": system.spills
        or system.last.lag,
        "the treatment to be the only endogenous regressor": system.endogenous
        or design.past.own_lags,
        "a regressor of selection that the outcome lacks": not identification.excluded_terms(
            design
        ),
    }
    for need in (need for need, fault in faults.items() if fault):
        other = "spsel.lee_bounds" if system.kind == "sample" else "sensitivity()"
        raise InputError(f"instrumental() needs {need}. For this model, use {other}.")
    if system.kind == "switching" or (~system.last.exogenous).sum() > 1:
        message = (
            "The effect differs between rows in this model, so two-stage least squares gives a "
            "local one: the average among those whose choice the excluded regressors move."
        )
        warnings.warn(message, IdentificationWarning, stacklevel=5)
