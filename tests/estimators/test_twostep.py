"""Whole two-step fits, all of one shape so that they compile once."""

import json
import os
import subprocess
import sys
import warnings

import dense
import jax
import numpy as np
import pandas as pd
import pytest
from issued import matching, warned, warns
from scipy import stats
from twostep_cases import assert_lowers_for_cuda, kinds_of, recorded_programs

import spsel
from spsel.simulate import ding_egger

DESIGN = {"kind": "treatment", "rho_selection": 0.75, "rho_outcome": 0.75}
FORMULAS = {"selection": "s ~ x1 + x2", "outcome": "y ~ x1"}
SIM = ding_egger(**DESIGN)
INTERCEPTS = [("selection", "Intercept"), ("outcome", "Intercept")]
SECOND_STAGE = [("outcome", term) for term in ("Intercept", "x1", "s", "mean(x1)")]
SECOND_STAGE += [("error", "tau"), ("spatial", "rho_outcome")]


def fit(sim=SIM, data=None, w=None, **options):
    """Warnings are read from the result."""
    model = sim.model(data=sim.data if data is None else data, w=w or sim.w, **FORMULAS)
    with warnings.catch_warnings(action="ignore", category=spsel.SpselWarning):
        return model.fit(**options)


@pytest.fixture(scope="module")
def recorded():
    with recorded_programs() as programs:
        return fit(), programs


@pytest.fixture(scope="module")
def base(recorded):
    return recorded[0]


@pytest.mark.quick
def test_the_default_fit_converges_near_the_truth(base):
    assert base.converged and base.warnings == ()
    assert base.diagnostics["ess"].min() >= 400 and base.diagnostics["r_hat"].max() < 1.01
    assert base.details["simulation_noise"] < 0.04
    truth = SIM.truth.reindex(base.params.index, fill_value=0)
    assert (abs(base.params - truth) < 4 * base.bse).all()
    free = base.params.index.drop([("error", "correlation")])
    assert np.linalg.eigvalsh(base.cov_params().loc[free, free]).min() > 0


def test_the_seed_decides_the_result(base):
    pd.testing.assert_frame_equal(fit().tidy(), base.tidy(), check_exact=True)
    other = fit(seed=1)
    assert (other.params != base.params).all()
    assert_same_within_monte_carlo_error(other.params, other.bse, base)


def assert_same_within_monte_carlo_error(params, errors, base, skip=()):
    """For two default fits. A posterior mean's error is at most sd / sqrt(400), and stage 2
    inherits no more.
    """
    error = np.sqrt(2 / 400)
    noise = np.hypot(np.sqrt(2) * base.details["simulation_noise"], error / 2)
    kept = ~base.params.index.isin(skip)
    np.testing.assert_array_less((abs(params - base.params) / base.bse)[kept], 3 * error)
    np.testing.assert_allclose((errors / base.bse)[kept], 1, atol=3 * noise)


def test_shuffling_rows_changes_nothing(base):
    shuffled = fit(data=SIM.data.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.tidy(), base.tidy(), rtol=1e-9)


def test_relabelling_ids_changes_nothing_beyond_monte_carlo_error(base):
    names = np.array([f"firm {i}" for i in np.random.default_rng(0).permutation(250)])
    data = SIM.data.assign(unit=names[SIM.data["unit"]], period=2020 - SIM.data["period"])
    relabelled = fit(data=data, w=spsel.Weights.from_matrix(SIM.w.matrix, names))
    assert_same_within_monte_carlo_error(relabelled.params, relabelled.bse, base)


def test_units_of_measurement_change_nothing_beyond_monte_carlo_error(base):
    scaled = fit(data=SIM.data.assign(x1=1e6 * SIM.data["x1"], y=1e-4 * SIM.data["y"]))
    in_y = {"tau": 1, "sigma": 1, "unit_cov": 1, "unit_var_outcome": 2}
    factor = [
        1e6 ** ("x1" in term) * 1e4 ** in_y.get(term, int(block == "outcome"))
        for block, term in base.params.index
    ]
    assert_same_within_monte_carlo_error(scaled.params * factor, scaled.bse * factor, base)


