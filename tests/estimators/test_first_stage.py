"""Both samplers of the spatial probit against quadrature, each other, NumPyro's density and R."""

import dataclasses
import functools
import json

import dense
import jax
import jax.numpy as jnp
import networks
import numpy as np
import pandas as pd
import pytest
from issued import not_warned
from numpyro.infer.util import log_density
from scipy import linalg, special, stats

import spsel
from spsel.bayes.density import PREFIX, ModelData
from spsel.bayes.posterior import build_posterior
from spsel.bayes.samplers import gibbs, regression
from spsel.bayes.samplers.blocks import coefficients
from spsel.bayes.samplers.diagnostics import effective_size
from spsel.bayes.samplers.runner import Plan, run_chains
from spsel.estimators.twostep.first_stage import fit_first_stage
from spsel.model.problem import build_problem
from spsel.simulate import on_weights

pytestmark = pytest.mark.usefixtures("x64")

# Five triads, two periods. The weights are asymmetric, and their spectral radius is not 1.
TRIADS = (
    np.array([[0, 1.6, 0], [0.4, 0, 1.2], [1.3, 0.5, 0]]) * np.linspace(1, 0.6, 5)[:, None, None]
)
RADIUS = np.abs(np.linalg.eigvals(TRIADS)).max()
PRIOR = spsel.Prior(mean={"x": 0.8, "mean(x)": -0.3}, sd={"x": 0.7, "mean(x)": 0.9}, rho=(5, 3))


def sample(model, **options):
    return fit_first_stage(build_problem(model.design), **{"seed": 0} | options).record


@functools.cache
def tiny():
    rng = np.random.default_rng(0)
    period, unit = np.divmod(np.arange(30), 15)
    x = rng.standard_normal(30) + 0.3
    s = 0.7 * x + rng.standard_normal(10).repeat(3) * 0.6 + rng.standard_normal(30) > 0
    w = spsel.Weights.from_matrix(linalg.block_diag(*TRIADS), np.arange(15), normalize=None)
    frame = pd.DataFrame({"unit": unit, "period": period, "x": x, "s": s})
    options = {"w": w, "unit": "unit", "time": "period", "means": "spread"}
    return frame, spsel.SpatialProbit("s ~ 0 + x", frame, **options)


