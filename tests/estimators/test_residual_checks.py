"""The checks and residual plots of the methods that have no posterior."""

import re
import warnings

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from issued import matching
from scipy import integrate, stats
from twostep_cases import fitted, panel_of

import spsel
from spsel.checks.residuals import Residuals
from spsel.estimators import error_statistics
from spsel.families.normal.windows import Window
from spsel.families.row_law import normal_score

ROWS = 3000


def frame(noise=lambda rng, x: rng.normal(size=ROWS), r=0.5, seed=0):
    """All share one shape, and so their compiled programs."""
    rng = np.random.default_rng(seed)
    x, z, a = rng.normal(size=(3, ROWS))
    s = (0.5 * x + z + a > 0).astype(int)
    y = s + x + r * a + np.sqrt(1 - r**2) * noise(rng, x)
    return pd.DataFrame({"x": x, "z": z, "s": s, "y": y})


def model(data, **options):
    return spsel.TreatmentSelection("s ~ x + z", "y ~ x", data, **options)


def of_the_errors(fit):
    return matching(fit.warnings, spsel.SpecificationWarning, "outcome", "errors")


NOISES = {
    "tails": lambda rng, x: rng.standard_t(3, ROWS),
    "skewness": lambda rng, x: rng.exponential(size=ROWS),
    "variance": lambda rng, x: np.hypot(0.5, x) * rng.normal(size=ROWS),
}


@pytest.mark.filterwarnings("ignore::spsel.SpecificationWarning")
@pytest.mark.parametrize("fault", NOISES)
def test_a_fault_warns_where_it_does_harm_and_its_remedy_runs(fault):
    built = model(frame(NOISES[fault]))
    for method, cov_type, harmed in [
        ("ml", None, True),
        ("ml", "robust", True),
        ("twostep", "murphy-topel", fault == "variance"),
        ("twostep", "robust", False),
        ("nlls", "classical", fault == "variance"),
        ("nlls", None, False),
    ]:
        fit = built.fit(method, cov_type=cov_type)
        assert fit.check().loc[fault, "p_value"] < 1e-4
        assert len(of_the_errors(fit)) == harmed
        for message in of_the_errors(fit):
            remedied = eval("built." + re.search(r"use (fit\(.*?\))", message)[1])
            assert (remedied.cov_type, remedied.warnings) == ("robust", ())


@pytest.mark.parametrize("method", ["twostep", "ml"])
def test_strong_selection_is_no_fault(method):
    """Given the indicator, these errors are skewed and unequal. Each z-score is about N(0, 1)."""
    with warnings.catch_warnings(action="ignore"):
        table = model(frame(r=0.9)).fit(method).check()
    assert list(table.index[:3]) == ["tails", "skewness", "variance"]
    assert ("normality" in table.index) == (method == "twostep")
    assert (table["statistic"].abs() < 3.5).all()


@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
def test_a_fault_of_the_sampling_that_the_weights_undo_is_none():
    population = pd.concat([frame(seed=seed) for seed in range(5)], ignore_index=True)
    population["w"] = np.where((population.eval("y - x - s")).abs() > 1.7, 1, 5)
    data = population[np.random.default_rng(0).random(len(population)) < 1 / population["w"]]
    plain, weighted = (model(data[:ROWS], sample_weights=w).fit("nlls") for w in (None, "w"))
    assert plain.check()["p_value"].min() < 1e-3 or plain.check()["statistic"].min() < -3.5
    assert (weighted.check()["statistic"].abs() < 3.5).all()


@pytest.mark.parametrize("phi", [0, 0.7])
def test_serial_correlation_is_told_from_unit_effects(phi):
    def noise(rng, x):
        cov = 3 + phi ** np.abs(np.subtract.outer(range(6), range(6)))
        return rng.multivariate_normal(np.zeros(6), cov, ROWS // 6).ravel()

    data = frame(noise, r=0).assign(unit=np.arange(ROWS) // 6, year=np.arange(ROWS) % 6)
    fit = model(data, unit="unit", time="year", mundlak=False).fit("nlls")
    assert list(fit.check().query("abs(statistic) > 3.5").index) == ["serial"] * (phi > 0)
    assert fit.warnings == ()


@given(st.floats(-7, 7), st.floats(-4, 4), st.floats(-0.97, 0.97))
def test_a_quantile_residual_is_the_integral_that_defines_it(score, index, r):
    kept = stats.truncnorm(-index, np.inf)
    u = r * kept.mean() + score * np.sqrt(1 - r**2)
    window = Window(np.ones(1), np.array([index]))
    side = -1 if score > 0 else 1
    grid = np.linspace(-index, 12, 20_001)
    below = stats.norm.cdf(side * (u - r * grid) / np.sqrt(1 - r**2))
    expected = side * stats.norm.ppf(integrate.simpson(kept.pdf(grid) * below, x=grid))
    found = normal_score(np.array([u]), np.array([r]), window)[0]
    assert found == pytest.approx(expected, abs=0.005 if abs(expected) < 4 else 0.3)


@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
def test_residuals_on_a_network_equal_dense_algebra(x64):
    fit, panel = fitted("sample", "residuals"), panel_of("sample")
    design, value = fit._design, fit.params
    a, b = (dense.inverse(*pair) for pair in zip((panel.w, panel.m), value["spatial"], strict=True))
    found = Residuals(fit._estimate, design)
    size = value["error", "sigma"] * np.sqrt((b * b).sum(1))
    r = value["error", "tau"] * (a * b).sum(1) / np.sqrt((a * a).sum(1)) / size
    seen, predicted = design.system.observed, fit.predict().loc[design.source.data.index]
    np.testing.assert_allclose(found._by_row.correlation[seen], r[seen], atol=1e-5)
    u = (design.system.response - predicted["linear"]) / size
    np.testing.assert_allclose(found._by_row.ends[0, seen], u[seen], atol=1e-4)
    np.testing.assert_allclose(found.fitted[seen], predicted["outcome_selected"][seen], atol=1e-4)
    noise = np.random.default_rng(0).normal(size=(64, design.index.n_rows))
    expected = noise @ b.T / np.sqrt((b * b).sum(1))
    np.testing.assert_allclose(found.as_fitted(noise), expected, atol=1e-4)


def test_the_plot_draws_every_residual_and_survives_saving(tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    built = model(data := frame())
    fit = built.fit("nlls")
    fit.save(path := tmp_path / "fit.spsel")
    pd.testing.assert_frame_equal(spsel.load(path).check(), fit.check())
    left, right = spsel.load(path, built).plot_residuals().axes
    residuals = fit.residuals()["outcome"]
    np.testing.assert_allclose(
        left.lines[0].get_ydata(), np.sort(residuals) / residuals.std(ddof=0)
    )
    np.testing.assert_allclose(right.lines[0].get_xdata(), data["y"] - residuals, atol=1e-9)
    pyplot.close("all")


def test_a_probit_has_no_residuals_to_draw():
    fit = spsel.SpatialProbit("s ~ x + z", frame()).fit()
    with pytest.raises(spsel.InputError, match="plot_probabilities"):
        fit.plot_residuals()


@pytest.mark.parametrize(("rows", "df"), [(20, 3), (60, 8), (5000, 100)])
def test_the_score_of_the_tails_is_scipys(rows, df):
    errors = np.random.default_rng(0).standard_t(df, (20, rows))
    found = error_statistics._kurtosis_score(stats.kurtosis(errors, 1, fisher=False), rows)
    np.testing.assert_allclose(found, stats.kurtosistest(errors, axis=1).statistic, atol=1e-9)
