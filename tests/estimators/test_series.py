"""Corrections with several terms: their moments, their estimates, and the test of the next term."""

import functools
import json
import os
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import ndtr
from scipy import integrate, special, stats
from twostep_cases import kinds_of

import spsel
from spsel.estimators.twostep import tables
from spsel.estimators.twostep.both_stages import BothStages
from spsel.estimators.twostep.equations import Equations
from spsel.estimators.twostep.first_stage import stand_in
from spsel.estimators.twostep.fit import _probes, problem_for
from spsel.estimators.twostep.pairs import Kind
from spsel.estimators.twostep.parameters import Across, Parameters
from spsel.estimators.twostep.rho_sources import WITHIN
from spsel.estimators.twostep.solving import Solution
from spsel.families.normal.windows import Window
from spsel.families.series import Hermite, Powers

REFERENCE = Path(os.environ.get("SPSEL_REFERENCE", "absent"))
CUTS = np.array([0.0, 0.9])


def outside(name):
    if not (REFERENCE / name).is_file():
        pytest.skip(f"needs {name}")
    return REFERENCE / name


@functools.cache
def bent(tau2=0.4, rows=1000, seed=0):
    """A cross-section with clusters g and sample weights w. The regimes bend in opposite ways."""
    rng = np.random.default_rng(seed)
    x, z, e, noise = rng.standard_normal((4, rows))
    s = 0.2 + 0.5 * x + z + e > 0
    y = np.where(s, 2 + 1.5 * x + 0.5 * e, 1 + x) + (2 * s - 1) * tau2 * (e**2 - 1) + 0.5 * noise
    columns = {"x": x, "z": z, "s": 1 * s, "y": y, "g": np.arange(rows) % 20}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, rows)})


def switching(data, **options):
    return spsel.SwitchingRegression("s ~ x + z", "y ~ x", data, **options)


