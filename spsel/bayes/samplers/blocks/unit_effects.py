"""The unit effects, as a map to and from their standardised residuals.

Those are independent of the latent values and the parameters. So between the two blocks, others
may move with the effects integrated out.
"""

import jax
from jax import Array

from spsel._utils.pytrees import pytree
from spsel.algebra import small
from spsel.bayes.samplers.state import Block, Context, Info, Sampler, State
from spsel.families.normal.draws import overrelax


@pytree
class DetachEffects(Block):
    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        return cls() if context.posterior.panel.n_units else None

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        mean, root = sampler.law(state).effects(state.innovations(), state.factors)
        centred = [effect - own for effect, own in zip(state.effects, mean, strict=True)]
        return state._replace(effects=tuple(small.forward(root, centred))), Info()


@pytree
class DrawEffects(DetachEffects):
    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        noise = jax.random.normal(key, (len(state.effects), sampler.posterior.panel.n_units))
        pairs, relaxation = zip(state.effects, noise, strict=True), sampler.linear_relaxation(state)
        standard = [overrelax(old, fresh, relaxation) for old, fresh in pairs]
        rows = zip(*sampler.law(state).effects(state.innovations(), state.factors), strict=True)
        effects = tuple(mean + small.dot(row, standard) for mean, row in rows)
        return state._replace(effects=effects), Info()
