"""The two-step for switching regressions and lags, against dense algebra and separate fits."""

import functools
from dataclasses import replace
from unittest import mock

import dense
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from twostep_cases import first_stage, fitted, panel_of, result_of, two_regimes

import spsel
from spsel._utils.compiling import Program
from spsel.checks.residuals import Residuals
from spsel.estimators.covariances.stacked import Stacked
from spsel.estimators.twostep import validity
from spsel.estimators.twostep.fit import TwoStep
from spsel.estimators.twostep.linearisation import Linearisation
from spsel.estimators.twostep.parameters import Across, Parameters, Regime, Selection
from spsel.model.problem import build_problem

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::spsel.WeightsWarning"),
]

SOURCES = "auto", "mean", "residuals"
OWN = ["tau", "sigma", "correlation"]


def labels_of(fit, end=""):
    found = [("outcome" + end, term) for term in fit.params["outcome" + end].index]
    return found + [("error", name + end) for name in OWN if ("error", name + end) in fit.params]


@pytest.mark.parametrize(
    ("method", "weights", "options"),
    [("twostep", None, {}), ("twostep", "w", {"cluster": "g"}), ("nlls", None, {})],
)
def test_each_regime_is_a_sample_selection_fit(method, weights, options):
    data, formulas = two_regimes(), ("y ~ x", "y ~ x + I(x**2)")
    model = spsel.SwitchingRegression("s ~ x + z", formulas, data, sample_weights=weights)
    fit = model.fit(method, **options)
    assert fit.warnings == () and not any("regimes" in term for _, term in fit.params.index)
    residuals = Residuals(fit._estimate, model.design)
    for e, formula in enumerate(formulas):
        seen = (data["s"] == e).to_numpy()
        own = data.assign(s=1 * seen)
        alone = spsel.SampleSelection("s ~ x + z", formula, own, sample_weights=weights)
        alone = alone.fit(method, **options)
        ours, theirs = labels_of(fit, f"_{e}"), labels_of(alone)
        sign = np.array([2 * e - 1 if t in ("tau", "correlation") else 1 for _, t in theirs])
        np.testing.assert_allclose(sign * fit.params[ours], alone.params[theirs], atol=1e-9)
        cov = np.outer(sign, sign) * fit.cov_params().loc[ours, ours]
        # The baseline's G / (G - 1) counts the rows of both regimes.
        rtol = 1e-2 if method == "nlls" else 1e-7
        np.testing.assert_allclose(cov, alone.cov_params().loc[theirs, theirs], rtol, 1e-12)
        expected = Residuals(alone._estimate, alone._design).normal(seen)
        np.testing.assert_allclose(residuals.normal(seen), expected, atol=1e-8)


def test_ordered_switching_has_a_least_squares_fit_for_each_level():
    data = two_regimes()
    data["s"] += (data["s"] == 1) & (data["z"] + data["w"] > 2)
    fit = spsel.SwitchingRegression("s ~ x + z", "y ~ x", data, selection_family="ordered").fit()
    slopes = fit.params["selection"]
    ends = np.array([-np.inf, slopes["cut_1"], slopes["cut_2"], np.inf])
    index = data[["x", "z"]] @ slopes[["x", "z"]]
    for level, rows in data.groupby("s"):
        control = stats.truncnorm.mean(*(ends[level + j] - index[rows.index] for j in (0, 1)))
        columns = np.column_stack([np.ones(len(rows)), rows["x"], control])
        expected = np.linalg.lstsq(columns, rows["y"])[0]
        np.testing.assert_allclose(fit.params[labels_of(fit, f"_{level}")[:3]], expected, atol=1e-7)


def test_the_regimes_covary_as_in_a_stacked_sandwich():
    data = two_regimes()
    fit = spsel.SwitchingRegression("s ~ x + z", "y ~ x", data).fit(cluster="g", cov_type="robust")
    labels = [("selection", term) for term in ("Intercept", "x", "z")]
    labels += labels_of(fit, "_0")[:3] + labels_of(fit, "_1")[:3]
    theta, s = fit.params[labels].to_numpy(), data["s"].to_numpy()
    x = np.column_stack([np.ones(len(s)), data[["x", "z"]]])

    def columns(theta):
        own = np.column_stack([x[:, :2], dense.mills(x @ theta[:3], s)])
        return np.hstack([own * (s[:, None] == e) for e in (0, 1)])

    def terms(moved):
        residual = data["y"].to_numpy() - columns(moved) @ moved[3:]
        scores = x * dense.mills(x @ moved[:3], s)[:, None]
        return np.hstack([scores, columns(theta) * residual[:, None]])

    bread = np.linalg.inv(dense.differences(lambda t: terms(t).sum(0), theta))
    sums = pd.DataFrame(terms(theta)).groupby(data["g"]).sum().to_numpy() @ bread.T
    expected = sums.T @ sums * 60 / 59
    np.testing.assert_allclose(fit.cov_params().loc[labels, labels], expected, atol=1e-9)


