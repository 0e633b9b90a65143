"""A probit and a tau for each period, and two-stage least squares by "nlls"."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from issued import warned, warns
from scipy import optimize, stats

import spsel
from spsel.cli.commands import main

YEARS = [2001, 2002, 2003]
TAUS = [0.7, 0.0, -0.5]
PANEL = {"unit": "id", "time": "year"}


def panel(n_units=400, seed=0):
    """Selection's slopes and its covariance with the outcome change from year to year."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(n_units), 3)
    t = np.tile(np.arange(3), n_units)
    x, z, h, error, noise, shock = rng.normal(size=(6, len(unit)))
    effect = rng.normal(size=n_units)[unit]
    s = 0.2 + 0.3 * t + np.array([0.5, -0.4, 0.2])[t] * x + (1.2 - 0.2 * t) * z + error > 0
    e = h + 0.5 * x + shock
    y = 1 + x + 0.5 * e + np.array(TAUS)[t] * error + 0.5 * (noise + effect)
    columns = {"id": unit, "year": 2001 + t, "x": x, "z": z, "h": h, "e": e, "s": 1 * s, "y": y}
    data = pd.DataFrame(columns)
    data["y_e"] = y + 0.6 * shock  # in which e is endogenous
    data["weight"] = rng.uniform(0.5, 2, n_units)[unit]
    data["village"] = unit % 40
    data["k"] = rng.integers(4, size=len(unit))
    return data.sample(frac=1, random_state=0)


DATA = panel()


def sample(selection="s ~ x + z", outcome="y ~ x + e", data=DATA, **options):
    return spsel.SampleSelection(selection, outcome, data, **PANEL | options)


def by_hand(data, seen, regressors, instruments, response, weight):
    """Both steps as one dense system, with a numerical Jacobian and a sandwich over the units.

    Return the outcome's coefficients followed by the taus, and their standard errors.
    """
    dummies = pd.get_dummies(data["year"]).to_numpy(float)
    z = np.column_stack([np.ones(len(data)), data[["x", "z"]]])
    z = (dummies[:, :, None] * z[:, None]).reshape(len(data), -1)
    sign = 2 * data["s"].to_numpy() - 1

    def control(gamma):
        return sign * stats.norm.pdf(z @ gamma) / stats.norm.cdf(sign * (z @ gamma))

    start = sm.Probit(data["s"].to_numpy(), z).fit(disp=0).params
    gamma = optimize.root(lambda g: z.T @ (weight * control(g)), start, tol=1e-13).x
    controls = dummies * control(gamma)[:, None]
    x = np.hstack([regressors, controls])
    h = np.hstack([instruments, controls])
    w = (weight * seen)[:, None]
    predicted = h @ np.linalg.solve(h.T @ (w * h), h.T @ (w * x))
    beta = np.linalg.solve(predicted.T @ (w * x), predicted.T @ (w[:, 0] * response))

    def terms(theta):
        ratio = control(theta[: len(gamma)])[:, None]
        residuals = response - np.hstack([regressors, dummies * ratio]) @ theta[len(gamma) :]
        return np.hstack([weight[:, None] * z * ratio, w * predicted * residuals[:, None]])

    theta = np.append(gamma, beta)
    steps = 1e-6 * np.eye(len(theta))
    jacobian = np.array([(terms(theta + d) - terms(theta - d)).sum(0) / 2e-6 for d in steps]).T
    sums = pd.DataFrame(terms(theta)).groupby(data["id"].to_numpy()).sum().to_numpy()
    moves = np.linalg.solve(jacobian, sums.T)
    return theta, np.sqrt((moves**2).sum(axis=1) * len(sums) / (len(sums) - 1))


@pytest.mark.parametrize("case", ["plain", "endogenous and weighted", "treatment"])
def test_it_equals_a_dense_system_of_both_steps(case):
    data = DATA.assign(one=1.0)
    regressors = instruments = ["one", "x", "e"]
    response = "y"
    weight = np.ones(len(data))
    seen = data["s"].to_numpy()
    if case == "plain":
        model = sample(mundlak=False)
    elif case == "treatment":
        regressors = instruments = ["one", "x", "e", "s"]
        seen = np.ones(len(data))
        model = spsel.TreatmentSelection("s ~ x + z", "y ~ x + e + s", data, mundlak=False, **PANEL)
    else:
        response = "y_e"
        instruments = ["one", "x", "h", "z"]
        weight = data["weight"].to_numpy()
        options = {"endogenous": "e ~ h + z", "sample_weights": "weight", "mundlak": False}
        model = sample(outcome="y_e ~ x + e", **options)
    res = model.fit(by_period=True)

    arrays = (data[names].to_numpy(float) for names in (regressors, instruments, response))
    values, errors = by_hand(data, seen, *arrays, weight)
    assert res.params["error"].index.tolist() == [f"tau[{year}]" for year in YEARS]
    np.testing.assert_allclose(res.params, values, rtol=1e-7)
    np.testing.assert_allclose(res.bse, errors, rtol=1e-5)


