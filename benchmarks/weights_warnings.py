"""How often the warnings on weights fire, on sound input and on the mistakes that they are for."""

import warnings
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

from benchmarks import harness
from benchmarks.common import reference
from spsel import DataWarning, InputError, SpatialProbit, Weights, WeightsWarning

Trials = Iterator[tuple[str, Callable[[], object]]]  # a kind of input, and a call that uses it

SIZES = (30, 100, 300)
DRAWS = 2  # maps of each kind and size
REAL_PLACES = {"katrina.csv": ["long", "lat"], "electrification.csv": ["lon", "lat"]}
# The south-west corner and the extent, in degrees, of a city, a country and a continent.
BOXES = (((2.2, 48.8), (0.3, 0.1)), ((5, 45), (10, 10)), ((-125, 25), (58, 24)))


def maps(rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield longitudes and latitudes: samples of real places, and even or clustered points."""
    real_maps = [
        np.unique(pd.read_csv(reference(name))[axes], axis=0)
        for name, axes in REAL_PLACES.items()
        if reference(name)
    ]
    for n, _ in product(SIZES, range(DRAWS)):
        for places in real_maps:
            yield rng.choice(places, n, replace=False)
        for corner, extent in BOXES:
            centres = 0.8 * rng.random((8, 2))
            clustered = rng.choice(centres, n) + 0.2 * rng.random((n, 2))
            even = rng.random((n, 2))
            yield corner + even * extent
            yield corner + clustered * extent


def in_kilometres(degrees: np.ndarray) -> np.ndarray:
    """Project longitudes and latitudes onto a plane."""
    return 111.2 * (degrees - degrees.min(axis=0)) * (np.cos(np.radians(degrees[:, 1].mean())), 1)


def apart(points: np.ndarray) -> np.ndarray:
    """Return the distances between points, with infinity between a point and itself."""
    return cdist(points, points) + np.diag(np.full(len(points), np.inf))


def bands(points: np.ndarray) -> list[float]:
    """Return the least band that leaves no isolate, and those for 3 and 10 neighbours each."""
    distances = apart(points)
    return [distances.min(axis=1).max(), *np.quantile(distances, np.array([3, 10]) / len(points))]


def coordinates(degrees: np.ndarray) -> Trials:
    """Yield weights from coordinates, with their units and axes right or wrong."""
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
    """Yield matrices that hold sound weights or mistaken distances, raw and normalised by row."""
    km = apart(in_kilometres(degrees))
    size = rng.lognormal(size=len(km))
    eighth_nearest = np.sort(km)[:, [7]]
    for is_linked in (km < np.inf, km <= eighth_nearest, km <= np.median(eighth_nearest)):
        distance = np.where(is_linked, km / km[is_linked].max(), 1)
        sound = [
            1 / distance,
            distance**-2,
            distance**-0.5,
            np.exp(-distance),
            np.exp(-3 * distance),
            np.exp(-(distance**2) / 2),
            1.01 - distance,
            (1.01 - distance**2) ** 2,
            size,
            np.outer(size, size) / distance,
            rng.random(km.shape),
            rng.uniform(0.5, 1.5, km.shape),
            rng.integers(1, 6, km.shape),
        ]
        detour = rng.uniform(0.55, 0.75, km.shape)
        kinds = {
            "sound: closeness or size as weights": sound,
            "wrong: distances as weights": [distance],
            "wrong: distances with detours as weights": [distance * (detour + detour.T)],
        }
        for kind, matrices in kinds.items():
            for matrix in matrices:
                raw = is_linked * matrix
                normalised = raw / np.maximum(raw.sum(axis=1, keepdims=True), 1e-300)
                yield kind, partial(Weights.from_matrix, raw)
                yield kind, partial(Weights.from_matrix, normalised)


def joins(degrees: np.ndarray, rng: np.random.Generator) -> Trials:
    """Yield models whose rows meet the right or the wrong units of their weights."""
    n = len(degrees)
    frame = pd.DataFrame(degrees, columns=["lon", "lat"]).assign(
        x=rng.normal(size=n),
        s=np.arange(n) % 2,
        code=1001 + 2 * rng.permutation(n),
        row=range(1, n + 1),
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

    nearest = partial(Weights.from_coordinates, frame, "lon", "lat", k=4)
    shuffled = frame.sample(frac=1, random_state=rng)
    for data in frame, shuffled:
        for unit in None, "code", "row":
            yield "sound: joined by id or index", join(data, nearest(unit), unit)
        yield "sound: joined by id or index", join(data, edges("code"), "code")
    for unit in None, "code", "row":
        yield "sound: matrix or edges in the rows' order", join(frame, matrix, unit)
    yield "sound: matrix or edges in the rows' order", join(frame, edges("row"), "row")
    yield "sound: edges with ids 1 to n, rows shuffled", join(shuffled, edges("row"), "row")
    yield "wrong: bare matrix, rows shuffled", join(shuffled, matrix)
    renumbered = shuffled.reset_index(drop=True)
    yield "wrong: bare matrix, rows shuffled, index reset", join(renumbered, matrix)
    yield "wrong: ids from an index since reset", join(renumbered, nearest())


def areas(degrees: np.ndarray, rng: np.random.Generator) -> Trials:
    """Yield weights from polygons: the cells around the places, and a grid of as many squares."""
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
    """Yield weights from the maps of polygons that come with libpysal."""
    for path in sorted((Path(libpysal.__file__).parent / "examples").glob("*/*.shp")):
        frame = geopandas.read_file(path)
        if len(frame) >= 30 and frame.geom_type.str.contains("Polygon").all():
            for rule in "queen", "rook":
                yield f"real: {path.stem}", partial(Weights.from_polygons, frame, rule=rule)


def absences(degrees: np.ndarray, rng: np.random.Generator) -> Trials:
    """Yield panels of four periods with absent rows. Any isolates that this leaves are reported."""
    places = pd.DataFrame(in_kilometres(degrees), columns=["e", "n"]).rename_axis("id")
    w = Weights.from_coordinates(places, "e", "n", "id", k=5)
    panel = places.reset_index().merge(pd.Series(range(4), name="t"), how="cross")
    panel = panel.assign(x=rng.normal(size=len(panel)), s=rng.integers(0, 2, len(panel)))
    for share in 0, 0.1, 0.3:
        data = panel[(panel["t"] == 0) | (rng.random(len(panel)) >= share)]
        kind = f"sound: 5 neighbours, {share:.0%} of later rows absent"
        yield kind, partial(SpatialProbit, "s ~ x", data, w=w, unit="id", time="t")


def is_objected_to(trial: Callable[[], object]) -> bool:
    """Say whether a call is refused, or warns of its weights or its data."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            trial()
        except InputError:
            return True
    return any(warning.category in (WeightsWarning, DataWarning) for warning in caught)


def all_trials() -> Trials:
    """Yield every input. One random stream serves them all, so their order matters."""
    rng = np.random.default_rng(0)
    for degrees in maps(rng):
        yield from coordinates(degrees)
        yield from values(degrees, rng)
        yield from joins(degrees, rng)
    for degrees in maps(rng):
        yield from areas(degrees, rng)
        yield from absences(degrees, rng)
    yield from real_areas()


def checks() -> Iterator[harness.Check]:
    """Yield for every input whether it drew a warning or was refused."""
    for kind, trial in all_trials():
        yield harness.Check(kind, is_objected_to(trial))


STUDY = harness.Tally(name="weights-warnings", cases={"maps": checks})

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
