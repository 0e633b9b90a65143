"""The draw of each rho, and then of the coefficients.

Each rho is drawn with the coefficients and unit effects integrated out. That matters, because the
columns that spread over the network tie rho to the intercept.

There are k coefficients. Their *normal equations* are one matrix, [[P, P m], [m'P, m'P m +
misfit]], where the coefficients are N(m, P⁻¹) given all else and the misfit is the weighted sum of
squares at m. ``powers``, of shape (3, k + 1, k + 1), holds their constant, linear and quadratic
term in one rho.

``noise`` holds standard normal random numbers. A *cycle* runs every block of the sampler once, and
a *step* is the cycles that give one draw. A draw's *relaxation* is its correlation with the value
before it, on a normal scale. *Ideal* errors are normal, of equal variance, and serially
independent. A *pooled probit* is one binary equation with no effects and no fixed coefficient.
`Posterior.log_jacobian` is the log-determinant of I - rho W, less in a spatial lag model the part
in the span of the regressors with a diffuse prior, plus rho's log prior.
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
from spsel.bayes.samplers.entry_products import entry_products
from spsel.bayes.samplers.moves import draw_on_grid, draw_scalar, draw_scale
from spsel.bayes.samplers.regression import normal_equations, weighed_products
from spsel.bayes.samplers.state import Block, ChainState, Context, Info, Regressors, Sampler
from spsel.families.normal.draws import overrelax

_TABLE = 2048  # values of rho at which `Posterior.log_jacobian` is tabulated


class Grid(NamedTuple):
    """Tables over the range of rho, for a pooled probit.

    With one equation the coefficients' precision at a given rho never changes, so it is factorised
    once.
    """

    edges: Array  # (cells + 1,) over the range of rho
    whiten: Array  # (cells, k, k) the inverse Cholesky factor of that precision at each midpoint
    constant: Array  # (cells,) the part of the log marginal that is free of the latent values

    def log_marginal(self, powers: Array) -> Array:
        """Return the log density of rho at the cells' midpoints, up to a constant."""
        rho = (self.edges[1:] + self.edges[:-1]) / 2
        # One product for all rho and each power of it; a batch of tiny products is far slower.
        whitened = jnp.einsum("pj,gij->pig", powers[:, -1, :-1], self.whiten)
        explained = (_evaluate(whitened, rho[None]) ** 2).sum(0)
        return self.constant + (explained - _evaluate(powers[:, -1, -1], rho)) / 2


def _evaluate(powers: Array, rho: Array) -> Array:
    """Return the quadratic in rho whose three terms lie along the first axis of ``powers``."""
    return powers[0] + rho * (powers[1] + rho * powers[2])


def in_powers(posterior: Posterior, weighed: Array, rho: Array, is_varied: Array) -> Array:
    """Return the normal equations' ``powers`` of the one rho that the mask ``is_varied`` marks.

    They are quadratic in it, so three values give them everywhere. The other entries of ``rho``
    stay as they are. ``weighed`` holds the columns' cross-products under the errors' precision.
    """
    below, middle, above = jax.vmap(
        lambda value: normal_equations(posterior, weighed, jnp.where(is_varied, value, rho))
    )(jnp.array([-1.0, 0.0, 1.0]))
    return jnp.stack([middle, (above - below) / 2, (above + below) / 2 - middle])


def log_marginal(powers: Array, rho: Array) -> Array:
    """Return the data's part of rho's log density, at a vector of its values.

    The coefficients are integrated out. `Posterior.log_jacobian` is the remaining part.
    """
    systems = _evaluate(powers[:, None], rho[:, None, None])
    root = lax.linalg.cholesky(systems, symmetrize_input=False)
    # The first k entries give the precision's determinant, and the last is the root of the misfit.
    diagonal = jnp.diagonal(root, axis1=1, axis2=2)
    return -jnp.log(diagonal[:, :-1]).sum(1) - diagonal[:, -1] ** 2 / 2


