"""One period's links before normalisation, and the checks that every source goes through."""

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

Origin = Literal[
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
        outlines = None if self.outlines is None else self.outlines[rows]
        return replace(self, points=self.points[rows], outlines=outlines)

    @staticmethod
    def stacked(parts: list["Places"]) -> "Places":
        """One after another, with outlines only if all have them."""
        shapes = [each.outlines for each in parts if each.outlines is not None]
        outlines = np.concatenate(shapes) if len(shapes) == len(parts) else None
        points = np.concatenate([each.points for each in parts])
        return Places(points, all(each.degrees for each in parts), parts[0].axes, outlines)


@dataclass(frozen=True, eq=False)
class Network:
    """Row i of ``links`` holds the weights that unit i gives to its neighbours."""

    links: Links
    ids: pd.Index | None
    names_isolates: bool = True  # False for an edge list, which cannot show a unit without links
    origin: Origin = "stated"  # where the ids come from
    id_name: Hashable | None = None  # the name that they had there
    marks: pd.DataFrame | None = None  # each unit's location or group, to check an index against
    places: Places | None = field(default=None, compare=False)  # no estimate depends on them

    @property
    def labels(self) -> pd.Index:
        """The ids, or else 0, 1, ..."""
        return pd.RangeIndex(self.links.shape[0]) if self.ids is None else self.ids


Networks = dict[Hashable, Network]  # by period; the one key is None if nothing changes


def from_triplets(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, ids: pd.Index
) -> sparse.csr_array:
    """The matrix of listed links. A link that is repeated counts once."""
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
        again = np.setdiff1d(np.arange(len(rows)), first)
        warn(
            f"Counted {counted(len(again), 'repeated link')} once "
            f"({_pairs(rows[again], columns[again], ids)}). If repeats measure strength, count "
            "them into a weight column; if they are periods, name that column (time=)."
        )
    return sparse.csr_array((values[first], (rows[first], columns[first])), shape=(n, n))


def checked(network: Network) -> Network:
    """The network with valid weights, no stored zeros and no self-links."""
    if isinstance(links := network.links, Groups):
        return network
    links.sum_duplicates()
    links.eliminate_zeros()
    ids, diagonal = network.labels, links.diagonal()
    own = ids[(diagonal != 0) & ~np.isnan(diagonal)]  # a blank diagonal says the same as 0
    if len(own):
        warn(
            f"Removed {counted(len(own), 'self-link')} (at {listing(own)}): "
            "a unit cannot be its own neighbour."
        )
    if diagonal.any():
        links.data[np.repeat(np.arange(len(ids)), np.diff(links.indptr)) == links.indices] = 0
        links.eliminate_zeros()
    if not (np.isfinite(links.data) & (links.data > 0)).all():
        entries = links.tocoo()
        _check_values(entries.row, entries.col, entries.data, ids)
    return replace(network, links=links)


def same_network(links: Links, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two ways to place the units give them the same links."""
    return np.array_equal(first, second) or are_alike(subset(links, first), subset(links, second))


def is_one_way(network: Network) -> bool:
    """Whether no link at all is returned, as in a list that gives each border once."""
    if isinstance(network.links, Groups):
        return False
    pattern = network.links.astype(bool)
    return pattern.multiply(pattern.T).nnz == 0


def warn(message: str) -> None:
    """Issue a WeightsWarning that points at the caller's own line."""
    doubtful_values.issue(WeightsWarning(message))


def _check_values(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, ids: pd.Index) -> None:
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
    shown = [f"{ids[i]} -> {ids[j]}" for i, j in zip(rows[:3], columns[:3], strict=True)]
    return ", ".join(shown) + (", ..." if len(rows) > 3 else "")


class ParentNetwork(NamedTuple):
    """A network of which a model may use only some units. Its shapes then serve every part."""

    links: sparse.csr_array
    place: np.ndarray  # of each row that is used
