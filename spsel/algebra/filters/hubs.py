"""A network with hubs, whose long rows a sweep takes in pieces (see `algebra.hubs`)."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from spsel._utils.pytrees import pytree
from spsel.algebra.filters.base import Target
from spsel.algebra.filters.sparse import SparseFilter
from spsel.algebra.formats import Blocks, take_rows
from spsel.algebra.hubs import Pieces, find_hubs
from spsel.weights.groups import Links


@pytree
class HubFilter(SparseFilter):
    @classmethod
    def of(cls, matrix: Links, blocks: Blocks | None, series: Array) -> Self | None:
        return super().of(matrix, blocks, series) if find_hubs(matrix).any() else None

    @property
    def pieces(self) -> Pieces:
        assert self.schedule.pieces is not None
        return self.schedule.pieces

    @property
    def n_levels(self) -> tuple[int, int]:
        return self.schedule.site.size, self.pieces.share.shape[-1]

    def _pull(self, values: Array, target: Target) -> Array:
        pieces = self.pieces
        apart = target.rho * pieces.links.times(values) + target.sd * pieces.widen(target.noise)
        return super()._pull(values, target) + target.rho * pieces.pull(apart)

    def _errors(self, values: Array, target: Target) -> tuple[Array, Array]:
        (weights, errors), pieces = super()._errors(values, target), self.pieces
        sd = take_rows(target.sd, pieces.row)
        apart = take_rows(errors, pieces.row) - pieces.centred(sd * pieces.widen(target.noise))
        return jnp.vstack([weights, pieces.share[:, None] / sd**2]), jnp.vstack([errors, apart])
