"""Stage 2, the error components and their covariance against dense algebra.

The panel is unbalanced, and its two networks are asymmetric and change every period.
"""

import functools
from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from issued import warned
from scipy import optimize
from twostep_cases import first_stage, fitted, panel_of, result_of, two_step

import spsel
from spsel.estimators.twostep import covariances, own_noise, persistence

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::spsel.WeightsWarning"),
]

KINDS = ["sample", "treatment"]
CASES = [(kind, rho_from) for kind in KINDS for rho_from in ("mean", "residuals")]
EFFECTS = ["unit_var_selection", "unit_cov", "unit_var_outcome"]


def labels_of(result):
    """The labels of the dense code's ``first`` and ``second``."""
    first, second = ([(b, t) for t in result.params[b].index] for b in ("selection", "outcome"))
    tail = [("error", "tau"), ("spatial", "rho_outcome")]
    return [*first, ("spatial", "rho_selection")], second + tail


@functools.cache
def dense_fit(kind, rho_from):
    """``second``, the errors' rho, and the entries of the covariances of xi and mu."""
    panel, first = panel_of(kind), first_stage()[1]
    by_mean = panel.minimise(first) if rho_from == "mean" else None

    def second_at(rho):
        return panel.least_squares(first, rho)[0] if by_mean is None else by_mean

    rho = optimize.brentq(
        lambda rho: panel.neighbour_moment(first, second_at(rho), rho), 0.0, 0.8, xtol=1e-9
    )
    second = second_at(rho)
    total = 1, second[-2], panel.variance(first, second, rho)
    return second, rho, total, dense.nearest_valid(total, panel.unit_effects(first, second, rho))


