"""spsel beside its peers, on Ding and Egger's design with 3 periods and both rho at 0.5.

Each measurement has a process of its own, with the same cores. Only a "later process" finds
programs on disk. R's packages are left out where they are not installed.
"""

import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
from scipy import io

from benchmarks import harness, kernels
from benchmarks.common import Clock, Unavailable, in_new_process
from spsel import simulate
from spsel.bayes.samplers.diagnostics import effective_size
from spsel.estimators.twostep.first_stage import fit_first_stage
from spsel.model.problem import build_problem

SMALL = 500  # units
LARGE = 5_000
REPEATS = 5
STARTS = 3
NOT_INSTALLED = 3  # the exit status of peers.R without its package


def design_of(n_units: int) -> Any:
    """Return the design of the model that is timed."""
    return simulate.ding_egger(n_units, seed=0).model().design


def median(runs: list[dict[str, float]]) -> dict[str, float]:
    """Return the median of each figure over some runs."""
    return pd.DataFrame(runs).median().to_dict()


def first_stage() -> harness.Figures:
    """Time the first stage once it is compiled. ``rate`` is its effective draws a CPU second."""
    design = design_of(SMALL)
    runs = []
    for seed in range(1 + REPEATS):
        clock = Clock()
        draws = fit_first_stage(build_problem(design), seed=seed).record.draws
        seconds = clock.read()
        effective = effective_size(draws).min()
        runs.append(seconds | {"ess": effective, "rate": effective / seconds["cpu"]})
    return median(runs[1:])


def sweep() -> harness.Figures:
    """Time the first stage's sweep of the latent values alone."""
    return kernels.sweep_cost(design_of(SMALL))


def nuts() -> harness.Figures:
    """Time the first stage as a plain NUTS model."""
    return kernels.plain_nuts(design_of(SMALL))


def refits(n_units: int, count: int) -> harness.Figures:
    """Time fits from the data frame to the summary, on new data, once compiled."""
    runs = []
    for seed in range(1 + count):
        simulation = simulate.ding_egger(n_units, seed=seed)
        clock = Clock()
        str(simulation.model().fit().summary())
        runs.append(clock.read())
    return median(runs[1:])


def in_double_precision(work: Callable[..., harness.Figures], *arguments: int) -> harness.Figures:
    """Do some work with JAX's 64-bit numbers, as a fit has them."""
    with jax.enable_x64(True):
        return work(*arguments)


def whole_process() -> dict[str, float]:
    """Time a process that imports spsel, fits and prints."""
    before = os.times()
    in_new_process("benchmarks.first_fit", SMALL)
    after = os.times()
    user = after.children_user - before.children_user
    system = after.children_system - before.children_system
    return {"wall": after.elapsed - before.elapsed, "cpu": user + system}


def starts(count: int) -> harness.Figures:
    """Time whole processes: the first on a machine, and a later one that finds its programs."""
    first = []
    later = []
    for _ in range(count):
        with (
            tempfile.TemporaryDirectory() as empty_folder,
            mock.patch.dict(os.environ, SPSEL_CACHE_DIR=empty_folder),
        ):
            first.append(whole_process())
            later.append(whole_process())
    return {"first": median(first), "later": median(later)}


def in_r(package: str, n_units: int) -> harness.Figures:
    """Time the first stage by one of R's packages, with its effective draws if it samples."""
    if shutil.which("Rscript") is None:
        raise Unavailable("This needs R.")
    design = design_of(n_units)
    regressors = np.hstack([design.selection.columns, design.selection.means])
    data = pd.DataFrame(regressors, columns=["x1", "x2", "mean_x1", "mean_x2"])
    data["s"] = design.system.selected.astype(int)

    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        io.mmwrite(Path(folder, "weights.mtx"), design.selection.weights, symmetry="general")
        command = ["Rscript", Path(__file__).with_name("peers.R"), package, folder]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
        if done.returncode == NOT_INSTALLED:
            raise Unavailable(f"This needs R's package {package}.")
        done.check_returncode()
        timing = json.loads(done.stdout.splitlines()[-1])
        draws = Path(folder, "draws.csv")
        if draws.exists():
            timing["ess"] = effective_size(pd.read_csv(draws).to_numpy()[None]).min()
            timing["rate"] = timing["ess"] / timing["cpu"]
    return timing


