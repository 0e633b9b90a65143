"""Maximum likelihood under t tails, a skew and a variance formula."""

import functools

import numpy as np
import pandas as pd
import pytest
from issued import not_warned, warned
from scipy import integrate, stats

import spsel
from spsel import Errors

pytestmark = pytest.mark.filterwarnings("ignore::spsel.SpselWarning")

EFFECT, SKEW, DF = ("outcome", "s"), ("error", "skew"), ("error", "df")
BANDS = np.array([-np.inf, -1.0, 0.0, 1.0, 2.5, np.inf])


@functools.cache
def standard_density(skew, df):
    """Azzalini and Capitanio's density, brought to a mean of 0 and a variance of 1 numerically."""
    slant = skew / np.sqrt(1 - skew**2)

    def raw(x):
        if df is None:
            return 2 * stats.norm.pdf(x) * stats.norm.cdf(slant * x)
        tilt = stats.t.cdf(slant * x * np.sqrt((df + 1) / (df + x**2)), df + 1)
        return 2 * stats.t.pdf(x, df) * tilt

    mean, square = (
        integrate.quad(lambda x, k=k: x**k * raw(x), -np.inf, np.inf)[0] for k in (1, 2)
    )
    sd = np.sqrt(square - mean**2)
    return lambda x: sd * raw(mean + sd * x)


def table(rows, skew=0.0, df=None, slope=0.0, seed=0):
    """The effect is 1 and tau is 0.5. The own noise's log variance has this ``slope`` in x."""
    rng = np.random.default_rng(seed)
    x, z, shared, folded, normal = rng.normal(size=(5, rows))
    noise = skew * abs(folded) + np.sqrt(1 - skew**2) * normal
    noise /= 1.0 if df is None else np.sqrt(rng.chisquare(df, rows) / df)
    law = stats.norm if df is None else stats.t(df)
    mean = 2 * skew * law.expect(lb=0)
    noise = (noise - mean) / np.sqrt(law.var() - mean**2)
    index = 0.5 * x + 0.8 * z + shared
    y = (index > 0) + x + 0.5 * shared + np.sqrt(0.75) * np.exp(slope * x / 2) * noise
    place = np.searchsorted(BANDS, y)
    data = pd.DataFrame({"x": x, "z": z, "s": 1 * (index > 0), "y": y, "clipped": y.clip(0)})
    return data.assign(low=BANDS[place - 1], high=BANDS[place], dose=data["s"] + (index > 1))


def brute_llf(params, data, kind, low, high):
    """Integrate over selection's error on a grid, with the noise's tabulated distribution."""
    density = standard_density(params.get(SKEW, 0.0), params.get(DF))
    grid = np.sinh(np.linspace(-12, 12, 200_001)) / 4
    heights = density(grid)
    below = integrate.cumulative_simpson(heights, x=grid, initial=0)
    selection = params["selection"]
    index = selection.get("Intercept", 0) + data[["x", "z"]] @ selection[["x", "z"]]
    cuts = [-np.inf, *(selection.filter(like="cut_").tolist() or [0]), np.inf]
    states = data["dose" if len(cuts) > 3 else "s"]
    nodes, weights = np.polynomial.legendre.leggauss(300)

    total = 0.0
    for i, state in enumerate(states):
        start, end = np.clip(np.array(cuts[state : state + 2]) - index[i], -9, 9)
        e = start + (end - start) * (1 + nodes) / 2
        mass = weights * (end - start) / 2 * stats.norm.pdf(e)
        if kind == "sample" and state == 0:
            total += np.log(mass.sum())
            continue
        suffix = f"_{state}" if kind == "switching" else ""
        coefs, error, x = params["outcome" + suffix], params["error"], data["x"][i]
        mean = coefs["Intercept"] + coefs["x"] * x + error["tau" + suffix] * e
        mean += coefs.get("s", 0) * state + coefs.get(f"dose[T.{state}]", 0)
        sd = np.sqrt(error["sigma" + suffix] ** 2 - error["tau" + suffix] ** 2)
        if "variance" in params:
            by_row = np.exp(
                params["variance", "Intercept" + suffix] + params["variance", "x"] * data["x"]
            )
            assert by_row.mean() == pytest.approx(sd**2)
            sd = np.sqrt(by_row[i])
        if low[i] == high[i]:
            total += np.log(mass @ np.interp((low[i] - mean) / sd, grid, heights) / sd)
        else:
            ends = [np.interp((end - mean) / sd, grid, below) for end in (low[i], high[i])]
            total += np.log(mass @ (ends[1] - ends[0]))
    return total


