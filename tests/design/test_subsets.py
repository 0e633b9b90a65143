"""Fitting some rows of a network with ``subset=``, and errors that do not spread."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from issued import warns
from scipy import optimize, stats

import spsel
from spsel.cli.commands import main

N = 600


def experiment():
    """Farmers in two rounds. The first may hear a talk, and only the second's choice is seen."""
    rng = np.random.default_rng(0)
    focal = np.repeat(np.arange(N), 3)
    neighbor = focal // 10 * 10 + (focal + np.tile([1, 2, 5], N)) % 10
    edges = pd.DataFrame({"focal": focal, "neighbor": neighbor})
    links = np.zeros((N, N))
    links[focal, neighbor] = 1 / 3

    x, z, error, noise = rng.normal(size=(4, N))
    data = pd.DataFrame({"id": range(N), "round": rng.integers(1, 3, N), "x": x, "z": z})
    data["talk"] = (data["round"] == 1) * rng.integers(2, size=N)
    data["exposure"] = links @ data["talk"]
    data["s"] = 1.0 * (0.3 * x + 1.5 * z + data["exposure"] + error > 0)
    data["y"] = x + data["s"] + 0.8 * data["exposure"] + 0.5 * error + noise
    data["village"] = data["id"] // 10
    data["weight"] = rng.uniform(0.5, 2, N)
    everybody = data.sample(frac=1, random_state=0)
    later = everybody["round"] == 2
    unseen = {name: everybody[name].where(later) for name in ("s", "y", "z", "weight")}
    return everybody, everybody.assign(**unseen), edges, links


EVERYBODY, DATA, EDGES, LINKS = experiment()
LATER = DATA[DATA["round"] == 2]
W = spsel.Weights.from_edges(EDGES, symmetrize=False, match_by="id")
OPTIONS = {"w": W, "unit": "id", "subset": "round == 2", "dependence": None}


def probit(formula="s ~ x + z + W(talk)", data=DATA, **options):
    return spsel.SpatialProbit(formula, data, **OPTIONS | options)


def treatment(outcome="y ~ x + W(talk)", data=DATA, **options):
    return spsel.TreatmentSelection("s ~ x + z + W(talk)", outcome, data, **OPTIONS | options)


def test_a_probit_takes_its_exposure_from_all_rows():
    res = probit().fit()
    columns = sm.add_constant(LATER[["x", "z", "exposure"]])
    reference = sm.Probit(LATER["s"], columns).fit(disp=0)
    np.testing.assert_allclose(res.params, reference.params, rtol=1e-7)
    np.testing.assert_allclose(res.bse, reference.bse, rtol=1e-6)
    assert res.nobs == len(LATER) and not res.warnings
    assert "round == 2" in str(res.summary())
    pd.testing.assert_series_equal(
        res.predict()["probability"], reference.predict(columns), check_names=False
    )

    # The talk is 0 in every fitted row, so its whole effect comes from the rows outside.
    def mean_take_up(exposure):
        return reference.predict(columns.assign(exposure=exposure)).mean()

    first_round = LINKS @ (EVERYBODY.sort_values("id")["round"] == 1)
    offered = res.predict(DATA.assign(talk=1 * (DATA["round"] == 1)))["probability"].mean()
    assert offered == pytest.approx(mean_take_up(first_round[LATER["id"]]))
    effects = res.marginal_effects("talk").loc["probability", "talk"]["estimate"]
    assert effects["total"] == pytest.approx(mean_take_up(1.0) - mean_take_up(0.0))
    assert effects["direct"] == 0


@pytest.mark.parametrize(
    ("method", "of_model", "of_fit"),
    [
        ("twostep", {"sample_weights": "weight"}, {"cluster": "village"}),
        ("nlls", {}, {"cov_type": "classical", "fix": {("outcome", "x"): 1.0}}),
        ("ml", {}, {}),
    ],
)
def test_every_method_equals_its_fit_to_those_rows_with_a_column(method, of_model, of_fit):
    res = treatment(**of_model).fit(method, **of_fit)
    by_hand = spsel.TreatmentSelection(
        "s ~ x + z + exposure", "y ~ x + exposure", LATER, **of_model
    )
    reference = by_hand.fit(method, **of_fit)
    np.testing.assert_allclose(res.params, reference.params, rtol=1e-6)
    np.testing.assert_allclose(res.bse, reference.bse, rtol=1e-6)


