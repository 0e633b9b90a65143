"""Keep a number for each row of the data, at evenly spaced draws, in bounded memory."""

import sys
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from jax.typing import ArrayLike

# The limits on the draws that are kept, over all chains.
MOST_DRAWS = 1000
FEWEST_DRAWS = 200
_MOST_NUMBERS = 2**26  # 256 MB; beyond it, only the fewest draws are kept

State = TypeVar("State")


class Thinned(Generic[State]):
    """A store of ``measure(states)``, of shape (chains, rows), at some iterations of a run.

    ``measure`` maps the states of all chains to a number for each row of the data. The store keeps
    single precision by default. The stride between the iterations is a power of 2, so that a run
    that is extended only has to drop draws.
    """

    def __init__(
        self,
        measure: Callable[[State], ArrayLike],
        chains: int,
        rows: int,
        dtype: type = np.float32,
    ) -> None:
        total = min(MOST_DRAWS, max(FEWEST_DRAWS, _MOST_NUMBERS // rows))
        self._measure = measure
        self._most = max(total // chains, 16)  # draws of each chain
        self._found: dict[int, np.ndarray] = {}  # by iteration
        self._end = 0  # the iteration at which the run is planned to stop
        self._dtype = dtype

    def plan(self, warmup: int, draws: int) -> range:
        """Return the iterations to `add` in a run of this length, and drop any others it holds.

        They are the multiples of the stride after the warm-up. They go on past the end, in case
        the run does.
        """
        stride = 1 << ((draws - 1) // self._most).bit_length()
        first = warmup + -warmup % stride
        wanted = range(first, sys.maxsize, stride)
        self._found = {at: values for at, values in self._found.items() if at in wanted}
        self._end = warmup + draws
        return wanted

    def add(self, iteration: int, states: State) -> None:
        """Measure the chains' ``states`` after this iteration, and keep the result."""
        self._found[iteration] = np.asarray(self._measure(states), self._dtype)

    def values(self) -> np.ndarray:
        """Return what was kept before the planned end, as (chains, some draws, rows)."""
        return np.stack([values for at, values in self._found.items() if at < self._end], 1)


def thinned_draws(warmup: int, draws: int, count: int) -> range:
    """Return the places, among a chain's ``draws``, of the ``count`` that a `Thinned` kept.

    ``warmup`` and ``draws`` are the run's final lengths, and ``count`` is for one chain.
    """
    stride = 1 << round(np.log2(draws / count))
    return range(-warmup % stride, draws, stride)
