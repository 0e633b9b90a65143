"""A posterior that widens the law of its errors: what it adds, and what is read after the fit."""

import re

import numpy as np
import pandas as pd
import pytest
from issued import not_warned, warned, warns
from posterior_cases import POINTS

import spsel
from spsel import Errors
from spsel.design.fixing import position_of
from spsel.estimators import widening
from spsel.estimators.error_findings import of_posterior

pytestmark = pytest.mark.filterwarnings("ignore::spsel.ConvergenceWarning")

EFFECT = ("outcome", "s")
RUN = {"chains": 2, "warmup": 100, "draws": 900}
CHOSEN = Errors(variance="~ x + I(x**2)", shrink=True)


def cross_section(spread, **options):
    """The effect is 1, and the log variance of the own noise has a slope of twice ``spread``."""
    x, z, shared, noise = np.random.default_rng(0).normal(size=(4, 1500))
    s = (0.5 * x + 0.6 * z + shared > 0).astype(int)
    y = s + x + 0.5 * shared + np.sqrt(0.75) * np.exp(spread * x) * noise
    data = pd.DataFrame({"x": x, "z": z, "s": s, "y": y})
    return spsel.TreatmentSelection("s ~ x + z", "y ~ x", data, **options)


@pytest.fixture(scope="module")
def widened():
    return cross_section(0.8).fit("bayes", **RUN)


def test_unequal_noise_is_modelled_and_the_truth_is_found(widened):
    truth = pd.Series({EFFECT: 1, ("error", "tau"): 0.5, ("variance", "x"): 1.6})
    distance = (widened.params[truth.index] - truth) / widened.bse[truth.index]
    assert distance.abs().max() < 3
    not_warned(widened.warnings, spsel.SpecificationWarning, "outcome", "errors")
    summary = " ".join(str(widened.summary()).split())
    assert (
        "a variance formula (~ x + I(x**2)), as the errors were unequal in spread (p <" in summary
    )


def test_a_name_means_the_same_whether_or_not_a_variance_formula_was_added():
    labels = [("selection", "z"), ("outcome", "q"), ("variance", "q"), ("variance", "I(q**2)")]
    names = ["q", "[variance]q", ("variance", "q"), "I(q**2)"]
    assert [position_of(name, labels) for name in names] == [1, 2, 2, 3]


def test_errors_that_are_given_are_kept_and_the_warning_builds_a_remedy(widened):
    with warns(spsel.SpecificationWarning, "unequal", "spread"):
        ideal = cross_section(0.8, errors=Errors()).fit("bayes", **RUN)
    assert "variance" not in ideal.params and "Added" not in str(ideal.summary())
    assert ideal.bse[EFFECT] > 1.5 * widened.bse[EFFECT]
    code = re.search("build the model with (.*) and fit", ideal.check().loc["variance", "remedy"])
    remedied = cross_section(0.8, **eval(f"dict({code[1]})"))
    assert remedied.design.variance.names[:2] == ("x", "I(x ** 2)")


def test_a_widened_fit_is_the_fit_of_the_wider_model(widened):
    given = cross_section(0.8, errors=CHOSEN).fit("bayes", **RUN)
    pd.testing.assert_frame_equal(widened.draws, given.draws)
    pd.testing.assert_frame_equal(widened.check(), given.check())
    pd.testing.assert_frame_equal(widened.predict(), given.predict())
    assert widened._design.errors == CHOSEN


def test_sound_data_get_the_draws_of_the_ideal_law():
    default = cross_section(0).fit("bayes", **RUN)
    ideal = cross_section(0, errors=Errors()).fit("bayes", **RUN)
    pd.testing.assert_frame_equal(default.draws, ideal.draws)
    assert "widened" not in default.details


def test_a_saved_fit_opens_with_the_model_that_its_user_built(widened, tmp_path):
    widened.save(path := tmp_path / "fit.spsel")
    assert str(spsel.load(path).summary()) == str(widened.summary())
    loaded = spsel.load(path, model=cross_section(0.8))
    assert loaded._design.errors == CHOSEN
    pd.testing.assert_frame_equal(loaded.treatment_effects(), widened.treatment_effects())


def test_a_file_cannot_add_a_term_that_the_model_does_not_offer():
    addition = {"check": "variance", "p_value": 0.0, "term": "I(x**3)"}
    with pytest.raises(spsel.InputError, match="does not offer"):
        widening.restored(cross_section(0).design, [addition])


@pytest.mark.slow
def test_leave_one_out_and_refits_use_the_wider_law():
    default, given = (
        cross_section(0.8, errors=errors).fit("bayes", log_likelihood=True, **RUN)
        for errors in (None, CHOSEN)
    )
    np.testing.assert_array_equal(default._estimate.log_likelihood, given._estimate.log_likelihood)
    curves = [fit.sensitivity(values=[0.2]) for fit in (default, given)]
    pd.testing.assert_frame_equal(*(curve.table for curve in curves))


# What is added for a given fault needs no sampler: the checks are shown noise that has the fault.

W = spsel.Weights.from_coordinates(POINTS, "east", "north", k=3)
PERIODS = 12


