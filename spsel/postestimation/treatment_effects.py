"""Average and marginal treatment effects.

A contrast compares two states (a, b) of the treatment, which are doses if it is ordered. Its ATE is
the average effect of moving a row alone from a to b. The ATT averages over the rows in b and the
ATU over those in a, given their choice. Where the neighbours' treatment spills over, the total
effect moves everybody, and the spillover is the total less the ATE.

In a linear model each effect is a sum of coefficients, times what the contrast adds to their
columns, which is called its gap. Other models need a `Predictor`. ``theta`` and the `Setting` are
the parameters and the data as `expectations` takes them.

A `Predictor` joins a fit to its data, and the *design* is those data, in an order of their own.
`rows_of` gives each row's joint law of selection and outcomes. There ``expected(a, m)`` is the mean
outcome in state a, and ``given(a, s, m)`` is that mean if the row chooses state s. m numbers the
*measures* of the outcome: the probabilities of an ordered outcome's categories, or else its one
mean. A *view* is one version of the data. A *propensity* is a probability of treatment. A treatment
is *absorbing* if a unit that adopts it stays treated.
"""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple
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
from spsel.formulas.points import FormulaInputs
from spsel.io.frames import as_floats, split
from spsel.postestimation import intervals, overlap, programs
from spsel.postestimation.expectations import Response, Scenario, Setting, rows_of, stacked
from spsel.postestimation.fitted_formula import FittedFormula
from spsel.postestimation.prediction import Predictor

MOST_GROUPS = 1_000  # that ``by`` may split the rows into
EFFECTS = ("ATE", "ATT", "ATU", "spillover", "total")
_ATE, _ATT, _ATU = range(3)  # their places in `EFFECTS`
MARGINS = np.arange(1, 20) / 20  # the default propensities of a marginal treatment effect
_OUTCOME = Response("outcome")
# The `_added_columns` of each model. A sensitivity curve asks for them at each of its values.
_GAPS: WeakKeyDictionary[System, list[list[np.ndarray]]] = WeakKeyDictionary()

LazyPredictor = Callable[
    [], Predictor
]  # it solves the network, which a linear effect does not need
Doses = tuple[int, int]  # the states that are compared


def average(
    estimate: Estimate,
    design: Design,
    predictor: LazyPredictor,
    by: Hashable | None,
    alpha: float,
    scale: str = "formula",
) -> pd.DataFrame:
    """Return the table of average treatment effects, with the number of rows behind each.

    The index has the effect, and where there are several, the group of ``by``, the contrast and the
    outcome's category. ``by="since"`` groups by the time since adoption, unless the data have a
    column of that name. An effect with no rows is left out.

    ``predictor`` is called only if the effect is not linear. ``scale`` is "formula" for the outcome
    as it is written, or "levels" to undo its logarithm. A linear model may add the rows of `_leads`
    or of `_long_run`.
    """
    _require_treatment(design)
    system = design.system
    weight = design.sampling.row_weight
    linear = _is_linear(design) and scale == "formula"
    pairs = _contrasts(design)
    alerts: list[SpselWarning] = []
    known = system.last.known if linear else predictor().averaged(_OUTCOME, alerts)

    is_timed = by == "since" and by not in design.source.data
    groups = _since(design) if is_timed else _groups(design, by)
    group = np.argmax(list(groups.values()), axis=0)
    in_some_group = np.any(list(groups.values()), axis=0)

    populations = _populations(design, pairs) & known & in_some_group & design.in_subset
    if is_timed and linear:
        # By the time since adoption all rows are treated.
        populations[:, [_ATE, _ATU]] = False
    elif is_timed or (design.past.absorbing and not linear):
        # A row's state after adoption is no choice to condition on.
        populations[:, [_ATT, _ATU]] = False

    # Each row's weight in the averages of its group, (rows, contrasts, effects).
    counts = _sums_by_group(populations, group, len(groups))
    sizes = _sums_by_group(populations * weight, group, len(groups))
    shares = np.moveaxis(populations * weight / np.where(sizes > 0, sizes, 1)[..., group], -1, 0)

    measures: tuple[str, ...] = ("",)
    if linear:
        table = _linear(estimate, design, shares, group, len(groups), alpha)
    else:
        fitted = predictor()
        extremes = [fitted.scenario(point) for point in _extremes(design, fitted.frame)]
        views = stacked(fitted.setting.scenario, *extremes)
        measures = fitted.observation.measures
        table = fitted.with_intervals((_averages, len(groups), pairs), alpha, views, shares, group)
        if overlap.applies(fitted):
            outside = _extrapolated(overlap.of(fitted), shares, group, len(groups))
            table["extrapolated"] = outside.repeat(len(measures))

    contrasts = [f"{system.levels[b]} vs {system.levels[a]}" for a, b in pairs]
    categories = [name[1:-1] for name in measures]  # without their brackets
    levels = [
        _IndexLevel(by, list(groups), by is not None),
        _IndexLevel("contrast", contrasts, len(pairs) > 1),
        _IndexLevel("effect", EFFECTS[: populations.shape[1]], True),
        _IndexLevel("category", categories, len(measures) > 1),
    ]
    rows = np.moveaxis(counts, -1, 0).repeat(len(measures)).astype(int)
    table = table.assign(rows=rows).set_axis(_index_of(levels))[rows > 0]

    if is_timed:
        table = pd.concat([_leads(estimate, design, alpha), table])
    elif by is None and linear and len(pairs) == 1:
        table = pd.concat([table, *_long_run(estimate, design, shares[:, 0, _ATE], alpha)])
    return table if linear else predictor().warned(table, alerts)


