"""A drawing of one period's network: a map if the units' places are known, else a layout.

`Places` holds the units' coordinates, whether those are degrees, and perhaps their outlines as
Shapely geometries. A layout gives made-up positions that keep linked units close together.
``graph`` is a symmetric (units, units) matrix of links, and ``rows`` marks the design's rows in the
period that is drawn.
"""

import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from spsel._utils.checks import require
from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing, suggestion
from spsel.design.design import Design
from spsel.estimators.estimate import Estimate
from spsel.io.frames import column, column_names, numbers
from spsel.postestimation import treatment_effects
from spsel.postestimation.prediction import Predictor
from spsel.report.plots import figure, literal, state_name
from spsel.weights import geometry
from spsel.weights.axes import look_like_degrees
from spsel.weights.groups import Links
from spsel.weights.ids import locate
from spsel.weights.links import Places

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.figure import Figure

MOST_LINKS = 50_000  # beyond this many linked pairs, a random sample is drawn
PIVOTS = 30  # the units from which a layout measures distances
COLORS = ("residual", "probability", "effect")


class Shading(NamedTuple):
    """The values by which units are coloured, and their name on the colour bar."""

    name: str
    values: np.ndarray  # (rows,), NaN where there is none
    signed: bool = False  # whether 0 is the middle of the scale


def shading(
    color: Hashable | None, estimate: Estimate, design: Design, predictor: Callable[[], Predictor]
) -> Shading | None:
    """Return each row's value of what ``color`` names: one of `COLORS`, or a column of the data.

    "residual" is that of the last equation, "probability" is that of selection, and "effect" is
    that of the row's own treatment. A ``color`` of None gives None. ``predictor`` is called only if
    a prediction is needed.
    """
    if color is None:
        return None
    if color == "residual":
        equation, values = list(predictor().residuals().items())[-1]
        return Shading(f"Residual of the {equation}", values.to_numpy(), signed=True)
    if color == "effect":
        effects = treatment_effects.by_row(estimate, design, predictor)
        name = (
            f"{'Direct effect' if design.system.spills else 'Effect'} of {design.system.indicator}"
        )
        return Shading(name, effects, bool((effects < 0).any() and (effects > 0).any()))
    if color == "probability":
        return Shading(f"Probability of {design.system.indicator} = 1", predictor().probability())
    names = column_names(design.source.data)
    if color not in names:
        hint = suggestion(color, [*COLORS, *names])
        raise InputError(f"color must be {listing(COLORS)} or a column, not {color!r}. {hint}")
    return Shading(str(color), numbers(column(design.source.data, color), repr(color)))


def draw(
    design: Design,
    x: Hashable | None,
    y: Hashable | None,
    period: Hashable | None,
    equation: str,
    shade: Shading | None,
) -> "Figure":
    """Draw one period's units where they lie or, if that is unknown, by distance along the links.

    ``x`` and ``y`` name the data's columns of coordinates, if any, and ``period`` is by default the
    first. ``equation`` names the equation whose weights are drawn. The units are coloured by
    ``shade``, or without it by whether they are selected.
    """
    all_weights = _weights_of(design, equation)
    if (x is None) != (y is None):
        raise InputError("Name both coordinates, x and y, or neither.")
    rows, heading = _period_rows(design, period)
    weights = all_weights[rows][:, rows]
    graph = sparse.csr_array(weights + weights.T)

    places = _places(design, x, y, rows)
    points = arrange(graph) if places is None else places.points
    if places is not None and places.degrees:
        points = _unwrapped(points)
    outlines = None if places is None else places.outlines

    # The links.
    pairs = np.column_stack(sparse.triu(graph).nonzero())
    title = f"{len(points):,} units and {len(pairs):,} linked pairs"
    if len(pairs) > MOST_LINKS:
        pairs = np.random.default_rng(0).choice(pairs, MOST_LINKS, replace=False)
        title += f" ({MOST_LINKS:,} drawn)"
    fig, [[ax]] = figure(1, 1, (6.4 + (shade is not None), 6))  # an inch for the colour bar
    lines = require("matplotlib.collections", "plot").LineCollection
    ink = {"colors": "0.7"} if outlines is None else {"colors": "0.1", "alpha": 0.7}
    ax.add_collection(lines(points[pairs], linewidths=0.3, zorder=1, **ink))

    # The units: squares for the unselected, and discs for the selected.
    size = float(np.clip(12_000 / len(points), 0.5, 40)) / (1 if outlines is None else 3)
    selected = design.system.selected[rows]
    marks = []
    for state, marker in ((False, "s"), (True, "o")):
        in_state = points[selected == state]
        name = state_name(design.system.indicator, state)
        style = {"color": f"C{state:d}" if shade is None else "0.3", "linewidths": 0}
        marks.append(ax.scatter(*in_state.T, s=size, marker=marker, label=name, zorder=2, **style))
    fig.legend(loc="outside lower center", ncols=2, frameon=False, markerscale=(40 / size) ** 0.5)

    # The colours go on the areas if there are any, and else on the marks.
    areas = None
    if places is not None and outlines is not None:
        areas = _areas(ax, outlines, points[:, 0] if places.degrees else None)
    if shade is not None:
        layers = (
            [(areas, np.ones_like(selected))]
            if areas
            else zip(marks, (~selected, selected), strict=True)
        )
        _shade(ax, list(layers), shade._replace(values=shade.values[rows]))
    elif areas:
        areas.set(facecolor=[(f"C{state:d}", 0.3) for state in selected])

    ax.set_title(heading + title)
    _frame(ax, places)
    return fig


