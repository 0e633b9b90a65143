"""The likelihood with random effects integrated out: ``fit("ml", pooled=False)``."""

import numpy as np
import pandas as pd
import pytest
from issued import warns
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import spsel
from spsel.cli.commands import main
from spsel.estimators.methods import choose_method

PANEL = {"unit": "id", "time": "t", "mundlak": False}


def panel(n_units=150, n_periods=4, seed=0, share=0.4):
    """Both errors have variance 1, of which the units' effects have this share."""
    rng = np.random.default_rng(seed)
    shape = n_units, n_periods
    x, z, h, e, u, v = rng.normal(size=(6, *shape))
    a, b = rng.normal(size=(2, n_units, 1))
    in_selection = np.sqrt(share) * a + np.sqrt(1 - share) * u
    in_outcome = np.sqrt(share) * (0.6 * a + 0.8 * b) + np.sqrt(1 - share) * (0.3 * u + 0.954 * v)
    index = 0.2 + 0.5 * x + 1.2 * z + in_selection
    s = 1 * (index > 0)
    unit, t = np.indices(shape)
    columns = {"id": unit, "t": t, "x": x, "z": z, "s": s, "y": 0.5 * x + 0.5 * s + in_outcome}
    columns |= {"dose": np.digitize(index, [-0.4, 0.8]), "village": unit % 25, "h": h}
    columns |= {"e": h + 0.5 * in_outcome + 0.5 * b + e, "weight": 1.0 + unit % 3}
    columns["count"] = rng.poisson(np.exp(columns["y"]))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


DATA = panel()


def both_below(first, second, correlation):
    """Return the bivariate normal probability, by Plackett's integral."""
    probability = special.ndtr(first) * special.ndtr(second)
    for node, weight in zip(*special.roots_sh_legendre(8), strict=True):
        c = node * correlation
        height = np.exp(-(first**2 - 2 * c * first * second + second**2) / (2 * (1 - c**2)))
        probability += weight * correlation * height / (2 * np.pi * np.sqrt(1 - c**2))
    return probability


def by_grid(params, data, kind, n_nodes=24, bounds=None):
    """Return each unit's log likelihood at these reported parameters, on a plain product grid.

    ``bounds`` takes the parameters, and gives the limits between which each latent outcome lies.
    """
    error = params["error"].rename(lambda term: term.replace("group", "unit"))
    whole = np.array([[1, error["tau"]], [error["tau"], error.get("sigma", 1.0) ** 2]])
    shared = error[["unit_var_selection", "unit_cov", "unit_cov", "unit_var_outcome"]]
    shared = shared.to_numpy().reshape(2, 2)
    own = whole - shared
    sd = np.sqrt(np.diag(own))
    r = own[0, 1] / sd.prod()

    points, weights = special.roots_hermitenorm(n_nodes)
    effects = np.linalg.cholesky(shared) @ np.reshape(np.meshgrid(points, points), (2, -1))
    log_weights = np.log(np.outer(weights, weights).ravel() / weights.sum() ** 2)

    def mean(block):
        coefs = params[block].filter(regex="^(?!cut_)")
        return (data.assign(Intercept=1.0)[coefs.index] @ coefs).to_numpy()[:, None]

    s = data[["s"]].to_numpy()
    y = data[["y"]].to_numpy()
    sign = 2 * s - 1
    index = (mean("selection") + effects[0]) / sd[0]
    outcome = mean("outcome") + effects[1]
    residual = (y - outcome) / sd[1]
    choice = special.log_ndtr(sign * (index + r * residual) / np.sqrt(1 - r**2))
    rows = choice - residual**2 / 2 - np.log(sd[1] * np.sqrt(2 * np.pi))
    if bounds is not None:
        low, high = (np.clip(np.asarray(end), -50, 50)[:, None] for end in bounds(params))
        below = [
            both_below(sign * index, (end - outcome) / sd[1], -sign * r) for end in (low, high)
        ]
        rows = np.where(low == high, rows, np.log(np.maximum(below[1] - below[0], 1e-300)))
    if kind == "sample":
        rows = np.where(s == 1, rows, special.log_ndtr(-index))
    by_unit = rows.reshape(data["id"].nunique(), -1, rows.shape[1]).sum(axis=1)
    return special.logsumexp(by_unit + log_weights, axis=1)


