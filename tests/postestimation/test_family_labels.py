"""The tests, ranges, warnings and refusals that must know the labels of every kind of model."""

import numpy as np
import pytest
import results_cases as cases

import spsel
from spsel.design.description import describe
from spsel.estimators.posterior import _findings
from spsel.model.problem import build_problem

DATA = cases.panel()[0]
BINARY = {"data": DATA.assign(y=1 * (DATA["y"] > 0)), "family": "probit", "outcome": "y ~ x"}


@pytest.mark.parametrize(
    ("test", "pattern"),
    [
        ("test_no_selection", "tau"),
        ("test_no_spatial_dependence", "rho"),
        ("test_no_correlated_effects", r"(W\()?mean"),
    ],
)
def test_both_regimes_are_tested(test, pattern):
    fit = cases.results(cases.model("switching"))
    own = fit.params.index.get_level_values("term").str.match(pattern)
    values, cov = fit.params.to_numpy()[own], fit.cov_params().to_numpy()[own][:, own]
    found = getattr(fit, test)()
    assert found.df == own.sum() >= 2
    assert found.statistic == pytest.approx(values @ np.linalg.solve(cov, values))


def admissible_ranges(facts):
    return {label: each.support for label, each in facts.parameters.items()}


def test_every_bounded_parameter_has_its_range(x64):
    design = cases.model("switching", **BINARY).design
    ranges = admissible_ranges(describe(design))
    for block, term in build_problem(design).labels:
        if block in ("spatial", "error") and not term.startswith("unit_cov"):
            assert ranges[block, term] == pytest.approx((0 if "unit_var" in term else -1, 1))
    ranges = admissible_ranges(describe(cases.model("switching").design))
    assert ranges["error", "sigma_1"] == ranges["error", "unit_var_outcome_0"] == (0, np.inf)
    assert ranges["error", "tau_1"] == (-np.inf, np.inf)


def test_a_regime_at_its_bound_is_named(x64):
    problem = build_problem(cases.model("switching").design)
    edge = [term in ("correlation_1", "rho_outcome_0") for _, term in problem.labels]
    rho, correlation = map(str, _findings(np.tile(0.995 * np.array(edge), (4, 1)), problem, False))
    assert "rho_outcome_0" in rho and "correlation_1" in correlation


@pytest.mark.parametrize("option", [{"algorithm": 2}, {"imputation": "marginal"}])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": "switching"}, "switching regression"),
        (BINARY, "binary outcome"),
        ({"dependence": ("lag", "error")}, "dependence='lag'"),
    ],
)
def test_the_papers_samplers_are_for_its_model(option, changes, message):
    with pytest.raises(spsel.InputError, match=f"not for .*{message}"):
        cases.model(**changes).fit("bayes", **option)
