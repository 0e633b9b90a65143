"""How often the warnings on weights fire, on sound input and on the mistakes that they are for."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

from benchmarks.common import markdown, reference
from spsel import SpatialProbit, Weights
from spsel._utils.exceptions import DataWarning, InputError, WeightsWarning

Trials = Iterator[tuple[str, Callable[[], object]]]

SIZES, DRAWS = (30, 100, 300), 2
BOXES = ((2.2, 48.8, 0.3, 0.1), (5, 45, 10, 10), (-125, 25, 58, 24))  # city, country, continent


def maps(rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Longitudes and latitudes: samples of real places, and even or clustered points in boxes."""
    files = {"katrina.csv": ["long", "lat"], "electrification.csv": ["lon", "lat"]}
    paths = {path: axes for name, axes in files.items() if (path := reference(name))}
    real = [np.unique(pd.read_csv(path)[axes], axis=0) for path, axes in paths.items()]
    for n, _ in product(SIZES, range(DRAWS)):
        yield from (rng.choice(places, n, replace=False) for places in real)
        for box in BOXES:
            clustered = rng.choice(0.8 * rng.random((8, 2)), n) + 0.2 * rng.random((n, 2))
            yield from (box[:2] + each * box[2:] for each in (rng.random((n, 2)), clustered))


def in_kilometres(degrees: np.ndarray) -> np.ndarray:
    return 111.2 * (degrees - degrees.min(axis=0)) * (np.cos(np.radians(degrees[:, 1].mean())), 1)


def apart(points: np.ndarray) -> np.ndarray:
    return cdist(points, points) + np.diag(np.full(len(points), np.inf))


def bands(points: np.ndarray) -> list[float]:
    """The least band that leaves no isolate, and those for 3 and 10 neighbours on average."""
    distances = apart(points)
    return [distances.min(axis=1).max(), *np.quantile(distances, np.array([3, 10]) / len(points))]


def coordinates(degrees: np.ndarray) -> Trials:
    km = in_kilometres(degrees)
    frame = pd.DataFrame(np.c_[degrees, degrees, km], columns=["lon", "lat", "a", "b", "e", "n"])
    build = partial(Weights.from_coordinates, frame)
    sphere = partial(build, metric="haversine")
    for band, in_degrees in zip(bands(km), bands(degrees), strict=True):
        yield "sound: band in km, haversine", partial(sphere, "lon", "lat", band=band)
        yield "sound: band in km, projected", partial(build, "e", "n", band=band)
        yield "sound: band in degrees", partial(build, "lon", "lat", band=in_degrees)
        yield "wrong: km on degrees named lon, lat", partial(build, "lon", "lat", band=band)
        yield "wrong: km on degrees named a, b", partial(build, "a", "b", band=band)
    yield "sound: nearest, haversine", partial(sphere, "lon", "lat", k=5)
    yield "wrong: swapped axes named lat, lon", partial(sphere, "lat", "lon", k=5)
    yield "wrong: swapped axes named b, a", partial(sphere, "b", "a", k=5)


def values(degrees: np.ndarray, rng: np.random.Generator) -> Trials:
    d = apart(in_kilometres(degrees))
    size, reach = rng.lognormal(size=len(d)), np.sort(d)[:, [7]]
    for linked in (d < np.inf, d <= reach, d <= np.median(reach)):
        u = np.where(linked, d / d[linked].max(), 1)
        sound = [1 / u, u**-2, u**-0.5, np.exp(-u), np.exp(-3 * u), np.exp(-(u**2) / 2), 1.01 - u]
        sound += [(1.01 - u**2) ** 2, size, np.outer(size, size) / u, rng.random(d.shape)]
        sound += [rng.uniform(0.5, 1.5, d.shape), rng.integers(1, 6, d.shape)]
        detour = rng.uniform(0.55, 0.75, d.shape)
        kinds = {"sound: closeness or size": sound, "wrong: distances": [u]}
        kinds["wrong: distances with detours"] = [u * (detour + detour.T)]
        for kind, each in kinds.items():
            for m in (linked * m for m in each):
                for scaled in (m, m / np.maximum(m.sum(axis=1, keepdims=True), 1e-300)):
                    yield f"{kind} as weights", partial(Weights.from_matrix, scaled)


