"""`Errors`, its variance formula and the spacing of periods; and data simulated with them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from issued import warns
from scipy import stats

import spsel
from spsel import Errors
from spsel.estimators.error_findings import of_posterior
from spsel.panel.periods import succession, ticks_of
from spsel.simulate import ding_egger

SIM = ding_egger(40, 4, kind="treatment")
STARTS = ["2001-11-01", "2001-12-01", "2002-02-01"]


@pytest.mark.parametrize(
    "periods",
    [
        [1999, 2000, 2002],
        [1990, 2000, 2020],
        ["9", "10", "12"],
        [2000.5, 2001.0, 2002.0],
        [200111, 200112, 200202],
        [20013, 20014, 20022],
        ["2001.5", "2002.0", "2003.0"],
        [20011, 20012, 20022],
        [200103, 200104, 200202],
        [200151, 200152, 200202],
        [14976, 15341, 16071],
        ["2001-01-02", "2002-01-02", "2004-01-05"],
        ["2001-02-01T00:00:00+01:00", "2001-05-01T00:00:00+02:00", "2001-11-01T00:00:00+01:00"],
        [20011101, 20011201, 20020201],
        ["2001q3", "2001q4", "2002q2"],
        ["2001-11", "2001-12", "2002-02"],
        STARTS,
        pd.to_datetime(STARTS),
        pd.to_datetime(STARTS) - pd.Timedelta(days=1),
        pd.to_datetime(["2001-01-29", "2001-02-05", "2001-02-19"]),
        [datetime.date(year, 6, 30) for year in (2003, 2004, 2006)],
        pd.PeriodIndex(STARTS, freq="M"),
    ],
    ids=lambda periods: str(periods[0]),
)
def test_periods_of_any_kind_have_their_order_and_gaps(periods):
    np.testing.assert_array_equal(ticks_of(pd.Index(periods)[[2, 0, 1]], None), [3, 0, 1])


def test_an_ordered_categorical_gives_the_order_and_other_words_none():
    seasons = pd.CategoricalDtype(["spring", "summer", "autumn", "winter"], ordered=True)
    seen = pd.Index(["autumn", "spring", "winter"])
    np.testing.assert_array_equal(ticks_of(seen, seasons), [2, 0, 3])
    assert ticks_of(seen, object) is None


@given(st.sets(st.tuples(st.integers(0, 4), st.integers(0, 9)), min_size=1), st.randoms())
def test_each_row_follows_its_units_latest_earlier_one(rows, random):
    frame = pd.DataFrame(random.sample(sorted(rows), len(rows)), columns=["unit", "time"])
    unit, time = pd.factorize(frame["unit"])[0], frame["time"].to_numpy()
    previous, gap = succession(unit, time, np.arange(10))
    expected = frame.sort_values("time").groupby("unit")["time"].diff().fillna(0).sort_index()
    np.testing.assert_array_equal(gap, expected)
    assert (unit[previous] == unit).all() and sorted(previous) == list(range(len(rows)))
    np.testing.assert_array_equal((time - time[previous])[gap > 0], gap[gap > 0])


def test_rows_that_lack_a_variance_term_are_dropped_and_said_to_be():
    data = SIM.data.assign(size=np.exp(SIM.data["x2"]).mask(SIM.data.index < 3))
    with warns(spsel.DataWarning, "dropped", 3, 160, "size"):
        design = SIM.model(data=data, errors=Errors(variance="~ log(size) + s")).design
    assert design.variance.names == ("log(size)", "s")
    np.testing.assert_allclose(design.variance.columns[3:], design.source.data[["x2", "s"]][3:])
    assert not design.system.observed[:3].any()


def test_a_jump_in_the_periods_that_may_be_a_codes_is_pointed_out():
    quarters = SIM.data["period"].map({0: 2001.3, 1: 2001.4, 2: 2002.1, 3: 2002.2})
    with warns(spsel.DataWarning, "ar1", 2001.4, 2002.1, "7 steps"):
        with_errors(data=SIM.data.assign(period=quarters), serial="ar1")


def test_a_stand_in_for_a_variance_term_in_unselected_rows_is_taken_as_unknown():
    sim = ding_egger(40, 4)
    age = (45 + sim.data["x2"]).where(sim.data["s"] == 1)
    unknown = with_errors(sim, sim.data.assign(age=age), variance="~ age").design
    with warns(spsel.DataWarning, "unselected", "variance", "'age'"):
        zero = with_errors(sim, sim.data.assign(age=age.fillna(0)), variance="~ age").design
    np.testing.assert_array_equal(zero.variance.columns, unknown.variance.columns)


@pytest.mark.parametrize("given", [None, "~ I(log(`a~b` + 1)**2)"])
def test_a_suggested_variance_formula_can_be_built(given):
    rng = np.random.default_rng(0)
    data = ding_egger(600, 1, kind="treatment").data
    data = data.assign(**{"a~b": rng.lognormal(size=600), "w": rng.lognormal(size=600)})
    data["g"] = np.where(data.index < 2, "rare", rng.choice(["a", "b"], 600))
    formulas = "s ~ x1 + x2", "y ~ log(`a~b` + 1) + log(w + 1) + g"
    design = spsel.TreatmentSelection(*formulas, data, errors=Errors(variance=given)).design
    spread = (
        (design.source.data["a~b"] + 1)
        * (design.source.data["w"] + 1)
        * (1 + 9 * (design.source.data["g"] == "a"))
    )
    noise = rng.normal(size=(4, 600)) * spread.to_numpy()
    errors = of_posterior(design, noise, np.zeros(4)).errors_for(["variance"])
    names = spsel.TreatmentSelection(*formulas, data, errors=errors).design.variance.names
    assert {"I(log(`a~b` + 1) ** 2)", "log(w + 1)", "I(log(w + 1) ** 2)"} <= set(names)
    assert not any("rare" in name for name in names)


def with_errors(sim=SIM, data=None, **options):
    return sim.model(data=sim.data if data is None else data, errors=Errors(**options))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Errors(tails="cauchy"), "'normal' or 't'"),
        (lambda: Errors(serial=True), "None or 'ar1'"),
        (lambda: Errors(variance="y ~ x"), "right side of a formula"),
        (lambda: Errors(variance=["x"]), "right side of a formula"),
        (lambda: SIM.model(errors="t"), "must be a spsel.Errors"),
        (lambda: with_errors(variance="~ x3"), "variance formula uses 'x3'"),
        (lambda: with_errors(variance="~ abs(y)"), "uses the outcome"),
        (lambda: with_errors(variance="~ I(x1 == x1.max())"), "under 5 rows"),
        (
            lambda: SIM.model(
                data=SIM.data.eval("period = 365 * period + unit"),
                w=None,
                errors=Errors(serial="ar1"),
            ),
            "dates of interview",
        ),
        (lambda: with_errors(variance="~ 1"), "at least one term"),
        (lambda: with_errors(variance="~ x1 + I(2 * x1)"), "In the variance formula"),
        (lambda: with_errors(ding_egger(40, 1), serial="ar1"), "needs a panel"),
        (lambda: with_errors(ding_egger(40, 2), serial="ar1"), "three rows"),
        (
            lambda: with_errors(
                data=SIM.data.assign(period=SIM.data["period"].map(dict(enumerate("wxyz")))),
                serial="ar1",
            ),
            "have an order",
        ),
        (lambda: with_errors(tails="t").fit("twostep"), "does not fit.*method='bayes'"),
        (lambda: with_errors(ding_egger(40, 1), tails="t").fit(algorithm=1), "to be ideal"),
        (lambda: ding_egger(df=2), "above 2"),
        (lambda: ding_egger(phi=1), "within ±1"),
        (lambda: ding_egger(variance={"x9": 1}), "map regressors"),
        (lambda: ding_egger(kind="probit", df=5), "with an outcome"),
    ],
)
def test_what_cannot_be_fitted_names_the_way_out(call, message):
    with pytest.raises(spsel.InputError, match=message):
        call()


def test_simulated_errors_have_the_tails_spread_and_memory_asked_for():
    options = {"df": 5, "variance": {"x1": 0.8}, "phi": 0.7}
    sim = ding_egger(20_000, 3, rho_selection=0, rho_outcome=0, **options)
    assert sim.errors == Errors("t", "~ x1", "ar1")
    data = sim.data.join(sim.data.groupby("unit")[["x1", "x2"]].transform("mean").add_suffix("m"))
    first = np.sqrt(2) * sim.latent["selection"] - data.eval("x1 + x2 + x1m + x2m")
    own = sim.latent["outcome"] - data.eval("x1 + 3 * x1m") - first / 2
    own, x = (values.to_numpy().reshape(3, -1) for values in (own, data["x1"]))
    variance = np.exp(sim.truth["variance", "Intercept"] + 0.8 * x)
    # A change between periods is free of the unit effect.
    changes = own[1] - own[0], np.diff(first.to_numpy().reshape(3, -1)[:2], axis=0)[0]
    for change, expected in zip(
        changes, (0.09 * variance[0] + 0.51 * variance[1], 0.6), strict=True
    ):
        ratio = change**2 / expected
        assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio)

    plain = spsel.simulate.dogan_taspinar(1000, rho_selection=0, rho_outcome=0, tau=0, df=5)
    noise = plain.latent["outcome"] - 0.4 - 1.2 * plain.data["x2"]
    assert stats.kstest(noise, stats.t(5, scale=np.sqrt(1.2 * 0.6)).cdf).pvalue > 1e-4
    assert stats.kstest(noise, stats.norm(scale=np.sqrt(1.2)).cdf).pvalue < 1e-4
