"""A file in format version 1, which every later spsel must read. Never write it again."""

from pathlib import Path

import pytest

import spsel

# The RiceFarms two-step of `spsel demo`, with seed=7, draws=20 and warmup=100.
FILE = Path(__file__).parents[1] / "data" / "rice_farms_v1.spsel"


@pytest.mark.quick
def test_its_contents_are_read():
    res = spsel.load(FILE)
    assert (res.method, res.cov_type, res.nobs) == ("twostep", "murphy-topel", 1026)
    assert res.params["outcome", "high_yield"] == 0.5450379433745387
    assert res.bse["outcome", "high_yield"] == 0.47471140690426633
    assert res.cov_params().iloc[1, 2] == -0.008571284541009378
    assert res.draws.loc[(3, 19), ("spatial", "rho_selection")] == 0.8265545751331618
    assert res.diagnostics.loc[("spatial", "rho_selection"), "ess"] == 18.505791030445895
    assert res.settings["seed"] == 7 and not res.converged
    assert list(map(type, res.warnings)) == [spsel.ConvergenceWarning, spsel.BoundaryWarning]
    assert "0.742 from the residuals" in repr(res)


def test_it_migrates_to_the_present_format(tmp_path):
    spsel.load(FILE).save(tmp_path / "new.spsel")
    res = spsel.load(tmp_path / "new.spsel")
    assert repr(res) == repr(spsel.load(FILE))
    assert [(e.lag, e.family == "probit") for e in res._facts.equations.values()] == [
        (False, True),
        (False, False),
    ]
    with pytest.raises(spsel.InputError, match="log_likelihood=True"):
        res.loo()


def test_it_still_matches_its_model():
    farms = spsel.datasets.rice_farms()
    model = spsel.TreatmentSelection(
        "high_yield ~ log(size) + log(pseed) + log(purea)",
        "log(goutput) ~ log(size)",
        farms,
        unit="id",
        time="season",
        w=spsel.Weights.from_groups(farms, unit="id", group="region"),
    )
    effect = spsel.load(FILE, model).treatment_effects().loc["ATT"]
    assert (effect["estimate"], effect["rows"]) == (pytest.approx(0.5450379433745387), 294)
