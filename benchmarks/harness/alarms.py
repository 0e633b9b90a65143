"""Studies of how often an alarm fires: on simulated data sets, or over given inputs."""

import json
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pandas as pd

import spsel
from benchmarks.harness.once import Figures, Once
from benchmarks.harness.rate import Rate
from benchmarks.harness.replicated import Replicated
from benchmarks.harness.study import Rows, Settings

Trial = Callable[[int], Mapping[str, float]]


@dataclass(frozen=True, kw_only=True)
class Rates(Replicated):
    """A study whose cases are trials, each of which is called with the seeds 0, 1, 2, ...

    A trial returns named numbers, such as whether each alarm fired. A case's result is a DataFrame
    with a row for each seed and a column for each name. A name that a trial leaves out is NaN.
    """

    suffix = ".trials"

    def extend(self, case: str, count: int, executor: Executor | None) -> None:
        trial = partial(_run_trial, self.cases[case])
        with self.path(case).open("a+b") as file:
            file.seek(0)
            content = file.read()
            file.truncate(content.rfind(b"\n") + 1)  # a line may have been cut short
            seeds = range(content.count(b"\n"), count)
            for numbers in executor.map(trial, seeds) if executor else map(trial, seeds):
                file.write(json.dumps(numbers).encode() + b"\n")
                file.flush()

    def load(self, case: str, settings: Settings) -> pd.DataFrame | None:
        """Return a case's trials. A report that names no number of them gets all in the file."""
        count = settings.replications or (None if settings.report else self.replications)
        complete_lines = self.path(case).read_bytes().split(b"\n")[:-1]
        trials = [json.loads(line) for line in complete_lines[:count]]
        return pd.DataFrame(trials, dtype=float) if trials else None

    def usual_tables(self) -> Mapping[str, Callable[..., Rows]]:
        return {"Rates in %, with Monte Carlo errors": _rate_rows}


def _run_trial(trial: Trial, seed: int) -> dict[str, float]:
    """Run one trial without showing spsel's warnings, and return its numbers as plain floats."""
    with warnings.catch_warnings(action="ignore", category=spsel.SpselWarning):
        return {name: float(value) for name, value in trial(seed).items()}


def _rate_rows(results: dict[str, pd.DataFrame]) -> Rows:
    """Yield for each case the rate of every event that its trials name."""
    for case, trials in results.items():
        rates = {event: Rate.of(happened) for event, happened in trials.items()}
        yield {"Case": case, "Data sets": len(trials), **rates}


class Check(NamedTuple):
    """One input that was checked: its kind, whether the alarm fired, and what that said."""

    kind: str
    fired: bool
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Tally(Once):
    """A study whose cases are functions that yield a `Check` for each of many inputs."""

    def measure(self, case: str) -> Figures:
        checked = Counter[str]()
        fired = Counter[str]()
        remarks: list[str] = []
        for check in self.cases[case]():
            checked[check.kind] += 1
            fired[check.kind] += bool(check.fired)
            remarks.extend(check.remarks)
        return {"checked": checked, "fired": fired, "remarks": remarks}

    def usual_tables(self) -> Mapping[str, Callable[..., Rows]]:
        return {"What the alarms said": _remark_rows, "Alarms": _tally_rows}


def _remark_rows(results: dict[str, Figures]) -> Rows:
    """Yield each remark, so that a reader can judge whether its alarm was false."""
    for tally in results.values():
        for remark in tally["remarks"]:
            yield {"Remark": remark}


def _tally_rows(results: dict[str, Figures]) -> Rows:
    """Yield for each kind of input how often the alarm fired."""
    for tally in results.values():
        for kind, checked in sorted(tally["checked"].items()):
            fired = tally["fired"][kind]
            yield {
                "Input": kind,
                "Alarms": fired,
                "Of": checked,
                "%": Rate(fired / checked, checked),
            }
