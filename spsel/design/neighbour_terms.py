"""The spatial lag ``W(x)``, which is the neighbours' weighted x.

To a formula it is a variable with that name. A mapping called ``lags`` gives, for each such name,
the factor x inside it.

A factor is a formula's variable or expression. `Neighbours` is the network on the design's rows,
which are the rows that the model keeps, by period and then by unit. ``W(1)`` is each row's sum of
weights.
"""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import InputError
from spsel.design import intercept, rank
from spsel.design.neighbours import Neighbours
from spsel.formulas import columns, parsing, syntax
from spsel.formulas.parsing import Parsed
from spsel.io.frames import numbers

ONES = "W(1)"


def with_lags(
    frame: pd.DataFrame, lags: Mapping[str, Factor], neighbours: Neighbours | None
) -> pd.DataFrame:
    """Return the frame with a column for each spatial lag.

    The frame's rows must be in the design's order, and inner lags must come first.
    """
    for name, inner in lags.items():
        if neighbours is None:
            raise InputError(f"{name} needs a network for its equation. Give the model w=.")
        lagged = neighbours.lag(name, inner_values(name, inner, frame))
        if name == ONES:  # sums that differ by rounding alone must count as one value
            lagged = np.round(lagged / lagged.max(), 12) * lagged.max()
        frame = frame.assign(**{name: lagged})
    return frame


def inner_values(name: str, inner: Factor, frame: pd.DataFrame) -> np.ndarray:
    """Return the x of the lag ``name`` as floats, refusing categories and values not finite."""
    if name == ONES:
        return np.ones(len(frame))
    if columns.is_categorical(inner, frame):
        raise InputError(
            f"{name} needs numbers, but {inner.expr} has categories. For the neighbours' share of "
            "one, write a condition, as in W(region == 'north')."
        )
    values = numbers(columns.values_of(inner, frame), inner.expr)
    if not np.isfinite(values).all():
        raise InputError(
            f"{name} needs {inner.expr} in every row, but it is infinite or undefined in "
            f"{(~np.isfinite(values)).sum():,}. Correct those values, or drop those rows."
        )
    return values


def uses(lags: Mapping[str, Factor], names: Iterable[str]) -> list[str]:
    """Return the names of the lags whose x reads all of these variables."""
    needed = set(names)
    return [name for name, inner in lags.items() if needed <= set(parsing.variables([inner]))]


def check_exposure(frame: pd.DataFrame, lags: Iterable[str], used: np.ndarray) -> None:
    """Refuse a spatial lag that is 0 in all the ``used`` rows, as in a table that was cut down."""
    for name in lags:
        if not frame[name].to_numpy()[used].any():
            raise InputError(
                f"{name} is 0 in every row that is fitted, since no neighbour in the table has "
                "another value. To fit some rows and take their exposure from all, give the whole "
                "table and name the rows to fit with subset=. Otherwise remove the term."
            )


def with_row_sums(
    formula: Parsed, frame: pd.DataFrame, neighbours: Neighbours | None, used: np.ndarray
) -> Parsed:
    """Return the formula with ``W(1)`` added, if its fit would else depend on the zero of an x.

    Adding a constant to x adds a multiple of W's row sums to ``W(x)``, which an intercept absorbs
    only if those sums are equal. So the term is added if the formula has a ``W(x)`` and an
    intercept, and its columns do not span the sums in the ``used`` rows, which the equation fits.
    """
    if neighbours is None or not formula.lags or ONES in formula.lags:
        return formula

    _, matrix, _ = columns.learn(formula.right, with_lags(frame, formula.lags, neighbours), used)
    matrix = matrix[used]
    sums = neighbours.sums
    if (
        not np.isfinite(matrix).all()
        or intercept.are_equal(sums)
        or intercept.combination(matrix, np.ones(len(matrix))) is None
        or not rank.independent(np.column_stack([matrix, sums[used]]))[-1]
    ):
        return formula

    term = Term([parsing.coded(ONES, syntax.variable(ONES))])
    return replace(
        formula,
        right=SimpleFormula([*formula.right, term]),
        lags={**formula.lags, ONES: parsing.coded("1", ast.Constant(1))},
    )
