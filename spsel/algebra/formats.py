"""Two storage formats for a sparse matrix on the device: padded rows, and dense diagonal blocks.

A *site* is a row of the matrix. Where the matrix is part of a *whole* network, that network decides
the shapes, rounded up to a few sizes, so that all its parts share their compiled programs.
A `ParentNetwork` holds the whole's ``links``, and the ``place`` in it of each site that is used.

A *component* is a connected part of the network. The *device* is where JAX computes, and the *host*
is where NumPy does.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spsel._utils.sizes import degree_size, fine_size
from spsel.weights.groups import rank_in_group
from spsel.weights.links import ParentNetwork

# Up to this many entries a row, one fused loop over separate gathers is several times faster
# than a gather and a reduction. Beyond it, it only adds compilation.
UNROLL = 32
_CACHED = 2**15  # a product that gathers up to this many entries takes them all at once
_SPILL_OVERHEAD = 6  # adding a spilled row to its own costs about as much as this many entries

_ROW_GATHER = lax.GatherDimensionNumbers((1,), (0,), (0,))


def take_rows(x: Array, index: Array) -> Array:
    """Return ``x[index]``, for a matrix and indices that are known to be in range."""
    return lax.gather(x, index[:, None], _ROW_GATHER, (1, x.shape[1]), mode="promise_in_bounds")


def rank_in_row(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of each stored entry, and its place within that row."""
    row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return row, np.arange(matrix.nnz) - matrix.indptr[row]


class PaddedRows(NamedTuple):
    """A sparse matrix whose rows are padded with zeros to one length.

    The entries that a long row has beyond that length *spill* into the rows of a second such table.
    """

    column: Array  # (length, rows) the column of each entry
    value: Array  # (length, rows)
    spill: "PaddedRows | None" = None
    spill_row: Array | None = None  # the row to which each row of ``spill`` adds

    def times(self, x: Array) -> Array:
        """Return the product with a matrix ``x``."""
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
    """Put a sparse matrix on the device as `PaddedRows`.

    If it is part of a ``whole``, that alone decides which of a few lengths the tables have.
    """
    degree = np.diff((matrix if whole is None else whole).indptr)
    length, spill_length = _cheapest_lengths(degree)
    if whole is not None:
        length = degree_size(length)
    room = int if whole is None else fine_size
    n_spilled = room(_count_spilled_rows(degree, length, spill_length).sum())
    n_rows = matrix.shape[0]
    row, rank = rank_in_row(matrix)

    def table(kept: np.ndarray, cells: tuple, shape: tuple[int, int]) -> PaddedRows:
        """Return a table of this shape, with the ``kept`` entries of the matrix in ``cells``."""
        # Padding has the value 0, and reads the column of its own row, which is close in memory.
        near = np.minimum(np.arange(shape[1], dtype=np.int32), matrix.shape[1] - 1)
        column = np.tile(near, (shape[0], 1))
        value = np.zeros(shape)
        column[cells] = matrix.indices[kept]
        value[cells] = matrix.data[kept]
        return PaddedRows(*jax.device_put((column, value)))

    fits = rank < length
    head = table(fits, (rank[fits], row[fits]), (length, n_rows))
    if not n_spilled:
        return head

    spill_rank = (rank[~fits] - length) % spill_length
    owner = row[~fits][spill_rank == 0].astype(np.int32)
    owner = np.pad(owner, (0, n_spilled - len(owner)), constant_values=n_rows - 1)
    spilled_row = np.cumsum(spill_rank == 0) - 1
    spill = table(~fits, (spill_rank, spilled_row), (spill_length, len(owner)))
    return head._replace(spill=spill, spill_row=jax.device_put(owner))


