"""The latent sweep: single-site Gibbs draws, many independent sites at a time."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spsel.algebra.filters.base import Filter, Target
from spsel.families import Observation
from spsel.families.normal.draws import TINY


def sweep(
    key: Array,
    operator: Filter,
    latent: Array,
    rho: ArrayLike,
    target: Array,
    sd: ArrayLike,
    observation: Observation,
    free: Array | None = None,
    relaxed: bool = False,
) -> tuple[Array, Array]:
    """One sweep that leaves (I - rho W) latent ~ N(target, sd²) invariant, and W times its result.

    ``latent``, ``target``, the ``observation`` and ``free`` (the rows to draw; None for all) have
    shape (rows,). ``sd`` is one number, or one for each layer or each row.
    Under ``vmap`` the batch joins the periods as columns. A ``relaxed`` sweep moves each value to
    the far side of its conditional, not to a fresh draw.
    """
    shape = (operator.n_sites, latent.size // operator.n_sites)
    slots, auxiliary = operator.n_levels
    uniform = jax.random.uniform(key, ((slots + auxiliary) * shape[1],))
    uniform = jnp.maximum(uniform, TINY).reshape(-1, shape[1])
    rho = jnp.full((1, shape[1]), rho, dtype=latent.dtype)
    sd = jnp.reshape(sd, (-1, shape[1])) if jnp.ndim(sd) else jnp.full_like(rho, sd)
    rules = jax.tree.map(lambda x: x.reshape(shape), (observation, free))
    law = Target(rho, target.reshape(shape), sd, uniform[:slots], uniform[slots:])
    drawn, lagged = _column_sweep(relaxed)(operator, (latent.reshape(shape), law, rules))
    return drawn.reshape(latent.shape), lagged.reshape(latent.shape)


def _with_lag(relaxed: bool, operator: Filter, fields: tuple) -> tuple[Array, Array]:
    def draw(level: Array, rules: tuple, current: Array, mean: Array, sd: Array) -> Array:
        observation, free = rules
        drawn = observation.draw(level, current, mean, sd, relaxed)
        return drawn if free is None else jnp.where(free, drawn, current)

    # Without the barriers XLA would fuse transposes into every gather, at twice the cost.
    drawn = lax.optimization_barrier(operator.sweep(draw, *lax.optimization_barrier(fields)))
    return drawn, operator.lag(drawn)


@functools.cache
def _column_sweep(relaxed: bool) -> Callable[[Filter, tuple], tuple[Array, Array]]:
    plain = jax.jit(functools.partial(_with_lag, relaxed))  # or batching would trace it many times
    run = jax.custom_batching.custom_vmap(plain)

    @run.def_vmap
    def as_columns(size: int, batched: list, operator: Filter, fields: tuple) -> tuple:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
            return jax.vmap(plain, axes)(operator, fields), (True, True)

        def widen(x: Array, is_batched: bool) -> Array:
            x = x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
            return jnp.moveaxis(x, 0, 1).reshape(x.shape[1], size * x.shape[2])

        both = run(operator, jax.tree.map(widen, fields, batched[1]))
        return tuple(jnp.moveaxis(x.reshape(len(x), size, -1), 1, 0) for x in both), (True, True)

    return run
