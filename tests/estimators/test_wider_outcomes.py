"""Ordered, censored and count outcomes, doses and endogenous regressors, against outside values."""

import json

import numpy as np
import pandas as pd
import pytest

import spsel

pytestmark = pytest.mark.filterwarnings("ignore::spsel.SpselWarning")

OPTIONS = {
    "ordered_outcome": {"family": "ordered"},
    "interval": {},
    "ordered_switching": {"selection_family": "ordered"},
    "count": {"family": "poisson"},
    "censored": {"family": spsel.Censored(upper=30)},
    "endogenous": {},
    "fixed_correlation": {},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_ml_agrees_with_brute_quadrature(reference, name):
    case = json.loads((reference / "wider.json").read_text())[name]
    data = pd.read_csv(reference / case["data"])
    options = OPTIONS[name] | {key: case[key] for key in ["endogenous"] if key in case}
    model = getattr(spsel, case["model"])(case["selection"], case["outcome"], data, **options)
    res = model.fit("ml", fix={key: case[key] for key in ["correlation"] if key in case})
    labels = list(map(tuple, case["names"]))
    assert res.converged
    np.testing.assert_allclose((res.params[labels] - case["coef"]) / case["se"], 0, atol=1e-3)
    np.testing.assert_allclose(res.bse[labels], case["se"], rtol=2e-3)
    assert res.llf == pytest.approx(case["llf"], abs=1e-4)
