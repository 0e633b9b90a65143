"""Marginal and treatment effects against brute-force changes of the data."""

import numpy as np
import pytest
import results_cases as cases
from issued import warns
from results_cases import Dense

import spsel
from spsel import InputError
from spsel.formulas.derivatives import column_slopes
from spsel.postestimation.prediction import Predictor

DATA = cases.panel()[0]
ALL = ["probability", "outcome", "outcome_selected", "outcome_unselected"]


def cells(table, name="estimate"):
    return table[name].to_numpy().reshape(-1, 4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("variable", "proportional"), [("size", False), ("size", True), ("x", False)]
)
def test_derivatives(fit, variable, proportional):
    table = fit.marginal_effects(variable, on=ALL, proportional=proportional)
    expected = Dense(fit.params).slopes(variable, ALL, proportional)
    assert np.abs(expected).min() > 1e-5
    np.testing.assert_allclose(cells(table), expected, atol=1e-7)
    assert set(table["change"]) == {"dy/dlog(x)" if proportional else "dy/dx"}


@pytest.mark.parametrize(
    ("asked", "name", "variable", "low", "high"),
    [
        ("d", "d", "d", 0, 1),
        ("sector", "sector[T.c]", "sector", "a", "c"),
        ({"sector": ("c", "b")}, "sector", "sector", "c", "b"),
        ({"size": (0.5, 4)}, "size", "size", 0.5, 4),
    ],
)
def test_discrete_changes(fit, asked, name, variable, low, high):
    table = fit.marginal_effects(asked, on=ALL).xs(name, level="variable")
    expected = Dense(fit.params).effects(variable, low, high, ALL)
    np.testing.assert_allclose(cells(table), expected, atol=1e-10)
    assert set(table["change"]) == {f"{low} to {high}"}


def test_column_types_and_names_do_not_matter(fit):
    data = DATA.convert_dtypes().astype({"sector": "category", "d": "boolean"})
    data = data.rename(columns={"size": "área (ha)"}).set_index(["unit", "time"])
    formulas = {"selection": cases.SELECTION, "outcome": cases.OUTCOMES["treatment"]}
    formulas = {name: text.replace("size", "`área (ha)`") for name, text in formulas.items()}
    res = cases.results(cases.model(data=data, **formulas))
    found, expected = (each.marginal_effects(on=ALL) for each in (res, fit))
    np.testing.assert_allclose(cells(found), cells(expected), atol=1e-12)
    assert list(found["change"].unique()) == ["dy/dx", "False to True", "a to b", "a to c"]
    assert res.predict(data[::-1]).index.equals(data.index[::-1])


def test_the_delta_method_carries_every_parameter(fit):
    # Under a covariance v v', a standard error is the size of the derivative along v.
    v = np.random.default_rng(2).normal(size=len(fit.params))
    res = cases.results(cases.model(), cov=np.outer(v, v))
    ends = [Dense(res.params + sign * 1e-4 * v) for sign in (-1, 1)]
    for variable, effect in (
        ("x", lambda dense: dense.slopes("x", ALL)),
        ("d", lambda dense: dense.effects("d", 0, 1, ALL)),
    ):
        table = res.marginal_effects(variable, on=ALL, alpha=0.1)
        expected = np.abs(effect(ends[1]) - effect(ends[0])) / 2e-4
        np.testing.assert_allclose(cells(table, "std_error"), expected, atol=1e-5)
        reach = table["upper"] - table["estimate"]
        np.testing.assert_allclose(reach, 1.6448536 * table["std_error"], rtol=1e-7)


def test_posterior_effects_summarise_the_effect_of_each_draw():
    res = cases.results(cases.model(), "bayes")
    each = [Dense(draw).slopes("x", ALL[:2]) for _, draw in res.draws.iterrows()]
    table = res.marginal_effects("x", alpha=0.2)
    np.testing.assert_allclose(cells(table), np.mean(each, 0), atol=1e-6)
    np.testing.assert_allclose(cells(table, "std_error"), np.std(each, 0, ddof=1), atol=1e-6)
    np.testing.assert_allclose(cells(table, "lower"), np.quantile(each, 0.1, 0), atol=1e-6)


def test_a_probit_has_effects_on_its_probability():
    res = cases.results(cases.model("probit"))
    expected = Dense(res.params).slopes("x", ["probability"])
    np.testing.assert_allclose(cells(res.marginal_effects("x")), expected, atol=1e-7)


def test_nothing_spills_over_without_weights_or_without_a_mean(fit):
    plain = cases.results(cases.model(spatial=False)).marginal_effects()
    assert list(plain.index.unique("variable")) == ["size", "x", "d", "sector[T.b]", "sector[T.c]"]
    for table in (plain, fit.marginal_effects("sector", on=ALL)):
        spillover = table.xs("spillover", level="effect")
        assert (spillover[["estimate", "std_error"]] == 0).all(axis=None)
        assert spillover["p_value"].isna().all()


