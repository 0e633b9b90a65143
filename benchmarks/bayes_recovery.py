"""Bias, RMSE and coverage of the joint posterior over data sets of both papers' designs."""

from functools import partial

import spsel
from benchmarks import harness
from benchmarks.designs import PAPER_PANELS
from spsel import simulate

ALGORITHM_1 = {"algorithm": 1, "prior": "paper", "warmup": 300, "draws": 1500}
SAMPLERS = {
    "default": {},
    "Algorithm 1": ALGORITHM_1,
    "Algorithm 1, printed step": ALGORITHM_1 | {"imputation": "marginal"},
}


def all_samplers(simulation: simulate.Simulation, seed: int) -> dict[str, spsel.Results]:
    """Fit one model by the default sampler, and by Doğan and Taşpınar's."""
    model = simulation.model()
    return {
        name: model.fit("bayes", seed=seed, progress=False, **options)
        for name, options in SAMPLERS.items()
    }


GROUPS = harness.Design(
    partial(simulate.dogan_taspinar, network_seed=0), {"samplers": all_samplers}
)
TREATMENT = harness.Design(
    partial(simulate.ding_egger, kind="treatment", **PAPER_PANELS["i"]),
    {"default": {"method": "bayes"}},
)
STUDIES = [
    harness.Coverage(name="bayes-recovery", cases={"groups": GROUPS}, replications=100),
    harness.Coverage(name="bayes-recovery", cases={"treatment": TREATMENT}, replications=200),
]

if __name__ == "__main__":
    harness.main(__doc__, *STUDIES, aliases=["--study"])
