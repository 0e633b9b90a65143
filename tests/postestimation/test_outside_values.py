"""The diagnostics, two-stage least squares and fixed effects, held to outside values."""

import numpy as np
import pandas as pd
import pytest
import results_cases
from issued import warns
from scipy import stats

import spsel

pytestmark = pytest.mark.filterwarnings(
    "ignore::spsel.IdentificationWarning", "ignore::spsel.SpecificationWarning"
)

sm = pytest.importorskip("statsmodels.api")
iv = pytest.importorskip("linearmodels.iv")


def sample(rows=600):
    """The sample weights ``w`` go with the instrument z, and the effects of k with x."""
    rng = np.random.default_rng(0)
    x, z, q, h, a, b, c = rng.normal(size=(7, rows))
    g = np.sort(rng.integers(0, 150, rows)) ** 2 // 1500  # 15 unequal clusters
    k = rng.integers(0, 6, rows)
    x = x + 0.2 * k
    s = 1.0 * (0.5 * x - 0.2 * k + 0.8 * z + 0.4 * q + a > 0)
    y = s + x + 0.3 * k + rng.normal(size=15)[g] / 2 + 0.5 * a + b * np.exp(z / 4)
    columns = {"x": x, "z": z, "q": q, "h": h, "s": s, "y": y, "g": g, "k": k, "one": 1.0}
    return pd.DataFrame(columns | {"w": np.exp(z / 2 + 0.2 * k), "price": 0.3 * h + c + b / 2})


DATA = sample()
ROWS = len(DATA)


def treatment(outcome="y ~ x", selection="s ~ x + z + q", data=DATA, **options):
    return spsel.TreatmentSelection(selection, outcome, data, **options)


def dummies(name, data=DATA):
    return pd.get_dummies(data[name], prefix=name, dtype=float)


def with_effects(name, data=DATA):
    return data[["x"]].join(dummies(name, data) if name else data["one"])


def mills(index, state=DATA["s"]):
    sign = 2 * state - 1
    return sign * stats.norm.pdf(index) / stats.norm.cdf(sign * index)


def by_jackknife(estimates, whole):
    moves = np.array(estimates) - whole
    return np.atleast_2d(moves.T @ moves) * (len(moves) - 1) / len(moves)


@pytest.mark.parametrize("kind", [spsel.SampleSelection, spsel.TreatmentSelection])
@pytest.mark.parametrize(("effects", "weights"), [(None, None), ("k", "w")])
def test_the_shape_share_and_the_vif(kind, effects, weights):
    """The share is the squared partial correlation of λ with the λ of a probit that lacks z."""
    outcome = "y ~ x | k" if effects else "y ~ x"
    res = kind("s ~ x + z", outcome, DATA, sample_weights=weights).fit()
    weight = DATA[weights or "one"]
    probit = res.params["selection"]
    index = DATA[["one", "x", "z"]] @ probit.to_numpy()
    excluded = probit["z"] * sm.WLS(DATA["z"], DATA[["one", "x"]], weight).fit().resid
    spread = np.sqrt(1 + np.average(excluded**2, weights=weight))
    ratios = mills(index), mills((index - excluded) / spread)

    is_sample = kind is spsel.SampleSelection
    rows = (DATA["s"] == 1) | (not is_sample)
    controls = with_effects(effects) if is_sample else with_effects(effects).join(DATA["s"])

    def squares(regressors):
        return sm.WLS(ratios[0][rows], regressors[rows], weight[rows]).fit().ssr

    shown = res.identification()["statistic"]
    share = 1 - squares(controls.assign(shape=ratios[1])) / squares(controls)
    assert shown["shape_share"] == pytest.approx(share, rel=1e-6)
    vif = squares(with_effects(effects).drop(columns="x")) / squares(controls)
    assert shown["correction_vif"] == pytest.approx(vif, rel=1e-6)


