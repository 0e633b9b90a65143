"""Stage 2 as a list of moments, with one for each parameter.

A moment is a sum over rows, or over pairs of rows, of terms that have mean zero given the
indicators of those rows. The same list is evaluated on the data and on simulated data sets.

A regime is an outcome equation, and ``e`` is its number. An outcome's structural mean is the part
that its regressors and fixed effects give, without the selection correction.

A *kind* of pair is one way in which two rows are related: as neighbours in one period or in two, as
two periods of one unit, or as members of one group.

An *indicator* is a row's left side of selection. tau is the covariance of an outcome's error with
selection's, and sigma is that error's s.d. A pair's *ends* are its two rows. A *restriction* is an
equation among the parameters alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spsel.estimators.twostep.expectations import Expected
from spsel.estimators.twostep.pairs import Kind, Pairs
from spsel.estimators.twostep.parameters import Leaf, Parameters

Part = Literal["selection", "regime", "across"]  # of the parameters


class StructuralErrors(NamedTuple):
    """One regime's outcomes in a data set, less their structural mean."""

    rows: Array  # (rows,)
    pairs: Array  # (2, pairs)
    weight: Array  # (rows,) 0 where the outcome is not seen, or is fitted exactly


class Evidence(NamedTuple):
    """Everything that the moments read: the parameters, the errors, and their expectations."""

    parameters: Parameters
    expected: Expected
    errors: tuple[StructuralErrors, ...]  # for each regime
    correlations: tuple[Array, ...]  # those that the fit holds fixed, and else 0
    pairs: Pairs


class Moment(NamedTuple):
    """One estimating equation of stage 2. The mean's stands for one equation an instrument."""

    name: str
    parameter: str  # the field of the parameters that it identifies
    over: Kind | Literal["rows", "fit"]  # "fit" marks a restriction, which has one term
    terms: Callable[[Evidence, int], Array]  # of the evidence and the regime
    part: Part = "regime"
    regime: int = 0

    @property
    def key(self) -> tuple[str, int]:
        """The name and the regime, under which `TermsByMoment` holds this moment."""
        return self.name, self.regime

    def leaf(self, tree: Parameters) -> Leaf:
        """Return the entry for this moment's parameter in a tree of values, places or masks."""
        part = tree.regimes[self.regime] if self.part == "regime" else getattr(tree, self.part)
        return getattr(part, self.parameter)


def _residuals(evidence: Evidence, e: int) -> Array:
    """Return each row's error less its selection correction.

    These are the terms of the mean. Its instruments and weights multiply them later.
    """
    return evidence.errors[e].rows - evidence.expected.rows[e].correction


def _squares(evidence: Evidence, e: int) -> Array:
    """Return each row's squared residual less its expected variance, times the row's weight."""
    excess = _residuals(evidence, e) ** 2 - evidence.expected.rows[e].variance
    return evidence.errors[e].weight * excess


def _is_seen(evidence: Evidence, e: int, kind: Kind) -> Array:
    """Return (2, pairs of this kind): whether the regime's outcome counts at each end of a pair."""
    return evidence.errors[e].weight[evidence.pairs.rows[:, evidence.pairs.part(kind)]] > 0


def _products(kind: Kind, evidence: Evidence, e: int) -> Array:
    """Return each pair's product of errors less its expectation, times the pair's weight.

    The term is 0 unless the outcome is seen in both rows.
    """
    first, second = evidence.errors[e].pairs[:, evidence.pairs.part(kind)]
    excess = first * second - evidence.expected.pairs[kind].regimes[e].product
    both_seen = _is_seen(evidence, e, kind).all(0)
    return jnp.where(both_seen, evidence.pairs.weights[kind] * excess, 0.0)


def _by_other_indicator(kind: Kind, evidence: Evidence, e: int) -> Array:
    """Return each pair's terms for the covariance of an outcome's effect with selection's.

    One row's indicator is informative about the outcome's error in another row that shares an
    effect with it. At each end that is seen, the error less its mean given both indicators is
    multiplied by the derivative of that mean in the covariance, which is held fixed.
    """
    _, means, levers = evidence.expected.pairs[kind].regimes[e]
    excess = evidence.errors[e].pairs[:, evidence.pairs.part(kind)] - jnp.asarray(means)
    terms = jax.lax.stop_gradient(jnp.asarray(levers)) * excess
    return evidence.pairs.weights[kind] * jnp.where(_is_seen(evidence, e, kind), terms, 0.0).sum(0)


