"""A Hamiltonian move of the parameters and the random effects, which carries the latent values.

A small count says little of its latent value. That value still pins the parameters in every Gibbs
draw. Here it follows its conditional mean and s.d. as far as its data allow, and the random effects
are standardised.

To *carry* the latent values is to move them with the parameters in that way. In the terms of
`trajectory`, the parameters are "the few" and the random effects "the many". An equation has no
scale if its data do not show its variance, as with a binary left side.

ε is a row's error without its unit effect. The *factors* are the Cholesky factors of the errors'
and the effects' covariances. A `Place` is a pair of flat vectors, the few and the many. The
*metric* is the log density's curvature, which the trajectories learn while the sampler tunes
itself.

A *level* is one category of a grouping, such as a region. The random effects are the unit effects,
and those of levels that have a normal prior with an estimated covariance. A *side* is one equation
as arrays. Calling the block returns the chain's new state and the chance of acceptance.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.algebra.logdet import RHO_MAX
from spsel.bayes.samplers.blocks.covariance import free_scale_prior, normalized, rescaled
from spsel.bayes.samplers.hamiltonian import Metric, Place, trajectory
from spsel.bayes.samplers.state import Block, ChainState, Context, Info, Sampler
from spsel.families.base import Following, Shows
from spsel.model.problem import Side

# The length of a trajectory, in standard deviations.
_SPAN = 1.5
_SPAN_WITH_EFFECTS = 6.0  # with effects, their variances lie along ridges


@pytree
class Carrying(Block):
    """One Hamiltonian trajectory of the coefficients, rho, the covariances and random effects."""

    linked: tuple[bool, ...] = static()  # whether each equation has a network's weights

    moves = frozenset({"correlation", "scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Return the block if a left side is a count, or else None.

        Elsewhere it costs ten times its gain.
        """
        has_count = any(side.observation.shows is Shows.COUNT for side in context.posterior.sides)
        return cls(context.linked) if has_count else None

    def started(self, state: ChainState, sampler: Sampler) -> ChainState:
        """Return the state with a metric that has learnt nothing yet."""
        random = (levels for levels in sampler.posterior.levels if levels.component is not None)
        n_unit_effects = sum(map(len, state.effects))
        n_level_effects = sum(levels.member.shape[0] * levels.shape[1] for levels in random)
        n_parameters = sum(map(np.size, jax.tree.leaves(_unbounded_parameters(state))))
        typical_sd = sampler.posterior.n_rows**-0.5
        metric = Metric.of(n_parameters, n_unit_effects + n_level_effects, typical_sd)
        return state._replace(metric=metric)

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        assert state.metric is not None
        chart = _Chart(state, sampler, self.linked)
        has_effects = chart.start[1].size > 0
        span = _SPAN_WITH_EFFECTS if has_effects else _SPAN
        end, metric, chance = trajectory(
            key, (chart.start, chart.state), chart.at, chart.free, state.metric, span, state.gain
        )
        new = sampler.refitted(end._replace(metric=metric))
        # Each equation without a scale goes back to a variance of 1, and its unit effects with it.
        return normalized(new, sampler.posterior, attached=True), Info(chance)


def _unbounded_parameters(state: ChainState) -> tuple:
    """Return the coefficients, each rho and the factors' entries, on scales without bounds."""
    entries = ravel_pytree(state.factors)[0]
    entries = jnp.where(state.factors.is_positive, jnp.log(jnp.abs(entries)), entries)
    share = jnp.clip(state.rho / RHO_MAX, -1 + 1e-15, 1 - 1e-15)  # a fixed one may be at its limit
    return state.coef, jnp.arctanh(share), entries


