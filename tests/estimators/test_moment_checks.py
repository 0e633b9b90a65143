"""The checks of binary, ordered and count outcomes, and the check for an omitted curve."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermevander
from posterior_cases import POINTS
from scipy import special, stats

import spsel
from spsel.checks import conditional_moments
from spsel.checks.fitted_noise import FittedNoise
from spsel.families.normal.windows import Window

pytestmark = pytest.mark.filterwarnings("ignore::spsel.SpselWarning")

ROWS = 3000


def frame(curve=0.0, spread=0.0, seed=0):
    x, q, z, shared, noise = np.random.default_rng(seed).normal(size=(5, ROWS))
    s = 1 * (0.5 * x + z + shared > 0)
    y = 0.6 * (x + q) + curve * q**2 + 0.5 * shared + np.sqrt(0.75) * np.exp(spread * q) * noise
    return pd.DataFrame({"x": x, "q": q, "z": z, "s": s, "y": y, "b": 1 * (y > 0)})


@pytest.mark.parametrize("window", [(-1.0, 0.4, None), (1.0, 0.3, -0.8)])
@pytest.mark.parametrize("is_count", [False, True])
def test_the_moments_are_those_of_simulated_rows(window, is_count):
    rng, r, mean, sd = np.random.default_rng(0), 0.7, 0.4, 0.8
    e, noise = rng.normal(size=(2, 400_000))
    error = r * e + np.sqrt(1 - r**2) * noise
    sign, near, far = window
    is_kept = (sign * e > -near) & (sign * e < (np.inf if far is None else -far))

    one = np.ones(1)
    in_window = Window(sign * one, near * one, None if far is None else far * one)
    edges = np.array([[-6.5, -0.5, 0.6, 6.5]])
    rows = conditional_moments._Rows(mean * one, sd * one, r * one, in_window, edges)
    if is_count:
        found = conditional_moments._given_count(rows, 2 * one)
        is_shown = rng.poisson(np.exp(mean + sd * error)) == 2
    else:
        found = conditional_moments._given_category(rows, 1)
        is_shown = (error > -0.5) & (error < 0.6)
        shown = is_shown[is_kept]
        assert abs(found.probability[0] - shown.mean()) < 4 * stats.sem(shown)
    polynomials = hermevander(noise[is_kept & is_shown], 4)[:, 1:]
    gaps = (found.hermite[0, 1:] - polynomials.mean(0)) / stats.sem(polynomials)
    assert np.abs(gaps).max() < 4


@pytest.mark.parametrize("slope", [0.0, 0.9], ids=["equal weights", "weights that follow q"])
def test_a_probits_curve_is_its_score_test(slope):
    data = frame(curve=0.05)
    w = np.exp(slope * data["q"].to_numpy())
    fit = spsel.SpatialProbit("b ~ q", data.assign(w=w), sample_weights="w").fit()
    columns = np.column_stack([np.ones(ROWS), data["q"], data["q"] ** 2])
    index = columns[:, :2] @ fit.params.to_numpy()
    weight = stats.norm.pdf(index) / (special.ndtr(index) * special.ndtr(-index))
    score = columns.T @ (w * weight * (data["b"] - special.ndtr(index)))
    information, cov = (
        (columns.T * w**k * weight * stats.norm.pdf(index)) @ columns for k in (1, 2)
    )
    # This is the square's coefficient after one step of scoring, over its sandwich variance.
    last_row = np.linalg.inv(information)[-1]
    expected = (last_row @ score) ** 2 / (last_row @ cov @ last_row)
    assert fit.check()["statistic"]["curve"] ** 2 == pytest.approx(expected, rel=1e-3)


def test_a_binary_outcome_shows_an_unequal_spread_and_no_fault_without_it():
    def table(spread):
        data = frame(spread=spread)
        model = spsel.TreatmentSelection("s ~ x + z", "b ~ x + q", data, family="probit")
        return model.fit("ml").check()

    assert table(0.0)["statistic"].abs().max() < 3.5
    assert table(0.5)["statistic"]["variance"] > 4


@pytest.mark.parametrize(
    ("method", "left", "family"),
    [
        ("twostep", "y", None),
        ("ml", "b", "probit"),
        pytest.param("bayes", "y", None, marks=pytest.mark.slow),
    ],
)
def test_a_curve_is_found_and_its_remedy_mends_it(method, left, family):
    def check(right):
        formulas = "s ~ x + z", f"{left} ~ {right}"
        model = spsel.TreatmentSelection(*formulas, frame(curve=0.15), family=family)
        return model.fit(method).check().loc["curve"]

    found = check("x + q")
    assert found["p_value"] < 1e-4 and found["remedy"].startswith("add I(q**2) to")
    assert abs(check("x + q + I(q**2)")["statistic"]) < 3.5


@pytest.mark.slow
def test_a_probit_on_a_network_is_checked_for_a_curve():
    w = spsel.Weights.from_coordinates(POINTS, "east", "north", k=3)
    unit, period = np.indices((len(POINTS), 12)).reshape(2, -1)
    for curve in (0.0, 0.6):
        data = frame(curve)[: len(unit)].assign(unit=unit, t=period)
        fit = spsel.SpatialProbit("b ~ x + q", data, w=w, unit="unit", time="t").fit()
        assert list(fit.check().index) == ["curve"]
        assert (fit.check()["p_value"]["curve"] < 0.01) == bool(curve)


def test_the_table_of_a_fitted_law_is_scipys():
    design = spsel.TreatmentSelection("s ~ z", "y ~ x", frame()).design
    noise = np.linspace(-2.5, 2.5, ROWS)
    laws = {"skew": (0.6, stats.skewnorm(0.75)), "df": (4.0, stats.t(4))}
    for term, (value, law) in laws.items():
        table = FittedNoise.of({("error", term): value}, design)
        found = table.log_tail(np.ones(ROWS, bool), noise, noise < 0)
        x = law.mean() + law.std() * noise
        np.testing.assert_allclose(
            found, np.where(noise < 0, law.logcdf(x), law.logsf(x)), atol=2e-3
        )