def orthant(h, c):
    """P(e < h) for three standard normals with correlations c, by an integral over the first."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    mass = special.ndtr(h[0])
    e = special.ndtri(mass[..., None] * (nodes + 1) / 2)
    root = np.sqrt(1 - c[0, 1:] ** 2)
    given = [(h[j, ..., None] - c[0, j] * e) / root[j - 1] for j in (1, 2)]
    partial = (c[1, 2] - c[0, 1] * c[0, 2]) / root.prod()
    return np.maximum(mass * (dense.bivariate_cdf(*given, partial) @ weights) / 2, 0)


@functools.cache
def tiny_posterior():
    """The points of a grid over (beta, delta, rho), and their posterior probabilities."""
    frame, _ = tiny()
    x, sign = (frame[name].to_numpy(float).reshape(2, 5, 3) for name in ("x", "s"))
    sign, x_bar = 2 * sign - 1, x.mean(0)
    beta, delta = np.meshgrid(np.linspace(-1.5, 3.3, 19), np.linspace(-3.3, 3.3, 19))
    points, masses = [], []
    for node, weight in zip(*np.polynomial.legendre.leggauss(20), strict=True):
        rho = 0.999 * node / RADIUS
        mass = weight * stats.beta.pdf((node + 1) / 2, 5, 3)
        mass = mass * stats.norm.pdf(beta, 0.8, 0.7) * stats.norm.pdf(delta, -0.3, 0.9)
        for period, triad in np.ndindex(2, 5):
            r = dense.inverse(TRIADS[triad], rho)
            scale = sign[period, triad] / np.linalg.norm(r, axis=1)
            slopes = scale * np.stack([x[period, triad], r @ x_bar[triad]])
            index = np.tensordot(slopes, np.stack([beta, delta]), (0, 0))
            mass = mass * orthant(index, r @ r.T * np.outer(scale, scale))
        points.append(np.column_stack([beta.ravel(), delta.ravel(), np.full(beta.size, rho)]))
        masses.append(mass.ravel())
    return np.concatenate(points), np.concatenate(masses) / np.sum(masses)


def mean_and_error(values):
    """The mean of (chains, draws, q), and its Monte Carlo standard error."""
    return values.mean((0, 1)), values.std((0, 1)) / np.sqrt(effective_size(values))


def two_moments(centred):
    """The values, their squares and their products."""
    i, j = np.triu_indices(centred.shape[-1])
    return np.concatenate([centred, centred[..., i] * centred[..., j]], axis=-1)


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 10_000},
        pytest.param(
            {"sampler": "nuts", "draws": 4000, "warmup": 300, "chains": 1}, marks=pytest.mark.slow
        ),
    ],
    ids=["gibbs", "nuts"],
)
def test_a_sampler_matches_the_posterior_by_quadrature(options):
    points, mass = tiny_posterior()
    centre = mass @ points
    first = sample(tiny()[1], prior=PRIOR, **options)
    mean, error = mean_and_error(two_moments(first.draws - centre))
    np.testing.assert_array_less(np.abs(mean - mass @ two_moments(points - centre)), 4 * error)
    assert (error[:3] < 0.03 * first.draws.std((0, 1))).all()


@pytest.mark.slow
def test_the_samplers_agree_on_a_larger_asymmetric_network():
    w = spsel.Weights.from_matrix(networks.nearest(80), np.arange(80))
    model = on_weights(w, 2, kind="probit", rho_selection=0.6).model()
    default = sample(model, draws=1500)
    nuts = sample(model, sampler="nuts", chains=1, warmup=300, draws=1500)
    centre = default.draws.mean((0, 1))
    (a, error_a), (b, error_b) = (
        mean_and_error(two_moments(f.draws - centre)) for f in (default, nuts)
    )
    np.testing.assert_array_less(np.abs(a - b), 4 * np.hypot(error_a, error_b))
    assert nuts.diagnostics["ess"].min() > 100
    not_warned(nuts.alerts, spsel.ConvergenceWarning, "diverged")


@pytest.fixture
def density_case(x64):
    """The tiny problem on the device, the map to the user's parameters, and its row order."""
    posterior, problem = build_posterior(tiny()[1].design, spsel.JointPrior(PRIOR), pooled=True)
    rho = problem.design.system.parameters["spatial", "rho_selection"]
    data = ModelData(posterior, problem.units, problem.labels, (rho,))
    to_user = linalg.block_diag(problem.units.scales[0].matrix, 1 / RADIUS)
    return gibbs.build_sampler(posterior, problem), data, to_user, problem.layout.order


def joint(theta, data, latent):
    sites = {PREFIX + "coef": theta[:-1], PREFIX + "rho_selection": theta[-1]}
    complete = dataclasses.replace(data, latent=[latent])
    constant = len(latent) * np.log(2 * np.pi) / 2
    return log_density(spsel.joint_model, (complete,), {}, sites)[0] - constant


def test_the_numpyro_model_is_the_textbook_density(density_case):
    _, data, to_user, order = density_case
    frame, rng, gaps = tiny()[0], np.random.default_rng(0), []
    x, x_bar = frame["x"], frame.groupby("unit")["x"].transform("mean")
    for theta in rng.uniform(-0.9, 0.9, (5, 3)):
        (beta, delta, rho), latent = to_user @ theta, rng.standard_normal(30)
        r = dense.inverse(linalg.block_diag(*TRIADS, *TRIADS), rho)
        textbook = (
            stats.multivariate_normal.logpdf(latent, x * beta + r @ x_bar * delta, r @ r.T)
            + stats.norm.logpdf([beta, delta], [0.8, -0.3], [0.7, 0.9]).sum()
            + stats.beta.logpdf(rho * RADIUS, 5, 3, -0.999, 1.998)
        )
        gaps.append(jax.jit(joint)(theta, data, latent[order]) - textbook)
    np.testing.assert_allclose(gaps, np.linalg.slogdet(to_user[:2, :2])[1], atol=1e-6)


