"""The device that runs a fit: which one to choose, and which one is running now.

JAX's default backend says only what is installed. Under ``jax.default_device`` another device does
the work, so whatever depends on the hardware must ask `platform`.
"""

import contextlib
import re
from collections.abc import Iterator

import jax

from spsel._utils.exceptions import InputError

PLATFORMS = ("cpu", "gpu")
WORTH_A_GPU = 400_000  # rows times chains; provisional, until `benchmarks.devices` has timed it
_ASKED_FOR = re.compile(r"allocat\w+ (?:of )?([\d.]+ ?(?:bytes|[KMGT]?i?B))")


def platform() -> str:
    """Return the kind of device on which programs now run, such as "cpu" or "gpu"."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def peers() -> list[jax.Device]:
    """Return the local devices of the running kind, among which independent work is split."""
    return jax.local_devices(backend=platform())


def is_present(name: str) -> bool:
    """Whether JAX can use a device of this kind."""
    try:
        return bool(jax.local_devices(backend=name))
    except RuntimeError:
        return False


def choose(asked: str | None, sampled_rows: int) -> str:
    """Return the kind of device for a fit: the one that was asked for, or one to suit its size.

    ``sampled_rows`` is the fit's rows times its chains, and 0 if it samples nothing. With few of
    them, a GPU saves less time than it takes to compile for it. A device that the user chose by
    ``jax.default_device`` is kept.
    """
    if asked is None:
        is_open = jax.default_device.value is None
        is_small = sampled_rows < WORTH_A_GPU
        return "cpu" if is_open and is_small and is_present("cpu") else platform()
    if asked not in (*PLATFORMS, platform()):
        raise InputError(f"device must be 'cpu' or 'gpu', not {asked!r}.")
    if not is_present(asked):
        raise InputError(
            f"JAX finds no {asked.upper()} here. Leave device= out. An NVIDIA GPU needs "
            'pip install "spsel[cuda]", or "spsel[cuda13]" for CUDA 13.'
        )
    return asked


@contextlib.contextmanager
def running_on(name: str) -> Iterator[None]:
    """Run the block on this kind of device, and raise a `MemoryError` if that is too small."""
    with contextlib.ExitStack() as stack:
        if name != platform():
            stack.enter_context(jax.default_device(jax.local_devices(backend=name)[0]))
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            raise MemoryError(_out_of_memory(name, str(error))) from error


def _out_of_memory(name: str, report: str) -> str:
    """Write the message for a device that is too small, from XLA's report of it."""
    request = _ASKED_FOR.search(report)
    size = f", as a step needed {request[1]} more" if request else ""
    way_out = "Use fewer rows, links or draws" if name == "cpu" else "Fit with device='cpu'"
    return f"The {name.upper()} ran out of memory{size}. {way_out}."
