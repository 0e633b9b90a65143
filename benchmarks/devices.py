"""A GPU beside all the cores of its machine: whether their fits agree, and how long they take.

Every run has a process of its own, which finds no stored programs. A few go side by side, so that
all of them fit into ten minutes on a large machine. Finished runs are kept, and the command goes on
where it stopped. Without a GPU it gives the CPU's timings, and the steps of a sweep for both.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
from scipy.sparse.csgraph import reverse_cuthill_mckee

import spsel
from benchmarks import electrification, scale
from benchmarks.common import RUNS, Clock, hardware, markdown, reference, table
from spsel._utils import devices
from spsel._utils.compiling import Program
from spsel.algebra.filters.base import SweepTarget
from spsel.algebra.layout import build_operator
from spsel.families.normal.draws import positive_normal
from spsel.weights.groups import Groups
from spsel.weights.normalize import normalized

METHODS = ("twostep", "bayes")
SMALL = (500, 10_000)  # units, each seen in 3 periods
LARGE = 100_000
LARGEST = 1_000_000  # by default on the GPU alone, since the CPU would take many times as long
REPEATED_WITHIN = 150  # seconds: a first fit that takes longer is not repeated
SHORT_CHAINS = {"warmup": 100, "draws": 200}
REAL_DATA = ("electrification", "countymurders")
NETWORKS = {
    "planar, 10,000": partial(scale.planar, 10_000),
    "hubs, 5,000": scale.scale_free,
    "equal groups, 100,000": scale.large_groups,
    "all linked, 2,000": scale.dense,
}


def real_model(name: str, linked: bool, **options: Any) -> Any:
    """Return the model of one of the `REAL_DATA`, with its network or without."""
    data = table(f"{name}.csv")
    if name == "electrification":
        w = spsel.Weights.from_coordinates(
            data, "lon", "lat", unit="spcode", k=6, metric="haversine"
        )
        return electrification.model(data, w=w if linked else None, **options)
    build, _ = scale.counties()
    return build(**options) if linked else build(w=None, **options)


def estimates(name: str, device: str) -> dict[str, dict[str, Any]]:
    """Fit real data by several methods. On a GPU, each fit is made twice with one seed."""
    unlinked = real_model(name, linked=False)
    linked = real_model(name, linked=True)
    ideal = real_model(name, linked=True, errors=spsel.Errors())
    fits = {
        "two-step, no network": unlinked.fit,
        "ML, no network": partial(unlinked.fit, "ml"),
        "NLLS": partial(linked.fit, "nlls"),
        "two-step": linked.fit,
        '`"bayes"`': partial(ideal.fit, "bayes", **SHORT_CHAINS),
    }
    records = {}
    for label, fit in fits.items():
        result = fit(device=device)
        again = fit(device=device) if device == "gpu" else result
        records[label] = {
            "params": result.params.tolist(),
            "bse": result.bse.tolist(),
            "effective": result.diagnostics["ess"].min() if "chains" in result.settings else None,
            "repeats": again.params.equals(result.params),
        }
    return records


@contextmanager
def time_in_programs() -> Iterator[list[float]]:
    """Collect the seconds of each call of a program, or NaN for one that is yet to compile."""
    seconds: list[float] = []
    call = Program.__call__

    def waited_for(program: Program, *args: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            return call(program, *args)
        is_compiled = any(slot.compiled for slot in program._slots.values())
        clock = Clock()
        result = jax.block_until_ready(call(program, *args))
        seconds.append(clock.read()["wall"] if is_compiled else np.nan)
        return result

    with mock.patch.object(Program, "__call__", waited_for):
        yield seconds


def timings(subject: str, method: str, chains: str, device: str) -> list[dict[str, Any]]:
    """Time a first fit and a repeat, each from the data frame to the summary.

    ``subject`` is one of the `REAL_DATA`, or a number of units. A simulated repeat has new data on
    the same network.
    """
    network = None if subject in REAL_DATA else scale.planar(int(subject))
    runs: list[dict[str, Any]] = []
    with time_in_programs() as seconds:
        for seed in range(2):
            build: Callable[[], Any] = partial(real_model, subject, linked=True)
            if network is not None:
                build = spsel.simulate.on_weights(network, 3, kind="treatment", seed=seed).model
            seconds.clear()
            clock = Clock()
            fit = build().fit(method, seed=seed, chains=int(chains), device=device)
            str(fit.summary())
            run: dict[str, Any] = clock.read()
            run["programs"] = float(np.nansum(seconds))
            run["effective"] = fit.diagnostics["ess"].min()
            run["steps"] = fit.settings["warmup"] + fit.settings["draws"]
            run["converged"] = fit.converged
            runs.append(run)
            if run["wall"] > REPEATED_WITHIN:
                break
    return runs


def serial_steps(name: str) -> list[int]:
    """Count the steps of a sweep that must wait for one another, on a CPU and on a GPU."""
    links = normalized(NETWORKS[name]().network.links, "row")
    if not isinstance(links, Groups):
        order = reverse_cuthill_mckee(links)  # as a model gives them
        links = links[order][:, order]
    rng = np.random.default_rng(0)
    counts = []
    for backend in devices.PLATFORMS:
        calls: list[None] = []

        def draw(
            uniform: Any, _: Any, current: Any, mean: Any, sd: Any, calls: list = calls
        ) -> Any:
            jax.debug.callback(lambda: calls.append(None), ordered=True)
            return sd * positive_normal(mean, uniform)

        with jax.enable_x64(True):
            with mock.patch.object(devices, "platform", return_value=backend):
                operator, _ = build_operator(links)
            uniform, auxiliary = (rng.random((count, 1)) for count in operator.n_levels)
            values = rng.random((operator.n_sites, 1))
            target = SweepTarget(
                np.full((1, 1), 0.9), 0 * values, np.ones((1, 1)), uniform, auxiliary
            )
            jax.jit(type(operator).sweep, static_argnums=1)(operator, draw, values, target, ())
        jax.effects_barrier()
        counts.append(len(calls))
    return counts


TASKS: dict[str, Callable[..., Any]] = {
    task.__name__: task for task in (estimates, timings, serial_steps)
}
Run = tuple[object, ...]  # the name of one of the `TASKS`, and its arguments


def path_of(run: Run) -> Path:
    """Return the file that holds a run's result."""
    return RUNS / f"devices-{'-'.join(map(str, run))}.json"


