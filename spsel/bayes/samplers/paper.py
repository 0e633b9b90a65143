"""Doğan and Taşpınar's (2016) five samplers for a cross-section, composed from shared blocks.

Each prior on Σ is, given a working parameter, an inverse Wishart with Σ₁₁ = 1. A *working
parameter* is an auxiliary scale that the data do not identify, which Algorithms 4 and 5 draw. The
algorithm's number is a value, so all five share one compiled program.

Numbers such as (3.9), and the symbols, are the paper's. β and δ are the coefficients of selection
and of the outcome, and y* is selection's latent value. Σ is the errors' covariance, σ₁₂ its entry
off the diagonal (``tau``), and ξ² the variance of the outcome's error given selection's.
``products`` are the cross-products of the *columns*, as (1, 2, k + 2, 2, k + 2). Those are the k
regressors of both equations and then the two left sides, first as they are and then times W. To
*filter* is to multiply by I - rho W. ``noise`` holds standard normal random numbers. A *block* is
one move of the chain: calling it returns the new state and the share of its proposals that were
accepted.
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
from spsel.bayes.samplers.state import Block, ChainState, Info, Sampler
from spsel.bayes.samplers.sweep import sweep

_STRIDE = 1.5  # of the random walk, in conditional standard deviations: about half are accepted
_regressors = Program(regression.build_regressors)


def build_sampler(
    model: Posterior, algorithm: int, prior_df: float, scale: np.ndarray, as_printed: bool
) -> Sampler:
    """Return the sampler of the paper's ``algorithm``, from 1 to 5.

    ``prior_df`` and the (2, 2) ``scale`` are those of the inverse Wishart prior. With
    ``as_printed``, the latent values are drawn by `PrintedImputation` instead of exactly.
    """
    is_given_tau = algorithm in (2, 3)  # these draw ξ² given σ₁₂, which adds a degree of freedom
    residual_df = prior_df + model.n_rows + is_given_tau
    working_df = prior_df * (2 if algorithm == 5 else 1)
    df = np.array([residual_df, working_df])
    parameters = PaperParameters(*jax.device_put((np.int32(algorithm), df, scale)))

    sweeps = [
        LatentSweep(e, relaxed=False)
        for e, side in enumerate(model.sides)
        if side.observation.is_latent
    ]
    blocks = parameters, *([PrintedImputation()] if as_printed else sweeps)
    return Sampler(model, _regressors(model), blocks)


@pytree
class PrintedImputation(Block):
    """The paper's draw of the latent values, which does not leave its posterior invariant.

    It draws y* without the outcomes, and the missing outcomes without the observed ones.
    """

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        keys = jax.random.split(key)
        selection, outcome = sampler.posterior.sides
        propensity, lagged = sweep(
            keys[0],
            selection.operator,
            state.latent[0],
            state.rho[0],
            target=state.fitted[0],
            sd=1.0,
            observation=selection.observation,
        )
        state = state.with_latent(0, propensity, lagged)
        if outcome.observation.seen is None:
            return state, Info()

        error = state.factors.slopes[0] * state.innovations()[0]
        error += state.factors.own[0][0] * jax.random.normal(keys[1], error.shape)
        drawn = outcome.operator.solve(state.rho[1], state.fitted[1] + error)
        latent = outcome.observation.where_seen(state.latent[1], drawn)
        return state.with_latent(1, latent, outcome.operator.lag(latent)), Info()


@pytree
class PaperParameters(Block):
    """The draw of all parameters: the coefficients, Σ, each rho, and Algorithm 5's scale."""

    algorithm: Array
    df: Array  # (2,) of the chi-squares for ξ², and for the working parameter
    scale: Array  # (2, 2) of the prior

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        model = sampler.posterior
        k = len(state.coef)
        products = regression.moments(state, sampler)

        # The noise holds k numbers for the coefficients, one for σ₁₂, and two for each rho and for
        # the scale.
        normal_key, gamma_key = jax.random.split(key)
        noise = jax.random.normal(normal_key, (k + 7,))
        chi_squares = 2 * jax.random.gamma(gamma_key, self.df / 2)

        weighed = regression.weigh(model, products, state.factors)
        system = regression.normal_equations(model, weighed, state.rho)
        old_tau = state.factors.slopes[0]
        old_noise_sd = state.factors.own[0][0]
        coef, tau = lax.cond(
            self.algorithm == 3,
            lambda: _by_equation(noise, state, model, system, products, self.scale),
            lambda: (_draw_normal(noise, system[:-1, :-1], system[-1, :-1]), old_tau),  # eq. 3.9
        )

        updates = [_covariance_1, _covariance_2, _covariance_3, _covariance_4, _covariance_5]
        squares = _residual_squares(model, products, coef, state.rho)[0]
        inputs = _CovarianceInputs(tau, old_noise_sd, squares, self.scale)
        tau, noise_sd = lax.switch(self.algorithm - 1, updates, inputs, noise[k], chi_squares)
        factors = state.factors._replace(slopes=(tau,), own=((noise_sd,),))
        state = state._replace(coef=coef, factors=factors)

        old_rho = state.rho
        for e, shapes in enumerate(model.prior.rho):
            if shapes is not None:
                state = _walk_rho(noise[k + 1 + 2 * e :][:2], state, model, products, e)

        factor = _selection_scale(noise[k + 5 :], state, model, products)
        factor = jnp.where(self.algorithm == 5, factor, 1.0)
        new = sampler.refitted(state.rescaled(0, factor, model))
        n_free = sum(shapes is not None for shapes in model.prior.rho)
        return new, Info((state.rho != old_rho).sum() / max(n_free, 1))


