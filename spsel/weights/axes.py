"""Checks that coordinates, their metric and a band are in the same units.

``points`` is (rows, 2), and ``axes`` holds the names of its two columns. A band is the distance
within which units are linked.

The metric is ``"haversine"`` for kilometres on the sphere between longitudes and latitudes, or
``"euclidean"`` for a plane.
"""

import re
from collections.abc import Hashable

import numpy as np

from spsel._utils.exceptions import InputError
from spsel.weights.links import warn

_LONGITUDE = r"longitud|(?<![a-z])(intpt)?(lon|long|lng)(?![a-z])"
_LATITUDE = r"latitud|(?<![a-z])(intpt)?lat(?![a-z])"
_PROJECTED = r"easting|northing|(?<![a-z])(utm|km|proj)(?![a-z])"
_AXIS = r"(?<![a-z]){}(coord)?(?![a-z])"
_WIDE_DEGREES = 10  # a band this wide, on coordinates named as degrees, was hardly meant in degrees

Axes = tuple[Hashable, Hashable]


def check_degrees(points: np.ndarray, axes: Axes) -> None:
    """Refuse points that cannot be longitude and latitude, and warn if their names cast doubt."""
    x, y = axes
    rule = f"With metric='haversine', x={x!r} is longitude and y={y!r} is latitude, in degrees"
    if not in_range(points):
        if in_range(points[:, ::-1]):
            raise InputError(f"{rule}, but {y!r} goes beyond ±90. If they are swapped, swap them.")
        raise InputError(
            f"{rule}, but values reach {np.abs(points).max():,.0f}. For projected coordinates use "
            "metric='euclidean'; a code for missing must be replaced."
        )

    crossed = _is_named(x, _AXIS.format("y")) and _is_named(y, _AXIS.format("x"))
    if crossed or _is_named(x, _LATITUDE) or _is_named(y, _LONGITUDE):
        warn(f"{rule}, but by their names they are swapped. Give longitude first.")
    elif all(_is_named(name, _PROJECTED) for name in axes):
        warn(f"{rule}, but by their names they are projected. If so, use metric='euclidean'.")


def check_band(
    points: np.ndarray, axes: Axes, band: float, on_sphere: bool, share: float, lonely: float
) -> None:
    """Warn if a band seems to be in the wrong units, as it links nearly all units or few.

    ``on_sphere`` says that the metric is ``"haversine"``. ``share`` is the share of all pairs of
    units that lie within the band, and ``lonely`` the share of the units that it leaves without a
    neighbour.
    """
    could_be_degrees = not on_sphere and (in_range(points) or in_range(points[:, ::-1]))
    are_named_degrees = could_be_degrees and named_degrees(axes)
    if lonely > 0.5:
        effect = f"leaves {lonely:.0%} of the units without a neighbour"
    elif share == 1 or (are_named_degrees and (share > 0.5 or band >= _WIDE_DEGREES)):
        effect = f"holds {share:.0%} of all pairs of units"
    else:
        return

    unit = f"the units of {axes[0]!r} and {axes[1]!r}"
    if on_sphere:
        unit = "kilometres, not metres, miles or degrees"
    elif could_be_degrees:
        unit += ". If these are degrees, of about 111 km, use metric='haversine' and kilometres"
    warn(f"band={band:g} {effect}. It is measured in {unit}.")


def look_like_degrees(points: np.ndarray, axes: Axes) -> bool:
    """Return whether names and values are those of longitude and latitude, in that order."""
    return _is_named(axes[0], _LONGITUDE) and _is_named(axes[1], _LATITUDE) and in_range(points)


def named_degrees(axes: Axes) -> bool:
    """Return whether both axes are named as a longitude or a latitude, in any order."""
    return all(_is_named(name, f"{_LONGITUDE}|{_LATITUDE}") for name in axes)


def in_range(points: np.ndarray) -> bool:
    """Return whether the first coordinates are all within ±360, and the second within ±90."""
    return bool((np.abs(points) <= (360, 90)).all())


def _is_named(name: Hashable, pattern: str) -> bool:
    """Search a name for the pattern, in lower case and with camelCase split into words."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).lower()
    return re.search(pattern, words) is not None
