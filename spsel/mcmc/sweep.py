"""The latent sweep: single-site Gibbs draws, many independent sites at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spsel.algebra.colouring import Schedule, Tier
from spsel.algebra.formats import UNROLL, take_rows
from spsel.algebra.operator import Operator
from spsel.algebra.panels import Panels
from spsel.gaussian.draws import TINY
from spsel.gaussian.tails import upper_quantile
from spsel.observations import Observation


def sweep(
    key: Array,
    operator: Operator,
    latent: Array,
    rho: ArrayLike,
    target: Array,
    sd: ArrayLike,
    observation: Observation,
    free: Array | None = None,
    relaxed: bool = False,
) -> tuple[Array, Array]:
    """One sweep that leaves (I - rho W) latent ~ N(target, sd²) invariant, and W times its result.

    ``latent``, ``target``, the ``observation`` and ``free`` (the rows to
    draw; None for all) have shape (rows,). ``sd`` is one number, or one for each layer or each row.
    Under ``vmap`` the batch joins the periods as columns. A ``relaxed`` sweep moves each value to
    the far side of its conditional, not to a fresh draw.
    """
    shape = (operator.n_sites, latent.size // operator.n_sites)
    slots = operator.schedule.site.size if isinstance(operator.schedule, Schedule) else shape[0]
    # One call makes the auxiliary variables' levels too, after those of the slots.
    uniform = jax.random.uniform(key, ((slots + operator.n_auxiliary) * shape[1],))
    uniform = jnp.maximum(uniform, TINY).reshape(-1, shape[1])
    rho = jnp.full((1, shape[1]), rho, dtype=latent.dtype)
    sd = jnp.reshape(sd, (-1, shape[1])) if jnp.ndim(sd) else jnp.full_like(rho, sd)
    observation, free = jax.tree.map(lambda x: x.reshape(shape), (observation, free))
    law = _Law(rho, target.reshape(shape), sd, uniform[slots:])
    fields = latent.reshape(shape), law, _Rules(uniform[:slots], observation, free)
    drawn, lagged = _column_sweep(relaxed)(operator, fields)
    return drawn.reshape(latent.shape), lagged.reshape(latent.shape)


class _Law(NamedTuple):
    """Each has a column for each layer, and one row or all."""

    rho: Array
    target: Array
    sd: Array
    auxiliary: Array  # uniform

    @property
    def noise(self) -> Array:
        return lax.optimization_barrier(upper_quantile(self.auxiliary))

    def residuals(self, operator: Operator, latent: Array) -> Array:
        return latent - self.rho * operator.lag(latent) - self.target


class _Rules(NamedTuple):
    """What a draw needs beside its conditional mean and variance."""

    uniform: Array  # by slot
    observation: Observation
    free: Array | None

    def by_slot(self, schedule: Schedule) -> "_Rules":
        rest = jax.tree.map(lambda x: take_rows(x, schedule.site), (self.observation, self.free))
        return _Rules(self.uniform, *rest)

    def at(self, tier: Tier, start: Array) -> "_Rules":
        return jax.tree.map(lambda x: tier.own(x, start), self)

    def draw(self, relaxed: bool, current: Array, mean: Array, spread: Array) -> Array:
        """``mean`` is in units of ``spread``."""
        drawn = self.observation.draw(self.uniform, current, mean, spread, relaxed)
        return drawn if self.free is None else jnp.where(self.free, drawn, current)


def _with_lag(relaxed: bool, operator: Operator, fields: tuple) -> tuple[Array, Array]:
    """Without the barriers XLA would fuse transposes into every gather, at twice the cost."""
    drawn = lax.optimization_barrier(_run(relaxed, operator, lax.optimization_barrier(fields)))
    return drawn, operator.lag(drawn)


def _run(relaxed: bool, operator: Operator, fields: tuple[Array, _Law, _Rules]) -> Array:
    latent, law, rules = fields
    if (schedule := operator.schedule) is None:
        return _all_at_once(relaxed, operator, latent, law, rules)
    if isinstance(schedule, Panels):
        return _by_panels(relaxed, operator, schedule, latent, law, rules)
    run = _by_residuals if len(law.sd) > 1 else _by_tables
    drawn = run(relaxed, operator, schedule, latent, law, rules.by_slot(schedule))
    return take_rows(drawn, schedule.slot)


def _all_at_once(
    relaxed: bool, operator: Operator, latent: Array, law: _Law, rules: _Rules
) -> Array:
    """In equal groups, auxiliary normals make all sites independent."""
    weighted = law.residuals(operator, latent) / law.sd**2
    precision, change = operator.groups.separate(law.rho, law.sd, law.noise)
    score, spread = law.rho * operator.lag(weighted) - weighted + change, jnp.sqrt(1 / precision)
    conditional = lax.optimization_barrier((latent / spread + spread * score, spread))
    return rules.draw(relaxed, latent, *conditional)


def _by_panels(
    relaxed: bool, operator: Operator, panels: Panels, latent: Array, law: _Law, rules: _Rules
) -> Array:
    def draw(own: tuple[Array, _Rules], score: Array, precision: Array) -> tuple[Array, Array]:
        current, spread = own[0], jnp.sqrt(1 / precision)
        drawn = own[1].draw(relaxed, current, current / spread + spread * score, spread)
        return drawn - current, drawn

    return panels.sweep(draw, (latent, rules), law.rho, law.sd**-2, law.residuals(operator, latent))


def _by_tables(
    relaxed: bool, operator: Operator, schedule: Schedule, by_site: Array, law: _Law, rules: _Rules
) -> Array:
    """With one variance, the precision is a polynomial in rho of stored entries."""
    (rho, target, sd, _), pieces = law, schedule.pieces

    def from_targets() -> Array:
        pull = target - rho * operator.lag(target, transpose=True)
        if pieces is None:
            return pull
        apart = rho * pieces.links.times(by_site) + sd * pieces.widen(law.noise)
        return pull + rho * pieces.pull(apart)

    # The branch also keeps XLA from fusing this product into the gathers around it, which on a
    # large network would cost more than all the draws.
    pull = lax.cond(jnp.abs(rho).max() <= 1, from_targets, lambda: jnp.full_like(target, jnp.nan))
    pull = take_rows(pull, schedule.site)

    def step(latent: Array, start: Array, tier: Tier) -> Array:
        own = functools.partial(tier.own, start=start)
        precision = 1 + rho**2 * own(schedule.diagonal)[:, None]
        spread = sd * jnp.sqrt(1 / precision)  # a loop that holds an rsqrt is not vectorised
        mean = (own(pull) + _neighbour_pull(tier, latent, rho)) / (precision * spread)
        drawn = rules.at(tier, start).draw(relaxed, own(latent), mean, spread)
        return lax.dynamic_update_slice_in_dim(latent, drawn, start, 0)

    return schedule.scan(step, take_rows(by_site, schedule.site))


def _by_residuals(
    relaxed: bool, operator: Operator, schedule: Schedule, by_site: Array, law: _Law, rules: _Rules
) -> Array:
    """Otherwise each site reads the residuals that it enters, and then updates them."""
    weights, errors = law.sd**-2, law.residuals(operator, by_site)
    if (pieces := schedule.pieces) is not None:
        sd = take_rows(law.sd, pieces.row)
        apart = take_rows(errors, pieces.row) - pieces.centred(sd * pieces.widen(law.noise))
        weights = jnp.vstack([weights, pieces.share[:, None] / sd**2])
        errors = jnp.vstack([errors, apart])
    weights, errors = (jnp.pad(x, ((0, 1), (0, 0))) for x in (weights, errors))

    def step(carry: tuple[Array, Array], start: Array, tier: Tier) -> tuple[Array, Array]:
        (latent, errors), rows, shape = carry, tier.reached.ravel(), (*tier.reached.shape, -1)
        entries = tier.direct[..., None] - tier.link[..., None] * law.rho[None]
        weighted = entries * take_rows(weights, rows).reshape(shape)
        precision, current = (weighted * entries).sum(0), tier.own(latent, start)
        spread = jnp.sqrt(1 / jnp.where(precision > 0, precision, 1.0))  # padding enters nothing
        score = -(weighted * take_rows(errors, rows).reshape(shape)).sum(0)
        # Without the barriers XLA would make the draw again for each residual that it enters.
        conditional = lax.optimization_barrier((current / spread + spread * score, spread))
        drawn = lax.optimization_barrier(rules.at(tier, start).draw(relaxed, current, *conditional))
        change = (entries * (drawn - current)[None]).reshape(len(rows), -1)
        errors = errors.at[rows].add(change, mode="promise_in_bounds")
        return lax.dynamic_update_slice_in_dim(latent, drawn, start, 0), errors

    return schedule.scan(step, (take_rows(by_site, schedule.site), errors))[0]


def _neighbour_pull(tier: Tier, latent: Array, rho: Array) -> Array:
    """Minus the off-diagonal part of the precision times the latent values, for one step."""
    degree, width = tier.neighbour.shape
    if degree > 2 * UNROLL:
        values = take_rows(latent, tier.neighbour.T.ravel()).reshape(width, degree, -1)
        sums = jnp.einsum("jkw,wkc->jwc", jnp.stack([tier.linear, tier.quadratic]), values)
        return rho * (sums[0] - rho * sums[1])
    total = jnp.zeros((width, latent.shape[1]))
    values = take_rows(latent, tier.neighbour.ravel()).reshape(degree, *total.shape)
    for value, linear, quadratic in zip(values, tier.linear, tier.quadratic, strict=True):
        total += value * (linear[:, None] - rho * quadratic[:, None])
    return lax.optimization_barrier(rho * total)


@functools.cache
def _column_sweep(relaxed: bool) -> Callable[[Operator, tuple], tuple[Array, Array]]:
    plain = jax.jit(functools.partial(_with_lag, relaxed))  # or batching would trace it many times
    run = jax.custom_batching.custom_vmap(plain)

    @run.def_vmap
    def as_columns(size: int, batched: list, operator: Operator, fields: tuple) -> tuple:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
            return jax.vmap(plain, axes)(operator, fields), (True, True)

        def widen(x: Array, is_batched: bool) -> Array:
            x = x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
            return jnp.moveaxis(x, 0, 1).reshape(x.shape[1], size * x.shape[2])

        both = run(operator, jax.tree.map(widen, fields, batched[1]))
        return tuple(jnp.moveaxis(x.reshape(len(x), size, -1), 1, 0) for x in both), (True, True)

    return run
