"""Sums within units, and the strata in which a panel's errors are independent rows.

Stratum 0 holds the deviations from unit means. Each other holds √T times the mean of the units
seen T times. With T = 0 for the first, every stratum has covariance Σ_ε + T Σ_μ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel.algebra import small
from spsel.algebra.small import Matrix
from spsel.bayes.factors import Factors


class Panel(NamedTuple):
    """Without unit effects there are no units, and one stratum. Counts are data, not shapes."""

    unit: Array | None  # (rows,); None where rows are unit * periods + period
    seen: Array  # (units,) the number of periods
    member: Array  # (strata - 1, units) 1 / T for the units of each between stratum, else 0
    periods: Array  # (strata,) T
    size: Array  # (strata,) degrees of freedom

    @property
    def n_units(self) -> int:
        return len(self.seen)

    def reduce(self, x: Array, how: str = "sum") -> Array:
        """The sum or the min within each unit, from (..., rows) to (..., units)."""
        if self.unit is None:
            return getattr(jnp, how)(x.reshape(*x.shape[:-1], self.n_units, -1), axis=-1)
        by_row = jnp.moveaxis(x, -1, 0)
        reduced = getattr(jax.ops, f"segment_{how}")(by_row, self.unit, self.n_units)
        return jnp.moveaxis(reduced, 0, -1)

    def repeat(self, x: Array, rows: int) -> Array:
        """From (..., units) to (..., rows)."""
        if self.unit is None:
            return jnp.repeat(x, rows // self.n_units, axis=-1)
        return jnp.take(x, self.unit, axis=-1, mode="clip")

    def products(self, left: Array, right: Array, right_sums: Array | None = None) -> Array:
        """From (p, rows) and (q, rows) to (strata, p, q)."""
        total = (right @ left.T).T[None]  # faster where the right has more rows
        if not self.n_units:
            return total
        right_sums = self.reduce(right) if right_sums is None else right_sums
        between = (self.member[:, None] * self.reduce(left)[None]) @ right_sums.T
        return jnp.concatenate([total - between.sum(0, keepdims=True), between])

    def covariance(self, factors: Factors) -> Matrix:
        """Each entry by stratum."""
        error, unit = factors.covariances()
        return small.plus(error, self.periods, unit)

    def log_likelihood(self, squares: Array, factors: Factors) -> Array:
        """Of ξ with these `products`, the unit effects being integrated out."""
        return gaussian(jnp.moveaxis(squares, 0, -1), self.covariance(factors), self.size).sum()


def gaussian(squares: Matrix | Array, cov: Matrix, size: Array) -> Array:
    """The log density of ``size`` normal vectors with these cross-products, less its constant."""
    rows = enumerate(small.inverse(cov))
    form = small.total(x * squares[i][j] for i, row in rows for j, x in enumerate(row))
    return -(size * jnp.log(small.determinant(cov)) + form) / 2


def build_panel(unit: np.ndarray, effects: bool, layered: bool) -> Panel:
    count = np.bincount(unit).astype(float) if effects else np.zeros(0)
    periods, size = np.unique(count, return_counts=True)
    arrays = (
        unit.astype(np.int32) if effects and not layered else None,
        count,
        (count == periods[:, None]) / count,
        np.append(0.0, periods),
        np.append(len(unit) - len(count), size).astype(float),
    )
    return Panel(*jax.device_put(arrays))
