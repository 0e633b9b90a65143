"""Effects of the levels of a column. Their dummies D are sparse, and never written out."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from spsel.io.frames import column
from spsel.weights.ids import factorize, is_blank, locate

CERTAIN = 40.0  # an index this large stands for an infinite one
_RIDGE = 1e-11  # redundant levels then need not be found and dropped
_DENSE = 2000  # levels
_PROBES, _ENTRIES = 48, 5_000_000


class Grouping(NamedTuple):
    """The levels of one column, or of the combinations of several."""

    columns: tuple[Hashable, ...]
    codes: np.ndarray  # (rows,) -1 where a value is missing
    labels: pd.MultiIndex

    @classmethod
    def of(cls, data: pd.DataFrame, names: Sequence[Hashable]) -> "Grouping":
        known = ~np.any([is_blank(column(data, name)) for name in names], axis=0)
        parts = [factorize(column(data, name)[known], f"The column {name!r}") for name in names]
        sizes = [len(labels) for _, labels in parts]
        joint, own = np.unique(
            np.ravel_multi_index([codes for codes, _ in parts], sizes), return_inverse=True
        )
        codes, places = np.full(len(data), -1), np.unravel_index(joint, sizes)
        codes[known] = own
        return cls(tuple(names), codes, pd.MultiIndex([labels for _, labels in parts], places))

    @property
    def name(self) -> str:
        return "^".join(map(str, self.columns))

    @property
    def dummies(self) -> sparse.csr_array:
        rows = np.flatnonzero(self.codes >= 0)
        shape = len(self.codes), len(self.labels)
        return sparse.csr_array((np.ones(len(rows)), (rows, self.codes[rows])), shape)

    def lies_within(self, other: np.ndarray) -> bool:
        """Whether each level has one of these other codes."""
        one = np.zeros(len(self.labels) + 1, int)
        one[self.codes] = other
        return bool((one[self.codes] == other)[self.codes >= 0].all())

    def on(self, data: pd.DataFrame) -> "Grouping":
        """The same levels in other rows. One that is new has the code -1."""
        pairs = zip(self.columns, self.labels.levels, strict=True)
        found = [locate(column(data, name), labels) for name, labels in pairs]
        own = pd.MultiIndex.from_arrays(self.labels.codes)
        return self._replace(codes=own.get_indexer(pd.MultiIndex.from_arrays(found)))


class LevelSolver:
    """Solves with D'WD, which is singular where some levels are sums of others."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        size, diagonal = matrix.shape[0], matrix.diagonal()
        self._scale = np.where(diagonal > 0, 1 / np.sqrt(np.maximum(diagonal, 1e-300)), 0.0)
        if size <= _DENSE and matrix.nnz >= size**2 / 16:
            scaled = matrix.toarray() * self._scale * self._scale[:, None]
            factor = linalg.lu_factor(scaled + _RIDGE * np.eye(size), check_finite=False)
            self._order, pivots = np.arange(size), np.diag(factor[0])
            self._solve = lambda x: linalg.lu_solve(factor, x, check_finite=False)
        else:
            # Levels with few partners go first, which leaves a small dense corner.
            scale, self._order = sparse.diags_array(self._scale), np.argsort(np.diff(matrix.indptr))
            scaled = (scale @ matrix @ scale + _RIDGE * sparse.eye_array(size)).tocsr()
            ordered = scaled[self._order][:, self._order].tocsc()
            factor = splu(ordered, "NATURAL", 0.0, options={"SymmetricMode": True})
            self._solve, pivots = factor.solve, factor.U.diagonal()
        self.rank = int((np.abs(pivots) > max(1e-7, 100 * size * _RIDGE)).sum())

    def __call__(self, given: np.ndarray) -> np.ndarray:
        scale, found = self._scale.reshape(-1, *(1,) * (given.ndim - 1)), np.zeros(given.shape)
        if given.size:
            found[self._order] = self._solve((scale * given)[self._order])
        return scale * found


