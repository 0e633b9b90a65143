import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import spsel
from spsel._utils.exceptions import InputError
from spsel.simulate import ding_egger, dogan_taspinar, on_weights
from spsel.weights.weights import Weights

rhos = st.floats(-0.95, 0.95)


def random_weights(ids, seed, normalize="row"):
    rng = np.random.default_rng(seed)
    n = len(ids)
    matrix = rng.random((n, n)) * (rng.random((n, n)) < 0.3) * (1 - np.eye(n))
    return Weights.from_matrix(matrix, ids=ids, normalize=normalize)


def changing_weights(seed=0):
    ids = [f"firm {i}" for i in range(40)]
    members = {2001: ids[:30], 2002: ids[5:][::-1], 2003: ids[10:35]}
    return {year: random_weights(each, seed + year) for year, each in members.items()}


def innovations(sim, block, matrix_of):
    """ξ by row, recovered with dense algebra from the reported truth."""
    data, truth = sim.data, sim.truth[block]
    columns = data.assign(Intercept=1.0)
    direct, means = np.zeros(len(data)), np.zeros(len(data))
    for term, value in truth.items():
        if term.startswith("mean("):
            means += value * data.groupby("unit")[term[5:-1]].transform("mean").to_numpy()
        else:
            direct += value * columns[term].to_numpy()
    result = sim.latent[block].to_numpy() - direct
    groups = data.groupby("period").indices if sim.time else {0: np.arange(len(data))}
    for period, rows in groups.items():
        matrix = matrix_of(period, data["unit"].iloc[rows])
        result[rows] -= sim.truth["spatial", f"rho_{block}"] * (matrix @ result[rows])
    return result - means


def assert_covariance(first, second, expected):
    products = np.asarray(first * second)
    assert abs(products.mean() - expected) < 4 * products.std() / np.sqrt(len(products))


def test_ding_egger_truth_is_the_papers():
    truth = ding_egger(kind="treatment", rho_selection=0.75, rho_outcome=0.0).truth
    root = 0.5**0.5
    assert truth["selection"].to_dict() == pytest.approx(
        dict.fromkeys(["x1", "x2", "mean(x1)", "mean(x2)"], root)
    )
    assert truth["outcome"].to_dict() == {"x1": 1, "s": 1, "mean(x1)": 3}
    assert truth["spatial"].tolist() == [0.75, 0]
    assert truth["error"].tolist() == pytest.approx([root, 2 * root, 0.5, 0.5, root / 2, 1])
    assert ding_egger(correlation=0).truth["error", "tau"] == 0


def test_ding_egger_ring_is_that_of_the_papers_footnote():
    row = ding_egger(20).w.matrix.toarray()[0]
    assert (np.flatnonzero(row) + 1).tolist() == [2, 3, 4, 5, 6, 16, 17, 18, 19, 20]
    assert row[row > 0] == pytest.approx(0.1)


def test_panel_errors_have_the_reported_moments():
    sim = ding_egger(20_000, 2, kind="treatment", rho_selection=0.75, rho_outcome=-0.4)
    a, b = (
        innovations(sim, block, lambda *_: sim.w.matrix).reshape(2, -1)
        for block in ("selection", "outcome")
    )
    error = sim.truth["error"]
    assert_covariance(a[0], a[0], 1)
    assert_covariance(a[1], b[1], error["tau"])
    assert_covariance(b[0], b[0], error["sigma"] ** 2)
    assert_covariance(a[0], a[1], error["unit_var_selection"])
    assert_covariance(a[0], b[1], error["unit_cov"])
    assert_covariance(b[0], b[1], error["unit_var_outcome"])
    assert_covariance(a[0], np.roll(a[0], 1), 0)
    assert_covariance(b[0], sim.data["x1"][:20_000], 0)


@given(
    st.sampled_from(["sample", "treatment", "probit"]), rhos, st.floats(-1, 1), st.integers(0, 99)
)
def test_cells_share_their_selection_data(kind, rho_outcome, correlation, seed):
    base = ding_egger(20, seed=seed).data.drop(columns="y")
    other = ding_egger(20, kind=kind, rho_outcome=rho_outcome, correlation=correlation, seed=seed)
    pd.testing.assert_frame_equal(base, other.data[base.columns], check_exact=True)


