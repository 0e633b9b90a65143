"""Changes that reach the outcome through other rows: lags, group means and absorbed levels."""

import applied_cases
import numpy as np
import pandas as pd
import pytest
import results_cases as cases
from issued import warned, warns
from scipy.stats import norm

import spsel
from spsel import InputError
from spsel.estimators.fitted_effects import FittedEffects

KEYS = {"unit": "id", "time": "t"}
PANEL = applied_cases.panel(units=40, periods=5).assign(
    village=lambda d: d["id"] % 5, job=lambda d: (d["id"] + d["t"] ** 2) % 3
)
VILLAGES = applied_cases.villages(count=6, size=15)


def result(outcome, data=PANEL, selection="s ~ x + z", method="nlls", **options):
    keys = KEYS if "id" in data else {}
    model = spsel.TreatmentSelection(selection, outcome, data, **keys, **options)
    return cases.results(model, method)


def effects(res, variable, **options):
    table = res.marginal_effects(variable, on="linear", **options)
    return table["estimate"].droplevel(["on", "variable"])


def change(res, start, end, **options):
    return (res.predict(end, **options) - res.predict(start, **options))["linear"]


def test_a_change_passes_through_lags_leads_and_differences():
    res = result("y ~ x + lag(x) + lead(x) + diff(x, 2) + lag(center(x) * z)", mundlak=["x"])
    b = res.params["outcome"]
    rows = res.predict()["linear"].dropna().index
    earlier = PANEL.groupby("id")["z"].shift()[rows].mean()
    lasting = b[["x", "lag(x)", "lead(x)", "mean(x)"]].sum() + b["lag(center(x) * z)"] * earlier
    expected = [lasting, 0, lasting, b["x"] + b["diff(x, 2)"]]
    np.testing.assert_allclose(effects(res, "x"), expected, atol=1e-12)
    np.testing.assert_allclose(effects(res, {"x": (1, 2)}), expected, atol=1e-12)
    assert change(res, PANEL, PANEL.assign(x=PANEL["x"] + 1)).mean() == pytest.approx(lasting)
    assert effects(res, "lag(x)")["within"] == pytest.approx(b["lag(x)"])
    assert list(res.marginal_effects().index.unique("variable")) == ["x", "z"]


def test_a_lagged_category_is_compared_by_its_levels():
    res = result("y ~ x + C(lag(job))", mundlak=False)
    totals = res.marginal_effects("job", on="linear")["estimate"].xs("total", level="effect")
    np.testing.assert_allclose(totals, res.params["outcome"].filter(like="job"))


def test_first_values_follow_an_equations_own_regressors_only():
    res = result("y ~ x + lag(y)", method="bayes")
    b = res.params["outcome"]
    found = effects(res, "x")
    assert found["total"] == pytest.approx(b[["x", "mean(x)", "first(x)"]].sum())
    assert found["within"] == pytest.approx(b["x"])
    assert b["first(z)"] != 0 and not effects(res, "z").any()
    assert change(res, PANEL, PANEL.assign(z=1.0)).abs().max() < 1e-12
    assert change(res, PANEL, PANEL.eval("x = x + 1")).mean() == pytest.approx(found["total"])
    newcomers = res.predict(PANEL.assign(id=PANEL["id"] + 100).head(199))
    same = newcomers.index[(PANEL["t"] > 0)[:199] & (PANEL["id"] < 39)[:199]]
    np.testing.assert_allclose(newcomers.loc[same], res.predict().loc[same], atol=1e-12)


@pytest.mark.parametrize("rows", ["t == 4", "t % 2 == 1", "id < 7", "id == 3 and t == 2"])
def test_some_rows_take_their_past_from_the_fitted_table(rows):
    res = result("y ~ x + lag(x)", selection="s ~ z + lag(z)", method="twostep", groups="village")
    fitted = res.predict()
    found = res.predict(PANEL.query(rows).drop(columns="y"))
    pd.testing.assert_frame_equal(found, fitted.reindex(found.index), atol=1e-12, rtol=0)


def test_a_further_period_must_keep_the_spacing():
    data = PANEL.assign(t=2 * PANEL["t"])
    res = result("y ~ lag(x)", data, mundlak=False)
    last = data.query("t == 8")
    b = res.params["outcome"]
    expected = b["Intercept"] + b["lag(x)"] * last["x"] + b["s"] * last["s"]
    np.testing.assert_allclose(res.predict(last.assign(t=10))["linear"], expected)
    with pytest.raises(InputError, match="spacing"):
        res.predict(last.assign(t=9))
    with pytest.raises(InputError, match="unit and period"):
        res.predict(last.drop(columns="t"))


def test_a_group_mean_follows_its_own_regressor_and_is_otherwise_a_control():
    res = result("y ~ x", VILLAGES, groups="village")
    b = res.params["outcome"]
    own, of_group = b["x"], b["group_mean(x)"]
    expected = [own + of_group / 15, of_group * 14 / 15, own + of_group, own]
    np.testing.assert_allclose(effects(res, "x"), expected)
    first = VILLAGES.head(3)
    moved = change(res, first, first.assign(x=first["x"] + 1, z=0.0))
    np.testing.assert_allclose(moved, own + of_group * 3 / 15)
    village = VILLAGES.query("village == 2")
    as_new = res.predict(village.assign(village=99).reset_index(drop=True))
    np.testing.assert_allclose(as_new, res.predict().loc[village.index])


