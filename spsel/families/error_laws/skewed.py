"""Skewed own noise, with normal or t tails (Azzalini and Capitanio 2003).

An outcome's *own noise* is the part of its error that selection's error does not explain. Over its
s.d. it is

    c (d h + √(1 - d²) e / √λ - d m),

where d is the parameter ``skew`` and e is standard normal. The *lift* h is |u| / √λ for another
standard normal u. λ is the t law's mixing variable, which is 1 under normal tails. m is the mean of
h, and c keeps the variance at 1. So given h and λ the noise is normal, with an *offset* for its
mean, and a *weight* for its precision. The outcomes of a row share h and λ.

A `Noise` holds the values of a law's parameters and latent variables. A `StandardNoise` holds what
the law needs to know of each row's noise.
"""

from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import gammaln, ndtri

from spsel._utils.exceptions import SpselWarning
from spsel.families.error_laws.base import ErrorLaw, Masses, Noise, StandardNoise
from spsel.families.error_laws.student import StudentT, draw_gamma
from spsel.families.error_laws.t_tail import log_t_cdf, t_stretch
from spsel.families.normal.draws import TINY, positive_normal
from spsel.families.normal.moments import normal_cdf
from spsel.families.normal.tails import quick_log_cdf

SKEW_MAX = 0.999  # at 1 the noise would have no normal part
_SKEW = "error", "skew"
_NODES = 40  # of the Gauss-Legendre rule in |u|
_REACH = 7.0  # that rule ends here, or half as far beyond a row's present |u|


def centre_and_scale(skew: Array | float, df: Array | None) -> tuple[Array, Array]:
    """Return the lift's mean m and the noise's factor c. ``df`` is None for normal tails."""
    if df is None:
        centre = jnp.asarray(np.sqrt(2 / np.pi))
        return centre, lax.rsqrt(1 - (skew * centre) ** 2)
    centre = jnp.sqrt(df / np.pi) * jnp.exp(gammaln((df - 1) / 2) - gammaln(df / 2))
    return centre, lax.rsqrt(df / (df - 2) - (skew * centre) ** 2)


class _GivenNoise(NamedTuple):
    """What each row's noise says of its lift, if λ is 1: a normal that is cut off below 0."""

    mean: Array
    precision: Array
    misfit: Array  # the row's sum of squares at that mean, with the lift's own square
    log_height: Array  # the terms of a row's log density that are the same in all rows

    @classmethod
    def of(cls, noise: Noise, standard: StandardNoise) -> "_GivenNoise":
        """Complete the square in the lift."""
        skew, _ = _values(noise)
        centre, scale = centre_and_scale(skew, noise.df)
        normal_share = 1 - skew**2

        # The products of the noise, once it is divided by c and has d m added back.
        added = skew * centre
        sums = standard.sums / scale + added * standard.ones
        squares = standard.squares / scale**2 + added * (2 * sums - added * standard.ones)

        precision = 1 + skew**2 * standard.ones / normal_share
        mean = skew * sums / (normal_share * precision)
        log_spread = standard.n_outcomes * jnp.log(scale**2 * normal_share) + jnp.log(precision)
        return cls(mean, precision, squares / normal_share - precision * mean**2, -log_spread / 2)

    def stretch(self, df: Array) -> Array:
        """Return how far the mean lies above 0 under t tails, on the scale of `log_t_cdf`."""
        return jnp.arcsinh(self.mean * jnp.sqrt(self.precision / (df + self.misfit)))


