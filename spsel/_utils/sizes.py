"""The few sizes that arrays are padded to, so that similar models share their programs.

JAX compiles a *program* anew for each shape of its arguments, and rounding sizes up makes fewer
shapes. A *site* is a row of the matrix of spatial weights.
"""

import numpy as np
from jax.typing import ArrayLike

LARGE_NETWORK = 2**15  # rows; beyond that, the work on any padding would outweigh a compilation


def coarse_size(count: int) -> int:
    """The first of 0, 1, 2, 3, 4, 6, 8, 12, 16, 24, ... that holds ``count``."""
    return _rounded_up(int(count), 2)


def fine_size(count: int) -> int:
    """The first of 0, 1, ..., 8, 10, 12, 14, 16, 20, 24, ... that holds ``count``."""
    return _rounded_up(int(count), 3)


def site_size(count: int) -> int:
    """Return the size to which a network's number of sites is padded.

    The sizes are coarse for small networks, whose whole fit takes less time than its compilation.
    """
    return coarse_size(count) if count <= 2048 else fine_size(count)


def degree_size(count: int) -> int:
    """Return the size to which the largest number of neighbours is padded.

    That number changes by chance when a few units come or go, so above 10 it moves in eights.
    """
    return fine_size(-(-count // 8) * 8 if count > 10 else count)


def _rounded_up(count: int, digits: int) -> int:
    """Round ``count`` up to a number that has only this many leading binary digits."""
    step = 1 << max((count - 1).bit_length() - digits, 0)
    return -(-count // step) * step


def pad(array: ArrayLike, *shape: int) -> np.ndarray:
    """Append zeros to the leading axes of an array, until they have the lengths in ``shape``."""
    values = np.asarray(array)
    padded = np.zeros(shape + values.shape[len(shape) :], values.dtype)
    padded[tuple(map(slice, values.shape))] = values
    return padded
