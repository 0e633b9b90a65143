"""Each rho with the coefficients and unit effects integrated out, then the coefficients.

Integrating them out matters: spread columns tie rho to the intercept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from spsel._utils.compiling import Program
from spsel._utils.pytrees import pytree, static
from spsel.algebra.logdet import ATANH_MAX, RHO_MAX
from spsel.bayes.posterior import Posterior
from spsel.bayes.samplers.moves import draw_on_grid, draw_scalar, draw_scale
from spsel.bayes.samplers.regression import normal_equations, weighed_products
from spsel.bayes.samplers.state import Block, Context, Info, Regressors, Sampler, State
from spsel.families.normal.draws import overrelax

_TABLE = 2048


class Grid(NamedTuple):
    """With one equation the coefficients' precision never changes, so it is factorised once."""

    edges: Array  # (cells + 1,) over the range of rho
    whiten: Array  # (cells, k, k) the inverse Cholesky factor at each midpoint
    constant: Array  # (cells,) the part of the log marginal that is free of the latent values

    def log_marginal(self, powers: Array) -> Array:
        rho = (self.edges[1:] + self.edges[:-1]) / 2
        # One product for all rho and each power of it; a batch of tiny products is far slower.
        centre = _at(jnp.einsum("pj,gij->pig", powers[:, -1, :-1], self.whiten), rho[None])
        return self.constant + ((centre**2).sum(0) - _at(powers[:, -1, -1], rho)) / 2


def _at(powers: Array, rho: Array) -> Array:
    return powers[0] + rho * (powers[1] + rho * powers[2])


def in_powers(posterior: Posterior, weighed: Array, rho: Array, own: Array) -> Array:
    """The normal equations are quadratic in one rho, so three values give them everywhere."""
    below, middle, above = jax.vmap(
        lambda value: normal_equations(posterior, weighed, jnp.where(own, value, rho))
    )(jnp.array([-1.0, 0.0, 1.0]))
    return jnp.stack([middle, (above - below) / 2, (above + below) / 2 - middle])


def log_marginal(powers: Array, rho: Array) -> Array:
    """The data's part of the log density, for a vector of rho."""
    root = lax.linalg.cholesky(_at(powers[:, None], rho[:, None, None]), symmetrize_input=False)
    diagonal = jnp.diagonal(root, axis1=1, axis2=2)
    return -jnp.log(diagonal[:, :-1]).sum(1) - diagonal[:, -1] ** 2 / 2


