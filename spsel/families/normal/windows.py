"""A standard normal e that is known to lie in an interval, which is called its window.

A window of NumPy arrays computes in NumPy, and any other in JAX. Only `of_pairs` always needs JAX.

In a selection model e is selection's standardised error, and a row's data give the window. φ and Φ
are the normal density and distribution function.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spsel.families.normal.arrays import Rows, log_cdf, namespace
from spsel.families.normal.moments import PairMoments, log_density, pair_moments

ENDLESS = 1e9  # stands for an open end, since an infinity would spoil derivatives
_OPEN = 1e4  # an end that lies further out than this counts as open


class Window(NamedTuple):
    """The interval ``-near < sign × e < -far``, whose probability is Φ(near) - Φ(far).

    ``sign`` is ±1. ``near`` and ``far`` are minus the lower and the upper end of sign × e.

    For a binary left side, ``sign`` is ±1 as the row's indicator is 1 or 0, ``near`` is that sign
    times the standardised mean, and there is no far end.
    """

    sign: Rows
    near: Rows
    far: Rows | None = None  # None if that end is open in every row

    @classmethod
    def between(cls, low: Rows, high: Rows) -> "Window":
        """Return the window low < e < high.

        It is turned towards the upper tail, where the difference of probabilities keeps its digits.
        """
        middle = low + high
        xp = namespace(middle)
        is_high = middle > 0
        sign = xp.where(is_high, 1.0, -1.0)
        near = xp.where(is_high, -low, high)
        far = xp.where(is_high, -high, low)
        return cls(sign, near, far)

    @classmethod
    def of_state(cls, state: int, cuts: Rows, mean: Rows, sd: Rows) -> "Window":
        """Return the window in which ``mean + sd × e`` exceeds just ``state`` of the ``cuts``.

        The ``cuts`` are thresholds in rising order, so ``state`` runs from 0 to their number.
        """
        nearest_cuts = cuts[max(state - 1, 0) :][:2]
        ends = [(cut - mean) / sd for cut in nearest_cuts]
        if state == 0:
            return cls(-1.0, ends[0])
        if state == len(cuts):
            return cls(1.0, -ends[0])
        return cls.between(*ends)

    def _closed(self) -> tuple[Rows, Rows]:
        """Return which rows have a far end, and that end with something harmless in the others."""
        xp = namespace(self.near)
        far = xp.asarray(self.far)
        closed = far > -_OPEN
        return closed, xp.where(closed, far, self.near - 1)

    def log_probability(self, one_sided: Callable[[Rows], Rows] = log_cdf) -> Rows:
        """Return the log probability of the window, perhaps together with another event.

        ``one_sided(index)`` is the log probability of that event together with
        ``sign × e > -index``. The default has no other event.
        """
        if self.far is None:
            return one_sided(self.near)
        closed, far = self._closed()
        xp = namespace(self.near)
        beyond_near = one_sided(self.near)
        log_share = xp.minimum(one_sided(far) - beyond_near, -1e-100)
        return beyond_near + xp.where(closed, xp.log(-xp.expm1(log_share)), 0.0)

    def average(self, one_sided: Callable[[Rows], Rows]) -> Rows:
        """Return an expectation, given that e lies in the window.

        ``one_sided(index)`` is the same expectation given ``sign × e > -index``.
        """
        if self.far is None:
            return one_sided(self.near)
        closed, far = self._closed()
        xp = namespace(self.near)
        share = xp.where(closed, xp.exp(log_cdf(far) - log_cdf(self.near)), 0.0)
        return (one_sided(self.near) - share * one_sided(far)) / (1 - share)

    def mean(self) -> Rows:
        """Return the mean of e within the window: the generalised inverse Mills ratio, λ."""
        return self.sign * self.average(_hazard)

    def narrowing(self) -> Rows:
        """Return 1 - Var(e) within the window, which is the variance that the window removes."""
        return self.mean() ** 2 + self.average(lambda index: index * _hazard(index))

    def of_pairs(self, r: Array, order: int = 0) -> PairMoments:
        """Return the moments of pairs of errors with the correlation r, given both their windows.

        The window has shape (2, pairs). With far ends, the rectangle is a signed sum of the four
        quadrants at its corners. The result holds each pair's log probability, the means of its two
        errors, and their second moments, in the form that `PairMoments` describes. With an
        ``order`` it also holds the probability's derivatives up to that order.
        """
        sign = jnp.asarray(self.sign)
        if self.far is None:
            return pair_moments(sign * self.near, sign, r, order)

        ends = self.near, self.far
        corners = [
            pair_moments(sign * jnp.stack([ends[a][0], ends[b][1]]), sign, r, order)
            for a, b in ((0, 0), (1, 1), (0, 1), (1, 0))
        ]
        masses = [jnp.exp(corner.log_probability) for corner in corners]
        masses[2:] = [-mass for mass in masses[2:]]  # the corners with one near and one far end
        total = jnp.maximum(sum(masses), 1e-9 * masses[0])

        # Every field after the log probability is a moment, and is averaged over the corners.
        moments = jax.tree.map(
            lambda *values: sum(map(jnp.multiply, masses, values)) / total,
            *(corner[1:] for corner in corners),
        )
        return PairMoments(jnp.log(total), *moments)


def _hazard(index: Rows) -> Rows:
    """Return φ(index) / Φ(index), the mean of e given e > -index."""
    return namespace(index).exp(log_density(index) - log_cdf(index))
