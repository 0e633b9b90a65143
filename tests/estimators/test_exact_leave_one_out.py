"""Leave-one-out from real chains, on a probit so small that its exact value can be counted."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from twostep_cases import assert_lowers_for_cuda, recorded_programs

import spsel
from spsel.bayes.samplers.diagnostics import effective_size
from spsel.bayes.samplers.runner import Plan, run_chains
from spsel.bayes.samplers.thinning import Thinned, thinned_draws

pytestmark = pytest.mark.filterwarnings("ignore::spsel.WeightsWarning")

# The ids are out of order, so the user's, the design's and the device's orders all differ.
DATA = pd.DataFrame({"s": [1, 1, 1, 0, 0, 1, 0]}, index=[3, 0, 5, 1, 6, 2, 4])
LINKS = np.roll(np.eye(7), 1, 1) * 0.7 + np.roll(np.eye(7), -1, 1) * 0.3
W = spsel.Weights.from_edges(
    pd.DataFrame(
        [(DATA.index[i], DATA.index[j], LINKS[i, j]) for i, j in np.argwhere(LINKS)],
        columns=["focal", "neighbor", "weight"],
    ),
    weight="weight",
)
PRIOR = spsel.Prior(mean=0.2, sd=0.5, rho=(30, 10))


@pytest.fixture(scope="module")
def exact():
    """log p(s_i | the other s), and its error, by counting patterns in the prior predictive."""
    rng, size = np.random.default_rng(0), 1_000_000
    rho = 0.999 * (2 * rng.beta(*PRIOR.rho, (size, 1)) - 1)
    errors = np.fft.rfft(rng.normal(size=(size, 7))) / (1 - rho * np.fft.rfft(LINKS[:, 0]))
    latent = rng.normal(PRIOR.mean, PRIOR.sd, (size, 1)) + np.fft.irfft(errors, 7)
    bits = 2 ** np.arange(7)
    counts, code = np.bincount((latent > 0) @ bits), DATA["s"].to_numpy() @ bits
    both = counts[code] + counts[code ^ bits]
    return np.log(counts[code] / both), np.sqrt(1 / counts[code] - 1 / both)


def simulation_error(terms):
    ratios = np.exp(-terms.astype(float))
    return ratios.std(axis=(0, 1)) / ratios.mean(axis=(0, 1)) / np.sqrt(effective_size(ratios))


@pytest.mark.slow
def test_it_is_the_exact_value_and_leaves_the_draws_alone(exact):
    model = spsel.SpatialProbit("s ~ 1", DATA, w=W)
    options = {"prior": PRIOR, "chains": 1, "warmup": 175, "draws": 3990}
    with recorded_programs() as programs:
        fit = model.fit(log_likelihood=True, **options)
    assert fit.draws.equals(model.fit(**options).draws)
    found = fit.loo().pointwise["elpd"]
    assert found.index.equals(DATA.index)

    terms = fit._estimate.log_likelihood[..., np.argsort(model.design.source.position)]
    error = np.hypot(simulation_error(terms), exact[1])
    np.testing.assert_array_less(np.abs(found - exact[0]), 4 * error)
    assert 4 * error.max() < np.ptp(exact[0]) / 3  # or the test could not fail
    assert assert_lowers_for_cuda({p: x for p, x in programs.items() if "terms" in p.__name__})


def test_a_probit_without_weights_keeps_its_estimates_and_gains_terms():
    model = spsel.SpatialProbit("s ~ 1", data := pd.DataFrame({"s": [1, 1, 0] * 10}))
    fit = model.fit(log_likelihood=True)
    assert fit.tidy().equals(model.fit().tidy())
    # The default prior of the level is flat where it matters.
    logs = special.log_ndtr(np.outer(np.linspace(-3, 3, 201), 2 * data["s"] - 1))
    whole = logs.sum(1, keepdims=True)
    exact = special.logsumexp(whole) - special.logsumexp(whole - logs, axis=0)
    gaps = np.abs(fit.loo().pointwise["elpd"] - exact)
    np.testing.assert_array_less(gaps, 4 * simulation_error(fit._estimate.log_likelihood))


def test_an_extended_run_keeps_evenly_spaced_draws_in_bounded_memory():
    def measure(states):
        held.append(len(thinned._found))
        return states[:, None]

    held, thinned = [], Thinned(measure, chains=2, rows=2**19)
    records, warmup, *_ = run_chains(
        lambda key, data: data,
        lambda key, state, data: (state + 1, (state + 1)[None]),  # a trend never converges
        np.float32(0),
        Plan(chains=2, warmup=7, draws=30, most=1234),
        seed=0,
        progress=False,
        monitor=np.asarray,
        thinned=[thinned],
    )
    kept = thinned.values()
    assert (warmup, records.shape[1]) == (246, 1234) and 50 <= kept.shape[1] <= 100
    np.testing.assert_array_equal(kept, records[:, thinned_draws(warmup, 1234, kept.shape[1])])
    assert max(held) < 150


def test_the_option_is_true_or_false():
    with pytest.raises(spsel.InputError, match="True or False"):
        spsel.SpatialProbit("s ~ 1", DATA, w=W).fit(log_likelihood="no")
