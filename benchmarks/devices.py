"""A GPU beside all the cores of its machine: whether their fits agree, and how long they take.

Each of the usual cases has a process of its own, which finds no stored programs. A few go side by
side, to fit into ten minutes on a large machine. Without a GPU they are the CPU's timings, and the
steps of a sweep for both devices. ``--cases`` runs only those that it names, in this process.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import product
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
from scipy.sparse.csgraph import reverse_cuthill_mckee

import spsel
from benchmarks import electrification, harness, scale
from benchmarks.common import Clock, table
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
        w = electrification.neighbours(data) if linked else None
        return electrification.model(data, w=w, **options)
    build, _ = scale.counties()
    return build(**options) if linked else build(w=None, **options)


def estimates(name: str, device: str) -> harness.Figures:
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
    return {"fits": records}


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


def timings(subject: str | int, method: str, chains: int, device: str) -> harness.Figures:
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
            fit = build().fit(method, seed=seed, chains=chains, device=device)
            str(fit.summary())
            run: dict[str, Any] = clock.read()
            run["programs"] = float(np.nansum(seconds))
            run["effective"] = fit.diagnostics["ess"].min()
            run["steps"] = fit.settings["warmup"] + fit.settings["draws"]
            run["converged"] = fit.converged
            runs.append(run)
            if run["wall"] > REPEATED_WITHIN:
                break
    return {"runs": runs}


def serial_steps(name: str) -> harness.Figures:
    """Count the steps of a sweep that must wait for one another, on a CPU and on a GPU."""
    links = normalized(NETWORKS[name]().network.links, "row")
    if not isinstance(links, Groups):
        order = reverse_cuthill_mckee(links)  # as a model gives them
        links = links[order][:, order]
    rng = np.random.default_rng(0)
    counts = {}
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
        counts[backend] = len(calls)
    return counts


def timed(sizes: Sequence[int], device: str) -> list[str]:
    """Return the names of the cases that time both methods at these sizes."""
    return [f"{units} {method} 4 {device}" for units in sizes for method in METHODS]


def all_cases() -> dict[str, Callable[[], harness.Figures]]:
    """Return every case by name. A timing's name is its data, method, chains and device."""
    cases = {f"steps {name}": partial(serial_steps, name) for name in NETWORKS}
    for device in devices.PLATFORMS:
        cases |= {
            f"agreement {name} {device}": partial(estimates, name, device) for name in REAL_DATA
        }
        settings = [*product([*SMALL, LARGE, LARGEST, *REAL_DATA], METHODS, [4])]
        settings.append(("electrification", "bayes", 256))
        for setting in settings:
            cases[" ".join(map(str, (*setting, device)))] = partial(timings, *setting, device)
    return cases


def agreement_rows(results: dict[str, harness.Figures]) -> harness.Rows:
    """Yield how far the GPU's estimates and standard errors lie from the CPU's."""
    for name in REAL_DATA:
        on_cpu = results.get(f"agreement {name} cpu")
        on_gpu = results.get(f"agreement {name} gpu")
        if not (on_cpu and on_gpu):
            continue
        for label, cpu in on_cpu["fits"].items():
            gpu = on_gpu["fits"][label]
            errors = pd.Series(cpu["bse"]).replace(0, np.nan)
            row = {"Data": name, "Fit": label}
            for key, heading in (("params", "an estimate, in s.e."), ("bse", "a standard error")):
                gaps = np.subtract(gpu[key], cpu[key]) / errors
                row[f"Largest gap in {heading}"] = f"{gaps.abs().max():.0e}"
            if cpu["effective"]:
                noise = np.sqrt(1 / cpu["effective"] + 1 / gpu["effective"])
                row["Monte Carlo error"] = f"{noise:.2f}"
            yield row | {"A seed repeats": "yes" if gpu["repeats"] else "no"}


def timing_rows(results: dict[str, harness.Figures]) -> harness.Rows:
    """Yield each timing. The columns after the repeat's seconds are of a case's last fit."""
    for case in sorted(case for case in results if "runs" in results[case]):
        subject, method, chains, device = case.split()
        first, *later = results[case]["runs"]
        last = later[0] if later else first
        yield {
            "Data or units": subject,
            "Method": method,
            "Chains": chains,
            "Device": device.upper(),
            "First fit, seconds": f"{first['wall']:.0f}",
            "Repeat": f"{last['wall']:.1f}" if later else "",
            "In programs": f"{last['programs']:.1f}",
            "Effective draws a second of those": f"{last['effective'] / last['programs']:.1f}",
            "Steps": f"{last['steps']:,}" + ("" if last["converged"] else ", not converged"),
            "Busy cores": f"{last['cpu'] / last['wall']:.1f}",
        }


def step_rows(results: dict[str, harness.Figures]) -> harness.Rows:
    """Yield the steps of a sweep on each kind of device."""
    for name in NETWORKS:
        if steps := results.get(f"steps {name}"):
            yield {"Network": name, "Steps on a CPU": steps["cpu"], "On a GPU": steps["gpu"]}


STUDY = harness.Timing(
    name="devices",
    cases=all_cases(),
    tables={"Agreement": agreement_rows, "Time": timing_rows, "A sweep": step_rows},
    stored_programs=False,
)


def in_turn(cases: Sequence[str], deadline: float) -> None:
    """Run the cases that have no result yet, each in a new process, until a time has passed."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for case in cases:
        seconds_left = deadline - time.monotonic()
        if STUDY.path(case).exists() or seconds_left < 0:
            continue
        command = [sys.executable, "-m", "benchmarks.devices", "--cases", case]
        with suppress(subprocess.TimeoutExpired):
            subprocess.run(
                command, env=environment, timeout=seconds_left, stdout=subprocess.DEVNULL
            )


def run_usual_cases(deadline: float) -> None:
    """Run the usual cases. Those that time the CPU wait for the checks of agreement."""

    def side_by_side(*lanes: Sequence[str]) -> None:
        with ThreadPoolExecutor(len(lanes)) as pool:
            list(pool.map(partial(in_turn, deadline=deadline), lanes))

    def on_the_gpu() -> None:
        side_by_side(*([case] for case in timed([LARGEST], "gpu")))
        in_turn(timed([LARGE, *SMALL], "gpu"), deadline)

    steps = [case for case in STUDY.cases if case.startswith("steps")]
    if not devices.is_present("gpu"):
        in_turn([*steps, *timed([*SMALL, LARGE], "cpu")], deadline)
        return
    with ThreadPoolExecutor(1) as pool:
        gpu_lane = pool.submit(on_the_gpu)
        side_by_side(steps, *([case] for case in STUDY.cases if case.startswith("agreement")))
        side_by_side(timed([LARGE], "cpu"), timed(SMALL, "cpu"))
        gpu_lane.result()


def main() -> None:
    parser = harness.parser(__doc__, STUDY)
    parser.add_argument("--minutes", type=float, default=9.7, help="after which no case goes on")
    options = parser.parse_args()
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the other processes need the memory
    if options.cases is None and not options.report:
        if options.again:
            parser.error("--again needs --cases")
        deadline = time.monotonic() + 60 * options.minutes
        run_usual_cases(deadline)
        if time.monotonic() > deadline:
            print("The time ran out. Run this again to go on, or raise --minutes.\n")
        options.report = True
    harness.publish(STUDY, options)


if __name__ == "__main__":
    main()
