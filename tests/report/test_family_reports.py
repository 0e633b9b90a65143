"""Tables and figures of switching regressions, binary outcomes and lags."""

import json

import numpy as np
import pytest
import results_cases as cases
from matplotlib import pyplot

import spsel
from spsel.design.description import describe

DATA = cases.panel()[0]
PAIR = "y ~ x", "y ~ x + d"
COLUMNS = ["estimate", "lower", "upper"]


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.switch_backend("Agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def switching():
    return cases.results(cases.model("switching", False, outcome=PAIR, mundlak=False))


@pytest.fixture(scope="module")
def spilling():
    return cases.results(
        cases.model(outcome="y ~ x + W(s)"), "bayes", settings={"method": "default"}
    )


def test_the_summary_leads_with_the_effects(switching, spilling):
    table = switching.summary(alpha=0.1)
    (heading, rows), *others = table.sections
    assert (table.title, heading) == (
        "Switching regression: two-step (Wooldridge)",
        "Average treatment effects",
    )
    shown = np.array(rows)[:, [1, 5, 6]].astype(float)
    np.testing.assert_allclose(shown, switching.treatment_effects(alpha=0.1)[COLUMNS], atol=5e-5)
    assert [name.split()[-1] for name, _ in others] == [
        "equation",
        "untreated",
        "treated",
        "Errors",
    ]
    assert "Treated:      y ~ x + d" in table.preamble and "tau_0 = tau_1 = 0" in str(table)
    assert [row[3] for row in others[-1][1] if row[0].startswith("sigma")] == ["", ""]
    assert [row[0] for row in spilling.summary().sections[0][1]][-2:] == ["spillover", "total"]
    assert "bayes (the default for this model)" in repr(spilling)


def test_a_summary_without_effects_says_why(switching, tmp_path):
    switching.save(tmp_path / "fit.spsel")
    assert "need spsel.load(path, model=model)" in repr(spsel.load(tmp_path / "fit.spsel"))
    model = cases.model("switching", False, outcome=PAIR, mundlak=False)
    failed = cases.results(model, values=switching.params.to_numpy() * np.nan)
    assert "No average treatment effects: The fit failed" in repr(failed)


def test_the_family_and_the_lag_are_named():
    data = DATA.assign(y=DATA["y"] > 0)
    model = cases.model("sample", data=data, family="probit", dependence=("lag", "error"))
    res = cases.results(model, "bayes")
    title = "Sample selection model, binary outcome: Bayesian, spatial lag and errors"
    assert res.summary().title == title and "lag in selection, error in outcome" in repr(res)
    content = json.loads(res.to_json())
    assert content["family"] == "probit"
    assert content["dependence"] == {"selection": "lag", "outcome": "error"}
    foot = dict(spsel.compare([res]).sections[-1][1])
    assert (foot["Outcome"], foot["Spatial lag"]) == ("binary", "selection")


def test_comparisons_and_json_hold_the_effects(switching, fit):
    heading, rows = spsel.compare([fit, switching], stars=False).sections[0]
    expected = [res.treatment_effects().loc["ATE", "estimate"] for res in (fit, switching)]
    assert (heading, rows[0][0]) == ("Average treatment effects", "ATE")
    np.testing.assert_allclose(np.array(rows[0][1:], float), expected, atol=5e-4)
    assert len(spsel.compare([switching], blocks="outcome").sections) == 3
    assert json.loads(switching.to_json())["treatment_effects"][0]["estimate"] == expected[1]


def test_figures_of_the_effects(spilling):
    expected = spilling.treatment_effects()[COLUMNS].to_numpy()
    figure = spilling.plot_treatment_effects()
    figure.draw_without_rendering()
    lines = figure.axes[0].lines
    drawn = [[*lines[2 * j + 1].get_xdata(), *lines[2 * j].get_xdata()] for j in range(5)]
    np.testing.assert_allclose(drawn, expected)
    assert len(spilling.plot_treatment_effects("sector").axes[0].get_yticks()) == 15
    effect, spillover, _ = spilling.plot_coefficients().axes
    np.testing.assert_allclose(
        [ax.lines[0].get_xdata() for ax in (effect, spillover)], expected[[0, 3], 1:]
    )


def test_the_marginal_effect_is_drawn_with_its_band(switching):
    figure = switching.plot_mte(alpha=0.2)
    figure.draw_without_rendering()
    ax, _ = figure.axes
    p, curve = ax.lines[0].get_xydata().T
    table = switching.mte(p, alpha=0.2)
    np.testing.assert_allclose(curve, table["estimate"])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {
        *table["lower"],
        *table["upper"],
    }
    names = [label.get_text() for label in switching.plot_coefficients().axes[1].get_yticklabels()]
    assert names == ["outcome_0: x", "outcome_1: x", "outcome_1: d"]


def test_each_regime_has_its_profile_and_its_source_of_rho():
    profile = {"rho": [-0.9, 0.9], "ssr": [5.0, 8.0]}
    regimes = [{"profile": profile, "rho_from": source} for source in ("mean", "residuals")]
    design = cases.model("switching").design
    estimate = cases.estimate(design, details={"regimes": regimes})
    res = spsel.Results(estimate, describe(design), "twostep")
    assert [ax.lines[1].get_xdata()[0] for ax in res.plot_profile().axes] == [-0.4, 0.5]
    assert "rho_outcome_1 is from the residuals" in repr(res)
