"""The latent sweep: a Gibbs draw of each latent value given the others, many sites at a time.

A site is a node of the network W. Periods that share one network are layers of the same sites, and
are swept side by side as columns. The `Filter`, which is I - rho W and is called ``operator``,
decides which sites are independent enough to be drawn together, and the `Observation` draws each
from its conditional normal, given its data.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spsel.algebra.filters.base import Filter, SweepTarget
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
    """Make one sweep that leaves (I - rho W) latent ~ N(target, sd²) invariant, given the data.

    Return the new latent values, and W times them.

    ``latent``, ``target``, the ``observation`` and ``free`` (the rows to draw; None for all) have
    shape (rows,). ``sd`` is one number, or one for each layer or each row.
    Under ``vmap`` the batch joins the periods as columns. A ``relaxed`` sweep moves each value to
    the far side of its conditional, not to a fresh draw.
    """
    layers = latent.size // operator.n_sites
    shape = (operator.n_sites, layers)
    n_slots, n_auxiliary = operator.n_levels
    uniform = jax.random.uniform(key, ((n_slots + n_auxiliary) * layers,))
    uniform = jnp.maximum(uniform, TINY).reshape(-1, layers)

    # Give everything a column for each layer.
    rho = jnp.full((1, layers), rho, dtype=latent.dtype)
    sd = jnp.reshape(sd, (-1, layers)) if jnp.ndim(sd) else jnp.full_like(rho, sd)
    rules = jax.tree.map(lambda by_row: by_row.reshape(shape), (observation, free))
    law = SweepTarget(rho, target.reshape(shape), sd, uniform[:n_slots], uniform[n_slots:])

    drawn, lagged = _column_sweep(relaxed)(operator, (latent.reshape(shape), law, rules))
    return drawn.reshape(latent.shape), lagged.reshape(latent.shape)


def _with_lag(relaxed: bool, operator: Filter, fields: tuple) -> tuple[Array, Array]:
    """Return the latent values after a sweep, and W times them, both as (sites, columns).

    ``fields`` holds the current values, their `SweepTarget`, and the rules for each site's draw:
    its observation, and whether it is free.
    """

    def draw(level: Array, rules: tuple, current: Array, mean: Array, sd: Array) -> Array:
        """Draw some sites from their conditional normals, and keep those that are not free.

        ``level`` holds a uniform random number for each.
        """
        observation, free = rules
        drawn = observation.draw(level, current, mean, sd, relaxed)
        return drawn if free is None else jnp.where(free, drawn, current)

    # Without the barriers XLA would fuse transposes into every gather, at twice the cost.
    drawn = lax.optimization_barrier(operator.sweep(draw, *lax.optimization_barrier(fields)))
    return drawn, operator.lag(drawn)


@functools.cache
def _column_sweep(relaxed: bool) -> Callable[[Filter, tuple], tuple[Array, Array]]:
    """Return `_with_lag` with a rule for ``vmap`` that turns a batch of chains into columns."""
    plain = jax.jit(functools.partial(_with_lag, relaxed))  # or batching would trace it many times
    run = jax.custom_batching.custom_vmap(plain)

    @run.def_vmap
    def as_columns(size: int, batched: list, operator: Filter, fields: tuple) -> tuple:
        """Sweep a batch of ``size``. ``batched`` marks the arguments' leaves that have its axis."""
        in_operator, in_fields = batched
        if any(jax.tree.leaves(in_operator)):  # the members of the batch share no network
            axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
            return jax.vmap(plain, axes)(operator, fields), (True, True)

        def widen(field: Array, is_batched: bool) -> Array:
            """Turn (batch, sites, columns) into (sites, batch × columns)."""
            field = field if is_batched else jnp.broadcast_to(field, (size, *field.shape))
            return jnp.moveaxis(field, 0, 1).reshape(field.shape[1], size * field.shape[2])

        results = run(operator, jax.tree.map(widen, fields, in_fields))
        by_member = (jnp.moveaxis(wide.reshape(len(wide), size, -1), 1, 0) for wide in results)
        return tuple(by_member), (True, True)

    return run
