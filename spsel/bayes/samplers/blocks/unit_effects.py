"""The draw of the unit effects μ, as a map to their standardised residuals and a map back.

Those residuals are independent of the latent values and the parameters. So between the two blocks,
others may move with the effects integrated out.

To *over-relax* a standard normal is to draw a new one that has a set correlation with it, the
*relaxation*. A block's ``plan`` returns it, or None for a model to which it does not apply. Calling
it returns the chain's new state and the share of its proposals that were accepted.
"""

import jax
from jax import Array

from spsel._utils.pytrees import pytree
from spsel.algebra import small
from spsel.bayes.samplers.state import Block, ChainState, Context, Info, Sampler
from spsel.families.normal.draws import overrelax


@pytree
class DetachEffects(Block):
    """The block that replaces the state's effects by their standardised residuals.

    They are standardised by their mean and covariance given all else. Nothing is drawn.
    """

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply where every equation has unit effects, and they spread over the network."""
        return cls() if context.posterior.panel.n_units else None

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        return detached(state, sampler), Info()


@pytree
class DrawEffects(DetachEffects):
    """The block that over-relaxes the standardised residuals, and turns them back into μ."""

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        noise = jax.random.normal(key, (len(state.effects), sampler.posterior.panel.n_units))
        relaxation = sampler.linear_relaxation(state)
        pairs = zip(state.effects, noise, strict=True)
        standard = [overrelax(old, fresh, relaxation) for old, fresh in pairs]
        return reattached(state._replace(effects=tuple(standard)), sampler), Info()


def detached(state: ChainState, sampler: Sampler) -> ChainState:
    """Return the state with the standardised residuals of its μ in their place."""
    means, root = sampler.law(state).effects(state.innovations(), state.factors)
    centred = [effect - mean for effect, mean in zip(state.effects, means, strict=True)]
    return state._replace(effects=tuple(small.forward(root, centred)))


def reattached(state: ChainState, sampler: Sampler) -> ChainState:
    """Return the state with the μ that its residuals stand for: the inverse of `detached`."""
    means, root = sampler.law(state).effects(state.innovations(), state.factors)
    pairs = zip(means, root, strict=True)
    return state._replace(
        effects=tuple(mean + small.dot(row, state.effects) for mean, row in pairs)
    )
