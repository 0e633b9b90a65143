"""Studies whose cases are each run once."""

import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import spsel
from benchmarks.common import Unavailable
from benchmarks.harness.study import Rows, Settings, Study, tell

Figures = dict[str, Any]  # by name, anything that JSON can hold, or NumPy's numbers and arrays


@dataclass(frozen=True, kw_only=True)
class Once(Study):
    """A study whose cases are functions without arguments, each of which returns `Figures`.

    A case that raises `Unavailable` is left out, with a remark.
    """

    suffix = ".json"

    def measure(self, case: str) -> Figures:
        """Run one case, and return what its file is to hold."""
        return quietly(self.cases[case])

    def run(self, cases: list[str], settings: Settings) -> None:
        for case in cases:
            path = self.path(case)
            if path.exists() and not settings.again:
                tell(f"{case} is read from {path}. Give --again to run it again.")
                continue
            try:
                figures = self.measure(case)
            except Unavailable as reason:
                tell(f"{case} is left out. {reason}")
                continue
            # The file appears whole or not at all, so that a run may be stopped at any time.
            draft = path.with_suffix(".new")
            draft.write_text(json.dumps(figures, default=lambda numbers: numbers.tolist()))
            draft.replace(path)
            tell(f"{case} is done.")

    def load(self, case: str, settings: Settings) -> Figures:
        return json.loads(self.path(case).read_text())

    def usual_tables(self) -> Mapping[str, Callable[..., Rows]]:
        return {"Figures": figure_rows}


def quietly(work: Callable[[], Figures]) -> Figures:
    """Do some work without showing spsel's warnings."""
    with warnings.catch_warnings(action="ignore", category=spsel.SpselWarning):
        return work()


def figure_rows(results: dict[str, Figures]) -> Rows:
    """Yield a row for each case, with a column for each figure. Floats get three digits."""
    for case, figures in results.items():
        row = {"Case": case}
        for name, value in figures.items():
            row[name] = f"{value:.3g}" if isinstance(value, float) else value
        yield row
