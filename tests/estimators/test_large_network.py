"""A cross-section too large for exact algebra: iterative solves and coloured probes."""

import dense
import networks
import numpy as np
import pytest
from twostep_cases import assert_lowers_for_cuda, recorded_programs

import spsel
from spsel.simulate import on_weights

pytestmark = pytest.mark.slow

UNITS = 1050


@pytest.fixture(scope="module")
def case():
    sim = on_weights(spsel.Weights.from_matrix(networks.nearest(UNITS)), rho_outcome=0.8)
    with recorded_programs() as programs:
        return sim, sim.model().fit(), programs


def test_the_fit_finds_the_truth(case):
    sim, result, _ = case
    assert result.warnings == ()
    assert result.details["rho_from"] == "residuals"
    assert (abs(result.params - sim.truth) < 4 * result.bse).all()


def test_the_fit_reports_the_error_of_its_algebra(case):
    sim, result, _ = case
    r_a, r_b = (dense.inverse(sim.w.matrix.toarray(), rho) for rho in result.params["spatial"])
    x = np.column_stack([np.ones(UNITS), sim.data[["x1", "x2"]]])
    sd, seen = np.linalg.norm(r_a, axis=1), sim.data["s"].to_numpy() == 1
    control = (r_b * r_a).sum(1) / sd * dense.mills(x @ result.params["selection"] / sd, 1)
    exact = np.linalg.lstsq(np.column_stack([x[:, :2], control])[seen], sim.data["y"][seen])[0]
    found = [*result.params["outcome"], result.params["error", "tau"]]
    assert result.details["algebra"] == "approximate"
    assert 0 < result.details["algebra_error"] < 0.02
    np.testing.assert_allclose(found, exact, rtol=0, atol=result.details["algebra_error"])
    assert "approximate" in str(result.summary()).lower()


def test_the_iterative_programs_lower_for_cuda_without_callbacks(case):
    assert {"chunk", "spread", "_with_observed_scores", "_terms"} <= assert_lowers_for_cuda(case[2])
