"""Large dense blocks, which a sweep takes a panel of sites at a time.

Within a panel the sites still go one by one, but the pull of all others is one matrix product.
"""

from collections.abc import Callable
from dataclasses import replace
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
from spsel.weights.groups import Links

_SMALLEST_BLOCK = 128  # below it the sparse filter's tables are as fast
_WIDTH = 32


@pytree
class DenseFilter(Filter):
    blocks: Blocks
    columns: Array  # (panels, blocks, width, size) of W
    gram: Array  # (panels, blocks, width, width) of W'W
    site: Array  # (blocks * size,) the site in each slot; padding has no links
    slot: Array  # (sites,)

    @classmethod
    def of(cls, matrix: Links, blocks: Blocks | None, series: Array) -> Self | None:
        if not (blocks and blocks.is_filled_by(matrix)) or blocks.value.shape[1] < _SMALLEST_BLOCK:
            return None
        value, site, slot = jax.device_get(blocks)
        count, size, _ = value.shape
        spare = -size % _WIDTH
        columns = np.pad(value.mT, ((0, 0), (0, spare), (0, spare)))
        columns = columns.reshape(count, -1, _WIDTH, size + spare).swapaxes(0, 1).copy()
        site = np.pad(site.reshape(count, size), ((0, 0), (0, spare))).ravel()
        arrays = columns, columns @ columns.mT, site, slot + slot // size * spare
        return cls(series, blocks, *jax.device_put(arrays))

    @property
    def n_sites(self) -> int:
        return self.slot.shape[-1]

    @property
    def serial_steps(self) -> int:
        return self.columns.shape[-1]

    @property
    def direct_size(self) -> float:
        return self.blocks.value.shape[1]

    def transposed(self) -> Self:
        return replace(self, blocks=self.blocks.transposed())

    def _times(self, x: Array) -> Array:
        return self.blocks.times(x)

    def _solve(self, rho: Array, x: Array, tolerance: ArrayLike) -> Array:
        return self.blocks.solve(rho, x)

    def solver(self, rho: float) -> Callable[[Array], Array]:
        return self.blocks.solver(rho)

    def sweep(self, draw: Draw, values: Array, target: Target, fields: PyTree) -> Array:
        count, blocks, width, size = self.columns.shape
        equal, rho = len(target.sd) == 1, target.rho[None]
        errors = self.residuals(values, target)

        def packed(x: Array) -> Array:
            return take_rows(x, self.site).reshape(blocks, size, -1)

        def by_turn(x: Array) -> Array:
            return packed(x).reshape(blocks, count, width, -1).transpose(1, 2, 0, 3)

        def site(score: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
            lane, (*own, current), row, precision = inputs
            spread = jnp.sqrt(1 / precision)
            drawn = draw(*own, current, current / spread + spread * score[lane], spread)
            move = drawn - current
            return score - row * lax.optimization_barrier(move)[None], (move, drawn)

        def panel(errors: Array, inputs: tuple) -> tuple[Array, Array]:
            start, columns, gram, own = inputs
            here = lax.dynamic_slice_in_dim(weights, start, width, 1)
            weighted = weights * errors
            score = rho * (columns @ weighted) - lax.dynamic_slice_in_dim(weighted, start, width, 1)
            if equal:
                square = gram[..., None] * here[:, :, None]
            else:
                square = jnp.einsum(
                    "bik,bkjc->bijc", columns, columns.mT[..., None] * weights[:, :, None]
                )
            linear = lax.dynamic_slice_in_dim(columns, start, width, 2)[..., None] * here[:, None]
            precision = np.eye(width)[None, ..., None] * here[:, None]
            precision += rho[None] * (rho[None] * square - linear - linear.swapaxes(1, 2))
            diagonal = jnp.diagonal(precision, axis1=1, axis2=2).transpose(2, 0, 1)
            lanes = jnp.arange(width), own, precision.transpose(1, 2, 0, 3), diagonal
            moves, drawn = lax.scan(site, score.swapaxes(0, 1), lanes)[1]
            errors -= rho * (columns.mT @ (moves := moves.swapaxes(0, 1)))
            moved = lax.dynamic_slice_in_dim(errors, start, width, 1) + moves
            return lax.dynamic_update_slice_in_dim(errors, moved, start, 1), drawn

        weights = packed(jnp.broadcast_to(target.sd**-2, errors.shape))
        by_site = jax.tree.map(by_turn, (target.uniform, fields, values))
        inputs = width * jnp.arange(count), self.columns, self.gram, by_site
        drawn = lax.scan(panel, packed(errors), inputs)[1]
        return take_rows(drawn.transpose(2, 0, 1, 3).reshape(blocks * size, -1), self.slot)
