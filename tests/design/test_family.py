"""Switching regressions, binary outcomes, lags and W(x), as lists of equations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from issued import warns

import spsel
from spsel import InputError, SampleSelection, SwitchingRegression, TreatmentSelection
from spsel.builder.rebuild import equation_on
from spsel.model.problem import build_problem
from spsel.simulate import on_weights

pytestmark = pytest.mark.filterwarnings("error::spsel.SpselWarning")

PLACES = pd.DataFrame(np.random.default_rng(0).random((80, 2)), columns=["east", "north"])
NEAR = spsel.Weights.from_coordinates(
    PLACES.assign(unit=PLACES.index), "east", "north", "unit", k=4
)
UNEVEN = spsel.Weights.from_matrix(NEAR.matrix + NEAR.matrix.T, ids=NEAR.ids, normalize="spectral")
DATA = on_weights(NEAR, kind="treatment").data
PANEL = on_weights(NEAR, 3, kind="treatment").data


def model(outcome="y ~ x1", data=DATA, kind=TreatmentSelection, first="s ~ x1 + x2", **options):
    keys = {"w": NEAR, "unit": "unit", "time": "period" if "period" in data else None}
    return kind(first, outcome, data, **keys | options)


def column(design, name):
    return design.system.outcome.regressors[:, design.system.outcome.names.index(name)]


def test_a_lagged_variable_is_the_mean_over_the_neighbours_that_are_left():
    data = PANEL.sample(frac=0.9, random_state=0)
    design = model("y ~ W(exp(x1)) + W(W(x2)) + x1:W(x2 > 0)", data).design
    for period, rows in design.source.data.reset_index().groupby("period"):
        links = NEAR.matrix.toarray()[np.ix_(rows["unit"], rows["unit"])]
        links /= np.maximum(links.sum(1, keepdims=True), 1e-300)
        expected = {
            "W(exp(x1))": links @ np.exp(rows["x1"]),
            "W(W(x2))": links @ links @ rows["x2"],
            "x1:W(x2 > 0)": rows["x1"] * (links @ (rows["x2"] > 0)),
        }
        for name, values in expected.items():
            np.testing.assert_allclose(column(design, name)[design.index.period == period], values)


@pytest.mark.parametrize("term", ["W(s == 'yes')", "W(s)", "W(took)"])
def test_the_neighbours_treatment_is_recognised_and_gets_no_mean(term):
    data = PANEL.assign(took=PANEL["s"], s=PANEL["s"].map({0: "no", 1: "yes"}))
    built = model(f"y ~ x1 + {term}", data)
    design = built.design
    means = "mean(x1)", "mean(x2)", "W(mean(x1))", "W(mean(x2))"
    assert design.system.spills and design.system.outcome.names == (
        "Intercept",
        "x1",
        term,
        "s",
        *means,
    )
    np.testing.assert_allclose(
        column(design, term), design.system.outcome.weights @ design.system.selected
    )
    own, everybody = (
        equation_on(design, design.system.outcome, design.source.data, 1, n)[0] for n in (None, 1)
    )
    np.testing.assert_allclose(own[:, 2], column(design, term))
    np.testing.assert_allclose(everybody[:, 2:], 1)
    with pytest.raises(InputError, match="method='bayes'"):
        built.fit("twostep")


@pytest.mark.parametrize("dependence", ["error", "lag"])
@pytest.mark.parametrize("data", [DATA, PANEL], ids=["cross-section", "panel"])
@settings(max_examples=3)
@given(origins=st.tuples(*[st.floats(-50, 50)] * 2), rho=st.floats(-0.9, 0.9))
def test_no_origin_changes_what_the_mean_can_be(dependence, data, origins, rho):
    """A change of origin must leave the outcome's mean within the span of its columns."""
    moved = data.assign(x1=data["x1"] + origins[0])

    def span(data):
        outcome = model(
            "y ~ x1 + W(x1)", data, w=UNEVEN, dependence=dependence
        ).design.system.outcome
        system = np.eye(len(data)) - rho * outcome.weights.toarray()
        return np.hstack([outcome.local, np.linalg.solve(system, outcome.spread)])

    before, after = span(data), np.column_stack([span(moved), np.full(len(data), origins[1])])
    np.testing.assert_allclose(before @ np.linalg.lstsq(before, after)[0], after, atol=1e-6)


@pytest.mark.parametrize("w", [NEAR, UNEVEN])
def test_centring_under_a_lag_is_undone_exactly(w, x64):
    design = model(data=PANEL.assign(y=PANEL["y"] + 300), w=w, dependence="lag").design
    problem, outcome, rho = build_problem(design), design.system.outcome, 0.6
    side, scale = problem.sides[1], problem.units.scales[1]
    coef = np.random.default_rng(0).normal(size=side.size)
    users = scale.centring.restore(scale.matrix @ coef, np.array(rho / scale.radius))
    errors = outcome.observation.value - rho / scale.radius * (
        outcome.weights @ outcome.observation.value
    )
    expected = (errors - outcome.regressors @ users)[problem.layout.order] / scale.response
    np.testing.assert_allclose(
        side.innovations(side.observation.value, coef, rho), expected, atol=1e-8
    )


