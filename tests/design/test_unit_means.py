"""Every equation's unit means: which there are, and that they do their job."""

import numpy as np
import pandas as pd
import pytest
from applied_cases import panel, villages

import spsel
from spsel import SampleSelection, SwitchingRegression, TreatmentSelection, Weights
from spsel.model.centring import find_centring

pytestmark = pytest.mark.filterwarnings(
    "ignore::spsel.BoundaryWarning",
    "ignore::spsel.DataWarning",
    "ignore::spsel.IdentificationWarning",
)

KEYS = {"unit": "id", "time": "t"}
UNITS = 120
RNG = np.random.default_rng(1)
DATA = panel(units=UNITS, periods=4)
DATA = DATA.assign(
    q=RNG.normal(size=len(DATA)),
    e=RNG.normal(size=len(DATA)),
    far=RNG.normal(size=UNITS)[DATA["id"]],
    village=DATA["id"] // 30,
)
PLACES = pd.DataFrame(RNG.random((UNITS, 2)), columns=["east", "north"])
NEAR = Weights.from_coordinates(PLACES, "east", "north", k=4)
UNEVEN = Weights.from_matrix(NEAR.matrix + NEAR.matrix.T, ids=NEAR.ids, normalize="spectral")
VILLAGES = Weights.from_groups(DATA, "id", "village")


def build(selection="s ~ x + z", outcome="y ~ x", data=DATA, kind=TreatmentSelection, **options):
    return kind(selection, outcome, data, **KEYS | options)


def means_of(model):
    equations = model.design.system.equations
    return {each.name: {x for x in each.names if "mean(" in x} for each in equations}


def of(*terms):
    return {f"mean({term})" for term in terms}


def test_every_equation_has_every_exogenous_mean():
    model = build("s ~ x + z", "y ~ x + e + s:x + lag(e)", endogenous="e ~ q")
    assert means_of(model) == dict.fromkeys(["selection", "outcome", "e"], of("x", "z", "q"))
    regimes = build("s ~ z", ("y ~ x", "y ~ q"), kind=SwitchingRegression)
    assert list(means_of(regimes).values()) == [of("x", "z", "q")] * 3
    outcome = regimes.design.system.outcomes[0]
    expected = regimes.design.source.data.groupby("id")["q"].transform("mean")
    np.testing.assert_allclose(outcome.regressors[:, outcome.names.index("mean(q)")], expected)


def test_own_keeps_each_equation_to_its_regressors():
    model = build(outcome="y ~ x + q", mundlak="own")
    assert means_of(model) == {"selection": of("x", "z"), "outcome": of("x", "q")}