def _weights_of(design: Design, name: str) -> Links:
    """Return the weights, (rows, rows) over all periods, of the equation with this name."""
    equations = {equation.name: equation for equation in design.system.equations}
    linked = {
        block: equation.neighbours.links
        for block, equation in equations.items()
        if equation.neighbours is not None
    }
    outcome = design.system.outcome if name == "outcome" else None
    if outcome is not None and outcome.name in linked:
        name = outcome.name  # the regimes share one network
    if name not in linked:
        way_out = f"Use equation={next(iter(linked))!r}." if linked else "Give the model w=."
        raise InputError(f"The model has no weights for an equation {name!r}. {way_out}")
    return linked[name]


def _period_rows(design: Design, period: Hashable | None) -> tuple[np.ndarray, str]:
    """Return a mask of the rows in a period, by default the first, and the start of the title."""
    index = design.index
    if design.source.time_column is None:
        if period is not None:
            raise InputError("A cross-section has no periods. Leave period out.")
        return index.period == 0, ""

    if period is None:
        code = 0 if index.ticks is None else int(index.ticks.argmin())
    else:
        code = int(locate(pd.Index([period]), index.period_ids)[0])
    if code < 0:
        raise InputError(f"There is no period {period!r}, only {listing(index.period_ids)}.")
    heading = literal(f"{design.source.time_column} {index.period_ids[code]}: ")
    return index.period == code, heading


def _places(design: Design, x: Hashable, y: Hashable, rows: np.ndarray) -> Places | None:
    """Return where the units of these rows lie, or None if that is unknown.

    The places come from the columns ``x`` and ``y``, else from the weights, else from the data's
    geometry.
    """
    if x is not None:
        points = np.column_stack(
            [numbers(column(design.source.data, name), repr(name)) for name in (x, y)]
        )
        known_as_degrees = (
            design.source.places is not None
            and design.source.places.degrees
            and design.source.places.axes == (x, y)
        )
        return Places(points[rows], known_as_degrees or look_like_degrees(points, (x, y)), (x, y))
    if design.source.places is not None:
        return design.source.places.take(rows)
    shapes = geometry.geometry_of(design.source.data)
    if shapes is not None and np.isfinite(shapes.bounds.to_numpy()[rows]).all():
        return geometry.places_of(shapes[rows])
    return None


def _unwrapped(degrees: np.ndarray) -> np.ndarray:
    """Return the points, (units, 2), with longitudes shifted so that the region is in one piece.

    They would otherwise jump within a region that spans the date line, or Greenwich.
    """
    options = [degrees[:, 0], degrees[:, 0] % 360, (degrees[:, 0] + 180) % 360 - 180]
    narrow = next((longitudes for longitudes in options if np.ptp(longitudes) <= 180), options[0])
    return np.column_stack([narrow, degrees[:, 1]])


def _areas(ax: "Axes", outlines: np.ndarray, longitudes: np.ndarray | None) -> "Collection":
    """Add a patch for each unit, with all its parts and holes, and return their collection.

    ``longitudes`` are those at which the units' centres are drawn, or None on a plane.
    """
    import shapely
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    paths = []
    # A hole shows only if it winds the other way.
    for j, outline in enumerate(shapely.normalize(outlines)):
        rings = shapely.get_rings(shapely.get_parts(shapely.get_parts(outline)))
        parts = [shapely.get_coordinates(ring) for ring in rings]
        if longitudes is not None:  # each part on its centre's side of the date line
            parts = [xy - [360 * round((xy[:, 0].mean() - longitudes[j]) / 360), 0] for xy in parts]
        paths.append(Path.make_compound_path(*(Path(xy, closed=True) for xy in parts)))
    areas = PathCollection(paths, edgecolors="0.55", linewidths=0.3, zorder=0)
    return ax.add_collection(areas)


