"""What the correction rests on: its statistics, profiles, sensitivity and two benchmarks."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from issued import not_warned, warned
from scipy import stats
from twostep_cases import two_regimes

import spsel

pytestmark = pytest.mark.filterwarnings("ignore::spsel.IdentificationWarning")

EFFECT = "outcome", "s"


def model(excluded=1.0):
    data = two_regimes(correlations=(0.5, 0.5), excluded=excluded)
    return spsel.TreatmentSelection("s ~ x + z", "y ~ x", data)


@pytest.mark.parametrize("method", ["twostep", "ml"])
def test_a_weak_instrument_warns_and_a_strong_one_does_not(method):
    weak, strong = (model(size).fit(method) for size in (0.0, 1.0))
    warned(weak.warnings, spsel.IdentificationWarning, "shape", "normal")
    not_warned(strong.warnings, spsel.IdentificationWarning)
    found = strong.identification().loc["excluded_f", "statistic"]
    assert found == pytest.approx(strong.tvalues["selection", "z"] ** 2)


@pytest.mark.parametrize("name", ["correlation", EFFECT])
def test_a_profile_interval_ends_where_the_likelihood_ratio_rejects(name):
    res = model().fit("ml")
    for end in res.conf_int(method="profile", terms=[name]).iloc[0]:
        held = model().fit("ml", fix={name: end})
        assert 2 * (res.llf - held.llf) == pytest.approx(stats.chi2.isf(0.05, 1), abs=0.02)


@pytest.mark.parametrize("method", ["twostep", "ml"])
def test_no_correlation_is_least_squares(method):
    curve = model().fit(method).sensitivity(values=[0.0, 0.5])
    plain, held = model().fit("nlls"), model().fit(method, fix={"correlation": 0.5})
    expected = plain.params[EFFECT], held.params[EFFECT]
    np.testing.assert_allclose(curve.table["estimate"], expected, atol=1e-6)
    assert held.params["error", "correlation"] == pytest.approx(0.5)
    assert held.bse["error", "correlation"] == 0


def test_at_the_breakdown_value_the_interval_reaches_zero():
    curve = model().fit("ml").sensitivity()
    held = model().fit("ml", fix={"correlation": curve.breakdown})
    assert np.abs(held.conf_int().loc[EFFECT]).min() < 0.02 and curve.plot().axes


def test_a_direct_effect_is_one_that_the_outcome_could_have_been_given():
    curve = model().fit("ml").sensitivity("z", [0.3])
    data = model().design.source.data.eval("y = y - 0.3 * z")
    expected = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data).fit("ml").params[EFFECT]
    assert curve.table.loc[0.3, "estimate"] == pytest.approx(expected)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_instrumental_agrees_with_linearmodels(cluster):
    iv = pytest.importorskip("linearmodels.iv")
    data = model().design.source.data
    found = model().fit(cluster=cluster, cov_type="robust").instrumental()
    groups = data[cluster] if cluster else pd.Series(range(len(data)), data.index)
    peer = iv.IV2SLS.from_formula("y ~ 1 + x + [s ~ z]", data.astype({"s": float}))
    peer = peer.fit(cov_type="clustered", clusters=groups, debiased=False)
    error = peer.std_errors["s"] * np.sqrt(groups.nunique() / (groups.nunique() - 1))
    np.testing.assert_allclose(found[:2], [peer.params["s"], error], rtol=1e-8)
    strength = peer.first_stage.diagnostics.loc["s", "f.stat"] * (1 - 1 / groups.nunique())
    assert found.attrs["first_stage_f"] == pytest.approx(strength, rel=1e-8)


def test_a_curve_says_where_it_leaves_zero_although_the_fit_does_not():
    data = two_regimes(correlations=(0.5, 0.5))
    data["y"] -= model().fit().params[EFFECT] * data["s"]
    curve = (
        spsel.TreatmentSelection("s ~ x + z", "y ~ x", data)
        .fit()
        .sensitivity(values=[-0.5, 0, 0.5, 0.9])
    )
    assert (curve.table["lower"] > 0).tolist() == [True, True, False, False]
    assert str(curve).endswith("interval excludes zero from -0.5 to 0 and at 0.9.")


@pytest.mark.slow
def test_a_curve_names_the_category_of_an_ordered_outcome():
    data = two_regimes(correlations=(0.5, 0.5))
    data["mood"] = pd.cut(data["y"], [-99, -0.5, 0.5, 99], labels=["low", "fair", "high"])
    ordered = spsel.TreatmentSelection("s ~ x + z", "mood ~ x", data, family="ordered")
    held = ordered.fit(fix={"correlation": 0.3})
    effects = held.treatment_effects()["estimate"]
    for of, row in (None, ("ATE", "high")), (("ATT", "low"), ("ATT", "low")):
        curve = held.sensitivity(values=[0.3], of=of)
        assert f"of s on the probability of {row[1]} is" in str(curve)
        assert curve.table.loc[0.3, "estimate"] == pytest.approx(effects[row])
    with pytest.raises(spsel.InputError, match=r"no ATE, top\. Its effects are"):
        held.sensitivity(of=("ATE", "top"))


def test_a_curve_starts_from_a_direct_effect_that_the_fit_holds():
    wider = spsel.TreatmentSelection("s ~ x + z", "y ~ x + z", model().design.source.data)
    held = wider.fit(fix={("outcome", "z"): 0.3})
    curve = held.sensitivity("z", [0.0])
    assert "the direct effect of z is 0.3" in str(curve)
    assert curve.table.loc[0.0, "estimate"] == pytest.approx(model().fit().params[EFFECT])


def test_instrumental_is_two_stage_least_squares():
    data, found = model().design.source.data, model().fit().instrumental()
    x, z = (np.column_stack([np.ones(len(data)), data.x, data[name]]) for name in "sz")
    bread = np.linalg.inv(z.T @ x)
    coef = bread @ z.T @ data.y
    scores = z * (data.y - x @ coef).to_numpy()[:, None]
    assert found["estimate"] == pytest.approx(coef[2])
    error = np.sqrt((bread @ scores.T @ scores @ bread.T)[2, 2])
    assert found["std_error"] == pytest.approx(error, rel=0.01)
    assert found["lower"] < coef[2] < found["upper"]


def test_derived_is_the_delta_method():
    res = model().fit()
    found = res.derived(lambda p: jnp.exp(p[EFFECT])).iloc[0]
    assert found["estimate"] == pytest.approx(np.exp(res.params[EFFECT]))
    assert found["std_error"] == pytest.approx(np.exp(res.params[EFFECT]) * res.bse[EFFECT])


def test_lee_bounds_trim_the_arm_with_more_selection():
    """Of 100 rows in each arm, 80 of the treated are selected and 60 of the others."""
    values = np.random.default_rng(0).normal(size=(2, 100))
    values[0, 60:], values[1, 80:] = np.nan, np.nan
    data = pd.DataFrame({"y": values.ravel(), "offered": np.repeat([0, 1], 100)})
    bounds, ranked = spsel.lee_bounds("y ~ offered", data), np.sort(values[1, :80])
    expected = np.array([ranked[:60].mean(), ranked[20:].mean()]) - np.nanmean(values[0])
    np.testing.assert_allclose([bounds.lower, bounds.upper], expected)


def test_lee_bounds_on_the_job_corps(reference):
    bounds = spsel.lee_bounds("log_wage ~ offered", pd.read_csv(reference / "jobcorps.csv"))
    assert (bounds.lower, bounds.upper) == pytest.approx((-0.0173, 0.1026), abs=5e-5)
