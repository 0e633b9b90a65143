"""Random keys, and batches of independent work spread over the devices.

A *device* is a CPU or a GPU that JAX runs on, and `devices.peers` lists those of the kind in use. A
`Program` is a function that is compiled as by ``jax.jit``, and cached on disk. A `PyTree` is any
nesting of arrays in tuples, dicts and dataclasses.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from spsel._utils import devices
from spsel._utils.compiling import Program, PyTree

Task = Callable[[PyTree, PyTree], PyTree]  # of an item, and of what all items share
_ITEMS = "items"  # the name of a batch's axis on one device


def key_data(seed: int, stream: int, count: int) -> np.ndarray:
    """Return the raw words of ``count`` independent random keys, with the shape (count, 2).

    The words are 32-bit integers. ``stream`` is any number that tells one use of a seed from
    another, and each has keys of its own. They are made with NumPy, so nothing compiles.
    """
    return np.random.SeedSequence([seed, stream]).generate_state(2 * count).reshape(count, 2)


def as_key(words: Array) -> Array:
    """Turn a row of `key_data` into a JAX key.

    Philox draws three times faster than JAX's default on a CPU, and compiles faster too. But JAX
    0.10 cannot compile it for several devices, so those get the default.
    """
    impl = "philox4x32" if len(devices.peers()) == 1 else "threefry2x32"
    return jax.random.wrap_key_data(words, impl=impl)


def batched(function: Task, size: int, serial: bool = False) -> Task:
    """Compile ``function(item, shared)`` for ``size`` items, split evenly among the devices.

    The result takes the items stacked along their first axis, and ``shared``, and returns their
    results stacked likewise. It uses the largest number of devices that divides ``size``.
    ``serial`` keeps XLA from splitting loops among a CPU's threads, which does not pay for short
    ones.
    """
    n_devices = max(n for n in range(1, len(devices.peers()) + 1) if size % n == 0)
    return _compiled(function, n_devices, serial)


def batch_mean(values: PyTree) -> PyTree:
    """Within a `batched` function, return the mean of its ``values`` over the device's items."""
    return jax.lax.pmean(values, _ITEMS)


def one_at_a_time(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return a function of LAPACK's that a CPU runs for one item of a batch after another.

    In JAX 0.10 a large batched call waits for threads to take its parts. Two such calls at once can
    hold all the threads of a small machine, and then wait for ever. So of two calls that do not
    depend on each other, one must go through this.
    """
    if devices.platform() != "cpu":
        return function
    # Without the lambda, JAX would trace the function's default arguments too.
    return jax.custom_batching.sequential_vmap(lambda *arrays: function(*arrays))


@functools.lru_cache(maxsize=64)
def _compiled(function: Task, n_devices: int, serial: bool) -> Task:
    """Return the program that maps ``function`` over items, on this number of devices."""

    @functools.wraps(function)
    def mapped(items: PyTree, shared: PyTree) -> PyTree:
        """Return the stacked results of ``function`` for the stacked ``items``."""
        run = jax.vmap(function, (0, None), axis_name=_ITEMS)
        if n_devices > 1:
            mesh = Mesh(np.array(devices.peers()[:n_devices]), ("batch",))
            split = PartitionSpec("batch")
            whole = PartitionSpec()
            run = jax.shard_map(
                run, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
            )
        return run(items, shared)

    return Program(mapped, serial)
