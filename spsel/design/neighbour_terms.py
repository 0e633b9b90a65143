"""``W(x)``, the neighbours' weighted x. To a formula it is a variable with that name."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term
from scipy import sparse

from spsel._utils.exceptions import InputError
from spsel.design import intercept, rank
from spsel.formulas import columns, parsing, syntax
from spsel.formulas.parsing import Parsed
from spsel.io.frames import numbers

ONES = "W(1)"


def with_lags(
    frame: pd.DataFrame, lags: Mapping[str, Factor], weights: sparse.csr_array | None
) -> pd.DataFrame:
    """The frame, which is in design order, with a column for each lag. Inner ones come first."""
    for name, inner in lags.items():
        if weights is None:
            raise InputError(f"{name} needs a network for its equation. Give the model w=.")
        lagged = weights @ inner_values(name, inner, frame)
        if name == ONES:  # sums that differ by rounding alone must count as one value
            lagged = np.round(lagged / lagged.max(), 12) * lagged.max()
        frame = frame.assign(**{name: lagged})
    return frame


def inner_values(name: str, inner: Factor, frame: pd.DataFrame) -> np.ndarray:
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
    """The lags that are made from all of these variables."""
    needed = set(names)
    return [name for name, inner in lags.items() if needed <= set(parsing.variables([inner]))]


def with_row_sums(
    formula: Parsed, frame: pd.DataFrame, weights: sparse.csr_array | None, used: np.ndarray
) -> Parsed:
    """Add W(1) where the intercept cannot absorb the origin of a lagged variable without it."""
    if weights is None or not formula.lags or ONES in formula.lags:
        return formula
    matrix = columns.learn(formula.right, with_lags(frame, formula.lags, weights), used)[1][used]
    sums = weights.sum(axis=1)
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
