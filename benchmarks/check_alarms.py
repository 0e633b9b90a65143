"""How often the checks of the errors fail, and warn, in fits that have no posterior."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import spsel
from benchmarks import harness
from spsel.estimators.error_findings import LEVEL
from spsel.simulate import Simulation, ding_egger, on_weights


class Case(NamedTuple):
    """A simulator of sound data, and how they are fitted."""

    simulate: Callable[..., Simulation]
    method: str
    has_network: bool = False


unlinked_panel = partial(ding_egger, rho_selection=0, rho_outcome=0)
unlinked_section = partial(on_weights, ding_egger(500).w, rho_selection=0, rho_outcome=0)
CASES = {
    "sample, two-step": Case(partial(unlinked_panel, 500, 1), "twostep"),
    "sample, ML": Case(partial(unlinked_panel, 500, 1), "ml"),
    "treatment, ML, correlation 0.9": Case(
        partial(unlinked_panel, 500, 1, kind="treatment", correlation=0.9), "ml"
    ),
    "censored treatment, ML": Case(
        partial(unlinked_section, kind="treatment", family=spsel.Censored(lower=1)), "ml"
    ),
    "interval sample, ML": Case(partial(unlinked_section, bands=[0, 1, 2, 3]), "ml"),
    "sample panel, ML": Case(partial(unlinked_panel, 200, 5), "ml"),
    "spatial panel, two-step": Case(partial(ding_egger, 200, 5), "twostep", has_network=True),
}


def alarms(name: str, is_unequal: bool, seed: int) -> dict[str, bool]:
    """Fit one data set, and say which checks failed, whether any did, and whether it warned."""
    case = CASES[name]
    simulation = case.simulate(seed=seed)
    data = simulation.data
    if is_unequal:
        scale = simulation.truth["error", "sigma"] * (data["x1"] / data["x1"].std())
        noise = np.random.default_rng(seed).normal(size=len(data))
        data = data.assign(y=data["y"] + scale * noise)

    w = simulation.w if case.has_network else None
    fit = simulation.model(data=data, w=w).fit(case.method)
    failed = fit.check()["p_value"] < LEVEL
    warned = any("outcome's errors" in str(alert) for alert in fit.warnings)
    return {"any": failed.any(), "warned": warned, **failed}


def study(is_unequal: bool = False) -> harness.Rates:
    """Declare the study, on sound data or with unequal noise added."""
    return harness.Rates(
        name="check-alarms-unequal" if is_unequal else "check-alarms",
        cases={name: partial(alarms, name, is_unequal) for name in CASES},
        replications=300,
    )


def main() -> None:
    parser = harness.parser(__doc__, study())
    parser.add_argument("--unequal", action="store_true", help="add noise that grows with x1")
    options = parser.parse_args()
    harness.publish(study(options.unequal), options)


if __name__ == "__main__":
    main()
