"""Weights that could meet the rows in two ways, or that are probably a mistake."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from issued import warns
from scipy.spatial.distance import cdist

from spsel import InputError, SpatialProbit, Weights, WeightsWarning

pytestmark = pytest.mark.filterwarnings("error::spsel._utils.exceptions.WeightsWarning")

N = 40
RNG = np.random.default_rng(0)
TOWNS = pd.DataFrame(RNG.uniform((20, 40, -1), (28, 46, 1), (N, 3)), columns=["lon", "lat", "x"])
TOWNS = TOWNS.assign(s=np.arange(N) % 2, id=RNG.permutation(N))
APART = cdist(TOWNS[["lon", "lat"]], TOWNS[["lon", "lat"]])
NEAR = np.eye(N)[np.argsort(APART)[:, 1:7]].sum(axis=1)


def joined(w, data=TOWNS, **options):
    """The model's links, in the order of the rows of ``data``."""
    design = SpatialProbit("s ~ x", data, w=w, **options).design
    order = np.argsort(design.source.position)
    return design.selection.weights.toarray()[np.ix_(order, order)] > 0


def as_edges(matrix, start=0, **options):
    edges = pd.DataFrame(np.argwhere(matrix) + start, columns=["focal", "neighbor"])
    return Weights.from_edges(edges, **options)


SOURCES = {
    "array": Weights.from_matrix,
    "frame": lambda matrix, **options: Weights.from_matrix(pd.DataFrame(matrix), **options),
    "edges": as_edges,
}


@pytest.mark.parametrize("make", SOURCES.values(), ids=SOURCES)
def test_numbers_that_may_be_ids_or_positions(make):
    with warns(WeightsWarning, "another network", "match_by='position'"):
        joined(make(NEAR), unit="id")
    np.testing.assert_array_equal(joined(make(NEAR, match_by="position"), unit="id"), NEAR)
    by_id = NEAR[np.ix_(TOWNS.id, TOWNS.id)]
    np.testing.assert_array_equal(joined(make(NEAR, match_by="id"), unit="id"), by_id)
    np.testing.assert_array_equal(joined(make(NEAR)), NEAR)


@given(st.permutations(range(N)), st.sampled_from(list(SOURCES)), st.sampled_from([None, "id"]))
def test_a_join_is_right_or_questioned(order, source, unit):
    data, truth = TOWNS.iloc[order], NEAR[np.ix_(order, order)]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        links = joined(SOURCES[source](truth), data, unit=unit)
    assert (links == truth).all() or any(each.category is WeightsWarning for each in seen)


def test_positions_from_one_among_ids():
    w = as_edges(NEAR, start=1, ids=TOWNS.id, match_by="position")
    np.testing.assert_array_equal(joined(w, TOWNS[::-1], unit="id"), NEAR[::-1, ::-1])


def test_an_index_is_not_taken_for_an_id():
    w = Weights.from_coordinates(TOWNS, "lon", "lat", k=6)
    np.testing.assert_array_equal(joined(w, TOWNS[::-1]), NEAR[::-1, ::-1])
    for data in TOWNS, TOWNS.drop(columns="lon"):
        with warns(WeightsWarning, "index", "id column"):
            joined(w, data, unit="id")
    with warns(WeightsWarning, "index", "lon", "lat"):
        joined(w, TOWNS[::-1].reset_index(drop=True))


def test_an_id_is_not_taken_for_an_index():
    with warns(WeightsWarning, "unit='id'"):
        joined(Weights.from_coordinates(TOWNS, "lon", "lat", "id", k=6))


def test_ids_do_not_move_a_label_to_another_row():
    matrix = pd.DataFrame(np.eye(3, k=1) + np.eye(3, k=-1), list("abc"), list("abc"))
    with pytest.raises(InputError, match="'bb' where the weights have 'b'"):
        Weights.from_matrix(matrix, ids=["c", "a", "bb"])
    assert list(Weights.from_matrix(matrix, ids=["a", "bb", "c"]).ids) == ["a", "bb", "c"]


@pytest.mark.parametrize(
    ("names", "options", "causes"),
    [
        (("a", "b"), {"band": 80}, ["100%", "degrees"]),
        (("Longitude", "Latitude"), {"band": 5}, ["band=5", "degrees"]),
        (("lon", "lat"), {"band": 80_000, "metric": "haversine"}, ["band=80000", "metres"]),
        (("lon", "lat"), {"band": 30, "metric": "haversine"}, ["band=30", "neighbour"]),
        (("INTPTLAT", "INTPTLON"), {"k": 3, "metric": "haversine"}, ["swapped"]),
        (("POINT_Y", "POINT_X"), {"k": 3, "metric": "haversine"}, ["swapped"]),
    ],
)
def test_doubtful_coordinates(names, options, causes):
    with warns(WeightsWarning, *causes):
        Weights.from_coordinates(TOWNS[["lon", "lat"]].set_axis(names, axis=1), *names, **options)


@pytest.mark.parametrize("linked", [1 - np.eye(N), NEAR], ids=["all", "nearest"])
@pytest.mark.parametrize("by_row", [False, True])
def test_distances_are_told_from_closeness_and_size(linked, by_row):
    def build(values, **options):
        matrix = linked * values
        return Weights.from_matrix(matrix / matrix.sum(1, keepdims=True) ** by_row, **options)

    with warns(WeightsWarning, "distances", "binary=True"):
        build(APART)
    np.testing.assert_array_equal(
        build(APART, binary=True, normalize=None).matrix.toarray(), linked
    )
    build(APART, binary=False)
    for values in 1 / (APART + np.eye(N)), np.exp(-APART), np.exp(2 * TOWNS.x.to_numpy()):
        build(values)


def test_a_column_named_as_a_distance_is_questioned():
    roads = pd.DataFrame({"focal": [1, 2, 2], "neighbor": [2, 1, 3], "dist_km": [4, 4, 9]})
    with warns(WeightsWarning, "distances", "'dist_km'"):
        Weights.from_edges(roads, weight="dist_km")
