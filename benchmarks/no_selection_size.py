"""How often the two tests of no selection reject a true null at 5%, after ML on 500 rows.

The errors are independent. The excluded regressor has a coefficient of 0.1 (weak) or 1 (strong),
and F is its mean Wald statistic. A fit that finds no maximum has neither test, and is left out.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import spsel
from benchmarks.common import hardware, markdown

ROWS = 500
MODELS = (spsel.TreatmentSelection, spsel.SampleSelection)
STRENGTHS = {"weak": 0.1, "strong": 1.0}


def replicate(model: type, strength: float, seed: int) -> tuple[float, bool, bool] | None:
    """F, and whether the Wald test and the likelihood ratio reject."""
    x, z, u, v = np.random.default_rng(seed).normal(size=(4, ROWS))
    s = 1 * (0.5 * x + strength * z + u > 0)
    data = pd.DataFrame({"x": x, "z": z, "s": s, "y": s + x + v})
    fit = model("s ~ x + z", "y ~ x", data).fit("ml", progress=False)
    if not fit.converged:
        return None
    wald = fit.wald_test([label for label in fit.params.index if label[1].startswith("tau")])
    ratio = fit.test_no_selection()
    return fit.tvalues["selection", "z"] ** 2, wald.pvalue < 0.05, ratio.pvalue < 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    count, rows = parser.parse_args().replications, []
    warnings.simplefilter("ignore", spsel.SpselWarning)
    for model in MODELS:
        for name, strength in STRENGTHS.items():
            runs = [replicate(model, strength, seed) for seed in range(count)]
            found = np.array([run for run in runs if run is not None])
            means, errors = found.mean(axis=0), stats.sem(found)
            rates = [f"{100 * means[j]:.1f} ({100 * errors[j]:.1f})" for j in (1, 2)]
            rows.append([model.__name__, name, f"{means[0]:.0f}", len(found), *rates])
            print(*rows[-1], file=sys.stderr)
    header = ["Model", "Excluded", "F", "Fits", "Wald, % (s.e.)", "Likelihood ratio, % (s.e.)"]
    print(hardware(), markdown(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
