"""Ordinary inputs on effects, ordered values, limits and lags, and the remedies they are given."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from issued import not_warned, warned, warns

import spsel
from spsel import InputError
from spsel.io.doubtful_values import missing_codes

pytestmark = pytest.mark.filterwarnings(
    "ignore::spsel.DataWarning", "ignore::spsel.SpecificationWarning"
)

PANEL = {"unit": "id", "time": "t"}


def table(n=480):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x", "z", "near", "u", "e"])
    data = data.assign(id=np.arange(n) // 8, t=np.arange(n) % 8, job=rng.integers(1, 4, n))
    data["s"] = 1 * (data.eval("z + u") > 0)
    data["y"] = data.eval("s + x + 0.5 * u + e")
    data["rank"] = pd.qcut(data["y"], 3, labels=False)
    return data.assign(educ=data.eval("near + e") + rng.normal(size=n))


DATA = table()
START = np.random.default_rng(1).integers(2, 11, 60)[DATA["id"]]
ADOPTERS = DATA.assign(start=START, s=1 * (DATA["t"] >= START))
EVENTS = {"absorbing": True, **PANEL}


def model(outcome, data=DATA, kind=spsel.TreatmentSelection, **options):
    return kind("s ~ x + z", outcome, data, **options)


def outcome_of(*given, **options):
    return model(*given, **options).design.system.outcome


def alerts_of(*given, **options):
    return model(*given, **options).design.alerts


def in_waves(data):
    return data.assign(t=data["t"].rank(method="dense"))


def test_clusters_of_singletons_are_pointed_out():
    data = DATA.assign(firm=np.where(DATA.index < 100, DATA.index % 4, DATA.index))
    with warns(spsel.IdentificationWarning, "singleton", 4, 384):
        model("y ~ x | firm", data).fit("nlls", cluster="firm")
    assert model("y ~ x", data, groups="firm").design.groups is not None


@pytest.mark.parametrize("term", ["lnpop", "log(pop)"])
def test_single_precision_does_not_hide_that_effects_absorb_a_term(term):
    level = 9 + 0.0137 * DATA["id"] + 0.01 * DATA["t"]
    data = DATA.assign(lnpop=level.astype("float32"), pop=np.exp(level).astype("float32"))
    with pytest.raises(InputError, match=r"absorb.*pop"):
        model(f"y ~ x + {term} | id + t", data)
    assert term in outcome_of(f"y ~ x + {term} | id", data).names


def test_single_precision_does_not_hide_collinearity():
    data = DATA.assign(total=(900 + DATA["x"] + DATA["near"]).astype("float32"))
    with pytest.raises(InputError, match="total is collinear"):
        model("y ~ x + near + total", data)


def test_a_measurement_after_the_bar():
    data = DATA.assign(rain=DATA["near"].round(1), code=DATA["near"].round(1).rank(method="dense"))
    warned(alerts_of("y ~ x | rain", data), spsel.DataWarning, "'rain'", "measurement")
    not_warned(alerts_of("y ~ x | code", data), spsel.SpselWarning, "measurement")


def rated(words, **more):
    return DATA.assign(word=pd.Categorical(np.array(words)[DATA["rank"]], ordered=True, **more))


@pytest.mark.parametrize(
    "words",
    [["low", "medium", "high"], ["disagree", "neutral", "agree"], ["0-4", "5-9", "10-14"]],
)
def test_the_order_of_the_alphabet_is_refused(words):
    with pytest.raises(InputError, match="alphabet"):
        model("word ~ x", rated(words), family="ordered")
    with pytest.raises(InputError, match="alphabet"):
        spsel.SpatialProbit("word ~ x", rated(words), family="ordered")
    listed = outcome_of("word ~ x", rated(words, categories=words), family="ordered")
    np.testing.assert_array_equal(listed.observation.value, DATA["rank"])


@pytest.mark.parametrize(
    "words", [["bad", "fair", "good"], ["A", "B", "C"], ["1 low", "2 medium", "3 high"]]
)
def test_an_order_that_the_labels_confirm_is_kept(words):
    assert outcome_of("word ~ x", rated(words), family="ordered").observation.levels == (*words,)


@pytest.mark.parametrize("label", ["don't know", "Refused", "not applicable"])
def test_no_answer_among_the_categories(label):
    data = rated(["poor", "fair", "good"], categories=["poor", "fair", "good", label])
    assert not alerts_of("word ~ x", data, family="ordered")
    data.loc[:20, "word"] = label
    warned(alerts_of("word ~ x", data, family="ordered"), spsel.DataWarning, label, "missing")


def test_several_codes_above_a_rating():
    ratings = np.repeat([1.0, 2, 3, 4, 5], 40)
    assert missing_codes(np.append(ratings, [8, 8, 9, 9])) == [8, 9]
    assert not missing_codes(np.append(ratings, [6, 8, 8, 9, 9]))


def test_a_category_without_an_outcome_has_no_cut():
    data = rated(["poor", "fair", "good"], categories=["none", "poor", "fair", "good"])
    data["word"] = data["word"].mask(data["s"] == 0, "none")
    seen = outcome_of("word ~ x", data, spsel.SampleSelection, family="ordered").observation
    assert seen.levels == ("poor", "fair", "good")


def test_a_limit_that_no_row_reaches():
    data = DATA.assign(wage=np.exp(9 + DATA["y"]).clip(upper=20_000), share=DATA["y"].clip(lower=0))
    alerts = alerts_of("log(wage) ~ x", data, family=spsel.Censored(upper=20_000))
    warning = warned(alerts, spsel.SpecificationWarning, "upper", 20000)
    limit = float(re.search(r"Censored\(upper=([\d.]+)\)", warning)[1])
    assert not alerts_of("log(wage) ~ x", data, family=spsel.Censored(upper=limit))
    assert not alerts_of("share ~ x", data, family=spsel.Censored(0, 100))


@pytest.mark.parametrize("family", [spsel.Censored(lower=0), "poisson"])
@pytest.mark.parametrize(("term", "named"), [("never", "never"), ("C(-never)", "never")])
def test_a_term_whose_rows_are_all_at_the_limit(family, term, named):
    data = DATA.assign(never=1 * (DATA.index < 25))
    data["y"] = DATA["y"].clip(lower=0).round() * (1 - data["never"])
    with pytest.raises(InputError, match=f"{named}.* 25 rows"):
        model(f"y ~ x + {term}", data, family=family)
    model("y ~ x", data[25:], family=family)


def test_a_term_whose_rows_are_at_both_limits_is_estimable():
    data = DATA.assign(y=DATA["y"].clip(0, 2), ends=1 * ((DATA["y"] - 1).abs() > 2.5))
    assert "ends" in outcome_of("y ~ x + ends", data, family=spsel.Censored(0, 2)).names


@pytest.mark.parametrize(
    ("outcome", "advised"),
    [
        ("y ~ x | job | educ ~ near", "y ~ x + educ | job"),
        ("y ~ x | educ ~ near", "y ~ x + educ"),
        ("y ~ x | 0 | (educ ~ near)", "y ~ x + educ"),
        ("y ~ x + [educ ~ near]", "y ~ x + educ"),
    ],
)
def test_a_first_stage_inside_a_formula(outcome, advised):
    with pytest.raises(InputError, match="endogenous=") as error:
        model(outcome)
    formula, stage = re.search(r"Write ('.*?'), .* endogenous=(.*)\.$", str(error.value)).groups()
    assert ast.literal_eval(formula) == advised
    assert model(advised, endogenous=ast.literal_eval(stage)).design.system.endogenous


@pytest.mark.parametrize("shift", ["lag({})", "lead({}, 2)", "lag(lag({}))"])
def test_a_shifted_category_has_dummies(shift):
    inside = outcome_of(f"y ~ {shift.format('C(job)')}", **PANEL)
    outside = outcome_of(f"y ~ C({shift.format('job')})", **PANEL)
    np.testing.assert_array_equal(inside.regressors, outside.regressors)


@pytest.mark.parametrize("term", ["diff(hours)", "lag(diff(hours))", "lag(hours / 7)"])
def test_a_code_for_missing_inside_a_shift(term):
    data = DATA.assign(hours=(40 + DATA["near"]).mask(DATA.index % 30 == 1, -999))
    warned(alerts_of(f"y ~ {term}", data, **PANEL), spsel.DataWarning, "'hours'", -999)


def test_a_lag_that_finds_no_row():
    data = DATA.assign(t=np.array([2002, 2004, 2007, 2009, 2012, 2014, 2017, 2019])[DATA["t"]])
    with pytest.raises(InputError, match=r"1 step apart.*rank\(method='dense'\)"):
        model("y ~ lag(x)", data, **PANEL)
    lags = [outcome_of("y ~ lag(x)", x, **PANEL).columns for x in (in_waves(data), DATA)]
    np.testing.assert_array_equal(*lags)


@pytest.mark.parametrize(("term", "lost"), [("lag(diff(x))", 2), ("lead(lead(x, 2))", 3)])
def test_nested_shifts_are_no_missing_values(term, lost):
    design = model(f"y ~ {term}", missing="raise", **PANEL).design
    assert design.source.n_dropped == 60 * lost


def test_an_outcome_that_reads_an_unselected_period():
    kind = spsel.SampleSelection
    with pytest.raises(InputError, match=r"diff\(y\) reads a period"):
        model("diff(y) ~ diff(x)", kind=kind, **PANEL)
    model("change ~ diff(x)", DATA.assign(change=DATA.groupby("id")["y"].diff()), kind, **PANEL)
    # Under attrition, a unit that is seen was seen before.
    assert outcome_of("diff(y) ~ x", ADOPTERS.eval("s = 1 - s"), kind, **PANEL).seen.any()


def test_an_adoption_inside_a_gap_has_no_date():
    data = ADOPTERS.query("not (start == 3 and t in (3, 4))")
    design = model("y ~ s:C(since(s))", data, **EVENTS).design
    np.testing.assert_array_equal(design.system.observed, design.source.data["start"] != 3)
    warned(design.alerts, spsel.DataWarning, "since(s)")
    skipping = ADOPTERS.query("t != 4")
    warned(
        alerts_of("y ~ s:C(since(s))", skipping, **EVENTS),
        spsel.SpecificationWarning,
        "since()",
        "gap",
    )
    assert not alerts_of("y ~ s:C(since(s))", in_waves(skipping), **EVENTS)


def test_an_event_study_keeps_its_base():
    with pytest.raises(InputError, match="its own base"):
        model("y ~ C(since(s), Treatment(-2))", ADOPTERS, **EVENTS)
    terms = "C(since(s), Treatment(-1))", "C(since(s))"
    np.testing.assert_array_equal(
        *(outcome_of(f"y ~ {x}", ADOPTERS, **EVENTS).columns for x in terms)
    )


@pytest.mark.parametrize(
    ("term", "n_leads"), [("s:C(pmin(since(s), 3))", 0), ("C(since(s).clip(-3, 3))", 2)]
)
def test_event_time_may_have_bins(term, n_leads):
    design = model(f"y ~ {term}", ADOPTERS, mundlak=False, **EVENTS).design
    outcome = design.system.outcome
    lags = [j for j, name in enumerate(outcome.names) if "since" in name]
    since = design.source.data.eval("t - start").to_numpy()
    np.testing.assert_array_equal(outcome.columns[:, lags].T, [since == 1, since == 2, since >= 3])
    assert sum("before" in name for name in outcome.names) == n_leads


def test_an_interaction_has_one_row_in_either_order():
    fits = [model(f"y ~ {terms}", **PANEL).fit("nlls") for terms in ("x * near", "near * x")]
    text = spsel.compare(fits).as_text()
    assert "x:near" in text and "near:x" not in text
    assert text == spsel.compare([fits[0], fits[0]]).as_text()


def test_the_cell_that_made_a_column_text_is_shown_though_its_row_has_left():
    data = pd.concat([pd.DataFrame({"x": ["km"]}), DATA.astype({"x": str})], ignore_index=True)
    with pytest.raises(InputError, match="'km'"):
        model("y ~ x", data)
    model("y ~ x", data.assign(x=pd.to_numeric(data["x"].mask(data["x"] == "km"))))
