"""Ding and Egger's Tables 1 and 2: every panel, both sizes and all three estimators."""

import itertools
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.common import PANELS, RUNS, markdown, panel, reference, run_study, study_options
from spsel import simulate

SIZES = (250, 500)
FITS = {"spatial": {"rho_from": "mean"}, "Wooldridge": {"w": None}, "NLLS": {"method": "nlls"}}
ESTIMATORS = {"sample": ("SNSS", "WSS", "NLLS"), "treatment": ("SNTS", "WTS", "NLLS")}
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
KEYS = ["model", "panel", "n_units", "estimator", "parameter"]


def cells(n_units: int, seed: int) -> dict[str, simulate.Simulation]:
    """Each cell has random numbers of its own, so that an average over cells is precise."""
    designs = list(itertools.product(ESTIMATORS, PANELS))
    return {
        f"{kind} {name}": simulate.ding_egger(n_units, kind=kind, seed=own, **panel(name))
        for own, (kind, name) in enumerate(designs, len(designs) * seed)
    }


def tidy(summary: pd.DataFrame, n_units: int) -> pd.DataFrame:
    table = summary.reset_index().assign(n_units=n_units)
    table[["model", "panel"]] = table["cell"].str.split(expand=True)
    table["estimator"] = [
        ESTIMATORS[row.model][list(FITS).index(row.estimator)] for row in table.itertuples()
    ]
    table["parameter"] = list(map(PARAMETERS.get, zip(table.block, table.term, strict=True)))
    figures = ["n_estimates", "mean", "bias", "bias_mcse", "rmse", "rmse_mcse", "coverage"]
    return table.dropna(subset="parameter")[[*KEYS, *figures]]


def compare(table: pd.DataFrame, paper: pd.DataFrame) -> str:
    """Each parameter of the spatial estimators, averaged over the panels and both models."""
    both = table.merge(paper[[*KEYS, "bias", "rmse"]], on=KEYS, suffixes=("", "_paper"))
    spatial = both[both["estimator"].isin([names[0] for names in ESTIMATORS.values()])]

    def figures(cells: pd.DataFrame) -> list[str]:
        squares = (cells["rmse"] / cells["rmse_paper"]) ** 2
        error = np.linalg.norm(cells["bias_mcse"]) / len(cells)
        return [
            f"{cells['bias'].mean():.3f} ± {error:.3f}",
            f"{cells['bias_paper'].mean():.3f}",
            f"{squares.mean() ** 0.5:.2f}",
            f"{cells['coverage'].mean():.1%}",
        ]

    rows = [[*key, *figures(own)] for key, own in spatial.groupby(["n_units", "parameter"])]
    rows += [[size, "all", "", "", *figures(own)[2:]] for size, own in spatial.groupby("n_units")]
    header = ["Units", "Parameter", "Bias", "Paper", "RMSE over the paper's", "Coverage"]
    return "\n".join([markdown(header, rows), *(excerpt(both, model) for model in SHOWN)])


def excerpt(both: pd.DataFrame, model: str) -> str:
    """Bias / RMSE of a few parameters in every panel, with the paper's in parentheses."""
    rows = []
    for key, group in both[both["model"] == model].groupby(["panel", "n_units"]):
        figures = group.set_index(["estimator", "parameter"]).reindex(SHOWN[model])
        figures = figures[["bias", "rmse", "bias_paper", "rmse_paper"]].round(2) + 0.0
        rows.append(
            [*key, *("{:.2f} / {:.2f} ({:.2f} / {:.2f})".format(*x) for x in figures.values)]
        )
    return markdown(["Panel", "Units", *map(" ".join, SHOWN[model])], rows)


def main() -> None:
    parser = study_options(__doc__, 250)
    parser.add_argument("--sizes", nargs="+", type=int, choices=SIZES, default=SIZES)
    options = parser.parse_args()
    parts = []
    for size in options.sizes:
        study = run_study(f"ding-egger-{size}", partial(cells, size), FITS, options)
        print(
            f"{size} units: {study.fits['error'].notna().sum()} of {len(study.fits)} fits failed."
        )
        parts.append(tidy(study.summary(), size))
    table = pd.concat(parts)
    if paper := reference("ding_egger_tables.csv"):
        print(compare(table, pd.read_csv(paper)))
    table.round(4).to_csv(RUNS / "tables.csv", index=False)
    print(f"Every cell is in {RUNS / 'tables.csv'}.")


if __name__ == "__main__":
    main()
