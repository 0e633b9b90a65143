"""Networks from points: nearest neighbours, distance bands and inverse distance.

Points in degrees are placed on a sphere in three dimensions, where straight-line distances rank as
great-circle ones do, so that one k-d tree serves both metrics. In the searches, ``space`` holds the
points in such straight-line coordinates, and ``reach`` is the band as a straight line.

A unit is linked to its ``k`` nearest, to those within the distance ``band``, to those that are
both, or with neither option to all. A link weighs 1 / distance ** ``power``. The ``metric`` is
``"euclidean"`` for a plane, or ``"haversine"`` (``on_sphere``) for kilometres between longitudes
and latitudes. `Places` holds a point for each row, and whether the points are in degrees.
"""

import numbers as abstract
from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.io import doubtful_values
from spsel.io.frames import column, numbers
from spsel.weights import geometry
from spsel.weights.axes import Axes, check_band, check_degrees, look_like_degrees
from spsel.weights.builders import by_period, of_table, one_per_unit, unit_ids
from spsel.weights.ids import locate
from spsel.weights.limits import check_size
from spsel.weights.links import Networks, Places, warn

EARTH_RADIUS_KM = 6371.0088
_TIE = 1e-9  # distances this close, relatively, are equal but for rounding


def from_coordinates(
    frame: pd.DataFrame,
    axes: Axes,
    unit: Hashable | None,
    time: Hashable | None,
    k: int | None,
    band: float | None,
    power: float,
    metric: str | None,
) -> Networks:
    """Return each period's network of points, as in `Weights.from_coordinates`.

    ``axes`` names the two columns of coordinates, or is (None, None) for the table's geometry.
    ``unit`` is the column of ids, or None for the index. ``time`` is the column of periods, or None
    for one network under the key None.
    """
    _check_options(k, band, power, metric)
    members = unit_ids(frame, unit)

    # The marks are the columns by which a unit can be recognised in the data.
    if all(name is None for name in axes):
        shapes = geometry.complete(frame, members, "Name the columns of coordinates, x and y.")
        places = geometry.measured(shapes, metric, band)
        on_sphere = places.degrees or metric == "haversine"
        marks = {shapes.name: shapes.array}
        unit_note = "" if shapes.crs is None else f" ({shapes.crs.axis_info[0].unit_name})"
        axes = "x", f"y{unit_note}"
    else:
        places = _in_columns(frame, axes, members, metric)
        on_sphere = metric == "haversine"
        marks = dict(zip(axes, places.points.T, strict=True))
    points = places.points
    if on_sphere:
        check_degrees(points, axes)

    networks: Networks = {}
    for period, rows in by_period(frame, time):
        ids, unit_points = one_per_unit(members[rows], points[rows], "location")
        links = _links(unit_points, ids, k, band, power, on_sphere)
        row_of_unit = np.empty(len(ids), int)
        row_of_unit[locate(members[rows], ids)] = rows
        unit_marks = {name: np.asarray(values)[row_of_unit] for name, values in marks.items()}
        networks[period] = of_table(links, ids, members.name, unit_marks, places.take(row_of_unit))

    n_neighbours = np.concatenate([np.diff(network.links.indptr) for network in networks.values()])
    if band is not None and band < np.inf and n_neighbours.any():
        share = _share_within(points, band, on_sphere)
        check_band(points, axes, band, on_sphere, share, float(np.mean(n_neighbours == 0)))
    return networks


def _in_columns(frame: pd.DataFrame, axes: Axes, members: pd.Index, metric: str | None) -> Places:
    """Return the places that two columns give, checked to be known for every row.

    ``members`` holds each row's unit id.
    """
    if any(name is None for name in axes):
        raise InputError("Name both coordinates, x and y, or neither for a GeoDataFrame's own.")
    points = np.column_stack([numbers(column(frame, name), f"Column {name!r}") for name in axes])
    unknown = ~np.isfinite(points).all(axis=1)
    if unknown.any():
        raise InputError(
            f"Coordinates {listing(axes)} are missing or infinite for units "
            f"{listing(members[unknown].unique())}. Fill them in or drop those units."
        )
    for name, values in zip(axes, points.T, strict=True):
        doubtful_values.issue(*doubtful_values.about(name, pd.Series(values)))

    repeats_geometry = geometry.repeats_degrees(frame, points)
    if repeats_geometry and metric is None:
        warn(
            f"{listing(axes)} are degrees, by the table's coordinate system, but were read as a "
            "plane. Leave x and y out, or pass metric='haversine', for kilometres on the sphere."
        )
    in_degrees = metric == "haversine" or repeats_geometry or look_like_degrees(points, axes)
    return Places(points, in_degrees, axes)


def _share_within(points: np.ndarray, band: float, on_sphere: bool) -> float:
    """Return the share of pairs of distinct places within the band, among at most 1,000 places."""
    places = np.unique(points, axis=0)
    places = places[np.linspace(0, len(places) - 1, min(len(places), 1000)).astype(int)]
    distances = pdist(_on_sphere(places) if on_sphere else places)
    return float(np.mean(distances <= _reach(band, on_sphere))) if len(distances) else 0.0


def _reach(band: float | None, on_sphere: bool) -> float:
    """Return the band as a straight-line distance, widened a little to allow for rounding."""
    reach = np.inf if band is None else band
    if on_sphere and reach < np.pi * EARTH_RADIUS_KM:
        reach = 2 * EARTH_RADIUS_KM * np.sin(reach / (2 * EARTH_RADIUS_KM))
    return reach * (1 + _TIE)


