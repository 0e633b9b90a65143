"""What the model expects of the errors, given the indicators of one row or of two.

Here u is an outcome less its structural mean, and s is the selection indicator. For a pair of rows
the expectations are the moments of a truncated bivariate normal (Rosenbaum 1961).

λ is the inverse Mills ratio, and ψ the factor by which the network changes its coefficient tau.
Errors spread by R = (I - rho W)⁻¹, which is R_A for selection and R_B for an outcome. Each kind of
pair identifies one component of the errors, such as the unit effects for a unit's own periods.

A *kind* of pair is one way in which two rows are related: as neighbours in one period or in two, as
two periods of one unit, or as members of one group.

A *regime* is an outcome equation, and its *structural mean* is what its regressors and fixed
effects give. A *state* is a value of s, and its *window* is the interval in which it puts
selection's error. The *propensity* is selection's linear index. A *direction* has the shape of a
point, and says how fast each input moves. A `Geometry` holds entries of R_B R_B' (``variance``),
R_B R_A' (``shared``) and (R_B R_B' - I) / rho (``spread``). A regime's ``unit_spread`` multiplies
the last, and is 0 if its unit effects spread as its other errors do.

The formulas here are for a correction that is linear in selection's error. `curves` has what any
other `Series` changes in them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from spsel._utils.compiling import Program
from spsel.estimators.twostep import curves
from spsel.estimators.twostep.curves import CurveMoments
from spsel.estimators.twostep.geometry import Entries, Geometry
from spsel.estimators.twostep.pairs import Kind, Pairs
from spsel.estimators.twostep.parameters import Leaf, Parameters, Regime, Selection
from spsel.families import Observation
from spsel.families.normal.moments import PairMoments
from spsel.families.series import Series

_EDGE = 0.9999  # of the correlation of two selection errors


class Index(NamedTuple):
    """A number for each row, such as a linear index, with shifts that serve to differentiate.

    A row's number enters the row's own terms, the pairs of which it is the first row, and those of
    which it is the second. Each of these three roles has a shift, so a derivative can move it
    alone.
    """

    values: ArrayLike  # (rows,)
    shift: ArrayLike  # (3,) added in a row's own terms, and as a pair's first and second row

    def of_rows(self) -> Array:
        """Return (rows,): the values in the rows' own terms."""
        return jnp.asarray(self.values) + jnp.asarray(self.shift)[0]

    def of_pairs(self, pairs: Pairs) -> Array:
        """Return (2, pairs): the values at each pair's first row and at its second."""
        return jnp.asarray(self.values)[pairs.rows] + jnp.asarray(self.shift)[1:, None]


class States(NamedTuple):
    """The values of the indicator: those that were seen, or others that a simulation may draw."""

    rows: Observation
    pairs: Observation  # (2, pairs)


class SelectionInputs(NamedTuple):
    """The inputs of `condition` that a derivative may move."""

    parameters: Selection
    propensity: Index
    variance: Entries  # R_A R_A'
    series: Series


class SelectionMoments(NamedTuple):
    """The moments of the selection errors, given the indicators. They are the costly part."""

    sd: Array  # (rows,) of the error, once it has spread
    controls: Leaf  # (rows, terms) the correction's terms before ψ, of which the first is λ / sd
    narrowing: Leaf  # (rows,) what is taken from a variance, for each unit of squared covariance
    pairs: PairMoments
    scores: Array  # (pairs,) of a pair's likelihood, in the share of variance that its kind shows
    first_state: Array  # (pairs,) the indicator of each pair's first row
    curve: CurveMoments | None = None  # unless the correction is linear


