"""Predictions for any rows, in models without a network."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import results_cases as cases
from scipy import stats
from survey_cases import survey

import spsel
from spsel import InputError

pytestmark = pytest.mark.filterwarnings("ignore::spsel.DataWarning")

PEOPLE, PANEL = survey(120), survey(40, 3)
SELECTION, OUTCOME = "s ~ x + z + sector", "y ~ x + log(age) + sector"


def treatment(data=PEOPLE, outcome=OUTCOME, selection=SELECTION, method="twostep", **options):
    return cases.results(spsel.TreatmentSelection(selection, outcome, data, **options), method)


@pytest.mark.parametrize(
    ("model", "outcome", "method"),
    [
        (spsel.SampleSelection, OUTCOME, "twostep"),
        (spsel.SampleSelection, "high ~ poly(x, 2)", "ml"),
        (spsel.TreatmentSelection, "y ~ s * center(x) + C(sector)", "bayes"),
        (spsel.TreatmentSelection, OUTCOME, "nlls"),
        (spsel.SwitchingRegression, OUTCOME, "twostep"),
        (spsel.SpatialProbit, None, "twostep"),
    ],
)
@pytest.mark.slow
def test_some_rows_get_their_fitted_predictions(model, outcome, method):
    given = (SELECTION,) if outcome is None else (SELECTION, outcome)
    options = {"family": "probit"} if method == "ml" else {}
    for data, keys in ((PEOPLE, {}), (PANEL, {"unit": "id", "time": "t"})):
        res = cases.results(model(*given, data, **keys, **options), method)
        for rows in ([7], [31, 2, 30]):
            part = data.take(rows).drop(columns=["y", "high"])
            found = res.predict(part.set_axis(["same"] * len(rows)))
            np.testing.assert_allclose(found, res.predict().take(rows), atol=1e-12)


def test_new_people_under_the_same_index_get_the_textbook_formulas():
    res, new = treatment(outcome="y ~ x", selection="s ~ z"), survey(120, seed=1)[["x", "z", "s"]]
    b, g = res.params["selection"], res.params["outcome"]
    index, base = b["Intercept"] + b["z"] * new["z"], g["Intercept"] + g["x"] * new["x"]
    ratio = stats.norm.pdf(index) / stats.norm.cdf(index)
    found = res.predict(pl.from_pandas(new))
    np.testing.assert_allclose(found["probability"], stats.norm.cdf(index))
    np.testing.assert_allclose(found["linear"], base + g["s"] * new["s"])
    selected = base + g["s"] + res.params["error", "tau"] * ratio
    np.testing.assert_allclose(found["outcome_selected"], selected)
    blind = res.predict(new.drop(columns="s"))
    assert blind["linear"].isna().all()
    pd.testing.assert_frame_equal(blind.drop(columns="linear"), found.drop(columns="linear"))
    kept = res.predict(PEOPLE.drop(columns="s"))
    pd.testing.assert_frame_equal(kept, res.predict())


def test_new_units_have_their_own_means_and_old_ones_keep_their_past():
    res = treatment(PANEL, "y ~ x", "s ~ z", unit="id", time="t")
    new = pd.DataFrame({"id": [99, 99, 0], "t": [0, 7, 7], "x": [1.0, 2, 3], "z": 0.0, "s": 0})
    means = [1.5, 1.5, (PANEL["x"][:3].sum() + 3) / 4]
    g = res.params["outcome"]
    expected = g["Intercept"] + g["x"] * new["x"] + g["mean(x)"] * np.array(means)
    expected += g["mean(z)"] * np.array([0, 0, PANEL["z"][:3].mean()])  # a control stays as fitted
    np.testing.assert_allclose(res.predict(new)["linear"], expected)
    with pytest.raises(InputError, match="unit means need"):
        res.predict(new.drop(columns="id"))


@pytest.mark.parametrize("rows", [120, 3, 1])
@pytest.mark.parametrize("name", ["x", "sector", "age"])
def test_a_missing_value_spoils_only_what_needs_it(name, rows):
    res = treatment()
    expected = res.predict().head(rows)
    expected.iloc[0, int(name == "age") :] = np.nan
    found = res.predict(PEOPLE.assign(**{name: PEOPLE[name].mask(PEOPLE.index == 0)}).head(rows))
    pd.testing.assert_frame_equal(found, expected)


def test_categories_are_read_by_their_labels():
    res = treatment(PEOPLE.astype({"sector": "category"}), "y ~ sector + C(town % 3)")
    part = PEOPLE[PEOPLE["sector"] != "farm"].head(3).astype({"town": float})
    turned = part.astype({"sector": pd.CategoricalDtype(["shop", "mill", "mine"])})
    for data in (part, turned):
        pd.testing.assert_frame_equal(res.predict(data), res.predict().loc[part.index])


def test_a_level_without_outcomes_still_has_a_probability():
    data = PEOPLE.assign(sector=PEOPLE["sector"].mask((PEOPLE["s"] == 0) & (PEOPLE.index < 9), "o"))
    res = cases.results(spsel.SampleSelection("s ~ x + z", OUTCOME, data))
    assert res.predict().head(9)["outcome"].isna().any()
    pd.testing.assert_frame_equal(res.predict(data.head(9)), res.predict().head(9))
    with pytest.raises(InputError, match="no coefficient for: 'mine'"):
        res.predict(data.head(3).assign(sector="mine"))


def test_terms_that_read_other_rows_give_no_wrong_number():
    with pytest.raises(InputError, match="from other rows"):
        treatment(outcome="y ~ I(x - x.mean())").predict(PEOPLE.head(3))
    res = treatment(outcome="y ~ x", selection="I(age > age.median()) ~ x + z")
    assert res.predict(PEOPLE.head(3))["linear"].isna().all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PEOPLE.head(3).assign(sector="mine"), "no coefficient for: 'mine'"),
        (PEOPLE.head(3).assign(age=0), r"log\(age\) is infinite"),
        (PEOPLE.head(3).assign(x="a"), "x"),
        (PEOPLE.head(3).drop(columns="z"), "no column 'z'"),
        (PEOPLE.head(0), "no rows"),
    ],
)
def test_unusable_rows_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        treatment().predict(data)