def test_outcome_is_hidden_exactly_where_not_selected():
    sample, treatment = ding_egger(), ding_egger(kind="treatment")
    assert (sample.data["s"] == (sample.latent["selection"] > 0)).all()
    assert (sample.data["y"].isna() == (sample.data["s"] == 0)).all()
    np.testing.assert_allclose(treatment.data["y"] - sample.latent["outcome"], sample.data["s"])


def test_regressors_and_network_can_be_held_fixed():
    w = random_weights(range(30), 0)
    for draw in (
        lambda **options: ding_egger(**options),
        lambda **options: dogan_taspinar(network_seed=1, **options),
        lambda **options: on_weights(w, 2, **options),
    ):
        one, two = (draw(seed=seed, regressor_seed=7) for seed in (1, 2))
        assert one.data["x1"].equals(two.data["x1"])
        assert not one.data["s"].equals(two.data["s"])
        assert not draw(seed=1).data["x1"].equals(draw(seed=2).data["x1"])
        assert (one.w.matrix != two.w.matrix).nnz == 0
    assert len({len(dogan_taspinar(seed=seed).data) for seed in range(5)}) > 1


def test_dogan_taspinar_network_follows_the_printed_rule():
    sim = dogan_taspinar()
    matrix = sim.w.matrix.toarray()
    assert sim.data["group"].nunique() == 30
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    for rows in sim.data.groupby("group").indices.values():
        m = len(rows)
        assert 10 <= m <= 15
        for i, row in enumerate(rows, 1):
            allowed = [
                list(range(i + 1, i + t + 1) if i + t <= m else range(1, i + t - m + 1))
                for t in (1, 2, 3, 4)
            ]
            assert (np.flatnonzero(matrix[row]) - rows[0] + 1).tolist() in allowed


def test_dogan_taspinar_moments():
    sim = dogan_taspinar(2000)
    assert sim.truth[["selection", "outcome"]].tolist() == [-0.2, 2, 0.4, 1.2]
    a, b = (innovations(sim, block, lambda *_: sim.w.matrix) for block in ("selection", "outcome"))
    assert_covariance(a, a, 1)
    assert_covariance(a, b, 0.3)
    assert_covariance(b, b, 1.2)
    assert_covariance(sim.data["x1"], sim.data["x1"], 1 / 3)


@given(rhos, rhos, st.integers(0, 99))
def test_changing_weights_equal_dense_algebra(rho_selection, rho_outcome, seed):
    """Dense algebra must recover the innovations that the same seed gives with no spillover."""
    w = changing_weights()
    w_outcome = random_weights([f"firm {i}" for i in range(45)][::-1], 1)
    options = {"kind": "treatment", "w_outcome": w_outcome, "seed": seed}
    sim = on_weights(w, rho_selection=rho_selection, rho_outcome=rho_outcome, **options)
    plain = on_weights(w, rho_selection=0, rho_outcome=0, **options)

    def among(weights, ids):
        full = pd.DataFrame(weights.matrix.toarray(), weights.ids, weights.ids)
        kept = full.loc[ids, ids].to_numpy()
        return kept / kept.sum(axis=1, keepdims=True)

    assert sim.data.groupby("period").size().to_dict() == {2001: 30, 2002: 35, 2003: 25}
    for block, matrix_of in {
        "selection": lambda period, ids: among(w[period], ids),
        "outcome": lambda period, ids: among(w_outcome, ids),
    }.items():
        np.testing.assert_allclose(
            innovations(sim, block, matrix_of), innovations(plain, block, matrix_of), atol=1e-10
        )


