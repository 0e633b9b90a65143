"""How often the test for spatial dependence in residuals rejects, without and with dependence.

The power is measured on a sixth as many data sets as the size.
"""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness
from spsel.simulate import Simulation, on_weights

LEVEL = 0.05
BOOTSTRAP = 199  # the level is then exactly attainable
ALTERNATIVE = 0.3  # both rho, for the power


class Case(NamedTuple):
    """A model on a network, and the method that fits it without that network."""

    network: str
    periods: int
    kind: str
    method: str


CASES = {
    "Cross-section, sample, two-step": Case("nearest", 1, "sample", "twostep"),
    "Cross-section, treatment, ML": Case("nearest", 1, "treatment", "ml"),
    "Panel, sample, two-step": Case("nearest", 3, "sample", "twostep"),
    "Panel, six groups, treatment, two-step": Case("groups", 3, "treatment", "twostep"),
}


@cache
def places() -> pd.DataFrame:
    """Return 250 random points on a square, in six strips from west to east."""
    east, north = np.random.default_rng(0).random((2, 250))
    return pd.DataFrame({"east": east, "north": north, "group": (6 * east).astype(int)})


@cache
def weights(network: str) -> spsel.Weights:
    """Link the points within their strips, or each to its 6 nearest."""
    if network == "groups":
        return spsel.Weights.from_groups(places().reset_index(), unit="index", group="group")
    return spsel.Weights.from_coordinates(places(), "east", "north", k=6)


def data_set(case: Case, rho: float, *, seed: int) -> Simulation:
    """Simulate a case. Its formulas get the coordinates, as smooth regressors shift Moran's I."""
    w = weights(case.network)
    simulation = on_weights(
        w, case.periods, kind=case.kind, rho_selection=rho, rho_outcome=rho, seed=seed
    )
    return replace(
        simulation,
        data=simulation.data.join(places(), on=simulation.unit),
        selection=f"{simulation.selection} + east + north",
        outcome=f"{simulation.outcome} + east + north",
    )


def p_values(method: str, simulation: Simulation, seed: int) -> pd.Series:
    """Return the test's p-value for each equation, which the study records as its estimate."""
    # The test uses no covariance, so the cheapest will do.
    fit = simulation.model(w=None).fit(method, cov_type="robust", progress=False)
    tests = fit.test_residual_dependence(simulation.w, replications=BOOTSTRAP, seed=seed)
    return tests[["p_value"]].stack()


def designs() -> dict[str, harness.Design]:
    """Return two designs for each case: one for the test's size, and one for its power."""
    by_name = {}
    for name, case in CASES.items():
        test = {"test": partial(p_values, case.method)}
        by_name[f"{name}: size"] = harness.Design(partial(data_set, case, 0.0), test)
        by_name[f"{name}: power"] = harness.Design(
            partial(data_set, case, ALTERNATIVE), test, one_in=6
        )
    return by_name


def rows(studies: dict[str, spsel.montecarlo.Study]) -> harness.Rows:
    """Yield for each design how often the test of each equation rejects."""
    for name, study in studies.items():
        by_equation = study.records.groupby("block", sort=False)["estimate"]
        yield {
            "Design": name,
            **{equation: harness.Rate.of(p_value <= LEVEL) for equation, p_value in by_equation},
            "Fits / failed": f"{len(study.fits)} / {harness.failed(study.fits)}",
        }


STUDY = harness.Coverage(
    name="residual-test", cases=designs(), replications=600, tables={"Rejections in %": rows}
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
