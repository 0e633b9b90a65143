"""A Gibbs sweep that moves all of a unit's latent values together, with the unit effects.

A unit that is never or always selected bounds its effect on one side only, but its T latent
values pin it to within 1 / √T. Shifting them by c, and μ by (I - rho W̄) c for the time-averaged
weights W̄, leaves ε as it is if the network is fixed. Otherwise ε moves by -rho (W - W̄) c.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from scipy import sparse

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.algebra.colouring import Schedule, Tier, build_schedule, count_pairs
from spsel.algebra.groups import EqualGroups
from spsel.algebra.hubs import Pieces, find_hubs, split_rows
from spsel.algebra.panels import Panels
from spsel.gaussian.draws import overrelax
from spsel.gaussian.moments import normal_cdf
from spsel.mcmc.state import Sampler, State, replaced
from spsel.model.problem import Problem

_MOST_PAIRS = 5e6
_RELAXATION = -0.6


@pytree
class UnitShifts:
    schedule: Schedule | Panels | None  # of W̄; None for fixed equal groups
    change: Array | None  # (slots,) the diagonal of (W - W̄)'(W - W̄), unless W is fixed
    moving: Pieces | None  # the rows of W - W̄ that belong to hubs
    equation: int = static()

    def __call__(self, key: Array, state: State, sampler: Sampler) -> State:
        e, panel, rows = self.equation, sampler.posterior.panel, sampler.posterior.n_rows
        side, latent, rho = sampler.posterior.sides[e], state.latent[e], state.rho[e]
        lag, (error_cov, unit_cov) = side.operator.lag, state.factors.covariances()
        effect, variance = small.given_others(unit_cov, state.effects, e)
        error, error_variance = small.given_others(error_cov, state.errors(panel), e)
        ratio = variance / error_variance

        if self.change is None:
            pull = rho * lag(effect, transpose=True) - effect
        else:
            spread = panel.repeat((effect - ratio * panel.reduce(error)) / panel.seen, rows)
            pull = rho * panel.reduce(lag(spread + ratio * error, transpose=True)) - effect
        gaps = side.observation.where_seen(side.observation.room(latent), jnp.inf)
        given = key, pull, panel.reduce(gaps, "min"), rho, variance**0.5
        if self.schedule is None:
            shift = _all_at_once(side.operator.groups, *given)
        elif isinstance(self.schedule, Panels):
            shift = _by_panels(self.schedule, *given)
        else:
            shift = self._sweep(self.schedule, ratio, *given)

        by_row = panel.repeat(shift, rows)
        if self.change is None:
            lagged = panel.repeat(mean := lag(shift), rows)
        else:
            mean = panel.reduce(lagged := lag(by_row)) / panel.seen
        state = state.with_latent(e, latent + by_row, state.lagged[e] + lagged)
        return state._replace(
            effects=replaced(state.effects, e, state.effects[e] + shift - rho * mean)
        )

    def _sweep(
        self,
        schedule: Schedule,
        ratio: Array,
        key: Array,
        pull: Array,
        gaps: Array,
        rho: Array,
        sd: Array,
    ) -> Array:
        """Shifts from 0, each within -gaps[0] and gaps[1]. ``pull`` is sd² times the score at 0."""
        diagonal = schedule.diagonal + (0 if self.change is None else ratio * self.change)
        for pieces, scale in (schedule.pieces, sd), (self.moving, sd * ratio**0.5):
            if pieces is not None:
                key, other = jax.random.split(key)
                auxiliary = pieces.widen(jax.random.normal(other, (len(pieces.share), 1)))
                pull += rho * scale * pieces.pull(auxiliary)[:, 0]
        noise = jax.random.normal(key, schedule.site.shape)
        fields = pull[schedule.site], *gaps[:, schedule.site], 1 + rho**2 * diagonal, noise

        def step(shift: Array, start: Array, tier: Tier) -> Array:
            pull, down, up, precision, noise = (tier.own(x, start) for x in fields)
            quadratic = tier.quadratic + (0 if tier.change is None else ratio * tier.change)
            others = shift.at[tier.neighbour].get(mode="promise_in_bounds")
            mean = (pull + rho * (others * (tier.linear - rho * quadratic)).sum(0)) / precision
            drawn = _draw(mean, sd * lax.rsqrt(precision), down, up, noise)
            return lax.dynamic_update_slice(shift, drawn, [start])

        return schedule.scan(step, jnp.zeros_like(noise))[schedule.slot]


def _all_at_once(
    groups: EqualGroups, key: Array, pull: Array, gaps: Array, rho: Array, sd: Array
) -> Array:
    auxiliary, noise = jax.random.normal(key, (2, len(pull)))
    precision, change = (
        x[:, 0] for x in groups.separate(rho.reshape(1, 1), jnp.ones((1, 1)), auxiliary[:, None])
    )
    down, up = gaps
    return _draw((pull + sd * change) / precision, sd * lax.rsqrt(precision), down, up, noise)


def _by_panels(
    panels: Panels, key: Array, pull: Array, gaps: Array, rho: Array, sd: Array
) -> Array:
    def draw(own: tuple[Array, ...], score: Array, precision: Array) -> tuple[Array, Array]:
        shift = _draw((own[0] + score) / precision, sd * lax.rsqrt(precision), *own[1:])
        return shift, shift

    fields = tuple(x[:, None] for x in (pull, *gaps, jax.random.normal(key, pull.shape)))
    return panels.sweep(draw, fields, rho.reshape(1, 1), jnp.ones((1, 1)), 0 * fields[0])[:, 0]


def _draw(mean: Array, spread: Array, down: Array, up: Array, noise: Array) -> Array:
    """Move a shift on from 0, within -down and up."""
    ends = (-down - mean) / spread, (up - mean) / spread
    drawn = mean + spread * _overrelax_between(-mean / spread, *ends, noise)
    return jnp.where((drawn > -down) & (drawn < up), drawn, 0.0)


def plan_shifts(problem: Problem, equation: int) -> UnitShifts | None:
    """None where the union of the periods' networks is too dense; the move is then left out."""
    layout, unit = problem.layout, problem.unit
    if layout.layers > 1:
        return UnitShifts(layout.operators[equation].schedule, None, None, equation)
    if (matrix := layout.matrices[equation]).nnz > _MOST_PAIRS * problem.design.index.n_periods:
        return None
    member = sparse.csr_array((np.ones(len(unit)), (np.arange(len(unit)), unit)))
    count = member.sum(axis=0)
    by_unit = matrix.tocsr() @ member
    mean = (sparse.diags_array(1 / count) @ member.T @ by_unit).tocsr()
    if count_pairs(mean, hubs := find_hubs(mean)) > _MOST_PAIRS:
        return None
    schedule, long = build_schedule(mean, hubs), hubs[unit]
    short = sparse.diags_array(np.where(hubs, 0, count))
    change = by_unit[~long].T @ by_unit[~long] - mean.T @ short @ mean
    # Pieces of one link add to the diagonal alone, so they join no units that W̄'s leave apart.
    moving = split_rows(by_unit[long] - mean[unit[long]], np.ones(long.sum(), bool), 1)
    change = (change + moving.gram()).tocsr()
    site, tiers, used = np.asarray(schedule.site), [], 0
    for stored in schedule.tiers:
        tier = jax.device_get(stored)
        steps, _, width = shape = tier.neighbour.shape
        own = np.broadcast_to(site[used : used + steps * width].reshape(steps, 1, width), shape)
        table, linked = np.zeros(shape), tier.quadratic != 0
        if linked.any():
            table[linked] = change[own[linked], site[tier.neighbour[linked]]]
        tiers.append(stored._replace(change=jax.device_put(table)))
        used += steps * width
    diagonal = jax.device_put(change.diagonal()[site])
    return UnitShifts(schedule._replace(tiers=tuple(tiers)), diagonal, moving.pieces(), equation)


def _overrelax_between(z: Array, lower: Array, upper: Array, noise: Array) -> Array:
    """For a truncated standard normal. NaN where the interval's probability underflows."""
    flip = jnp.where(lower > -upper, -1.0, 1.0)  # the CDF is accurate in the lower tail
    here, *ends = normal_cdf(flip[None] * jnp.stack([z, lower, upper]))
    mass = ends[1] - ends[0]
    level = jnp.clip((here - ends[0]) / mass, 1e-16, 1 - 1e-16)
    level = normal_cdf(overrelax(ndtri(level), noise, _RELAXATION))
    return jnp.where(mass != 0, flip * ndtri(ends[0] + mass * level), jnp.nan)
