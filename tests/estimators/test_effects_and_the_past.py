"""Fixed effects, groups, clusters in two ways and dynamics."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from applied_cases import panel, villages
from issued import warned

import spsel

pytestmark = pytest.mark.filterwarnings(
    "ignore::spsel.DataWarning",
    "ignore::spsel.IdentificationWarning",
    "ignore::spsel.SpecificationWarning",
)

DATA, PANEL = villages(), {"unit": "id", "time": "t"}
SLOPES = [("selection", "x"), ("selection", "z"), ("outcome", "x")]


@pytest.mark.parametrize("kind", [spsel.SampleSelection, spsel.TreatmentSelection])
@pytest.mark.parametrize("method", ["twostep", "ml"])
def test_fixed_effects_equal_dummies(kind, method):
    absorbed, dummies = (
        kind(f"s ~ x + z {terms}", f"y ~ x {terms}", DATA).fit(method, cov_type="robust")
        for terms in ("| village + year", "+ C(village) + C(year)")
    )
    np.testing.assert_allclose(absorbed.params[SLOPES], dummies.params[SLOPES], atol=1e-6)
    np.testing.assert_allclose(absorbed.bse[SLOPES[:2]], dummies.bse[SLOPES[:2]], rtol=1e-4)
    rows = DATA.s.sum() if kind is spsel.SampleSelection else len(DATA)
    freedom = np.sqrt(rows / (rows - 23))  # 20 villages and 4 years
    assert absorbed.bse[SLOPES[2]] == pytest.approx(freedom * dummies.bse[SLOPES[2]], rel=2e-3)
    columns = ["probability", "linear"]
    np.testing.assert_allclose(absorbed.predict()[columns], dummies.predict()[columns], atol=1e-5)


# R's sampleSelection 1.2-12 with factor() dummies: distance and language in selection, distance in
# the outcome; their standard errors; and sigma.
IN_R = {
    "twostep": (
        [-1.06765475280, 0.63425312593, -2.44101395588],
        [0.093088360625, 0.156905874212, 0.144361458171],
        2.45082851801,
    ),
    "ml": (
        [-1.084789095412, 0.607319174538, -2.294265098580],
        [0.0936250919329, 0.1584427965348, 0.1250870367060],
        2.390415758116,
    ),
}
COUNTRIES = """AFG AGO ALB ARM AZE BDI BEN BFA BGD BGR BIH BLR BLZ BOL CAF CHL CIV CMR COG COL COM
CPV CRI DJI DMA DOM DZA ECU EGY EST ETH FIN FJI GAB GEO GHA GIN GMB GNB GNQ GRC GRD"""


@pytest.mark.parametrize("method", IN_R)
def test_fixed_effects_in_trade_match_r(reference, method):
    data = pd.read_csv(reference / "gravity.csv")
    data = data[data[["iso_o", "iso_d"]].isin(COUNTRIES.split()).all(axis=1)]
    formulas = "I(flow > 0) ~ log(distw) + comlang_off", "log(flow) ~ log(distw)"
    model = spsel.SampleSelection(*(f"{x} | iso_o + iso_d" for x in formulas), data)
    res = model.fit(method, cov_type="hessian" if method == "ml" else "murphy-topel")
    (values, errors, sigma), freedom = IN_R[method], np.sqrt(827 / (827 - 83))
    np.testing.assert_allclose(res.params[:3], values, atol=1e-5)
    np.testing.assert_allclose(res.bse[:2], errors[:2], rtol=1e-4)
    # Heckman's formulas also have terms in tau, which the degrees of freedom do not change.
    found = np.array([res.bse.iloc[2], res.params["error", "sigma"]]) / freedom
    np.testing.assert_allclose(found, [errors[2], sigma], rtol=1e-4 if method == "ml" else 5e-3)


def test_a_level_without_variation_leaves_the_probit_alone():
    data = DATA.assign(s=DATA.s.mask(DATA.village == 0, 1))
    res = spsel.SampleSelection("s ~ x + z | village", "y ~ x | village", data).fit()
    peer = smf.probit("s ~ x + z + C(village)", data.query("village > 0")).fit(disp=0)
    np.testing.assert_allclose(res.params["selection"], peer.params[["x", "z"]], atol=1e-6)
    assert res.nobs == len(data) and "1 level with 40 rows" in res.summary().as_text()


def test_an_absorbed_regressor_is_named():
    with pytest.raises(spsel.InputError, match="size"):
        spsel.SampleSelection("s ~ x + z", "y ~ x + size | village", DATA.eval("size = village**2"))


def test_small_levels_are_integrated_out_and_large_ones_are_not():
    small, large = (
        spsel.SpatialProbit("s ~ z + x | village", villages(count=count, size=1000 // count)).fit()
        for count in (200, 5)
    )
    assert small.details["integrated"] == {"selection": "village"} and not small.warnings
    assert "integrated" not in large.details and not large.warnings
    assert abs(small.params["selection", "z"] - 0.8) < 3 * small.bse["selection", "z"]


def test_two_way_clusters_are_the_sum_of_three_sandwiches():
    data = DATA.assign(other=np.arange(len(DATA)) % 31)
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data)
    res = model.fit("nlls", cluster=["village", "other"], cov_type="robust")
    peer = smf.ols("y ~ x + s", data).fit(
        cov_type="cluster",
        cov_kwds={"groups": data[["village", "other"]].to_numpy(), "use_correction": False},
    )
    expected = peer.bse * np.sqrt(20 / 19)
    np.testing.assert_allclose(res.bse["outcome"][expected.index], expected, rtol=1e-6)


def test_shifts_respect_units_and_gaps():
    data = panel(units=60).sample(frac=0.9, random_state=0)
    before = data[["id", "t", "x"]].assign(t=data.t + 1).rename(columns={"x": "before"})
    merged = data.merge(before, how="left").eval("change = x - before")
    written, made = (
        spsel.TreatmentSelection("s ~ z", f"y ~ {terms}", merged, mundlak=False, **PANEL).fit()
        for terms in ("lag(x) + diff(x)", "before + change")
    )
    assert written.nobs == merged.before.count()
    np.testing.assert_allclose(written.params, made.params, atol=1e-9)


def test_a_past_that_the_model_does_not_know_warns():
    def alerts_of(data, outcome):
        model = spsel.TreatmentSelection("s ~ x + z", outcome, data, **PANEL)
        return model.design.alerts

    data = panel()
    warned(alerts_of(panel(absorbing=True), "y ~ x"), spsel.SpecificationWarning, "absorbing=True")
    assert not alerts_of(data, "y ~ x")


def test_the_two_way_estimate_of_a_real_panel(reference):
    data = pd.read_csv(reference / "walmart.csv")
    formulas = "any_open ~ log(total_pop)", "log_retail_emp ~ 1 | fips + year"
    res = spsel.TreatmentSelection(*formulas, data, unit="fips", time="year").fit("nlls")
    assert (res.params.iloc[0], res.bse.iloc[0]) == pytest.approx((0.081, 0.008), abs=5e-4)


def assert_recovers(res, truth):
    """Within four standard errors."""
    assert res.converged
    for term, value in truth.items():
        assert abs(res.params["outcome", term] - value) < 4 * res.bse["outcome", term]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "bayes"])
def test_a_dynamic_outcome_and_its_long_run(method):
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x + lag(y)", panel(memory=0.5), **PANEL)
    assert_recovers(res := model.fit(method), {"s": 1, "x": 1, "lag(y)": 0.5})
    effect = res.treatment_effects().loc["long_run"]
    assert abs(effect["estimate"] - 2) < 4 * effect["std_error"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "bayes"])
def test_a_treatment_that_is_kept(method):
    data = panel(absorbing=True)
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data, absorbing=True, **PANEL)
    assert_recovers(model.fit(method), {"s": 1, "x": 1})


@pytest.mark.slow
def test_small_groups():
    data = villages(count=200, size=5)
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data, groups="village")
    assert_recovers(model.fit("bayes"), {"s": 1, "x": 1})


@pytest.mark.slow
def test_an_event_study_finds_the_effect_in_each_period_and_none_before():
    data = panel(units=500, absorbing=True)
    data["y"] += 0.25 * (data.groupby("id").s.cumsum() - 1).clip(0)
    formulas = "s ~ x + z", "y ~ x + C(since(s))"
    res = spsel.TreatmentSelection(*formulas, data.query("t < 5"), absorbing=True, **PANEL).fit()
    table = res.treatment_effects(by="since").droplevel("effect")
    truth = np.where(table.index < 0, 0, 1 + 0.25 * table.index)
    assert list(table.index) == [-4, -3, -2, 0, 1, 2, 3]
    np.testing.assert_array_less((table["estimate"] - truth).abs(), 4 * table["std_error"])