def _extrapolated(
    common: overlap.Overlap, shares: np.ndarray, group: np.ndarray, n_groups: int
) -> np.ndarray:
    """Return the share of each effect's weight that lies outside the overlap, (groups, effects).

    ``shares`` holds each row's weight in its ``group``'s averages, (rows, 1, effects). The result
    is NaN for a spillover and a total, which are no means over a row's own resistance.
    """
    by_effect = (shares[:, 0, : _ATU + 1] * common.by_row()).T
    outside = np.full((n_groups, shares.shape[-1]), np.nan)
    outside[:, : _ATU + 1] = _sums_by_group(by_effect[None], group, n_groups)[0].T
    return outside


class _IndexLevel(NamedTuple):
    """One level of the index of the effects' table. One that says nothing is not shown."""

    name: Hashable
    values: Sequence[Any]
    is_shown: bool


def _index_of(levels: list[_IndexLevel]) -> pd.Index:
    """Return every combination of the levels' values, under the levels that are shown."""
    shown = [level.name for level in levels if level.is_shown]
    if len(set(shown)) < len(shown):
        raise InputError(
            f"The table of effects has a level {shown[0]!r} of its own, so by= cannot take a "
            "column of that name. Rename the column, and fit again."
        )
    combinations = list(itertools.product(*(level.values for level in levels)))
    index = ordered_index(combinations, [level.name for level in levels])
    return index.droplevel([j for j, level in enumerate(levels) if not level.is_shown])


def _groups(design: Design, by: Hashable | None) -> dict[Hashable, np.ndarray]:
    """Mark the rows that have each value of the column ``by``. Without one, all form one group."""
    if by is None:
        return {None: np.ones(design.index.n_rows, bool)}
    return split(design.source.data, by, MOST_GROUPS)


def _populations(design: Design, pairs: tuple[Doses, ...]) -> np.ndarray:
    """Mark the rows that each effect is averaged over, (contrasts, effects, rows).

    The spillover and the total are there only if the treatment spills over.
    """
    system = design.system
    everyone = np.ones(design.index.n_rows, bool)
    with_spillovers = [everyone, everyone] if system.spills else []
    return np.array(
        [[everyone, system.state == b, system.state == a, *with_spillovers] for a, b in pairs]
    )


def _sums_by_group(values: np.ndarray, group: np.ndarray, n_groups: int) -> np.ndarray:
    """Sum values, (contrasts, effects, rows), within groups, to (contrasts, effects, groups)."""
    return np.array(
        [[np.bincount(group, by_row, n_groups) for by_row in by_effect] for by_effect in values]
    )


