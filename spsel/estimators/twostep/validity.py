"""The step from moment estimates of the errors' components to a valid covariance.

An error is the sum of a group's effect, a unit effect μ and a row's own error ε. Their variances
and covariances are estimated one at a time, so they need not form positive semidefinite matrices.
The subscript A marks selection, whose whole error has the variance 1. A regime is an outcome
equation, and tau is the covariance of its whole error with selection's.

A covariance is *valid* if it is positive semidefinite. The *whole error* is the sum of all three
parts. μ and ε *spread* over the network, and the group's effect does not. A *share* is a part of a
variance over the whole.
"""

from math import factorial

import numpy as np
from scipy import linalg

from spsel.estimators.twostep.parameters import Parameters, Regime

EDGE = 0.995  # of a share or a squared correlation: a simulation needs matrices that are regular


def nearest_valid(parameters: Parameters) -> Parameters:
    """Return nearby parameters under which every component of the errors has a valid covariance."""
    curves = higher_terms(parameters)
    return with_higher_terms(_valid_if_linear(with_higher_terms(parameters, curves, -1)), curves, 1)


def higher_terms(parameters: Parameters) -> np.ndarray:
    """Return what a correction's Hermite terms beyond the first add to the regimes' covariances.

    The result is (2, regimes, regimes): within a row, and between two periods of a unit. A regime
    without unit effects has nothing of the second.
    """
    regimes = parameters.regimes
    share = np.clip(parameters.selection.unit_variance, 0, 1)
    parts = np.zeros((2, len(regimes), len(regimes)))
    by_order = zip(*(regime.tau[1:] for regime in regimes), strict=True)
    for k, taus in enumerate(by_order, 2):
        lasting = np.array(taus) * [regime.unit_variance != 0 for regime in regimes]
        parts += factorial(k) * np.array(
            [np.outer(taus, taus), share**k * np.outer(lasting, lasting)]
        )
    return parts


def with_higher_terms(parameters: Parameters, parts: np.ndarray, sign: int) -> Parameters:
    """Return the parameters with ``sign`` times the ``parts`` from `higher_terms` added."""
    whole, unit = sign * parts
    regimes = tuple(
        regime._replace(
            variance=regime.variance + whole[e, e], unit_variance=regime.unit_variance + unit[e, e]
        )
        for e, regime in enumerate(parameters.regimes)
    )
    across = parameters.across
    if across is not None:
        across = across._replace(
            covariance=across.covariance + whole[0, 1],
            unit_covariance=across.unit_covariance + unit[0, 1],
        )
    return parameters._replace(regimes=regimes, across=across)


def _valid_if_linear(parameters: Parameters) -> Parameters:
    """Return nearby valid parameters, for outcomes whose errors are linear in selection's."""
    valid_groups = _with_valid_groups(parameters)
    # Without the groups' effects, selection's error is scaled back to a variance of 1.
    scale = np.sqrt(1 - valid_groups.selection.group_variance)
    without_groups = _rescaled(_plus_groups(valid_groups, -1), 1 / scale)
    valid_within = _valid_within_groups(without_groups)
    return _plus_groups(_rescaled(valid_within, scale), 1)


def _with_valid_groups(parameters: Parameters) -> Parameters:
    """Return the parameters with the groups' variances and covariances clipped to valid ranges."""
    share = np.clip(parameters.selection.group_variance, 0, EDGE)
    regimes = []
    for regime in parameters.regimes:
        variance = np.clip(regime.group_variance, 0, EDGE * max(regime.variance, 0))
        bound = np.sqrt(share * variance)
        covariance = np.clip(regime.group_covariance, -bound, bound)
        regimes.append(regime._replace(group_covariance=covariance, group_variance=variance))

    selection = parameters.selection._replace(group_variance=share)
    valid = parameters._replace(selection=selection, regimes=tuple(regimes))
    if valid.across is None:
        return valid
    shared = _within_range(np.array(valid.group_covariance()), valid.across.group_covariance)
    return valid._replace(across=valid.across._replace(group_covariance=shared))


def _plus_groups(parameters: Parameters, sign: int) -> Parameters:
    """Return the parameters with ``sign`` times the groups' part added to the whole covariances.

    Only the outcomes' entries change, since selection's variance is not a parameter.
    """
    regimes = tuple(
        regime._replace(
            tau=np.append(regime.covariance + sign * regime.group_covariance, regime.tau[1:]),
            variance=regime.variance + sign * regime.group_variance,
        )
        for regime in parameters.regimes
    )
    across = parameters.across
    if across is not None:
        across = across._replace(covariance=across.covariance + sign * across.group_covariance)
    return parameters._replace(regimes=regimes, across=across)


