"""Maximum likelihood for switching regressions and binary outcomes."""

import json

import dense
import numpy as np
import pandas as pd
import pytest
from issued import matching, warned
from ml_expected import MROZ_BINARY
from scipy import optimize, stats
from twostep_cases import kinds_of, two_regimes

import spsel


def assert_matches_r(fit, expected, labels):
    assert kinds_of(fit) <= {spsel.SpecificationWarning}  # real errors are not normal
    np.testing.assert_allclose(fit.params[labels], expected["coef"], rtol=0, atol=1e-5)
    np.testing.assert_allclose(fit.bse[labels], expected["se"], rtol=1e-5)
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-6)


def terms(fit, block):
    return [(block, term) for term in fit.params[block].index]


@pytest.mark.filterwarnings("ignore::spsel.SpecificationWarning")
def test_switching_matches_r(reference):
    r = json.loads((reference / "family.json").read_text())["switching"]
    data = pd.read_csv(reference / r["data"])
    fit = spsel.SwitchingRegression(r["selection"], r["outcome"], data).fit("ml")
    labels = terms(fit, "selection")
    for e in (0, 1):
        labels += [*terms(fit, f"outcome_{e}"), ("error", f"sigma_{e}")]
        labels += [("error", f"correlation_{e}")]
    assert set(fit.params.index) == {*labels, ("error", "tau_0"), ("error", "tau_1")}
    assert_matches_r(fit, r, labels)


def test_a_binary_selected_outcome_matches_r():
    formulas = "lfp ~ age + kids5 + educ + nwifeinc", "I(hours >= 1500) ~ age + educ + exper"
    model = spsel.SampleSelection(*formulas, spsel.datasets.mroz(), family="probit")
    fit = model.fit("ml", cov_type="opg")
    labels = [*terms(fit, "selection"), *terms(fit, "outcome"), ("error", "correlation")]
    assert_matches_r(fit, MROZ_BINARY, labels)
    assert list(fit.check().index) == ["tails", "skewness", "variance", "curve"]
    with pytest.raises(spsel.InputError, match="plot_probabilities"):
        fit.plot_residuals()


def probit_rows(theta, data):
    """By Owen's T: for a treatment with 7 parameters, and for two regimes with 9."""
    x, z, s, b = data[["x", "z", "s", "b"]].to_numpy(float).T
    index, (q, p) = theta[0] + theta[1] * x + theta[2] * z, 2 * np.stack([s, b]) - 1
    if len(theta) == 7:
        mean, r = theta[3] + theta[4] * x + theta[5] * s, theta[6]
    else:
        mean = np.where(s, theta[5] + theta[6] * x, theta[3] + theta[4] * x)
        r = np.where(s, theta[8], theta[7])
    return np.log(dense.bivariate_cdf(q * index, p * mean, q * p * r))


@pytest.mark.parametrize("kind", [spsel.TreatmentSelection, spsel.SwitchingRegression])
def test_binary_outcomes_maximise_a_likelihood_written_apart(kind):
    data, outcome = two_regimes(), "b ~ x + s" if kind is spsel.TreatmentSelection else "b ~ x"
    model = kind("s ~ x + z", outcome, data, family="probit", sample_weights="w")
    fit = model.fit(cluster="g", cov_type="robust")
    weight = data["w"].to_numpy()
    labels = [label for label in fit.params.index if "tau" not in label[1]]
    theta = fit.params[labels].to_numpy()

    def scores(theta):
        return dense.differences(lambda t: weight * probit_rows(t, data), theta, 1e-4)

    assert (fit.method, fit.warnings) == ("ml", ())
    assert fit.llf == pytest.approx(weight @ probit_rows(theta, data), abs=1e-7)
    bread = np.linalg.inv(-dense.differences(lambda t: scores(t).sum(0), theta, 1e-4))
    assert np.linalg.eigvalsh(bread).min() > 0
    np.testing.assert_allclose(bread @ scores(theta).sum(0), 0, atol=1e-6)
    sums = pd.DataFrame(scores(theta)).groupby(data["g"]).sum().to_numpy() @ bread
    expected = sums.T @ sums * 60 / 59
    np.testing.assert_allclose(fit.cov_params().loc[labels, labels], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
def test_a_correlation_at_its_bound_is_flagged():
    data = two_regimes(correlations=(0.3, -1))
    binary = spsel.SampleSelection("s ~ x + z", "b ~ x", data, family="probit").fit()
    assert kinds_of(binary) == {spsel.BoundaryWarning, spsel.ConvergenceWarning}
    fit = spsel.SwitchingRegression("s ~ x + z", "y ~ x", data).fit("ml")
    assert kinds_of(fit) == {spsel.BoundaryWarning, spsel.ConvergenceWarning}
    warned(fit.warnings, spsel.BoundaryWarning, "correlation", -1, "regime 1")
    assert fit.bse.isna().all() and abs(fit.params["error", "correlation_0"]) < 0.9


@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
@pytest.mark.slow
def test_the_highest_peak_in_two_correlations_is_found():
    """No regressor is excluded, so there are often several. SciPy climbs from every quadrant."""

    def loss(theta, x, s, y):
        level, slope, sigma, r = np.where(s, theta[6:, None], theta[2:6, None])
        u = (y - level - slope * x) / sigma
        given = (2 * s - 1) * (theta[0] + theta[1] * x + r * u) / np.sqrt(1 - r**2)
        return (u**2 / 2 + np.log(sigma * np.sqrt(2 * np.pi)) - stats.norm.logcdf(given)).sum()

    rivals, bounds = 0, [(None, None)] * 2 + [(-5, 5), (-5, 5), (0.1, 5), (-0.99, 0.99)] * 2
    for seed in range(4):
        data = two_regimes(seed, excluded=0)
        fit = spsel.SwitchingRegression("s ~ x", "y ~ x", data).fit("ml")
        given = tuple(data[["x", "s", "y"]].to_numpy().T)
        starts = [
            [0.2, 0.7, a - 0.8, 0.6 + a / 2, 1, a, 0.1 - b, 0.6 + b / 2, 1, b]
            for a in (-0.7, 0.7)
            for b in (-0.7, 0.7)
        ]
        found = [optimize.minimize(loss, t, given, bounds=bounds, tol=1e-12).fun for t in starts]
        assert fit.llf == pytest.approx(-min(found), abs=1e-5)
        close = [value for value in found if 1e-3 < value - min(found) < 1.9]
        assert not close or matching(fit.warnings, spsel.IdentificationWarning, "second", "peak")
        rivals += bool(close)
    assert rivals


def test_a_pooled_panel_is_clustered_and_has_no_unit_terms():
    data = two_regimes().assign(t=np.arange(600) // 60)
    panel = spsel.SwitchingRegression("s ~ x + z", "y ~ x", data, unit="g", time="t", mundlak=False)
    fit = panel.fit("ml")
    pooled = spsel.SwitchingRegression("s ~ x + z", "y ~ x", data)
    plain = pooled.fit("ml", cluster="g", cov_type="robust")
    pd.testing.assert_frame_equal(fit.cov_params(), plain.cov_params(), rtol=1e-7)