@pytest.mark.parametrize("dependence", ["error", "lag"])
def test_a_units_own_change_comes_back_through_its_group_and_its_levels(dependence):
    data = VILLAGES.iloc[::3].reset_index(drop=True)
    links = pd.DataFrame({"focal": data.index, "neighbor": (data.index + 1) % len(data)})
    w = spsel.Weights.from_edges(links, symmetrize=True)
    model = spsel.TreatmentSelection(
        "s ~ z",
        "y ~ x + W(x) | year",
        data,
        w=w,
        groups="village",
        dependence=("error", dependence),
    )
    levels = [("outcome", "year", year) for year in range(4)]
    fixed = FittedEffects(levels, np.arange(4.0) ** 2, np.zeros(4))
    res = cases.results(model, effects=fixed)
    b = res.params["outcome"]
    own = np.eye(len(data))
    ring = (np.roll(own, 1, axis=0) + np.roll(own, -1, axis=0)) / 2
    in_village = np.kron(np.eye(6), np.full((5, 5), 1 / 5))
    rho = res.params["spatial", "rho_outcome"] * (dependence == "lag")
    spread = np.linalg.inv(own - rho * ring)
    held = b["x"] * own + b["W(x)"] * ring
    moving = in_village @ (b["group_mean(x)"] * own + b["group_mean(W(x))"] * ring)
    for variable, within, slopes in ("x", held, held + moving), ("year", 3 * own, 3 * own):
        direct = np.trace(spread @ slopes)
        total = (spread @ slopes).sum()
        expected = np.array([direct, total - direct, total, np.trace(spread @ within)]) / len(data)
        np.testing.assert_allclose(effects(res, {variable: (1, 2)}), expected, atol=1e-9)
        ends = (data.assign(**{variable: value}) for value in (1, 2))
        assert change(res, *ends).mean() == pytest.approx(expected[2])


def test_a_lag_spreads_the_group_effects():
    data = VILLAGES.iloc[::3].reset_index(drop=True)
    links = pd.DataFrame({"focal": data.index, "neighbor": (data.index + 1) % len(data)})
    w = spsel.Weights.from_edges(links, symmetrize=True)
    model = spsel.SpatialProbit("s ~ z", data, w=w, groups="village", dependence="lag")
    plain = cases.estimate(model.design)
    labels = [*plain.labels, ("error", "group_var_selection")]
    res = cases.results(model, labels=labels, values=np.append(plain.values, 0.3))
    own = np.eye(len(data))
    spread = np.linalg.inv(own - 0.6 * (np.roll(own, 1, axis=0) + np.roll(own, -1, axis=0)) / 2)
    errors = 0.7 * own + 0.3 * np.kron(np.eye(6), np.ones((5, 5)))
    index = spread @ model.design.system.sole_selection.regressors @ plain.values[:-1]
    expected = norm.cdf(index / np.sqrt(np.diag(spread @ errors @ spread.T)))
    np.testing.assert_allclose(res.predict()["probability"], expected)


def test_levels_that_never_meet_have_no_prediction_and_no_effect():
    data = VILLAGES.assign(market=VILLAGES["year"] % 2 + 2 * (VILLAGES["village"] > 2))
    res = spsel.TreatmentSelection("s ~ z", "y ~ x | village + market", data).fit("nlls")
    rows = data.head(2).assign(market=[1, 3])
    assert res.predict(rows)["linear"].isna().tolist() == [False, True]
    assert effects(res, {"market": (0, 1)}).isna().all()


ADOPTERS = applied_cases.panel(units=60, periods=5, absorbing=True)
ADOPTERS = ADOPTERS[ADOPTERS.groupby("id")["s"].transform("first") == 0]


def test_an_effect_grows_with_the_time_since_adoption():
    res = result("y ~ x + pmax(since(s), 0)", ADOPTERS, method="bayes", absorbing=True)
    b = res.params["outcome"]
    since = (ADOPTERS.groupby("id")["s"].cumsum() - 1)[ADOPTERS["s"] == 1]
    found = res.treatment_effects()["estimate"]
    assert found["ATT"] == pytest.approx(b["s"] + b["pmax(since(s), 0)"] * since.mean())
    assert found["ATU"] == pytest.approx(b["s"])
    some = ADOPTERS.query("id < 20 and t > 1")
    pd.testing.assert_frame_equal(res.predict(some), res.predict().loc[some.index])


def test_leads_are_a_units_own_path_and_no_effect():
    res = result("y ~ x + C(since(s))", ADOPTERS, method="bayes", absorbing=True)
    assert res.treatment_effects().loc["ATU", "estimate"] == pytest.approx(
        res.params["outcome", "s"]
    )
    outcome = res._design.system.outcome
    expected = outcome.regressors @ res.params["outcome"].to_numpy()
    np.testing.assert_allclose(np.sort(res.predict()["linear"]), np.sort(expected))


def test_without_a_selection_equation_every_dose_is_taken_as_given():
    data = VILLAGES.assign(s=VILLAGES["year"] % 3)
    predicted = result("y ~ x", data, selection_family="ordered").predict()
    np.testing.assert_allclose(predicted["outcome_given_state"], predicted["linear"])


def test_a_cross_section_prints_one_effect_and_the_warnings_that_it_rests_on():
    res = result("y ~ x + I(x > 0)", VILLAGES)
    with warns(spsel.SpecificationWarning, "derivative", "jumps") as caught:
        table = res.marginal_effects("x")
    assert list(table.index.unique("effect")) == ["direct", "spillover", "total", "within"]
    warning = warned(caught, spsel.SpecificationWarning, "jumps")
    assert warning in table.attrs["warnings"][0]
    for text in repr(table), table._repr_html_():
        assert text.count("dy/dx") == 1 and "jumps" in text
    assert "spillover" in repr(result("y ~ x").marginal_effects("x"))