def test_each_regime_has_its_own_formula_and_rows():
    data = DATA.assign(tenure=np.sin(DATA["x1"]).where(DATA["s"] == 1))
    design = model(("y ~ x1", "y ~ x1 + tenure"), data, SwitchingRegression).design
    untreated, treated = design.system.outcomes
    assert design.source.n_dropped == 0 and treated.names == ("Intercept", "x1", "tenure")
    assert (untreated.name, treated.name) == ("outcome_0", "outcome_1")
    assert (treated.seen == design.system.selected).all() and (untreated.seen != treated.seen).all()
    assert untreated.known.all() and (treated.known == treated.seen).all()
    np.testing.assert_array_equal(design.system.response, design.source.data["y"])


def test_a_transform_of_the_outcome_is_one_for_both_regimes():
    design = model("center(y) ~ x1", kind=SwitchingRegression).design
    np.testing.assert_allclose(design.system.response, design.source.data["y"] - DATA["y"].mean())


def test_two_values_warn_unless_the_family_is_named():
    with warns(spsel.SpecificationWarning, "family='probit'"):
        model("I(y > 1) ~ x1")
    assert model("I(y > 1) ~ x1", family="gaussian").design.system.is_linear
    data = DATA.assign(y=np.where(DATA["y"] > 1, "Yes", "No"))
    design = model(data=data, family="probit").design
    assert (
        not design.system.is_linear
        and (design.system.response == (design.source.data["y"] == "Yes")).all()
    )


HIDDEN = DATA.assign(x3=np.sin(DATA["x1"]).where(DATA["s"] == 1), region=DATA["unit"] % 3)
HIDDEN["name"] = HIDDEN["region"].map(dict(enumerate("abc")))


@pytest.mark.parametrize(
    ("options", "way_out"),
    [
        ({"first": "s ~ x2 + W(s)"}, r"dependence=\('lag', 'error'\)"),
        ({"first": "I(region > 0) ~ x2 + W(region)"}, r"dependence=\('lag', 'error'\)"),
        ({"outcome": "exp(y) ~ x1 + W(y)"}, r"dependence=\('error', 'lag'\)"),
        ({"outcome": "W(y) ~ x1"}, "belongs on the right"),
        ({"outcome": "y ~ W(x1)", "w": None}, "Give the model w="),
        ({"outcome": "y ~ W(name)"}, "write a condition"),
        ({"outcome": "y ~ W(center(x1))"}, r"center\(W\(x\)\)"),
        ({"outcome": "y ~ W(x1, x2)"}, "one variable"),
        ({"outcome": "y ~ W(x9)"}, "not a column"),
        ({"outcome": "y ~ W(log(x1))"}, "undefined"),
        ({"outcome": "y ~ W(x3)", "kind": SampleSelection}, "needed in every row"),
        ({"outcome": "y ~ x3", "kind": SampleSelection, "dependence": "lag"}, "in every row"),
        ({"dependence": "lag", "w": None}, "Give the model w="),
        ({"dependence": ("lag", "lag"), "w": None, "w_outcome": NEAR}, "Give the model w="),
        ({"dependence": "lag", "means": "local"}, "Leave one of them out"),
        ({"dependence": "sar"}, "'error' or 'lag'"),
        ({"family": "logit"}, "'gaussian', 'probit'"),
        ({"family": "probit"}, r"I\(x == 2\)"),
        ({"family": "probit", "outcome": "I(x1 > 0) ~ x1"}, "have the outcome 1"),
        ({"family": "probit", "errors": spsel.Errors("t")}, "only serial='ar1'"),
        ({"kind": SwitchingRegression, "outcome": ["y ~ x1"] * 3}, "a pair"),
        ({"kind": SwitchingRegression, "outcome": ["y ~ x1", "x3 ~ x1"]}, "in one column"),
        ({"kind": SwitchingRegression, "outcome": "y ~ x1 + s"}, "among the untreated rows"),
        ({"kind": SwitchingRegression, "outcome": "I(y * s) ~ x1"}, "every row of outcome_0"),
    ],
)
def test_what_has_no_meaning_is_refused(options, way_out):
    with pytest.raises(InputError, match=way_out):
        model(data=HIDDEN, **options)


def test_the_simulator_obeys_the_equations():
    """Without noise beyond selection's, each outcome's error is a multiple of that."""
    loadings, outcome = np.array([1.0, 0.5, -2.0]), {"Intercept": 1.0, "x1": 2.0, "W(s)": 0.7}
    sim = on_weights(
        NEAR,
        kind="switching",
        dependence=("error", "lag"),
        outcome=outcome,
        rho_outcome=(0.2, 0.6),
        error_cov=np.outer(loadings, loadings),
    )
    data, w = sim.data, NEAR.matrix
    index = sim.latent["selection"] - 0.25 - 0.7 * (data["x1"] + data["x2"])
    for j, rho in enumerate((0.2, 0.6)):
        y = sim.latent[f"outcome_{j}"]
        error = y - rho * (w @ y) - 1 - 2 * data["x1"] - 0.7 * (w @ data["s"])
        np.testing.assert_allclose(error, loadings[j + 1] * (index - 0.5 * (w @ index)), atol=1e-9)
        assert (data["y"] == y)[data["s"] == j].all()
    assert sim.truth["error", "correlation_regimes"] == pytest.approx(-1)
