"""spsel beside its peers, on Ding and Egger's design with 3 periods and both rho at 0.5.

Each measurement has a process of its own, with the same cores. Only a "later process" finds
programs on disk. R's timings are kept in ``runs/peers.json``: delete it to measure them again.
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
from scipy import io

from benchmarks import kernels
from benchmarks.common import RUNS, Clock, hardware, in_new_process, markdown
from spsel import simulate
from spsel.bayes.samplers.diagnostics import effective_size
from spsel.estimators.twostep.first_stage import fit_first_stage
from spsel.model.problem import build_problem

SMALL, LARGE = 500, 5_000
REPEATS = 5


def model(n_units: int, seed: int = 0) -> Any:
    return simulate.ding_egger(n_units, seed=seed).model()


def median(runs: list[dict[str, float]]) -> dict[str, float]:
    return pd.DataFrame(runs).median().to_dict()


def first_stage() -> dict[str, float]:
    design, runs = model(SMALL).design, []
    for seed in range(1 + REPEATS):
        clock = Clock()
        draws = fit_first_stage(build_problem(design), seed=seed).record.draws
        runs.append(clock.read() | {"ess": effective_size(draws).min()})
    return median([run | {"rate": run["ess"] / run["cpu"]} for run in runs[1:]])


def refits(n_units: int, count: int) -> dict[str, float]:
    """From the data frame to the summary, on new data, once compiled."""
    runs = []
    for seed in range(1 + count):
        simulation, clock = simulate.ding_egger(n_units, seed=seed), Clock()
        str(simulation.model().fit().summary())
        runs.append(clock.read())
    return median(runs[1:])


TASKS: dict[str, Callable[[], dict[str, float]]] = {
    "first-stage": first_stage,
    "sweep": lambda: kernels.sweep_cost(model(SMALL).design),
    "nuts": lambda: kernels.plain_nuts(model(SMALL).design),
    "refit": lambda: refits(SMALL, REPEATS),
    "large": lambda: refits(LARGE, 3),
}


def starts(count: int) -> tuple[dict[str, float], dict[str, float]]:
    """Whole processes that import spsel, fit and print: the first on a machine, and the next."""

    def process() -> dict[str, float]:
        before = os.times()
        in_new_process("benchmarks.first_fit", SMALL)
        *_, user, system, wall = np.subtract(os.times(), before)
        return {"wall": wall, "cpu": user + system}

    runs = []
    for _ in range(count):
        with tempfile.TemporaryDirectory() as new, mock.patch.dict(os.environ, SPSEL_CACHE_DIR=new):
            runs.append([process(), process()])
    return median([run[0] for run in runs]), median([run[1] for run in runs])


def peer(package: str, n_units: int) -> dict[str, float]:
    """From the journal, or else measured. Empty if it is not installed."""
    path, key = RUNS / "peers.json", f"{package}, {n_units} units, on {hardware()}"
    journal = json.loads(path.read_text()) if path.exists() else {}
    if key not in journal and (timing := r_peer(package, n_units)):
        RUNS.mkdir(exist_ok=True)
        path.write_text(json.dumps(journal := journal | {key: timing}, indent=1))
    return journal.get(key, {})


def r_peer(package: str, n_units: int) -> dict[str, float] | None:
    """None if R or the package is not installed."""
    if shutil.which("Rscript") is None:
        return None
    design = model(n_units).design
    regressors = np.hstack([design.selection.columns, design.selection.means])
    data = pd.DataFrame(regressors, columns=["x1", "x2", "mean_x1", "mean_x2"])
    with tempfile.TemporaryDirectory() as folder:
        data.assign(s=design.system.selected.astype(int)).to_csv(
            Path(folder, "data.csv"), index=False
        )
        io.mmwrite(Path(folder, "weights.mtx"), design.selection.weights, symmetry="general")
        command = ["Rscript", Path(__file__).with_name("peers.R"), package, folder]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
        if done.returncode == 3:
            return None
        done.check_returncode()
        timing = json.loads(done.stdout.splitlines()[-1])
        if (draws := Path(folder, "draws.csv")).exists():
            timing["ess"] = effective_size(pd.read_csv(draws).to_numpy()[None]).min()
            timing["rate"] = timing["ess"] / timing["cpu"]
    return timing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", choices=TASKS, help="run one measurement, and print it as JSON")
    parser.add_argument("--skip", nargs="+", choices=[*TASKS, "starts"], default=[])
    parser.add_argument("--starts", type=int, default=3, help="first and later processes to time")
    options = parser.parse_args()
    if options.task:
        with jax.enable_x64(True):
            print(json.dumps(TASKS[options.task]()))
        return
    os.environ["SPSEL_CACHE_DIR"] = ""
    tasks = [task for task in TASKS if task not in options.skip]
    own = {task: in_new_process("benchmarks.speed", "--task", task) for task in tasks}
    if "starts" not in options.skip:
        own["first"], own["later"] = starts(options.starts)
    peers = {
        "`semprobit`": peer("spatialprobit", SMALL),
        "`ProbitSpatialFit`": peer("ProbitSpatial", LARGE),
        "plain NUTS": own.get("nuts", {}),
    }
    per_second = "First stage, effective draws a CPU second"
    rows = [
        (per_second, "first-stage", "`semprobit`"),
        (per_second, "first-stage", "plain NUTS"),
        ("Process start to summary, the first time", "first", "`semprobit`"),
        ("The same in a later process", "later", "`semprobit`"),
        ("A second fit", "refit", "`semprobit`"),
        (f"A second fit at {LARGE:,} units", "large", "`ProbitSpatialFit`"),
    ]

    def compare(name: str, task: str, other: str) -> list[str]:
        def cell(form: Callable[[str], str]) -> str:
            return form("rate") if name == per_second else f"{form('wall')} ({form('cpu')})"

        ours, theirs, power = own[task], peers[other], 1 if name == per_second else -1
        row = [name, cell(lambda key: f"{ours[key]:.4g}"), other]
        if not theirs:
            return [*row, "not measured", ""]
        advantage = cell(lambda key: f"{(ours[key] / theirs[key]) ** power:.3g} ×")
        return [*row, cell(lambda key: f"{theirs[key]:.3g}"), advantage]

    header = ["Measure; seconds are wall (CPU)", "spsel", "Peer", "Its figure", "Advantage"]
    table = markdown(header, [compare(*row) for row in rows if row[1] in own])
    print(hardware(), table, sep="\n\n")
    if "sweep" in own:
        sweeps = [[name, f"{ns:.0f}"] for name, ns in own["sweep"].items()]
        print(markdown(["Latent sweep", "CPU ns a site"], sweeps))


if __name__ == "__main__":
    main()
