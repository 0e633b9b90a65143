"""What the studies share: their folder of runs, their options, and Markdown tables."""

import argparse
import importlib
import json
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np
import pandas as pd

from spsel import montecarlo

RUNS = Path(__file__).parent / "runs"

# Ding and Egger's panels: rho_selection, rho_outcome and the errors' correlation.
PANELS = {
    "a": (0.0, 0.0, 0.5),
    "b": (0.5, 0.0, 0.5),
    "c": (0.75, 0.0, 0.5),
    "d": (0.0, 0.5, 0.5),
    "e": (0.5, 0.5, 0.5),
    "f": (0.75, 0.5, 0.5),
    "g": (0.0, 0.75, 0.5),
    "h": (0.5, 0.75, 0.5),
    "i": (0.75, 0.75, 0.5),
    "j": (0.0, 0.0, 0.0),
}


def panel(name: str) -> dict[str, float]:
    """A panel as options of `spsel.simulate.ding_egger`."""
    return dict(zip(("rho_selection", "rho_outcome", "correlation"), PANELS[name], strict=True))


def reference(name: str) -> Path | None:
    """A file in the folder of outside data, if there is one."""
    folder = os.environ.get("SPSEL_REFERENCE")
    return Path(folder, name) if folder and Path(folder, name).is_file() else None


def oracle(module: str) -> ModuleType:
    """A module of the tests' oracle, which works out predictions and effects by simulation."""
    if (folder := str(Path(__file__).parents[1] / "tests")) not in sys.path:
        sys.path.append(folder)  # last, as its folders have names such as io
    return importlib.import_module(f"oracle.{module}")


def table(name: str) -> pd.DataFrame:
    if (path := reference(name)) is None:
        sys.exit(f"This needs {name}, in the folder that SPSEL_REFERENCE names.")
    return pd.read_csv(path)


def study_options(description: str | None, replications: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replications", type=int, default=replications)
    parser.add_argument("--workers", type=int, default=1, help="processes")
    parser.add_argument("--report", action="store_true", help="only print what has been run")
    return parser


def run_study(
    name: str, design: Callable[..., Any], estimator: Callable | dict, options: argparse.Namespace
) -> montecarlo.Study:
    """Run the replications that ``runs/<name>.jsonl`` lacks.

    ``estimator`` is a function, or the options of ``fit`` under each estimator's name.
    """
    estimators = estimator if isinstance(estimator, dict) else {name: estimator}
    path = RUNS / f"{name}.jsonl"
    if options.report:
        return montecarlo.load(path)
    RUNS.mkdir(exist_ok=True)
    parallel = options.workers > 1
    pool = ProcessPoolExecutor(options.workers, get_context("spawn")) if parallel else None
    with pool or nullcontext():
        return montecarlo.run(design, estimators, options.replications, path=path, executor=pool)


def replicated(
    name: str, work: Callable[[int], Sequence[float]], count: int, report: bool = False
) -> np.ndarray:
    """What ``work(seed)`` gives for each of ``count`` seeds. It resumes from ``runs/``.

    Under ``report`` it runs nothing, and gives only the rows that are there.
    """
    RUNS.mkdir(exist_ok=True)
    with (RUNS / f"{name}.rows").open("a+") as file:
        file.seek(0)
        rows = list(map(json.loads, file))
        for seed in () if report else range(len(rows), count):
            rows.append(list(map(float, work(seed))))
            print(json.dumps(rows[-1]), file=file, flush=True)
    return np.array(rows[:count])


class Clock:
    """Wall and CPU seconds since it was made."""

    def __init__(self) -> None:
        self._wall, self._cpu = time.perf_counter(), time.process_time()

    def read(self) -> dict[str, float]:
        return {"wall": time.perf_counter() - self._wall, "cpu": time.process_time() - self._cpu}


def repeated(work: Callable[[], object], times: int = 3) -> float:
    """The median CPU seconds of some work, after a first run in which it may compile."""
    seconds = []
    for _ in range(1 + times):
        clock = Clock()
        work()
        seconds.append(clock.read()["cpu"])
    return statistics.median(seconds[1:])


def in_new_process(module: str, *arguments: object) -> dict[str, Any]:
    """The JSON that ``python -m module`` prints last, run with no compilation cache."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def hardware() -> str:
    device = jax.devices()[0]
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, {jax.device_count()} × "
        f"{device.device_kind}; Python {platform.python_version()}, JAX {jax.__version__}"
    )


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"
