"""Coverage of rho's 95% interval when the formulas hold dummies for areas of the network.

`groups` has 60 groups of 8 units, in 20 areas of three groups. `nearest` links each of 480 random
points to its 6 nearest, and cuts the square into 16 areas. Each area shifts both equations. A data
set in which an area has one state only, and which is therefore refused, counts as failed.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness
from benchmarks.designs import places
from spsel.simulate import Simulation

UNITS = 480
CORRELATION = 0.5
UNIT_SHARE = 0.4  # of the errors' variance, in a panel
SHORT = {"chains": 2, "warmup": 60, "draws": 240, "progress": False}
NETWORKS_AND_RHOS = [("groups", 0.0), ("groups", 0.5), ("nearest", 0.5)]


class Case(NamedTuple):
    """A model, and the method that fits it. A probit has no choice of method."""

    kind: str
    dependence: str
    method: str | None
    periods: int = 1


CASES = {
    "probit-lag": Case("probit", "lag", None),
    "bayes-lag": Case("treatment", "lag", "bayes"),
    "twostep-lag": Case("sample", "lag", "twostep"),
    "twostep-error": Case("treatment", "error", "twostep"),
    "twostep-lag-panel": Case("sample", "lag", "twostep", periods=3),
    "twostep-error-panel": Case("treatment", "error", "twostep", periods=3),
}


@cache
def network_and_areas(name: str) -> tuple[spsel.Weights, np.ndarray]:
    """Return the weights of the network with this name, and each unit's area."""
    units = places(UNITS)
    units = units.assign(id=units.index, group=units.index // 8)
    if name == "groups":
        return spsel.Weights.from_groups(units, "id", "group"), units["group"].to_numpy() // 3
    area = 4 * (4 * units["east"]).astype(int) + (4 * units["north"]).astype(int)
    return spsel.Weights.from_coordinates(units, "east", "north", "id", k=6), area.to_numpy()


def data_set(case: Case, network: str, rho: float, rng: np.random.Generator) -> Simulation:
    """Simulate one model on one network."""
    w, area = network_and_areas(network)
    inverse = np.linalg.inv(np.eye(UNITS) - rho * w.matrix.toarray())
    is_panel = case.periods > 1
    unit_share = UNIT_SHARE * is_panel
    root = np.linalg.cholesky([[1, CORRELATION], [CORRELATION, 1]])

    # The last axis of the errors and the shifts holds the two equations.
    lasting = unit_share**0.5 * rng.normal(size=(UNITS, 1, 2))
    passing = (1 - unit_share) ** 0.5 * rng.normal(size=(UNITS, case.periods, 2))
    selection_error, outcome_error = np.moveaxis((lasting + passing) @ root.T, -1, 0)
    x, z = rng.normal(size=(2, UNITS, case.periods))
    shifts = rng.normal(0, [0.1, 0.5], (area.max() + 1, 2))[area, None]
    selection_shift, outcome_shift = np.moveaxis(shifts, -1, 0)

    def latent(mean: np.ndarray, error: np.ndarray) -> np.ndarray:
        if case.dependence == "lag":
            return inverse @ (mean + error)
        return mean + inverse @ error

    s = 1 * (latent(0.3 * x + 0.7 * z + selection_shift, selection_error) > 0)
    y = latent(0.5 * x + s * (case.kind == "treatment") + outcome_shift, outcome_error)
    unit, period = np.indices(x.shape)
    columns = {"id": unit, "t": period, "area": area[unit], "x": x, "z": z, "s": s, "y": y}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return Simulation(
        data=data,
        truth=pd.Series({("spatial", "rho_selection"): rho, ("spatial", "rho_outcome"): rho}),
        latent=data[[]],
        kind=case.kind,
        selection="s ~ x + z + C(area)",
        outcome=None if case.kind == "probit" else "y ~ x + C(area)",
        w=w,
        w_outcome=None,
        unit="id",
        time="t" if is_panel else None,
        dependence=(case.dependence, case.dependence),
    )


def data_sets(case: Case, seed: int) -> dict[str, Simulation]:
    """Simulate one model on each network and at each rho."""
    rng = np.random.default_rng(seed)
    return {
        f"{network}, {rho}": data_set(case, network, rho, rng) for network, rho in NETWORKS_AND_RHOS
    }


def design(case: Case) -> harness.Design:
    """Pair a model's data sets with the options of its fit."""
    options = SHORT | ({"method": case.method} if case.method else {})
    return harness.Design(partial(data_sets, case), {"fit": options})


def rows(studies: dict[str, spsel.montecarlo.Study]) -> harness.Rows:
    """Yield a row for each rho of each model on each network."""
    for name, study in studies.items():
        succeeded = study.fits[study.fits["error"].isna()]
        for (cell, _, term), rho in study.summary().xs("spatial", level="block").iterrows():
            fits = succeeded[succeeded["cell"] == cell]
            yield {
                "Case": name,
                "Network, ρ": cell,
                "Term": term,
                "Mean": f"{rho['mean']:.3f}",
                "Coverage": harness.coverage_of(rho),
                "s.e. / s.d.": f"{rho['se_ratio']:.2f}",
                "Warned": harness.warned(fits),
                "Fits": len(fits),
            }


STUDY = harness.Coverage(
    name="dummies",
    cases={name: design(case) for name, case in CASES.items()},
    replications=100,
    tables={"Coverage and warnings in %": rows},
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
