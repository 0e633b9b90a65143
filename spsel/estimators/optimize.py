"""Newton's method for the likelihoods of models without spatial weights.

A row's likelihood depends on a few "indices", such as an equation's mean, each linear in a block of
the parameters and in some fixed effects. Autodiff works on those, so neither its cost nor its
program depends on the columns. Fixed effects are eliminated from each step.

What is minimised is the "loss": minus the mean log likelihood of a row. The "decrement" is g' H⁻¹ g
for its gradient g and Hessian H, which is twice the gain that a Newton step promises.

A *level* is one category of a factor, and has one fixed effect. A parameter is *held* if the search
may not move it. `Columns` is a matrix with dense columns for some parameters, and sparse ones for
the levels.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from spsel._utils.compiling import Program, PyTree
from spsel._utils.sizes import coarse_size
from spsel.design.level_solver import LevelSolver
from spsel.estimators.covariances.stacked import Columns

# The thresholds are absolute: the loss is a mean over rows, and the columns are whitened.
TOLERANCE = 1e-18  # on the decrement
FLAT = 1e-10  # a smaller curvature counts as none
MAX_STEPS = 100
_LONGEST_STEP = 4.0  # in any one parameter; an effect may move twice as far
# A likelihood is even in a standard deviation, so at 0 it has no slope even where it curves up. At
# a decrement and a curvature like these, the search steps off such a saddle.
_STATIONARY = 1e-6
_SADDLE = 1e-4
_ESCAPE = 0.1

# Each row's log density, from an array (indices, rows) and the rows' data.
Density = Callable[[Array, PyTree], Array]


class LinearIndex(NamedTuple):
    """One index of the rows: ``columns @ its parameters + dummies @ its effects + offset``."""

    columns: np.ndarray  # (rows, k)
    dummies: sparse.csr_array | None = None  # (rows, levels)
    offset: np.ndarray | float = 0.0


class Optimum(NamedTuple):
    """A point of a search, usually where it ended.

    The gradient and the Hessian are those of the loss, with the effects at their best.
    """

    params: np.ndarray  # (p,)
    effects: np.ndarray  # (levels,)
    loss: float
    gradient: np.ndarray
    hessian: np.ndarray
    response: np.ndarray  # (levels, p) how the best effects move with the parameters
    information: sparse.csr_array | None = None  # the Hessian in the effects
    slopes: np.ndarray = np.zeros(0)  # (indices, rows) the derivatives in each row's indices
    decrement: float = np.inf  # g' H⁻¹ g: twice the gain that one more step promises
    curvature: float = np.nan  # the Hessian's smallest eigenvalue in the free directions
    steps: int = 0
    tolerance: float = TOLERANCE  # the decrement that its objective can reach
    is_unsettled: bool = False  # whether a quadrature with more nodes would still move it

    @property
    def converged(self) -> bool:
        """Whether this is a strict local optimum."""
        return bool(self.decrement <= self.tolerance and self.curvature > FLAT)

    def moved(self, step: np.ndarray) -> "Optimum":
        """Return a start that lies one step away in the parameters, with the effects following.

        The loss and its derivatives are still those of this point.
        """
        return self._replace(params=self.params + step, effects=self.effects + self.response @ step)

    def along_held(self, step: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return a step in the held parameters, completed by what the free ones do in answer.

        ``free`` is a mask. The answer keeps their gradient as it is, to first order.
        """
        whole_step = step.copy()
        whole_step[free] = _descent(self.hessian[np.ix_(free, free)], -self.hessian[free] @ step)[0]
        return whole_step

    def along(self, direction: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Return the step that raises ``direction @ params`` by 1 at the least cost in the loss.

        The step lies in the span of the columns of ``free``.
        """
        step = free @ _descent(free.T @ self.hessian @ free, free.T @ direction)[0]
        return step / (direction @ step)


class ByRow(NamedTuple):
    """The loss, and its derivatives in each row's indices."""

    loss: float
    first: np.ndarray  # (indices, rows)
    second: np.ndarray  # (indices, indices, rows)
    # What dependence between rows adds to the Hessian: in the parameters, across, in the effects.
    between: tuple[np.ndarray, np.ndarray, sparse.csr_array] | None = None


class Objective:
    """The loss of independent rows: minus the weighted mean of their log densities.

    The ``weight`` has mean 1, and every leaf of ``data`` has a first axis of rows. The class's
    constants tune the searches, and an objective that is less exact overrides them.

    Attributes
    ----------
    places, levels : for each index, its slice of the parameters and its slice of the effects
    with_effects : the numbers of the indices that have any effects
    """

    tolerance = TOLERANCE
    roughness = 0.0  # how far the slope may be from the loss's own, in the metric of the Hessian
    patience = np.inf  # how many steps that are cut short, or gain little, a search may take
    scan_tolerance = 1e-7  # a decrement whose step leaves the loss right to about 1e-10
    profile_reach = 8.0  # the root of a likelihood ratio statistic at which a profile may end
    chunk = 4096  # rows; a density that is a quadrature needs kilobytes for each
    reach = np.inf  # the largest atanh of a correlation that is worth scanning

    def __init__(
        self, density: Density, indices: Sequence[LinearIndex], data: PyTree, weight: np.ndarray
    ) -> None:
        self._lay_out(indices, weight)
        self._program = _derivatives(density)

        # Rows that are alike, as most are where all regressors are dummies, are worked out once.
        # Two rows are alike if they have the same data, and the same indices at a random point.
        rng = np.random.default_rng(0)
        anywhere = self.start(rng.random(self.places[-1].stop), rng.random(self.levels[-1].stop))
        rows = np.column_stack([*self.values(anywhere), *jax.tree.leaves(data)])
        hashes = pd.util.hash_pandas_object(pd.DataFrame(rows), index=False)
        self._copies = pd.factorize(hashes)[0]  # each row's place among the distinct ones
        distinct = np.unique(self._copies, return_index=True)[1]

        # The distinct rows are taken in chunks of one size. The last is filled up with repeats.
        size = min(max(coarse_size(len(distinct)), 256), self.chunk)
        self._chunks = np.resize(distinct, (-(-len(distinct) // size), size))
        self._data = [
            jax.device_put(jax.tree.map(lambda leaf, chunk=chunk: leaf[chunk], data))
            for chunk in self._chunks
        ]

    def _lay_out(self, indices: Sequence[LinearIndex], weight: np.ndarray) -> None:
        """Give each index its places among the parameters, and its levels among the effects."""
        self.indices = indices
        self.rows = len(weight)
        self.weight = weight
        self.places = _slices([index.columns.shape[1] for index in indices])
        sizes = [0 if index.dummies is None else index.dummies.shape[1] for index in indices]
        self.levels = _slices(sizes)
        self.with_effects = np.flatnonzero(sizes).tolist()

    def values(self, at: Optimum) -> np.ndarray:
        """Return the indices' values at a point, as (indices, rows)."""
        pairs = zip(self.indices, self.places, strict=True)
        values = np.array(
            [index.columns @ at.params[place] + index.offset for index, place in pairs]
        )
        for a in self.with_effects:
            values[a] += self.indices[a].dummies @ at.effects[self.levels[a]]
        return values

    def start(self, params: np.ndarray, effects: np.ndarray) -> Optimum:
        """Return a point to start a search from, whose loss and derivatives are not yet known."""
        return Optimum(params, effects, np.inf, 0 * params, np.eye(0), np.zeros((len(effects), 0)))

    def by_row(self, at: Optimum) -> ByRow:
        """Return the loss at a point, and its derivatives in each row's indices."""
        values = self.values(at)
        parts = [
            self._program(values[:, chunk], data)
            for chunk, data in zip(self._chunks, self._data, strict=True)
        ]
        table = np.concatenate(parts, axis=-1).take(self._copies, axis=-1)
        table *= -self.weight / self.rows
        return ByRow(float(table[0, 0].sum()), table[0, 1:], table[1:, 1:])

    def expand(self, at: Optimum, by_row: ByRow) -> tuple[Optimum, np.ndarray, float]:
        """Expand the loss to second order about a point, and eliminate the effects.

        Return the point with its loss and derivatives, the Newton step of the effects with the
        parameters held, and that step's decrement.

        ``by_row`` is the result of `by_row` at that point.
        """
        loss, first, second, between = by_row
        columns = [index.columns for index in self.indices]
        places = self.places
        gradient = np.hstack([slopes @ x for slopes, x in zip(first, columns, strict=True)])
        hessian = np.empty((len(gradient),) * 2)
        for a, b in combinations_with_replacement(range(len(columns)), 2):
            hessian[places[a], places[b]] = columns[a].T @ (second[a, b, :, None] * columns[b])
            hessian[places[b], places[a]] = hessian[places[a], places[b]].T
        if between is not None:
            hessian += between[0]
        at = at._replace(loss=loss, gradient=gradient, hessian=hessian, slopes=first)
        if not self.with_effects:
            return at._replace(response=np.zeros((0, len(gradient)))), np.zeros(0), 0.0

        # The Hessian's blocks in the effects, (levels, levels), and across, (levels, parameters).
        # For each index, x holds its columns, and d or e its dummies.
        dummies: dict[int, Any] = {a: self.indices[a].dummies for a in self.with_effects}
        information = sparse.block_array(
            [[(d.T * second[a, b]) @ e for b, e in dummies.items()] for a, d in dummies.items()],
            format="csr",
        )
        across = np.vstack(
            [
                np.hstack([(d.T * h) @ x for h, x in zip(second[a], columns, strict=True)])
                for a, d in dummies.items()
            ]
        )
        if between is not None:
            across += between[1]
            information = (information + between[2]).tocsr()

        # One solve gives the effects' response to the parameters, and their own step.
        effects_gradient = np.hstack([d.T @ first[a] for a, d in dummies.items()])
        solved = -LevelSolver(information)(np.column_stack([across, effects_gradient]))
        response = solved[:, :-1]
        effects_step = solved[:, -1]
        at = at._replace(
            gradient=gradient + across.T @ effects_step,
            hessian=hessian + across.T @ response,
            response=response,
            information=information,
        )
        return at, effects_step, -effects_gradient @ effects_step

    def scores(self, at: Optimum) -> np.ndarray:
        """Return each row's scores, times its weight and net of the effects, as (rows, p)."""
        slopes = -self.rows * at.slopes[..., None]
        scores = np.hstack(
            [index.columns * slope for index, slope in zip(self.indices, slopes, strict=True)]
        )
        for a in self.with_effects:
            scores += slopes[a] * (self.indices[a].dummies @ at.response[self.levels[a]])
        return scores

    def columns(self, a: int) -> Columns:
        """Return the slopes of index ``a`` in the parameters and in all effects, by row."""
        index = self.indices[a]
        places = np.arange(self.places[a].start, self.places[a].stop)
        if a not in self.with_effects:
            return Columns(places, index.columns)
        levels = self.levels[a]
        among_all_levels = sparse.eye_array(
            levels.stop - levels.start, self.levels[-1].stop, k=levels.start
        )
        return Columns(places, index.columns, sparse.csr_array(index.dummies @ among_all_levels))

    def curvatures(self, at: Optimum) -> list[Columns]:
        """Return, for each index, how fast each row's weighted score in it falls with the unknowns.

        The unknowns are the parameters and the effects. With `columns` on the left, these add up to
        minus the Hessian of the log likelihood.
        """
        second = self.rows * self.by_row(at).second
        columns = [self.columns(a) for a in range(len(self.indices))]
        curvatures = []
        for of_index in second:
            parts = [
                slopes.scaled(factor) for slopes, factor in zip(columns, of_index, strict=True)
            ]
            levels = [part.levels for part in parts if part.levels is not None]
            dense = np.hstack([part.dense for part in parts])
            in_levels = sum(levels[1:], levels[0]) if levels else None
            curvatures.append(Columns(np.arange(len(at.params)), dense, in_levels))
        return curvatures

    def equations(self, at: Optimum) -> Iterator[tuple[Columns, Columns, Columns]]:
        """Yield each index's weighted scores by row, its `columns` and its `curvatures`."""
        first = self.rows * self.by_row(at).first
        for a, curvature in enumerate(self.curvatures(at)):
            columns = self.columns(a)
            yield columns.scaled(-first[a]), columns, curvature


def maximize(
    objective: Objective,
    start: Optimum,
    free: np.ndarray,
    tolerance: float = 0.0,
    patience: float = np.inf,
) -> Optimum:
    """Maximise the likelihood from ``start``, by Newton's method with a backtracking line search.

    The parameters move in the span of the orthonormal columns of ``free``. The search ends once the
    decrement is within ``tolerance`` or the objective's own tolerance, whichever is larger. It
    gives up after ``patience`` steps that are cut short or gain little, or sooner if the objective
    says so. A search that fails raises nothing: its result has not ``converged``, and its loss is
    infinite if the likelihood or its derivatives were not finite.
    """
    tolerance = max(tolerance, objective.tolerance)
    at = start._replace(tolerance=objective.tolerance, is_unsettled=False)
    by_row = objective.by_row(at)
    setbacks = 0  # steps that were cut short, or that gained little
    for steps in range(1, MAX_STEPS + 1):
        if not (np.isfinite(by_row.loss) and np.isfinite(by_row.second).all()):
            return at._replace(loss=np.inf, decrement=np.inf)

        # Find the Newton step. At a saddle, add a move along the most negative curvature.
        at, effects_step, decrement = objective.expand(at, by_row)
        step, curvature = _descent(free.T @ at.hessian @ free, -free.T @ at.gradient)
        step = free @ step
        decrement -= at.gradient @ step
        if decrement < _STATIONARY and curvature < -_SADDLE:
            away = free @ np.linalg.eigh(free.T @ at.hessian @ free)[1][:, 0]
            step += np.copysign(_ESCAPE, -at.gradient @ away) * away
            decrement -= curvature * _ESCAPE**2
        if steps > 1 and decrement > at.decrement / 4:
            setbacks += 1
        at = at._replace(decrement=decrement, curvature=curvature, steps=steps)

        largest_move = np.abs([*step, *effects_step / 2, 1e-300]).max()
        length = min(1.0, _LONGEST_STEP / largest_move)
        if decrement <= tolerance:  # the last step needs no check
            ended = at.moved(length * step)
            return ended._replace(
                effects=ended.effects + length * effects_step,
                loss=at.loss - decrement / 2,
                gradient=at.gradient + at.hessian @ (length * step),
            )

        # Shorten the step until the loss falls by enough.
        least_gain = 1e-4 * decrement - objective.roughness * np.sqrt(decrement)
        while True:
            if setbacks > min(patience, objective.patience):
                return at
            trial = at.moved(length * step)
            trial = trial._replace(effects=trial.effects + length * effects_step)
            by_row = objective.by_row(trial)
            # The slack admits the last steps, whose gain is below the loss's rounding error.
            if by_row.loss <= at.loss - length * least_gain + 1e-13:
                break
            length /= 3
            setbacks += 1
            # Where a quadrature is poor, its slope can promise a gain that its value never shows.
            if length < 1e-9 or (length < 1e-3 and length * decrement < 1e-10):
                return at
        at = trial
    return at._replace(loss=by_row.loss)


def _descent(hessian: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, float]:
    """Return ``hessian⁻¹ @ pull``, and the Hessian's smallest eigenvalue.

    The inverse takes the eigenvalues' absolute values, which keeps a Newton step downhill where the
    loss is not convex.
    """
    values, vectors = np.linalg.eigh(hessian)
    step = vectors @ (pull @ vectors / np.maximum(np.abs(values), FLAT / 100))
    return step, float(values.min(initial=np.inf))


def _slices(sizes: Sequence[int]) -> list[slice]:
    """Return consecutive slices of these sizes."""
    ends = np.cumsum(sizes)
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def row_derivatives(density: Callable[[Array], Array], point: Array) -> Array:
    """Return each row's log density f with its derivatives, as the table [[f, f'], [f', f'']].

    ``point`` is (k, rows), and the result is (1 + k, 1 + k, rows). One direction moves all rows at
    once, as no row enters another's density.
    """

    def first_order(shift: Array) -> tuple[Array, Array]:
        """Return [f, f'] at the shifted point twice: to be differentiated, and to be kept."""
        value, pull_back = jax.vjp(density, point + shift[:, None])
        value_and_slopes = jnp.vstack([value, *pull_back(jnp.ones_like(value))])
        return value_and_slopes, value_and_slopes

    derivatives, first_row = jax.jacfwd(first_order, has_aux=True)(jnp.zeros(len(point)))
    return jnp.concatenate([first_row[None], jnp.moveaxis(derivatives, -1, 0)])


@functools.cache
def _derivatives(density: Density) -> Program:
    """Return the compiled program of a density's `row_derivatives`, one for each density."""

    def derivatives(indices: Array, data: PyTree) -> Array:
        """Return the table of `row_derivatives` at these indices, (indices, rows)."""
        return row_derivatives(lambda moved: density(moved, data), indices)

    return Program(derivatives)
