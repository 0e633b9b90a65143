"""What each of the sampler's three moves that carry the latent values along is worth.

Each model is sampled with its move and without it. The figure is the slowest parameter's effective
draws for a CPU second, once the sampler is compiled.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest import mock

import spsel
from benchmarks import harness
from benchmarks.bayes_mixing import guns
from benchmarks.common import Clock, table
from benchmarks.scale import planar
from spsel.bayes.samplers.blocks.interweaving import Interweaving
from spsel.bayes.samplers.blocks.joint_hamiltonian import Carrying
from spsel.bayes.samplers.blocks.ridge import Ridge

WARMUP = 300
DRAWS = 2500  # for each of four chains, and fixed: stopping at a target would flatter a sampler


def simulated(units: int, n_periods: int | None = None, **options: Any) -> Any:
    """Return a model of simulated data on a planar network, with the ideal law of the errors."""
    options.setdefault("kind", "treatment")
    simulation = spsel.simulate.on_weights(planar(units), n_periods, **options)
    return simulation.model(errors=spsel.Errors())


def trips() -> spsel.TreatmentSelection:
    """Return Terza's (1998) model of a household's trips, and of its owning a car."""
    shared = "workschl + size + dist + smsa + fulltime + distnod + realinc"
    formulas = f"car ~ {shared} + adults", f"trips ~ {shared} + weekend"
    return spsel.TreatmentSelection(*formulas, table("trips.csv"), family="poisson")


def smokers() -> spsel.SampleSelection:
    """Return the model of Mullahy's (1997) smokers, whose cigarettes are known within bands."""
    formulas = "smoker ~ educ + age", "interval(low, high) ~ educ"
    return spsel.SampleSelection(*formulas, table("smoke.csv"))


SELDOM_SWITCHING = {
    "selection": {"Intercept": 0.0, "x1": 0.05, "x2": 0.05},
    "unit_cov": [[0.99, 0.3], [0.3, 0.5]],
    "error_cov": [[0.01, 0.03], [0.03, 0.5]],
}
LITTLE_DISPERSION = {
    "family": "poisson",
    "outcome": {"Intercept": -0.3, "x1": 0.3, "s": 0.5},
    "error_cov": [[1, 0.1], [0.1, 0.05]],
}
RARE_EVENTS = {"family": "poisson", "outcome": {"Intercept": -2.5, "x1": 0.3, "s": 0.5}}
MODELS: dict[str, tuple[type, Callable[[], Any]]] = {
    "Guns": (Interweaving, partial(guns, spsel.Errors())),
    "long panel": (Interweaving, partial(simulated, 100, 12, **SELDOM_SWITCHING)),
    "switching": (Ridge, partial(simulated, 1000, kind="switching")),
    "binary": (Ridge, partial(simulated, 1000, family="probit")),
    "censored": (Ridge, partial(simulated, 1000, family=spsel.Censored(lower=1))),
    "smokers": (Ridge, smokers),
    "count": (Carrying, partial(simulated, 1000, family="poisson")),
    "rare count": (Carrying, partial(simulated, 1000, **RARE_EVENTS)),
    "trips": (Carrying, trips),
    "rare count, panel": (Carrying, partial(simulated, 250, 4, **RARE_EVENTS)),
    "count, little dispersion": (Carrying, partial(simulated, 800, **LITTLE_DISPERSION)),
}


def measure(name: str) -> harness.Figures:
    """Sample one model with its move and without it, and return the rates of both."""
    move, build = MODELS[name]
    model = build()
    figures: harness.Figures = {"Move": move.__name__}
    switched_off = mock.patch.object(move, "plan", return_value=None)
    for label, context in (("with", nullcontext()), ("without", switched_off)):
        with context:
            model.fit("bayes", warmup=WARMUP, draws=500)  # compiles, for any law that it widens to
            clock = Clock()
            fit = model.fit("bayes", warmup=WARMUP, draws=DRAWS)
        effective = fit.diagnostics["ess"].min()
        figures[f"Effective draws, {label}"] = round(effective)
        figures[f"A CPU second, {label}"] = effective / clock.read()["cpu"]
    figures["Ratio"] = figures["A CPU second, with"] / figures["A CPU second, without"]
    return figures


STUDY = harness.Timing(name="moves", cases={name: partial(measure, name) for name in MODELS})

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
