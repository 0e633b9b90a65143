"""Unit means that act on their own unit, and the choice between the two estimates of rho."""

import dense
import jax
import numpy as np
import pytest

import spsel
from spsel.estimators.padding import padded
from spsel.estimators.twostep import choice
from spsel.estimators.twostep.first_stage import fit_first_stage
from spsel.estimators.twostep.fit import TwoStep
from spsel.model.problem import build_problem

W = spsel.simulate.ding_egger().w
LOCAL = spsel.simulate.on_weights(W, 3, kind="treatment", means="local")
SPREAD = spsel.simulate.on_weights(W, 3, kind="treatment")
SOURCES = "auto", "mean", "residuals"
RHO = ("spatial", "rho_outcome")


@pytest.mark.slow
def test_auto_lies_between_the_two_estimates_where_the_model_holds():
    auto, mean, residuals = (SPREAD.model().fit(rho_from=source) for source in SOURCES)
    assert not auto.warnings and 0 < auto.details["rho_mean_weight"] < 1
    assert auto.details["rho_outcome_mean"] == pytest.approx(mean.params[RHO])
    for other in (mean, residuals):
        assert (abs(auto.params - other.params) < 2 * np.maximum(auto.bse, other.bse)).all()
    assert auto.bse[RHO] < max(mean.bse[RHO], residuals.bse[RHO])