def test_the_gibbs_conditional_of_rho_is_the_numpyro_density_integrated(density_case):
    (sampler, data, *_), latent = density_case, np.random.default_rng(0).standard_normal(30)
    rhos, integrated = np.linspace(-0.95, 0.98, 6), []
    for rho in rhos:

        def in_coef(coef, rho=rho):
            return np.asarray(jax.jit(joint)(np.append(coef, rho), data, latent))

        # The density is quadratic in the coefficients: differences and Laplace's formula are exact.
        gradient, zero = functools.partial(dense.differences, in_coef, step=1), np.zeros(2)
        slope, precision = gradient(zero), -dense.differences(gradient, zero, step=1)
        gain = slope @ np.linalg.solve(precision, slope) - np.linalg.slogdet(precision)[1]
        integrated.append(in_coef(zero) + gain / 2)

    @jax.jit
    def log_marginal(sampler):
        posterior, state = sampler.posterior, gibbs.init(jax.random.key(0), sampler)
        state = state.with_latent(0, latent, posterior.sides[0].operator.lag(jnp.asarray(latent)))
        weighed = regression.weigh(posterior, regression.moments(state, sampler), state.factors)
        powers, at = coefficients.in_powers(posterior, weighed, state.rho, True), jnp.asarray(rhos)
        return coefficients.log_marginal(powers, at) + posterior.log_jacobian(0, at)

    conditional = np.asarray(log_marginal(sampler))
    assert np.ptp(integrated - conditional) < 1e-9 < np.ptp(integrated)


def step_with_latent(key, state, sampler):
    state, _ = gibbs.step(key, state, sampler)
    return state, jnp.hstack([state.coef, state.rho, *state.latent])


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.slow
def test_the_kernel_targets_the_numpyro_density(density_case, chains):
    """Under the target, each score has mean 0, and mean -1 when multiplied by its variable."""
    sampler, data, *_ = density_case
    plan = Plan(chains, 200, 12_000 // chains, 0)
    options = {"seed": 0, "progress": False, "monitor": np.asarray}
    draws, *_ = run_chains(gibbs.init, step_with_latent, sampler, plan, **options)
    theta, latent = np.split(draws.reshape(12_000, -1), [3], axis=1)
    assert (np.sign(latent) == np.asarray(data.posterior.sides[0].observation.sign)).all()

    scores = jax.jit(jax.vmap(jax.grad(joint, (0, 2)), (0, None, 0)))(theta, data, latent)
    identities = np.hstack([scores[0], np.hstack(scores) * np.hstack([theta, latent]) + 1])
    mean, error = mean_and_error(identities.reshape(chains, -1, identities.shape[1]))
    np.testing.assert_array_less(np.abs(mean), 4 * error)


def test_the_seed_decides_the_draws():
    first, again, other = (sample(tiny()[1], seed=seed, draws=50).draws for seed in (5, 5, 6))
    np.testing.assert_array_equal(first, again)
    assert not np.isin(first, other).any()
    assert len(np.unique(first[:, -1, 0])) == 4


def test_katrina_matches_spatialprobit(reference):
    expected = json.loads((reference / "katrina.json").read_text())
    w = spsel.Weights.from_edges(pd.read_csv(reference / "katrina_knn11.csv"))
    model = spsel.SpatialProbit(expected["formula"], pd.read_csv(reference / "katrina.csv"), w=w)
    result = model.fit(draws=1000)
    mean, sd, ess = (np.array(list(expected[key].values())) for key in ("mean", "sd", "ess"))
    error = np.hypot(sd / np.sqrt(ess), result.diagnostics["mcse"])
    np.testing.assert_array_less(np.abs(result.params - mean), 4 * error)
    np.testing.assert_allclose(result.bse, sd, rtol=0.1)
    assert (result.cov_type, result.converged) == ("posterior", True)
