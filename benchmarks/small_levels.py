"""Bias and coverage with fixed effects for small levels in both equations, and no network.

Each data set has 2,000 rows in levels of one size. A level's effects go with its means of both
regressors, and with each other. The effect and the slope are 1, and the errors' correlation is 0.5.
The marginal effect is that of the excluded regressor on the chance of selection. A cell is the
bias, and in brackets the percent of 95% intervals that cover.
"""

import argparse
import functools
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import spsel
from benchmarks.common import hardware, markdown, replicated

ROWS = 2000
SIZES = (2, 4, 25)
WITH_MARGINAL_EFFECT = 100  # data sets of a cell
MODELS = {"sample": spsel.SampleSelection, "treatment": spsel.TreatmentSelection}
TRUTH = {("outcome", "s"): 1.0, ("outcome", "x"): 1.0, ("error", "correlation"): 0.5}
HEADER = ["Model", "Rows in a level", "Effect", "Slope", "Correlation", "Marginal effect"]


def draw(size: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng([seed, size])
    x, z, in_selection, noise = rng.normal(size=(4, ROWS // size, size))
    of_x, of_z, first, second = rng.normal(size=(4, ROWS // size, 1))
    x += 0.7 * of_x
    z += 0.7 * of_z
    index = 0.5 * x + z + 0.3 * of_x - 0.3 * of_z + 0.7 * first
    s = 1 * (index + in_selection > 0)
    effect = 0.5 * (of_x + of_z + first + second)
    y = s + x + effect + 0.5 * in_selection + np.sqrt(0.75) * noise
    columns = {"k": np.indices(x.shape)[0], "x": x, "z": z, "s": s, "y": y, "index": index}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def replicate(method: str, kind: str, size: int, seed: int) -> list[float]:
    """The four errors, whether each is covered, and whether the fit warned."""
    data = draw(size, seed)
    fit = MODELS[kind]("s ~ x + z | k", "y ~ x | k", data).fit(method)
    table = fit.conf_int().set_axis(["lower", "upper"], axis=1).assign(estimate=fit.params)
    rows = np.vstack([table.reindex(TRUTH), np.full(3, np.nan)])
    if seed < WITH_MARGINAL_EFFECT:
        rows[-1] = fit.marginal_effects("z").loc[("probability", "z", "total"), table.columns]
    lower, upper, errors = rows.T - [*TRUTH.values(), stats.norm.pdf(data["index"]).mean()]
    is_covered = np.where(np.isnan(errors), np.nan, (lower <= 0) & (upper >= 0))
    return [*errors, *is_covered, bool(fit.warnings)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=["twostep", "ml"], default="twostep")
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    options = parser.parse_args()
    warnings.simplefilter("ignore", spsel.SpselWarning)
    rows = []
    for kind in MODELS:
        for size in options.sizes:
            work = functools.partial(replicate, options.method, kind, size)
            name = f"small-levels-{options.method}-{kind}-{size}"
            means = pd.DataFrame(replicated(name, work, options.replications)).mean().to_numpy()
            biases, coverages, (warned,) = np.split(means, [4, 8])
            cells = [
                "" if np.isnan(bias) else f"{bias:.3f} ({100 * coverage:.1f})"
                for bias, coverage in zip(biases, coverages, strict=True)
            ]
            rows.append([kind, size, *cells, f"{100 * warned:.0f}"])
    print(hardware(), markdown([*HEADER, "Percent that warn"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