class SkewNormal(ErrorLaw):
    """The skew-normal law, whose ``skew`` is estimated."""

    name = "normal"
    is_mixture = False
    is_skewed = True
    supports: ClassVar = {_SKEW: (-1.0, 1.0)}

    def weight(self, noise: Noise) -> Array:
        """Return the precision of each row's normal part."""
        skew, lift = _values(noise)
        _, scale = centre_and_scale(skew, noise.df)
        return _mixing(noise) * jnp.ones_like(lift) / (scale**2 * (1 - skew**2))

    def offset(self, noise: Noise) -> Array:
        """Return each row's mean given its lift."""
        skew, lift = _values(noise)
        centre, scale = centre_and_scale(skew, noise.df)
        return scale * skew * (lift - centre)

    def offset_share(self, noise: Noise) -> Array:
        """Return the share of the noise's variance that is the offset's."""
        skew, _ = _values(noise)
        _, scale = centre_and_scale(skew, noise.df)
        inflation = 1.0 if noise.df is None else noise.df / (noise.df - 2)
        return 1 - scale**2 * (1 - skew**2) * inflation

    def normal_scores(self, noise: Noise, normal_part: Array) -> Array:
        """Mix the normal part with the normal score of |u|, as the noise mixes it with |u|."""
        skew, lift = _values(noise)
        beyond = 2 * normal_cdf(-lift * jnp.sqrt(_mixing(noise)))
        of_lift = -ndtri(jnp.clip(beyond, 1e-300, 1 - 2 * TINY))
        return skew * of_lift + jnp.sqrt(1 - skew**2) * normal_part

    def priors(self) -> dict[str, dist.Distribution]:
        """Return the uniform prior of ``"skew"``."""
        return {"skew": dist.Uniform(-SKEW_MAX, SKEW_MAX, validate_args=False)}

    def sampled(self, drawn: Mapping[str, Array], prefix: str, rows: int) -> Noise:
        """Sample the lifts of all ``rows`` in a NumPyro model, and return them with the skew."""
        lift = numpyro.sample(prefix + "lift", dist.HalfNormal().expand((rows,)).to_event())
        return Noise(skew=drawn["skew"], lift=jnp.asarray(lift))

    def start(self, uniform: Array, rows: int) -> Noise:
        """Start the skew within ±0.5, and each lift near its mean."""
        return Noise(skew=uniform - 0.5, lift=jnp.full(rows, 0.8))

    def moved(self, noise: Noise, step: Array) -> Noise:
        """Move atanh(skew / `SKEW_MAX`) by the last entry of ``step``."""
        skew, _ = _values(noise)
        change = jnp.tanh(step[-1])
        return noise._replace(skew=(skew + SKEW_MAX * change) / (1 + skew * change / SKEW_MAX))

    def add_log_density(self, total: Array, noise: Noise, standard: StandardNoise) -> Array:
        """Add to ``total`` the skew's log prior, and the rows' skew-normal log density."""
        given = _GivenNoise.of(noise, standard)
        by_row = quick_log_cdf(given.mean * jnp.sqrt(given.precision)) - given.misfit / 2
        return total + _log_skew_prior(noise) + (given.log_height + by_row).sum()

    def draw_latent(self, key: Array, noise: Noise, standard: StandardNoise) -> Noise:
        """Draw each row's lift from its truncated normal."""
        given = _GivenNoise.of(noise, standard)
        root = jnp.sqrt(given.precision)
        level = jnp.maximum(jax.random.uniform(key, given.mean.shape), TINY)
        return noise._replace(lift=positive_normal(given.mean * root, level) / root)

    def integrated(self, masses: Masses, noise: Noise, squares: Callable[[], Array]) -> Array:
        """Integrate each row's ``masses`` over the prior of its lift."""
        return self._over_lift(masses, noise, 1.0)

    def _over_lift(self, masses: Masses, noise: Noise, factor: Array | float) -> Array:
        """Integrate ``masses`` over |u| by quadrature, with each row's λ times ``factor``."""
        _, lift = _values(noise)
        mixing = _mixing(noise)
        end = jnp.maximum(_REACH, lift * jnp.sqrt(mixing) + _REACH / 2)
        present = self.offset(noise)

        def add_node(total: Array, node: tuple) -> tuple[Array, None]:
            """Add, in logs, the term of one node, which is a place within ±1 and its weight."""
            place, weight = node
            size = end * (1 + place) / 2
            offset = self.offset(noise._replace(lift=size / jnp.sqrt(mixing * factor)))
            term = jnp.log(weight) - size**2 / 2 + masses(factor, offset - present)
            return jnp.logaddexp(total, term), None

        nothing = jnp.full((2, len(lift)), -jnp.inf)
        return lax.scan(add_node, nothing, np.polynomial.legendre.leggauss(_NODES))[0]


