"""The time of a new specification of Heckman's model on Mroz's data, after the first.

Run ``python -m benchmarks.heckman``. R's sampleSelection is timed too, if it is installed.
"""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import spsel
from benchmarks.common import Clock, hardware, markdown

CONTROLS = ["nwifeinc", "age", "kids618", "huseduc", "motheduc", "fatheduc", "unem", "city"]
METHODS = {"twostep": "2step", "ml": "ml"}
IN_R = """
suppressMessages(library(sampleSelection))
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[1])
for (name in names(data)) if (all(data[[name]] %in% c("True", "False")))
  data[[name]] <- data[[name]] == "True"
lines <- read.csv(arguments[2])
for (i in seq_len(nrow(lines))) cat(sum(system.time(summary(selection(
  as.formula(lines$selection[i]), as.formula(lines$outcome[i]), data[seq_len(lines$rows[i]), ],
  method = arguments[3])))[1:2]), "")
"""


def specifications() -> pd.DataFrame:
    """Each adds a control to one equation or both, and drops a few rows."""
    found = [
        (
            " + ".join(["lfp ~ educ + exper + kids5", *CONTROLS[:count]]),
            " + ".join(["log(wage) ~ educ + exper", *CONTROLS[: count // 2]]),
            753 - 5 * count,
        )
        for count in range(len(CONTROLS) + 1)
    ]
    return pd.DataFrame(found, columns=["selection", "outcome", "rows"])


def in_spsel(data: pd.DataFrame, method: str) -> tuple[np.ndarray, int]:
    """CPU seconds to build each model and fit it, and the compilations after the first's."""
    times, compiled = [], []

    def listen(event: str, duration: float, **_: object) -> None:
        if times and event.endswith("backend_compile_duration"):
            compiled.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    for selection, outcome, rows in specifications().itertuples(index=False):
        clock = Clock()
        model = spsel.SampleSelection(selection, outcome, data[:rows])
        built = clock.read()["cpu"]
        model.fit(method)
        times.append((built, clock.read()["cpu"] - built))
    jax.monitoring.unregister_event_duration_listener(listen)
    return np.array(times), len(compiled)


def in_r(data: pd.DataFrame, method: str, models: pd.DataFrame) -> float:
    """The median after the first, or NaN without R or the package."""
    if shutil.which("Rscript") is None:
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        script, *tables = (Path(folder, name) for name in ("run.R", "data.csv", "models.csv"))
        script.write_text(IN_R)
        for table, path in zip((data, models), tables, strict=True):
            table.to_csv(path, index=False)
        command = ["Rscript", script, *tables, METHODS[method]]
        done = subprocess.run(command, capture_output=True, text=True)
    return np.nan if done.returncode else float(np.median(np.double(done.stdout.split()[1:])))


def main() -> None:
    warnings.simplefilter("ignore", spsel.SpselWarning)
    data, rows = spsel.datasets.mroz(), []
    for method in METHODS:
        times, compiled = in_spsel(data, method)
        later = (
            *np.median(times[1:], axis=0),
            np.median(times[1:].sum(1)),
            in_r(data, method, specifications()),
        )
        cells = (f"{1000 * seconds:.0f}".replace("nan", "not run") for seconds in later)
        rows.append([method, f"{1000 * times[0].sum():.0f}", compiled, *cells])
    header = "Method", "First", "Later compilations", "Model", "Fit", "Both", "sampleSelection"
    print(f"CPU milliseconds; after the first, medians. {hardware()}\n")
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
