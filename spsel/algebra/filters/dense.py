"""The filter of a network of large dense blocks, which a sweep takes a panel of sites at a time.

A *site* is a row of W, and a *panel* is a run of consecutive sites in each block. Within a panel
the sites are still drawn one by one, but what all other sites add to their means is one product.

The *filter* is I - rho W. A *sweep* draws each site's latent value v given all the others, under
the *target* (I - rho W) v ~ N(mean, sd²), which also holds the random numbers. The *residuals* are
(I - rho W) v less that mean. A site's *score* is the derivative of the target's log density in its
v. ``draw(uniform, fields, current, mean, sd)`` makes the draws of some sites, where ``mean`` is in
units of ``sd``, and ``fields`` is what else it needs of them, such as what is observed.

In `of`, ``blocks`` is W as dense diagonal blocks, if it has that form, and ``series`` is the
Chebyshev series of its log-determinant.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spsel._utils import devices
from spsel._utils.compiling import PyTree
from spsel._utils.pytrees import pytree
from spsel.algebra.filters.base import Draw, Filter, SweepTarget
from spsel.algebra.formats import Blocks, take_rows
from spsel.weights.groups import Links

_SMALLEST_BLOCK = 128  # sites; below it the sparse filter's tables are as fast
_WIDTH = 32  # sites in a panel
_WIDEST = 1024  # sites in a panel of a `WideFilter`
_SETTLED = 1e-12  # a change in a draw that is only rounding, relative to its size and its s.d.


class Panel(NamedTuple):
    """What the draws of one panel's sites need. Each array is (width, blocks, columns)."""

    uniform: Array
    fields: PyTree
    current: Array  # the values before the draws
    sd: Array  # of each site, given all others
    precision: Array  # (width, width, blocks, columns) between the panel's sites

    def drawn(self, draw: Draw, score: Array) -> Array:
        """Return the new values of sites that have this ``score`` at their current values."""
        mean_in_sd = self.current / self.sd + self.sd * score
        return draw(self.uniform, self.fields, self.current, mean_in_sd, self.sd)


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
        width = cls._width(size)
        spare = -size % width  # the slots that complete a block's last panel

        columns = np.pad(value.mT, ((0, 0), (0, spare), (0, spare)))
        columns = columns.reshape(n_blocks, -1, width, size + spare).swapaxes(0, 1).copy()
        gram = columns @ columns.mT
        padded_site = np.pad(site.reshape(n_blocks, size), ((0, 0), (0, spare))).ravel()
        padded_slot = slot + slot // size * spare
        return cls(series, blocks, *jax.device_put((columns, gram, padded_site, padded_slot)))

    @staticmethod
    def _width(size: int) -> int:
        """Return the number of sites in a panel, for blocks of this size."""
        return _WIDTH

    @property
    def n_sites(self) -> int:
        return self.slot.shape[-1]

    @property
    def direct_size(self) -> float:
        """The size of the systems that a solve factorises, which is that of a block."""
        return self.blocks.value.shape[1]

    def transposed(self) -> Self:
        return replace(self, blocks=self.blocks.transposed())

    def _times(self, x: Array) -> Array:
        return self.blocks.times(x)

    def _solve(self, rho: Array, x: Array, tolerance: ArrayLike) -> Array:
        return self.blocks.solve(rho, x)

    def solver(self, rho: float) -> Callable[[Array], Array]:
        """Return a function that multiplies by (I - rho W)⁻¹, which is inverted only once."""
        return self.blocks.solver(rho)

    def sweep(self, draw: Draw, values: Array, target: SweepTarget, fields: PyTree) -> Array:
        """Draw the panels in turn, and the sites of each panel in turn, in all blocks at once.

        With A = I - rho W and the rows' precisions Λ, the values have the precision A'ΛA and the
        score -A'Λe, where e are the residuals. The scan over the panels carries e.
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

        def draw_panel(residuals: Array, inputs: tuple) -> tuple[Array, Array]:
            """Draw one panel of each block. Return the new residuals, and the draws."""
            start, columns, gram, (uniform, panel_fields, current) = inputs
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
            precision = jnp.eye(width)[None, ..., None] * panel_weights[:, None]
            precision += rho[None] * (rho[None] * square - linear - linear.swapaxes(1, 2))
            diagonal = jnp.diagonal(precision, axis1=1, axis2=2).transpose(2, 0, 1)

            sd = jnp.sqrt(1 / diagonal)
            panel = Panel(uniform, panel_fields, current, sd, precision.transpose(1, 2, 0, 3))
            drawn = self._in_turn(draw, panel, score.swapaxes(0, 1))

            # The residuals change by A times the moves.
            links_in = columns.mT
            moves = (drawn - current).swapaxes(0, 1)
            residuals -= rho * (links_in @ moves)
            moved = lax.dynamic_slice_in_dim(residuals, start, width, 1) + moves
            return lax.dynamic_update_slice_in_dim(residuals, moved, start, 1), drawn

        weights = packed(jnp.broadcast_to(target.sd**-2, residuals.shape))  # Λ
        by_site = jax.tree.map(by_turn, (target.uniform, fields, values))
        panels = width * jnp.arange(n_panels), self.columns, self.gram, by_site
        _, drawn = lax.scan(draw_panel, packed(residuals), panels)
        by_slot = drawn.transpose(2, 0, 1, 3).reshape(n_blocks * size, -1)
        return take_rows(by_slot, self.slot)

    def _in_turn(self, draw: Draw, panel: Panel, score: Array) -> Array:
        """Return the draws of a panel's sites, each given the new values of those before it.

        ``score`` is that of the sites before any has moved.
        """

        def draw_site(score: Array, inputs: tuple[Array, Panel]) -> tuple[Array, Array]:
            """Draw one site, given its place and its part of the panel, and update the scores."""
            lane, site = inputs
            drawn = site.drawn(draw, score[lane])
            move = lax.optimization_barrier(drawn - site.current)
            return score - site.precision * move[None], drawn

        return lax.scan(draw_site, score, (jnp.arange(len(score)), panel))[1]


@pytree
class WideFilter(DenseFilter):
    """The `DenseFilter` for an accelerator, on which each sequential step is costly.

    Its panels are wide, and all their sites are drawn at once, over and over with the same random
    numbers. Each round takes the earlier sites' moves from the round before. Round k gets at least
    the first k sites right, so the rounds end at the very draws that going site by site gives.
    As no single link is strong, some fifteen rounds are enough.
    """

    @classmethod
    def of(cls, matrix: Links, blocks: Blocks | None, series: Array) -> Self | None:
        """Build the filter, or return None on a CPU, for which the rounds are wasted work."""
        return None if devices.platform() == "cpu" else super().of(matrix, blocks, series)

    @staticmethod
    def _width(size: int) -> int:
        """Return the width that cuts a block evenly into the fewest panels within `_WIDEST`."""
        n_panels = -(-size // _WIDEST)
        return -(-size // n_panels)

    def _in_turn(self, draw: Draw, panel: Panel, score: Array) -> Array:
        """Return the draws of a panel's sites, by rounds that go on until no draw changes."""
        width = len(score)
        lanes = jnp.arange(width)
        is_earlier = (lanes[:, None] < lanes[None])[..., None, None]

        def draw_all(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            """Run one round on the state: the draws, whether any changed, and the rounds so far."""
            before, _, count = state
            moves = before - panel.current
            pull = jnp.where(is_earlier, panel.precision * moves[:, None], 0.0).sum(0)
            drawn = panel.drawn(draw, score - pull)
            has_changed = jnp.abs(drawn - before) > _SETTLED * (jnp.abs(drawn) + panel.sd)
            return drawn, has_changed.any(), count + 1

        def is_unsettled(state: tuple[Array, Array, int]) -> Array:
            _, has_changed, count = state
            return has_changed & (count < width)

        return lax.while_loop(is_unsettled, draw_all, (panel.current, jnp.array(True), 0))[0]