SKEWED = Errors(skewed=True)
CASES = {
    "skewed": ("treatment", "y", SKEWED),
    "variance, switching": ("switching", "y", Errors(variance="~ x")),
    "t, sample": ("sample", "y", Errors("t")),
    "skewed, interval, doses": ("doses", "interval(low, high)", SKEWED),
    "all, censored": ("treatment", "clipped", Errors("t", "~ x", skewed=True)),
}
QUICK = ["skewed"]


def model_of(data, kind="treatment", left="y", errors=SKEWED, **options):
    if left == "clipped":
        options["family"] = spsel.Censored(lower=0)
    if kind == "doses":
        options["selection_family"] = "ordered"
    model = {"sample": spsel.SampleSelection, "switching": spsel.SwitchingRegression}.get(
        kind, spsel.TreatmentSelection
    )
    selection = "dose ~ x + z" if kind == "doses" else "s ~ x + z"
    return model(selection, f"{left} ~ x", data, errors=errors, **options)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in QUICK else pytest.mark.slow) for x in CASES]
)
def test_the_likelihood_is_the_brute_integral(name):
    kind, left, errors = CASES[name]
    data = table(
        250, 0.85 * errors.skewed, 4 if errors.tails == "t" else None, 0.5 * bool(errors.variance)
    )
    fit = model_of(data, kind, left, errors).fit("ml")
    ends = {
        "y": (data["y"],) * 2,
        "clipped": (data["y"].where(data["y"] > 0, -np.inf), data["clipped"]),
    }
    low, high = ends.get(left, (data["low"], data["high"]))
    assert fit.converged
    assert fit.llf == pytest.approx(brute_llf(fit.params, data, kind, low, high), abs=2e-3)


@pytest.fixture(scope="module")
def skewed():
    model = model_of(table(250, 0.85))
    return model, model.fit("ml")


def assert_is_peak_of_brute_integral(fit, data, low, high):
    """Along a column of the covariance over its s.e., the curvature is 1 and the slope 0."""
    share = 0.05
    for label in (EFFECT, SKEW):
        step = share * fit.cov_params()[label] / fit.bse[label]
        llfs = [
            brute_llf(fit.params + side * step, data, "treatment", low, high) for side in (-1, 0, 1)
        ]
        assert -np.diff(llfs, 2)[0] / share**2 == pytest.approx(1, abs=0.02)
        assert abs(llfs[2] - llfs[0]) / share < 0.02


@pytest.mark.slow
def test_the_covariance_is_the_inverse_curvature_of_the_brute_integral(skewed):
    model, fit = skewed
    data = model.design.source.data
    assert_is_peak_of_brute_integral(fit, data, data["y"], data["y"])


def test_the_skew_is_tested_by_the_likelihood_ratio(skewed):
    model, fit = skewed
    ideal = model_of(model.design.source.data, errors=None).fit("ml")
    ratio = 2 * (fit.llf - ideal.llf)
    assert fit.pvalues[SKEW] == pytest.approx(stats.chi2.sf(ratio, 1), rel=1e-3)


def test_a_saved_fit_is_whole(skewed, tmp_path):
    model, fit = skewed
    fit.save(path := tmp_path / "fit.spsel")
    assert "skew" in str(fit.summary())
    assert str(spsel.load(path, model).summary()) == str(fit.summary())


