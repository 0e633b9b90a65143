"""The two-step's simulated covariance where the outcome's own noise is unequal."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from twostep_cases import panel_of, result_of, two_step

from spsel.estimators.twostep import own_noise
from spsel.estimators.twostep.own_noise import extra_variance

ROWS = 20_000


def found(variance, seed=0, change=lambda x: x):
    """With two regressors and the state as columns, and a tenth of the rows unseen."""
    rng = np.random.default_rng(seed)
    x, state, seen = rng.uniform(-1, 1, (ROWS, 2)), rng.integers(0, 2, ROWS), rng.random(ROWS) < 0.9
    truth = np.stack([variance(x[:, 0], s) for s in (0, 1)])
    common = np.where(state, truth[1], truth[0])[seen].mean()
    excess = np.where(state, truth[1], truth[0]) * rng.normal(size=ROWS) ** 2 - common
    columns = np.stack([np.column_stack([change(x), np.full(ROWS, s)]) for s in (0, 1)])
    excess[~seen] = 1e6
    return common + extra_variance(excess, seen, state, columns, lambda x: x, common), truth


def test_a_variance_in_a_regressor_and_the_state_is_recovered():
    variance, truth = found(lambda x, s: 1 + 2 * x**2 + s)
    error = np.sqrt(5 * 2 * np.mean(truth**2) / (0.9 * ROWS))  # of a fit with five coefficients
    assert np.sqrt(np.mean((variance - truth) ** 2)) < 2.5 * error


def test_equal_variances_are_recovered_to_the_same_error():
    variance, truth = found(lambda x, s: 1 + 0 * x)
    assert np.sqrt(np.mean((variance - truth) ** 2)) < 2.5 * np.sqrt(5 * 2 / (0.9 * ROWS))


@given(st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_units_and_origins_do_not_matter_and_variances_stay_positive(power, origin):
    def steep(x, s):
        return np.exp(4 * x)

    variance, _ = found(steep, change=lambda x: (origin - x[:, ::-1]) * 10**power)
    np.testing.assert_allclose(variance, found(steep)[0], rtol=1e-6)
    assert variance.min() > 0


@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
@pytest.mark.slow
def test_a_slopes_standard_error_grows_as_whites_does(monkeypatch, x64):
    """White's standard error has an error of its own, of about 12% in so few rows."""
    panel = panel_of("treatment")
    frame, name = panel.frame, "x1"
    x = frame[name] - frame[name].mean()
    noisy = frame.assign(y=frame["y"] + 20 * x * np.random.default_rng(0).normal(size=len(x)))
    fit = two_step(replace(panel, frame=noisy), "residuals")
    simulated, robust = (
        result_of(fit, kind).bse["outcome", name] for kind in ("murphy-topel", "robust")
    )
    monkeypatch.setattr(own_noise, "extra_variance", lambda e, *_: np.zeros((2, len(e))))
    assert simulated > 1.1 * result_of(fit).bse["outcome", name]
    assert simulated == pytest.approx(robust, rel=0.3)
