"""A standard normal e that is known to lie in an interval."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

from spsel.families.normal.moments import PairMoments, log_density, pair_moments

ENDLESS = 1e9  # stands for an open end, since an infinity would spoil derivatives
_OPEN = 1e4


class Window(NamedTuple):
    """``-near < sign e < -far``, so that its probability is Φ(near) - Φ(far)."""

    sign: Array | float
    near: Array
    far: Array | None = None  # None if that end is open in every row

    @classmethod
    def between(cls, low: Array, high: Array) -> "Window":
        """Turned towards the upper tail, where the difference keeps its digits."""
        up = low + high > 0
        return cls(jnp.where(up, 1.0, -1.0), jnp.where(up, -low, high), jnp.where(up, -high, low))

    def _closed(self) -> tuple[Array, Array]:
        """The rows that have a far end, and that end with something harmless in the others."""
        closed = jnp.asarray(self.far) > -_OPEN
        return closed, jnp.where(closed, jnp.asarray(self.far), self.near - 1)

    def log_probability(self, one_sided: Callable[[Array], Array] = log_ndtr) -> Array:
        """Together with any event, from that log probability for ``sign e > -index``."""
        if self.far is None:
            return one_sided(self.near)
        closed, far = self._closed()
        near = one_sided(self.near)
        gap = jnp.minimum(one_sided(far) - near, -1e-100)
        return near + jnp.where(closed, jnp.log(-jnp.expm1(gap)), 0.0)

    def average(self, one_sided: Callable[[Array], Array]) -> Array:
        """An expectation within it, from that given ``sign e > -index``."""
        if self.far is None:
            return one_sided(self.near)
        closed, far = self._closed()
        share = jnp.where(closed, jnp.exp(log_ndtr(far) - log_ndtr(self.near)), 0.0)
        return (one_sided(self.near) - share * one_sided(far)) / (1 - share)

    def mean(self) -> Array:
        """The generalised inverse Mills ratio, λ."""
        return self.sign * self.average(_hazard)

    def narrowing(self) -> Array:
        """1 - Var(e)."""
        return self.mean() ** 2 + self.average(lambda index: index * _hazard(index))

    def of_pairs(self, r: Array) -> PairMoments:
        """For a window of shape (2, pairs), whose errors have the correlation r."""
        sign = jnp.asarray(self.sign)
        if self.far is None:
            return pair_moments(sign * self.near, sign, r)
        ends = self.near, self.far
        corners = [
            pair_moments(sign * jnp.stack([ends[a][0], ends[b][1]]), sign, r)
            for a, b in ((0, 0), (1, 1), (0, 1), (1, 0))
        ]
        masses = [jnp.exp(each.log_probability) for each in corners]
        masses[2:] = [-mass for mass in masses[2:]]
        total = jnp.maximum(sum(masses), 1e-9 * masses[0])
        parts = zip(*(each[1:] for each in corners), strict=True)
        moments = (sum(map(jnp.multiply, masses, part)) / total for part in parts)
        return PairMoments(jnp.log(total), *moments)


def _hazard(index: Array) -> Array:
    return jnp.exp(log_density(index) - log_ndtr(index))
