"""Two storage formats for a matrix on the device: padded rows, and dense diagonal blocks."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spsel._utils.sizes import degree_size, fine_size
from spsel.weights.links import ParentNetwork

# Up to this many entries a row, one fused loop over separate gathers is several times faster
# than a gather and a reduction. Beyond it, it only adds compilation.
UNROLL = 32
_CACHED = 2**15  # entries
_SPILL_OVERHEAD = 6  # adding a spilled row to its own costs about as much as this many entries

_ROW_GATHER = lax.GatherDimensionNumbers((1,), (0,), (0,))


def take_rows(x: Array, index: Array) -> Array:
    """``x[index]`` for a matrix and indices known to be in range."""
    return lax.gather(x, index[:, None], _ROW_GATHER, (1, x.shape[1]), mode="promise_in_bounds")


def rank_in_row(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The row of each stored entry, and its place within that row."""
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return row, np.arange(matrix.nnz) - matrix.indptr[row]


class PaddedRows(NamedTuple):
    """Rows padded to one length. What a long row has beyond that spills into further rows."""

    column: Array  # (length, rows)
    value: Array  # (length, rows)
    spill: "PaddedRows | None" = None
    spill_row: Array | None = None  # the row to which each of those adds

    def times(self, x: Array) -> Array:
        """The product with a matrix ``x``."""
        total = jnp.zeros((self.column.shape[1], x.shape[1]), x.dtype)
        if total.size * len(self.column) <= _CACHED:  # one gather compiles sooner
            taken = list(take_rows(x, self.column.ravel()).reshape(len(self.column), *total.shape))
        else:
            taken = [take_rows(x, column) for column in self.column]
        for rows, value in zip(taken, self.value, strict=True):
            total = total + rows * value[:, None]
        if self.spill is None:
            return total
        return total.at[self.spill_row].add(
            self.spill.times(x), indices_are_sorted=True, mode="promise_in_bounds"
        )


def padded_rows(matrix: sparse.csr_array, whole: sparse.csr_array | None = None) -> PaddedRows:
    """If it is part of a ``whole``, that alone decides which of a few lengths the tables have."""
    room = int if whole is None else fine_size
    degree = np.diff((matrix if whole is None else whole).indptr)
    length, width = _cheapest_lengths(degree)
    length, rows = length if whole is None else degree_size(length), matrix.shape[0]
    spilled = room((-(-np.maximum(degree - length, 0) // width)).sum())
    row, rank = rank_in_row(matrix)

    def table(kept: np.ndarray, at: tuple, shape: tuple[int, int]) -> PaddedRows:
        near = np.minimum(np.arange(shape[1], dtype=np.int32), matrix.shape[1] - 1)
        column, value = np.tile(near, (shape[0], 1)), np.zeros(shape)
        column[at], value[at] = matrix.indices[kept], matrix.data[kept]
        return PaddedRows(*jax.device_put((column, value)))

    fits = rank < length
    head = table(fits, (rank[fits], row[fits]), (length, rows))
    if not spilled:
        return head
    place = (rank[~fits] - length) % width
    owner = row[~fits][place == 0].astype(np.int32)
    owner = np.pad(owner, (0, spilled - len(owner)), constant_values=rows - 1)
    spill = table(~fits, (place, np.cumsum(place == 0) - 1), (width, len(owner)))
    return head._replace(spill=spill, spill_row=jax.device_put(owner))


def _cheapest_lengths(degree: np.ndarray) -> tuple[int, int]:
    """Of the rows, and of those that spill."""
    if degree.max() <= min(UNROLL, np.ceil(3 * degree.mean())):
        return int(degree.max()), 1
    degrees, counts = np.unique(degree, return_counts=True)

    def cost(lengths: tuple[int, int]) -> int:
        spilled = counts @ -(-np.maximum(degrees - lengths[0], 0) // lengths[1])
        return int(lengths[0] * len(degree) + spilled * (lengths[1] + _SPILL_OVERHEAD))

    return min(itertools.product(range(UNROLL + 1), (2, 4, 8, 16)), key=cost)


class Blocks(NamedTuple):
    """Whole components packed into dense blocks of one size, padded with zeros."""

    value: Array  # (blocks, size, size)
    site: Array  # (blocks * size,) the site in each slot
    slot: Array  # (sites,) the slot of each site

    def _pack(self, x: Array) -> Array:
        return take_rows(x, self.site).reshape(*self.value.shape[:2], -1)

    def _unpack(self, x: Array) -> Array:
        return take_rows(x.reshape(self.site.size, -1), self.slot)

    def is_filled_by(self, matrix: sparse.csr_array) -> bool:
        """Whether this form multiplies faster than padded rows."""
        return bool(matrix.nnz > max(self.value.size / 16, UNROLL * len(self.slot) / 2))

    def times(self, x: Array) -> Array:
        return self._unpack(self.value @ self._pack(x.reshape(len(self.slot), -1))).reshape(x.shape)

    def solver(self, rho: float) -> jax.tree_util.Partial:
        inverse = np.linalg.inv(np.eye(self.value.shape[1]) - rho * np.asarray(self.value))
        return jax.tree_util.Partial(Blocks.times, self._replace(value=jax.device_put(inverse)))

    def transposed(self) -> "Blocks":
        return self._replace(value=self.value.mT)

    def solve(self, rho: Array, x: Array) -> Array:
        system = jnp.eye(self.value.shape[1])[None] - rho * self.value
        # On a CPU, two batched LAPACK calls at once can each wait for the other's thread for ever.
        solved = lax.platform_dependent(
            system, self._pack(x), cpu=_solve_in_turn, default=jnp.linalg.solve
        )
        return self._unpack(solved)


def _solve_in_turn(systems: Array, x: Array) -> Array:
    return lax.map(lambda block: jnp.linalg.solve(*block), (systems, x))


def rank_in_group(group: np.ndarray) -> np.ndarray:
    """Number the members of each group from 0, in their order."""
    sizes = np.bincount(group)
    rank = np.empty(len(group), dtype=int)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    rank[np.argsort(group, kind="stable")] = np.arange(len(group)) - starts
    return rank


def dense_blocks(matrix: sparse.csr_array, whole: ParentNetwork | None = None) -> Blocks | None:
    """The dense form, where components are small or already nearly full; otherwise None.

    A ``whole`` decides in its place. Sites beyond the whole's own must have no links.
    """
    sites, room = matrix.shape[0], int if whole is None else fine_size
    pattern = matrix if whole is None else whole.links
    component = connected_components(pattern, directed=False)[1]
    sizes = np.bincount(component)
    size = int(sizes.max())
    small = size <= 1000 and len(component) * size <= 3e6
    if not small and len(component) * size > 16 * pattern.nnz:
        return None
    start, used, size = np.empty(len(sizes), dtype=int), 0, room(size)
    for label, members in enumerate(sizes.tolist()):
        if used % size + members > size:
            used += size - used % size
        start[label], used = used, used + members
    slot, count = start[component] + rank_in_group(component), room(-(-max(used, sites) // size))
    if whole is not None:
        slot = slot[whole.place]
        slot = np.append(slot, np.setdiff1d(np.arange(count * size), slot)[: sites - len(slot)])
    site = np.zeros(count * size, dtype=np.int32)
    site[slot] = np.arange(sites)
    links = matrix.tocoo()
    value = np.zeros((count, size, size))
    value[slot[links.row] // size, slot[links.row] % size, slot[links.col] % size] = links.data
    return Blocks(*jax.device_put((value, site, slot.astype(np.int32))))
