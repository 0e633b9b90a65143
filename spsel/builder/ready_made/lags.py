"""Columns of the table that hold another period's value of a column that the model uses.

An exact copy is read as that lag, under its own name. A recoded lag of the indicator or the outcome
is refused, since it is not exogenous and the model cannot make it again.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel.builder.specification import Specification
from spsel.formulas import columns, parsing, syntax, time_terms
from spsel.formulas.parsing import Shift
from spsel.formulas.time_terms import Timeline

_FEWEST_CHANGES = 10  # so many that a column follows are no chance
_FEW_VALUES = 10
_MOSTLY = 0.95
_SCREENED = 2_000  # rows, on which a likeness is judged


class _Column(NamedTuple):
    values: np.ndarray  # (rows,) numbers, or the codes of labels; NaN where missing
    is_numeric: bool

    @classmethod
    def of(cls, values: pd.Series) -> "_Column":
        if values.dtype.kind in "biuf":
            return cls(values.to_numpy(float, na_value=np.nan), True)
        codes = pd.factorize(values.astype(str).where(values.notna()))[0]
        return cls(np.where(codes < 0, np.nan, codes), False)


def of_left_sides(
    given: Specification, data: pd.DataFrame, line: Timeline | None
) -> tuple[dict[str, Shift], dict[str, Shift]]:
    """The columns that equal a lag of the indicator or the outcome, and those that recode one."""
    if line is None:
        return {}, {}
    lefts = [given.selection.left]
    lefts += [each.left for each in given.outcomes[:1] if not each.ends]
    regressors = _regressors(given, data)
    sources = dict(_sources(lefts, data))

    exact: dict[str, Shift] = {}
    recoded: dict[str, Shift] = {}
    for steps in line.distances():
        earlier = line.rows_at(line.tick - steps)
        for factor, source in sources.items():
            past = np.where(earlier >= 0, source.values[earlier], np.nan)
            for name, regressor in regressors.items():
                rows = np.flatnonzero(np.isfinite(regressor.values + past))
                compared = _telling_rows(rows, past, source.values)
                if not len(compared):
                    continue
                are_numbers = regressor.is_numeric and source.is_numeric
                if not _follows(regressor.values, past, compared, are_numbers, line):
                    continue
                if are_numbers and _are_equal(regressor.values[rows], past[rows]).all():
                    exact.setdefault(name, Shift("lag", factor, steps))
                else:
                    recoded.setdefault(name, Shift("lag", factor, steps))
    return exact, {name: shift for name, shift in recoded.items() if name not in exact}


def refuse_recoded(name: str, shift: Shift) -> NoReturn:
    raise InputError(
        f"{name} was made from {shift.text}, which is not exogenous. Write {shift.text} in "
        "the formula, with any transformation around it, and the model will allow for that."
    )


def of_regressors(
    given: Specification, data: pd.DataFrame, line: Timeline | None
) -> dict[str, Shift]:
    """The columns that equal a lag or a lead of another regressor."""
    if line is None:
        return {}
    # One year's dummy is the lag of another's, but was not made from it.
    regressors = {
        name: column.values
        for name, column in _regressors(given, data).items()
        if column.is_numeric and _varies_within_a_period(column.values, line.tick)
    }
    if len(regressors) < 2:
        return {}
    names = list(regressors)
    table = np.column_stack(list(regressors.values()))
    instrumented = given.sources(formula.left for formula in given.endogenous)

    def seems_made(name: str, other: str) -> tuple[int, bool]:
        return int(np.isnan(regressors[name]).sum()), other.lower() in name.lower()

    candidates: list[tuple[str, Shift]] = []
    for steps in line.distances():
        earlier = line.rows_at(line.tick - steps)
        rows = np.flatnonzero(earlier >= 0)
        for later, before in _equal_columns(table, rows, earlier[rows]):
            # If a is the lag of b, then b is the lead of a.
            name, source, kind = names[later], names[before], "lag"
            if seems_made(source, name) > seems_made(name, source):
                name, source, kind = source, name, "lead"
            inner = parsing.coded(source, syntax.variable(source))
            if name not in instrumented:
                candidates.append((name, Shift(kind, inner, steps, is_stored=True)))
    made = {name for name, _ in candidates}
    return {name: shift for name, shift in reversed(candidates) if shift.inner.expr not in made}


def _regressors(given: Specification, data: pd.DataFrame) -> dict[str, _Column]:
    lefts = [formula.left for formula in (given.selection, *given.outcomes) if not formula.ends]
    factors = [x for each in given.all for x in (*each.factors, *each.lags.values())]
    names = columns.present(data, [*factors, *(shift.inner for shift in given.shifts.values())])
    names = [name for name in names if name not in {*given.shifts, *given.sources(lefts)}]
    return {str(name): _Column.of(values) for name, values in columns.gather(data, names).items()}


def _varies_within_a_period(values: np.ndarray, tick: np.ndarray) -> bool:
    by_period = pd.Series(values).groupby(tick)
    return bool((by_period.max() > by_period.min()).any())


def _equal_columns(
    table: np.ndarray, rows: np.ndarray, earlier: np.ndarray
) -> Iterator[tuple[int, int]]:
    """The pairs of which the first, in ``rows``, repeats the changes of the second ``earlier``."""
    for source in range(table.shape[1]):
        past = table[earlier, source]
        changed = np.flatnonzero(np.abs(past - table[rows, source]) > 0)
        if len(changed) < _FEWEST_CHANGES or not np.isfinite(past[changed]).all():
            continue
        few = changed[:: 1 + len(changed) // _FEWEST_CHANGES]
        screened = table[rows[few]]
        agrees = np.isnan(screened) | np.isclose(screened, past[few, None], rtol=1e-4, atol=1e-4)
        for column in np.flatnonzero(agrees.all(axis=0)):
            values = table[rows, column]
            known = np.isfinite(values + past)
            is_shown = known[changed].sum() >= _FEWEST_CHANGES
            if is_shown and _are_equal(values[known], past[known]).all():
                yield int(column), source


def _sources(lefts: list[Factor], data: pd.DataFrame) -> Iterator[tuple[Factor, _Column]]:
    """The left sides, and the columns that they are computed from."""
    for left in lefts:
        names = columns.present(data, [left])
        # A left side that holds a shift cannot be evaluated yet.
        if set(parsing.variables([left])) - parsing.CONSTANTS <= set(names):
            with contextlib.suppress(InputError):  # an unselected row's outcome may hold anything
                yield left, _Column.of(time_terms.values_of(left, data))
        for name in names:
            plain = parsing.coded(name, syntax.variable(name))
            if name != left.expr and (len(names) == 1 or left is lefts[0]):
                yield plain, _Column.of(time_terms.values_of(plain, data))


def _telling_rows(rows: np.ndarray, past: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Some of these rows, of which about half saw the left side change. None if it seldom does."""
    changed = rows[past[rows] != present[rows]]
    if len(changed) < _FEWEST_CHANGES:
        return rows[:0]
    return np.concatenate([own[:: 1 + len(own) // _SCREENED] for own in (rows, changed)])


def _are_equal(values: np.ndarray, past: np.ndarray) -> np.ndarray:
    """Up to the rounding of single precision, or of a file with six digits."""
    return np.isclose(values, past, rtol=1e-5, atol=1e-5 * past.std())


def _follows(
    values: np.ndarray, past: np.ndarray, rows: np.ndarray, are_numbers: bool, line: Timeline
) -> bool:
    """Whether, in these rows, a column mostly equals the past, relabels it, or keeps its order."""
    values = values[rows]
    past = past[rows]
    distinct, codes = np.unique(values, return_inverse=True)
    if are_numbers and _are_equal(values, past).mean() > _MOSTLY:
        follows = True
    elif len(distinct) <= _FEW_VALUES:
        past_of = np.zeros(len(distinct))
        past_of[codes] = past
        is_relabelled = (past_of[codes] == past).all() and len(set(past_of)) == len(distinct)
        follows = is_relabelled and len(rows) >= 10 * len(distinct)
    else:
        steps = np.diff(values[np.argsort(past)])
        follows = are_numbers and bool((steps >= 0).all() or (steps <= 0).all())
    # A trend can keep the order of an outcome that grows fast.
    return follows and _varies_within_a_period(values, line.tick[rows])
