"""One period's links before normalisation, and the checks that every source goes through.

A *link* is a non-zero weight that one unit gives to another. `Links` is a square matrix of them: a
SciPy array, or `Groups`, which links all members of each group and does not store those links. A
*source* is the table, matrix or file that the weights are made from.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spsel._utils.exceptions import InputError, WeightsWarning
from spsel._utils.messages import counted, listing
from spsel.io import doubtful_values
from spsel.weights.groups import Groups, Links, are_alike, subset

# Where a network's ids come from, which decides how they are matched to the data.
IdSource = Literal[
    "stated",  # the user has said what the ids are, or that there are only positions
    "column",  # a named column
    "index",  # a table's unnamed index
    "labels",  # a matrix's own labels
    "numbers",  # labels that run 0, 1, ... or 1, 2, ..., and may only count the rows
    "list",  # the entries of a list of links: ids, or row numbers
    "positions",  # a matrix without labels
]


@dataclass(frozen=True, eq=False)
class Places:
    """Where units lie, for maps."""

    points: np.ndarray  # (units, 2)
    degrees: bool  # whether they are longitude and latitude
    axes: tuple[Hashable, Hashable] | None = None  # their columns' names
    outlines: np.ndarray | None = None  # (units,) Shapely geometries

    def take(self, rows: np.ndarray) -> "Places":
        """Return the places of these rows."""
        outlines = None if self.outlines is None else self.outlines[rows]
        return replace(self, points=self.points[rows], outlines=outlines)

    @staticmethod
    def stacked(parts: list["Places"]) -> "Places":
        """Return the parts one after another, with outlines only if all of them have outlines."""
        shapes = [part.outlines for part in parts if part.outlines is not None]
        outlines = np.concatenate(shapes) if len(shapes) == len(parts) else None
        points = np.concatenate([part.points for part in parts])
        return Places(points, all(part.degrees for part in parts), parts[0].axes, outlines)


@dataclass(frozen=True, eq=False)
class Network:
    """One period's links before normalisation, with what is known of their units.

    Row i of ``links`` holds the weights that unit i gives to its neighbours.
    """

    links: Links
    ids: pd.Index | None  # the id of each row, or None if the rows have only positions
    # Whether the units without links have rows too. An edge list alone cannot show them.
    names_isolates: bool = True
    origin: IdSource = "stated"  # where the ids come from
    id_name: Hashable | None = None  # the name that they had there
    # Each unit's location or group, if the ids are an unnamed index. Comparing these with the
    # data's shows whether that index names the same units as the data's does.
    marks: pd.DataFrame | None = None
    places: Places | None = field(default=None, compare=False)  # no estimate depends on them

    @property
    def labels(self) -> pd.Index:
        """The ids, or 0, 1, ... if there are none."""
        return pd.RangeIndex(self.links.shape[0]) if self.ids is None else self.ids


Networks = dict[Hashable, Network]  # by period; the one key is None if nothing changes


def from_triplets(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, ids: pd.Index
) -> sparse.csr_array:
    """Return the matrix of a list of links, whose ends are positions among ``ids``.

    Link k runs from ``rows[k]`` to ``columns[k]``, with the weight ``values[k]``. A repeated link
    counts once, with a warning, and is refused if its weights differ. Missing, infinite and
    negative weights are refused too.
    """
    n = len(ids)
    _check_values(rows, columns, values, ids)
    pairs, first, inverse = np.unique(
        rows.astype(np.int64) * n + columns, return_index=True, return_inverse=True
    )
    if len(pairs) < len(rows):
        conflict = values != values[first][inverse]
        if conflict.any():
            raise InputError(
                "Links are listed more than once with different weights: "
                f"{_pairs(rows[conflict], columns[conflict], ids)}. Sum or average them first, "
                "or name the period column (time=) if they belong to different periods."
            )
        repeats = np.setdiff1d(np.arange(len(rows)), first)
        warn(
            f"Counted {counted(len(repeats), 'repeated link')} once "
            f"({_pairs(rows[repeats], columns[repeats], ids)}). If repeats measure strength, count "
            "them into a weight column; if they are periods, name that column (time=)."
        )
    return sparse.csr_array((values[first], (rows[first], columns[first])), shape=(n, n))


def checked(network: Network) -> Network:
    """Return the network without stored zeros or self-links, and refuse invalid weights.

    The matrix is cleaned in place, with a warning if it had self-links. `Groups` need no cleaning.
    """
    links = network.links
    if isinstance(links, Groups):
        return network
    links.sum_duplicates()
    links.eliminate_zeros()

    ids = network.labels
    diagonal = links.diagonal()
    self_linked = ids[(diagonal != 0) & ~np.isnan(diagonal)]  # a blank says the same as 0
    if len(self_linked):
        warn(
            f"Removed {counted(len(self_linked), 'self-link')} (at {listing(self_linked)}): "
            "a unit cannot be its own neighbour."
        )
    if diagonal.any():
        entry_rows = np.repeat(np.arange(len(ids)), np.diff(links.indptr))
        links.data[entry_rows == links.indices] = 0
        links.eliminate_zeros()

    if not (np.isfinite(links.data) & (links.data > 0)).all():
        entries = links.tocoo()
        _check_values(entries.row, entries.col, entries.data, ids)
    return replace(network, links=links)


def same_network(links: Links, first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two matchings of the units to the rows of ``links`` give the same network.

    ``first`` and ``second`` hold each unit's row in ``links``, or -1 for a unit without links.
    """
    return np.array_equal(first, second) or are_alike(subset(links, first), subset(links, second))


def is_one_way(network: Network) -> bool:
    """Return whether no link has its reverse, as in a list that gives each border once."""
    if isinstance(network.links, Groups):
        return False
    pattern = network.links.astype(bool)
    return pattern.multiply(pattern.T).nnz == 0


def warn(message: str) -> None:
    """Issue a WeightsWarning that points at the caller's own line."""
    doubtful_values.issue(WeightsWarning(message))


def _check_values(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, ids: pd.Index) -> None:
    """Refuse weights that are missing, infinite or negative, and name their links."""
    for bad, fault, way_out in (
        (np.isnan(values), "missing", "Fill them in, with 0 where there is no link."),
        (np.isinf(values), "infinite", "Cap them, or set them to 0."),
        (values < 0, "negative", "Weights measure closeness: set them to 0 or transform them."),
    ):
        if bad.any():
            raise InputError(
                f"The weight is {fault} for {counted(int(bad.sum()), 'link')}: "
                f"{_pairs(rows[bad], columns[bad], ids)}. {way_out}"
            )


def _pairs(rows: np.ndarray, columns: np.ndarray, ids: pd.Index) -> str:
    """Return the first three of these links as text for a message, such as "a -> b, c -> d"."""
    shown = [f"{ids[i]} -> {ids[j]}" for i, j in zip(rows[:3], columns[:3], strict=True)]
    return ", ".join(shown) + (", ..." if len(rows) > 3 else "")


class ParentNetwork(NamedTuple):
    """A network of which a model may use only some units.

    Arrays are padded to the whole network's size, so that fits on different subsets of it have the
    same shapes, and JAX compiles their code only once.
    """

    links: sparse.csr_array
    place: np.ndarray  # the position in ``links`` of each row that is used
