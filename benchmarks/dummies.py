"""Coverage of rho's 95% interval when the formulas hold dummies for areas of the network.

`groups` has 60 groups of 8 units, in 20 areas of three groups. `nearest` links each of 480 random
points to its 6 nearest, and cuts the square into 16 areas. Each area shifts both equations. A data
set in which an area has one state only, and which is therefore refused, counts as failed.
"""

import argparse
import functools
import warnings

import numpy as np
import pandas as pd

import spsel
from benchmarks.common import markdown, run_study, study_options
from spsel.simulate import Simulation

UNITS, CORRELATION, UNIT_SHARE = 480, 0.5, 0.4
SHORT = {"chains": 2, "warmup": 60, "draws": 240, "progress": False}

# By name, the kind of model, the dependence, the number of periods and the method.
CASES = {
    "probit-lag": ("probit", "lag", 1, None),
    "bayes-lag": ("treatment", "lag", 1, "bayes"),
    "twostep-lag": ("sample", "lag", 1, "twostep"),
    "twostep-error": ("treatment", "error", 1, "twostep"),
    "twostep-lag-panel": ("sample", "lag", 3, "twostep"),
    "twostep-error-panel": ("treatment", "error", 3, "twostep"),
}
CELLS = [("groups", 0.0), ("groups", 0.5), ("nearest", 0.5)]


@functools.cache
def network(name: str) -> tuple[spsel.Weights, np.ndarray]:
    """The weights, and each unit's area."""
    units = pd.DataFrame(np.random.default_rng(0).random((UNITS, 2)), columns=["x", "y"])
    units = units.assign(id=units.index, group=units.index // 8)
    if name == "groups":
        return spsel.Weights.from_groups(units, "id", "group"), units["group"].to_numpy() // 3
    area = 4 * (4 * units["x"]).astype(int) + (4 * units["y"]).astype(int)
    return spsel.Weights.from_coordinates(units, "x", "y", "id", k=6), area.to_numpy()


def one_cell(case: str, name: str, rho: float, rng: np.random.Generator) -> Simulation:
    (kind, dependence, periods, _), (w, area) = CASES[case], network(name)
    inverse = np.linalg.inv(np.eye(UNITS) - rho * w.matrix.toarray())
    share, root = (
        UNIT_SHARE * (periods > 1),
        np.linalg.cholesky([[1, CORRELATION], [CORRELATION, 1]]),
    )
    errors = share**0.5 * rng.normal(size=(UNITS, 1, 2))
    errors = (errors + (1 - share) ** 0.5 * rng.normal(size=(UNITS, periods, 2))) @ root.T
    x, z = rng.normal(size=(2, UNITS, periods))
    shifts = rng.normal(0, [0.1, 0.5], (area.max() + 1, 2))[area, None]

    def latent(mean: np.ndarray, e: int) -> np.ndarray:
        mean = mean + shifts[..., e]
        if dependence == "lag":
            return inverse @ (mean + errors[..., e])
        return mean + inverse @ errors[..., e]

    s = 1 * (latent(0.3 * x + 0.7 * z, 0) > 0)
    y = latent(0.5 * x + s * (kind == "treatment"), 1)
    unit, period = np.indices(x.shape)
    columns = {"id": unit, "t": period, "area": area[unit], "x": x, "z": z, "s": s, "y": y}
    data = pd.DataFrame({key: values.ravel() for key, values in columns.items()})
    truth = pd.Series({("spatial", f"rho_{block}"): rho for block in ("selection", "outcome")})
    formulas = "s ~ x + z + C(area)", None if kind == "probit" else "y ~ x + C(area)"
    keys = "id", "t" if periods > 1 else None
    return Simulation(
        data, truth, data[[]], kind, *formulas, w, None, *keys, dependence=(dependence,) * 2
    )


def cells(case: str, seed: int) -> dict[str, Simulation]:
    rng = np.random.default_rng(seed)
    return {f"{name}, {rho}": one_cell(case, name, rho, rng) for name, rho in CELLS}


def study(case: str, options: argparse.Namespace) -> spsel.montecarlo.Study:
    method = CASES[case][3]
    fit = SHORT | ({"method": method} if method else {})
    return run_study(f"dummies-{case}", functools.partial(cells, case), {case: fit}, options)


def main() -> None:
    parser = study_options(__doc__, 100)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options, rows = parser.parse_args(), []
    for case in options.cases:
        with warnings.catch_warnings(action="ignore", category=spsel.SpselWarning):
            done = study(case, options)
        summary = done.summary().xs("spatial", level="block")
        for (cell, _, term), own in summary.iterrows():
            fits = done.fits[(done.fits["cell"] == cell) & done.fits["error"].isna()]
            warned = np.mean(
                [bool(set(each) - {"ConvergenceWarning"}) for each in fits["warnings"]]
            )
            figures = f"{own['mean']:.3f}", f"{own['coverage']:.1%}", f"{own['se_ratio']:.2f}"
            rows.append([case, cell, term, *figures, f"{warned:.1%}", len(fits)])
    header = ["Case", "Network, ρ", "Term", "Mean", "Coverage", "s.e. / s.d.", "Warned", "Fits"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
