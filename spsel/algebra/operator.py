"""Products, solves and the log-determinant of I - rho W on the device."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab
from jax.typing import ArrayLike

from spsel.algebra import logdet
from spsel.algebra.colouring import Schedule
from spsel.algebra.formats import Blocks, PaddedRows
from spsel.algebra.groups import EqualGroups
from spsel.algebra.panels import Panels


class Operator(NamedTuple):
    """A weights matrix with spectral radius at most 1.

    Arguments have shape (rows, ...). Periods that share one network are layers of the same
    sites, stored once: row ``site * layers + layer``.
    """

    rows: PaddedRows | None  # None where the blocks are the cheaper way to multiply
    columns: PaddedRows | None
    blocks: Blocks | EqualGroups | None  # None where components are too large to factorise
    chebyshev: Array
    schedule: Schedule | Panels | None  # None for equal groups, whose sites are all drawn at once

    @property
    def n_sites(self) -> int:
        return (self.groups.group if self.schedule is None else self.schedule.slot).shape[-1]

    @property
    def n_auxiliary(self) -> int:
        """The auxiliary normals that a sweep draws for each layer."""
        if self.schedule is None:
            return self.n_sites
        if isinstance(self.schedule, Panels) or self.schedule.pieces is None:
            return 0
        return self.schedule.pieces.share.shape[-1]

    @property
    def groups(self) -> EqualGroups:
        assert isinstance(self.blocks, EqualGroups)
        return self.blocks

    def transposed(self) -> "Operator":
        """For products and solves."""
        blocks = self.blocks and self.blocks.transposed()
        return self._replace(rows=self.columns, columns=self.rows, blocks=blocks)

    def lag(self, x: Array, transpose: bool = False) -> Array:
        """W x, or W' x."""
        if x.size == 0:
            return x
        flat = x.reshape(self.n_sites, -1)
        matrix = self.columns if transpose else self.rows
        if matrix is not None:
            # XLA would otherwise work out x, or the product, again for each of its uses.
            product = matrix.times(lax.optimization_barrier(flat))
            return lax.optimization_barrier(product).reshape(x.shape)
        assert self.blocks is not None
        return self.blocks.times(flat, transpose).reshape(x.shape)

    def solve(self, rho: ArrayLike, x: Array, tolerance: ArrayLike = 1e-10) -> Array:
        """(I - rho W)⁻¹ x, differentiable to any order. NaN if the iteration fails."""
        if x.size == 0:
            return x
        rho, flat = jnp.asarray(rho), x.reshape(self.n_sites, -1)
        if self.blocks is not None:
            return self.blocks.solve(rho, flat).reshape(x.shape)
        solved = lax.custom_linear_solve(
            lambda v: v - rho * self.lag(v),
            flat,
            solve=lambda system, b: _iterate(system, b, tolerance),
            transpose_solve=lambda _, b: _iterate(
                lambda v: v - rho * self.lag(v, transpose=True), b, tolerance
            ),
        )
        return solved.reshape(x.shape)

    def log_det(self, rho: ArrayLike) -> Array:
        """log det(I - rho W) over all periods, elementwise in rho."""
        return logdet.evaluate(self.chebyshev, jnp.asarray(rho))


class Solver(NamedTuple):
    """(I - rho W)⁻¹ at one rho, for many solves."""

    operator: Operator
    rho: ArrayLike
    inverse: Blocks | None

    def solve(self, x: Array, tolerance: ArrayLike) -> Array:
        if self.inverse is None:
            return self.operator.solve(self.rho, x, tolerance)
        return self.inverse.times(x.reshape(self.operator.n_sites, -1), False).reshape(x.shape)


def solver_at(operator: Operator, rho: float) -> Solver:
    if not isinstance(blocks := operator.blocks, Blocks):
        return Solver(operator, rho, None)
    system = np.eye(blocks.value.shape[1]) - rho * np.asarray(blocks.value)
    return Solver(operator, rho, blocks._replace(value=jax.device_put(np.linalg.inv(system))))


def _iterate(system: Callable[[Array], Array], b: Array, tolerance: ArrayLike) -> Array:
    """BiCGSTAB is fast but can break down; the Neumann series always converges, and mends it."""
    guess = bicgstab(system, b, tol=tolerance, maxiter=400)[0]  # type: ignore[arg-type]
    guess = jnp.where(jnp.abs(guess) < 1e6 * jnp.abs(b).max(), guess, 0.0)
    goal = (10 * tolerance) ** 2 * jnp.vdot(b, b)

    def refine(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        x, _, count = state
        residual = b - system(x)
        return x + residual, jnp.vdot(residual, residual), count + 1

    x, error, _ = lax.while_loop(
        lambda state: (state[1] > goal) & (state[2] < 50_000),
        refine,
        (guess, jnp.asarray(jnp.inf), 0),
    )
    return jnp.where(error <= goal, x, jnp.nan)