def test_the_default_slopes_are_least_squares_with_a_units_own_mean_as_a_control():
    """Leaving that control out where it seems needless is a pretest, which biases the slopes."""
    fit, data = (model := SPREAD.model()).fit(), SPREAD.data
    own = data.groupby("unit")["x1"].transform("mean")
    spread = dense.inverse(model.design.outcome.weights.toarray(), fit.params[RHO]) @ own
    columns = np.column_stack([data["x1"], data["s"], spread, own, np.ones(len(own))])
    left = np.linalg.lstsq(columns, fit.residuals()["outcome"])[0][:2]
    np.testing.assert_allclose(left, 0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spsel.IdentificationWarning")
def test_on_six_villages_the_own_means_do_not_take_what_identifies_the_treatment():
    farms = spsel.datasets.rice_farms()
    model = spsel.TreatmentSelection(
        "high_yield ~ log(size) + center(log(pseed))",
        "log(goutput) ~ log(size) + log(seed) + log(urea) + log(totlabor)",
        farms,
        unit="id",
        time="season",
        w=spsel.Weights.from_groups(farms, unit="id", group="region"),
    )
    auto, without = model.fit(), model.fit(rho_from="residuals")
    label = "outcome", "high_yield"
    assert abs(auto.params[label] - without.params[label]) < without.bse[label]
    assert abs(auto.params["error", "correlation"]) < 1


@pytest.mark.slow
def test_auto_moves_smoothly_from_the_means_rho_to_the_residuals():
    """As the means turn local, no step in the data makes a jump in an estimate."""
    strong = {"Intercept": 1, "x1": 1, "s": 1, "mean(x1)": 3}
    ends = [
        spsel.simulate.on_weights(W, 3, kind="treatment", outcome=strong, means=means)
        for means in ("spread", "local")
    ]
    data, (spread, local) = ends[0].data, (end.data["y"] - end.data["s"] for end in ends)
    with jax.enable_x64(True):
        problem = padded(build_problem(ends[0].model().design), [0, 1])
        first, path = fit_first_stage(problem, seed=0), []
        for share in np.linspace(0, 1, 21):
            y = data["s"] + (1 - share) * spread + share * local
            design = ends[0].model(data=data.assign(y=y)).design
            second = TwoStep(padded(build_problem(design), [0, 1]), first, "auto").seconds[0]
            path.append([second.blend.weight, second.theta.rho_mean])
    weight, rho = np.transpose(path)
    assert weight[0] > 0.5 and weight[-1] < 0.01
    assert np.abs(np.diff(rho, 2)).max() < 0.02  # a fifth of the gap at which the weights are equal


@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
@pytest.mark.parametrize("means", ["spread", "local"])
@pytest.mark.slow
def test_no_seed_order_or_spelling_moves_an_estimate_by_a_fifth_of_its_error(means):
    sim = {"spread": SPREAD, "local": LOCAL}[means]
    names = np.array([f"u{i}" for i in range(len(W.ids))])
    spelled = sim.data.assign(unit=names[sim.data["unit"]]).sample(frac=1, random_state=0)
    base = sim.model(means="spread").fit()
    other = sim.model(means="spread", data=spelled, w=spsel.Weights.from_matrix(W.matrix, names))
    for fit in (sim.model(means="spread").fit(seed=1), other.fit(seed=2)):
        assert (abs(fit.params - base.params) / base.bse).max() < 0.2


@pytest.mark.filterwarnings("ignore:The outcome's mean gives")
@pytest.mark.slow
def test_auto_takes_the_residuals_rho_where_the_means_are_local():
    strong = {"Intercept": 1, "x1": 1, "s": 1, "mean(x1)": 6}  # for a test of high power
    data = spsel.simulate.on_weights(W, 3, kind="treatment", outcome=strong, means="local")
    with pytest.warns(spsel.SpecificationWarning, match="means='local'"):
        auto = data.model(means="spread").fit()
    assert auto.details["rho_from"] == "residuals"
    assert (
        abs(auto.params[RHO] - 0.5) < 3 * auto.bse[RHO] and auto.details["rho_mean_weight"] < 0.01
    )
    assert auto.details["rho_outcome_mean"] < auto.conf_int().loc[RHO, "lower"]
    # The means are spread wrongly, and the slope must not take that up.
    assert auto.params.index.equals(data.truth.index)
    local = data.model().fit()
    for term in ("x1", "s"):
        assert abs(auto.params - local.params)["outcome", term] < local.bse["outcome", term]
    plain = data.model(means="spread").fit(rho_from="residuals")
    assert abs(plain.params - local.params)["outcome", "x1"] > 2 * local.bse["outcome", "x1"]


@pytest.mark.parametrize("spread", [False, True])
def test_the_step_within_units_undoes_effects_that_do_not_spread(spread, x64):
    problem, rng = build_problem(design := SPREAD.model().design), np.random.default_rng(0)
    inverse = dense.inverse(design.outcome.weights.toarray(), 0.5)
    links, order = problem.layout.matrices[-1], problem.layout.order

    def step():
        effects = rng.normal(size=design.n_units)[design.unit]
        u = inverse @ rng.normal(size=design.n_rows) + (inverse @ effects if spread else effects)
        pooled = choice._moment_rho(links, u[order])
        given = pooled, u[order], design.unit[order], np.ones(len(u), bool)
        return pooled, *choice._step_within(links, *given)

    pooled, steps, errors = np.transpose([step() for _ in range(100)])
    assert abs(np.mean(pooled + steps) - 0.5) < 4 * np.std(pooled + steps) / 10
    if spread:
        assert errors.mean() == pytest.approx(steps.std(), rel=4 / 200**0.5)
    else:
        assert pooled.mean() < 0.4


def test_local_means_recover_the_truth_and_do_not_spill_over():
    fit = LOCAL.model().fit()
    assert fit.details["rho_from"] == "residuals" and not fit.warnings
    assert ((fit.params - LOCAL.truth) / fit.bse).abs().max(skipna=False) < 4
    assert (fit.marginal_effects("x1").xs("spillover", level="effect")["estimate"] == 0).all()
    data, coef = LOCAL.data, fit.params["outcome"]
    columns = [
        1 + 0 * data["x1"],
        data["x1"],
        data["s"],
        data.groupby("unit")["x1"].transform("mean"),
    ]
    np.testing.assert_allclose(fit.predict()["linear"], np.column_stack(columns) @ coef)


def test_an_unknown_kind_of_means_is_refused():
    with pytest.raises(spsel.InputError, match="'spread' or 'local'"):
        LOCAL.model(means="own")
