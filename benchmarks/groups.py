"""Coverage of the effect and the slope with ``groups=`` and no network, and how often fits warn.

Each data set has 2,000 rows in groups of one size. A group shifts both equations, by amounts that
go with its regressors. The effect and the slope are 1.
"""

import argparse
import functools
import warnings

import numpy as np
import pandas as pd

import spsel
from benchmarks.common import hardware, markdown, replicated
from benchmarks.family import SHORT

ROWS, SIZES = 2000, (4, 8, 20, 50)
JUDGED = [("outcome", "s"), ("outcome", "x")]


def draw(size: int, seed: int) -> pd.DataFrame:
    rng, group = np.random.default_rng([seed, size]), np.arange(ROWS) // size
    levels, (a, b) = rng.normal(size=(2, 2, ROWS // size))[..., group]
    (x, z), (u, own) = rng.normal(size=(2, ROWS)) + levels, rng.normal(size=(2, ROWS))
    s = 1 * (0.5 * x + 0.7 * z + [0.2, -0.3] @ levels + 0.5 * a + u > 0)
    y = s + x + levels.mean(0) + 0.4 * (a + b) + 0.5 * u + np.sqrt(0.75) * own
    return pd.DataFrame({"group": group, "x": x, "z": z, "s": s, "y": y})


def replicate(method: str, size: int, seed: int) -> list[float]:
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x", draw(size, seed), groups="group")
    fit = model.fit(method, **SHORT | {"draws": 300} if method == "bayes" else {})
    limits = fit.conf_int().loc[JUDGED].to_numpy()
    short = spsel.ConvergenceWarning if method == "bayes" else ()
    warned = any(not isinstance(alert, short) for alert in fit.warnings)
    return [*(low <= 1 <= high for low, high in limits), warned]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--methods", nargs="+", default=["twostep", "ml", "bayes"])
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", spsel.SpselWarning)
    for method in options.methods:
        rows.append([method])
        for size in options.sizes:
            work = functools.partial(replicate, method, size)
            found = replicated(f"groups-{method}-{size}", work, options.replications)
            rows[-1].append("{:.1f}, {:.1f} ({:.0f})".format(*100 * found.mean(0)))
    print(hardware(), markdown(["Method", *options.sizes], rows), sep="\n\n")


if __name__ == "__main__":
    main()
