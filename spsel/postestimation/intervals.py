"""Standard errors and intervals of the parameters, and of functions of them."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from spsel._utils.checks import check_alpha
from spsel.design.facts import Facts
from spsel.estimators.estimate import Estimate

UNBOUNDED = (-np.inf, np.inf)


def limits(estimate: Estimate, facts: Facts, alpha: float) -> np.ndarray:
    """Lower and upper limits, (p, 2), at level 1 - alpha and within each parameter's range."""
    check_alpha(alpha)
    if len(draws := estimate.points()) > 1:
        return equal_tailed(draws, alpha)
    ranges = {label: each.support for label, each in facts.parameters.items()}
    rows = zip(estimate.labels, estimate.values, standard_errors(estimate.cov), strict=True)
    return np.array([wald_interval(x, se, alpha, ranges.get(at, UNBOUNDED)) for at, x, se in rows])


def standard_errors(cov: np.ndarray) -> np.ndarray:
    variances = np.diag(cov)
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def equal_tailed(draws: np.ndarray, alpha: float) -> np.ndarray:
    """Posterior quantiles, (q, 2), of draws (n, q)."""
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T


def wald_interval(
    value: float, error: float, alpha: float, bounds: tuple[float, float] = UNBOUNDED
) -> np.ndarray:
    """A Wald interval on the scale (identity, log or logit) that maps the range to the line."""
    lower, upper = bounds
    reach = special.ndtri(1 - alpha / 2) * error * np.array([-1.0, 1.0])
    below, above = value - lower, upper - value
    if not np.isfinite(value + error):
        return np.full(2, np.nan)
    if bounds == UNBOUNDED or min(below, above) < 0:  # it must hold even an impossible estimate
        return value + reach
    if min(below, above) <= error:  # so near a bound, the transformed interval explodes
        return np.clip(value + reach, lower, upper)
    if np.isinf(upper):
        return lower + below * np.exp(reach / below)
    logits = np.log(below / above) + reach * (1 / below + 1 / above)
    return lower + (upper - lower) * special.expit(logits)


def by_delta_method(
    values: np.ndarray, jacobian: np.ndarray, cov: np.ndarray, alpha: float, more: ArrayLike = 0.0
) -> pd.DataFrame:
    """For values (q,) with the Jacobian (q, p), and perhaps ``more`` variance of their own."""
    valid, used = np.isfinite(cov), jacobian != 0
    variances = ((jacobian @ np.where(valid, cov, 0)) * jacobian).sum(axis=1) + np.asarray(more)
    # A missing covariance spoils only the values that depend on it.
    spoilt = ((used @ ~valid) & used).any(axis=1) | ~(variances >= 0)
    errors = np.sqrt(np.where(spoilt, np.nan, variances))
    reach = special.ndtri(1 - alpha / 2) * errors
    return table(values, errors, values - reach, values + reach)


def by_draws(draws: np.ndarray, alpha: float) -> pd.DataFrame:
    """For posterior draws (draws, q)."""
    return table(draws.mean(axis=0), draws.std(axis=0, ddof=1), *equal_tailed(draws, alpha).T)


def table(values: np.ndarray, errors: np.ndarray, *limits: np.ndarray) -> pd.DataFrame:
    """Estimates with their z tests, and any lower and upper limits."""
    statistics = values / np.where(errors > 0, errors, np.nan)
    cells = [values, errors, statistics, 2 * special.ndtr(-np.abs(statistics)), *limits]
    names = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]
    return pd.DataFrame(np.column_stack(cells), columns=names[: len(cells)])