def _contrasts(design: Design) -> tuple[Doses, ...]:
    """Return the pairs of states to compare: each dose against the one below, then against none."""
    doses = range(1, len(design.system.levels))
    return *((j - 1, j) for j in doses), *((0, j) for j in doses[1:])


def by_row(estimate: Estimate, design: Design, predictor: LazyPredictor) -> np.ndarray:
    """Return each row's direct effect given its state, in the design's order.

    It is NaN where a regime's regressor is unknown. Unless the effect is linear, it is also NaN
    where the state is no choice to condition on.
    """
    _require_treatment(design, simple="color='effect'")
    if _is_linear(design):
        gaps, used = _gaps(estimate, design)
        return np.where(design.system.last.known, gaps[0][_ATE] @ estimate.values[used], np.nan)
    fitted = predictor()
    gains = programs.mean_of_draws(fitted.thetas, fitted.setting, static=(_given_state,))
    return np.where(fitted.known(_OUTCOME) & design.system.sole_selection.seen, gains, np.nan)


def marginal(design: Design, predictor: LazyPredictor, p: object, alpha: float) -> pd.DataFrame:
    """Return the marginal treatment effect at each propensity in ``p``, by default `MARGINS`.

    It is the average effect on those who are just willing to be treated at that propensity.
    """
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
    if overlap.applies(fitted) and not _is_linear(design):
        table["extrapolated"] = 1.0 - overlap.of(fitted).holds(grid)
    return fitted.warned(table.set_axis(pd.Index(grid, name="p")), alerts)


def _require_treatment(design: Design, simple: str | None = None) -> None:
    """Refuse a model that has no treatment.

    ``simple`` names a use that has room for one effect only. An ordered treatment or outcome is
    then refused too.
    """
    if design.system.kind not in ("treatment", "switching"):
        raise InputError(
            "Treatment effects need an outcome in both states: a TreatmentSelection or "
            "SwitchingRegression model. For a regressor's effect, use marginal_effects()."
        )
    if simple and any(equation.observation.n_cuts for equation in design.system.equations):
        raise InputError(
            f"{simple} needs one effect, but an ordered treatment or outcome has several. Use "
            "treatment_effects()."
        )


def _extremes(design: Design, frame: pd.DataFrame) -> list[FormulaInputs]:
    """Return the data with everybody in each state in turn, or [] if nothing spills over."""
    system = design.system
    if not system.spills:
        return []
    states = (np.full(len(frame), j) for j in range(len(system.levels)))
    return [
        FormulaInputs(frame.assign(**{system.indicator: system.coded(state)})) for state in states
    ]


def _given_state(theta: Array, setting: Setting) -> Array:
    """Return each row's effect of a binary treatment, given the state that it chose, (rows,)."""
    rows = rows_of(theta, setting)
    return rows.in_own_state([rows.given(1, j, 0) - rows.given(0, j, 0) for j in (0, 1)])[0]


def _averages(
    theta: Array,
    setting: Setting,
    views: Scenario,
    shares: Array,
    group: Array,
    n_groups: int,
    pairs: tuple[Doses, ...],
) -> Array:
    """Return the average effects, (groups, contrasts, effects, measures of the outcome).

    ``views`` holds the data as they are, followed by any `_extremes`. ``shares`` holds each row's
    weight in its ``group``'s averages, (rows, contrasts, effects).
    """
    in_views = rows_of(theta, setting._replace(scenario=views))
    as_observed = rows_of(theta, setting)

    def effects(a: int, b: int, measure: int) -> list[Array]:
        """Return each row's part in the `EFFECTS` of moving from state a to state b."""
        low = in_views.expected(a, measure)
        high = in_views.expected(b, measure)
        direct = high[0] - low[0]
        given_choice = [
            (as_observed.given(b, chosen, measure) - as_observed.given(a, chosen, measure))[0]
            for chosen in (b, a)
        ]
        if len(high) > 1:
            total = high[1 + b] - low[1 + a]
            return [direct, *given_choice, total - direct, total]
        return [direct, *given_choice]

    measures = range(len(setting.observation.measures))
    by_contrast = jnp.array([[effects(a, b, j) for j in measures] for a, b in pairs])
    in_rows = by_contrast.transpose(3, 0, 2, 1)  # (rows, contrasts, effects, measures)
    weighted = jnp.where(shares[..., None] > 0, in_rows * shares[..., None], 0)
    return jax.ops.segment_sum(weighted, group, n_groups)


