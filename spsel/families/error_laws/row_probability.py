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

# Without this barrier, XLA would work out a row's numbers again for each node and derivative.
_apart = lax.optimization_barrier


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
        parts, df = _apart((parts, self.df))
        if df is None:
            joint = _log_probability(self.observation, parts, index)
        else:
            joint = _over_mixing(self.observation, parts, index, df)
        return self.observation.where_seen(joint, quick_log_cdf(index))


def _over_mixing(observation: Observation, parts: _Parts, index: Array, df: Array) -> Array:
    """Integrate `_log_probability` over λ, on nodes that reach down to an outlier's posterior."""
    shape = df / 2
    error = observation.where_seen(observation.value - parts.mean, 0.0)
    variance = parts.loading**2 + parts.normal**2
    if parts.folded is not None:  # on the side of the long tail, |u| explains the error too
        variance += jnp.where(error * parts.folded > 0, parts.folded**2, 0.0)
    reach = jnp.sqrt(2 * _CUT / shape)
    low = (
        -jnp.log1p(error**2 / variance / df)
        - reach / 2
        - jnp.sqrt(reach**2 / 4 + (_CUT / shape) ** 2)
    )
    spacing = (jnp.log1p(reach + _CUT / shape) - low) / (_MIXING_NODES - 1)

    # The nodes of all rows are laid end to end, as if each were a row.
    log_mixing = _apart(low[None] + np.arange(_MIXING_NODES)[:, None] * spacing[None])
    repeated = jax.tree.map(lambda leaf: jnp.tile(leaf, _MIXING_NODES), (observation, parts, index))
    observation, parts, index = repeated
    at_nodes = _log_probability(observation, parts.given_mixing(log_mixing.ravel()), index)
    log_prior = shape[None] * (log_mixing - jnp.expm1(log_mixing))
    terms = _apart(log_prior + at_nodes.reshape(log_mixing.shape))
    total = jax.nn.logsumexp(terms, axis=0)
    return total + jnp.log(spacing) + shape * (jnp.log(shape) - 1) - gammaln(shape)


def _log_probability(observation: Observation, parts: _Parts, index: Array) -> Array:
    """Return the log probability of the data and of selection, in the rows that are seen."""
    mean, loading, folded, normal = parts = _apart(parts)
    if folded is None:
        sd, angle = _apart((jnp.sqrt(loading**2 + normal**2), jnp.arcsinh(loading / normal)))
        return observation.log_probability(mean, sd, index, angle)

    # Given the outcome, -e and -u are jointly normal, and each has an upper limit.
    sd = jnp.sqrt(loading**2 + folded**2 + normal**2)
    error = observation.where_seen((observation.value - mean) / sd, 0.0)
    of_selection = (index * sd + loading * error) * lax.rsqrt(folded**2 + normal**2)
    of_folded = folded * error * lax.rsqrt(loading**2 + normal**2)
    angle = -jnp.arcsinh(loading * folded / (sd * normal))
    density = log_density(error) + jnp.log(2 / sd)
    exact = density + log_bivariate_cdf(*_apart((of_selection, of_folded, angle)))
    if not isinstance(observation, Interval):
        return exact

    window = observation.window(mean, sd)
    turned = parts._replace(loading=window.sign * loading, folded=window.sign * folded)
    mass = window.log_probability(lambda end: _log_skewed_tail(turned, index, end))
    return jnp.where(observation.is_exact, exact, mass)


def _log_skewed_tail(parts: _Parts, index: Array, end: Array) -> Array:
    """Return the log probability that e > -index and that the standardised outcome > -``end``.

    It is twice a trivariate normal probability, that of u > 0 as well. Plackett's (1954) identity
    gives it from the symmetric law's, by an integral over the correlation of u with the outcome.
    """
    _, loading, folded, normal = parts
    assert folded is not None
    own_sd = jnp.sqrt(folded**2 + normal**2)
    symmetric = log_bivariate_cdf(*_apart((index, end, jnp.arcsinh(loading / own_sd))))
    path = jnp.stack([index, end, jnp.arctan2(loading, own_sd), jnp.arctan(folded / normal)])
    gained = _along_path(_apart(path), lax.stop_gradient(symmetric))
    gained *= jnp.exp(lax.stop_gradient(symmetric) - symmetric)
    return symmetric + jnp.log(jnp.maximum(1 + gained, _LEAST_RATIO))


@jax.custom_jvp
def _along_path(point: Array, log_unit: Array) -> Array:
    """Return what the skew adds to a tail's probability, in units of exp(``log_unit``).

    ``point`` is (4, rows): selection's index, the tail's end, the arcsine of the outcome's
    correlation with e, and the last turn. The correlation with u runs from 0 as the sine of a turn,
    times the largest value that it can have.
    """
    index, end, tilt, last_turn = point[:, None]
    places, weights = (part[:, None] for part in _PATH)
    largest, shift = _apart((jnp.cos(tilt), jnp.sin(tilt) * end))
    half_tangent = _apart(jnp.tan(last_turn / 2))
    # The nodes are even in the tangent of half the turn, which spares each a sine.
    tangent = half_tangent * (1 + places) / 2
    secant_square = 1 + tangent**2
    room = largest * (1 - tangent**2) / secant_square
    rest = 1 - (2 * largest * tangent / secant_square) ** 2
    root = jnp.sqrt(rest)
    selected = normal_cdf((index * rest - shift) / (root * room))
    height = jnp.exp(jnp.minimum(-(end**2) / (2 * rest) - log_unit[None], 300.0))
    terms = _apart(weights * height * selected * room / (root * secant_square))
    return half_tangent[0] / np.pi * terms.sum(0)


@_along_path.defjvp
def _along_path_jvp(arguments: tuple, change: tuple) -> tuple[Array, Array]:
    """Return `_along_path` and its derivative in the point, in closed form.

    Each derivative of a trivariate normal probability is one of fewer variables. That spares a
    likelihood the derivatives of every node.
    """
    point, log_unit = arguments
    index, end, tilt, last_turn = point
    with_e = jnp.sin(tilt)
    largest = jnp.cos(tilt)
    with_u = largest * jnp.sin(last_turn)
    room = largest * jnp.cos(last_turn)
    root = jnp.sqrt(1 - with_u**2)
    end_given_index = (end - with_e * index) / largest
    index_given_end = (index - with_e * end) / largest

    def excess(limit: Array, other: Array, angle: Array, edge: Array) -> Array:
        """Return the density at an edge, times what the skew adds to the rest's probability."""
        joint = log_bivariate_cdf(*_apart((limit, other, angle)))
        scale = log_density(edge) - log_unit
        return 2 * jnp.exp(scale + joint) - jnp.exp(scale + quick_log_cdf(limit))

    in_index = excess(end_given_index, 0 * end, jnp.arcsinh(jnp.tan(last_turn)), index)
    in_end = excess(
        index_given_end, -with_u * end / root, -jnp.arcsinh(with_e * with_u / room), end
    )
    corner = jnp.exp(log_density(index) + log_density(end_given_index) - log_unit) / largest
    in_with_e = corner * (2 * normal_cdf(-jnp.tan(last_turn) * end_given_index) - 1)
    in_with_u = 2 * jnp.exp(log_density(end / root) + log_density(0 * end) - log_unit) / root
    in_with_u *= normal_cdf((index * root**2 - with_e * end) / (root * room))

    in_tilt = in_with_e * largest - in_with_u * with_e * jnp.sin(last_turn)
    slopes = jnp.stack([in_index, in_end, in_tilt, in_with_u * room])
    return _along_path(point, log_unit), (_apart(slopes) * change[0]).sum(0)
