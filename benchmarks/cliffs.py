"""CPU time of small or ordinary fits that could easily cost far more than their size suggests.

Each case has a process of its own, and times a first fit and a repeat, from the data frame to the
summary.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import spsel
from benchmarks import harness
from benchmarks.common import table

YEARS = 5  # of each worker
STAFF = 10  # of a firm, on average
MOVING = 0.2  # the chance that a worker changes firm in a year


def selected(rows: int, sigma: float = 1.0) -> pd.DataFrame:
    """Return a cross-section with selection, whose ``latent`` outcome is still to be recorded."""
    x, z, selection_error, noise = np.random.default_rng(0).normal(size=(4, rows))
    s = 1 * (0.3 + 0.5 * x + 0.8 * z + selection_error > 0)
    latent = 0.3 * x + sigma * (0.5 * selection_error + 0.75**0.5 * noise)
    return pd.DataFrame({"x": x, "z": z, "s": s, "latent": latent})


def by_ml(data: pd.DataFrame, outcome: Any, family: str) -> Any:
    """Fit the table of `selected` by maximum likelihood, with this recorded outcome."""
    data = data.assign(y=np.where(data["s"], outcome, np.nan))
    return spsel.SampleSelection("s ~ x + z", "y ~ x", data, family=family).fit("ml")


def count(rows: int, mean: float) -> Any:
    """Fit a count with little overdispersion."""
    data = selected(rows, sigma=0.23)
    return by_ml(data, np.random.default_rng(1).poisson(mean * np.exp(data["latent"])), "poisson")


def ordered(rows: int, levels: int) -> Any:
    """Fit an ordered outcome with equally common levels."""
    data = selected(rows)
    return by_ml(data, pd.qcut(data["latent"], levels, labels=False), "ordered")


def binary(rows: int) -> Any:
    """Fit a binary outcome, in rows that all differ."""
    data = selected(rows)
    return by_ml(data, data["latent"] > 0, "probit")


def doses(rows: int, levels: int, method: str, linked: bool = False) -> Any:
    """Fit the effects of a treatment with many doses."""
    x, z, selection_error, noise = np.random.default_rng(0).normal(size=(4, rows))
    s = pd.qcut(0.5 * x + 0.8 * z + selection_error, levels, labels=False)
    y = 0.1 * s + x + 0.5 * selection_error + noise
    data = pd.DataFrame({"x": x, "z": z, "s": s, "y": y})
    w = spsel.simulate.ding_egger(rows).w if linked else None
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x", data, w=w, selection_family="ordered")
    return model.fit(method)


def zambia(**options: Any) -> Any:
    """Fit the poverty gap of Zambian farms, which is 0 for many, in two regimes."""
    return spsel.SwitchingRegression(
        "CA ~ Age + Education + Farm_size + Perception + Distance_to_market",
        "Poverty_gap ~ Age + Education + Farm_size",
        table("zambia.csv"),
        family=spsel.Censored(lower=0),
        **options,
    ).fit("ml")


def crossed(rows: int) -> Any:
    """Fit a wage with the effects of workers and of the firms between which they move."""
    rng = np.random.default_rng(1)
    workers = rows // YEARS
    firms = workers // STAFF
    offers = rng.integers(firms, size=(workers, YEARS))
    last_move = np.maximum.accumulate(np.arange(YEARS) * (rng.random(offers.shape) < MOVING), 1)
    data = selected(rows)
    data["worker"] = np.arange(rows) // YEARS
    data["firm"] = np.take_along_axis(offers, last_move, 1).ravel()
    effects = rng.normal(size=workers)[data["worker"]] + rng.normal(size=firms)[data["firm"]]
    data["y"] = data["latent"] + effects + data["s"]
    return spsel.TreatmentSelection("s ~ x + z", "y ~ x | worker + firm", data).fit()


FITS: dict[str, Callable[[], Any]] = {
    "count": partial(count, 800, 1.0),
    "count-millions": partial(count, 800, 1e6),
    "zambia": zambia,
    "zambia-endogenous": partial(zambia, endogenous="Farm_size ~ Land_holding"),
    "ordered": partial(ordered, 1500, 20),
    "doses-ml": partial(doses, 1500, 20, "ml"),
    "doses-twostep": partial(doses, 1500, 20, "twostep"),
    "doses-linked": partial(doses, 1500, 20, "twostep", linked=True),
    "binary": partial(binary, 10_000),
    "crossed-20000": partial(crossed, 20_000),
    "crossed-200000": partial(crossed, 200_000),
}


def first_and_repeat(name: str) -> harness.Figures:
    """Time one of the `FITS` twice."""
    fits = []

    def work() -> None:
        fits.append(FITS[name]())
        str(fits[-1].summary())

    return {
        "first fit": harness.timed(work)["cpu"],
        "repeat": harness.timed(work)["cpu"],
        "GB": harness.peak_bytes() / 2**30,
        "converged": fits[-1].converged,
    }


STUDY = harness.Timing(
    name="cliffs",
    cases={name: partial(first_and_repeat, name) for name in FITS},
    own_processes=True,
    stored_programs=False,
)

if __name__ == "__main__":
    harness.main(__doc__, STUDY)
