"""One replication: simulate, fit, and reduce the results to plain values."""

import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError, SpselWarning
from spsel.builder.specification import Options
from spsel.estimators.estimate import Estimate
from spsel.model.units import labels_of
from spsel.report.headline import BLOCK
from spsel.results.results import Results

Estimator = Mapping[str, object] | Callable[..., object]  # options, or f(simulated, seed)
Truths = Mapping[Hashable, pd.Series]  # by cell, or under None for a design without cells

MODEL_OPTIONS = ("selection", "outcome", "formula", *(field.name for field in fields(Options)))
NUMBERS = ("truth", "estimate", "se", "lower", "upper")


class Outcome(TypedDict):
    converged: bool
    error: str | None
    warnings: list[str]
    rows: list[list[str | float]]  # the block, the term and the NUMBERS


class FitRecord(Outcome):
    cell: str
    estimator: str
    seconds: float


class Line(TypedDict):
    """A replication, as a study's file holds it."""

    replication: int
    data_seed: int
    fit_seed: int
    fits: list[FitRecord]


class WithEffects(NamedTuple):
    results: Results
    rows: list[list[str | float]]  # of its average treatment effects


@dataclass(frozen=True)
class Plan:
    """Everything that a worker needs. Called with a replication's number, it returns its line."""

    design: Callable[..., object]
    estimators: dict[str, Estimator]
    seed: int
    alpha: float

    def seeds(self, replication: int) -> list[int]:
        """The seeds of the data and of the fits. They depend on no other replication."""
        return (np.random.SeedSequence([self.seed, replication]).generate_state(2) >> 1).tolist()

    def __call__(self, replication: int) -> Line:
        data_seed, fit_seed = self.seeds(replication)
        simulated = self.design(seed=data_seed)
        # Warnings are read from the results, since catching them would mix up threads.
        with warnings.catch_warnings(action="ignore", category=SpselWarning):
            fits = [
                fit for name in self.estimators for fit in self._fits(name, simulated, fit_seed)
            ]
        names = [(fit["cell"], fit["estimator"]) for fit in fits]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"Several results are named {min(repeated)[1]!r}. Rename one of them.")
        return Line(replication=replication, data_seed=data_seed, fit_seed=fit_seed, fits=fits)

    def _fits(self, name: str, simulated: object, seed: int) -> Iterator[FitRecord]:
        estimator, truths = self.estimators[name], _truths(simulated)
        calls: dict[Hashable, Callable[[], object]]
        if callable(estimator):
            calls = {None: partial(estimator, simulated, seed)}
        else:
            cells = simulated if isinstance(simulated, Mapping) else {None: simulated}
            fit = partial(_fit, seed=seed, alpha=self.alpha, options=estimator)
            calls = {cell: partial(fit, data) for cell, data in cells.items()}
        for cell, call in calls.items():
            start = time.perf_counter()
            try:
                returned = call()
            except MemoryError:
                raise  # the machine's failure, not the estimator's: leave it for a rerun
            except Exception as error:
                returned = error
            seconds = time.perf_counter() - start
            named = returned if isinstance(returned, Mapping) else {(cell, name): returned}
            for key, result in named.items():
                place, label = _identify(key, name, truths)
                yield {
                    "cell": "" if place is None else str(place),
                    "estimator": str(label),
                    "seconds": seconds / len(named),
                    **self._reduce(key, result, truths.get(place, truths.get(None))),
                }

    def _reduce(self, key: Hashable, result: object, truth: pd.Series | None) -> Outcome:
        if isinstance(result, Exception):
            error = f"{type(result).__name__}: {result}"
            return {"converged": False, "error": error, "warnings": [], "rows": []}
        result, effects = result if isinstance(result, WithEffects) else (result, [])
        params = result if isinstance(result, pd.Series) else getattr(result, "params", None)
        if not isinstance(params, pd.Series) or params.index.nlevels != 2:
            raise InputError(
                f"The result {key!r} is a {type(result).__name__}. An estimator must return "
                "Results, a Series indexed by (block, term), or a mapping of names to those."
            )
        if truth is None:
            raise InputError(
                f"The result {key!r} belongs to none of the design's cells, so it has no truth. "
                "Return a mapping whose keys are cells, or pairs of a cell and a name."
            )
        table = np.full((len(params), len(NUMBERS)), np.nan)
        table[:, 0], table[:, 1] = truth.reindex(params.index), params
        if hasattr(result, "bse"):
            table[:, 2] = result.bse.reindex(params.index)
        if hasattr(result, "conf_int"):
            table[:, 3:] = result.conf_int(self.alpha).reindex(params.index)
        return {
            "converged": bool(getattr(result, "converged", True)),
            "error": None,
            "warnings": sorted({type(alert).__name__ for alert in getattr(result, "warnings", ())}),
            "rows": [
                [*map(str, label), *row]
                for label, row in zip(params.index, table.tolist(), strict=True)
            ]
            + effects,
        }


def _fit(simulation: Any, seed: int, alpha: float, options: Mapping[str, object]) -> object:
    model = simulation.model(**{key: options[key] for key in options if key in MODEL_OPTIONS})
    rest = {key: options[key] for key in options if key not in MODEL_OPTIONS}
    wanted = rest.pop("effects", False)
    results = model.fit(**{"seed": seed, "progress": False, **rest})
    if not wanted:
        return results
    found = results.treatment_effects(alpha=alpha)
    truth = at_the_truth(simulation, simulation.model()).treatment_effects()["estimate"]
    table = found.assign(truth=truth, se=found["std_error"])[list(NUMBERS)]
    return WithEffects(results, [[BLOCK, *row] for row in table.itertuples()])


def at_the_truth(simulation: Any, model: Any) -> Results:
    """As if a fit had found the true parameters. Those that the process lacks are 0."""
    truth = dict.fromkeys(labels_of(model.design), 0.0) | dict(simulation.truth)
    known = Estimate(list(truth), np.array(list(truth.values())), np.zeros((len(truth),) * 2), "")
    return Results(known, model.design, "truth")


def _truths(simulated: object) -> Truths:
    if isinstance(simulated, Mapping):
        truths = {cell: getattr(data, "truth", None) for cell, data in simulated.items()}
    else:
        truth = getattr(simulated, "truth", None)
        truths = dict(truth) if isinstance(truth, Mapping) else {None: truth}
    if not truths or not all(isinstance(truth, pd.Series) for truth in truths.values()):
        raise InputError(
            f"The design returned a {type(simulated).__name__} without true parameters. Return a "
            "Simulation, a mapping of cells to Simulations, or an object whose `truth` is a Series "
            "or a mapping of cells to Series."
        )
    return truths  # type: ignore[return-value]


def _identify(key: Hashable, estimator: str, truths: Truths) -> tuple[Hashable, Hashable]:
    """The cell and the estimator that a result's key names."""
    if key in truths:
        return key, estimator
    if isinstance(key, tuple) and len(key) == 2:
        return key
    return None, key
