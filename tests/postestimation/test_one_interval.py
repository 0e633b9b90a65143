"""A number has one interval and one p-value, in every method, table, figure and file."""

import io
import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import results_cases as cases
from scipy import stats

import spsel
from spsel._utils.messages import p_cell
from spsel.estimators.estimate import Estimate
from spsel.report.typesetting import number

pytestmark = pytest.mark.filterwarnings("ignore::spsel.IdentificationWarning")

EFFECT = "outcome", "s"
CORRELATION = "error", "correlation"
ROW = ["p_value", "lower", "upper"]


def model(kind=spsel.TreatmentSelection, pull=0.05):
    rng = np.random.default_rng(1)
    x, z, a, b = rng.normal(size=(4, 1000))
    s = 1 * (0.5 * x + pull * z + a > 0)
    data = pd.DataFrame({"x": x, "z": z, "s": s, "y": 0.4 * s + x + 0.5 * a + 0.87 * b})
    return kind("s ~ x + z", "y ~ x", data.assign(g=data.index % 8, wide=data.index % 3))


@pytest.fixture(scope="module")
def weak():
    return model().fit("ml")


def assert_shown_everywhere(res, p_value, limits, alpha, tmp_path):
    """The treatment's coefficient has this p-value and interval wherever a user can read them."""
    res.save(tmp_path / "fit.spsel")
    tables = [res.tidy(alpha), spsel.load(tmp_path / "fit.spsel").tidy(alpha)]
    tables.append(pd.read_csv(io.StringIO(res.to_csv(alpha=alpha))))
    tables.append(pd.DataFrame(json.loads(res.to_json(alpha=alpha))["params"]))
    rows = [table.set_index(["block", "term"]).loc[EFFECT, ROW] for table in tables]
    rows.append([res.pvalues[EFFECT], *res.conf_int(alpha).loc[EFFECT]])
    rows.append([res.wald_test([EFFECT]).pvalue, *res.conf_int(alpha, terms=[EFFECT]).iloc[0]])
    rows += list(res.treatment_effects(alpha=alpha)[ROW].to_numpy())
    rows += list(res.mte([0.2, 0.9], alpha=alpha)[ROW].to_numpy())
    rows.append(res.derived(lambda p: p[EFFECT], alpha).loc[0, ROW])
    column = res.to_list()[0].__maketables_coef_table__.loc["s"]
    level = round(100 * (1 - alpha))
    rows.append(column[["p", f"ci{level}l", f"ci{level}u"]])
    for row in rows:
        np.testing.assert_allclose(np.array(row, float), [p_value, *limits], rtol=1e-6)

    cells = dict(res.summary(alpha).sections)["Outcome equation"][0]
    assert cells[-3:] == [p_cell(p_value), *map(number, limits)]
    assert number(limits[1]) in res.to_latex(alpha=alpha)
    starred = spsel.compare([res], blocks="outcome", keep="^s$").sections[0][1][0][1]
    assert starred.count("*") == sum(p_value < level for level in (0.1, 0.05, 0.01))
    lines = res.plot_coefficients([EFFECT], alpha=alpha).axes[0].lines
    assert any(np.allclose(np.ravel(line.get_xdata())[[0, -1]], limits) for line in lines)


@pytest.mark.parametrize("alpha", [0.05, 0.1])
def test_under_a_weak_instrument_it_is_the_likelihood_ratios(weak, alpha, tmp_path):
    def p_value(value):
        return stats.chi2.sf(2 * (weak.llf - model().fit("ml", fix={EFFECT: value}).llf), 1)

    limits = weak.conf_int(alpha).loc[EFFECT].to_numpy()
    np.testing.assert_allclose([p_value(end) for end in limits], alpha, rtol=0.01)
    assert np.abs(limits - weak.conf_int(alpha, "wald").loc[EFFECT]).max() > 0.3
    assert weak.wald_test([EFFECT], limits[1]).pvalue == pytest.approx(alpha)
    assert_shown_everywhere(weak, p_value(0.0), limits, alpha, tmp_path)


@pytest.mark.parametrize(
    ("kind", "block"),
    [
        (spsel.TreatmentSelection, "outcome"),
        pytest.param(spsel.SwitchingRegression, "outcome_1", marks=pytest.mark.slow),
    ],
)
def test_every_slope_has_the_likelihood_ratios_interval(kind, block):
    """Its profile comes from the correlation's trace, and not from fits that hold the slope."""
    res = model(kind).fit("ml")
    slope = block, "x"
    limits = res.conf_int().loc[slope]
    ratios = [2 * (res.llf - model(kind).fit("ml", fix={slope: end}).llf) for end in limits]
    np.testing.assert_allclose(stats.chi2.sf(ratios, 1), 0.05, atol=0.002)
    assert np.abs(limits - res.conf_int(method="wald").loc[slope]).max() > 0.2 * res.bse[slope]
    assert res.wald_test([slope], limits["upper"]).pvalue == pytest.approx(0.05)


def test_a_slope_that_selection_lacks_keeps_its_robust_interval():
    data = model().design.source.data.assign(q=np.random.default_rng(2).normal(size=1000))
    data = data.assign(y=data["y"] + 0.05 * data["q"], w=np.exp(data["q"] / 2))
    res = spsel.TreatmentSelection("s ~ x + z", "y ~ x + q", data, sample_weights="w").fit("ml")
    slope = "outcome", "q"
    assert "q" in res.details["likelihood_profiles"]["outcome"]
    limits = res.conf_int(method="wald").loc[slope]
    np.testing.assert_allclose(res.conf_int().loc[slope], limits, atol=0.1 * res.bse[slope])


