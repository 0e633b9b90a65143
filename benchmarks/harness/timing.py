"""Studies of time and memory, and the ways in which their cases measure those."""

import os
import resource
import statistics
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from unittest import mock

import pandas as pd

from benchmarks.common import Clock, hardware
from benchmarks.harness.once import Figures, Once, quietly
from benchmarks.harness.study import Results

HARDWARE = "hardware"  # the figure that says where a case was timed


@dataclass(frozen=True, kw_only=True)
class Timing(Once):
    """A study whose cases time themselves. Each result is kept with the hardware that gave it.

    Attributes
    ----------
    own_processes
        Whether each case gets a new process with no compilation cache. It must then be picklable.
    stored_programs
        Whether spsel may load the programs that earlier processes left on disk.
    """

    own_processes: bool = False
    stored_programs: bool = True

    def measure(self, case: str) -> Figures:
        run = in_own_process if self.own_processes else quietly
        environment = {} if self.stored_programs else {"SPSEL_CACHE_DIR": ""}
        with mock.patch.dict(os.environ, environment):
            figures = run(self.cases[case])
        return figures | {HARDWARE: hardware()}

    def tabulate(self, results: Results) -> dict[str, pd.DataFrame]:
        """Return the study's tables by title, and a last one of the hardware."""
        timings = {case: dict(figures) for case, figures in results.items()}
        machines = {figures.pop(HARDWARE, "not recorded") for figures in timings.values()}
        tables = super().tabulate(timings)
        if tables:
            tables["Measured on"] = pd.DataFrame({"Hardware": sorted(machines)})
        return tables


def in_own_process(work: Callable[[], Figures]) -> Figures:
    """Do some picklable work in a new process, which has no compilation cache."""
    with (
        mock.patch.dict(os.environ, JAX_ENABLE_COMPILATION_CACHE="false"),
        ProcessPoolExecutor(1, get_context("spawn")) as executor,
    ):
        return executor.submit(quietly, work).result()


def timed(work: Callable[[], object]) -> dict[str, float]:
    """Do some work, and return its ``"wall"`` and ``"cpu"`` seconds."""
    clock = Clock()
    work()
    return clock.read()


def median_seconds(work: Callable[[], object], times: int = 3) -> float:
    """Return the median CPU seconds of some work, after a first run in which it may compile."""
    work()
    return statistics.median(timed(work)["cpu"] for _ in range(times))


def peak_bytes() -> int:
    """Return the most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
