"""Hamiltonian moves of a few correlated numbers together with many that are nearly independent."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from spsel.bayes.samplers.moves import accepts

_ACCEPTANCE = 0.8
_MEMORY = 0.9  # of the metric, from one trajectory to the next
_FLOOR = 1e-4  # the weight of the first guess, which serves where no trajectory has gone yet
_DIVERGENT = 50.0  # an error in the energy
_MOST = 40  # leapfrog steps

Place = tuple[Array, Array]  # the few and the many
Extra = TypeVar("Extra")


class Metric(NamedTuple):
    """The curvature H, learnt from leapfrog steps dx and what they add to the gradient.

    Since dg = -H dx, it solves H Σ(dx dx') H = Σ(dg dg'), however far the chain is from its goal.
    """

    squares: Array  # (2, few, few) those two sums
    diagonals: Array  # (2, many)
    guess: Array  # of the s.d. of each of the few; the many are standardised
    step: Array

    @classmethod
    def of(cls, few: int, many: int, guess: float) -> "Metric":
        return cls(jnp.zeros((2, few, few)), jnp.zeros((2, many)), *jnp.array([guess, 0.2]))

    def roots(self) -> Place:
        """Of H⁻¹."""
        floor = _FLOOR * jnp.eye(self.squares.shape[1])
        lower = jnp.linalg.cholesky(self.squares[1] + floor / self.guess**2)
        values, axes = jnp.linalg.eigh(lower.T @ (self.squares[0] + floor * self.guess**2) @ lower)
        dense = solve_triangular(lower, axes * jnp.abs(values)[None] ** 0.25, trans="T", lower=True)
        moved, pulled = self.diagonals + _FLOOR
        return dense, jnp.minimum(moved / pulled, 1) ** 0.25


class _Leaps(NamedTuple, Generic[Extra]):
    place: Place
    extra: Extra
    momentum: Array
    pull: Place  # the gradient
    force: Array  # the same in the metric
    first: Array  # minus the energy at the start
    last: Array
    sums: tuple[Array, Array]  # for the metric


def trajectory(
    key: Array,
    start: tuple[Place, Extra],
    log_density: Callable[[Place], tuple[Array, Extra]],
    free: Array,
    metric: Metric,
    span: float,
    gain: Array,
) -> tuple[Extra, Metric, Array]:
    """The extra where it ends, the metric, and the chance of acceptance.

    It goes ``span`` standard deviations. Of the few, only those marked ``free`` move. The metric
    learns while ``gain`` is positive.
    """
    dense, diagonal = metric.roots()
    dense, count = dense * free[:, None], len(free)
    noise = jax.random.normal(key, (count + len(diagonal) + 2,))
    step = metric.step * (1 + jnp.tanh(noise[-2]) / 3)

    def leap(j: Array, here: _Leaps[Extra]) -> _Leaps[Extra]:
        """The first has no length, and only finds the gradient, so that it is compiled once."""
        length = step * (j > 0)
        momentum = here.momentum + length / 2 * here.force
        moves = length * dense @ momentum[:count], length * diagonal * momentum[count:]
        place = jax.tree.map(jnp.add, here.place, moves)
        (value, extra), pull = jax.value_and_grad(log_density, has_aux=True)(place)
        force = jnp.append(pull[0] @ dense, pull[1] * diagonal)
        momentum += length / 2 * force
        energy = value - momentum @ momentum / 2
        few, many = (
            jnp.stack([x, (j > 0) * (a - b)])
            for x, a, b in zip(moves, pull, here.pull, strict=True)
        )
        few *= free[None]
        sums = here.sums[0] + few[:, None] * few[..., None], here.sums[1] + many**2
        return _Leaps(
            place, extra, momentum, pull, force, jnp.where(j, here.first, energy), energy, sums
        )

    sums, zero = (_MEMORY * metric.squares, _MEMORY * metric.diagonals), jnp.zeros(())
    blank = _Leaps(*start, noise[:-2], start[0], 0 * noise[:-2], zero, zero, sums)
    end = lax.fori_loop(
        0, 1 + jnp.minimum(jnp.ceil(span / metric.step), _MOST).astype(int), leap, blank
    )
    error = end.last - end.first
    taken, chance = accepts(error, noise[-1]), jnp.nan_to_num(jnp.exp(jnp.minimum(error, 0)))
    learns = (gain > 0) & (jnp.abs(error) < _DIVERGENT)
    few, many = (jnp.where(learns, new, old) for new, old in zip(end.sums, metric, strict=False))
    tuned = jnp.minimum(metric.step * jnp.exp(gain * (chance - _ACCEPTANCE)), 0.8)
    extra = jax.tree.map(lambda new, old: jnp.where(taken, new, old), end.extra, start[1])
    return extra, Metric(few, many, metric.guess, tuned), chance
