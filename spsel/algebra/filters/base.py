"""The verbs that every structure of I - rho W has."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from spsel._utils.compiling import PyTree
from spsel._utils.pytrees import pytree
from spsel.algebra import logdet
from spsel.algebra.formats import Blocks
from spsel.families.normal.tails import upper_quantile
from spsel.weights.groups import Links
from spsel.weights.links import ParentNetwork

# From uniform levels, the sites' fields, their values, and their conditional means (in units of
# the s.d.) and s.d., to their new values.
Draw = Callable[..., Array]


class Target(NamedTuple):
    """(I - rho W) v ~ N(mean, sd²). Each has a column for each layer, and one row or all."""

    rho: Array
    mean: Array
    sd: Array
    uniform: Array  # a level for each slot
    auxiliary: Array  # and for each auxiliary normal

    @property
    def noise(self) -> Array:
        return lax.optimization_barrier(upper_quantile(self.auxiliary))


@pytree
class Filter(ABC):
    """For a weights matrix with spectral radius at most 1.

    Arguments have shape (rows, ...). Periods that share one network are layers of the same
    sites, stored once: row ``site * layers + layer``.
    """

    chebyshev: Array  # the series of the log-determinant

    @classmethod
    @abstractmethod
    def of(cls, matrix: Links, blocks: Blocks | None, series: Array) -> Self | None:
        """None if the matrix lacks this structure. ``blocks`` is its dense form, if it has one."""

    @property
    @abstractmethod
    def n_sites(self) -> int: ...

    @property
    def n_levels(self) -> tuple[int, int]:
        """The uniforms that a sweep needs for each layer: for slots, and for auxiliary normals."""
        return self.n_sites, 0

    @property
    @abstractmethod
    def serial_steps(self) -> int:
        """How many steps of a sweep must wait for one another."""

    @property
    def direct_size(self) -> float:
        """The largest system that `solve` factorises; infinite if it iterates."""
        return 1

    @abstractmethod
    def transposed(self) -> Self:
        """For products and solves."""

    @abstractmethod
    def _times(self, x: Array) -> Array: ...

    @abstractmethod
    def _solve(self, rho: Array, x: Array, tolerance: ArrayLike) -> Array: ...

    @abstractmethod
    def sweep(self, draw: Draw, values: Array, target: Target, fields: PyTree) -> Array:
        """Draw each site in turn given the others. Arrays are (sites, columns)."""

    def padded(self, matrix: Links, sites: int, whole: ParentNetwork | None) -> Self | None:
        """With unlinked sites at the end, in one of a few shapes; None if that gains nothing."""
        return None

    def solver(self, rho: float) -> Callable[[Array], Array]:
        """`solve` at one rho and to five digits, as a pytree."""
        return jax.tree_util.Partial(Filter.solve, self, rho, tolerance=1e-5)

    def lag(self, x: Array, transpose: bool = False) -> Array:
        """W x, or W' x."""
        if x.size == 0:
            return x
        own = self.transposed() if transpose else self
        return own._times(x.reshape(self.n_sites, -1)).reshape(x.shape)

    def reversible_lag(self, x: Array) -> Array:
        """W x, for reverse-mode autodiff, whose own W' x would be a scatter ten times as slow.

        JAX takes a transposition only for the solve of a system, so it passes as that of W⁻¹.
        """
        return lax.custom_linear_solve(
            lambda v: v, x, lambda _, v: self.lag(v), lambda _, v: self.lag(v, transpose=True)
        )

    def solve(self, rho: ArrayLike, x: Array, tolerance: ArrayLike = 1e-10) -> Array:
        """(I - rho W)⁻¹ x, differentiable to any order. NaN if an iteration fails."""
        if x.size == 0:
            return x
        flat = x.reshape(self.n_sites, -1)
        return self._solve(jnp.asarray(rho), flat, tolerance).reshape(x.shape)

    def roughly_solved(self, rho: Array, x: Array) -> Array:
        """By three terms of the series, the last of which stands for most of the rest."""
        start = x / (1 - jnp.maximum(rho, 0))
        return lax.fori_loop(0, 3, lambda _, total: x + rho * self.reversible_lag(total), start)

    def log_det(self, rho: ArrayLike) -> Array:
        """log det(I - rho W) over all periods, elementwise in rho."""
        return logdet.evaluate(self.chebyshev, jnp.asarray(rho))

    def residuals(self, values: Array, target: Target) -> Array:
        return values - target.rho * self.lag(values) - target.mean
