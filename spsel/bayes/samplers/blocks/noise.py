"""The draw of the own noise's spread and tails, with each row's λ integrated out, and then of λ.

An outcome's own noise is the part of its error that selection's error does not explain. Its log
variance may have slopes in some terms, and it may follow a t law with ``df`` degrees of freedom.
That law is a normal whose precision has a mixing weight λ ~ Gamma(df / 2, df / 2) in each row.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.bayes.factors import Factors
from spsel.bayes.noise import Noise, log_spread
from spsel.bayes.prior import log_prior
from spsel.bayes.samplers.newton import draw_by_newton
from spsel.bayes.samplers.state import SETTLING, Block, ChainState, Context, Info, Sampler

_AT_ONCE = 4  # slopes of the log variance in one proposal


@pytree
class OwnNoise(Block):
    """Newton proposals for the degrees of freedom and the log variance's slopes, then a draw of λ.

    The noise's s.d. moves with them, as the data fix the t's scale and not its variance.
    """

    grows: bool = static()  # whether the s.d. moves; it does unless a correlation is fixed

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        if not context.posterior.structure.is_unequal:
            return None
        return cls("correlation" not in context.held)

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        posterior = sampler.posterior
        keys = jax.random.split(key)
        variance = posterior.structure.variance
        own_noise = sampler.law(state).own_noise(state.errors(posterior.panel), state.factors)
        n_outcomes = len(own_noise)
        rows = len(own_noise[0])

        def standard_squares(factors: Factors, noise: Noise) -> tuple[Array, Array]:
            """Return the square of each row's standardised noise, and the log Jacobian of that."""
            cov = small.gram(factors.own)
            squares = small.dot(own_noise, small.times(small.inverse(cov), own_noise))
            jacobian = -rows * jnp.log(small.determinant(cov)) / 2
            if variance is None or noise.slopes is None:
                return squares, jacobian
            spread = log_spread(variance, noise.slopes)
            return squares * jnp.exp(-spread), jacobian - n_outcomes * spread.sum() / 2

        def log_density(factors: Factors, noise: Noise) -> Array:
            """Return the log posterior without λ, as a density in log(df - 2)."""
            squares, value = standard_squares(factors, noise)
            priors = posterior.structure.priors()
            if self.grows:
                value += log_prior(factors, posterior.prior.errors)
            if noise.slopes is not None:
                value += priors["variance"].log_prob(noise.slopes)
            df = noise.df
            if df is None:
                return value - squares.sum() / 2

            value += priors["excess_df"].log_prob(df - 2) + jnp.log(df - 2)
            gamma_ratio = gammaln((df + n_outcomes) / 2) - gammaln(df / 2)
            constant = gamma_ratio - n_outcomes * jnp.log(df - 2) / 2
            misfit = (df + n_outcomes) * jnp.log1p(squares / (df - 2)).sum() / 2
            return value + rows * constant - misfit

        def update(
            current: tuple[Factors, Noise], inputs: tuple[Array, Array]
        ) -> tuple[tuple[Factors, Noise], Array]:
            """Make one proposal, for the s.d., df and the slopes along ``directions``."""
            factors, noise = current
            key, directions = inputs

            def moved(step: Array) -> tuple[Factors, Noise]:
                """Apply a step: in the log s.d., then in some slopes, then in any log(df - 2)."""
                grown = jax.tree.map(
                    lambda entry: entry * jnp.exp(self.grows * step[0]), factors.own
                )
                df = None if noise.df is None else 2 + (noise.df - 2) * jnp.exp(step[-1])
                slopes = noise.slopes
                if slopes is not None:
                    slopes = slopes + step[1:][: len(directions)] @ directions
                return factors._replace(own=grown), noise._replace(df=df, slopes=slopes)

            def density(step: Array) -> Array:
                jacobian = len(jax.tree.leaves(factors.own)) * step[0]
                return log_density(*moved(step)) + (jacobian if self.grows else -(step[0] ** 2) / 2)

            start = jnp.zeros(1 + len(directions) + (noise.df is not None))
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

        df = noise.df
        if df is not None:
            rate = df * (1 + standard_squares(factors, noise)[0] / (df - 2)) / 2
            noise = noise._replace(mixing=draw_gamma(keys[1], (df + n_outcomes) / 2, rows) / rate)
        return state._replace(factors=factors, noise=noise), Info(taken.sum() / turns)


def _slope_directions(terms: int) -> np.ndarray:
    """Share the slopes of ``terms`` terms among turns, as unit vectors: (turns, width, terms).

    A Newton step in many slopes at once is seldom accepted. There is at least one turn, and any
    spare directions in the last are 0.
    """
    turns = max(math.ceil(terms / _AT_ONCE), 1)
    width = math.ceil(terms / turns)
    return np.eye(turns * width, terms).reshape(turns, width, terms)


def draw_gamma(key: Array, shape: Array, size: int) -> Array:
    """Return ``size`` draws of a gamma with a rate of 1 and a ``shape`` above 1.

    It is Marsaglia and Tsang's (2000) method, with their d, x and v, and several times as fast as
    JAX's. A rejected place takes the next accepted spare, so that a second round is almost never
    needed.
    """
    d = shape - 1 / 3
    spares = size // 16 + 24

    # A round carries a key, and the draws so far. A 0 stands for a draw that was rejected.
    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, earlier = carry
        key, normal_key, uniform_key = jax.random.split(key, 3)
        # Without the barriers XLA would work out the proposals again for each of their uses.
        x = lax.optimization_barrier(jax.random.normal(normal_key, (size + spares,)))
        v = (1 + x * lax.rsqrt(9 * d)) ** 3
        limit = jnp.exp(x**2 / 2 + d * (1 - v + jnp.log(v)))  # NaN where v < 0
        drawn = jnp.where(jax.random.uniform(uniform_key, x.shape) < limit, d * v, 0.0)
        drawn = lax.optimization_barrier(drawn)

        filled = jnp.where(earlier > 0, earlier, drawn[:size])
        accepted_first = jnp.argsort(drawn[size:] == 0, stable=True)
        spare = jnp.append(drawn[size:][accepted_first], 0.0)
        next_spare = jnp.minimum(jnp.cumsum(filled == 0) - 1, spares)
        return key, jnp.where(filled > 0, filled, spare[next_spare])

    def unfinished(carry: tuple[Array, Array]) -> Array:
        _, draws = carry
        return (draws == 0).any() & (d > 0)  # a broken chain must not spin

    _, draws = lax.while_loop(unfinished, attempt, (key, jnp.zeros(size)))
    return draws
