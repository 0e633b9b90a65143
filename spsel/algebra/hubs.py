"""Auxiliary normals that keep a hub from tying all its neighbours together in a Gibbs sweep.

A *hub* is a unit with a very long row of W. All its neighbours enter that row's residual, so a
sweep could draw no two of them at once. The row is therefore cut into *pieces* of a few links each.

A row's residual is the weighted mean of those of its pieces, each of which has its links scaled up
by the piece's share of the row's weight. Add noise with that weighted mean 0 and variances
sd² / share, and the pieces' residuals are independent normals. So given the noise, the pieces are
the rows of a model in which no row is long. A neighbour's precision grows by about rho² w / `PIECE`
for a link of weight w, which for a hub's is too little to slow the chain.

A *site* is a row of W, and a *Gibbs sweep* draws each site's latent value v given the others. A
row's *residual* is its (I - rho W) v less the mean of that, which is its *target*. The *device* is
where JAX computes, and the *host* is where NumPy does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spsel.algebra.formats import PaddedRows, padded_rows, rank_in_row, take_rows

PIECE = 4  # the links in a piece
_LONGEST = 10  # rows with up to this many links are never split


class Pieces(NamedTuple):
    """The pieces of the split rows, on the device. Arguments have shape (pieces, columns)."""

    links: PaddedRows  # (pieces, sites) each piece's entries of W, over its share
    transposed: PaddedRows  # (sites, pieces)
    share: Array  # (pieces,) of the row's weight; these sum to 1 in each row
    row: Array  # (pieces,) the row of W that each piece comes from
    hub: Array  # (pieces,) that row's number among the split rows

    def widen(self, noise: Array) -> Array:
        """Scale standard normals to the variance 1 / share of the pieces of a row of variance 1."""
        return noise * jnp.sqrt(1 / self.share)[:, None]

    def centred(self, x: Array) -> Array:
        """Return ``x`` less its mean over each row's pieces, weighted by their shares."""
        weighted = self.share[:, None] * x
        means = jax.ops.segment_sum(weighted, self.hub, len(x), indices_are_sorted=True)
        return x - take_rows(means, self.hub)

    def pull(self, x: Array) -> Array:
        """Return the change in W' times the targets, if each piece's moves by `centred` ``x``.

        Each piece counts by its share. The result is (sites, columns).
        """
        weighted = self.share[:, None] * self.centred(x)
        return self.transposed.times(lax.optimization_barrier(weighted))


class Split(NamedTuple):
    """A matrix with its long rows cut into pieces, on the host.

    ``links`` holds the matrix's rows, with the split ones left empty, and then the pieces.
    """

    links: sparse.csr_array  # (rows + pieces, columns)
    share: np.ndarray  # (pieces,) of the row's weight
    row: np.ndarray  # (pieces,) the row that each piece comes from

    @property
    def n_rows(self) -> int:
        """The number of rows of the original matrix."""
        return int(self.links.shape[0]) - len(self.row)

    @property
    def identity(self) -> sparse.csr_array:
        """The identity matrix laid out like ``links``: each piece has the 1 of its row."""
        unsplit = np.flatnonzero(np.bincount(self.row, minlength=self.n_rows) == 0)
        rows = np.append(unsplit, self.n_rows + np.arange(len(self.row)))
        columns = np.append(unsplit, self.row)
        shape = self.links.shape[0], self.n_rows
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)

    def gram(self) -> sparse.csr_array:
        """Return what takes the place of W'W, where each piece counts by its share."""
        scaled = sparse.diags_array(np.append(np.ones(self.n_rows), self.share**0.5)) @ self.links
        if scaled.nnz > 0.1 * np.prod(scaled.shape, dtype=float):
            scaled = scaled.toarray()
        return sparse.csr_array(scaled.T @ scaled)

    def pieces(self) -> Pieces | None:
        """Put the pieces on the device. Returns None if no row is split."""
        if not len(self.row):
            return None
        links = self.links[self.n_rows :]
        hub = np.unique(self.row, return_inverse=True)[1]
        arrays = jax.device_put((self.share, self.row.astype(np.int32), hub.astype(np.int32)))
        return Pieces(padded_rows(links), padded_rows(links.T.tocsr()), *arrays)


def find_hubs(matrix: sparse.csr_array) -> np.ndarray:
    """Return a mask of the rows to split: the unusually long ones, if they tie many pairs.

    A row ties together all pairs of its neighbours. Nothing is split unless the long rows tie more
    than half as many pairs as all the other rows do.
    """
    degree = np.diff(matrix.indptr).astype(float)
    if degree.max() <= _LONGEST:
        return np.zeros(len(degree), bool)
    hubs = degree > max(_LONGEST, 2 * np.median(degree[degree > 0]))

    # Where nearly all are linked directly, as in a large group, splitting separates nobody.
    component = connected_components(matrix, directed=False)[1]
    is_sparse = np.bincount(component, degree) < np.bincount(component) ** 2.0 / 4
    hubs &= is_sparse[component]

    tied_by_hubs = (degree[hubs] ** 2).sum()
    tied_by_others = (degree[~hubs] ** 2).sum()
    return hubs & (tied_by_hubs > tied_by_others / 2)


def split_rows(matrix: sparse.csr_array, hubs: np.ndarray, size: int = PIECE) -> Split:
    """Cut the rows marked in ``hubs`` into pieces of up to ``size`` links.

    The links may have any sign, since a piece's share is that of the row's absolute weight.
    """
    if not hubs.any():
        return Split(matrix, np.zeros(0), np.zeros(0, int))
    long_rows = matrix[hubs]
    long_rows.eliminate_zeros()

    # The hub, the piece and the absolute weight of each link in the long rows.
    hub, rank = rank_in_row(long_rows)
    starts = np.flatnonzero(rank % size == 0)
    piece = np.cumsum(rank % size == 0) - 1
    mass = np.abs(long_rows.data)

    share = np.bincount(piece, mass) / np.bincount(hub, mass)[hub[starts]]
    stored = long_rows.data / share[piece], long_rows.indices, np.append(starts, long_rows.nnz)
    pieces = sparse.csr_array(stored, (len(starts), matrix.shape[1]))

    unsplit = sparse.diags_array(1.0 * ~hubs) @ matrix
    links = sparse.csr_array(sparse.vstack([unsplit, pieces], format="csr"))
    links.eliminate_zeros()
    return Split(links, share, np.flatnonzero(hubs)[hub[starts]])
