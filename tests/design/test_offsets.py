"""``offset(x)``, a term whose coefficient is 1."""

import numpy as np
import pandas as pd
import pytest

import spsel
from spsel import InputError


def table(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x", "z", "o", "u", "e"])
    data = data.assign(id=np.arange(n) // 4, t=np.arange(n) % 4, town=np.arange(n) % 7)
    data["s"] = 1 * (data.eval("z + o + u") > 0)
    data["y"] = data.eval("s + x + o + 0.5 * u + e")
    data["count"] = rng.poisson(np.exp(data.eval("0.3 * x + o + 0.2 * u + 0.3 * e")))
    data["rank"] = np.digitize(data["y"], [-0.5, 1.5])
    return data.assign(yes=1 * (data["y"] > 0), floor=data["y"].clip(lower=0))


DATA = table()
RING = spsel.Weights.from_matrix(np.roll(np.eye(100), 1, axis=0), ids=range(100), symmetrize=True)
PANEL = {"unit": "id", "time": "t"}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "method", "more", "options"),
    [
        (spsel.TreatmentSelection, "nlls", "", {}),
        (spsel.TreatmentSelection, "twostep", "| town", {}),
        (spsel.SampleSelection, "twostep", "", PANEL),
        (spsel.SwitchingRegression, "ml", "", {}),
        pytest.param(spsel.TreatmentSelection, "nlls", "", {"w": RING, **PANEL}, marks=slow),
    ],
)
def test_in_a_linear_outcome_it_is_subtracted(kind, method, more, options):
    fit = kind("s ~ z", f"y ~ x + offset(o) {more}", DATA, **options).fit(method)
    twin = kind("s ~ z", f"I(y - o) ~ x {more}", DATA, **options).fit(method)
    offsets = fit.params.drop(twin.params.index)
    assert set(offsets.index.get_level_values(1)) == {"offset(o)"}
    np.testing.assert_allclose(offsets, 1)
    np.testing.assert_allclose(fit.params[twin.params.index], twin.params, atol=1e-5)
    np.testing.assert_allclose(fit.bse[twin.params.index], twin.bse, rtol=1e-4)


@pytest.mark.parametrize(
    ("left", "family"),
    [
        pytest.param("count", "poisson", marks=slow),
        pytest.param("yes", "probit", marks=slow),
        pytest.param("rank", "ordered", marks=slow),
        pytest.param("floor", spsel.Censored(lower=0), marks=slow),
    ],
)
def test_in_any_family_and_in_selection_it_is_a_coefficient_held_at_1(left, family):
    def model(term):
        return spsel.TreatmentSelection(
            f"s ~ z + {term}", f"{left} ~ x + {term}", DATA, family=family
        )

    held = {("selection", "o"): 1, ("outcome", "o"): 1}
    np.testing.assert_allclose(model("offset(o)").fit().params, model("o").fit(fix=held).params)


@slow
def test_a_posterior_holds_it():
    model = spsel.TreatmentSelection("s ~ z + offset(o)", "y ~ x + offset(o)", DATA)
    params = model.fit("bayes", draws=50, chains=1).params
    np.testing.assert_allclose(params.xs("offset(o)", level=1), [1, 1])


def test_it_moves_predictions_and_survives_a_file(tmp_path):
    model = spsel.TreatmentSelection("s ~ z + offset(o)", "y ~ x + offset(2 * o)", DATA)
    model.fit("nlls").save(tmp_path / "fit.spsel")
    res = spsel.load(tmp_path / "fit.spsel", model)
    change = res.predict(DATA.assign(o=DATA["o"] + 1))["linear"] - res.predict()["linear"]
    np.testing.assert_allclose(change, 2)
    assert res.marginal_effects("o", on="linear")["estimate"].iloc[0] == pytest.approx(2)
    assert "offset(2 * o)" in str(res.summary())


def test_it_is_an_ordinary_regressor_of_an_endogenous_one():
    model = spsel.TreatmentSelection("s ~ z", "y ~ x + offset(o)", DATA, endogenous="x ~ e")
    assert model.design.system.endogenous[0].names == ("Intercept", "e", "I(o)")
    assert list(model.design.fixed) == [("outcome", "offset(o)")]


@pytest.mark.parametrize(
    ("outcome", "cause"),
    [
        ("y ~ x:offset(o)", "crossed"),
        ("y ~ I(offset(o))", "term of its own"),
        ("y ~ x + offset(2)", "term of its own"),
        ("y ~ x + offset(s)", "the treatment alone"),
        ("y ~ x + offset(C(town))", "categories"),
        ("offset(y) ~ x", "right side"),
    ],
)
def test_what_is_no_offset_is_refused(outcome, cause):
    with pytest.raises(InputError, match=cause):
        spsel.TreatmentSelection("s ~ z", outcome, DATA)
