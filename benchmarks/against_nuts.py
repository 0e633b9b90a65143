"""Gibbs against NUTS, which share a density and nothing else, on small models with a network.

Each row gives the largest difference between their posterior means, in Monte Carlo errors, and
the range of the ratio of their standard deviations.
"""

import argparse
import sys
import warnings
from typing import Any

import numpy as np

import spsel
from benchmarks.common import hardware, markdown
from spsel import simulate

UNITS = 150
ENDOGENOUS = {"outcome": "y ~ x1 + e", "endogenous": "e ~ x2 + v"}
# For each: the options of the simulation, of the model and of the fit.
CASES: dict[str, tuple[dict[str, Any], dict[str, Any], dict[str, Any]]] = {
    "binary outcome": ({"family": "probit"}, {}, {}),
    "switching": ({"kind": "switching"}, {}, {}),
    "ordered outcome": ({"family": "ordered"}, {}, {}),
    "count": ({"family": "poisson"}, {}, {}),
    "censored": ({"family": spsel.Censored(0, 3)}, {}, {}),
    "interval": ({"bands": [0, 1, 2, 3]}, {}, {}),
    "doses": ({"selection_family": "ordered"}, {}, {}),
    "endogenous regressor": ({}, ENDOGENOUS, {}),
    "groups": ({}, {"groups": "g"}, {}),
    "fixed effects": ({}, {"selection": "s ~ x1 + x2 | g", "outcome": "y ~ x1 | g"}, {}),
    "fixed correlation": ({}, {}, {"fix": {"correlation": 0.4}}),
    "fixed correlation, panel": ({"n_periods": 2}, {}, {"fix": {"correlation": 0.4}}),
    "local unit effects": ({"n_periods": 2}, {"unit_effects": "local"}, {}),
}


def compare(name: str) -> list[object]:
    process, model, fit = CASES[name]
    sim = simulate.on_weights(simulate.ding_egger(UNITS, 1).w, **{"kind": "treatment"} | process)
    rng, data = np.random.default_rng(0), sim.data
    v, own = rng.normal(size=(2, len(data)))
    data = data.assign(g=rng.integers(10, size=UNITS)[data["unit"]], v=v, e=v + own)
    built = sim.model(data=data, **model)
    gibbs, nuts = (
        built.fit("bayes", sampler=sampler, chains=2, draws=draws, **fit).diagnostics
        for sampler, draws in (("gibbs", 4000), ("nuts", 1000))
    )
    z = (gibbs["mean"] - nuts["mean"]) / np.hypot(gibbs["mcse"], nuts["mcse"])
    ratio = gibbs["sd"] / nuts["sd"]
    return [name, len(z), f"{z.abs().max():.1f}", f"{ratio.min():.2f}–{ratio.max():.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    warnings.simplefilter("ignore", spsel.SpselWarning)
    rows = []
    for name in parser.parse_args().cases:
        rows.append(compare(name))
        print(*rows[-1], file=sys.stderr)
    header = ["Model", "Parameters", "Largest difference", "Ratio of standard deviations"]
    print(hardware(), markdown(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
