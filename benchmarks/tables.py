"""Ding and Egger's Tables 1 and 2: every panel, both sizes and all three estimators.

Every cell goes to ``runs/tables.csv``. The comparison with the paper needs its figures, in the
folder that SPSEL_REFERENCE names.
"""

import itertools
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import harness
from benchmarks.common import RUNS, reference
from benchmarks.designs import PAPER_PANELS
from spsel import montecarlo, simulate

SIZES = (250, 500)
FITS = {"spatial": {"rho_from": "mean"}, "Wooldridge": {"w": None}, "NLLS": {"method": "nlls"}}
KEYS = ["model", "panel", "n_units", "estimator", "parameter"]  # of a cell of the paper's tables
# The paper's names for each model's estimators, and for the parameters.
ESTIMATORS = {
    "sample": {"spatial": "SNSS", "Wooldridge": "WSS", "NLLS": "NLLS"},
    "treatment": {"spatial": "SNTS", "Wooldridge": "WTS", "NLLS": "NLLS"},
}
PARAMETERS = {
    ("selection", "x1"): "beta1_A",
    ("selection", "x2"): "beta2_A",
    ("selection", "mean(x1)"): "delta1_A",
    ("selection", "mean(x2)"): "delta2_A",
    ("spatial", "rho_selection"): "rho_A",
    ("outcome", "s"): "alpha",
    ("outcome", "x1"): "beta_B",
    ("outcome", "mean(x1)"): "delta_B",
    ("spatial", "rho_outcome"): "rho_B",
    ("error", "tau"): "tau",
}
SHOWN = {
    "sample": [
        ("SNSS", "tau"),
        ("SNSS", "rho_B"),
        ("SNSS", "delta_B"),
        ("WSS", "delta_B"),
        ("NLLS", "delta_B"),
    ],
    "treatment": [
        ("SNTS", "alpha"),
        ("SNTS", "tau"),
        ("SNTS", "rho_A"),
        ("WTS", "alpha"),
        ("NLLS", "alpha"),
    ],
}

Studies = dict[str, montecarlo.Study]  # by the number of units


def data_sets(n_units: int, seed: int) -> dict[str, simulate.Simulation]:
    """Simulate both models in every panel. Each has its own seed, to make their mean precise."""
    designs = list(itertools.product(ESTIMATORS, PAPER_PANELS))
    return {
        f"{kind} {panel}": simulate.ding_egger(
            n_units, kind=kind, seed=cell_seed, **PAPER_PANELS[panel]
        )
        for cell_seed, (kind, panel) in enumerate(designs, start=len(designs) * seed)
    }


def all_cells(studies: Studies) -> pd.DataFrame:
    """Return a row of spsel's figures for each cell of the paper's tables, under its names."""
    summaries = [
        study.summary().reset_index().assign(n_units=int(size)) for size, study in studies.items()
    ]
    cells = pd.concat(summaries, ignore_index=True)
    cells[["model", "panel"]] = cells["cell"].str.split(expand=True)
    cells["estimator"] = [ESTIMATORS[cell.model][cell.estimator] for cell in cells.itertuples()]
    cells["parameter"] = [PARAMETERS.get((cell.block, cell.term)) for cell in cells.itertuples()]
    figures = ["n_estimates", "mean", "bias", "bias_mcse", "rmse", "rmse_mcse", "coverage"]
    return cells.dropna(subset="parameter")[[*KEYS, *figures]]


def beside_the_paper(studies: Studies) -> pd.DataFrame:
    """Return the cells with the paper's bias and RMSE. There are none if those are not at hand."""
    cells = all_cells(studies)
    path = reference("ding_egger_tables.csv")
    if path is None:
        return cells.iloc[:0]
    paper = pd.read_csv(path)[[*KEYS, "bias", "rmse"]]
    return cells.merge(paper, on=KEYS, suffixes=("", "_paper"))


def precision(cells: pd.DataFrame) -> dict[str, str]:
    """Write the RMSE over the paper's and the coverage, each averaged over some cells."""
    squares = (cells["rmse"] / cells["rmse_paper"]) ** 2
    return {
        "RMSE over the paper's": f"{squares.mean() ** 0.5:.2f}",
        "Coverage": f"{cells['coverage'].mean():.1%}",
    }


def average_rows(studies: Studies) -> harness.Rows:
    """Yield each parameter of the spatial estimators, averaged over the panels and both models."""
    both = beside_the_paper(studies)
    spatial = both[both["estimator"].isin([names["spatial"] for names in ESTIMATORS.values()])]
    for (size, parameter), cells in spatial.groupby(["n_units", "parameter"]):
        error = np.linalg.norm(cells["bias_mcse"]) / len(cells)
        yield {
            "Units": size,
            "Parameter": parameter,
            "Bias": f"{cells['bias'].mean():.3f} ± {error:.3f}",
            "Paper": f"{cells['bias_paper'].mean():.3f}",
            **precision(cells),
        }
    for size, cells in spatial.groupby("n_units"):
        yield {"Units": size, "Parameter": "all", **precision(cells)}


def excerpt_rows(model: str, studies: Studies) -> harness.Rows:
    """Yield the bias and RMSE of a few parameters in every panel, with the paper's."""
    both = beside_the_paper(studies)
    for (panel, size), cells in both[both["model"] == model].groupby(["panel", "n_units"]):
        shown = cells.set_index(["estimator", "parameter"]).reindex(SHOWN[model])
        # Adding 0 turns -0.0 into 0.0.
        shown = shown[["bias", "rmse", "bias_paper", "rmse_paper"]].round(2) + 0.0
        row = {"Panel": panel, "Units": size}
        for label, cell in shown.iterrows():
            row[" ".join(label)] = (
                f"{cell.bias:.2f} / {cell.rmse:.2f} ({cell.bias_paper:.2f} / {cell.rmse_paper:.2f})"
            )
        yield row


def failure_rows(studies: Studies) -> harness.Rows:
    """Yield how many fits failed at each size."""
    for size, study in studies.items():
        yield {"Units": size, "Fits": len(study.fits), "Failed": harness.failed(study.fits)}


STUDY = harness.Coverage(
    name="ding-egger",
    cases={str(size): harness.Design(partial(data_sets, size), FITS) for size in SIZES},
    replications=250,
    tables={
        "Fits": failure_rows,
        "The spatial estimators, averaged over the panels and both models": average_rows,
        "Sample selection: bias / RMSE (the paper's)": partial(excerpt_rows, "sample"),
        "Treatment selection: bias / RMSE (the paper's)": partial(excerpt_rows, "treatment"),
    },
)


def main() -> None:
    options = harness.parser(__doc__, STUDY, aliases=["--sizes"]).parse_args()
    studies = harness.publish(STUDY, options)
    if studies:
        all_cells(studies).round(4).to_csv(RUNS / "tables.csv", index=False)
        print(f"Every cell is in {RUNS / 'tables.csv'}.")


if __name__ == "__main__":
    main()
