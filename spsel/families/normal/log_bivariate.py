"""The log of the bivariate normal distribution function, as accurate as a likelihood needs it.

e1 and e2 are standard normals with the correlation r = tanh(angle). φ and Φ are the normal density
and distribution function, and Φ₂(h, k; r) is P(e1 < h, e2 < k).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spsel.families.normal.moments import LOG_ROOT_2PI, log_density, unfused
from spsel.families.normal.tails import quick_log_cdf, scaled_tail

_NODES, _WEIGHTS = (part[:, None] for part in np.polynomial.legendre.leggauss(36))
_REACH = 7.0  # standard deviations on either side of an integrand's mode


@jax.custom_jvp
def log_bivariate_cdf(h: Array, k: Array, angle: Array) -> Array:
    """Return log P(e1 < h, e2 < k), for arrays of one shape.

    It is as accurate in any tail and next to ±1. It integrates over whichever of e1 + e2 and
    e1 - e2 varies less, so the integrand is never steep. Over the difference there are two pieces
    to add, as one or the other bound holds the sum back. Over the sum, the difference lies between
    two bounds, and the second piece is subtracted.
    """
    h, k = jnp.minimum(h, k), jnp.maximum(h, k)
    positive = angle >= 0
    sign = jnp.where(positive, 1.0, -1.0)
    # The s.d. of (e1 + e2) / 2 and of (e1 - e2) / 2, in order of size: √((1 ∓ |r|) / 2).
    small = jnp.sqrt(lax.logistic(-2 * jnp.abs(angle)))
    large = jnp.sqrt(lax.logistic(2 * jnp.abs(angle)))

    # Each piece is the integral of φ(x) Φ(base + slope × x) up to an end. They are stacked.
    first_end = (k - sign * h) / (2 * small)
    end = jnp.stack([first_end, -sign * first_end])
    base = jnp.stack([h / large, sign * k / large])
    slope = jnp.stack([sign * small / large, small / large])
    bound = jnp.stack([h, jnp.where(positive, k, h)])
    mode = -(sign * small)[None] * jnp.minimum(bound, 0)
    top = jnp.minimum(end, mode + _REACH)
    half_width = (top - mode + jnp.hypot(jnp.maximum(mode - top, 0), _REACH)) / 2

    # The sums are taken relative to the integrands' height, so that nothing underflows.
    highest = jnp.minimum(mode, top)
    log_height = -(highest**2 + jnp.minimum(base + slope * highest, 0) ** 2).min(axis=0) / 2
    first, second = half_width * _sums(top, half_width, base, slope, jnp.stack([log_height] * 2))
    return log_height + jnp.log(jnp.maximum(first + sign * second, 1e-100)) - LOG_ROOT_2PI


def _sums(top: Array, half_width: Array, base: Array, slope: Array, log_height: Array) -> Array:
    """Return Gauss's weighted sums of exp(-x² / 2 - ``log_height``) Φ(``base`` + ``slope`` × x).

    The nodes x lie between ``top`` and twice the ``half_width`` below it.
    """
    shape = top.shape
    by_row = jnp.stack([top, half_width, base, slope, log_height]).reshape(5, 1, -1)
    top, half_width, base, slope, log_height = unfused(by_row)  # a loop of its own is vectorised
    x = top - half_width * (1 + _NODES)
    z = base + slope * x
    exponent = -(x**2) / 2 - log_height
    tail = scaled_tail(z) * jnp.exp(exponent - z**2 / 2)
    terms = unfused(_WEIGHTS * jnp.where(z < 0, tail, jnp.exp(exponent) - tail))
    return terms.sum(axis=0).reshape(shape)


@log_bivariate_cdf.defjvp
def _log_bivariate_cdf_jvp(point: tuple, change: tuple) -> tuple[Array, Array]:
    """Return log Φ₂ at the ``point`` (h, k, angle), and its derivative along ``change``.

    The derivative is in closed form, so that no quadrature is differentiated.
    """
    h, k, angle = point
    value = log_bivariate_cdf(*point)
    k_given_h = (k - jnp.tanh(angle) * h) * jnp.cosh(angle)
    h_given_k = (h - jnp.tanh(angle) * k) * jnp.cosh(angle)
    in_h = jnp.exp(log_density(h) + quick_log_cdf(k_given_h) - value)
    in_k = jnp.exp(log_density(k) + quick_log_cdf(h_given_k) - value)
    in_angle = jnp.exp(log_density(h) + log_density(k_given_h) - value) / jnp.cosh(angle)
    return value, in_h * change[0] + in_k * change[1] + in_angle * change[2]
