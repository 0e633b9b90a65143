"""Codes and spellings in every column that is read, and messages that name the true cause."""

import numpy as np
import pandas as pd
import pytest
from issued import not_warned, warned, warns

import spsel
from spsel import DataWarning, Errors, InputError, Weights
from spsel.estimators.error_findings import Findings
from spsel.models import build_design

pytestmark = pytest.mark.filterwarnings("error::spsel.SpselWarning")

UNITS, YEARS = 120, 5
RNG = np.random.default_rng(3)
DATA = pd.DataFrame({"id": np.repeat(range(UNITS), YEARS), "t": np.tile(range(YEARS), UNITS)})
DATA[["x", "z", "a", "b"]] = RNG.normal(size=(len(DATA), 4))
DATA = DATA.assign(
    s=1 * (DATA.z + DATA.a > 0),
    y=DATA.x + DATA.b,
    school=[f"School {k % 40}" for k in DATA.id],
    pw=RNG.uniform(1, 4, len(DATA)),
)
DATA["reply"] = DATA.s.map({0: "declined", 1: "joined"})
FIRST = DATA.index < 20
PANEL = {"unit": "id", "time": "t"}


def build(data=DATA, outcome="y ~ x", left="s", kind="treatment", **options):
    return build_design(kind, f"{left} ~ x + z", outcome, data, **options)


def alerts_of(*args, **options):
    return build(*args, **options).alerts


@pytest.mark.parametrize("bad", ["SCHOOL 7", "School  7", "N/A", "-99", "unknown"])
def test_labels_of_clusters_and_groups(bad):
    data = DATA.assign(school=DATA.school.mask(FIRST, bad))
    with warns(DataWarning, bad):
        Weights.from_groups(data, "id", "school")
    with warns(DataWarning, bad):
        fit = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data).fit("nlls", cluster="school")
    warned(fit.warnings, DataWarning, bad)


def test_labels_of_by():
    data = DATA.assign(side=np.where(FIRST, "Left", np.where(DATA.b > 0, "left", "right")))
    fit = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data).fit("nlls")
    with warns(DataWarning, "'Left'", "'left'"):
        fit.treatment_effects(by="side")


def test_codes_in_a_networks_columns():
    places = DATA[DATA.t == 0].assign(g=lambda d: (d.id % 20).mask(d.id < 4, 999))
    with warns(DataWarning, "'g'", 999, "missing"):
        Weights.from_groups(places, "id", "g")
    with warns(DataWarning, "'a'", -999, "missing"):
        Weights.from_coordinates(places.assign(a=places.a.mask(places.id < 2, -999)), "a", "b", k=3)
    with warns(DataWarning, "'g'", 999, "missing"):
        edges = places.assign(to=(places.id + 1) % UNITS)
        Weights.from_edges(edges, "id", "to", "g", symmetrize=False, binary=False)


ONE = DATA.index == 2
NAMES, WAVES = DATA.id.map("firm {}".format), DATA.t.map("wave {}".format)


@pytest.mark.parametrize(
    ("name", "sound", "bad", "options"),
    [
        ("id", NAMES, "Firm 0", PANEL),
        ("id", NAMES, "n/a", PANEL),
        ("id", DATA.id, -999, PANEL),
        ("t", WAVES, "Wave 2", PANEL),
        ("t", DATA.t + 2001, 9999, PANEL),
        ("pw", DATA.pw, 999, {"sample_weights": "pw"}),
        ("s", 2 - DATA.s, 99, {"left": "I(s == 1)"}),
        ("reply", DATA.reply, "Joined", {"left": "I(reply == 'joined')"}),
        ("reply", DATA.reply, "refused", {"left": "I(reply == 'joined')"}),
        ("school", DATA.school, "school 0", {"outcome": "y ~ I(school == 'School 0')"}),
        ("pw", DATA.pw, -99, {"errors": Errors(variance="~ pw")}),
        (
            "k",
            pd.Series(np.where(DATA.b > 0, "up", "down")),
            "UP",
            {"outcome": "I(k == 'up') ~ x", "family": "probit"},
        ),
    ],
)
def test_every_column_that_is_read_is_checked(name, sound, bad, options):
    assert not alerts_of(DATA.assign(**{name: sound}), **options)
    alerts = alerts_of(DATA.assign(**{name: sound.mask(ONE, bad)}), **options)
    warned(alerts, DataWarning, repr(name), bad)


def test_what_a_formula_handles_is_not_questioned():
    mixed = DATA.assign(reply=DATA.reply.mask(FIRST & (DATA.s == 1), "Joined"))
    assert not alerts_of(mixed, left="I(reply %in% c('joined', 'Joined'))")
    assert not alerts_of(mixed, left="I(reply.str.lower() == 'joined')")
    assert not alerts_of(DATA.assign(s=np.where(DATA.s, np.where(FIRST, "Yes", "yes"), "no")))
    coded = DATA.assign(y=np.exp(DATA.y).where(DATA.s == 1, -999))
    assert not alerts_of(coded, left="I(y > 0)", kind="sample")


@pytest.mark.parametrize("w", ["pw", DATA.pw, DATA.pw.to_numpy(), DATA[["pw"]], list(DATA.pw)])
def test_a_column_is_no_network(w):
    with pytest.raises(InputError, match="sample_weights="):
        build(w=w)


@pytest.mark.parametrize(
    "term",
    [
        *("x.cumsum()", "np.cumsum(x)", "x.cummax()", "x.rank()", "x.ffill()", "np.roll(x, 1)"),
        *("x.expanding().mean()", "x.rolling(2, min_periods=1).sum()"),
        *("x.groupby(school).cumsum()", "x.groupby(school).transform('cumsum')"),
    ],
)
def test_terms_that_run_across_units(term):
    warned(alerts_of(outcome=f"y ~ {term}", **PANEL), spsel.SpecificationWarning, "other rows")


