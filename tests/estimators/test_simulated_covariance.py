"""The parts of the two-step's simulated covariance, each against a formula or a known truth."""

import dense
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import spsel
from spsel.estimators.twostep import moments, persistence
from spsel.estimators.twostep.equations import Equations
from spsel.estimators.twostep.first_stage import fit_first_stage, stand_in
from spsel.estimators.twostep.fit import TwoStep, problem_for
from spsel.estimators.twostep.pairs import Kind, Spells, choose_pairs
from spsel.estimators.twostep.parameters import Regime, Selection
from spsel.estimators.twostep.scores import score_data, scores_of_the_data
from spsel.estimators.twostep.shocks import ShockLaw
from spsel.model.problem import build_problem
from spsel.simulate import ding_egger, on_weights

pytestmark = pytest.mark.usefixtures("x64")

RING = ding_egger(250).w


def test_ordered_scores_on_a_network_are_the_slopes_of_the_likelihood():
    """Units are linked in twos, so that the likelihood is a product of bivariate rectangles."""
    links = linalg.block_diag(*[[[0, 1.0], [1.0, 0]]] * 60)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=120), "s": rng.integers(0, 3, 120)})
    problem = build_problem(spsel.SpatialProbit("s ~ x", data, w=links, family="ordered").design)
    side, layout = problem.sides[0], problem.layout
    theta = np.array([0.4, 0.5, -0.2, 0.5])  # two coefficients, the log of the gap, and rho
    first = stand_in(problem, Selection(theta[:2], theta[2:3], rho=theta[3]))
    probed = dense.inverse(layout.matrices[0].toarray(), theta[3])
    given = score_data(side, first, layout, np.eye(120), probed)
    runs = np.array([scores_of_the_data(given, seed) for seed in range(8)])
    runs = runs[:, np.argsort(layout.order)].reshape(8, 60, 2, 4).sum(2)

    def log_likelihood(theta):
        index = (np.asarray(side.local) @ theta[:2])[np.argsort(layout.order)]
        sd, r = np.hypot(1, theta[3]) / (1 - theta[3] ** 2), 2 * theta[3] / (1 + theta[3] ** 2)
        cuts = np.array([-20, 0, np.exp(theta[2]), 20])
        ends = [((cuts[data["s"] + j] - index) / sd).reshape(60, 2) for j in (0, 1)]
        corners = np.ndindex(2, 2)
        masses = (
            (-1) ** (a + b) * dense.bivariate_cdf(ends[a][:, 0], ends[b][:, 1], r)
            for a, b in corners
        )
        return np.log(sum(masses))

    exact = dense.differences(log_likelihood, theta)
    errors = runs.mean(0) - (exact - exact.mean(0))
    noise = np.sqrt(runs.var(0, ddof=1).mean(0) / 8)
    assert (np.sqrt((errors**2).mean(0)) < 1.5 * noise).all()  # 1.5 is 5 s.e. of such a ratio
    assert (noise < 0.1 * exact.std(0)).all()


@pytest.mark.parametrize("spreads", [True, False])
def test_shocks_have_the_covariance_that_was_asked_for(spreads):
    simulation = on_weights(ding_egger(12).w, 3, kind="treatment", groups=6)
    problem = build_problem(simulation.model(mundlak=False).design)
    group, lasting, passing = (
        np.array([[1, r], [r, 2]]) * v for r, v in [(0.9, 0.2), (-0.5, 0.3), (0.7, 0.5)]
    )
    law = persistence.Persistence(group, lasting, passing, np.array([0.8, 0.3]))
    regime = Regime(None, None, 0.5, 0.5, unit_variance=0.6, unit_spread=0 if spreads else -0.3)
    shocks = ShockLaw(law, (regime,), problem)
    common, own, shared = shocks.draw(np.random.default_rng(0), draws := 40_000)
    order, design = problem.layout.order, problem.design
    r = dense.inverse(design.system.outcome.weights.toarray()[np.ix_(order, order)], 0.5)
    errors = shared[1] + r @ (common[1] + shocks.own_variance[1] ** 0.5 * own[1])

    same_unit, same_group = (
        np.equal.outer(x[order], x[order]) for x in (design.index.unit, design.groups.codes)
    )
    gap = np.abs(np.subtract.outer(design.index.period[order], design.index.period[order]))
    explained = passing[0, 1] ** 2 / passing[0, 0]
    fading = same_unit * (explained * 0.8**gap + (passing[1, 1] - explained) * 0.3**gap)
    effects = r @ same_unit @ r.T if spreads else same_unit
    expected = r @ fading @ r.T + 0.6 * effects + 0.4 * same_group
    error = np.diag(expected).max() * np.sqrt(2 / draws)
    assert np.abs(np.cov(errors) - expected).max() < 4.5 * error  # the largest of 666


