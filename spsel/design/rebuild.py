"""A fitted design's columns on changed data, for predictions and marginal effects."""

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel.design import columns, formulas, left_sides, shifts
from spsel.design.design import Design
from spsel.design.lags import with_lags
from spsel.design.mundlak import unit_means
from spsel.design.rows import identify
from spsel.design.system import Equation
from spsel.io.frames import as_frame, check_finite
from spsel.observations import Thresholds
from spsel.weights.ids import locate

POSITION = "__spsel_position__"  # a column that carries the order of the user's rows


def equation_on(
    design: Design,
    equation: Equation,
    frame: pd.DataFrame,
    selected: float | np.ndarray | None = None,
    neighbours: float | np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The equation's columns and means on ``frame``, whose rows are in design order.

    Transforms, levels and the choice of means are the fitted ones. A treatment indicator is
    ``selected`` (one value, or one a row), and inside W() it is ``neighbours``; both are by default
    as observed. Values may be unknown only in the rows where ``equation.known`` is False, and are
    filled as in the fit. The means of other equations' regressors stay as they were fitted.
    """
    recipe, values = equation.recipe, variables_on(design, equation, frame, selected, neighbours)
    matrix, unseen = columns.evaluate(recipe.spec, values)
    needed = matrix[equation.known]
    if np.isnan(needed).any():
        check_levels(unseen)
    check_finite(needed, recipe.spec.column_names, frame.index[equation.known])
    means = means_on(design, equation, matrix, equation.means)
    if equation.weights is not None:
        means[:, equation.lagged_means] = equation.weights @ means[:, equation.lagged_means]
    return np.where(np.isfinite(matrix), matrix, recipe.fill), means


def means_on(
    design: Design, equation: Equation, matrix: np.ndarray, controls: np.ndarray
) -> np.ndarray:
    """The Mundlak terms for other values of the columns, with mean(x) in place of W(mean(x)).

    The terms that come from other equations' formulas take their values in ``controls``.
    """
    sources = equation.mean_sources
    own_means = unit_means(matrix[:, equation.recipe.mean_of], design.index.unit)
    means = controls.copy()
    means[:, sources >= 0] = own_means[:, sources[sources >= 0]]
    return means


def check_levels(unseen: columns.Levels) -> None:
    for expression, levels in unseen.items():
        if levels:
            raise InputError(
                f"{expression} has levels that the fit has no coefficient for: {listing(levels)}. "
                "Use the levels of the fitted data."
            )


def check_complete(equation: Equation, frame: pd.DataFrame, labels: pd.Index) -> None:
    """Refuse a missing value that the fitted data had, in a model with a network."""
    own = columns.absent(frame, formulas.factors(equation.recipe.spec.terms))
    gaps = {name: rows & equation.known for name, rows in own.items()}
    for name, rows in (gaps | columns.absent(frame, equation.recipe.lags.values())).items():
        if rows.any():
            raise InputError(
                f"{name} is missing in {counted(int(rows.sum()), 'row')} (index "
                f"{listing(labels[rows])}). Units depend on their neighbours, so no row can be "
                "left out. Fill it in, for example with its fitted values."
            )


def states_in(design: Design, data: pd.DataFrame) -> np.ndarray | None:
    """Each row's state or NaN, if other data have the indicator's columns."""
    left, levels = design.system.selection.recipe.left, design.system.levels
    needed = columns.present(design.source.data, [left])
    if columns.present(data, [left]) != needed:
        return None
    if len(levels) == 2:
        return left_sides.indicator_values(left, columns.gather(data, needed))[0]
    codes = locate(shifts.values_of(left, data), pd.Index(levels))
    return np.where(codes < 0, np.nan, codes)


def with_derived(design: Design, data: pd.DataFrame) -> pd.DataFrame:
    """Other data with the columns that the model made: shifts anew, and controls as fitted."""
    source, lefts = design.source, (design.system.selection, design.system.last)
    binary = {
        x.recipe.left.expr: x.recipe.left for x in lefts if isinstance(x.observation, Thresholds)
    }
    wanted = {name: shift for name, shift in design.past.shifts.items() if name not in data}
    used = {name for x in design.system.equations for name in x.recipe.variables}
    if used.intersection(wanted):
        data = shifts.with_shifts(data, wanted, source.unit_column, source.time_column, binary)
    for name, grouping in design.controls.items():
        if name in used and name not in data:
            by_level = np.full(len(grouping.labels) + 1, np.nan)
            by_level[grouping.codes] = source.data[name]
            data = data.assign(**{name: by_level[grouping.on(data).codes]})
    return data


def variables_on(
    design: Design,
    equation: Equation,
    frame: pd.DataFrame,
    selected: float | np.ndarray | None = None,
    neighbours: float | np.ndarray | None = None,
) -> pd.DataFrame:
    """What the equation's formula reads, with each W(x) as a variable. See `equation_on`."""
    recipe, name = equation.recipe, design.system.indicator

    def in_state(values: pd.DataFrame, state: float | np.ndarray | None) -> pd.DataFrame:
        state = np.broadcast_to(design.system.state if state is None else state, len(frame))
        return (
            values.assign(**{name: design.system.coded(state)})
            if name in recipe.variables
            else values
        )

    values = columns.gather(frame, [other for other in recipe.variables if other != name])
    return in_state(
        with_lags(in_state(values, neighbours), recipe.lags, equation.weights), selected
    )


def align(design: Design, data: object) -> pd.DataFrame:
    """The rows of a changed table in design order, matched by unit and period.

    Rows that the fit dropped may be there; other units or periods may not.
    """
    frame = as_frame(data)
    fitted, _ = identify(design.source.data, design.source.unit_column, design.source.time_column)
    given, _ = identify(frame, design.source.unit_column, design.source.time_column)
    if not (fitted.has_ids and given.has_ids):
        return _by_position(design, frame)
    unit = locate(given.units, fitted.units)[given.unit]
    period = locate(given.periods, fitted.periods)[given.period]
    width = len(fitted.units)
    wanted = pd.Index(fitted.period * width + fitted.unit)
    found = wanted.get_indexer(np.where((unit < 0) | (period < 0), -1, period * width + unit))
    source = np.full(design.index.n_rows, -1)
    source[fitted.position[found[found >= 0]]] = given.position[found >= 0]
    if (source < 0).any():
        lacking = fitted.units[np.unique(fitted.unit[source[fitted.position] < 0])]
        raise InputError(
            f"The new data lack {counted(int((source < 0).sum()), 'row')} of the fit (units "
            f"{listing(lacking)}). Units depend on their neighbours, so give all fitted rows."
        )
    if len(frame) > design.index.n_rows + design.source.n_dropped:
        raise InputError(
            f"The new data have rows that the fit did not (index "
            f"{listing(frame.index.delete(source))}). Give the fitted units and periods only."
        )
    return frame.take(source)


def _by_position(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    if frame.index.equals(design.source.data.index):
        return frame
    n_given = design.index.n_rows + design.source.n_dropped
    if len(frame) != n_given or not frame.index[design.source.position].equals(
        design.source.data.index
    ):
        raise InputError(
            "The index has repeated values, so rows can be matched only by position. Give the "
            f"{n_given:,} rows in their first order, or fit with an id column (unit=)."
        )
    return frame.take(design.source.position)
