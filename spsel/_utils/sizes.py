"""The few sizes that arrays are padded to, so that similar models share their programs."""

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
    """Coarse where a whole fit takes less time than its compilation."""
    return coarse_size(count) if count <= 2048 else fine_size(count)


def degree_size(count: int) -> int:
    """For a table's longest row, which changes by chance with a few units."""
    return fine_size(-(-count // 8) * 8 if count > 10 else count)


def _rounded_up(count: int, digits: int) -> int:
    step = 1 << max((count - 1).bit_length() - digits, 0)
    return -(-count // step) * step


def pad(given: ArrayLike, *shape: int) -> np.ndarray:
    """With zeros at the end of the leading axes, up to these lengths."""
    values = np.asarray(given)
    found = np.zeros(shape + values.shape[len(shape) :], values.dtype)
    found[tuple(map(slice, values.shape))] = values
    return found
