"""The own noise's spread and tails, with each row's λ integrated out, and then λ."""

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
from spsel.bayes.samplers.state import SETTLING, Block, Context, Info, Sampler, State

_AT_ONCE = 4


@pytree
class OwnNoise(Block):
    """The noise's s.d. moves with them, as the data fix the t's scale and not its variance."""

    grows: bool = static()  # unless that would move a fixed correlation

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        return (
            cls("correlation" not in context.held)
            if context.posterior.structure.is_unequal
            else None
        )

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        posterior, keys = sampler.posterior, jax.random.split(key)
        variance = posterior.structure.variance
        own = sampler.law(state).own_noise(state.errors(posterior.panel), state.factors)
        count, rows = len(own), len(own[0])

        def standard_squares(factors: Factors, noise: Noise) -> tuple[Array, Array]:
            """Of each row's noise, and the log of the Jacobian of that standardisation."""
            cov = small.gram(factors.own)
            squares = small.dot(own, small.times(small.inverse(cov), own))
            jacobian = -rows * jnp.log(small.determinant(cov)) / 2
            if variance is None or noise.slopes is None:
                return squares, jacobian
            spread = log_spread(variance, noise.slopes)
            return squares * jnp.exp(-spread), jacobian - count * spread.sum() / 2

        def log_density(factors: Factors, noise: Noise) -> Array:
            (squares, value), df = standard_squares(factors, noise), noise.df
            priors = posterior.structure.priors()
            value += log_prior(factors, posterior.prior.errors) if self.grows else 0.0
            if noise.slopes is not None:
                value += priors["variance"].log_prob(noise.slopes)
            if df is None:
                return value - squares.sum() / 2
            value += priors["excess_df"].log_prob(df - 2) + jnp.log(df - 2)
            each = gammaln((df + count) / 2) - gammaln(df / 2) - count * jnp.log(df - 2) / 2
            return value + rows * each - (df + count) * jnp.log1p(squares / (df - 2)).sum() / 2

        def update(
            now: tuple[Factors, Noise], inputs: tuple[Array, Array]
        ) -> tuple[tuple[Factors, Noise], Array]:
            (factors, noise), (key, directions) = now, inputs

            def moved(step: Array) -> tuple[Factors, Noise]:
                """By the logs of the s.d. and of df - 2, at its two ends, and by some slopes."""
                grown = jax.tree.map(lambda x: x * jnp.exp(self.grows * step[0]), factors.own)
                df = None if noise.df is None else 2 + (noise.df - 2) * jnp.exp(step[-1])
                slopes = (
                    None
                    if noise.slopes is None
                    else noise.slopes + step[1:][: len(directions)] @ directions
                )
                return factors._replace(own=grown), noise._replace(df=df, slopes=slopes)

            def density(step: Array) -> Array:
                jacobian = len(jax.tree.leaves(factors.own)) * step[0]
                return log_density(*moved(step)) + (jacobian if self.grows else -(step[0] ** 2) / 2)

            key, other = jax.random.split(key) if not self.grows else (key, key)
            start = jnp.zeros(1 + len(directions) + (noise.df is not None))
            # Where it is idle, the first number is a standard normal that enters nothing.
            start = start if self.grows else start.at[0].set(jax.random.normal(other))
            step = draw_by_newton(key, start, density, state.steps < SETTLING)
            return moved(step), step[-1] != 0

        # A Newton step in many slopes at once is seldom accepted.
        terms = 0 if variance is None else variance.shape[1]
        turns = max(-(-terms // _AT_ONCE), 1)
        directions = np.eye(turns * (width := -(-terms // turns)), terms).reshape(
            turns, width, terms
        )
        inputs = jax.random.split(keys[0], turns), jnp.asarray(directions)
        (factors, noise), taken = lax.scan(update, (state.factors, state.noise), inputs)
        if (df := noise.df) is not None:
            rate = df * (1 + standard_squares(factors, noise)[0] / (df - 2)) / 2
            noise = noise._replace(mixing=draw_gamma(keys[1], (df + count) / 2, rows) / rate)
        return state._replace(factors=factors, noise=noise), Info(taken.sum() / turns)


def draw_gamma(key: Array, shape: Array, size: int) -> Array:
    """Marsaglia and Tsang's (2000) method for a shape above 1, several times as fast as JAX's.

    A rejected place takes the next accepted spare, so that a second round is almost never needed.
    """
    d, spares = shape - 1 / 3, size // 16 + 24

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        key, *keys = jax.random.split(carry[0], 3)
        # Without the barriers XLA would work out the proposals again for each of their uses.
        x = lax.optimization_barrier(jax.random.normal(keys[0], (size + spares,)))
        v = (1 + x * lax.rsqrt(9 * d)) ** 3
        limit = jnp.exp(x**2 / 2 + d * (1 - v + jnp.log(v)))  # NaN where v < 0
        drawn = jnp.where(jax.random.uniform(keys[1], x.shape) < limit, d * v, 0.0)
        drawn = lax.optimization_barrier(drawn)
        found = jnp.where(carry[1] > 0, carry[1], drawn[:size])
        spare = jnp.append(drawn[size:][jnp.argsort(drawn[size:] == 0, stable=True)], 0.0)
        return key, jnp.where(
            found > 0, found, spare[jnp.minimum(jnp.cumsum(found == 0) - 1, spares)]
        )

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return (carry[1] == 0).any() & (d > 0)  # a broken chain must not spin

    return lax.while_loop(unfinished, attempt, (key, jnp.zeros(size)))[1]
