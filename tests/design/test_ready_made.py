"""A power, logarithm, product or lag that the user made as a column is read as that expression."""

import numpy as np
import pandas as pd
import pytest

import spsel
from spsel import InputError

pytestmark = pytest.mark.filterwarnings(
    "ignore::spsel.DataWarning",
    "ignore::spsel.IdentificationWarning",
    "ignore::spsel.WeightsWarning",
)

PANEL = {"unit": "id", "time": "t"}


def table(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "z", "near", "error"])
    data = data.assign(id=np.arange(n) // 5, t=np.arange(n) % 5, age=rng.integers(20, 65, n))
    data = data.assign(d=rng.integers(0, 2, n), e=rng.integers(0, 2, n), kids=rng.integers(0, 3, n))
    data["year"] = rng.integers(2001, 2011, n)
    data["sector"] = rng.choice(["farm", "mill", "shop"], n)
    data["s"] = 1 * (data["z"] + rng.normal(size=n) > 0)
    data["educ"] = 2 + data["near"] + data["error"] + rng.normal(size=n)
    return data.assign(y=data.eval("s + x + 0.001 * age**2 + 0.5 * educ + error"))


DATA = table()
AGE = DATA["age"]
X = DATA["x"]


def model(terms, data, selection="s ~ z", **options):
    return spsel.TreatmentSelection(selection, f"y ~ {terms}", data, **options)


@pytest.mark.parametrize(
    ("terms", "made", "text"),
    [
        ("age", AGE**2, "age^2"),
        ("age", AGE**2 / 100, "0.01 * age^2"),
        ("age", (AGE - 40) ** 2, "1600 - 80 * age + age^2"),
        ("age", AGE**3, "age^3"),
        ("age", np.log(AGE).round(3), "log(age)"),
        ("age", np.log(AGE).astype("float32"), "log(age)"),
        ("log(age)", np.log(AGE) ** 2, "log(age)^2"),
        ("x", (X**2).astype("float32"), "x^2"),
        ("x", X**2 / 3, "0.333333 * x^2"),
        ("age + x", AGE * X, "age * x"),
        ("age + x", (AGE - 40) * (X - 1), "40 - age - 40 * x + age * x"),
        ("age + sector", AGE * (DATA["sector"] == "mill"), "age * (sector == 'mill')"),
        ("age", AGE * DATA["s"], "age * s"),
        ("d + e", DATA.eval("d * e"), "d * e"),
        ("d + e", DATA.eval("d * (1 - e)"), "d - d * e"),
        ("kids", DATA["kids"] ** 2, "kids^2"),
        ("year", DATA["year"] ** 2, "year^2"),
        ("x", 100 * DATA["z"], "100 * z"),
    ],
)
def test_it_is_recognised_and_keeps_its_name_and_values(terms, made, text):
    design = model(f"{terms} + made", DATA.assign(made=made)).design
    assert design.notes == (f"made holds {text}, and was read as that.",)
    outcome = design.system.outcome
    assert "made" not in outcome.recipe.variables
    values = outcome.columns[:, outcome.names.index("made")]
    np.testing.assert_allclose(values, made, rtol=2e-4, atol=1e-9)


def test_related_columns_stay_as_they_are():
    data = DATA.assign(
        close=AGE**2 + 5 * X,
        total=AGE + DATA["kids"],
        old=1 * (AGE > 50),
        square_of_unused=DATA["error"] ** 2,
        benefit=DATA["kids"].map({0: 0.0, 1: 7.3, 2: 9.1}),
        again=AGE + 1e-3 * DATA["near"],
    )
    terms = "age + close + old + square_of_unused + kids + benefit + again + d + e + sector"
    assert not model(terms, data, "s ~ z + total").design.notes


def test_a_copy_with_gaps_of_its_own_is_another_variable():
    assert not model("dose", DATA.assign(dose=DATA["z"].where(X > -1))).design.notes


def test_the_names_tell_a_square_from_a_root():
    data = DATA.assign(agesq=AGE**2, root_age=np.sqrt(AGE))
    assert model("agesq + age", data).design.notes[0].startswith("agesq holds age^2")
    assert model("root_age + age", data).design.notes[0].startswith("root_age holds sqrt(age)")


@pytest.mark.parametrize("spelling", ["s", "word", "I(hours > 0)"])
def test_effects_and_predictions_are_those_of_the_written_terms(spelling):
    data = DATA.assign(word=DATA["s"].map({0: "no", 1: "yes"}), hours=DATA["s"] * (1 + X**2))
    data = data.assign(**{"age sq": AGE**2}, both=DATA["s"] * AGE**2)
    made = model("age + `age sq` + both", data, f"{spelling} ~ z").fit("nlls")
    twin = model("age + I(age^2) + I(s * age^2)", data).fit("nlls")
    assert "age sq holds age^2" in " ".join(str(made.summary()).split())
    older = data.assign(age=AGE + 5).drop(columns="both")
    for read in (
        lambda res: res.marginal_effects("age", on="linear")["estimate"],
        lambda res: res.treatment_effects()["estimate"],
        lambda res: res.predict(older)["linear"],
    ):
        np.testing.assert_allclose(read(made), read(twin), atol=1e-7)


def test_rows_in_which_it_is_missing_stay_out():
    data = DATA.assign(size=AGE.mask(DATA.index < 7, 0), lsize=np.log(AGE).mask(DATA.index < 9))
    design = model("x", data, "s ~ z + size + lsize").design
    assert design.notes == ("lsize holds log(size), and was read as that.",)
    assert design.source.n_dropped == 9


def test_the_square_of_an_endogenous_regressor_is_no_instrument():
    data = DATA.assign(educsq=DATA["educ"] ** 2)
    first = "educ ~ near + I(near^2)"
    made = model("educ + educsq", data, endogenous=first).design.system
    twin = model("educ + I(educ^2)", data, endogenous=first).design.system
    for ours, theirs in zip(made.equations, twin.equations, strict=True):
        np.testing.assert_allclose(ours.regressors, theirs.regressors)
        np.testing.assert_array_equal(ours.exogenous, theirs.exogenous)
    with pytest.raises(InputError, match="educsq is endogenous itself"):
        model("educ", data, endogenous="educ ~ near + educsq")


def test_a_product_may_have_its_own_instruments():
    data = DATA.assign(both=DATA.eval("educ * d"))
    system = model(
        "educ + d + both", data, endogenous=["educ ~ near", "both ~ near:d"]
    ).design.system
    assert [equation.name for equation in system.endogenous] == ["educ", "both"]
    assert set(system.outcome.recipe.variables) == {"educ", "d", "s"}


def test_it_is_read_inside_the_neighbours_values_and_lags():
    ring = spsel.Weights.from_matrix(np.roll(np.eye(80), 1, axis=0), ids=range(80))
    data = DATA.assign(xsq=X**2)
    made = model("x + W(xsq) + lag(xsq)", data, w=ring, **PANEL).design
    twin = model("x + W(x^2) + lag(x^2)", data, w=ring, **PANEL).design
    np.testing.assert_allclose(made.system.outcome.regressors, twin.system.outcome.regressors)
    assert "xsq" not in made.system.outcome.recipe.variables


@pytest.mark.parametrize(("steps", "text"), [(1, "lag(x)"), (2, "lag(x, 2)"), (-1, "lead(x)")])
def test_a_regressor_from_another_period_keeps_the_rows_that_only_it_knows(steps, text):
    data = DATA.assign(x_then=DATA.groupby("id")["x"].shift(steps))
    for rows in data, data.dropna():
        design = model("x + x_then", rows, **PANEL).design
        assert design.notes == (f"x_then holds {text}, and was read as that.",)
        assert design.index.n_rows == len(data.dropna())
        stored = data["x_then"][design.source.data.index]
        np.testing.assert_array_equal(design.system.outcome.columns[:, 2], stored)


def test_the_dummies_of_years_are_no_lags():
    data = DATA.assign(second=1 * (DATA["t"] == 1), third=1 * (DATA["t"] == 2))
    assert not model("x + second + third", data, **PANEL).design.notes


def test_the_square_of_a_lagged_outcome_is_not_exogenous():
    before = DATA.groupby("id")["y"].shift() + 20
    data = DATA.assign(y=DATA["y"] + 20, before=before, square=before**2)
    outcome = model("x + before + square", data, **PANEL).design.system.outcome
    assert not outcome.exogenous[outcome.names.index("square")]
