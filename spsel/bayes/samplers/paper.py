"""Doğan and Taşpınar's five samplers for a cross-section, composed from shared blocks.

Each prior on Σ is, given a working parameter, an inverse Wishart with Σ₁₁ = 1. The algorithm's
number is a value, so all five share one compiled program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag, solve_triangular

from spsel._utils.compiling import Program
from spsel._utils.pytrees import pytree
from spsel.algebra.logdet import RHO_MAX
from spsel.bayes.posterior import Posterior
from spsel.bayes.samplers import regression
from spsel.bayes.samplers.blocks.latent import LatentSweep
from spsel.bayes.samplers.moves import accepts, draw_scale
from spsel.bayes.samplers.state import Block, Info, Sampler, State
from spsel.bayes.samplers.sweep import sweep

_STRIDE = 1.5  # of the random walk, in conditional standard deviations: about half are accepted
_regressors = Program(regression.build_regressors)


def build_sampler(
    model: Posterior, algorithm: int, prior_df: float, scale: np.ndarray, as_printed: bool
) -> Sampler:
    given_tau = algorithm in (2, 3)
    df = [prior_df + model.n_rows + given_tau, prior_df * (2 if algorithm == 5 else 1)]
    first = PaperParameters(*jax.device_put((np.int32(algorithm), np.array(df), scale)))
    drawn = [LatentSweep(e, False) for e, x in enumerate(model.sides) if x.observation.is_latent]
    blocks = first, *([PrintedImputation()] if as_printed else drawn)
    return Sampler(model, _regressors(model), blocks)


@pytree
class PrintedImputation(Block):
    """The paper's step, which does not leave its posterior invariant.

    It draws y* without the outcomes, and the missing outcomes without the observed ones.
    """

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        keys, (first, second) = jax.random.split(key), sampler.posterior.sides
        given = state.latent[0], state.rho[0], state.fitted[0], 1.0, first.observation
        state = state.with_latent(0, *sweep(keys[0], first.operator, *given))
        if second.observation.seen is None:
            return state, Info()
        shock = state.factors.slopes[0] * state.innovations()[0]
        shock += state.factors.own[0][0] * jax.random.normal(keys[1], shock.shape)
        drawn = second.operator.solve(state.rho[1], state.fitted[1] + shock)
        latent = second.observation.where_seen(state.latent[1], drawn)
        return state.with_latent(1, latent, second.operator.lag(latent)), Info()


@pytree
class PaperParameters(Block):
    algorithm: Array
    df: Array  # (2,) of the chi-squares for ξ², and for the working parameter
    scale: Array  # (2, 2) of the prior

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        model, k, products = sampler.posterior, len(state.coef), regression.moments(state, sampler)
        normal_key, gamma_key = jax.random.split(key)
        noise = jax.random.normal(normal_key, (k + 7,))
        chi_squares = 2 * jax.random.gamma(gamma_key, self.df / 2)

        weighed = regression.weigh(model, products, state.factors)
        system = regression.normal_equations(model, weighed, state.rho)
        tau, rest = state.factors.slopes[0], state.factors.own[0][0]
        coef, tau = lax.cond(
            self.algorithm == 3,
            lambda: _by_equation(noise, state, model, system, products, self.scale),
            lambda: (_draw_normal(noise, system[:-1, :-1], system[-1, :-1]), tau),  # eq. 3.9
        )
        updates = [_covariance_1, _covariance_2, _covariance_3, _covariance_4, _covariance_5]
        given = _Given(
            tau, rest, _residual_squares(model, products, coef, state.rho)[0], self.scale
        )
        tau, rest = lax.switch(self.algorithm - 1, updates, given, noise[k], chi_squares)
        factors = state.factors._replace(slopes=(tau,), own=((rest,),))
        state, before = state._replace(coef=coef, factors=factors), state.rho
        for e, shapes in enumerate(model.prior.rho):
            if shapes is not None:
                state = _walk_rho(noise[k + 1 + 2 * e :][:2], state, model, products, e)
        factor = _selection_scale(noise[k + 5 :], state, model, products)
        factor = jnp.where(self.algorithm == 5, factor, 1.0)
        return sampler.refitted(state.rescaled(0, factor, model)), Info(
            (state.rho != before).sum() / 2
        )


def _residual_weights(model: Posterior, coef: Array, rho: Array) -> Array:
    """The (2, 2, k + 2) weights on the columns that give both errors."""
    own = jnp.append(-coef, jnp.ones(2))[None] * (
        regression.equation_of(model) == np.arange(2)[:, None]
    )
    return jnp.stack([own, -rho[:, None] * own], axis=1)


def _residual_squares(model: Posterior, products: Array, coef: Array, rho: Array) -> Array:
    weights = _residual_weights(model, coef, rho)
    return jnp.einsum("eai,gaibj,fbj->gef", weights, products, weights)


def _draw_normal(noise: Array, precision: Array, shift: Array) -> Array:
    """From N(precision⁻¹ shift, precision⁻¹)."""
    root = jnp.linalg.cholesky(precision)
    standard = solve_triangular(root, shift, lower=True) + noise[: len(shift)]
    return solve_triangular(root, standard, trans="T", lower=True)


def _by_equation(
    noise: Array, state: State, model: Posterior, system: Array, products: Array, scale: Array
) -> tuple[Array, Array]:
    """β given the outcome's errors too, unlike (3.30); then δ and σ₁₂ in one block (3.32)."""
    first, k, variance = model.sides[0].size, len(state.coef), state.factors.own[0][0] ** 2
    shift = system[-1, :first] - system[:first, first:k] @ state.coef[first:]
    beta = _draw_normal(noise, system[:first, :first], shift)

    # The regression of B y on B Z and ε_A.
    error, response = _residual_weights(model, jnp.append(beta, jnp.zeros(k - first)), state.rho)
    columns = jnp.eye(k + 2)[first:k, None] * jnp.stack([1.0, -state.rho[1]])[None, :, None]
    weights = jnp.concatenate([columns, error[None], response[None]])
    gram = jnp.einsum("eai,aibj,fbj->ef", weights, products[0], weights) / variance
    on_tau = scale[0] / variance
    prior = model.prior.precision[first:]
    pull = prior @ model.prior.mean - prior[:, :first] @ beta
    drawn = _draw_normal(
        noise[first:],
        gram[:-1, :-1] + block_diag(prior[:, first:], on_tau[0]),
        gram[-1, :-1] + jnp.append(pull, on_tau[1]),
    )
    return jnp.append(beta, drawn[:-1]), drawn[-1]


