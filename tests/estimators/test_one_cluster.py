"""Coefficients that rest on one cluster."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from issued import matching
from survey_cases import survey

import spsel

pytestmark = pytest.mark.filterwarnings("ignore::spsel.IdentificationWarning")

DATA = survey(1200).eval("capital = 1 * (town == 0)\ntoll = 5 + capital * age\narea = town // 8")
DATA["zone"] = np.where(DATA["town"] == 0, "a", np.where(DATA["town"] % 2, "b", "c"))


def fit(outcome, method="nlls", selection="s ~ x + z", cov_type="robust"):
    model = spsel.TreatmentSelection(selection, outcome, DATA)
    return model.fit(method, cluster="town", cov_type=cov_type)


def lacking(res):
    return list(res.bse.index[res.bse.isna()])


def of_one_cluster(res):
    return " ".join(matching(res.warnings, spsel.IdentificationWarning, "standard error", "single"))


@pytest.mark.parametrize("method", ["twostep", "ml"])
@pytest.mark.parametrize("block", ["selection", "outcome"])
@pytest.mark.parametrize("cov_type", ["jackknife", "robust"])
def test_a_dummy_for_one_cluster_has_no_standard_error(method, block, cov_type):
    in_outcome = block == "outcome"
    selection = "s ~ x + z" + " + capital" * (not in_outcome)
    res = fit("y ~ x" + " + capital" * in_outcome, method, selection, cov_type)
    assert lacking(res) == [(block, "capital")] and "'capital'" in of_one_cluster(res)


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("capital", ["capital"]),
        ("toll", ["Intercept", "toll"]),
        ("x:capital", ["x:capital"]),
        ("zone", ["Intercept", "zone[T.b]", "zone[T.c]"]),
        ("C(area)", []),
    ],
)
def test_other_coefficients_keep_the_usual_sandwich(term, names):
    res = fit(f"y ~ x + {term}")
    assert lacking(res) == [("outcome", name) for name in names]
    assert bool(of_one_cluster(res)) == bool(names) and all(
        name in of_one_cluster(res) for name in names
    )
    assert res.bse["outcome", "x"] == pytest.approx(usual(f"y ~ s + x + {term}")["x"])


def usual(formula):
    options = {"groups": DATA["town"], "use_correction": False}
    return smf.ols(formula, DATA).fit(cov_type="cluster", cov_kwds=options).bse * (40 / 39) ** 0.5


def test_dummies_for_every_cluster_are_ordinary():
    res = fit("y ~ x + C(town)")
    assert not of_one_cluster(res) and "rests on one cluster" in str(res.summary())
    expected = usual("y ~ s + x + C(town)")[["x", "s"]]
    np.testing.assert_allclose(res.bse["outcome"].dropna(), expected)
    assert not of_one_cluster(fit("y ~ x + C(town)", cov_type="jackknife"))
    for cov_type in "robust", "jackknife":
        said = of_one_cluster(fit("y ~ x + C(town) + toll", cov_type=cov_type))
        assert "'toll'" in said and "C(town)" not in said


@pytest.mark.parametrize(("cov_type", "tolerance"), [("robust", 1e-5), ("jackknife", 0.03)])
def test_only_the_effects_of_those_terms_lose_their_errors(tmp_path, cov_type, tolerance):
    """With 40 equal clusters the jackknife is within about 1 / 40 of the sandwich."""
    model = spsel.SpatialProbit("s ~ x + z + capital", DATA)
    model.fit(cluster="town", cov_type=cov_type).save(tmp_path / "fit.spsel")
    errors = spsel.load(tmp_path / "fit.spsel", model).marginal_effects()["std_error"]
    options = {"groups": DATA["town"], "use_correction": False}
    other = smf.probit("s ~ x + z + capital", DATA).fit(
        disp=0, cov_type="cluster", cov_kwds=options
    )
    expected = other.get_margeff().margeff_se[0] * (40 / 39) ** 0.5
    assert errors["probability", "x", "total"] == pytest.approx(expected, tolerance)
    assert np.isnan(errors["probability", "capital", "total"])


def test_a_switching_regression_compares_the_dummies():
    res = spsel.SwitchingRegression("s ~ x + z", "y ~ x + C(town)", DATA).fit(
        "nlls", cluster="town"
    )
    assert of_one_cluster(res) and np.isnan(res.treatment_effects().loc["ATE", "std_error"])


@pytest.mark.parametrize("method", ["twostep", "ml", "nlls"])
def test_a_panel_is_clustered_by_unit(method):
    data = survey(150, 4).eval("giant = 1 * (id == 3)")
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x + giant", data, unit="id", time="t")
    res = model.fit(method)
    assert ("outcome", "giant") in lacking(res) and "single unit" in of_one_cluster(res)
    assert np.isfinite(res.bse["outcome", "x"])
