"""What the model expects of the errors, given the indicators of one row or of two.

Here u is an outcome less its structural mean. For a pair these are the moments of a truncated
bivariate normal (Rosenbaum 1961).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spsel._utils.compiling import Program
from spsel.estimators.twostep.geometry import Entries, Geometry
from spsel.estimators.twostep.pairs import Kind, Pairs
from spsel.estimators.twostep.parameters import Parameters, Regime, Selection
from spsel.gaussian.moments import PairMoments
from spsel.observations import Observation

_EDGE = 0.9999  # of the correlation of two selection errors


class Index(NamedTuple):
    """A number for each row, which a derivative can move in each of its three roles apart."""

    values: ArrayLike  # (rows,)
    shift: ArrayLike  # (3,) added in a row's own terms, and as a pair's first and second row

    def of_rows(self) -> Array:
        return jnp.asarray(self.values) + jnp.asarray(self.shift)[0]

    def of_pairs(self, pairs: Pairs) -> Array:
        return jnp.asarray(self.values)[pairs.rows] + jnp.asarray(self.shift)[1:, None]


class States(NamedTuple):
    """The indicators: those that were seen, or others that a simulation may draw."""

    rows: Observation
    pairs: Observation  # (2, pairs)


class SelectionPoint(NamedTuple):
    parameters: Selection
    index: Index
    variance: Entries  # R_A R_A'


class Given(NamedTuple):
    """What the indicators say of the selection errors. It is the costly part."""

    sd: Array  # (rows,) of the error, once it has spread
    controls: Array  # (rows, terms) the correction's terms before ψ: λ / sd
    narrowing: Array  # (rows,) what is taken from a variance, for each unit of squared covariance
    pairs: PairMoments
    unit_score: Array  # of the pairwise likelihood of a unit's periods, in Var(μ_A)
    first_state: Array  # (pairs,)


@Program
def condition(
    point: SelectionPoint, direction: SelectionPoint, states: States, pairs: Pairs
) -> tuple[Given, Given]:
    """Also the derivative along ``direction``."""

    def at(point: SelectionPoint) -> Given:
        parameters, index, variance = point
        cuts = jnp.cumsum(jnp.exp(parameters.log_gaps))
        sd = jnp.sqrt(variance.rows)
        window = states.rows.given(cuts).window(index.of_rows(), sd)
        reach = variance.pairs / sd[pairs.rows].prod(0)
        correlation = jnp.clip(
            pairs.by_period(1.0, parameters.unit_variance) * reach, -_EDGE, _EDGE
        )
        windows = states.pairs.given(cuts).window(index.of_pairs(pairs), sd[pairs.rows])
        paired = windows.of_pairs(correlation)
        # A rectangle's log probability has this derivative in the correlation (Price's theorem).
        unit_score = (paired.second_cross * reach)[pairs.part(Kind.OWN_PERIODS)]
        controls = (window.mean() / sd)[:, None]
        narrowing = window.narrowing() / sd**2
        return Given(sd, controls, narrowing, paired, unit_score, states.pairs.value[0])

    return jax.jvp(at, (point,), (direction,))


class Losses(NamedTuple):
    """What fitting an outcome's dummies takes from the average square and product.

    The last axis is for each unit of ``variance``, ``unit_variance`` and ``unit_spread``.
    """

    squares: ArrayLike  # (3,)
    products: ArrayLike  # (kinds of pair, 3)
    narrowing: ArrayLike  # the average share of selection's variance that an indicator explains


class ByRow(NamedTuple):
    correction: Array  # E[u | s] = tau ψ λ
    variance: Array  # Var(u | s), Ding and Egger's eq. 13


class ByPair(NamedTuple):
    products: tuple[Array, ...]  # by kind: E[u_1 u_2 | s_1, s_2]
    own_means: Array  # (2, pairs of a unit's periods) E[u | s_1, s_2] at either end
    own_levers: Array  # the same shape: their derivatives in Cov(μ_A, μ_B)


class OfPairs(NamedTuple):
    unit_score: Array
    regimes: tuple[ByPair, ...]
    across: Array | None  # (pairs,) E[u_1 u_2 | s_1, s_2], with each row in its own regime


class Expected(NamedTuple):
    rows: tuple[ByRow, ...]  # for each regime
    pairs: OfPairs


def expectations(
    parameters: Parameters,
    given: Given,
    geometries: list[Geometry],
    losses: list[Losses],
    between_regimes: Array | None,
    pairs: Pairs,
) -> Expected:
    """``between_regimes`` is R_1 R_0' at the pairs, with either end as the row of regime 1."""
    by_row = []
    by_pair = []
    loadings = []
    for regime, shape, lost in zip(parameters.regimes, geometries, losses, strict=True):
        left = _left_by_selection(regime, lost.narrowing)
        loadings.append(_loadings(regime, shape, given.sd, pairs))
        by_row.append(_by_row(regime, shape, given, lost.squares @ left))
        by_pair.append(_by_pair(regime, shape, given, loadings[-1], lost.products @ left, pairs))
    across = None
    if parameters.across is not None and between_regimes is not None:
        in_second = jnp.stack([given.first_state > 0, given.first_state == 0])
        reach = jnp.where(in_second[0], between_regimes[0], between_regimes[1])
        mixed = jnp.where(in_second[None], loadings[1], loadings[0])
        across = pairs.by_period(*parameters.across) * reach + _selected(mixed, given.pairs)
    return Expected(tuple(by_row), OfPairs(given.unit_score, tuple(by_pair), across))