def test_it_recovers_each_periods_tau_in_both_regimes():
    data = panel(3000)
    model = spsel.SwitchingRegression("s ~ x + z", "y ~ x + e", data, **PANEL)
    res = model.fit(by_period=True)
    truth = {
        ("error", f"tau_{j}[{year}]"): tau
        for j in (0, 1)
        for year, tau in zip(YEARS, TAUS, strict=True)
    }
    truth |= {("outcome_0", "x"): 1.0, ("outcome_1", "e"): 0.5, ("selection", "x[2002]"): -0.4}
    for label, value in truth.items():
        assert abs(res.params[label] - value) < 4 * res.bse[label], label
    assert res.test_no_selection().df == 6


def test_fixed_effects_equal_dummies_and_so_do_their_effects():
    absorbed = sample(outcome="y ~ x + e | k", mundlak=False).fit(by_period=True, cluster="village")
    dummies = sample(outcome="y ~ x + e + C(k)", mundlak=False).fit(
        by_period=True, cluster="village"
    )
    assert absorbed.cov_type == "jackknife"
    shared = absorbed.params.index
    np.testing.assert_allclose(absorbed.params, dummies.params[shared], rtol=1e-7)
    np.testing.assert_allclose(absorbed.bse, dummies.bse[shared], rtol=1e-5)
    first, second = (
        res.marginal_effects("z", on="outcome_or_zero")[["estimate", "std_error"]]
        for res in (absorbed, dummies)
    )
    np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-12)


def test_the_jackknife_is_near_that_of_fitting_again_without_each_cluster():
    data = DATA.assign(village=DATA["id"] % 20)
    res = sample(data=data, mundlak=False).fit(by_period=True, cluster="village")
    moves = []
    for village in range(20):
        rest = data[data["village"] != village]
        arrays = [np.column_stack([np.ones(len(rest)), rest[["x", "e"]]])] * 2
        values, _ = by_hand(
            rest,
            rest["s"].to_numpy(),
            *arrays,
            rest["y"].to_numpy(),
            1.0 + 0 * rest["y"].to_numpy(),
        )
        moves.append(values - res.params.to_numpy())
    # One Newton step errs by the order of a cluster's share of the rows, which is 1 / 20.
    np.testing.assert_allclose(res.bse, np.sqrt(19 / 20 * np.square(moves).sum(0)), rtol=0.1)


def test_a_fixed_coefficient_of_selection_holds_in_every_period():
    res = sample(mundlak=False).fit(by_period=True, fix={"z": 0.9, ("outcome", "x"): 1.0})
    rows = DATA[DATA["year"] == 2002]
    probit = sm.Probit(
        rows["s"], sm.add_constant(rows[["x"]]), offset=0.9 * rows["z"].to_numpy()
    ).fit(disp=0)
    assert res.params["selection", "x[2002]"] == pytest.approx(probit.params["x"], rel=1e-6)
    assert (res.params["selection", "z[2003]"], res.bse["selection", "z[2003]"]) == (0.9, 0)
    assert (res.params["outcome", "x"], res.bse["outcome", "x"]) == (1.0, 0)


def test_dummies_for_the_periods_give_way_to_each_probits_intercept():
    plain = sample().fit(by_period=True)
    with_dummies = sample("s ~ x + z + C(year)").fit(by_period=True)
    pd.testing.assert_series_equal(with_dummies.params, plain.params, rtol=1e-7)


def test_rows_whose_state_is_certain_get_no_correction():
    is_marked = DATA["id"] % 25 == 0
    data = DATA.assign(d=1 * is_marked, s=DATA["s"].mask(is_marked & (DATA["year"] == 2002), 1))
    n_certain = int((is_marked & (DATA["year"] == 2002)).sum())
    with warns(spsel.IdentificationWarning, f"{n_certain} rows", 2002, "'d'"):
        res = sample("s ~ x + z + d", data=data, mundlak=False).fit(by_period=True)

    rest = data[(data["year"] == 2002) & ~is_marked]
    probit = sm.Probit(rest["s"], sm.add_constant(rest[["x", "z"]])).fit(disp=0)
    assert res.params["selection", "z[2002]"] == pytest.approx(probit.params["z"], rel=1e-6)
    assert res.bse.index[res.bse.isna()].tolist() == [("selection", "d[2002]")]
    certain = res.predict()[is_marked & (data["year"] == 2002)]
    np.testing.assert_allclose(certain["outcome_selected"], certain["outcome"], atol=1e-8)
    errors = res.marginal_effects(["d", "z"], on="probability").xs("total", level="effect")
    assert errors["std_error"].isna().tolist() == [True, False]