@Program
def condition(
    point: SelectionInputs, direction: SelectionInputs, states: States, pairs: Pairs
) -> tuple[SelectionMoments, SelectionMoments]:
    """Return the selection errors' moments given ``states``, and their directional derivative."""

    def at(point: SelectionInputs) -> SelectionMoments:
        """Return the selection errors' moments at this point, for single rows and for pairs."""
        parameters, index, variance, series = point
        cuts = parameters.cuts
        group = parameters.group_variance
        sd = jnp.sqrt(_in_rows(1.0, group, variance.rows))
        window = states.rows.given(cuts).window(index.of_rows(), sd)

        sd_product = sd[pairs.rows].prod(0)
        covariance = pairs.covariance(1.0, parameters.unit_variance, group, variance.pairs)
        windows = states.pairs.given(cuts).window(index.of_pairs(pairs), sd[pairs.rows])
        correlation = jnp.clip(covariance / sd_product, -_EDGE, _EDGE)
        has_curved_pairs = pairs.which.size and not series.is_linear
        paired = windows.of_pairs(correlation, 2 * series.degree if has_curved_pairs else 0)
        # A rectangle's log probability has this derivative in the correlation (Price's theorem).
        scores = paired.second_cross * _covariance_slope(pairs, variance.pairs) / sd_product

        controls = (window.mean() / sd)[:, None]
        curve = None
        if not series.is_linear:
            curve = curves.curve_moments(series, window, sd, paired.derivatives or {}, pairs.rows)
            controls = curve.rows[: series.degree].T
            paired = paired._replace(derivatives=None)
        narrowing = window.narrowing() / sd**2
        first_state = states.pairs.value[0]
        return SelectionMoments(sd, controls, narrowing, paired, scores, first_state, curve)

    return jax.jvp(at, (point,), (direction,))


def _in_rows(whole: ArrayLike, group: ArrayLike, spread: Array) -> Array:
    """Return a covariance of two errors of the same row, once they have spread.

    ``whole`` is their covariance before they spread, and ``group`` the part of it that the groups'
    effects give, which does not spread. ``spread`` is the diagonal of R R'.
    """
    return jnp.subtract(whole, group) * spread + group


def _covariance_slope(pairs: Pairs, spread: Array) -> Array:
    """Return the derivative of each pair's covariance in the component that its kind identifies.

    That is the pair's entry of R R' in ``spread``, or 1 for the members of a group.
    """
    return spread.at[..., pairs.part(Kind.GROUP_MEMBERS)].set(1.0)


class Losses(NamedTuple):
    """What fitting an outcome's dummies takes from the average square and product.

    The last axis is for each unit of ``variance``, ``unit_variance`` and ``unit_spread``.
    """

    squares: Leaf  # (3,)
    products: Leaf  # (kinds of pair, 3)
    narrowing: ArrayLike  # the average share of selection's variance that an indicator explains


class ByRow(NamedTuple):
    """What the model expects of one regime's u in each row, given the row's indicator."""

    correction: Array  # E[u | s] = tau ψ λ
    variance: Array  # Var(u | s), Ding and Egger's eq. 13


class ByPair(NamedTuple):
    """What the model expects of one regime's u in each pair, given both rows' indicators."""

    product: Array  # E[u_1 u_2 | s_1, s_2]
    means: Array | None  # (2, pairs) E[u | s_1, s_2] at either end
    levers: Array | None  # (2, pairs) their derivatives in the covariance that the kind shows


class OfPairs(NamedTuple):
    """The expectations for the pairs of one kind. What no moment reads of that kind is None."""

    scores: Array | None
    regimes: tuple[ByPair, ...]
    across: Array | None  # E[u_1 u_2 | s_1, s_2], with each row in its own regime


class Expected(NamedTuple):
    """All the expectations that the moments compare the data with."""

    rows: tuple[ByRow, ...]  # for each regime
    pairs: tuple[OfPairs, ...]  # for each kind


