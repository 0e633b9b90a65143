"""A Hamiltonian move of the parameters and the random effects, which carries the latent values.

A small count, or a row that is far from adopting, says little of its latent value. That value still
pins the parameters in every Gibbs draw. Here it follows its conditional mean and s.d. as far as its
data allow, and the random effects are standardised.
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
from spsel.bayes.samplers.state import Block, Context, Info, Sampler, State
from spsel.families.base import Following
from spsel.model.problem import Side

_SPAN, _SPAN_WITH_EFFECTS = 1.5, 6.0  # with effects, their variances lie along ridges


@pytree
class Carrying(Block):
    linked: tuple[bool, ...] = static()  # whether each equation has weights

    moves = frozenset({"correlation", "scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        first, *rest = (side.observation for side in context.posterior.sides)
        if first.seen is None and not any(each.is_noisy for each in rest):
            return None
        return cls(context.linked)

    def started(self, state: State, sampler: Sampler) -> State:
        levels = (own for own in sampler.posterior.levels if own.component is not None)
        many = sum(map(len, state.effects)) + sum(
            own.member.shape[0] * own.shape[1] for own in levels
        )
        few = sum(map(np.size, jax.tree.leaves(_few(state))))
        return state._replace(metric=Metric.of(few, many, sampler.posterior.n_rows**-0.5))

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        assert state.metric is not None
        chart = _Chart(state, sampler, self.linked)
        span = _SPAN_WITH_EFFECTS if chart.start[1].size else _SPAN
        given = chart.free, state.metric, span, state.gain
        end, metric, chance = trajectory(key, (chart.start, chart.state), chart.at, *given)
        new = sampler.refitted(end._replace(metric=metric))
        return normalized(new, sampler.posterior, attached=True), Info(chance)


def _few(state: State) -> tuple:
    """The parameters that move, each on a scale without bounds."""
    entries, is_log = ravel_pytree(state.factors)[0], state.factors.is_positive
    entries = jnp.where(is_log, jnp.log(jnp.abs(entries)), entries)
    share = jnp.clip(state.rho / RHO_MAX, -1 + 1e-15, 1 - 1e-15)  # a fixed one may be at its limit
    return state.coef, jnp.arctanh(share), entries


class _Chart:
    """The states that one state can reach. An equation without a scale gets an own s.d. of 1."""

    def __init__(self, state: State, sampler: Sampler, linked: tuple[bool, ...]) -> None:
        posterior = sampler.posterior
        is_set = np.array([not side.observation.has_scale for side in posterior.sides])
        by = [row[-1] ** -float(x) for row, x in zip(state.factors.error, is_set, strict=True)]
        state = rescaled(state, posterior, by, attached=True)
        self.state, self.posterior, self.linked = state, posterior, linked
        self.law = sampler.law(state)
        self.random = [t for t, own in enumerate(posterior.levels) if own.component is not None]
        levels = [posterior.levels[t].whitened(state.levels[t], state.factors) for t in self.random]
        units = small.forward(state.factors.unit, state.effects)
        few, self.as_parameters = ravel_pytree(_few(state))
        many, self.as_effects = ravel_pytree((levels, units))
        self.start = few, many.astype(few.dtype)

        pairs = zip(posterior.sides, posterior.prior.rho, strict=True)
        self.drawn = np.array([side.observation.is_latent and x is not None for side, x in pairs])
        entries = np.ones_like(state.factors.is_positive)
        entries[np.flatnonzero(state.factors.is_positive)[: len(is_set)]] = ~is_set
        coefs = jnp.isnan(jnp.nan * state.coef if posterior.held is None else posterior.held)
        self.free = jnp.concatenate([coefs, self.drawn, entries])
        self.following: dict[int, Following] = {}
        self._carried(state)

    def at(self, place: Place) -> tuple[Array, State]:
        """The log density, and the state, all but its fitted values."""
        posterior, old, levels = self.posterior, self.state, list(self.state.levels)
        coef, angles, entries = self.as_parameters(place[0])
        (standard, units), is_log = self.as_effects(place[1]), old.factors.is_positive
        rho = jnp.where(self.drawn, RHO_MAX * jnp.tanh(angles), old.rho)
        factors = ravel_pytree(old.factors)[1](jnp.where(is_log, jnp.exp(entries), entries))
        value = entries @ is_log.astype(float) - small.total(z @ z for z in units) / 2
        for e in np.flatnonzero(self.drawn).tolist():
            value += posterior.log_jacobian(e, rho[e]) - 2 * jnp.log(jnp.cosh(angles[e]))
        for t, given in zip(self.random, standard, strict=True):
            own, z = posterior.levels[t], posterior.levels[t].random(given)
            levels[t] += own.coloured(z, factors) - own.random(levels[t])  # the diffuse part stays
            value -= (z**2).sum() / 2
        state = old._replace(coef=coef, rho=rho, factors=factors, levels=tuple(levels))
        effects = tuple(small.times(factors.unit, units))
        state, errors, weight = self._carried(state._replace(effects=effects))
        value += free_scale_prior(posterior, state, standardised=True)(factors)
        return value + weight + self.law.given_effects(errors, factors), state

    def _carried(self, state: State) -> tuple[State, list[Array], Array]:
        """Each latent equation in turn, given the known ones and those before it."""
        posterior, sides, rows = self.posterior, self.posterior.sides, self.posterior.n_rows
        direct, inside = zip(
            *map(Side.split, sides, posterior.by_equation(state.coef)), strict=True
        )
        units = [posterior.panel.repeat(mu, rows) for mu in state.effects]
        inside = tuple(map(jnp.add, inside, units)) or inside
        offsets, cov = posterior.offsets(state.levels, direct), state.factors.covariances()[0]
        order = sorted(range(len(sides)), key=lambda e: sides[e].observation.is_latent)
        root = small.cholesky([[cov[i][j] for j in order] for i in order])
        errors, white, weight = dict[int, Array](), list[Array](), jnp.zeros(())
        for e, row in zip(order, root, strict=True):
            side, own, centre = sides[e], offsets[e], small.dot(row, white)
            if side.observation.is_latent:
                mean = own.plain - own.local + inside[e] + centre
                mean = side.operator.roughly_solved(state.rho[e], mean) if self.linked[e] else mean
                latent, more = self._follow(e, own.local + mean, row[-1])
                state = state.with_latent(e, latent, side.operator.reversible_lag(latent))
                weight += more.sum()
            filtered = state.latent[e] - own.plain - state.rho[e] * (state.lagged[e] - own.lagged)
            errors[e] = filtered - inside[e]
            white.append((errors[e] - centre) / row[-1])
        return state, [errors[e] for e in range(len(sides))], weight

    def _follow(self, e: int, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The first call is made at the start."""
        if e not in self.following:
            observation, latent = self.state.observation(e, self.posterior), self.state.latent[e]
            seen, standard = observation.following(latent, mean, sd), (latent - mean) / sd

            def follow(mean: Array, sd: Array) -> tuple[Array, Array]:
                (value, weight), choose = seen(mean, sd), observation.where_seen
                return choose(value, mean + sd * standard), choose(weight, jnp.log(sd))

            self.following[e] = follow
        return self.following[e](mean, sd)