def test_the_robust_covariance_allows_for_the_network():
    """Where the network is a set of groups, its neighbourhoods are those groups."""
    villages = spsel.Weights.from_groups(DATA, "id", "village")
    model = treatment(w=villages)
    by_network = model.fit("nlls")
    clustered = model.fit("nlls", cluster="village", cov_type="robust")
    # They differ in their allowance for few clusters, which is under 2% for these sixty.
    np.testing.assert_allclose(by_network.bse, clustered.bse, rtol=0.01)
    assert not np.allclose(by_network.bse, model.fit("nlls", cluster="id").bse, rtol=0.02)


def test_the_neighbours_treatment_is_exogenous_if_no_error_spreads():
    data = EVERYBODY.assign(treated=(LINKS @ EVERYBODY.sort_values("id")["s"])[EVERYBODY["id"]])
    res = treatment("y ~ x + W(s)", data, subset=None).fit()
    reference = spsel.TreatmentSelection("s ~ x + z + exposure", "y ~ x + treated", data).fit()
    assert res.method == "twostep"
    np.testing.assert_allclose(res.params, reference.params, rtol=1e-6)
    with pytest.raises(spsel.InputError, match=r"neighbours' s.*'bayes'"):
        treatment("y ~ x + W(s)", data, subset=None, groups="village").fit("ml")


def test_a_condition_a_name_and_a_column_give_the_same_rows():
    later = DATA["round"] == 2
    data = DATA.assign(later=later, flag=(1.0 * later).where(later))
    for subset in (
        "later",
        "flag",
        "s.notna()",
        "(round > 1) & (id >= 0)",
        later,
        later.to_numpy(),
    ):
        assert (
            probit(data=data, subset=subset)
            .design.source.data.index.sort_values()
            .equals(LATER.index.sort_values())
        )


def test_rows_outside_supply_lags_and_stay_out_of_the_unit_means():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(range(80), 4), "t": np.tile(range(4), 80)})
    data["x"] = rng.normal(size=len(data))
    data["s"] = pd.Series(rng.integers(2, size=len(data))).where(data["t"] > 1)
    model = spsel.SpatialProbit("s ~ x + lag(x)", data, unit="id", time="t", subset="t > 1")
    rows = (
        data.assign(before=data.groupby("id")["x"].shift()).query("t > 1").sort_values(["t", "id"])
    )
    means = rows.groupby("id")[["x", "before"]].transform("mean")
    expected = np.column_stack([np.ones(len(rows)), rows[["x", "before"]], means])
    np.testing.assert_allclose(model.design.selection.regressors, expected)


def test_unequal_sums_of_weights_count_the_rows_outside():
    edges = EDGES[(EDGES["focal"] % 4 > 0) | (EDGES.index % 3 > 0)]
    counts = spsel.Weights.from_edges(edges, symmetrize=False, normalize=None, match_by="id")
    selection = probit(w=counts).design.selection
    friends = edges["focal"].value_counts()[np.sort(LATER["id"])]
    np.testing.assert_allclose(selection.regressors[:, selection.names.index("row_sum")], friends)


def test_a_row_outside_that_lacks_its_value_leaves_the_network():
    first = DATA.index[DATA["round"] == 1][0]
    data = DATA.assign(talk=DATA["talk"].mask(DATA.index == first))
    with warns(spsel.DataWarning, "Dropped 1 ", "talk"):
        model = probit(data=data)
    with warns(spsel.WeightsWarning, "lack 1 unit", "subset="):
        without = probit(data=DATA.drop(index=first))
    np.testing.assert_allclose(model.design.selection.columns, without.design.selection.columns)
    with pytest.raises(spsel.InputError, match="talk"):
        probit(data=data, missing="raise")


REFUSED = {
    "empty": (lambda: probit(subset="round == 3"), "subset is empty"),
    "not a condition": (lambda: probit(subset="round"), "true or false"),
    "unknown column": (lambda: probit(subset="wave == 2"), "wave"),
    "too short": (lambda: probit(subset=[True, False]), "each of the 600 rows"),
    "another order": (lambda: probit(subset=(DATA["round"] == 2).sort_index()), "another index"),
    "table cut down": (lambda: probit(data=LATER, subset=None), "subset="),
    "nested": (lambda: probit("s ~ W(W(talk))"), "own value"),
    "centred": (lambda: probit("s ~ W(I(x - x.mean()))"), "own value"),
    "treatment outside": (lambda: treatment("y ~ x + W(s)"), "outside the subset"),
    "lag": (lambda: treatment(dependence=("error", "lag")), "outside the subset"),
    "two-step": (lambda: treatment(dependence="error").fit("twostep"), "'bayes'.*dependence=None"),
    "no neighbours": (
        lambda: probit(data=EVERYBODY, subset="id % 10 == 0", dependence="error"),
        "No two rows",
    ),
    "loo": (lambda: probit(dependence="error").fit(log_likelihood=True), "Leave-one-out"),
}


