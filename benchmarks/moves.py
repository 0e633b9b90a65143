"""What each of the sampler's three moves that carry the latent values along is worth.

Each model is sampled with its move and without it. The figure is the slowest parameter's effective
draws for a CPU second, once the sampler is compiled.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any
from unittest import mock

import spsel
from benchmarks.bayes_mixing import guns
from benchmarks.common import RUNS, Clock, markdown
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


SELDOM_SWITCHING = {"unit_cov": [[0.95, 0.3], [0.3, 0.5]], "error_cov": [[0.05, 0.05], [0.05, 0.5]]}
RARE_ADOPTION = {"absorbing": True, "selection": {"Intercept": -1.5, "x1": 0.4, "x2": 0.7}}
SMALL_CHANGES = {"Intercept": 0.0, "x1": 0.15, "x2": 0.15}
MODELS: dict[str, tuple[type, Callable[[], Any]]] = {
    "Guns": (Interweaving, guns),
    "long panel": (
        Interweaving,
        partial(simulated, 100, 12, selection=SMALL_CHANGES, **SELDOM_SWITCHING),
    ),
    "switching": (Ridge, partial(simulated, 1000, kind="switching")),
    "binary": (Ridge, partial(simulated, 1000, family="probit")),
    "censored": (Ridge, partial(simulated, 1000, family=spsel.Censored(lower=1))),
    "count": (Carrying, partial(simulated, 1000, family="poisson")),
    "absorbing": (Carrying, partial(simulated, 200, 6, **RARE_ADOPTION)),
}


def measure(name: str, has_move: bool) -> dict[str, float]:
    """Return the smallest effective size of one run, and its CPU seconds. Runs are kept."""
    path = RUNS / f"moves-{name}-{'with' if has_move else 'without'}.json"
    if not path.exists():
        move, build = MODELS[name]
        model = build()
        with nullcontext() if has_move else mock.patch.object(move, "plan", return_value=None):
            model.fit("bayes", warmup=WARMUP, draws=500)  # compiles, for any law that it widens to
            clock = Clock()
            fit = model.fit("bayes", warmup=WARMUP, draws=DRAWS)
        run = {"cpu": clock.read()["cpu"], "effective": fit.diagnostics["ess"].min()}
        run["ran"] = move.__name__ in fit.details["acceptance"]
        RUNS.mkdir(exist_ok=True)
        path.write_text(json.dumps(run))
    return json.loads(path.read_text())


def row(name: str) -> list[str]:
    """Return the table's row for one model."""
    with_move = measure(name, True)
    without = measure(name, False)
    rates = [run["effective"] / run["cpu"] for run in (with_move, without)]
    sizes = f"{with_move['effective']:,.0f} and {without['effective']:,.0f}"
    move = MODELS[name][0].__name__ if with_move["ran"] else "none"
    return [name, move, sizes, *(f"{rate:.1f}" for rate in rates), f"{rates[0] / rates[1]:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    warnings.simplefilter("ignore", spsel.SpselWarning)
    rows = [row(name) for name in parser.parse_args().models]
    header = ["Model", "Move", "Effective draws", "A CPU second, with", "Without", "Ratio"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
