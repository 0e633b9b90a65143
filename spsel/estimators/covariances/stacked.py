"""A fit's estimating equations and their Jacobian, as sums over rows and pairs of rows.

There is one equation for each unknown. The unknowns are the parameters, which are few and dense,
and then the levels of any fixed effects, which are many and sparse. Rows are numbered in the
device's order, and rows of padding hold zeros.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spsel.design.effects import LevelSolver
from spsel.estimators.covariances.cluster_sums import invert, sum_by


class Columns(NamedTuple):
    """A matrix with a column for each unknown, of which most may be zero."""

    places: np.ndarray  # (k,) the parameters whose columns are given
    dense: np.ndarray  # (length, k)
    levels: sparse.csr_array | None = None  # (length, all levels)

    def scaled(self, factor: np.ndarray) -> "Columns":
        """Multiply each row by a number."""
        levels = None if self.levels is None else sparse.diags_array(factor) @ self.levels
        return Columns(self.places, factor[:, None] * self.dense, levels)

    def summed(self, group: np.ndarray, size: int) -> "Columns":
        """Add up the rows within each of ``size`` groups."""
        levels = None
        if self.levels is not None:
            entries = np.ones(len(group)), (group, np.arange(len(group)))
            levels = sparse.csr_array(entries, (size, len(group))) @ self.levels
        return Columns(self.places, sum_by(group, size, self.dense), levels)

    def widened(self, size: int) -> np.ndarray:
        """The columns of all ``size`` parameters."""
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
        """``left``, with one row for each row of ``right``."""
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
        size = len(self.free)
        parameters = np.zeros((size, size))
        in_levels = np.zeros((size, self.n_levels))
        of_levels = np.zeros((self.n_levels, size))
        levels = sparse.csr_array((self.n_levels, self.n_levels))
        for slopes in self.slopes:
            left = slopes.gathered()
            right = slopes.right
            parameters[np.ix_(left.places, right.places)] += left.dense.T @ right.dense
            if right.levels is not None:
                in_levels[left.places] += (right.levels.T @ left.dense).T
            if left.levels is not None:
                of_levels[:, right.places] += left.levels.T @ right.dense
            if left.levels is not None and right.levels is not None:
                levels += left.levels.T @ right.levels
        return Jacobian(parameters, in_levels, of_levels, levels.tocsr())

    @cached_property
    def response(self) -> np.ndarray:
        """(levels, parameters): how the effects that solve their equations move."""
        return -_solved(self.jacobian.levels, self.jacobian.levels_in_parameters)

    @cached_property
    def carried(self) -> np.ndarray:
        """(levels, parameters): what an error in a level's equation adds to each parameter's."""
        return -_solved(self.jacobian.levels.T.tocsr(), self.jacobian.parameters_in_levels.T)

    @cached_property
    def concentrated(self) -> np.ndarray:
        """Minus the Jacobian of the parameters' equations, with the effects at their best."""
        return self.jacobian.parameters + self.jacobian.parameters_in_levels @ self.response

    @cached_property
    def influence(self) -> np.ndarray:
        """The matrix that turns errors in the parameters' equations into the parameters' errors."""
        block = np.ix_(self.free, self.free)
        inverse = np.zeros(self.concentrated.shape)
        inverse[block] = invert(self.concentrated[block])
        return inverse

    def net(self, values: Columns) -> Columns:
        """Terms in the parameters' equations alone, with what they add through the effects."""
        if values.levels is None:
            return values
        size = len(self.free)
        return Columns(np.arange(size), values.widened(size) + values.levels @ self.carried)

    def variance_of_no_row(self) -> np.ndarray:
        """The covariance of the terms that belong to no row, and are independent of all others."""
        size = len(self.free)
        variance = np.zeros((size, size))
        for terms in self.terms:
            if not len(terms.rows):
                values = self.net(terms.values).widened(size)
                variance += values.T @ values
        return variance

    def without_levels(self, kept: np.ndarray) -> "Stacked":
        """Turn the ``kept`` levels into further parameters, and concentrate the others out."""
        if not self.n_levels:
            return self
        size = len(self.free)
        gone = ~kept
        jacobian = self.jacobian
        block = jacobian.levels[gone][:, gone]
        of_gone = jacobian.levels_in_parameters[gone], jacobian.levels[gone][:, kept].toarray()
        in_gone = jacobian.parameters_in_levels[:, gone], jacobian.levels[kept][:, gone].toarray()
        response = -_solved(block, np.hstack(of_gone))
        carried = -_solved(block.T.tocsr(), np.vstack(in_gone).T)

        done: dict[tuple[int, int], Columns] = {}  # many slopes share their right side

        def moved(columns: Columns, through: np.ndarray) -> Columns:
            if columns.levels is None:
                return columns
            if (key := (id(columns), id(through))) in done:
                return done[key]
            dense = np.hstack([columns.widened(size), columns.levels[:, kept].toarray()])
            dense += columns.levels[:, gone] @ through
            return done.setdefault(key, Columns(np.arange(dense.shape[1]), dense))

        terms = [part._replace(values=moved(part.values, carried)) for part in self.terms]
        slopes = [
            part._replace(left=moved(part.left, carried), right=moved(part.right, response))
            for part in self.slopes
        ]
        free = np.append(self.free, np.ones(kept.sum(), bool))
        return replace(self, free=free, n_levels=0, terms=tuple(terms), slopes=tuple(slopes))


def of_no_row(count: int) -> np.ndarray:
    """The ``rows`` of terms or slopes that belong to the whole fit."""
    return np.zeros((0, count), int)


def _solved(levels: sparse.csr_array, given: np.ndarray) -> np.ndarray:
    return LevelSolver(levels)(given) if given.size else np.zeros(given.shape)


def placed_levels(matrix: sparse.sparray, start: int, n_levels: int) -> sparse.csr_array:
    """A matrix whose columns are one equation's levels, among all levels from ``start`` on."""
    rows = sparse.csr_array(matrix)
    return sparse.csr_array(
        (rows.data, rows.indices + start, rows.indptr), (rows.shape[0], n_levels)
    )