def _at_margins(theta: Array, setting: Setting, resistances: Array, shares: Array) -> Array:
    """Return the average effect at each resistance, with the rows weighted by ``shares``.

    A resistance is a quantile of selection's whole error: Φ⁻¹(p) for the propensity p. Where the
    rows are conditioned on an endogenous regressor's residual, each counts by how likely that error
    is beside its residual. In a linear outcome those residuals average out.
    """
    plain = rows_of(theta, setting._replace(endogenous=()))  # not given those residuals
    rows = plain if setting.observation.predicts_latent else rows_of(theta, setting)

    def effect(resistance: Array) -> Array:
        remaining = resistance
        weight = shares
        if setting.endogenous and rows is not plain:
            remaining = (resistance * plain.sd + rows.propensity - plain.propensity) / rows.sd
            weight = shares * jnp.exp(-(remaining**2) / 2) * plain.sd / rows.sd
        untreated = rows.at_margin(0, remaining, 0)
        treated = rows.at_margin(1, remaining, 0)
        return ((treated - untreated) * weight).sum() / weight.sum()

    return lax.map(effect, resistances)


def _is_linear(design: Design) -> bool:
    """Return whether an effect is a sum of coefficients.

    It is if all states share one error, which cancels, and the outcome has no spatial lag and is
    predicted by its latent mean.
    """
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
    n_groups: int,
    alpha: float,
) -> pd.DataFrame:
    """Return a linear model's average effects, with a row for each group, contrast and effect.

    ``shares`` holds each row's weight in its ``group``'s averages, (rows, contrasts, effects).
    """
    gaps, used = _gaps(estimate, design)
    sums = np.zeros((n_groups, *shares.shape[1:], len(used)))
    for contrast, effect in np.ndindex(shares.shape[1:]):
        weighted = gaps[contrast][effect] * shares[:, contrast, [effect]]
        np.add.at(sums[:, contrast, effect], group, weighted)
    return _combined(estimate, sums.reshape(-1, len(used)), used, alpha)


def _combined(
    estimate: Estimate, multipliers: np.ndarray, used: list[int], alpha: float
) -> pd.DataFrame:
    """Return a table of estimates and intervals for linear combinations of some parameters.

    ``used`` holds those parameters' places, and ``multipliers`` is (combinations, used).
    """
    values = estimate.points()[:, used] @ multipliers.T
    if len(values) > 1:
        return intervals.by_draws(values, alpha)
    jacobian = np.zeros((len(multipliers), len(estimate.labels)))
    jacobian[:, used] = multipliers
    return intervals.by_delta_method(values[0], jacobian, estimate.cov, alpha, estimate=estimate)


def _gaps(estimate: Estimate, design: Design) -> tuple[list[list[np.ndarray]], list[int]]:
    """Return the model's `_added_columns`, and where their coefficients are in the estimate.

    The columns are computed once for each model.
    """
    outcome = design.system.last
    if design.system not in _GAPS:
        _GAPS[design.system] = _added_columns(design)
    names = np.array(outcome.names)[~outcome.exogenous]
    return _GAPS[design.system], [estimate.labels.index((outcome.name, name)) for name in names]


def _added_columns(design: Design) -> list[list[np.ndarray]]:
    """Return, by contrast and then by effect, what the treatment adds to the outcome's columns.

    Each array is (rows, columns), for the columns that are not exogenous.
    """
    formula = FittedFormula(design, design.system.last)
    frame = formula.frame
    is_moved = ~formula.equation.exogenous[: formula.equation.columns.shape[1]]
    points = FormulaInputs(frame), *_extremes(design, frame)
    # Each is (the row's own state, rows, columns). An extreme has everybody else in one state.
    as_observed, *extremes = (formula.columns(point).local[..., is_moved] for point in points)

    gaps = []
    for a, b in _contrasts(design):
        direct = as_observed[b] - as_observed[a]
        by_effect = [direct, direct, direct]  # the ATE, ATT and ATU differ only in their rows
        if extremes:
            total = extremes[b][b] - extremes[a][a]
            by_effect += [total - direct, total]
        gaps.append(by_effect)
    return gaps


