"""Coverage of the effect and the slope with ``groups=`` and no network, and how often fits warn.

Each data set has 2,000 rows in groups of one size. A group shifts both equations, by amounts that
go with its regressors. The effect and the slope are 1.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness
from benchmarks.designs import SHORT_CHAINS

ROWS = 2000
SIZES = (4, 8, 20, 50)
METHODS = ("twostep", "ml", "bayes")
JUDGED = {"Effect covered": ("outcome", "s"), "Slope covered": ("outcome", "x")}


def data_set(size: int, seed: int) -> pd.DataFrame:
    """Simulate a treatment model in groups of this size."""
    rng = np.random.default_rng([seed, size])
    group = np.arange(ROWS) // size
    group_means, shifts = rng.normal(size=(2, 2, ROWS // size))[..., group]
    selection_shift, outcome_shift = shifts
    x, z = rng.normal(size=(2, ROWS)) + group_means
    selection_error, noise = rng.normal(size=(2, ROWS))
    index = 0.5 * x + 0.7 * z + [0.2, -0.3] @ group_means + 0.5 * selection_shift
    s = 1 * (index + selection_error > 0)
    mean = s + x + group_means.mean(axis=0) + 0.4 * (selection_shift + outcome_shift)
    y = mean + 0.5 * selection_error + np.sqrt(0.75) * noise
    return pd.DataFrame({"group": group, "x": x, "z": z, "s": s, "y": y})


def trial(method: str, size: int, seed: int) -> dict[str, bool]:
    """Say which intervals of one fit cover, and whether it warns of more than short chains."""
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data_set(size, seed), groups="group")
    is_sampled = method == "bayes"
    options = SHORT_CHAINS | {"draws": 300} if is_sampled else {}
    fit = model.fit(method, **options)

    events = {}
    for heading, label in JUDGED.items():
        lower, upper = fit.conf_int().loc[label]
        events[heading] = lower <= 1 <= upper
    excused = spsel.ConvergenceWarning if is_sampled else ()
    events["Warned"] = any(not isinstance(alert, excused) for alert in fit.warnings)
    return events


def study(methods: Sequence[str] = METHODS, sizes: Sequence[int] = SIZES) -> harness.Rates:
    """Declare the study of these methods and sizes of groups."""
    cases = {
        f"{method}-{size}": partial(trial, method, size) for method in methods for size in sizes
    }
    return harness.Rates(name="groups", cases=cases, replications=200)


def main() -> None:
    parser = harness.parser(__doc__, study())
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    options = parser.parse_args()
    harness.publish(study(options.methods, options.sizes), options)


if __name__ == "__main__":
    main()
