"""The Mundlak terms of one equation: which it has, and in what order."""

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
    """``mean(x)``, or ``W(mean(x))``."""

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
    """The means of the columns of the terms ``with_means``, and of other equations' ``offers``."""
    own_terms = [term for term in spec.term_indices if term in with_means]
    places = [j for term in own_terms for j in spec.term_indices[term]]
    regressors = np.nan_to_num(matrix[:, places], posinf=0.0, neginf=0.0)
    offers = [offer for offer in offers if offer.term not in own_terms]
    offers = borrowed_means.accepted(offers, regressors, effects, unit)
    sources = [*places, *(offer.source for offer in offers)]
    names = [*(spec.column_names[j] for j in places), *(offer.source.name for offer in offers)]
    means = unit_means(np.column_stack([matrix[:, places], *(x.values for x in offers)]), unit)
    terms = [
        MeanTerm(f"mean({name})", values, source)
        for name, values, source in zip(names, means.T, sources, strict=True)
    ]
    return _independent(terms, matrix, effects)


def with_lagged_means(
    terms: list[MeanTerm], weights: sparse.csr_array, matrix: np.ndarray, effects: FixedEffects
) -> list[MeanTerm]:
    """These terms, and ``W(mean(x))`` for each, as far as they add to the equation's columns.

    The new terms spread, so their columns depend on rho. Columns that are independent at rho = 0
    are so at almost every rho, and that is where the rank is tested. On a fixed network
    ``mean(W(x))``, ``W(mean(x))`` and ``W(mean(W(x)))`` span two dimensions, and a pair keeps its
    rank at 0 only if it has the last.

    An equation's own terms go before borrowed ones, since only they move in an effect.
    """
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
    """These of the terms, less the lags of any own means that are not among them."""
    kept = list(compress(terms, keep))
    places = own_places(kept)
    return [term for term in kept if term.is_borrowed or term.column in places]


def own_places(terms: list[MeanTerm], lagged: bool = False) -> list[int]:
    """Of the equation's columns that have a plain mean among these terms, or a lagged one."""
    return [x.column for x in terms if isinstance(x.column, int) and x.is_lagged == lagged]


def values_of(terms: list[MeanTerm], n_rows: int) -> np.ndarray:
    return np.column_stack([np.zeros((n_rows, 0)), *(term.values for term in terms)])


def _independent(
    terms: list[MeanTerm], matrix: np.ndarray, effects: FixedEffects
) -> list[MeanTerm]:
    """Those that add to the span of an equation's columns, its effects and the earlier terms."""
    both = rank.within(np.hstack([matrix, values_of(terms, len(matrix))]), effects)
    return keeping(terms, rank.independent(both[effects.seen])[matrix.shape[1] :])
