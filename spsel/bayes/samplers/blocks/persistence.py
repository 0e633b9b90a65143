"""The AR(1) coefficient, with the unit effects integrated out."""

import jax
import jax.numpy as jnp
from jax import Array

from spsel._utils.pytrees import pytree, static
from spsel.algebra.logdet import RHO_MAX
from spsel.bayes.samplers.blocks.covariance import free_scale_prior, normalized
from spsel.bayes.samplers.newton import draw_by_newton
from spsel.bayes.samplers.state import SETTLING, Block, Context, Info, Sampler, State


@pytree
class Persistence(Block):
    """It holds the innovations' covariance fixed, which the data know far better than Σ_ε."""

    grows: bool = static()  # if not, it holds Σ_ε instead, and with that whatever is fixed

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        return None if context.posterior.structure.serial is None else cls(not context.held)

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        posterior, old, before = sampler.posterior, state.factors, jnp.asarray(state.noise.phi)
        xi, prior = jnp.stack(state.innovations()), free_scale_prior(posterior, state)

        def at(place: Array) -> tuple[State, Array]:
            phi = RHO_MAX * jnp.tanh(place[0])
            growth = jnp.sqrt((1 - before**2) / (1 - phi**2)) if self.grows else 1.0
            sd, own = grown = jax.tree.map(lambda x: growth * x, (old.sd, old.own))
            jacobian = len(jax.tree.leaves(grown)) * jnp.log(growth) - 2 * jnp.log(
                jnp.cosh(place[0])
            )
            factors, noise = old._replace(sd=sd, own=own), state.noise._replace(phi=phi)
            own_prior = posterior.structure.priors()["phi"].log_prob(phi)
            return state._replace(factors=factors, noise=noise), jacobian + own_prior

        def log_density(place: Array) -> Array:
            new, value = at(place)
            value += prior(new.factors) if self.grows else 0.0
            return value + sampler.law(new).likelihood(xi)(new.factors)

        start = jnp.arctanh(before / RHO_MAX)[None]
        place = draw_by_newton(key, start, log_density, state.steps < SETTLING)
        return normalized(at(place)[0], posterior), Info(1.0 * (place[0] != start[0]))
