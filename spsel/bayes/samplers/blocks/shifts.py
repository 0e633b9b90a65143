"""A Gibbs sweep that moves all of a unit's latent values together, with the unit effects μ.

A unit that is never or always selected bounds its effect on one side only, but its T latent
values pin it to within 1 / √T. Shifting them by c, and μ by (I - rho W̄) c for the time-averaged
weights W̄, leaves the errors ε as they are if the network is fixed. Otherwise ε moves by
-rho (W - W̄) c.

A changing network needs a `Schedule` of its own, which stores the units in "slots" and draws them
in steps of units that are independent. A `Tier` holds its tables for the units with similar numbers
of links. A hub is a unit with very many links, whose row is split into `Pieces` by auxiliary
normals, so that its neighbours need not all be drawn one after another. A unit's "room" is the
interval of shifts that its data allow.

*Ideal* errors are normal, of equal variance, and serially independent. An *over-relaxed* draw lands
on the far side of its distribution from the current value. A block's ``plan`` returns it, or None
for a model to which it does not apply. Calling it returns the chain's new state and the share of
its proposals that were accepted.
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
from spsel.bayes.samplers.state import Block, ChainState, Context, Info, Sampler, replaced
from spsel.bayes.samplers.sweep import sweep
from spsel.families import Interval
from spsel.families.normal.draws import TINY
from spsel.families.normal.windows import ENDLESS
from spsel.model.problem import Problem

_MOST_PAIRS = 5e6  # of units that share a neighbour, in the tables for a changing network


@pytree
class UnitShifts(Block):
    """An over-relaxed draw of every unit's shift c in one equation, each given the others.

    The last three fields are for a network that changes, and are otherwise None.
    """

    equation: int = static()
    schedule: Schedule | None = None  # of W̄
    change: Array | None = None  # (slots,) the diagonal of (W - W̄)'(W - W̄)
    moving: Pieces | None = None  # the rows of W - W̄ that belong to hubs, if any

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply to an equation with latent values and unit effects.

        On a network that changes, the errors must be ideal and the links not too dense.
        """
        problem = context.problem
        posterior = context.posterior
        if not (posterior.panel.n_units and posterior.sides[e].observation.is_latent):
            return None
        if problem.layout.layers > 1:  # every period has the same units and links
            return cls(e)
        # On a network that changes, a shift moves ε, and takes it to be ideal.
        is_ideal = posterior.structure.is_ideal and posterior.entry is None
        is_valid = is_ideal or problem.equations[e].weights is None
        return _for_changing(problem, e) if is_valid else None

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        e = self.equation
        panel = sampler.posterior.panel
        rows = sampler.posterior.n_rows
        side = sampler.posterior.sides[e]
        latent = state.latent[e]
        rho = state.rho[e]
        lag = side.operator.lag

        # μ less its mean given the other equations' μ, and the variance of that.
        error_cov, unit_cov = state.factors.covariances()
        effect, variance = small.given_others(unit_cov, state.effects, e)

        # A unit can shift down, and up, as far as the row of its own that has the least room.
        observation = state.observation(e, sampler.posterior)
        no_shift = jnp.zeros_like(effect)
        by_row = observation.where_seen(jnp.minimum(observation.room(latent), ENDLESS), ENDLESS)
        gaps = panel.reduce(by_row, "min")
        room = Interval(no_shift, None, low=-gaps[0], high=gaps[1])

        if self.schedule is None:
            shift, mean_lag = sweep(
                key, side.operator, no_shift, rho, -effect, variance**0.5, room, relaxed=True
            )
            row_shift = panel.repeat(shift, rows)
            row_lag = panel.repeat(mean_lag, rows)
        else:
            error, error_variance = small.given_others(error_cov, state.errors(panel), e)
            ratio = variance / error_variance
            spread = panel.repeat((effect - ratio * panel.reduce(error)) / panel.seen, rows)
            pull = rho * panel.reduce(lag(spread + ratio * error, transpose=True)) - effect
            shift = self._sweep(self.schedule, ratio, key, pull, room, rho, variance**0.5)
            row_shift = panel.repeat(shift, rows)
            row_lag = lag(row_shift)
            mean_lag = panel.reduce(row_lag) / panel.seen

        effects = replaced(state.effects, e, state.effects[e] + shift - rho * mean_lag)
        state = state.with_latent(e, latent + row_shift, state.lagged[e] + row_lag)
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
        """Draw each unit's shift on a changing network, from 0 and within its ``room``.

        ``sd`` is that of μ, and ``ratio`` the variance of μ over that of ε, all given the other
        equations. ``pull`` is sd² times the score of the shifts at 0. The result is (units,).
        """
        assert self.change is not None
        diagonal = schedule.diagonal + ratio * self.change

        # Draw the auxiliary normals that split the hubs' rows of W̄, and of W - W̄.
        for pieces, scale in (schedule.pieces, sd), (self.moving, sd * ratio**0.5):
            if pieces is not None:
                key, pieces_key = jax.random.split(key)
                auxiliary = pieces.widen(jax.random.normal(pieces_key, (len(pieces.share), 1)))
                pull += rho * scale * pieces.pull(auxiliary)[:, 0]

        level = jnp.maximum(jax.random.uniform(key, schedule.site.shape), TINY)
        by_slot = jax.tree.map(lambda by_unit: by_unit[schedule.site], (pull, room))
        fields = by_slot, 1 + rho**2 * diagonal, level

        def step(shift: Array, start: Array, tier: Tier) -> Array:
            """Draw the shifts of the slots from ``start`` on that make one step.

            ``shift`` holds the shifts of all slots, and is returned with those replaced.
            """
            (pull, room), precision, level = jax.tree.map(
                lambda field: tier.own(field, start), fields
            )
            assert tier.change is not None
            quadratic = tier.quadratic + ratio * tier.change
            others = shift.at[tier.neighbour].get(mode="promise_in_bounds")
            mean = (pull + rho * (others * (tier.linear - rho * quadratic)).sum(0)) / precision
            spread = sd * lax.rsqrt(precision)
            drawn = room.draw(level, room.value, mean / spread, spread, True)
            return lax.dynamic_update_slice(shift, drawn, [start])

        return schedule.scan(step, jnp.zeros_like(level))[schedule.slot]


