"""Sums within a panel's units, and the likelihood with the unit effects integrated out.

A row's error ξ is its unit's effect μ plus its own ε. A rotation within each unit makes the rows
independent, and they then fall into *strata* of equal covariance. Stratum 0 holds the deviations
from unit means. Each other holds √T times the mean of the units seen T times. With T = 0 for the
first, every stratum has covariance Σ_ε + T Σ_μ, where those are the covariances of ε and μ across
the equations. The strata after the first are the *between* strata.

The *factors* are the Cholesky factors of the errors' and the effects' covariances.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel.algebra import small
from spsel.algebra.small import Matrix
from spsel.bayes.factors import Factors


class EntryRows(NamedTuple):
    """The rows in which units enter an absorbing treatment's panel (see `entry_law`)."""

    rows: Array  # (units,) each unit's, or 0 if it has none
    present: Array  # (units,) 1 if it has one, and else 0
    marks: Array  # (rows,) 1 in those rows, and else 0
    unit: Array  # (rows,) each row's unit


class Panel(NamedTuple):
    """Which rows share a unit effect, and the strata that they form.

    Without unit effects there are no units, and one stratum. The counts are data and not shapes, so
    that other counts need no new compilation.
    """

    unit: Array | None  # (rows,) each row's unit; None where rows are unit * periods + period
    seen: Array  # (units,) the number of periods in which each is seen
    member: Array  # (strata - 1, units) 1 / T for the units of each between stratum, else 0
    periods: Array  # (strata,) T
    size: Array  # (strata,) degrees of freedom
    entry: EntryRows | None = None

    @property
    def n_units(self) -> int:
        """The number of units, or 0 if the panel holds no unit effects."""
        return len(self.seen)

    def reduce(self, x: Array, how: str = "sum") -> Array:
        """Return the ``"sum"`` or ``"min"`` within each unit, from (..., rows) to (..., units)."""
        if self.unit is None:
            return getattr(jnp, how)(x.reshape(*x.shape[:-1], self.n_units, -1), axis=-1)
        by_row = jnp.moveaxis(x, -1, 0)
        reduced = getattr(jax.ops, f"segment_{how}")(by_row, self.unit, self.n_units)
        return jnp.moveaxis(reduced, 0, -1)

    def repeat(self, x: Array, rows: int) -> Array:
        """Give each row its unit's value, from (..., units) to (..., rows)."""
        if self.unit is None:
            return jnp.repeat(x, rows // self.n_units, axis=-1)
        return jnp.take(x, self.unit, axis=-1, mode="clip")

    def products(self, left: Array, right: Array, right_sums: Array | None = None) -> Array:
        """Return each stratum's cross-products, from (p, rows) and (q, rows) to (strata, p, q).

        ``right_sums`` is `reduce` of ``right``, if the caller has it already.
        """
        total = (right @ left.T).T[None]  # faster where the right has more rows
        if not self.n_units:
            return total
        right_sums = self.reduce(right) if right_sums is None else right_sums
        between = (self.member[:, None] * self.reduce(left)[None]) @ right_sums.T
        return jnp.concatenate([total - between.sum(0, keepdims=True), between])

    def covariance(self, factors: Factors) -> Matrix:
        """Return Σ_ε + T Σ_μ, as a matrix whose entries have shape (strata,)."""
        error, unit = factors.covariances()
        return small.plus(error, self.periods, unit)

    def log_likelihood(self, squares: Array, factors: Factors) -> Array:
        """Return the log density of ξ, less its constant, with the unit effects integrated out.

        ``squares`` holds the `products` of ξ with itself.
        """
        return gaussian(jnp.moveaxis(squares, 0, -1), self.covariance(factors), self.size).sum()


def gaussian(squares: Matrix | Array, cov: Matrix, size: Array) -> Array:
    """Return the log density, less its constant, of ``size`` independent centred normal vectors.

    ``squares`` is the sum of their outer products, and ``cov`` is their covariance. Both are
    indexed as ``[i][j]``. If their entries and ``size`` are arrays, there is a result for each
    element.
    """
    precision = small.inverse(cov)
    quadratic_form = small.total(
        entry * squares[i][j] for i, row in enumerate(precision) for j, entry in enumerate(row)
    )
    return -(size * jnp.log(small.determinant(cov)) + quadratic_form) / 2


def build_panel(
    unit: np.ndarray, effects: bool, layered: bool, entry: np.ndarray | None = None
) -> Panel:
    """Build the `Panel` of rows with these units.

    ``effects`` says whether it holds unit effects, and ``layered`` whether the rows are ordered as
    unit * periods + period. ``entry`` is a mask of any entry rows.
    """
    seen = np.bincount(unit).astype(float) if effects else np.zeros(0)
    periods, n_units = np.unique(seen, return_counts=True)  # of each between stratum
    arrays = (
        unit.astype(np.int32) if effects and not layered else None,
        seen,
        (seen == periods[:, None]) / seen,
        np.append(0.0, periods),
        np.append(len(unit) - len(seen), n_units).astype(float),
    )
    if entry is None:
        return Panel(*jax.device_put(arrays))
    rows = np.bincount(unit, entry * np.arange(len(unit))).astype(np.int32)
    entry_rows = rows, np.bincount(unit, 1.0 * entry), 1.0 * entry, unit.astype(np.int32)
    return Panel(*jax.device_put(arrays))._replace(entry=EntryRows(*jax.device_put(entry_rows)))