def _by_row(regime: Regime, shape: Geometry, given: Given, lost: Array) -> ByRow:
    correction = shape.shared_in_mean * (given.controls @ regime.tau)
    variance = regime.variance * shape.variance.rows + regime.unit_spread * shape.spread.rows
    explained = (regime.covariance * shape.shared_in_mean) ** 2 * given.narrowing
    return ByRow(correction, variance - explained - lost)


def _by_pair(
    regime: Regime, shape: Geometry, given: Given, loadings: Array, lost: Array, pairs: Pairs
) -> ByPair:
    covariance = pairs.by_period(regime.variance, regime.unit_variance) * shape.variance.pairs
    covariance += regime.unit_spread * shape.spread.pairs
    product = covariance + _selected(loadings, given.pairs)
    own_row, other_row = loadings
    first = given.pairs.first
    means = own_row * first + other_row * first[::-1]
    levers = shape.shared.pairs / given.sd[pairs.rows[::-1]] * first[::-1]
    own = pairs.part(Kind.OWN_PERIODS)
    products = tuple(product[pairs.part(kind)] - lost[kind] for kind in Kind)
    return ByPair(products, means[:, own], levers[:, own])


def _loadings(regime: Regime, shape: Geometry, sd: Array, pairs: Pairs) -> Array:
    """(2, ends, pairs): u's covariance with its own row's standardised error, then the other's."""
    own_row = (regime.covariance * shape.shared.rows / sd)[pairs.rows]
    covariance = pairs.by_period(regime.covariance, regime.unit_covariance)
    other_row = covariance[None] * shape.shared.pairs / sd[pairs.rows[::-1]]
    return jnp.stack([own_row, other_row])


def _selected(loadings: Array, moments: PairMoments) -> Array:
    """What the two indicators add to E[u_1 u_2]."""
    own_row, other_row = loadings
    first = own_row[0] * other_row[1] * moments.second_own[0]
    second = other_row[0] * own_row[1] * moments.second_own[1]
    both = (own_row[0] * own_row[1] + other_row[0] * other_row[1]) * moments.second_cross
    return first + second + both


def _left_by_selection(regime: Regime, narrowing: ArrayLike) -> Array:
    """Roughly the outcome's three components of variance, given the indicators."""
    explained = regime.covariance * narrowing
    variance = regime.variance - explained * regime.covariance
    unit_variance = regime.unit_variance - explained * regime.unit_covariance
    return jnp.stack([variance, unit_variance, regime.unit_spread])
