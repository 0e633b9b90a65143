"""Fixed effects for the levels of a column, and least squares on their dummies.

A grouping divides the rows into levels, such as firms or pairs of a state and a year. The matrix D
of all the levels' dummies is kept sparse. A row is seen if its equation's left side is observed in
it. A level is certain if its effect would be infinite, as in a probit where all its rows are 1.

A row is informative if it is seen and has no certain level. A grouping is integrated out if a
likelihood treats its effects as random, and fits no dummies for it. An index is a row's linear
predictor.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from spsel.design.level_solver import LevelSolver
from spsel.io.frames import column
from spsel.weights.ids import factorize, is_blank, locate

CERTAIN = 40.0  # an index this large stands for an infinite one
_PROBES = 48  # the most random vectors in a sketch of the projection
_ENTRIES = 5_000_000  # the entries that such a sketch should not exceed


class Grouping(NamedTuple):
    """The levels of one column, or of the combinations of several."""

    columns: tuple[Hashable, ...]
    codes: np.ndarray  # (rows,) -1 where a value is missing
    labels: pd.MultiIndex  # (levels,) each level's value in every column

    @classmethod
    def of(cls, data: pd.DataFrame, names: Sequence[Hashable]) -> "Grouping":
        """Return the grouping with a level for each combination of these columns that occurs."""
        known = ~np.any([is_blank(column(data, name)) for name in names], axis=0)
        parts = [factorize(column(data, name)[known], f"The column {name!r}") for name in names]
        sizes = [len(labels) for _, labels in parts]

        combined = np.ravel_multi_index([codes for codes, _ in parts], sizes)
        combinations, known_codes = np.unique(combined, return_inverse=True)
        codes = np.full(len(data), -1)
        codes[known] = known_codes
        places = np.unravel_index(combinations, sizes)
        return cls(tuple(names), codes, pd.MultiIndex([labels for _, labels in parts], places))

    @property
    def name(self) -> str:
        """The grouping as a formula writes it, such as ``state^year``."""
        return "^".join(map(str, self.columns))

    @property
    def dummies(self) -> sparse.csr_array:
        """The (rows, levels) matrix of dummies. A row without a level is all 0."""
        rows = np.flatnonzero(self.codes >= 0)
        shape = len(self.codes), len(self.labels)
        return sparse.csr_array((np.ones(len(rows)), (rows, self.codes[rows])), shape)

    def lies_within(self, other: np.ndarray) -> bool:
        """Return whether ``other``, a code for each row, is constant within every level."""
        code_of_level = np.zeros(len(self.labels) + 1, int)  # the last takes the code -1
        code_of_level[self.codes] = other
        return bool((code_of_level[self.codes] == other)[self.codes >= 0].all())

    def on(self, data: pd.DataFrame) -> "Grouping":
        """Return the same levels in the rows of another table. A new level has the code -1."""
        pairs = zip(self.columns, self.labels.levels, strict=True)
        row_codes = [locate(column(data, name), labels) for name, labels in pairs]
        level_codes = pd.MultiIndex.from_arrays(self.labels.codes)
        return self._replace(codes=level_codes.get_indexer(pd.MultiIndex.from_arrays(row_codes)))


class Projector:
    """Weighted least squares on the dummies. A row of weight 0 is only predicted."""

    def __init__(self, dummies: sparse.csr_array, weight: np.ndarray) -> None:
        self.dummies = dummies
        self.weight = 1.0 * weight
        self._weighted = (dummies.T * self.weight).tocsr()
        self.solve = LevelSolver((self._weighted @ dummies).tocsr())

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """Return the levels' effects in a regression of ``x``, which is (rows,) or (rows, k)."""
        return self.solve(self._weighted @ x)

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """Return ``x`` less its fit on the dummies."""
        return x - self.dummies @ self.coefficients(x) if self.solve.rank else x

    def sketch(self) -> np.ndarray:
        """Return a matrix Q such that Q Q' is the projection on the dummies, exactly or on average.

        The weights must be 0 or 1, and the projection is that among the rows of weight 1. With few
        levels Q is an orthonormal basis. Otherwise it holds projections of random signs, scaled so
        that Q Q' has the right trace.
        """
        weight = self.weight[:, None]
        n_rows, n_levels = self.dummies.shape
        if n_levels <= 2 * _PROBES and n_levels * n_rows <= 2 * _ENTRIES:
            basis = linalg.svd(weight * self.dummies.toarray(), full_matrices=False)[0]
            return basis[:, : self.solve.rank]

        n_probes = np.clip(_ENTRIES // n_rows, 4, _PROBES)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (n_rows, n_probes))
        projected = weight * (self.dummies @ self.coefficients(signs))
        return projected * np.sqrt(self.solve.rank) / np.linalg.norm(projected)


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """The fixed effects of one equation. Without any groupings the object is false.

    An array by level runs through the levels of each grouping in turn.
    """

    groupings: tuple[Grouping, ...]
    seen: np.ndarray  # (rows,) where the equation's left side is observed
    certain: np.ndarray  # (levels,) 0, or what stands for a level's infinite effect
    estimable: np.ndarray  # (levels,) those that have a row that is seen
    integrated: Grouping | None = None  # the one of the groupings that a fit integrates out

    @classmethod
    def of(
        cls, groupings: Sequence[Grouping], seen: np.ndarray, open_ends: np.ndarray
    ) -> "FixedEffects":
        """Return the effects of these groupings, with their certain levels marked.

        ``open_ends`` is (2, rows), and says whether a row would fit best at -∞, and at +∞. A level
        whose rows all do so at the same infinity is certain, and its rows leave. That can make
        other levels certain, so the search repeats until it finds none.
        """
        zeros = np.zeros(sum(len(grouping.labels) for grouping in groupings))
        unmarked = cls(tuple(groupings), seen, zeros, zeros > 0)
        members = unmarked.dummies.T
        certain = unmarked.certain
        rows = seen
        while True:
            counts = members @ (1.0 * rows)
            down, up = (
                (members @ (1.0 * (rows & end)) == counts) & (counts > 0) for end in open_ends
            )
            if not (down | up).any():
                return replace(unmarked, certain=certain, estimable=members @ (1.0 * seen) > 0)
            # A level that left earlier must outweigh those that a row's other levels add.
            certain = len(groupings) * certain + CERTAIN * (1.0 * up - down)
            rows = seen & (members.T @ np.abs(certain) == 0)

    def integrating(self, grouping: Grouping, open_ends: np.ndarray) -> "FixedEffects":
        """Return the effects with ``grouping`` marked as integrated out, if it is among them.

        None of its levels is then certain, and those of the other groupings are found again.
        ``open_ends`` is as in `of`.
        """
        others = [other for other in self.groupings if other.columns != grouping.columns]
        if len(others) == len(self.groupings):
            return self
        marked = replace(self, integrated=grouping)
        certain = np.zeros(len(self.certain))
        certain[~marked.is_integrated] = FixedEffects.of(others, self.seen, open_ends).certain
        return replace(marked, certain=certain)

    @property
    def is_integrated(self) -> np.ndarray:
        """A (levels,) mask of the levels of the grouping that is integrated out."""
        columns = self.integrated and self.integrated.columns
        marks = np.array([grouping.columns == columns for grouping in self.groupings], bool)
        return np.repeat(marks, [len(grouping.labels) for grouping in self.groupings])

    @cached_property
    def as_dummies(self) -> "FixedEffects":
        """The effects without the grouping that is integrated out."""
        if self.integrated is None:
            return self
        others = tuple(
            other for other in self.groupings if other.columns != self.integrated.columns
        )
        kept = ~self.is_integrated
        return FixedEffects(others, self.seen, self.certain[kept], self.estimable[kept])

    @cached_property
    def alone(self) -> np.ndarray:
        """A mask of the singletons: rows that a dummy fits exactly, as their level has no other.

        Removing one can leave another row alone in its level, so the search repeats.
        """
        dummies = self.as_dummies.dummies
        remaining = self.informative
        while True:
            has_one_row = dummies.T @ (1.0 * remaining) == 1
            single = remaining & (dummies @ has_one_row > 0)
            if not single.any():
                return self.informative & ~remaining
            remaining = remaining & ~single

    def on(self, data: pd.DataFrame) -> "FixedEffects":
        """Return the same effects in the rows of another table, to predict those rows.

        Every row counts as seen, and which levels are certain or estimable stays as it was fitted.
        """
        groupings = tuple(grouping.on(data) for grouping in self.groupings)
        return replace(self, groupings=groupings, seen=np.ones(len(data), bool))

    def __bool__(self) -> bool:
        return bool(self.groupings)

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """The (rows, levels) matrix D of all the groupings' dummies."""
        no_columns = sparse.csr_array((len(self.seen), 0))
        return sparse.hstack(
            [no_columns, *(grouping.dummies for grouping in self.groupings)], format="csr"
        )

    @cached_property
    def informative(self) -> np.ndarray:
        """A mask of the rows that are seen, and whose levels all have finite effects."""
        return self.seen & (self.dummies @ np.abs(self.certain) == 0)

    @cached_property
    def projector(self) -> Projector:
        """Least squares on the dummies, over the informative rows."""
        return Projector(self.dummies, self.informative)

    @property
    def known(self) -> np.ndarray:
        """A mask of the rows that have an estimable level in every grouping."""
        return np.asarray(self.dummies @ (1.0 * self.estimable) == len(self.groupings))

    def split(self, by_level: np.ndarray) -> list[np.ndarray]:
        """Split an array whose last axis runs over the levels into one part for each grouping."""
        ends = np.cumsum([len(grouping.labels) for grouping in self.groupings], dtype=int)
        return np.split(by_level, ends, axis=-1)[:-1]

    def absorb(self, codes: np.ndarray) -> bool:
        """Return whether one grouping's dummies span an effect for each of these codes of rows.

        ``codes`` gives each row a category, such as its unit. The answer is True if every level of
        some grouping lies within one category.
        """
        return any(grouping.lies_within(codes) for grouping in self.groupings)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the cached projector, whose factorisation cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "projector"}
