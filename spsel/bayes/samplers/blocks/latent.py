"""The latent draw: what is not seen of one equation's left side, given all the others.

A *sweep* draws each latent value in turn from its normal given all the others, within what its data
allow. A block's ``plan`` returns it, or None for a model to which it does not apply. Calling it
returns the chain's new state and the share of its proposals that were accepted.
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

        To relax a draw is to send it to the far side of its conditional. `Carrying` is the
        Hamiltonian move of a model with counts, and does not run if a correlation or a scale is
        fixed. It needs the errors' squares to change, which a relaxed draw hardly does to them.
        """
        relaxed = Carrying.plan(context, e) is None or bool(context.held)
        return cls(e, relaxed) if context.posterior.sides[e].observation.is_latent else None

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        """Sweep once. Under serial correlation, sweep sets of non-successive periods in turn."""
        e = self.equation
        posterior = sampler.posterior
        law = sampler.law(state)
        side = posterior.sides[e]
        rho = state.rho[e]

        def draw(state: ChainState, key: Array, free: Array | None) -> ChainState:
            """Sweep the rows that ``free`` marks, or all if it is None."""
            residual, variance = law.given_rest(state.errors(posterior.panel), state.factors, e)
            target = state.latent[e] - rho * state.lagged[e] - residual
            is_alike = law.weight is None and posterior.entry is None
            if law.serial is not None and is_alike and law.serial.previous is None:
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
