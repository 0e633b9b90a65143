"""Columns of the table that hold another period's value of a column that the model uses.

An exact copy is read as that lag, under its own name. A recoded lag of the indicator or the outcome
is refused, since it is not exogenous and the model cannot make it again.

A `Shift` says which lag or lead a column holds. ``line`` places each row in its unit's time, and is
None unless the table is a panel whose periods have an order.

The indicator is the left side of selection, such as being treated. A lag is recoded if it is
relabelled, transformed monotonically, or copied in most rows but not all. A tick is a period's
place in time, and a factor is a formula's variable or expression.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel.builder.specification import Specification
from spsel.formulas import columns, parsing, syntax
from spsel.formulas.parsing import Shift
from spsel.panel.timeline import Timeline

_FEWEST_CHANGES = 10  # so many that a column follows are no chance
_FEW_VALUES = 10  # a column with no more values may relabel a lag; with more, it may keep its order
_MOSTLY = 0.95  # the share of the rows in which a near copy agrees
_SCREENED = 2_000  # rows, on which a likeness is judged


class _Column(NamedTuple):
    """A column in a form that can be compared with another, whether it holds numbers or labels."""

    values: np.ndarray  # (rows,) numbers, or the codes of labels; NaN where missing
    is_numeric: bool

    @classmethod
    def of(cls, values: pd.Series) -> "_Column":
        """Return numbers as floats, and any other values as the codes of their labels."""
        if values.dtype.kind in "biuf":
            return cls(values.to_numpy(float, na_value=np.nan), True)
        codes = pd.factorize(values.astype(str).where(values.notna()))[0]
        return cls(np.where(codes < 0, np.nan, codes), False)


def of_left_sides(
    formulas: Specification, data: pd.DataFrame, line: Timeline | None
) -> tuple[dict[str, Shift], dict[str, Shift]]:
    """Find the regressors that were made from a lag of the indicator or the outcome.

    Returns those that equal such a lag, and those that recode one. Each maps a column's name to the
    nearest lag that fits it.
    """
    if line is None:
        return {}, {}
    lefts = [formulas.selection.left]
    lefts += [outcome.left for outcome in formulas.outcomes[:1] if not outcome.ends]
    regressors = _regressors(formulas, data)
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
    """Raise the error that the column ``name`` recodes a lag of a left side."""
    raise InputError(
        f"{name} was made from {shift.text}, which is not exogenous. Write {shift.text} in "
        "the formula, with any transformation around it, and the model will allow for that."
    )


def of_regressors(
    formulas: Specification, data: pd.DataFrame, line: Timeline | None
) -> dict[str, Shift]:
    """Return the columns that equal a lag or a lead of another regressor, each with its shift."""
    if line is None:
        return {}
    # One year's dummy is the lag of another's, but was not made from it.
    regressors = {
        name: column.values
        for name, column in _regressors(formulas, data).items()
        if column.is_numeric and _varies_within_a_period(column.values, line.tick)
    }
    if len(regressors) < 2:
        return {}
    names = list(regressors)
    table = np.column_stack(list(regressors.values()))
    instrumented = formulas.sources(formula.left for formula in formulas.endogenous)

    def seems_made(name: str, other: str) -> tuple[int, bool]:
        """Score how likely ``name`` was made from ``other``, where a higher pair is likelier.

        The pair is its number of missing values, and whether its name contains the other's.
        """
        return int(np.isnan(regressors[name]).sum()), other.lower() in name.lower()

    candidates: list[tuple[str, Shift]] = []
    for steps in line.distances():
        earlier = line.rows_at(line.tick - steps)
        rows = np.flatnonzero(earlier >= 0)
        for later, before in _equal_columns(table, rows, earlier[rows]):
            # If a is the lag of b, then b is the lead of a.
            name = names[later]
            source = names[before]
            kind = "lag"
            if seems_made(source, name) > seems_made(name, source):
                name, source = source, name
                kind = "lead"
            inner = parsing.coded(source, syntax.variable(source))
            if name not in instrumented:
                candidates.append((name, Shift(kind, inner, steps, is_stored=True)))

    # A column's first candidate wins, among those whose source was not itself made from another.
    made = {name for name, _ in candidates}
    return {name: shift for name, shift in reversed(candidates) if shift.inner.expr not in made}


def _regressors(formulas: Specification, data: pd.DataFrame) -> dict[str, _Column]:
    """Return the columns that the right sides read, less the shifts and the left sides' own."""
    lefts = [
        formula.left for formula in (formulas.selection, *formulas.outcomes) if not formula.ends
    ]
    factors = [factor for formula in formulas.all for factor in formula.inputs]
    names = columns.present(data, [*factors, *(shift.inner for shift in formulas.shifts.values())])
    names = [name for name in names if name not in {*formulas.shifts, *formulas.sources(lefts)}]
    return {str(name): _Column.of(values) for name, values in columns.gather(data, names).items()}