def test_a_likelihood_ratio_is_the_same_however_its_parameter_is_written(weak):
    row = weak.derived(lambda p: 1 - jnp.exp(p[EFFECT])).loc[0, ROW]
    expected = [weak.pvalues[EFFECT], *(1 - np.exp(weak.conf_int().loc[EFFECT]))[::-1]]
    np.testing.assert_allclose(np.array(row, float), expected, rtol=1e-6)
    no_selection = stats.chi2.sf(2 * (weak.llf - weak.details["llf_no_selection"]), 1)
    p_values = *weak.pvalues["error"][["tau", "correlation"]], weak.test_no_selection().pvalue
    np.testing.assert_allclose(p_values, no_selection, rtol=1e-5)


def test_a_sensitivity_curve_passes_through_the_fits_own_interval(weak):
    row = weak.sensitivity("z", [0.0]).table.loc[0.0, ["lower", "upper"]]
    np.testing.assert_allclose(row, weak.conf_int().loc[EFFECT], atol=1e-3)


def test_a_strong_instrument_keeps_walds():
    res = model(pull=1.0).fit("ml")
    assert res.conf_int().equals(res.conf_int(method="wald"))


def test_after_a_jackknife_it_is_students(tmp_path):
    res = model(pull=1.0).fit(cluster="g")
    law = stats.t(7, res.params[EFFECT], res.bse[EFFECT])
    assert_shown_everywhere(res, 2 * law.cdf(0), np.array(law.interval(0.95)), 0.05, tmp_path)
    row = res.sensitivity(values=[0.3]).table.iloc[0]
    assert row["upper"] - row["estimate"] == pytest.approx(stats.t.isf(0.025, 7) * row["std_error"])
    assert res.identification().loc["excluded_f", "p_value"] == pytest.approx(
        res.pvalues["selection", "z"], rel=1e-12, abs=0
    )
    assert "P>|t|" in repr(res) and "t on 7 degrees of freedom" in repr(res)
    effect = res.marginal_effects("x", on="probability").iloc[0]
    reach = stats.t.isf(0.025, 7) * effect["std_error"]
    assert effect["upper"] - effect["estimate"] == pytest.approx(reach)


def test_after_a_jackknife_a_joint_test_is_f():
    res = model(pull=1.0).fit(cluster="wide")
    names = [EFFECT, ("outcome", "Intercept")]
    values = res.params[names].to_numpy()
    f = values @ np.linalg.solve(res.cov_params().loc[names, names], values) / 2
    test = res.wald_test(names)
    assert (test.statistic, test.pvalue) == pytest.approx((f, stats.f.sf(f, 2, 2)))
    assert "F(2, 2)" in repr(test)
    with pytest.raises(spsel.InputError, match="2 restrictions at most"):
        res.wald_test([*names, "tau"])


def test_the_anderson_rubin_test_is_a_t_test_of_the_clusters_sums():
    res = model(pull=1.0).fit(cluster="g")
    data = res._design.source.data
    controls = np.column_stack([np.ones(len(data)), data["x"]])
    net = data[["y", "s", "z"]] - controls @ np.linalg.lstsq(controls, data[["y", "s", "z"]])[0]

    def p_value(effect):
        sums = (net["z"] * (net["y"] - effect * net["s"])).groupby(data["g"]).sum()
        return stats.ttest_1samp(sums, 0).pvalue

    iv = res.instrumental()
    np.testing.assert_allclose([p_value(iv["lower"]), p_value(iv["upper"])], 0.05, rtol=1e-6)
    assert iv.attrs["lone"].p_value == pytest.approx(p_value(0))


def test_an_effect_that_equals_a_coefficient_takes_all_of_a_posteriors_draws():
    res = cases.results(cases.model(spatial=False, outcome="y ~ x"), "bayes")
    np.testing.assert_allclose(res.mte(0.3, draws=4)[ROW[1:]].iloc[0], res.conf_int().loc[EFFECT])


@pytest.mark.parametrize(("value", "error"), [(1, 0.3), (-1, 0.3), (0.9, 0.3), (0.5, 0.4), (0, 5)])
def test_no_interval_of_a_correlation_passes_one(value, error):
    design = cases.model("sample", spatial=False).design
    details = {"raw_correlation": {"correlation": 1.25 * value}} if abs(value) == 1 else {}
    estimate = Estimate([CORRELATION], np.array([1.0 * value]), np.array([[error**2]]), "robust")
    res = spsel.Results(replace(estimate, details=details), design, "twostep")
    lower, upper = res.conf_int().loc[CORRELATION]
    assert -1 <= lower <= value <= upper <= 1 and upper - lower > min(error, 1)
    assert res.derived(lambda p: p[CORRELATION]).loc[0, ROW[1:]].tolist() == [lower, upper]
    assert (f"raw estimate is {1.25 * value:.3f}" in " ".join(repr(res).split())) == bool(details)


def test_a_long_run_effect_without_draws_has_the_delta_methods_interval():
    data = model().design.source.data
    data = data.assign(id=np.arange(1000) // 5, t=np.arange(1000) % 5)
    dynamic = spsel.TreatmentSelection("s ~ x + z", "y ~ x + lag(y)", data, unit="id", time="t")
    res = cases.results(dynamic, "ml")
    expected = res.derived(lambda p: p[EFFECT] / (1 - p["outcome", "lag(y)"])).iloc[0, 2:]
    np.testing.assert_allclose(res.treatment_effects().loc["long_run"][:-1], expected.astype(float))
