"""Stage 2: least squares, profiled over the outcome's rho."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.compiling import Program, PyTree
from spsel.algebra.logdet import RHO_MAX
from spsel.estimators.twostep.geometry import Field, Spreader, diagonal
from spsel.estimators.twostep.stages import Stages
from spsel.gaussian.moments import correction

# Closer towards 1, where R changes fastest.
SCAN = np.array(
    [-RHO_MAX, -0.8, -0.6, -0.4, -0.2, 0, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.88, 0.94, 0.98, RHO_MAX]
)


class Correction(NamedTuple):
    """The first stage's part of psi lambda."""

    field: Field
    ratio: Array  # (rows,) lambda / sqrt(v); 0 leaves the mean uncorrected


class LinearFit(NamedTuple):
    """Each row is multiplied by the root of its sample weight."""

    ssr: Array
    slope: Array  # of the profiled ssr in rho
    coef: Array  # the outcome's, then tau
    jacobian: Array  # (rows, coef + 1) of the mean, the last column for rho; 0 in unseen rows
    residual: Array


class Minimum(NamedTuple):
    rho: float
    fit: LinearFit
    profile: np.ndarray  # (2, points) rho and ssr
    converged: bool = True


@Program
def first_correction(stages: Stages, coef: Array, field: Field) -> Correction:
    index = stages.selection.expected(coef, field.selection_means)
    return Correction(field, correction(index, diagonal(field, field), stages.sign))


@Program
def linear_fit(stages: Stages, first: Correction, field: Field, slope: Field) -> LinearFit:
    """Least squares at the rho of ``field``. By the envelope theorem the slope holds coef fixed."""
    root = stages.observed * (1.0 if stages.weight is None else jnp.sqrt(stages.weight))
    response = root * stages.response

    def regressors(field: Field) -> Array:
        control = diagonal(field, first.field) * first.ratio
        columns = jnp.column_stack([stages.outcome.local, field.outcome_means, control])
        return jnp.where(stages.observed[:, None], root[:, None] * columns, 0.0)

    columns, change = jax.jvp(regressors, (field,), (slope,))
    norms = jnp.linalg.norm(columns, axis=0)
    norms = jnp.where(norms > 0, norms, jnp.inf)  # a column of zeros gets a coefficient of 0
    coef = jnp.linalg.lstsq(columns / norms[None], response, rcond=1e-12)[0] / norms
    residual = response - columns @ coef
    ssr, gradient = jax.jvp(lambda r: r @ r, (residual,), (-change @ coef,))
    return LinearFit(ssr, gradient, coef, jnp.column_stack([columns, change @ coef]), residual)


def fit_without_weights(stages: Stages, first: Correction, spreader: Spreader) -> Minimum:
    field = spreader.at("outcome", 0.0)
    return Minimum(0.0, jax.device_get(linear_fit(stages, first, field, field)), np.zeros((2, 0)))


def minimise(stages: Stages, first: Correction, spreader: Spreader) -> Minimum:
    """Scan the range of rho, polish every dip, and keep the lowest."""
    from scipy.interpolate import CubicSpline  # slow to load

    fields = (spreader.at("outcome", rho, 1e-5) for rho in SCAN)
    scan = np.array([float(linear_fit(stages, first, field, field).ssr) for field in fields])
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
        found.append(_polish(stages, first, spreader, start, fine[0], fine[-1], curvature))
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
    stages: Stages,
    first: Correction,
    spreader: Spreader,
    rho: float,
    lower: float,
    upper: float,
    curvature: float,
) -> Minimum:
    """Quasi-Newton steps, with bisection whenever one would leave the bracket."""
    state = None
    for _ in range(60):
        fit = jax.device_get(linear_fit(stages, first, *spreader.with_slope("outcome", rho)))
        lower, upper = (lower, rho) if fit.slope > 0 else (rho, upper)
        update, state = _secant_step(np.array([fit.slope / curvature]), state, np.array([rho]))
        step = float(np.asarray(update)[0])
        if 0 < abs(step) < 2e-8 or fit.slope == 0 or upper - lower < 2e-8:
            return Minimum(rho, fit, np.zeros((2, 0)))
        rho = rho - step if lower < rho - step < upper else (lower + upper) / 2
    return Minimum(rho, fit, np.zeros((2, 0)), converged=False)
