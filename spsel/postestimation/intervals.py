"""The one interval and the one p-value of each parameter, and of functions of them.

In shapes, p is the number of parameters and q that of a function's values. A profile is the table
of one parameter's likelihood ratio statistic that a fit may keep: see `likelihood_ratio`.

A *label* is a parameter's block and term. ``facts`` describes the model, and gives each parameter's
range. Intervals have the level ``1 - alpha``. A `Reference` is the law that the tests refer to:
normal, or Student's t. `Estimate.points` gives a posterior's draws, one to a row, and for any other
fit one row with the estimate.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from spsel._utils.checks import check_alpha
from spsel.design.description import Facts
from spsel.design.parameters import REAL
from spsel.design.roles import Label
from spsel.estimators.estimate import Estimate
from spsel.estimators.reference import Reference
from spsel.postestimation.likelihood_ratio import profiles_of

COLUMNS = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]
_ROUNDING = 1e-10


def tests(estimate: Estimate) -> pd.DataFrame:
    """Return each parameter's estimate and standard error, with the test that it is 0.

    The table has the first four `COLUMNS`. Where the fit keeps a profile, the statistic is the
    signed root of the likelihood ratio's.
    """
    with np.errstate(invalid="ignore"):  # a failed fit may hold infinities
        errors = standard_errors(estimate.cov)
        statistics = _ratios(estimate.values, errors)
    for label, profile in profiles_of(estimate).items():
        j = estimate.labels.index(label)
        statistics[j] = np.sign(estimate.values[j]) * np.sqrt(profile.statistic(0.0))
    p_values = Reference.of(estimate.details).p_value(statistics)
    return _frame(estimate.values, errors, statistics, p_values)


def limits(estimate: Estimate, facts: Facts, alpha: float) -> np.ndarray:
    """Return each parameter's interval, (p, 2): its profile's if it has one, else `wald_limits`."""
    ends = wald_limits(estimate, facts, alpha)
    critical = Reference.of(estimate.details).critical(alpha)
    for label, profile in profiles_of(estimate).items():
        ends[estimate.labels.index(label)] = profile.limits(critical, support_of(label, facts))
    return ends


def wald_limits(estimate: Estimate, facts: Facts, alpha: float) -> np.ndarray:
    """Return Wald intervals within each parameter's range, (p, 2).

    A posterior gives its equal-tailed intervals instead.
    """
    check_alpha(alpha)
    draws = estimate.points()
    if len(draws) > 1:
        return equal_tailed(draws, alpha)
    critical = Reference.of(estimate.details).critical(alpha)
    rows = zip(estimate.labels, estimate.values, standard_errors(estimate.cov), strict=True)
    return np.array(
        [
            wald_interval(value, error, critical, support_of(label, facts))
            for label, value, error in rows
        ]
    )


def support_of(label: Label, facts: Facts) -> tuple[float, float]:
    """Return the range in which a parameter can lie."""
    return facts.parameters[label].support if label in facts.parameters else REAL


def standard_errors(cov: np.ndarray) -> np.ndarray:
    """Return the roots of a covariance's diagonal, with NaN for a negative variance."""
    variances = np.diag(cov)
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def equal_tailed(draws: np.ndarray, alpha: float) -> np.ndarray:
    """Return the equal-tailed intervals, (q, 2), of posterior draws, (draws, q)."""
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T


def wald_interval(
    value: float, error: float, critical: float, bounds: tuple[float, float] = REAL
) -> np.ndarray:
    """Return the two limits of a Wald interval that respects a parameter's ``bounds``.

    It is built on the scale (identity, log or logit) that maps the range to the whole line.
    ``critical`` is the quantile that multiplies the standard ``error``.
    """
    if not np.isfinite(value + error):
        return np.full(2, np.nan)
    lower, upper = bounds
    reach = critical * error * np.array([-1.0, 1.0])
    below = value - lower
    above = upper - value
    if bounds == REAL or min(below, above) < -_ROUNDING:  # it must hold even an impossible estimate
        return value + reach
    if min(below, above) <= error:  # so near a bound, the transformed interval explodes
        return np.clip(value + reach, lower, upper)
    if np.isinf(upper):
        return lower + below * np.exp(reach / below)
    logits = np.log(below / above) + reach * (1 / below + 1 / above)
    return lower + (upper - lower) * special.expit(logits)


