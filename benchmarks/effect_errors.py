"""The standard errors of effects beside a parametric bootstrap, on the models of the tests' oracle.

Each model's regressors are held fixed. Its left sides are drawn again and again from the oracle's
process, and each data set is fitted. A ratio is an effect's median standard error over the spread
of its estimates, so that 1 is right. With clusters, the rows of each of 30 districts share a shock
that makes up a fifth of the errors' variance, and the fit is given ``cluster=``.
The fits skip the checks, and ML climbs from the peak of a first data set without a scan.

Posteriors are left out. They take no clusters, and `benchmarks.family` gives their coverage.
"""

from collections.abc import Iterable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness
from benchmarks.common import oracle
from spsel._utils.precision import double_precision
from spsel.fitting import read_request

ROWS = 1440
DISTRICTS = 30
SHARED = 0.2  # of the errors' variance, with clusters
LEAST_SPREAD = 1e-9  # an effect that varies less is fixed by the model
MODELS = [
    model
    for model in oracle("features").MODELS
    if model.method != "bayes" and not (model.kind == "probit" and model.doses)  # a posterior too
]


@lru_cache(maxsize=1)
def case_and_process(number: int) -> tuple[Any, Any]:
    """Return the oracle's table of data for a model, and the process that draws its left sides."""
    case = oracle("cases").Case(MODELS[number], ROWS, DISTRICTS)
    return case, case.process(case.points[0])


def drawn_errors(process: Any, share: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Draw each equation's errors, with a ``share`` of their variance common to a district.

    A district's shock is the error that its first row has in a second draw.
    """
    district = process.data["district"].to_numpy()[process.layout.kept]
    _, first_rows = np.unique(district, return_index=True)
    return {
        block: np.sqrt(1 - share) * first_draw + np.sqrt(share) * second_draw[first_rows[district]]
        for block, (first_draw, second_draw) in process.errors(rng, 2).items()
    }


def drawn_data(case: Any, process: Any, share: float, seed: int) -> pd.DataFrame:
    """Return the case's data with new left sides. Rows that only give lags keep theirs."""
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
    """Fit a model to a new data set without its checks. ``memory`` is what earlier fits left."""
    case, process = case_and_process(number)
    data = drawn_data(case, process, SHARED * is_clustered, seed)
    options = {"fix": case.fix, "cluster": "district" if is_clustered else None}
    request = read_request(case.model(data).design, case.method, seed, options)
    return spsel.Results(request.estimate(memory=memory), request.design, case.method)


@lru_cache(maxsize=1)
def first_peaks(number: int) -> dict:
    """Return the memory of a first fit by ML. A two-step gets none, or it would reuse stage 1."""
    case, _ = case_and_process(number)
    memory: dict = {}
    if case.method == "ml":
        fitted(number, is_clustered=False, seed=0, memory=memory)
    return memory


def effects(number: int, is_clustered: bool, seed: int) -> dict[str, float]:
    """Return the effects of x and of the treatment in one data set, and their standard errors."""
    case, _ = case_and_process(number)
    fit = fitted(number, is_clustered, seed, dict(first_peaks(number)))
    is_proportional = case.features.change == "percent"
    change = {"x": case.changes["x"]}
    tables = [fit.marginal_effects(change, proportional=is_proportional, **case.scale)]
    if case.features.kind in ("treatment", "switching"):
        tables.append(fit.treatment_effects(case.by, **case.scale))

    numbers = {}
    pairs = np.vstack([table[["estimate", "std_error"]] for table in tables])
    for position, (estimate, std_error) in enumerate(pairs):
        numbers[f"estimate {position}"] = estimate
        numbers[f"std_error {position}"] = std_error
    return numbers


def case_name(number: int, is_clustered: bool) -> str:
    """Name a model's case with or without clusters."""
    return f"{MODELS[number]}-clustered" if is_clustered else str(MODELS[number])


def ratio_cell(trials: pd.DataFrame | None) -> str:
    """Write the median and the range of the ratios, over the effects that vary."""
    if trials is None or len(trials) < 2:
        return ""
    spreads = trials.filter(like="estimate").std().to_numpy()
    std_errors = trials.filter(like="std_error").median().to_numpy()
    varies = spreads > LEAST_SPREAD
    ratios = std_errors[varies] / spreads[varies]
    return f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f}; {len(trials)} fits)"


def rows(results: dict[str, pd.DataFrame]) -> harness.Rows:
    """Yield a row for each model that has been run."""
    for number, model in enumerate(MODELS):
        plain = results.get(case_name(number, is_clustered=False))
        clustered = results.get(case_name(number, is_clustered=True))
        if plain is not None or clustered is not None:
            yield {
                "Number": number,
                "Model": str(model),
                "Without clusters": ratio_cell(plain),
                "With clusters": ratio_cell(clustered),
            }


def study(numbers: Iterable[int] = range(len(MODELS))) -> harness.Rates:
    """Declare the study of the models with these numbers."""
    return harness.Rates(
        name="effect-errors",
        cases={
            case_name(number, is_clustered): partial(effects, number, is_clustered)
            for number in numbers
            for is_clustered in (False, True)
        },
        replications=200,
        tables={"Median standard error over the spread of the estimates": rows},
    )


def main() -> None:
    parser = harness.parser(__doc__, study())
    numbers = range(len(MODELS))
    parser.add_argument("--models", nargs="+", type=int, choices=numbers, default=numbers)
    options = parser.parse_args()
    harness.publish(study(options.models), options)


if __name__ == "__main__":
    main()