def expectations(
    parameters: Parameters,
    moments: SelectionMoments,
    geometries: list[Geometry],
    losses: list[Losses],
    weights: list[Array],
    between_regimes: Array | None,
    pairs: Pairs,
) -> Expected:
    """Return what the model expects of every row and every pair, given the indicators.

    ``geometries``, ``losses`` and the rows' ``weights`` have an entry for each regime.
    ``between_regimes`` is (2, pairs): R_1 R_0' at the pairs, with either end in regime 1.
    """
    by_row = []
    by_pair = []
    loadings = []
    lost_products = []
    for regime, geometry, lost, weight in zip(
        parameters.regimes, geometries, losses, weights, strict=True
    ):
        correction, explained = _given_own_indicator(regime, geometry, moments)
        components = _left_by_selection(regime, lost.narrowing)
        if moments.curve:
            average = jnp.average(explained / geometry.variance.rows, weights=weight)
            components = components.at[0].set(regime.variance - average)
        variance = _in_rows(regime.variance, regime.group_variance, geometry.variance.rows)
        variance += regime.unit_spread * geometry.spread.rows
        by_row.append(ByRow(correction, variance - explained - lost.squares @ components))
        loadings.append(_loadings(regime, geometry, moments.sd, pairs))
        by_pair.append(_by_pair(regime, geometry, moments, loadings[-1], pairs))
        lost_products.append(lost.products @ components)

    across = None
    if parameters.across is not None and between_regimes is not None:
        # Only pairs with one row in each regime count, so the first row's state tells both.
        in_regime_1 = jnp.stack([moments.first_state > 0, moments.first_state == 0])
        spread = jnp.where(in_regime_1[0], between_regimes[0], between_regimes[1])
        mixed_loadings = jnp.where(in_regime_1[None], loadings[1], loadings[0])
        unconditional = pairs.covariance(*parameters.across, spread)
        across = unconditional + _added_by_selection(mixed_loadings, moments.pairs)
    if moments.curve and moments.curve.pairs:
        by_pair, across = _with_curves(
            by_pair, across, parameters, moments, geometries, loadings, pairs
        )

    def of_kind(kind: Kind) -> OfPairs:
        """Cut out the pairs of one kind, and subtract what fitted dummies take from them."""
        all_kinds = OfPairs(moments.scores, tuple(by_pair), across)
        this_kind = jax.tree.map(lambda values: values[..., pairs.part(kind)], all_kinds)
        regimes = [
            regime._replace(product=regime.product - lost[kind])
            for regime, lost in zip(this_kind.regimes, lost_products, strict=True)
        ]
        if kind in (Kind.OWN_PERIODS, Kind.GROUP_MEMBERS):
            return this_kind._replace(regimes=tuple(regimes))
        products_only = tuple(ByPair(regime.product, None, None) for regime in regimes)
        return OfPairs(None, products_only, this_kind.across)

    return Expected(tuple(by_row), tuple(map(of_kind, Kind)))


def _given_own_indicator(
    regime: Regime, geometry: Geometry, moments: SelectionMoments
) -> tuple[Array, Array]:
    """Return the mean of u given each row's indicator, and what that takes from u's variance."""
    if moments.curve and geometry.curve:
        return curves.by_row(regime.tau, geometry.curve, moments.curve)
    shared = geometry.shared_in_mean
    unspread = regime.group_covariance * (1 - shared)  # what the first term lacks for groups
    correction = shared * (moments.controls @ regime.tau) + unspread * moments.controls[:, 0]
    return correction, (regime.covariance * shared + unspread) ** 2 * moments.narrowing


