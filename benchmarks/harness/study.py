"""What every kind of study has: named cases, a file in ``runs/`` for each, and tables."""

import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from benchmarks.common import RUNS

Rows = Iterable[Mapping[str, object]]  # each maps the headings of columns to its cells
Results = dict[str, Any]  # by the name of the case


@dataclass(frozen=True)
class Settings:
    """How much of a study to run. The fields are the common options of the command line."""

    cases: Sequence[str] | None = None  # None means all
    replications: int | None = None  # None means the study's own number
    workers: int = 1
    report: bool = False
    again: bool = False


@dataclass(frozen=True, kw_only=True)
class Study(ABC):
    """A set of cases, and the tables that are made of their results.

    Attributes
    ----------
    name
        The start of the names of its files. It must hold any option that changes the results.
    cases
        By name, what is to be run. Each subclass says what a case is.
    tables
        By title, a function from the results of the cases to rows. Without any, the study has
        the usual tables of its kind.
    """

    name: str
    cases: Mapping[str, Any]
    tables: Mapping[str, Callable[[Results], Rows]] = field(default_factory=dict)

    suffix: ClassVar[str]  # of its files

    def __post_init__(self) -> None:
        if len({self.path(case) for case in self.cases}) < len(self.cases):
            raise ValueError(f"Two cases of {self.name} would share a file. Rename one of them.")

    @abstractmethod
    def run(self, cases: list[str], settings: Settings) -> None:
        """Run whatever the files of these cases lack."""

    @abstractmethod
    def load(self, case: str, settings: Settings) -> Any:
        """Return the result in a case's file, or None if that holds none yet."""

    @abstractmethod
    def usual_tables(self) -> Mapping[str, Callable[[Results], Rows]]:
        """Return the tables of a study that declares none."""

    def path(self, case: str) -> Path:
        """Return the file that keeps a case's result."""
        stem = re.sub(r"[^\w.]+", "-", f"{self.name}-{case}")
        return RUNS / f"{stem}{self.suffix}"

    def results(self, settings: Settings) -> Results:
        """Run the chosen cases, unless only a report is wanted, and return those with a result."""
        chosen = self.cases if settings.cases is None else settings.cases
        cases = [case for case in chosen if case in self.cases]
        if not settings.report:
            RUNS.mkdir(exist_ok=True)
            self.run(cases, settings)
        begun = {case: self.load(case, settings) for case in cases if self.path(case).exists()}
        return {case: result for case, result in begun.items() if result is not None}

    def tabulate(self, results: Results) -> dict[str, pd.DataFrame]:
        """Return the study's tables by title, less those that have no rows."""
        tables = {}
        if results:
            for title, rows_of in (self.tables or self.usual_tables()).items():
                table = pd.DataFrame(list(rows_of(results)), dtype=object)
                if len(table):
                    tables[title] = table.where(table.notna(), "")
        return tables


def tell(message: str) -> None:
    """Print a remark on the run where it does not mix with the tables."""
    print(message, file=sys.stderr)
