"""Coverage of the treatment's effect by the strength of the instrument, and how often fits warn.

Each data set has 1,000 rows, an effect of 1 and errors with a correlation of 0.5. The outcome's
error is normal, or skewed, or its equation lacks a small curve in x. F and the share from the
shape are medians. The Anderson-Rubin set comes from `instrumental()`.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd

import spsel
from benchmarks.common import hardware, markdown

ROWS = 1000
STRENGTHS = (0.03, 0.1, 0.2, 0.5)
FAULTS = ("none", "skewed", "curve")
EFFECT = "outcome", "s"


def draw(strength: float, fault: str, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x, z, u, own = rng.normal(size=(4, ROWS))
    if fault == "skewed":
        own = (rng.chisquare(8, ROWS) - 8) / 4
    s = 1 * (0.3 + 0.5 * x + strength * z + u > 0)
    y = s + x + 0.1 * x**2 * (fault == "curve") + 0.5 * u + np.sqrt(0.75) * own
    return pd.DataFrame({"x": x, "z": z, "s": s, "y": y})


def replicate(strength: float, fault: str, seed: int) -> list[float]:
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x", draw(strength, fault, seed))
    steps, ml = (model.fit(method, progress=False) for method in ("twostep", "ml"))
    intervals = [fit.conf_int().loc[EFFECT] for fit in (steps, ml)]
    profile = ml.conf_int(method="profile", terms=[EFFECT]) if ml.converged else ml.conf_int()
    intervals += [profile.loc[EFFECT], steps.instrumental()[["lower", "upper"]]]
    warned = [
        any(isinstance(alert, spsel.IdentificationWarning) for alert in fit.warnings)
        for fit in (steps, ml)
    ]
    strengths = steps.identification().loc[["excluded_f", "shape_share"], "statistic"]
    return [*strengths, *(low <= 1 <= high for low, high in intervals), *warned]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    count, rows = parser.parse_args().replications, []
    warnings.simplefilter("ignore", spsel.SpselWarning)
    for fault in FAULTS:
        for strength in STRENGTHS:
            found = np.array([replicate(strength, fault, seed) for seed in range(count)])
            f, share = np.median(found[:, :2], axis=0)
            rates = [f"{100 * rate:.0f}" for rate in found[:, 2:].mean(axis=0)]
            rows.append([fault, f"{f:.1f}", f"{share:.2f}", *rates])
            print(*rows[-1], file=sys.stderr)
    header = ["Fault", "F", "Share", "Two-step", "ML, Wald", "ML, profile", "Anderson-Rubin"]
    print(hardware(), markdown([*header, "Two-step warns", "ML warns"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
