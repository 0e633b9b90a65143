"""Average and marginal treatment effects."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy import special

from spsel._utils.exceptions import InputError, SpselWarning
from spsel.design.description import ordered_index
from spsel.design.design import Design
from spsel.design.system import System
from spsel.estimators.estimate import Estimate
from spsel.formulas import parsing
from spsel.formulas.points import Point
from spsel.io.frames import as_floats, split
from spsel.postestimation import intervals, programs
from spsel.postestimation.expectations import Response, Scenario, Setting, rows_of, stacked
from spsel.postestimation.fitted_formula import FittedFormula
from spsel.postestimation.prediction import Predictor

MOST_GROUPS = 1_000
EFFECTS = ("ATE", "ATT", "ATU", "spillover", "total")
MARGINS = np.arange(1, 20) / 20
_OUTCOME = Response("outcome")
# A sensitivity curve asks for them at each of its values.
_GAPS: WeakKeyDictionary[System, list[list[np.ndarray]]] = WeakKeyDictionary()

Lazy = Callable[[], Predictor]  # it solves the network, which a linear effect does not need
Doses = tuple[int, int]  # the states that are compared


def average(
    estimate: Estimate,
    design: Design,
    predictor: Lazy,
    by: Hashable | None,
    alpha: float,
    scale: str = "formula",
) -> pd.DataFrame:
    _require_treatment(design)
    system, weight, everyone = (
        design.system,
        design.sampling.row_weight,
        np.ones(design.index.n_rows, bool),
    )
    linear, pairs = _is_linear(design) and scale == "formula", _contrasts(design)
    alerts: list[SpselWarning] = []
    known = system.last.known if linear else predictor().averaged(_OUTCOME, alerts)
    is_timed = by == "since" and by not in design.source.data
    groups = (
        {None: everyone}
        if by is None
        else _since(design)
        if is_timed
        else split(design.source.data, by, MOST_GROUPS)
    )
    group = np.argmax(list(groups.values()), axis=0)
    populations = np.array(
        [[everyone, system.state == b, system.state == a, everyone, everyone] for a, b in pairs]
    )
    populations = (
        populations[:, : 5 if system.spills else 3] & known & np.any(list(groups.values()), axis=0)
    )
    if is_timed or (design.past.absorbing and not linear):
        # By the time since adoption all rows are treated. Otherwise, a row's state after adoption
        # is no choice to condition on.
        populations[:, 1 + (linear and is_timed) : 3] = False
        populations[:, 0] &= not (linear and is_timed)
    counts, sizes = (
        np.array([[np.bincount(group, rows, len(groups)) for rows in own] for own in x])
        for x in (populations, populations * weight)
    )
    shares = np.moveaxis(populations * weight / np.where(sizes > 0, sizes, 1)[..., group], -1, 0)
    measures: tuple[str, ...] = ("",)
    if linear:
        table = _linear(estimate, design, shares, group, len(groups), alpha)
    else:
        fitted = predictor()
        ends = [fitted.scenario(point) for point in _extremes(design, fitted.frame)]
        views, measures = stacked(fitted.setting.scenario, *ends), fitted.observation.measures
        table = fitted.with_intervals((_averages, len(groups), pairs), alpha, views, shares, group)
    levels: dict[Hashable, Sequence[Any]] = {
        by: list(groups),
        "contrast": [f"{system.levels[b]} vs {system.levels[a]}" for a, b in pairs],
        "effect": EFFECTS[: populations.shape[1]],
        "category": [name[1:-1] for name in measures],
    }
    rows = np.moveaxis(counts, -1, 0).repeat(len(measures)).astype(int)
    index = ordered_index(list(itertools.product(*levels.values())), list(levels))
    table = table.assign(rows=rows).set_axis(index)[rows > 0]
    idle = [by is None, len(pairs) == 1, False, len(measures) == 1]
    table = table.droplevel([j for j, is_idle in enumerate(idle) if is_idle])
    if is_timed:
        table = pd.concat([_leads(estimate, design, alpha), table])
    elif by is None and linear and len(pairs) == 1:
        table = pd.concat([table, *_long_run(estimate, design, shares[:, 0, 0], alpha)])
    return table if linear else predictor().warned(table, alerts)


def _contrasts(design: Design) -> tuple[Doses, ...]:
    """Each dose against the last, and then against none."""
    doses = range(1, len(design.system.levels))
    return *((j - 1, j) for j in doses), *((0, j) for j in doses[1:])


def by_row(estimate: Estimate, design: Design, predictor: Lazy) -> np.ndarray:
    """Each row's direct effect, given its state. NaN where a regime's regressor is unknown."""
    _require_treatment(design, simple="color='effect'")
    if _is_linear(design):
        gaps, used = _gaps(estimate, design)
        return np.where(design.system.last.known, gaps[0][0] @ estimate.values[used], np.nan)
    fitted = predictor()
    gains = programs.mean_of_draws(fitted.thetas, fitted.setting, static=(_given_state,))
    return np.where(fitted.known(_OUTCOME) & design.system.selection.seen, gains, np.nan)


def marginal(design: Design, predictor: Lazy, p: object, alpha: float) -> pd.DataFrame:
    """The effect on those who are just willing to be treated at a propensity of p."""
    _require_treatment(design, simple="mte()")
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
    alerts: list[SpselWarning] = []
    weight = fitted.averaged(_OUTCOME, alerts) * design.sampling.row_weight
    table = fitted.with_intervals((_at_margins,), alpha, special.ndtri(grid), weight / weight.sum())
    return fitted.warned(table.set_axis(pd.Index(grid, name="p")), alerts)


def _require_treatment(design: Design, simple: str | None = None) -> None:
    """``simple`` names a use that has room for one effect only."""
    if design.system.kind not in ("treatment", "switching"):
        raise InputError(
            "Treatment effects need an outcome in both states: a TreatmentSelection or "
            "SwitchingRegression model. For a regressor's effect, use marginal_effects()."
        )
    if simple and any(each.observation.n_cuts for each in design.system.equations):
        raise InputError(
            f"{simple} needs one effect, but an ordered treatment or outcome has several. Use "
            "treatment_effects()."
        )


def _extremes(design: Design, frame: pd.DataFrame) -> list[Point]:
    """Everybody in each state, where others' treatment matters."""
    system = design.system
    states = (np.full(len(frame), j) for j in range(len(system.levels) * system.spills))
    return [Point(frame.assign(**{system.indicator: system.coded(state)})) for state in states]


