"""CPU time for each effective draw with `Errors`, over that with the ideal law on the same data."""

from functools import partial

import pandas as pd

import spsel
from benchmarks import harness, rough
from benchmarks.common import Clock

DATA_SETS = 3
CHAINS = 2
DRAWS = 1000
# By the kind of rough panel, the law that suits it.
LAWS = {
    "heavy": spsel.Errors(tails="t"),
    "unequal": spsel.Errors(tails="t", variance="~ x + I(x**2)"),
    "serial": spsel.Errors(serial="ar1"),
}


def costs(kind: str, errors: spsel.Errors) -> pd.DataFrame:
    """Return for each data set the CPU seconds of a draw, and of two kinds of effective draw."""
    models = [rough.panel(kind, seed).model(errors=errors) for seed in range(DATA_SETS)]
    models[0].fit("bayes", chains=CHAINS, draws=8, warmup=0)  # compiles

    rows = []
    for model in models:
        clock = Clock()
        effective = model.fit("bayes", chains=CHAINS, draws=DRAWS, warmup=60).diagnostics["ess"]
        seconds = clock.read()["cpu"]
        rows.append(
            {
                "A draw": seconds / (CHAINS * DRAWS),
                "The effect": seconds / effective["outcome", "s"],
                "The slowest parameter": seconds / effective.min(),
            }
        )
    return pd.DataFrame(rows)


def relative_costs(kind: str) -> harness.Figures:
    """Return the median costs under the law that suits a panel, over those under the ideal law."""
    ratios = costs(kind, LAWS[kind]) / costs(kind, spsel.Errors())
    return {"Errors": f"`{LAWS[kind]}`", **ratios.median().round(1)}


STUDY = harness.Timing(
    name="errors-cost", cases={kind: partial(relative_costs, kind) for kind in LAWS}
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
