"""Own noise that follows Student's t.

With ``df`` degrees of freedom, the law is a normal whose precision has a mixing variable
λ ~ Gamma(df / 2, df / 2) in each row. It is scaled to keep the noise's variance, so df exceeds 2.

An outcome's *own noise* is the part of its error that selection's error does not explain. A row's
*weight* is its noise's precision over the average one. ``squares`` holds each row's sum of squared
standardised own noise, over its ``n_outcomes`` outcomes. A `Noise` holds the values of a law's
parameters and latent variables. Here they are ``df``, and each row's λ as ``mixing``.
"""

from collections.abc import Callable, Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import gammaln

from spsel._utils.exceptions import BoundaryWarning, SpselWarning
from spsel.families.error_laws.base import ErrorLaw, Masses, Noise, StandardNoise

EXCESS_DF = (2.0, 0.1)  # the shape and the rate of the gamma prior on df - 2
_DF = "error", "df"
_NODES = 32  # of the quadrature in log λ, where the trapezoid rule converges geometrically
_CUT = 14.0  # the nodes reach to where the density of log λ has fallen by e to this power


class StudentT(ErrorLaw):
    """Student's t law, whose degrees of freedom are estimated."""

    name = "t"
    is_mixture = True
    supports: ClassVar = {_DF: (2.0, np.inf)}

    def edge_warnings(self, sizes: Mapping[tuple[str, str], float]) -> list[SpselWarning]:
        """Return a warning if the 90% posterior quantile of df, in ``sizes``, is below 2.5."""
        if sizes.get(_DF, np.inf) < 2.5:
            message = (
                "The posterior of df lies near 2, where the noise has no variance. Then sigma and "
                "the correlation rest on the prior: read tau instead, and look for outliers."
            )
            return [BoundaryWarning(message)]
        return []

    def weight(self, noise: Noise) -> Array:
        """Return each row's weight given its λ."""
        df, mixing = _values(noise)
        return mixing * df / (df - 2)

    def priors(self) -> dict[str, dist.Distribution]:
        """Return the prior of ``"excess_df"``, which is df - 2 (after Juárez and Steel 2010)."""
        return {"excess_df": dist.Gamma(*EXCESS_DF, validate_args=False)}

    def sampled(self, drawn: Mapping[str, Array], prefix: str, rows: int) -> Noise:
        """Sample the λ of all ``rows`` in a NumPyro model, and return them with df.

        ``drawn`` holds the value of each of the `priors`, and the names of the new NumPyro
        variables start with ``prefix``.
        """
        # In units of its prior spread, log λ makes no funnel with df.
        df = 2 + drawn["excess_df"]
        flat = dist.ImproperUniform(dist.constraints.real, (), (rows,))
        log_mixing = jnp.sqrt(2 / df) * numpyro.sample(prefix + "mixing", flat)
        mixing_prior = dist.Gamma(df / 2, df / 2)
        mixing = jnp.exp(log_mixing)
        log_prior = mixing_prior.log_prob(mixing)
        numpyro.factor(prefix + "mixing_prior", (log_prior + log_mixing - jnp.log(df) / 2).sum())
        return Noise(df=df, mixing=mixing)

    def start(self, uniform: Array, rows: int) -> Noise:
        """Start df between 4 and 20, and each λ at 1."""
        return Noise(df=4 + 16 * uniform, mixing=jnp.ones(rows))

    def moved(self, noise: Noise, step: Array) -> Noise:
        """Move log(df - 2) by the last entry of ``step``."""
        df, _ = _values(noise)
        return noise._replace(df=2 + (df - 2) * jnp.exp(step[-1]))

    def add_log_density(self, total: Array, noise: Noise, standard: StandardNoise) -> Array:
        """Add to ``total`` the log prior of log(df - 2), and the rows' log t density.

        The λ are integrated out, and constants are left out.
        """
        df, _ = _values(noise)
        squares = standard.squares
        n_outcomes = standard.n_outcomes
        total += self.priors()["excess_df"].log_prob(df - 2) + jnp.log(df - 2)
        gamma_ratio = gammaln((df + n_outcomes) / 2) - gammaln(df / 2)
        constant = gamma_ratio - n_outcomes * jnp.log(df - 2) / 2
        misfit = (df + n_outcomes) * jnp.log1p(squares / (df - 2)).sum() / 2
        return total + len(squares) * constant - misfit

    def draw_latent(self, key: Array, noise: Noise, standard: StandardNoise) -> Noise:
        """Draw each row's λ from its gamma posterior, given df and the ``squares``."""
        df, _ = _values(noise)
        rate = df * (1 + standard.squares / (df - 2)) / 2
        shape = (df + standard.n_outcomes) / 2
        return noise._replace(mixing=draw_gamma(key, shape, len(rate)) / rate)

    def integrated(self, masses: Masses, noise: Noise, squares: Callable[[], Array]) -> Array:
        """Integrate each row's ``masses`` over the prior of its λ, by quadrature in log λ.

        ``masses`` maps a factor on each row's present weight to the logs of two integrals of its
        density, (2, rows). The result is the log of their prior means, up to a constant for each
        row. ``squares`` returns each row's square times its present weight, and places the nodes.
        """
        df, mixing = _values(noise)
        shape = df / 2
        present = jnp.log(mixing)
        reach = jnp.sqrt(2 * _CUT / shape)
        # The present λ and the row's noise show how far down an outlier's posterior lies.
        centre = jnp.minimum(present, -jnp.log1p(squares() / mixing / df))
        low = centre - reach / 2 - jnp.maximum(reach / 2, _CUT / shape)
        high = jnp.log1p(reach + _CUT / shape)

        def add_node(total: Array, share: Array) -> tuple[Array, None]:
            """Add, in logs, the node that lies this ``share`` of the way from low to high."""
            log_mixing = low + share * (high - low)
            log_prior = shape * (log_mixing - jnp.exp(log_mixing))
            at_node = masses(jnp.exp(log_mixing - present), None)
            return jnp.logaddexp(total, log_prior + at_node), None

        nothing = jnp.full((2, len(present)), -jnp.inf)
        total, _ = lax.scan(add_node, nothing, jnp.linspace(0, 1, _NODES))
        return total


def _values(noise: Noise) -> tuple[Array, Array]:
    """Return df and each row's λ, which are never None under this law."""
    assert noise.df is not None and noise.mixing is not None
    return noise.df, noise.mixing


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
