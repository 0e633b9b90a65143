"""The interface of the filter I - rho W, which every structure of W implements.

A *site* is a row of W. Periods that share one network are *layers* of the same sites, so that W is
stored once. A *sweep* draws the latent value of every site in turn, given all the others. It may
keep the sites in an order of its own, with padding, and a place in that order is a *slot*.

A sweep may first draw *auxiliary normals*: extra variables, given which more sites are independent
of one another. `Links` is a sparse matrix, or `Groups` whose members are all linked with one
weight.
"""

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

# ``draw(uniform, fields, current, mean, sd)`` returns new values for some sites. It takes their
# uniform random numbers, their fields (see `Filter.sweep`), their current values, their conditional
# means in units of the s.d., and their conditional s.d.
Draw = Callable[..., Array]


class SweepTarget(NamedTuple):
    """The distribution (I - rho W) v ~ N(mean, sd²) that a sweep keeps, and its random numbers.

    Every array has a column for each layer.
    """

    rho: Array  # (1, columns)
    mean: Array  # (sites, columns)
    sd: Array  # (1, columns) if all sites share it, or else (sites, columns)
    uniform: Array  # a uniform random number for each slot
    auxiliary: Array  # a uniform random number for each auxiliary normal

    @property
    def noise(self) -> Array:
        """The auxiliary standard normals, made from their uniform numbers."""
        return lax.optimization_barrier(upper_quantile(self.auxiliary))


@pytree
class Filter(ABC):
    """The filter I - rho W, for a weights matrix W with spectral radius at most 1.

    Arguments have shape (rows, ...), where row ``site * layers + layer`` holds one site in one
    layer.
    """

    chebyshev: Array  # the series of the log-determinant, see `logdet`

    @classmethod
    @abstractmethod
    def of(cls, matrix: Links, blocks: Blocks | None, series: Array) -> Self | None:
        """Build the filter of ``matrix``, or return None if it lacks this class's structure.

        ``blocks`` is the matrix as dense diagonal blocks, if it has that form, and ``series`` is
        the Chebyshev series of its log-determinant.
        """

    @property
    @abstractmethod
    def n_sites(self) -> int:
        """The number of sites, with any padding."""

    @property
    def n_levels(self) -> tuple[int, int]:
        """The counts of a sweep's uniform numbers in one layer: (slots, auxiliary normals)."""
        return self.n_sites, 0

    @property
    def direct_size(self) -> float:
        """The size of the largest system that `solve` factorises; infinite if it iterates."""
        return 1

    @abstractmethod
    def transposed(self) -> Self:
        """Return the filter of W', which serves products and solves but not sweeps."""

    @abstractmethod
    def _times(self, x: Array) -> Array:
        """Return W x, for ``x`` of shape (sites, columns)."""

    @abstractmethod
    def _solve(self, rho: Array, x: Array, tolerance: ArrayLike) -> Array:
        """Return (I - rho W)⁻¹ x, for ``x`` of shape (sites, columns)."""

    @abstractmethod
    def sweep(self, draw: Draw, values: Array, target: SweepTarget, fields: PyTree) -> Array:
        """Draw each site in turn given the others, and return the new ``values``.

        ``fields`` holds whatever else ``draw`` needs to know of a site, such as what is observed
        there. Its arrays and ``values`` have shape (sites, columns). `Draw` describes ``draw``.
        """

    def padded(self, matrix: Links, sites: int, whole: ParentNetwork | None) -> Self | None:
        """Return this filter padded with unlinked sites, or None if padding gains nothing.

        ``matrix`` is the filter's W, and ``sites`` the new number of sites. The padded tables take
        one of a few shapes, so that similar networks share their compiled programs. If the matrix
        holds only some units of a ``whole`` network, that network decides the shapes. By default
        nothing is padded.
        """
        return None

    def solver(self, rho: float) -> Callable[[Array], Array]:
        """Return a function that does `solve` at one rho and to five digits. It is a pytree."""
        return jax.tree_util.Partial(Filter.solve, self, rho, tolerance=1e-5)

    def lag(self, x: Array, transpose: bool = False) -> Array:
        """Return the spatial lag W x, or W' x with ``transpose``."""
        if x.size == 0:
            return x
        operator = self.transposed() if transpose else self
        return operator._times(x.reshape(self.n_sites, -1)).reshape(x.shape)

    def reversible_lag(self, x: Array) -> Array:
        """Return W x, in a form that is fast under reverse-mode autodiff.

        The W' x that autodiff derives would be a scatter, ten times as slow as `lag`. JAX accepts a
        custom transposition only for the solve of a system, so W x passes as the solve of W⁻¹.
        """
        return lax.custom_linear_solve(
            lambda v: v, x, lambda _, v: self.lag(v), lambda _, v: self.lag(v, transpose=True)
        )

    def solve(self, rho: ArrayLike, x: Array, tolerance: ArrayLike = 1e-10) -> Array:
        """Return (I - rho W)⁻¹ x, differentiable to any order. It is NaN if an iteration fails."""
        if x.size == 0:
            return x
        by_site = x.reshape(self.n_sites, -1)
        return self._solve(jnp.asarray(rho), by_site, tolerance).reshape(x.shape)

    def roughly_solved(self, rho: Array, x: Array) -> Array:
        """Approximate (I - rho W)⁻¹ x by the Neumann series up to the third power of W.

        For a positive rho the last term is divided by 1 - rho, to stand for most of the later ones.
        """
        start = x / (1 - jnp.maximum(rho, 0))
        return lax.fori_loop(0, 3, lambda _, total: x + rho * self.reversible_lag(total), start)

    def log_det(self, rho: ArrayLike) -> Array:
        """Return log det(I - rho W) over all periods, elementwise in rho."""
        return logdet.evaluate(self.chebyshev, jnp.asarray(rho))

    def residuals(self, values: Array, target: SweepTarget) -> Array:
        """Return (I - rho W) ``values`` less the target's mean."""
        return values - target.rho * self.lag(values) - target.mean