def on_grid(res, data, kind, **options):
    """Return a fit's free parameters, and the units' log likelihoods as a function of them."""
    start = res.params.drop(("error", "correlation"))

    def by_unit(values):
        return by_grid(pd.Series(values, start.index), data, kind, **options)

    return start, by_unit


def assert_is_the_maximum(res, data, kind, **options):
    start, by_unit = on_grid(res, data, kind, **options)
    assert res.llf == pytest.approx(by_unit(start.to_numpy()).sum(), abs=0.01)
    score = approx_fprime(start.to_numpy(), by_unit, centered=True).sum(axis=0)
    cov = res.cov_params().loc[start.index, start.index].to_numpy()
    assert np.sqrt(score @ cov @ score) < 0.05  # standard errors, to which the quadrature settles


def sample(data=DATA, outcome="y ~ x", **options):
    return spsel.SampleSelection("s ~ x + z", outcome, data, **PANEL | options)


@pytest.fixture(scope="module")
def fitted():
    return sample().fit("ml", pooled=False)


def test_it_maximises_the_likelihood_on_a_grid_and_has_its_covariances(fitted):
    assert_is_the_maximum(fitted, DATA, "sample")
    error = fitted.params["error"]
    assert error["correlation"] == pytest.approx(error["tau"] / error["sigma"])
    assert fitted.details["peaks"][0]["correlation"] == pytest.approx(error["correlation"])

    start, by_unit = on_grid(fitted, DATA, "sample", n_nodes=16)
    scores = approx_fprime(start.to_numpy(), by_unit, centered=True)
    inverse = np.linalg.inv(-approx_hess(start.to_numpy(), lambda values: by_unit(values).sum()))
    np.testing.assert_allclose(fitted.bse[start.index], np.sqrt(np.diag(inverse)), rtol=0.01)
    villages = pd.DataFrame(scores).groupby(np.arange(len(scores)) % 50).sum().to_numpy()
    for options, sums in [({}, scores), ({"cluster": "wider"}, villages)]:
        model = sample(DATA.assign(wider=DATA["id"] % 50))
        robust = model.fit(pooled=False, cov_type="robust", **options)
        variances = ((sums @ inverse) ** 2).sum(axis=0) * len(sums) / (len(sums) - 1)
        np.testing.assert_allclose(robust.bse[start.index], np.sqrt(variances), rtol=0.01)


@pytest.mark.slow
def test_groups_are_integrated_out_as_units_are():
    """With the same means, a panel and a cross-section of its rows in groups are one model."""
    as_panel = sample(mundlak=True).fit(pooled=False)
    grouped = spsel.SampleSelection("s ~ x + z", "y ~ x", DATA, groups="id").fit(pooled=False)
    assert grouped.cov_type == "hessian" and "group_cov" in grouped.params["error"]
    np.testing.assert_allclose(grouped.params, as_panel.params, atol=1e-6)
    np.testing.assert_allclose(grouped.bse, as_panel.bse, rtol=1e-5)


@pytest.mark.slow
def test_weights_count_as_copies_of_units_and_fixed_effects_as_dummies():
    weighted = sample(sample_weights="weight").fit(pooled=False)
    copies = DATA.loc[DATA.index.repeat(DATA["weight"].astype(int))]
    copies = copies.assign(id=3 * copies["id"] + copies.groupby(level=0).cumcount())
    repeated = sample(copies.reset_index(drop=True)).fit(pooled=False)
    assert (np.abs(weighted.params - repeated.params) < 0.05 * repeated.bse).all()

    absorbed = sample(outcome="y ~ x | t").fit(pooled=False, fix={"z": 1.2})
    dummies = sample(outcome="y ~ x + C(t)").fit(pooled=False, fix={"z": 1.2})
    assert absorbed.llf == pytest.approx(dummies.llf, abs=1e-3)
    pd.testing.assert_frame_equal(
        absorbed.predict()[["outcome"]], dummies.predict()[["outcome"]], atol=1e-4
    )


