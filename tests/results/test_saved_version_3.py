"""A file in format version 3, which every later spsel must read. Never write it again."""

from pathlib import Path

import numpy as np
import pytest

import spsel

# `model()` fitted by "ml", with fix={"correlation": 0.3}.
FILE = Path(__file__).parents[1] / "data" / "rice_farms_v3.spsel"


def model():
    return spsel.TreatmentSelection(
        "high_yield ~ log(size) + log(pseed) | season",
        "pmin(log(goutput), 8) ~ log(size) | region",
        spsel.datasets.rice_farms(),
        family=spsel.Censored(upper=8),
    )


@pytest.mark.quick
def test_its_contents_are_read():
    res = spsel.load(FILE)
    assert (res.method, res.nobs) == ("ml", 1026) and "fixed" in res.summary().as_text()
    assert res.params["error", "correlation"] == pytest.approx(0.3)
    assert res.fixed_effects().groupby(["block", "factor"]).size().tolist() == [6, 6]


@pytest.mark.slow
def test_it_predicts_as_a_new_fit_does():
    old, new = spsel.load(FILE, model()), model().fit("ml", fix={"correlation": 0.3})
    np.testing.assert_allclose(old.predict(), new.predict(), atol=1e-6)
    saved, fitted = old.treatment_effects(), new.treatment_effects()
    np.testing.assert_allclose(saved["estimate"], fitted["estimate"], atol=1e-6)
    # The file's effects have slopes of 1e14 in the fixed correlation, which are rounding errors
    # and move its standard errors in the sixth digit. A new fit has no such slopes.
    np.testing.assert_allclose(saved, fitted, rtol=1e-4)
    assert np.abs(new._estimate.effects.slopes).max() < 1e3
