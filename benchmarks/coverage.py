"""Coverage of the two-step's 95% intervals, under each kind of covariance."""

import functools
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import spsel
from benchmarks.common import markdown, panel, run_study, study_options
from spsel import simulate
from spsel._utils.precision import double_precision
from spsel.estimators.twostep import murphy_topel
from spsel.estimators.twostep.first_stage import fit_first_stage
from spsel.estimators.twostep.fit import COV_TYPES, TwoStep, problem_for

KINDS = ("sample", "treatment")


def ring(name: str, seed: int) -> dict[str, simulate.Simulation]:
    return {
        f"{kind} {name}": simulate.ding_egger(250, kind=kind, seed=seed, **panel(name))
        for kind in KINDS
    }


@functools.cache
def changing_network() -> dict[int, spsel.Weights]:
    """250 places, 200 of which are present in each of 4 periods, each with its 6 nearest."""
    places = pd.DataFrame(np.random.default_rng(0).random((250, 2)), columns=["east", "north"])
    present = (places.sample(200, random_state=period) for period in range(4))
    return {
        period: spsel.Weights.from_coordinates(each, "east", "north", k=6)
        for period, each in enumerate(present)
    }


def unbalanced(seed: int) -> dict[str, simulate.Simulation]:
    return {"unbalanced": simulate.on_weights(changing_network(), kind="treatment", seed=seed)}


def cross_section(seed: int) -> dict[str, simulate.Simulation]:
    return {"cross-section": simulate.ding_egger(500, 1, seed=seed)}


DESIGNS = {name: functools.partial(ring, name) for name in "aei"}
DESIGNS |= {"unbalanced": unbalanced, "cross-section": cross_section}


@double_precision
def every_covariance(cells: dict[str, simulate.Simulation], seed: int) -> dict[Any, Any]:
    """What ``fit(seed=seed, cov_type=...)`` returns, without repeating the shared steps."""
    results, first = {}, None
    for cell, simulation in cells.items():
        design = simulation.model().design
        problem = problem_for(design, padded_rows=False)
        first = first or fit_first_stage(problem, seed=seed)
        fit = TwoStep(problem, first, "auto")
        for kind in COV_TYPES:
            # "latent" is here for comparison only, and makes do with a coarser simulation.
            noise = 0.1 if kind == "latent" else murphy_topel.NOISE_TARGET
            with mock.patch.object(murphy_topel, "NOISE_TARGET", noise):
                results[cell, kind] = spsel.Results(fit.estimate(kind, seed), design, "twostep")
    return results


def report(summary: pd.DataFrame, counts: pd.DataFrame) -> str:
    coverage = 100 * summary["coverage"]
    default = coverage.xs(COV_TYPES[0], level="estimator")
    cells = list(default.index.unique("cell"))
    blocks = ["selection", "outcome", "spatial", "error"]
    labels = sorted(default.droplevel("cell").index.unique(), key=lambda x: blocks.index(x[0]))
    by_parameter = [
        [
            f"{block}: `{term}`",
            *(
                f"{default.get((cell, block, term), np.nan):.1f}".replace("nan", "")
                for cell in cells
            ),
        ]
        for block, term in labels
    ]

    def spread(values: pd.Series) -> str:
        return f"{values.mean():.1f} ({values.min():.1f}–{values.max():.1f})"

    by_kind = []
    for cell in cells:
        fits = counts.loc[cell, COV_TYPES[0]]
        ratio = summary["se_ratio"].loc[cell].loc[COV_TYPES[0]]
        by_kind.append(
            [
                cell,
                *(spread(coverage.loc[cell].loc[kind]) for kind in COV_TYPES),
                f"{ratio.min():.2f}–{ratio.max():.2f}",
                " / ".join(f"{fits[kind]:.0f}" for kind in ("converged", "unconverged", "failed")),
            ]
        )
    kinds = [f"`{kind}`" for kind in COV_TYPES]
    header = ["Design", *kinds, "s.e. / s.d.", "Converged / not / failed"]
    return markdown(header, by_kind) + "\n" + markdown(["Parameter", *cells], by_parameter)


def main() -> None:
    parser = study_options(__doc__, 500)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options = parser.parse_args()
    studies = [
        run_study(f"coverage-{name}", DESIGNS[name], every_covariance, options)
        for name in options.designs
    ]
    summary = pd.concat(study.summary() for study in studies)
    print(report(summary, pd.concat(study.counts() for study in studies)))


if __name__ == "__main__":
    main()