class _Given(NamedTuple):
    tau: Array  # σ₁₂
    rest: Array  # ξ
    squares: Array  # (2, 2) A₁
    scale: Array  # (2, 2) of the prior


def _covariance_1(given: _Given, noise: Array, chi_squares: Array) -> tuple[Array, Array]:
    """The inverse Wishart given Σ₁₁ = 1 (3.13): ξ², then σ₁₂ given it."""
    total = given.scale + given.squares
    rest = jnp.sqrt((total[1, 1] - total[0, 1] ** 2 / total[0, 0]) / chi_squares[0])
    return _draw_tau(noise, total, rest), rest


def _covariance_2(given: _Given, noise: Array, chi_squares: Array) -> tuple[Array, Array]:
    """σ₁₂ given ξ² (3.24), then ξ² given σ₁₂ (3.22)."""
    tau = _draw_tau(noise, given.scale + given.squares, given.rest)
    return _covariance_3(given._replace(tau=tau), noise, chi_squares)


def _covariance_3(given: _Given, noise: Array, chi_squares: Array) -> tuple[Array, Array]:
    """ξ² alone (3.34), as σ₁₂ was drawn with δ."""
    residual = jnp.stack([-given.tau, 1.0])
    return given.tau, jnp.sqrt(residual @ (given.scale + given.squares) @ residual / chi_squares[0])


def _covariance_4(given: _Given, noise: Array, chi_squares: Array) -> tuple[Array, Array]:
    """σ₁² from (3.44), then the expanded inverse Wishart given that corner."""
    inverse_corner = chi_squares[1] * given.rest**2 / (given.tau**2 + given.rest**2)
    scale = given.scale.at[0, 0].set(inverse_corner)
    return _covariance_1(given._replace(scale=scale), noise, chi_squares)


def _covariance_5(given: _Given, noise: Array, chi_squares: Array) -> tuple[Array, Array]:
    """α² from (3.52), then Σ as in Algorithm 1 with the scale S₀ / α²."""
    residual = jnp.stack([-given.tau, 1.0]) / given.rest
    working = (given.scale[0, 0] + residual @ given.scale @ residual) / chi_squares[1]
    return _covariance_1(given._replace(scale=given.scale / working), noise, chi_squares)


def _draw_tau(noise: Array, total: Array, rest: Array) -> Array:
    return total[0, 1] / total[0, 0] + noise * rest * lax.rsqrt(total[0, 0])


def _walk_rho(noise: Array, state: State, model: Posterior, products: Array, e: int) -> State:
    """The random walk of (3.16). Its stride follows from the curvature, so nothing is tuned."""

    def fit(rho: Array) -> Array:
        squares = _residual_squares(model, products, state.coef, state.rho.at[e].set(rho))
        return model.panel.log_likelihood(squares, state.factors)

    below, middle, above = jax.vmap(fit)(jnp.array([-1.0, 0.0, 1.0]))  # it is quadratic
    slope, curvature = (above - below) / 2, 2 * middle - above - below
    both = state.rho[e] + jnp.array([0.0, _STRIDE]) * noise[0] * lax.rsqrt(curvature + 4)
    inside = jnp.abs(both[1]) < RHO_MAX
    both = jnp.where(inside, both, both[0])
    density = both * (slope - curvature * both / 2) + model.log_jacobian(e, both)
    rho = jnp.where(accepts(density[1] - density[0], noise[1]), both[1], both[0])
    return state._replace(rho=state.rho.at[e].set(rho))


def _selection_scale(noise: Array, state: State, model: Posterior, products: Array) -> Array:
    """Algorithm 5's common factor, for y* and β only: observed outcomes cannot be rescaled."""
    squares = _residual_squares(model, products, state.coef, state.rho)[0]
    tau, rest = state.factors.slopes[0], state.factors.own[0][0]
    quadratic, linear = regression.scale_terms(model, state.coef)
    return draw_scale(
        noise,
        model.panel.size[0] + model.sides[0].size,
        quadratic[0, 0] + squares[0, 0] * (1 + (tau / rest) ** 2),
        linear[0] - quadratic[0, 1] + squares[0, 1] * tau / rest**2,
        0.0,
    )