def _shade(ax: "Axes", layers: list[tuple["Collection", np.ndarray]], shade: Shading) -> None:
    """Colour the layers on one scale, which a few outliers do not flatten, and add its bar.

    Each layer is a collection, with the mask of the units that it holds.
    """
    from matplotlib import colormaps

    known = shade.values[np.isfinite(shade.values)]
    if not len(known):
        raise InputError(f"{shade.name} is unknown for every unit in this period.")
    low, high = np.quantile(known, [0.01, 0.99], method="nearest")
    if math.isclose(low, high):
        low = known.min()
        high = known.max()
    constant = math.isclose(low, high)
    if shade.signed or constant:
        high = max(abs(low), abs(high)) or 1.0
        low = -high

    palette = colormaps["coolwarm" if low == -high else "viridis"].with_extremes(bad="none")
    for layer, members in layers:
        layer.set(array=shade.values[members], cmap=palette, clim=(low, high))
        layer.set(edgecolor="0.4", linewidth=0.2)  # a unit without a value is hollow

    name = literal(shade.name)
    if constant:
        name += f": {known[0]:.3g} for every unit"
    # The bar ends in an arrow on each side where values lie beyond the scale.
    beyond = (known.min() < low) + 2 * (known.max() > high)
    extend = ("neither", "min", "max", "both")[beyond]
    ax.figure.colorbar(layers[0][0], ax=ax, label=name, extend=extend, shrink=0.7)


def _frame(ax: "Axes", places: Places | None) -> None:
    """Label the axes, or hide them for a layout, and give both directions the same scale."""
    aspect = 1.0
    if places is None:
        ax.set_axis_off()
    else:
        names = places.axes or (("Longitude", "Latitude") if places.degrees else ("", ""))
        ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
        ax.locator_params(nbins=6)
        if places.degrees:  # a degree of longitude shrinks towards the poles
            middle = (places.points[:, 1].min() + places.points[:, 1].max()) / 2
            aspect = 1 / max(np.cos(np.radians(middle)), 0.1)
    ax.autoscale_view()
    ax.set_aspect(aspect, adjustable="datalim")


def arrange(graph: sparse.csr_array) -> np.ndarray:
    """Return positions, (units, 2), for units whose places are unknown.

    Each connected component gets a square whose area is its number of units. The squares are set on
    shelves from left to right, the largest first.
    """
    component = csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(component)
    members = np.split(np.argsort(component, kind="stable"), np.cumsum(sizes)[:-1])
    points = np.empty((len(component), 2))
    left = top = shelf_height = 0.0
    for units in sorted(members, key=len, reverse=True):
        side = np.sqrt(len(units))
        if left + side > 1.25 * np.sqrt(len(points)):
            left = 0.0
            top = top - shelf_height
            shelf_height = 0.0
        shape = _embed(graph[units][:, units]) if len(units) > 1 else np.zeros((1, 2))
        points[units] = 0.44 * side * shape + [left + side / 2, top - side / 2]
        left = left + side
        shelf_height = max(shelf_height, side)
    return points


def _embed(graph: sparse.csr_array) -> np.ndarray:
    """Return positions, (units, 2) and within about ±1, for one connected component.

    They come from classical multidimensional scaling of each unit's number of steps to a few
    far-apart units, the pivots. A tiny or nearly complete component is set on a circle.
    """
    n = graph.shape[0]
    if n < 4 or graph.nnz > 0.8 * n * (n - 1):  # all about equally far apart
        angle = 2 * np.pi * np.arange(n) / n
        return np.column_stack([np.cos(angle), np.sin(angle)])
    steps = []
    nearest = np.full(n, np.inf)
    for _ in range(min(n, PIVOTS)):  # each pivot is the unit farthest from the earlier ones
        steps.append(csgraph.dijkstra(graph, indices=int(nearest.argmax()), unweighted=True))
        nearest = np.minimum(nearest, steps[-1])

    squares = np.transpose(steps) ** 2  # (units, pivots)
    squares = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    vectors, values, _ = np.linalg.svd(squares, full_matrices=False)
    points = vectors[:, :2] * np.sqrt(values[:2])
    points -= (points.min(0) + points.max(0)) / 2
    # Units with the same neighbours would hide each other.
    return points / np.abs(points).max() + np.random.default_rng(0).normal(0, 0.015, (n, 2))