class SkewT(SkewNormal):
    """The skew-t law, whose degrees of freedom and ``skew`` are estimated."""

    name = "t"
    is_mixture = True
    supports: ClassVar = StudentT.supports | SkewNormal.supports

    def edge_warnings(self, sizes: Mapping[tuple[str, str], float]) -> list[SpselWarning]:
        """Return the t law's warning on degrees of freedom near 2."""
        return StudentT().edge_warnings(sizes)

    def priors(self) -> dict[str, dist.Distribution]:
        """Return the t law's prior, and that of the skew."""
        return StudentT().priors() | super().priors()

    def sampled(self, drawn: Mapping[str, Array], prefix: str, rows: int) -> Noise:
        """Sample each row's λ and lift in a NumPyro model, and return them with the parameters."""
        tails = StudentT().sampled(drawn, prefix, rows)
        skew, size = _values(super().sampled(drawn, prefix, rows))
        return tails._replace(skew=skew, lift=size / jnp.sqrt(_mixing(tails)))

    def start(self, uniform: Array, rows: int) -> Noise:
        """Start as the t law does, and as the skew-normal does."""
        skew, lift = _values(super().start(uniform, rows))
        return StudentT().start(uniform, rows)._replace(skew=skew, lift=lift)

    def moved(self, noise: Noise, step: Array) -> Noise:
        """Move the skew by the last entry of ``step``, and df by the one before."""
        return super().moved(StudentT().moved(noise, step[:-1]), step)

    def add_log_density(self, total: Array, noise: Noise, standard: StandardNoise) -> Array:
        """Add to ``total`` the log priors of df and the skew, and the rows' skew-t log density."""
        assert noise.df is not None
        df = noise.df
        given = _GivenNoise.of(noise, standard)
        # The t law divides its squares by df - 2, where these need df.
        shrinkage = (df - 2) / df
        symmetric = standard._replace(squares=given.misfit * shrinkage)
        total = StudentT().add_log_density(total, noise, symmetric)

        constant = given.log_height + standard.n_outcomes * jnp.log(shrinkage) / 2
        by_row = log_t_cdf(given.stretch(df), df + standard.n_outcomes)
        return total + _log_skew_prior(noise) + (constant + by_row).sum()

    def draw_latent(self, key: Array, noise: Noise, standard: StandardNoise) -> Noise:
        """Draw each row's lift from its truncated t, and then its λ given that."""
        assert noise.df is not None
        df = noise.df
        given = _GivenNoise.of(noise, standard)
        lift_key, mixing_key = jax.random.split(key)
        lift_df = df + standard.n_outcomes

        level = jnp.maximum(jax.random.uniform(lift_key, given.mean.shape), TINY)
        log_level = jnp.log(level) + log_t_cdf(given.stretch(df), lift_df)
        below_mean = jnp.sinh(t_stretch(log_level, lift_df))
        lift = given.mean - below_mean * jnp.sqrt((df + given.misfit) / given.precision)

        rate = (df + given.misfit) * (1 + below_mean**2) / 2
        mixing = draw_gamma(mixing_key, (lift_df + 1) / 2, len(lift)) / rate
        return noise._replace(mixing=mixing, lift=jnp.maximum(lift, 0.0))

    def integrated(self, masses: Masses, noise: Noise, squares: Callable[[], Array]) -> Array:
        """Integrate each row's ``masses`` over the prior of its lift, and then of its λ."""
        _, lift = _values(noise)
        return StudentT().integrated(
            lambda factor, _: self._over_lift(masses, noise, factor),
            noise,
            lambda: squares() + _mixing(noise) * lift**2,
        )


def _values(noise: Noise) -> tuple[Array, Array]:
    """Return the skew and each row's lift, which are never None under these laws."""
    assert noise.skew is not None and noise.lift is not None
    return noise.skew, noise.lift


def _mixing(noise: Noise) -> Array | float:
    """Return each row's λ, which is 1 under normal tails."""
    return 1.0 if noise.mixing is None else noise.mixing


def _log_skew_prior(noise: Noise) -> Array:
    """Return the log density of atanh(skew / `SKEW_MAX`) under the uniform prior on the skew."""
    skew, _ = _values(noise)
    return jnp.log1p(-((skew / SKEW_MAX) ** 2))
