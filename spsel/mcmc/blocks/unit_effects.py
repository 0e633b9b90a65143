"""The unit effects, as a map to and from their standardised residuals.

Those are independent of the latent values and the parameters. So between the two blocks, others
may move with the effects integrated out.
"""

import jax
from jax import Array

from spsel._utils.pytrees import pytree
from spsel.algebra import small
from spsel.gaussian.draws import overrelax
from spsel.mcmc.state import Sampler, State


@pytree
class DetachEffects:
    def __call__(self, key: Array, state: State, sampler: Sampler) -> State:
        standard: list[Array] = []
        given = sampler.law(state).effects(state.innovations(), state.factors)
        for effect, mean, row in zip(state.effects, *given, strict=True):
            standard.append((effect - mean - small.dot(row, standard)) / row[-1])
        return state._replace(effects=tuple(standard))


@pytree
class DrawEffects:
    def __call__(self, key: Array, state: State, sampler: Sampler) -> State:
        noise = jax.random.normal(key, (len(state.effects), sampler.posterior.panel.n_units))
        pairs, relaxation = zip(state.effects, noise, strict=True), sampler.relaxation(state)
        standard = [overrelax(old, fresh, relaxation) for old, fresh in pairs]
        rows = zip(*sampler.law(state).effects(state.innovations(), state.factors), strict=True)
        return state._replace(effects=tuple(mean + small.dot(row, standard) for mean, row in rows))
