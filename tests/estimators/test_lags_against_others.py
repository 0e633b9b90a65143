"""The posterior of lag models, against spreg's maximum likelihood and against NUTS."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from posterior_cases import POINTS, assert_same_posterior
from scipy import linalg, spatial

import spsel
from spsel.bayes.samplers.diagnostics import effective_size

pytestmark = pytest.mark.slow

SELECTED, UNSELECTED, NEIGHBOURS = 900, 12, 5
SLOPES = {"x1": 1.0, "x2": -0.5}
TERMS = [("outcome", name) for name in ("Intercept", *SLOPES)]
TERMS += [("spatial", "rho_outcome"), ("error", "sigma")]

MONTE_CARLO = 4.5  # standard errors of a chain's mean
# A posterior and a likelihood's maximum differ by terms of order 1 / √n, which is 0.033 here.
# The largest is sigma's: ML ignores the degrees of freedom, which costs about 0.14 of its error.
MEAN_ALLOWANCE = 0.2  # standard errors of the estimate
ERROR_ALLOWANCE = 0.05  # share of a standard error: spreg's come from the expected information


def nearest(rng, sites):
    points, matrix = rng.random((sites, 2)), np.zeros((sites, sites))
    found = spatial.KDTree(points).query(points, NEIGHBOURS + 1)[1][:, 1:]
    np.put_along_axis(matrix, found, 1 / NEIGHBOURS, axis=1)
    return matrix


@pytest.fixture(scope="module")
def fits():
    """The posterior, spreg's estimates of `TERMS` and their covariance, and its multipliers.

    The few unselected rows are linked only to each other, and the prior holds tau near 0. So both
    programs have the same likelihood for the outcome, though spreg sees only the selected rows.
    """
    spreg, libpysal = map(pytest.importorskip, ("spreg", "libpysal"))
    rng, rows = np.random.default_rng(0), SELECTED + UNSELECTED
    w = linalg.block_diag(nearest(rng, SELECTED), nearest(rng, UNSELECTED))
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["z", *SLOPES])
    data["x1"] += 2  # off centre, so that the intercept moves with the slope and with rho
    x, seen = data[list(SLOPES)].to_numpy(), np.arange(rows) < SELECTED
    shocks = 1 + x @ list(SLOPES.values()) + rng.normal(0, 1.5, rows)
    y = np.linalg.solve(np.eye(rows) - 0.6 * w, shocks)

    data = data.assign(s=1 * seen, y=np.where(seen, y, np.nan))
    model = spsel.SampleSelection(
        "s ~ z", "y ~ x1 + x2", data, w_outcome=w, dependence=("error", "lag")
    )
    fit = model.fit("bayes", draws=2500, prior=spsel.JointPrior(error_correlation=(200, 200)))

    with warnings.catch_warnings(action="ignore"):  # of the two components, and of sparse formats
        whole, part = map(libpysal.weights.full2W, (w, w[np.ix_(seen, seen)]))
        ml = spreg.ML_Lag(y[seen, None], x[seen], part, method="LU", spat_impacts=None)
    sigma = np.sqrt(float(np.squeeze(ml.sig2)))
    to_sigma = np.diag([1, 1, 1, 1, 1 / (2 * sigma)])  # spreg's last parameter is the variance
    multipliers = functools.partial(spreg.spmultiplier, whole, method="full")
    return fit, np.append(ml.betas, sigma), to_sigma @ ml.vm1 @ to_sigma, multipliers


def assert_agrees(means, sds, by_chain, estimates, errors):
    """``by_chain`` is (chains, draws, values), and gives the Monte Carlo errors."""
    standard = (by_chain - by_chain.mean(axis=(0, 1))) / by_chain.std(axis=(0, 1))
    of_mean = 1 / np.sqrt(effective_size(standard))
    of_sd = (standard**2).std(axis=(0, 1)) / (2 * np.sqrt(effective_size(standard**2)))
    assert max(of_mean.max(), of_sd.max()) < 0.025  # or the test could not fail
    gaps, ratios = np.asarray((means - estimates) / errors), np.asarray(sds / errors)
    np.testing.assert_array_less(np.abs(gaps), MEAN_ALLOWANCE + MONTE_CARLO * of_mean)
    np.testing.assert_array_less(np.abs(ratios - 1), ERROR_ALLOWANCE + MONTE_CARLO * of_sd)


def chains_of(fit, draws):
    return np.reshape(draws, (fit.settings["chains"], fit.settings["draws"], -1))


def test_the_parameters_are_spregs(fits):
    fit, estimates, cov, _ = fits
    by_chain = chains_of(fit, fit.draws[TERMS].to_numpy())
    assert_agrees(fit.params[TERMS], fit.bse[TERMS], by_chain, estimates, np.sqrt(np.diag(cov)))


@pytest.mark.parametrize("name", SLOPES)
def test_the_marginal_effects_are_spregs(fits, name):
    fit, estimates, cov, multipliers = fits
    places = [TERMS.index(("outcome", name)), TERMS.index(("spatial", "rho_outcome"))]
    (slope, rho), step = estimates[places], 1e-4
    low, middle, high = (
        np.array([found["adi"], found["aii"], found["ati"]])
        for found in map(multipliers, (rho - step, rho, rho + step))
    )
    # spreg gives the effects no standard errors, so its covariance goes through the delta method.
    jacobian = np.column_stack([middle, slope * (high - low) / (2 * step)])
    errors = np.sqrt(np.diag(jacobian @ cov[np.ix_(places, places)] @ jacobian.T))

    table = fit.marginal_effects(name, on="outcome", draws=len(fit.draws))
    table = table.droplevel(["on", "variable"]).loc[["direct", "spillover", "total"]]
    linearised = chains_of(fit, fit.draws[TERMS].to_numpy()[:, places] @ jacobian.T)
    assert_agrees(table["estimate"], table["std_error"], linearised, slope * middle, errors)


def test_nuts_agrees_with_gibbs_under_lags_in_both_equations():
    w = spsel.Weights.from_coordinates(POINTS, "east", "north", k=3)
    model = spsel.simulate.on_weights(w, 3, dependence="lag", seed=0).model()
    assert all(equation.lag for equation in model.design.system.equations)
    nuts = model.fit("bayes", sampler="nuts", chains=1, warmup=300, draws=1500)
    assert_same_posterior(nuts, model.fit("bayes", draws=2000))