def test_a_dynamic_model_has_first_values_and_no_mean_of_a_lag():
    model = build("s ~ x + z + lag(s)", "y ~ q + lag(y)")
    assert list(means_of(model).values()) == [of("x", "z", "q")] * 2
    for equation in model.design.system.equations:
        assert {f"first({name})" for name in "syxzq"} <= set(equation.names)


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_a_regressor_that_tells_the_state_lends_nothing(filler):
    data = DATA.assign(q=DATA["q"].where(DATA["s"] == 1, filler), village=DATA["id"] // 6)
    model = build("s ~ x + z + lag(s)", "y ~ x + q", data, SampleSelection, groups="village")
    selection, outcome = model.design.system.equations
    assert not [name for name in selection.names if "(q)" in name]
    assert {"mean(q)", "first(q)", "group_mean(q)", "mean(z)"} <= set(outcome.names)
    assert model.design.index.n_rows == 3 * UNITS  # with the units that were never selected


@pytest.mark.parametrize(
    ("selection", "outcome", "options", "noted"),
    [
        ("s ~ x + far", "y ~ x", {}, "far"),
        ("s ~ x + z + far", "y ~ x", {}, "far"),
        ("s ~ x + I(far + t)", "y ~ x + C(t)", {}, "I(far + t)"),
        ("s ~ x + z", "y ~ x + e", {"endogenous": "e ~ far"}, "far"),
        ("s ~ x + z", "y ~ x + far", {}, None),
    ],
)
def test_an_instrument_that_never_changes_stays_excluded(selection, outcome, options, noted):
    res = build(selection, outcome, **options).fit()
    assert not [name for name in res.params["outcome"].index if "mean(" in name and "far" in name]
    notes = res.details.get("notes", [])
    assert len(notes) == bool(noted)
    assert ("between units" in " ".join(str(res.summary()).split())) == bool(noted)
    assert all(f"of {noted!r} rests on differences between units" in note for note in notes)


def test_a_state_that_never_changes_leaves_the_instruments_mean_excluded():
    data = DATA.assign(s=DATA.groupby("id")["s"].transform("first"))
    assert means_of(build(data=data))["outcome"] == of("x")


@pytest.mark.parametrize("w", [NEAR, UNEVEN, VILLAGES], ids=["near", "uneven", "villages"])
@pytest.mark.parametrize(
    "terms", ["x", "x + W(x)", "x + q + e + C(t)", "x + C(village)", "x + W(x) | village"]
)
@pytest.mark.parametrize("rho", [0, -0.5])
@pytest.mark.slow
def test_both_holds_local_and_spread_means_and_has_full_rank(w, terms, rho):
    def columns(means):
        equation = build(
            "s ~ z + " + terms, "y ~ z + " + terms, w=w, means=means
        ).design.system.outcome
        links = equation.weights @ np.eye(len(DATA))
        spread = np.linalg.solve(np.eye(len(DATA)) - rho * links, equation.spread)
        # The effects hold the intercept.
        local = equation.local[:, bool(equation.effects) :]
        return np.hstack([local, spread, equation.effects.dummies.toarray()])

    both = columns("both")
    assert np.linalg.matrix_rank(both, 1e-8) == both.shape[1]
    for nested in map(columns, ["local", "spread"]):
        np.testing.assert_allclose(both @ np.linalg.lstsq(both, nested)[0], nested, atol=1e-8)


def test_under_a_lag_the_means_spread_and_need_no_second_term():
    model = build(w=NEAR, dependence=("error", "lag"))
    assert means_of(model)["outcome"] == of("x", "z")
    assert means_of(model)["selection"] == of("x", "z") | {"W(mean(x))", "W(mean(z))"}
    assert model.design.system.outcome.n_local == 0


@pytest.mark.parametrize("outcome", ["y ~ x", "y ~ x + W(x)"])
def test_with_unequal_row_sums_no_origin_moves_a_slope(outcome):
    fits = [
        build(outcome=outcome, data=DATA.assign(x=DATA["x"] + by, z=DATA["z"] - by), w=UNEVEN)
        .fit("nlls")
        .params.drop(["Intercept", "row_sum", "W(1)"], level="term", errors="ignore")
        for by in (0, 7)
    ]
    pd.testing.assert_series_equal(*fits, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("outcome", ["y ~ x", "y ~ x + W(x)"])
def test_centring_the_spread_columns_is_undone_exactly(outcome):
    equation = build(
        outcome=outcome, data=DATA.assign(x=DATA["x"] + 5), w=UNEVEN
    ).design.system.outcome
    centring, rho = find_centring(equation), np.array(0.6)
    inverse = np.linalg.inv(np.eye(len(DATA)) - rho * equation.weights.toarray())
    centred = np.cos(np.arange(len(equation.names)))

    def index(regressors, coef):
        k = equation.n_local
        return regressors[:, :k] @ coef[:k] + inverse @ regressors[:, k:] @ coef[k:]

    restored = centring.restore(centred, rho)
    expected = centring.response + index(equation.regressors - centring.levels, centred)
    assert centring.levels.max() > 1
    np.testing.assert_allclose(index(equation.regressors, restored), expected, atol=1e-8)
    np.testing.assert_allclose(centring.remove(restored, rho), centred)


def test_a_cross_section_has_none():
    model = TreatmentSelection("s ~ x + z", "y ~ x", villages())
    assert means_of(model) == {"selection": set(), "outcome": set()}


def test_unit_effects_may_go_with_the_instrument():
    data = panel(units=2000, periods=4)
    data["y"] += data.groupby("id")["z"].transform("mean")
    key = "outcome", "s"
    res, released = build(data=data).fit(), build(data=data, mundlak="own").fit()
    assert abs(res.params[key] - 1) < 4 * res.bse[key] < released.params[key] - 1

    found = res.instrumental()
    assert abs(found["estimate"] - 1) < 4 * found["std_error"]
    within = data[["y", "s", "x", "z"]] - data.groupby("id")[["y", "s", "x", "z"]].transform("mean")
    instruments = within[["z", "x"]].to_numpy().T
    by_fixed_effects = np.linalg.solve(instruments @ within[["s", "x"]], instruments @ within["y"])
    assert found["estimate"] == pytest.approx(by_fixed_effects[0])


def test_the_instrument_does_not_move_the_outcome_through_its_mean():
    res = build().fit()
    assert res.params["outcome", "mean(z)"] != 0
    moved = res.predict(DATA.assign(z=DATA["z"] + 1))
    np.testing.assert_allclose(moved["linear"], res.predict()["linear"])
    assert (moved["probability"] > res.predict()["probability"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["twostep", "bayes"])
@pytest.mark.parametrize("means", ["spread", "local"])
def test_the_default_recovers_either_kind_of_means(method, means):
    ring = spsel.simulate.ding_egger(400).w
    sim = spsel.simulate.on_weights(ring, 3, kind="treatment", means=means)
    res = sim.model(mundlak=True, means="both").fit(method)
    truth = sim.truth.reindex(res.params.index, fill_value=0.0)
    for block in ("selection", "outcome") if means == "spread" else ():
        for term in sim.truth[block].filter(like="mean(").index:
            truth[block, f"W({term})"] = truth[block, term] * truth["spatial", f"rho_{block}"]
    errors = ((res.params - truth) / res.bse).drop("error", level="block")
    assert res.converged and (errors.abs() < 4).all(), errors
