"""The probability of a row's outcome and its selection, where the own noise is not ideal.

An outcome's error is a multiple of selection's standardised error e, plus its *own noise*. That
noise may have its own variance in each row, t tails, and a skew, as `skewed` describes. Here the
law's latent variables are integrated out, which a likelihood needs. Given the t law's mixing
variable λ, the skew's |u| has a closed form or nearly so. λ is left to a quadrature.

An *angle* is atanh of a correlation. A row is selected if e > -index.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from spsel.families.base import Observation
from spsel.families.error_laws.skewed import centre_and_scale
from spsel.families.interval import Interval
from spsel.families.normal.log_bivariate import log_bivariate_cdf
from spsel.families.normal.moments import log_density, normal_cdf
from spsel.families.normal.tails import quick_log_cdf

_MIXING_NODES = 24  # in log λ, where the trapezoid rule converges geometrically
_CUT = 14.0  # those nodes reach to where the density of log λ has fallen by e to this power
_PATH = np.polynomial.legendre.leggauss(20)  # for the integral in `_log_skewed_tail`
_LEAST_RATIO = 1e-12  # of a skewed tail to the symmetric one; a smaller one is lost in rounding


class _Parts(NamedTuple):
    """A latent outcome as mean + loading × e + folded × |u| + normal × n, each of shape (rows,).

    e, u and n are independent standard normals. ``folded`` is None without a skew.
    """

    mean: Array
    loading: Array
    folded: Array | None
    normal: Array

    def given_mixing(self, log_mixing: Array) -> "_Parts":
        """Return the parts with the own noise divided by √λ."""
        factor = jnp.exp(-log_mixing / 2)
        folded = None if self.folded is None else self.folded * factor
        return self._replace(folded=folded, normal=self.normal * factor)


class WithNoise(NamedTuple):
    """An exact, censored or interval outcome together with its own noise's law in each row.

    It stands in for the `Observation` in `log_joint`. A field is None if the law lacks it.
    """

    observation: Observation
    log_spread: Array | None  # the log of the factor on the noise's variance
    df: Array | None
    skew: Array | None

    @property
    def has_scale(self) -> bool:
        """True, as the data show the s.d. of such an outcome."""
        return True

    @property
    def n_cuts(self) -> int:
        """0, as such an outcome has no cut points to estimate."""
        return 0

    def given(self, cuts: object) -> "WithNoise":
        """Return the outcome as it is, since it has no ``cuts``."""
        return self

    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        """Return the log probability of each row's data together with the event e > -index.

        The error has this s.d. and angle with e, in a row whose ``log_spread`` is 0.
        """
        own_sd = sd / jnp.cosh(angle)
        if self.log_spread is not None:
            own_sd *= jnp.exp(self.log_spread / 2)
        skew = 0.0 if self.skew is None else self.skew
        centre, scale = centre_and_scale(skew, self.df)
        size = own_sd * scale
        parts = _Parts(
            mean=mean - size * skew * centre,
            loading=sd * jnp.tanh(angle),
            folded=None if self.skew is None else size * skew,
            normal=size * jnp.sqrt(1 - skew**2),
        )
        if self.df is None:
            joint = _log_probability(self.observation, parts, index)
        else:
            joint = _over_mixing(self.observation, parts, index, self.df)
        return self.observation.where_seen(joint, quick_log_cdf(index))


def _over_mixing(observation: Observation, parts: _Parts, index: Array, df: Array) -> Array:
    """Integrate `_log_probability` over λ, on nodes that reach down to an outlier's posterior."""
    shape = df / 2
    error = observation.where_seen(observation.value - parts.mean, 0.0)
    variance = parts.loading**2 + parts.normal**2
    if parts.folded is not None:  # on the side of the long tail, |u| explains the error too
        variance += jnp.where(error * parts.folded > 0, parts.folded**2, 0.0)
    reach = jnp.sqrt(2 * _CUT / shape)
    low = -jnp.log1p(error**2 / variance / df) - reach / 2 - jnp.hypot(reach / 2, _CUT / shape)
    spacing = (jnp.log1p(reach + _CUT / shape) - low) / (_MIXING_NODES - 1)

    @jax.checkpoint  # or the derivatives would keep every node's arrays
    def add_node(total: Array, count: Array) -> tuple[Array, None]:
        """Add, in logs, the node that lies ``count`` steps above the lowest."""
        log_mixing = low + count * spacing
        log_prior = shape * (log_mixing - jnp.expm1(log_mixing))
        term = log_prior + _log_probability(observation, parts.given_mixing(log_mixing), index)
        return jnp.logaddexp(total, term), None

    total, _ = lax.scan(add_node, jnp.full_like(low, -1e200), np.arange(float(_MIXING_NODES)))
    return total + jnp.log(spacing) + shape * (jnp.log(shape) - 1) - gammaln(shape)


def _log_probability(observation: Observation, parts: _Parts, index: Array) -> Array:
    """Return the log probability of the data and of selection, in the rows that are seen."""
    mean, loading, folded, normal = parts
    if folded is None:
        angle = jnp.arcsinh(loading / normal)
        return observation.log_probability(mean, jnp.hypot(loading, normal), index, angle)

    # Given the outcome, -e and -u are jointly normal, and each has an upper limit.
    sd = jnp.sqrt(loading**2 + folded**2 + normal**2)
    error = observation.where_seen((observation.value - mean) / sd, 0.0)
    of_selection = (index * sd + loading * error) / jnp.hypot(folded, normal)
    of_folded = folded * error / jnp.hypot(loading, normal)
    angle = -jnp.arcsinh(loading * folded / (sd * normal))
    density = log_density(error) + jnp.log(2 / sd)
    exact = density + log_bivariate_cdf(of_selection, of_folded, angle)
    if not isinstance(observation, Interval):
        return exact

    window = observation.window(mean, sd)
    turned = parts._replace(loading=window.sign * loading, folded=window.sign * folded)
    mass = window.log_probability(lambda end: _log_skewed_tail(turned, sd, index, end))
    return jnp.where(observation.is_exact, exact, mass)


def _log_skewed_tail(parts: _Parts, sd: Array, index: Array, end: Array) -> Array:
    """Return the log probability that e > -index and that (outcome - mean) / ``sd`` > -``end``.

    It is twice a trivariate normal probability, that of u > 0 as well. Plackett's (1954) identity
    gives it from the symmetric law's, by an integral over the correlation of u with the outcome.
    """
    _, loading, folded, normal = parts
    assert folded is not None
    own_sd = jnp.hypot(folded, normal)
    symmetric = log_bivariate_cdf(index, end, jnp.arcsinh(loading / own_sd))

    # The correlation runs from 0 as the sine of a turn, times the largest value that it can have.
    places, weights = (part[:, None] for part in _PATH)
    whole_turn = jnp.arctan(folded / normal)
    sine = jnp.sin(whole_turn[None] * (1 + places) / 2)
    largest = (own_sd / sd)[None]
    room = largest * jnp.sqrt(1 - sine**2)
    rest = 1 - (largest * sine) ** 2
    root = jnp.sqrt(rest)
    selected = normal_cdf((index[None] * rest - (loading / sd * end)[None]) / (root * room))
    height = jnp.exp(jnp.minimum(-(end**2)[None] / (2 * rest) - symmetric[None], 300.0))
    gained = whole_turn / (2 * np.pi) * (weights * height * selected * room / root).sum(0)
    return symmetric + jnp.log(jnp.maximum(1 + gained, _LEAST_RATIO))
