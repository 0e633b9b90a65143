"""Autodiff against finite differences, and against Ding and Egger's (2018) appendix."""

import dense
import jax
import networks
import numpy as np
import pytest
from scipy import linalg, stats
from twostep_cases import first_stage, panel_of, two_step

import spsel
from spsel.estimators.twostep.first_stage import stand_in
from spsel.estimators.twostep.parameters import Selection
from spsel.estimators.twostep.scores import latent_scores, score_data
from spsel.model.problem import build_problem
from spsel.simulate import on_weights

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::spsel.WeightsWarning"),
]

UNITS, PERIODS, UNIT_VAR = 16, 3, 0.4
THETA = np.array([0.2, 0.7, -0.5, 0.4, 0.9, 0.6])  # beta, delta, rho
BETA, DELTA, RHO = slice(0, 3), slice(3, 5), 5


class Appendix:
    """The latent linear model of Appendix 2.2, on a balanced panel with asymmetric weights."""

    def __init__(self):
        links = networks.nearest(UNITS, 3)
        sim = on_weights(spsel.Weights.from_matrix(links, range(UNITS)), PERIODS, kind="probit")
        frame, self.design = sim.data, sim.model().design
        self.x = np.column_stack([np.ones(len(frame)), frame[["x1", "x2"]]])
        self.x_bar = frame.groupby("unit")[["x1", "x2"]].transform("mean").to_numpy()
        self.w = np.kron(np.eye(PERIODS), links.toarray())
        self.omega = np.kron(UNIT_VAR + (1 - UNIT_VAR) * np.eye(PERIODS), np.eye(UNITS))
        self.precision = np.linalg.inv(self.omega)
        self.r = dense.inverse(self.w, THETA[RHO])
        self.ax = np.linalg.solve(self.r, self.x)
        self.spread = self.r @ self.x_bar @ THETA[DELTA]
        self.mean = self.x @ THETA[BETA] + self.spread
        self.root = self.r @ np.linalg.cholesky(self.omega)

    def log_likelihood(self, theta, latent):
        r = dense.inverse(self.w, theta[RHO])
        mean = self.x @ theta[BETA] + r @ self.x_bar @ theta[DELTA]
        return stats.multivariate_normal.logpdf(latent, mean, r @ self.omega @ r.T)

    def parts(self, latent):
        weighted = self.precision @ np.linalg.solve(self.r, latent - self.mean)
        lagged = self.w @ (latent - self.x @ THETA[BETA])
        return weighted, np.column_stack([self.ax, self.x_bar, lagged])

    def score(self, latent):
        """Section 2.2.1."""
        weighted, columns = self.parts(latent)
        return weighted @ columns - np.eye(6)[RHO] * np.trace(self.r @ self.w)

    def hessian(self, latent):
        """Section 2.2.2."""
        weighted, columns = self.parts(latent)
        hessian = -columns.T @ self.precision @ columns
        hessian[BETA, RHO] = hessian[RHO, BETA] = hessian[RHO, BETA] - weighted @ self.w @ self.x
        hessian[RHO, RHO] -= np.trace(self.r @ self.w @ self.r @ self.w)
        return hessian

    def information(self):
        """Section 2.2.3, with the outer product of R xbar delta in the entry for rho."""
        columns = np.column_stack([self.ax, self.x_bar, self.w @ self.spread])
        information = columns.T @ self.precision @ columns
        second = np.outer(self.spread, self.spread) + self.r @ self.omega @ self.r.T
        information[RHO, RHO] = np.trace(self.r @ self.w @ self.r @ self.w) + np.trace(
            self.w.T @ self.precision @ self.w @ second
        )
        return information

    def autodiff(self, latents):
        """The package's scores and Hessians, in the units of the data."""
        problem = build_problem(self.design, anchored=["selection"])
        layout, unit = problem.layout, self.design.index.unit[problem.layout.order]
        back = np.linalg.inv(linalg.block_diag(problem.units.scales[0].matrix, 1))
        probed = dense.inverse(layout.matrices[0].toarray(), THETA[RHO])
        first = stand_in(problem, Selection((back @ THETA)[:RHO], np.zeros(0), rho=THETA[RHO]))
        data = score_data(problem.sides[0], first, layout, np.eye(UNITS), probed)
        found = [
            jax.jit(latent_scores)(data, latent[layout.order], unit, UNIT_VAR) for latent in latents
        ]
        rows, information = (np.array(part) for part in zip(*found, strict=True))
        return rows @ back, -back.T @ information @ back


@pytest.fixture(scope="module")
def paper():
    return Appendix()


@pytest.fixture
def at_a_draw(paper):
    latent = paper.mean + paper.root @ np.random.default_rng(0).standard_normal(len(paper.mean))
    rows, hessians = paper.autodiff([latent])
    return latent, rows[0].sum(0), hessians[0]


@pytest.fixture
def at_sigma_points(paper):
    """The average over these 2n points is the exact expectation of any cubic in y*."""
    steps = np.sqrt(len(paper.mean)) * paper.root.T
    return paper.autodiff(paper.mean + np.vstack([steps, -steps]))


def test_the_first_stage_agrees_with_finite_differences(paper, at_a_draw):
    latent, score, hessian = at_a_draw

    def gradient(theta):
        return dense.differences(lambda theta: paper.log_likelihood(theta, latent), theta, 1e-4)

    np.testing.assert_allclose(score, gradient(THETA), atol=1e-5)
    np.testing.assert_allclose(hessian, dense.differences(gradient, THETA, 1e-4), atol=1e-4)


