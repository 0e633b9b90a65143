"""The outcome's mean by least squares: at a given rho, and profiled over it.

The mean has three blocks of columns. The local ones do not depend on rho. Those that spread are
multiplied by R = (I - rho W)⁻¹. The selection correction ψ λ, whose coefficient is tau, depends on
rho through the network's factor ψ; λ is the inverse Mills ratio. The last two blocks are called
varying here.

The *controls* are the correction's terms before ψ. The *probes* are a few columns P for which P P'
is about the identity, so that R P gives the entries of R R'. A `Field` holds the outcome's R times
the probes and times the columns that spread, and a `Spreader` computes it at any rho. ψ is the
diagonal of the outcome's R times the transpose of selection's. The *groups' covariance* is that of
the outcome's and selection's random group effects. A *profile* holds the sum of squares at each rho
of `SCAN`.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spsel._utils.compiling import Program, PyTree
from spsel.algebra.logdet import RHO_MAX
from spsel.algebra.probes import row_products
from spsel.estimators.twostep.geometry import Field, Spreader
from spsel.estimators.twostep.outcomes import Outcome

# The values of rho that a scan tries. They lie closer towards 1, where R changes fastest.
SCAN = np.array(
    [-RHO_MAX, -0.8, -0.6, -0.4, -0.2, 0, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.88, 0.94, 0.98, RHO_MAX]
)
# Those of a profile that is only drawn. A solve at an end costs as much as all of these together.
DRAWN = SCAN[1:-1]


def at_bound(rho: float) -> bool:
    """Return whether ``rho`` lies at an end of its range."""
    return bool(abs(rho) > RHO_MAX - 1e-6)


def _by_column(*blocks: ArrayLike) -> np.ndarray:
    """Return the blocks side by side, stored column by column, in which order NumPy sums faster."""
    return np.vstack([np.ascontiguousarray(np.asarray(block).T) for block in blocks]).T


class Correction(NamedTuple):
    """The first stage's part of the correction's terms ψ λ."""

    probes: ArrayLike  # (sites, probes) selection's R times the probes
    controls: np.ndarray  # (rows, terms); with no terms the mean is not corrected
    # What takes the place of ``probes`` in the ψ of each later term, if the terms' ψ differ. For
    # the k-th term, it holds the k-th powers of the entries of selection's R.
    powers: tuple[ArrayLike, ...] = ()

    def columns(self, field: Field) -> np.ndarray:
        """Return the varying columns of the mean: those that spread, and then the correction.

        They are linear in the outcome's ``field``, so its derivative gives theirs.
        """
        by_term = [row_products(field.probes, probes) for probes in (self.probes, *self.powers)]
        shared = np.array(by_term).T
        shared = shared.repeat(len(self.controls) // len(shared), axis=0)
        return _by_column(field.columns, shared * self.controls)

    def of_groups(self, field: Field) -> np.ndarray:
        """Return what the correction's first term lacks, for each unit of the groups' covariance.

        The first term treats all covariance with selection as spreading, but the groups' does not.
        """
        first_term = self.columns(field)[:, field.columns.shape[1]]
        return self.controls[:, 0] - first_term


class LinearFit(NamedTuple):
    """A least-squares fit of the outcome's mean at one rho."""

    coef: np.ndarray
    tau: np.ndarray
    residual: np.ndarray  # times the root of the row's weight, and so 0 where it is not seen
    group_covariance: float = 0.0  # at which it was held

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return float(self.residual @ self.residual)


class Minimum(NamedTuple):
    """A local minimum of the sum of squares over rho, with the fit there."""

    rho: float
    fit: LinearFit
    converged: bool = True


class Search(NamedTuple):
    """What least squares says of one regime's rho."""

    profile: dict[float, float]  # the sum of squares, if the mean depends on rho
    minimum: Minimum | None  # if the mean has a say in rho


class MeanSlopes(NamedTuple):
    """The derivatives of an outcome's mean in the parameters whose columns change with rho."""

    in_coefs: np.ndarray  # (rows, k) in the coefficients that spread, and then in tau
    in_rho: np.ndarray  # (rows,)

    @property
    def columns(self) -> np.ndarray:
        """All the derivatives side by side, in the order of the fields."""
        return np.column_stack([self.in_coefs, self.in_rho])