def _residual_weights(model: Posterior, coef: Array, rho: Array) -> Array:
    """Return the weights on the columns that give both errors: (equations, lags, k + 2)."""
    in_residual = jnp.append(-coef, jnp.ones(2))[None]  # the regressors, then the two left sides
    belongs = regression.equation_of(model) == np.arange(2)[:, None]
    plain = in_residual * belongs
    return jnp.stack([plain, -rho[:, None] * plain], axis=1)


def _residual_squares(model: Posterior, products: Array, coef: Array, rho: Array) -> Array:
    """Return the cross-products of the two equations' errors: (1, 2, 2), for the one stratum."""
    weights = _residual_weights(model, coef, rho)
    return jnp.einsum("eai,gaibj,fbj->gef", weights, products, weights)


def _draw_normal(noise: Array, precision: Array, shift: Array) -> Array:
    """Draw from N(precision⁻¹ shift, precision⁻¹), with the first entries of ``noise``."""
    root = jnp.linalg.cholesky(precision)
    standard = solve_triangular(root, shift, lower=True) + noise[: len(shift)]
    return solve_triangular(root, standard, trans="T", lower=True)


def _by_equation(
    noise: Array, state: ChainState, model: Posterior, system: Array, products: Array, scale: Array
) -> tuple[Array, Array]:
    """Return Algorithm 3's draw of all coefficients, and of σ₁₂.

    β is drawn given the outcome's errors too, unlike (3.30). Then δ and σ₁₂ are drawn in one block
    (3.32). ``system`` holds the normal equations, and ``scale`` is that of the prior on Σ.
    """
    n_beta = model.sides[0].size
    k = len(state.coef)
    variance = state.factors.own[0][0] ** 2
    shift = system[-1, :n_beta] - system[:n_beta, n_beta:k] @ state.coef[n_beta:]
    beta = _draw_normal(noise, system[:n_beta, :n_beta], shift)

    # The regression of the filtered outcome on its filtered regressors and selection's error.
    error, response = _residual_weights(model, jnp.append(beta, jnp.zeros(k - n_beta)), state.rho)
    columns = jnp.eye(k + 2)[n_beta:k, None] * jnp.stack([1.0, -state.rho[1]])[None, :, None]
    weights = jnp.concatenate([columns, error[None], response[None]])
    gram = jnp.einsum("eai,aibj,fbj->ef", weights, products[0], weights) / variance

    # Each prior as a precision, and a pull: that precision times the mean.
    tau_prior = scale[0] / variance
    delta_rows = model.prior.precision[n_beta:]
    delta_pull = delta_rows @ model.prior.mean - delta_rows[:, :n_beta] @ beta
    drawn = _draw_normal(
        noise[n_beta:],
        gram[:-1, :-1] + block_diag(delta_rows[:, n_beta:], tau_prior[0]),
        gram[-1, :-1] + jnp.append(delta_pull, tau_prior[1]),
    )
    return jnp.append(beta, drawn[:-1]), drawn[-1]


class _CovarianceInputs(NamedTuple):
    """What a draw of Σ starts from.

    Each of the five draws also takes one standard normal, and the chi-squares for ξ² and for the
    working parameter. It returns the new σ₁₂ and ξ.
    """

    tau: Array  # σ₁₂
    rest: Array  # ξ, the s.d. of the outcome's error given selection's
    squares: Array  # (2, 2) A₁, the errors' cross-products
    scale: Array  # (2, 2) S₀, that of the prior


