"""Draws of a normal, whole or truncated, from given noise."""

import jax.numpy as jnp
from jax import Array

from spsel.families.normal.tails import upper_quantile, upper_tail

FAR = 30.0  # the normal tail underflows near 38
TINY = 2.0**-54
RELAXATION = -0.9
_REFRESH = 0.3


def overrelax(z: Array, noise: Array, relaxation: Array | float = RELAXATION) -> Array:
    """Adler's move, which leaves a standard normal invariant."""
    return relaxation * z + (1 - relaxation**2) ** 0.5 * noise


def positive_normal(mean: Array, uniform: Array) -> Array:
    """N(mean, 1) truncated to positive values, by its inverse survival function."""
    bound = -mean
    near = jnp.minimum(bound, FAR)
    excess = upper_quantile(uniform * upper_tail(near)) - near
    # Far out, the log survival function of the excess e is -e (a + 1/a) - e²/2 to a relative
    # 2/a⁴. So a draw made at the clamped bound carries over to the real one.
    exponential = excess * (FAR + 1 / FAR + excess / 2)
    hazard = bound + 1 / bound
    carried = 2 * exponential / (hazard + jnp.sqrt(hazard**2 + 2 * exponential))
    return jnp.maximum(jnp.where(bound > FAR, carried, excess), 1e-300)


def mirrored_level(mean: Array, current: Array, uniform: Array) -> Array:
    """A level for `positive_normal`: mostly the opposite of that of ``current``, or else fresh.

    Both keep a uniform level uniform. The fresh ones let the chain forget rounding errors, so that
    they do not change a seed's draws. Far in the tail, where the level of ``current``
    would underflow, all are fresh.
    """
    level = upper_tail(current - mean) / upper_tail(jnp.minimum(-mean, FAR))
    mirrored = jnp.where(uniform < _REFRESH, uniform / _REFRESH, jnp.maximum(1 - level, TINY))
    return jnp.where(-mean < FAR, mirrored, uniform)


def whole_normal(level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
    """N(mean sd, sd²), perhaps on the far side of ``current``."""
    noise = -upper_quantile(level)
    return sd * (mean + (overrelax(current / sd - mean, noise) if relaxed else noise))


def normal_between(level: Array, current: Array, low: Array, high: Array, relaxed: bool) -> Array:
    """A standard normal within these limits, as `positive_normal` and `mirrored_level` draw one."""
    sign = jnp.where(low + high > 0, 1.0, -1.0)
    near = jnp.maximum(jnp.minimum(sign * low, sign * high), -FAR)
    far = jnp.maximum(sign * low, sign * high)
    # Far in the tail the share beyond the far end is that of an exponential, nearly.
    steep = jnp.exp((near - far) * (near + far) / 2) * near / jnp.maximum(far, 1)
    tail = upper_tail(jnp.minimum(near, FAR))
    beyond = jnp.where(near < FAR, upper_tail(far) / tail, steep)
    if relaxed:
        own = (upper_tail(sign * current) / tail - beyond) / jnp.maximum(1 - beyond, TINY)
        mirrored = jnp.where(level < _REFRESH, level / _REFRESH, jnp.clip(1 - own, TINY, 1))
        level = jnp.where(near < FAR, mirrored, level)
    share = jnp.minimum(beyond + level * (1 - beyond), 1 - 2 * TINY)
    return sign * (near + positive_normal(-near, share))
