"""What users read after a correction that bends, with overlap, policies and heterogeneity."""

import functools

import numpy as np
import pandas as pd
import pytest
import results_cases
from scipy import special, stats

import spsel
from spsel.cli.commands import main
from spsel.estimators.estimate import Estimate
from spsel.model.units import labels_of

pytestmark = pytest.mark.filterwarnings(
    "ignore::spsel.IdentificationWarning", "ignore::spsel.DataWarning"
)
FORMULAS = "s ~ x + z", "y ~ x"


@functools.cache
def bent(rows=1000):
    """A cross-section whose regimes bend in opposite ways, with clusters g and weights w."""
    rng = np.random.default_rng(0)
    x, z, e, noise = rng.standard_normal((4, rows))
    s = 0.2 + 0.5 * x + z + e > 0
    y = np.where(s, 2 + 1.5 * x + 0.5 * e, 1 + x) + (2 * s - 1) * 0.4 * (e**2 - 1) + 0.5 * noise
    columns = {"x": x, "z": z, "s": 1 * s, "y": y, "g": np.arange(rows) % 20}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, rows)})


@functools.cache
def fitted(basis="normal"):
    return spsel.SwitchingRegression(*FORMULAS, bent()).fit(degree=2, basis=basis)


def by_hand(res, data):
    """Each row's propensity, and both regimes' outcomes as functions of its resistance."""
    value = res.params
    index = value["selection"] @ data.assign(Intercept=1)[["Intercept", "x", "z"]].T

    def outcome(regime, u):
        e = -special.ndtri(u)
        is_normal = res.settings["basis"] == "normal"
        first, second = (e, e**2 - 1) if is_normal else (u - 1 / 2, u**2 - 1 / 3)
        intercept, slope = value[f"outcome_{regime}"]
        curve = value["error", f"tau_{regime}"] * first + value["error", f"tau2_{regime}"] * second
        return intercept + slope * data["x"].to_numpy() + curve

    return special.ndtr(index.to_numpy()), outcome


def mean_between(function, low, high):
    """The mean over uniform resistances, by nodes that are evenly spaced on the normal scale."""
    nodes = np.linspace(-5.8, 5.8, 59)
    values = [function(low + share * (high - low)) for share in special.ndtr(nodes)]
    return np.average(values, axis=0, weights=stats.norm.pdf(nodes))


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["normal", "uniform"])
def test_predictions_and_effects_are_integrals_of_the_curve(basis):
    res = fitted(basis)
    data = bent()
    p, outcome = by_hand(res, data)
    treated = data["s"].to_numpy() == 1

    def gain(u):
        return outcome(1, u) - outcome(0, u)

    selected = mean_between(functools.partial(outcome, 1), 0, p)
    unselected = mean_between(functools.partial(outcome, 0), p, 1)
    table = res.predict()
    np.testing.assert_allclose(table["outcome_selected"], selected, atol=1e-5)
    np.testing.assert_allclose(table["outcome"], p * selected + (1 - p) * unselected, atol=1e-5)
    on_treated = mean_between(gain, 0, p)[treated].mean()
    on_untreated = mean_between(gain, p, 1)[~treated].mean()
    effects = res.treatment_effects()["estimate"]
    np.testing.assert_allclose(effects[["ATT", "ATU"]], [on_treated, on_untreated], atol=1e-5)
    np.testing.assert_allclose(
        res.mte([0.1, 0.6])["estimate"], [gain(0.1).mean(), gain(0.6).mean()]
    )

    changed = data.assign(z=data["z"] + 0.5)
    after = by_hand(res, changed)[0]
    rise = ((after - p) * mean_between(gain, p, after)).mean()
    policy = res.policy_effect(changed)["estimate"]
    np.testing.assert_allclose(policy, [(after - p).mean(), rise, rise / (after - p).mean()], 1e-6)

    equal = res.wald_test("tau_1 = tau_0, tau2_1 = tau2_0")
    assert res.test_no_heterogeneity().statistic == pytest.approx(equal.statistic)
    slopes = res.wald_test("[outcome_1]x = [outcome_0]x")
    assert res.test_no_heterogeneity("observed").statistic == pytest.approx(slopes.statistic)


def test_the_overlap_and_the_weights_outside_it():
    res = fitted()
    p = by_hand(res, bent())[0]
    treated = bent()["s"].to_numpy() == 1
    overlap = res.overlap()
    lower, upper = np.sort(p[treated])[4], np.sort(p[~treated])[-5]
    np.testing.assert_allclose(overlap[["lower", "upper"]], [lower, upper])

    grid = (np.arange(2000) + 0.5) / 2000
    resistances = {
        "ATE": grid,
        "ATT": np.outer(p[treated], grid),
        "ATU": 1 - np.outer(1 - p[~treated], grid),
    }
    shares = [((u < lower) | (u > upper)).mean() for u in resistances.values()]
    np.testing.assert_allclose(overlap[list(resistances)], shares, atol=1e-3)
    np.testing.assert_allclose(res.treatment_effects()["extrapolated"], overlap[list(resistances)])
    assert res.mte([lower / 2, 0.5])["extrapolated"].tolist() == [1, 0]
    for table in (res.summary(), spsel.compare([res])):
        assert f"{overlap['ATU']:.0%} of the ATU" in " ".join(table.as_text().split())


