import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from issued import warned, warns
from scipy import sparse

from spsel._utils.exceptions import InputError, WeightsWarning
from spsel.weights.normalize import spectral_radius
from spsel.weights.weights import Weights

pytestmark = pytest.mark.filterwarnings("error::spsel._utils.exceptions.SpselWarning")

RAW = np.array([[0, 1, 3, 0], [2, 0, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0]], dtype=float)
IDS = ["a", "b", "c", "d"]


def edges(*rows):
    return pd.DataFrame(rows, columns=["focal", "neighbor", "weight"][: len(rows[0])])


def dense(w, order=None):
    table = pd.DataFrame(w.matrix.toarray(), w.ids, w.ids)
    return table.to_numpy() if order is None else table.loc[order, order].to_numpy()


@pytest.mark.parametrize(
    ("normalize", "divisor"),
    [
        ("row", np.array([[4], [2], [2], [1]])),
        ("minmax", 3),
        ("spectral", np.abs(np.linalg.eigvals(RAW)).max()),
        (None, 1),
    ],
)
def test_normalisations_and_their_radius(normalize, divisor):
    w = Weights.from_matrix(RAW, normalize=normalize)
    np.testing.assert_allclose(dense(w), RAW / divisor)
    assert w.radius == pytest.approx(np.abs(np.linalg.eigvals(RAW / divisor)).max())


@pytest.mark.parametrize("symmetric", [True, False])
def test_radius_of_a_large_reducible_matrix(symmetric):
    rng = np.random.default_rng(0)
    matrix = rng.random((300, 300)) * (rng.random((300, 300)) < 0.012)
    matrix[150:, :150] = 0
    matrix = matrix + matrix.T if symmetric else matrix
    found = spectral_radius(sparse.csr_array(matrix))
    assert found == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-8)
    assert found == spectral_radius(sparse.csr_array(matrix))


def test_radius_without_cycles_is_a_norm():
    assert spectral_radius(sparse.csr_array(np.triu(np.ones((5, 5)), 1))) == 4


def test_radius_of_a_long_cycle_is_not_underestimated():
    values = np.random.default_rng(0).uniform(0.9, 1.1, 1000)
    cycle = sparse.csr_array((values, (np.arange(1000), (np.arange(1000) + 1) % 1000)))
    exact = np.exp(np.log(values).mean())
    assert exact * (1 - 1e-8) <= spectral_radius(cycle) <= 1.03 * exact


def sources():
    libpysal, networkx = pytest.importorskip("libpysal"), pytest.importorskip("networkx")
    w = libpysal.weights.W(
        {"c": ["a", "b"], "a": ["b", "c"], "d": [], "b": ["a"]},
        {"c": [1, 1], "a": [1, 3], "d": [], "b": [2]},
        silence_warnings=True,
    )
    frame = pd.DataFrame(RAW, IDS, IDS)
    return {
        "W": w,
        "Graph": libpysal.graph.Graph.from_W(w),
        "networkx": networkx.from_pandas_adjacency(frame, create_using=networkx.DiGraph),
        "frame": frame.loc[["c", "a", "d", "b"], ["d", "c", "b", "a"]],
    }


@pytest.mark.parametrize("name", ["W", "Graph", "networkx", "frame"])
def test_labelled_sources_keep_their_ids(name):
    source = sources()[name]
    for ids in (None, IDS):
        w = Weights.from_matrix(source, ids, normalize=None)
        np.testing.assert_array_equal(dense(w, IDS), RAW)


def test_an_undirected_graph_links_both_ways():
    graph = pytest.importorskip("networkx").path_graph(3)
    assert dense(Weights.from_matrix(graph)).tolist() == [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]]


@pytest.mark.parametrize("wrap", [sparse.csr_matrix, sparse.coo_array, sparse.dok_array, list])
def test_matrices_are_copied(wrap):
    source = wrap(RAW.copy())
    w = pickle.loads(pickle.dumps(Weights.from_matrix(source, IDS)))
    assert dense(w, IDS)[0].tolist() == [0, 0.25, 0.75, 0]
    np.testing.assert_array_equal(sparse.csr_array(source).toarray(), RAW)


def test_summary():
    assert Weights.from_matrix(RAW).summary().to_dict() == {
        "units": 4,
        "links": 5,
        "min_degree": 0,
        "mean_degree": 1.25,
        "max_degree": 2,
        "isolates": 1,
        "components": 2,
        "symmetric": False,
    }


