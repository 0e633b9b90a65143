"""The filter of a network of large dense blocks, which a sweep takes a panel of sites at a time.

A *site* is a row of W, and a *panel* is a run of consecutive sites in each block. Within a panel
the sites are still drawn one by one, but the pull of all the other sites is one matrix product.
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
from spsel.algebra.filters.base import Draw, Filter, SweepTarget
from spsel.algebra.formats import Blocks, take_rows
from spsel.weights.groups import Links

_SMALLEST_BLOCK = 128  # sites; below it the sparse filter's tables are as fast
_WIDTH = 32  # sites in a panel


@pytree
class DenseFilter(Filter):
    """The filter of a W that consists of large, well-filled diagonal blocks.

    For the sweep, each block is padded to a ``size`` that is a whole number of panels. A *slot* is
    a place in these padded blocks.
    """

    blocks: Blocks
    columns: Array  # (panels, blocks, width, size) each panel's columns of W, as rows
    gram: Array  # (panels, blocks, width, width) each panel's diagonal block of W'W
    site: Array  # (blocks * size,) the site in each slot; padding has no links
    slot: Array  # (sites,) the slot of each site

    @classmethod
    def of(cls, matrix: Links, blocks: Blocks | None, series: Array) -> Self | None:
        """Build the filter, or return None unless the matrix fills large dense blocks."""
        if not (blocks and blocks.is_filled_by(matrix)) or blocks.value.shape[1] < _SMALLEST_BLOCK:
            return None
        value, site, slot = jax.device_get(blocks)
        n_blocks, size, _ = value.shape
        spare = -size % _WIDTH  # the slots that complete a block's last panel

        columns = np.pad(value.mT, ((0, 0), (0, spare), (0, spare)))
        columns = columns.reshape(n_blocks, -1, _WIDTH, size + spare).swapaxes(0, 1).copy()
        gram = columns @ columns.mT
        padded_site = np.pad(site.reshape(n_blocks, size), ((0, 0), (0, spare))).ravel()
        padded_slot = slot + slot // size * spare
        return cls(series, blocks, *jax.device_put((columns, gram, padded_site, padded_slot)))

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

    def sweep(self, draw: Draw, values: Array, target: SweepTarget, fields: PyTree) -> Array:
        """Draw the panels in turn, and the sites of each panel in turn, in all blocks at once.

        With A = I - rho W and the rows' precisions Λ, the values have the precision A'ΛA and the
        score -A'Λe, where e are the residuals. The scan over the panels carries e, and the scan
        within a panel carries the score of that panel's sites.
        """
        n_panels, n_blocks, width, size = self.columns.shape
        has_one_variance = len(target.sd) == 1
        rho = target.rho[None]
        residuals = self.residuals(values, target)

        def packed(x: Array) -> Array:
            """Rearrange (sites, columns) as (blocks, size, columns)."""
            return take_rows(x, self.site).reshape(n_blocks, size, -1)

        def by_turn(x: Array) -> Array:
            """Rearrange (sites, columns) as (panels, width, blocks, columns)."""
            return packed(x).reshape(n_blocks, n_panels, width, -1).transpose(1, 2, 0, 3)

        def draw_site(score: Array, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
            """Draw one site of each block. Return the panel's new score, the move and the draw."""
            lane, (uniform, site_fields, current), precision_row, precision = inputs
            sd = jnp.sqrt(1 / precision)
            drawn = draw(uniform, site_fields, current, current / sd + sd * score[lane], sd)
            move = drawn - current
            return score - precision_row * lax.optimization_barrier(move)[None], (move, drawn)

        def draw_panel(residuals: Array, inputs: tuple) -> tuple[Array, Array]:
            """Draw one panel of each block. Return the new residuals, and the draws."""
            start, columns, gram, site_inputs = inputs
            panel_weights = lax.dynamic_slice_in_dim(weights, start, width, 1)
            weighted = weights * residuals
            score = rho * (columns @ weighted) - lax.dynamic_slice_in_dim(weighted, start, width, 1)

            # The panel's block of A'ΛA = Λ - rho (W'Λ + ΛW) + rho² W'ΛW.
            if has_one_variance:
                square = gram[..., None] * panel_weights[:, :, None]
            else:
                square = jnp.einsum(
                    "bik,bkjc->bijc", columns, columns.mT[..., None] * weights[:, :, None]
                )
            links_within = lax.dynamic_slice_in_dim(columns, start, width, 2)
            linear = links_within[..., None] * panel_weights[:, None]
            precision = np.eye(width)[None, ..., None] * panel_weights[:, None]
            precision += rho[None] * (rho[None] * square - linear - linear.swapaxes(1, 2))
            diagonal = jnp.diagonal(precision, axis1=1, axis2=2).transpose(2, 0, 1)

            lanes = jnp.arange(width), site_inputs, precision.transpose(1, 2, 0, 3), diagonal
            _, by_site = lax.scan(draw_site, score.swapaxes(0, 1), lanes)
            moves, drawn = by_site

            # The residuals change by A times the moves.
            links_in = columns.mT
            moves = moves.swapaxes(0, 1)
            residuals -= rho * (links_in @ moves)
            moved = lax.dynamic_slice_in_dim(residuals, start, width, 1) + moves
            return lax.dynamic_update_slice_in_dim(residuals, moved, start, 1), drawn

        weights = packed(jnp.broadcast_to(target.sd**-2, residuals.shape))  # Λ
        by_site = jax.tree.map(by_turn, (target.uniform, fields, values))
        panels = width * jnp.arange(n_panels), self.columns, self.gram, by_site
        _, drawn = lax.scan(draw_panel, packed(residuals), panels)
        by_slot = drawn.transpose(2, 0, 1, 3).reshape(n_blocks * size, -1)
        return take_rows(by_slot, self.slot)
