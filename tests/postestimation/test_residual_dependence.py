"""The test for spatial dependence in the residuals of a fit without weights."""

import numpy as np
import pandas as pd
import pytest
import results_cases as cases
import statsmodels.api as sm
from issued import warns
from scipy import sparse

import spsel
from spsel import InputError
from spsel.design.effects import Projector
from spsel.postestimation import dependence

DATA, (EDGES, _) = cases.panel()
W = spsel.Weights.from_edges(EDGES, weight="weight", time="time")


def plain(kind="treatment", method="twostep", **changes):
    return cases.results(cases.model(kind, spatial=False, **changes), method)


def moran(residuals, weights):
    return (
        len(residuals) / weights.sum() * (residuals @ weights @ residuals) / (residuals @ residuals)
    )


def test_without_a_correction_it_is_morans_i_of_least_squares():
    seen = DATA["s"].to_numpy() == 1
    residuals = sm.OLS(DATA["y"][seen], sm.add_constant(DATA["x"][seen])).fit().resid.to_numpy()
    expected = moran(residuals, cases.dense_weights(DATA, EDGES)[seen][:, seen])
    table = plain("sample", "nlls", outcome="y ~ x", mundlak=False).test_residual_dependence(W)
    assert list(table.index) == ["outcome"]
    assert table.loc["outcome", "moran_i"] == pytest.approx(expected, abs=1e-12)


def test_both_equations_are_purged_of_their_gradients():
    res = plain()

    def residuals(params):
        mean = cases.Dense(params).predict()
        given = np.where(DATA["s"], mean["outcome_selected"], mean["outcome_unselected"])
        return np.stack([DATA["s"] - mean["probability"], DATA["y"] - given])

    steps = 1e-6 * np.eye(len(res.params))
    slopes = np.stack([residuals(res.params + h) - residuals(res.params - h) for h in steps], -1)
    expected = [
        moran(e - j @ np.linalg.lstsq(j, e, rcond=1e-8)[0], cases.dense_weights(DATA, EDGES))
        for e, j in zip(residuals(res.params), slopes, strict=True)
    ]
    np.testing.assert_allclose(res.test_residual_dependence(W)["moran_i"], expected, atol=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize("shared", [0, 0.5])
def test_size_and_power_with_unit_effects_and_a_smooth_regressor(shared):
    rng, count = np.random.default_rng(0), 600 if shared == 0 else 40
    ring = spsel.simulate.ding_egger(100).w.matrix
    weights, unit = sparse.block_diag([ring] * 3, format="csr"), np.tile(np.arange(100), 3)
    waves = [wave(2 * np.pi * k * unit / 100) for wave in (np.sin, np.cos) for k in (1, 2)]
    basis = np.linalg.qr(np.column_stack([np.ones(300), *waves]))[0]
    rejected, none = [], Projector(sparse.csr_array((300, 0)), np.ones(300))
    for _ in range(count):
        errors = (rng.normal(size=100)[unit] + rng.exponential(size=300) - 1) * (1 + unit % 2)
        errors += 4 * shared * (weights @ errors)
        rejected.append(dependence._moran(errors, none, basis, weights, unit, 39, rng)[-1] <= 0.05)
    if shared:
        assert np.mean(rejected) > 0.5
    else:
        assert abs(np.mean(rejected) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / count)


def test_the_seed_fixes_it_and_row_order_does_not_matter():
    first = plain().test_residual_dependence(W, seed=3)
    pd.testing.assert_frame_equal(first, plain(data=DATA[::-1]).test_residual_dependence(W, seed=3))
    assert not first.equals(plain().test_residual_dependence(W, seed=4))


def test_weights_without_ids_follow_the_users_rows():
    data = DATA.assign(x=DATA["x"].drop("row 5"))
    options = {"outcome": "y ~ x", "data": data, "unit": None, "time": None}
    with warns(spsel.DataWarning, "dropped", 1):
        res = plain("sample", "nlls", **options)
    matrix = cases.dense_weights(DATA, EDGES)
    by_id = res.test_residual_dependence(spsel.Weights.from_matrix(matrix, ids=DATA.index))
    pd.testing.assert_frame_equal(res.test_residual_dependence(matrix), by_id)

    is_kept = DATA.index != "row 5"
    without_the_row = plain("sample", "nlls", **options | {"data": DATA[is_kept]})
    expected = without_the_row.test_residual_dependence(matrix[is_kept][:, is_kept])
    pd.testing.assert_frame_equal(by_id, expected)


def test_dummies_for_the_networks_groups_get_a_warning():
    data = DATA.assign(team=np.arange(80) // 4, unit=np.arange(80))
    res = plain("treatment", "nlls", outcome="y ~ C(team)", data=data, time=None)
    with warns(spsel.ApproximationWarning, "absorb", "dummies"):
        res.test_residual_dependence(spsel.Weights.from_groups(data, "unit", "team"))


def test_refusals():
    with pytest.raises(InputError, match="spatial errors already"):
        cases.results(cases.model()).test_residual_dependence(W)
    with pytest.raises(InputError, match="needs weights"):
        plain().test_residual_dependence(None)
    with pytest.raises(InputError, match="19 or more"):
        plain().test_residual_dependence(W, replications=5)


@pytest.mark.filterwarnings("error::spsel.SpselWarning")
def test_a_subset_takes_the_whole_network_without_a_warning():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x", "u"]).eval("s = x + u > 0")
    data = data.assign(id=rng.permutation(200), village=np.arange(200) // 10)
    w = spsel.Weights.from_groups(data, "id", "village")
    res = spsel.SpatialProbit("s ~ x", data, unit="id", subset="village < 15").fit()
    residuals = (data["s"] - res.predict()["probability"])[:150].to_numpy(float)
    links = np.kron(np.eye(15), 1 - np.eye(10))
    table = res.test_residual_dependence(w)
    assert table.loc["selection", "moran_i"] == pytest.approx(moran(residuals, links), abs=1e-3)
