"""How often the warnings of lone clusters and of jumps fire on sound, simulated surveys."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness

ROWS = 800
TOWNS = 40
CONTINUOUS = ("x", "z", "age", "income")  # the regressors whose marginal effects are taken
SMOOTH = "log(income) + I(age^2) + pmax(age - 40, 0) + ifelse(x > 0, x^2, 0) + bs(z, df=4)"
# By name, the outcome's terms and the column of clusters.
SPECIFICATIONS = {
    "slopes, clustered": ("x + age + income + sector + rare", "town"),
    "slopes, by row": ("x + age + income + sector + rare", None),
    "a dummy for every cluster": ("x + age + C(town)", "town"),
    "districts of five clusters": ("x + age + C(district)", "town"),
    "regressors of the cluster": ("x + altitude + coastal", "town"),
    "curves and kinks": (f"{SMOOTH} + kids", "town"),
}
PHRASES = {"Lone cluster": "rests on a single", "Jump": "jumps"}  # by which each alarm is known


def survey(seed: int) -> pd.DataFrame:
    """Simulate a survey in towns that differ in size. Income is skewed, and rises with age."""
    rng = np.random.default_rng(seed)
    sizes = rng.lognormal(0, 0.5, TOWNS)
    town = rng.choice(TOWNS, ROWS, p=sizes / sizes.sum())
    x, z, selection_error, outcome_error = rng.normal(size=(4, ROWS))
    age = rng.integers(20, 65, ROWS)
    s = 1 * (0.3 * x + z + selection_error > 0)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "s": s,
            "y": s + x + outcome_error,
            "age": age,
            "town": town,
            "district": town // 5,
            "income": rng.lognormal(age / 30, 1),
            "sector": rng.choice(list("abcd"), ROWS, p=[0.1, 0.5, 0.37, 0.03]),
            "rare": 1 * (rng.random(ROWS) < 0.02),
            "kids": rng.poisson(1, ROWS),
            "altitude": rng.normal(size=TOWNS)[town],
            "coastal": 1 * (town % 5 == 0),
        }
    )


def alarms(terms: str, cluster: str | None, seed: int) -> dict[str, bool]:
    """Fit one survey and take its marginal effects, and say which alarms fired."""
    words = re.split(r"\W", terms)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = spsel.TreatmentSelection("s ~ x + z", f"y ~ {terms}", survey(seed))
        fit = model.fit("nlls", cluster=cluster, progress=False)
        fit.marginal_effects([name for name in CONTINUOUS if name in words])
    messages = " ".join(str(warning.message) for warning in caught)
    return {alarm: phrase in messages for alarm, phrase in PHRASES.items()}


STUDY = harness.Rates(
    name="postestimation-alarms",
    cases={
        name: partial(alarms, terms, cluster) for name, (terms, cluster) in SPECIFICATIONS.items()
    },
    replications=50,
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
