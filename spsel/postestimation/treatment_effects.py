"""Average and marginal treatment effects."""

from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy import special

from spsel._utils.exceptions import InputError
from spsel.design import columns
from spsel.design.design import Design
from spsel.design.facts import ordered_index
from spsel.estimators.estimate import Estimate
from spsel.io.frames import as_floats, split
from spsel.postestimation import intervals, programs
from spsel.postestimation.expectations import Scenario, Setting, rows_of, stacked
from spsel.postestimation.fitted_formula import FittedFormula
from spsel.postestimation.points import Point
from spsel.postestimation.prediction import Predictor

MOST_GROUPS = 1_000
EFFECTS = ("ATE", "ATT", "ATU", "spillover", "total")
MARGINS = np.arange(1, 20) / 20

Lazy = Callable[[], Predictor]  # it solves the network, which a linear effect does not need


def average(
    estimate: Estimate, design: Design, predictor: Lazy, by: Hashable | None, alpha: float
) -> pd.DataFrame:
    _require_treatment(design)
    linear, everyone = _is_linear(design), np.ones(design.index.n_rows, dtype=bool)
    known = everyone if linear else predictor().averaged("outcome")
    groups = {None: everyone} if by is None else split(design.source.data, by, MOST_GROUPS)
    populations = np.array(
        [everyone, design.system.selected, ~design.system.selected, everyone, everyone]
    )
    populations = populations[: 5 if design.system.spills else 3] & known
    group = np.zeros(design.index.n_rows, int)
    for code, members in enumerate(groups.values()):
        group[members] = code
    populations &= np.logical_or.reduce(list(groups.values()))
    counts, sizes = (
        np.array([np.bincount(group, rows, len(groups)) for rows in weights]).T
        for weights in (populations, populations * design.sampling.row_weight)
    )
    shares = (populations * design.sampling.row_weight).T / np.where(sizes > 0, sizes, 1)[group]
    if linear:
        table = _linear(estimate, design, shares, group, len(groups), alpha)
    else:
        fitted = predictor()
        ends = [fitted.scenario(point) for point in _extremes(design, fitted.frame)]
        views = stacked(fitted.setting.scenario, *ends)
        table = fitted.with_intervals((_averages, len(groups)), alpha, views, shares, group)
    keys = [(name, effect) for name in groups for effect in EFFECTS[: len(populations)]]
    filled = np.flatnonzero(counts.ravel())
    index = ordered_index([keys[j] for j in filled], [by, "effect"])
    table = table.assign(rows=counts.ravel().astype(int)).take(filled)
    return table.set_axis(index.get_level_values(1) if by is None else index)


def by_row(estimate: Estimate, design: Design, predictor: Lazy) -> np.ndarray:
    """Each row's direct effect, given its state. NaN where a regime's regressor is unknown."""
    _require_treatment(design)
    if _is_linear(design):
        gaps, used = _gaps(estimate, design)
        return gaps[0] @ estimate.values[used]
    fitted = predictor()
    gains = programs.mean_of_draws(fitted.thetas, fitted.setting, static=(_given_state,))
    return np.where(fitted.known()["outcome"], gains, np.nan)


def marginal(design: Design, predictor: Lazy, p: object, alpha: float) -> pd.DataFrame:
    """The effect on those who are just willing to be treated at a propensity of p."""
    _require_treatment(design)
    grid = MARGINS if p is None else np.atleast_1d(as_floats(p))
    if grid.ndim != 1 or not grid.size or not ((grid > 0) & (grid < 1)).all():
        raise InputError(
            "p must be probabilities strictly between 0 and 1, as in p=[0.25, 0.5, 0.75]."
        )
    fitted = predictor()
    if "selection" not in fitted.formulas:
        raise InputError(
            "This fit has no selection equation, so no margin of treatment. Use another method, "
            "or treatment_effects()."
        )
    weight = fitted.averaged("outcome") * design.sampling.row_weight
    table = fitted.with_intervals((_at_margins,), alpha, special.ndtri(grid), weight / weight.sum())
    return table.set_axis(pd.Index(grid, name="p"))


def _require_treatment(design: Design) -> None:
    if design.system.kind not in ("treatment", "switching"):
        raise InputError(
            "Treatment effects need an outcome in both states: a TreatmentSelection or "
            "SwitchingRegression model. For a regressor's effect, use marginal_effects()."
        )


def _extremes(design: Design, frame: pd.DataFrame) -> list[Point]:
    """Nobody treated and everybody, where others' treatment matters."""
    states = (0.0, 1.0) if design.system.spills else ()
    return [Point(frame.assign(**{design.system.indicator: state})) for state in states]


def _given_state(theta: Array, setting: Setting) -> Array:
    rows = rows_of(theta, setting)
    sign = jnp.where(setting.selected, 1.0, -1.0)[None]
    return (rows.given(rows.arms[1], sign) - rows.given(rows.arms[0], sign))[0]


def _averages(
    theta: Array, setting: Setting, views: Scenario, shares: Array, group: Array, count: int
) -> Array:
    """(groups, EFFECTS), from the data as they are and any `_extremes`, and the rows' shares."""
    rows = rows_of(theta, setting._replace(scenario=views))
    untreated, treated = map(rows.expected, rows.arms)
    direct, given = treated[0] - untreated[0], _given_state(theta, setting)
    effects = [direct, given, given]
    if len(treated) > 1:
        total = treated[2] - untreated[1]
        effects += [total - direct, total]
    return jax.ops.segment_sum(jnp.stack(effects, 1) * shares, group, count)


def _at_margins(theta: Array, setting: Setting, resistances: Array, shares: Array) -> Array:
    rows = rows_of(theta, setting)

    def effect(resistance: Array) -> Array:
        untreated, treated = (rows.at_margin(arm, resistance) for arm in rows.arms)
        return (treated - untreated)[0] @ shares

    return lax.map(effect, resistances)


def _is_linear(design: Design) -> bool:
    """Where both states share one error that cancels, an effect is a sum of coefficients."""
    outcome = design.system.equations[-1]
    return design.system.kind == "treatment" and not (outcome.binary or outcome.lag)


def _linear(
    estimate: Estimate,
    design: Design,
    shares: np.ndarray,
    group: np.ndarray,
    count: int,
    alpha: float,
) -> pd.DataFrame:
    gaps, used = _gaps(estimate, design)
    sums = np.zeros((count, len(gaps), len(used)))
    for j, gap in enumerate(gaps):
        np.add.at(sums[:, j], group, gap * shares[:, [j]])
    contrasts = sums.reshape(-1, len(used))
    values = estimate.points()[:, used] @ contrasts.T
    if len(values) > 1:
        return intervals.by_draws(values, alpha)
    return intervals.by_delta_method(values[0], contrasts, estimate.cov[np.ix_(used, used)], alpha)


def _gaps(estimate: Estimate, design: Design) -> tuple[list[np.ndarray], list[int]]:
    """For each of EFFECTS, what it adds to each outcome column; and their coefficients' places."""
    formula = FittedFormula(design, design.system.equations[-1])
    frame = columns.gather(design.source.data, formula.variables)
    now, *ends = (formula.columns(at).local for at in (Point(frame), *_extremes(design, frame)))
    gaps = [direct := now[1] - now[0]] * 3
    if ends:
        total = ends[1][1] - ends[0][0]
        gaps += [total - direct, total]
    names = formula.equation.names[: direct.shape[1]]
    return gaps, [estimate.labels.index(("outcome", name)) for name in names]
