"""Skewed own noise: what the default posterior and ML cover, and how often the skew is added.

Each data set is a treatment model of 1,000 rows, with an effect of 1 and errors whose correlation
is 0.5. The own noise is normal, or chi-squared with a skewness of 1, which no skew-normal has. The
instrument's F is about 110 if it is strong, and about 22 if it is modest.
"""

from functools import partial

import spsel
from benchmarks import harness
from benchmarks.identification import EFFECT, data_set

STRENGTHS = {"strong": 0.5, "modest": 0.2}
CHAINS = {"chains": 2, "warmup": 150, "draws": 450, "progress": False}


def trial(fault: str, strength: float, seed: int) -> dict[str, bool]:
    """Say which fits cover the effect, and what the default posterior added to its errors."""
    model = partial(
        spsel.TreatmentSelection, "s ~ x + z", "y ~ x", data_set(False, fault, strength, seed)
    )
    fits = {"Default bayes": model().fit("bayes", **CHAINS), "Normal ML": model().fit("ml")}
    if fault == "skewed":
        fits["Skewed ML"] = model(errors=spsel.Errors(skewed=True)).fit("ml")

    events = {}
    for name, fit in fits.items():
        lower, upper = fit.conf_int().loc[EFFECT]
        events[f"{name} covers"] = lower <= 1 <= upper
    added = {addition["check"] for addition in fits["Default bayes"].details.get("widened", [])}
    return events | {
        f"Added {check}": check in added for check in ("skewness", "tails", "variance")
    }


STUDY = harness.Rates(
    name="skewed",
    cases={
        **{f"skewed, {name}": partial(trial, "skewed", size) for name, size in STRENGTHS.items()},
        "normal, strong": partial(trial, "none", STRENGTHS["strong"]),
    },
    replications=100,
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
