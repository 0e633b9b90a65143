"""The Mundlak terms of one equation: which it has, and in what order.

A Mundlak term is the unit mean of a regressor, ``mean(x)``, or its spatial lag, ``W(mean(x))``. It
is the equation's own if x is one of its columns, and borrowed if x belongs to another equation.
Throughout, ``matrix`` is the (rows, k) array of the equation's columns.

A mean is plain if it is not lagged, and a column's place is its position in ``matrix``. ``effects``
are the equation's fixed effects, and ``unit`` holds each row's unit code. A regressor spreads if it
is multiplied by (I - rho W)⁻¹, for the weights W and the spatial coefficient rho.
"""

from collections.abc import Collection, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from formulaic import ModelSpec
from formulaic.parser.types import Term
from scipy import sparse

from spsel.builder import borrowed_means
from spsel.design import rank
from spsel.design.effects import FixedEffects
from spsel.design.mundlak import unit_means
from spsel.design.system import ForeignColumn


class MeanTerm(NamedTuple):
    """One Mundlak term: ``mean(x)``, or ``W(mean(x))`` if it ``is_lagged``."""

    name: str
    values: np.ndarray  # (rows,)
    column: int | ForeignColumn  # x, by its place if it is one of the equation's own columns
    is_lagged: bool = False

    @property
    def is_borrowed(self) -> bool:
        return isinstance(self.column, ForeignColumn)


def plain_means(
    spec: ModelSpec,
    matrix: np.ndarray,
    with_means: Collection[Term],
    offers: Sequence[borrowed_means.Offer],
    effects: FixedEffects,
    unit: np.ndarray,
) -> list[MeanTerm]:
    """Return the unit means of the terms ``with_means``, then those of the accepted ``offers``.

    A mean that is collinear with the columns, the effects and the earlier means is left out.
    ``spec`` names the columns and their terms. An offer is another equation's column, and is
    accepted if it changes within units apart from the fixed effects and the columns that get a mean
    here.
    """
    own_terms = [term for term in spec.term_indices if term in with_means]
    places = [j for term in own_terms for j in spec.term_indices[term]]
    regressors = np.nan_to_num(matrix[:, places], posinf=0.0, neginf=0.0)
    offers = [offer for offer in offers if offer.term not in own_terms]
    offers = borrowed_means.accepted(offers, regressors, effects, unit)

    sources = [*places, *(offer.source for offer in offers)]
    names = [*(spec.column_names[j] for j in places), *(offer.source.name for offer in offers)]
    averaged = np.column_stack([matrix[:, places], *(offer.values for offer in offers)])
    means = unit_means(averaged, unit)
    terms = [
        MeanTerm(f"mean({name})", values, source)
        for name, values, source in zip(names, means.T, sources, strict=True)
    ]
    return _independent(terms, matrix, effects)


def with_lagged_means(
    terms: list[MeanTerm], weights: sparse.csr_array, matrix: np.ndarray, effects: FixedEffects
) -> list[MeanTerm]:
    """Return these terms and ``W(mean(x))`` for each, as far as they add to the equation's span.

    The plain means come first in the result. A mean that equals the row sums of W gets no lag.

    The new terms spread, so their columns depend on rho. Columns that are independent at rho = 0
    are so at almost every rho, and that is where the rank is tested. On a fixed network the first
    two of ``mean(W(x))``, ``W(mean(x))`` and ``W(mean(W(x)))`` coincide at rho = 0, so the second
    leaves and the last takes its place.

    Where terms are collinear an equation's own stay rather than borrowed ones, since only they
    follow a change in x when a marginal effect is computed.
    """
    # ``row_sum`` is the column of W's row sums, which an equation has where its intercept needs it
    # to absorb a change in a regressor's origin.
    sums = weights.sum(axis=1)
    lagged = [
        MeanTerm(f"W({term.name})", weights @ term.values, term.column, is_lagged=True)
        for term in terms
        if not np.allclose(term.values, sums, rtol=1e-9, atol=0)  # these spread as row_sum
    ]
    by_priority = sorted([*terms, *lagged], key=lambda term: term.is_borrowed)
    kept = _independent(by_priority, matrix, effects)
    return sorted(kept, key=lambda term: term.is_lagged)


def keeping(terms: list[MeanTerm], keep: np.ndarray) -> list[MeanTerm]:
    """Return the terms that ``keep`` marks, less the lag of any own mean that it does not."""
    kept = list(compress(terms, keep))
    places = own_places(kept)
    return [term for term in kept if term.is_borrowed or term.column in places]


def own_places(terms: list[MeanTerm], lagged: bool = False) -> list[int]:
    """Return the places of the equation's columns that have a plain mean among these terms.

    With ``lagged``, return the places of those that have ``W(mean(x))`` instead.
    """
    return [
        term.column for term in terms if isinstance(term.column, int) and term.is_lagged == lagged
    ]


def values_of(terms: list[MeanTerm], n_rows: int) -> np.ndarray:
    """Return the terms' values as a (rows, terms) array, even if there are no terms."""
    return np.column_stack([np.zeros((n_rows, 0)), *(term.values for term in terms)])


def _independent(
    terms: list[MeanTerm], matrix: np.ndarray, effects: FixedEffects
) -> list[MeanTerm]:
    """Return the terms that add to the span of the columns, the effects and the earlier terms.

    Only the rows in ``effects.seen`` count, which are those where the left side is observed.
    """
    combined = rank.within(np.hstack([matrix, values_of(terms, len(matrix))]), effects)
    return keeping(terms, rank.independent(combined[effects.seen])[matrix.shape[1] :])
