"""Groups whose members are all linked with one weight, stored without their links.

A group of m members has m (m - 1) links, so large groups cannot be written out as a sparse matrix.
`Links` is either kind of matrix, and the functions here take both.

A *link* is a non-zero entry of the square matrix of weights, which has a row for each unit and a
zero diagonal. A *period* is one time of a panel, with a matrix of its own.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from spsel.weights.limits import check_size

# Up to either of these, the links are as cheap written out.
FEW_LINKS = 250_000  # in a period
FEW_NEIGHBOURS = 16


class Groups:
    """A symmetric matrix that acts as a SciPy array does, at a cost linear in its rows.

    Whatever is not defined here is done on the links written out, if there is room for them.

    Attributes
    ----------
    group : (rows,)
        The code of each row's group, in order of appearance.
    size : (groups,)
        The number of members.
    weight : (groups,)
        The entry between any two members, and 0 for a group of one.
    """

    __array_ufunc__ = None  # so that NumPy leaves ``x @ self`` to this class

    def __init__(self, group: np.ndarray, weight: np.ndarray) -> None:
        """Take each row's group as a whole number, and weights indexed by those numbers."""
        self.group, used = pd.factorize(group)
        self.size = np.bincount(self.group)
        self.weight = np.where(self.size > 1, weight[used], 0.0)
        self.shape = (len(group), len(group))
        self.nnz = int(self.size @ (self.size - 1))

    @cached_property
    def members(self) -> sparse.csr_array:
        """The membership matrix, (groups, rows), with a 1 where a row is in a group."""
        n_rows = len(self.group)
        shape = len(self.size), n_rows
        return sparse.csr_array((np.ones(n_rows), (self.group, np.arange(n_rows))), shape)

    @property
    def T(self) -> "Groups":
        """The transpose, which is the matrix itself."""
        return self

    def __matmul__(self, x: "ArrayLike | Links") -> np.ndarray:
        """Return the product with ``x``, writing out the links only if ``x`` is sparse too."""
        if isinstance(x, Groups) or sparse.issparse(x):
            return self.tocsr() @ (x.tocsr() if isinstance(x, Groups) else x)
        values = np.asarray(x)
        sum_of_others = (self.members @ values)[self.group] - values
        return (sum_of_others.T * self.weight[self.group]).T

    def __rmatmul__(self, x: np.ndarray) -> np.ndarray:
        return (self @ x.T).T

    def __truediv__(self, divisor: float | np.ndarray) -> "Groups":
        """Divide by a number, or by one number for each group."""
        return Groups(self.group, self.weight / divisor)

    def sum(self, axis: int | None = None) -> np.ndarray:
        """Return the sum of all entries, or with an ``axis`` each row's, which is its column's."""
        sums = (self.weight * (self.size - 1))[self.group]
        return sums.sum() if axis is None else sums

    def power(self, exponent: float) -> "Groups":
        """Raise each link's weight to this power."""
        return Groups(self.group, self.weight**exponent)

    def multiply(self, other: "Links") -> "Links":
        """Return the elementwise product, which is `Groups` if ``other`` is.

        Two units are then linked if they share a group in both. With a SciPy array, the result is a
        SciPy array of its links within groups, times the groups' weights.
        """
        if isinstance(other, Groups):
            intersection, pair_codes = pd.factorize(self.group * len(other.size) + other.group)
            in_self, in_other = np.divmod(pair_codes, len(other.size))
            return Groups(intersection, self.weight[in_self] * other.weight[in_other])
        links = other.tocoo()
        group = self.group[links.row]
        kept = (group == self.group[links.col]) & (links.row != links.col)
        values = (links.data * self.weight[group])[kept]
        return sparse.csr_array((values, (links.row[kept], links.col[kept])), self.shape)

    def take(self, place: np.ndarray) -> "Groups":
        """Return the rows and columns at ``place``, where -1 gives a unit without links."""
        group = self.group[place]
        alone = place < 0
        group[alone] = len(self.size) + np.arange(alone.sum())
        return Groups(group, np.append(self.weight, np.zeros(alone.sum())))

    def sample(self, count: int) -> sparse.csr_array:
        """Return a symmetric SciPy array that holds about ``count`` of each row's links.

        A unit's rank is its position in its group. Each member of even rank is linked, in both
        directions and with the group's weight, to ``count`` members of odd rank, or to all of them
        if there are fewer. They are spread so that every group stays connected, by short paths.
        Nothing is random.
        """
        rank = rank_in_group(self.group)
        members = self.members
        even = np.flatnonzero((rank % 2 == 0) & (self.size[self.group] > 1))
        n_odd = self.size[self.group[even]] // 2
        # One entry for each link: its even member, and which of that member's links it is.
        row, turn = np.nonzero(np.arange(count) < n_odd[:, None])
        even = even[row]
        n_odd = n_odd[row]

        # The first two links go to the next odd members, and later ones leap ever farther.
        leap = np.maximum(n_odd - count, 0) * (np.maximum(turn - 1, 0) / count) ** 2
        partner = 2 * ((rank[even] // 2 + turn + leap.astype(int)) % n_odd) + 1
        odd = members.indices[members.indptr[self.group[even]] + partner]
        one_way = sparse.csr_array((self.weight[self.group[even]], (even, odd)), self.shape)
        return one_way + one_way.T

    def tocsr(self) -> sparse.csr_array:
        """Return the links written out as a SciPy array, or refuse if they are too many."""
        check_size(
            self.nnz,
            f"Writing out the links of groups with up to {self.size.max():,} members",
            "Fits do not need that. For this, use smaller groups or fewer of them.",
        )
        links = sparse.csr_array(self.members.T @ sparse.diags_array(self.weight) @ self.members)
        entry_rows = np.repeat(np.arange(len(self.group)), np.diff(links.indptr))
        links.data[entry_rows == links.indices] = 0  # nobody is linked to itself
        links.eliminate_zeros()
        links.sort_indices()
        return links

    def __abs__(self) -> "Groups":
        return self

    def __getitem__(self, key: object) -> sparse.csr_array:
        return self.tocsr()[key]

    def __add__(self, other: "Links") -> sparse.csr_array:
        return self.tocsr() + other.tocsr()

    __radd__ = __add__

    def __getattr__(self, name: str) -> Any:
        """Look up any other attribute of a SciPy array on the links written out."""
        if name.startswith("_") or not (name in _STORED or hasattr(sparse.csr_array, name)):
            raise AttributeError(name)
        return getattr(self.tocsr(), name)


_STORED = ("data", "indices", "indptr")  # a SciPy array has these, though its class does not
Links: TypeAlias = sparse.csr_array | Groups


def subset(links: Links, place: np.ndarray) -> Links:
    """Return the rows and columns at ``place``, where -1 gives a unit without links."""
    if isinstance(links, Groups):
        return links.take(place)
    n = links.shape[0]
    if (place < 0).any():  # append an empty row and column, for -1 to point to
        pointers = np.append(links.indptr, links.nnz)
        links = sparse.csr_array((links.data, links.indices, pointers), shape=(n + 1, n + 1))
    block = links[place][:, place]
    block.sort_indices()  # sums then run in one order, whatever the order of the source
    return block


def are_alike(first: Links, second: Links, tolerance: float = 0.0) -> bool:
    """Return whether two matrices of one shape have the same weights, to within ``tolerance``."""
    if isinstance(first, Groups) and isinstance(second, Groups):
        same_groups = np.array_equal(first.group, second.group)
        return same_groups and bool(np.abs(first.weight - second.weight).max() <= tolerance)
    if first.nnz != second.nnz:
        return False
    return not first.nnz or bool(abs(first.tocsr() - second.tocsr()).max() <= tolerance)


def overlap(first: Links, second: Links) -> Links:
    """Return the elementwise product, without writing out any `Groups`."""
    return second.multiply(first) if isinstance(second, Groups) else first.multiply(second)


def some_links(links: Links, count: int) -> sparse.csr_array:
    """Return all the links of a SciPy array, or about ``count`` a row of `Groups`."""
    return links.sample(count) if isinstance(links, Groups) else links


def block_diagonal(blocks: Sequence[Links]) -> Links:
    """Return the block-diagonal matrix, which is `Groups` if every block is."""
    if not all(isinstance(block, Groups) for block in blocks):
        written_out = [block.tocsr() for block in blocks]
        return sparse.csr_array(sparse.block_diag(written_out, format="csr"))
    starts = np.cumsum([0, *(len(block.size) for block in blocks)])
    group = np.concatenate(
        [block.group + start for block, start in zip(blocks, starts, strict=False)]
    )
    return Groups(group, np.concatenate([block.weight for block in blocks]))


def over_periods(blocks: Sequence[Links]) -> Links:
    """Return the block-diagonal matrix of the periods' links, written out if they are few.

    They are few if they average at most `FEW_LINKS` a period or `FEW_NEIGHBOURS` a row. Otherwise
    the result is `Groups` if every block is.
    """
    links = block_diagonal(blocks)
    few = max(FEW_LINKS * len(blocks), FEW_NEIGHBOURS * links.shape[0])
    return links.tocsr() if links.nnz <= few else links


def rank_in_group(group: np.ndarray) -> np.ndarray:
    """Number the members of each group from 0, in their order.

    ``group`` holds each row's group as a whole number, and the result holds each row's number.
    """
    sizes = np.bincount(group)
    rank = np.empty(len(group), dtype=int)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    rank[np.argsort(group, kind="stable")] = np.arange(len(group)) - starts
    return rank
