"""Coverage of every parameter in panels with random effects, a past, or a treatment that is kept.

Each data set has 160 units in 6 periods, from `spsel.simulate.on_weights`. Under the absorbing
treatment about an eighth of the units enter treated. The last column says how often a likelihood's
check of serial correlation fails, which sends a default fit on to the posterior, or refuses it.

A likelihood skips the profiles that a weak instrument calls for, which take fifteen times as long
as the fit. It is so judged by Wald intervals, which then cover less.
"""

from functools import partial
from typing import Any
from unittest import mock

import spsel
from benchmarks import harness
from benchmarks.designs import SHORT_CHAINS, nearest_six
from benchmarks.family import UNLINKED, WITH_A_PAST, judged
from spsel.estimators import profiles
from spsel.estimators.error_findings import LEVEL
from spsel.simulate import Simulation

UNPOOLED = {"method": "ml", "pooled": False}
SAMPLED = {"method": "bayes"} | SHORT_CHAINS
# The options of the simulator, and those of the fit.
CASES = {
    "absorbing-ml": (WITH_A_PAST["absorbing"] | UNLINKED, UNPOOLED),
    "absorbing-bayes": (WITH_A_PAST["absorbing"] | UNLINKED, SAMPLED),
    "absorbing-network-bayes": (WITH_A_PAST["absorbing"], SAMPLED),
    "dynamic-ml": (WITH_A_PAST["dynamic"] | UNLINKED, UNPOOLED),
    "sample-ml": ({"kind": "sample", "n_periods": 6} | UNLINKED, UNPOOLED),
}


def data_set(options: dict[str, Any], seed: int) -> Simulation:
    """Simulate one data set."""
    return spsel.simulate.on_weights(nearest_six(160), seed=seed, **{"kind": "treatment"} | options)


class Fit:
    """A fit as `spsel.montecarlo` reads one, whose only warning is of serial correlation."""

    def __init__(self, options: dict[str, Any], simulation: Simulation, seed: int) -> None:
        network = {} if simulation.truth["spatial"].any() else {"w": None}
        # A posterior keeps the ideal law, so that a chance alarm compiles no other sampler.
        law = {"errors": spsel.Errors()} if options["method"] == "bayes" else {}
        with mock.patch.object(profiles, "for_weak_instrument", lambda estimate, _: estimate):
            fit = simulation.model(**network, **law).fit(seed=seed, **options)
        self.params = fit.params
        self.bse = fit.bse
        self.conf_int = fit.conf_int
        self.converged = fit.converged or fit.method == "bayes"  # whose short chains all count
        serial = fit.details.get("checks", {}).get("serial")
        has_failed = fit.method == "ml" and serial and serial["p_value"] < LEVEL
        self.warnings = [spsel.SpecificationWarning("serial")] if has_failed else []


def range_rows(studies: dict[str, spsel.montecarlo.Study]) -> harness.Rows:
    """Yield for each case the range of coverage in each block of parameters."""
    for name, study in studies.items():
        ranges = dict.fromkeys(("selection", "outcome", "spatial", "error"), "")
        for block, coverage in judged(study)["coverage"].groupby(level="block"):
            ranges[str(block)] = f"{100 * coverage.min():.1f}–{100 * coverage.max():.1f}"
        counts = {"Fits / failed": f"{len(study.fits)} / {harness.failed(study.fits)}"}
        yield {"Case": name, **ranges, **counts, "Serial alarm": harness.warned(study.fits)}


STUDY = harness.Coverage(
    name="panels",
    cases={
        name: harness.Design(partial(data_set, simulated), {"fit": partial(Fit, options)})
        for name, (simulated, options) in CASES.items()
    },
    replications=200,
    tables={"Coverage in %": range_rows},
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
