"""The bivariate normal: its probabilities, and its moments given two signs."""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_FINE_RULE = np.polynomial.legendre.leggauss(36)
_REACH = 7.0  # standard deviations on either side of an integrand's mode
_LOG_ROOT_2PI = 0.5 * float(np.log(2 * np.pi))
RAREST = 20.0  # standard deviations, beyond which a probability's square would underflow
_FAR = -15.0  # below it, the asymptotic series of Φ / φ is exact to 1e-13
_TAIL_SERIES = (np.cumprod(1.0 - 2 * np.arange(9)) / np.sqrt(2 * np.pi))[::-1].tolist()
_LARGE = 2048  # entries

Arrays = TypeVar("Arrays")


def _unfused(arrays: Arrays) -> Arrays:
    """Behind a barrier if they are large. XLA cannot compile one inside a very small loop."""
    is_large = all(leaf.size >= _LARGE for leaf in jax.tree.leaves(arrays))
    return lax.optimization_barrier(arrays) if is_large else arrays


def normal_cdf(z: Array) -> Array:
    return 0.5 * lax.erfc(-z * 0.5**0.5)


@jax.custom_jvp
def bivariate_cdf(h: Array, k: Array, r: Array) -> Array:
    """P(e1 < h, e2 < k) at correlation r, by quadrature over t = tan(asin(r) / 2).

    The integral starts from independence, except in the lower tail at negative r. There that
    would cancel, so it starts from r = -1, where the probability is 0.
    """
    from_below = (r < 0) & (h + k < 0) & (-r * (h + k) ** 2 > 2 * (1 + r))
    start = jnp.where(from_below, -1.0, 0.0)
    half = (r / (1 + jnp.sqrt(1 - r**2)) - start) / 2

    # Kept apart, each node's loop is small enough for XLA to vectorise.
    fixed = _unfused(jnp.broadcast_arrays(start, half, h**2 + k**2, 4 * h * k))

    def add(total: Array, node: tuple) -> tuple[Array, None]:
        start, half, squares, product = fixed
        place, weight = node
        t = start + half * (1 + place)
        exponent = (squares * (1 + t**2) - product * t) * (1 + t**2) / (1 - t**2) ** 2
        return total + _unfused(weight * jnp.exp(-exponent / 2) / (1 + t**2)), None

    integral, _ = lax.scan(add, jnp.zeros_like(fixed[0]), (_NODES, _WEIGHTS))
    return jnp.where(from_below, 0.0, normal_cdf(h) * normal_cdf(k)) + half * integral / jnp.pi


@bivariate_cdf.defjvp
def _bivariate_cdf_jvp(point: tuple, change: tuple) -> tuple[Array, Array]:
    h, k, r = point
    root = jnp.sqrt(1 - r**2)
    given_h = (k - r * h) / root
    in_h = jnp.exp(log_density(h)) * normal_cdf(given_h)
    in_k = jnp.exp(log_density(k)) * normal_cdf((h - r * k) / root)
    in_r = jnp.exp(log_density(h) + log_density(given_h)) / root
    return bivariate_cdf(*point), in_h * change[0] + in_k * change[1] + in_r * change[2]


def _log_slopes(h: Array, k: Array, r: Array, root: Array) -> tuple[Array, Array, Array]:
    """The logs of Φ₂'s derivatives in h, k and r, so that no quadrature is differentiated."""
    given_h, given_k = (k - r * h) / root, (h - r * k) / root
    in_r = log_density(h) + log_density(given_h) - jnp.log(root)
    return log_density(h) + log_ndtr(given_h), log_density(k) + log_ndtr(given_k), in_r


def log_density(z: Array) -> Array:
    return -(z**2) / 2 - _LOG_ROOT_2PI


