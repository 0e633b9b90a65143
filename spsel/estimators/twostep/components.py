"""The errors' variances and spatial correlation, from the residuals of stage 2."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from spsel.algebra.logdet import RHO_MAX
from spsel.estimators.twostep.geometry import Geometry
from spsel.estimators.twostep.moments import Equations, Move
from spsel.estimators.twostep.stages import Stack, Theta

_EDGE = 0.995  # simulation needs covariance matrices that are not singular


def solve_linear(
    equations: Equations, theta: Theta, geometry: Geometry, name: str
) -> tuple[float, np.ndarray]:
    """Solve the equation of a parameter that enters linearly; also return all the totals then."""
    place = theta.place(name)
    value, slope = equations(theta, geometry, Move(place))
    step = -value.totals[place] / slope.totals[place] if slope.totals[place] != 0 else np.nan
    return float(getattr(theta, name) + step), np.asarray(value.totals + step * slope.totals)


def falling_root(
    function: Callable[[float], float], start: float, lower: float, upper: float
) -> float:
    """The root of a falling function nearest ``start``, or the end of the range if it has none."""
    from scipy.optimize import brentq  # slow to load

    function = functools.cache(function)
    here = float(np.clip(start, lower, upper))
    if not np.isfinite(function(here)):
        return np.nan
    step = 0.15 if function(here) > 0 else -0.15
    while True:
        there = float(np.clip(np.tanh(np.arctanh(here) + step), lower, upper))
        if there == here or not np.isfinite(function(there)):
            return here
        if function(here) * function(there) <= 0:
            return brentq(function, here, there, xtol=1e-8)
        here, step = there, 2 * step


def solve_rho(
    equations: Equations, at: Callable[[float], tuple[Theta, Geometry]], start: float
) -> float:
    """The rho at which neighbours' residuals are as alike as the model says."""

    def excess(rho: float) -> float:
        theta, shape = at(rho)
        return float(solve_linear(equations, theta, shape, "variance")[1][theta.place("rho_error")])

    return falling_root(excess, start, -RHO_MAX, RHO_MAX)


def solve_unit_effects(equations: Equations, theta: Theta, geometry: Geometry) -> Theta:
    """Var(mu_A) by pairwise likelihood, then Cov(mu_A, mu_B) and Var(mu_B) by their moments."""
    pairs, given = equations.pairs, equations.stages.weight
    within = slice(pairs.weight.size, None)
    weight = 1.0 if given is None else np.asarray(given)[np.asarray(pairs.rows)].mean(0)

    def scores(unit_var: float) -> np.ndarray:
        trial, place = (
            theta._replace(unit_var_selection=unit_var),
            theta.place("unit_var_selection"),
        )
        return np.asarray(equations(trial, geometry, Move(place))[1].joint.log_probability)

    real = np.asarray(pairs.real)
    root = falling_root(
        lambda unit_var: (weight * scores(unit_var))[within] @ real, 0.4, -0.5, _EDGE
    )
    theta = theta._replace(unit_var_selection=root)
    equations.use(score=scores(root))
    slope = equations(theta, geometry, Move(theta.place("unit_cov")))[1]
    equations.use(unit_cov=np.asarray(slope.joint.mean))

    def solved(name: str) -> float:
        return np.nan_to_num(solve_linear(equations, theta, geometry, name)[0])

    theta = theta._replace(unit_cov=solved("unit_cov"))
    return theta._replace(unit_var_outcome=solved("unit_var_outcome"))


def project(thetas: Sequence[Theta], across: np.ndarray) -> tuple[Stack, list[float]]:
    """Near parameters under which mu and epsilon both have a valid covariance, and each distance.

    The covariances ``across`` regimes are the least certain, so they give way to all others.
    """
    valid, moved = zip(*map(_nearest, thetas), strict=True)
    shares = [theta.unit_var_selection for theta in valid]
    if np.ptp(shares):
        valid = tuple(_at_share(theta, float(np.mean(shares))) for theta in valid)
    if len(across):
        total, unit = np.array(Stack(valid, np.zeros(2)).covariances())
        in_unit = _within_range(unit, across[1])
        across = np.array([in_unit + _within_range(total - unit, across[0] - in_unit), in_unit])
    return Stack(valid, across), list(moved)


def as_shown(valid: Theta, theta: Theta) -> Theta:
    """With Var(ξ_B) as it was estimated, even if too small for tau, and μ's share of it valid."""
    ratio = max(theta.variance, 0) / valid.variance
    unit_cov, unit_var = valid.unit_cov * ratio**0.5, valid.unit_var_outcome * ratio
    return valid._replace(variance=theta.variance, unit_cov=unit_cov, unit_var_outcome=unit_var)


def _nearest(theta: Theta) -> tuple[Theta, float]:
    """The distance is the largest change in the unit effects' share of any direction's variance."""
    theta = theta._replace(variance=max(theta.variance, theta.tau**2 / _EDGE, 1e-300))
    total, unit = np.array(Stack((theta,)).covariances())
    shares, directions = linalg.eigh(unit, total)
    clipped, loadings = np.clip(shares, 0, _EDGE), total @ directions
    (first, both), (_, second) = (loadings * clipped) @ loadings.T
    valid = theta._replace(unit_var_selection=first, unit_cov=both, unit_var_outcome=second)
    return valid, float(np.abs(shares - clipped).max())


def _at_share(theta: Theta, share: float) -> Theta:
    """With this Var(mu_A), and the other two entries moved no further than it takes."""
    reach = np.sqrt(_EDGE * share * (1 - share) * (theta.variance - theta.tau**2))
    cov = np.clip(theta.unit_cov, share * theta.tau - reach, share * theta.tau + reach)
    most = theta.variance - (theta.tau - cov) ** 2 / (1 - share)
    variance = np.clip(theta.unit_var_outcome, cov**2 / max(share, 1e-300), most)
    return theta._replace(unit_var_selection=share, unit_cov=cov, unit_var_outcome=variance)


def _within_range(cov: np.ndarray, wanted: float) -> float:
    """The nearest valid entry for the outcomes of a 3 × 3 matrix; for NaN, the middle one."""
    explained = np.outer(cov[0, 1:], cov[0, 1:]) / max(cov[0, 0], 1e-14)
    reach = _EDGE * np.sqrt(np.maximum(np.diag(cov[1:, 1:] - explained), 0).prod())
    return explained[0, 1] + np.clip(np.nan_to_num(wanted - explained[0, 1]), -reach, reach)