def test_adding_a_constant_to_a_regressor_moves_only_the_intercepts(base):
    shifted = fit(data=SIM.data.assign(x1=SIM.data["x1"] + 10, x2=SIM.data["x2"] - 3))
    assert_same_within_monte_carlo_error(shifted.params, shifted.bse, base, skip=INTERCEPTS)


def test_short_chains_warn():
    with warns(spsel.ConvergenceWarning, "effective draws"):
        result = SIM.model(**FORMULAS).fit(draws=20, warmup=10)
    assert not result.converged
    assert len(result.draws) == 4 * 20


def test_residuals_that_put_rho_at_its_bound_are_flagged():
    """No rho makes neighbours on this ring as unlike as a short wave does."""
    wave = 100 * np.cos(2 * np.pi * SIM.data["unit"] * 34 / 250)
    result = fit(data=SIM.data.assign(y=SIM.data["y"] + wave), rho_from="residuals")
    assert result.params["spatial", "rho_outcome"] == pytest.approx(-0.999)
    lacking = result.bse.index[result.bse.isna()].get_level_values("term")
    assert list(lacking) == ["rho_outcome", *result.details["projected"]]
    warned(result.warnings, spsel.BoundaryWarning, "residuals", "rho_outcome", "edge")


@pytest.mark.parametrize(
    ("term", "is_flagged"),
    [("s:x2", False), ("I((s - s.mean()) * x2)", True), ("I(x2 * s / s.std())", True)],
)
def test_a_term_that_simulated_treatments_cannot_change_is_flagged(term, is_flagged):
    model = SIM.model(
        selection=FORMULAS["selection"], outcome=f"y ~ 0 + x1 + {term}", mundlak=["x1", "x2"]
    )
    with warnings.catch_warnings(action="ignore", category=spsel.SpselWarning):
        result = model.fit()
    assert (
        bool(matching(result.warnings, spsel.ApproximationWarning, "terms", "fixed")) == is_flagged
    )
    assert (result.bse > 0).all()


@pytest.mark.parametrize("term", ["rho_selection", "rho_outcome", "correlation"])
def test_holding_a_parameter_at_its_estimate_keeps_the_others(base, term):
    label = base.params.index[base.params.index.get_level_values("term") == term][0]
    held = fit(fix={term: base.params[label]})
    assert held.params[label] == base.params[label]
    assert (abs(held.params - base.params) / base.bse).max() < 3 * np.sqrt(2 / 400)


@pytest.mark.slow
def test_the_other_covariances_keep_the_estimates(base):
    latent, robust = fit(cov_type="latent"), fit(cov_type="robust")
    for other in (latent, robust):
        pd.testing.assert_series_equal(other.params, base.params)
        assert (other.bse > 0).all()
    # Seeing y* would be worth far more than seeing its sign.
    assert (latent.bse["selection"][["x1", "x2"]] < 0.7 * base.bse["selection"][["x1", "x2"]]).all()
    assert spsel.IdentificationWarning in kinds_of(robust)  # a ring of 250 has few clusters


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "hessian"}, "cov_type must be 'murphy-topel' or"),
        ({"cov_type": "jackknife"}, "needs cluster="),
        ({"rho_from": "both"}, "rho_from must be"),
        ({"sampler": "slice"}, "sampler must be"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"warmup": -1}, "warmup must be a whole number"),
        ({"chains": 2.5}, "chains must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"algorithm": 1}, "does not use algorithm"),
        ({"method": "gmm"}, "method must be one of"),
        ({"method": "nlls", "cov_type": "latent"}, "cov_type must be 'robust' or"),
        ({"prior": {"sd": 1}}, "must be a spsel.Prior"),
        ({"prior": spsel.Prior(sd={"x9": 1})}, "x9"),
        ({"prior": spsel.Prior(sd=0)}, "must be positive"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(spsel.InputError, match=message):
        fit(**options)


def least_squares_errors(sim, result):
    """What a regression package would report for stage 2 if it took the correction as data."""
    w, p = sim.w.matrix.toarray(), result.params
    r_a, r_b = (dense.inverse(w, rho) for rho in p["spatial"])
    x, s = sim.data[["x1", "x2"]].to_numpy().reshape(3, 250, 2), sim.data["s"].to_numpy()
    first, x_bar = p["selection"].to_numpy(), x.mean(0)
    sd = np.linalg.norm(r_a, axis=1)
    z = (first[0] + x @ first[1:3] + r_a @ x_bar @ first[3:]) / sd
    ratio, slope = dense.mills(z, s.reshape(3, 250)) / sd, r_b @ w @ r_b
    in_rho = slope @ x_bar[:, 0] * p["outcome", "mean(x1)"] + p["error", "tau"] * ratio * (
        slope * r_a
    ).sum(1)
    columns = 1, x[..., 0], s.reshape(3, 250), r_b @ x_bar[:, 0], (r_b * r_a).sum(1) * ratio, in_rho
    jacobian = np.stack(np.broadcast_arrays(*columns), -1).reshape(750, 6)
    residual = sim.data["y"] - jacobian[:, :5] @ p[SECOND_STAGE[:5]]
    return np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)) * (residual @ residual) / 744)


