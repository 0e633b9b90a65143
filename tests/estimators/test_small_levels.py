"""Effects of small levels, which a likelihood integrates out."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from applied_cases import villages
from brute_levels import Brute, levels
from issued import not_warned, warned
from jax.scipy.stats import norm
from scipy import stats

import spsel

DATA = levels()
BOTH = "s ~ x + z | k", "y ~ x | k"
MODELS = {
    "probit": lambda data: spsel.SpatialProbit(BOTH[0], data),
    "sample": lambda data: spsel.SampleSelection(*BOTH, data),
    "treatment": lambda data: spsel.TreatmentSelection(*BOTH, data),
    "outcome alone": lambda data: spsel.TreatmentSelection("s ~ x + z", BOTH[1], data),
}

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::spsel.IdentificationWarning"),
]


@functools.cache
def brute(name):
    return Brute(DATA, "treatment", False) if name == "outcome alone" else Brute(DATA, name)


@functools.cache
def fitted(name, **options):
    method = () if name == "probit" else ("ml",)
    return MODELS[name](DATA).fit(*method, **options)


def errors_of(peer, cov):
    jacobian = jax.jacfwd(peer.reported)(peer.flat)
    return np.sqrt(np.diag(jacobian @ cov @ jacobian.T))


@pytest.mark.parametrize(
    "name",
    [
        "probit",
        "sample",
        pytest.param("treatment", marks=pytest.mark.slow),
        pytest.param("outcome alone", marks=pytest.mark.slow),
    ],
)
def test_the_maximum_is_that_of_a_plain_grid(name):
    peer = brute(name)
    res = fitted(name)
    assert res.llf == pytest.approx(peer.llf, abs=2e-3)
    np.testing.assert_allclose(res.params[peer.labels], peer.reported(peer.flat), atol=5e-4)
    assert "integrated out" in str(res.summary()) and "never varies" not in str(res.summary())
    not_warned(res.warnings, spsel.IdentificationWarning, "level", "inflate")


@pytest.mark.parametrize("name", ["probit", "sample"])
def test_every_covariance_takes_a_level_as_one_observation(name):
    peer = brute(name)
    scores, hessians = peer.derivatives()
    count = len(scores)
    inverse = np.linalg.inv(hessians.sum(0))
    moves = np.linalg.solve(hessians.sum(0) - hessians, scores[..., None])[..., 0]
    for options, cov in [
        ({}, inverse),
        ({"cov_type": "opg"}, np.linalg.inv(scores.T @ scores)),
        ({"cov_type": "robust"}, inverse @ scores.T @ scores @ inverse * count / (count - 1)),
        ({"cluster": "k"}, moves.T @ moves * (count - 1) / count),
    ]:
        res = fitted(name, **options)
        np.testing.assert_allclose(res.bse[peer.labels], errors_of(peer, cov), rtol=3e-3)
    assert res.cov_type == "jackknife" and res.details["t_df"] == count - 1


def test_effects_are_posterior_means_and_predictions_average_over_the_posterior():
    peer = brute("sample")
    res = fitted("sample")
    for e, block in enumerate(["selection", "outcome"]):
        means = peer.posterior_mean(lambda *at, e=e: peer.effects(*at)[e], peer.flat)
        is_seen = DATA.groupby("k").s.any() | (block == "selection")
        expected = np.where(is_seen, means.ravel(), np.nan)
        np.testing.assert_allclose(res.fixed_effects()[block], expected, atol=2e-3)
    chances = peer.posterior_mean(lambda *at: norm.cdf(peer.index(*at)), peer.flat).ravel()
    np.testing.assert_allclose(res.predict()["probability"], chances, atol=3e-3)
    np.testing.assert_allclose(res.predict(DATA[::7])["probability"], chances[::7], atol=3e-3)


@pytest.mark.slow
def test_a_marginal_effect_carries_the_parameters_and_the_effects(tmp_path):
    peer = brute("probit")

    def by_level(flat, level):
        slope = peer.unravel(flat)["selection"][1]
        return slope * norm.pdf(peer.index(flat, level)).mean(-1, keepdims=True)

    def average(flat):
        return peer.posterior_mean(by_level, flat).mean()

    gradient = jax.grad(average)(peer.flat)
    of_parameters = gradient @ np.linalg.solve(peer.derivatives()[1].sum(0), gradient)
    squares = peer.posterior_mean(lambda *at: by_level(*at) ** 2, peer.flat)
    of_effects = (squares - peer.posterior_mean(by_level, peer.flat) ** 2).mean() / len(squares)
    fitted("probit").save(tmp_path / "fit.spsel")
    for res in fitted("probit"), spsel.load(tmp_path / "fit.spsel", MODELS["probit"](DATA)):
        effect = res.marginal_effects("z").loc["probability", "z", "total"]
        assert effect["estimate"] == pytest.approx(float(average(peer.flat)), rel=3e-3)
        assert effect["std_error"] == pytest.approx(float(of_parameters + of_effects) ** 0.5, 0.03)


@pytest.mark.slow
def test_another_factor_stays_dummies_beside_the_one_that_is_integrated():
    absorbed, written = (
        spsel.SwitchingRegression(f"s ~ x + z {terms}", f"y ~ x {terms}", DATA).fit(
            "ml", cluster="k", fix={"correlation_0": 0.5, "correlation_1": 0.5}
        )
        for terms in ("| t + k", "+ C(t) | k")
    )
    slopes = [label for label in absorbed.params.index if label[0] != "error"]
    assert absorbed.llf == pytest.approx(written.llf, abs=1e-4)
    np.testing.assert_allclose(absorbed.params[slopes], written.params[slopes], atol=1e-4)
    freedom = 0.02  # only effects after the bar count for degrees of freedom
    np.testing.assert_allclose(absorbed.bse[slopes], written.bse[slopes], rtol=freedom)
    np.testing.assert_allclose(absorbed.predict()["linear"], written.predict()["linear"], atol=1e-3)
    first, second = (res.treatment_effects().loc["ATE"] for res in (absorbed, written))
    assert first["std_error"] == pytest.approx(second["std_error"], rel=0.1)


def test_units_and_the_order_of_rows_do_not_matter():
    changed = DATA.eval("y = 50 * y + 1000\nx = x / 20 - 3").sample(frac=1, random_state=0)
    res = MODELS["sample"](changed).fit("ml")
    usual = fitted("sample")
    assert res.params["outcome", "x"] == pytest.approx(
        1000 * usual.params["outcome", "x"], rel=1e-4
    )
    np.testing.assert_allclose(res.tvalues["selection"], usual.tvalues["selection"], rtol=1e-4)
    linear = res.predict()["linear"].sort_index()
    np.testing.assert_allclose(linear, 50 * usual.predict()["linear"] + 1000, rtol=1e-5)


def test_dummies_that_are_written_out_are_literal():
    data = levels(count=40, size=5)
    data = data[data.groupby("k").s.transform("nunique") == 2]
    res = spsel.SpatialProbit("s ~ x + z + C(k)", data).fit()
    assert "integrated" not in res.details
    warned(res.warnings, spsel.IdentificationWarning, "level", "inflate", "bar")


def test_a_row_that_is_alone_in_its_level_counts_for_nothing():
    data = villages(count=10, size=60)
    single = (data.index % 10 == 0) & (data.s == 1)
    data["k"] = data.village.mask(single, 100 + data.index)
    first, second = (
        spsel.SampleSelection("s ~ x + z", "y ~ x | k", frame).fit("ml", cluster="village")
        for frame in (data, data.assign(y=data.y + 5 * single * data.z))
    )
    np.testing.assert_allclose(first.params, second.params, atol=1e-8)
    np.testing.assert_allclose(first.bse, second.bse, rtol=1e-6)

    more = pd.concat([data, data[:30].assign(village=np.arange(200, 230))], ignore_index=True)
    usual, longer = (
        spsel.TreatmentSelection("s ~ x + z | village", "y ~ x | village", frame).fit(
            "ml", cluster="village"
        )
        for frame in (data, more)
    )
    np.testing.assert_allclose(longer.conf_int(), usual.conf_int(), atol=1e-6)
    assert longer.llf == pytest.approx(usual.llf) and longer.details["t_df"] == 9


@pytest.mark.slow
def test_the_jackknife_is_near_the_refits_without_each_cluster():
    data = villages(count=12, size=100)
    formulas = "s ~ x + z | year", "y ~ x | village + year"
    res = spsel.TreatmentSelection(*formulas, data).fit("ml", cluster="village")
    refits = [
        spsel.TreatmentSelection(*formulas, data[data.village != left]).fit("ml").params
        for left in range(12)
    ]
    errors = np.sqrt(((pd.DataFrame(refits) - res.params) ** 2).sum() * 11 / 12)
    np.testing.assert_allclose(res.bse, errors, rtol=0.05)  # one Newton step is not a refit
    width = np.ptp(res.conf_int().loc["outcome", "x"]) / res.bse["outcome", "x"]
    assert width == pytest.approx(2 * stats.t.ppf(0.975, 11))
