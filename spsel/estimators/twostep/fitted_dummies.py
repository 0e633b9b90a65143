"""What fitting the outcome's dummies takes from the residuals' squares and products.

Residuals sum to 0 within each dummy, which makes neighbours look unlike. With errors of
covariance Ω and an orthonormal basis Q of the dummies, the residuals' covariance is less by
Q G' + G Q', where G = Ω Q - Q Q'Ω Q / 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from spsel._utils.compiling import Program
from spsel._utils.sizes import pad
from spsel.algebra.filters import Filter
from spsel.design import dummies
from spsel.design.effects import Projector
from spsel.estimators.covariance import sum_by
from spsel.estimators.padding import block_width
from spsel.estimators.twostep.moments import Equations
from spsel.model.problem import Problem


class Dummies(NamedTuple):
    columns: Array  # (rows, dummies), and zeros
    seen: Array  # (rows, 1)
    unit: Array
    operator: Filter
    spread: Array  # 1 under a lag, else 0
    kept: Array  # (3,) the share of its terms that each sum has
    sketch: Array  # (rows, r) Q for the fixed effects, from `Projector.sketch`
    sums: Array  # (3, rows, r) each sum's matrix times that, less half its part in their span

    def lost(self, rho: float) -> tuple[Array, Array]:
        """(3, 2), and its derivative in rho.

        The rows are the sums over neighbours, of squares, and over pairs within units. The columns
        are for each unit of the variance of ξ, and of that of μ.
        """
        return _with_slope(self, float(rho))


class Absorbed(NamedTuple):
    """Fixed effects among independent rows take their number from the squares, and no more."""

    rank: int

    def lost(self, rho: float) -> tuple[np.ndarray, np.ndarray]:
        return np.outer([0.0, self.rank, 0], [1, 0]), np.zeros((3, 2))


def dummies_of(problem: Problem, equations: Equations) -> Dummies | Absorbed | None:
    (design, layout, *_), outcome = problem, problem.equations[-1]
    stages, pairs, projector = equations.stages, equations.pairs, equations.outcome.projector
    places = dummies.places_of(outcome)
    places = places[[(outcome.name, outcome.names[j]) not in design.fixed for j in places]]
    if outcome.weights is None:
        places = places[:0]
    if outcome is design.system.selection or not (len(places) or projector):
        return None
    if projector is not None and not pairs.which.size:
        return Absorbed(projector.solve.rank)
    shape = stages.n_rows, block_width(len(places), design.index.n_rows)
    columns = equations.outcome.net(pad(outcome.columns[:, places][layout.order], *shape))
    counts, neighbours = np.bincount(design.index.unit), 0.0
    if outcome.weights is not None:
        neighbours = np.asarray(pairs.weight).sum() * outcome.radius / outcome.weights.sum()
    within = np.asarray(pairs.real).sum() / max(counts @ (counts - 1) / 2, 1)
    seen, kept = np.asarray(stages.observed, float)[:, None], np.array([neighbours, 1, within])
    given = columns, seen, stages.unit, stages.outcome.operator, np.float64(outcome.lag), kept
    sketch, sums = np.zeros((stages.n_rows, 0)), np.zeros((3, stages.n_rows, 0))
    if projector is not None:
        plain = Projector(projector.dummies, seen[:, 0])
        sketch, links, unit = plain.sketch(), layout.matrices[-1], np.asarray(stages.unit)
        by_site = sketch[: design.index.n_rows].reshape(links.shape[0], -1)
        near = pad((links @ by_site + links.T @ by_site).reshape(-1, sketch.shape[1]), len(unit))
        parts = near, 2 * sketch, sum_by(unit, len(unit), sketch)[unit] - sketch
        sums = np.stack([seen * (x + plain.residuals(x)) / 2 for x in parts])
    return Dummies(*jax.device_put((*given, sketch, sums)))


@Program
def _with_slope(data: Dummies, rho: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda rho: _lost(data, rho), (rho,), (1.0,))


def _lost(data: Dummies, rho: Array) -> Array:
    operator, seen, rows = data.operator, data.seen, len(data.unit)

    def other_periods(x: Array) -> Array:
        return jax.ops.segment_sum(x, data.unit, rows)[data.unit] - x

    columns = seen * operator.solve(data.spread * rho, data.columns)
    columns -= seen * columns.sum(0, keepdims=True) / seen.sum()
    gram = columns.T @ columns
    root = jnp.linalg.cholesky(gram + jnp.diag(1e-9 * jnp.diag(gram) + 1e-30))
    basis = solve_triangular(root, columns.T, lower=True).T
    back = operator.transposed().solve(rho, jnp.hstack([basis, data.sketch]))
    near = operator.lag(basis) + operator.lag(basis, transpose=True)
    sums = seen * jnp.stack([near, 2 * basis, other_periods(basis)])
    sums = jnp.concatenate([sums - basis @ (basis.T @ sums) / 2, data.sums], axis=-1)

    def lost(shocks: Array) -> Array:
        return jnp.tensordot(sums, operator.solve(rho, shocks), 2)

    return data.kept[:, None] * jax.lax.map(lost, jnp.stack([back, other_periods(back)])).T
