import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.diagnostics import split_gelman_rubin
from scipy import signal, stats

from spsel._utils.exceptions import ConvergenceWarning
from spsel.bayes.samplers.diagnostics import (
    MAX_R_HAT,
    check,
    geweke,
    is_enough,
    r_hat,
    rank_r_hat,
    summarize,
    superchain_size,
    tail_size,
)

LABEL = [("error", "tau")]


def autoregression(phi, shape):
    noise = np.random.default_rng(0).normal(size=shape)
    noise[:, 0] /= np.sqrt(1 - phi**2)
    return signal.lfilter([np.sqrt(1 - phi**2)], [1, -phi], noise, axis=1)


@pytest.mark.parametrize("phi", [-0.3, 0.0, 0.8])
def test_an_autoregression_has_its_textbook_figures(phi):
    table = summarize(autoregression(phi, (4, 2000, 20)), [("x", str(j)) for j in range(20)])
    factor = (1 + phi) / (1 - phi)
    expected = {"inefficiency": factor, "mcse": np.sqrt(factor / 8000), "sd": 1, "ac2": phi**2}
    for column, value in expected.items():
        # Geyer's truncation and the centring each leave a bias of up to 2%.
        assert abs(table[column].mean() - value) < 4 * table[column].sem() + 0.02 * value


def test_the_hpd_interval_is_the_shortest_and_not_the_central_one():
    draws = stats.expon.ppf(np.random.default_rng(0).permutation(4000) / 4000).reshape(4, -1, 1)
    row = summarize(draws, LABEL).iloc[0]
    assert [row.hpd_lower, row.hpd_upper] == pytest.approx([0, -np.log(0.05)], abs=0.01)


def test_gewekes_score_is_standard_normal_until_a_chain_drifts():
    draws = autoregression(0.5, (2, 2000, 200))
    assert abs(geweke(draws).std() - 1) < 4 / np.sqrt(2 * 200)
    draws[:, :200] += 1
    assert geweke(draws).min() > 4


def test_good_chains_pass():
    draws = autoregression(0.0, (4, 500, 1))
    assert is_enough(draws)
    assert check(summarize(draws, LABEL)) == ()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: x + np.arange(4)[:, None, None], "R-hat"),
        (lambda x: x[:, :50], "effective draws"),
        (lambda x: x * 0 + 0.1, "constant"),
        (lambda x: np.where(x > 2, np.nan, x), "not finite"),
        (lambda x: x[:1, :1], "too few"),
        (lambda x: x * np.array([1, 1, 1, 0.4])[:, None, None], "R-hat"),
    ],
)
def test_bad_chains_are_named(spoil, words):
    draws = spoil(autoregression(0.0, (4, 500, 1)))
    (alert,) = check(summarize(draws, LABEL))
    assert not is_enough(draws)
    assert isinstance(alert, ConvergenceWarning)
    assert words in str(alert)
    assert "error: tau" in str(alert)


@given(st.integers(-100, 100), st.floats(-100, 100))
def test_diagnostics_do_not_depend_on_units(power, shift):
    draws = autoregression(0.5, (2, 200, 1))
    columns = ["ess", "r_hat", "geweke", "ac1", "ess_tail"]
    moved = summarize((draws + shift) * 10.0**power, LABEL)
    table = summarize(draws, LABEL)
    np.testing.assert_allclose(moved[columns], table[columns], rtol=1e-6)
    # Folded, the two middle draws tie, and rounding decides which ranks first.
    np.testing.assert_allclose(moved["r_hat_rank"], table["r_hat_rank"], rtol=1e-3)


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
@pytest.mark.parametrize("phi", [-0.9, 0.0, 0.8])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: np.exp(3 * x[:, 1:]),
        lambda x: x.round(1),
        lambda x: x * np.array([1, 1, 1, 0.8])[:, None, None],
    ],
    ids=["normal", "skewed and odd", "tied", "narrow chain"],
)
def test_rank_r_hat_and_tail_size_agree_with_arviz(phi, change):
    import arviz
    import xarray

    draws = change(autoregression(phi, (4, 2000, 3)))
    table = summarize(draws, [("x", str(j)) for j in range(3)])
    posterior = xarray.Dataset({"x": (("chain", "draw", "term"), draws)})
    np.testing.assert_allclose(table["r_hat_rank"], arviz.rhat(posterior)["x"], rtol=1e-4)
    # NumPyro and ArviZ end the sum of autocorrelations half a pair of lags apart.
    tail = arviz.ess(posterior, method="tail", prob=(0.05, 0.95))["x"]
    np.testing.assert_allclose(table["ess_tail"], tail, rtol=0.03)


