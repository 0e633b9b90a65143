"""Effective draws a CPU second of the slowest parameter, on the electrification data.

The model has the paper's controls. Each figure is the median over whole default fits, once
compiled. Only public names are used, so with an older spsel first on the path this measures that
one.
"""

import pandas as pd

from benchmarks import electrification, harness
from benchmarks.common import Clock, table

SEEDS = 3


def effective_draws() -> harness.Figures:
    """Time a default fit for each seed, and return the medians."""
    data = table("electrification.csv")
    model = electrification.model(data, w=electrification.neighbours(data))
    model.fit("bayes", draws=8, warmup=0)  # compiles

    runs = []
    for seed in range(SEEDS):
        clock = Clock()
        fit = model.fit("bayes", seed=seed)
        seconds = clock.read()["cpu"]
        effective = fit.diagnostics["ess"].min()
        runs.append(
            {
                "CPU seconds": seconds,
                "Inefficiency": len(fit.draws) / effective,
                "Effective draws a CPU second": effective / seconds,
            }
        )
    return pd.DataFrame(runs).median().to_dict()


STUDY = harness.Timing(name="bayes-speed", cases={"electrification": effective_draws})

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