def _given_state(theta: Array, setting: Setting) -> Array:
    rows = rows_of(theta, setting)
    return rows.in_own_state([rows.given(1, j, 0) - rows.given(0, j, 0) for j in (0, 1)])[0]


def _averages(
    theta: Array,
    setting: Setting,
    views: Scenario,
    shares: Array,
    group: Array,
    count: int,
    pairs: tuple[Doses, ...],
) -> Array:
    """(groups, pairs, effects, measures), from the data as they are and any `_extremes`."""
    rows, plain = rows_of(theta, setting._replace(scenario=views)), rows_of(theta, setting)

    def effects(a: int, b: int, measure: int) -> list[Array]:
        low, high = (rows.expected(arm, measure) for arm in (a, b))
        found = [high[0] - low[0]]
        found += [(plain.given(b, j, measure) - plain.given(a, j, measure))[0] for j in (b, a)]
        if len(high) > 1:
            total = high[1 + b] - low[1 + a]
            found += [total - found[0], total]
        return found

    measures = range(len(setting.observation.measures))
    found = jnp.array([[effects(*pair, j) for j in measures] for pair in pairs]).transpose(
        3, 0, 2, 1
    )
    return jax.ops.segment_sum(
        jnp.where(shares[..., None] > 0, found * shares[..., None], 0), group, count
    )


def _at_margins(theta: Array, setting: Setting, resistances: Array, shares: Array) -> Array:
    """A resistance is a quantile of selection's whole error.

    Where the rows are conditioned on an endogenous regressor's residual, each counts by how likely
    that error is beside its residual. In a linear outcome those residuals average out.
    """
    plain = rows_of(theta, setting._replace(endogenous=()))
    rows = plain if setting.observation.predicts_latent else rows_of(theta, setting)

    def effect(resistance: Array) -> Array:
        remaining = resistance
        weight = shares
        if setting.endogenous and rows is not plain:
            remaining = (resistance * plain.sd + rows.propensity - plain.propensity) / rows.sd
            weight = shares * jnp.exp(-(remaining**2) / 2) * plain.sd / rows.sd
        untreated, treated = (rows.at_margin(arm, remaining, 0) for arm in (0, 1))
        return ((treated - untreated) * weight).sum() / weight.sum()

    return lax.map(effect, resistances)


def _is_linear(design: Design) -> bool:
    """Where all states share one error that cancels, an effect is a sum of coefficients."""
    outcome = design.system.last
    return (
        design.system.kind == "treatment"
        and outcome.observation.predicts_latent
        and not outcome.lag
    )


def _linear(
    estimate: Estimate,
    design: Design,
    shares: np.ndarray,
    group: np.ndarray,
    count: int,
    alpha: float,
) -> pd.DataFrame:
    gaps, used = _gaps(estimate, design)
    sums = np.zeros((count, *shares.shape[1:], len(used)))
    for i, j in np.ndindex(shares.shape[1:]):
        np.add.at(sums[:, i, j], group, gaps[i][j] * shares[:, i, [j]])
    return _combined(estimate, sums.reshape(-1, len(used)), used, alpha)


