"""How often the checks of discrete outcomes reject, and the check for a curve, at the 1% level.

Each data set has 2,000 rows. The errors' correlation is 0.5, and a panel has 400 units, whose
effects are half of each error's variance. The faults are these:

skewed    the own noise is exponential
heavy     the own noise is t with 3 degrees of freedom
unequal   its s.d. is exp(0.4 q), for a regressor q
curve     the outcome's equation lacks the term 0.15 x²
"""

from functools import partial

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness
from spsel.estimators.error_findings import LEVEL

ROWS = 2000
FAULTS = ("none", "skewed", "heavy", "unequal", "curve")
# By name: the model, its left side, its options, and its method.
MODELS = {
    "binary": (spsel.TreatmentSelection, "binary", {"family": "probit"}, "ml"),
    "ordered": (spsel.SampleSelection, "ordered", {"family": "ordered"}, "ml"),
    "count": (spsel.TreatmentSelection, "count", {"family": "poisson"}, "ml"),
    "continuous": (spsel.TreatmentSelection, "y", {}, "twostep"),
    "binary panel": (
        spsel.TreatmentSelection,
        "binary",
        {"family": "probit", "unit": "unit", "time": "period", "mundlak": False},
        "ml",
    ),
}


def data_set(fault: str, is_panel: bool, seed: int) -> pd.DataFrame:
    """Simulate one latent outcome, and record it in each way."""
    rng = np.random.default_rng([seed, FAULTS.index(fault)])
    unit, period = np.divmod(np.arange(ROWS), 5)
    normals = rng.normal(size=(5, ROWS))
    if is_panel:
        normals = (normals + rng.normal(size=(5, ROWS // 5))[:, unit]) / np.sqrt(2)
    x, q, z, shared, noise = normals
    if fault == "skewed":
        noise = rng.exponential(size=ROWS) - 1
    elif fault == "heavy":
        noise = rng.standard_t(3, ROWS) / np.sqrt(3)
    elif fault == "unequal":
        noise = noise * np.exp(0.4 * q)

    s = 1 * (0.3 + 0.5 * x + 0.8 * z + shared > 0)
    y = 0.6 * (x + q) + 0.15 * x**2 * (fault == "curve") + 0.5 * shared + np.sqrt(0.75) * noise
    data = pd.DataFrame({"unit": unit, "period": period, "x": x, "q": q, "z": z, "s": s, "y": y})
    return data.assign(
        binary=1 * (y > 0),
        ordered=np.searchsorted([-0.7, 0.3, 1.3], y),
        count=rng.poisson(np.exp(np.minimum(1 + 0.6 * y, 12))),
    )


def trial(name: str, fault: str, seed: int) -> dict[str, bool]:
    """Fit one data set, and say which checks failed."""
    model, left, options, method = MODELS[name]
    data = data_set(fault, "unit" in options, seed)
    fit = model("s ~ x + q + z", f"{left} ~ x + q", data, **options).fit(method)
    return dict(fit.check()["p_value"] < LEVEL)


STUDY = harness.Rates(
    name="moment-checks",
    cases={
        f"{name}, {fault}": partial(trial, name, fault)
        for name in MODELS
        for fault in (FAULTS[:1] if "panel" in name else FAULTS)
    },
    replications=300,
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