def test_the_first_stage_agrees_with_the_appendix(paper, at_a_draw, at_sigma_points):
    latent, score, hessian = at_a_draw
    np.testing.assert_allclose(score, paper.score(latent), atol=1e-6)
    np.testing.assert_allclose(hessian, paper.hessian(latent), atol=1e-5)
    np.testing.assert_allclose(-at_sigma_points[1].mean(0), paper.information(), atol=1e-5)


def test_the_appendix_misprints_a_trace_and_a_second_derivative(paper, at_a_draw):
    latent, score, hessian = at_a_draw
    weighted, columns = paper.parts(latent)
    one_period = (paper.r @ paper.w)[:UNITS, :UNITS]
    trace = weighted @ columns[:, RHO] - score[RHO]
    assert np.trace(np.kron(np.eye(UNITS), one_period)) == pytest.approx(trace * UNITS / PERIODS)
    # The first of the two entries labelled delta-delta is the one for delta and beta.
    printed = -paper.x_bar.T @ paper.precision @ paper.ax
    np.testing.assert_allclose(hessian[DELTA, BETA], printed, atol=1e-8)
    assert not np.allclose(hessian[DELTA, DELTA], printed[:, 1:], rtol=0.05)


def test_the_scores_variance_is_the_information_and_not_its_inverse(paper, at_sigma_points):
    rows, _ = at_sigma_points
    np.testing.assert_allclose(rows.sum(1).mean(0), 0, atol=1e-6)
    linear = rows.sum(1)[:, :RHO]
    variance, information = linear.T @ linear / len(linear), paper.information()
    np.testing.assert_allclose(variance, information[:RHO, :RHO], atol=1e-8)
    assert not np.allclose(variance, np.linalg.inv(information)[:RHO, :RHO], rtol=0.5)


def appendix_jacobian(panel, first, second, power):
    """Section 3.2.1, where the gradient is -2 times this, transposed, times the residuals.

    The appendix divides psi and its derivative by the selection error's variance: ``power=1``.
    """
    r_a, r_b = dense.inverse(panel.w, first[-1]), dense.inverse(panel.m, second[-1])
    slope, variance = r_b @ panel.m @ r_b, (r_a**2).sum(1)
    ratio = dense.mills(panel.index(first) / np.sqrt(variance), panel.s) / variance**power
    in_rho = slope @ panel.z_bar @ second[3:5] + second[5] * (slope * r_a).sum(1) * ratio
    linear = panel.regressors(first, second[-1], panel.s)[:, :-1]
    return np.column_stack([linear, (r_b * r_a).sum(1) * ratio, in_rho])


@pytest.mark.parametrize("kind", ["sample", "treatment"])
@pytest.mark.slow
def test_the_second_stage_agrees_with_finite_differences_and_the_appendix(kind):
    panel, first = panel_of(kind), first_stage()[1]
    fit, k, seen = two_step(panel, "mean"), len(first), panel.seen(panel.s)
    problem, size = fit.problem, fit.problem.units.scales[1].response
    labels, values, to_user = problem.labels, fit.stages.values, fit.stages.to_user
    order = [*range(k - 1), 2 * k - 3, *range(k - 1, 2 * k - 3), 2 * k - 1, 2 * k - 2]
    assert [labels[j][1] for j in order[-2:]] == ["tau", "rho_outcome"]
    instruments = fit.stages.linear.mean_instruments[0]
    places = np.append(np.arange(k), instruments.places)
    both, back = values[order], np.linalg.inv(to_user[np.ix_(order, places)])
    j_b = (size * instruments.dense @ back[k:, k:])[np.argsort(problem.layout.order)][seen]
    jacobian = fit.stages.modelled.concentrated[np.ix_(instruments.places, places)]
    g_and_h = size**2 * back[k:, k:].T @ jacobian @ back

    numerical = dense.differences(lambda p: panel.mean(p[:k], p[k:], panel.s)[seen], both)
    np.testing.assert_allclose(j_b, numerical[:, k:], atol=1e-7)
    np.testing.assert_allclose(g_and_h, numerical[:, k:].T @ numerical, atol=1e-5)
    np.testing.assert_allclose(j_b, appendix_jacobian(panel, first, both[k:], 0.5)[seen], atol=1e-8)

    residual = (panel.y - panel.mean(first, both[k:], panel.s))[seen]
    printed = appendix_jacobian(panel, first, both[k:], 1)[seen]
    assert np.abs(j_b.T @ residual).max() < 1e-4 < 0.1 < np.abs(printed.T @ residual).max()


def test_the_correction_needs_the_root_in_psi_and_the_density_in_lambda():
    """The slope of simulated errors on a correct term is tau."""
    panel, first, tau = panel_of("treatment"), np.append(dense.TRUE_FIRST[:-1], 0.75), 0.7
    xi = panel.draw_errors(np.random.default_rng(0), 1000, dense.TRUE_TOTAL, dense.TRUE_UNIT)
    r_a, (z, psi) = dense.inverse(panel.w, first[-1]), panel.z_and_psi(first, 0.4)
    s = (panel.index(first)[:, None] + r_a @ xi[0] > 0).T
    u, term = (dense.inverse(panel.m, 0.4) @ xi[1]).T, psi * dense.mills(z, s)

    def excess(candidate):
        by_draw = (term * (u - tau * candidate)).sum(1)
        return abs(by_draw.mean()) / stats.sem(by_draw)

    assert excess(term) < 4
    assert excess(term / np.linalg.norm(r_a, axis=1)) > 20
    assert excess(term / np.maximum(stats.norm.pdf(z), 0.05)) > 20
