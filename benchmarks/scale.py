"""Time and memory of fits as networks grow, and on networks that are not rings.

A case is a network. Each of its fits has a process of its own, and its time includes compilation.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness
from benchmarks.common import Clock, table
from benchmarks.designs import places
from spsel import Weights, simulate

PLOTTED = {f"planar-{units}": units for units in (1_000, 10_000, 100_000)}
PLOTTED_METHODS = ("twostep", "bayes")
FITS = {
    "twostep": {"method": "twostep"},
    "bayes": {"method": "bayes", "warmup": 100, "draws": 50},  # the same length at every size
    "converged": {"method": "bayes"},
}
LARGEST = "planar-1000000"  # run only when it is named
# Each network's time is held against that of a planar one, with as many links or as many units.
YARDSTICKS = {
    "preferential": "planar-5000",
    "scale_free": "planar-5000-k7",
    "large_groups": "planar-100000",
    LARGEST: "planar-100000",
}

Problem = tuple[Callable[[], Any], pd.Series | None]  # what builds a model, and any known truth


def planar(n: int, k: int = 6) -> Weights:
    """Link each of n random points on a square to its k nearest."""
    return Weights.from_coordinates(places(n), "east", "north", k=k)


def preferential(n: int = 5_000) -> Weights:
    """Return Barabási and Albert's graph, with 3 links from each new unit."""
    import networkx as nx

    return Weights.from_matrix(nx.barabasi_albert_graph(n, 3, seed=0))


def scale_free(n: int = 5_000) -> Weights:
    """Return Chung and Lu's graph with a degree exponent of 2.1, which gives hubs of over 1,000."""
    fitness = np.arange(1, n + 1) ** -0.9
    sources = np.tile(np.arange(n), 4)
    targets = np.random.default_rng(0).choice(n, 4 * n, p=fitness / fitness.sum())
    edges = pd.DataFrame({"focal": np.r_[sources, targets], "neighbor": np.r_[targets, sources]})
    edges = edges[edges["focal"] != edges["neighbor"]].reset_index(drop=True)
    return Weights.from_edges(edges.drop_duplicates())


def groups(count: int = 10, size: int = 200) -> Weights:
    """Link all units within each of some equal groups."""
    members = pd.DataFrame({"unit": range(count * size), "group": np.repeat(range(count), size)})
    return Weights.from_groups(members, "unit", "group")


def large_groups() -> Weights:
    """Link all units within each of 100 groups of 1,000."""
    return groups(100, 1_000)


def dense(n: int = 2_000) -> Weights:
    """Link every pair of n random points, by the inverse of their distance."""
    return Weights.from_coordinates(places(n), "east", "north", power=1)


def simulated(network: Callable[[], Weights]) -> Problem:
    """Simulate a treatment model of 3 periods on a network."""
    simulation = simulate.on_weights(network(), 3, kind="treatment")
    return simulation.model, simulation.truth


def counties() -> Problem:
    """Read a sample selection of murder rates in the US counties, which has no known truth."""
    build_model = partial(
        spsel.SampleSelection,
        "any_murder ~ log(population) + percblack + log(rpcpersinc)",
        "log_murder_rate ~ percblack + log(rpcpersinc)",
        table("countymurders.csv"),
        w=Weights.from_edges(table("countymurders_edges.csv")),
        unit="fips",
        time="year",
    )
    return build_model, None


NETWORKS: dict[str, Callable[[], Problem]] = {
    **{
        f"planar-{units}": partial(simulated, partial(planar, units))
        for units in (*PLOTTED.values(), 5_000, 1_000_000)
    },
    "planar-5000-k7": partial(simulated, partial(planar, 5_000, 7)),
    **{
        network.__name__: partial(simulated, network)
        for network in (preferential, scale_free, groups, large_groups, dense)
    },
    "counties": counties,
}
USUAL = [network for network in NETWORKS if network != LARGEST]