@pytest.mark.slow
def test_intervals_cover_where_those_of_least_squares_do_not():
    replications, misses, ours, plain = 40, [], [], []
    for seed in range(1, replications + 1):
        sim = ding_egger(**DESIGN, seed=seed)
        result = fit(sim, seed=seed, draws=100, warmup=50)
        misses.append(result.params - sim.truth.reindex(result.params.index, fill_value=0))
        ours.append(result.bse)
        plain.append(result.bse)
        plain[-1].loc[SECOND_STAGE] = least_squares_errors(sim, result)

    def is_calibrated(errors):
        """Neither too narrow nor too wide for any parameter, at a level of 0.001 each way."""
        z = np.abs(misses) / np.array(errors)
        wide_enough = (z < 1.96).sum(0) >= stats.binom.ppf(0.001, replications, 0.95)
        narrow_enough = (z < 0.6745).sum(0) <= stats.binom.ppf(0.999, replications, 0.5)
        return (wide_enough & narrow_enough).all()

    assert is_calibrated(ours)
    assert not is_calibrated(plain)


def test_a_second_fit_of_the_same_shape_compiles_nothing(base):
    compiled = []

    def listen(event, duration, **labels):
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            compiled.append(labels)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = fit(ding_egger(kind="treatment", rho_selection=0.2, seed=99), seed=7)
        assert compiled == []
        jax.jit(lambda x: x + 1)(0)
        assert compiled  # the listener does hear a compilation
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert (result.params != base.params).all()


def test_every_program_of_a_fit_lowers_for_cuda_without_callbacks(recorded):
    assert {"chunk", "evaluate", "_with_observed_scores"} <= assert_lowers_for_cuda(recorded[1])


ON_FOUR_DEVICES = f"""
import json, jax
jax.config.update("jax_num_cpu_devices", 4)
from spsel._utils.compiling import Program
from spsel.estimators.twostep.first_stage import fit_first_stage
from spsel.model.problem import build_problem
from spsel.simulate import ding_egger

devices, call = {{}}, Program.__call__

def record(program, *args):
    result = call(program, *args)
    if program.__name__ in ("chunk", "_with_observed_scores"):
        devices[program.__name__] = len(jax.tree.leaves(result)[0].devices())
    return result

Program.__call__ = record
model = ding_egger(**{DESIGN}).model(**{FORMULAS})
result = model.fit()
Program.__call__ = call
with jax.enable_x64(True):
    problem = build_problem(model.design)
    runs = [fit_first_stage(problem, seed=0, chains=n, warmup=0, draws=8) for n in (4, 1)]
first_chains = [run.record.draws[0].tolist() for run in runs]
print(json.dumps([devices, first_chains, result.params.tolist(), result.bse.tolist()]))
"""


@pytest.mark.slow
def test_chains_and_simulations_shard_over_devices_with_the_same_result(base):
    command, environment = (
        [sys.executable, "-c", ON_FOUR_DEVICES],
        os.environ | {"JAX_PLATFORMS": "cpu"},
    )
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert run.returncode == 0, run.stderr
    devices, (sharded, alone), params, errors = json.loads(run.stdout)
    assert devices == {"chunk": 4, "_with_observed_scores": 4}
    np.testing.assert_allclose(sharded, alone, rtol=0, atol=1e-8)
    assert_same_within_monte_carlo_error(np.array(params), np.array(errors), base)