def result_of(run: Run) -> Any:
    """Return a run's result, or None if it has not finished."""
    return json.loads(path_of(run).read_text()) if path_of(run).exists() else None


def in_turn(runs: Sequence[Run], deadline: float) -> None:
    """Make the runs that have no result yet, one after another, until the clock passes a time."""
    environment = os.environ | {"SPSEL_CACHE_DIR": "", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    for run in runs:
        if path_of(run).exists() or time.monotonic() > deadline:
            continue
        command = [sys.executable, "-m", "benchmarks.devices", "--one", *map(str, run)]
        with suppress(subprocess.TimeoutExpired):
            subprocess.run(command, env=environment, timeout=deadline - time.monotonic())


def run_everything(platforms: Sequence[str], deadline: float) -> None:
    """Make the default runs. Those that time the CPU wait for the checks of agreement."""

    def timed(sizes: Sequence[int], device: str) -> list[Run]:
        return [("timings", units, method, 4, device) for units in sizes for method in METHODS]

    def side_by_side(*lanes: Sequence[Run]) -> None:
        with ThreadPoolExecutor(len(lanes)) as pool:
            list(pool.map(partial(in_turn, deadline=deadline), lanes))

    def on_the_gpu() -> None:
        side_by_side(*([run] for run in timed([LARGEST], "gpu")))
        in_turn(timed([LARGE, *SMALL], "gpu"), deadline)

    steps: list[Run] = [("serial_steps", name) for name in NETWORKS]
    if "gpu" not in platforms:
        in_turn([*steps, *timed([*SMALL, LARGE], "cpu")], deadline)
        return
    names = [name for name in REAL_DATA if reference(f"{name}.csv")]
    with ThreadPoolExecutor(1) as pool:
        gpu_lane = pool.submit(on_the_gpu)
        side_by_side(steps, *([("estimates", name, on)] for name in names for on in platforms))
        side_by_side(timed([LARGE], "cpu"), timed(SMALL, "cpu"))
        gpu_lane.result()


def agreement_table() -> str:
    """Return how far the GPU's estimates and standard errors lie from the CPU's."""
    rows = []
    for name in REAL_DATA:
        on_cpu, on_gpu = (result_of(("estimates", name, device)) for device in devices.PLATFORMS)
        for label in on_cpu if on_cpu and on_gpu else ():
            cpu = on_cpu[label]
            gpu = on_gpu[label]
            errors = pd.Series(cpu["bse"]).replace(0, np.nan)
            gaps = [
                (np.subtract(gpu[key], cpu[key]) / errors).abs().max() for key in ("params", "bse")
            ]
            noise = ""
            if cpu["effective"]:
                noise = f"{np.sqrt(1 / cpu['effective'] + 1 / gpu['effective']):.2f}"
            repeats = "yes" if gpu["repeats"] else "no"
            rows.append([name, label, *(f"{gap:.0e}" for gap in gaps), noise, repeats])
    gaps_in = ["Largest gap in an estimate, in s.e.", "In a standard error", "Monte Carlo error"]
    return markdown(["Data", "Fit", *gaps_in, "A seed repeats"], rows)


def timing_table() -> str:
    """Return every timing that has finished. The last columns are of a run's last fit."""
    rows = []
    for path in RUNS.glob("devices-timings-*.json"):
        subject, method, chains, device = path.stem.split("-")[2:]
        first, *later = json.loads(path.read_text())
        last = later[0] if later else first
        seconds = [f"{first['wall']:.0f}", f"{last['wall']:.1f}" if later else ""]
        programs = [f"{last['programs']:.1f}", f"{last['effective'] / last['programs']:.1f}"]
        steps = f"{last['steps']:,}" + ("" if last["converged"] else ", not converged")
        busy = f"{last['cpu'] / last['wall']:.1f}"
        rows.append([subject, method, chains, device.upper(), *seconds, *programs, steps, busy])
    rows.sort(key=lambda row: (len(row[0]), *row[:4]))
    header = ["Units", "Method", "Chains", "Device", "First fit, s", "Repeat", "In programs"]
    return markdown([*header, "Effective draws a second of those", "Steps", "Busy cores"], rows)


def steps_table() -> str:
    """Return the steps of a sweep on each kind of device."""
    counts = {name: result_of(("serial_steps", name)) for name in NETWORKS}
    rows = [[name, *steps] for name, steps in counts.items() if steps]
    return markdown(["Network", "Steps on a CPU", "On a GPU"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=9.7, help="after which no run goes on")
    parser.add_argument(
        "--time",
        nargs=4,
        action="append",
        metavar=("UNITS", "METHOD", "CHAINS", "DEVICE"),
        help=f"time only this, with nothing beside it; UNITS may be one of {REAL_DATA}",
    )
    parser.add_argument("--one", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", spsel.SpselWarning)
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the other processes need the memory
    RUNS.mkdir(exist_ok=True)
    if options.one:
        task, *arguments = options.one
        path_of(tuple(options.one)).write_text(json.dumps(TASKS[task](*arguments)))
        return

    deadline = time.monotonic() + 60 * options.minutes
    if options.time:
        in_turn([("timings", *arguments) for arguments in options.time], deadline)
    else:
        run_everything(list(filter(devices.is_present, devices.PLATFORMS)), deadline)
    print(hardware(), agreement_table(), timing_table(), steps_table(), sep="\n\n")
    if time.monotonic() > deadline:
        print("The time ran out. Run this again to go on, or raise --minutes.")


if __name__ == "__main__":
    main()
