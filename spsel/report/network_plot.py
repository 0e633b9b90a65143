"""A drawing of one period's network."""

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
from spsel.weights.ids import locate
from spsel.weights.links import Places

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.figure import Figure

MOST_LINKS = 50_000
PIVOTS = 30
COLORS = ("residual", "probability", "effect")


class Shading(NamedTuple):
    name: str
    values: np.ndarray  # (rows,), NaN where there is none
    signed: bool = False  # whether 0 is the middle of the scale


def shading(
    color: Hashable | None, estimate: Estimate, design: Design, predictor: Callable[[], Predictor]
) -> Shading | None:
    """What ``color`` names, for each row."""
    if color is None:
        return None
    if color == "residual":
        side, values = list(predictor().residuals().items())[-1]
        return Shading(f"Residual of the {side}", values.to_numpy(), signed=True)
    if color == "effect":
        effects = treatment_effects.by_row(estimate, design, predictor)
        name = (
            f"{'Direct effect' if design.system.spills else 'Effect'} of {design.system.indicator}"
        )
        return Shading(name, effects, bool((effects < 0).any() and (effects > 0).any()))
    if color == "probability":
        return Shading(f"Probability of {design.system.indicator} = 1", predictor().probability())
    if color not in (names := column_names(design.source.data)):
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
    """Draw where the units lie or, if that is unknown, by distance along the links."""
    linked = {
        name: e.weights
        for name, e in {each.name: each for each in design.system.equations}.items()
        if e.weights is not None
    }
    if (
        equation == "outcome"
        and design.system.outcome is not None
        and design.system.outcome.name in linked
    ):
        equation = design.system.outcome.name  # the regimes share one network
    if equation not in linked:
        way_out = f"Use equation={next(iter(linked))!r}." if linked else "Give the model w=."
        raise InputError(f"The model has no weights for an equation {equation!r}. {way_out}")
    if (x is None) != (y is None):
        raise InputError("Name both coordinates, x and y, or neither.")
    code, heading = 0, ""
    if design.source.time_column is not None:
        earliest = 0 if design.index.ticks is None else int(design.index.ticks.argmin())
        code = (
            earliest
            if period is None
            else int(locate(pd.Index([period]), design.index.period_ids)[0])
        )
        if code < 0:
            raise InputError(
                f"There is no period {period!r}, only {listing(design.index.period_ids)}."
            )
        heading = literal(f"{design.source.time_column} {design.index.period_ids[code]}: ")
    elif period is not None:
        raise InputError("A cross-section has no periods. Leave period out.")
    rows = design.index.period == code
    weights = linked[equation][rows][:, rows]
    graph = sparse.csr_array(weights + weights.T)
    places = _places(design, x, y, rows)
    points = arrange(graph) if places is None else places.points
    if places is not None and places.degrees:
        points = _unwrapped(points)
    pairs = np.column_stack(sparse.triu(graph).nonzero())
    title = f"{len(points):,} units and {len(pairs):,} linked pairs"
    if len(pairs) > MOST_LINKS:
        pairs = np.random.default_rng(0).choice(pairs, MOST_LINKS, replace=False)
        title += f" ({MOST_LINKS:,} drawn)"
    fig, [[ax]] = figure(1, 1, (6.4 + (shade is not None), 6))
    lines = require("matplotlib.collections", "plot").LineCollection
    outlines = None if places is None else places.outlines
    ink = {"colors": "0.7"} if outlines is None else {"colors": "0.1", "alpha": 0.7}
    ax.add_collection(lines(points[pairs], linewidths=0.3, zorder=1, **ink))
    size = float(np.clip(12_000 / len(points), 0.5, 40)) / (1 if outlines is None else 3)
    selected, marks = design.system.selected[rows], []
    for state, marker in ((False, "s"), (True, "o")):
        here, name = points[selected == state], state_name(design.system.indicator, state)
        style = {"color": f"C{state:d}" if shade is None else "0.3", "linewidths": 0}
        marks.append(ax.scatter(*here.T, s=size, marker=marker, label=name, zorder=2, **style))
    fig.legend(loc="outside lower center", ncols=2, frameon=False, markerscale=(40 / size) ** 0.5)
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