@pytest.mark.slow
def test_what_needs_normal_errors_or_a_policy_refuses():
    data = bent()
    res = fitted()
    with pytest.raises(spsel.InputError, match="degree=2"):
        res.plot_residuals()
    logged = spsel.SwitchingRegression(FORMULAS[0], "log(v) ~ x", data.assign(v=np.exp(data["y"])))
    with pytest.raises(spsel.InputError, match="degree=2"):
        logged.fit(degree=2).predict(scale="levels")
    with pytest.raises(spsel.InputError, match="no regressor of selection"):
        res.policy_effect(data)
    with pytest.raises(spsel.InputError, match="kind"):
        res.test_no_heterogeneity("essential")
    with pytest.warns(spsel.SpecificationWarning, match="direct effect"):
        res.policy_effect(data.assign(x=data["x"] + 1))


def test_a_saved_fit_and_the_command_keep_the_curve(tmp_path):
    bent().to_csv(tmp_path / "data.csv", index=False)
    flags = ["--model", "switching", "--selection", FORMULAS[0], "--outcome", FORMULAS[1]]
    flags += ["--degree", "2", "--basis", "normal", "--out", str(tmp_path / "fit.spsel")]
    assert main(["fit", str(tmp_path / "data.csv"), *flags]) == 0
    model = spsel.SwitchingRegression(*FORMULAS, bent())
    loaded = spsel.load(tmp_path / "fit.spsel", model=model)
    pd.testing.assert_frame_equal(loaded.mte([0.1, 0.6]), fitted().mte([0.1, 0.6]))
    assert loaded._again().options["degree"] == 2
    assert spsel.load(tmp_path / "fit.spsel").test_no_selection().df == 4


@pytest.mark.slow
def test_figures_shade_and_name_what_is_extrapolated():
    res = fitted()
    overlap = res.overlap()
    curve, beneath = res.plot_mte().axes
    left, right = curve.patches
    assert (left.get_width(), right.get_x()) == pytest.approx((overlap["lower"], overlap["upper"]))
    assert [sum(bars.datavalues) for bars in beneath.containers] == pytest.approx([100, 100])
    labels = res.plot_treatment_effects().axes[0].get_yticklabels()
    assert f"{overlap['ATT']:.0%} extrapolated" in labels[1].get_text()


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.6, -0.5])
def test_effects_on_a_network_equal_dense_formulas(rho):
    """With set parameters in a panel, where a policy must hold the unit means."""
    n = 30
    ring = sum(weight * np.roll(np.eye(n), step, 1) for step, weight in ((1, 0.7), (-1, 0.3)))
    sim = spsel.simulate.on_weights(ring, 2, kind="switching", rho_selection=rho, tau2=(0.2, -0.4))
    design = sim.model().design
    labels = [*labels_of(design), ("error", "tau2_0"), ("error", "tau2_1")]
    truth = sim.truth[labels]
    data = sim.data.sort_values(["period", "unit"])
    means = data.groupby("unit")[["x1", "x2"]].transform("mean").add_prefix("mean(").add_suffix(")")

    def dense(value, table):
        """The ATT, the MTE at 0.2, and a policy's rows."""

        def inverse(block):
            return np.kron(
                np.eye(2), np.linalg.inv(np.eye(n) - value["spatial", f"rho_{block}"] * ring)
            )

        def index(block, rows):
            coef = value[block]
            spread = means.filter(coef.index)
            local = rows.assign(Intercept=1.0).filter(coef.index)
            return (local @ coef[local.columns]).to_numpy() + inverse(block) @ (
                spread @ coef[spread.columns]
            )

        sd = np.linalg.norm(inverse("selection"), axis=1)
        first, second = (
            sum(
                sign * value["error", f"{name}_{j}"] * inverse(f"outcome_{j}")
                for j, sign in enumerate((-1, 1))
            )
            * (inverse("selection") / sd[:, None]) ** k
            @ np.ones(2 * n)
            for k, name in enumerate(("tau", "tau2"), 1)
        )
        gap = index("outcome_1", data) - index("outcome_0", data)
        before, after = (index("selection", rows) / sd for rows in (data, table))

        def gain_if_treated(z):
            return gap * special.ndtr(z) + (first - second * z) * stats.norm.pdf(z)

        e = -special.ndtri(0.2)
        on_treated = (gain_if_treated(before) / special.ndtr(before))[data["s"] == 1].mean()
        take_up = (special.ndtr(after) - special.ndtr(before)).mean()
        rise = (gain_if_treated(after) - gain_if_treated(before)).mean()
        at_margin = (gap + first * e + second * (e**2 - 1)).mean()
        return np.array([on_treated, at_margin, take_up, rise, rise / take_up])

    settings = {"degree": 2, "basis": "normal"}
    estimate = Estimate(labels, truth.to_numpy(), np.eye(len(labels)), "robust", settings=settings)
    res = spsel.Results(estimate, design, "twostep")
    changed = data.assign(x2=data["x2"] + (data["unit"] < 10))
    tables = res.treatment_effects().loc[["ATT"]], res.mte(0.2), res.policy_effect(changed)
    found = pd.concat(tables)
    np.testing.assert_allclose(found["estimate"], dense(truth, changed), rtol=1e-7)
    steps = 1e-5 * np.eye(len(truth))
    slopes = [(dense(truth + h, changed) - dense(truth - h, changed)) / 2e-5 for h in steps]
    np.testing.assert_allclose(found["std_error"], np.linalg.norm(slopes, axis=0), rtol=1e-5)


