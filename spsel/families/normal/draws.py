"""Draws of a normal, whole or truncated, from random numbers that the caller supplies.

A "level" is a uniform number: the share of the distribution that lies beyond the draw. An
over-relaxed draw lands on the far side of the distribution from the current value, which makes a
chain move faster.
"""

import jax.numpy as jnp
from jax import Array

from spsel.families.normal.tails import upper_quantile, upper_tail

FAR = 30.0  # a bound, in s.d., that is safe to work at: the normal tail underflows near 38
TINY = 2.0**-54  # the smallest level
RELAXATION = -0.9  # the correlation of an over-relaxed draw with the value before it
_REFRESH = 0.3  # the share of relaxed draws that are fresh, not mirrored


def overrelax(z: Array, noise: Array, relaxation: Array | float = RELAXATION) -> Array:
    """Return Adler's move from ``z``, which leaves a standard normal invariant.

    ``noise`` is standard normal, and ``relaxation`` is the result's correlation with ``z``.
    """
    return relaxation * z + (1 - relaxation**2) ** 0.5 * noise


def positive_normal(mean: Array, uniform: Array) -> Array:
    """Draw N(mean, 1) truncated to positive values, by its inverse survival function.

    ``uniform`` is the draw's level.
    """
    bound = -mean
    clamped = jnp.minimum(bound, FAR)
    excess = upper_quantile(uniform * upper_tail(clamped)) - clamped

    # Far out, the log survival function of the excess e over a bound a is -e (a + 1/a) - e²/2 to
    # a relative 2/a⁴. So a draw made at the clamped bound carries over to the real one.
    exponential = excess * (FAR + 1 / FAR + excess / 2)
    hazard = bound + 1 / bound
    carried = 2 * exponential / (hazard + jnp.sqrt(hazard**2 + 2 * exponential))
    return jnp.maximum(jnp.where(bound > FAR, carried, excess), 1e-300)


def mirrored_level(mean: Array, current: Array, uniform: Array) -> Array:
    """Return a level for `positive_normal`: mostly the opposite of ``current``'s, or else fresh.

    ``current`` is a draw of N(``mean``, 1) truncated to positive values, and ``uniform`` is a new
    random number.

    Both kinds keep a uniform level uniform. The fresh ones let the chain forget rounding errors, so
    that they do not change a seed's draws. Far in the tail, where the level of ``current`` would
    underflow, all are fresh.
    """
    level = upper_tail(current - mean) / upper_tail(jnp.minimum(-mean, FAR))
    mirrored = jnp.where(uniform < _REFRESH, uniform / _REFRESH, jnp.maximum(1 - level, TINY))
    return jnp.where(-mean < FAR, mirrored, uniform)


def whole_normal(level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
    """Draw N(mean × sd, sd²) from a uniform ``level``, over-relaxed from ``current`` if asked."""
    noise = -upper_quantile(level)
    error = overrelax(current / sd - mean, noise) if relaxed else noise
    return sd * (mean + error)


def normal_between(level: Array, current: Array, low: Array, high: Array, relaxed: bool) -> Array:
    """Draw a standard normal between ``low`` and ``high``, from a uniform ``level``.

    The interval is turned towards the upper tail, where `positive_normal` makes the draw. A
    ``relaxed`` one mostly mirrors the level of ``current``, as `mirrored_level` does.
    """
    sign = jnp.where(low + high > 0, 1.0, -1.0)
    near = jnp.maximum(jnp.minimum(sign * low, sign * high), -FAR)
    far = jnp.maximum(sign * low, sign * high)

    # Of the tail beyond the near end, the share that also lies beyond the far end. Far out it is
    # nearly that of an exponential.
    asymptotic = jnp.exp((near - far) * (near + far) / 2) * near / jnp.maximum(far, 1)
    tail = upper_tail(jnp.minimum(near, FAR))
    beyond = jnp.where(near < FAR, upper_tail(far) / tail, asymptotic)

    if relaxed:
        old_level = (upper_tail(sign * current) / tail - beyond) / jnp.maximum(1 - beyond, TINY)
        mirrored = jnp.where(level < _REFRESH, level / _REFRESH, jnp.clip(1 - old_level, TINY, 1))
        level = jnp.where(near < FAR, mirrored, level)
    share = jnp.minimum(beyond + level * (1 - beyond), 1 - 2 * TINY)
    return sign * (near + positive_normal(-near, share))