@pytest.mark.parametrize("state", range(3))
def test_hermite_terms_are_the_derivatives_of_the_probability(state):
    ends = [-40.0, *CUTS, 40.0]

    def probability(index):
        return ndtr(ends[state + 1] - index) - ndtr(ends[state] - index)

    def by_autodiff(index):
        derivatives = [probability]
        for _ in range(4):
            derivatives.append(jax.jacfwd(derivatives[-1]))
        return jnp.stack([derivative(index) for derivative in derivatives[1:]]) / probability(index)

    index = np.array([-2.5, -0.3, 0.45, 3.0])
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(by_autodiff, out_axes=1))(index)
    means = Hermite(4).means(Window.of_state(state, CUTS, index, 1.0))
    np.testing.assert_allclose(means, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("series", [Hermite(3), Powers(3)], ids=str)
def test_the_terms_means_and_products_equal_their_integrals(series):
    index = np.array([0.4])
    ends = np.array([-12.0, *(CUTS - index), 12.0])
    for state in range(3):
        low, high = ends[state : state + 2]
        integral = integrate.quad_vec(
            lambda e: np.ravel(series.at(np.array([e]))) * stats.norm.pdf(e), low, high
        )[0]
        means = series.means(Window.of_state(state, CUTS, index, 1.0))[:, 0]
        np.testing.assert_allclose(means * np.diff(special.ndtr([low, high])), integral, atol=1e-9)

    terms = [None, *series.at(np.linspace(-2, 2, 9), 6)]
    for a, b in np.ndindex(3, 3):
        lower = sum(multiplier * terms[m] for m, multiplier in series.remainder(a + 1, b + 1))
        assert np.ptp(terms[a + 1] * terms[b + 1] - terms[a + b + 2] - lower) < 1e-10


def by_hand(data, degree):
    """The estimating equations of a switching regression: (rows, parameters) at any parameters."""
    selection = np.column_stack([np.ones(len(data)), data["x"], data["z"]])
    s = data["s"].to_numpy()

    def columns(theta, count):
        index = selection @ theta[:3]
        mills = np.where(s, 1, -1) * stats.norm.pdf(index) / special.ndtr((2 * s - 1) * index)
        terms = [special.eval_hermitenorm(k, -index) * mills for k in range(count)]
        return np.column_stack([selection[:, :2], *terms])

    def equations(theta, at):
        parts = [selection * columns(theta, 1)[:, [2]]]
        tested = []
        for state, coef in enumerate(theta[3:].reshape(2, -1)):
            residual = (s == state) * (data["y"].to_numpy() - columns(theta, degree) @ coef)
            products = columns(at, degree + 1) * residual[:, None]
            parts.append(products[:, :-1])
            tested.append(products[:, -1:])
        return np.hstack(parts + tested)

    return equations


@pytest.mark.filterwarnings("ignore::spsel.SpecificationWarning")
@pytest.mark.parametrize("degree", [1, 2])
def test_the_covariance_and_the_test_carry_both_stages(degree):
    """Against a dense sandwich, with a numerical Jacobian."""
    data = bent(0.1)
    res = switching(data).fit(degree=degree)
    labels = [("selection", term) for term in ("Intercept", "x", "z")]
    for state in (0, 1):
        labels += [(f"outcome_{state}", term) for term in ("Intercept", "x")]
        labels += [("error", f"{name}_{state}") for name in ("tau", "tau2")[:degree]]
    theta = res.params[labels].to_numpy()
    equations = by_hand(data, degree)
    terms = equations(theta, theta)
    np.testing.assert_allclose(terms[:, :-2].mean(0), 0, atol=1e-7)

    steps = 1e-5 * np.eye(len(theta))
    moved = [(equations(theta + h, theta) - equations(theta - h, theta)).sum(0) for h in steps]
    jacobian = np.array(moved).T / 2e-5
    moves = -terms[:, :-2] @ np.linalg.inv(jacobian[:-2]).T
    growth = len(data) / (len(data) - 1)
    np.testing.assert_allclose(res.bse[labels] ** 2, growth * (moves**2).sum(0), rtol=1e-5)

    scores = terms[:, -2:] + moves @ jacobian[-2:].T
    total = terms[:, -2:].sum(0)
    chi_square = total @ np.linalg.solve(growth * scores.T @ scores, total)
    p_value = res.check().loc["normality", "p_value"]
    assert p_value == pytest.approx(stats.chi2.sf(chi_square, 2), rel=1e-4)


def test_a_curve_is_found_and_its_remedy_works():
    model = switching(bent())
    with pytest.warns(spsel.SpecificationWarning, match="degree=2"):
        linear = model.fit()
    assert linear.check().loc["normality", "p_value"] < 0.01
    res = eval("model." + linear.check().loc["normality", "remedy"].removeprefix("use "))
    assert not kinds_of(res)
    assert res.check().index.tolist() == ["normality"]

    truth = {"tau_0": 0, "tau2_0": -0.4, "tau_1": 0.5, "tau2_1": 0.4}
    truth |= {"sigma_0": np.sqrt(0.25 + 0.32), "sigma_1": np.sqrt(0.5 + 0.32)}
    gaps = (res.params["error"] - pd.Series(truth)) / res.bse["error"]
    assert gaps[list(truth)].abs().max() < 3
    assert res.test_no_selection().df == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spsel.SpecificationWarning")
def test_equal_periods_give_the_test_of_one_probit():
    """Both periods repeat one cross-section, so their own probits and taus are the common ones."""
    data = pd.concat([bent(0.1).assign(t=t).reset_index(names="id") for t in (0, 1)])
    model = spsel.SampleSelection("s ~ x + z", "y ~ x", data, unit="id", time="t", mundlak=False)
    checks = [model.fit(by_period=flag).check().loc["normality"] for flag in (False, True)]
    assert checks[1]["statistic"] == pytest.approx(checks[0]["statistic"], rel=1e-5)


def test_a_degree_beyond_the_instrument_is_refused():
    data = bent().assign(z=lambda table: 1 * (table["z"] > 0))
    model = spsel.TreatmentSelection("s ~ z", "y ~ 1", data)
    with pytest.raises(spsel.InputError, match=r"2 terms.*degree=2"):
        model.fit(degree=3)
    assert np.isnan(model.fit(degree=2).check().loc["normality", "p_value"])


def test_an_endogenous_regressor_uses_up_some_of_the_instruments_values():
    """Four cells identify the intercept, the slope of q, and two terms."""
    data = bent().assign(z=lambda table: 1 * (table["z"] > 0), v=lambda table: table["g"] % 2)
    data = data.assign(q=data["x"] + data["v"])
    model = spsel.SampleSelection("s ~ z + v", "y ~ q", data, endogenous="q ~ z + v")
    with pytest.raises(spsel.InputError, match=r"2 terms.*degree=2"):
        model.fit("twostep", degree=3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"degree": 0}, "whole number"),
        ({"degree": 2.0}, "whole number"),
        ({"degree": 9}, "at most"),
        ({"basis": "legendre"}, "basis"),
        ({"degree": 2, "method": "ml"}, "does not use degree"),
        ({"degree": 2, "by_period": True}, "by_period"),
        ({"degree": 2, "cov_type": "latent"}, "latent"),
        ({"basis": "uniform", "fix": {"correlation_1": 0.2}}, "no correlation"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, cause):
    with pytest.raises(spsel.InputError, match=cause):
        switching(bent()).fit(**options)