class _Chart:
    """The states that a trajectory can reach from one state, each at a `Place`.

    An equation without a scale is first rescaled so that the s.d. of its ε, given the earlier
    equations, is 1. That s.d. then stays fixed. ``state`` is the rescaled state, ``start`` is its
    place, and ``free`` marks the parameters that move.
    """

    def __init__(self, state: ChainState, sampler: Sampler, linked: tuple[bool, ...]) -> None:
        posterior = sampler.posterior
        lacks_scale = np.array([not side.observation.has_scale for side in posterior.sides])
        shrink = [
            row[-1] ** -float(lacks)  # one over that s.d., or else 1
            for row, lacks in zip(state.factors.error, lacks_scale, strict=True)
        ]
        state = rescaled(state, posterior, shrink, attached=True)
        self.state = state
        self.posterior = posterior
        self.linked = linked
        self.law = sampler.law(state)

        # The groupings whose effects have a normal prior, and so are among the many.
        self.random = [
            t for t, levels in enumerate(posterior.levels) if levels.component is not None
        ]
        of_levels = [
            posterior.levels[t].whitened(state.levels[t], state.factors) for t in self.random
        ]
        of_units = small.forward(state.factors.unit, state.effects)
        few, self.as_parameters = ravel_pytree(_unbounded_parameters(state))
        many, self.as_effects = ravel_pytree((of_levels, of_units))
        self.start = few, many.astype(few.dtype)

        # A rho moves if it is not fixed and its equation has latent values.
        self.free_rho = np.array(
            [
                side.observation.is_latent and shapes is not None
                for side, shapes in zip(posterior.sides, posterior.prior.rho, strict=True)
            ]
        )
        free_entries = np.ones_like(state.factors.is_positive)
        error_diagonal = np.flatnonzero(state.factors.is_positive)[: len(lacks_scale)]
        free_entries[error_diagonal] = ~lacks_scale
        held_coefs = jnp.nan * state.coef if posterior.held is None else posterior.held
        self.free = jnp.concatenate([jnp.isnan(held_coefs), self.free_rho, free_entries])

        # A first pass fixes, at the start, how each equation's latent values will follow.
        self.following: dict[int, Following] = {}
        self._carried(state)

    def at(self, place: Place) -> tuple[Array, ChainState]:
        """Return the log density at a place, and the state there, but with old fitted values."""
        posterior = self.posterior
        old = self.state
        coef, angles, entries = self.as_parameters(place[0])
        of_levels, of_units = self.as_effects(place[1])

        is_log = old.factors.is_positive
        rho = jnp.where(self.free_rho, RHO_MAX * jnp.tanh(angles), old.rho)
        as_factors = ravel_pytree(old.factors)[1]
        factors = as_factors(jnp.where(is_log, jnp.exp(entries), entries))

        # The Jacobians of those maps, and the priors of rho and of the standardised effects.
        value = entries @ is_log.astype(float) - small.total(z @ z for z in of_units) / 2
        for e in np.flatnonzero(self.free_rho).tolist():
            value += posterior.log_jacobian(e, rho[e]) - 2 * jnp.log(jnp.cosh(angles[e]))
        level_effects = list(old.levels)
        for t, standard in zip(self.random, of_levels, strict=True):
            levels = posterior.levels[t]
            z = levels.random(standard)
            # Only the random part is replaced, and the diffuse part stays.
            level_effects[t] += levels.coloured(z, factors) - levels.random(level_effects[t])
            value -= (z**2).sum() / 2

        state = old._replace(coef=coef, rho=rho, factors=factors, levels=tuple(level_effects))
        unit_effects = tuple(small.times(factors.unit, of_units))
        state, errors, log_weight = self._carried(state._replace(effects=unit_effects))
        value += free_scale_prior(posterior, state, standardised=True)(factors)
        return value + log_weight + self.law.given_effects(errors, factors), state

    def _carried(self, state: ChainState) -> tuple[ChainState, list[Array], Array]:
        """Move the latent values to where they follow the state's parameters.

        Each latent equation is taken in turn, given the known ones and those before it. Return the
        new state, each equation's ε, and the log density that the following adds.
        """
        posterior = self.posterior
        sides = self.posterior.sides

        # Each equation's mean has a direct part, and a part that spreads over the network.
        direct, spreading = zip(
            *map(Side.split, sides, posterior.by_equation(state.coef)), strict=True
        )
        unit_effects = [posterior.panel.repeat(mu, posterior.n_rows) for mu in state.effects]
        if unit_effects:
            spreading = tuple(map(jnp.add, spreading, unit_effects))
        offsets = posterior.offsets(state.levels, direct)

        cov = state.factors.covariances()[0]
        order = sorted(range(len(sides)), key=lambda e: sides[e].observation.is_latent)
        root = small.cholesky([[cov[i][j] for j in order] for i in order])

        errors: dict[int, Array] = {}
        white: list[Array] = []
        log_weight = jnp.zeros(())
        for e, row in zip(order, root, strict=True):
            side = sides[e]
            offset = offsets[e]
            centre = small.dot(row, white)  # the mean of its ε, given the equations before it
            if side.observation.is_latent:
                mean = offset.plain - offset.local + spreading[e] + centre
                if self.linked[e]:
                    mean = side.operator.roughly_solved(state.rho[e], mean)
                latent, by_row = self._follow(e, offset.local + mean, row[-1])
                state = state.with_latent(e, latent, side.operator.reversible_lag(latent))
                log_weight += by_row.sum()
            plain = state.latent[e] - offset.plain
            filtered = plain - state.rho[e] * (state.lagged[e] - offset.lagged)
            errors[e] = filtered - spreading[e]
            white.append((errors[e] - centre) / row[-1])
        return state, [errors[e] for e in range(len(sides))], log_weight

    def _follow(self, e: int, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Return equation e's latent values at this mean and s.d., and the log density they add.

        The second result is by row, and includes the Jacobian of the move. The first call must be
        made at the start of the trajectory, since it sets the rule.
        """
        if e not in self.following:
            observation = self.state.observation(e, self.posterior)
            latent = self.state.latent[e]
            if_seen = observation.following(latent, mean, sd)
            standard = (latent - mean) / sd

            def follow(mean: Array, sd: Array) -> tuple[Array, Array]:
                """Follow the observation's rule, or keep the standardised value if it is unseen."""
                value, log_weight = if_seen(mean, sd)
                return (
                    observation.where_seen(value, mean + sd * standard),
                    observation.where_seen(log_weight, jnp.log(sd)),
                )

            self.following[e] = follow
        return self.following[e](mean, sd)