def test_over_relaxation_does_not_pass_for_precise_limits():
    draws = autoregression(-0.98, (4, 1000, 1))
    table = summarize(draws, LABEL)
    assert table["ess"].item() > 4000 and table["r_hat"].item() < 1.01
    assert not is_enough(draws)
    assert "effective draws in the tails" in str(check(table)[0])


@pytest.mark.parametrize("cut", [-2, 0, 2])
def test_a_well_mixed_indicator_passes(cut):
    draws = 1.0 * (autoregression(0.0, (4, 500, 1)) > cut)
    assert is_enough(draws) and check(summarize(draws, LABEL)) == ()


@pytest.mark.quick
def test_a_tail_that_one_chain_never_visits_still_counts():
    draws = autoregression(0.0, (4, 500, 1))
    draws[1:, 100:140] -= 10  # so the lower tail is three long visits
    assert tail_size(draws) < 100


def test_many_chains_share_at_least_eight_starts_equally():
    sizes = {1: 1, 4: 1, 15: 1, 16: 2, 17: 1, 20: 2, 24: 3, 100: 10, 256: 32}
    assert {chains: superchain_size(chains) for chains in sizes} == sizes


def test_many_short_stationary_chains_pass_only_when_nested():
    draws = autoregression(0.7, (256, 50, 3))
    assert is_enough(draws)
    assert split_gelman_rubin(draws).min() > 1.05


@pytest.mark.parametrize(
    "bias",
    [
        np.repeat([-1, 1] * 4, 32)[:, None, None] * 0.9 ** np.arange(50)[:, None],
        np.linspace(0, 1, 50)[:, None],
    ],
    ids=["superchains remember their starts", "all drift alike"],
)
def test_many_short_chains_fail_until_they_are_stationary(bias):
    draws = autoregression(0.7, (256, 50, 3)) + bias
    assert r_hat(draws).min() > MAX_R_HAT
    assert rank_r_hat(draws).min() > MAX_R_HAT
    assert not is_enough(draws)


@pytest.mark.parametrize(("chains", "starts"), [(1, 1), (15, 15), (16, 8), (100, 10)])
def test_nested_r_hat_equals_its_formula(chains, starts):
    def gelman_rubin(groups):
        length = groups.shape[1]
        within = groups.var(axis=1, ddof=1).mean()
        return np.sqrt((length - 1) / length + groups.mean(axis=1).var(ddof=1) / within)

    def normal_scores(groups):
        ranks = stats.rankdata(groups).reshape(groups.shape)
        return stats.norm.ppf((ranks - 3 / 8) / (groups.size + 1 / 4))

    # Whole numbers from 0 to 16 keep their ties exactly when they are rescaled and folded.
    draws = np.clip(8 + 4 * autoregression(0.7, (chains, 201, 1)), 0, 16).round()
    draws[0, :2, 0] = 0, 16
    halves = np.array(
        [
            superchain[:, half].ravel()
            for superchain in np.split(draws, starts)
            for half in (slice(0, 100), slice(101, 201))
        ]
    )
    folded = np.abs(halves - np.median(halves))
    by_rank = max(gelman_rubin(normal_scores(groups)) for groups in (halves, folded))
    assert r_hat(draws).item() == pytest.approx(gelman_rubin(halves), rel=1e-12)
    assert rank_r_hat(draws).item() == pytest.approx(by_rank, rel=1e-12)