def _check_options(k: int | None, band: float | None, power: float, metric: str | None) -> None:
    """Refuse options that are out of range, or that do not say who is a neighbour."""
    if metric not in (None, "euclidean", "haversine"):
        raise InputError(f"metric must be 'euclidean' or 'haversine', not {metric!r}.")
    if k is not None and not (isinstance(k, abstract.Integral) and k >= 1):
        raise InputError(f"k must be a whole number of at least 1, not {k!r}.")
    if band is not None and not (isinstance(band, abstract.Real) and band > 0):
        raise InputError(f"band must be a positive distance, not {band!r}.")
    if not (isinstance(power, abstract.Real) and 0 <= power < np.inf):
        raise InputError(
            f"power must be 0 or more (weights are 1 / distance^power), not {power!r}."
        )
    if k is None and band is None and power == 0:
        raise InputError(
            "Say who is a neighbour: k= (the nearest), band= (within a distance) or power= "
            "(everybody, by inverse distance)."
        )


def _links(
    points: np.ndarray,
    ids: pd.Index,
    k: int | None,
    band: float | None,
    power: float,
    on_sphere: bool,
) -> sparse.csr_array:
    """Return the links among one period's points, (units, 2), weighted by 1 / distance ** power.

    ``ids`` names the points in messages. The result is (units, units).
    """
    n = len(points)
    # Ties go to the lower index, so this order decides them: by x, then y, then id.
    order = np.lexsort((points[:, 1], points[:, 0]))
    space = _on_sphere(points[order]) if on_sphere else points[order]
    reach = _reach(band, on_sphere)
    if k is not None and k >= n:
        raise InputError(f"k={k} needs more than the {n:,} units that there are. Lower k.")

    rows, columns = _within(space, reach) if k is None else _nearest(space, k)
    distance = np.linalg.norm(space[rows] - space[columns], axis=1)
    near = distance <= reach
    rows = order[rows[near]]
    columns = order[columns[near]]
    distance = distance[near]

    if on_sphere:  # from the chord back to the arc
        distance = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(distance / (2 * EARTH_RADIUS_KM), 1))
    if power and not distance.all():
        raise InputError(
            f"Units {listing(ids[np.unique(rows[distance == 0])])} share a location with another "
            "unit, so their inverse distance is infinite. Use power=0, or move or merge them."
        )
    return sparse.csr_array((distance ** -float(power), (rows, columns)), shape=(n, n))


def _on_sphere(degrees: np.ndarray) -> np.ndarray:
    """Return longitudes and latitudes as points, (rows, 3), on the Earth's sphere in kilometres."""
    longitude = np.radians(degrees[:, 0] % 360)
    latitude = np.radians(degrees[:, 1])
    return EARTH_RADIUS_KM * np.column_stack(
        [
            np.cos(latitude) * np.cos(longitude),
            np.cos(latitude) * np.sin(longitude),
            np.sin(latitude),
        ]
    )


def _within(space: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends of every directed link between points within ``reach`` of each other.

    The ends are two arrays of positions in ``space``. Too many links are refused.
    """
    n = len(space)
    tree = KDTree(space)
    # Counting for a sample of the points keeps a refusal quick.
    sample = space[:: max(1, n // 500)]
    per_unit = tree.query_ball_point(sample, reach, return_length=True).mean() - 1
    cause = "Linking all units" if np.isinf(reach) else "This band"
    way_out = (
        "Give a narrower band=, or k= nearest neighbours. A band in kilometres on longitude and "
        "latitude needs metric='haversine'."
    )
    check_size(n * per_unit, cause, way_out)
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    return np.concatenate([first, second]), np.concatenate([second, first])


def _nearest(space: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends of each point's links to its k nearest. Ties go to the lower index.

    The ends are two arrays of positions in ``space``: the points, and their neighbours. A *place*
    is a distinct point, which several units may share.
    """
    n = len(space)
    check_size(n * k, f"k={k} for {n:,} units", "Lower k.")
    # Only the first k + 1 units at one place can be anybody's neighbour.
    places, place = np.unique(space, axis=0, return_inverse=True)
    eligible = np.flatnonzero(pd.Series(place).groupby(place).cumcount() <= k)
    tree = KDTree(space[eligible])

    # Find the k + 1 units closest to each place. Where a tie for the last of them runs to the end
    # of the search, search that place again twice as widely.
    closest = np.empty((len(places), k + 1), dtype=np.intp)
    pending = np.arange(len(places))
    width = k + 2
    while len(pending):
        width = min(width, len(eligible))
        distance, hits = tree.query(places[pending], width)
        last = distance[:, [k]]
        tied = np.abs(distance - last) <= _TIE * last
        ranks = np.lexsort((hits, np.where(tied, last, distance)), axis=1)[:, : k + 1]
        closest[pending] = eligible[np.take_along_axis(hits, ranks, axis=1)]
        pending = pending[tied[:, -1] & (width < len(eligible))]
        width *= 2

    # Each unit drops itself from its place's k + 1, or the last if it is not among them.
    candidates = closest[place]
    is_kept = candidates != np.arange(n)[:, None]
    is_kept[is_kept.all(axis=1), -1] = False
    return np.repeat(np.arange(n), k), candidates[is_kept]
