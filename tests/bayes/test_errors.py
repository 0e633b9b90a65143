"""The law of errors that are not ideal, against its dense covariance matrix."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spsel
from spsel.bayes.errors import Law
from spsel.bayes.factors import Factors
from spsel.bayes.noise import Noise
from spsel.bayes.posterior import build_posterior
from spsel.families.error_laws.student import draw_gamma

pytestmark = pytest.mark.usefixtures("x64")

ERRORS = spsel.Errors("t", "~ x", "ar1")
FACTORS = Factors(0.7, (0.6,), ((0.9,),), ((0.5,), (-0.3, 0.8)))
YEARS = [2001, 2002, 2004, 2005, 2009]


def case(balanced):
    """The device's law, and the covariances of ε and of μ, stacked by equation."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame([(i, t) for i in range(8) for t in YEARS], columns=["id", "year"])
    data = data.sample(frac=1 if balanced else 0.75, random_state=0)
    data[["x", "z", "y"]] = rng.standard_normal((len(data), 3))
    data["s"] = rng.random(len(data)) < 0.5
    options = {"unit": "id", "time": "year", "mundlak": False, "errors": ERRORS}
    design = spsel.TreatmentSelection("s ~ z", "y ~ x", data, **options).design
    posterior, problem = build_posterior(design, spsel.JointPrior())
    unit, year, x = design.source.data[["id", "year", "x"]].to_numpy()[problem.layout.order].T
    noise = Noise(5.0, rng.gamma(2.5, 0.4, len(x)), np.array([0.8]), -0.6)

    spread = np.exp(0.8 * (x - x.mean()) / x.std())
    spread *= 0.6 / noise.mixing / spread.mean()
    same, age = unit[:, None] == unit, year[:, None] - year
    gap = np.where(same & (age > 0), age, np.inf).min(1)
    root = same * (age >= 0) * (-0.6) ** np.abs(age) * np.sqrt(1 - 0.36**gap)
    shared, own = np.outer([0.7, 0.42], [0.7, 0.42]), np.diag([0, 0.81])
    errors = np.kron(shared, root @ root.T) + np.kron(own, root * spread @ root.T)
    effects = np.kron([[0.25, -0.15], [-0.15, 0.73]], same)
    return posterior, noise, rng.standard_normal((2, len(x))), errors, effects, year


@jax.jit
def evaluated(posterior, noise, xi):
    law = Law(posterior.panel, posterior.structure, noise)
    means = [posterior.panel.repeat(x, xi.shape[1]) for x in law.effects(xi, FACTORS)[0]]
    return law.likelihood(xi)(FACTORS), means, [law.given_rest(xi, FACTORS, e) for e in (0, 1)]


@pytest.mark.parametrize("balanced", [True, False])
def test_the_density_and_the_conditionals_are_the_dense_ones(balanced):
    posterior, noise, xi, errors, effects, year = case(balanced)
    density, means, conditionals = evaluated(posterior, noise, xi)
    expected = stats.multivariate_normal.logpdf(xi.ravel(), cov=errors + effects)
    assert density - xi.size * np.log(2 * np.pi) / 2 == pytest.approx(expected, abs=1e-9)
    best = effects @ np.linalg.solve(errors + effects, xi.ravel())
    np.testing.assert_allclose(np.ravel(means), best, atol=1e-10)

    precision = np.linalg.inv(errors)
    residual, variance = np.concatenate(conditionals, axis=1)
    np.testing.assert_allclose(variance, 1 / np.diag(precision), atol=1e-10)
    np.testing.assert_allclose(residual, variance * (precision @ xi.ravel()), atol=1e-10)
    colours = np.asarray(posterior.structure.serial.colours)
    assert (colours.sum(0) == 1).all()
    for colour in colours:
        block = precision[: len(year), : len(year)][np.ix_(colour, colour)]
        np.testing.assert_allclose(block, np.diag(np.diag(block)), atol=1e-10)


@pytest.mark.parametrize("shape", [1.5, 40.0])
def test_gamma_draws_have_their_distribution(shape):
    drawn = jax.jit(draw_gamma, static_argnums=2)(jax.random.key(0), shape, 100_000)
    assert len(np.unique(drawn)) == len(drawn)
    assert stats.kstest(drawn, stats.gamma(shape).cdf).pvalue > 1e-4
