"""Moments of truncated normal errors against quadrature."""

import itertools

import dense
import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from spsel.families.normal.log_bivariate import log_bivariate_cdf
from spsel.families.normal.moments import bivariate_cdf, pair_moments
from spsel.families.normal.windows import Window

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("sign", [-1.0, 1.0])
def test_mills_ratio_and_its_derivative_hold_far_into_the_tails(sign):
    z = np.linspace(-40, 40, 161)
    exact = sign * np.sqrt(2 / np.pi) / special.erfcx(np.maximum(-sign * z, -35) / np.sqrt(2))

    def mean(z):
        return Window.between(*((-z, z * 0 + np.inf) if sign > 0 else (z * 0 - np.inf, -z))).mean()

    value, slope = jax.jit(lambda z: jax.jvp(mean, (z,), (z**0,)))(z)
    np.testing.assert_allclose(value, exact, rtol=1e-8, atol=1e-200)
    np.testing.assert_allclose(slope, -exact * (exact + z), rtol=1e-5, atol=1e-200)


def by_conditioning(h, k, r):
    """The bivariate CDF as an integral of positive terms, so that it is accurate in the tails."""

    def density(e):
        return np.exp(special.log_ndtr((k - r * e) / np.sqrt(1 - r**2)) - e**2 / 2)

    return integrate.quad(density, -14, h, epsabs=0, epsrel=1e-11, limit=200)[0] / np.sqrt(
        2 * np.pi
    )


@pytest.mark.parametrize("r", [-0.95, -0.8, -0.5, -0.2, -0.02, 0.0, 0.3, 0.7, 0.95, 0.99])
def test_the_bivariate_cdf_has_a_small_relative_error(r):
    h, k = np.array(list(itertools.product([-5, -3, -1.5, -0.3, 0.4, 2, 4.0], repeat=2))).T
    exact = np.array([by_conditioning(min(pair), max(pair), r) for pair in zip(h, k, strict=True)])
    value = np.asarray(jax.jit(bivariate_cdf)(h, k, np.full_like(h, r)))
    # Below these, the fixed rule is right in the order of magnitude only.
    for least, tolerance in ((1e-12, 1e-8), (1e-50, 1e-3)):
        np.testing.assert_allclose(value[exact > least], exact[exact > least], rtol=tolerance)
    np.testing.assert_allclose(np.log(value), np.log(exact), rtol=0, atol=1)


def test_the_bivariate_cdf_has_the_density_as_its_derivative_in_r():
    """Plackett's identity, on both sides of the switch to the integral from r = -1."""
    h, k, r = np.array(list(itertools.product([-2, 0.5], [-2.5, -0.4, 1], [-0.8, -0.3, 0, 0.6]))).T
    slope = jax.jit(jax.grad(lambda r: bivariate_cdf(h, k, r).sum()))(r)
    above, below = (jax.jit(bivariate_cdf)(h, k, r + step) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("signs", list(itertools.product([-1.0, 1.0], repeat=2)))
@pytest.mark.parametrize(("z", "r"), [((0.3, -0.8), 0.5), ((-2, 1.5), -0.6), ((1.7, 2.1), 0.85)])
def test_pair_moments_equal_a_double_integral(z, signs, r):
    z, signs, cov = np.array(z), np.array(signs), np.array([[1, r], [r, 1]])
    nodes, weights = np.polynomial.legendre.leggauss(120)
    depth = 5 * (nodes + 1)
    e = np.stack(np.meshgrid(*(signs[:, None] * depth - z[:, None])), -1).reshape(-1, 2)
    mass = 25 * np.outer(weights, weights).ravel() * stats.multivariate_normal(cov=cov).pdf(e)
    # With u = k' inv(cov) e + independent noise, these are the factors of k.
    standard, share = e @ np.linalg.inv(cov), mass / mass.sum()
    first, second = share @ standard, (standard.T * share) @ standard - np.linalg.inv(cov)

    found = jax.jit(pair_moments)(z[:, None], signs[:, None], np.array([r]))
    expected = np.log(mass.sum()), first, np.diag(second), second[0, 1]
    for value, exact in zip(found[:4], expected, strict=True):
        np.testing.assert_allclose(value.squeeze(), exact, rtol=1e-6, atol=1e-8)
    _, gradient, hessian = dense.pair_probability(z, signs > 0, r)
    np.testing.assert_allclose(gradient, first, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(hessian, second, rtol=1e-6, atol=1e-8)


def test_pair_moments_stay_finite_for_any_pair():
    grid = itertools.product(
        [-40, -8, 0, 8, 40.0], [-40, 0, 7], [-1, 1], [-0.9999, -0.9, 0, 0.9999]
    )
    first, second, sign, r = np.array(list(grid)).T
    found = jax.jit(pair_moments)(np.stack([first, second]), np.stack([sign**2, sign]), r)
    assert all(np.isfinite(part).all() for part in found[:4])


def test_the_log_of_the_bivariate_cdf_holds_in_the_tails_and_next_to_one():
    """Against its derivative in h, which has a closed form, and the integral of that."""
    grid = itertools.product([-12, -2.2, 0.3, 2], [-9, -0.3, 0.3, 7], [-7, -2, -0.1, 0, 0.9, 3, 7])
    h, k, angle = np.array(list(grid)).T

    def log_slope(x):
        return stats.norm.logpdf(x) + special.log_ndtr(k * np.cosh(angle) - x * np.sinh(angle))

    # Panels that narrow towards both places where the integrand can be steep.
    steps = np.outer([-1, 1], np.geomspace(1e-8, 30, 60)).reshape(-1, 1)
    cuts = np.vstack([[h], h + steps, k / np.tanh(angle + 1e-9) + steps / 3])
    cuts = np.sort(np.clip(cuts, h - 30, h), axis=0)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    half = np.diff(cuts, axis=0) / 2
    x = cuts[:-1] + half * (1 + nodes[:, None, None])
    exact = special.logsumexp(log_slope(x), (0, 1), half * weights[:, None, None])
    value, slope = jax.jit(
        lambda h: jax.jvp(lambda h: log_bivariate_cdf(h, k, angle), (h,), (h**0,))
    )(h)
    np.testing.assert_allclose(value, exact, rtol=1e-9, atol=1e-10)
    usual = exact > -500
    np.testing.assert_allclose(slope[usual], np.exp(log_slope(h) - exact)[usual], 1e-7, 1e-8)
    assert np.isfinite(slope).all()