class Regression:
    """The regression of one outcome on its local columns, those that spread, and the correction.

    It allows for sample weights, fixed effects, instruments, and coefficients that are held fixed.
    """

    def __init__(self, outcome: Outcome, spreader: Spreader, correction: Correction) -> None:
        self.outcome = outcome
        self.spreader = spreader
        self.correction = correction

        side = outcome.side
        self._n_local = side.local.shape[1]
        self._root_weight = np.sqrt(outcome.weight)[:, None]
        held = np.full(side.size, np.nan) if side.held is None else np.asarray(side.held)
        self._held_local, self._held_spread = np.split(held, [self._n_local])

        local = np.asarray(side.local)
        self._response = self._net(outcome.response - local @ np.nan_to_num(self._held_local))[:, 0]
        self._local = self._net(local * np.isnan(self._held_local))
        self._inverse = np.linalg.pinv(self._local.T @ self._local, 1e-12, hermitian=True)

    def _net(self, columns: np.ndarray) -> np.ndarray:
        """Return (rows, k): the columns net of the fixed effects, times the root of the weights."""
        return self._root_weight * self.outcome.net(columns.reshape(len(self._root_weight), -1))

    def fit(
        self,
        rho: float,
        tau: float = np.nan,
        group_covariance: float = 0.0,
        tolerance: float | None = None,
    ) -> LinearFit:
        """Fit the mean at ``rho`` by least squares, or with instruments by two-stage least squares.

        The correction's first coefficient is held at ``tau`` unless that is NaN, and
        ``group_covariance`` is always held. ``tolerance`` is that of the products with R.
        """
        field = self.spreader.at(rho) if tolerance is None else self.spreader.at(rho, tolerance)
        all_varying = self._net(self.correction.columns(field))
        is_first = np.arange(self.correction.controls.shape[1]) == 0
        held = np.append(self._held_spread, np.where(is_first, tau, np.nan))
        varying = all_varying * np.isnan(held)
        response = self._response - all_varying @ np.nan_to_num(held)
        if group_covariance:
            response -= group_covariance * self._net(self.correction.of_groups(field))[:, 0]

        local = self.outcome.instrumented(self._local, varying)
        inverse = self._inverse
        if local is not self._local:
            inverse = np.linalg.pinv(local.T @ local, 1e-12, hermitian=True)

        # Partial out the local columns, and fit the varying ones to what is left (Frisch-Waugh).
        targets = _by_column(varying, response[:, None])
        explained = inverse @ (local.T @ targets)
        varying_coef = _regress(targets - local @ explained, np.linalg.norm(varying, axis=0))
        local_coef = explained[:, -1] - explained[:, :-1] @ varying_coef
        residual = response - self._local @ local_coef - varying @ varying_coef

        with_held = varying_coef + np.nan_to_num(held)
        spread_coef, fitted_tau = np.split(with_held, [len(self._held_spread)])
        coef = np.append(local_coef + np.nan_to_num(self._held_local), spread_coef)
        return LinearFit(coef, fitted_tau, residual, group_covariance)

    def varying_slopes(
        self, rho: float, coef: np.ndarray, tau: np.ndarray, correction: Correction | None = None
    ) -> MeanSlopes:
        """Return the mean's derivatives in the coefficients that spread, in tau, and in rho.

        A ``correction`` that is given replaces the regression's own.
        """
        correction = correction or self.correction
        field, slope = self.spreader.with_slope(rho)
        in_rho = correction.columns(slope) @ np.append(coef[self._n_local :], tau)
        return MeanSlopes(correction.columns(field), in_rho)

    def instruments(
        self, rho: float, coef: np.ndarray, tau: np.ndarray, used: np.ndarray
    ) -> np.ndarray:
        """Return what multiplies a row's weighted residual in the equations of coef, tau and rho.

        These are the mean's derivatives in the parameters that are ``used``, and 0 for the others.
        They are net of fixed effects, and for endogenous regressors as the instruments predict
        them.
        """
        slopes = np.hstack([self.outcome.side.local, self.varying_slopes(rho, coef, tau).columns])
        local, varying = np.hsplit(self._net(slopes * used), [self._n_local])
        weighted = np.hstack([self.outcome.instrumented(local, varying), varying])
        return weighted / np.where(self._root_weight > 0, self._root_weight, 1)

    def descent(self, rho: float, fit: LinearFit) -> float:
        """Return minus half the slope in rho of the sum of squares, by the envelope theorem.

        ``fit`` must be the fit at ``rho``. The result is positive if a larger rho would fit better.
        """
        in_rho = self.varying_slopes(rho, fit.coef, fit.tau).in_rho
        return float(fit.residual @ (self._root_weight[:, 0] * in_rho))

    def scan(self, rhos: np.ndarray = SCAN) -> dict[float, float]:
        """Return the sum of squares at each of ``rhos``. A failed fit gets twice the largest."""
        ssr = np.array([self.fit(rho, tolerance=1e-5).ssr for rho in rhos])
        ssr[~np.isfinite(ssr)] = 2 * np.nanmax(ssr)
        return dict(zip(rhos.tolist(), ssr.tolist(), strict=True))


def _regress(columns: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Return the coefficients of the last column's regression on the other columns.

    ``norms`` are the lengths that those had before the local columns were partialled out, against
    which collinearity is judged. The result is NaN if any entry is not finite.
    """
    if not np.isfinite(columns).all():
        return np.full(len(norms), np.nan)
    norms = np.where(norms > 0, norms, np.inf)  # a column of zeros gets a coefficient of 0
    left, singular_values, right = np.linalg.svd(columns[:, :-1] / norms, full_matrices=False)
    divisors = np.where(singular_values > 1e-10, singular_values, np.inf)
    return (columns[:, -1] @ left / divisors) @ right / norms


def minimise(regression: Regression, profile: dict[float, float]) -> Minimum:
    """Return the least sum of squares over rho, by polishing up to three dips of a ``profile``."""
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
    """Return one L-BFGS update, which is to be subtracted from rho, and the optimiser's new state.

    The state is None at first and then a plain list, so that a stored program needs no Optax.
    """
    import optax  # slow to load

    secant = optax.scale_by_lbfgs(memory_size=1, scale_init_precond=False)
    start, tree = jax.tree.flatten(secant.init(rho))
    update, state = secant.update(gradient, jax.tree.unflatten(tree, state or start), rho)
    return update, jax.tree.leaves(state)


def _polish(
    regression: Regression, rho: float, lower: float, upper: float, curvature: float
) -> Minimum:
    """Return the least sum of squares between ``lower`` and ``upper``, searching from ``rho``.

    It takes quasi-Newton steps, and bisects whenever one would leave the bracket. ``curvature`` is
    a guess at the second derivative, which scales the first step.
    """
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
    return Minimum(rho, regression.fit(rho), converged=False)
