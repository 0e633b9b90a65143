"""The time of a new specification of Heckman's model on Mroz's data, after the first.

Run ``python -m benchmarks.heckman``. R's sampleSelection is timed too, if it is installed.
"""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import spsel
from benchmarks import harness
from benchmarks.common import Clock

CONTROLS = ["nwifeinc", "age", "kids618", "huseduc", "motheduc", "fatheduc", "unem", "city"]
R_METHODS = {"twostep": "2step", "ml": "ml"}  # by spsel's name
R_SCRIPT = """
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
    """Return models of which each adds a control to one equation or both, and drops a few rows."""
    return pd.DataFrame(
        {
            "selection": " + ".join(["lfp ~ educ + exper + kids5", *CONTROLS[:count]]),
            "outcome": " + ".join(["log(wage) ~ educ + exper", *CONTROLS[: count // 2]]),
            "rows": 753 - 5 * count,
        }
        for count in range(len(CONTROLS) + 1)
    )


def seconds_in_spsel(data: pd.DataFrame, method: str) -> tuple[pd.DataFrame, int]:
    """Return the CPU seconds to build and fit each model, and the compilations after the first."""
    seconds = []
    compilations = []

    def listen(event: str, duration: float, **_: object) -> None:
        if seconds and event.endswith("backend_compile_duration"):
            compilations.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    for selection, outcome, rows in specifications().itertuples(index=False):
        clock = Clock()
        model = spsel.SampleSelection(selection, outcome, data[:rows])
        built = clock.read()["cpu"]
        model.fit(method)
        fitted = clock.read()["cpu"]
        seconds.append({"Model": built, "Fit": fitted - built, "Both": fitted})
    jax.monitoring.unregister_event_duration_listener(listen)
    return pd.DataFrame(seconds), len(compilations)


def seconds_in_r(data: pd.DataFrame, method: str, models: pd.DataFrame) -> float:
    """Return sampleSelection's median CPU seconds after its first model, or NaN if it cannot run.

    ``models`` has the columns of `specifications`.
    """
    if shutil.which("Rscript") is None:
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        script_path = Path(folder, "run.R")
        data_path = Path(folder, "data.csv")
        models_path = Path(folder, "models.csv")
        script_path.write_text(R_SCRIPT)
        data.to_csv(data_path, index=False)
        models.to_csv(models_path, index=False)
        command = ["Rscript", script_path, data_path, models_path, R_METHODS[method]]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        return np.nan
    return float(np.median(np.double(done.stdout.split()[1:])))


def measure(method: str) -> harness.Figures:
    """Time the first specification, and take the medians over the later ones."""
    data = spsel.datasets.mroz()
    seconds, compilations = seconds_in_spsel(data, method)
    later = seconds.iloc[1:].median().to_dict()
    later["sampleSelection"] = seconds_in_r(data, method, specifications())
    return {"first": seconds["Both"].iloc[0], "compilations": compilations, "later": later}


def milliseconds(seconds: float) -> str:
    """Write a time in whole milliseconds."""
    return "not run" if np.isnan(seconds) else f"{1000 * seconds:.0f}"


def rows(results: dict[str, harness.Figures]) -> harness.Rows:
    """Yield a row for each method."""
    for method, timing in results.items():
        yield {
            "Method": method,
            "First": milliseconds(timing["first"]),
            "Later compilations": timing["compilations"],
            **{part: milliseconds(seconds) for part, seconds in timing["later"].items()},
        }


STUDY = harness.Timing(
    name="heckman",
    cases={method: partial(measure, method) for method in R_METHODS},
    tables={"CPU milliseconds; after the first, medians": rows},
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
