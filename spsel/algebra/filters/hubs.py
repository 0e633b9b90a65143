"""The filter of a network with hubs, which are units with very many neighbours.

A sweep takes a hub's long row of W in short pieces. `spsel.algebra.hubs` explains the method.

The *filter* is I - rho W, and a *site* is a row of W. A *sweep* draws each site's latent value v
given all the others, under the *target* (I - rho W) v ~ N(mean, sd²), which also holds the random
numbers. The *residuals* are (I - rho W) v less that mean.

A *piece* is a few links of a hub's row, scaled up by its *share* of the row's weight. With an
*auxiliary normal* added to each, the pieces act as short rows with independent residuals.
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
        """The counts of a sweep's uniform numbers a column: (sites with padding, pieces)."""
        return self.schedule.site.size, self.pieces.share.shape[-1]

    def _pull(self, values: Array, target: SweepTarget) -> Array:
        """Return (I - rho W)' times the target's mean, plus what the auxiliary normals add.

        That is the target's part in each site's conditional mean times its precision, where all
        sites share one variance. It has the shape of ``values``, (sites, columns).
        """
        pieces = self.pieces
        lagged = target.rho * pieces.links.times(values)
        auxiliary = lagged + target.sd * pieces.widen(target.noise)
        return super()._pull(values, target) + target.rho * pieces.pull(auxiliary)

    def _errors(self, values: Array, target: SweepTarget) -> tuple[Array, Array]:
        """Return the precisions and the residuals of the rows, followed by those of the pieces.

        Both are (rows + pieces, columns). The target must have an s.d. for each site.
        """
        precisions, residuals = super()._errors(values, target)
        pieces = self.pieces
        sd = take_rows(target.sd, pieces.row)
        row_residuals = take_rows(residuals, pieces.row)
        piece_residuals = row_residuals - pieces.centred(sd * pieces.widen(target.noise))
        piece_precisions = pieces.share[:, None] / sd**2
        return jnp.vstack([precisions, piece_precisions]), jnp.vstack([residuals, piece_residuals])