@functools.cache
def switching():
    """The sample panel as the treated regime. The other shares some of its errors."""
    panel, full = panel_of("sample"), panel_of("treatment")
    second = np.array([0.0, 0.5, 0.0, 1.5, 0.0, 0.0, 0.3])
    xi = panel.draw_errors(np.random.default_rng(1), 1, dense.TRUE_TOTAL, dense.TRUE_UNIT)[1, :, 0]
    y = 0.5 * full.error(dense.TRUE_FIRST, dense.TRUE_SECOND) + dense.inverse(panel.m, 0.3) @ xi
    y += panel.mean(dense.TRUE_FIRST, second, panel.s)
    panel = replace(panel, frame=panel.frame.assign(y=np.where(panel.s, panel.y, y)))
    weights = dict(zip(("w", "w_outcome"), panel.weights, strict=True))
    formulas = dense.SELECTION, dense.OUTCOME["sample"]
    options = {"unit": "unit", "time": "period"} | weights | dense.AS_IN_THE_PAPER
    model = spsel.SwitchingRegression(*formulas, panel.frame, **options)
    return panel, TwoStep(build_problem(model.design), first_stage()[0], "residuals")


def across_regimes(panel, value):
    """Cov(ξ_0, ξ_1) and Cov(μ_0, μ_1) from their moments, given all other parameters."""
    first = np.append(value["selection"], value["spatial", "rho_selection"])
    s, eye = panel.s, np.eye(len(panel.s))
    error, r_a = value["error"], dense.inverse(panel.w, first[-1])
    a = r_a @ (eye + error["unit_var_selection"] * (panel.same_unit - eye)) @ r_a.T
    sd, r, u, k = np.sqrt(np.diag(a)), 0, 0, 0
    for e in (0, 1):
        own, rho = s == e, value["spatial", f"rho_outcome_{e}"]
        r_e = own[:, None] * dense.inverse(panel.m, rho)
        cov = error[f"tau_{e}"] * eye + error[f"unit_cov_{e}"] * (panel.same_unit - eye)
        u += own * panel.error(first, np.append(value[f"outcome_{e}"], [0, rho]))
        r, k = r + r_e, k + r_e @ cov @ r_a.T / sd
    found = []
    for weight, shared in ((panel.m + panel.m.T, eye), (1 * panel.same_unit, panel.same_unit)):
        pairs = i, j = np.array(np.nonzero(weight * (s[:, None] < s)))
        z, correlation = (panel.index(first) / sd)[pairs], a[i, j] / (sd[i] * sd[j])
        hessian = dense.pair_probability(z, s[pairs], correlation)[2]
        excess = u[i] * u[j] - np.einsum("ap,abp,bp->p", k[i, pairs], hessian, k[j, pairs])
        found.append(weight[i, j] @ excess / (weight[i, j] @ (r @ shared @ r.T)[i, j]))
    return np.array(found)


def test_the_covariances_across_regimes_and_their_slopes_equal_dense_formulas():
    panel, fit = switching()
    parameters, index = fit.solution.parameters, pd.MultiIndex.from_tuples(fit.problem.labels)
    values, to_user = parameters.reported(fit.problem.units)
    value = pd.Series(values, index)

    def reported(value):
        total = value["error"][["correlation_regimes", "sigma_0", "sigma_1"]].prod()
        return np.array([total, value["error", "unit_cov_regimes"]])

    np.testing.assert_allclose(reported(value), across_regimes(panel, value), atol=1e-6)

    # Along any direction in which the two equations keep holding, so do the dense ones.
    places = parameters.places()
    step = np.random.default_rng(0).normal(size=len(fit.stages.free)) * fit.stages.free
    for regime in places.regimes:
        step[regime.rho_errors] = step[regime.rho]
    across = np.hstack(places.across[:2])
    linear = Linearisation(fit.stages.equations, parameters, fit.stages.free)
    slopes = Stacked(linear.free, 0, (), tuple(linear.slopes(False))).concentrated[across]
    step[across] -= np.linalg.solve(slopes[:, across], slopes @ step)

    def along(function):
        moved = to_user @ step
        return dense.differences(lambda t: function(value + t * moved), np.zeros(1))

    expected = along(lambda at: across_regimes(panel, at))
    np.testing.assert_allclose(along(reported), expected, rtol=1e-5)