@pytest.fixture(scope="module")
def fitted():
    model = sample("s ~ x + z + h")
    with warns(spsel.IdentificationWarning, "shape", "'z'"):
        return model, model.fit(by_period=True)


def test_other_rows_take_their_own_periods_probit_and_a_new_period_has_none(fitted):
    _, res = fitted
    rows = DATA[DATA["year"] > 2001].iloc[:7]
    pd.testing.assert_frame_equal(res.predict(rows), res.predict().loc[rows.index])
    later = res.predict(rows.assign(year=rows["year"] + 5))
    assert later["probability"].isna().all() and later["outcome"].notna().all()
    with pytest.raises(spsel.InputError, match="period"):
        res.predict(rows.drop(columns="year"))


def test_a_saved_fit_reports_and_fits_again_as_it_did(fitted, tmp_path):
    model, res = fitted
    res.save(tmp_path / "fit.spsel")
    loaded = spsel.load(tmp_path / "fit.spsel", model)
    assert str(spsel.load(tmp_path / "fit.spsel").summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.predict(), res.predict())
    pd.testing.assert_frame_equal(loaded.identification(), res.identification())
    assert np.isfinite(res.identification()["statistic"]).all()
    table = str(spsel.compare({"by period": res, "plain": model.fit("nlls")}))
    assert "tau[2003]" in table and "z[2003]" not in table
    assert "z[2003]" in str(spsel.compare([res], blocks="selection"))


def test_sensitivity_varies_a_direct_effect_and_what_needs_a_law_is_refused(fitted):
    _, res = fitted
    curve = res.sensitivity("z", values=[0.0, 0.1], of="x")
    assert curve.table.loc[0.0, "estimate"] == pytest.approx(res.params["outcome", "x"])
    for call in (res.sensitivity, res.plot_residuals):
        with pytest.raises(spsel.InputError, match="by_period"):
            call()


def in_2002(**values):
    return DATA.assign(**{k: DATA[k].mask(DATA["year"] == 2002, v) for k, v in values.items()})


GROUPS = spsel.Weights.from_groups(DATA, "id", "village")
REFUSED = {
    "all selected": ({"data": in_2002(s=1)}, "2002 is too thin"),
    "few rows": ({"data": DATA[(DATA["year"] != 2002) | (DATA["id"] < 4)]}, "2002 is too thin"),
    "separated": ({"data": in_2002(s=1 * (DATA["z"] > 0))}, "2002 is too thin"),
    "no outcomes": ({"data": in_2002(y=np.nan)}, "2002 is too thin for its own tau"),
    "constant in a period": ({"data": in_2002(z=1.0)}, "2002, 'z' is constant"),
    "one period": ({"unit": None, "time": None}, "several periods"),
    "network": ({"w": GROUPS}, "no spatial form"),
    "effects in selection": ({"selection": "s ~ x + z | k"}, "fixed effects in selection"),
    "effects of units": ({"outcome": "y ~ x + e | id"}, "fixed effects for the units"),
    "binary": ({"outcome": "I(y > 1) ~ x", "family": "probit"}, "'ml'.*without by_period"),
    "dynamic": ({"selection": "s ~ x + z + lag(s)"}, "lag"),
}


@pytest.mark.parametrize(("options", "cause"), REFUSED.values(), ids=REFUSED)
def test_what_it_cannot_fit_is_refused(options, cause):
    with warnings.catch_warnings(action="ignore", category=spsel.DataWarning):
        model = sample(**options)
    with pytest.raises(spsel.InputError, match=cause):
        model.fit(by_period=True)


def test_it_is_an_option_of_the_binary_two_step_alone():
    doses = DATA.assign(s=DATA["s"] + (DATA["h"] > 0))
    ordered = spsel.TreatmentSelection(
        "s ~ x + z", "y ~ x", doses, selection_family="ordered", **PANEL
    )
    calls = {
        "binary indicator": lambda: ordered.fit(by_period=True),
        "a probit has none": lambda: spsel.SpatialProbit("s ~ z", DATA, **PANEL).fit(
            by_period=True
        ),
        "does not use by_period": lambda: sample().fit("ml", by_period=True),
        "True or False": lambda: sample().fit(by_period="year"),
        "no correlation": lambda: sample().fit(by_period=True, fix={"correlation": 0.2}),
    }
    for cause, call in calls.items():
        with pytest.raises(spsel.InputError, match=cause):
            call()


