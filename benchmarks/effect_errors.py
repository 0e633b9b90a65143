"""The standard errors of effects beside a parametric bootstrap, on the models of the tests' oracle.

Each model's regressors are held fixed. Its left sides are drawn again and again from the oracle's
process, and each data set is fitted. A ratio is an effect's median standard error over the spread
of its estimates, so that 1 is right. With clusters, the rows of each of 30 districts share a shock
that makes up a fifth of the errors' variance, and the fit is given ``cluster=``.
The fits skip the checks, and ML climbs from the peak of a first data set without a scan.

Posteriors are left out. They take no clusters, and `benchmarks.family` gives their coverage.
"""

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import spsel
from benchmarks.common import markdown, oracle, replicated, study_options
from spsel._utils.precision import double_precision
from spsel.fitting import read_request

ROWS = 1440
DISTRICTS = 30
SHARED = 0.2  # of the errors' variance, with clusters
MODELS = [
    model
    for model in oracle("features").MODELS
    if model.method != "bayes" and not (model.kind == "probit" and model.doses)  # a posterior too
]


@functools.lru_cache(maxsize=1)
def case_and_process(number: int) -> tuple[Any, Any]:
    case = oracle("cases").Case(MODELS[number], ROWS, DISTRICTS)
    return case, case.process(case.points[0])


def drawn_errors(process: Any, share: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """By block. A district's shock is the error that one of its rows has in a second draw."""
    district = process.data["district"].to_numpy()[process.layout.kept]
    first_row = np.unique(district, return_index=True)[1][district]
    return {
        block: np.sqrt(1 - share) * own + np.sqrt(share) * second[first_row]
        for block, (own, second) in process.errors(rng, 2).items()
    }


def drawn_data(case: Any, process: Any, share: float, seed: int) -> pd.DataFrame:
    """Rows that only give lags keep their left sides."""
    rng = np.random.default_rng(seed)
    errors = drawn_errors(process, share, rng)
    kept = process.layout.kept
    data = case.data.copy()

    def latent(block: str) -> np.ndarray:
        return process.index(block, oracle("terms").as_table(data))[kept] + errors[block]

    if "e" in errors:
        data.loc[kept, "e"] = latent("e")
    if "selection" in errors:
        data.loc[kept, "s"] = process.choice(latent("selection")).astype(int)
    outcome = np.zeros(len(data))
    if process.arms:
        outcome[kept] = np.choose(data["s"][kept], [latent(block) for block in process.arms])
    return case.with_outcome(data, outcome, rng)


@double_precision
def fitted(number: int, is_clustered: bool, seed: int, memory: dict) -> spsel.Results:
    case, process = case_and_process(number)
    data = drawn_data(case, process, SHARED * is_clustered, seed)
    options = {"fix": case.fix, "cluster": "district" if is_clustered else None}
    request = read_request(case.model(data).design, case.method, seed, options)
    return spsel.Results(request.estimate(memory=memory), request.design, case.method)


@functools.lru_cache(maxsize=1)
def first_peaks(number: int) -> dict:
    """What ML remembers of a fit. A two-step would remember its first stage, so it gets nothing."""
    memory: dict = {}
    if case_and_process(number)[0].method == "ml":
        fitted(number, False, 0, memory)
    return memory


def effects(number: int, is_clustered: bool, seed: int) -> np.ndarray:
    """The estimated effects of x and of the treatment, and then their standard errors."""
    case, _ = case_and_process(number)
    fit = fitted(number, is_clustered, seed, dict(first_peaks(number)))
    is_proportional = case.features.change == "percent"
    change = {"x": case.changes["x"]}
    tables = [fit.marginal_effects(change, proportional=is_proportional, **case.scale)]
    if case.features.kind in ("treatment", "switching"):
        tables.append(fit.treatment_effects(case.by, **case.scale))
    return np.vstack([table[["estimate", "std_error"]] for table in tables]).T.ravel()


def rows_of(number: int, is_clustered: bool, count: int, report: bool) -> np.ndarray:
    name = f"effect-errors-{MODELS[number]}" + "-clustered" * is_clustered
    return replicated(name, functools.partial(effects, number, is_clustered), count, report)


def described(rows: np.ndarray) -> str:
    """The median ratio and the range, over the effects that vary."""
    if len(rows) < 2:
        return ""
    estimates, errors = np.split(rows, 2, axis=1)
    spread = np.nanstd(estimates, axis=0, ddof=1)
    ratios = np.nanmedian(errors, axis=0)[spread > 1e-9] / spread[spread > 1e-9]
    low, middle, high = stats.scoreatpercentile(ratios, [0, 50, 100])
    return f"{middle:.2f} ({low:.2f} to {high:.2f}; {len(rows)} fits)"


def main() -> None:
    parser = study_options(__doc__, 200)
    parser.add_argument("--models", nargs="+", type=int, default=range(len(MODELS)))
    options = parser.parse_args()
    warnings.simplefilter("ignore", spsel.SpselWarning)
    table = []
    for number in options.models:
        runs = [rows_of(number, x, options.replications, options.report) for x in (False, True)]
        table.append([number, MODELS[number], *map(described, runs)])
    print(markdown(["Number", "Model", "Without clusters", "With clusters"], table))


if __name__ == "__main__":
    main()
