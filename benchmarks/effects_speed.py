"""CPU time with fixed effects: world trade beside pyfixest, a million rows, and Walmart's entry.

Each task has a process of its own. pyfixest is timed if it is installed.
"""

import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness
from benchmarks.common import Clock, table

TRADES = "trades ~ log(distw) + rta + comlang_off | iso_o + iso_d"
FLOW = "log(flow) ~ log(distw) + rta | iso_o + iso_d"
CLUSTERS = ["iso_o", "iso_d"]
YEARS = 20


def gravity() -> harness.Figures:
    """Time world trade from the data frame to standard errors with two-way clusters, compiled."""
    data = table("gravity.csv").eval("trades = 1 * (flow > 0)")

    def by_spsel(method: str) -> None:
        spsel.SampleSelection(TRADES, FLOW, data).fit(method, cluster=CLUSTERS)

    def by_pyfixest() -> None:
        import pyfixest

        vcov = {"CRV1": "+".join(CLUSTERS)}
        with warnings.catch_warnings(action="ignore"):
            pyfixest.feglm(TRADES, data, family="probit", vcov=vcov)
            pyfixest.feols(FLOW, data[data["trades"] > 0], vcov=vcov)

    seconds = {
        "two-step": harness.median_seconds(partial(by_spsel, "twostep")),
        "ML": harness.median_seconds(partial(by_spsel, "ml")),
    }
    if find_spec("pyfixest"):
        seconds["pyfixest"] = harness.median_seconds(by_pyfixest)
    return seconds


def firms(rows: int, method: str) -> harness.Figures:
    """Time a treatment model of firms that are each seen for 20 years, compilation included."""
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(rows), YEARS)
    x, z, selection_error, noise = rng.normal(size=(4, rows))
    firm_effects = rng.normal(size=(2, rows // YEARS))
    year_effects = rng.normal(size=(2, YEARS))
    selection_shift, outcome_shift = 0.5 * (firm_effects[:, firm] + year_effects[:, year])
    s = 1 * (0.5 * x + 0.7 * z + selection_shift + selection_error > 0)
    y = s + x + outcome_shift + 0.5 * selection_error + noise
    data = pd.DataFrame({"firm": firm, "year": year, "x": x, "z": z, "s": s, "y": y})

    clock = Clock()
    model = spsel.TreatmentSelection("s ~ x + z | firm + year", "y ~ x | firm + year", data)
    fit = model.fit(method, cluster="firm")
    seconds = clock.read()["cpu"]
    return {"seconds": seconds, "GB": harness.peak_bytes() / 2**30, "converged": fit.converged}


def walmart() -> harness.Figures:
    """Time the default fit of Walmart's entry into counties, compilation included."""
    data = table("walmart.csv")
    edges = table("countymurders_edges.csv")
    is_inside = edges[["focal", "neighbor"]].isin(set(data["fips"])).all(axis=1)
    w = spsel.Weights.from_edges(edges[is_inside], "focal", "neighbor", ids=data["fips"].unique())

    clock = Clock()
    model = spsel.TreatmentSelection(
        "any_open ~ log(total_pop) + poly(year, 2)",
        "log_retail_emp ~ 1 | fips + year",
        data,
        w=w,
        unit="fips",
        time="year",
        absorbing=True,
    )
    fit = model.fit()
    print(fit.summary())
    seconds = clock.read()["cpu"]
    return {"seconds": seconds, "draws": fit.settings["draws"], "converged": fit.converged}


STUDY = harness.Timing(
    name="effects-speed",
    cases={
        "gravity": gravity,
        **{
            f"{method}-{rows}": partial(firms, rows, method)
            for method in ("twostep", "ml")
            for rows in (100_000, 1_000_000)
        },
        "walmart": walmart,
    },
    own_processes=True,
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY, aliases=["--task", "--tasks"])
