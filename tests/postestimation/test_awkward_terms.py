"""Marginal effects through jumps and kinks."""

import warnings

import numpy as np
import pytest
import results_cases as cases
from issued import matching
from survey_cases import survey

import spsel

DATA = survey(200).eval("d = 1 * (z > 0)\ne = 1 * (x > 0)\nkids = town % 3\nyear = 1990 + town")
AGE, X = DATA["age"], DATA["x"]


def effect(terms, data=DATA):
    """The coefficients, the effect of age, and what was warned of."""
    res = cases.results(spsel.TreatmentSelection("s ~ z", f"y ~ {terms}", data), "nlls")
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = res.marginal_effects("age", on="linear")["estimate"].iloc[0]
    return res.params["outcome"], found, caught


@pytest.mark.parametrize(
    ("term", "slope", "jumps"),
    [
        ("ifelse(age >= 40, age, 0)", AGE >= 40, True),
        ("np.where(age > 40, log(age), x)", (AGE > 40) / AGE, True),
        ("I(age^2 if age < 40 else 0)", 2 * AGE * (AGE < 40), True),
        ("I(age.where(age >= 40, 0))", AGE >= 40, True),
        ("I(age.apply(lambda a: 1.001 * a if a > 40 else a))", 1 + 0.001 * (AGE > 40), True),
        ("I(age * (age %/% 10))", AGE // 10, True),
        ("I(age * floor(age / 10))", AGE // 10, True),
        ("I(age %% 10)", 1, True),
        ("I(age.floordiv(10))", 0, True),
        ("np.round(age / 10)", 0, True),
        ("np.digitize(age, [30, 40])", 0, True),
        ("ifelse(age > 40, age - 40, 0)", AGE > 40, False),
        ("ifelse(sector == 'farm', age, 0)", DATA["sector"] == "farm", False),
        ("pmax(age - 40, 0)", (AGE > 40) + 0.5 * (AGE == 40), False),
        ("pmin(age, 40.5)", AGE <= 40, False),
        ("I(age.clip(upper=40))", (AGE < 40) + 0.5 * (AGE == 40), False),
        ("log(age - 19.999)", 1 / (AGE - 19.999), False),
    ],
)
def test_a_derivative_is_the_slope_beside_any_jump(term, slope, jumps):
    params, found, caught = effect(term)
    assert found == pytest.approx(params.drop(["Intercept", "s"]).item() * np.mean(slope), 1e-6)
    assert bool(matching(caught, spsel.SpecificationWarning, "age", "jumps")) == jumps
