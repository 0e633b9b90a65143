"""Weights from polygons, points and map files."""

import json
import sys
from contextlib import nullcontext

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from issued import warns
from shapely import Point, Polygon, box

import spsel
from spsel import InputError, Weights, WeightsWarning
from spsel.cli import commands

pytestmark = pytest.mark.filterwarnings("error::spsel.SpselWarning")

CELLS = np.array([(i, j) for i in range(5) for j in range(4)])
STEPS = np.abs(CELLS[:, None] - CELLS)
EXPECTED = {"queen": STEPS.max(axis=2) == 1, "rook": STEPS.sum(axis=2) == 1}
GRID = geopandas.GeoDataFrame(
    {"code": [f"{n:03d}" for n in range(20)]},
    geometry=[box(10 + i, 60 + j, 11 + i, 61 + j) for i, j in CELLS],
    crs=4326,
)
# At 60° north the second is 83 km from the first and the third 111 km, but fewer degrees.
TOWNS = geopandas.GeoDataFrame(geometry=[Point(10, 60), Point(11.5, 60), Point(10, 61)], crs=4326)
FORMULAS = "s ~ x + z", "y ~ x"


def linked(w):
    return w.matrix.toarray() > 0


def shapes(*geometries, crs=None):
    return geopandas.GeoDataFrame(geometry=list(geometries), crs=crs)


def with_variables(frame):
    x, z, y = np.random.default_rng(0).normal(size=(3, len(frame)))
    return frame.assign(x=x, z=z, y=y, s=np.arange(len(frame)) % 2)


@pytest.mark.quick
@pytest.mark.parametrize("rule", EXPECTED)
@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson"])
def test_a_grid_in_each_format(tmp_path, suffix, rule):
    GRID.sample(frac=1, random_state=0).to_file(path := tmp_path / f"grid{suffix}", index=False)
    w = Weights.read(path, unit="code", rule=rule)
    assert list(w.ids) == list(GRID["code"])
    np.testing.assert_array_equal(linked(w), EXPECTED[rule])
    # Centres are at most 55 km apart along a parallel, and 111 km along a meridian.
    np.testing.assert_array_equal(
        linked(Weights.read(path, unit="code", band=60)), (STEPS == (1, 0)).all(axis=2)
    )


@given(st.floats(0, 360), st.floats(0, 5e6), st.sampled_from(list(EXPECTED)))
def test_borders_without_shared_vertices_survive_rounding(angle, offset, rule):
    wall = shapes(box(0, 0, 300, 100), box(100, 100, 200, 200), box(200, 200, 300, 300))
    wall.geometry = wall.rotate(angle, origin=(0, 0)).translate(offset, offset)
    corner = rule == "queen"
    expected = [[0, 1, 0], [1, 0, corner], [0, corner, 0]]
    np.testing.assert_array_equal(linked(Weights.from_polygons(wall, rule=rule)), expected)


def test_invalid_and_overlapping_polygons_link_and_an_island_does_not():
    bow_tie = Polygon([(0, 0), (2, 1), (2, 0), (0, 1)])
    frame = shapes(bow_tie, box(-1, 0, 0, 1), box(2, 0, 3, 1), box(2.9, 0, 4, 1), box(9, 0, 10, 1))
    found = np.argwhere(np.triu(linked(Weights.from_polygons(frame, rule="rook"))))
    assert found.tolist() == [[0, 1], [0, 2], [2, 3]]


@pytest.mark.parametrize("rule", EXPECTED)
def test_a_gap_that_leaves_no_island_is_pointed_out_and_a_buffer_closes_it(rule):
    def parted(gap):
        left = CELLS[:, 0] + gap * (CELLS[:, 0] > 1)
        return shapes(*box(left, CELLS[:, 1], left + 1, CELLS[:, 1] + 1))

    Weights.from_polygons(parted(0.05), rule=rule)  # a strait
    Weights.from_polygons(shapes(*parted(1e-3).geometry, box(2, 0, 2.001, 4)), rule=rule)  # a road
    with warns(WeightsWarning, "4 pairs", "touch"):
        Weights.from_polygons(parted(1e-3), rule=rule)
    closed = shapes(*parted(1e-3).buffer(2e-3))
    with warns(WeightsWarning, "24 pairs", "overlap") if rule == "rook" else nullcontext():
        w = Weights.from_polygons(closed, rule=rule)
    np.testing.assert_array_equal(linked(w), EXPECTED[rule])