@pytest.mark.parametrize(("periods", "count"), [(4, 250), (40, 800)])
def test_every_gap_between_periods_is_as_common_for_neighbours_as_for_own_rows(periods, count):
    """In the long panel only some pairs are kept."""
    model = on_weights(ding_egger(count).w, periods, kind="treatment").model()
    problem = build_problem(model.design)
    pairs, spells = choose_pairs(problem, list(Kind), np.eye(count)), Spells(problem)
    everyone = np.abs(np.subtract.outer(*[np.arange(periods)] * 2))[np.triu_indices(periods, 1)]
    for kind in (Kind.OWN_PERIODS, Kind.NEIGHBOURS_PERIODS):
        rows = np.asarray(pairs.rows)[:, pairs.part(kind)][:, np.asarray(pairs.weights[kind]) > 0]
        assert np.unique(np.sort(rows, axis=0), axis=1).shape == rows.shape
        gaps = np.ptp(spells.period[rows], axis=0)
        assert gaps.min() == 1
        assert abs(gaps.mean() - everyone.mean()) < 4 * everyone.std() / np.sqrt(count)


def stages_of(model):
    problem = problem_for(model.design)
    return TwoStep(problem, fit_first_stage(problem, seed=0)).stages


@pytest.mark.slow
@pytest.mark.parametrize(
    ("phi", "outcome"), [(0.0, "y ~ x1"), (0.7, "y ~ x1"), (0.3, "y ~ x1 | unit")]
)
def test_the_simulation_is_as_persistent_as_the_data(phi, outcome):
    stages = stages_of(on_weights(RING, 8, kind="treatment", phi=phi).model(outcome=outcome))
    law = persistence.of_the_data(stages.linear, stages.valid, Spells(stages.problem))
    np.testing.assert_allclose(law.phi, phi, atol=0.2)


@pytest.mark.slow
def test_the_jacobian_with_groups_regimes_and_effects_equals_finite_differences():
    simulation = on_weights(RING, 3, kind="switching", groups=25)
    stages = stages_of(simulation.model(outcome="y ~ x1 | period"))
    linear, equations = stages.linear, stages.equations
    step = np.random.default_rng(0).normal(size=len(stages.free)) * stages.free
    # These moments' instruments move with the parameters, and the Jacobian holds them fixed.
    skipped = [moment.name for moment in moments.COVARIANCES]

    def sums(size):
        moved = linear.parameters.filled(linear.parameters.flat() + size[0] * step)
        first = stand_in(stages.problem, moved.selection)
        there = Equations(stages.problem, first, equations.probes, equations.source)
        point = there.point(moved, there.condition(moved.selection)[0])
        terms = there.evaluate(point)[0].on_host().terms
        totals = np.zeros(len(step))
        for moment, instruments in linear.instruments.items():
            if moment.name not in skipped:
                totals[instruments.places] += terms[moment.key] @ instruments.dense
        return totals

    expected = dense.differences(sums, np.zeros(1))[:, 0]
    slopes = -stages.modelled.concentrated @ step
    # Nor does it follow the average narrowing, by which the losses to dummies are scaled.
    np.testing.assert_allclose(slopes[expected != 0], expected[expected != 0], rtol=1e-3, atol=0.5)
    assert (expected != 0).sum() > 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drawn", "fitted"),
    [
        ({"groups": 25}, {}),
        ({"groups": 25, "kind": "switching"}, {}),
        ({"selection_family": "ordered"}, {}),
        ({"endogenous": True}, {}),
        ({}, {"selection": "s ~ x1 + x2 | period", "outcome": "y ~ x1 | period"}),
        ({"kind": "sample"}, {"outcome": "y ~ x1 | unit"}),
    ],
)
def test_it_serves_every_model_on_a_network(drawn, fitted):
    """`benchmarks.coverage` measures how well."""
    simulation = on_weights(RING, 3, **{"kind": "treatment"} | drawn)
    fit = simulation.model(**fitted).fit("twostep")
    assert fit.cov_type == "murphy-topel" and fit.details["simulation_noise"] < 0.06
    errors = ((fit.params - simulation.truth) / fit.bse).dropna()
    errors = errors.drop("error") if "unit" in fitted.get("outcome", "") else errors
    assert len(errors) > 5 and errors.abs().max() < 4.5
    assert np.isfinite(
        fit.predict()["probability" if "ordered" not in str(drawn) else "linear"]
    ).any()
    assert np.isfinite(fit.marginal_effects("x1")["std_error"]).any()


@pytest.mark.parametrize(("outcome", "blank"), [("y ~ x1 + v", "v"), ("y ~ x1 + v | g", "g")])
@pytest.mark.slow
def test_values_that_the_estimates_never_use_may_be_blank(outcome, blank):
    simulation = on_weights(RING, 3, kind="sample")
    rng = np.random.default_rng(0)
    data = simulation.data.assign(v=rng.normal(size=750), g=rng.integers(0, 5, 750))
    blanked = data.assign(**{blank: data[blank].where(data["s"] == 1)})
    whole, partial = (
        simulation.model(data=table, outcome=outcome, mundlak=False).fit()
        for table in (data, blanked)
    )
    np.testing.assert_allclose(partial.params, whole.params, atol=1e-6)
    # Both are simulated to 3%, and the borrowed values' own spread is off by about 3%.
    np.testing.assert_allclose(partial.bse, whole.bse, rtol=3 * np.sqrt(3) * 0.03)


def test_clusters_cannot_be_added_to_groups_on_a_network():
    model = on_weights(RING, 3, kind="treatment", groups=25).model()
    with pytest.raises(spsel.InputError, match="Leave cluster= out"):
        model.fit("twostep", cluster="group")