@jax.custom_jvp
def log_bivariate_cdf(h: Array, k: Array, angle: Array) -> Array:
    """log P(e1 < h, e2 < k) at the correlation tanh(angle), for a likelihood.

    Dearer than `bivariate_cdf`, but as accurate in any tail and next to ±1. It integrates over
    whichever of e1 + e2 and e1 - e2 varies less, so the integrand is never steep. Over the
    difference there are two pieces, as one or the other bound holds the sum back. Over the sum,
    the difference lies between two bounds.
    """
    h, k = jnp.where(h < k, h, k), jnp.where(h < k, k, h)
    positive = angle >= 0
    size = jnp.where(positive, angle, -angle)
    small, large = jnp.sqrt(lax.logistic(-2 * size)), jnp.sqrt(lax.logistic(2 * size))
    turned = jnp.where(positive, small, -small)
    end = jnp.where(positive, k - h, h + k) / (2 * small)
    nodes, weights = (x.reshape(-1, *(1,) * h.ndim) for x in _FINE_RULE)

    def piece(bound: Array, end: Array, base: Array, slope: Array) -> tuple[Array, Array, Array]:
        """∫ φ(x) Φ((base + slope x) / large) up to ``end``: by node, two exponents and a factor."""
        mode = -turned * jnp.minimum(bound, 0)
        top = jnp.where(end < mode + _REACH, end, mode + _REACH)
        half = (top - mode + jnp.hypot(jnp.maximum(mode - top, 0), _REACH)) / 2
        x = top[None] - half[None] * (1 + nodes)
        exponent, factor = _scaled_cdf((base / large)[None] + (slope / large)[None] * x)
        return -(x**2) / 2, exponent, factor * half[None] * weights

    bound, stop, base = (jnp.where(positive, a, b) for a, b in ((k, h), (-end, end), (k, -k)))
    pieces = piece(h, end, h, turned), piece(bound, stop, base, small)
    most = jnp.maximum(*(mass + own for mass, own, _ in pieces)).max(0)
    first, second = (jnp.exp(mass - most[None] + own) * factor for mass, own, factor in pieces)
    total = (first + jnp.where(positive, 1.0, -1.0)[None] * second).sum(0)
    return most + jnp.log(jnp.maximum(total, 1e-100)) - _LOG_ROOT_2PI


@log_bivariate_cdf.defjvp
def _log_bivariate_cdf_jvp(point: tuple, change: tuple) -> tuple[Array, Array]:
    h, k, angle = point
    value, root = log_bivariate_cdf(*point), 1 / jnp.cosh(angle)
    in_h, in_k, in_r = (jnp.exp(x - value) for x in _log_slopes(h, k, jnp.tanh(angle), root))
    return value, in_h * change[0] + in_k * change[1] + in_r * root**2 * change[2]


def _scaled_cdf(z: Array) -> tuple[Array, Array]:
    """Φ(z) as exp(first) × second, which cannot underflow. It is cheaper than ``log_ndtr``."""
    far, inverse = z < _FAR, -1 / jnp.minimum(z, _FAR + 1)
    series = inverse * functools.reduce(lambda total, c: total * inverse**2 + c, _TAIL_SERIES)
    return jnp.where(far, -(z**2) / 2, 0.0), jnp.where(far, series, normal_cdf(z))


class PairMoments(NamedTuple):
    """For u_j jointly normal with e, and k_j = Cov(u_j, e):

    E[u_j | s] = k_j' first, and E[u_1 u_2 | s] = Cov(u_1, u_2) + k_1' second k_2.
    """

    log_probability: Array  # (pairs,)
    first: Array  # (2, pairs)
    second_own: Array  # (2, pairs) the diagonal of second
    second_cross: Array  # (pairs,)


def pair_moments(z: Array, sign: Array, r: Array) -> PairMoments:
    """The truncated bivariate normal's moments (Rosenbaum 1961); z and sign are (2, pairs)."""
    z = jnp.clip(z, -8.0, 8.0)  # further out, the probability of a pair can underflow
    z, sign, r = _unfused((z, sign, r))  # or each result would gather them again
    both = sign[0] * sign[1]
    probability = jnp.maximum(bivariate_cdf(sign[0] * z[0], sign[1] * z[1], both * r), 1e-150)
    root = jnp.sqrt(1 - r**2)
    other = (z[::-1] - r[None] * z) / root[None]
    density = jnp.exp(log_density(z)) / probability[None]
    first = sign * density * normal_cdf(sign[::-1] * other)
    cross = both * density[0] * jnp.exp(log_density(other[0])) / root
    return PairMoments(jnp.log(probability), first, -z * first - (r * cross)[None], cross)
