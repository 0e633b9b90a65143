"""Hamiltonian moves of a few correlated numbers together with many that are nearly independent.

"The few", such as the parameters, get a dense metric. "The many", such as standardised random
effects, get a diagonal one. The *metric* is the mass matrix, which is an estimate of H, minus the
Hessian of the log density. A *place* is a pair of vectors, the few and the many. A *leap* is one
leapfrog step.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from spsel._utils.batching import one_at_a_time
from spsel.bayes.samplers.moves import accepts

_ACCEPTANCE = 0.8  # the rate towards which the step is tuned
_MEMORY = 0.9  # the share of the metric's sums that passes from one trajectory to the next
_FLOOR = 1e-4  # the weight of the first guess, which serves where no trajectory has gone yet
_DIVERGENT = 50.0  # an error in the energy so large that the metric does not learn from it
_MOST_LEAPS = 40
_FIRST_STEP = 0.2
_LONGEST_STEP = 0.8

Place = tuple[Array, Array]  # the few and the many
Extra = TypeVar("Extra")


class Metric(NamedTuple):
    """The curvature H, learnt from leapfrog steps dx and what they add to the gradient, dg.

    Since dg = -H dx, it solves H Σ(dx dx') H = Σ(dg dg'), however far the chain is from its goal.
    """

    squares: Array  # (2, few, few) Σ(dx dx') and Σ(dg dg')
    diagonals: Array  # (2, many) the diagonals of those sums for the many
    guess: Array  # of the s.d. of each of the few; the many are standardised
    step: Array  # the average length of a leapfrog step

    @classmethod
    def of(cls, few: int, many: int, guess: float) -> "Metric":
        """Return a metric that has learnt nothing yet, for so many numbers of each kind.

        ``guess`` is a first guess at the s.d. of each of the few.
        """
        squares = jnp.zeros((2, few, few))
        diagonals = jnp.zeros((2, many))
        return cls(squares, diagonals, *jnp.array([guess, _FIRST_STEP]))

    def roots(self) -> Place:
        """Return a square root of H⁻¹: a matrix for the few, and a diagonal for the many."""
        floor = _FLOOR * jnp.eye(self.squares.shape[1])
        lower = jnp.linalg.cholesky(self.squares[1] + floor / self.guess**2)
        step_squares = self.squares[0] + floor * self.guess**2
        values, axes = jnp.linalg.eigh(lower.T @ step_squares @ lower)
        dense = solve_triangular(lower, axes * jnp.abs(values)[None] ** 0.25, trans="T", lower=True)

        of_steps, of_gradients = self.diagonals + _FLOOR
        return dense, jnp.minimum(of_steps / of_gradients, 1) ** 0.25


class _Leaps(NamedTuple, Generic[Extra]):
    """What a trajectory carries from one leapfrog step to the next."""

    place: Place
    extra: Extra
    momentum: Array  # (few + many,)
    pull: Place  # the gradient of the log density
    force: Array  # (few + many,) that gradient in the metric's coordinates
    first: Array  # minus the energy at the start
    last: Array  # minus the energy now
    sums: tuple[Array, Array]  # the metric's ``squares`` and ``diagonals``, with these steps added


def trajectory(
    key: Array,
    start: tuple[Place, Extra],
    log_density: Callable[[Place], tuple[Array, Extra]],
    free: Array,
    metric: Metric,
    span: float,
    gain: Array,
) -> tuple[Extra, Metric, Array]:
    """Make one Hamiltonian move, accept or reject it, and tune the metric.

    Parameters
    ----------
    start
        The current place, and the extra that ``log_density`` gives there.
    log_density
        Gives the log density at a place, and an extra: whatever the caller wants of that place.
    free
        Marks those of the few that move.
    span
        How far the trajectory goes, in standard deviations.
    gain
        How fast the step follows the acceptance. The metric learns while it is positive.

    Returns
    -------
    The extra where the chain ends up, the tuned metric, and the chance of acceptance.
    """
    start_place, start_extra = start
    dense, diagonal = one_at_a_time(Metric.roots)(metric)
    dense = dense * free[:, None]
    n_few = len(free)

    noise = jax.random.normal(key, (n_few + len(diagonal) + 2,))
    first_momentum = noise[:-2]
    jitter = noise[-2]
    for_acceptance = noise[-1]
    step = metric.step * (1 + jnp.tanh(jitter) / 3)

    def leap(j: Array, here: _Leaps[Extra]) -> _Leaps[Extra]:
        """Make leapfrog step j.

        The first has no length, and only finds the gradient, so that this is compiled once.
        """
        length = step * (j > 0)
        momentum = here.momentum + length / 2 * here.force
        moves = length * dense @ momentum[:n_few], length * diagonal * momentum[n_few:]
        place = jax.tree.map(jnp.add, here.place, moves)
        (value, extra), pull = jax.value_and_grad(log_density, has_aux=True)(place)
        force = jnp.append(pull[0] @ dense, pull[1] * diagonal)
        momentum += length / 2 * force
        minus_energy = value - momentum @ momentum / 2

        # dx and dg, stacked, for the metric.
        few, many = (
            jnp.stack([move, (j > 0) * (new - old)])
            for move, new, old in zip(moves, pull, here.pull, strict=True)
        )
        few *= free[None]
        sums = here.sums[0] + few[:, None] * few[..., None], here.sums[1] + many**2
        first = jnp.where(j, here.first, minus_energy)
        return _Leaps(place, extra, momentum, pull, force, first, minus_energy, sums)

    sums = _MEMORY * metric.squares, _MEMORY * metric.diagonals
    zero = jnp.zeros(())
    # The gradient, the force and the energies only lend their shapes, until the first leap.
    blank = _Leaps(
        start_place, start_extra, first_momentum, start_place, 0 * first_momentum, zero, zero, sums
    )
    n_leaps = 1 + jnp.minimum(jnp.ceil(span / metric.step), _MOST_LEAPS).astype(int)
    end = lax.fori_loop(0, n_leaps, leap, blank)

    log_ratio = end.last - end.first
    taken = accepts(log_ratio, for_acceptance)
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))

    learns = (gain > 0) & (jnp.abs(log_ratio) < _DIVERGENT)
    squares = jnp.where(learns, end.sums[0], metric.squares)
    diagonals = jnp.where(learns, end.sums[1], metric.diagonals)
    tuned_step = jnp.minimum(metric.step * jnp.exp(gain * (chance - _ACCEPTANCE)), _LONGEST_STEP)

    extra = jax.tree.map(lambda new, old: jnp.where(taken, new, old), end.extra, start_extra)
    return extra, Metric(squares, diagonals, metric.guess, tuned_step), chance
