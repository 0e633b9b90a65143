"""The filter of groups whose members are all linked with one weight w.

The links are never written out. In each group, I - rho W is c I - k 11', with k = rho w = c - 1, so
products and solves need only sums within groups. A *site* is a row of W.

The *filter* is I - rho W. A *sweep* draws each site's latent value v given all the others, under
the *target* (I - rho W) v ~ N(mean, sd²), which also holds the random numbers. The *residuals* are
(I - rho W) v less that mean. A site's *score* is the derivative of the target's log density in its
v. ``draw(uniform, fields, current, mean, sd)`` makes the draws of some sites, where ``mean`` is in
units of ``sd``, and ``fields`` is what else it needs of them, such as what is observed.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spsel._utils.compiling import PyTree
from spsel._utils.pytrees import pytree
from spsel.algebra.filters.base import Draw, Filter, SweepTarget
from spsel.algebra.formats import Blocks, take_rows
from spsel.weights.groups import Groups, Links

_EQUAL = 1e-9  # a group's precisions count as equal if they differ by less than this share


@pytree
class GroupFilter(Filter):
    """The filter of a `Groups` matrix. Its sweep draws all sites at once."""

    group: Array  # (sites,) the group of each site
    size: Array  # (groups, 1) the number of members
    weight: Array  # (groups, 1) the entry of W between any two members

    @classmethod
    def of(cls, matrix: Links, blocks: Blocks | None, series: Array) -> Self | None:
        """Build the filter, or return None unless the matrix is stored as `Groups`.

        ``series`` is the Chebyshev series of the log-determinant, and ``blocks`` is not used.
        """
        if not isinstance(matrix, Groups):
            return None
        arrays = matrix.group.astype(np.int32), 1.0 * matrix.size[:, None], matrix.weight[:, None]
        return cls(series, *jax.device_put(arrays))

    @property
    def n_sites(self) -> int:
        return self.group.shape[-1]

    @property
    def n_levels(self) -> tuple[int, int]:
        """The counts of a sweep's uniform numbers a column: (sites, auxiliary normals)."""
        return self.n_sites, self.n_sites

    def _total(self, x: Array) -> Array:
        """Sum within each group, from (sites, columns) to (groups, columns)."""
        return jax.ops.segment_sum(x, self.group, len(self.size), mode="promise_in_bounds")

    def _by_site(self, by_group: Array) -> Array:
        """Give each site its group's value, from (groups, columns) to (sites, columns)."""
        return take_rows(by_group, self.group)

    def _times(self, x: Array) -> Array:
        """Return W x, for ``x`` of shape (sites, columns)."""
        return self._by_site(self.weight) * (self._by_site(self._total(x)) - x)

    def _solve(self, rho: Array, x: Array, tolerance: ArrayLike) -> Array:
        """Return (I - rho W)⁻¹ x in closed form, by the Sherman-Morrison formula."""
        k = rho * self.weight
        common = self._total(x) * k / (1 + k - k * self.size)
        return (x + self._by_site(common)) / self._by_site(1 + k)

    def transposed(self) -> Self:
        """Return this same filter, since W is symmetric."""
        return self

    def sweep(self, draw: Draw, values: Array, target: SweepTarget, fields: PyTree) -> Array:
        """Draw all sites at once, given the auxiliary normals of `separate`."""
        weighted = self.residuals(values, target) / target.sd**2
        precision, change = self.separate(target.rho, target.sd, target.noise)
        score = target.rho * self.lag(weighted) - weighted + change
        sd = jnp.sqrt(1 / precision)
        conditional = lax.optimization_barrier((values / sd + sd * score, sd))
        return draw(target.uniform, fields, values, *conditional)

    def separate(self, rho: Array, sd: Array, noise: Array) -> tuple[Array, Array]:
        """Draw auxiliary normals, given which all sites are independent.

        With A = I - rho W and row precisions Λ, the latent v has precision Q = A'ΛA. Take the least
        D = κ Λ in each group with D - Q ⪰ 0, and draw y ~ N((D - Q) v, D - Q). Given y, v has
        precision D, and its score has changed by y less its mean.

        Returns the diagonal of D and that change, which is made from the standard normal ``noise``.
        ``rho`` has one row, and ``sd`` has either one row or a row for each site.
        """
        k = rho * self.weight
        total = self._total
        by_site = self._by_site
        c = 1 + k  # A's eigenvalue for differences within a group
        f = 1 + k - k * self.size  # A's eigenvalue for the group's mean

        if len(sd) == 1:
            kappa = jnp.maximum(c**2, f**2)
            within = _root(kappa - c**2)
            between = _root(kappa - f**2)
            change = by_site(within) * noise
            change = change + by_site((between - within) * total(noise) / self.size)
            return by_site(kappa) / sd**2, change / sd

        # Λ^½ A Λ^-½ is c I, except in the plane of sd and 1 / sd. There it is [[f, 0], [h, c]] in
        # the orthonormal basis (first, second), and κ I less its square has rank 1.
        sd_square = total(sd**2)
        across = 1 / sd - sd * by_site(self.size / sd_square)  # 1 / sd, made orthogonal to sd
        across_square = total(across**2)
        is_unequal = across_square * sd_square > (_EQUAL * self.size) ** 2
        across_square = jnp.where(is_unequal, across_square, 0.0)
        first = sd * by_site(lax.rsqrt(sd_square))
        second = across * by_site(jnp.where(across_square > 0, lax.rsqrt(across_square), 0.0))
        h = -k * jnp.sqrt(sd_square * across_square)

        # That square's eigenvalues are c² + gap ± radius, and κ is the larger one.
        gap = (f**2 + h**2 - c**2) / 2
        radius = jnp.hypot(gap, h * c)
        within = _root(radius + gap)
        between = jnp.where(h > 0, -1, 1) * _root(radius - gap)

        first_noise = total(first * noise)
        second_noise = total(second * noise)
        change = by_site(within) * noise + first * by_site((between - within) * first_noise)
        change += second * by_site(within * (first_noise - second_noise))
        return by_site(c**2 + within**2) / sd**2, change / sd


def _root(x: Array) -> Array:
    """Return the square root of a number that rounding may have made slightly negative."""
    return jnp.sqrt(jnp.maximum(x, 0))
