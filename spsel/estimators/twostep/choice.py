"""``rho_from="auto"``: a weighted mean of the two estimates of the outcome's rho.

The weights need only rough standard errors. Those here are closed forms, so that no simulation
noise reaches an estimate, and every step is continuous in the data.
"""

from typing import NamedTuple

import numpy as np

from spsel.algebra.logdet import RHO_MAX
from spsel.design.mundlak import unit_means
from spsel.estimators.twostep.least_squares import LinearFit
from spsel.model.problem import Problem
from spsel.weights.groups import Links, overlap

_TOLERATED = 0.1  # the error in the mean's estimate at which both have one weight
_TOLERATED_UNDER_LAG = 0.3  # in atanh(rho)
_TOLERATED_COST = 0.1  # the rise in tau's variance at which the own means get half a share
_TERMS = 50  # of the series for R


class Blend(NamedTuple):
    rho: float
    weight: float  # of the mean's estimate
    within: float = np.nan  # the residuals' estimate without the unit effects
    own_means: float = 0.0  # the share of their least-squares coefficients that those terms get


def blend(problem: Problem, by_mean: float, by_residuals: float, fit: LinearFit) -> Blend:
    """``fit`` is the least squares at the residuals' rho."""
    design, layout = problem.design, problem.layout
    seen, unit = design.system.observed[layout.order], design.index.unit[layout.order]
    links, residual = layout.matrices[-1], np.asarray(fit.residual)[: design.index.n_rows]
    slopes = np.asarray(fit.jacobian)[: design.index.n_rows]
    error = _error_of_mean(links, by_residuals, slopes, residual, unit, seen)
    if design.system.last.lag:
        weight = 1 / (1 + (error / (1 - by_mean**2) / _TOLERATED_UNDER_LAG) ** 4)
        return Blend(weight * by_mean + (1 - weight) * by_residuals, weight)
    step, noise = 0.0, 1.0
    if not design.system.last.effects:  # which the rough estimator would not allow for
        step, noise = _step_within(links, by_residuals, residual, unit, seen)
    away = max(step * np.sign(by_residuals + step), 0)  # local unit effects only pull towards 0
    other = by_residuals + step * _clarity(away / noise)
    weight = 1 / (1 + ((error**2 + (by_mean - other) ** 2) / _TOLERATED**2) ** 2)
    rho = weight * by_mean + (1 - weight) * other
    # Means that spread less than the errors are the usual fault, so less evidence will do.
    gap = (rho - by_mean) / error
    own_means = _clarity(gap if gap > 0 else gap**2 / 6)
    return Blend(rho, weight, by_residuals + step if design.index.is_panel else np.nan, own_means)


def with_cheap_means(blend: Blend, without: LinearFit, including: LinearFit) -> Blend:
    """The own means need no evidence as far as they cost the correction no precision.

    A share that follows the evidence is a pretest, which biases the slopes. But on a few large
    groups these terms would take most of what tells the correction from the treatment.
    """
    before, after = (_apart(fit.jacobian[:, :-1]) for fit in (without, including))
    cost = min((before @ before) / max(after @ after, 1e-150) - 1, 1e3)
    free = 1 / (1 + (cost / _TOLERATED_COST) ** 4)
    return blend._replace(own_means=float(free + (1 - free) * blend.own_means))


def _apart(columns: np.ndarray) -> np.ndarray:
    """The last column, less its regression on the others."""
    others, own = columns[:, :-1], columns[:, -1]
    return own - others @ np.linalg.lstsq(others, own, rcond=1e-10)[0]


def _clarity(z: float) -> float:
    """From 0 for a z-score of 0, by a third at 1, to nearly 1 at 3."""
    return float(-np.expm1(-((z / 1.5) ** 2)))


def _error_of_mean(
    links: Links,
    rho: float,
    slopes: np.ndarray,
    residual: np.ndarray,
    unit: np.ndarray,
    seen: np.ndarray,
) -> float:
    """Of least squares, from the mean's ``slopes`` in its parameters, of which rho is the last."""
    own = _apart(slopes)
    start = spread = own.reshape(links.shape[0], -1)
    for _ in range(_TERMS):
        spread = start + rho * (links.T @ spread)
    by_site = residual.reshape(start.shape)
    shocks = (by_site - rho * (links @ by_site)).ravel()[seen]
    counts, square = np.bincount(unit[seen]), shocks @ shocks
    pairs = max(counts @ (counts - 1), 1)
    lasting = np.clip((_square(unit[seen], shocks) - square) / pairs, 0, square / seen.sum())
    variance = (square / seen.sum() - lasting) * np.vdot(spread, spread)
    variance += lasting * _square(unit, spread.ravel())
    return float(np.clip(np.sqrt(variance) / max(own @ own, 1e-150), 1e-12, 1e3))


def _square(unit: np.ndarray, values: np.ndarray) -> float:
    """The sum of the units' squared totals."""
    return float((np.bincount(unit, values) ** 2).sum())


def _step_within(
    links: Links, rho: float, residual: np.ndarray, unit: np.ndarray, seen: np.ndarray
) -> tuple[float, float]:
    """From the residuals' rho to that within units, and the step's standard error.

    Both ends come from one rough estimator, whose own bias cancels.
    """
    rows, units = seen.sum(), len(np.unique(unit[seen]))
    if rows == units:
        return 0.0, 1.0
    residual = np.where(seen, residual, np.nan)[:, None]
    within = residual - unit_means(residual, unit)
    step = _moment_rho(links, within) - _moment_rho(links, residual)
    between = 1 - np.nansum(within**2) / np.nansum(residual**2)
    by_site = seen.reshape(links.shape[0], -1).astype(float)
    information = np.vdot(by_site, links.power(2) @ by_site + overlap(links, links.T) @ by_site)
    variance = (rows / units + rows / (rows - units)) / information
    noise = max(between, 1e-9) * (1 - rho**2) * variance**0.5
    return float(np.clip(rho + step, -RHO_MAX, RHO_MAX) - rho), float(noise)


def _moment_rho(weights: Links, residual: np.ndarray) -> float:
    """Where the innovations are uncorrelated with their lag (Kelejian and Prucha 1999)."""
    by_site = residual.reshape(weights.shape[0], -1)
    seen, u = ~np.isnan(by_site), np.nan_to_num(by_site)
    lag = seen * (weights @ u)
    second = weights @ lag
    a, b, c = np.vdot(u, lag), np.vdot(u, second) + np.vdot(lag, lag), np.vdot(lag, second)
    return float(2 * a / max(b + np.sqrt(max(b**2 - 4 * a * c, 0)), 1e-300))
