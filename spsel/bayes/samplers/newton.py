"""Exact moves of several numbers at once, proposed by Newton's method.

A *place* is a vector of those numbers.
"""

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
    score: Array  # the gradient
    precision: Array  # minus the Hessian, or a positive definite stand-in for it
    extra: Extra  # whatever else the caller wants of that place


def newton_steps(
    noise: Array,
    start: Array,
    expand: Callable[[Array], Expansion[Extra]],
    blank: Extra,
    persistence: float,
    climbing: Array | bool = False,
) -> tuple[Array, Extra]:
    """Make Metropolis-Hastings steps whose proposal is the normal approximation where they stand.

    Parameters
    ----------
    noise
        Standard normals of shape (1 + tries, dimension + 1). The last column decides acceptance.
    start
        The current place.
    expand
        Gives the log density's `Expansion` at a place.
    blank
        Anything with the shape of an expansion's ``extra``.
    persistence
        The share of the Newton step that a proposal leaves out. At 0 it makes the whole step.
    climbing
        Whether the chain is still on its way from its start. It then also takes any step uphill,
        and no long ones.

    Returns
    -------
    The place where the steps end, and its ``extra``.
    """
    spread = (1 - persistence**2) ** 0.5

    def attempt(here: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        """Propose one step, and return the new ``here`` if it is taken, or else the old.

        ``here`` holds a place, its log density, the Cholesky factor of its precision, the mean of
        the proposal from it, and its extra.
        """
        is_first, noise = inputs
        place, value, root, centre, _ = here
        shock = noise[:-1]

        step = centre - place + spread * solve_triangular(root, shock, trans="T", lower=True)
        step /= jnp.where(climbing, jnp.maximum(2 * jnp.abs(step).max(), 1), 1)
        there = jnp.where(is_first, start, place + step)
        new_value, score, precision, extra = expand(there)

        # The proposal that would be made from there, and its density of coming back.
        new_root = jnp.linalg.cholesky(precision)
        new_centre = there + (1 - persistence) * cho_solve((new_root, True), score)
        reverse_shock = (place - new_centre) @ new_root / spread
        log_ratio = jnp.log(jnp.diag(new_root) / jnp.diag(root)).sum()
        log_ratio += (shock @ shock - reverse_shock @ reverse_shock) / 2

        is_accepted = accepts(new_value - value + log_ratio, noise[-1])
        taken = is_first | is_accepted | (climbing & (new_value > value))
        proposed = there, new_value, new_root, new_centre, extra
        return jax.tree.map(lambda new, old: jnp.where(taken, new, old), proposed, here), None

    # The first pass only visits the start, so that ``expand`` is compiled once.
    empty = start, jnp.zeros(()), jnp.eye(len(start)), start, blank
    end, _ = lax.scan(attempt, empty, (jnp.arange(len(noise)) == 0, noise))
    place, _, _, _, extra = end
    return place, extra


def draw_by_newton(
    key: Array, start: Array, log_density: Callable[[Array], Array], climbing: Array
) -> Array:
    """Return the place after one of `newton_steps`, with derivatives from autodiff.

    It suits a few numbers on a log-like scale, since 1 is added to every curvature. A rejection
    returns ``start``. While ``climbing``, the move is not exact: it takes any step uphill, and no
    long ones.
    """

    def expand(place: Array) -> Expansion[None]:
        """Expand the density, with each curvature replaced by its absolute value plus 1."""
        value, score, hessian = second_order(log_density, place)
        curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(hessian))
        precision = (axes * (jnp.abs(curvatures) + 1)[None]) @ axes.T
        return Expansion(value, score, precision, None)

    noise = jax.random.normal(key, (2, len(start) + 1))
    return newton_steps(noise, start, expand, None, 0.0, climbing)[0]
