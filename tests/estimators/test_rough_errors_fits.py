"""Posteriors under errors that are heavy-tailed, unequal and serially correlated at once."""

import numpy as np
import pandas as pd
import pytest
from posterior_cases import POINTS, SHORT, assert_same_posterior
from twostep_cases import assert_lowers_for_cuda, recorded_programs

import spsel

pytestmark = pytest.mark.slow

# Each year a fifth of the places are absent, and one year has no survey.
W = {
    year: spsel.Weights.from_coordinates(
        POINTS[:40].sample(32, random_state=year), "east", "north", k=3
    )
    for year in (2001, 2002, 2003, 2005, 2006)
}
SIM = spsel.simulate.on_weights(W, kind="treatment", df=4, variance={"x1": 0.8}, phi=0.5)


@pytest.fixture(scope="module")
def gibbs():
    with recorded_programs() as programs:
        return SIM.model().fit(draws=1500), programs


def test_the_default_is_the_posterior_and_it_is_near_the_truth(gibbs):
    fit, programs = gibbs
    assert fit.method == "bayes" and list(fit.params.index) == list(SIM.truth.index)
    assert ((fit.params - SIM.truth) / fit.bse).abs().max(skipna=False) < 4
    assert (fit.check()["p_value"] > 0.01).all()
    assert "Errors(tails='t', variance='~ x1', serial='ar1')" in str(fit.summary())
    assert "chunk" in assert_lowers_for_cuda(programs)


def test_sigma_is_that_of_the_average_row(gibbs):
    draws, x = gibbs[0].draws, SIM.data["x1"].to_numpy()
    error, variance = draws["error"], draws["variance"].to_numpy()
    shared = (error["tau"] - error["unit_cov"]) ** 2 / (1 - error["unit_var_selection"])
    own = np.exp(variance[:, :1] + variance[:, 1:] * x).mean(1)
    np.testing.assert_allclose(error["sigma"] ** 2, error["unit_var_outcome"] + shared + own)


@pytest.mark.slow
def test_nuts_agrees_with_gibbs(gibbs):
    nuts = SIM.model().fit(sampler="nuts", chains=1, warmup=250, draws=700)
    assert_same_posterior(nuts, gibbs[0])
    assert list(nuts.check().index) == list(gibbs[0].check().index)


def test_the_noise_does_not_depend_on_the_units_of_the_data():
    data = SIM.data.assign(y=100 * SIM.data["y"] + 7, x1=SIM.data["x1"] / 50 + 3)
    plain, changed = (SIM.model(data=each).fit(**SHORT).draws for each in (SIM.data, data))
    same = [("error", "df"), ("error", "phi"), ("error", "correlation")]
    np.testing.assert_allclose(changed[same], plain[same], rtol=1e-4)
    level, slope = plain["variance"].to_numpy().T
    expected = level - 150 * slope + np.log(1e4), 50 * slope
    np.testing.assert_allclose(changed["variance"].T, expected, rtol=1e-4)


def test_a_saved_fit_keeps_its_noise_and_its_checks(gibbs, tmp_path):
    fit, _ = gibbs
    fit.save(tmp_path / "fit.spsel")
    loaded = spsel.load(tmp_path / "fit.spsel", model=SIM.model())
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.check(), fit.check())
    assert loaded.treatment_effects().loc["ATE", "estimate"] == pytest.approx(
        fit.params["outcome", "s"]
    )
    assert "Log variance" in spsel.compare({"rough": loaded}).as_latex()
