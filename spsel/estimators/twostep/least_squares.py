"""Stage 2: least squares, profiled over the outcome's rho."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from spsel._utils.compiling import Program, PyTree
from spsel.algebra.logdet import RHO_MAX
from spsel.estimators.twostep.geometry import Field, Spreader, diagonal
from spsel.estimators.twostep.stages import Outcome, Stages

# Closer towards 1, where R changes fastest.
SCAN = np.array(
    [-RHO_MAX, -0.8, -0.6, -0.4, -0.2, 0, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.88, 0.94, 0.98, RHO_MAX]
)


class Correction(NamedTuple):
    """The first stage's part of psi lambda."""

    field: Field
    ratio: np.ndarray  # (rows,) lambda / sqrt(v); 0 leaves the mean uncorrected


class LinearFit(NamedTuple):
    """Each row is multiplied by the root of its sample weight, and is 0 if it is not seen."""

    ssr: float
    slope: float  # of the profiled ssr in rho
    coef: np.ndarray  # the outcome's, then tau
    jacobian: np.ndarray  # (rows, coef + 1) of the mean, net of effects; the last is for rho
    residual: np.ndarray


class Minimum(NamedTuple):
    rho: float
    fit: LinearFit
    profile: np.ndarray  # (2, points) rho and ssr
    converged: bool = True


class Regression:
    """Of one outcome on its local columns, those that spread, and the correction."""

    def __init__(self, outcome: Outcome, stages: Stages, first: Correction) -> None:
        self._outcome, self._first, side = outcome, first, stages.outcome
        self._k, self._root = side.local.shape[1], np.sqrt(outcome.weight)[:, None]
        self._held = np.append(
            np.full(side.size, np.nan) if side.held is None else side.held, np.nan
        )
        local, own = np.asarray(side.local), self._held[: self._k]
        self._response = self._net(np.asarray(stages.response) - local @ np.nan_to_num(own))
        self._local = self._net(local * np.isnan(own))
        self._inverse = np.linalg.pinv(self._local.T @ self._local, 1e-12, hermitian=True)

    def _net(self, columns: np.ndarray) -> np.ndarray:
        return self._root * self._outcome.net(columns.reshape(len(self._root), -1))

    def _varying(self, field: Field) -> np.ndarray:
        control = diagonal(jax.device_get(field), self._first.field) * self._first.ratio
        return np.column_stack([field.outcome_means, control])

    def fit(self, field: Field, slope: Field | None = None, tau: float = np.nan) -> LinearFit:
        """At the rho of ``field``. By the envelope theorem the slope in rho holds coef fixed."""
        whole, held = self._net(self._varying(field)), np.append(self._held[self._k : -1], tau)
        varying, local, inverse = whole * np.isnan(held), self._local, self._inverse
        response = self._response[:, 0] - whole @ np.nan_to_num(held)
        if self._outcome.instruments is not None:
            local = self._outcome.instrumented(local, varying)
            inverse = np.linalg.pinv(local.T @ local, 1e-12, hermitian=True)
        both = np.column_stack([varying, response])
        explained = inverse @ (local.T @ both)
        left, norms = both - local @ explained, np.linalg.norm(varying, axis=0)
        norms[norms == 0] = np.inf  # a column of zeros gets a coefficient of 0
        own = np.full(len(held), np.nan)
        if np.isfinite(left).all():
            vectors, sizes, axes = np.linalg.svd(left[:, :-1] / norms, full_matrices=False)
            own = (left[:, -1] @ vectors / np.where(sizes > 1e-10, sizes, np.inf)) @ axes / norms
        coef = np.append(explained[:, -1] - explained[:, :-1] @ own, own)
        residual = response - self._local @ coef[: self._k] - varying @ own
        coef += np.nan_to_num(np.append(self._held[:-1], tau))
        in_rho = 0 * residual
        if slope is not None:
            in_rho = self._net(self._varying(slope) @ coef[self._k :])[:, 0]
        jacobian = np.column_stack([local, varying, in_rho])
        return LinearFit(residual @ residual, -2 * residual @ in_rho, coef, jacobian, residual)


def fit_at(regression: Regression, spreader: Spreader, rho: float = 0.0) -> Minimum:
    return Minimum(rho, regression.fit(spreader.at("outcome", rho)), np.zeros((2, 0)))


def minimise(regression: Regression, spreader: Spreader) -> Minimum:
    """Scan the range of rho, polish every dip, and keep the lowest."""
    from scipy.interpolate import CubicSpline  # slow to load

    fields = (spreader.at("outcome", rho, 1e-5) for rho in SCAN)
    scan = np.array([regression.fit(field).ssr for field in fields])
    scan[~np.isfinite(scan)] = 2 * np.nanmax(scan)
    padded = np.pad(scan, 1, constant_values=np.inf)
    dips = np.flatnonzero((scan <= padded[:-2]) & (scan < padded[2:]))
    curve = CubicSpline(SCAN, scan)
    found: list[Minimum] = []
    for dip in dips[np.argsort(scan[dips])][:3]:
        near = slice(max(dip - 1, 0), dip + 2)
        # Between nodes the profile cannot fall much further than it changes from one to the next.
        if found and scan[dip] - np.ptp(scan[near]) > found[0].fit.ssr:
            continue
        fine = np.linspace(SCAN[near][0], SCAN[near][-1], 201)
        start = float(fine[curve(fine).argmin()])
        curvature = max(float(curve(start, 2)), 1e-9 * scan[dip])
        found.append(_polish(regression, spreader, start, fine[0], fine[-1], curvature))
    best = min(found, key=lambda minimum: minimum.fit.ssr)
    profile = np.array(
        sorted({**dict(zip(SCAN, scan, strict=True)), best.rho: best.fit.ssr}.items())
    )
    return best._replace(profile=profile.T)


@Program
def _secant_step(gradient: Array, state: PyTree, rho: Array) -> tuple[Array, PyTree]:
    """The state is None at first, and then a list, so that a stored program needs no Optax."""
    import optax  # slow to load

    secant = optax.scale_by_lbfgs(memory_size=1, scale_init_precond=False)
    start, tree = jax.tree.flatten(secant.init(rho))
    update, state = secant.update(gradient, jax.tree.unflatten(tree, state or start), rho)
    return update, jax.tree.leaves(state)


def _polish(
    regression: Regression,
    spreader: Spreader,
    rho: float,
    lower: float,
    upper: float,
    curvature: float,
) -> Minimum:
    """Quasi-Newton steps, with bisection whenever one would leave the bracket."""
    state = None
    for _ in range(60):
        fit = regression.fit(*spreader.with_slope("outcome", rho))
        lower, upper = (lower, rho) if fit.slope > 0 else (rho, upper)
        update, state = _secant_step(np.array([fit.slope / curvature]), state, np.array([rho]))
        step = float(np.asarray(update)[0])
        if 0 < abs(step) < 2e-8 or fit.slope == 0 or upper - lower < 2e-8:
            return Minimum(rho, fit, np.zeros((2, 0)))
        rho = rho - step if lower < rho - step < upper else (lower + upper) / 2
    return Minimum(rho, fit, np.zeros((2, 0)), converged=False)