def rate_rows(results: dict[str, harness.Figures]) -> harness.Rows:
    """Yield the first stage's effective draws a CPU second beside each peer's."""
    if "first-stage" not in results:
        return
    rate = results["first-stage"]["rate"]
    for peer in ("semprobit", "nuts"):
        row = {"spsel": f"{rate:.4g}", "Peer": peer, "Its figure": "not measured", "Advantage": ""}
        if peer in results:
            row["Its figure"] = f"{results[peer]['rate']:.3g}"
            row["Advantage"] = f"{rate / results[peer]['rate']:.3g} ×"
        yield row


def seconds_rows(results: dict[str, harness.Figures]) -> harness.Rows:
    """Yield the seconds of each kind of whole fit beside a peer's."""
    processes = results.get("starts", {})
    comparisons = [
        ("Process start to summary, the first time", processes.get("first"), "semprobit"),
        ("The same in a later process", processes.get("later"), "semprobit"),
        ("A second fit", results.get("refit"), "semprobit"),
        (f"A second fit at {LARGE:,} units", results.get("large"), "ProbitSpatialFit"),
    ]
    for work, ours, peer in comparisons:
        if ours is None:
            continue
        row = {
            "Work": work,
            "spsel": f"{ours['wall']:.4g} ({ours['cpu']:.4g})",
            "Peer": peer,
            "Its figure": "not measured",
            "Advantage": "",
        }
        if peer in results:
            theirs = results[peer]
            row["Its figure"] = f"{theirs['wall']:.3g} ({theirs['cpu']:.3g})"
            row["Advantage"] = (
                f"{theirs['wall'] / ours['wall']:.3g} × ({theirs['cpu'] / ours['cpu']:.3g} ×)"
            )
        yield row


def sweep_rows(results: dict[str, harness.Figures]) -> harness.Rows:
    """Yield the cost of each kind of sweep."""
    for kind, nanoseconds in results.get("sweep", {}).items():
        yield {"Sweep": kind, "CPU ns a site": f"{nanoseconds:.0f}"}


def study(n_starts: int = STARTS) -> harness.Timing:
    """Declare the study, with this many pairs of whole processes."""
    return harness.Timing(
        name="speed",
        cases={
            "first-stage": partial(in_double_precision, first_stage),
            "sweep": partial(in_double_precision, sweep),
            "nuts": partial(in_double_precision, nuts),
            "refit": partial(in_double_precision, refits, SMALL, REPEATS),
            "large": partial(in_double_precision, refits, LARGE, 3),
            "starts": partial(starts, n_starts),
            "semprobit": partial(in_r, "spatialprobit", SMALL),
            "ProbitSpatialFit": partial(in_r, "ProbitSpatial", LARGE),
        },
        own_processes=True,
        stored_programs=False,
        tables={
            "First stage, effective draws a CPU second": rate_rows,
            "Wall (CPU) seconds": seconds_rows,
            "The latent sweep": sweep_rows,
        },
    )


def main() -> None:
    cases = list(study().cases)
    parser = harness.parser(__doc__, study(), aliases=["--task"])
    parser.add_argument("--skip", nargs="+", choices=cases, default=[], metavar="CASE")
    parser.add_argument("--starts", type=int, default=STARTS, help="pairs of processes to time")
    options = parser.parse_args()
    options.cases = [case for case in options.cases or cases if case not in options.skip]
    harness.publish(study(options.starts), options)


if __name__ == "__main__":
    main()
