"""The slope of an outcome's ε on the selection's, between their two sweeps.

Both sweeps reflect their errors. The product of the two, which informs tau, would end where it
began, so tau must see it in between.
"""

import jax
import jax.numpy as jnp
from jax import Array

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.bayes.prior import log_prior
from spsel.bayes.samplers.moves import accepts
from spsel.bayes.samplers.state import Block, Context, Info, Sampler, State, replaced
from spsel.families.normal.draws import overrelax


@pytree
class Slope(Block):
    """Its conditional is normal but for its prior."""

    equation: int = static()

    moves = frozenset({"correlation"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        own = context.posterior.sides[e].observation
        return cls(e) if own.has_scale and own.is_latent else None

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        posterior, old, noise = sampler.posterior, state.factors, jax.random.normal(key, (2,))
        law = sampler.law(state)
        errors = [law.difference(x) for x in state.errors(posterior.panel)]
        residual, variance = small.given_others(old.covariances()[0], errors, self.equation)
        weighted = law.weighted(errors[0])
        square, slope = weighted @ errors[0], old.slopes[self.equation - 1]
        mean, sd = slope + weighted @ residual / square, jnp.sqrt(variance / square)
        slope = mean + sd * overrelax((slope - mean) / sd, noise[0], sampler.relaxation(state))
        new = old._replace(slopes=replaced(old.slopes, self.equation - 1, slope))
        gain = log_prior(new, posterior.prior.errors) - log_prior(old, posterior.prior.errors)
        taken = accepts(gain, noise[1])
        factors = jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, old)
        return state._replace(factors=factors), Info(1.0 * taken)
