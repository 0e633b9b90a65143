"""Posteriors under skewed own noise, and the simulator of that noise."""

import jax
import numpy as np
import pandas as pd
import pytest
from posterior_cases import assert_same_posterior
from scipy import stats

import spsel
from spsel import Errors
from spsel.families.error_laws.t_tail import log_t_cdf, t_stretch
from spsel.simulate import dogan_taspinar

pytestmark = pytest.mark.filterwarnings("ignore::spsel.SpselWarning")

SKEW = ("error", "skew")
UNLINKED = {"rho_selection": 0, "rho_outcome": 0}


def test_the_t_distribution_function_is_scipys_and_is_inverted(x64):
    both = jax.jit(lambda y, df: (log_t_cdf(y, df), t_stretch(log_t_cdf(y, df), df)))
    x = np.linspace(-30, 5, 71)
    for df in (3.0, 7.5, 80.0, 2000.0):
        stretch = np.arcsinh(x / np.sqrt(df))
        found, inverted = both(stretch, df)
        np.testing.assert_allclose(found, stats.t.logcdf(x, df), rtol=0, atol=2e-7)
        np.testing.assert_allclose(inverted, stretch, atol=1e-9)


@pytest.mark.parametrize("df", [None, 8])
def test_simulated_noise_is_skewed_and_keeps_its_mean_and_variance(df):
    sim = dogan_taspinar(5000, tau=0, df=df, skew=-0.9, **UNLINKED)
    assert sim.truth[SKEW] == -0.9 and sim.errors.skewed
    noise = (sim.latent["outcome"] - 0.4 - 1.2 * sim.data["x2"]) / np.sqrt(1.2)
    for moment, expected in ((noise, 0), (noise**2, 1)):
        assert abs(moment.mean() - expected) < 4 * stats.sem(moment)
    if df is None:
        law = stats.skewnorm(-0.9 / np.sqrt(0.19))
        assert stats.kstest(law.mean() + law.std() * noise, law.cdf).pvalue > 1e-4


@pytest.fixture(scope="module")
def widened():
    sim = dogan_taspinar(600, skew=0.93, **UNLINKED)
    model = sim.model(w=None, errors=None)
    return sim, model, model.fit("bayes", chains=2, warmup=200, draws=2000)


@pytest.mark.slow
def test_the_default_adds_the_skew_and_agrees_with_ml(widened, tmp_path):
    sim, model, fit = widened
    assert fit._design.errors == Errors(skewed=True)
    assert "skewness, as the errors were skewed" in " ".join(str(fit.summary()).split())
    assert ((fit.params - sim.truth) / fit.bse).dropna().abs().max() < 4
    ml = sim.model(w=None).fit("ml")
    assert list(ml.params.index) == list(fit.params.index)
    assert ((ml.params - fit.params) / fit.bse).abs().max() < 0.6  # the posterior is not symmetric

    fit.save(path := tmp_path / "fit.spsel")
    pd.testing.assert_frame_equal(spsel.load(path, model=model).predict(), fit.predict())


@pytest.mark.slow
def test_nuts_agrees_with_gibbs():
    model = spsel.simulate.ding_egger(100, 1, kind="treatment", skew=0.7, **UNLINKED).model(w=None)
    nuts = model.fit(sampler="nuts", chains=1, warmup=200, draws=600)
    assert_same_posterior(nuts, model.fit(chains=1, draws=3000))
