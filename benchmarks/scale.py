"""Time and memory of fits as networks grow, and on networks that are not rings."""

import argparse
import json
import resource
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spsel
from benchmarks.common import RUNS, Clock, hardware, in_new_process, markdown, reference
from spsel import Weights, simulate

SIZES = (1_000, 10_000, 100_000)
METHODS = ("twostep", "bayes")
OPTIONS = {"twostep": {}, "bayes": {"warmup": 100, "draws": 50}}  # the same length at every size
CONVERGED = "converged"  # "bayes" with its defaults
LARGEST = "planar-1000000"  # run only when it is named
# Each network's time is held against that of a planar one, with as many links or as many units.
YARDSTICKS = {
    "preferential": "planar-5000",
    "scale_free": "planar-5000-k7",
    "large_groups": "planar-100000",
    LARGEST: "planar-100000",
}


def places(n: int) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(0).random((n, 2)), columns=["east", "north"])


def planar(n: int, k: int = 6) -> Weights:
    return Weights.from_coordinates(places(n), "east", "north", k=k)


def preferential(n: int = 5_000) -> Weights:
    """Barabási and Albert's graph, with 3 links from each new unit."""
    import networkx as nx

    return Weights.from_matrix(nx.barabasi_albert_graph(n, 3, seed=0))


def scale_free(n: int = 5_000) -> Weights:
    """Chung and Lu's graph with a degree exponent of 2.1, which gives hubs of over 1,000."""
    rng, fitness = np.random.default_rng(0), np.arange(1, n + 1) ** -0.9
    links = np.tile(np.arange(n), 4), rng.choice(n, 4 * n, p=fitness / fitness.sum())
    ends = np.concatenate([links, links[::-1]], axis=1)
    edges = pd.DataFrame(ends.T[ends[0] != ends[1]], columns=["focal", "neighbor"])
    return Weights.from_edges(edges.drop_duplicates())


def groups(count: int = 10, size: int = 200) -> Weights:
    members = pd.DataFrame({"unit": range(count * size), "group": np.repeat(range(count), size)})
    return Weights.from_groups(members, "unit", "group")


def large_groups() -> Weights:
    return groups(100, 1_000)


def dense(n: int = 2_000) -> Weights:
    return Weights.from_coordinates(places(n), "east", "north", power=1)


def simulated(network: Callable[[], Weights]) -> tuple[Callable[[], Any], pd.Series | None]:
    simulation = simulate.on_weights(network(), 3, kind="treatment")
    return simulation.model, simulation.truth


def counties() -> tuple[Callable[[], Any], pd.Series | None]:
    data, edges = (pd.read_csv(reference(f"countymurders{x}.csv")) for x in ("", "_edges"))
    model = partial(
        spsel.SampleSelection,
        "any_murder ~ log(population) + percblack + log(rpcpersinc)",
        "log_murder_rate ~ percblack + log(rpcpersinc)",
        data,
        w=Weights.from_edges(edges),
        unit="fips",
        time="year",
    )
    return model, None


CASES: dict[str, Callable[[], Any]] = {
    **{f"planar-{n}": partial(simulated, partial(planar, n)) for n in (*SIZES, 5_000, 1_000_000)},
    "planar-5000-k7": partial(simulated, partial(planar, 5_000, 7)),
    **{
        each.__name__: partial(simulated, each)
        for each in (preferential, scale_free, groups, large_groups, dense)
    },
    "counties": counties,
}


def measure(case: str, method: str) -> dict[str, Any]:
    """One fit from the data frame on, compilation included."""
    warnings.simplefilter("ignore", spsel.SpselWarning)
    build, truth = CASES[case]()
    clock = Clock()
    result = build().fit("bayes") if method == CONVERGED else build().fit(method, **OPTIONS[method])
    timing = clock.read()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    miss = None if truth is None else ((result.params - truth) / result.bse).abs().max()
    return timing | {
        "gigabytes": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "rows": result.nobs,
        "draws": len(result.draws),
        "effective": float(result.diagnostics["ess"].min()),
        "miss": miss,
        "algebra_error": result.details.get("algebra_error"),
        "warnings": sorted({type(alert).__name__ for alert in result.warnings}),
        "messages": [str(alert) for alert in result.warnings],
    }


def table(runs: dict[tuple[str, str], dict[str, Any]]) -> str:
    def against(case: str, method: str) -> str:
        other = runs.get((YARDSTICKS.get(case, ""), method))
        return (
            f"{runs[case, method]['cpu'] / other['cpu']:.1f} × {YARDSTICKS[case]}" if other else ""
        )

    header = [
        "Network",
        "Method",
        "Rows",
        "Draws",
        "Effective",
        "CPU seconds",
        "Which is",
        "Peak GB",
    ]
    rows = [
        [
            case,
            method,
            f"{run['rows']:,}",
            f"{run['draws']:,}",
            f"{run['effective']:,.0f}" if "effective" in run else "",
            f"{run['cpu']:.0f}",
            against(case, method),
            f"{run['gigabytes']:.1f}",
            "" if run["miss"] is None else f"{run['miss']:.1f}",
            {None: "", 0.0: "exact"}.get(run["algebra_error"], f"{run['algebra_error'] or 0:.0e}"),
            ", ".join(name.removesuffix("Warning") for name in run["warnings"]),
        ]
        for (case, method), run in runs.items()
    ]
    return markdown([*header, "Largest miss, in s.e.", "Algebra error", "Warnings"], rows)


def plot(runs: dict[tuple[str, str], dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8, 3.2), layout="constrained")
    panels = {"cpu": "CPU seconds, with compilation", "gigabytes": "peak memory, GB"}
    for axes, (key, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for method in METHODS:
            sizes = [n for n in SIZES if (f"planar-{n}", method) in runs]
            axes.plot(sizes, [runs[f"planar-{n}", method][key] for n in sizes], "o-", label=method)
        axes.set(xscale="log", xlabel="units (3 periods, 6 nearest neighbours)", ylabel=label)
        axes.set_ylim(0)
        axes.grid(alpha=0.3)
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [case for case in CASES if case != LARGEST]
    parser.add_argument("--cases", nargs="+", choices=CASES, default=usual)
    parser.add_argument("--methods", nargs="+", choices=(*METHODS, CONVERGED))
    parser.add_argument("--again", action="store_true", help="repeat fits that were measured")
    parser.add_argument("--plot", type=Path, help="a PNG file for time and memory against size")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(*options.measure)))
        return
    RUNS.mkdir(exist_ok=True)
    runs = {}
    for case in options.cases:
        if case == "counties" and reference("countymurders.csv") is None:
            print("Skipping the counties: SPSEL_REFERENCE does not name a folder with their data.")
            continue
        plotted = case in [f"planar-{n}" for n in SIZES]
        for method in options.methods or METHODS[: 1 + plotted]:
            path = RUNS / f"scale-{case}-{method}.json"
            if options.again or not path.exists():
                run = in_new_process("benchmarks.scale", "--measure", case, method)
                path.write_text(json.dumps(run))
            runs[case, method] = json.loads(path.read_text())
    print(hardware(), table(runs), sep="\n\n")
    if options.plot:
        plot(runs, options.plot)


if __name__ == "__main__":
    main()