def _rescaled(parameters: Parameters, factor: float) -> Parameters:
    """Return the parameters as if the part of selection's error that spreads were multiplied.

    Its covariances grow by ``factor``, and the variance of its unit effects by the square.
    """
    selection = parameters.selection
    regimes = tuple(
        regime._replace(tau=factor * regime.tau, unit_covariance=factor * regime.unit_covariance)
        for regime in parameters.regimes
    )
    selection = selection._replace(unit_variance=factor**2 * selection.unit_variance)
    return parameters._replace(selection=selection, regimes=regimes)


def _valid_within_groups(parameters: Parameters) -> Parameters:
    """Return parameters under which μ and ε have valid covariances, for errors without groups.

    Each regime is made valid together with selection, and they then settle on the average of their
    values of Var(μ_A). The covariances across regimes are the least certain, and so give way last.
    """
    selection = parameters.selection
    nearest = [_nearest(selection.unit_variance, regime) for regime in parameters.regimes]
    shares = [share for share, _ in nearest] or [np.clip(selection.unit_variance, 0, EDGE)]
    regimes = tuple(regime for _, regime in nearest)
    share = float(np.mean(shares))
    if np.ptp(shares):
        regimes = tuple(_at_share(regime, share) for regime in regimes)
    valid = parameters._replace(selection=selection._replace(unit_variance=share), regimes=regimes)
    if parameters.across is None:
        return valid

    unit: np.ndarray = np.array(valid.unit_covariance())
    passing = np.array(valid.error_covariance()) - unit
    in_unit = _within_range(unit, parameters.across.unit_covariance)
    in_passing = _within_range(passing, parameters.across.covariance - in_unit)
    across = parameters.across._replace(covariance=in_unit + in_passing, unit_covariance=in_unit)
    return valid._replace(across=across)


def with_variances(valid: Parameters, variances: list[float]) -> Parameters:
    """Return the parameters with these variances of the outcomes' whole errors.

    The unit and group effects keep their shares of each variance.
    """
    regimes = []
    for regime, variance in zip(valid.regimes, variances, strict=True):
        ratio = max(variance, 0) / regime.variance
        rescaled = regime._replace(
            variance=variance,
            unit_covariance=regime.unit_covariance * ratio**0.5,
            unit_variance=regime.unit_variance * ratio,
            group_covariance=regime.group_covariance * ratio**0.5,
            group_variance=regime.group_variance * ratio,
        )
        regimes.append(rescaled)
    return valid._replace(regimes=tuple(regimes))


def _nearest(share: float, regime: Regime) -> tuple[float, Regime]:
    """Return Var(μ_A) and a regime's parameters, such that they are valid together.

    ``share`` is the estimate of Var(μ_A). The unit effects' share of the variance is clipped to
    between 0 and `EDGE`, in every linear combination of the two errors.
    """
    variance = max(regime.variance, regime.covariance**2 / EDGE, 1e-300)
    total = np.array([[1, regime.covariance], [regime.covariance, variance]])
    unit = np.array(
        [[share, regime.unit_covariance], [regime.unit_covariance, regime.unit_variance]]
    )

    shares, directions = linalg.eigh(unit, total)
    loadings = total @ directions
    valid = (loadings * np.clip(shares, 0, EDGE)) @ loadings.T
    return valid[0, 0], regime._replace(
        variance=variance, unit_covariance=valid[0, 1], unit_variance=valid[1, 1]
    )


def _at_share(regime: Regime, share: float) -> Regime:
    """Return a regime's parameters made valid for Var(μ_A) = ``share``.

    Its unit covariance and unit variance move no further than that takes.
    """
    tau = regime.covariance
    half_width = np.sqrt(EDGE * share * (1 - share) * (regime.variance - tau**2))
    covariance = np.clip(regime.unit_covariance, share * tau - half_width, share * tau + half_width)
    most = regime.variance - (tau - covariance) ** 2 / (1 - share)
    variance = np.clip(regime.unit_variance, covariance**2 / max(share, 1e-300), most)
    return regime._replace(unit_covariance=covariance, unit_variance=variance)


def explained_by_selection(matrix: np.ndarray) -> np.ndarray:
    """Return the part of a covariance of errors that selection's, which is the first, explains."""
    return np.outer(matrix[0], matrix[0]) / max(matrix[0, 0], 1e-14)


def _within_range(matrix: np.ndarray, wanted: float) -> float:
    """Return the valid covariance of two outcomes that is nearest to ``wanted``.

    ``matrix`` is the 3 × 3 covariance with selection first, whose other entries stay. If ``wanted``
    is NaN, the result is the middle of the valid range.
    """
    explained = explained_by_selection(matrix)[1:, 1:]
    half_width = EDGE * np.sqrt(np.maximum(np.diag(matrix[1:, 1:] - explained), 0).prod())
    return explained[0, 1] + np.clip(
        np.nan_to_num(wanted - explained[0, 1]), -half_width, half_width
    )
