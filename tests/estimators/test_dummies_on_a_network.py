"""Dummies for areas of a network absorb what neighbours share, and rho must allow for that."""

import dense
import numpy as np
import pandas as pd
import pytest
from issued import not_warned, warned, warns
from scipy import integrate, stats

import spsel
from spsel.algebra import logdet
from spsel.bayes.posterior import build_posterior
from spsel.estimators.twostep.fitted_dummies import FittedDummies
from spsel.estimators.twostep.outcomes import Outcome
from spsel.estimators.twostep.pairs import Kind, choose_pairs
from spsel.model.problem import build_problem

UNITS = pd.DataFrame({"id": np.arange(240)}).assign(
    group=lambda d: d.id // 6, area=lambda d: d.id // 12
)
GROUPS = spsel.Weights.from_groups(UNITS, "id", "group")
PLACES = UNITS.assign(east=UNITS["id"] + np.random.default_rng(0).normal(size=240), north=0.0)
NEAREST = spsel.Weights.from_coordinates(PLACES, "east", "north", "id", k=3)


def sample(seed=0, periods=1):
    """Nothing is linked. Every group has both states, and the treatment's error is its own."""
    rng, data = (
        np.random.default_rng(seed),
        UNITS.merge(pd.DataFrame({"t": range(periods)}), "cross"),
    )
    data[["x", "z", "u"]] = rng.normal(size=(len(data), 3))
    order = (data["z"] + rng.normal(size=len(data))).groupby(data["group"]).rank(pct=True)
    data["s"] = 1 * (order > 0.5)
    return data.assign(y=data["s"] + 0.2 * data["x"] + data["u"])


def model(data, outcome="y ~ x + C(area)", kind=spsel.TreatmentSelection, w=GROUPS, **options):
    return kind("s ~ z", outcome, data, w_outcome=w, unit="id", time="t", **options)


def absorbed(design, rho, prior=None):
    series = build_posterior(design, prior or spsel.JointPrior())[0].prior.absorbed[1]
    return -float(logdet.evaluate(series, np.array(rho)))


@pytest.mark.filterwarnings("ignore::spsel.WeightsWarning")
@pytest.mark.parametrize("rho", [-0.9, 0.5, 0.95])
@pytest.mark.parametrize("w", [GROUPS, NEAREST])
def test_the_factor_is_the_integral_of_the_trace_without_the_treatment(w, rho, x64):
    data = sample().drop(index=range(0, 240, 7))  # so that the groups differ in their share treated
    design = model(data, "y ~ x * s + W(s) + C(area)", w=w, dependence=("error", "lag")).design
    outcome = design.system.outcome
    free = outcome.columns[:, [name not in ("s", "x:s", "W(s)") for name in outcome.names]]
    links, projection = outcome.weights.toarray(), free @ np.linalg.pinv(free)
    expected = integrate.quad(
        lambda r: np.trace(projection @ links @ dense.inverse(links, r)), 0, rho
    )
    assert absorbed(design, rho) == pytest.approx(expected[0], rel=1e-4)


@pytest.mark.parametrize(("sd", "count"), [(None, 20), (100, 20), (0.5, 0)])
def test_only_dummies_with_a_diffuse_prior_count(sd, count, x64):
    design = model(sample(), "y ~ C(area)", dependence=("error", "lag")).design
    found = absorbed(design, 0.5, spsel.JointPrior(outcome=spsel.Prior(sd=sd)))
    assert found == pytest.approx(-count * np.log(0.5), abs=1e-6)