def _with_curves(
    by_pair: list[ByPair],
    across: Array | None,
    parameters: Parameters,
    moments: SelectionMoments,
    geometries: list[Geometry],
    loadings: list[Array],
    pairs: Pairs,
) -> tuple[list[ByPair], Array | None]:
    """Add the higher terms' part to the expectations of each regime's pairs, and ``across`` two.

    ``loadings`` holds each regime's `_loadings`.
    """
    curve = moments.curve
    assert curve is not None
    entries = [geometry.curve for geometry in geometries if geometry.curve]
    q = jnp.where(pairs.same_period, 1.0, parameters.selection.unit_variance)
    sd = moments.sd[pairs.rows]
    sd_of_loadings = jnp.stack([sd, sd[::-1]])

    ends = []
    curved = []
    for e, (product, means, levers) in enumerate(by_pair):
        covariances = loadings[e] * sd_of_loadings
        regime = parameters.regimes[e]
        first, second = curves.ends_of(regime, entries[e], covariances, pairs.same_period, q)
        ends.append((first, second))
        product += curves.added_to_product(first, second, entries[e].both, q, curve)
        added = jnp.stack([curves.added_to_mean(end, curve) for end in ends[e]])
        curved.append(ByPair(product, jnp.asarray(means) + added, levers))
    if across is None:
        return curved, None

    def by_regime(where_0: curves.End, where_1: curves.End) -> curves.End:
        """Pick each pair's values by the state of its first row."""
        return jax.tree.map(partial(jnp.where, moments.first_state == 0), where_0, where_1)

    mixed = by_regime(ends[0][0], ends[1][0]), by_regime(ends[1][1], ends[0][1])
    # The mean of both regimes' sums is right to first order in the difference of their rhos.
    both = jax.tree.map(lambda *sums: sum(sums) / 2, entries[0].both, entries[1].both)
    return curved, across + curves.added_to_product(*mixed, both, q, curve)


def _by_pair(
    regime: Regime, geometry: Geometry, moments: SelectionMoments, loadings: Array, pairs: Pairs
) -> ByPair:
    """Return the product and the means of u in each pair, given both rows' indicators.

    ``loadings`` is the result of `_loadings`.
    """
    components = regime.variance, regime.unit_variance, regime.group_variance
    covariance = pairs.covariance(*components, geometry.variance.pairs)
    covariance += regime.unit_spread * geometry.spread.pairs
    own_row, other_row = loadings
    first_moments = moments.pairs.first
    means = own_row * first_moments + other_row * first_moments[::-1]
    loading_slopes = _covariance_slope(pairs, geometry.shared.pairs) / moments.sd[pairs.rows[::-1]]
    levers = loading_slopes * first_moments[::-1]
    return ByPair(covariance + _added_by_selection(loadings, moments.pairs), means, levers)


def _loadings(regime: Regime, geometry: Geometry, sd: Array, pairs: Pairs) -> Array:
    """Return the covariances of u, at each end of a pair, with the standardised selection errors.

    The shape is (2, ends, pairs). Along the first axis, the selection error is that of the end's
    own row, and then that of the pair's other row.
    """
    own_row = _in_rows(regime.covariance, regime.group_covariance, geometry.shared.rows) / sd
    components = regime.covariance, regime.unit_covariance, regime.group_covariance
    other_row = jnp.stack([pairs.covariance(*components, end) for end in geometry.shared.pairs])
    return jnp.stack([own_row[pairs.rows], other_row / sd[pairs.rows[::-1]]])


def _added_by_selection(loadings: Array, moments: PairMoments) -> Array:
    """Return what conditioning on the two indicators adds to E[u_1 u_2], given the `_loadings`."""
    own_row, other_row = loadings
    first = own_row[0] * other_row[1] * moments.second_own[0]
    second = other_row[0] * own_row[1] * moments.second_own[1]
    cross = (own_row[0] * own_row[1] + other_row[0] * other_row[1]) * moments.second_cross
    return first + second + cross


def _left_by_selection(regime: Regime, narrowing: ArrayLike) -> Array:
    """Return roughly what the indicators leave of the outcome's three components of variance.

    The components are those of `Losses`: the variance less the groups' part, the variance of the
    unit effects, and their spread.

    ``narrowing`` is the average share of selection's variance that an indicator explains.
    """
    explained = regime.covariance * narrowing
    variance = regime.variance - regime.group_variance - explained * regime.covariance
    unit_variance = regime.unit_variance - explained * regime.unit_covariance
    return jnp.stack([variance, unit_variance, regime.unit_spread])
