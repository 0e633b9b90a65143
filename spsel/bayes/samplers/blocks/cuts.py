"""An ordered equation's cuts, together with its latent values.

Drawn between the neighbouring latent values, a cut would hardly move. Here each value keeps its
place within its interval, and those beyond the last cut keep their distance from it.
"""

import jax.numpy as jnp
from jax import Array

from spsel._utils.pytrees import pytree, static
from spsel.bayes.prior import CUT_SD
from spsel.bayes.samplers.newton import draw_by_newton
from spsel.bayes.samplers.state import SETTLING, Block, Context, Info, Sampler, State, replaced


@pytree
class Cuts(Block):
    equation: int = static()

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        return cls(e) if context.posterior.sides[e].observation.n_cuts else None

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        e, posterior, law = self.equation, sampler.posterior, sampler.law(state)
        side, cuts = posterior.sides[e], state.cuts[e]
        gaps = jnp.diff(cuts, prepend=0.0)
        # The part of each gap that lies below each value, which is what moves with that gap.
        below = jnp.clip(state.latent[e][:, None] - (cuts - gaps), 0, gaps)
        inside = side.observation.value[:, None] == jnp.arange(1, len(cuts) + 1)
        inside = side.observation.where_seen(inside.T, ((below > 0) & (below < gaps)).T).sum(1)
        lagged = side.operator.lag(below)
        errors, zeros = state.errors(posterior.panel), [0 * x for x in state.latent]
        white = law.whitened(errors, state.factors).ravel()
        slopes = jnp.stack(
            [
                law.whitened(replaced(zeros, e, own), state.factors).ravel()
                for own in (below - state.rho[e] * lagged).T
            ]
        )
        linear, quadratic = slopes @ white, slopes @ slopes.T

        def log_density(step: Array) -> Array:
            growth, moved = jnp.expm1(step), jnp.cumsum(gaps * jnp.exp(step)) / CUT_SD
            misfit = growth @ (2 * linear + quadratic @ growth) + moved @ moved
            return (inside + 1) @ step - misfit / 2

        growth = jnp.expm1(draw_by_newton(key, 0 * cuts, log_density, state.steps < SETTLING))
        state = state.with_latent(
            e, state.latent[e] + below @ growth, state.lagged[e] + lagged @ growth
        )
        moved = replaced(state.cuts, e, jnp.cumsum(gaps * (1 + growth)))
        return state._replace(cuts=moved), Info(1.0 * (growth[0] != 0))