def test_a_regime_on_a_network_is_a_sample_selection_fit():
    both, alone = result_of(switching()[1]), fitted("sample", "residuals")
    ours = [*labels_of(both, "_1"), ("spatial", "rho_outcome_1"), ("error", "unit_cov_1")]
    theirs = [*labels_of(alone), ("spatial", "rho_outcome"), ("error", "unit_cov")]
    np.testing.assert_allclose(both.params[ours], alone.params[theirs], atol=1e-7)
    noise = np.hypot(*(fit.details["simulation_noise"] for fit in (both, alone)))
    np.testing.assert_allclose(both.bse[ours], alone.bse[theirs], rtol=3 * noise)
    assert (both.bse.drop(both.details.get("projected", []), level="term") > 0).all()
    assert len(both.details["regimes"]) == 2


@given(st.lists(st.floats(-1.5, 1.5), min_size=15, max_size=15), st.booleans())
def test_any_moments_are_moved_to_valid_covariances(numbers, has_groups):
    tau, unit, group = np.split(np.array(numbers), [3, 9])
    group *= has_groups
    selection = Selection(None, None, unit_variance=unit[0], group_variance=group[0])
    regimes = tuple(
        Regime(None, tau[e : e + 1])._replace(
            unit_covariance=unit[1 + e],
            unit_variance=unit[3 + e],
            group_covariance=group[1 + e],
            group_variance=group[3 + e],
        )
        for e in (0, 1)
    )
    valid = validity.nearest_valid(
        Parameters(selection, regimes, Across(tau[2], unit[5], group[5]))
    )
    lasting = np.array([valid.unit_covariance(), valid.group_covariance()])
    passing = valid.error_covariance() - lasting.sum(0)
    assert np.linalg.eigvalsh([*lasting, passing]).min() > -1e-7
    np.testing.assert_allclose([regime.covariance for regime in valid.regimes], tau[:2], atol=1e-12)


def test_an_outcome_lag_is_least_squares_on_spread_regressors():
    panel, first = panel_of("sample"), first_stage()[1]
    x = np.column_stack([panel.x[:, :2], panel.frame["fixed"], panel.z_bar])
    lagged = dense.inverse(panel.m, 0.4) @ x @ [1, 2, 2, 1, 0]
    y = 100 + lagged + panel.error(dense.TRUE_FIRST, dense.TRUE_SECOND)
    model = replace(panel, frame=panel.frame.assign(y=y)).model(dependence=("error", "lag"))
    fit = TwoStep(build_problem(model.design), first_stage()[0], "mean")
    value = pd.Series(fit.stages.values, pd.MultiIndex.from_tuples(fit.problem.labels))

    def least_squares(rho):
        z, psi = panel.z_and_psi(first, rho)
        columns = np.column_stack([dense.inverse(panel.m, rho) @ x, psi * dense.mills(z, 1)])
        return np.linalg.lstsq(columns[panel.s == 1], y[panel.s == 1])[:2]

    rho = value["spatial", "rho_outcome"]
    coef, least = least_squares(rho)
    np.testing.assert_allclose([*value["outcome"], value["error", "tau"]], coef, rtol=1e-6)
    assert all(least_squares(rho + step)[1] > least for step in (-1e-4, 1e-4))


def test_under_a_lag_the_mean_and_the_residuals_both_count():
    """Strong regressors spread by 0.5, and the errors not at all."""
    panel = panel_of("sample")
    lagged = dense.inverse(panel.m, 0.5) @ panel.x[:, :2] @ [1, 4]
    y = lagged + np.random.default_rng(0).standard_normal(len(lagged))
    model = replace(panel, frame=panel.frame.assign(y=y)).model(dependence=("error", "lag"))
    fits = (TwoStep(build_problem(model.design), first_stage()[0], x) for x in SOURCES)
    both, mean, residuals = (fit.solution.parameters.regimes[0].rho for fit in fits)
    assert residuals < (residuals + mean) / 2 < both < mean


@pytest.mark.parametrize("method", ["twostep", "ml", "nlls"])
def test_a_new_specification_without_weights_compiles_nothing(method, caplog):
    data = two_regimes()
    spsel.SampleSelection("s ~ x + z", "y ~ x", data).fit(method)
    with jax.log_compiles(), mock.patch.object(Program, "_first_call", side_effect=AssertionError):
        spsel.SampleSelection("s ~ x + z + w", "y ~ x + g + w", data[25:]).fit(method)
    assert "Compiling" not in caplog.text
