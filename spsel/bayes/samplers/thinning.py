"""A number for each row of the data, at evenly spaced draws, in bounded memory."""

import sys
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from jax.typing import ArrayLike

MOST_DRAWS, FEWEST_DRAWS = 1000, 200  # over all chains
_MOST_NUMBERS = 2**26  # 256 MB; beyond it, only the fewest draws are kept

State = TypeVar("State")


class Thinned(Generic[State]):
    """Keeps ``measure(states)``, of shape (chains, rows), by default in single precision.

    The stride is a power of 2, so that a run that is extended only has to drop draws.
    """

    def __init__(
        self,
        measure: Callable[[State], ArrayLike],
        chains: int,
        rows: int,
        dtype: type = np.float32,
    ) -> None:
        total = min(MOST_DRAWS, max(FEWEST_DRAWS, _MOST_NUMBERS // rows))
        self._measure, self._most = measure, max(total // chains, 16)
        self._found: dict[int, np.ndarray] = {}
        self._end, self._dtype = 0, dtype

    def plan(self, warmup: int, draws: int) -> range:
        """The iterations to `add`. They go on past the end, in case the run does."""
        stride = 1 << ((draws - 1) // self._most).bit_length()
        wanted = range(warmup + -warmup % stride, sys.maxsize, stride)
        self._found = {at: values for at, values in self._found.items() if at in wanted}
        self._end = warmup + draws
        return wanted

    def add(self, iteration: int, states: State) -> None:
        self._found[iteration] = np.asarray(self._measure(states), self._dtype)

    def values(self) -> np.ndarray:
        """(chains, some draws, rows)."""
        return np.stack([values for at, values in self._found.items() if at < self._end], 1)


def thinned_draws(warmup: int, draws: int, count: int) -> range:
    """Which of a chain's draws are the ``count`` that were kept."""
    stride = 1 << round(np.log2(draws / count))
    return range(-warmup % stride, draws, stride)
