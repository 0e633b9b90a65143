"""Many chains: their shared starts, their shorter runs, and the tuning that they pool."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from spsel._utils.batching import batch_mean, batched
from spsel.bayes.samplers import gibbs
from spsel.bayes.samplers.hamiltonian import Metric
from spsel.bayes.samplers.runner import Plan, make_plan, run_chains
from spsel.bayes.samplers.state import ChainState

pytestmark = pytest.mark.usefixtures("x64")
PHI = 0.95
DEFAULT = Plan(chains=4, warmup=100, draws=500, most=20_000)


def init(key, _):
    return 5 + 3 * jax.random.normal(key, (1,))


def step(key, state, phi):
    """An AR(1) that tends to the standard normal. It records the state that it leaves."""
    return phi * state + jnp.sqrt(1 - phi**2) * jax.random.normal(key, (1,)), state


def run(plan, **options):
    options |= {"seed": 0, "progress": False, "monitor": np.asarray}
    return run_chains(init, step, np.array(PHI), plan, **options)


def test_the_chains_of_a_superchain_share_a_start_and_then_differ():
    records = run(make_plan(256, 0, 8, DEFAULT)).records
    starts = records[:, 0].reshape(8, 32)
    assert (starts == starts[:, :1]).all()
    assert len(np.unique(starts)) == 8
    assert len(np.unique(records[:, 1])) == 256


def test_a_few_chains_all_have_their_own_start():
    records = run(make_plan(4, 0, 8, DEFAULT)).records
    assert len(np.unique(records[:, 0])) == 4


def test_many_slow_chains_stop_far_sooner_and_have_the_right_mean():
    steps = {}
    for chains in (4, 256):
        result = run(make_plan(chains, None, None, DEFAULT))
        steps[chains] = result.warmup + result.records.shape[1]
        standard_error = np.sqrt((1 + PHI) / (1 - PHI) / result.records.size)
        assert abs(result.records.mean()) < 4 * standard_error
    assert steps[256] < steps[4] / 10


def test_pooling_follows_every_step():
    records = run(make_plan(4, 0, 60, DEFAULT), pool=batch_mean).records
    assert np.ptp(records[:, 0]) > 0
    assert (records[:, 1:] == records[:1, 1:]).all()


def pool_tuning(tuning, _):
    untuned = dict.fromkeys(set(ChainState._fields) - set(ChainState._field_defaults))
    state = gibbs.pool(ChainState(**untuned | tuning))
    return {name: getattr(state, name) for name in tuning}


def test_gibbs_chains_pool_their_strides_lengths_and_keep_their_signs():
    strides = np.array([[1.0, -0.1], [-4.0, -0.2], [16.0, 0.4]])
    rho = np.array([0.1, 0.2, 0.3])
    pooled = batched(pool_tuning, 3)({"strides": strides, "rho": rho}, None)
    np.testing.assert_allclose(pooled["strides"], [[4, -0.2], [-4, -0.2], [4, 0.2]])
    np.testing.assert_array_equal(pooled["rho"], rho)


def test_gibbs_chains_pool_their_metric():
    rng = np.random.default_rng(0)
    sums = rng.random((3, 2, 2, 2)), rng.random((3, 2, 5))
    metric = Metric(*sums, guess=np.ones(3), step=np.array([0.1, 0.2, 0.4]))
    pooled = batched(pool_tuning, 3)({"metric": metric}, None)["metric"]
    for chain in range(3):
        np.testing.assert_allclose(pooled.squares[chain], metric.squares.mean(axis=0))
        np.testing.assert_allclose(pooled.diagonals[chain], metric.diagonals.mean(axis=0))
    np.testing.assert_allclose(pooled.step, 0.2)
