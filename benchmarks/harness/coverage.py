"""Studies of estimators on simulated data, which `spsel.montecarlo` runs and summarises."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

import spsel
from benchmarks.harness.rate import Rate
from benchmarks.harness.replicated import Replicated
from benchmarks.harness.study import Rows, Settings
from spsel import montecarlo


class Design(NamedTuple):
    """A case of a `Coverage` study: the first two arguments of `spsel.montecarlo.run`."""

    simulate: Callable[..., Any]
    estimators: Mapping[str, Any]
    one_in: int = 1  # with 6, the case gets a sixth of the study's replications


@dataclass(frozen=True, kw_only=True)
class Coverage(Replicated):
    """A study whose cases are `Design`s, and whose results are `spsel.montecarlo.Study`s."""

    suffix = ".jsonl"

    def extend(self, case: str, count: int, executor: Executor | None) -> None:
        design = self.cases[case]
        # The tables count the fits that failed or did not converge.
        with warnings.catch_warnings(action="ignore", category=spsel.ConvergenceWarning):
            montecarlo.run(
                design.simulate,
                design.estimators,
                self._share(case, count),
                path=self.path(case),
                executor=executor,
            )

    def load(self, case: str, settings: Settings) -> montecarlo.Study | None:
        """Return a case's replications: all in its file for a report, or else those asked for."""
        study = montecarlo.load(self.path(case))
        count = self._share(case, settings.replications or self.replications)
        if study.replications > count and not settings.report:
            design = self.cases[case]
            with warnings.catch_warnings(action="ignore", category=spsel.SpselWarning):
                return montecarlo.run(
                    design.simulate, design.estimators, count, path=self.path(case)
                )
        return study if study.replications else None

    def usual_tables(self) -> Mapping[str, Callable[..., Rows]]:
        return {"Estimates, with Monte Carlo errors": _parameter_rows, "Fits": _count_rows}

    def _share(self, case: str, count: int) -> int:
        """Return how many of the study's ``count`` replications a case gets."""
        return max(1, count // self.cases[case].one_in)


def coverage_of(parameter: pd.Series) -> Rate:
    """Return the coverage in one row of a Monte Carlo study's summary."""
    if pd.isna(parameter["coverage"]):
        return Rate.of([])
    return Rate(parameter["coverage"], int(parameter["n_intervals"]))


def warned(fits: pd.DataFrame) -> Rate:
    """Return how often a Monte Carlo study's ``fits`` warned, other than of convergence."""
    return Rate.of([bool(set(kinds) - {"ConvergenceWarning"}) for kinds in fits["warnings"]])


def failed(fits: pd.DataFrame) -> int:
    """Count those of a Monte Carlo study's ``fits`` that raised an error."""
    return int(fits["error"].notna().sum())


def _parameter_rows(studies: dict[str, montecarlo.Study]) -> Rows:
    """Yield a row for each parameter of each estimator."""
    for case, study in studies.items():
        for (*fit, block, term), parameter in study.summary().iterrows():
            yield {
                "Case": case,
                "Fit": ", ".join(fit),
                "Parameter": f"{block}: {term}",
                "Truth": f"{parameter['truth']:.3f}",
                "Mean": f"{parameter['mean']:.3f} ± {parameter['bias_mcse']:.3f}",
                "RMSE": f"{parameter['rmse']:.3f} ± {parameter['rmse_mcse']:.3f}",
                "s.e. / s.d.": f"{parameter['se_ratio']:.2f}",
                "Coverage, %": coverage_of(parameter),
            }


def _count_rows(studies: dict[str, montecarlo.Study]) -> Rows:
    """Yield for each estimator how many fits converged, failed, and gave each warning."""
    for case, study in studies.items():
        for counts in study.counts().reset_index().to_dict("records"):
            yield {"Case": case, **counts}