def panel():
    rng = np.random.default_rng(0)
    unit, period = np.indices((len(POINTS), PERIODS)).reshape(2, -1)
    x, z, q, a, b = rng.normal(size=(5, len(unit)))
    s = (0.5 * x + z + a > 0).astype(int)
    data = pd.DataFrame({"unit": unit, "t": period, "x": x, "z": z, "q": q, "s": s, "y": s + x + b})
    data["g"] = rng.choice(["a", "b", "c"], len(data))
    data["past_q"] = data.groupby("unit")["q"].shift()
    data["clipped"] = data["y"].clip(lower=0)
    return data


PANEL = panel()


def panel_design(outcome="y ~ x", **options):
    layout = {"w": W, "unit": "unit", "time": "t"}
    return spsel.TreatmentSelection("s ~ x + z", outcome, PANEL, **layout, **options).design


def normal(design):
    return np.random.default_rng(1).normal(size=(4, design.index.n_rows))


def heavy(design):
    return np.random.default_rng(1).standard_t(3, size=(4, design.index.n_rows))


def leaning(design):
    return np.random.default_rng(1).exponential(size=(4, design.index.n_rows))


def persistent(design):
    lasting = np.random.default_rng(2).normal(size=(4, len(POINTS)))
    return normal(design) + lasting[:, design.index.unit]


def after_one_review(design, noise, effects=0.0):
    locality = {"means": np.zeros(4), "effects": np.full(4, effects)}
    findings = of_posterior(design, noise, locality)
    return widening.mended(widening.Widening(design), findings, lambda wider: None)


@pytest.mark.parametrize(
    ("outcome", "log_spread", "term"),
    [
        ("y ~ x", "0.6 * z", "z"),
        ("y ~ x", "s", "s"),
        ("y ~ lag(q)", "0.6 * past_q", "lag(q)"),
        ("y ~ bs(q, df=4)", "0.6 * q", "bs(q, df=4)"),
        ("y ~ 0 + g + x", "g == 'a'", "g"),
        ("y ~ x | t", "0.6 * x", "x"),
    ],
)
def test_the_spread_is_traced_to_a_term_of_any_kind(outcome, log_spread, term):
    design = panel_design(outcome)
    spread = np.exp(design.source.data.eval(log_spread).to_numpy(float))
    wider = after_one_review(design, normal(design) * spread)
    assert wider.additions[0]["term"] == term
    assert (wider.design.errors.tails, wider.design.errors.shrink) == ("normal", True)
    restored = widening.restored(design, wider.additions)
    np.testing.assert_array_equal(restored.variance.columns, wider.design.variance.columns)


@pytest.mark.parametrize(
    ("outcome", "options", "noise", "errors"),
    [
        ("y ~ x", {}, normal, None),
        ("y ~ x", {}, heavy, Errors(tails="t")),
        ("y ~ x", {}, leaning, Errors(skewed=True)),
        ("y ~ x", {"errors": Errors(skewed=True)}, leaning, Errors("t", skewed=True)),
        ("clipped ~ x", {"family": spsel.Censored(lower=0)}, leaning, None),
        ("y ~ x", {}, persistent, Errors(serial="ar1")),
        ("y ~ x + lag(y)", {}, persistent, None),
        ("clipped ~ x", {"family": spsel.Censored(lower=0)}, heavy, None),
        ("clipped ~ x", {"family": spsel.Censored(lower=0)}, persistent, Errors(serial="ar1")),
    ],
)
def test_a_fault_gets_its_remedy_if_the_model_allows_it(outcome, options, noise, errors):
    design = panel_design(outcome, **options)
    assert after_one_review(design, noise(design)).design.errors == errors


def test_added_serial_correlation_asks_about_a_jump_in_the_periods():
    data = PANEL.assign(t=PANEL["t"] + 50 * (PANEL["t"] > 5))
    design = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data, unit="unit", time="t").design
    wider = after_one_review(design, persistent(design)).design
    assert not widening.period_warnings(design)
    (alert,) = widening.period_warnings(wider)
    warned([alert], spsel.DataWarning, "ar1", 5, 56)


def test_unit_effects_turn_local_last_and_only_if_the_user_left_them_open():
    design = panel_design()
    assert after_one_review(design, normal(design), 5).design.unit_effects == "local"
    assert after_one_review(design, heavy(design), 5).design.unit_effects == "spread"
    chosen = panel_design(unit_effects="spread")
    assert not after_one_review(chosen, normal(chosen), 5).additions


@pytest.mark.slow
def test_a_panel_with_several_faults_gets_each_remedy_and_its_truth(tmp_path):
    ring = spsel.simulate.ding_egger(300, 1).w
    simulation = spsel.simulate.on_weights(
        ring, 6, kind="treatment", df=4, phi=0.6, unit_effects="local"
    )
    model = simulation.model(errors=None, unit_effects=None)
    fit = model.fit("bayes", **RUN)
    assert {"serial", "tails"} <= {addition["check"] for addition in fit.details["widened"]}
    assert ((fit.params - simulation.truth) / fit.bse)[simulation.truth.index].abs().max() < 4
    fit.save(path := tmp_path / "fit.spsel")
    pd.testing.assert_frame_equal(spsel.load(path, model=model).predict(), fit.predict())
