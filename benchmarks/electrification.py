"""The effect of electrification on women's employment in KwaZulu-Natal (Dinkelman 2011)."""

from functools import partial

import pandas as pd

import spsel
from benchmarks import harness
from benchmarks.common import table

PAPER_EFFECT = 0.095  # by instrumental variables
SIZE = "~ log(adult_african_f0)"  # the outcome is a share of these women
SHOWN = {
    "Effect": ("outcome", "T"),
    "`correlation`": ("error", "correlation"),
    "`rho_outcome`": ("spatial", "rho_outcome"),
}
LAWS = {
    "Errors()": spsel.Errors(),
    "tails": spsel.Errors(tails="t"),
    "variance": spsel.Errors(variance=SIZE),
    "tails and variance": spsel.Errors(tails="t", variance=SIZE),
}


def model(data: pd.DataFrame, **options: object) -> spsel.TreatmentSelection:
    """Return the model with the paper's controls, and the land's slope as the instrument."""
    controls = " + ".join([*data.loc[:, "base_hhpovrate0":"d_prop_flush"], "C(dccode0)"])
    selection = f"T ~ mean_grad_new + {controls}"
    outcome = f"d_prop_emp_f ~ {controls}"
    return spsel.TreatmentSelection(selection, outcome, data, unit="spcode", **options)


def neighbours(data: pd.DataFrame) -> spsel.Weights:
    """Link each community to its 6 nearest."""
    return spsel.Weights.from_coordinates(
        data, "lon", "lat", unit="spcode", k=6, metric="haversine"
    )


def estimates(fit: spsel.Results) -> harness.Figures:
    """Write a fit's main estimates with their standard errors, and the kinds of its warnings."""
    cells = dict.fromkeys(SHOWN, "")
    for heading, label in SHOWN.items():
        if label in fit.params:
            cells[heading] = f"{fit.params[label]:.3f} ({fit.bse[label]:.3f})"
    kinds = sorted({type(alert).__name__.removesuffix("Warning") for alert in fit.warnings})
    return cells | {"Warnings": ", ".join(kinds)}


def heckman() -> harness.Figures:
    """Fit Heckman's two-step, without a network."""
    return estimates(model(table("electrification.csv")).fit(cluster="placecode0"))


def spatial(method: str | None = None, **options: object) -> harness.Figures:
    """Fit the model on the network, by the default method for its ``options`` unless given one."""
    data = table("electrification.csv")
    linked = model(data, w=neighbours(data), **options)
    return estimates(linked.fit(method) if method else linked.fit())


def rows(results: dict[str, harness.Figures]) -> harness.Rows:
    """Yield the paper's estimate, and then each fit's."""
    yield {"Estimator": "the paper's", "Effect": PAPER_EFFECT}
    for name, cells in results.items():
        yield {"Estimator": name, **cells}


STUDY = harness.Once(
    name="electrification",
    cases={
        "Heckman's two-step, clustered as in the paper": heckman,
        "spatial two-step": spatial,
        "bayes": partial(spatial, "bayes"),
        **{f"bayes with {name}": partial(spatial, errors=law) for name, law in LAWS.items()},
    },
    tables={"Estimates (standard errors)": rows},
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
