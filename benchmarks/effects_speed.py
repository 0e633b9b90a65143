"""CPU time with fixed effects: world trade beside pyfixest, a million rows, and Walmart's entry.

Each task has a process of its own. pyfixest is timed if it is installed.
"""

import argparse
import json
import resource
import warnings
from collections.abc import Callable
from importlib import util

import numpy as np
import pandas as pd

import spsel
from benchmarks.common import Clock, hardware, in_new_process, markdown, repeated, table

PAIRS = "log(distw) + rta", " | iso_o + iso_d"
WAYS = ["iso_o", "iso_d"]


def gravity() -> dict[str, float]:
    """From the data frame to the standard errors, clustered in two ways, once compiled."""
    data = table("gravity.csv").eval("trades = 1 * (flow > 0)")
    selection = "trades ~ {} + comlang_off{}".format(*PAIRS)
    outcome = "log(flow) ~ {}{}".format(*PAIRS)

    def own(method: str) -> float:
        return repeated(
            lambda: spsel.SampleSelection(selection, outcome, data).fit(method, cluster=WAYS)
        )

    def peer() -> None:
        import pyfixest

        vcov = {"CRV1": "+".join(WAYS)}
        pyfixest.feglm(selection, data, family="probit", vcov=vcov)
        pyfixest.feols(outcome, data[data["trades"] > 0], vcov=vcov)

    found = {"two-step": own("twostep"), "ML": own("ml")}
    return found | ({"pyfixest": repeated(peer)} if util.find_spec("pyfixest") else {})


def rows(count: int, method: str) -> dict[str, float]:
    """A treatment model with a level for every 20 rows, and 20 years. Compilation is included."""
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(count), 20)
    x, z, u, v = rng.normal(size=(4, count))
    a, b = 0.5 * (rng.normal(size=(2, count // 20))[:, firm] + rng.normal(size=(2, 20))[:, year])
    s = 1 * (0.5 * x + 0.7 * z + a + u > 0)
    y = s + x + b + 0.5 * u + v
    data = pd.DataFrame({"firm": firm, "year": year, "x": x, "z": z, "s": s, "y": y})
    clock = Clock()
    model = spsel.TreatmentSelection("s ~ x + z | firm + year", "y ~ x | firm + year", data)
    is_converged = model.fit(method, cluster="firm").converged
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"seconds": clock.read()["cpu"], "GB": peak, "converged": is_converged}


def walmart() -> dict[str, float]:
    """The default fit, compilation included."""
    data, edges = table("walmart.csv"), table("countymurders_edges.csv")
    inside = edges[["focal", "neighbor"]].isin(set(data["fips"])).all(axis=1)
    w = spsel.Weights.from_edges(edges[inside], "focal", "neighbor", ids=data["fips"].unique())
    formulas = "any_open ~ log(total_pop) + poly(year, 2)", "log_retail_emp ~ 1 | fips + year"
    clock = Clock()
    fit = spsel.TreatmentSelection(
        *formulas, data, w=w, unit="fips", time="year", absorbing=True
    ).fit()
    print(fit.summary())
    return {
        "seconds": clock.read()["cpu"],
        "draws": fit.settings["draws"],
        "converged": fit.converged,
    }


TASKS: dict[str, Callable[[], dict[str, float]]] = {
    "gravity": gravity,
    **{
        f"{method}-{count}": lambda count=count, method=method: rows(count, method)
        for method in ("twostep", "ml")
        for count in (100_000, 1_000_000)
    },
    "walmart": walmart,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", choices=TASKS, help="run one, and print it as JSON")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.task:
        print(json.dumps(TASKS[options.task]()))
        return
    found = {x: in_new_process("benchmarks.effects_speed", "--task", x) for x in options.tasks}
    lines = [
        [task, ", ".join(f"{k} {x:.3g}" for k, x in own.items())] for task, own in found.items()
    ]
    print(hardware(), markdown(["Task", "Figures"], lines), sep="\n\n")


if __name__ == "__main__":
    main()
