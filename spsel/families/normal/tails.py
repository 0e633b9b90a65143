"""The normal tail and its inverse in double precision, as straight-line arithmetic.

The Gibbs sampler's sweep over the latent values spends most of its time on these. JAX's own
evaluate several approximations to pick one, and on a CPU call a logarithm that is not vectorised.
The barriers keep each loop short enough for a processor to overlap its turns. Only `quick_log_cdf`
may be differentiated.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, chebyshev
from scipy import special

from spsel.families.normal.moments import unfused

_KNEE = 5.0  # the tail's series is in t = _KNEE / (_KNEE + |x|), which lies between 0 and 1
_ROOTS = (0.4, 0.961)  # the range of (-2 log p)^(-1/8), for p from 1/2 down to underflow
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))  # the bits of √½


@jax.jit  # a draw needs it three times, and is then traced once
def upper_tail(x: Array) -> Array:
    """Return P(Z > x) for a standard normal Z, to a relative 3e-13."""
    tail = scaled_tail(x) * jnp.exp(-0.5 * x * x)
    return lax.optimization_barrier(jnp.where(x < 0, 1 - tail, tail))


def scaled_tail(x: Array) -> Array:
    """Return P(Z > |x|) × exp(x² / 2), which cannot underflow, to a relative 3e-13."""
    t = _KNEE / (_KNEE + jnp.abs(x))
    return t * _polynomial(_tail_series(), 2 * t - 1)


@jax.custom_jvp
def quick_log_cdf(z: Array) -> Array:
    """Return log Φ(z) to an absolute 3e-13."""
    z = unfused(z)
    tail = unfused(scaled_tail(z))
    exponent = -0.5 * z * z
    factor = unfused(jnp.where(z < 0, tail, 1 - tail * jnp.exp(exponent)))
    return unfused(jnp.where(z < 0, exponent, 0.0) + _log(factor))


@quick_log_cdf.defjvp
def _quick_log_cdf_jvp(point: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
    """Return log Φ at the ``point``, and its derivative φ / Φ along ``change``."""
    (z,) = point
    value = quick_log_cdf(z)
    return value, jnp.exp(-0.5 * z * z - value) / np.sqrt(2 * np.pi) * change[0]


def upper_quantile(p: Array) -> Array:
    """Return the x whose `upper_tail` is p, for p above 1e-307.

    The error is 1e-14: absolute for |x| below 1, and relative beyond.
    """
    p = lax.optimization_barrier(p)
    square = lax.optimization_barrier(-2 * _log(jnp.minimum(p, 1 - p)))
    inverse_root = jnp.sqrt(1 / square)  # a loop that holds an rsqrt is not vectorised either

    # The series' argument is square^(-1/8), mapped from `_ROOTS` to ±1.
    t = jnp.sqrt(jnp.sqrt(inverse_root))
    argument = (2 * t - sum(_ROOTS)) * (1 / (_ROOTS[1] - _ROOTS[0]))
    x = square * inverse_root - _polynomial(_quantile_series(), argument)
    return jnp.where(p > 0.5, -x, x)


def _log(x: Array) -> Array:
    """Return log x, from its exponent's bits and atanh's series for a mantissa within √2 of 1."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)  # log(mantissa) = 2 atanh(s)
    series = _polynomial([2 / (2 * k + 1) for k in range(10)], s * s)
    return exponent.astype(jnp.int32) * np.log(2) + s * series


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Return the polynomial at x, for ``coefficients`` from the constant up.

    It follows Estrin's scheme, whose products do not wait for one another as Horner's do.
    """
    terms: list = list(coefficients)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        unpaired = terms[len(terms) // 2 * 2 :]
        terms = [low + high * x for low, high in pairs] + unpaired
        x = x * x
    return terms[0]


def _series(function: Callable, degree: int, domain: Sequence[float]) -> list[float]:
    """Return the Chebyshev interpolant of ``function`` as coefficients for `_polynomial`.

    They are of the powers of the argument, once that is mapped from ``domain`` to ±1.
    """
    return chebyshev.cheb2poly(Chebyshev.interpolate(function, degree, domain).coef).tolist()


@functools.cache
def _tail_series() -> list[float]:
    """Return the series of P(Z > x) exp(x² / 2) / t, in t = `_KNEE` / (`_KNEE` + x)."""
    return _series(lambda t: special.erfcx((_KNEE / t - _KNEE) / 2**0.5) / (2 * t), 22, (0, 1))


@functools.cache
def _quantile_series() -> list[float]:
    """Return the series of √(-2 log p) less the upper quantile of p, in t = (-2 log p)^(-1/8)."""
    return _series(lambda t: t**-4 + special.ndtri_exp(-(t**-8) / 2), 25, _ROOTS)
