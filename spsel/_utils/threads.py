"""Work in threads that share the cores of the CPU."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(
    work: Callable[[Item], Result], items: Sequence[Item], most: int | None = None
) -> list[Result]:
    """Return ``work`` of each item, from a thread for each core, or from at ``most`` so many.

    It pays for long calls into NumPy and SciPy, which let other threads run. The work must not use
    JAX, whose precision and device are set for the calling thread only.
    """
    n_threads = min(cores(), len(items), len(items) if most is None else most)
    if n_threads < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(work, items))


def shares(count: int) -> list[slice]:
    """Cut ``range(count)`` into even slices: one for each core, or each item if those are fewer."""
    n_shares = max(min(cores(), count), 1)
    return [slice(count * j // n_shares, count * (j + 1) // n_shares) for j in range(n_shares)]
