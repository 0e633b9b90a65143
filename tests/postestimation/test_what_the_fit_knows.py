"""Effects that need more of a fit than its coefficients: residuals, and the errors of dummies."""

import pickle

import applied_cases
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import spsel
from spsel import InputError

VILLAGES = applied_cases.villages(count=15, size=30)


def average(outcome, method, **options):
    model = spsel.SwitchingRegression("s ~ x + z", outcome, VILLAGES)
    return model.fit(method, **options).treatment_effects().loc["ATE"]


@pytest.mark.parametrize(
    ("method", "options", "tolerance"),
    [
        # The jackknife is the same calculation in both spellings.
        ("nlls", {"cluster": "village"}, 1e-5),
        ("twostep", {"cluster": "village"}, 1e-3),
        # Absorbed effects also count 4 degrees of freedom, among 200 rows in a regime.
        pytest.param("ml", {"cluster": "village"}, 0.02, marks=pytest.mark.slow),
        ("nlls", {"cluster": "village", "cov_type": "robust"}, 0.02),
        ("twostep", {}, 0.02),
    ],
)
@pytest.mark.slow
def test_absorbed_effects_have_the_errors_of_dummies(method, options, tolerance):
    absorbed, dummies = (average(f"y ~ x {x}", method, **options) for x in ("| year", "+ C(year)"))
    assert absorbed["std_error"] == pytest.approx(dummies["std_error"], rel=tolerance)


def test_a_saved_or_pickled_fit_keeps_those_errors(tmp_path):
    model = spsel.SwitchingRegression("s ~ x + z", "y ~ x | year", VILLAGES)
    res = model.fit("nlls", cluster="village")
    res.save(tmp_path / "fit.spsel")
    for copy in spsel.load(tmp_path / "fit.spsel", model=model), pickle.loads(pickle.dumps(res)):
        np.testing.assert_allclose(copy.treatment_effects(), res.treatment_effects())


@pytest.mark.slow
def test_effects_within_clusters_keep_the_noise_of_their_rows():
    data = VILLAGES.assign(s=np.arange(len(VILLAGES)) % 2)
    res = spsel.SwitchingRegression("s ~ x + z", "y ~ x | village", data).fit(
        "nlls", cluster="village"
    )
    within = res.residuals()["outcome"].groupby(data["s"]).apply(lambda e: e @ e / (len(e) - 16))
    error = res.treatment_effects().loc["ATE", "std_error"]
    assert error == pytest.approx(np.sqrt(within.sum() / 225), rel=0.01)


def test_the_noise_of_small_levels_does_not_inflate_a_mean_in_levels():
    rng = np.random.default_rng(0)
    x, z, u, v = rng.normal(size=(4, 6000))
    firm = np.arange(6000) // 3
    s = 1 * (z + u > 0)
    index = 0.2 * x + 0.3 * s + 0.3 * rng.normal(size=2000)[firm]
    wage = np.exp(index + 0.5 * u + 0.8 * v)
    data = pd.DataFrame({"x": x, "z": z, "s": s, "firm": firm, "wage": wage})
    res = spsel.TreatmentSelection("s ~ z", "log(wage) ~ x | firm", data).fit()
    gap = (res.predict(scale="levels")["outcome"] - wage).groupby(firm).mean()
    # Without the correction the gap is 0.29.
    assert abs(gap.mean()) < 4 * gap.sem() < 0.1


@pytest.mark.slow
def test_predictions_are_given_an_endogenous_regressors_residual():
    x, z, h, a, b, c = np.random.default_rng(0).normal(size=(6, 600))
    price = 0.5 * h + 0.7 * c
    s = 1 * (0.4 * x + z + 0.8 * a + 0.6 * c > 0)
    y = np.exp(0.3 * x + price + 0.5 * s + 0.15 * a + 0.35 * c + 0.32 * b)
    data = pd.DataFrame({"x": x, "z": z, "h": h, "price": price, "s": s, "y": y})
    model = spsel.TreatmentSelection(
        "s ~ x + z", "log(y) ~ x + price", data, endogenous="price ~ h"
    )
    res = model.fit("ml")
    error = res.params["error"]

    def index(block):
        coef = res.params[block]
        return data.assign(Intercept=1, s=0)[coef.index] @ coef

    residual = (price - index("price")) / error["sigma_price"]
    with_choice, with_outcome = (error[f"correlation_price_{x}"] for x in ("selection", "outcome"))
    probability = norm.cdf(
        (index("selection") + with_choice * residual) / np.sqrt(1 - with_choice**2)
    )
    mean = index("outcome") + error["sigma"] * with_outcome * residual
    untreated = np.exp(mean + error["sigma"] ** 2 * (1 - with_outcome**2) / 2)
    predicted = res.predict(scale="levels")
    np.testing.assert_allclose(predicted["probability"], probability)
    effect = res.treatment_effects(scale="levels").loc["ATE", "estimate"]
    assert effect == pytest.approx(untreated.mean() * np.expm1(res.params["outcome", "s"]))

    # A fitted row keeps its residual when its price is changed, and a new row has its own.
    some = data.head(3)
    raised = res.predict(some.assign(price=price[:3] + 1), scale="levels")["outcome"]
    np.testing.assert_allclose(
        raised, predicted["outcome"][:3] * np.exp(res.params["outcome", "price"])
    )
    np.testing.assert_allclose(res.predict(some.set_axis([*"abc"]), scale="levels"), predicted[:3])
    blind = res.predict(some.set_axis([*"abc"]).drop(columns="h"))["probability"]
    np.testing.assert_allclose(blind, norm.cdf(index("selection")[:3]))
    with pytest.raises(InputError, match="method='ml'"):
        model.fit("twostep").predict(scale="levels")


@pytest.mark.slow
def test_a_probit_on_a_network_has_draws_of_its_fixed_effects():
    data = applied_cases.villages(count=4, size=75)
    links = pd.DataFrame({"focal": data.index, "neighbor": (data.index + 1) % 300})
    w = spsel.Weights.from_edges(links, symmetrize=True)
    res = spsel.SpatialProbit("s ~ x + z | village", data, w=w).fit(draws=100)
    residuals = res.residuals()["selection"].groupby(data["village"])
    assert (residuals.mean().abs() < 2 * residuals.sem()).all()