def _varies_within_a_period(values: np.ndarray, tick: np.ndarray) -> bool:
    """Return whether the values differ among the rows that share some period's ``tick``."""
    by_period = pd.Series(values).groupby(tick)
    return bool((by_period.max() > by_period.min()).any())


def _equal_columns(
    table: np.ndarray, rows: np.ndarray, earlier: np.ndarray
) -> Iterator[tuple[int, int]]:
    """Yield each pair (a, b) of columns where a in ``rows`` equals b in the rows ``earlier``.

    ``table`` is (rows, columns), and ``earlier`` holds an earlier row of the same unit for each of
    ``rows``. Column b must change often enough between the two that an agreement is no chance.
    """
    for source in range(table.shape[1]):
        past = table[earlier, source]
        changed = np.flatnonzero(np.abs(past - table[rows, source]) > 0)
        if len(changed) < _FEWEST_CHANGES or not np.isfinite(past[changed]).all():
            continue

        # Screen all the columns on a few rows, and compare in full only those that pass.
        few_changes = changed[:: 1 + len(changed) // _FEWEST_CHANGES]
        screened = table[rows[few_changes]]
        agrees = np.isnan(screened) | np.isclose(
            screened, past[few_changes, None], rtol=1e-4, atol=1e-4
        )
        for column in np.flatnonzero(agrees.all(axis=0)):
            values = table[rows, column]
            known = np.isfinite(values + past)
            is_shown = known[changed].sum() >= _FEWEST_CHANGES
            if is_shown and _are_equal(values[known], past[known]).all():
                yield int(column), source


def _sources(lefts: list[Factor], data: pd.DataFrame) -> Iterator[tuple[Factor, _Column]]:
    """Yield the left sides with their values, and the columns that they are computed from.

    ``lefts`` starts with the indicator. An outcome's column counts only if it is its only one.
    """
    for left in lefts:
        names = columns.present(data, [left])
        # A left side that holds a shift cannot be evaluated yet.
        if set(parsing.variables([left])) - parsing.CONSTANTS <= set(names):
            with contextlib.suppress(InputError):  # an unselected row's outcome may hold anything
                yield left, _Column.of(columns.values_with_gaps(left, data))
        for name in names:
            plain = parsing.coded(name, syntax.variable(name))
            if name != left.expr and (len(names) == 1 or left is lefts[0]):
                yield plain, _Column.of(columns.values_with_gaps(plain, data))


def _telling_rows(rows: np.ndarray, past: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Return a sample of the ``rows``, then a sample of those in which the left side changed.

    It is empty if the left side seldom changes, since a lag cannot then be told from a constant.
    ``rows`` and the result are positions. ``past`` holds the left side's lag in every row of the
    table, and ``present`` the left side itself.
    """
    changed = rows[past[rows] != present[rows]]
    if len(changed) < _FEWEST_CHANGES:
        return rows[:0]
    return np.concatenate([subset[:: 1 + len(subset) // _SCREENED] for subset in (rows, changed)])


def _are_equal(values: np.ndarray, past: np.ndarray) -> np.ndarray:
    """Return where two columns agree, up to the rounding of single precision or of six digits."""
    return np.isclose(values, past, rtol=1e-5, atol=1e-5 * past.std())


def _follows(
    values: np.ndarray, past: np.ndarray, rows: np.ndarray, are_numbers: bool, line: Timeline
) -> bool:
    """Return whether, in these rows, a column seems to have been made from the ``past`` values.

    It does if it mostly equals them, relabels them one to one, or is a monotone function of them.
    Equality and monotony count only if both ``are_numbers``, and not codes of labels. A column that
    never varies within a period does not follow.
    """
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