def _indicators(kind: Kind, evidence: Evidence, _: int) -> Array:
    """Return each pair's weighted score, in the pairwise likelihood of the selection indicators."""
    return evidence.pairs.weights[kind] * jnp.asarray(evidence.expected.pairs[kind].scores)


def _across_regimes(kind: Kind, evidence: Evidence, _: int) -> Array:
    """Return each pair's weighted product of errors less its expectation, across two regimes.

    The term is 0 unless the pair has one row in each regime.
    """
    part = evidence.pairs.part(kind)
    seen = [_is_seen(evidence, e, kind) for e in (0, 1)]
    in_regime_1, in_regime_0 = (errors.pairs[:, part] for errors in evidence.errors[::-1])
    first, second = jnp.where(seen[1], in_regime_1, in_regime_0)
    excess = first * second - jnp.asarray(evidence.expected.pairs[kind].across)
    is_mixed = seen[0].any(0) & seen[1].any(0)
    return jnp.where(is_mixed, evidence.pairs.weights[kind] * excess, 0.0)


def _one_rho(evidence: Evidence, e: int) -> Array:
    """Return the one term of the restriction that the mean and the errors have the same rho."""
    regime = evidence.parameters.regimes[e]
    return (regime.rho_errors - regime.rho)[None]


def _fixed_correlation(evidence: Evidence, e: int) -> Array:
    """Return the one term of the restriction tau = r sigma, for a fixed correlation r."""
    regime = evidence.parameters.regimes[e]
    return (evidence.correlations[e] * jnp.sqrt(regime.variance) - regime.covariance)[None]


def _over_pairs(
    name: str, parameter: str, kind: Kind, terms: Callable[..., Array], part: Part = "regime"
) -> Moment:
    """Return a moment over the pairs of one kind, which is the first argument of ``terms``."""
    return Moment(name, parameter, kind, partial(terms, kind), part)


_OWN = Kind.OWN_PERIODS
_GROUP = Kind.GROUP_MEMBERS

UNIT_INDICATORS = _over_pairs("unit's indicators", "unit_variance", _OWN, _indicators, "selection")
OF_SELECTION = (
    _over_pairs("group's indicators", "group_variance", _GROUP, _indicators, "selection"),
    UNIT_INDICATORS,
)

MEAN = Moment("mean", "coef", "rows", _residuals)
# Given the mean, the moments of each list are linear in their parameters. The covariances with
# selection enter those of the variances squared, and so are solved first.
COVARIANCES = (
    _over_pairs("unit's other indicator", "unit_covariance", _OWN, _by_other_indicator),
    _over_pairs("group's other indicator", "group_covariance", _GROUP, _by_other_indicator),
)
SQUARES = Moment("squares", "variance", "rows", _squares)
OWN_PERIODS = _over_pairs("own periods", "unit_variance", _OWN, _products)
VARIANCES = (
    SQUARES,
    OWN_PERIODS,
    _over_pairs("neighbours' periods", "unit_spread", Kind.NEIGHBOURS_PERIODS, _products),
    _over_pairs("group's members", "group_variance", _GROUP, _products),
)
NEIGHBOURS = _over_pairs("neighbours", "rho_errors", Kind.NEIGHBOURS, _products)
# Each serves a parameter that the mean's instruments leave open.
RESTRICTIONS = (
    Moment("one rho", "rho", "fit", _one_rho),
    Moment("fixed correlation", "covariance", "fit", _fixed_correlation),
)
OF_A_REGIME = (MEAN, *COVARIANCES, *VARIANCES, NEIGHBOURS, *RESTRICTIONS)

ACROSS_REGIMES = (
    _over_pairs("mixed neighbours", "covariance", Kind.NEIGHBOURS, _across_regimes, "across"),
    _over_pairs("mixed own periods", "unit_covariance", _OWN, _across_regimes, "across"),
    _over_pairs("mixed group's members", "group_covariance", _GROUP, _across_regimes, "across"),
)

TermsByMoment = dict[tuple[str, int], Leaf]  # under each moment's key, on the device or on the host


def moments_of(parameters: Parameters) -> list[Moment]:
    """Return every moment that a model with these parameters may have, in use or not."""
    moments = list(OF_SELECTION)
    for e in range(len(parameters.regimes)):
        moments += [moment._replace(regime=e) for moment in OF_A_REGIME]
    if parameters.across:
        moments += ACROSS_REGIMES
    return moments


def terms_of(evidence: Evidence) -> TermsByMoment:
    """Return the terms of every moment, under the moment's key."""
    moments = moments_of(evidence.parameters)
    return {moment.key: moment.terms(evidence, moment.regime) for moment in moments}
