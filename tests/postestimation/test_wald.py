"""Wald tests, however their restrictions are written."""

import numpy as np
import pandas as pd
import pytest
import results_cases as cases
import statsmodels.api as sm

from spsel import InputError

DATA = cases.panel()[0]


def row(text, term, section=""):
    lines = text[text.index(section) :].splitlines()
    return next(line.split()[1:] for line in lines if line.split()[:1] == [term])


def test_wald_tests_agree_with_statsmodels():
    fitted = cases.model("sample", False, outcome="y ~ log(size) + x + d", mundlak=False)
    ols = sm.OLS(DATA["y"].to_numpy(), fitted.design.system.outcome.columns).fit()
    res = cases.results(fitted, "nlls", values=ols.params, cov=ols.cov_params())
    matrix, value = np.array([[0, 1, -2, 0], [0, 0, 0, 1]]), [0.1, -0.3]
    expected = ols.wald_test((matrix, value), use_f=False, scalar=True)
    named = [{"log(size)": 1, ("outcome", "x"): -2}, "d"]
    for restrictions in (
        matrix,
        matrix.tolist(),
        named,
        pd.DataFrame(matrix, None, res.params.index),
    ):
        found = res.wald_test(restrictions, value)
        assert (found.statistic, found.pvalue) == pytest.approx(
            (expected.statistic, expected.pvalue)
        )
        assert found.df == 2


def test_the_ready_tests_restrict_the_right_parameters(fit):
    means = [label for label in fit.params.index if "mean(" in label[1]]
    for test, labels in (
        (fit.test_no_selection(), [("error", "tau")]),
        (
            fit.test_no_spatial_dependence(),
            [("spatial", "rho_selection"), ("spatial", "rho_outcome")],
        ),
        (fit.test_no_correlated_effects(), means),
    ):
        values, cov = fit.params[labels], fit.cov_params().loc[labels, labels]
        assert test.statistic == pytest.approx(values @ np.linalg.solve(cov, values))
        assert test.df == len(labels)
    with pytest.raises(InputError, match="nothing to test"):
        cases.results(cases.model(spatial=False)).test_no_spatial_dependence()


SIZE = ("outcome", "log(size)")


@pytest.mark.parametrize(
    ("text", "rows", "value"),
    [
        ("rho_selection = rho_outcome", [{"rho_selection": 1, "rho_outcome": -1}], 0),
        ("rho_selection = rho_outcome = 0", ["rho_selection", "rho_outcome"], 0),
        ("tau=-1e-1, [outcome]log(size) = .5", ["tau", SIZE], [-0.1, 0.5]),
        (
            ["2 * (tau - 1) = -sigma / 4", "rho_outcome"],
            [{"tau": 2, "sigma": 0.25}, "rho_outcome"],
            [2, 0],
        ),
        ("1 - ([outcome]log(size)) + tau = 3 * tau", [{SIZE: 1, "tau": 2}], 1),
        ("[outcome]mean(log(size)) = 1", [("outcome", "mean(log(size))")], 1),
    ],
)
def test_equations_are_the_restrictions_that_they_spell(fit, text, rows, value):
    found, expected = fit.wald_test(text), fit.wald_test(rows, value)
    assert (found.statistic, found.df) == (pytest.approx(expected.statistic), expected.df)


def test_a_wald_test_does_not_depend_on_units(fit):
    scale = np.logspace(-9, 9, len(fit.params))
    values, cov = (
        fit.params.to_numpy() * scale,
        fit.cov_params().to_numpy() * np.outer(scale, scale),
    )
    rescaled = cases.results(cases.model(), values=values, cov=cov).test_no_correlated_effects()
    assert rescaled.statistic == pytest.approx(fit.test_no_correlated_effects().statistic)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["log(size)"], "in both equations"),
        (["wage"], "no parameter 'wage'"),
        ([["tau", "tau"]], "singular"),
        (["log(size) = 0"], r"write \[outcome\]log\(size\)"),
        (["tau = wage"], "no parameter 'wage'"),
        (["tau = tau2"], "no parameter 'tau2'"),
        (["tau * sigma = 1"], "linear equations"),
        (["tau = 1, sigma"], "linear equations"),
        (["2 tau = 1"], "linear equations"),
        (["tau ="], "linear equations"),
        (["(tau = 1)"], "linear equations"),
        (["tau = 1 / 0"], "linear equations"),
        (["tau = 0", 2], "not in both"),
        ([[1, 0]], "a row of"),
        ([[]], "a row of"),
        ([{"tau": "one"}], "a row of"),
        (["tau", [0, 1]], "one finite number"),
        (["tau", "zero"], "one finite number"),
    ],
)
def test_bad_restrictions(fit, arguments, message):
    with pytest.raises(InputError, match=message):
        fit.wald_test(*arguments)