@pytest.mark.parametrize("known", [None, 0.2])
def test_overidentification_is_the_wald_test_of_a_stacked_sandwich(known):
    """As in Murphy and Topel, the probit moves the errors, but not what they are multiplied by."""
    first = DATA[["one", "x", "z", "q"]].to_numpy()
    probit = sm.Probit(DATA["s"].to_numpy(), first).fit(disp=False).params

    def second(slopes):
        return np.column_stack([DATA[["q", "one", "x", "s"]], mills(first @ slopes)])

    def moments(theta):
        columns = second(theta[:4])
        errors = DATA["y"].to_numpy() - columns @ theta[4:]
        return np.hstack([first * columns[:, -1:], second(probit) * errors[:, None]])

    theta = np.append(probit, sm.OLS(DATA["y"], second(probit)).fit().params)
    steps = 1e-6 * np.eye(len(theta))
    slopes = [(moments(theta + step) - moments(theta - step)).sum(0) / 2e-6 for step in steps]
    influence = np.linalg.solve(np.transpose(slopes), moments(theta).T)[4]
    statistic = (theta[4] - (known or 0)) ** 2 / (influence @ influence * ROWS / (ROWS - 1))

    res = treatment().fit()
    if known:
        res = treatment("y ~ x + q").fit(fix={("outcome", "q"): known})
    shown = res.identification().loc["overidentification", ["statistic", "p_value"]]
    assert shown.tolist() == pytest.approx([statistic, stats.chi2.sf(statistic, 1)], rel=1e-4)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_the_strength_of_an_endogenous_regressors_instruments(cluster):
    model = treatment("y ~ x + price", "s ~ x + z", endogenous="price ~ h + q", sample_weights="w")
    shown = model.fit(cluster=cluster).identification().loc["instrument_f"]
    names = [name.replace("Intercept", "one") for name in model.design.system.endogenous[0].names]

    def first_stage(data):
        return sm.WLS(data["price"], data[names], data["w"]).fit(cov_type="HC0")

    tested = ["h", "q"]
    slopes = first_stage(DATA).params[tested].to_numpy()
    cov = first_stage(DATA).cov_params().loc[tested, tested] * ROWS / (ROWS - 1)
    if cluster:
        left_out = [first_stage(DATA[DATA["g"] != g]).params[tested] for g in range(15)]
        cov = by_jackknife(left_out, slopes)
    f = slopes @ np.linalg.solve(cov, slopes) / 2
    p_value = stats.f.sf(f, 2, 14) if cluster else stats.chi2.sf(2 * f, 2)
    assert [shown["statistic"], shown["p_value"]] == pytest.approx([f, p_value], rel=1e-5)


def two_stages(data, effects, instruments):
    controls = with_effects(effects, data)
    return iv.IV2SLS(data["y"], controls, data["s"], data[instruments], weights=data["w"])


def test_two_stage_least_squares_with_weights_effects_and_two_instruments():
    shown = treatment("y ~ x | k", sample_weights="w").fit().instrumental()
    peer = two_stages(DATA, "k", ["z", "q"]).fit(cov_type="robust")
    growth = ROWS / (ROWS - 1) * ROWS / (ROWS - 6)  # for the mean and for the six effects
    assert shown["estimate"] == pytest.approx(peer.params["s"], rel=1e-8)
    assert shown["std_error"] == pytest.approx(peer.std_errors["s"] * growth**0.5, rel=1e-8)
    chi_square = peer.first_stage.diagnostics.loc["s", "f.stat"]
    assert shown.attrs["first_stage_f"] == pytest.approx(chi_square / 2 / growth, rel=1e-8)


@pytest.mark.parametrize("effects", [None, "k", "g"])
def test_its_clustered_error_is_the_jackknife_of_refits(effects):
    outcome = f"y ~ x | {effects}" if effects else "y ~ x"
    shown = treatment(outcome, "s ~ x + z", sample_weights="w").fit(cluster="g").instrumental()

    def estimate(data):
        controls = with_effects(effects, data)
        weighted = np.column_stack([data["z"], controls]).T * data["w"].to_numpy()
        regressors = np.column_stack([data["s"], controls])
        return np.linalg.solve(weighted @ regressors, weighted @ data["y"])[0]

    left_out = [estimate(DATA[DATA["g"] != g]) for g in range(15)]
    error = np.sqrt(by_jackknife(left_out, estimate(DATA))).item()
    assert shown[:2].tolist() == pytest.approx([estimate(DATA), error], rel=1e-6)
    assert shown.attrs["lone"].statistics["Covariance"] == "jackknife"


def test_a_row_that_is_alone_in_its_level_changes_nothing():
    alone = DATA[:5].assign(k=range(10, 15), g=range(20, 25)).set_axis(range(ROWS, ROWS + 5))
    plain, wider = (
        treatment("y ~ x | k", data=data).fit(cluster="g").instrumental()
        for data in (DATA, pd.concat([DATA, alone]))
    )
    np.testing.assert_allclose(wider, plain, rtol=1e-6)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_the_anderson_rubin_limits_are_where_its_test_starts_to_reject(cluster):
    """It is Wooldridge's robust score test, or Hotelling's test of the clusters' sums."""
    shown = treatment(sample_weights="w").fit(cluster=cluster).instrumental(0.1)

    def net(values):
        return sm.WLS(values, DATA[["one", "x"]], DATA["w"]).fit().wresid

    def p_value(effect):
        errors = net(DATA["y"] - effect * DATA["s"])
        scores = pd.DataFrame({name: net(DATA[name]) * errors for name in "zq"})
        if cluster is None:
            explained = ROWS - sm.OLS(DATA["one"], scores).fit().ssr
            return stats.chi2.sf(explained * (ROWS - 1) / ROWS, 2)
        return sm.stats.test_mvmean(scores.groupby(DATA["g"]).sum().to_numpy()).pvalue

    assert shown["lower"] < shown["estimate"] < shown["upper"]
    assert [p_value(shown["lower"]), p_value(shown["upper"])] == pytest.approx([0.1, 0.1])
    assert shown.attrs["p_value"] == pytest.approx(p_value(0))


