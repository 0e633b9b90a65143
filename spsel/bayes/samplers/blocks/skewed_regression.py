"""The draw of the outcomes' coefficients and slopes under skewed noise, without its latent values.

An outcome's *own noise* is the part of its error ε that selection's does not explain, and its
*slope* is that of its ε on selection's. Skewed noise is normal given a latent variable in each row.
The stronger the skew, the less of the noise is left to that normal, and the less a coefficient can
move while the latent variables stay. Here they are integrated out. The block `OwnNoise` must come
next, because it reads none of them and draws them all afresh.

A block's ``plan`` returns it, or None for a model to which it does not apply. Calling it returns
the chain's new state and the share of its proposals that were accepted.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.pytrees import pytree
from spsel.bayes.prior import log_prior
from spsel.bayes.samplers.blocks.noise import standardised
from spsel.bayes.samplers.newton import Expansion, newton_steps
from spsel.bayes.samplers.state import Block, ChainState, Context, Info, Sampler, replaced

_TRIES = 1
_PERSISTENCE = 0.3  # of a proposal; the density is too far from a parabola for a whole Newton step


@pytree
class SkewedRegression(Block):
    """Proposals by Fisher's scoring, for one outcome after another."""

    moves = frozenset({"correlation"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply where the noise is skewed, and no outcome has a fixed coefficient.

        It does not apply with entry rows, where an outcome's error enters selection's too.
        """
        posterior = context.posterior
        are_free = all(side.held is None for side in posterior.sides[1:])
        is_valid = are_free and posterior.entry is None
        return cls() if posterior.structure.law.is_skewed and is_valid else None

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        outcomes = range(1, len(state.rho))
        moved = jnp.zeros(())
        for e, outcome_key in zip(outcomes, jax.random.split(key, len(outcomes)), strict=True):
            old_slope = state.factors.slopes[e - 1]
            state = sampler.refitted(_draw(outcome_key, state, sampler, e))
            moved += state.factors.slopes[e - 1] != old_slope
        return state, Info(moved / len(outcomes))


def _draw(key: Array, state: ChainState, sampler: Sampler, e: int) -> ChainState:
    """Return the state with new coefficients and a new slope in equation ``e``, unrefitted."""
    posterior = sampler.posterior
    structure = posterior.structure
    prior = posterior.prior
    law = sampler.law(state).without_offset()
    errors = state.errors(posterior.panel)
    own_noise = law.own_noise(errors, state.factors)

    # What the coefficients, and last the slope, take from the noise.
    places = np.flatnonzero(posterior.equation_of == e)
    plain, lagged = jnp.split(sampler.regressors.columns, 2)
    columns = law.difference(jnp.vstack([plain[places] - state.rho[e] * lagged[places], errors[0]]))
    relative_sd = structure.relative_sd(state.noise) * jnp.ones(len(errors[0]))
    products = (columns / relative_sd[None] ** 2) @ columns.T
    of_prior = jnp.eye(len(columns)).at[:-1, :-1].add(prior.precision[np.ix_(places, places)])

    def moved(step: Array) -> ChainState:
        """Return the state after a step in the coefficients and the slope."""
        slopes = replaced(state.factors.slopes, e - 1, state.factors.slopes[e - 1] + step[-1])
        factors = state.factors._replace(slopes=slopes)
        return state._replace(coef=state.coef.at[places].add(step[:-1]), factors=factors)

    def log_density(step: Array, noise: Array) -> Array:
        """Return the log prior after a step, plus the log density of the ``noise`` it leaves."""
        new = moved(step)
        distance = new.coef - prior.mean
        value = log_prior(new.factors, prior.errors) - distance @ prior.precision @ distance / 2
        all_noise = replaced(own_noise, e - 1, noise)
        standard, _ = standardised(all_noise, new.factors, state.noise, structure)
        return structure.law.add_log_density(value, state.noise, standard)

    def expand(step: Array) -> Expansion[None]:
        """Expand the density, with the rows' mean squared score in place of their curvatures."""
        noise = own_noise[e - 1] - step @ columns
        value, (prior_score, scores) = jax.value_and_grad(log_density, (0, 1))(step, noise)
        information = ((scores * relative_sd) ** 2).mean() * products + of_prior
        return Expansion(value, prior_score - columns @ scores, information, None)

    normals = jax.random.normal(key, (1 + _TRIES, len(columns) + 1))
    step, _ = newton_steps(normals, jnp.zeros(len(columns)), expand, None, _PERSISTENCE)
    return moved(step)