def test_a_panel_repeats_its_polygons():
    panel = pd.concat([GRID.assign(year=1), GRID[1:].assign(year=2)], ignore_index=True)
    np.testing.assert_array_equal(linked(Weights.from_polygons(panel, "code")), EXPECTED["queen"])
    later = Weights.from_polygons(panel, "code", time="year").at(2)
    np.testing.assert_array_equal(linked(later), EXPECTED["queen"][1:, 1:])
    with warns(WeightsWarning, "same polygon", "unit="):
        Weights.from_polygons(panel)


@pytest.mark.quick
def test_the_coordinate_system_decides_the_metric():
    def distances(frame, **options):
        w = Weights.from_coordinates(frame, power=1, normalize=None, **options)
        return 1 / w.matrix.toarray()[0, 1:]

    sphere = 6371.0088 * np.array([2 * np.arcsin(np.sin(np.radians(0.75)) / 2), np.radians(1)])
    utm, bare = TOWNS.to_crs(32632), shapes(*TOWNS.geometry)
    np.testing.assert_allclose(distances(TOWNS), sphere)
    np.testing.assert_allclose(distances(utm, metric="haversine"), sphere)
    np.testing.assert_allclose(distances(bare, metric="haversine"), sphere)
    np.testing.assert_allclose(distances(TOWNS.to_crs(4807)), sphere, rtol=1e-3)  # in grads
    np.testing.assert_allclose(distances(utm), utm.distance(utm.geometry[0])[1:])
    np.testing.assert_allclose(distances(bare, metric="euclidean"), [1.5, 1])


def test_a_centre_across_the_date_line():
    split = shapely.union(box(179, 0, 180, 1), box(-180, 0, -179, 1))
    frame = shapes(split, box(177, 0, 178, 1), box(0, 0, 1, 1), crs=4326)
    assert linked(Weights.from_coordinates(frame, k=1))[0].tolist() == [False, True, False]


def test_geojson_with_feature_ids_in_utf_16(write):
    content = json.loads(GRID.set_index("code").to_json())
    w = Weights.read(write(json.dumps(content).encode("utf-16"), "a.geojson"), unit="id")
    np.testing.assert_array_equal(linked(w), EXPECTED["queen"])


