"""How often leave-one-out finds the true network, and whether its standard errors are right.

1,000 units on a square have a sample selection with both rho at 0.5. The truth links each to its
3, 6 or 12 nearest, and every data set is fitted with all three, by two short chains.
"""

import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness
from benchmarks.designs import places
from spsel.postestimation.importance import highest_k
from spsel.simulate import Simulation

UNITS = 1000
NEIGHBOURS = (3, 6, 12)
RHO = 0.5
CHAINS = 2
DRAWS = 250
SHORT = {"chains": CHAINS, "warmup": 50, "draws": DRAWS, "progress": False}


class Record(NamedTuple):
    """A ranking's figures and their standard errors, as `spsel.montecarlo` reads a fit."""

    params: pd.Series
    bse: pd.Series


@cache
def network(k: int) -> spsel.Weights:
    """Link each unit to its k nearest. The places are fixed, so that programs compile once."""
    return spsel.Weights.from_coordinates(places(UNITS), "east", "north", k=k)


def data_sets(rho: float, seed: int) -> dict[str, Simulation]:
    """Simulate a data set on each network, named by its number of neighbours."""
    return {
        str(k): spsel.simulate.on_weights(
            network(k), rho_selection=rho, rho_outcome=rho, seed=seed + k
        )
        for k in NEIGHBOURS
    }


def rankings(simulations: dict[str, Simulation], seed: int) -> dict[str, Record]:
    """Rank the networks on each of the data sets."""
    return {truth: ranking(truth, simulation, seed) for truth, simulation in simulations.items()}


def ranking(truth: str, simulation: Simulation, seed: int) -> Record:
    """Fit a data set with every network, and record how the true one compares with its rivals."""
    fits = {
        str(k): simulation.model(w=network(k)).fit("bayes", seed=seed, log_likelihood=True, **SHORT)
        for k in NEIGHBOURS
    }
    with warnings.catch_warnings(record=True, action="always") as caught:
        ranked = spsel.rank(fits)
    true_loo = fits[truth].loo()
    figures = {
        ("share", "True network first"): ranked.index[0] == truth,
        ("share", "Some Pareto k too high"): true_loo.pareto_k.max() > highest_k(CHAINS * DRAWS),
        ("share", "loo() warned"): bool(true_loo.warnings),
        ("share", "rank() warned"): bool(caught),
        ("elpd", truth): true_loo.elpd,
    }
    std_errors = {("elpd", truth): true_loo.std_error}
    for rival in sorted(set(fits) - {truth}):
        gaps = true_loo.pointwise["elpd"] - fits[rival].loo().pointwise["elpd"]
        pair = spsel.rank({truth: fits[truth], rival: fits[rival]})
        figures["lead", rival] = gaps.sum()
        std_errors["lead", rival] = pair["std_error"].max()
        figures["as if independent", rival] = gaps.sum()
        std_errors["as if independent", rival] = gaps.std() * UNITS**0.5
    return Record(pd.Series(figures, dtype=float), pd.Series(std_errors))


def event_rows(studies: dict[str, spsel.montecarlo.Study]) -> harness.Rows:
    """Yield how often each event occurred, for each true network and for all together."""
    for study in studies.values():
        events = study.records.query("block == 'share'")
        for truth, records in [*events.groupby("cell", sort=False), ("All", events)]:
            by_event = records.groupby("term", sort=False)["estimate"]
            yield {
                "True neighbours": truth,
                "Data sets": by_event.size().max(),
                **{event: harness.Rate.of(happened) for event, happened in by_event},
                "Failed replications": harness.failed(study.fits),
            }


def spread_rows(studies: dict[str, spsel.montecarlo.Study]) -> harness.Rows:
    """Yield each quantity's spread over the data sets, beside its root mean squared s.e."""
    for study in studies.values():
        quantities = study.records.astype({"cell": int}).query("block != 'share'")
        for (quantity, truth, fit), records in quantities.groupby(["block", "cell", "term"]):
            yield {
                "Quantity": quantity,
                "Truth": truth,
                "Fit": fit,
                "Mean": f"{records['estimate'].mean():.1f}",
                "s.d.": f"{records['estimate'].std():.1f}",
                "Standard error": f"{np.sqrt((records['se'] ** 2).mean()):.1f}",
            }


def study(rho: float = RHO) -> harness.Coverage:
    """Declare the study with both rho at this value."""
    return harness.Coverage(
        name="ranking",
        cases={str(rho): harness.Design(partial(data_sets, rho), {"rankings": rankings})},
        replications=40,
        tables={"Rates in %": event_rows, "Spreads and standard errors": spread_rows},
    )


def main() -> None:
    parser = harness.parser(__doc__, study())
    parser.add_argument("--rho", type=float, default=RHO)
    options = parser.parse_args()
    harness.publish(study(options.rho), options)


if __name__ == "__main__":
    main()