def _count_spilled_rows(degree: np.ndarray, length: int, spill_length: int) -> np.ndarray:
    """Return how many rows of ``spill_length`` entries hold what each row has beyond ``length``."""
    return -(-np.maximum(degree - length, 0) // spill_length)


def _cheapest_lengths(degree: np.ndarray) -> tuple[int, int]:
    """Return the lengths of the padded rows and of the spilled rows that make a product cheapest.

    ``degree`` is each row's number of entries.
    """
    if degree.max() <= min(UNROLL, np.ceil(3 * degree.mean())):
        return int(degree.max()), 1
    degrees, counts = np.unique(degree, return_counts=True)

    def cost(lengths: tuple[int, int]) -> int:
        """Return about how many entries a product reads, with rows of these two lengths."""
        length, spill_length = lengths
        n_spilled = counts @ _count_spilled_rows(degrees, length, spill_length)
        return int(length * len(degree) + n_spilled * (spill_length + _SPILL_OVERHEAD))

    return min(itertools.product(range(UNROLL + 1), (2, 4, 8, 16)), key=cost)


class Blocks(NamedTuple):
    """A matrix whose components are packed whole into dense blocks of one size, padded with zeros.

    A *slot* is a row of one of the blocks, counted through all of them.
    """

    value: Array  # (blocks, size, size)
    site: Array  # (blocks * size,) the site in each slot
    slot: Array  # (sites,) the slot of each site

    def _pack(self, x: Array) -> Array:
        """Rearrange (sites, columns) as (blocks, size, columns)."""
        return take_rows(x, self.site).reshape(*self.value.shape[:2], -1)

    def _unpack(self, x: Array) -> Array:
        """Rearrange (blocks, size, columns) as (sites, columns)."""
        return take_rows(x.reshape(self.site.size, -1), self.slot)

    def is_filled_by(self, matrix: sparse.csr_array) -> bool:
        """Whether the matrix has enough links for this form to be faster than padded rows."""
        return bool(matrix.nnz > max(self.value.size / 16, UNROLL * len(self.slot) / 2))

    def times(self, x: Array) -> Array:
        """Return the product with ``x``, in the shape of ``x``."""
        by_site = x.reshape(len(self.slot), -1)
        return self._unpack(self.value @ self._pack(by_site)).reshape(x.shape)

    def solver(self, rho: float) -> jax.tree_util.Partial:
        """Return a function that multiplies by (I - rho W)⁻¹, inverted once on the host.

        W is this matrix, and the function is a pytree, so it can be passed to compiled code.
        """
        inverse = np.linalg.inv(np.eye(self.value.shape[1]) - rho * np.asarray(self.value))
        return jax.tree_util.Partial(Blocks.times, self._replace(value=jax.device_put(inverse)))

    def transposed(self) -> "Blocks":
        """Return the transposed matrix, in the same slots."""
        return self._replace(value=self.value.mT)

    def solve(self, rho: Array, x: Array) -> Array:
        """Return (I - rho W)⁻¹ x, for ``x`` of shape (sites, columns)."""
        system = jnp.eye(self.value.shape[1])[None] - rho * self.value
        # On a CPU, two batched LAPACK calls at once can each wait for the other's thread for ever.
        solved = lax.platform_dependent(
            system, self._pack(x), cpu=_solve_in_turn, default=jnp.linalg.solve
        )
        return self._unpack(solved)


def _solve_in_turn(systems: Array, x: Array) -> Array:
    """Solve a batch of dense systems one after another."""
    return lax.map(lambda block: jnp.linalg.solve(*block), (systems, x))


def dense_blocks(matrix: sparse.csr_array, whole: ParentNetwork | None = None) -> Blocks | None:
    """Return the matrix as `Blocks` if its components are small or well filled, and else None.

    If it is part of a ``whole``, the components of the whole decide that, and the shapes. Sites
    that have no place in the whole must have no links.
    """
    sites = matrix.shape[0]
    pattern = matrix if whole is None else whole.links
    component = connected_components(pattern, directed=False)[1]
    sizes = np.bincount(component)
    largest = int(sizes.max())
    is_small = largest <= 1000 and len(component) * largest <= 3e6
    if not is_small and len(component) * largest > 16 * pattern.nnz:
        return None

    room = int if whole is None else fine_size
    size = room(largest)
    first_slot, n_slots = _pack_components(sizes, size)
    slot = first_slot[component] + rank_in_group(component)
    n_blocks = room(-(-max(n_slots, sites) // size))
    if whole is not None:
        slot = slot[whole.place]
        unused = np.setdiff1d(np.arange(n_blocks * size), slot)
        slot = np.append(slot, unused[: sites - len(slot)])

    site = np.zeros(n_blocks * size, dtype=np.int32)
    site[slot] = np.arange(sites)
    links = matrix.tocoo()
    value = np.zeros((n_blocks, size, size))
    value[slot[links.row] // size, slot[links.row] % size, slot[links.col] % size] = links.data
    return Blocks(*jax.device_put((value, site, slot.astype(np.int32))))


def _pack_components(sizes: np.ndarray, block_size: int) -> tuple[np.ndarray, int]:
    """Place components of these sizes in turn, each in a new block if it does not fit in the last.

    Returns the first slot of each, and the number of slots up to the end of the last one.
    """
    first_slot = np.empty(len(sizes), dtype=int)
    n_slots = 0
    for component, size in enumerate(sizes.tolist()):
        if n_slots % block_size + size > block_size:
            n_slots += block_size - n_slots % block_size
        first_slot[component] = n_slots
        n_slots += size
    return first_slot, n_slots
