"""The outcome's mean by least squares: at a given rho, and profiled over it."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from spsel._utils.compiling import Program, PyTree
from spsel.algebra.logdet import RHO_MAX
from spsel.estimators.twostep.geometry import Field, Spreader
from spsel.estimators.twostep.outcomes import Outcome

# Closer towards 1, where R changes fastest.
SCAN = np.array(
    [-RHO_MAX, -0.8, -0.6, -0.4, -0.2, 0, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.88, 0.94, 0.98, RHO_MAX]
)


def at_bound(rho: float) -> bool:
    return bool(abs(rho) > RHO_MAX - 1e-6)


class Correction(NamedTuple):
    """The first stage's part of the terms ψ λ."""

    probes: np.ndarray  # R_A times them
    controls: np.ndarray  # (rows, terms); with no terms the mean is not corrected

    def columns(self, field: Field) -> np.ndarray:
        """All columns of the mean that depend on its rho. They are linear in the ``field``."""
        shared = np.einsum("sp,sp->s", np.asarray(field.probes), self.probes)
        shared = shared.repeat(len(self.controls) // len(shared))
        return np.hstack([field.columns, shared[:, None] * self.controls])

    def of_groups(self, field: Field) -> np.ndarray:
        """What the first term lacks, for each unit of a covariance that does not spread."""
        return self.controls[:, 0] - self.columns(field)[:, field.columns.shape[1]]


class LinearFit(NamedTuple):
    coef: np.ndarray
    tau: np.ndarray
    residual: np.ndarray  # times the root of the row's weight, and so 0 where it is not seen
    group_covariance: float = 0.0  # at which it was held

    @property
    def ssr(self) -> float:
        return float(self.residual @ self.residual)


class Minimum(NamedTuple):
    rho: float
    fit: LinearFit
    converged: bool = True


class Search(NamedTuple):
    """What least squares says of one regime's rho."""

    profile: dict[float, float]  # the sum of squares, if the mean depends on rho
    minimum: Minimum | None  # if the mean has a say in rho


class Regression:
    """Of one outcome on its local columns, those that spread, and the correction."""

    def __init__(self, outcome: Outcome, spreader: Spreader, correction: Correction) -> None:
        self.outcome = outcome
        self.spreader = spreader
        self.correction = correction
        side = outcome.side
        self._n_local = side.local.shape[1]
        self._root = np.sqrt(outcome.weight)[:, None]
        held = np.full(side.size, np.nan) if side.held is None else np.asarray(side.held)
        self._held_local, self._held_spread = np.split(held, [self._n_local])
        local = np.asarray(side.local)
        self._response = self._net(outcome.response - local @ np.nan_to_num(self._held_local))[:, 0]
        self._local = self._net(local * np.isnan(self._held_local))
        self._inverse = np.linalg.pinv(self._local.T @ self._local, 1e-12, hermitian=True)

    def _net(self, columns: np.ndarray) -> np.ndarray:
        return self._root * self.outcome.net(columns.reshape(len(self._root), -1))

    def fit(
        self,
        rho: float,
        tau: float = np.nan,
        group_covariance: float = 0.0,
        tolerance: float | None = None,
    ) -> LinearFit:
        """Least squares, or two-stage least squares. A ``tau`` that is given is held there."""
        field = self.spreader.at(rho) if tolerance is None else self.spreader.at(rho, tolerance)
        whole = self._net(self.correction.columns(field))
        held = np.append(self._held_spread, np.full(self.correction.controls.shape[1], tau))
        varying = whole * np.isnan(held)
        response = self._response - whole @ np.nan_to_num(held)
        if group_covariance:
            response -= group_covariance * self._net(self.correction.of_groups(field))[:, 0]
        local = self.outcome.instrumented(self._local, varying)
        inverse = self._inverse
        if local is not self._local:
            inverse = np.linalg.pinv(local.T @ local, 1e-12, hermitian=True)
        both = np.column_stack([varying, response])
        explained = inverse @ (local.T @ both)
        varying_coef = _regress(both - local @ explained, np.linalg.norm(varying, axis=0))
        local_coef = explained[:, -1] - explained[:, :-1] @ varying_coef
        residual = response - self._local @ local_coef - varying @ varying_coef
        spread_coef, fitted_tau = np.split(
            varying_coef + np.nan_to_num(held), [len(self._held_spread)]
        )
        coef = np.append(local_coef + np.nan_to_num(self._held_local), spread_coef)
        return LinearFit(coef, fitted_tau, residual, group_covariance)

    def varying_slopes(
        self, rho: float, coef: np.ndarray, tau: np.ndarray, correction: Correction | None = None
    ) -> np.ndarray:
        """The mean's derivatives in the coefficients that spread, in tau, and last in rho."""
        correction = correction or self.correction
        field, slope = self.spreader.with_slope(rho)
        in_rho = correction.columns(slope) @ np.append(coef[self._n_local :], tau)
        return np.column_stack([correction.columns(field), in_rho])

    def instruments(
        self, rho: float, coef: np.ndarray, tau: np.ndarray, used: np.ndarray
    ) -> np.ndarray:
        """What multiplies a row's weighted residual in the equations of coef, tau and rho.

        These are the mean's derivatives in the parameters that are ``used``, net of fixed effects,
        and for endogenous regressors as the instruments predict them.
        """
        slopes = np.hstack([self.outcome.side.local, self.varying_slopes(rho, coef, tau)])
        local, varying = np.hsplit(self._net(slopes * used), [self._n_local])
        weighted = np.hstack([self.outcome.instrumented(local, varying), varying])
        return weighted / np.where(self._root > 0, self._root, 1)

    def descent(self, rho: float, fit: LinearFit) -> float:
        """Minus half the slope of the profiled sum of squares, by the envelope theorem."""
        return float(
            fit.residual @ (self._root[:, 0] * self.varying_slopes(rho, fit.coef, fit.tau)[:, -1])
        )

    def scan(self) -> dict[float, float]:
        """The sum of squares over the range of rho."""
        ssr = np.array([self.fit(rho, tolerance=1e-5).ssr for rho in SCAN])
        ssr[~np.isfinite(ssr)] = 2 * np.nanmax(ssr)
        return dict(zip(SCAN.tolist(), ssr.tolist(), strict=True))


def _regress(columns: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The last column on the others, which had these lengths before others were taken out."""
    if not np.isfinite(columns).all():
        return np.full(len(norms), np.nan)
    norms = np.where(norms > 0, norms, np.inf)  # a column of zeros gets a coefficient of 0
    vectors, sizes, axes = np.linalg.svd(columns[:, :-1] / norms, full_matrices=False)
    return (columns[:, -1] @ vectors / np.where(sizes > 1e-10, sizes, np.inf)) @ axes / norms


def minimise(regression: Regression, profile: dict[float, float]) -> Minimum:
    """Polish every dip of a scan over rho, and keep the lowest."""
    from scipy.interpolate import CubicSpline  # slow to load

    scan = np.array(list(profile.values()))
    padded = np.pad(scan, 1, constant_values=np.inf)
    dips = np.flatnonzero((scan <= padded[:-2]) & (scan < padded[2:]))
    curve = CubicSpline(SCAN, scan)
    minima: list[Minimum] = []
    for dip in dips[np.argsort(scan[dips])][:3]:
        near = slice(max(dip - 1, 0), dip + 2)
        # Between nodes the profile cannot fall much further than it changes from one to the next.
        if minima and scan[dip] - np.ptp(scan[near]) > minima[0].fit.ssr:
            continue
        fine = np.linspace(SCAN[near][0], SCAN[near][-1], 201)
        start = float(fine[curve(fine).argmin()])
        curvature = max(float(curve(start, 2)), 1e-9 * scan[dip])
        minima.append(_polish(regression, start, fine[0], fine[-1], curvature))
    return min(minima, key=lambda minimum: minimum.fit.ssr)


@Program
def _secant_step(gradient: Array, state: PyTree, rho: Array) -> tuple[Array, PyTree]:
    """The state is None at first, and then a list, so that a stored program needs no Optax."""
    import optax  # slow to load

    secant = optax.scale_by_lbfgs(memory_size=1, scale_init_precond=False)
    start, tree = jax.tree.flatten(secant.init(rho))
    update, state = secant.update(gradient, jax.tree.unflatten(tree, state or start), rho)
    return update, jax.tree.leaves(state)


def _polish(
    regression: Regression, rho: float, lower: float, upper: float, curvature: float
) -> Minimum:
    """Quasi-Newton steps, with bisection whenever one would leave the bracket."""
    state = None
    for _ in range(60):
        regression.spreader.with_slope(rho)  # one solve then serves both the fit and its slope
        fit = regression.fit(rho)
        slope = -2 * regression.descent(rho, fit)
        if slope > 0:
            upper = rho
        else:
            lower = rho
        update, state = _secant_step(np.array([slope / curvature]), state, np.array([rho]))
        step = float(np.asarray(update)[0])
        if 0 < abs(step) < 2e-8 or slope == 0 or upper - lower < 2e-8:
            return Minimum(rho, fit)
        rho = rho - step if lower < rho - step < upper else (lower + upper) / 2
    return Minimum(rho, fit, converged=False)
