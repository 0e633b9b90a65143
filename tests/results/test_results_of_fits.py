"""Every method's real output goes through the whole results layer."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from results_cases import Dense

import spsel

SIM = spsel.simulate.ding_egger(kind="treatment")
WEIGHTS = [np.kron(np.eye(3), SIM.w.matrix.toarray())] * 2
FITS = {
    "spatial two-step": ({}, "twostep"),
    "bayes": ({}, "bayes"),
    "nlls": ({}, "nlls"),
    "wooldridge": ({"w": None}, "twostep"),
    "ml": ({"w": None}, "ml"),
}


@pytest.fixture(scope="module", params=FITS)
def fitted(request):
    options, method = FITS[request.param]
    model = SIM.model(**options)
    return model, model.fit(method, **({"cov_type": "classical"} if method == "nlls" else {}))


@pytest.mark.slow
def test_predictions_and_effects(fitted):
    _, res = fitted
    values = [res.params] if res.method != "bayes" else [res.draws.iloc[j] for j in (0, -1)]
    dense = [Dense(params, SIM.data, WEIGHTS, means="spread") for params in values]
    found = res.predict(draws=2)
    expected = sum(pd.DataFrame(each.predict()) for each in dense) / len(dense)
    np.testing.assert_allclose(found, expected[found.columns], atol=1e-5)
    x = SIM.data["x1"].to_numpy()
    low, high = (
        np.mean([each.predict({"x1": x + step})["outcome"] for each in dense])
        for step in (-1e-5, 1e-5)
    )
    total = res.marginal_effects("x1", on="outcome", draws=2).loc["outcome", "x1", "total"]
    assert total["estimate"] == pytest.approx((high - low) / 2e-5, rel=1e-5)
    assert total["lower"] < total["estimate"] < total["upper"]
    effect = res.treatment_effects().loc["ATE", ["estimate", "std_error"]]
    np.testing.assert_allclose(effect, [res.params["outcome", "s"], res.bse["outcome", "s"]])


def test_files(fitted, tmp_path):
    model, res = fitted
    res.save(tmp_path / "fit.spsel")
    for copy in (spsel.load(tmp_path / "fit.spsel", model), pickle.loads(pickle.dumps(res))):
        assert (copy.to_json(), copy.to_latex()) == (res.to_json(), res.to_latex())
        assert copy.draws.equals(res.draws)
    assert json.loads(res.to_json())["settings"]["seed"] == 0
    np.testing.assert_allclose(pd.read_csv(io.StringIO(res.to_csv()))["std_error"], res.bse)


def test_every_fit_finds_the_spatial_dependence(fitted):
    _, res = fitted
    if "spatial" in res.params.index:
        assert res.test_no_spatial_dependence().pvalue < 0.01
    else:
        assert res.test_residual_dependence(SIM.w).loc["outcome", "p_value"] < 0.01
