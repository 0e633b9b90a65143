"""The draw of the slope of an outcome's error ε on selection's, between their two latent sweeps.

A *sweep* draws one equation's latent values, and sends each to the far side of its conditional
distribution. That roughly turns the sign of its error. After both sweeps the product of the two
errors, which informs the slope, would end where it began, so the slope must see it in between.

An *over-relaxed* draw likewise lands on the far side from the current value. The state's *factors*
are the Cholesky factors of the errors' and the effects' covariances, and hold the slopes.

A block's ``plan`` returns it, or None for a model to which it does not apply. Calling it returns
the chain's new state and the share of its proposals that were accepted.
"""

import jax
import jax.numpy as jnp
from jax import Array

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.bayes.prior import log_prior
from spsel.bayes.samplers.moves import accepts
from spsel.bayes.samplers.state import Block, ChainState, Context, Info, Sampler, replaced
from spsel.families.normal.draws import overrelax


@pytree
class Slope(Block):
    """An over-relaxed draw of one outcome's slope.

    Its conditional is normal but for its prior, for which a Metropolis step corrects.
    """

    equation: int = static()

    moves = frozenset({"correlation"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply to an outcome that has latent values, and whose data show its variance."""
        observation = context.posterior.sides[e].observation
        return cls(e) if observation.has_scale and observation.is_latent else None

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        posterior = sampler.posterior
        old = state.factors
        place = self.equation - 1  # among the slopes, of which selection has none
        noise = jax.random.normal(key, (2,))
        law = sampler.law(state)

        # Regress what the other equations leave of the outcome's error on selection's error.
        errors = law.shocks(state.errors(posterior.panel), old)
        residual, variance = small.given_others(old.covariances()[0], errors, self.equation)
        weighted = law.weighted(errors[0])
        square = weighted @ errors[0]
        slope = old.slopes[place]
        mean = slope + weighted @ residual / square
        sd = jnp.sqrt(variance / square)

        proposal = mean + sd * overrelax((slope - mean) / sd, noise[0], sampler.relaxation(state))
        new = old._replace(slopes=replaced(old.slopes, place, proposal))
        log_ratio = log_prior(new, posterior.prior.errors) - log_prior(old, posterior.prior.errors)
        taken = accepts(log_ratio, noise[1])
        factors = jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, old)
        return state._replace(factors=factors), Info(1.0 * taken)