def test_edges_match_ids_in_any_spelling():
    table = edges(
        (1001, "02002", 2), (2002, "100000", 3), (100000, "1001.0", 4), (1001, "1e+05", 5)
    )
    w = Weights.from_edges(table, weight="weight", normalize=None)
    assert dense(w, [1001, 2002, 100000]).tolist() == [[0, 2, 5], [0, 0, 3], [4, 0, 0]]


def test_edges_by_period():
    table = edges((1, 2), (2, 1), (1, 3), (3, 1)).assign(year=[2001, 2001, 2002, 2002])
    w = Weights.from_edges(table, time="year")
    assert w.periods == [2001, 2002]
    assert dense(w.at("2002"))[0].tolist() == [0, 0, 1]
    assert w.summary().loc["isolates"].tolist() == [1, 1]
    with pytest.raises(InputError, match="change over time"):
        _ = w.matrix


def test_self_links_and_repeats_are_removed_with_a_warning():
    with pytest.warns(WeightsWarning) as caught:
        w = Weights.from_edges(edges((1, 1), (1, 2), (1, 2), (1, 3), (2, 1)))
    assert dense(w)[0].tolist() == [0, 0.5, 0.5]
    warned(caught, WeightsWarning, "1 repeated", "1 -> 2")
    warned(caught, WeightsWarning, "1 self-link", "at 1")
    assert caught[0].filename == __file__


def test_a_border_list_offers_to_symmetrise():
    borders = edges(("a", "b"), ("b", "c"))
    with warns(WeightsWarning, "symmetrize=True"):
        directed = Weights.from_edges(borders)
    np.testing.assert_array_equal(dense(directed), np.eye(3, k=1))
    np.testing.assert_array_equal(
        dense(Weights.from_edges(borders, symmetrize=False)), np.eye(3, k=1)
    )
    assert dense(Weights.from_edges(borders, symmetrize=True))[1].tolist() == [0.5, 0, 0.5]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (edges((1, 2, -1), (2, 1, 1)), {"weight": "weight"}, "negative for 1 link: 1 -> 2"),
        (edges((1, 2, 1), (2, 1, None)), {"weight": "weight"}, "missing for 1 link: 2 -> 1"),
        (edges((1, 2, "far"), (2, 1, 1)), {"weight": "weight"}, "holds 'far'"),
        (edges((1, 2, 1), (1, 2, 2)), {"weight": "weight"}, "different weights: 1 -> 2"),
        (edges((1, 2, 0), (2, 1, 0)), {"weight": "weight"}, "no links at all"),
        (edges((1, 2), (2, None)), {}, "'neighbor' is missing in 1 row"),
        (edges((1, 2)).iloc[:0], {}, "no links"),
        (edges((1, 2), (2, 3)), {"ids": [1, 2]}, "not in ids: 3"),
        (edges((1, 2), (2, 1)), {"ids": [1, 2, "2"]}, "ids repeats 2"),
        (edges(("01", "1"), ("1", "01")), {}, "leading zeros"),
        (edges((1, 2), (2, 1)), {"neighbor": "neighbour"}, "Did you mean 'neighbor'"),
        (edges((1, 2), (2, 1)), {"normalize": "rows"}, "normalize must be"),
    ],
)
def test_bad_edges(table, options, message):
    with pytest.raises(InputError, match=message):
        Weights.from_edges(table, **options)


@pytest.mark.parametrize(
    ("source", "ids", "message"),
    [
        (np.ones((2, 3)), None, "square"),
        (RAW, [1, 2], "2 ids for a matrix of 4"),
        (np.where(RAW == 3, np.inf, RAW), IDS, "infinite for 1 link: a -> c"),
        (np.zeros((3, 3)), None, "no links at all"),
        (pd.DataFrame(RAW, IDS, list("abcx")), None, "rows 'd' with no column"),
        ("w.gal", None, "Weights.read"),
    ],
)
def test_bad_matrices(source, ids, message):
    with pytest.raises(InputError, match=message):
        Weights.from_matrix(source, ids)


def test_groups():
    panel = pd.DataFrame({"id": list("abcdabcd"), "g": list("xxxyxxyy"), "t": [1] * 4 + [2] * 4})
    w = Weights.from_groups(panel, "id", "g", time="t")
    assert dense(w.at(1), IDS)[[0, 3]].tolist() == [[0, 0.5, 0.5, 0], [0, 0, 0, 0]]
    assert dense(w.at(2), IDS)[[0, 3]].tolist() == [[0, 1, 0, 0], [0, 0, 1, 0]]
    with pytest.raises(InputError, match="'c' have more than one value of 'g'"):
        Weights.from_groups(panel, "id", "g")
    with pytest.raises(InputError, match="missing for units 'd', 'c'"):
        Weights.from_groups(panel.replace("y", None), "id", "g")