@pytree
class Coefficients(Block):
    proposals: Array | Grid  # an array holds each `log_jacobian` at even steps in atanh(rho)
    rarely: bool = static()  # whether rho is drawn in a step's first cycle only
    linked: bool = static()  # whether any equation has weights

    @classmethod
    def plan(cls, context: Context, e: int) -> Block:
        table = proposals(context.posterior, context.regressors)
        return cls(table, cycles(context.posterior) > 1, any(context.linked))

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        posterior, k, count = sampler.posterior, len(state.coef), len(state.rho)
        noise, relaxation = jax.random.normal(key, (k + 2 * count + 2,)), sampler.relaxation(state)
        weighed = weighed_products(state, sampler, self.linked)
        spatial = [e for e, shapes in enumerate(posterior.prior.rho) if shapes is not None]

        def draw_rho(rho: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            e, noise = inputs
            own = jnp.arange(count) == e
            powers = in_powers(posterior, weighed, rho, own)

            def exact(values: Array) -> Array:
                parts = [jnp.where(own[j], posterior.log_jacobian(j, values), 0) for j in spatial]
                return log_marginal(powers, values) + sum(parts)

            def rough(values: Array) -> Array:
                place = (jnp.arctanh(values) / ATANH_MAX + 1) * (_TABLE - 1) / 2
                cell = jnp.clip(place.astype(int), 0, _TABLE - 2)
                left, right = (jnp.asarray(self.proposals)[e, at] for at in (cell, cell + 1))
                return log_marginal(powers, values) + left + (place - cell) * (right - left)

            if isinstance(grid := self.proposals, Grid):
                heights = grid.log_marginal(powers)
                drawn = draw_on_grid(noise, rho[e], grid.edges, heights, exact, relaxation)
            else:
                drawn = draw_scalar(noise, rho[e], (-RHO_MAX, RHO_MAX), exact, relaxation, rough)
            return jnp.where(own, drawn, rho), _at(powers, drawn)

        def kept() -> tuple[Array, Array, Array]:
            return state.rho, held, before

        def drawn() -> tuple[Array, Array, Array]:
            inputs = jnp.array(spatial), noise[k + 2 :].reshape(count, 2)[: len(spatial)]
            rho, found = lax.scan(draw_rho, state.rho, inputs)
            return rho, found[-1], jnp.linalg.cholesky(found[-1])

        before = jnp.linalg.cholesky(held := normal_equations(posterior, weighed, state.rho))
        if spatial and self.rarely:
            rho, system, after = lax.cond(sampler.turn == 0, drawn, kept)
        else:
            rho, system, after = drawn() if spatial else kept()

        # The coefficients' standardised residual is independent of rho and of the scale.
        standard = state.coef @ before[:k, :k] - before[k, :k]
        standard = overrelax(standard, noise[:k], sampler.linear_relaxation(state))
        centre = after[k, :k]
        if (
            posterior.is_pooled_probit
        ):  # no covariance block follows, so the scale move is made here
            pull = posterior.prior.precision @ posterior.prior.mean
            shrunk = solve_triangular(after[:k, :k], pull, lower=True)
            fitted, square = centre - shrunk, system[k, k] - pull @ posterior.prior.mean
            terms = posterior.panel.size[0], square - fitted @ fitted, fitted @ shrunk
            scale = draw_scale(noise[k : k + 2], *terms, relaxation)
            state, centre = state.rescaled(0, scale, posterior), scale * fitted + shrunk
        coef = solve_triangular(after[:k, :k], centre + standard, trans="T", lower=True)
        moved = (rho != state.rho).sum() / len(spatial) if spatial else 1.0
        return sampler.refitted(state._replace(coef=posterior.holding(coef), rho=rho)), Info(moved)


def cycles(posterior: Posterior) -> int:
    """With many coefficients, a draw of rho costs several cycles without it, and mixes sooner."""
    spatial = any(shapes is not None for shapes in posterior.prior.rho)
    plain = posterior.structure.is_ideal and not (posterior.panel.n_units or posterior.levels)
    count = min(max((len(posterior.prior.mean) + 2) // 10, 1), 6)
    return count if spatial and plain and posterior.sides[1:] else 1


@Program
def proposals(posterior: Posterior, regressors: Regressors) -> Array | Grid:
    if not posterior.is_pooled_probit:
        rho = jnp.tanh(np.linspace(-ATANH_MAX, ATANH_MAX, _TABLE) * (1 - 1e-4))
        return jnp.stack([posterior.log_jacobian(e, rho) for e in range(len(posterior.sides))])
    cells = int(np.clip(8 * np.sqrt(posterior.n_rows), 128, 4096))  # narrow beside the posterior
    edges, k = np.tanh(np.linspace(-ATANH_MAX, ATANH_MAX, cells + 1)), posterior.sides[0].size
    rho, gram = jnp.asarray(edges[1:] + edges[:-1]) / 2, regressors.products.reshape(2, k, 2, k)
    fixed, linear = gram[0, :, 0] + posterior.prior.precision, -gram[0, :, 1] - gram[1, :, 0]
    powers = jnp.stack([fixed, linear, gram[1, :, 1]])
    root = jnp.linalg.cholesky(_at(powers[:, None], rho[:, None, None]))
    whiten = solve_triangular(root, jnp.broadcast_to(jnp.eye(k), root.shape), lower=True)
    log_det = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(1)
    return Grid(jnp.asarray(edges), whiten, posterior.log_jacobian(0, rho) - log_det)