def test_a_saved_fit_refuses_a_model_with_another_law(skewed, tmp_path):
    model, fit = skewed
    ideal = model_of(model.design.source.data, errors=None)
    for saved, other, law in ((fit, ideal, "skewed=True"), (ideal.fit("ml"), model, "")):
        saved.save(path := tmp_path / "fit.spsel")
        with pytest.raises(spsel.InputError, match=rf"had errors=spsel.Errors\({law}\)"):
            spsel.load(path, other)
    spsel.load(path, model_of(model.design.source.data, errors=Errors()))


@pytest.mark.slow
def test_a_variance_formula_agrees_with_sigma_and_the_peaks_under_fixed_effects():
    data = table(250, slope=1.0).assign(g=np.arange(250) % 3)
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x | g", data, errors=Errors(variance="~ x"))
    fit = model.fit("ml")
    error, variance = fit.params["error"], fit.params["variance"]
    by_row = np.exp(variance["Intercept"] + variance["x"] * data["x"])
    assert by_row.mean() == pytest.approx(error["sigma"] ** 2 - error["tau"] ** 2)
    assert fit.details["peaks"][0]["correlation"] == pytest.approx(error["correlation"])


@pytest.mark.slow
def test_a_weak_instrument_under_a_variance_formula_is_sent_to_a_curve_that_works():
    data = table(250, slope=0.5)
    data["z"] += 6 * np.random.default_rng(1).normal(size=len(data))
    fit = model_of(data, errors=Errors(variance="~ x")).fit("ml")
    warned(fit.warnings, spsel.IdentificationWarning, "sensitivity('z')")
    assert fit.sensitivity("z", [0.0]).table["llf"].item() == pytest.approx(fit.llf)


def test_the_warning_after_the_ideal_law_names_a_remedy_that_works():
    data = table(250, 0.97)
    ideal = model_of(data, errors=None).fit("ml")
    warned(ideal.warnings, spsel.SpecificationWarning, "skewed")
    assert "errors=spsel.Errors(skewed=True) and fit('ml')" in ideal.check()["remedy"]["skewness"]
    not_warned(model_of(data).fit("ml").warnings, spsel.SpecificationWarning, "outcome", "errors")
    twostep = model_of(data, errors=None).fit("twostep")
    assert "Errors(skewed=True)" in twostep.check()["remedy"]["skewness"]


@pytest.mark.slow
def test_a_censored_fit_has_the_right_curvature_and_refuses_its_means():
    data = table(250, 0.85)
    fit = model_of(data, left="clipped").fit("ml")
    ends = data["y"].where(data["y"] > 0, -np.inf), data["clipped"]
    assert_is_peak_of_brute_integral(fit, data, *ends)
    assert "skew" in str(fit.summary())
    for method in (fit.predict, fit.treatment_effects, fit.marginal_effects):
        with pytest.raises(spsel.InputError, match="interval"):
            method()


def test_noise_beyond_the_law_puts_the_skew_at_its_end():
    data = table(250)
    data["y"] = data["x"] + np.random.default_rng(0).lognormal(size=len(data))
    fit = model_of(data).fit("ml")
    warned(fit.warnings, spsel.BoundaryWarning, "skew")
    assert np.isnan(fit.bse[SKEW]) and np.isfinite(fit.bse.drop(SKEW)).all()


@pytest.mark.parametrize(
    ("errors", "options", "cause"),
    [
        (Errors(variance="~ x", shrink=True), {}, "prior"),
        (Errors(variance="~ x"), {"fix": {"correlation": 0.3}}, "only at 0"),
    ],
)
def test_what_only_a_posterior_fits_is_refused(errors, options, cause):
    with pytest.raises(spsel.InputError, match=f"{cause}.*'bayes'"):
        model_of(table(250), errors=errors).fit("ml", **options)
