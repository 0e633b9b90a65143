"""The draw of an ordered equation's cuts, together with its latent values.

The *cuts* are the thresholds between its categories, above the first, which is 0. Drawn between the
neighbouring latent values, a cut would hardly move. Here each value keeps its place within its
interval, and those beyond the last cut keep their distance from it.

A block's ``plan`` returns it, or None for a model to which it does not apply. Calling it returns
the chain's new state and the share of its proposals that were accepted.
"""

import jax
import jax.numpy as jnp
from jax import Array

from spsel._utils.pytrees import pytree, static
from spsel.bayes.prior import CUT_SD
from spsel.bayes.samplers.newton import draw_by_newton
from spsel.bayes.samplers.state import SETTLING, Block, ChainState, Context, Info, Sampler, replaced


@pytree
class Cuts(Block):
    """A Newton proposal for the logs of the gaps between one equation's successive cuts."""

    equation: int = static()

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply to an equation that has cuts to draw."""
        return cls(e) if context.posterior.sides[e].observation.n_cuts else None

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        """Propose new gaps, and stretch the latent values with them if they are accepted."""
        e = self.equation
        posterior = sampler.posterior
        law = sampler.law(state)
        side = posterior.sides[e]
        cuts = state.cuts[e]
        gaps = jnp.diff(cuts, prepend=0.0)

        # The part of each gap that lies below each value, which is what moves with that gap.
        below = jnp.clip(state.latent[e][:, None] - (cuts - gaps), 0, gaps)  # (rows, gaps)
        # A value that is inside a gap stretches with it, and so adds to the Jacobian.
        if_seen = side.observation.value[:, None] == jnp.arange(1, len(cuts) + 1)
        if_unseen = (below > 0) & (below < gaps)
        n_inside = side.observation.where_seen(if_seen.T, if_unseen.T).sum(1)

        # The whitened errors are linear in the gaps' growth, so their squares are a quadratic.
        below_lagged = side.operator.lag(below)
        errors = state.errors(posterior.panel)
        zeros = [0 * latent for latent in state.latent]
        white = law.whitened(errors, state.factors).ravel()

        def slope(change: Array) -> Array:
            """Return what this change in the equation's errors adds to all whitened errors."""
            return law.without_offset().whitened(replaced(zeros, e, change), state.factors).ravel()

        slopes = jax.vmap(slope, 1)(below - state.rho[e] * below_lagged)
        linear = slopes @ white
        quadratic = slopes @ slopes.T

        def log_density(step: Array) -> Array:
            """Return the log density after each gap is multiplied by exp(step)."""
            growth = jnp.expm1(step)
            standard_cuts = jnp.cumsum(gaps * jnp.exp(step)) / CUT_SD
            misfit = growth @ (2 * linear + quadratic @ growth) + standard_cuts @ standard_cuts
            return (n_inside + 1) @ step - misfit / 2

        growth = jnp.expm1(draw_by_newton(key, 0 * cuts, log_density, state.steps < SETTLING))
        state = state.with_latent(
            e, state.latent[e] + below @ growth, state.lagged[e] + below_lagged @ growth
        )
        new_cuts = replaced(state.cuts, e, jnp.cumsum(gaps * (1 + growth)))
        return state._replace(cuts=new_cuts), Info(1.0 * (growth[0] != 0))
