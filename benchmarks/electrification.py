"""The effect of electrification on women's employment in KwaZulu-Natal (Dinkelman 2011)."""

import sys
import warnings

import pandas as pd

import spsel
from benchmarks.common import markdown, reference

PAPER = 0.095  # by instrumental variables
SIZE = "~ log(adult_african_f0)"  # the outcome is a share of these women


def model(data: pd.DataFrame, **options: object) -> spsel.TreatmentSelection:
    """With the paper's controls, and the land's slope as the instrument."""
    controls = " + ".join([*data.loc[:, "base_hhpovrate0":"d_prop_flush"], "C(dccode0)"])
    formulas = f"T ~ mean_grad_new + {controls}", f"d_prop_emp_f ~ {controls}"
    return spsel.TreatmentSelection(*formulas, data, unit="spcode", **options)


def row(name: str, fit: spsel.Results) -> list[str]:
    def cell(block: str, term: str) -> str:
        label = block, term
        return f"{fit.params[label]:.3f} ({fit.bse[label]:.3f})" if label in fit.params else ""

    kinds = sorted({type(alert).__name__.removesuffix("Warning") for alert in fit.warnings})
    cells = cell("outcome", "T"), cell("error", "correlation"), cell("spatial", "rho_outcome")
    return [name, *cells, ", ".join(kinds)]


def main() -> None:
    if (path := reference("electrification.csv")) is None:
        sys.exit("Set SPSEL_REFERENCE to a folder that holds electrification.csv.")
    warnings.simplefilter("ignore", spsel.SpselWarning)  # the table lists them
    data = pd.read_csv(path)
    w = spsel.Weights.from_coordinates(data, "lon", "lat", unit="spcode", k=6, metric="haversine")
    fits = {
        "Heckman's two-step, clustered as in the paper": model(data).fit(cluster="placecode0"),
        "spatial two-step": model(data, w=w).fit(),
        '`"bayes"`': model(data, w=w).fit("bayes"),
    }
    given = spsel.Errors(), spsel.Errors("t"), spsel.Errors(variance=SIZE), spsel.Errors("t", SIZE)
    for errors in given:
        fits[f"`{errors}`"] = model(data, w=w, errors=errors).fit()
    rows = [["the paper's", PAPER, "", "", ""], *(row(*item) for item in fits.items())]
    print(markdown(["Estimator", "Effect", "`correlation`", "`rho_outcome`", "Warnings"], rows))


if __name__ == "__main__":
    main()