def _long_run(
    estimate: Estimate, design: Design, shares: np.ndarray, alpha: float
) -> list[pd.DataFrame]:
    """Return a row for the effect of a lasting treatment, once the lags have worked through.

    It is the ATE plus the coefficients of the treatment's lags, over 1 less those of the outcome's.
    ``shares`` holds each row's weight in the ATE. The list is empty if the model has no lags of
    those two or one that is not a plain term, if the treatment spills over, or if the process may
    not settle.
    """
    system = design.system
    outcome = system.last
    terms = {term: parsing.variables(term.factors) for term in outcome.recipe.spec.terms}
    lagged = {term: names for term, names in terms.items() if design.past.own_lags.keys() & names}
    is_plain = all([str(term)] == names for term, names in lagged.items())
    if not lagged or not is_plain or system.spills:
        return []
    lag_of = {
        str(term): design.past.own_lags[names[0]].inner.expr for term, names in lagged.items()
    }
    if not set(lag_of.values()) <= {system.indicator, outcome.recipe.left.expr}:
        return []

    gaps, used = _gaps(estimate, design)
    sources = np.array([lag_of.get(estimate.labels[j][1]) for j in used], object)
    in_numerator = shares @ gaps[0][_ATE] + (sources == system.indicator)
    is_outcome_lag = sources == outcome.recipe.left.expr
    points = estimate.points()[:, used]
    denominator = 1 - points @ is_outcome_lag
    effect = points @ in_numerator / denominator
    if np.mean(denominator > 0) < 1 - alpha / 2:  # the process may not settle
        return []

    if len(points) > 1:
        table = intervals.by_draws(effect[:, None], alpha)
    else:
        # The second row is for the denominator.
        jacobian = np.zeros((2, len(estimate.labels)))
        effect_slopes = (in_numerator + effect * is_outcome_lag) / denominator
        jacobian[:, used] = [effect_slopes, -1.0 * is_outcome_lag]
        values = np.append(effect, denominator)
        table = intervals.by_delta_method(values, jacobian, estimate.cov, alpha, estimate=estimate)
        if table.loc[1, "lower"] <= 0:  # it may not settle, and the ratio has no finite interval
            return []
    table = table[:1].assign(rows=int(design.in_subset.sum()))
    return [table.set_axis(pd.Index(["long_run"], name="effect"))]


def _since(design: Design) -> dict[Hashable, np.ndarray]:
    """Mark the rows at each number of periods since adoption, from 0 on."""
    names = [name for name, shift in design.past.shifts.items() if shift.rule.is_event_time]
    if not names:
        indicator = design.system.indicator
        raise InputError(
            f"by='since' needs absorbing=True, and C(since({indicator})) in the outcome formula."
        )
    values = design.source.data[names[0]].to_numpy()
    return {int(period): values == period for period in np.unique(values[values >= 0])}


def _leads(estimate: Estimate, design: Design, alpha: float) -> pd.DataFrame | None:
    """Return a row for the outcome in each period before adoption, against the last of them.

    These are the coefficients of the term ``C(before(s))``, which has a dummy for each number of
    periods before a unit adopts the treatment s. Without that term it returns None.
    """
    outcome = design.system.last
    lead_term = f"C(before({design.system.indicator}))"
    for term, places in outcome.recipe.spec.term_indices.items():
        if str(term) == lead_term:
            since = next(
                design.source.data[name]
                for name in parsing.variables(term.factors)
                if name in design.past.shifts
            )
            dummies = outcome.columns[:, places]
            used = [estimate.labels.index((outcome.name, outcome.names[j])) for j in places]
            periods = since.to_numpy()[dummies.argmax(0)]  # read from one row of each dummy
            keys = [(int(period), "lead") for period in periods]
            table = _combined(estimate, np.eye(len(used)), used, alpha)
            table = table.assign(rows=dummies.sum(0).astype(int))
            return table.set_axis(ordered_index(keys, ["since", "effect"]))
    return None
