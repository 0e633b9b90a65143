"""Inefficiency factors of the default joint sampler, on simulated and on real data.

A parameter's inefficiency factor is the number of draws for each effective draw.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import spsel
from benchmarks import harness
from benchmarks.common import Unavailable, table
from benchmarks.designs import PAPER_PANELS
from spsel import simulate

DRAWS = 2500  # a chain, fixed: stopping at a target would flatter the estimates
SIMULATORS = {
    "Doğan–Taşpınar, both ρ 0.1": partial(
        simulate.dogan_taspinar, rho_selection=0.1, rho_outcome=0.1, network_seed=0
    ),
    "Doğan–Taşpınar, both ρ 0.4": partial(simulate.dogan_taspinar, network_seed=0),
    "Ding–Egger i, treatment": partial(simulate.ding_egger, kind="treatment", **PAPER_PANELS["i"]),
    "Ding–Egger i, sample": partial(simulate.ding_egger, kind="sample", **PAPER_PANELS["i"]),
}


def inefficiency(simulation: simulate.Simulation, seed: int) -> pd.Series:
    """Return each parameter's inefficiency factor, which the study records as its estimate."""
    fit = simulation.model().fit("bayes", seed=seed, draws=DRAWS, progress=False)
    return fit.diagnostics["inefficiency"]


def simulated_rows(studies: dict[str, spsel.montecarlo.Study]) -> harness.Rows:
    """Yield for each design the range of the slowest parameter's factor over the data sets."""
    for name, study in studies.items():
        largest = study.records.groupby("replication")["estimate"].max()
        yield {
            "Design": name,
            "Data sets": len(largest),
            "Least": f"{largest.min():.1f}",
            "Median": f"{largest.median():.1f}",
            "Most": f"{largest.max():.1f}",
            "Slowest parameter": study.records.groupby("term")["estimate"].median().idxmax(),
        }


def guns(errors: spsel.Errors | None = None) -> spsel.TreatmentSelection:
    """Return a model of the effect of shall-carry laws on violent crime in the US states."""
    controls = "log(prisoners) + afam + log(income)"
    return spsel.TreatmentSelection(
        f"law ~ {controls} + male",
        f"log(violent) ~ {controls}",
        table("guns.csv"),
        w=spsel.Weights.from_edges(table("guns_edges.csv")),
        unit="state",
        time="year",
        errors=errors,
    )


def rice_farms() -> spsel.TreatmentSelection:
    """Return a model of the effect of high-yield seed on the output of Indonesian rice farms."""
    try:
        farms = spsel.datasets.rice_farms()
    except ImportError as error:
        raise Unavailable(str(error)) from error
    return spsel.TreatmentSelection(
        "high_yield ~ log(size) + log(pseed) + log(purea)",
        "log(goutput) ~ log(size)",
        farms,
        w=spsel.Weights.from_groups(farms, unit="id", group="region"),
        unit="id",
        time="season",
    )


def katrina() -> spsel.SampleSelection:
    """Return a model of the days that businesses took to reopen after Hurricane Katrina."""
    controls = "flood_depth + log_medinc + small_size + large_size"
    return spsel.SampleSelection(
        f"reopened ~ {controls} + low_status_customers + high_status_customers"
        " + owntype_sole_proprietor + owntype_national_chain",
        f"log(days) ~ {controls}",
        table("katrina_days.csv"),
        w=spsel.Weights.from_edges(table("katrina_knn11.csv")),
    )


def mixing(build_model: Callable[[], Any], draws: int | None = None) -> harness.Figures:
    """Say how well one fit mixes. Without ``draws``, its chains run to convergence."""
    fit = build_model().fit("bayes", draws=draws, progress=False)
    factors = fit.diagnostics["inefficiency"]
    return {
        "Draws a chain": f"{fit.settings['draws']:,}",
        "Largest factor": f"{factors.max():.0f}",
        "For": ": ".join(factors.idxmax()),
        "Largest R-hat": f"{fit.diagnostics['r_hat'].max():.3f}",
        "Converged": "yes" if fit.converged else "no",
    }


SIMULATED = harness.Coverage(
    name="bayes-mixing",
    cases={
        name: harness.Design(simulator, {"inefficiency": inefficiency})
        for name, simulator in SIMULATORS.items()
    },
    replications=10,
    tables={"The slowest parameter's inefficiency factor": simulated_rows},
)
REAL = harness.Once(
    name="bayes-mixing-real",
    cases={
        "Guns, fixed length": partial(mixing, guns, draws=10_000),
        "Guns": partial(mixing, guns),
        "RiceFarms": partial(mixing, rice_farms),
        "Katrina": partial(mixing, katrina),
    },
)

if __name__ == "__main__":
    harness.main(__doc__, SIMULATED, REAL)
