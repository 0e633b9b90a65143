"""How often the two tests of no selection reject a true null at 5%, after ML on 500 rows.

The errors are independent. The excluded regressor has a coefficient of 0.1 (weak) or 1 (strong),
and F is its mean Wald statistic. A fit that finds no maximum has neither test, and is left out.
"""

from functools import partial

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness

ROWS = 500
LEVEL = 0.05
MODELS = {"treatment": spsel.TreatmentSelection, "sample": spsel.SampleSelection}
STRENGTHS = {"weak": 0.1, "strong": 1.0}
TESTS = ("Wald", "Likelihood ratio")


def trial(model: type, strength: float, seed: int) -> dict[str, float]:
    """Return the excluded regressor's F, and whether each test rejects. NaN without a maximum."""
    x, z, selection_error, outcome_error = np.random.default_rng(seed).normal(size=(4, ROWS))
    s = 1 * (0.5 * x + strength * z + selection_error > 0)
    data = pd.DataFrame({"x": x, "z": z, "s": s, "y": s + x + outcome_error})
    fit = model("s ~ x + z", "y ~ x", data).fit("ml", progress=False)
    if not fit.converged:
        return dict.fromkeys(("F", *TESTS), np.nan)

    taus = [(block, term) for block, term in fit.params.index if term.startswith("tau")]
    return {
        "F": fit.tvalues["selection", "z"] ** 2,
        "Wald": fit.wald_test(taus).pvalue < LEVEL,
        "Likelihood ratio": fit.test_no_selection().pvalue < LEVEL,
    }


def rows(results: dict[str, pd.DataFrame]) -> harness.Rows:
    """Yield a row for each model and strength of the excluded regressor."""
    for name, trials in results.items():
        yield {
            "Model, excluded": name,
            "F": f"{trials['F'].mean():.0f}",
            "Fits": trials["Wald"].count(),
            **{test: harness.Rate.of(trials[test]) for test in TESTS},
        }


STUDY = harness.Rates(
    name="no-selection-size",
    cases={
        f"{kind}, {label}": partial(trial, model, strength)
        for kind, model in MODELS.items()
        for label, strength in STRENGTHS.items()
    },
    replications=400,
    tables={"Rejections in %": rows},
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
