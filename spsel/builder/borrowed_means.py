"""The unit means that an equation takes from the regressors of the other equations.

A unit's effect may go with any exogenous regressor of the system, so every equation holds all
their means (Wooldridge 1995; Semykina and Wooldridge 2010). An excluded regressor then works by
its changes within units.

Each equation offers its exogenous columns, and another equation accepts those whose means it can
use. A row's state is the value of the selection indicator, coded from 0.

A regressor is excluded if another equation has it and this one does not. ``unit`` holds each row's
unit code, ``effects`` are an equation's fixed effects, and ``neighbours`` is the network that its
``W(x)`` terms read.
"""

from collections.abc import Collection, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Term
from scipy import sparse

from spsel.builder import missing_values
from spsel.design import neighbour_terms, rank
from spsel.design.effects import FixedEffects, Projector
from spsel.design.neighbours import Neighbours
from spsel.design.system import ForeignColumn
from spsel.formulas import columns, parsing
from spsel.formulas.parsing import Parsed

_NOTHING_LEFT = 1e-7  # a residual this small, relative to its column, is only rounding


class Offer(NamedTuple):
    """A column of one equation, whose unit mean the other equations may take."""

    term: Term
    source: ForeignColumn
    values: np.ndarray  # (rows,) NaN where it is unknown


def offers_of(
    formula: Parsed,
    exogenous: Collection[Term],
    frame: pd.DataFrame,
    neighbours: Neighbours | None,
    used: np.ndarray,
) -> list[Offer]:
    """Return an offer for each column of a formula's ``exogenous`` terms, except the intercept.

    ``used`` marks the rows of ``frame`` in which the equation's left side is observed, and a column
    that is unknown in all of them is not offered. If a term holds ``W(x)``, the row sums ``W(1)``
    are offered too, where the formula needs them.
    """
    terms = [term for term in formula.right if term in exogenous]
    if not any(term.degree for term in terms):
        return []
    if parsing.lags_of(parsing.factors(terms)):
        # The mean of W(x) moves with the origin of x, unless that of W(1) comes with it.
        wider = neighbour_terms.with_row_sums(formula, frame, neighbours, used)
        terms += [term for term in wider.right if term not in formula.right]
        formula = wider

    frame = neighbour_terms.with_lags(frame, formula.lags, neighbours)
    spec, matrix, _ = columns.learn(SimpleFormula(terms), frame, used)
    matrix = np.where(np.isfinite(matrix), matrix, np.nan)
    return [
        Offer(term, ForeignColumn(spec, j), matrix[:, j])
        for term, places in spec.term_indices.items()
        for j in places
        if term.degree and np.isfinite(matrix[used, j]).any()
    ]


def tells_state(values: np.ndarray, state: np.ndarray) -> bool:
    """Return whether a column is missing according to the state, or is constant in some state.

    Tenure that is blank or 0 for those out of work is such a column. Its unit mean says how often a
    unit was selected, which is not exogenous.
    """
    known = np.isfinite(values)
    if missing_values.depend_on_state(~known, state):
        return True
    return any(len(np.unique(values[known & (state == level)])) < 2 for level in np.unique(state))


def accepted(
    offers: Sequence[Offer], regressors: np.ndarray, effects: FixedEffects, unit: np.ndarray
) -> list[Offer]:
    """Return the offers that change within units, given an equation's ``regressors`` and effects.

    The mean of any other column would stand for the column itself, which would then no longer be
    excluded. That is so for a constant of the unit, and for age beside the periods' effects.
    """
    changing = change_within([offer.values for offer in offers], regressors, effects, unit)
    return list(compress(offers, changing))


def change_within(
    candidates: Sequence[np.ndarray],
    regressors: np.ndarray,
    effects: FixedEffects,
    unit: np.ndarray,
) -> list[bool]:
    """Return whether each candidate changes within units, apart from the regressors and effects.

    That is so if, in the rows where the candidate is known, it leaves a residual on the units'
    dummies, the fixed effects and the (rows, k) ``regressors``.
    """
    unit_dummies = sparse.csr_array((np.ones(len(unit)), (np.arange(len(unit)), unit)))
    dummies = sparse.hstack([unit_dummies, effects.dummies], format="csr")
    projectors: dict[bytes, tuple[Projector, np.ndarray]] = {}  # by the pattern of known rows
    changing = []
    for values in candidates:
        known = np.isfinite(values)
        pattern = np.packbits(known).tobytes()
        if pattern not in projectors:
            projector = Projector(dummies, known)
            projectors[pattern] = projector, _basis_within(regressors, projector)
        projector, basis = projectors[pattern]

        centred = np.where(known, values - values[known].mean(), 0.0)
        residual = known * projector.residuals(centred)
        residual -= basis @ (residual @ basis)
        changing.append(bool(np.linalg.norm(residual) > _NOTHING_LEFT * np.linalg.norm(centred)))
    return changing


def _basis_within(regressors: np.ndarray, projector: Projector) -> np.ndarray:
    """Return an orthonormal basis of the regressors' residuals on the projector's dummies.

    A `Projector` does least squares on dummies, in the rows where its weight is 1. The basis is
    (rows, rank), and 0 in the other rows.
    """
    scaled = rank.standardized(np.column_stack([np.ones(len(regressors)), regressors]))
    residuals = projector.weight[:, None] * projector.residuals(scaled)
    basis, singular_values, _ = np.linalg.svd(residuals, full_matrices=False)
    return basis[:, singular_values > _NOTHING_LEFT]
