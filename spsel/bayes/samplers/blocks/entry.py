"""The draws that a panel with entry rows adds (see `entry_law`). μ is the unit effect.

The entry equation's latent values v show only their signs. So they and its coefficients can grow
together with its errors, which changes how much the unit effect counts there and little else.

A block's ``plan`` returns it, or None for a model to which it does not apply. Calling it returns
the chain's new state and the share of its proposals that were accepted.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from spsel._utils.pytrees import pytree
from spsel.algebra import small
from spsel.bayes.factors import Factors
from spsel.bayes.prior import entry_log_prior
from spsel.bayes.samplers.blocks.covariance import free_scale_prior, normalized
from spsel.bayes.samplers.newton import draw_by_newton
from spsel.bayes.samplers.state import SETTLING, Block, ChainState, Context, Info, Sampler
from spsel.design.entry import is_entry_term


@pytree
class EntryErrors(Block):
    """A Newton proposal for the numbers of `Entry`, and for the entry equation's scale."""

    is_entry: Array  # (k,) 1 for the coefficients of the entry equation, and else 0

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply where the panel has entry rows."""
        if context.posterior.panel.entry is None:
            return None
        # Padding follows the local columns, and moves the spread ones on.
        side = context.problem.sides[0]
        n_local = side.local.shape[1]
        places = np.flatnonzero(is_entry_term(context.problem.design))
        places += (places >= n_local) * (context.posterior.sides[0].local.shape[1] - n_local)
        is_entry = np.isin(np.arange(len(context.posterior.equation_of)), places)
        return cls(jax.device_put(1.0 * is_entry))

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        posterior = sampler.posterior
        side = posterior.sides[0]
        law = sampler.law(state)
        old = state.factors.entry
        assert old is not None and posterior.panel.entry is not None
        marks = posterior.panel.entry.marks

        # What doubling the scale adds to v, to the coefficients and to selection's errors.
        latent = marks * state.latent[0]
        coef = self.is_entry * state.coef
        selection, *later = state.errors(posterior.panel)
        error = side.innovations(latent, coef[: side.size], state.rho[0])

        def factors_at(step: Array) -> Factors:
            """Return the factors after a step: in the log scale, and then in `Entry`'s numbers."""
            slopes = tuple(slope + move for slope, move in zip(old.slopes, step[2:], strict=True))
            entry = replace(old, log_scale=old.log_scale + step[0] + step[1], slopes=slopes)
            return state.factors._replace(entry=entry)

        def log_density(step: Array) -> Array:
            """Return the log posterior after a step, with the Jacobian of the growth."""
            growth = jnp.expm1(step[0])
            factors = factors_at(step)
            centred = state.coef + growth * coef - posterior.prior.mean
            value = entry_log_prior(factors) - centred @ posterior.prior.precision @ centred / 2
            value += (marks.sum() + self.is_entry.sum()) * step[0]
            return value + law.given_effects([selection + growth * error, *later], factors)

        step = draw_by_newton(key, jnp.zeros(2 + len(later)), log_density, state.steps < SETTLING)
        growth = jnp.expm1(step[0])
        grown = state.latent[0] + growth * latent
        new = state.with_latent(0, grown, side.operator.lag(grown))
        new = new._replace(coef=state.coef + growth * coef, factors=factors_at(step))
        return sampler.refitted(new), Info(1.0 * (step[0] != 0))


@pytree
class UnitLoadings(Block):
    """The draw of the Cholesky factor of the unit effects' covariance, with μ moving along.

    With entry rows, `Covariance` draws that factor given μ. A small variance could then hardly
    move, so here the standardised effects are held instead (Yu and Meng 2011).
    """

    moves = frozenset({"correlation", "scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply where the panel has entry rows, and holds the unit effects."""
        panel = context.posterior.panel
        return cls() if panel.entry is not None and panel.n_units else None

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        posterior = sampler.posterior
        law = sampler.law(state)
        start, unravel = ravel_pytree(state.factors.unit)
        standard = small.forward(state.factors.unit, state.effects)

        def moved(place: Array) -> ChainState:
            """Return the state whose factor has the entries ``place``."""
            root = unravel(place)
            factors = state.factors._replace(unit=root)
            return state._replace(factors=factors, effects=tuple(small.times(root, standard)))

        def whitened(place: Array) -> Array:
            """Return all whitened errors as one vector. They are linear in the ``place``."""
            return law.whitened(moved(place).errors(posterior.panel), state.factors).ravel()

        slopes = jax.jacfwd(whitened)(start).T
        linear = slopes @ whitened(start)
        quadratic = slopes @ slopes.T
        prior = free_scale_prior(posterior, state)

        def log_density(place: Array) -> Array:
            """Return the log posterior, or NaN, which rejects, if the diagonal is not positive."""
            step = place - start
            root = unravel(place)
            value = prior(state.factors._replace(unit=root)) - step @ (
                linear + quadratic @ step / 2
            )
            return value + jnp.where(jnp.stack([row[-1] for row in root]).min() > 0, 0.0, jnp.nan)

        place = draw_by_newton(key, start, log_density, state.steps < SETTLING)
        return normalized(moved(place), posterior, attached=True), Info(
            1.0 * (place[0] != start[0])
        )