@pytest.mark.parametrize(("call", "cause"), REFUSED.values(), ids=REFUSED)
def test_what_cannot_be_fitted_is_refused(call, cause):
    with pytest.raises(spsel.InputError, match=cause):
        call()


def test_the_command_and_a_saved_file_keep_both_options(tmp_path):
    DATA.to_csv(tmp_path / "farmers.csv", index=False)
    EDGES.to_csv(tmp_path / "friends.csv", index=False)
    words = ["fit", str(tmp_path / "farmers.csv"), "--model", "probit", "--unit", "id"]
    words += ["--selection", "s ~ x + z + W(talk)", "--subset", "round == 2"]
    words += ["--weights", str(tmp_path / "friends.csv"), "--no-symmetrize", "--match-by", "id"]
    words += ["--dependence", "none", "--out", str(tmp_path / "fit.spsel")]
    assert main(words) == 0

    model = probit()
    res = model.fit()
    loaded = spsel.load(tmp_path / "fit.spsel", model)
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.predict(), res.predict())
    for other, cause in [
        ({"dependence": "error"}, "dependence=None"),
        ({"subset": "z > 0"}, "rows"),
    ]:
        with pytest.raises(spsel.InputError, match=cause):
            spsel.load(tmp_path / "fit.spsel", probit(**other))


@pytest.mark.slow
def test_errors_spread_through_the_rows_outside():
    """In groups of three whose middle one is outside, the others have a bivariate likelihood."""
    rng = np.random.default_rng(2)
    n_groups = 1500

    def spreading(rho):
        return np.linalg.inv(np.eye(3) - rho * (1 - np.eye(3)) / 2)

    x = rng.normal(size=(n_groups, 3))
    s = 0.2 + x + rng.normal(size=x.shape) @ spreading(0.6).T > 0
    data = pd.DataFrame({"x": x.ravel(), "s": 1.0 * s.ravel(), "end": np.tile([1, 0, 1], n_groups)})
    data.loc[data["end"] == 0, ["x", "s"]] = np.nan
    data["id"] = data.index
    w = spsel.Weights.from_groups(data.assign(group=data["id"] // 3), "id", "group")
    res = spsel.SpatialProbit("s ~ x", data, unit="id", w=w, subset="end").fit()
    assert res.method == "bayes" and res.nobs == 2 * n_groups == len(res.predict())

    nodes, weights = np.polynomial.hermite_e.hermegauss(30)

    def loss(theta):
        cov = spreading(theta[2]) @ spreading(theta[2]).T
        index = (theta[0] + theta[1] * x[:, ::2])[..., None] + np.sqrt(cov[0, 2]) * nodes
        signed = (2 * s[:, ::2, None] - 1) * index / np.sqrt(cov[0, 0] - cov[0, 2])
        return -np.log(stats.norm.cdf(signed).prod(axis=1) @ weights).sum()

    best = optimize.minimize(loss, [0.2, 1, 0.6], method="Nelder-Mead").x
    # A posterior mean differs from the maximum by a small part of its standard deviation.
    assert (np.abs(res.params.iloc[:3] - best) < 0.5 * res.bse.iloc[:3]).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", [spsel.SampleSelection, spsel.SwitchingRegression])
def test_rows_outside_add_nothing_to_a_posterior_whose_rhos_are_0(model):
    def built(dependence):
        options = OPTIONS | {"dependence": dependence, "errors": spsel.Errors()}
        return model("s ~ x + z + W(talk)", "y ~ x", DATA, **options)

    spreading = built("error")
    rhos = {equation.role.rho: 0.0 for equation in spreading.design.system.equations}
    unseen = spreading.fit(fix=rhos)
    absent = built(None).fit("bayes")
    coefficients = absent.params.drop("error").index
    errors = np.hypot(*(res.diagnostics["mcse"][coefficients] for res in (unseen, absent)))
    assert (np.abs(unseen.params[coefficients] - absent.params[coefficients]) < 4 * errors).all()
    assert unseen.nobs == absent.nobs and unseen.predict().index.equals(LATER.index)


@pytest.mark.slow
def test_an_outcome_whose_errors_do_not_spread_is_the_case_of_rho_0():
    options = {"data": EVERYBODY, "subset": None}
    alone = treatment(**options, dependence=("error", None)).fit()
    held = treatment(**options, dependence="error").fit(fix={"rho_outcome": 0.0})
    assert ("spatial", "rho_outcome") not in alone.params
    np.testing.assert_allclose(alone.params, held.params[alone.params.index], rtol=1e-5)
    noise = np.hypot(alone.details["simulation_noise"], held.details["simulation_noise"])
    np.testing.assert_allclose(alone.bse, held.bse[alone.params.index], rtol=4 * noise)
