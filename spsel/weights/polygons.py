"""Networks of areas that share a border.

Under the queen's rule a shared corner links two areas, and under the rook's it takes a stretch of
border. Areas count as touching within a snap, a tiny distance that covers rounding. An area's width
is the square root of its area. Maps with gaps between neighbours get a warning.
"""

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
_SLIVER = 1e-3  # of an area's width: a narrower gap is an error of drawing, not open water
_GAP = 5e-3  # of an area's width: a narrower gap is a fault, if the areas run alongside each other
_ALONGSIDE = 0.1  # of an area's width: how far two areas must run side by side for that
_SPOT = 40  # perimeter² / area: 16 for a square, and 40 for a strip of 8 by 1
_CLOSE = "If the map has gaps, close them with the GeoDataFrame's buffer."
_IN_PARTS = "join each unit's parts with the GeoDataFrame's dissolve"


def from_polygons(
    frame: pd.DataFrame, unit: Hashable | None, time: Hashable | None, rule: str
) -> Networks:
    """Return each period's network of touching areas, as in `Weights.from_polygons`.

    ``unit`` is the column of ids, or None for the index. ``time`` is the column of periods, or None
    for one network under the key None. ``rule`` is ``"queen"`` or ``"rook"``. Every link weighs 1.
    Invalid polygons are repaired, and points and lines are refused.
    """
    if rule not in ("queen", "rook"):
        raise InputError(f"rule must be 'queen' or 'rook', not {rule!r}.")
    shapely = require("shapely", "geo")
    members = unit_ids(frame, unit)
    shapes = geometry.complete(frame, members, "Read the map with geopandas.read_file.")
    flat = shapely.get_dimensions(np.asarray(shapes.array)) < 2
    if flat.any():
        raise InputError(
            f"Units {listing(members[flat].unique())} are points or lines, which have no borders. "
            "Link them by distance: Weights.from_coordinates, or k= or band= for a file."
        )

    # Each distinct shape is handled once, however many periods repeat it.
    codes = pd.factorize(shapely.to_wkb(shapely.normalize(np.asarray(shapes.array))))[0]
    _, first_rows = np.unique(codes, return_index=True)
    original = shapes.iloc[first_rows]
    repaired = original.make_valid()
    places = geometry.places_of(repaired)
    areas = np.asarray(repaired.array)
    touching = _touching(areas, members[first_rows], rule)

    networks: Networks = {}
    for period, rows in by_period(frame, time):
        ids, shape_codes = one_per_unit(members[rows], codes[rows, None], "polygon", _IN_PARTS)
        shape_of = shape_codes[:, 0]  # each unit's position among the distinct shapes
        copies = np.bincount(shape_of, minlength=len(repaired)).astype(float)
        check_size(copies @ touching @ copies, "These polygons", "For a panel, name unit=.")
        if (copies > 1).any():
            warn(
                f"Units {listing(ids[copies[shape_of] > 1])} have the same polygon as another, and "
                "were made its neighbours. If rows repeat a unit, name the id column (unit=)."
            )

        links = sparse.csr_array(touching[shape_of][:, shape_of] - sparse.eye_array(len(shape_of)))
        links.eliminate_zeros()
        if not _question_islands(areas[shape_of], ids, np.diff(links.indptr) == 0):
            _question_gaps(areas[shape_of], ids, links)
        marks = {shapes.name: np.asarray(original.array)[shape_of]}
        networks[period] = of_table(links, ids, members.name, marks, places.take(shape_of))
    return networks