class Projector:
    """Weighted least squares on the dummies. A row of weight 0 is only predicted."""

    def __init__(self, dummies: sparse.csr_array, weight: np.ndarray) -> None:
        self.dummies, self.weight = dummies, 1.0 * weight
        self._weighted = (dummies.T * self.weight).tocsr()
        self.solve = LevelSolver((self._weighted @ dummies).tocsr())

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        return self.solve(self._weighted @ x)

    def residuals(self, x: np.ndarray) -> np.ndarray:
        return x - self.dummies @ self.coefficients(x) if self.solve.rank else x

    def sketch(self) -> np.ndarray:
        """Q, with Q Q' the projection among the rows that have weight 1, or that on average."""
        rows, (count, levels) = self.weight[:, None], self.dummies.shape
        if levels <= 2 * _PROBES and levels * count <= 2 * _ENTRIES:
            basis = linalg.svd(rows * self.dummies.toarray(), full_matrices=False)[0]
            return basis[:, : self.solve.rank]
        signs = np.random.default_rng(0).choice(
            [-1.0, 1.0], (count, np.clip(_ENTRIES // count, 4, _PROBES))
        )
        found = rows * (self.dummies @ self.coefficients(signs))
        return found * np.sqrt(self.solve.rank) / np.linalg.norm(found)


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """An equation's. One without any has no levels."""

    groupings: tuple[Grouping, ...]
    seen: np.ndarray  # the equation's rows
    certain: np.ndarray  # (levels,) 0, or what stands for a level's infinite effect
    estimable: np.ndarray  # (levels,) those that have a row that is seen
    integrated: Grouping | None = None  # the one of the groupings that a fit integrates out

    @classmethod
    def of(
        cls, groupings: Sequence[Grouping], seen: np.ndarray, open_ends: np.ndarray
    ) -> "FixedEffects":
        """A level whose rows would all fit best at one infinity leaves, until none is left."""
        nothing = np.zeros(sum(len(each.labels) for each in groupings))
        found = cls(tuple(groupings), seen, nothing, nothing > 0)
        members, certain, rows = found.dummies.T, found.certain, seen
        while True:
            counts = members @ (1.0 * rows)
            down, up = (
                (members @ (1.0 * (rows & end)) == counts) & (counts > 0) for end in open_ends
            )
            if not (down | up).any():
                return replace(found, certain=certain, estimable=members @ (1.0 * seen) > 0)
            # A level that left earlier must outweigh those that a row's other levels add.
            certain = len(groupings) * certain + CERTAIN * (1.0 * up - down)
            rows = seen & (members.T @ np.abs(certain) == 0)

    def integrating(self, grouping: Grouping, open_ends: np.ndarray) -> "FixedEffects":
        """With this grouping integrated out, if it is among them. Its levels then all stay."""
        others = [each for each in self.groupings if each.columns != grouping.columns]
        if len(others) == len(self.groupings):
            return self
        marked = replace(self, integrated=grouping)
        certain = np.zeros(len(self.certain))
        certain[~marked.is_integrated] = FixedEffects.of(others, self.seen, open_ends).certain
        return replace(marked, certain=certain)

    @property
    def is_integrated(self) -> np.ndarray:
        """(levels,) those of the grouping that is integrated out."""
        columns = self.integrated and self.integrated.columns
        marks = np.array([each.columns == columns for each in self.groupings], bool)
        return np.repeat(marks, [len(each.labels) for each in self.groupings])

    @cached_property
    def as_dummies(self) -> "FixedEffects":
        """The groupings that are not integrated out."""
        if self.integrated is None:
            return self
        others = tuple(each for each in self.groupings if each.columns != self.integrated.columns)
        kept = ~self.is_integrated
        return FixedEffects(others, self.seen, self.certain[kept], self.estimable[kept])

    @cached_property
    def alone(self) -> np.ndarray:
        """The rows that a dummy fits exactly, as no other row of its level is left."""
        dummies = self.as_dummies.dummies
        left = self.informative
        while (single := left & (dummies @ (dummies.T @ (1.0 * left) == 1) > 0)).any():
            left = left & ~single
        return self.informative & ~left

    def on(self, data: pd.DataFrame) -> "FixedEffects":
        """In other rows, to predict them."""
        groupings = tuple(each.on(data) for each in self.groupings)
        return replace(self, groupings=groupings, seen=np.ones(len(data), bool))

    def __bool__(self) -> bool:
        return bool(self.groupings)

    @cached_property
    def dummies(self) -> sparse.csr_array:
        nothing = sparse.csr_array((len(self.seen), 0))
        return sparse.hstack([nothing, *(each.dummies for each in self.groupings)], format="csr")

    @cached_property
    def informative(self) -> np.ndarray:
        """The rows that are seen, and whose levels have finite effects."""
        return self.seen & (self.dummies @ np.abs(self.certain) == 0)

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.dummies, self.informative)

    @property
    def known(self) -> np.ndarray:
        """The rows whose levels are all estimable."""
        return np.asarray(self.dummies @ (1.0 * self.estimable) == len(self.groupings))

    def split(self, by_level: np.ndarray) -> list[np.ndarray]:
        """The part of a last axis that belongs to each grouping."""
        ends = np.cumsum([len(each.labels) for each in self.groupings], dtype=int)
        return np.split(by_level, ends, axis=-1)[:-1]

    def absorb(self, codes: np.ndarray) -> bool:
        """Whether they hold an effect for each of these codes."""
        return any(each.lies_within(codes) for each in self.groupings)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "projector"}