def joins(degrees: np.ndarray, rng: np.random.Generator) -> Trials:
    n = len(degrees)
    frame = pd.DataFrame(degrees, columns=["lon", "lat"]).assign(x=rng.normal(size=n))
    frame = frame.assign(
        s=np.arange(n) % 2, code=1001 + 2 * rng.permutation(n), row=range(1, n + 1)
    )
    near = np.argsort(apart(degrees))[:, :4]
    matrix = np.eye(n)[near].sum(axis=1)

    def edges(unit: str) -> Weights:
        ids = frame[unit].to_numpy()
        return Weights.from_edges(
            pd.DataFrame({"focal": ids.repeat(4), "neighbor": ids[near].flat})
        )

    def join(data: pd.DataFrame, w: object, unit: str | None = None) -> Callable[[], object]:
        return partial(SpatialProbit, "s ~ x", data, w=w, unit=unit)

    shuffled, nearest = frame.sample(frac=1, random_state=rng), Weights.from_coordinates
    for data in frame, shuffled:
        for unit in None, "code", "row":
            yield (
                "sound: joined by id or index",
                join(data, nearest(frame, "lon", "lat", unit, k=4), unit),
            )
        yield "sound: joined by id or index", join(data, edges("code"), "code")
    for unit in None, "code", "row":
        yield "sound: matrix or edges in the rows' order", join(frame, matrix, unit)
    yield "sound: matrix or edges in the rows' order", join(frame, edges("row"), "row")
    yield "sound: edges with ids 1 to n, rows shuffled", join(shuffled, edges("row"), "row")
    yield "wrong: bare matrix, rows shuffled", join(shuffled, matrix)
    renumbered = shuffled.reset_index(drop=True)
    yield "wrong: bare matrix, rows shuffled, index reset", join(renumbered, matrix)
    yield (
        "wrong: ids from an index since reset",
        join(renumbered, nearest(frame, "lon", "lat", k=4)),
    )


def areas(degrees: np.ndarray, rng: np.random.Generator) -> Trials:
    """The cells around the places, and a grid of as many squares."""
    km = in_kilometres(degrees)
    hull = shapely.multipoints(km)
    cells = shapely.get_parts(shapely.voronoi_polygons(hull))
    cells = shapely.intersection(cells, shapely.buffer(shapely.envelope(hull), 0.01 * km.max()))
    x, y = np.divmod(np.arange(len(km)), int(np.sqrt(len(km))))
    grid = shapely.box(x, y, x + 1, y + 1)

    def build(shapes: np.ndarray, rule: str) -> Callable[[], object]:
        return partial(Weights.from_polygons, geopandas.GeoDataFrame(geometry=shapes), rule=rule)

    for shapes, rule in product((cells, grid), ("queen", "rook")):
        yield "sound: cells or squares", build(shapes, rule)
        yield "sound: cells or squares", build(shapes[rng.random(len(shapes)) < 0.9], rule)
    moved = geopandas.GeoSeries(grid).translate(1e-4).to_numpy()
    yield "wrong: a gap between two sheets", build(np.where(x > 2, moved, grid), "queen")
    yield "wrong: rook on buffered squares", build(shapely.buffer(grid, 1e-3), "rook")


def real_areas() -> Trials:
    """The maps of polygons that come with libpysal."""
    for path in sorted((Path(libpysal.__file__).parent / "examples").glob("*/*.shp")):
        frame = geopandas.read_file(path)
        if len(frame) >= 30 and frame.geom_type.str.contains("Polygon").all():
            for rule in "queen", "rook":
                yield f"real: {path.stem}", partial(Weights.from_polygons, frame, rule=rule)


def absences(degrees: np.ndarray, rng: np.random.Generator) -> Trials:
    """Panels of four periods. Isolates are reported as a fact, whenever absent rows leave some."""
    places = pd.DataFrame(in_kilometres(degrees), columns=["e", "n"]).rename_axis("id")
    w = Weights.from_coordinates(places, "e", "n", "id", k=5)
    panel = places.reset_index().merge(pd.Series(range(4), name="t"), how="cross")
    panel = panel.assign(x=rng.normal(size=len(panel)), s=rng.integers(0, 2, len(panel)))
    for share in 0, 0.1, 0.3:
        data = panel[(panel["t"] == 0) | (rng.random(len(panel)) >= share)]
        kind = f"sound: 5 neighbours, {share:.0%} of later rows absent"
        yield kind, partial(SpatialProbit, "s ~ x", data, w=w, unit="id", time="t")


def objects(trial: Callable[[], object]) -> bool:
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            trial()
        except InputError:
            return True
    return any(each.category in (WeightsWarning, DataWarning) for each in seen)


def main() -> None:
    rng, counts = np.random.default_rng(0), defaultdict(list)
    for degrees in maps(rng):
        for kind, trial in (*coordinates(degrees), *values(degrees, rng), *joins(degrees, rng)):
            counts[kind].append(objects(trial))
    for degrees in maps(rng):
        for kind, trial in (*areas(degrees, rng), *absences(degrees, rng)):
            counts[kind].append(objects(trial))
    for kind, trial in real_areas():
        counts[kind].append(objects(trial))
    rows = [(kind, sum(each), len(each)) for kind, each in sorted(counts.items())]
    print(markdown(["Input", "Warned or refused", "Of"], rows))


if __name__ == "__main__":
    main()