def measure(network: str, method: str) -> harness.Figures:
    """Time one fit from the data frame on, and say how good it was."""
    build_model, truth = NETWORKS[network]()
    clock = Clock()
    fit = build_model().fit(**FITS[method])
    seconds = clock.read()
    return seconds | {
        "network": network,
        "method": method,
        "gigabytes": harness.peak_bytes() / 1e9,
        "rows": fit.nobs,
        "draws": len(fit.draws),
        "effective": fit.diagnostics["ess"].min(),
        "miss": None if truth is None else ((fit.params - truth) / fit.bse).abs().max(),
        "algebra_error": fit.details.get("algebra_error"),
        "warnings": sorted({type(alert).__name__ for alert in fit.warnings}),
        "messages": [str(alert) for alert in fit.warnings],
    }


def error_cell(algebra_error: float | None) -> str:
    """Write the error of a fit's approximate algebra, if it reports one."""
    if algebra_error is None:
        return ""
    return f"{algebra_error:.0e}" if algebra_error else "exact"


def rows(runs: dict[str, harness.Figures]) -> harness.Rows:
    """Yield a row for each fit."""
    for run in runs.values():
        yardstick = YARDSTICKS.get(run["network"])
        other = runs.get(f"{yardstick}-{run['method']}")
        yield {
            "Network": run["network"],
            "Method": run["method"],
            "Rows": f"{run['rows']:,}",
            "Draws": f"{run['draws']:,}",
            "Effective": f"{run['effective']:,.0f}",
            "CPU seconds": f"{run['cpu']:.0f}",
            "Which is": f"{run['cpu'] / other['cpu']:.1f} × {yardstick}" if other else "",
            "Peak GB": f"{run['gigabytes']:.1f}",
            "Largest miss, in s.e.": "" if run["miss"] is None else f"{run['miss']:.1f}",
            "Algebra error": error_cell(run["algebra_error"]),
            "Warnings": ", ".join(name.removesuffix("Warning") for name in run["warnings"]),
        }


def plot(runs: dict[str, harness.Figures], path: Path) -> None:
    """Draw time and memory against the number of units, for the planar networks that were run."""
    from matplotlib.figure import Figure

    figure = Figure((8, 3.2), layout="constrained")
    labels = {"cpu": "CPU seconds, with compilation", "gigabytes": "peak memory, GB"}
    for axes, (quantity, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for method in PLOTTED_METHODS:
            by_size = {
                units: runs[f"{network}-{method}"][quantity]
                for network, units in PLOTTED.items()
                if f"{network}-{method}" in runs
            }
            axes.plot(list(by_size), list(by_size.values()), "o-", label=method)
        axes.set(xscale="log", xlabel="units (3 periods, 6 nearest neighbours)", ylabel=label)
        axes.set_ylim(0)
        axes.grid(alpha=0.3)
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def study(networks: Sequence[str] = USUAL, methods: Sequence[str] = ()) -> harness.Timing:
    """Declare the fits. By default each network gets the two-step, and a plotted one "bayes"."""
    cases = {}
    for network in networks:
        usual_methods = PLOTTED_METHODS if network in PLOTTED else ("twostep",)
        for method in methods or usual_methods:
            cases[f"{network}-{method}"] = partial(measure, network, method)
    return harness.Timing(
        name="scale", cases=cases, own_processes=True, tables={"Single fits": rows}
    )


def main() -> None:
    parser = harness.parser(__doc__, study(), cases=NETWORKS)
    parser.add_argument("--methods", nargs="+", choices=FITS, default=())
    parser.add_argument("--plot", type=Path, help="a PNG file for time and memory against size")
    options = parser.parse_args()
    chosen = study(options.cases or USUAL, options.methods)
    options.cases = None  # the study holds only the fits of the chosen networks
    runs = harness.publish(chosen, options)
    if options.plot:
        plot(runs, options.plot)


if __name__ == "__main__":
    main()
