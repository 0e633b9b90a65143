"""Gibbs against NUTS, which share a density and nothing else, on small models with a network.

Each row gives the largest difference between their posterior means, in Monte Carlo errors, and
the range of the ratio of their standard deviations.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

import spsel
from benchmarks import harness
from spsel import simulate

UNITS = 150
GROUPS = 10


@dataclass(frozen=True)
class Case:
    """The options of a simulation, of its model and of the fit."""

    simulation: dict[str, Any] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)


FIXED_CORRELATION = {"fix": {"correlation": 0.4}}
CASES = {
    "binary outcome": Case(simulation={"family": "probit"}),
    "switching": Case(simulation={"kind": "switching"}),
    "ordered outcome": Case(simulation={"family": "ordered"}),
    "count": Case(simulation={"family": "poisson"}),
    "censored": Case(simulation={"family": spsel.Censored(0, 3)}),
    "interval": Case(simulation={"bands": [0, 1, 2, 3]}),
    "doses": Case(simulation={"selection_family": "ordered"}),
    "endogenous regressor": Case(model={"outcome": "y ~ x1 + e", "endogenous": "e ~ x2 + v"}),
    "groups": Case(model={"groups": "g"}),
    "fixed effects": Case(model={"selection": "s ~ x1 + x2 | g", "outcome": "y ~ x1 | g"}),
    "fixed correlation": Case(fit=FIXED_CORRELATION),
    "fixed correlation, panel": Case(simulation={"n_periods": 2}, fit=FIXED_CORRELATION),
    "local unit effects": Case(simulation={"n_periods": 2}, model={"unit_effects": "local"}),
}


def compare(case: Case) -> harness.Figures:
    """Fit one model by both samplers, and say how far apart their posteriors are."""
    w = simulate.ding_egger(UNITS, 1).w
    simulation = simulate.on_weights(w, **{"kind": "treatment"} | case.simulation)
    rng = np.random.default_rng(0)
    instrument, noise = rng.normal(size=(2, len(simulation.data)))
    group = rng.integers(GROUPS, size=UNITS)[simulation.data["unit"]]
    data = simulation.data.assign(g=group, v=instrument, e=instrument + noise)
    model = simulation.model(data=data, **case.model)

    gibbs = model.fit("bayes", sampler="gibbs", chains=2, draws=4000, **case.fit).diagnostics
    nuts = model.fit("bayes", sampler="nuts", chains=2, draws=1000, **case.fit).diagnostics
    z_scores = (gibbs["mean"] - nuts["mean"]) / np.hypot(gibbs["mcse"], nuts["mcse"])
    ratios = gibbs["sd"] / nuts["sd"]
    return {
        "Parameters": len(z_scores),
        "Largest difference": f"{z_scores.abs().max():.1f}",
        "Ratio of standard deviations": f"{ratios.min():.2f}–{ratios.max():.2f}",
    }


STUDY = harness.Once(
    name="against-nuts", cases={name: partial(compare, case) for name, case in CASES.items()}
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
