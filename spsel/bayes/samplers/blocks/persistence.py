"""The draw of the errors' AR(1) coefficient phi, with the unit effects integrated out.

ε is a row's error without its unit effect, and Σ_ε its covariance across the equations. The
*factors* are the Cholesky factors of the errors' and the effects' covariances. In them, ``sd`` and
``own`` set the size of ε.

A block's ``plan`` returns it, or None for a model to which it does not apply. Calling it returns
the chain's new state and the share of its proposals that were accepted.
"""

import jax
import jax.numpy as jnp
from jax import Array

from spsel._utils.pytrees import pytree, static
from spsel.algebra.logdet import RHO_MAX
from spsel.bayes.samplers.blocks.covariance import free_scale_prior, normalized
from spsel.bayes.samplers.newton import draw_by_newton
from spsel.bayes.samplers.state import SETTLING, Block, ChainState, Context, Info, Sampler


@pytree
class Persistence(Block):
    """A Newton proposal for atanh(phi).

    It holds the covariance of the AR(1) innovations fixed, which the data know far better than
    the errors' own covariance Σ_ε. So Σ_ε grows as 1 / (1 - phi²).
    """

    grows: bool = static()  # if not, it holds Σ_ε instead, and with that whatever is fixed

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply under serial correlation. Σ_ε grows unless a correlation or a scale is fixed."""
        return None if context.posterior.structure.serial is None else cls(not context.held)

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        """Draw phi, then bring each equation whose data show no scale back to a variance of 1."""
        posterior = sampler.posterior
        old = state.factors
        old_phi = jnp.asarray(state.noise.phi)
        xi = jnp.stack(state.innovations())
        prior = free_scale_prior(posterior, state)

        def at(place: Array) -> tuple[ChainState, Array]:
            """Return the state at this place, and the log of the Jacobian times phi's prior.

            A place is a vector of one number, atanh(phi / `RHO_MAX`).
            """
            phi = RHO_MAX * jnp.tanh(place[0])
            growth = jnp.sqrt((1 - old_phi**2) / (1 - phi**2)) if self.grows else 1.0
            grown = jax.tree.map(lambda entry: growth * entry, (old.sd, old.own))
            n_grown = len(jax.tree.leaves(grown))
            jacobian = n_grown * jnp.log(growth) - 2 * jnp.log(jnp.cosh(place[0]))

            sd, noise_root = grown
            factors = old._replace(sd=sd, own=noise_root)
            noise = state.noise._replace(phi=phi)
            phi_prior = posterior.structure.priors()["phi"].log_prob(phi)
            return state._replace(factors=factors, noise=noise), jacobian + phi_prior

        def log_density(place: Array) -> Array:
            """Return the log posterior at this place, up to a constant."""
            new, value = at(place)
            if self.grows:
                value += prior(new.factors)
            return value + sampler.law(new).likelihood(xi)(new.factors)

        start = jnp.arctanh(old_phi / RHO_MAX)[None]
        place = draw_by_newton(key, start, log_density, state.steps < SETTLING)
        return normalized(at(place)[0], posterior), Info(1.0 * (place[0] != start[0]))