@pytree
class Coefficients(Block):
    """The draw of each rho in turn, and then of all equations' coefficients together."""

    proposals: Array | Grid  # an array holds each `log_jacobian` at even steps in atanh(rho)
    rarely: bool = static()  # whether rho is drawn in a step's first cycle only
    linked: bool = static()  # whether any equation has a network's weights

    @classmethod
    def plan(cls, context: Context, e: int) -> Block:
        """Return the block with its tables. It applies to every model."""
        table = proposals(context.posterior, context.regressors)
        return cls(table, cycles(context.posterior) > 1, any(context.linked))

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        """Return the new state, and the share of the free rhos that moved, or 1 without any.

        In a pooled probit it also draws a common factor for the latent values.
        """
        posterior = sampler.posterior
        k = len(state.coef)
        n_equations = len(state.rho)
        spatial = _with_free_rho(posterior)

        # The noise holds k numbers for the coefficients, and two for the scale and for each rho.
        noise = jax.random.normal(key, (k + 2 * n_equations + 2,))
        relaxation = sampler.relaxation(state)
        weighed = weighed_products(state, sampler, self.linked)
        if posterior.entry is not None:
            weighed += entry_products(state, sampler, len(weighed))
        old_system = normal_equations(posterior, weighed, state.rho)

        def draw_one(rho: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            """Draw one equation's rho, and return all of them and the normal equations there."""
            e, rho_noise = inputs
            return self._draw_rho(rho_noise, rho, e, posterior, weighed, relaxation)

        # Both branches give rho, the normal equations there, and the Cholesky factors of the old
        # and the new ones. Those take one call, for the reason that `one_at_a_time` gives.
        def kept() -> tuple[Array, Array, Array]:
            old_root = jnp.linalg.cholesky(old_system)
            return state.rho, old_system, jnp.stack([old_root, old_root])

        def drawn() -> tuple[Array, Array, Array]:
            inputs = jnp.array(spatial), noise[k + 2 :].reshape(n_equations, 2)[: len(spatial)]
            rho, systems = lax.scan(draw_one, state.rho, inputs)
            return rho, systems[-1], jnp.linalg.cholesky(jnp.stack([old_system, systems[-1]]))

        if not spatial:
            rho, system, roots = kept()
        elif self.rarely:
            rho, system, roots = lax.cond(sampler.turn == 0, drawn, kept)
        else:
            rho, system, roots = drawn()
        old_root, root = roots

        # The coefficients' standardised residual is independent of rho and of the scale.
        standard = state.coef @ old_root[:k, :k] - old_root[k, :k]
        standard = overrelax(standard, noise[:k], sampler.linear_relaxation(state))
        centre = root[k, :k]
        if posterior.is_pooled_probit:
            # No covariance block follows, so the move of the scale is made here.
            scale, centre = _draw_probit_scale(
                noise[k : k + 2], posterior, system, root, relaxation
            )
            state = state.rescaled(0, scale, posterior)
        coef = solve_triangular(root[:k, :k], centre + standard, trans="T", lower=True)

        moved = (rho != state.rho).sum() / len(spatial) if spatial else 1.0
        return sampler.refitted(state._replace(coef=posterior.holding(coef), rho=rho)), Info(moved)

    def _draw_rho(
        self,
        noise: Array,
        rho: Array,
        e: Array,
        posterior: Posterior,
        weighed: Array,
        relaxation: Array,
    ) -> tuple[Array, Array]:
        """Return ``rho`` with a new draw for equation e, and the normal equations at that draw.

        ``e`` is a traced value, so that the equations share one compiled loop.
        """
        is_varied = jnp.arange(len(rho)) == e
        powers = in_powers(posterior, weighed, rho, is_varied)

        def exact(values: Array) -> Array:
            """Return the log posterior of equation e's rho at these values, less a constant."""
            jacobians = [
                jnp.where(is_varied[j], posterior.log_jacobian(j, values), 0)
                for j in _with_free_rho(posterior)
            ]
            return log_marginal(powers, values) + sum(jacobians)

        def rough(values: Array) -> Array:
            """Return `exact`, but with its Jacobian interpolated in the table."""
            place = (jnp.arctanh(values) / ATANH_MAX + 1) * (_TABLE - 1) / 2
            cell = jnp.clip(place.astype(int), 0, _TABLE - 2)
            left, right = (jnp.asarray(self.proposals)[e, at] for at in (cell, cell + 1))
            return log_marginal(powers, values) + left + (place - cell) * (right - left)

        grid = self.proposals
        if isinstance(grid, Grid):
            heights = grid.log_marginal(powers)
            drawn = draw_on_grid(noise, rho[e], grid.edges, heights, exact, relaxation)
        else:
            drawn = draw_scalar(noise, rho[e], (-RHO_MAX, RHO_MAX), exact, relaxation, rough)
        return jnp.where(is_varied, drawn, rho), _evaluate(powers, drawn)


def _with_free_rho(posterior: Posterior) -> list[int]:
    """Return the equations whose rho is drawn: those with a network, unless it is fixed."""
    return [e for e, shapes in enumerate(posterior.prior.rho) if shapes is not None]


def _draw_probit_scale(
    noise: Array, posterior: Posterior, system: Array, root: Array, relaxation: Array
) -> tuple[Array, Array]:
    """Draw a common factor for a probit's latent values, with the coefficients integrated out.

    ``root`` is the Cholesky factor of the normal equations ``system``. Return the factor, and the
    coefficients' whitened mean after it, of which only the data's part grows with the factor.
    """
    k = len(posterior.prior.mean)
    prior_pull = posterior.prior.precision @ posterior.prior.mean
    from_prior = solve_triangular(root[:k, :k], prior_pull, lower=True)
    from_data = root[k, :k] - from_prior
    square = system[k, k] - prior_pull @ posterior.prior.mean
    scale = draw_scale(
        noise,
        dimension=posterior.panel.size[0],
        quadratic=square - from_data @ from_data,
        linear=from_data @ from_prior,
        relaxation=relaxation,
    )
    return scale, scale * from_data + from_prior


def cycles(posterior: Posterior) -> int:
    """Return how many cycles through the blocks make a step. Only the first of them draws rho.

    With many coefficients, a draw of rho costs several cycles without it, and rho mixes sooner than
    the other parameters. So a model with a free rho, an outcome, ideal errors and no effects gets
    about one cycle for every ten coefficients, up to six. Any other gets one.
    """
    is_plain = posterior.structure.is_ideal and not (posterior.panel.n_units or posterior.levels)
    if not (_with_free_rho(posterior) and is_plain and len(posterior.sides) > 1):
        return 1
    return min(max((len(posterior.prior.mean) + 2) // 10, 1), 6)


@Program
def proposals(posterior: Posterior, regressors: Regressors) -> Array | Grid:
    """Return the tables from which rho is proposed.

    A pooled probit gets a `Grid`. Any other model gets each equation's `Posterior.log_jacobian` at
    even steps in atanh(rho), as (equations, `_TABLE`).
    """
    if not posterior.is_pooled_probit:
        rho = jnp.tanh(np.linspace(-ATANH_MAX, ATANH_MAX, _TABLE) * (1 - 1e-4))
        return jnp.stack([posterior.log_jacobian(e, rho) for e in range(len(posterior.sides))])

    cells = int(np.clip(8 * np.sqrt(posterior.n_rows), 128, 4096))  # narrow beside the posterior
    edges = np.tanh(np.linspace(-ATANH_MAX, ATANH_MAX, cells + 1))
    rho = jnp.asarray(edges[1:] + edges[:-1]) / 2

    # The coefficients' precision is a quadratic in rho.
    k = posterior.sides[0].size
    gram = regressors.products.reshape(2, k, 2, k)
    constant = gram[0, :, 0] + posterior.prior.precision
    linear = -gram[0, :, 1] - gram[1, :, 0]
    powers = jnp.stack([constant, linear, gram[1, :, 1]])

    root = jnp.linalg.cholesky(_evaluate(powers[:, None], rho[:, None, None]))
    whiten = solve_triangular(root, jnp.broadcast_to(jnp.eye(k), root.shape), lower=True)
    log_det = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(1)
    return Grid(jnp.asarray(edges), whiten, posterior.log_jacobian(0, rho) - log_det)
