"""The cluster jackknife against fits that really leave each cluster out."""

import numpy as np
import pandas as pd
import pytest
from issued import warned
from scipy import stats

import spsel

pytestmark = pytest.mark.filterwarnings(
    "ignore::spsel.BoundaryWarning", "ignore::spsel.IdentificationWarning"
)


def sample(rows=1200, count=8):
    """Unequal clusters g, regions within them, and years that cut across them."""
    rng = np.random.default_rng(0)
    g = rng.choice(count, rows, p=np.arange(3, 3 + count) / np.arange(3, 3 + count).sum())
    x, z, a, b = rng.normal(size=(4, rows))
    s = 1 * (0.5 * x + z + a > 0)
    y = s + x + 0.5 * a + b + rng.normal(size=count)[g] * (1 + x) / 2
    columns = {"g": g, "region": 2 * g + rng.integers(0, 2, rows), "year": rng.integers(0, 4, rows)}
    return pd.DataFrame(columns | {"x": x, "z": z, "s": s, "y": y, "w": rng.uniform(1, 3, rows)})


def by_refits(fit_on, data, cluster):
    whole = fit_on(data).params
    moves = np.array([fit_on(data[cluster != c]).params - whole for c in np.unique(cluster)])
    return moves.T @ moves * (len(moves) - 1) / len(moves)


@pytest.mark.parametrize("outcome", ["y ~ x", "y ~ x | region", "y ~ x | region + year"])
def test_for_least_squares_one_step_is_exact(outcome):
    def fit_on(data, **options):
        model = spsel.TreatmentSelection("s ~ x + z", outcome, data, sample_weights="w")
        return model.fit("nlls", **options)

    fit = fit_on(data := sample(), cluster="g")
    np.testing.assert_allclose(fit.cov_params(), by_refits(fit_on, data, data["g"]), rtol=1e-6)
    half_width = (fit.conf_int()["upper"] - fit.params) / fit.bse
    np.testing.assert_allclose(half_width, stats.t.ppf(0.975, 7))


def test_in_two_ways_it_is_both_less_their_cells():
    def fit_on(data, **options):
        return spsel.TreatmentSelection("s ~ x + z", "y ~ x", data).fit("nlls", **options)

    data = sample()
    ways = data["g"], data["year"], 4 * data["g"] + data["year"]
    first, second, cells = (by_refits(fit_on, data, way) for way in ways)
    fit = fit_on(data, cluster=["g", "year"])
    negative = np.linalg.eigvalsh(first + second - cells).min().clip(max=0)
    np.testing.assert_allclose(fit.cov_params(), first + second - cells, atol=1e-9 - 10 * negative)
    assert fit.details["t_df"] == 3


@pytest.mark.parametrize("formulas", [("s ~ x + z", "y ~ x"), ("s ~ x + z | g", "y ~ x | year")])
def test_for_the_two_step_one_step_is_close(formulas):
    """The squares are quadratic in the coefficients, so one step follows sigma less closely."""

    def fit_on(data, **options):
        return spsel.TreatmentSelection(*formulas, data).fit(**options)

    fit = fit_on(data := sample(4000), cluster="g")
    exact = np.sqrt(np.diag(by_refits(fit_on, data, data["g"])))
    errors = (fit.bse / exact - 1).abs()
    assert errors.pop(("error", "sigma")) < 0.15
    assert errors.max(skipna=False) < 0.02
    assert (fit.bse / fit_on(data, cluster="g", cov_type="robust").bse).max() > 1.05


@pytest.mark.parametrize("method", ["twostep", "nlls"])
def test_a_dummy_for_one_cluster_alone_has_no_standard_error(method):
    data = sample().assign(first=lambda d: 1 * (d["g"] == 0))
    fit = spsel.TreatmentSelection("s ~ x + z", "y ~ x + first", data).fit(method, cluster="g")
    assert fit.bse.index[fit.bse.isna()].tolist() == [("outcome", "first")]
    warned(fit.warnings, spsel.IdentificationWarning, "single", "cluster")


@pytest.mark.parametrize("options", [{}, {"cluster": "g"}, {"cluster": "g", "cov_type": "robust"}])
def test_rows_that_are_alone_in_their_level_count_for_nothing(options):
    data = sample()
    alone = sample(40).assign(g=100 + np.arange(40), region=100 + np.arange(40), y=1e3)
    fits = [
        spsel.TreatmentSelection("s ~ x + z", "y ~ x | region", table).fit("nlls", **options)
        for table in (data, pd.concat([data, alone], ignore_index=True))
    ]
    pd.testing.assert_frame_equal(fits[0].tidy(), fits[1].tidy(), rtol=1e-7)


def test_a_correlation_beyond_one_is_truncated_and_sigma_follows():
    rng = np.random.default_rng(0)
    x, z, a = rng.normal(size=(3, 400))
    s = 1 * (z + a > 0)
    data = pd.DataFrame(
        {"x": x, "z": z, "s": s, "y": x + 2 * stats.norm.pdf(z) / stats.norm.cdf(z)}
    )
    fit = spsel.SampleSelection("s ~ z", "y ~ x", data).fit()
    error = fit.params["error"]
    assert fit.details["raw_correlation"]["correlation"] > 1 == error["correlation"]
    assert error["sigma"] == pytest.approx(error["tau"])
    assert fit.conf_int().loc["error", "correlation"].abs().max(skipna=False) <= 1