def test_a_running_sum_within_units_is_right_or_questioned():
    outcome = "y ~ x.groupby(id).cumsum()"
    design = build(outcome=outcome, **PANEL)
    assert design.alerts == ()
    expected = DATA.x.to_numpy().reshape(UNITS, YEARS).cumsum(1).T.ravel()
    np.testing.assert_allclose(design.system.outcome.columns[:, 1], expected)
    warned(
        alerts_of(DATA.assign(z=DATA.z.mask(ONE)), outcome, **PANEL),
        spsel.SpecificationWarning,
        "other rows",
    )
    warned(
        alerts_of(DATA.assign(t=[f"w{t + 8}" for t in DATA.t]), outcome, **PANEL),
        spsel.SpecificationWarning,
        "other rows",
    )
    assert not alerts_of(outcome="y ~ x.rank()")


@pytest.mark.parametrize(
    ("term", "message"),
    [("cumsum(x)", "across units"), ("x.rolling(3).mean()", "across units"), ("L.x", "Write lag")],
)
def test_refusals_of_other_rows(term, message):
    with pytest.raises(InputError, match=message):
        build(outcome=f"y ~ {term}", **PANEL)


def test_the_number_of_a_factor():
    data = DATA.assign(k=DATA.t**2, f=pd.Categorical(DATA.t**2), g=pd.Categorical(DATA.t + 1))
    for term in "as.numeric(factor(k))", "as.integer(as.factor(k))", "as.numeric(f)":
        warned(alerts_of(data, f"y ~ {term}"), spsel.SpecificationWarning, "factor", "codes")
    for term in "as.numeric(as.character(f))", "as.numeric(k)", "as.numeric(g)":
        assert not alerts_of(data, f"y ~ {term}")
    with pytest.raises(InputError, match="codes"):
        build(outcome="y ~ as.numeric(factor(school))")


def test_isolates_that_absent_units_leave():
    w = Weights.from_groups(DATA.assign(pair=DATA.id // 2), "id", "pair")
    not_warned(alerts_of(DATA[DATA.id > 1], w=w, **PANEL), spsel.SpselWarning, "isolate")
    warned(alerts_of(DATA[DATA.id > 0], w=w, **PANEL), spsel.WeightsWarning, "1 isolate", ": 1")
    warned(
        alerts_of(DATA.drop(index=[7, 22]), w=w, **PANEL),
        spsel.WeightsWarning,
        "2 isolates",
        "0, 5",
    )
    alone = Weights.from_groups(DATA.assign(pair=(DATA.id + 1) // 2), "id", "pair")
    assert not alerts_of(w=alone, **PANEL)


STAGGERED = DATA.assign(s=1 * (DATA.t >= 2 + DATA.id % 4))


def test_the_treatment_is_never_the_term_to_remove():
    data = STAGGERED.assign(since=STAGGERED.groupby("id").s.cumsum())
    with pytest.raises(InputError, match=r"the treatment s is collinear .* adds the treatment"):
        build(data, "y ~ C(since)", **PANEL)


def test_dummies_without_treated_rows_are_no_interactions():
    data = STAGGERED.assign(early=1 * (DATA.t == 1), never=1 * (DATA.id % 4 == 3))
    assert not alerts_of(data, "y ~ C(t)")
    (alert,) = build(data, "y ~ early + never", **PANEL).alerts
    warned([alert], spsel.SpecificationWarning, "absorbing=True")
    warned(
        alerts_of(data.eval("sx = s * pw"), "y ~ sx", **PANEL),
        spsel.SpecificationWarning,
        "sx",
        "untreated",
    )


def test_separation_names_every_level_and_the_base():
    data = DATA.assign(s=DATA.s.mask(DATA.id % 40 < 12, DATA.id % 2))
    with pytest.raises(InputError, match=r"12 of its 40 levels .* 180 of the 600") as error:
        build_design("probit", "s ~ x + school", None, data)
    assert all(f"'School {k}'" in str(error.value) for k in range(12))


@pytest.mark.parametrize(
    ("left", "values", "skewness", "advised"),
    [
        ("y", np.exp(DATA.y), 9, True),
        ("y", np.exp(DATA.y), -9, False),
        ("y", DATA.y, 9, False),
        ("y", 20 + DATA.y, 9, False),
        ("log1p(y)", np.exp(DATA.y), 9, False),
    ],
)
def test_logs_are_advised_only_where_they_can_help(left, values, skewness, advised):
    findings = Findings(build(DATA.assign(y=values), f"{left} ~ x"), {"skewness": (skewness, 0)}, 0)
    assert ("log()" in findings.remedy(["skewness"])) == advised


@pytest.mark.parametrize("driver", ["x", "z"])
def test_a_variance_remedy_keeps_the_exclusion_restriction(driver):
    design = build()
    errors = (design.source.data.b * np.exp(design.source.data[driver])).to_numpy()[None]
    terms = Findings(design, {}, errors).terms
    assert "z" not in "".join(terms)
    assert driver == "z" or "x" in terms


def test_polars_columns_that_arrow_lacks():
    pl = pytest.importorskip("polars")
    wide = pl.col("t").cast(pl.Int128)
    data = pl.from_pandas(DATA).with_columns(k=wide * 2**62 * 2**10, nested=pl.concat_list(wide))
    design = build(data, "y ~ k")
    np.testing.assert_array_equal(design.system.outcome.columns[:, 1], DATA.t * 2.0**72)
    for options in {"outcome": "y ~ nested"}, {"outcome": "nested ~ x"}, {"unit": "nested"}:
        with pytest.raises(InputError, match="'nested' holds lists"):
            build(data, **options)
