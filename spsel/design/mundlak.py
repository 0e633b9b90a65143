"""Mundlak terms, which are the regressors' means within each unit of a panel."""

from collections.abc import Collection, Hashable

import numpy as np
from formulaic.parser.types import Term
from scipy import sparse

from spsel._utils.exceptions import InputError
from spsel.formulas import parsing
from spsel.formulas.parsing import Parsed


def chosen_terms(
    mundlak: bool | str | list[str],
    equations: list[Parsed],
    columns: Collection[Hashable],
    moving: Collection[str],
) -> set[Term]:
    """Return the terms that may get a unit mean. No check for collinearity is made here.

    ``mundlak`` is the user's option: a list of terms, False for none, or True or "own" for all.
    With "own" an equation gets only the means of its own terms, but that is not decided here.
    ``equations`` are the parsed formulas, and ``columns`` are the names of the data's columns.

    An offset, whose coefficient is fixed at 1, gets no mean. Nor does a term that reads one of the
    ``moving`` variables. Those are the indicator (the left side of selection), the endogenous
    regressors, the lags of a left side, and the number of periods since a unit was first treated.
    """
    allowed = {
        term
        for formula in equations
        for term in formula.right
        if parsing.is_free_of(term, moving, formula.lags) and not parsing.is_offset(term)
    }
    if not isinstance(mundlak, list):
        return allowed if mundlak else set()

    chosen: set[Term] = set()
    for text in mundlak:
        named = parsing.parse_terms(f"`{text}`" if text in columns else text, columns)
        if not named or not allowed.issuperset(named):
            options = ", ".join(sorted(str(term) for term in allowed if term.degree))
            raise InputError(
                f"mundlak names {text!r}, but the terms that can have a mean are: {options}."
            )
        chosen.update(named)
    return chosen


def never_changes(state: np.ndarray, unit: np.ndarray) -> bool:
    """Return whether every unit is in one state throughout.

    ``state`` is each row's selection indicator, and ``unit`` its unit's code from 0.
    """
    return bool((unit_means(state[:, None], unit)[:, 0] == state).all())


def unit_means(columns: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return, in the shape of ``columns``, the mean of each row's unit over its finite values.

    A unit without any finite value in a column gets that column's grand mean. ``columns`` is (rows,
    k), and ``unit`` holds each row's code from 0, of a unit or any other group.
    """
    known = np.isfinite(columns)
    members = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))))
    totals = members @ np.where(known, columns, 0)
    counts = members @ known.astype(float)
    grand_mean = totals.sum(axis=0) / counts.sum(axis=0)
    return np.where(counts > 0, totals / np.maximum(counts, 1), grand_mean)[unit]