def test_a_missing_standard_error_spoils_only_what_depends_on_it(fit):
    cov = fit.cov_params()
    cov.loc[("spatial", "rho_outcome"), :] = cov[("spatial", "rho_outcome")] = np.nan
    errors = cases.results(cases.model(), cov=cov.to_numpy()).marginal_effects("size", on=ALL)
    missing = np.isnan(cells(errors, "std_error"))
    assert missing[:2].tolist() == [[False] * 4, [True, True, True, False]]


@pytest.mark.parametrize(
    ("term", "numerical"),
    [
        ("np.sqrt(size):x + exp(-size)", False),
        ("center(size) + I(scale(size)^3):sector", False),
        ("poly(size, 3)", True),
        ("bs(size, df=4):d", True),
    ],
)
def test_transformations_are_differentiated(term, numerical, x64):
    design = cases.model("probit", False, formula=f"s ~ {term}", mundlak=False).design
    predictor = Predictor(cases.estimate(design), design, 2)
    formula, frame = predictor.formulas["selection"], predictor.frame
    found = column_slopes(formula.recipe.spec, frame, "size")
    size = frame["size"].to_numpy()
    inside = (size.min() < size) & (size < size.max())  # a spline ends where the data do
    low, high = (formula.evaluate(frame.assign(size=size + h * inside))[0] for h in (-1e-6, 1e-6))
    np.testing.assert_allclose(found.columns[inside], (high - low)[inside] / 2e-6, atol=1e-6)
    assert found.numerical == numerical and not found.steps


def test_terms_that_a_derivative_would_misread():
    def res(formula, data=DATA):
        return cases.results(
            cases.model("probit", False, formula=formula, data=data, mundlak=False)
        )

    with warns(spsel.SpecificationWarning, "derivative", "jumps"):
        res("s ~ x + I(x > 0)").marginal_effects("x")
    with pytest.raises(InputError, match="from other rows"):
        res("s ~ d + I(x - x.mean())").marginal_effects("x")
    with pytest.raises(InputError, match="no finite derivative"):
        res("s ~ d + np.sqrt(x)", DATA.assign(x=DATA["x"].clip(0))).marginal_effects("x")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variables": "log(size)"}, "not a term of the formula"),
        ({"variables": "s"}, "treatment_effects"),
        ({"variables": []}, "no regressor"),
        ({"variables": {"x": 3}}, "two values"),
        ({"variables": {"x": ("low", "high")}}, "holds numbers"),
        ({"variables": {"sector": ("a", "z")}}, "never 'z'"),
        ({"variables": {"size": (0, 1)}}, "infinite or undefined"),
        ({"on": "wage"}, "this fit predicts"),
        ({"alpha": 95}, "between 0 and 1"),
        ({"draws": 1}, "2 or more"),
    ],
)
def test_bad_requests(fit, options, message):
    with pytest.raises(InputError, match=message):
        fit.marginal_effects(**options)


def test_treatment_effects_with_an_interaction(fit):
    table, pair = fit.treatment_effects(), [("outcome", "s"), ("outcome", "s:x")]
    cov = fit.cov_params().loc[pair, pair].to_numpy()
    for name, rows in {
        "ATE": DATA,
        "ATT": DATA.query("s == 1"),
        "ATU": DATA.query("s == 0"),
    }.items():
        contrast = np.array([1, rows["x"].mean()])
        expected = contrast @ fit.params[pair], np.sqrt(contrast @ cov @ contrast), len(rows)
        np.testing.assert_allclose(table.loc[name, ["estimate", "std_error", "rows"]], expected)
    x = DATA.query("s == 1 and sector == 'b'")["x"].mean()
    found = fit.treatment_effects("sector").loc[("b", "ATT"), "estimate"]
    assert found == pytest.approx(fit.params[pair] @ [1, x])


def test_posterior_treatment_effects():
    res = cases.results(cases.model(), "bayes")
    each = res.draws["outcome", "s"] + res.draws["outcome", "s:x"] * DATA["x"].mean()
    found = res.treatment_effects().loc["ATE", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(found, [each.mean(), *each.quantile([0.025, 0.975])])


@pytest.mark.parametrize("outcome", ["y ~ x", "y ~ x + s", "y ~ x + C(s)"])
@pytest.mark.parametrize("coding", [{0: False, 1: True}, {0: "no", 1: "yes"}])
def test_without_interactions_the_effect_is_the_coefficient(outcome, coding):
    data = DATA.assign(s=DATA["s"].map(coding))
    res = cases.results(cases.model(spatial=False, outcome=outcome, data=data))
    np.testing.assert_allclose(res.treatment_effects()["estimate"], res.params["outcome", "s"])


def test_only_a_treatment_has_treatment_effects():
    with pytest.raises(InputError, match="TreatmentSelection"):
        cases.results(cases.model("sample")).treatment_effects()
