"""Linear systems in the effects of many levels, such as those of workers and of firms.

A *level* is one category of a factor. Two levels are *partners* if the matrix links them, as it
does a worker and each firm that employed her. Levels with few partners are eliminated exactly, many
at a time, for as long as the matrix grows no denser. What remains is the *core*. A small core is
factorised. A large one would fill in, but its levels are well linked, so iteration is quick there.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import gcrotmk

_RIDGE = 1e-11  # added to a diagonal of ones, so that redundant levels need not be dropped
_NO_PIVOT = 1e-7  # a smaller pivot or eigenvalue belongs to a redundant level
_SMALL = 200  # levels that are factorised as they are
_DENSE = 1500  # the most levels of a core that is factorised
_FEW_PARTNERS = 3  # to eliminate a level with no more than these never adds entries
_LEAST_SHARE = 0.02  # of the levels, that a round of elimination must remove
_MOST_CYCLES = 200  # of the iteration, each of about 20 products


class LevelSolver:
    """A solver of systems in D'WD, where D holds the dummies and W the rows' weights.

    The matrix is singular where some levels are sums of others, so it is scaled to a unit diagonal
    and given a tiny ridge. It need not be symmetric, except for `rank`.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        diagonal = matrix.diagonal()
        self._scale = np.where(diagonal > 0, 1 / np.sqrt(np.maximum(diagonal, 1e-300)), 0.0)
        scale = sparse.diags_array(self._scale)
        core = (scale @ matrix @ scale + _RIDGE * sparse.eye_array(len(diagonal))).tocsr()

        self._rounds: list[_Round] = []
        while core.shape[0] > _SMALL and (eliminated := _eliminated(core)):
            self._rounds.append(eliminated[0])
            core = eliminated[1]
        self._core = _Factorised(core) if core.shape[0] <= _DENSE else _Iterated(core)

    @cached_property
    def rank(self) -> int:
        """The rank of the matrix without its ridge."""
        # A redundant level's pivot gathers the ridges of the levels whose sum it is.
        least = max(_NO_PIVOT, 100 * len(self._scale) * _RIDGE)
        eliminated = sum(int((np.abs(step.pivots) > least).sum()) for step in self._rounds)
        return eliminated + self._core.rank(least)

    def __call__(self, right_side: np.ndarray) -> np.ndarray:
        """Return a solution for a right side of shape (levels,) or (levels, k)."""
        if not right_side.size:
            return np.zeros(right_side.shape)
        values = self._scale[:, None] * right_side.reshape(len(right_side), -1)
        own_parts = []
        for step in self._rounds:
            own_parts.append(values[step.goes] / step.pivots[:, None])
            values = values[~step.goes] - step.in_those_that_stay @ own_parts[-1]

        values = self._core.solve(values)
        for step, own in zip(self._rounds[::-1], own_parts[::-1], strict=True):
            whole = np.empty((len(step.goes), values.shape[1]))
            whole[~step.goes] = values
            whole[step.goes] = own - step.response @ values
            values = whole
        return (self._scale[:, None] * values).reshape(right_side.shape)


class _Round(NamedTuple):
    """The elimination of some levels, of which no two are partners."""

    goes: np.ndarray  # (levels,) marks them
    pivots: np.ndarray  # (going,) their diagonal
    in_those_that_stay: sparse.csr_array  # (staying, going) a block of the matrix
    response: sparse.csr_array  # (going, staying) the opposite block, over the pivots


def _eliminated(matrix: sparse.csr_array) -> tuple[_Round, sparse.csr_array] | None:
    """Return a round of elimination and the matrix that it leaves, or None if none would pay."""
    size = matrix.shape[0]
    links = (abs(matrix) + abs(matrix.T)).tocsr()
    partners = np.diff(links.indptr) - 1
    # A level may go if it has fewer partners than each of them has. Ties are broken by lot.
    priority = partners + np.random.default_rng(0).permutation(size) / size
    is_first = priority == np.minimum.reduceat(priority[links.indices], links.indptr[:-1])

    for goes in (is_first, is_first & (partners <= _FEW_PARTNERS)):
        if goes.mean() < _LEAST_SHARE:
            return None
        pivots = matrix.diagonal()[goes]
        staying = matrix[~goes]
        response = (sparse.diags_array(1 / pivots) @ matrix[goes][:, ~goes]).tocsr()
        step = _Round(goes, pivots, staying[:, goes], response)
        left = (staying[:, ~goes] - step.in_those_that_stay @ response).tocsr()
        if left.nnz <= matrix.nnz:
            return step, left
    return None


class _Factorised:
    """A core with its dense LU factors."""

    def __init__(self, core: sparse.csr_array) -> None:
        self._factors = linalg.lu_factor(core.toarray(), overwrite_a=True, check_finite=False)

    def solve(self, right_sides: np.ndarray) -> np.ndarray:
        """Return the solutions for the columns of ``right_sides``."""
        return linalg.lu_solve(self._factors, right_sides, check_finite=False)

    def rank(self, least: float) -> int:
        """Return the number of pivots that exceed ``least``."""
        return int((np.abs(np.diag(self._factors[0])) > least).sum())


class _Iterated:
    """A core that is solved by a Krylov method, with its diagonal as the preconditioner."""

    def __init__(self, core: sparse.csr_array) -> None:
        self._core = core
        self._preconditioner = sparse.diags_array(1 / np.maximum(core.diagonal(), 1e-4)).tocsr()

    @cached_property
    def _factorised(self) -> _Factorised:
        return _Factorised(self._core)

    def _iterate(self, right_side: np.ndarray, tolerance: float) -> np.ndarray | None:
        """Return a solution to this relative tolerance, or None if none is reached."""
        if not np.isfinite(right_side).all():
            return np.full(len(right_side), np.nan)  # as the factors would give
        solution, failed = gcrotmk(
            self._core, right_side, rtol=tolerance, M=self._preconditioner, maxiter=_MOST_CYCLES
        )
        return None if failed else solution

    def solve(self, right_sides: np.ndarray) -> np.ndarray:
        """Return the solutions for the columns of ``right_sides``.

        A right side that only the ridge can meet may defeat the iteration, and needs the factors.
        """
        solutions = []
        for right_side in right_sides.T:
            solutions.append(self._iterate(right_side, 1e-12))
            if solutions[-1] is None:
                return self._factorised.solve(right_sides)
        return np.column_stack(solutions)  # type: ignore[arg-type]

    def rank(self, least: float) -> int:
        """Return the size less the dimension of the null space, which random vectors reveal.

        What a solve does not recover of a vector lies in that space. Once three in a row have added
        nothing to it, it is complete. ``least`` is as for `_Factorised.rank`.
        """
        size = self._core.shape[0]
        rng = np.random.default_rng(0)
        null_space = np.zeros((size, 0))
        misses = 0
        while misses < 3:
            vector = rng.normal(size=size)
            recovered = self._iterate(self._core @ vector, 1e-9)
            if recovered is None:
                return self._factorised.rank(least)
            vector -= recovered
            vector -= null_space @ (vector @ null_space)
            vector /= np.linalg.norm(vector)
            if vector @ (self._core @ vector) < _NO_PIVOT:
                null_space = np.column_stack([null_space, vector])
                misses = 0
            else:
                misses += 1
        return size - null_space.shape[1]
