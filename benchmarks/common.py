"""What any benchmark may need: its folders, outside data, a clock, and Markdown."""

import importlib
import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import pandas as pd

RUNS = Path(__file__).parent / "runs"
TESTS = Path(__file__).parents[1] / "tests"


class Unavailable(FileNotFoundError):
    """Outside data or an outside program is needed, and this machine lacks it."""


def reference(name: str) -> Path | None:
    """Return the path of a file in the folder that SPSEL_REFERENCE names, or None without it."""
    folder = os.environ.get("SPSEL_REFERENCE")
    if folder and Path(folder, name).is_file():
        return Path(folder, name)
    return None


def table(name: str) -> pd.DataFrame:
    """Read a CSV file from the folder that SPSEL_REFERENCE names, or raise `Unavailable`."""
    path = reference(name)
    if path is None:
        raise Unavailable(f"This needs {name}, in the folder that SPSEL_REFERENCE names.")
    return pd.read_csv(path)


def oracle(module: str) -> ModuleType:
    """Import a module of the tests' oracle, which finds predictions and effects by simulation."""
    if str(TESTS) not in sys.path:
        sys.path.append(str(TESTS))  # last, as its folders have names such as io
    return importlib.import_module(f"oracle.{module}")


class Clock:
    """A stopwatch that starts when it is made."""

    def __init__(self) -> None:
        self._wall = time.perf_counter()
        self._cpu = time.process_time()

    def read(self) -> dict[str, float]:
        """Return the ``"wall"`` and ``"cpu"`` seconds since the start."""
        return {"wall": time.perf_counter() - self._wall, "cpu": time.process_time() - self._cpu}


def in_new_process(module: str, *arguments: object) -> dict[str, Any]:
    """Run ``python -m module`` with no compilation cache, and return the JSON on its last line."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def hardware() -> str:
    """Describe the machine and the versions on which a timing depends."""
    device = jax.devices()[0]
    return (
        f"{platform.machine()}, {os.cpu_count()} cores, {jax.device_count()} × "
        f"{device.device_kind}; Python {platform.python_version()}, JAX {jax.__version__}"
    )


def markdown(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"
