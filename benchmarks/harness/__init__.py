"""Runs a study that a script declares as data, resumes it from ``runs/``, and prints its tables.

A study has named cases, and its class says what a case is:

Coverage  a design and its estimators, replicated by `spsel.montecarlo`
Rates     a trial that takes the seeds 0, 1, 2, ... and says which alarms or other events occurred
Tally     a run of checks over given inputs, whose alarms are counted
Timing    a piece of work that times itself
Once      any other piece of work that gives figures

A whole script can be this short::

    def trial(method, seed):
        fit = spsel.simulate.ding_egger(500, 1, seed=seed).model(w=None).fit(method)
        return {"Warned": bool(fit.warnings)}

    STUDY = harness.Rates(name="warned", cases={"ML": partial(trial, "ml")}, replications=300)

    if __name__ == "__main__":
        harness.main(__doc__, STUDY)
"""

from benchmarks.harness.alarms import Check, Rates, Tally
from benchmarks.harness.command import main, parser, publish
from benchmarks.harness.coverage import Coverage, Design, coverage_of, failed, warned
from benchmarks.harness.once import Figures, Once
from benchmarks.harness.rate import Rate
from benchmarks.harness.study import Rows, Settings
from benchmarks.harness.timing import Timing, in_own_process, median_seconds, peak_bytes, timed

__all__ = [
    "Check",
    "Coverage",
    "Design",
    "Figures",
    "Once",
    "Rate",
    "Rates",
    "Rows",
    "Settings",
    "Tally",
    "Timing",
    "coverage_of",
    "failed",
    "in_own_process",
    "main",
    "median_seconds",
    "parser",
    "peak_bytes",
    "publish",
    "timed",
    "warned",
]
