"""A fit's estimating equations and their Jacobian, as sums over rows and pairs of rows.

There is one equation for each unknown. The unknowns are the parameters, which are few and dense,
and then the levels of any fixed effects, which are many and sparse. A place is a parameter's
position among all parameters. Rows are numbered in the device's order, and rows of padding hold
zeros.

A level is one category of a factor, and its unknown is its effect. The *device* is where JAX
computes, and the *padding* is rows that it adds to fill its arrays to a common size. The *reported
values* are the estimates in the user's units, each under a *label*.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spsel.design.level_solver import LevelSolver
from spsel.estimators.matrices import invert, sum_by


class Columns(NamedTuple):
    """A matrix with a column for each unknown, of which most may be zero."""

    places: np.ndarray  # (k,) the parameters whose columns are given
    dense: np.ndarray  # (length, k)
    levels: sparse.csr_array | None = None  # (length, all levels)

    def scaled(self, factor: np.ndarray) -> "Columns":
        """Return the matrix with each row multiplied by its entry of ``factor``."""
        levels = None if self.levels is None else sparse.diags_array(factor) @ self.levels
        return Columns(self.places, factor[:, None] * self.dense, levels)

    def taken(self, rows: np.ndarray) -> "Columns":
        """Return these rows of the matrix."""
        levels = None if self.levels is None else self.levels[rows]
        return Columns(self.places, self.dense[rows], levels)

    def summed(self, group: np.ndarray, size: int) -> "Columns":
        """Return the sums of the rows within ``size`` groups, given each row's ``group``."""
        levels = None
        if self.levels is not None:
            entries = np.ones(len(group)), (group, np.arange(len(group)))
            levels = sparse.csr_array(entries, (size, len(group))) @ self.levels
        return Columns(self.places, sum_by(group, size, self.dense), levels)

    def widened(self, size: int) -> np.ndarray:
        """Return the columns of all ``size`` parameters as one dense matrix, without the levels."""
        matrix = np.zeros((len(self.dense), size))
        matrix[:, self.places] = self.dense
        return matrix


class Terms(NamedTuple):
    """What each row, or each pair of rows, adds to the equations."""

    rows: np.ndarray  # (1, terms) for single rows, (2, terms) for pairs, (0, terms) for no row
    values: Columns
    inflation: float = 1.0  # what their squares lack for the degrees of freedom of fixed effects


class Slopes(NamedTuple):
    """What rows or pairs add to minus the Jacobian: the outer product of ``left`` and ``right``.

    Slopes that belong to no row, such as a constraint's, stay when a cluster is left out.
    """

    rows: np.ndarray  # as in `Terms`
    left: Columns  # in the equations
    right: Columns  # in the unknowns
    at: np.ndarray | None = None  # (terms,) each term's row of ``right``, if they share those

    def gathered(self) -> Columns:
        """Return ``left`` with its terms added up, so that it has a row for each of ``right``."""
        return self.left if self.at is None else self.left.summed(self.at, len(self.right.dense))


class Jacobian(NamedTuple):
    """Minus the equations' derivative, in four blocks named by equations and then by unknowns."""

    parameters: np.ndarray  # (parameters, parameters)
    parameters_in_levels: np.ndarray  # (parameters, levels)
    levels_in_parameters: np.ndarray  # (levels, parameters)
    levels: sparse.csr_array  # (levels, levels); singular where some levels are sums of others


