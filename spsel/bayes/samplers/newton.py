"""Exact moves of several numbers at once, proposed by Newton's method."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from spsel.algebra.derivatives import second_order
from spsel.bayes.samplers.moves import accepts

Extra = TypeVar("Extra")


class Expansion(NamedTuple, Generic[Extra]):
    """A log density at one place, with what a Newton step from there needs."""

    value: Array
    score: Array
    precision: Array
    extra: Extra


def newton_steps(
    noise: Array,
    start: Array,
    expand: Callable[[Array], Expansion[Extra]],
    blank: Extra,
    persistence: float,
    climbing: Array | bool = False,
) -> tuple[Array, Extra]:
    """Metropolis-Hastings with the normal approximation at the current place as the proposal.

    ``noise`` is (1 + tries, 1 + dimension), and ``blank`` has the shape of an ``extra``. At a
    ``persistence`` of 0 a proposal makes a whole Newton step. A chain that is still ``climbing``
    from its start also takes any step uphill, and no long ones.
    """
    spread = (1 - persistence**2) ** 0.5

    def attempt(here: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (first, noise), (place, value, root, centre, _) = inputs, here
        step = centre - place + spread * solve_triangular(root, noise[:-1], trans="T", lower=True)
        step /= jnp.where(climbing, jnp.maximum(2 * jnp.abs(step).max(), 1), 1)
        there = jnp.where(first, start, place + step)
        new, score, precision, extra = expand(there)
        back = jnp.linalg.cholesky(precision)
        mean = there + (1 - persistence) * cho_solve((back, True), score)
        distance = (place - mean) @ back / spread
        log_ratio = jnp.log(jnp.diag(back) / jnp.diag(root)).sum()
        log_ratio += (noise[:-1] @ noise[:-1] - distance @ distance) / 2
        taken = first | accepts(new - value + log_ratio, noise[-1]) | (climbing & (new > value))
        found = there, new, back, mean, extra
        return jax.tree.map(lambda new, old: jnp.where(taken, new, old), found, here), None

    # The first pass only visits the start, so that ``expand`` is compiled once.
    empty = start, jnp.zeros(()), jnp.eye(len(start)), start, blank
    end, _ = lax.scan(attempt, empty, (jnp.arange(len(noise)) == 0, noise))
    return end[0], end[-1]


def draw_by_newton(
    key: Array, start: Array, log_density: Callable[[Array], Array], climbing: Array
) -> Array:
    """One of `newton_steps` for a few numbers on a log-like scale, by autodiff."""

    def expand(place: Array) -> Expansion[None]:
        value, score, hessian = second_order(log_density, place)
        curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(hessian))
        return Expansion(value, score, (axes * (jnp.abs(curvatures) + 1)[None]) @ axes.T, None)

    noise = jax.random.normal(key, (2, len(start) + 1))
    return newton_steps(noise, start, expand, None, 0.0, climbing)[0]
