"""The draw of the own noise's variance, tails and skew, and then of its law's latent variables.

An outcome's own noise is the part of its error that selection's error does not explain. Its log
variance may have slopes in some terms. Its `ErrorLaw` may have parameters, such as the t law's
degrees of freedom, and latent variables in each row. Those are integrated out of the first draw.

The *factors* are the Cholesky factors of the errors' and the effects' covariances. Among them,
``own`` is that of the own noise. A `Noise` holds the law's parameters, its latent variables and the
slopes.

A block's ``plan`` returns it, or None for a model to which it does not apply. Calling it returns
the chain's new state and the share of its proposals that were accepted.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.bayes.factors import Factors
from spsel.bayes.noise import NoiseStructure, log_spread, noise_sds
from spsel.bayes.prior import log_prior
from spsel.bayes.samplers.newton import draw_by_newton
from spsel.bayes.samplers.state import SETTLING, Block, ChainState, Context, Info, Sampler
from spsel.families.error_laws import Noise, StandardNoise

_AT_ONCE = 4  # slopes of the log variance in one proposal


@pytree
class OwnNoise(Block):
    """Newton proposals for the law's parameters and the variance's slopes, then its latent draw.

    The noise's s.d. moves with them, as the data fix the t's scale and not its variance.
    """

    grows: bool = static()  # whether the s.d. moves; it does unless a correlation is fixed

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply where the model has a variance formula, heavy tails or skewness."""
        if not context.posterior.structure.is_unequal:
            return None
        return cls("correlation" not in context.held)

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        posterior = sampler.posterior
        keys = jax.random.split(key)
        error_law = posterior.structure.law
        variance = posterior.structure.variance
        law = sampler.law(state).without_offset()
        own_noise = law.own_noise(state.errors(posterior.panel), state.factors)

        def log_density(factors: Factors, noise: Noise) -> Array:
            """Return the log posterior without the latent variables, on the scale of the steps."""
            standard, value = standardised(own_noise, factors, noise, posterior.structure)
            priors = posterior.structure.priors()
            if self.grows:
                value += log_prior(factors, posterior.prior.errors)
            if noise.slopes is not None:
                value += priors["variance"].log_prob(noise.slopes)
            return error_law.add_log_density(value, noise, standard)

        def update(
            current: tuple[Factors, Noise], inputs: tuple[Array, Array]
        ) -> tuple[tuple[Factors, Noise], Array]:
            """Make one proposal, for the s.d., the law and the slopes along ``directions``.

            Return the factors and the `Noise` after it, and whether it was accepted.
            """
            factors, noise = current
            key, directions = inputs

            def moved(step: Array) -> tuple[Factors, Noise]:
                """Apply a step: in the log s.d., then in some slopes, then in the law."""
                grown = jax.tree.map(
                    lambda entry: entry * jnp.exp(self.grows * step[0]), factors.own
                )
                reshaped = error_law.moved(noise, step)
                slopes = noise.slopes
                if slopes is not None:
                    slopes = slopes + step[1:][: len(directions)] @ directions
                return factors._replace(own=grown), reshaped._replace(slopes=slopes)

            def density(step: Array) -> Array:
                """Return the log posterior after a step, with the Jacobian of the s.d.'s growth."""
                jacobian = len(jax.tree.leaves(factors.own)) * step[0]
                return log_density(*moved(step)) + (jacobian if self.grows else -(step[0] ** 2) / 2)

            start = jnp.zeros(1 + len(directions) + len(error_law.supports))
            if not self.grows:
                # The first number is then idle: a standard normal that enters nothing.
                key, idle_key = jax.random.split(key)
                start = start.at[0].set(jax.random.normal(idle_key))
            step = draw_by_newton(key, start, density, state.steps < SETTLING)
            return moved(step), step[-1] != 0

        directions = _slope_directions(0 if variance is None else variance.shape[1])
        turns = len(directions)
        inputs = jax.random.split(keys[0], turns), jnp.asarray(directions)
        (factors, noise), taken = lax.scan(update, (state.factors, state.noise), inputs)

        standard, _ = standardised(own_noise, factors, noise, posterior.structure)
        noise = error_law.draw_latent(keys[1], noise, standard)
        return state._replace(factors=factors, noise=noise), Info(taken.sum() / turns)


def standardised(
    own_noise: small.Vector, factors: Factors, noise: Noise, structure: NoiseStructure
) -> tuple[StandardNoise, Array]:
    """Return the outcomes' ``own_noise`` as its law reads it, and the log Jacobian of that map."""
    n_outcomes = len(own_noise)
    cov = small.gram(factors.own)
    precision = small.inverse(cov)
    sds = noise_sds(factors)
    pull = small.times(precision, own_noise)
    squares = small.dot(own_noise, pull)
    sums = small.dot(sds, pull)
    jacobian = -len(squares) * jnp.log(small.determinant(cov)) / 2
    if structure.variance is not None and noise.slopes is not None:
        spread = log_spread(structure.variance, noise.slopes)
        squares *= jnp.exp(-spread)
        sums *= jnp.exp(-spread / 2)
        jacobian -= n_outcomes * spread.sum() / 2
    ones = small.dot(sds, small.times(precision, sds))
    return StandardNoise(squares, sums, ones, n_outcomes), jacobian


def _slope_directions(terms: int) -> np.ndarray:
    """Share the slopes of ``terms`` terms among turns, as unit vectors: (turns, width, terms).

    A Newton step in many slopes at once is seldom accepted. There is at least one turn, and any
    spare directions in the last are 0.
    """
    turns = max(math.ceil(terms / _AT_ONCE), 1)
    width = math.ceil(terms / turns)
    return np.eye(turns * width, terms).reshape(turns, width, terms)
