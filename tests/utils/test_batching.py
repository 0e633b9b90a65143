"""Batches of independent work."""

import jax
import jax.numpy as jnp
import numpy as np

from spsel._utils.batching import one_at_a_time


def test_one_at_a_time_gives_what_a_batched_call_does(x64):
    roots = np.random.default_rng(0).normal(size=(5, 3, 3))
    matrices = roots @ roots.mT
    values, _ = jax.jit(jax.vmap(one_at_a_time(jnp.linalg.eigh)))(matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-12)