@dataclass(frozen=True, eq=False)
class Stacked:
    """The equations of all parameters and levels. A parameter that is not ``free`` is known."""

    free: np.ndarray  # (parameters,) bool
    n_levels: int
    terms: tuple[Terms, ...]
    slopes: tuple[Slopes, ...]

    @cached_property
    def jacobian(self) -> Jacobian:
        """Minus the derivative of all equations, which is the sum of the slopes."""
        size = len(self.free)
        parameters = np.zeros((size, size))
        parameters_in_levels = np.zeros((size, self.n_levels))
        levels_in_parameters = np.zeros((self.n_levels, size))
        levels = sparse.csr_array((self.n_levels, self.n_levels))

        for slopes in self.slopes:
            left = slopes.gathered()
            right = slopes.right
            parameters[np.ix_(left.places, right.places)] += left.dense.T @ right.dense
            if right.levels is not None:
                parameters_in_levels[left.places] += (right.levels.T @ left.dense).T
            if left.levels is not None:
                levels_in_parameters[:, right.places] += left.levels.T @ right.dense
            if left.levels is not None and right.levels is not None:
                levels += left.levels.T @ right.levels
        return Jacobian(parameters, parameters_in_levels, levels_in_parameters, levels.tocsr())

    @cached_property
    def response(self) -> np.ndarray:
        """The (levels, parameters) derivatives of the effects that solve their own equations."""
        return -_solved(self.jacobian.levels, self.jacobian.levels_in_parameters)

    @cached_property
    def carried(self) -> np.ndarray:
        """What an error in a level's equation adds to each parameter's, as (levels, parameters)."""
        return -_solved(self.jacobian.levels.T.tocsr(), self.jacobian.parameters_in_levels.T)

    @cached_property
    def concentrated(self) -> np.ndarray:
        """Minus the Jacobian of the parameters' equations, as the effects follow the parameters."""
        return self.jacobian.parameters + self.jacobian.parameters_in_levels @ self.response

    @cached_property
    def influence(self) -> np.ndarray:
        """The matrix that turns errors in the parameters' equations into the parameters' errors.

        It is 0 for parameters that are not free, and NaN for the others if the Jacobian is
        singular.
        """
        block = np.ix_(self.free, self.free)
        inverse = np.zeros(self.concentrated.shape)
        inverse[block] = invert(self.concentrated[block])
        return inverse

    def reported_covariance(self, to_user: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return the covariance of the reported values, given the ``variance`` of the equations.

        That is the sandwich whose meat is ``variance``. ``to_user`` is the (labels, parameters)
        Jacobian of those values.
        """
        weights = to_user @ self.influence
        matrix = weights @ variance @ weights.T
        return (matrix + matrix.T) / 2

    def net(self, values: Columns) -> Columns:
        """Return terms in the parameters' equations alone, with what they add via the effects.

        An error in a level's equation moves its effect, and so the parameters' equations (see
        `carried`). The result has that added, and no columns for the levels.
        """
        if values.levels is None:
            return values
        size = len(self.free)
        return Columns(np.arange(size), values.widened(size) + values.levels @ self.carried)

    def variance_of_no_row(self) -> np.ndarray:
        """Return the covariance of the terms that belong to no row, and are independent of all."""
        size = len(self.free)
        variance = np.zeros((size, size))
        for terms in self.terms:
            if not len(terms.rows):
                values = self.net(terms.values).widened(size)
                variance += values.T @ values
        return variance

    def without_levels(self, kept: np.ndarray) -> "Stacked":
        """Return the same equations with no levels among the unknowns.

        The levels that the mask ``kept`` marks become further parameters, and the others are
        concentrated out.
        """
        if not self.n_levels:
            return self

        size = len(self.free)
        gone = ~kept
        jacobian = self.jacobian
        block = jacobian.levels[gone][:, gone]
        # The equations of the levels that go in the unknowns that stay, and the other way round.
        of_gone = jacobian.levels_in_parameters[gone], jacobian.levels[gone][:, kept].toarray()
        in_gone = jacobian.parameters_in_levels[:, gone], jacobian.levels[kept][:, gone].toarray()
        response = -_solved(block, np.hstack(of_gone))
        carried = -_solved(block.T.tocsr(), np.vstack(in_gone).T)

        cache: dict[tuple[int, int], Columns] = {}  # many slopes share their right side

        def converted(columns: Columns, through: np.ndarray) -> Columns:
            """Return the columns as dense ones, for the parameters and then the kept levels.

            ``through`` is (levels that go, unknowns that stay), and says what a unit in each of
            those levels' columns adds to the others.
            """
            if columns.levels is None:
                return columns
            key = id(columns), id(through)
            if key in cache:
                return cache[key]
            dense = np.hstack([columns.widened(size), columns.levels[:, kept].toarray()])
            dense += columns.levels[:, gone] @ through
            return cache.setdefault(key, Columns(np.arange(dense.shape[1]), dense))

        terms = [part._replace(values=converted(part.values, carried)) for part in self.terms]
        slopes = [
            part._replace(left=converted(part.left, carried), right=converted(part.right, response))
            for part in self.slopes
        ]
        free = np.append(self.free, np.ones(kept.sum(), bool))
        return replace(self, free=free, n_levels=0, terms=tuple(terms), slopes=tuple(slopes))


def of_no_row(count: int) -> np.ndarray:
    """Return the ``rows`` of ``count`` terms or slopes that belong to the whole fit.

    It is an empty array of shape (0, count), since such a term has no row to name.
    """
    return np.zeros((0, count), int)


def _solved(levels: sparse.csr_array, right_side: np.ndarray) -> np.ndarray:
    """Solve a system in the levels' block of the Jacobian, which may be singular or empty."""
    return LevelSolver(levels)(right_side) if right_side.size else np.zeros(right_side.shape)


def placed_levels(matrix: sparse.sparray, start: int, n_levels: int) -> sparse.csr_array:
    """Widen a matrix from one equation's levels, which begin at ``start``, to all levels."""
    rows = sparse.csr_array(matrix)
    return sparse.csr_array(
        (rows.data, rows.indices + start, rows.indptr), (rows.shape[0], n_levels)
    )


def levels_across_clusters(
    n_levels: int, parts: Iterable[tuple[sparse.csr_array, np.ndarray]]
) -> np.ndarray:
    """Return a mask of the levels that have entries in more than one cluster.

    Each part is a (length, levels) matrix, with the cluster of each of its rows.
    """
    lowest = np.full(n_levels, np.iinfo(int).max)
    highest = np.full(n_levels, -1)
    for matrix, cluster in parts:
        row, level = matrix.nonzero()
        np.minimum.at(lowest, level, cluster[row])
        np.maximum.at(highest, level, cluster[row])
    return highest > lowest
