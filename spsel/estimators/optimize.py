"""Newton's method for the likelihoods of models without weights.

A row's likelihood depends on a few indices, each linear in a block of the parameters. Autodiff
works on those, so neither its cost nor its program depends on the columns. Fixed effects are
eliminated from each step.
"""

import functools
from collections.abc import Callable, Sequence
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
from spsel.design.effects import LevelSolver

# The thresholds are absolute: the loss is a mean over rows, and the columns are whitened.
TOLERANCE = 1e-18  # on the squared Newton decrement
FLAT = 1e-10  # a smaller curvature counts as none
MAX_STEPS = 100
_LONGEST_STEP = 4.0
_CHUNK = 4096  # rows; a density that is a quadrature needs kilobytes for each

Density = Callable[[Array, PyTree], Array]  # each row's log, from (indices, rows) and its data


class Index(NamedTuple):
    columns: np.ndarray  # (rows, k)
    dummies: sparse.csr_array | None = None  # (rows, levels)
    offset: np.ndarray | float = 0.0


class Optimum(NamedTuple):
    """Where a search ended. Derivatives are of the mean loss, with the effects at their best."""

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

    @property
    def converged(self) -> bool:
        """Whether this is a strict local optimum."""
        return bool(self.decrement <= TOLERANCE and self.curvature > FLAT)

    def moved(self, step: np.ndarray) -> "Optimum":
        """A start, with the effects following."""
        return self._replace(params=self.params + step, effects=self.effects + self.response @ step)

    def along_held(self, step: np.ndarray, free: np.ndarray) -> np.ndarray:
        """A step in the fixed parameters, with what the free ones do in answer."""
        found = step.copy()
        found[free] = _descent(self.hessian[np.ix_(free, free)], -self.hessian[free] @ step)[0]
        return found

    def along(self, direction: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The cheapest step that raises ``direction @ params`` by 1, within the basis ``free``."""
        step = free @ _descent(free.T @ self.hessian @ free, free.T @ direction)[0]
        return step / (direction @ step)


class Objective:
    """The mean of a log density over rows with this ``weight``, which has mean 1."""

    def __init__(
        self, density: Density, indices: Sequence[Index], data: PyTree, weight: np.ndarray
    ) -> None:
        self.indices, self.rows, self._program = indices, len(weight), _derivatives(density)
        self._share = -weight / self.rows
        self.places = _slices([index.columns.shape[1] for index in indices])
        sizes = [0 if index.dummies is None else index.dummies.shape[1] for index in indices]
        self.levels, self._with_effects = _slices(sizes), np.flatnonzero(sizes).tolist()
        # Rows that are alike, as most are where all regressors are dummies, are worked out once.
        anywhere = map(np.random.default_rng(0).random, (self.places[-1].stop, sum(sizes)))
        rows = np.column_stack([*self._values(*anywhere), *jax.tree.leaves(data)])
        self._copies = pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(rows), index=False))[0]
        distinct = np.unique(self._copies, return_index=True)[1]
        size = min(max(coarse_size(len(distinct)), 256), _CHUNK)
        self._chunks = np.resize(distinct, (-(-len(distinct) // size), size))
        self._data = [jax.device_put(jax.tree.map(lambda x, r=r: x[r], data)) for r in self._chunks]

    def _values(self, params: np.ndarray, effects: np.ndarray) -> np.ndarray:
        own = zip(self.indices, self.places, strict=True)
        values = np.array([index.columns @ params[place] + index.offset for index, place in own])
        for a in self._with_effects:
            values[a] += self.indices[a].dummies @ effects[self.levels[a]]
        return values

    def start(self, params: np.ndarray, effects: np.ndarray) -> Optimum:
        return Optimum(params, effects, np.inf, 0 * params, np.eye(0), np.zeros((len(effects), 0)))

    def by_row(self, at: Optimum) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, and its first and second derivatives in each row's indices."""
        values = self._values(at.params, at.effects)
        parts = [
            self._program(values[:, r], x) for r, x in zip(self._chunks, self._data, strict=True)
        ]
        found = np.concatenate(parts, axis=-1).take(self._copies, axis=-1) * self._share
        return float(found[0, 0].sum()), found[0, 1:], found[1:, 1:]

    def expand(
        self, at: Optimum, first: np.ndarray, second: np.ndarray
    ) -> tuple[Optimum, np.ndarray, float]:
        """With its derivatives; and the effects' own Newton step, with its decrement."""
        columns, places = [index.columns for index in self.indices], self.places
        gradient = np.hstack([own @ x for own, x in zip(first, columns, strict=True)])
        hessian = np.empty((len(gradient),) * 2)
        for a, b in combinations_with_replacement(range(len(columns)), 2):
            hessian[places[a], places[b]] = columns[a].T @ (second[a, b, :, None] * columns[b])
            hessian[places[b], places[a]] = hessian[places[a], places[b]].T
        at = at._replace(gradient=gradient, hessian=hessian, slopes=first)
        if not self._with_effects:
            return at._replace(response=np.zeros((0, len(gradient)))), np.zeros(0), 0.0
        own: dict[int, Any] = {a: self.indices[a].dummies for a in self._with_effects}
        blocks = [[(d.T * second[a, b]) @ e for b, e in own.items()] for a, d in own.items()]
        information = sparse.block_array(blocks, format="csr")
        pulls = np.vstack(
            [
                d.T
                @ np.column_stack(
                    [*(h[:, None] * x for h, x in zip(second[a], columns, strict=True)), first[a]]
                )
                for a, d in own.items()
            ]
        )
        solved = -LevelSolver(information)(pulls)
        rest = pulls[:, :-1].T @ solved
        at = at._replace(gradient=gradient + rest[:, -1], hessian=hessian + rest[:, :-1])
        at = at._replace(response=solved[:, :-1], information=information)
        return at, solved[:, -1], -pulls[:, -1] @ solved[:, -1]

    def scores(self, at: Optimum) -> np.ndarray:
        """Each row's, times its weight, and net of the effects: (rows, p)."""
        slopes = -self.rows * at.slopes[..., None]
        found = np.hstack([x.columns * own for x, own in zip(self.indices, slopes, strict=True)])
        for a in self._with_effects:
            found += slopes[a] * (self.indices[a].dummies @ at.response[self.levels[a]])
        return found


def maximize(
    objective: Objective, start: Optimum, free: np.ndarray, tolerance: float = TOLERANCE
) -> Optimum:
    """Climb from ``start``, in the directions that the orthonormal columns of ``free`` span."""
    at, (loss, *slopes) = start, objective.by_row(start)
    for steps in range(1, MAX_STEPS + 1):
        if not (np.isfinite(loss) and np.isfinite(slopes[1]).all()):
            return at._replace(loss=np.inf, decrement=np.inf)
        at, own_step, decrement = objective.expand(at._replace(loss=loss), *slopes)
        step, curvature = _descent(free.T @ at.hessian @ free, -free.T @ at.gradient)
        step = free @ step
        decrement -= at.gradient @ step
        at = at._replace(decrement=decrement, curvature=curvature, steps=steps)
        length = min(1.0, _LONGEST_STEP / np.abs([*step, *own_step / 2, 1e-300]).max())
        if decrement <= tolerance:  # the last step needs no check
            ended = at.moved(length * step)
            return ended._replace(
                effects=ended.effects + length * own_step,
                loss=loss - decrement / 2,
                gradient=at.gradient + at.hessian @ (length * step),
            )
        while True:
            trial = at.moved(length * step)
            trial = trial._replace(effects=trial.effects + length * own_step)
            loss, *slopes = objective.by_row(trial)
            # The slack admits the last steps, whose gain is below the loss's rounding error.
            if loss <= at.loss - 1e-4 * length * decrement + 1e-13:
                break
            length /= 3
            # Where a quadrature is poor, its slope can promise a gain that its value never shows.
            if length < 1e-9 or (length < 1e-3 and length * decrement < 1e-10):
                return at
        at = trial
    return at._replace(loss=loss)


def _descent(hessian: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, float]:
    """Absolute eigenvalues keep the direction downhill where the loss is not convex."""
    values, vectors = np.linalg.eigh(hessian)
    step = vectors @ (pull @ vectors / np.maximum(np.abs(values), FLAT / 100))
    return step, float(values.min(initial=np.inf))


def _slices(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes)
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


@functools.cache
def _derivatives(density: Density) -> Program:
    def derivatives(indices: Array, data: PyTree) -> Array:
        """[[f, f'], [f', f'']] by row. One direction moves all rows, as none enters another."""

        def first(shift: Array) -> tuple[Array, Array]:
            value, pull = jax.vjp(lambda x: density(x, data), indices + shift[:, None])
            both = jnp.vstack([value, *pull(jnp.ones_like(value))])
            return both, both

        second, both = jax.jacfwd(first, has_aux=True)(jnp.zeros(len(indices)))
        return jnp.concatenate([both[None], jnp.moveaxis(second, -1, 0)])

    return Program(derivatives)
