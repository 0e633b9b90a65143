"""Predictions and residuals against dense algebra."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import results_cases as cases
from issued import warns
from results_cases import Dense

import spsel
from spsel import InputError
from spsel.postestimation import expansion

DATA = cases.panel()[0]


def assert_predicts(found, expected, **tolerance):
    for name in found:
        np.testing.assert_allclose(found[name], expected[name], **({"atol": 1e-9} | tolerance))


@pytest.mark.parametrize(
    ("kind", "count"),
    [
        pytest.param("treatment", 5, marks=pytest.mark.quick),
        ("sample", 6),
        ("probit", 1),
    ],
)
def test_predictions_are_the_dense_formulas(kind, count):
    res = cases.results(cases.model(kind))
    found = res.predict()
    assert found.index.equals(DATA.index) and found.shape[1] == count
    assert_predicts(found, Dense(res.params).predict())


def test_predictions_are_the_means_of_simulated_outcomes(fit):
    dense, rng, size = Dense(fit.params), np.random.default_rng(0), 20_000
    errors = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1.44]], (size, len(DATA)))
    values = dense.values
    latent = (
        dense.index("selection", values, values) + errors[..., 0] @ dense.inverse["selection"].T
    )
    off, on = (dense.index("outcome", values | {"s": np.full(80, s)}, values) for s in (0, 1))
    s = latent > 0
    y = np.where(s, on, off) + errors[..., 1] @ dense.inverse["outcome"].T
    found = fit.predict()
    gaps = [
        s - found["probability"].to_numpy(),
        y - found["outcome"].to_numpy(),
        s * (y - found["outcome_selected"].to_numpy()),
        ~s * (y - found["outcome_unselected"].to_numpy()),
    ]
    for gap in gaps:
        average = gap.mean(axis=1)
        assert abs(average.mean()) < 4 * average.std() / np.sqrt(size)


def test_rho_is_on_the_scale_of_unnormalised_weights():
    edges = [frame.assign(weight=frame["weight"] / 5) for frame in cases.panel()[1]]
    w, w_outcome = (
        spsel.Weights.from_edges(frame, weight="weight", time="time", normalize=None)
        for frame in edges
    )
    res = cases.results(cases.model(w=w, w_outcome=w_outcome))
    weights = [cases.dense_weights(DATA, frame, normalize=False) for frame in edges]
    assert_predicts(res.predict(), Dense(res.params, DATA, weights).predict())


def test_a_posterior_is_averaged_over_its_draws():
    res = cases.results(cases.model(), "bayes")
    each = [pd.DataFrame(Dense(draw).predict()) for _, draw in res.draws.iterrows()]
    assert_predicts(res.predict(), sum(each) / 12, atol=1e-6)
    assert_predicts(res.predict(draws=2), (each[0] + each[-1]) / 2, atol=1e-6)


def test_changed_data_are_matched_by_unit_and_period(fit):
    changed = DATA.assign(size=DATA["size"] * np.where(DATA["sector"] == "a", 3, 1), d=1)
    changes = {name: changed[name].to_numpy() for name in ("size", "d")}
    expected = pd.DataFrame(Dense(fit.params).predict(changes), DATA.index)
    shuffled = changed.sample(frac=1, random_state=1).drop(columns=["s", "y"])
    found = fit.predict(shuffled)
    assert found.index.equals(shuffled.index)
    assert_predicts(found, expected.loc[shuffled.index])
    assert_predicts(fit.predict(pl.from_pandas(shuffled)), expected.loc[shuffled.index])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.iloc[1:], "lack 1 row"),
        (pd.concat([DATA, DATA[:1].assign(unit="new")]), "rows that the fit did not"),
        (DATA.drop(columns="x"), "no column 'x'"),
        (DATA.assign(sector="z"), "no coefficient for"),
        (DATA.assign(size=0.0), r"log\(size\) is infinite"),
        (DATA.assign(x=np.nan), "x is missing in 80 rows"),
    ],
)
def test_unusable_data_are_refused(fit, data, message):
    with pytest.raises(InputError, match=message):
        fit.predict(data)


def test_residuals_are_taken_from_the_mean_in_the_observed_state(fit):
    expected = Dense(fit.params).predict()
    mean = np.where(DATA["s"], expected["outcome_selected"], expected["outcome_unselected"])
    residuals = {"selection": DATA["s"] - expected["probability"], "outcome": DATA["y"] - mean}
    assert fit.residuals().index.equals(DATA.index)
    assert_predicts(fit.residuals(), residuals)
    unseen = cases.results(cases.model("sample")).residuals()["outcome"].isna()
    assert unseen.equals(DATA["s"] == 0)


def test_dropped_rows_are_absent_and_unknown_regressors_give_no_outcome():
    data = DATA.assign(
        hours=(DATA["size"] + DATA["y"]).where(DATA["s"] == 1), x=DATA["x"].drop("row 5")
    )
    with warns(spsel.DataWarning, "dropped", 1):
        fitted = cases.model("sample", False, data=data, outcome="y ~ hours", mundlak=False)
    res = cases.results(fitted)
    found, kept = res.predict(), data.drop("row 5")
    intercept, slope = res.params["outcome"]
    assert found.index.equals(kept.index) and found["probability"].notna().all()
    np.testing.assert_allclose(found["outcome"], intercept + slope * kept["hours"])
    np.testing.assert_allclose(
        res.predict(data.assign(hours=2.0))["outcome"], intercept + 2 * slope
    )
    assert res.marginal_effects("hours", on="outcome")["estimate"].iloc[0] == pytest.approx(slope)


def test_a_failed_fit_predicts_nothing(fit):
    failed = cases.results(cases.model(), values=np.full(len(fit.params), np.nan))
    with pytest.raises(InputError, match="The fit failed"):
        failed.predict()


@pytest.mark.slow
def test_a_large_network_needs_few_solves(monkeypatch):
    sim = spsel.simulate.ding_egger(1200, 2, kind="probit")
    res, widths, solve = cases.results(sim.model()), [], expansion._solve_with_slope

    def counting(operator, angle, x):
        assert operator.blocks is None
        widths.append(x.shape[1])
        return solve(operator, angle, x)

    monkeypatch.setattr(expansion, "_solve_with_slope", counting)
    found = res.predict()
    assert 0 < sum(widths) < 1200 / 8
    weights = np.kron(np.eye(2), sim.w.matrix.toarray())
    gap = (
        found["probability"]
        - Dense(res.params, sim.data, [weights] * 2, means="spread").predict()["probability"]
    )
    # The probes aim at an RMS error of 0.2% in a variance, and z φ(z) / 2 is at most 0.121.
    assert np.sqrt(np.mean(gap**2)) < 0.002 * 0.121