@pytest.mark.slow
def test_a_saved_fit_and_the_command_give_the_same(fitted, tmp_path):
    DATA.to_csv(tmp_path / "panel.csv", index=False)
    words = ["fit", str(tmp_path / "panel.csv"), "--model", "sample", "--no-pooled"]
    words += ["--selection", "s ~ x + z", "--outcome", "y ~ x", "--no-mundlak"]
    words += ["--unit", "id", "--time", "t", "--out", str(tmp_path / "fit.spsel")]
    assert main(words) == 0
    loaded = spsel.load(tmp_path / "fit.spsel", sample())
    assert str(loaded.summary()) == str(fitted.summary()) and "nodes" in str(loaded.summary())
    pd.testing.assert_frame_equal(loaded.predict(), fitted.predict())
    assert "unit_cov" in str(spsel.compare({"unpooled": loaded, "pooled": sample().fit("ml")}))

    # A profile needs the fit again. At its limit, a fit that holds the slope loses 1.92.
    upper = loaded.conf_int(method="profile", terms=("outcome", "x")).iloc[0, 1]
    held = sample().fit(pooled=False, fix={("outcome", "x"): upper})
    assert fitted.llf - held.llf == pytest.approx(stats.chi2.isf(0.05, 1) / 2, abs=0.05)


def test_a_variance_at_0_has_no_standard_error():
    data = DATA.assign(s=1 * ((DATA["t"] + DATA["id"]) % 2 == 0))
    model = spsel.SpatialProbit("s ~ x", data, **PANEL)
    with warns(spsel.BoundaryWarning, "unit_var_selection"):
        res = model.fit(pooled=False)
    assert res.converged and np.isnan(res.bse["error", "unit_var_selection"])
    np.testing.assert_allclose(res.params["selection"], model.fit().params["selection"], atol=1e-6)
    assert "unit_var_selection" in str(res.summary())


def test_a_quadrature_that_does_not_settle_fails_the_fit():
    state = (DATA["id"] % 2).mask(DATA.index == 0, 1)  # one row in which a unit changes
    model = spsel.SpatialProbit("s ~ x", DATA.assign(s=state), **PANEL)
    with warns(spsel.ConvergenceWarning, "quadrature", "bayes"):
        res = model.fit(pooled=False)
    assert not res.converged and res.bse.isna().all()


def test_a_dynamic_model_gets_the_posterior_where_that_is_asked_for_or_needed():
    def default(of_fit=None, **of_model):
        design = sample(outcome="y ~ x + e + lag(s)", **of_model).design
        return choose_method(design, None, of_fit).name

    assert default() == "ml"
    assert default({"prior": spsel.JointPrior()}) == default({"log_likelihood": True}) == "bayes"
    assert default(groups="village") == default(endogenous="e ~ h") == "bayes"


REFUSED = {
    "no levels": ({"unit": None, "time": None}, {}, "has neither"),
    "both levels": ({"groups": "village"}, {}, "not both"),
    "effects of units": ({"outcome": "y ~ x | id"}, {}, "beside fixed effects"),
    "constant state": ({"data": DATA.assign(s=DATA["id"] % 2)}, {}, "never varies"),
    "network": ({"w": spsel.Weights.from_groups(DATA, "id", "village")}, {}, "no spatial form"),
    "correlation": ({}, {"fix": {"correlation": 0.2}}, "cannot fix the correlation"),
    "two-step": ({}, {"method": "twostep"}, "does not use pooled"),
    "not a flag": ({}, {"pooled": "no"}, "True or False"),
}


@pytest.mark.parametrize(("of_model", "of_fit", "cause"), REFUSED.values(), ids=REFUSED)
def test_what_it_cannot_fit_is_refused(of_model, of_fit, cause):
    with pytest.raises(spsel.InputError, match=cause):
        sample(**of_model).fit(**{"pooled": False} | of_fit)


@pytest.mark.slow
def test_a_binary_outcome_has_a_whole_error_of_variance_1():
    model = spsel.TreatmentSelection("s ~ x + z", "I(y > 0) ~ x", DATA, family="probit", **PANEL)
    bounds = np.where(DATA["y"] > 0, [[0], [np.inf]], [[-np.inf], [0]])
    assert_is_the_maximum(model.fit(pooled=False), DATA, "treatment", bounds=lambda _: bounds)