def test_models_without_higher_terms_are_refused():
    sim = spsel.simulate.ding_egger(100, 1, kind="treatment")
    with pytest.raises(spsel.InputError, match="no spatial form"):
        sim.model().fit(basis="uniform")
    with pytest.raises(spsel.InputError, match="groups"):
        sim.model(data=sim.data.assign(g=np.arange(100) % 10), groups="g").fit(degree=2)
    data = bent().assign(family=np.arange(1000) // 4)
    with pytest.raises(spsel.InputError, match="small levels"):
        spsel.SampleSelection("s ~ x + z | family", "y ~ x", data).fit(degree=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spsel.IdentificationWarning", "ignore::spsel.DataWarning")
@pytest.mark.parametrize("case", ["normal 1", "normal 2", "normal 3", "uniform 1", "uniform 2"])
def test_the_returns_to_college_equal_the_reference(case):
    reference = json.loads(outside("choices.json").read_text())["series"]
    data = pd.read_csv(outside(reference["data"]))
    basis, degree = case.split()
    model = spsel.SwitchingRegression(reference["selection"], reference["outcome"], data)
    res = model.fit(degree=int(degree), basis=basis)
    found = [res.treatment_effects().loc["ATE", "estimate"], *res.mte([0.1, 0.5, 0.9])["estimate"]]
    expected = [reference[case]["ate"], *reference[case]["mte_at_0.1_0.5_0.9"]]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spsel.SpecificationWarning", "ignore::spsel.DataWarning")
def test_the_att_of_a_third_child_equals_that_of_ivmte():
    cells = pd.read_csv(outside("angrist_evans_cells.csv"))
    model = spsel.SwitchingRegression("morekids ~ samesex", "worked ~ 1", cells, sample_weights="n")
    effects = model.fit(basis="uniform").treatment_effects()
    assert effects.loc["ATT", "estimate"] == pytest.approx(-0.09160436, abs=1e-6)
    assert effects.loc["ATT", "extrapolated"] > 0.8  # the propensities are 0.30 and 0.36
    with pytest.raises(spsel.InputError, match="1 term"):
        model.fit(basis="uniform", degree=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spsel.DataWarning")
@pytest.mark.parametrize(("rho", "doses"), [(0.6, False), (-0.6, True)])
def test_the_moments_on_a_network_equal_those_of_a_simulation(rho, doses):
    """Each row's and each pair's expectation in every state, with three terms in two periods."""
    n = 40
    ring = sum(weight * np.roll(np.eye(n), step, 1) for step, weight in ((1, 0.7), (-1, 0.3)))
    family = "ordered" if doses else "probit"
    kind = "treatment" if doses else "switching"
    sim = spsel.simulate.on_weights(ring, 2, kind=kind, selection_family=family)
    series = Hermite(3)
    q = 0.45
    # For each regime: its taus, the loading on selection's unit effect, and its noise's two s.d.
    laws = [([0.5, 0.3, -0.08], 0.3, 0.3, 0.4), ([-0.2, -0.25, 0.05], -0.2, 0.2, 0.3)][: 2 - doses]
    rho_outcome = 0.5

    def covariance(first, second, correlation):
        (taus, loading, lasting, passing), (others, other_loading, *other_sd) = first, second
        orders = np.arange(1, 4)
        total = (special.factorial(orders) * correlation**orders * taus) @ others
        total += q * (loading * others[0] + other_loading * taus[0] + loading * other_loading)
        return total + lasting * other_sd[0] + (correlation == 1) * passing * other_sd[1]

    with jax.enable_x64(True):
        problem = problem_for(sim.model().design)
        start = Parameters.start(problem, 3)
        coef = 0.2 * problem.units.scales[0].real
        selection = start.selection._replace(coef=coef, rho=rho, unit_variance=q)
        signs = _probes(problem, 0.75, series).signs
        equations = Equations(problem, stand_in(problem, selection), signs, WITHIN, series)
        regimes = tuple(
            regime._replace(
                tau=np.add(law[0], [q * law[1], 0, 0]),
                rho=rho_outcome,
                rho_errors=rho_outcome,
                variance=covariance(law, law, 1.0),
                unit_variance=covariance(law, law, q),
                unit_covariance=q * (law[0][0] + law[1]),
            )
            for regime, law in zip(start.regimes, laws, strict=True)
        )
        across = None if doses else Across(covariance(*laws, 1.0), covariance(*laws, q))
        parameters = Parameters(selection, regimes, across)
        linear = BothStages(equations, Solution(parameters, frozenset(), ()), 0).linear
        expected = tables.tabulate(linear, parameters).expected
        cuts = np.append(0, selection.cuts)

    # The model's outcome has a curve in the whole ξ_A, and a normal part that may load on μ_A.
    draws = 100_000
    rng = np.random.default_rng(0)
    unit = problem.design.index.unit[problem.layout.order]
    period = problem.design.index.period[problem.layout.order]

    def spread(shocks, rho):
        inverse = np.linalg.inv(np.eye(n) - rho * ring)[np.ix_(unit, unit)]
        return shocks @ (inverse * (period[:, None] == period)).T

    mu, lasting = rng.standard_normal((2, draws, n))[..., unit]
    epsilon, passing = rng.standard_normal((2, draws, 2 * n))
    xi = np.sqrt(q) * mu + np.sqrt(1 - q) * epsilon
    state = np.searchsorted(cuts, equations.index[: 2 * n] + spread(xi, rho))
    errors = [
        spread(
            np.polynomial.hermite_e.hermeval(xi, [0, *taus])
            + loading * np.sqrt(q) * mu
            + lasting_sd * lasting
            + passing_sd * passing,
            rho_outcome,
        )
        for taus, loading, lasting_sd, passing_sd in laws
    ]

    scores = []

    def compare(values, chosen, exact):
        if chosen.sum() > 1500:
            scores.append((values[chosen].mean() - exact) / stats.sem(values[chosen]))

    n_states = len(cuts) + 1
    for e, u in enumerate(errors):
        for j, row in np.ndindex(n_states, 4):
            correction, variance = (table[j, row] for table in expected.rows[e])
            compare(u[:, row], state[:, row] == j, correction)
            compare((u[:, row] - correction) ** 2, state[:, row] == j, variance)
    for kind in (Kind.NEIGHBOURS, Kind.OWN_PERIODS, Kind.NEIGHBOURS_PERIODS):
        rows = np.asarray(equations.pairs.rows)[:, equations.pairs.part(kind)]
        of_kind = expected.pairs[kind]
        for first, second, pair in np.ndindex(n_states, n_states, 4):
            i, k = rows[:, pair]
            chosen = (state[:, i] == first) & (state[:, k] == second)
            j = first * n_states + second
            for u, regime in zip(errors, of_kind.regimes, strict=True):
                compare(u[:, i] * u[:, k], chosen, regime.product[j, pair])
                if regime.means is not None:
                    compare(u[:, k], chosen, regime.means[j, 1, pair])
            if across and first != second:
                compare(errors[first][:, i] * errors[second][:, k], chosen, of_kind.across[j, pair])
    assert len(scores) > 100
    assert np.abs(scores).max() < 4.5


def test_sigma_is_at_least_the_spread_of_the_curve():
    """On the rice farms, the residuals' moment alone puts the untreated regime's below it."""
    inputs = "log(size) + log(seed) + log(urea) + log(totlabor)"
    formulas = f"high_yield ~ {inputs} + log(pseed)", f"log(goutput) ~ {inputs}"
    with warnings.catch_warnings(action="ignore", category=spsel.IdentificationWarning):
        res = spsel.SwitchingRegression(*formulas, spsel.datasets.rice_farms()).fit(degree=3)
    errors = res.params["error"]
    spread = np.sqrt(errors[["tau_0", "tau2_0", "tau3_0"]] ** 2 @ [1, 2, 6])
    assert errors["sigma_0"] == pytest.approx(spread)
    assert errors["correlation_0"] == pytest.approx(errors["tau_0"] / spread)
    assert res.bse["error"][["sigma_0", "correlation_0"]].isna().all()
    assert res.bse["error"][["tau_0", "tau2_0", "tau3_0"]].notna().all()
