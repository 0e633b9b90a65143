"""CPU time for each effective draw with `Errors`, over that with the ideal law on the same data."""

import warnings

import numpy as np

import spsel
from benchmarks.common import Clock, markdown
from benchmarks.rough import panel

CASES = {
    "heavy": spsel.Errors(tails="t"),
    "unequal": spsel.Errors("t", "~ x + I(x**2)"),
    "serial": spsel.Errors(serial="ar1"),
}
DATA_SETS, DRAWS = 3, 1000


def costs(kind: str, errors: spsel.Errors) -> np.ndarray:
    """For each data set, of a draw, an effective draw of the effect, and one of the slowest."""
    models = [panel(kind, seed).model(errors=errors) for seed in range(DATA_SETS)]
    models[0].fit("bayes", chains=2, draws=8, warmup=0)  # compiles
    found = []
    for model in models:
        clock = Clock()
        ess = model.fit("bayes", chains=2, draws=DRAWS, warmup=60).diagnostics["ess"]
        found.append(clock.read()["cpu"] / np.array([2 * DRAWS, ess["outcome", "s"], ess.min()]))
    return np.array(found)


def main() -> None:
    warnings.simplefilter("ignore", spsel.SpselWarning)
    rows = [
        [
            f"`{errors}`",
            *np.median(costs(kind, errors) / costs(kind, spsel.Errors()), axis=0).round(1),
        ]
        for kind, errors in CASES.items()
    ]
    print(markdown(["Errors", "A draw", "The effect", "The slowest parameter"], rows))


if __name__ == "__main__":
    main()
