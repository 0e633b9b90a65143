"""A fit by many short chains, which share their starts and their tuning, beside one by four."""

import numpy as np
import pytest

import spsel


@pytest.mark.slow
def test_many_chains_give_the_posterior_and_the_effects_of_four(tmp_path):
    simulation = spsel.simulate.ding_egger(300, 1, kind="treatment")
    model = simulation.model(errors=spsel.Errors())
    few = model.fit("bayes")
    many = model.fit("bayes", chains=64)
    assert few.converged and many.converged
    assert many.settings["draws"] < few.settings["draws"]

    # Monte Carlo errors of a difference, as shares of a posterior standard deviation.
    noise = np.sqrt(sum(1 / fit.diagnostics["ess"].min() for fit in (few, many)))
    assert ((many.params - few.params) / few.bse).abs().max() < 4 * noise
    assert (many.bse / few.bse - 1).abs().max() < 4 * noise

    many.save(tmp_path / "fit.spsel")
    expected = few.treatment_effects()
    found = spsel.load(tmp_path / "fit.spsel", model=model).treatment_effects()
    gaps = (found["estimate"] - expected["estimate"]) / expected["std_error"]
    assert gaps.abs().max() < 4 * noise