def _covariance_1(
    inputs: _CovarianceInputs, noise: Array, chi_squares: Array
) -> tuple[Array, Array]:
    """Draw from the inverse Wishart given Σ₁₁ = 1 (3.13): first ξ², then σ₁₂ given it."""
    total = inputs.scale + inputs.squares
    noise_sd = jnp.sqrt((total[1, 1] - total[0, 1] ** 2 / total[0, 0]) / chi_squares[0])
    return _draw_tau(noise, total, noise_sd), noise_sd


def _covariance_2(
    inputs: _CovarianceInputs, noise: Array, chi_squares: Array
) -> tuple[Array, Array]:
    """Draw σ₁₂ given ξ² (3.24), then ξ² given σ₁₂ (3.22)."""
    tau = _draw_tau(noise, inputs.scale + inputs.squares, inputs.rest)
    return _covariance_3(inputs._replace(tau=tau), noise, chi_squares)


def _covariance_3(
    inputs: _CovarianceInputs, noise: Array, chi_squares: Array
) -> tuple[Array, Array]:
    """Draw ξ² alone (3.34), as σ₁₂ was drawn with δ."""
    contrast = jnp.stack([-inputs.tau, 1.0])
    square = contrast @ (inputs.scale + inputs.squares) @ contrast
    return inputs.tau, jnp.sqrt(square / chi_squares[0])


def _covariance_4(
    inputs: _CovarianceInputs, noise: Array, chi_squares: Array
) -> tuple[Array, Array]:
    """Draw the working variance σ₁² (3.44), then the expanded inverse Wishart given that corner."""
    inverse_corner = chi_squares[1] * inputs.rest**2 / (inputs.tau**2 + inputs.rest**2)
    scale = inputs.scale.at[0, 0].set(inverse_corner)
    return _covariance_1(inputs._replace(scale=scale), noise, chi_squares)


def _covariance_5(
    inputs: _CovarianceInputs, noise: Array, chi_squares: Array
) -> tuple[Array, Array]:
    """Draw the working scale α² (3.52), then Σ as in Algorithm 1 with the scale S₀ / α²."""
    contrast = jnp.stack([-inputs.tau, 1.0]) / inputs.rest
    working = (inputs.scale[0, 0] + contrast @ inputs.scale @ contrast) / chi_squares[1]
    return _covariance_1(inputs._replace(scale=inputs.scale / working), noise, chi_squares)


def _draw_tau(noise: Array, total: Array, noise_sd: Array) -> Array:
    """Draw σ₁₂ given that ξ is ``noise_sd``, where ``total`` is S₀ + A₁."""
    return total[0, 1] / total[0, 0] + noise * noise_sd * lax.rsqrt(total[0, 0])


def _walk_rho(
    noise: Array, state: ChainState, model: Posterior, products: Array, e: int
) -> ChainState:
    """Move equation e's rho by the random walk of (3.16), with two numbers of ``noise``.

    The stride follows from the curvature, so nothing is tuned.
    """

    def log_likelihood(rho: Array) -> Array:
        """Return the errors' log density at this rho, without the log-determinant."""
        squares = _residual_squares(model, products, state.coef, state.rho.at[e].set(rho))
        return model.panel.log_likelihood(squares, state.factors)

    # Without its log-determinant it is quadratic in rho, so three values give it everywhere.
    below, middle, above = jax.vmap(log_likelihood)(jnp.array([-1.0, 0.0, 1.0]))
    slope = (above - below) / 2
    curvature = 2 * middle - above - below

    # The current value, and the proposal.
    pair = state.rho[e] + jnp.array([0.0, _STRIDE]) * noise[0] * lax.rsqrt(curvature + 4)
    is_inside = jnp.abs(pair[1]) < RHO_MAX
    pair = jnp.where(is_inside, pair, pair[0])
    density = pair * (slope - curvature * pair / 2) + model.log_jacobian(e, pair)
    rho = jnp.where(accepts(density[1] - density[0], noise[1]), pair[1], pair[0])
    return state._replace(rho=state.rho.at[e].set(rho))


def _selection_scale(noise: Array, state: ChainState, model: Posterior, products: Array) -> Array:
    """Draw Algorithm 5's common factor, for y* and β only: observed outcomes cannot be rescaled."""
    squares = _residual_squares(model, products, state.coef, state.rho)[0]
    tau = state.factors.slopes[0]
    noise_sd = state.factors.own[0][0]
    quadratic, linear = regression.scale_terms(model, state.coef)
    return draw_scale(
        noise,
        dimension=model.panel.size[0] + model.sides[0].size,
        quadratic=quadratic[0, 0] + squares[0, 0] * (1 + (tau / noise_sd) ** 2),
        linear=linear[0] - quadratic[0, 1] + squares[0, 1] * tau / noise_sd**2,
        relaxation=0.0,
    )
