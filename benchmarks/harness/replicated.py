"""Studies that repeat each case on many simulated data sets, in one process or in several."""

from abc import abstractmethod
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from multiprocessing import get_context

from benchmarks.harness.study import Settings, Study, tell


@dataclass(frozen=True, kw_only=True)
class Replicated(Study):
    """A study whose cases are replicated. For several workers, the cases must be picklable.

    Attributes
    ----------
    replications
        The number for each case, unless the settings give another.
    round_size
        With this, the cases take turns at so many replications for each worker. A run that is cut
        short has then done as much of each case.
    """

    replications: int
    round_size: int | None = None

    @abstractmethod
    def extend(self, case: str, count: int, executor: Executor | None) -> None:
        """Bring a case's file up to ``count`` replications."""

    def run(self, cases: list[str], settings: Settings) -> None:
        for case in cases:
            if self.path(case).exists():
                tell(f"Resuming from {self.path(case)}.")

        total = settings.replications or self.replications
        step = self.round_size * settings.workers if self.round_size else total
        with ExitStack() as stack:
            executor = None
            if settings.workers > 1:
                executor = ProcessPoolExecutor(settings.workers, get_context("spawn"))
                stack.enter_context(executor)
            for count in (*range(step, total, step), total):
                for case in cases:
                    self.extend(case, count, executor)