def _for_changing(problem: Problem, equation: int) -> UnitShifts | None:
    """Return the block with its tables, for a network or a set of units that changes over time.

    Return None where the union of the periods' networks is too dense. The move is then left out.
    """
    unit = problem.unit
    matrix = problem.layout.matrices[equation]
    if matrix.nnz > _MOST_PAIRS * problem.design.index.n_periods:
        return None

    member = sparse.csr_array((np.ones(len(unit)), (np.arange(len(unit)), unit)))
    periods = member.sum(axis=0)
    by_unit = matrix.tocsr() @ member  # (rows, units) each row's weights on the units
    mean = (sparse.diags_array(1 / periods) @ member.T @ by_unit).tocsr()  # W̄
    hubs = find_hubs(mean)
    if count_pairs(mean, hubs) > _MOST_PAIRS:
        return None
    schedule = build_schedule(mean, hubs)

    # (W - W̄)'(W - W̄), first over the rows of the units that are no hubs.
    of_hub = hubs[unit]
    other_periods = sparse.diags_array(np.where(hubs, 0, periods))
    change = by_unit[~of_hub].T @ by_unit[~of_hub] - mean.T @ other_periods @ mean
    # Pieces of one link add to the diagonal alone, so they join no units that W̄'s leave apart.
    moving = split_rows(by_unit[of_hub] - mean[unit[of_hub]], np.ones(of_hub.sum(), bool), 1)
    change = (change + moving.gram()).tocsr()

    diagonal = jax.device_put(change.diagonal()[np.asarray(schedule.site)])
    return UnitShifts(equation, _with_change(schedule, change), diagonal, moving.pieces())


def _with_change(schedule: Schedule, change: sparse.csr_array) -> Schedule:
    """Return the schedule with the entries of ``change`` off its diagonal in each tier's tables.

    ``change`` is (W - W̄)'(W - W̄), of shape (units, units).
    """
    site = np.asarray(schedule.site)
    tiers = []
    used = 0
    for stored in schedule.tiers:
        tier = jax.device_get(stored)
        shape = tier.neighbour.shape
        steps, _, width = shape
        drawn = np.broadcast_to(site[used : used + steps * width].reshape(steps, 1, width), shape)
        table = np.zeros(shape)
        linked = tier.quadratic != 0
        if linked.any():
            table[linked] = change[drawn[linked], site[tier.neighbour[linked]]]
        tiers.append(stored._replace(change=jax.device_put(table)))
        used += steps * width
    return schedule._replace(tiers=tuple(tiers))
