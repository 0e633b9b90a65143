"""The distribution function of Student's t and its inverse, differentiable in all arguments.

JAX's incomplete beta function has no derivative in the degrees of freedom n. Here a t variable x is
written as √n sinh(y), and y is called its *stretch*. The density of y is proportional to
cosh(y)⁻ⁿ, and the tail beyond y is that power times a smooth factor, which a polynomial gives.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtri
from numpy.polynomial import chebyshev
from scipy import special

_FEWEST_DF = 3.0  # the polynomial holds from here to infinity
_KNEE = 3.0  # about where x changes from the middle of the law to its tail
_DEGREES = (13, 9)  # of the polynomial, in the place along the tail and in 1 / √n
_TERMS = 4000  # of the hypergeometric series to which it is fitted
_NEWTON_STEPS = 3


def log_t_cdf(stretch: Array, df: Array) -> Array:
    """Return log P(x < √df sinh(``stretch``)), to about 1e-7, for one ``df`` of 3 or more."""
    is_below = stretch < 0
    log_tail = _log_tail(jnp.where(is_below, -stretch, stretch), df)
    return jnp.where(is_below, log_tail, jnp.log1p(-jnp.exp(log_tail)))


def t_stretch(log_probability: Array, df: Array) -> Array:
    """Return the stretch at which `log_t_cdf` has this value.

    The log of the tail is concave, so Newton's method converges, and Wallace's (1959) normal
    approximation starts it close by.
    """
    is_below = log_probability < -np.log(2)
    target = jnp.where(is_below, log_probability, jnp.log(-jnp.expm1(log_probability)))
    normal = ndtri(jnp.exp(jnp.maximum(target, -700.0)))
    size = jnp.arcsinh(jnp.sqrt(jnp.expm1(normal**2 / (df - 0.5))))

    log_constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi) / 2
    for _ in range(_NEWTON_STEPS):
        log_tail = _log_tail(size, df)
        hazard = jnp.exp(log_constant - df * jnp.log(jnp.cosh(size)) - log_tail)
        size = jnp.maximum(size + (log_tail - target) / hazard, 0.0)
    return jnp.where(is_below, -size, size)


def _log_tail(size: Array, df: Array) -> Array:
    """Return the log probability that the stretch exceeds ``size``, which is not negative."""
    falling = jnp.exp(-2 * size)
    tanh = (1 - falling) / (1 + falling)
    log_cosh = size + jnp.log((1 + falling) / 2)
    growth = 1 + tanh * jnp.sqrt(df) / _KNEE

    in_df = (2 * jnp.sqrt(_FEWEST_DF / df) - 1) * jnp.ones(_DEGREES[1])
    coefficients = _polynomial() @ jnp.append(1.0, jnp.cumprod(in_df))
    place = 2 * (1 - tanh) / growth - 1
    factor = functools.reduce(lambda total, term: total * place + term, coefficients[::-1])
    return jnp.log(factor / growth) - df * log_cosh


@functools.cache
def _polynomial() -> np.ndarray:
    """Return the coefficients of the tail's smooth factor, by the powers of its two arguments.

    Both are mapped to ±1. The tail is an incomplete beta function, whose series (DLMF 8.17.8) gives
    the factor at Chebyshev's nodes.
    """
    places, in_df = (chebyshev.chebpts1(degree + 1) for degree in _DEGREES)
    df = _FEWEST_DF / ((in_df + 1) / 2) ** 2
    share = (places[:, None] + 1) / 2
    tanh = (1 - share) / (1 + share * np.sqrt(df) / _KNEE)

    j = np.arange(_TERMS)[:, None, None]
    series = 1 + np.cumprod((df + j) / (df / 2 + 1 + j) * (1 - tanh) / 2, axis=0).sum(0)
    constant = 1 / (df * special.beta(df / 2, 0.5))
    factor = constant * series * (1 + tanh * np.sqrt(df) / _KNEE)

    by_place = np.linalg.solve(np.vander(places, increasing=True), factor)
    return np.linalg.solve(np.vander(in_df, increasing=True), by_place.T).T
