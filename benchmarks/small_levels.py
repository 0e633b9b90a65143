"""Bias and coverage with fixed effects for small levels in both equations, and no network.

Each data set has 2,000 rows in levels of one size. A level's effects go with its means of both
regressors, and with each other. The effect and the slope are 1, and the errors' correlation is 0.5.
The marginal effect is that of the excluded regressor on the chance of selection.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import spsel
from benchmarks import harness

ROWS = 2000
SIZES = (2, 4, 25)
WITH_MARGINAL_EFFECT = 100  # data sets of a case
MODELS = {"sample": spsel.SampleSelection, "treatment": spsel.TreatmentSelection}
# By heading, a parameter's label and its true value.
PARAMETERS = {
    "Effect": (("outcome", "s"), 1.0),
    "Slope": (("outcome", "x"), 1.0),
    "Correlation": (("error", "correlation"), 0.5),
}
MARGINAL = "Marginal effect"


def data_set(size: int, seed: int) -> pd.DataFrame:
    """Simulate levels ``k`` of this size. The column ``index`` is selection's true index."""
    rng = np.random.default_rng([seed, size])
    x, z, selection_error, noise = rng.normal(size=(4, ROWS // size, size))
    x_level, z_level, shared_shift, outcome_shift = rng.normal(size=(4, ROWS // size, 1))
    x += 0.7 * x_level
    z += 0.7 * z_level
    index = 0.5 * x + z + 0.3 * x_level - 0.3 * z_level + 0.7 * shared_shift
    s = 1 * (index + selection_error > 0)
    level_effect = 0.5 * (x_level + z_level + shared_shift + outcome_shift)
    y = s + x + level_effect + 0.5 * selection_error + np.sqrt(0.75) * noise
    level, _ = np.indices(x.shape)
    columns = {"k": level, "x": x, "z": z, "s": s, "y": y, "index": index}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def judge(heading: str, estimated: pd.Series, truth: float) -> dict[str, float]:
    """Return the error of an ``estimate``, and whether ``lower`` and ``upper`` cover the truth."""
    if np.isnan(estimated["estimate"]):
        return {}
    return {
        f"{heading}: error": estimated["estimate"] - truth,
        f"{heading}: covered": estimated["lower"] <= truth <= estimated["upper"],
    }


def trial(method: str, kind: str, size: int, seed: int) -> dict[str, float]:
    """Return each estimate's error, whether its interval covers, and whether the fit warned."""
    data = data_set(size, seed)
    fit = MODELS[kind]("s ~ x + z | k", "y ~ x | k", data).fit(method)
    estimates = fit.conf_int().set_axis(["lower", "upper"], axis=1).assign(estimate=fit.params)

    numbers: dict[str, float] = {"warned": bool(fit.warnings)}
    for heading, (label, truth) in PARAMETERS.items():
        if label in estimates.index:
            numbers |= judge(heading, estimates.loc[label], truth)
    if seed < WITH_MARGINAL_EFFECT:
        marginal = fit.marginal_effects("z").loc["probability", "z", "total"]
        numbers |= judge(MARGINAL, marginal, stats.norm.pdf(data["index"]).mean())
    return numbers


def rows(results: dict[str, pd.DataFrame]) -> harness.Rows:
    """Yield a row for each model and size of the levels."""
    for name, trials in results.items():
        cells = dict.fromkeys([*PARAMETERS, MARGINAL], "")
        for heading in cells:
            if f"{heading}: error" in trials:
                coverage = harness.Rate.of(trials[f"{heading}: covered"])
                cells[heading] = f"{coverage} ({trials[f'{heading}: error'].mean():.3f})"
        yield {"Model, rows in a level": name, **cells, "Warned": harness.Rate.of(trials["warned"])}


def study(method: str = "twostep", sizes: Sequence[int] = SIZES) -> harness.Rates:
    """Declare the study of one method, with levels of these sizes."""
    return harness.Rates(
        name=f"small-levels-{method}",
        cases={
            f"{kind}, {size}": partial(trial, method, kind, size)
            for kind in MODELS
            for size in sizes
        },
        replications=300,
        tables={"Coverage in % (bias)": rows},
    )


def main() -> None:
    parser = harness.parser(__doc__, study())
    parser.add_argument("--method", choices=["twostep", "ml"], default="twostep")
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    options = parser.parse_args()
    harness.publish(study(options.method, options.sizes), options)


if __name__ == "__main__":
    main()