def between_cuts(params):
    cuts = np.array([-np.inf, *params["outcome"][["cut_1", "cut_2"]], np.inf])
    grade = np.digitize(DATA["y"], [0, 1])
    return cuts[grade], cuts[grade + 1]


BANDS = np.floor(DATA["y"]), np.floor(DATA["y"]) + 1
CENSORED = DATA["y"].where(DATA["y"] > 0, -np.inf), DATA["y"].clip(0)
BOUNDED = {
    "censored": ("top", {"family": spsel.Censored(lower=0)}, lambda _: CENSORED),
    "interval": ("interval(low, high)", {}, lambda _: BANDS),
    "ordered": ("grade", {"family": "ordered"}, between_cuts),
}


@pytest.mark.slow
@pytest.mark.parametrize(("left", "options", "bounds"), BOUNDED.values(), ids=BOUNDED)
def test_a_bounded_outcome_maximises_its_likelihood_on_a_grid(left, options, bounds):
    grade = np.digitize(DATA["y"], [0, 1])
    data = DATA.assign(top=DATA["y"].clip(0), low=BANDS[0], high=BANDS[1], grade=grade)
    res = sample(data, f"{left} ~ x", **options).fit(pooled=False)
    assert_is_the_maximum(res, DATA, "sample", bounds=bounds, n_nodes=16)


@pytest.mark.slow
def test_a_switching_regression_recovers_the_errors_of_both_regimes():
    model = spsel.SwitchingRegression("s ~ x + z", "y ~ x", panel(200), **PANEL)
    with warns(spsel.BoundaryWarning, "perfectly correlated"):  # both regimes have one effect
        res = model.fit(pooled=False)
    truth = {"unit_var_selection": 0.4, "unit_cov_regimes": 0.4}
    for j in (0, 1):
        truth |= {f"tau_{j}": 0.42, f"sigma_{j}": 1, f"unit_cov_{j}": 0.24}
        truth[f"unit_var_outcome_{j}"] = 0.4
    for term, value in truth.items():
        assert abs(res.params["error", term] - value) < 4 * res.bse["error", term], term
    effect = res.treatment_effects().loc["ATE"]
    assert abs(effect["estimate"] - 0.5) < 4 * effect["std_error"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "options"),
    [("y ~ x + e", {"endogenous": "e ~ h"}), ("count ~ x", {"family": "poisson"})],
    ids=["endogenous", "count"],
)
def test_other_families_recover_the_truth(outcome, options):
    res = sample(panel(250), outcome, **options).fit(pooled=False)
    errors = {"tau": 0.42, "sigma": 1, "unit_cov": 0.24, "unit_var_outcome": 0.4}
    truth = {("error", term): value for term, value in errors.items()}
    truth |= {("outcome", "x"): 0.5, ("selection", "z"): 1.2}
    if "endogenous" in options:
        truth |= {("outcome", "e"): 0.0, ("e", "h"): 1.0, ("error", "unit_var_e"): 0.6}
    for label, value in truth.items():
        assert abs(res.params[label] - value) < 4 * res.bse[label], label


FAMILY = {
    "doses": (spsel.TreatmentSelection, "dose ~ x + z", "y ~ x", {"selection_family": "ordered"}),
    "dynamic": (spsel.TreatmentSelection, "s ~ x + z + lag(s)", "y ~ x + lag(y)", {}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "selection", "outcome", "options"), FAMILY.values(), ids=FAMILY)
def test_it_agrees_with_the_posterior(kind, selection, outcome, options):
    model = kind(selection, outcome, panel(200), errors=spsel.Errors(), **PANEL | options)
    res = model.fit("ml", pooled=False)
    posterior = model.fit()
    assert res.converged and res.params.index.equals(posterior.params.index)
    # The two differ by the posterior's skewness, which is a fraction of its standard deviation.
    assert (np.abs(res.params - posterior.params) < 0.5 * posterior.bse).all()
    np.testing.assert_allclose(res.bse, posterior.bse, rtol=0.2)
