"""Equal-weight groups on the device. In each, I - rho W is c I - k 11', with k = rho w = c - 1."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spsel._utils.compiling import PyTree
from spsel._utils.pytrees import pytree
from spsel.algebra.filters.base import Draw, Filter, Target
from spsel.algebra.formats import Blocks, take_rows
from spsel.weights.groups import Groups, Links

_EQUAL = 1e-9  # precisions that differ by less than this share


@pytree
class GroupFilter(Filter):
    group: Array  # (sites,)
    size: Array  # (groups, 1)
    weight: Array  # (groups, 1)

    serial_steps = 1

    @classmethod
    def of(cls, matrix: Links, blocks: Blocks | None, series: Array) -> Self | None:
        if not isinstance(matrix, Groups):
            return None
        arrays = matrix.group.astype(np.int32), 1.0 * matrix.size[:, None], matrix.weight[:, None]
        return cls(series, *jax.device_put(arrays))

    @property
    def n_sites(self) -> int:
        return self.group.shape[-1]

    @property
    def n_levels(self) -> tuple[int, int]:
        return self.n_sites, self.n_sites

    def _total(self, x: Array) -> Array:
        return jax.ops.segment_sum(x, self.group, len(self.size), mode="promise_in_bounds")

    def _each(self, by_group: Array) -> Array:
        return take_rows(by_group, self.group)

    def _times(self, x: Array) -> Array:
        return self._each(self.weight) * (self._each(self._total(x)) - x)

    def _solve(self, rho: Array, x: Array, tolerance: ArrayLike) -> Array:
        k = rho * self.weight
        return (x + self._each(self._total(x) * k / (1 + k - k * self.size))) / self._each(1 + k)

    def transposed(self) -> Self:
        return self

    def sweep(self, draw: Draw, values: Array, target: Target, fields: PyTree) -> Array:
        weighted = self.residuals(values, target) / target.sd**2
        precision, change = self.separate(target.rho, target.sd, target.noise)
        score = target.rho * self.lag(weighted) - weighted + change
        spread = jnp.sqrt(1 / precision)
        conditional = lax.optimization_barrier((values / spread + spread * score, spread))
        return draw(target.uniform, fields, values, *conditional)

    def separate(self, rho: Array, sd: Array, noise: Array) -> tuple[Array, Array]:
        """Auxiliary normals, given which all sites are independent.

        With A = I - rho W and row precisions Λ, the latent v has precision Q = A'ΛA. Take the least
        D = κ Λ in each group with D - Q ⪰ 0, and draw y ~ N((D - Q) v, D - Q). Given y, v has
        precision D, and its score has changed by y less its mean. Returns D and that change, made
        from standard normal ``noise``. ``rho`` has one row, and ``sd`` one or all.
        """
        k, total, each = rho * self.weight, self._total, self._each
        c, f = 1 + k, 1 + k - k * self.size  # A's eigenvalues within a group, and for its mean
        if len(sd) == 1:
            top = jnp.maximum(c**2, f**2)
            within, between = _root(top - c**2), _root(top - f**2)
            change = each(within) * noise + each((between - within) * total(noise) / self.size)
            return each(top) / sd**2, change / sd
        # Λ^½ A Λ^-½ is c I, except in the plane of sd and 1 / sd. There it is [[f, 0], [h, c]] in
        # the orthonormal basis (first, second), and κ I less its square has rank 1.
        square = total(sd**2)
        across = 1 / sd - sd * each(self.size / square)
        width = total(across**2)
        width = jnp.where(width * square > (_EQUAL * self.size) ** 2, width, 0.0)
        first = sd * each(lax.rsqrt(square))
        second = across * each(jnp.where(width > 0, lax.rsqrt(width), 0.0))
        h = -k * jnp.sqrt(square * width)
        gap = (f**2 + h**2 - c**2) / 2
        reach = jnp.hypot(gap, h * c)
        within, between = _root(reach + gap), jnp.where(h > 0, -1, 1) * _root(reach - gap)
        along, aside = total(first * noise), total(second * noise)
        change = each(within) * noise + first * each((between - within) * along)
        change += second * each(within * (along - aside))
        return each(c**2 + within**2) / sd**2, change / sd


def _root(x: Array) -> Array:
    return jnp.sqrt(jnp.maximum(x, 0))