def test_the_command_has_the_flag(fitted, tmp_path):
    DATA.to_csv(tmp_path / "panel.csv", index=False)
    words = ["fit", str(tmp_path / "panel.csv"), "--model", "sample", "--by-period"]
    words += ["--selection", "s ~ x + z + h", "--outcome", "y ~ x + e"]
    words += ["--unit", "id", "--time", "year", "--out", str(tmp_path / "fit.spsel")]
    assert main(words) == 0
    pd.testing.assert_series_equal(spsel.load(tmp_path / "fit.spsel").params, fitted[1].params)


@pytest.mark.parametrize("effects", ["", " | id"])
def test_least_squares_instruments_an_endogenous_regressor(effects):
    model = sample(outcome="y_e ~ x + e" + effects, endogenous="e ~ h + z", mundlak=False)
    res = model.fit("nlls")
    rows = DATA[DATA["s"] == 1]
    if effects:
        rows = rows[rows.groupby("id")["s"].transform("size") > 1]
    columns = rows[["y_e", "x", "e", "h", "z"]]
    others = ["x"]
    if effects:
        columns = columns - columns.groupby(rows["id"]).transform("mean")
    else:
        columns = columns.assign(Intercept=1.0)
        others = ["Intercept", "x"]

    def least_squares(left, right):
        options = {"groups": rows["id"], "use_correction": False}
        return sm.OLS(left, right).fit(cov_type="cluster", cov_kwds=options)

    first = least_squares(columns["e"], columns[[*others, "h", "z"]])
    predicted = columns[others].assign(e=first.fittedvalues)
    slopes = least_squares(columns["y_e"], predicted).params
    residuals = columns["y_e"] - columns[[*others, "e"]] @ slopes
    growth = rows["id"].nunique() / (rows["id"].nunique() - 1)
    errors = least_squares(residuals, predicted).bse * np.sqrt(growth)
    np.testing.assert_allclose(res.params["outcome"], slopes, rtol=1e-8)
    np.testing.assert_allclose(res.bse["outcome"], errors, rtol=1e-7)
    strength = res.identification().loc["instrument_f", "statistic"]
    assert strength == pytest.approx(first.f_test("h = 0, z = 0").fvalue / growth)


def test_least_squares_warns_of_a_weak_instrument():
    with warns(spsel.IdentificationWarning, "instruments of e", "weak"):
        sample(outcome="y_e ~ x + e", endogenous="e ~ k").fit("nlls")


def test_least_squares_refuses_a_lagged_outcome_and_instruments_for_a_mean_that_spreads():
    dynamic = spsel.TreatmentSelection("s ~ x + z", "y ~ x + lag(y)", DATA, **PANEL)
    with pytest.raises(spsel.InputError, match="lag of the outcome"):
        dynamic.fit("nlls")
    with pytest.raises(spsel.InputError, match="means='local'"):
        sample(endogenous="e ~ h", w=GROUPS).fit("nlls")


@pytest.mark.slow
def test_semykina_and_wooldridges_table(reference):
    """Table 2 of their working paper, to the digits that it prints."""
    women = pd.read_csv(reference / "psid.csv")
    women["lnw"] = women["lnw"].where(women.groupby("id")["inlf"].transform("sum") > 1)
    squared = [f"{name} + I({name}^2)" for name in ("age", "nwfinc", "hage", "heduc")]
    instruments = " + ".join([*squared, "stmarr + ch_1_2 + ch_3_5 + ch_6_17 + hwkunem + hwkunmis"])

    def model(more="", **options):
        wage = "lnw ~ exp + I(exp^2) + educ + C(year)" + more
        with warns(spsel.DataWarning, "lnw"):
            return sample(
                f"inlf ~ educ + {instruments}",
                wage,
                women,
                endogenous=f"exp ~ {instruments}",
                **options,
            )

    with warnings.catch_warnings(action="ignore", category=spsel.IdentificationWarning):
        corrected = model().fit(by_period=True)
    warned(corrected.warnings, spsel.IdentificationWarning, 1980, "stmarr")
    published = [
        (model(mundlak=False).fit("nlls"), [0.062, 0.011, -0.00166, 0.115]),
        (model(" | id").fit("nlls"), [0.067, 0.023, -0.00091, 0.025]),
        (corrected, [0.055, 0.026, -0.00043, 0.035]),
    ]
    for res, figures in published:
        slopes = res.params["outcome"]
        error = res.bse["outcome", "exp"]
        ours = [slopes["exp"], error, slopes["I(exp ** 2)"], slopes["educ"]]
        assert list(map(round, ours, [3, 3, 5, 3])) == figures
    assert model(" + lag(inlf) | id").fit("nlls").pvalues["outcome", "lag(inlf)"] < 0.001
