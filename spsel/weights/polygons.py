"""Networks of areas that share a border."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import sparse

from spsel._utils.checks import require
from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.weights import geometry
from spsel.weights.builders import by_period, of_table, one_per_unit, unit_ids
from spsel.weights.limits import check_size
from spsel.weights.links import Networks, warn

_SNAP = 1e-9  # of the largest coordinate: about a centimetre, in degrees or in metres
_EDGE = 100  # a border is longer than this many snaps, and a corner shorter
_SLIVER = 1e-3  # of an area's width: a narrower gap is a slip of the pen, and no strait
_GAP = 5e-3  # of an area's width, if the gap runs on for the next share of it
_ALONGSIDE = 0.1
_SPOT = 40  # perimeter² / area: 16 for a square, and 40 for a strip of 8 by 1
_CLOSE = "If the map has gaps, close them with the GeoDataFrame's buffer."
_IN_PARTS = "join each unit's parts with the GeoDataFrame's dissolve"


def from_polygons(
    frame: pd.DataFrame, unit: Hashable | None, time: Hashable | None, rule: str
) -> Networks:
    if rule not in ("queen", "rook"):
        raise InputError(f"rule must be 'queen' or 'rook', not {rule!r}.")
    shapely, members = require("shapely", "geo"), unit_ids(frame, unit)
    shapes = geometry.complete(frame, members, "Read the map with geopandas.read_file.")
    flat = shapely.get_dimensions(np.asarray(shapes.array)) < 2
    if flat.any():
        raise InputError(
            f"Units {listing(members[flat].unique())} are points or lines, which have no borders. "
            "Link them by distance: Weights.from_coordinates, or k= or band= for a file."
        )
    # Each distinct shape is handled once, however many periods repeat it.
    codes = pd.factorize(shapely.to_wkb(shapely.normalize(np.asarray(shapes.array))))[0]
    given = shapes.iloc[np.unique(codes, return_index=True)[1]]
    distinct = given.make_valid()
    places, areas = geometry.places_of(distinct), np.asarray(distinct.array)
    names = members[np.unique(codes, return_index=True)[1]]
    touching = _touching(areas, names, rule)
    networks: Networks = {}
    for period, rows in by_period(frame, time):
        ids, at = one_per_unit(members[rows], codes[rows, None], "polygon", _IN_PARTS)
        at = at[:, 0]
        copies = np.bincount(at, minlength=len(distinct)).astype(float)
        check_size(copies @ touching @ copies, "These polygons", "For a panel, name unit=.")
        if (copies > 1).any():
            warn(
                f"Units {listing(ids[copies[at] > 1])} have the same polygon as another, and were "
                "made its neighbours. If rows repeat a unit, name the id column (unit=)."
            )
        links = sparse.csr_array(touching[at][:, at] - sparse.eye_array(len(at)))
        links.eliminate_zeros()
        if not _question_islands(areas[at], ids, np.diff(links.indptr) == 0):
            _question_gaps(areas[at], ids, links)
        marks = {shapes.name: np.asarray(given.array)[at]}
        networks[period] = of_table(links, ids, members.name, marks, places.take(at))
    return networks


def _touching(areas: np.ndarray, ids: pd.Index, rule: str) -> sparse.csr_array:
    """Which areas meet or overlap, each with itself too.

    Shared vertices would miss a corner on another's edge, and exact contact would miss borders
    that rounding has moved apart or across each other.
    """
    import shapely

    n, snap = len(areas), _SNAP * np.abs(shapely.total_bounds(areas)).max()
    grown = require("geopandas", "geo").GeoSeries(shapely.buffer(areas, snap, quad_segs=1))
    graph = require("libpysal.graph", "geo").Graph.build_fuzzy_contiguity(grown)
    first, second = (graph.adjacency.index.get_level_values(j).to_numpy() for j in (0, 1))
    first, second = first[first < second], second[first < second]
    if rule == "rook":
        shared = shapely.intersection(*(np.asarray(grown.array)[side] for side in (first, second)))
        length, sizes = shapely.length(shared), np.sqrt(shapely.area(areas))
        along = length > 2 * _EDGE * snap
        is_small = length < 2 * _ALONGSIDE * np.minimum(sizes[first], sizes[second])
        spot = along & is_small & (length**2 < _SPOT * shapely.area(shared))
        if spot.any():
            warn(
                f"{_pairs(ids, first[spot], second[spot])} overlap in a small spot only, as "
                "corners do after a buffer. They were taken to share no border; rule='queen' "
                "links them."
            )
        first, second = first[along & ~spot], second[along & ~spot]
    upper = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(n, n))
    return sparse.csr_array(upper + upper.T + sparse.eye_array(n))


def _question_islands(areas: np.ndarray, ids: pd.Index, lonely: np.ndarray) -> bool:
    """True islands are sound input; areas that all but touch another are not, and give True."""
    import shapely

    alone = np.flatnonzero(lonely)
    if len(alone) in (0, len(areas)):  # without any link, the caller refuses
        return False
    found, gap = shapely.STRtree(areas).query_nearest(
        areas[alone], exclusive=True, all_matches=False, return_distance=True
    )
    alone, snap = alone[found[0]], _SNAP * np.abs(shapely.total_bounds(areas)).max()
    near = alone[(2 * snap < gap) & (gap < _SLIVER * np.sqrt(shapely.area(areas[alone])))]
    if len(near):
        warn(f"Units {listing(ids[near])} have no neighbour, but all but touch one. {_CLOSE}")
    elif lonely.mean() > 0.5:
        warn(
            f"{lonely.mean():.0%} of the polygons touch no other. To link them by distance, use "
            "Weights.from_coordinates, or k= or band= for a file."
        )
    return bool(len(near))


def _question_gaps(areas: np.ndarray, ids: pd.Index, links: sparse.csr_array) -> None:
    """Areas that run side by side without a link. Corners that nearly meet are no fault."""
    import shapely

    sizes = np.sqrt(shapely.area(areas))
    boxes = shapely.box(*(shapely.bounds(areas) + _GAP * np.outer(sizes, [-1, -1, 1, 1])).T)
    tree = shapely.STRtree(areas)
    first, second = tree.query(boxes)
    smaller = (sizes[first] < sizes[second]) | ((sizes[first] == sizes[second]) & (first < second))
    unlinked = smaller & (links[first, second] == 0)
    first, second = first[unlinked], second[unlinked]
    near = shapely.dwithin(areas[first], areas[second], _GAP * sizes[first])
    first, second = first[near], second[near]
    grown = shapely.buffer(areas[first], _GAP * sizes[first], quad_segs=1)
    shared = shapely.intersection(grown, shapely.boundary(areas[second]))
    beside = shapely.length(shared) > _ALONGSIDE * sizes[first]
    first, second = first[beside], second[beside]
    across = shapely.shortest_line(shapely.centroid(shared[beside]), areas[first])
    pair, found = tree.query(shapely.centroid(across), predicate="intersects")
    filled = pair[(found != first[pair]) & (found != second[pair])]  # by a thin area between them
    first, second = np.delete(first, filled), np.delete(second, filled)
    if len(first):
        warn(
            f"{_pairs(ids, first, second)} all but touch along a border, and are not linked. "
            f"{_CLOSE}"
        )


def _pairs(ids: pd.Index, first: np.ndarray, second: np.ndarray) -> str:
    example = f"{listing(ids[first[:1]])} and {listing(ids[second[:1]])}"
    if len(first) == 1:
        return f"Units {example}"
    return f"{len(first):,} pairs of units, such as {example},"