@pytest.mark.slow
def test_a_policy_moves_the_neighbours_treatment_too():
    """The outcome is linear in the treatment, so it follows the propensities."""
    data = results_cases.panel()[0]
    model = results_cases.model(selection="s ~ x + d", outcome="y ~ x + W(s)", mundlak=False)
    res = results_cases.results(model, "ml")
    changed = data.assign(d=1)
    rise = (res.predict(changed) - res.predict())["probability"].to_numpy()
    weights = results_cases.dense_weights(data, results_cases.panel()[1][1])
    own, neighbours = res.params["outcome"][["s", "W(s)"]]
    policy = res.policy_effect(changed)
    assert policy.loc["take_up", "estimate"] == pytest.approx(rise.mean())
    expected = (own * rise + neighbours * weights @ rise).mean()
    assert policy.loc["outcome", "estimate"] == pytest.approx(expected)


@pytest.mark.slow
def test_a_policy_under_a_lag_spreads_the_rise_in_take_up():
    data, edges = results_cases.panel()
    formulas = {"selection": "s ~ x + d", "outcome": "y ~ x"}
    model = results_cases.model(**formulas, mundlak=False, dependence=("error", "lag"))
    res = results_cases.results(model, "ml")
    changed = data.assign(d=1)
    rise = (res.predict(changed) - res.predict())["probability"].to_numpy()
    lag = res.params["spatial", "rho_outcome"] * results_cases.dense_weights(data, edges[1])
    spread = np.linalg.solve(np.eye(len(data)) - lag, res.params["outcome", "s"] * rise)
    assert res.policy_effect(changed).loc["outcome", "estimate"] == pytest.approx(spread.mean())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
def test_the_effect_on_an_entrant_is_a_ratio_of_means_over_integrated_effects():
    rng = np.random.default_rng(0)
    x, z, e, noise = rng.standard_normal((4, 1000))
    family = np.arange(1000) // 4
    s = 1 * (-0.8 + 0.5 * x + z + 1.2 * rng.standard_normal(250)[family] + e > 0)
    y = 1 + x + s * (1 + x + e) + 0.5 * noise
    data = pd.DataFrame({"x": x, "z": z, "s": s, "y": y, "family": family})
    res = spsel.SwitchingRegression("s ~ x + z | family", "y ~ x", data).fit()
    changed = data.assign(z=z + 0.3)
    take_up, outcome = (res.predict(changed) - res.predict())[["probability", "outcome"]].mean()
    found = res.policy_effect(changed)["estimate"]
    np.testing.assert_allclose(found, [take_up, outcome, outcome / take_up], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
def test_a_policy_that_one_cluster_shows_has_no_standard_error():
    data = bent().assign(pilot=lambda table: 1 * (table["g"] == 0))
    res = spsel.SwitchingRegression("s ~ x + z + pilot", "y ~ x", data).fit(cluster="g")
    assert res.policy_effect(data.assign(pilot=1))["std_error"].isna().all()
    assert res.policy_effect(data.assign(z=data["z"] + 1))["std_error"].gt(0).all()


@pytest.mark.slow
def test_a_policy_that_moves_the_outcomes_fixed_effects_warns():
    data = bent().assign(g=lambda table: table["g"] % 3)
    res = spsel.SwitchingRegression("s ~ x + z + C(g)", "y ~ x | g", data).fit(degree=2)
    with pytest.warns(spsel.SpecificationWarning, match="direct effect"):
        res.policy_effect(data.assign(g=1))


@pytest.mark.parametrize("level", [0, 2])
def test_a_level_that_one_state_lacks_is_not_tested_as_a_slope_of_zero(level):
    data = bent()
    sector = (data["g"] % 3).mask((data["s"] == 1) & (data["g"] % 3 == level), 1)
    model = spsel.SwitchingRegression(FORMULAS[0], "y ~ x + C(sector)", data.assign(sector=sector))
    with pytest.raises(spsel.InputError, match=r"outcome_1 has none for .*C\(sector\)"):
        model.fit(degree=2).test_no_heterogeneity("observed")


@pytest.mark.slow
def test_a_fixed_correlation_holds_only_the_first_term():
    free = fitted().params
    fix = {name: free["error", name] for name in ("correlation_0", "correlation_1")}
    res = spsel.SwitchingRegression(*FORMULAS, bent()).fit(degree=2, fix=fix)
    np.testing.assert_allclose(res.params, free, atol=1e-8)
    assert "first term is assumed" in " ".join(res.summary().as_text().split())
