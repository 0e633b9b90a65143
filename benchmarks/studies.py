"""CPU seconds on the shapes of real studies, beside R's sampleSelection if that is installed.

A fit runs from the data frame to the summary. Unless a row says so, it has compiled already.
"""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import spsel
from benchmarks import electrification, harness, scale
from benchmarks.common import Clock, table
from benchmarks.designs import WIDER_MODELS, nearest_six
from benchmarks.heckman import seconds_in_r

SIDES = ["iso_o", "iso_d"]  # the exporter and the importer


def beside(seconds: float, yardstick: float) -> harness.Figures:
    """Return spsel's seconds, with those of its yardstick and their ratio unless that is NaN."""
    if np.isnan(yardstick):
        return {"spsel": seconds}
    return {"spsel": seconds, "Yardstick": yardstick, "Ratio": seconds / yardstick}


def beside_r(
    selection: str, outcome: str, data: pd.DataFrame, method: str, **options: Any
) -> harness.Figures:
    """Time a sample selection in spsel, and in R's sampleSelection."""

    def fit() -> None:
        str(spsel.SampleSelection(selection, outcome, data, **options).fit(method).summary())

    in_r = {
        "selection": selection.replace("C(", "factor("),
        "outcome": outcome.replace("C(", "factor("),
        "rows": len(data),
    }
    twice = pd.DataFrame([in_r, in_r])  # R's first fit is not counted either
    return beside(harness.median_seconds(fit), seconds_in_r(data, method, twice))


def insurance() -> harness.Figures:
    """Time ML for a binary outcome, with dummies for the districts."""
    data = table("rsby.csv").eval("spends = Y > 0")
    selection = "D ~ Z + A + C(district)"
    return beside_r(selection, "spends ~ A + C(district)", data, "ml", family="probit")


def trade_data() -> pd.DataFrame:
    """Return the pairs among up to 80 countries that each have some partners and lack others."""
    data = table("gravity.csv").eval("trades = flow > 0")
    data = data[data[SIDES].isin(set(data["iso_o"].unique()[:100])).all(axis=1)]
    while True:
        shares = [data.groupby(side)["trades"].mean() for side in SIDES]
        mixed = [set(share.index[(share > 0) & (share < 1)]) for share in shares]
        countries = sorted(set.intersection(*mixed))[:80]
        is_inside = data[SIDES].isin(countries).all(axis=1)
        if is_inside.all():
            print(len(data), "rows of", len(countries), "countries", file=sys.stderr)
            return data
        data = data[is_inside]


def trade(method: str, is_continuous: bool = False) -> harness.Figures:
    """Time a model of trade with dummies for the countries, or with 100 random regressors."""
    data = trade_data()
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 100)), data.index)
    noise = noise.add_prefix("x")
    terms = " + ".join(noise.columns) if is_continuous else "C(iso_o) + C(iso_d)"
    selection = f"trades ~ log(distw) + comlang_off + {terms}"
    return beside_r(selection, f"log(flow) ~ log(distw) + {terms}", data.join(noise), method)


def first_with_tails() -> harness.Figures:
    """Time a first fit with t errors, compilation included."""
    data = table("meps.csv")
    terms = "age + female + educ + blhisp + totchr + ins"
    clock = Clock()
    model = spsel.SampleSelection(
        f"dambexp ~ {terms} + income", f"lambexp ~ {terms}", data, errors=spsel.Errors(tails="t")
    )
    str(model.fit().summary())
    return {"spsel": clock.read()["cpu"]}


def subsample() -> harness.Figures:
    """Time subsamples whose weights are built again, against the same fits once more."""
    data = table("electrification.csv")

    def timed_fit(share: float) -> float:
        kept = data.sample(frac=share, random_state=0)
        clock = Clock()
        model = spsel.TreatmentSelection(
            "T ~ mean_grad_new + base_hhpovrate0",
            "d_prop_emp_f ~ base_hhpovrate0",
            kept,
            unit="spcode",
            w=electrification.neighbours(kept),
        )
        str(model.fit().summary())
        return clock.read()["cpu"]

    timed_fit(1.0)
    new = []
    again = []
    for share in (0.99, 0.98, 0.95, 0.9):
        new.append(timed_fit(share))
        again.append(timed_fit(share))
    return beside(np.median(new), np.median(again))


def hub() -> harness.Figures:
    """Time first fits with a unit that is linked to half of the others, and without one."""
    with_hub = harness.in_own_process(partial(first_with_hub, 1000))
    without = harness.in_own_process(partial(first_with_hub, 0))
    return beside(with_hub["cpu"], without["cpu"])


def first_with_hub(links: int) -> harness.Figures:
    """Time a fit of 2,000 units for 3 periods, whose first unit has this many further links."""
    is_linked = (scale.planar(2000).matrix > 0).tolil()
    is_linked[0, 1 : 1 + links] = True
    is_linked[1 : 1 + links, 0] = True
    w = spsel.Weights.from_matrix(1.0 * is_linked.tocsr(), symmetrize=False)
    simulation = spsel.simulate.on_weights(w, 3)
    return harness.timed(lambda: str(simulation.model().fit().summary()))


def curve(method: str) -> harness.Figures:
    """Time a sensitivity curve of 19 values against one fit, on 500 units."""
    simulation = spsel.simulate.on_weights(nearest_six(500), kind="treatment")
    model = simulation.model(w=None) if method == "ml" else simulation.model()
    curve_seconds = harness.median_seconds(model.fit(method).sensitivity, times=1)
    return beside(curve_seconds, harness.median_seconds(partial(model.fit, method)))


def chain_seconds(options: dict[str, Any]) -> float:
    """Return the seconds of default chains on 2,000 linked units: the median of three data sets."""
    simulate = partial(spsel.simulate.on_weights, nearest_six(2000), kind="treatment", **options)
    models = (simulate(seed=seed).model() for seed in range(4))
    return harness.median_seconds(lambda: next(models).fit("bayes"))


@cache
def binary_chain_seconds() -> float:
    """Return the seconds of default chains for a binary outcome, which are measured once."""
    return chain_seconds({"family": "probit"})


def chains(options: dict[str, Any]) -> harness.Figures:
    """Time default chains for the model with these options, against those for a binary outcome."""
    yardstick = binary_chain_seconds()
    return beside(chain_seconds(options), yardstick)


def maximum_likelihood(options: dict[str, Any]) -> harness.Figures:
    """Time ML on 10,000 unlinked rows, for the model with these options."""
    simulation = spsel.simulate.on_weights(
        nearest_six(10_000), kind="treatment", rho_selection=0, rho_outcome=0, **options
    )
    return {"spsel": harness.median_seconds(lambda: simulation.model(w=None).fit("ml"), times=1)}


TASKS: dict[str, Callable[[], harness.Figures]] = {
    "first-tails": first_with_tails,
    "insurance": insurance,
    "dummies": partial(trade, "twostep"),
    "regressors": partial(trade, "twostep", is_continuous=True),
    "regressors-ml": partial(trade, "ml", is_continuous=True),
    "subsample": subsample,
    "hub": hub,
    **{f"curve-{method}": partial(curve, method) for method in ("ml", "twostep", "bayes")},
    **{f"chains-{name}": partial(chains, options) for name, options in WIDER_MODELS.items()},
    **{
        f"ml-{name}": partial(maximum_likelihood, options) for name, options in WIDER_MODELS.items()
    },
}
STUDY = harness.Timing(name="studies", cases=TASKS, stored_programs=False)

if __name__ == "__main__":
    harness.main(__doc__, STUDY, aliases=["--tasks"])
