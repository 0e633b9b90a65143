"""Switching regressions, binary outcomes, lags and W() terms, against brute force."""

import functools

import numpy as np
import pandas as pd
import pytest
import results_cases as cases
from issued import warns
from results_cases import Dense
from scipy.stats import norm

import spsel
from spsel import InputError
from spsel.postestimation.fitted_formula import FittedFormula

DATA = cases.panel()[0]
BINARY = {"family": "probit", "data": DATA.assign(y=DATA["y"] > 0)}
DURBIN = {
    "selection": "s ~ x + d + W(d)",
    "outcome": "y ~ x + d + W(x) + I(W(x * d)^2) + W(s) + s:W(x) + W(W(s * x))",
}
CASES = {
    "switching": (
        "switching",
        {"spatial": False, "outcome": ("y ~ x", "y ~ x + d"), "mundlak": False},
    ),
    "binary switching": ("switching", BINARY | {"outcome": "y ~ x + W(s)", "dependence": "lag"}),
    "binary sample": ("sample", BINARY | {"spatial": False}),
    "durbin": ("treatment", DURBIN | {"dependence": "lag"}),
    "neighbours": ("treatment", DURBIN | {"selection": "s ~ d + size", "mundlak": ["W(x)", "d"]}),
}
ON = ["probability", "outcome"]


@functools.cache
def case(name):
    """A result, and the dense model at each of its draws. Those compile faster than a Jacobian."""
    kind, options = CASES[name]
    model = cases.model(kind, **options)
    lagged = [equation.name for equation in model.design.system.equations] * (
        "dependence" in options
    )
    res = cases.results(model, "bayes")
    draws = res.draws.iloc[[0, -1]].iterrows()
    return res, [Dense(draw, lagged=lagged, binary="family" in options) for _, draw in draws]


def assert_summarises(table, by_draw):
    by_draw = np.reshape(by_draw, (2, -1))
    np.testing.assert_allclose(table["estimate"], by_draw.mean(0), atol=2e-6)
    np.testing.assert_allclose(table["upper"], np.quantile(by_draw, 0.975, 0), atol=2e-6)


@pytest.mark.parametrize("name", ["switching", "binary switching", "binary sample", "durbin"])
def test_predictions(name):
    res, denses = case(name)
    changes = {"x": DATA["x"].abs().to_numpy()}
    if denses[0].spills:
        changes["s"] = DATA["d"].to_numpy()
    for data, given in (None, None), (DATA.assign(**changes), changes):
        expected = sum(pd.DataFrame(dense.predict(given), DATA.index) for dense in denses) / 2
        pd.testing.assert_frame_equal(res.predict(data, draws=2), expected, atol=2e-6, rtol=0)


@pytest.mark.parametrize("name", ["binary switching", "durbin"])
def test_treatment_effects_by_group(name):
    res, denses = case(name)
    groups = [dense.treatment_effects().groupby(DATA["sector"].to_numpy()) for dense in denses]
    table = res.treatment_effects("sector", draws=2)
    assert table["rows"].to_dict() == groups[0].count().stack().to_dict()
    assert_summarises(table, [each.mean() for each in groups])


def test_a_column_of_groups_may_have_the_name_of_a_level_that_is_not_shown():
    x, z, a, b = np.random.default_rng(0).normal(size=(4, 400))
    s = 1 * (z + a > 0)
    data = pd.DataFrame({"x": x, "z": z, "s": s, "y": s * (1 + x) + b})
    data = data.assign(**dict.fromkeys(["half", "category", "contrast", "effect"], x > 0))
    res = spsel.TreatmentSelection("s ~ x + z", "y ~ s * x", data).fit()
    for name in "category", "contrast":
        np.testing.assert_array_equal(res.treatment_effects(name), res.treatment_effects("half"))
    with pytest.raises(spsel.InputError, match="Rename the column"):
        res.treatment_effects("effect")


def test_a_linear_spillover_uses_every_draw():
    res, _ = case("neighbours")
    expected = Dense(res.params).treatment_effects().mean()
    pd.testing.assert_series_equal(res.treatment_effects()["estimate"], expected, check_names=False)


@pytest.mark.slow
def test_derivatives_under_a_lag():
    res, denses = case("durbin")
    table = res.marginal_effects("x", draws=2).drop("policy", level="effect")
    assert_summarises(table, [dense.slopes("x", ON) for dense in denses])
    assert list(table["change"][::4]) == ["dy/dx", "dy/dx, neighbours' s fixed"]


def test_a_discrete_change_comes_back_through_the_neighbours_means():
    res, denses = case("neighbours")
    table = res.marginal_effects({"x": (0, 2)}, draws=2)
    assert_summarises(table, [dense.effects("x", 0, 2, ON) for dense in denses])


def test_the_marginal_treatment_effect_on_a_probability():
    (res, denses), p = case("binary switching"), np.array([0.02, 0.5, 0.7])
    table = res.mte(p, draws=2)
    assert table.index.name == "p" and list(table.index) == list(p)
    assert_summarises(table, [dense.mte(p) for dense in denses])


