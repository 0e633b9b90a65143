"""Likelihoods where they are hard to compute or to follow: next to ±1, and nearly flat."""

import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import spsel
from spsel.families.poisson import Poisson


def selected(rows, sigma, strength, seed=0):
    x, z, error, noise = np.random.default_rng(seed).normal(size=(4, rows))
    s = 1 * (0.3 + 0.5 * x + strength * z + error > 0)
    y = 0.3 * x + sigma * (0.5 * error + 0.75**0.5 * noise)
    return pd.DataFrame({"x": x, "z": z, "s": s, "y": np.where(s, y, np.nan)})


@pytest.mark.usefixtures("x64")
def test_the_probability_of_a_count_holds_at_any_correlation():
    """Against Gauss's rule on panels that narrow towards the step in selection's probability."""
    grid = itertools.product([0, 1, 7], [1e-6, 0.23, 1.5], [-1.0, 0.8], [-7, -3, -0.5, 0, 1.5, 4])
    count, sd, index, angle = np.array(list(grid)).T
    step = -index / np.tanh(angle + 1e-9)
    near_step = step + np.outer([-1, 1], np.geomspace(1e-5, 1, 30)).reshape(-1, 1)
    ends = np.sort(np.vstack([near_step.clip(-9, 9), np.linspace(-9, 9, 60)[:, None] + 0 * sd]), 0)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(ends, axis=0) / 2
    u = ends[:-1] + half * (1 + nodes[:, None, None])
    terms = stats.poisson.logpmf(count, np.exp(0.2 + sd * u)) + stats.norm.logpdf(u)
    terms += special.log_ndtr(index * np.cosh(angle) + np.sinh(angle) * u)
    exact = special.logsumexp(terms, (0, 1), half * weights[:, None, None])

    counts = Poisson(count, count >= 0, 0 * count)
    found = jax.jit(counts.log_probability)(0.2 + 0 * sd, sd, index, angle)
    np.testing.assert_allclose(found, exact, atol=2e-5)


@pytest.mark.slow
def test_counts_near_a_million_give_the_fit_of_their_logarithm():
    data = selected(800, 0.23, 0.8)
    data["count"] = np.random.default_rng(1).poisson(1e6 * np.exp(data["y"].fillna(0)))
    data["count"] = data["count"].where(data["s"] == 1)
    counts = spsel.SampleSelection("s ~ x + z", "count ~ x", data, family="poisson").fit("ml")
    logs = spsel.SampleSelection("s ~ x + z", "log(count) ~ x", data).fit("ml")
    np.testing.assert_allclose((counts.params - logs.params) / logs.bse, 0, atol=0.01)
    np.testing.assert_allclose(counts.bse, logs.bse, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_profile_of_tau_follows_its_curve_through_a_flat_likelihood(seed):
    data = selected(150, 1.0, 0.1, seed)
    with warnings.catch_warnings(action="ignore", category=spsel.IdentificationWarning):
        fit = spsel.SampleSelection("s ~ x + z", "y ~ x", data).fit("ml")
    seen = data["s"].to_numpy() == 1
    x, z, y = data[["x", "z", "y"]].to_numpy().T

    def loss(params, tau):
        index = params[0] + params[1] * x + params[2] * z
        sigma = np.hypot(tau, np.exp(params[5]))
        error = (y - params[3] - params[4] * x)[seen] / sigma
        given = (sigma * index[seen] + tau * error) / np.exp(params[5])
        of_seen = special.log_ndtr(given) - error**2 / 2 - np.log(sigma * np.sqrt(2 * np.pi))
        return -of_seen.sum() - special.log_ndtr(-index[~seen]).sum()

    start = np.append(fit.params.to_numpy()[:5], 0.0)
    for end in fit.conf_int(method="profile").loc["error", "tau"]:
        statistic = 2 * (fit.llf + optimize.minimize(loss, start, (end,)).fun)
        assert statistic == pytest.approx(stats.chi2(1).ppf(0.95), abs=0.02)