def test_files_that_leave_doubt(tmp_path, write):
    for layer in ("fine", "coarse"):
        GRID[: len(layer)].to_file(tmp_path / "two.gpkg", layer=layer)
    assert Weights.read(tmp_path / "two.gpkg", sheet="coarse").n == 6
    GRID.to_file(tmp_path / "part.shp")
    (tmp_path / "part.dbf").unlink()
    for path, options, message in [
        (tmp_path / "two.gpkg", {}, "layers 'fine', 'coarse'"),
        (tmp_path / "two.gpkg", {"sheet": "fine", "k": 1, "rule": "rook"}, "no use for rule"),
        (tmp_path / "part.shp", {}, "needs part.dbf"),
        (tmp_path / "absent.shp", {}, "Cannot open"),
        (write("a,b", "text.gpkg"), {}, "does not start as"),
        (write("[]", "list.geojson"), {}, "not a GeoJSON"),
        (write("a,b", "edges.csv"), {"unit": "a"}, "not a map"),
    ]:
        with pytest.raises(InputError, match=message):
            Weights.read(path, **options)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (shapes(box(0, 0, 1, 1), None, Polygon()), {}, "missing or empty for units 1, 2"),
        (shapes(Point(0, 0), Point()), {"k": 1}, "missing or empty for units 1"),
        (TOWNS, {}, "points or lines"),
        (pd.DataFrame(GRID), {}, "not a GeoDataFrame"),
        (GRID, {"rule": "bishop"}, "'queen' or 'rook'"),
        (GRID.assign(code="a"), {"unit": "code"}, "more than one polygon.*dissolve"),
        (GRID.iloc[[0, 19]], {}, "No two polygons touch"),
        (shapes(*TOWNS.geometry), {"k": 1}, "no coordinate system"),
        (TOWNS, {"k": 1, "metric": "euclidean"}, "do not lie on a plane"),
        (TOWNS, {"k": 1, "x": "lon"}, "both coordinates"),
        (shapes(*TOWNS.to_crs(32632).geometry, crs=4326), {"k": 1}, "claims to be in degrees"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(InputError, match=message):
        (Weights.from_coordinates if "k" in options else Weights.from_polygons)(frame, **options)


def test_probable_mistakes():
    with warns(WeightsWarning, 2, "no neighbour", "touch"):
        Weights.from_polygons(shapes(box(0, 0, 1, 1), box(1, 0, 2, 1), box(2.00001, 0, 3, 1)))
    with warns(WeightsWarning, "60%", "polygons"):
        Weights.from_polygons(GRID.iloc[[0, 1, 3, 16, 19]])
    with warns(WeightsWarning, "stretch", "metric='haversine'"):
        Weights.from_coordinates(GRID.to_crs(3857), band=120_000)
    with warns(WeightsWarning, "'a'", "'b'", "degrees", "plane"):
        Weights.from_coordinates(
            TOWNS.assign(a=TOWNS.geometry.x, b=TOWNS.geometry.y), "a", "b", k=1
        )


def test_a_geodataframe_as_data():
    data, w = with_variables(GRID), Weights.from_polygons(GRID)
    shuffled = data.sample(frac=1, random_state=0)
    design = spsel.TreatmentSelection(*FORMULAS, shuffled, w=w).design
    np.testing.assert_array_equal(design.selection.weights.toarray() > 0, EXPECTED["queen"])
    np.testing.assert_allclose(design.source.places.points, CELLS + np.array([10.5, 60.5]))
    with warns(WeightsWarning, "index", "geometry"):
        spsel.TreatmentSelection(*FORMULAS, shuffled.reset_index(drop=True), w=w)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("grid.shp --weights grid.shp --rule rook", EXPECTED["rook"]),
        ("grid.csv --weights grid.shp --band 60", (STEPS == (1, 0)).all(axis=2)),
        ("grid.csv --coordinates lon lat --band 1.5 --metric euclidean", EXPECTED["queen"]),
        ("grid.csv --coordinates lon lat --k 2", "--metric haversine"),
        ("grid.csv --coordinates x z", "needs --k"),
        ("grid.csv --k 2", "needs --coordinates"),
    ],
)
def test_the_command_line(tmp_path, monkeypatch, capsys, flags, expected):
    def stop(model, *_, **__):
        seen.append(model.design.selection.weights.toarray() > 0)
        raise InputError("no fit is needed")

    seen, data = [], with_variables(GRID).assign(lon=CELLS[:, 0], lat=CELLS[:, 1])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "use_compilation_cache", lambda: None)
    monkeypatch.setattr(spsel.TreatmentSelection, "fit", stop)
    data.to_file("grid.shp")
    data.drop(columns="geometry")[::-1].to_csv("grid.csv", index=False)
    model = ["--model", "treatment", "--selection", FORMULAS[0], "--outcome", FORMULAS[1]]
    commands.main(["fit", *flags.split(), *model, "--unit", "code"])
    if isinstance(expected, str):
        assert expected in capsys.readouterr().err
    else:
        np.testing.assert_array_equal(seen, [expected])


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(ImportError, match=r"spsel\[geo\]"):
        Weights.read("map.shp")