def by_delta_method(
    values: np.ndarray,
    jacobian: np.ndarray,
    cov: np.ndarray,
    alpha: float,
    extra_variance: ArrayLike = 0.0,
    *,
    estimate: Estimate,
) -> pd.DataFrame:
    """Return the table of `COLUMNS` for functions of the parameters, by the delta method.

    ``values`` is (q,), and ``jacobian`` holds their derivatives in the estimate's parameters,
    (q, p), whose covariance is ``cov``. ``extra_variance`` is added to their variances. A multiple
    of one parameter takes that parameter's test and interval, if those come from its profile.
    """
    valid = np.isfinite(cov)
    used = jacobian != 0
    variances = ((jacobian @ np.where(valid, cov, 0)) * jacobian).sum(axis=1)
    variances = variances + np.asarray(extra_variance)
    # A missing covariance spoils only the values that depend on it.
    spoilt = ((used @ ~valid) & used).any(axis=1) | ~(variances >= 0)
    errors = np.sqrt(np.where(spoilt, np.nan, variances))

    reference = Reference.of(estimate.details)
    critical = reference.critical(alpha)
    statistics = _ratios(values, errors)
    ends = values[:, None] + critical * np.outer(errors, [-1, 1])
    for label, profile in profiles_of(estimate).items():
        j = estimate.labels.index(label)
        for row in np.flatnonzero(multiples(values, jacobian, estimate, j)):
            statistics[row] = np.sign(values[row]) * np.sqrt(profile.statistic(0.0))
            ends[row] = np.sort(jacobian[row, j] * profile.limits(critical))
    return _frame(values, errors, statistics, reference.p_value(statistics), *ends.T)


def moved_only_by(jacobian: np.ndarray, estimate: Estimate, j: int) -> np.ndarray:
    """Mark the functions, (q,), that depend on the j-th parameter and on no other.

    Their derivatives, (q, p), are compared in units of the parameters' standard errors.
    """
    shares = np.abs(jacobian) * np.nan_to_num(standard_errors(estimate.cov), nan=1.0)
    return np.delete(shares, j, axis=1).sum(axis=1) < _ROUNDING * shares[:, j]


def multiples(values: np.ndarray, jacobian: np.ndarray, estimate: Estimate, j: int) -> np.ndarray:
    """Mark the functions, (q,), whose value is a multiple of the j-th parameter.

    ``values`` and ``jacobian`` are the functions' values and derivatives at the estimate. A
    function counts if it depends on that parameter alone, and equals its derivative times the
    parameter.
    """
    is_proportional = np.isclose(values, jacobian[:, j] * estimate.values[j], rtol=1e-8, atol=0)
    return moved_only_by(jacobian, estimate, j) & is_proportional


def by_draws(draws: np.ndarray, alpha: float) -> pd.DataFrame:
    """Return the table of `COLUMNS` for posterior draws, (draws, q).

    The p-value treats the posterior as normal.
    """
    means = draws.mean(axis=0)
    errors = draws.std(axis=0, ddof=1)
    statistics = _ratios(means, errors)
    p_values = Reference().p_value(statistics)
    return _frame(means, errors, statistics, p_values, *equal_tailed(draws, alpha).T)


def by_thinned_draws(draws: np.ndarray, estimate: Estimate, alpha: float) -> pd.DataFrame:
    """Return the table of `COLUMNS` for functions, (draws, q), of some of a posterior's draws.

    The functions must have been evaluated at the evenly spaced draws that
    ``estimate.points(len(draws))`` gives. A function that equals a parameter takes that parameter's
    row, which rests on all the draws.
    """
    rows = by_draws(draws, alpha)
    thinned = estimate.points(len(draws), with_effects=True)[:, : len(estimate.labels)]
    equal_in_first_draw = np.isclose(draws[0, :, None], thinned[0], rtol=_ROUNDING, atol=0)
    for row, j in np.argwhere(equal_in_first_draw):
        if np.allclose(draws[:, row], thinned[:, j], rtol=1e-8, atol=0):
            rows.iloc[row] = by_draws(estimate.points()[:, [j]], alpha).iloc[0]
    return rows


def _ratios(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the values over their standard errors, with NaN where an error is not positive."""
    return values / np.where(errors > 0, errors, np.nan)


def _frame(*columns: np.ndarray) -> pd.DataFrame:
    """Return a table of these columns, under as many of the names in `COLUMNS`."""
    return pd.DataFrame(np.column_stack(columns), columns=COLUMNS[: len(columns)])