def _places(design: Design, x: Hashable, y: Hashable, rows: np.ndarray) -> Places | None:
    if x is not None:
        points = np.column_stack([numbers(column(design.source.data, n), repr(n)) for n in (x, y)])
        known = (
            design.source.places is not None
            and design.source.places.degrees
            and design.source.places.axes == (x, y)
        )
        return Places(points[rows], known or look_like_degrees(points, (x, y)), (x, y))
    if design.source.places is not None:
        return design.source.places.take(rows)
    shapes = geometry.geometry_of(design.source.data)
    if shapes is not None and np.isfinite(shapes.bounds.to_numpy()[rows]).all():
        return geometry.places_of(shapes[rows])
    return None


def _unwrapped(degrees: np.ndarray) -> np.ndarray:
    """Longitudes that do not jump within a region which spans the date line, or Greenwich."""
    options = [degrees[:, 0], degrees[:, 0] % 360, (degrees[:, 0] + 180) % 360 - 180]
    narrow = next((each for each in options if np.ptp(each) <= 180), options[0])
    return np.column_stack([narrow, degrees[:, 1]])


def _areas(ax: "Axes", outlines: np.ndarray, longitudes: np.ndarray | None) -> "Collection":
    """One patch for each unit, with all its parts and holes."""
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
    """Colour the layers on one scale, which a few outliers must not flatten."""
    from matplotlib import colormaps

    known = shade.values[np.isfinite(shade.values)]
    if not len(known):
        raise InputError(f"{shade.name} is unknown for every unit in this period.")
    low, high = np.quantile(known, [0.01, 0.99], method="nearest")
    if math.isclose(low, high):
        low, high = known.min(), known.max()
    constant = math.isclose(low, high)
    if shade.signed or constant:
        high = max(abs(low), abs(high)) or 1.0
        low = -high
    palette = colormaps["coolwarm" if low == -high else "viridis"].with_extremes(bad="none")
    for layer, members in layers:
        layer.set(array=shade.values[members], cmap=palette, clim=(low, high))
        layer.set(edgecolor="0.4", linewidth=0.2)  # a unit without a value is hollow
    beyond = (known.min() < low) + 2 * (known.max() > high)
    name = literal(shade.name) + f": {known[0]:.3g} for every unit" * constant
    extend = ("neither", "min", "max", "both")[beyond]
    ax.figure.colorbar(layers[0][0], ax=ax, label=name, extend=extend, shrink=0.7)


def _frame(ax: "Axes", places: Places | None) -> None:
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
    """Positions, (units, 2): components on shelves, largest first, with areas as their sizes."""
    component = csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(component)
    members = np.split(np.argsort(component, kind="stable"), np.cumsum(sizes)[:-1])
    points = np.empty((len(component), 2))
    left = top = shelf = 0.0
    for units in sorted(members, key=len, reverse=True):
        side = np.sqrt(len(units))
        if left + side > 1.25 * np.sqrt(len(points)):
            left, top, shelf = 0.0, top - shelf, 0.0
        shape = _embed(graph[units][:, units]) if len(units) > 1 else np.zeros((1, 2))
        points[units] = 0.44 * side * shape + [left + side / 2, top - side / 2]
        left, shelf = left + side, max(shelf, side)
    return points


def _embed(graph: sparse.csr_array) -> np.ndarray:
    """One component within ±1, by classical scaling of the steps to a few far-apart units."""
    n = graph.shape[0]
    if n < 4 or graph.nnz > 0.8 * n * (n - 1):  # all about equally far apart
        angle = 2 * np.pi * np.arange(n) / n
        return np.column_stack([np.cos(angle), np.sin(angle)])
    steps, nearest = [], np.full(n, np.inf)
    for _ in range(min(n, PIVOTS)):
        steps.append(csgraph.dijkstra(graph, indices=int(nearest.argmax()), unweighted=True))
        nearest = np.minimum(nearest, steps[-1])
    squares = np.transpose(steps) ** 2
    squares = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    vectors, values, _ = np.linalg.svd(squares, full_matrices=False)
    points = vectors[:, :2] * np.sqrt(values[:2])
    points -= (points.min(0) + points.max(0)) / 2
    # Units with the same neighbours would hide each other.
    return points / np.abs(points).max() + np.random.default_rng(0).normal(0, 0.015, (n, 2))