@given(
    st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=8, max_size=40),
    st.integers(1, 6),
    st.randoms(),
)
def test_nearest_neighbours_with_ties_ignore_row_order(points, k, random):
    frame = pd.DataFrame(points, columns=["x", "y"])
    expected = np.zeros((len(points), len(points)))
    for i, (x, y) in enumerate(points):
        others = [
            ((a - x) ** 2 + (b - y) ** 2, a, b, j) for j, (a, b) in enumerate(points) if j != i
        ]
        expected[i, [other[-1] for other in sorted(others)[:k]]] = 1
    # Tenths are inexact, so equal distances differ by rounding.
    shuffled = frame.iloc[random.sample(range(len(points)), len(points))] * 0.1
    w = Weights.from_coordinates(shuffled, "x", "y", k=k, normalize=None)
    np.testing.assert_array_equal(dense(w, frame.index), expected)


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
@pytest.mark.parametrize("banded", [True, False])
def test_inverse_distance(metric, banded):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-180, 180, 30), rng.uniform(-80, 80, 30)
    distance = np.hypot(x - x[:, None], y - y[:, None])
    if metric == "haversine":
        lon, lat = np.radians(x), np.radians(y)
        half = np.sin((lat - lat[:, None]) / 2) ** 2
        half += np.cos(lat) * np.cos(lat[:, None]) * np.sin((lon - lon[:, None]) / 2) ** 2
        distance = 2 * 6371.0088 * np.arcsin(np.sqrt(half))
    np.fill_diagonal(distance, np.inf)
    band = np.sort(distance.ravel())[200] if banded else None
    w = Weights.from_coordinates(
        {"x": x, "y": y}, "x", "y", band=band, power=2, metric=metric, normalize=None
    )
    np.testing.assert_allclose(dense(w), (distance <= (band or np.inf)) / distance**2, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Say who is a neighbour"),
        ({"k": 4}, "k=4 needs more than the 4 units"),
        ({"k": 1.5}, "whole number"),
        ({"power": 1}, "Units 0, 1 share a location"),
        ({"k": 1, "metric": "haversine"}, "latitude"),
    ],
)
def test_bad_coordinates(options, message):
    with pytest.raises(InputError, match=message):
        Weights.from_coordinates({"x": [0, 0, 1, 2], "y": [0, 0, 95, 3]}, "x", "y", **options)


def test_networks_too_large_are_refused_before_they_are_built():
    frame = pd.DataFrame({"x": np.arange(20_000), "y": 0, "g": "all"})
    with pytest.raises(InputError, match=r"399,980,000 links .* smaller groups"):
        _ = Weights.from_groups(frame, None, "g").matrix
    with pytest.raises(InputError, match=r"399,980,000 links .* narrower band"):
        Weights.from_coordinates(frame, "x", "y", band=1e9)
    with pytest.raises(InputError, match=r"200,000,000 links .* Lower k"):
        Weights.from_coordinates(frame, "x", "y", k=10_000)


def test_a_polars_matrix_keeps_its_ids():
    polars = pytest.importorskip("polars")
    columns = dict(zip(IDS, RAW.T, strict=True))
    for source in columns, {"id": IDS, **dict(reversed(columns.items()))}:
        w = Weights.from_matrix(polars.DataFrame(source), normalize=None)
        np.testing.assert_array_equal(dense(w, IDS), RAW)
    assert Weights.from_matrix(polars.DataFrame(RAW)).ids is None


def test_numbered_columns_may_count_or_name_the_units():
    named = pd.DataFrame(RAW[:3, :3], [1, 2, 3], ["X1", "X2", "X3"]).loc[[3, 1, 2]]
    counted = named[["X3", "X1", "X2"]].set_axis(named.columns, axis=1)
    for frame in named, counted:
        w = Weights.from_matrix(frame, normalize=None)
        np.testing.assert_array_equal(dense(w, [1, 2, 3]), RAW[:3, :3])


def test_the_infinite_diagonal_of_inverse_distances_is_removed():
    with warns(WeightsWarning, 4, "self-link"):
        w = Weights.from_matrix(np.where(np.eye(4), np.inf, RAW), normalize=None)
    np.testing.assert_array_equal(dense(w), RAW)