def _touching(areas: np.ndarray, ids: pd.Index, rule: str) -> sparse.csr_array:
    """Return the (areas, areas) matrix of which areas meet or overlap, with 1 on its diagonal.

    ``areas`` holds Shapely polygons, and ``ids`` names them in warnings. Under the rook's ``rule``
    a shared corner does not count, nor does an overlap in a small spot, which gets a warning.

    Each area is first grown by a snap. Shared vertices would miss a corner on another's edge, and
    exact contact would miss borders that rounding has moved apart or across each other.
    """
    import shapely

    n = len(areas)
    snap = _SNAP * np.abs(shapely.total_bounds(areas)).max()
    grown = require("geopandas", "geo").GeoSeries(shapely.buffer(areas, snap, quad_segs=1))
    graph = require("libpysal.graph", "geo").Graph.build_fuzzy_contiguity(grown)
    first, second = (graph.adjacency.index.get_level_values(j).to_numpy() for j in (0, 1))
    once = first < second
    first = first[once]
    second = second[once]

    if rule == "rook":
        shared = shapely.intersection(*(np.asarray(grown.array)[side] for side in (first, second)))
        perimeter = shapely.length(shared)
        widths = np.sqrt(shapely.area(areas))
        is_long = perimeter > 2 * _EDGE * snap
        is_small = perimeter < 2 * _ALONGSIDE * np.minimum(widths[first], widths[second])
        is_spot = is_long & is_small & (perimeter**2 < _SPOT * shapely.area(shared))
        if is_spot.any():
            warn(
                f"{_pairs(ids, first[is_spot], second[is_spot])} overlap in a small spot only, as "
                "corners do after a buffer. They were taken to share no border; rule='queen' "
                "links them."
            )
        is_border = is_long & ~is_spot
        first = first[is_border]
        second = second[is_border]

    upper = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(n, n))
    return sparse.csr_array(upper + upper.T + sparse.eye_array(n))


def _question_islands(areas: np.ndarray, ids: pd.Index, lonely: np.ndarray) -> bool:
    """Warn of doubtful areas without neighbours, and return whether any all but touches another.

    ``lonely`` marks the areas without neighbours. True islands are sound input, and get a warning
    only if they are more than half of the map.
    """
    import shapely

    alone = np.flatnonzero(lonely)
    if len(alone) in (0, len(areas)):  # without any link, the caller refuses
        return False
    (queried, _), gap = shapely.STRtree(areas).query_nearest(
        areas[alone], exclusive=True, all_matches=False, return_distance=True
    )
    alone = alone[queried]
    snap = _SNAP * np.abs(shapely.total_bounds(areas)).max()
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
    """Warn of areas that run side by side across a narrow gap, and so have no link.

    ``links`` says which of the ``areas`` are linked, and ``ids`` names them. Corners that nearly
    meet are no fault.
    """
    import shapely

    # Find the unlinked pairs whose boxes nearly meet, each once and with the smaller area first.
    widths = np.sqrt(shapely.area(areas))
    boxes = shapely.box(*(shapely.bounds(areas) + _GAP * np.outer(widths, [-1, -1, 1, 1])).T)
    tree = shapely.STRtree(areas)
    first, second = tree.query(boxes)
    smaller = (widths[first] < widths[second]) | (
        (widths[first] == widths[second]) & (first < second)
    )
    unlinked = smaller & (links[first, second] == 0)
    first = first[unlinked]
    second = second[unlinked]

    # Keep those that come within the gap of each other, and stay so for a stretch.
    near = shapely.dwithin(areas[first], areas[second], _GAP * widths[first])
    first = first[near]
    second = second[near]
    grown = shapely.buffer(areas[first], _GAP * widths[first], quad_segs=1)
    shared = shapely.intersection(grown, shapely.boundary(areas[second]))
    beside = shapely.length(shared) > _ALONGSIDE * widths[first]
    first = first[beside]
    second = second[beside]

    # Drop those whose gap is filled by a thin third area.
    across = shapely.shortest_line(shapely.centroid(shared[beside]), areas[first])
    pair, crossed = tree.query(shapely.centroid(across), predicate="intersects")
    filled = pair[(crossed != first[pair]) & (crossed != second[pair])]
    first = np.delete(first, filled)
    second = np.delete(second, filled)
    if len(first):
        warn(
            f"{_pairs(ids, first, second)} all but touch along a border, and are not linked. "
            f"{_CLOSE}"
        )


def _pairs(ids: pd.Index, first: np.ndarray, second: np.ndarray) -> str:
    """Return the subject of a sentence about these pairs of units, which names the first pair.

    ``first`` and ``second`` hold the positions in ``ids`` of each pair's two units.
    """
    example = f"{listing(ids[first[:1]])} and {listing(ids[second[:1]])}"
    if len(first) == 1:
        return f"Units {example}"
    return f"{len(first):,} pairs of units, such as {example},"
