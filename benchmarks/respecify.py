"""What a change of specification costs, against the same fit again, on the electrification data.

The first model has 3 controls and 6 nearest neighbours. Each change then gives a shape of data that
the process has not seen. No program comes from the disk.
"""

from functools import partial

import numpy as np

import spsel
from benchmarks import electrification, harness
from benchmarks.common import Clock, table

METHODS = ("twostep", "bayes")
CHANGES = {
    **{f"{count} controls": {"count": count} for count in (4, 5, 6, 7)},
    **{f"{share:.0%} fewer rows": {"dropped": share} for share in (0.01, 0.02, 0.05, 0.1)},
}


def measure(method: str) -> harness.Figures:
    """Time each change from the data frame to the summary, when it is new and then again."""
    data = table("electrification.csv")
    w = electrification.neighbours(data)

    def timed_fit(count: int = 3, dropped: float = 0.0) -> dict[str, float]:
        controls = " + ".join(data.loc[:, "base_hhpovrate0":].columns[:count])
        selection = f"T ~ mean_grad_new + {controls}"
        outcome = f"d_prop_emp_f ~ {controls}"
        kept = data.sample(frac=1 - dropped, random_state=0).sort_index()
        clock = Clock()
        model = spsel.TreatmentSelection(selection, outcome, kept, unit="spcode", w=w)
        str(model.fit(method).summary())
        return clock.read()

    timed_fit()
    return {
        name: {"new": timed_fit(**change), "again": timed_fit(**change)}
        for name, change in CHANGES.items()
    }


def rows(clock: str, results: dict[str, harness.Figures]) -> harness.Rows:
    """Yield each change's seconds on the "wall" or the "cpu" clock, and then the median ratios."""
    ratios: dict[str, list[float]] = {method: [] for method in results}
    for change in CHANGES:
        row = {"Change": change}
        for method, timings in results.items():
            new = timings[change]["new"][clock]
            again = timings[change]["again"][clock]
            ratios[method].append(new / again)
            row[method] = f"{new:.2f} / {again:.2f} = {new / again:.2f}"
        yield row
    yield {"Change": "Median", **{method: f"{np.median(ratios[method]):.2f}" for method in results}}


def study(clock: str = "cpu") -> harness.Timing:
    """Declare the study, with a table of this clock's seconds."""
    return harness.Timing(
        name="respecify",
        cases={method: partial(measure, method) for method in METHODS},
        own_processes=True,
        stored_programs=False,
        tables={f"A new fit over the same again, in {clock} seconds": partial(rows, clock)},
    )


def main() -> None:
    parser = harness.parser(__doc__, study(), aliases=["--method"])
    parser.add_argument("--clock", choices=("wall", "cpu"), default="cpu")
    options = parser.parse_args()
    harness.publish(study(options.clock), options)


if __name__ == "__main__":
    main()