def test_the_delta_method_carries_the_selection_equation():
    # Under a covariance v v', a standard error is the size of the derivative along v.
    model, v = cases.model("switching", **CASES["switching"][1]), np.cos(np.arange(16))
    res = cases.results(model, cov=np.outer(v, v))
    for table, function in (
        (res.treatment_effects(), lambda dense: dense.treatment_effects().mean()),
        (
            found := res.mte(np.linspace(0.01, 0.99, 33)),
            lambda dense: dense.mte(found.index.values),
        ),
    ):
        low, middle, high = (function(Dense(res.params + step * v)) for step in (-1e-5, 0, 1e-5))
        np.testing.assert_allclose(table["estimate"], middle, atol=1e-9)
        np.testing.assert_allclose(table["std_error"], np.abs(high - low) / 2e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["switching", "binary switching"])
def test_the_dense_effects_are_the_means_of_simulated_gains(name):
    dense, size = case(name)[1][0], 10_000
    a, b = (dense.params["error", tau] for tau in ("tau_0", "tau_1"))
    cov = [[1, a, b], [a, 1, a * b], [b, a * b, 1]]
    errors = np.random.default_rng(0).multivariate_normal([0] * 3, cov, (size, len(DATA)))
    values = dense.values
    means = [dense.index("selection", values, values), *dense.means(values, values)]
    latent, *outcomes = (
        mean + errors[..., j] @ inverse.T
        for j, (mean, inverse) in enumerate(zip(means, dense.inverse.values(), strict=True))
    )
    off, on = (1.0 * (each > 0) if dense.binary else each for each in outcomes)
    p, treated = dense.predict()["probability"], DATA["s"].to_numpy() == 1
    gains = {
        "ATE": on - off,
        "ATT": ((on - off) * (latent > 0) / p)[:, treated],
        "ATU": ((on - off) * (latent < 0) / (1 - p))[:, ~treated],
    }
    for effect, gain in gains.items():
        gap = gain.mean(axis=1) - dense.treatment_effects()[effect].mean()
        assert abs(gap.mean()) < 4 * gap.std() / np.sqrt(size)


def test_a_cross_section_has_lesage_and_paces_effects():
    data, edges = (frame.query("time == 2001") for frame in (DATA, cases.panel()[1][0]))
    w = spsel.Weights.from_edges(edges, weight="weight")
    model = spsel.SpatialProbit("s ~ x + W(x)", data, unit="unit", w=w, dependence="lag")
    res, w, expected = cases.results(model, "bayes"), cases.dense_weights(data, edges), []
    for _, draw in res.draws.iloc[[0, -1]].iterrows():
        coef, inverse = draw["selection"], np.linalg.inv(np.eye(len(w)) - draw.iloc[-1] * w)
        slopes, sd = inverse * coef["x"] + inverse @ w * coef["W(x)"], np.hypot.reduce(inverse, 1)
        level = inverse @ (coef["Intercept"] + coef.get("row_sum", 0) * w.sum(axis=1))
        impacts = (norm.pdf((level + slopes @ data["x"]) / sd) / sd)[:, None] * slopes
        direct, total = np.trace(impacts) / len(w), impacts.sum() / len(w)
        expected.append([direct, total - direct, total, direct])
    assert_summarises(res.marginal_effects("x", draws=2), expected)


def test_rows_that_lack_a_regimes_regressor_are_left_out_with_a_warning():
    data = DATA.assign(dose=(DATA["size"] + DATA["y"]).where((DATA["s"] == 1) | (DATA["d"] == 1)))
    pair = "y ~ x", "y ~ x + dose"
    res = cases.results(cases.model("switching", False, data=data, outcome=pair, mundlak=False))
    off, on = res.params["outcome_0"], res.params["outcome_1"]
    gain = (on - off)["Intercept"] + (on - off)["x"] * data["x"] + on["dose"] * data["dose"]
    with warns(spsel.DataWarning, "average", gain.count(), 80):
        found = res.treatment_effects().loc["ATE", ["estimate", "rows"]]
    np.testing.assert_allclose(found, [gain.mean(), gain.count()])
    predicted = res.predict()
    np.testing.assert_allclose(predicted["outcome_1"] - predicted["outcome_0"], gain)
    assert predicted["counterfactual"].isna().equals(gain.isna())
    assert res.residuals().notna().all(axis=None)


def test_one_error_for_both_states_makes_the_marginal_effect_flat():
    res = cases.results(cases.model(spatial=False), "bayes")
    table, average = res.mte(), res.treatment_effects().loc["ATE"]
    assert len(table) == 19
    np.testing.assert_allclose(table, np.tile(average[table.columns], (19, 1)), atol=1e-9)


def test_bad_requests(fit):
    for p in (0, [0.5, 1], [], "half", [[0.5]]):
        with pytest.raises(InputError, match="strictly between"):
            fit.mte(p)
    with pytest.raises(InputError, match="SwitchingRegression"):
        case("binary sample")[0].mte()
    design = cases.model(outcome="y ~ W(x - x.mean())", mundlak=False).design
    with pytest.raises(InputError, match="from other rows"):
        FittedFormula(design, design.system.outcome).check_changeable("x")
    with pytest.raises(InputError, match="s is missing"):
        case("durbin")[0].predict(DATA.assign(s=DATA["s"].drop("row 5")), draws=2)