def test_coefficients_and_covariances_are_rescaled_on_a_network_with_hubs():
    n = 20_000
    hubs = sparse.coo_array((np.ones(n - 10), (np.arange(10, n), np.arange(10, n) % 10)), (n, n))
    sim = on_weights(
        hubs + hubs.T,
        rho_selection=0.9,
        selection={"Intercept": -1, "size": 4},
        outcome={"age": 3},
        error_cov=[[4, -3], [-3, 9]],
    )
    assert (sim.selection, sim.outcome, sim.time) == ("s ~ size", "y ~ 0 + age", None)
    assert sim.truth.tolist() == [-0.5, 2, 3, 0.9, 0.5, -1.5, 3, -0.5]
    a, b = (innovations(sim, block, lambda *_: sim.w.matrix) for block in ("selection", "outcome"))
    assert_covariance(a, a, 1)
    assert_covariance(a, b, -1.5)
    assert_covariance(b, b, 9)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: ding_egger(20, kind="treatment"),
        lambda: ding_egger(20, 1),
        lambda: dogan_taspinar(5),
        lambda: on_weights(changing_weights(), kind="treatment"),
        lambda: on_weights(random_weights(range(40), 0).matrix, 2, selection={"x1": 1, "z": 1}),
    ],
)
def test_truth_is_labelled_like_the_model(draw):
    sim = pickle.loads(pickle.dumps(draw()))
    design = sim.model().design
    assert tuple(sim.truth["selection"].index) == design.selection.names
    assert tuple(sim.truth["outcome"].index) == design.system.outcome.names
    assert (("error", "unit_cov") in sim.truth.index) == design.index.is_panel


def test_model_has_the_simulated_kind_and_can_drop_its_weights():
    w = random_weights(range(40), 0)
    names = {
        "sample": "SampleSelection",
        "treatment": "TreatmentSelection",
        "probit": "SpatialProbit",
    }
    for kind, name in names.items():
        assert type(on_weights(w, 2, kind=kind).model()).__name__ == name
    sim = on_weights(w, 2, w_outcome=random_weights(range(40), 1))
    both, neither = sim.model().design, sim.model(w=None).design
    assert (both.selection.weights != both.system.outcome.weights).nnz > 0
    assert neither.selection.weights is None and neither.system.outcome.weights is None


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda w: ding_egger(10), "n_units"),
        (lambda w: ding_egger(kind="tobit"), "kind"),
        (lambda w: ding_egger(correlation=1.5), "correlation"),
        (lambda w: ding_egger(seed=None), "seed"),
        (lambda w: ding_egger(20, rho_outcome=1.2), "rho_outcome"),
        (lambda w: ding_egger(20, rho_selection=np.nan), "rho_selection"),
        (lambda w: dogan_taspinar(tau=2), "tau"),
        (lambda w: on_weights(random_weights(range(40), 0, None)), "spectral radius"),
        (lambda w: on_weights(w, error_cov=[[1, 2], [2, 1]]), "error_cov"),
        (lambda w: on_weights(w, selection={"x1": 1, "mean(x1)": 1}), "needs a panel"),
        (lambda w: on_weights(w, outcome={"s": 1}), "treatment"),
        (lambda w: on_weights(w, outcome={"log(x)": 1}), "plain name"),
        (lambda w: on_weights(w, w_outcome=random_weights(range(39), 0)), "lacks the units 39"),
        (lambda w: on_weights({1: w, 2: w}, 3), "2 periods"),
        (lambda w: on_weights({1: w}, w_outcome={2: w}), "same ones"),
    ],
)
def test_bad_input_is_named(draw, message):
    with pytest.raises(InputError, match=message):
        draw(random_weights(range(40), 0))


def test_under_a_lag_local_unit_effects_stay_with_their_unit_as_in_the_fitted_model():
    lasting = {"error_cov": np.zeros((2, 2)), "unit_cov": np.eye(2), "unit_effects": "local"}
    w = random_weights(range(20), 0)
    lagged, plain = (
        on_weights(w, 2, outcome={"Intercept": 0.0}, dependence=dependence, **lasting)
        for dependence in ("lag", "error")
    )
    assert plain.latent["outcome"].std() > 0.5
    np.testing.assert_allclose(lagged.latent["outcome"], plain.latent["outcome"])


def test_a_covariance_of_groups_needs_groups():
    ring = spsel.simulate.ding_egger(50).w
    with pytest.raises(spsel.InputError, match="needs groups="):
        spsel.simulate.on_weights(ring, group_cov=np.eye(2))
