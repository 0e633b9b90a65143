"""The filter of a network with hubs, which are units with very many neighbours.

A sweep takes a hub's long row of W in short pieces. `spsel.algebra.hubs` explains the method.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from spsel._utils.pytrees import pytree
from spsel.algebra.filters.base import SweepTarget
from spsel.algebra.filters.sparse import SparseFilter
from spsel.algebra.formats import Blocks, take_rows
from spsel.algebra.hubs import Pieces, find_hubs
from spsel.weights.groups import Links


@pytree
class HubFilter(SparseFilter):
    """A `SparseFilter` whose sweep draws an auxiliary normal for each piece of a hub's row."""

    @classmethod
    def of(cls, matrix: Links, blocks: Blocks | None, series: Array) -> Self | None:
        """Build the filter, or return None if the matrix has no row that is worth splitting."""
        return super().of(matrix, blocks, series) if find_hubs(matrix).any() else None

    @property
    def pieces(self) -> Pieces:
        """The pieces of the hubs' rows."""
        assert self.schedule.pieces is not None
        return self.schedule.pieces

    @property
    def n_levels(self) -> tuple[int, int]:
        return self.schedule.site.size, self.pieces.share.shape[-1]

    def _pull(self, values: Array, target: SweepTarget) -> Array:
        """Return the pull of the targets on each site, with that of the pieces' own targets."""
        pieces = self.pieces
        lagged = target.rho * pieces.links.times(values)
        auxiliary = lagged + target.sd * pieces.widen(target.noise)
        return super()._pull(values, target) + target.rho * pieces.pull(auxiliary)

    def _errors(self, values: Array, target: SweepTarget) -> tuple[Array, Array]:
        """Return the precisions and the residuals of the rows, followed by those of the pieces."""
        precisions, residuals = super()._errors(values, target)
        pieces = self.pieces
        sd = take_rows(target.sd, pieces.row)
        row_residuals = take_rows(residuals, pieces.row)
        piece_residuals = row_residuals - pieces.centred(sd * pieces.widen(target.noise))
        piece_precisions = pieces.share[:, None] / sd**2
        return jnp.vstack([precisions, piece_precisions]), jnp.vstack([residuals, piece_residuals])
