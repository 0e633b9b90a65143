"""CPU seconds on the shapes of real studies, beside R's sampleSelection if that is installed.

A fit runs from the data frame to the summary. Unless a row says so, it has compiled already.
"""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import spsel
from benchmarks import scale
from benchmarks.common import Clock, hardware, in_new_process, markdown, repeated, table
from benchmarks.family import WIDER, network
from benchmarks.heckman import in_r

Pair = tuple[float, float]  # spsel's seconds, and those of its yardstick


def beside_r(data: pd.DataFrame, formulas: tuple[str, str], method: str, **options: Any) -> Pair:
    own = repeated(
        lambda: str(spsel.SampleSelection(*formulas, data, **options).fit(method).summary())
    )
    spelled = [formula.replace("C(", "factor(") for formula in formulas]
    twice = pd.DataFrame([[*spelled, len(data)]] * 2, columns=["selection", "outcome", "rows"])
    return own, in_r(data, method, twice)


def insurance() -> Pair:
    formulas = "D ~ Z + A + C(district)", "spends ~ A + C(district)"
    return beside_r(table("rsby.csv").eval("spends = Y > 0"), formulas, "ml", family="probit")


def trade(method: str, continuous: bool = False) -> Pair:
    """Among 80 countries that each lack some partner, with dummies or 100 random regressors."""
    data = table("gravity.csv").eval("trades = flow > 0")
    data = data[data[["iso_o", "iso_d"]].isin(set(data["iso_o"].unique()[:100])).all(axis=1)]
    while True:
        shares = [data.groupby(side)["trades"].mean() for side in ("iso_o", "iso_d")]
        mixed = sorted(set.intersection(*(set(x.index[x % 1 > 0]) for x in shares)))[:80]
        if (inside := data[["iso_o", "iso_d"]].isin(mixed).all(axis=1)).all():
            break
        data = data[inside]
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 100)), data.index)
    terms = " + ".join(f"x{j}" for j in range(100)) if continuous else "C(iso_o) + C(iso_d)"
    formulas = f"trades ~ log(distw) + comlang_off + {terms}", f"log(flow) ~ log(distw) + {terms}"
    print(len(data), "rows of", len(mixed), "countries", file=sys.stderr)
    return beside_r(data.join(noise.add_prefix("x")), formulas, method)


def first_with_tails() -> Pair:
    terms, data, clock = "age + female + educ + blhisp + totchr + ins", table("meps.csv"), Clock()
    formulas = f"dambexp ~ {terms} + income", f"lambexp ~ {terms}"
    str(spsel.SampleSelection(*formulas, data, errors=spsel.Errors(tails="t")).fit().summary())
    return clock.read()["cpu"], np.nan


def subsample() -> Pair:
    """With its weights built again, against the same fit once more: the median of four."""
    data = table("electrification.csv")

    def fit(share: float) -> float:
        rows, clock = data.sample(frac=share, random_state=0), Clock()
        w = spsel.Weights.from_coordinates(rows, "lon", "lat", "spcode", k=6, metric="haversine")
        formulas = "T ~ mean_grad_new + base_hhpovrate0", "d_prop_emp_f ~ base_hhpovrate0"
        str(spsel.TreatmentSelection(*formulas, rows, unit="spcode", w=w).fit().summary())
        return clock.read()["cpu"]

    fit(1.0)
    return tuple(np.median([[fit(x), fit(x)] for x in (0.99, 0.98, 0.95, 0.9)], axis=0))


def hub() -> Pair:
    """First fits of 2,000 units for 3 periods, with a unit that is linked to half, and without."""

    def first(links: int) -> float:
        return in_new_process("benchmarks.studies", "--hub", links)["cpu"]

    return first(1000), first(0)


def with_a_hub(links: int) -> dict[str, float]:
    matrix = (scale.planar(2000).matrix > 0).tolil()
    matrix[0, 1 : 1 + links] = matrix[1 : 1 + links, 0] = True
    simulation = spsel.simulate.on_weights(
        spsel.Weights.from_matrix(1.0 * matrix.tocsr(), symmetrize=False), 3
    )
    clock = Clock()
    str(simulation.model().fit().summary())
    return clock.read()


def curve(method: str) -> Pair:
    """A sensitivity curve of 19 values against one fit, on 500 units."""
    model = spsel.simulate.on_weights(network(500), kind="treatment").model(
        **{"w": None} if method == "ml" else {}
    )
    return repeated(model.fit(method).sensitivity, 1), repeated(partial(model.fit, method))


def converging(options: dict[str, Any]) -> float:
    """Default chains on 2,000 linked units: the median of three data sets."""
    simulate = partial(spsel.simulate.on_weights, network(2000), kind="treatment", **options)
    models = (simulate(seed=seed).model() for seed in range(4))
    return repeated(lambda: next(models).fit("bayes"))


def maximising(options: dict[str, Any]) -> Pair:
    unlinked = {"kind": "treatment", "rho_selection": 0, "rho_outcome": 0}
    simulation = spsel.simulate.on_weights(network(10_000), **unlinked, **options)
    return repeated(lambda: simulation.model(w=None).fit("ml"), 1), np.nan


def against_binary(options: dict[str, Any], known: dict[str, float] = {}) -> Pair:  # noqa: B006
    if not known:
        known["binary"] = converging({"family": "probit"})
    return converging(options), known["binary"]


TASKS: dict[str, Callable[[], Pair]] = {
    "first-tails": first_with_tails,
    "insurance": insurance,
    "dummies": partial(trade, "twostep"),
    "regressors": partial(trade, "twostep", True),
    "regressors-ml": partial(trade, "ml", True),
    "subsample": subsample,
    "hub": hub,
    **{f"curve-{method}": partial(curve, method) for method in ("ml", "twostep", "bayes")},
    **{f"chains-{name}": partial(against_binary, own) for name, own in WIDER.items()},
    **{f"ml-{name}": partial(maximising, own) for name, own in WIDER.items()},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--hub", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    os.environ["SPSEL_CACHE_DIR"] = ""
    warnings.simplefilter("ignore", spsel.SpselWarning)
    if options.hub is not None:
        print(json.dumps(with_a_hub(options.hub)))
        return
    rows = []
    for name in options.tasks:
        own, other = TASKS[name]()
        rows.append([name, *(f"{x:.3g}".replace("nan", "") for x in (own, other, own / other))])
        print(*rows[-1], file=sys.stderr)
    print(hardware(), markdown(["Task", "spsel", "Yardstick", "Ratio"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
