"""Where the rows of a GeoDataFrame lie, and in what coordinate system.

`Places` holds a point for each row, whether those points are ``degrees`` of longitude and latitude,
and perhaps each row's shape as its outline. `in_range` tests whether coordinates could be degrees.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.weights.axes import in_range
from spsel.weights.links import Places, warn

if TYPE_CHECKING:
    from geopandas import GeoSeries

_DEGREES = "EPSG:4326"
_MERCATOR = ("Mercator", "Popular Visualisation")  # how the names of such projections start


def geometry_of(frame: pd.DataFrame) -> "GeoSeries | None":
    """Return the active geometry, or None unless the table is a GeoDataFrame that has one."""
    name = getattr(frame, "active_geometry_name", None)
    return frame.geometry if isinstance(name, Hashable) and name in frame.columns else None


def complete(frame: pd.DataFrame, members: pd.Index, way_out: str) -> "GeoSeries":
    """Return the table's geometry, checked to give each row a place.

    ``members`` holds each row's unit id, and ``way_out`` is the advice if there is no geometry.
    """
    shapes = geometry_of(frame)
    if shapes is None:
        raise InputError(f"The table is not a GeoDataFrame with a geometry. {way_out}")
    unknown = ~np.isfinite(shapes.bounds.to_numpy()).all(axis=1)
    if unknown.any():
        raise InputError(
            f"The geometry is missing or empty for units {listing(members[unknown].unique())}. "
            "Fill it in or drop those units."
        )
    return shapes


def places_of(shapes: "GeoSeries") -> Places:
    """Return each shape's centre, and the outlines too unless all shapes are points."""
    import shapely

    array = np.asarray(shapes.array)
    degrees = _is_geographic(shapes) and in_range(shapes.total_bounds.reshape(2, 2))
    if (shapely.get_type_id(array) == shapely.GeometryType.POINT).all():
        return Places(shapely.bounds(array)[:, :2], degrees)

    points = shapely.bounds(shapely.centroid(array))[:, :2]
    widths = np.ptp(shapely.bounds(array)[:, ::2], axis=1)
    for row in np.flatnonzero(degrees & (widths > 180)):
        # Its parts lie on both sides of the date line, so move the western ones east.
        eastward = shapely.transform(array[row], lambda xy: xy + [360, 0] * (xy[:, :1] < 0))
        points[row] = shapely.get_coordinates(eastward.centroid)[0]
    return Places(points, degrees, outlines=array)


def measured(shapes: "GeoSeries", metric: str | None, band: float | None) -> Places:
    """Return the places for measuring distances: in degrees for the sphere, or else unchanged.

    ``metric`` is ``"haversine"`` for distances on the sphere, ``"euclidean"`` for those on a plane,
    or None to follow the coordinate system. One that contradicts the system is refused, and so is
    None if there is no system and the values could be degrees. ``band`` is the distance within
    which units are to be linked. It gets a warning on a Mercator projection, unless a metric is
    given.
    """
    crs = shapes.crs
    could_be_degrees = in_range(shapes.total_bounds.reshape(2, 2))
    if crs is None:
        if metric is None and could_be_degrees:
            raise InputError(
                "The geometry has no coordinate system, and its values could be degrees. If they "
                "are, pass metric='haversine'; if they lie on a plane, metric='euclidean'."
            )
        return places_of(shapes.set_crs(_DEGREES) if metric == "haversine" else shapes)

    if crs.is_geographic and not could_be_degrees:
        raise InputError(
            f"The geometry claims to be in degrees ({crs.name}), but is not longitude and "
            f"latitude: its bounds are {listing(shapes.total_bounds.round(1))}. Swap the axes, or "
            "state the true system with set_crs(..., allow_override=True)."
        )
    if crs.is_geographic and metric == "euclidean":
        raise InputError(
            f"The geometry is in degrees ({crs.name}), which do not lie on a plane. Leave the "
            "metric out for kilometres on the sphere, or project it first with to_crs."
        )
    if crs.is_geographic or metric == "haversine":
        in_degrees = crs.axis_info[0].unit_name.lower() == "degree"
        return places_of(shapes if in_degrees else shapes.to_crs(_DEGREES))

    method = getattr(crs.coordinate_operation, "method_name", "")
    if metric is None and band is not None and method.startswith(_MERCATOR):
        warn(
            f"{crs.name} stretches distances away from the equator, twofold at 60°. Pass "
            "metric='haversine' and a band in kilometres; metric='euclidean' silences this."
        )
    return places_of(shapes)


def repeats_degrees(frame: pd.DataFrame, points: np.ndarray) -> bool:
    """Return whether ``points``, (rows, 2), repeat the degrees of the table's own geometry.

    They do if the geometry is in degrees, and over 90% of their coordinates lie within 0.01 of the
    bounds of their row's shape.
    """
    shapes = geometry_of(frame)
    if shapes is None or not _is_geographic(shapes) or not in_range(points):
        return False
    bounds = shapes.bounds.to_numpy()
    is_inside = (bounds[:, :2] - 0.01 <= points) & (points <= bounds[:, 2:] + 0.01)
    return bool(is_inside.mean() > 0.9)


def _is_geographic(shapes: "GeoSeries") -> bool:
    return shapes.crs is not None and shapes.crs.is_geographic
