"""A Gibbs sweep that moves all of a unit's latent values together, with the unit effects.

A unit that is never or always selected bounds its effect on one side only, but its T latent
values pin it to within 1 / √T. Shifting them by c, and μ by (I - rho W̄) c for the time-averaged
weights W̄, leaves ε as it is if the network is fixed. Otherwise ε moves by -rho (W - W̄) c.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.algebra.colouring import Schedule, Tier, build_schedule, count_pairs
from spsel.algebra.hubs import Pieces, find_hubs, split_rows
from spsel.bayes.samplers.state import Block, Context, Info, Sampler, State, replaced
from spsel.bayes.samplers.sweep import sweep
from spsel.families import Interval
from spsel.families.normal.draws import TINY
from spsel.families.normal.windows import ENDLESS
from spsel.model.problem import Problem

_MOST_PAIRS = 5e6


@pytree
class UnitShifts(Block):
    equation: int = static()
    schedule: Schedule | None = None  # of W̄, unless W is fixed
    change: Array | None = None  # (slots,) the diagonal of (W - W̄)'(W - W̄)
    moving: Pieces | None = None  # the rows of W - W̄ that belong to hubs

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        problem, posterior = context.problem, context.posterior
        if not (posterior.panel.n_units and posterior.sides[e].observation.is_latent):
            return None
        if problem.layout.layers > 1:
            return cls(e)
        # On a network that changes, a shift moves ε, and takes it to be ideal.
        is_valid = posterior.structure.is_ideal or problem.equations[e].weights is None
        return _for_changing(problem, e) if is_valid else None

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        e, panel, rows = self.equation, sampler.posterior.panel, sampler.posterior.n_rows
        side, latent, rho = sampler.posterior.sides[e], state.latent[e], state.rho[e]
        lag, (error_cov, unit_cov) = side.operator.lag, state.factors.covariances()
        effect, variance = small.given_others(unit_cov, state.effects, e)
        own, still = state.observation(e, sampler.posterior), jnp.zeros_like(effect)
        gaps = panel.reduce(own.where_seen(jnp.minimum(own.room(latent), ENDLESS), ENDLESS), "min")
        room = Interval(still, None, -gaps[0], gaps[1])
        if self.schedule is None:
            shift, mean = sweep(
                key, side.operator, still, rho, -effect, variance**0.5, room, None, True
            )
        else:
            error, error_variance = small.given_others(error_cov, state.errors(panel), e)
            ratio = variance / error_variance
            spread = panel.repeat((effect - ratio * panel.reduce(error)) / panel.seen, rows)
            pull = rho * panel.reduce(lag(spread + ratio * error, transpose=True)) - effect
            shift = self._sweep(self.schedule, ratio, key, pull, room, rho, variance**0.5)
        by_row = panel.repeat(shift, rows)
        lagged = panel.repeat(mean, rows) if self.schedule is None else lag(by_row)
        mean = mean if self.schedule is None else panel.reduce(lagged) / panel.seen
        effects = replaced(state.effects, e, state.effects[e] + shift - rho * mean)
        state = state.with_latent(e, latent + by_row, state.lagged[e] + lagged)
        return state._replace(effects=effects), Info()

    def _sweep(
        self,
        schedule: Schedule,
        ratio: Array,
        key: Array,
        pull: Array,
        room: Interval,
        rho: Array,
        sd: Array,
    ) -> Array:
        """Shifts from 0, each within its ``room``. ``pull`` is sd² times the score at 0."""
        assert self.change is not None
        diagonal = schedule.diagonal + ratio * self.change
        for pieces, scale in (schedule.pieces, sd), (self.moving, sd * ratio**0.5):
            if pieces is not None:
                key, other = jax.random.split(key)
                auxiliary = pieces.widen(jax.random.normal(other, (len(pieces.share), 1)))
                pull += rho * scale * pieces.pull(auxiliary)[:, 0]
        level = jnp.maximum(jax.random.uniform(key, schedule.site.shape), TINY)
        fields = (
            jax.tree.map(lambda x: x[schedule.site], (pull, room)),
            1 + rho**2 * diagonal,
            level,
        )

        def step(shift: Array, start: Array, tier: Tier) -> Array:
            (pull, room), precision, level = jax.tree.map(lambda x: tier.own(x, start), fields)
            assert tier.change is not None
            quadratic = tier.quadratic + ratio * tier.change
            others = shift.at[tier.neighbour].get(mode="promise_in_bounds")
            mean = (pull + rho * (others * (tier.linear - rho * quadratic)).sum(0)) / precision
            spread = sd * lax.rsqrt(precision)
            drawn = room.draw(level, room.value, mean / spread, spread, True)
            return lax.dynamic_update_slice(shift, drawn, [start])

        return schedule.scan(step, jnp.zeros_like(level))[schedule.slot]


def _for_changing(problem: Problem, equation: int) -> UnitShifts | None:
    """None where the union of the periods' networks is too dense; the move is then left out."""
    layout, unit = problem.layout, problem.unit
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
    return UnitShifts(equation, schedule._replace(tiers=tuple(tiers)), diagonal, moving.pieces())
