"""The latent draw: what is not seen of one equation's left side, given all the others.

The *factors* are the Cholesky factors of the errors' and the effects' covariances.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from spsel._utils.pytrees import pytree, static
from spsel.bayes.samplers.blocks.joint_hamiltonian import Carrying
from spsel.bayes.samplers.state import Block, ChainState, Context, Info, Sampler
from spsel.bayes.samplers.sweep import sweep


@pytree
class LatentSweep(Block):
    """A `sweep` over one equation's latent values, each drawn given all the others."""

    equation: int = static()
    relaxed: bool = static()  # whether each value goes to the far side of its conditional

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply to an equation with latent values, and relax the draws unless `Carrying` runs.

        Reflected errors keep their squares, which is all that holds `Carrying` back.
        """
        relaxed = Carrying.plan(context, e) is None or bool(context.held)
        return cls(e, relaxed) if context.posterior.sides[e].observation.is_latent else None

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        e = self.equation
        posterior = sampler.posterior
        law = sampler.law(state)
        side = posterior.sides[e]
        rho = state.rho[e]

        def draw(state: ChainState, key: Array, free: Array | None) -> ChainState:
            """Sweep the rows that ``free`` marks, or all if it is None."""
            residual, variance = law.given_rest(state.errors(posterior.panel), state.factors, e)
            target = state.latent[e] - rho * state.lagged[e] - residual
            if law.serial is not None and law.weight is None and law.serial.previous is None:
                variance = variance.reshape(posterior.panel.n_units, -1)[0]  # alike in a period
            latent, lagged = sweep(
                key,
                side.operator,
                state.latent[e],
                rho,
                target,
                jnp.sqrt(variance),
                state.observation(e, posterior),
                free,
                self.relaxed,
            )
            latent = jnp.where(side.real, latent, 0.0)  # padding stays 0
            return state.with_latent(e, latent, lagged)

        if law.serial is None:
            return draw(state, key, None), Info()

        # Given the periods before and after it, a period's errors are independent again. A colour
        # marks the rows of periods that hold no unit's successive rows.
        colours = law.serial.colours
        inputs = jax.random.split(key, len(colours)), colours
        new, _ = lax.scan(lambda state, turn: (draw(state, *turn), None), state, inputs)
        return new, Info()