@pytest.mark.parametrize(("kind", "rho_from"), CASES)
def test_estimates_equal_the_dense_formulas(kind, rho_from):
    result, (second, rho_error, total, unit) = fitted(kind, rho_from), dense_fit(kind, rho_from)
    close = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-6)
    close(result.params[labels_of(result)[1]], second)
    close(result.details.get("rho_outcome_residuals", second[-1]), rho_error)
    error, sigma = result.params["error"], np.sqrt(total[2])
    close(error[["sigma", "correlation"]], [sigma, total[1] / sigma])
    close(error[EFFECTS], unit)
    assert (result.details["algebra"], result.details["algebra_error"]) == ("exact", 0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_default_takes_rho_from_within_units_as_the_dense_formulas_do(kind):
    panel, first = panel_of(kind), first_stage()[1]
    rho = optimize.brentq(lambda rho: panel.within_units(first, rho)[-1], 0.05, 0.8, xtol=1e-9)
    second, variance, unit_variance, _ = panel.within_units(first, rho)
    fit = two_step(panel, "auto")
    raw = fit.solution.parameters.reported(fit.problem.units)[0]
    values = pd.Series(raw, pd.MultiIndex.from_tuples(fit.problem.labels))
    estimates = [*values["outcome"], values["error", "tau"], values["spatial", "rho_outcome"]]
    np.testing.assert_allclose(estimates, second, atol=1e-6)
    components = values["error"][["sigma", "unit_var_outcome"]]
    np.testing.assert_allclose(components, [variance**0.5, unit_variance], atol=1e-6)


def dense_covariance(kind, rho_from, draws=12_000):
    """The covariance of (first, second), with the three moments from simulated data sets."""
    panel, (_, first, v) = panel_of(kind), first_stage()
    second, rho_error, total, unit = dense_fit(kind, rho_from)
    seen, k = panel.seen(panel.s), len(first)

    def jacobian(s):
        both = np.append(first, second)
        return dense.differences(lambda p: panel.mean(p[:k], p[k:], s), both)

    j_a, j_b = np.split(jacobian(panel.s)[seen], [k], axis=1)
    h, g = j_b.T @ j_b, j_b.T @ j_a

    rng = np.random.default_rng(1)
    xi = panel.draw_errors(rng, draws, total, unit)
    latent = panel.index(first)[:, None] + dense.inverse(panel.w, first[-1]) @ xi[0]
    s, u = (latent > 0).astype(int), dense.inverse(panel.m, rho_error) @ xi[1]
    z, psi = panel.z_and_psi(first, rho_error)
    ratio, loading = dense.mills(z[:, None], s), second[-2] * psi[:, None]
    nu = np.where(panel.seen(s), u - loading * ratio, 0)
    gradient = sum(
        jacobian(np.full(len(z), state))[:, k:].T @ (nu * (s == state)) for state in (0, 1)
    )
    if rho_from == "residuals":
        # The neighbours' moment takes rho's row. Var(xi_B) is concentrated out of it.
        row = dense.differences(
            lambda p: panel.neighbour_moment(p[:k], p[k:], p[-1]), np.append(first, second)
        )
        g[-1], h[-1] = -row[:k], -row[k:]
        pairs, weight = panel.neighbours
        squares = nu**2 + loading**2 * ratio * (ratio + z[:, None])
        own = (dense.inverse(panel.m, rho_error) ** 2).sum(1)[:, None]
        excess = ((squares - total[2] * own) * panel.seen(s)).sum(0) / own[seen].sum()
        given = panel.pair_expectations(first, rho_error, total, unit, pairs)
        states = np.indices((2, 2)).reshape(2, 4).T
        table = np.array([given(state[:, None])[2] for state in states])
        expected = table[2 * s[pairs[0]] + s[pairs[1]], np.arange(len(weight))[:, None]]
        r_b = dense.inverse(panel.m, rho_error)
        slope = (weight * (r_b @ r_b.T)[*pairs])[seen[pairs].all(0)].sum()
        moment = weight @ ((u[pairs].prod(0) - expected) * panel.seen(s)[pairs].all(0))
        gradient[-1] = moment - slope * excess

    scores = panel.period_scores(first, latent, rng)
    score = scores.sum(0)
    between = (score @ score.T - np.einsum("tid,tjd->ij", scores, scores)) / draws
    v_a = v + v @ between @ v
    mixed, h_inverse = gradient @ score.T / draws @ v, np.linalg.inv(h)
    middle = gradient @ gradient.T / draws + g @ v_a @ g.T - mixed @ g.T - g @ mixed.T
    cross = h_inverse @ (mixed - g @ v_a)
    return np.block([[v_a, cross.T], [cross, h_inverse @ middle @ h_inverse.T]]), draws


@pytest.mark.parametrize(("kind", "rho_from"), CASES)
@pytest.mark.slow
def test_murphy_topel_equals_the_dense_formula_within_simulation_error(kind, rho_from, monkeypatch):
    """The dense formula has one variance for the own noise, and no serial correlation."""
    monkeypatch.setattr(covariances, "NOISE_TARGET", 0.015)
    monkeypatch.setattr(covariances, "_MOST_DRAWS", 8192)
    monkeypatch.setattr(persistence, "_GRID", [0.0])
    monkeypatch.setattr(own_noise, "extra_variance", lambda x, *_: np.zeros((2, len(x))))
    result = fitted.__wrapped__(kind, rho_from)
    labels = [label for part in labels_of(result) for label in part]
    expected, draws = dense_covariance(kind, rho_from)
    errors = np.sqrt(np.diag(expected))
    noise = np.hypot(result.details["simulation_noise"], (2 * draws) ** -0.5)
    assert result.details["simulation_noise"] <= 0.02
    np.testing.assert_allclose(result.bse[labels], errors, rtol=4 * noise)  # the largest of 14
    difference = result.cov_params().loc[labels, labels] - expected
    # A variance has twice the relative noise of its root, and this is the largest of 105 entries.
    assert np.abs(difference / np.outer(errors, errors)).max(axis=None) < 4 * 2 * noise


def with_outcome(panel, y):
    return replace(panel, frame=panel.frame.assign(y=y))


def two_valleys(share):
    """An outcome whose unit means spread by a mixture of a negative and a positive rho."""
    panel = panel_of("treatment")
    low, high = (dense.inverse(panel.m, rho) @ panel.x_bar[:, 0] for rho in (-0.9, 0.9))
    noise = np.random.default_rng(0).standard_normal(len(low))
    return with_outcome(
        panel, share * low / low.std() - (1 - share) * high / high.std() + noise / 10
    )


def test_least_squares_finds_the_lower_of_two_minima():
    first, grid, found = first_stage()[1], np.linspace(-0.999, 0.999, 41), []
    for share in (0.4, 0.5, 0.55, 0.6):
        panel = two_valleys(share)
        profile = np.array([panel.least_squares(first, rho)[1] for rho in grid])
        assert np.diff(np.sign(np.diff(profile))).min() < 0  # a ridge between two valleys
        found.append(two_step(panel, "mean").solution.searches[0].minimum.rho)
        assert panel.least_squares(first, found[-1])[1] <= profile.min() + 1e-9
    assert min(found) < -0.5 and max(found) > 0.5


def test_a_mean_that_puts_rho_at_its_bound_is_flagged():
    panel = panel_of("treatment")
    beyond = dense.inverse(panel.m, 0.99999) @ panel.x_bar[:, 0]
    noise = np.random.default_rng(0).standard_normal(len(beyond))
    result = result_of(
        two_step(with_outcome(panel, beyond / beyond.std() + 1e-4 * noise), "mean"), "robust"
    )
    assert result.params["spatial", "rho_outcome"] == pytest.approx(0.999)
    assert np.isnan(result.bse["spatial", "rho_outcome"])
    assert (result.bse["outcome"] > 0).all()
    warned(result.warnings, spsel.BoundaryWarning, "least squares", "rho_outcome", "edge")


@pytest.mark.parametrize("kind", KINDS)
def test_nlls_is_least_squares_without_the_correction(kind):
    panel, first = panel_of(kind), dense.TRUE_FIRST
    expected, seen = panel.minimise(first, corrected=False), panel.seen(panel.s)

    def mean(p):
        return panel.mean(first, np.insert(p, -1, 0), panel.s)[seen]

    jacobian, residual = dense.differences(mean, expected), panel.y[seen] - mean(expected)
    cov = np.linalg.inv(jacobian.T @ jacobian) * (residual @ residual) / (seen.sum() - 6)
    result = panel.model().fit("nlls", cov_type="classical")
    np.testing.assert_allclose(result.params, expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(result.cov_params(), cov, rtol=1e-5)