def test_an_instrument_that_moves_nothing_bounds_nothing():
    res = treatment(selection="s ~ x + h").fit()
    shown = res.instrumental()
    assert shown.attrs["first_stage_f"] < stats.chi2.isf(0.05, 1)
    assert shown[2:].tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize(
    ("outcome", "fix", "left", "right", "selection"),
    [
        ("y ~ x + z", {("outcome", "z"): 0.1}, "y - 0.1 * z", "x", "x + z + q"),
        ("y ~ x + h", {("outcome", "h"): 0.5}, "y - 0.5 * h", "x", "x + z + q"),
        ("y ~ x + s:x", {("outcome", "s:x"): 0.2}, "y - 0.2 * s * x", "x", "x + z + q"),
        ("y ~ x + offset(h)", None, "y - h", "x", "x + z + q"),
        ("y ~ x + offset(0.1 * z)", None, "y - 0.1 * z", "x", "x + z + q"),
        ("y ~ x", {("selection", "q"): 0.0}, "y", "x", "x + z"),
        ("y ~ x", {("outcome", "s"): 2.0}, "y", "x", "x + z + q"),
    ],
)
def test_a_fixed_coefficient_is_taken_as_known(outcome, fix, left, right, selection):
    shown = treatment(outcome).fit(fix=fix).instrumental()
    twin = treatment(f"net ~ {right}", f"s ~ {selection}", DATA.assign(net=DATA.eval(left)))
    np.testing.assert_allclose(shown, twin.fit().instrumental(), rtol=1e-8)


def test_an_offset_in_an_excluded_regressor_can_be_probed():
    res = treatment("y ~ x + offset(0.1 * q)").fit()
    twin = treatment("net ~ x", data=DATA.eval("net = y - 0.1 * q")).fit()
    shown, expected = (fit.identification()["statistic"] for fit in (res, twin))
    pd.testing.assert_series_equal(shown, expected, rtol=1e-6)
    with pytest.raises(spsel.InputError, match="write q as a plain term"):
        res.sensitivity("q")
    held = treatment("y ~ x + q").fit(fix={("outcome", "q"): 0.1})
    curve = held.sensitivity("q", [0.1])
    assert curve.table.loc[0.1, "estimate"] == pytest.approx(res.params["outcome", "s"])


def test_groups_are_clusters_after_any_method_and_in_any_order_of_the_network():
    places = np.random.default_rng(1).permutation(ROWS)
    edges = pd.DataFrame({"focal": places, "neighbor": np.roll(places, 1)})
    linked = treatment(groups="g", w=spsel.Weights.from_edges(edges, symmetrize=True))
    shown = results_cases.results(linked, "bayes").instrumental()
    np.testing.assert_allclose(shown, treatment(groups="g").fit().instrumental(), rtol=1e-6)
    assert shown.attrs["cov_type"] == "jackknife"


def test_a_switching_regression_has_the_instrumental_estimate_of_a_common_effect():
    regimes = spsel.SwitchingRegression("s ~ x + z + q", "y ~ x + offset(h) | k", DATA)
    with warns(spsel.IdentificationWarning, "local", "effect"):
        shown = regimes.fit(cluster=["g", "k"]).instrumental()
    common = treatment("I(y - h) ~ x | k").fit(cluster=["g", "k"]).instrumental()
    np.testing.assert_allclose(shown, common, rtol=1e-6)
    one_way = [regimes.fit(cluster=way).instrumental()["std_error"] for way in "gk"]
    assert shown["std_error"] >= max(one_way) * (1 - 1e-9)


def test_an_instrument_that_the_effects_absorb_is_none():
    data = DATA.assign(level=np.sin(DATA["k"]))
    shown = treatment("y ~ x | k", "s ~ x + z + level", data).fit().instrumental()
    twin = treatment("y ~ x | k", "s ~ x + z").fit().instrumental()
    np.testing.assert_allclose(shown, twin, rtol=1e-8)
    with pytest.raises(spsel.InputError, match="no instrument"):
        treatment("y ~ x | k", "s ~ x + level", data).fit().instrumental()


def test_two_instruments_need_three_clusters():
    res = treatment(data=DATA.assign(half=DATA["k"] % 2)).fit(cluster="half")
    with pytest.raises(spsel.InputError, match="more clusters than its 2 instruments"):
        res.instrumental()


def test_fixed_effects_are_the_coefficients_of_dummies():
    data = DATA.assign(m=np.arange(ROWS) % 3)
    res = treatment("y ~ x | k + m", "s ~ x + z | m", data, sample_weights="w").fit()
    link = sm.families.Binomial(sm.families.links.Probit())
    first = data[["x", "z"]].join(dummies("m", data))
    probit = sm.GLM(data["s"], first, link, var_weights=data["w"]).fit(tol=1e-12).params
    second = with_effects("k").join(dummies("m", data).iloc[:, 1:])
    second = second.assign(s=data["s"], tau=mills(first @ probit))
    outcome = sm.WLS(data["y"], second, data["w"]).fit().params
    expected = [
        *probit.filter(like="m_"),
        *outcome.filter(like="k_"),
        0,
        *outcome.filter(like="m_"),
    ]
    np.testing.assert_allclose(res.fixed_effects(), expected, atol=1e-6)
