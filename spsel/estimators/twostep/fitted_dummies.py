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
from spsel.algebra.operator import Operator
from spsel.design import dummies
from spsel.estimators.padding import block_width
from spsel.estimators.twostep.pairs import Pairs
from spsel.estimators.twostep.stages import Stages
from spsel.model.problem import Problem


class Dummies(NamedTuple):
    columns: Array  # (rows, dummies), and zeros
    seen: Array  # (rows, 1)
    unit: Array
    operator: Operator
    spread: Array  # 1 under a lag, else 0
    kept: Array  # (3,) the share of its terms that each sum has

    def lost(self, rho: float) -> tuple[Array, Array]:
        """(3, 2), and its derivative in rho.

        The rows are the sums over neighbours, of squares, and over pairs within units. The columns
        are for each unit of the variance of ξ, and of that of μ.
        """
        return _with_slope(self, float(rho))


def dummies_of(problem: Problem, stages: Stages, pairs: Pairs) -> Dummies | None:
    (design, layout, *_), outcome = problem, problem.equations[-1]
    places = dummies.places_of(outcome, design.system.indicator)
    if outcome is design.system.selection or outcome.weights is None or not len(places):
        return None
    shape = len(stages.sign), block_width(len(places), design.index.n_rows)
    columns = pad(outcome.columns[:, places][layout.order], *shape)
    counts = np.bincount(design.index.unit)
    neighbours = np.asarray(pairs.weight).sum() * outcome.radius / outcome.weights.sum()
    within = np.asarray(pairs.real).sum() / max(counts @ (counts - 1) / 2, 1)
    seen, kept = np.asarray(stages.observed, float)[:, None], np.array([neighbours, 1, within])
    given = columns, seen, stages.unit, stages.outcome.operator, np.float64(outcome.lag), kept
    return Dummies(*jax.device_put(given))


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
    back = operator.transposed().solve(rho, basis)
    near = operator.lag(basis) + operator.lag(basis, transpose=True)
    sums = jnp.stack([near, 2 * basis, other_periods(basis)])

    def lost(shocks: Array) -> Array:
        moved = seen * operator.solve(rho, shocks)
        return jnp.tensordot(sums, moved - basis @ (basis.T @ moved) / 2, 2)

    return data.kept[:, None] * jax.lax.map(lost, jnp.stack([back, other_periods(back)])).T
