"""A standard normal e that is known to lie in an interval, which is called its window."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from spsel.families.normal.moments import PairMoments, log_density, pair_moments

ENDLESS = 1e9  # stands for an open end, since an infinity would spoil derivatives
_OPEN = 1e4  # an end that lies further out than this counts as open


class Window(NamedTuple):
    """The interval ``-near < sign × e < -far``, whose probability is Φ(near) - Φ(far).

    For a binary left side, ``sign`` is ±1 as the row's indicator is 1 or 0, ``near`` is that sign
    times the standardised mean, and there is no far end.
    """

    sign: Array | float
    near: Array
    far: Array | None = None  # None if that end is open in every row

    @classmethod
    def between(cls, low: Array, high: Array) -> "Window":
        """Return the window low < e < high.

        It is turned towards the upper tail, where the difference of probabilities keeps its digits.
        """
        is_high = low + high > 0
        sign = jnp.where(is_high, 1.0, -1.0)
        near = jnp.where(is_high, -low, high)
        far = jnp.where(is_high, -high, low)
        return cls(sign, near, far)

    def _closed(self) -> tuple[Array, Array]:
        """Return which rows have a far end, and that end with something harmless in the others."""
        closed = jnp.asarray(self.far) > -_OPEN
        return closed, jnp.where(closed, jnp.asarray(self.far), self.near - 1)

    def log_probability(self, one_sided: Callable[[Array], Array] = log_ndtr) -> Array:
        """Return the log probability of the window, perhaps together with another event.

        ``one_sided(index)`` is the log probability of that event together with
        ``sign × e > -index``. The default has no other event.
        """
        if self.far is None:
            return one_sided(self.near)
        closed, far = self._closed()
        beyond_near = one_sided(self.near)
        log_share = jnp.minimum(one_sided(far) - beyond_near, -1e-100)
        return beyond_near + jnp.where(closed, jnp.log(-jnp.expm1(log_share)), 0.0)

    def average(self, one_sided: Callable[[Array], Array]) -> Array:
        """Return an expectation, given that e lies in the window.

        ``one_sided(index)`` is the same expectation given ``sign × e > -index``.
        """
        if self.far is None:
            return one_sided(self.near)
        closed, far = self._closed()
        share = jnp.where(closed, jnp.exp(log_ndtr(far) - log_ndtr(self.near)), 0.0)
        return (one_sided(self.near) - share * one_sided(far)) / (1 - share)

    def mean(self) -> Array:
        """Return the mean of e within the window: the generalised inverse Mills ratio, λ."""
        return self.sign * self.average(_hazard)

    def narrowing(self) -> Array:
        """Return 1 - Var(e) within the window, which is the variance that the window removes."""
        return self.mean() ** 2 + self.average(lambda index: index * _hazard(index))

    def of_pairs(self, r: Array) -> PairMoments:
        """Return the moments of pairs of errors with the correlation r, given both their windows.

        The window has shape (2, pairs). With far ends, the rectangle is a signed sum of the four
        quadrants at its corners.
        """
        sign = jnp.asarray(self.sign)
        if self.far is None:
            return pair_moments(sign * self.near, sign, r)

        ends = self.near, self.far
        corners = [
            pair_moments(sign * jnp.stack([ends[a][0], ends[b][1]]), sign, r)
            for a, b in ((0, 0), (1, 1), (0, 1), (1, 0))
        ]
        masses = [jnp.exp(corner.log_probability) for corner in corners]
        masses[2:] = [-mass for mass in masses[2:]]  # the corners with one near and one far end
        total = jnp.maximum(sum(masses), 1e-9 * masses[0])

        # Every field after the log probability is a moment, and is averaged over the corners.
        by_moment = zip(*(corner[1:] for corner in corners), strict=True)
        moments = (sum(map(jnp.multiply, masses, values)) / total for values in by_moment)
        return PairMoments(jnp.log(total), *moments)


def _hazard(index: Array) -> Array:
    """Return φ(index) / Φ(index), the mean of e given e > -index."""
    return jnp.exp(log_density(index) - log_ndtr(index))