@pytest.mark.parametrize("sampler", ["gibbs", pytest.param("nuts", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_posterior_of_a_lag_is_the_restricted_likelihoods(sampler):
    """With the errors' correlation held near 0, the outcome is a linear model of its own."""
    lagged = model(sample(), "y ~ C(area)", dependence=("error", "lag"))
    fit = lagged.fit("bayes", sampler=sampler, prior=spsel.JointPrior(error_correlation=(2e3, 2e3)))
    outcome, grid = lagged.design.system.outcome, np.linspace(-0.999, 0.999, 400)
    links, (rows, k) = outcome.weights.toarray(), outcome.columns.shape
    sums = [
        np.linalg.lstsq(outcome.columns, (np.eye(rows) - r * links) @ outcome.observation.value)[1][
            0
        ]
        for r in grid
    ]
    # Of the 40 groups' means, the dummies take 20.
    density = 20 * np.log1p(-grid) + 200 * np.log1p(grid / 5) - (rows - k - 1) * np.log(sums) / 2
    weights = np.exp(density - density.max())
    drawn = fit.diagnostics.loc["spatial", "rho_outcome"]
    assert abs(drawn["mean"] - np.average(grid, weights=weights)) < 4 * drawn["mcse"]


@pytest.mark.parametrize(
    ("dependence", "formula"),
    [("error", "y ~ x + C(area)"), ("lag", "y ~ x + C(area)"), ("error", "y ~ x | area")],
)
def test_what_the_residuals_lose_to_dummies_equals_the_dense_formula(dependence, formula, x64):
    options = {"kind": spsel.SampleSelection, "w": NEAREST, "dependence": ("error", dependence)}
    design = model(sample(periods=2), formula, **options).design
    problem, outcome = build_problem(design), design.system.outcome
    dummies = FittedDummies(Outcome(problem, 1), choose_pairs(problem, list(Kind), np.eye(240)))
    links, seen = outcome.weights.toarray(), np.ix_(outcome.seen, outcome.seen)
    eye = np.eye(design.index.n_rows)
    same_unit = design.index.unit[:, None] == design.index.unit
    areas = pd.get_dummies(design.source.data["area"]).to_numpy(float)
    if "|" not in formula:  # the intercept is not allowed for
        areas = (dense.inverse(links, 0.4) if dependence == "lag" else eye) @ areas[:, 1:]
        areas -= areas[outcome.seen].mean(0)
    rest = np.eye(outcome.seen.sum()) - areas[outcome.seen] @ np.linalg.pinv(areas[outcome.seen])

    def lost(rho):
        r = dense.inverse(links, rho[0])
        parts = r @ r.T, r @ (same_unit - eye) @ r.T, (r @ same_unit @ r.T - same_unit) / rho[0]
        sums = eye, links, same_unit - eye, links @ (same_unit - eye)
        losses = [part[seen] - rest @ part[seen] @ rest for part in parts]
        return np.array([np.average(x, weights=w[seen]) for w in sums for x in losses])

    value, slope = (table[:4].ravel() for table in dummies.lost(0.4))
    np.testing.assert_allclose(value, lost([0.4]), rtol=1e-6)
    np.testing.assert_allclose(slope, dense.differences(lost, np.array([0.4])).ravel(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
@pytest.mark.slow
def test_the_residuals_rho_is_centred_on_the_truth_with_dummies():
    """Without the allowance, nearly every estimate is negative."""
    rhos = [
        model(sample(seed)).fit(cov_type="robust").params["spatial"].item() for seed in range(30)
    ]
    assert stats.binomtest(int((np.array(rhos) > 0).sum()), 30).pvalue > 0.001


@pytest.mark.parametrize("dependence", ["error", "lag"])
@pytest.mark.parametrize("term", ["C(group)", "C(group):C(t)", "made"])
def test_dummies_for_the_networks_own_groups_are_flagged(term, dependence):
    data = sample(periods=1 + ("(t)" in term))
    made = pd.get_dummies(data["group"], prefix="g", drop_first=True, dtype=int)
    term = " + ".join(made) if term == "made" else term
    with warns(spsel.IdentificationWarning, "rho_outcome", "dummies", "absorb"):
        model(data.join(made), f"y ~ x + {term}", dependence=("error", dependence), mundlak=False)


@pytest.mark.parametrize(("term", "periods"), [("C(area)", 1), ("C(group)", 2), ("C(t)", 2)])
def test_dummies_that_leave_shared_shocks_are_not_flagged(term, periods):
    assert not model(sample(periods=periods), f"y ~ x + {term}").design.alerts


def test_no_warning_asks_for_more_dummies_where_they_are_the_cause():
    with pytest.warns(spsel.SpselWarning):
        fit = model(sample(), "y ~ x + C(group)").fit(cov_type="robust")
    warned(fit.warnings, spsel.IdentificationWarning, "dummies", "absorb")
    not_warned(fit.warnings, spsel.SpselWarning, "region dummies")
