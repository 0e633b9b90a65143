"""A move of the size of a hazard's unit effects μ that carries all else along.

Each unit adopts once, so the data say little of its μ, and yet the drawn μ pin their own variance
to a few percent. Here that variance moves along the `HazardPath`. The coefficients follow the path,
each μ keeps its standardised place in its rough posterior, and each latent value v keeps its
quantile in a model of independent rows. Metropolis-Hastings makes that exact.

ε is a row's own error. A block's ``plan`` returns it, or None for a model to which it does not
apply. Calling it returns the chain's new state and the share of its proposals that were accepted.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.pytrees import pytree, static
from spsel.bayes.posterior import Posterior
from spsel.bayes.samplers.blocks.covariance import free_scale_prior, normalized, rescaled
from spsel.bayes.samplers.hazard_path import LOG_SDS, HazardPath, hazard_path
from spsel.bayes.samplers.moves import accepts
from spsel.bayes.samplers.state import Block, ChainState, Context, Info, Sampler
from spsel.families.normal.draws import positive_normal
from spsel.families.normal.moments import normal_cdf

_ACCEPTANCE = 0.6  # the rate towards which the stride is tuned
_FIRST_STRIDE = 0.1  # in the log s.d. of μ
_RANGE = (-6.0, 25.0)  # of a standardised v; beyond it, a quantile loses its digits


@pytree
class HazardEffects(Block):
    """A guided walk (Gustafson 1998) in the log s.d. of μ: it keeps its direction until refused."""

    path: HazardPath
    linked: bool = static()  # whether the errors spread over a network

    moves = frozenset({"scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply to a hazard alone, whose only effects are the units'. An outcome tells of μ too."""
        posterior = context.posterior
        problem = context.problem
        index = problem.design.index
        is_alone = len(posterior.sides) == 1 and not posterior.levels
        if not (problem.design.past.absorbing and is_alone and posterior.panel.n_units):
            return None

        # The columns that spread stay as they are, unless all do.
        side = jax.device_get(posterior.sides[0])
        columns = np.hstack([side.local, side.spread * (not side.local.size)])
        rows = problem.design.selection.seen[problem.layout.order]
        assert index.ticks is not None
        time = index.ticks[index.period[problem.layout.order]]
        by_row = columns, side.observation.value, problem.unit, time
        columns, state, unit, time = (np.asarray(array)[rows] for array in by_row)
        path = hazard_path(columns, state, unit, time, posterior.panel.n_units)
        return cls(jax.device_put(path), context.linked[0])

    def started(self, state: ChainState, sampler: Sampler) -> ChainState:
        """Return the state with a first stride."""
        return state._replace(strides=jnp.full(1, _FIRST_STRIDE))

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        posterior = sampler.posterior
        noise = jax.random.normal(key, (2,))  # for the stride's length, and its acceptance
        stride = jnp.asarray(state.strides)
        step = stride[0] * (1 + jnp.tanh(noise[0]) / 2)

        # The parameters and μ move on the scale where ε has variance 1.
        old = rescaled(state, posterior, [1 / state.factors.sd], attached=True)
        ((sd,),) = old.factors.unit
        new_sd = sd * jnp.exp(step)
        here = self._at(sd)
        there = self._at(new_sd)
        widening = there.log_sd - here.log_sd
        standard = there.mean + jnp.exp(widening) * (old.effects[0] / sd - here.mean)
        new = old._replace(
            coef=old.coef + there.coef - here.coef,
            factors=old.factors._replace(unit=((new_sd,),)),
            effects=(new_sd * standard,),
        )
        latent, log_jacobian = self._carried(old, new, posterior)
        new = sampler.refitted(new.with_latent(0, latent, posterior.sides[0].operator.lag(latent)))

        def log_density(at: ChainState) -> Array:
            """Return the log posterior in the log s.d. of μ, with μ in units of that s.d."""
            ((sd,),) = at.factors.unit
            value = sampler.law(at).given_effects(at.errors(posterior.panel), at.factors)
            value += free_scale_prior(posterior, at)(at.factors) + jnp.log(sd)
            return value - at.effects[0] @ at.effects[0] / sd**2 / 2

        log_ratio = log_density(new) - log_density(old) + widening.sum() + log_jacobian
        taken = accepts(log_ratio, noise[1])
        new = jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, old)

        # A rejection turns the direction. The length adapts while the gain is positive.
        stride *= jnp.where(taken, 1, -1) * jnp.exp(state.gain * (taken - _ACCEPTANCE))
        new = new._replace(strides=jnp.clip(stride, -1, 1))
        return normalized(new, posterior, attached=True), Info(1.0 * taken)

    def _at(self, sd: Array) -> HazardPath:
        """Return the path's fit at this s.d. of μ. Beyond its ends it is that of the nearer end."""
        spacing = LOG_SDS[1] - LOG_SDS[0]
        place = jnp.clip(jnp.log(sd), LOG_SDS[0], LOG_SDS[-1])
        weights = jnp.maximum(1 - jnp.abs(place - LOG_SDS) / spacing, 0.0)
        return HazardPath(*(weights @ table for table in self.path))

    def _carried(
        self, old: ChainState, new: ChainState, posterior: Posterior
    ) -> tuple[Array, Array]:
        """Return the v that have the same quantiles in the ``new`` state, and the log Jacobian.

        That is NaN, which rejects the move, if a value lies outside `_RANGE` in either state.
        """
        side = posterior.sides[0]
        sign = 2 * side.observation.value - 1
        sd = jnp.ones(posterior.n_rows)
        if posterior.panel.entry is not None and old.factors.entry is not None:
            sd = jnp.exp(posterior.panel.entry.marks * old.factors.entry.log_scale)

        def mean_of(state: ChainState) -> Array:
            """Return roughly the mean of v, given μ."""
            direct, spread = side.split(state.coef)
            spread += posterior.panel.repeat(state.effects[0], posterior.n_rows)
            if self.linked:
                spread = side.operator.roughly_solved(state.rho[0], spread)
            return direct + spread

        # In a row that is seen, z is the standardised v, which exceeds -limit.
        mean = mean_of(old)
        new_mean = mean_of(new)
        limit = sign * mean / sd
        new_limit = sign * new_mean / sd
        z = sign * old.latent[0] / sd - limit
        mass = normal_cdf(limit)
        height = positive_normal(new_limit, normal_cdf(-z) / mass)
        new_z = height - new_limit

        log_jacobian = (new_z**2 - z**2) / 2 + jnp.log(normal_cdf(new_limit) / mass)
        inside = (jnp.minimum(z, new_z) > _RANGE[0]) & (jnp.maximum(z, new_z) < _RANGE[1])
        where_seen = side.observation.where_seen
        latent = where_seen(sign * sd * height, old.latent[0] + new_mean - mean)
        return latent, where_seen(jnp.where(inside, log_jacobian, jnp.nan), 0.0).sum()
