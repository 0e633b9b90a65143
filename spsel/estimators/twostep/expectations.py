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
from spsel.estimators.twostep.parameters import Leaf, Parameters, Regime, Selection
from spsel.families import Observation
from spsel.families.normal.moments import PairMoments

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
    propensity: Index
    variance: Entries  # R_A R_A'


class Given(NamedTuple):
    """What the indicators say of the selection errors. It is the costly part."""

    sd: Array  # (rows,) of the error, once it has spread
    controls: Leaf  # (rows, terms) the correction's terms before ψ: λ / sd
    narrowing: Leaf  # (rows,) what is taken from a variance, for each unit of squared covariance
    pairs: PairMoments
    scores: Array  # (pairs,) of a pair's likelihood, in the share of variance that its kind shows
    first_state: Array  # (pairs,)


@Program
def condition(
    point: SelectionPoint, direction: SelectionPoint, states: States, pairs: Pairs
) -> tuple[Given, Given]:
    """Also the derivative along ``direction``."""

    def at(point: SelectionPoint) -> Given:
        parameters, index, variance = point
        cuts = jnp.cumsum(jnp.exp(parameters.log_gaps))
        group = parameters.group_variance
        sd = jnp.sqrt(_in_rows(1.0, group, variance.rows))
        window = states.rows.given(cuts).window(index.of_rows(), sd)
        both = sd[pairs.rows].prod(0)
        covariance = pairs.covariance(1.0, parameters.unit_variance, group, variance.pairs)
        windows = states.pairs.given(cuts).window(index.of_pairs(pairs), sd[pairs.rows])
        paired = windows.of_pairs(jnp.clip(covariance / both, -_EDGE, _EDGE))
        # A rectangle's log probability has this derivative in the correlation (Price's theorem).
        scores = paired.second_cross * _reach(pairs, variance.pairs) / both
        controls = (window.mean() / sd)[:, None]
        narrowing = window.narrowing() / sd**2
        return Given(sd, controls, narrowing, paired, scores, states.pairs.value[0])

    return jax.jvp(at, (point,), (direction,))


def _in_rows(whole: ArrayLike, group: ArrayLike, spread: Array) -> Array:
    """A covariance within a row, from that of the errors and the diagonal of R R'."""
    return jnp.subtract(whole, group) * spread + group


def _reach(pairs: Pairs, spread: Array) -> Array:
    """The derivative of a pair's covariance in the component that its kind shows."""
    return spread.at[..., pairs.part(Kind.GROUP_MEMBERS)].set(1.0)


class Losses(NamedTuple):
    """What fitting an outcome's dummies takes from the average square and product.

    The last axis is for each unit of ``variance``, ``unit_variance`` and ``unit_spread``.
    """

    squares: Leaf  # (3,)
    products: Leaf  # (kinds of pair, 3)
    narrowing: ArrayLike  # the average share of selection's variance that an indicator explains


class ByRow(NamedTuple):
    correction: Array  # E[u | s] = tau ψ λ
    variance: Array  # Var(u | s), Ding and Egger's eq. 13


class ByPair(NamedTuple):
    product: Array  # E[u_1 u_2 | s_1, s_2]
    means: Array | None  # (2, pairs) E[u | s_1, s_2] at either end
    levers: Array | None  # (2, pairs) their derivatives in the covariance that the kind shows


class OfPairs(NamedTuple):
    """For the pairs of one kind. What no moment reads of that kind is None."""

    scores: Array | None
    regimes: tuple[ByPair, ...]
    across: Array | None  # E[u_1 u_2 | s_1, s_2], with each row in its own regime


class Expected(NamedTuple):
    rows: tuple[ByRow, ...]  # for each regime
    pairs: tuple[OfPairs, ...]  # for each kind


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
    lost_products = []
    for regime, shape, lost in zip(parameters.regimes, geometries, losses, strict=True):
        left = _left_by_selection(regime, lost.narrowing)
        loadings.append(_loadings(regime, shape, given.sd, pairs))
        by_row.append(_by_row(regime, shape, given, lost.squares @ left))
        by_pair.append(_by_pair(regime, shape, given, loadings[-1], pairs))
        lost_products.append(lost.products @ left)
    across = None
    if parameters.across is not None and between_regimes is not None:
        in_second = jnp.stack([given.first_state > 0, given.first_state == 0])
        reach = jnp.where(in_second[0], between_regimes[0], between_regimes[1])
        mixed = jnp.where(in_second[None], loadings[1], loadings[0])
        across = pairs.covariance(*parameters.across, reach) + _selected(mixed, given.pairs)

    def of_kind(kind: Kind) -> OfPairs:
        whole = OfPairs(given.scores, tuple(by_pair), across)
        own = jax.tree.map(lambda x: x[..., pairs.part(kind)], whole)
        regimes = [
            regime._replace(product=regime.product - lost[kind])
            for regime, lost in zip(own.regimes, lost_products, strict=True)
        ]
        if kind in (Kind.OWN_PERIODS, Kind.GROUP_MEMBERS):
            return own._replace(regimes=tuple(regimes))
        return OfPairs(None, tuple(ByPair(x.product, None, None) for x in regimes), own.across)

    return Expected(tuple(by_row), tuple(map(of_kind, Kind)))


def _by_row(regime: Regime, shape: Geometry, given: Given, lost: Array) -> ByRow:
    shared = shape.shared_in_mean
    unspread = regime.group_covariance * (1 - shared)  # what the first term lacks for groups
    correction = shared * (given.controls @ regime.tau) + unspread * given.controls[:, 0]
    variance = _in_rows(regime.variance, regime.group_variance, shape.variance.rows)
    variance += regime.unit_spread * shape.spread.rows
    explained = (regime.covariance * shared + unspread) ** 2 * given.narrowing
    return ByRow(correction, variance - explained - lost)


def _by_pair(
    regime: Regime, shape: Geometry, given: Given, loadings: Array, pairs: Pairs
) -> ByPair:
    components = regime.variance, regime.unit_variance, regime.group_variance
    covariance = pairs.covariance(*components, shape.variance.pairs)
    covariance += regime.unit_spread * shape.spread.pairs
    own_row, other_row = loadings
    first = given.pairs.first
    means = own_row * first + other_row * first[::-1]
    levers = _reach(pairs, shape.shared.pairs) / given.sd[pairs.rows[::-1]] * first[::-1]
    return ByPair(covariance + _selected(loadings, given.pairs), means, levers)


def _loadings(regime: Regime, shape: Geometry, sd: Array, pairs: Pairs) -> Array:
    """(2, ends, pairs): u's covariance with its own row's standardised error, then the other's."""
    own_row = _in_rows(regime.covariance, regime.group_covariance, shape.shared.rows) / sd
    components = regime.covariance, regime.unit_covariance, regime.group_covariance
    other_row = jnp.stack([pairs.covariance(*components, end) for end in shape.shared.pairs])
    return jnp.stack([own_row[pairs.rows], other_row / sd[pairs.rows[::-1]]])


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
    variance = regime.variance - regime.group_variance - explained * regime.covariance
    unit_variance = regime.unit_variance - explained * regime.unit_covariance
    return jnp.stack([variance, unit_variance, regime.unit_spread])
