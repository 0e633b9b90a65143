"""NumPyro's NUTS, as the functions that the chain runner takes.

A "site" here is NumPyro's word for a named value in a model. The model is `joint_model`, or a
user's own that calls it and may add sites.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer import NUTS, init_to_uniform
from numpyro.infer.hmc import HMCState

from spsel._utils.exceptions import InputError
from spsel.bayes.density import COMPLETION, PREFIX, REPORTED, ModelData
from spsel.bayes.discrepancy import Completion, Discrepancy, discrepancy
from spsel.bayes.samplers.runner import Init, Inspect, Step

Model = Callable[[ModelData], object]


class Transition(NamedTuple):
    """What is recorded of one step of NUTS."""

    values: Array  # the labelled parameters, then the sites that a user's model adds
    diverged: Array


class Kernel(NamedTuple):
    """The functions of one chain: three for `run_chains`, and one for a state's completed data."""

    init: Init[ModelData, HMCState]
    step: Step[HMCState, ModelData, Transition]
    inspect: Inspect[HMCState, ModelData]
    completion: Callable[[HMCState, ModelData], Completion]


def scalar_sites(model: Model, data: ModelData) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of the scalar sites that are sampled, and of those that a user's model adds.

    The second may be sampled or deterministic. The model is only traced, so nothing is computed.
    """
    trace = {}

    def look(key: Array, data: ModelData) -> None:
        started = handlers.substitute(handlers.seed(model, key), substitute_fn=init_to_uniform)
        trace.update(handlers.trace(started).get_trace(data))

    jax.eval_shape(look, jax.ShapeDtypeStruct((2,), np.uint32), data)
    if REPORTED not in trace:
        raise InputError("A NumPyro model given as the prior must call spsel.joint_model(data).")
    del trace[COMPLETION]

    scalars = {name: site for name, site in trace.items() if np.ndim(site["value"]) == 0}
    sampled = [
        name
        for name, site in scalars.items()
        if site["type"] == "sample" and not site["is_observed"]
    ]
    derived = [name for name, site in scalars.items() if site["type"] == "deterministic"]
    return tuple(sampled), tuple(name for name in sampled + derived if not name.startswith(PREFIX))


@functools.lru_cache(maxsize=16)
def nuts_kernel(model: Model, free: tuple[str, ...], added: tuple[str, ...], warmup: int) -> Kernel:
    """Return the kernel of a model, which adapts during its first ``warmup`` steps.

    ``free`` and ``added`` are the two results of `scalar_sites`. The coefficients and the ``free``
    scalars share a dense mass matrix. The cache lets a second fit use the same compiled programs.
    """
    dense = [(PREFIX + "coef", *free)]
    kernel = NUTS(model, dense_mass=dense, init_strategy=init_to_uniform(radius=0.5))

    def init(key: Array, data: ModelData) -> HMCState:
        """Return a chain's first state, at a random point."""
        return kernel.init(key, warmup, None, (data,), {})

    def step(key: Array, state: HMCState, data: ModelData) -> tuple[HMCState, Transition]:
        """Make one step of NUTS, and return the new state and what to record of it."""
        state = kernel.sample(state._replace(rng_key=key), (data,), {})
        sites = kernel.postprocess_fn((data,), {})(state.z)
        values = jnp.hstack([sites[name] for name in (REPORTED, *added)])
        return state, Transition(values, state.diverging)

    def completion(state: HMCState, data: ModelData) -> Completion:
        """Return a state's parameters, its latent values, and the errors that they give."""
        return kernel.postprocess_fn((data,), {})(state.z)[COMPLETION]

    def inspect(key: Array, state: HMCState, data: ModelData) -> Discrepancy:
        """Return a state's statistics for the checks of the model's errors."""
        return discrepancy(key, data.posterior, completion(state, data))

    return Kernel(init, step, inspect, completion)