def _combined(
    estimate: Estimate, contrasts: np.ndarray, used: list[int], alpha: float
) -> pd.DataFrame:
    values = estimate.points()[:, used] @ contrasts.T
    if len(values) > 1:
        return intervals.by_draws(values, alpha)
    jacobian = np.zeros((len(contrasts), len(estimate.labels)))
    jacobian[:, used] = contrasts
    return intervals.by_delta_method(values[0], jacobian, estimate.cov, alpha, estimate=estimate)


def _gaps(estimate: Estimate, design: Design) -> tuple[list[list[np.ndarray]], list[int]]:
    """For each contrast and effect, what it adds to the outcome's columns; and their places."""
    outcome = design.system.last
    if design.system not in _GAPS:
        _GAPS[design.system] = _added_columns(design)
    names = np.array(outcome.names)[~outcome.exogenous]
    return _GAPS[design.system], [estimate.labels.index((outcome.name, name)) for name in names]


def _added_columns(design: Design) -> list[list[np.ndarray]]:
    formula = FittedFormula(design, design.system.last)
    frame = formula.frame
    own = ~formula.equation.exogenous
    points = Point(frame), *_extremes(design, frame)
    now, *ends = (
        formula.columns(at).local[..., own[: formula.equation.columns.shape[1]]] for at in points
    )
    gaps = []
    for a, b in _contrasts(design):
        gaps.append([now[b] - now[a]] * 3)
        gaps[-1] += [ends[b][b] - ends[a][a] - gaps[-1][0], ends[b][b] - ends[a][a]] if ends else []
    return gaps


def _long_run(
    estimate: Estimate, design: Design, shares: np.ndarray, alpha: float
) -> list[pd.DataFrame]:
    """Of a lasting treatment, once the lags have worked through, if they are plain terms."""
    outcome, system = design.system.last, design.system
    terms = {term: parsing.variables(term.factors) for term in outcome.recipe.spec.terms}
    lagged = {term: names for term, names in terms.items() if design.past.own_lags.keys() & names}
    is_plain = all([str(term)] == names for term, names in lagged.items())
    sources = {
        str(term): design.past.own_lags[names[0]].inner.expr
        for term, names in lagged.items()
        if is_plain
    }
    if (
        not sources
        or not set(sources.values()) <= {system.indicator, outcome.recipe.left.expr}
        or system.spills
    ):
        return []
    gaps, used = _gaps(estimate, design)
    own = np.array([sources.get(estimate.labels[j][1]) for j in used], object)
    first = shares @ gaps[0][0] + (own == system.indicator)
    is_lag = own == outcome.recipe.left.expr
    points = estimate.points()[:, used]
    left = 1 - points @ is_lag
    effect = points @ first / left
    if np.mean(left > 0) < 1 - alpha / 2:  # the process may not settle
        return []
    if len(points) > 1:
        table = intervals.by_draws(effect[:, None], alpha)
    else:
        jacobian = np.zeros((2, len(estimate.labels)))
        jacobian[:, used] = [(first + effect * is_lag) / left, -1.0 * is_lag]
        both = np.append(effect, left)
        table = intervals.by_delta_method(both, jacobian, estimate.cov, alpha, estimate=estimate)
        if table.loc[1, "lower"] <= 0:  # nor here, and the ratio then has no finite interval
            return []
    table = table[:1].assign(rows=design.index.n_rows)
    return [table.set_axis(pd.Index(["long_run"], name="effect"))]


def _since(design: Design) -> dict[Hashable, np.ndarray]:
    names = [name for name, shift in design.past.shifts.items() if shift.kind == "since"]
    if not names:
        own = design.system.indicator
        raise InputError(
            f"by='since' needs absorbing=True, and C(since({own})) in the outcome formula."
        )
    values = design.source.data[names[0]].to_numpy()
    return {int(period): values == period for period in np.unique(values[values >= 0])}


def _leads(estimate: Estimate, design: Design, alpha: float) -> pd.DataFrame | None:
    """The outcome some periods before adoption, against the last of them."""
    outcome, name = design.system.last, f"C(before({design.system.indicator}))"
    for term, places in outcome.recipe.spec.term_indices.items():
        if str(term) == name:
            since = next(
                design.source.data[x]
                for x in parsing.variables(term.factors)
                if x in design.past.shifts
            )
            dummies = outcome.columns[:, places]
            used = [estimate.labels.index((outcome.name, outcome.names[j])) for j in places]
            keys = [(int(period), "lead") for period in since.to_numpy()[dummies.argmax(0)]]
            table = _combined(estimate, np.eye(len(used)), used, alpha).assign(
                rows=dummies.sum(0).astype(int)
            )
            return table.set_axis(ordered_index(keys, ["since", "effect"]))
    return None
