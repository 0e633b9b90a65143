"""A file in format version 4, which every later spsel must read. Never write it again."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import spsel

# `model()` fitted by the two-step, with cluster="region". Each farm has six rows.
FILE = Path(__file__).parents[1] / "data" / "rice_farms_v4.spsel"
EFFECT = "outcome", "high_yield"


def model():
    return spsel.TreatmentSelection(
        "high_yield ~ log(size) + log(pseed)",
        "log(goutput) ~ log(size) | id + season",
        spsel.datasets.rice_farms(),
        unit="id",
        time="season",
    )


@pytest.mark.quick
def test_its_contents_are_read():
    res = spsel.load(FILE)
    assert (res.method, res.cov_type, res.nobs) == ("twostep", "jackknife", 1026)
    limits = stats.t.interval(0.95, 5, res.params[EFFECT], res.bse[EFFECT])
    np.testing.assert_allclose(res.conf_int().loc[EFFECT], limits)
    assert res.fixed_effects().index.unique("factor").tolist() == ["season"]
    with zipfile.ZipFile(FILE) as archive:
        assert b"101001" not in archive.read("header.json")  # the first farm


def test_its_model_brings_back_the_farms_effects():
    loaded = spsel.load(FILE, model())
    fitted = model().fit(cluster="region")
    np.testing.assert_allclose(loaded.fixed_effects(), fitted.fixed_effects(), atol=1e-6)
    np.testing.assert_allclose(loaded.predict(), fitted.predict(), atol=1e-6)
