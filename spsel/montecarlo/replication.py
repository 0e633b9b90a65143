"""One replication of a Monte Carlo study: simulate, fit, and reduce the results to plain values.

A *design* is a function of ``seed`` that simulates data, and their *truth* is a Series of the true
parameters. It may return several data sets under different keys, such as one for each sample size.
Those keys are its *cells*.

An *estimator* is a mapping of options for a model and its fit, or a function of the simulated data
and a seed. A parameter is named by its *block*, such as the equation that it belongs to, and its
*term* within that block.
"""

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


class FitSummary(TypedDict):
    """The result of one fit, as plain values. A fit that failed has an ``error`` and no rows."""

    converged: bool
    error: str | None
    warnings: list[str]  # the names of their classes
    rows: list[list[str | float]]  # the block, the term and the NUMBERS


class FitRecord(FitSummary):
    """The result of one fit, with its cell, its estimator and the time that it took."""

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
    """A fit's results, together with its average treatment effects."""

    results: Results
    rows: list[list[str | float]]  # one for each effect, as in `FitSummary`


@dataclass(frozen=True)
class Plan:
    """Everything that a worker needs to run any replication of a study."""

    design: Callable[..., object]
    estimators: dict[str, Estimator]
    seed: int
    alpha: float  # intervals have the level 1 - alpha

    def seeds(self, replication: int) -> list[int]:
        """Return the seeds of the data and of the fits, which depend on no other replication."""
        return (np.random.SeedSequence([self.seed, replication]).generate_state(2) >> 1).tolist()

    def __call__(self, replication: int) -> Line:
        """Run the replication with this number, and return its line of the study's file."""
        data_seed, fit_seed = self.seeds(replication)
        simulated = self.design(seed=data_seed)
        # Warnings are read from the results, since catching them would mix up threads.
        with warnings.catch_warnings(action="ignore", category=SpselWarning):
            fits = [
                fit for name in self.estimators for fit in self._fits(name, simulated, fit_seed)
            ]

        names = [(fit["cell"], fit["estimator"]) for fit in fits]
        repeated = {name for name in names if names.count(name) > 1}
        if repeated:
            raise InputError(f"Several results are named {min(repeated)[1]!r}. Rename one of them.")
        return Line(replication=replication, data_seed=data_seed, fit_seed=fit_seed, fits=fits)

    def _fits(self, name: str, simulated: object, seed: int) -> Iterator[FitRecord]:
        """Yield a record for each result of the estimator ``name`` on the ``simulated`` data.

        Options are fitted to each cell. A callable is called once, and may return several results,
        which then share its time equally. An exception is recorded as a failed fit.
        """
        estimator = self.estimators[name]
        truths = _truths(simulated)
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

            results = returned if isinstance(returned, Mapping) else {(cell, name): returned}
            for key, result in results.items():
                result_cell, label = _identify(key, name, truths)
                yield {
                    "cell": "" if result_cell is None else str(result_cell),
                    "estimator": str(label),
                    "seconds": seconds / len(results),
                    **self._reduce(key, result, truths.get(result_cell, truths.get(None))),
                }

    def _reduce(self, key: Hashable, result: object, truth: pd.Series | None) -> FitSummary:
        """Reduce one result to plain values, with a row for each parameter beside its ``truth``.

        ``result`` is `Results`, `WithEffects`, a Series of estimates, or the exception of a failed
        fit. ``key`` names it in messages. Standard errors and intervals that it lacks are NaN.
        """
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
        table[:, NUMBERS.index("truth")] = truth.reindex(params.index)
        table[:, NUMBERS.index("estimate")] = params
        if hasattr(result, "bse"):
            table[:, NUMBERS.index("se")] = result.bse.reindex(params.index)
        if hasattr(result, "conf_int"):
            table[:, NUMBERS.index("lower") :] = result.conf_int(self.alpha).reindex(params.index)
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
    """Fit a simulation's model, with ``options`` split between the model and its ``fit``.

    The result is `Results`, or `WithEffects` if the option ``"effects"`` is set.
    """
    model = simulation.model(**{key: options[key] for key in options if key in MODEL_OPTIONS})
    fit_options = {key: options[key] for key in options if key not in MODEL_OPTIONS}
    wants_effects = fit_options.pop("effects", False)
    results = model.fit(**{"seed": seed, "progress": False, **fit_options})
    if not wants_effects:
        return results

    effects = results.treatment_effects(alpha=alpha)
    truth = at_the_truth(simulation, simulation.model()).treatment_effects()["estimate"]
    table = effects.assign(truth=truth, se=effects["std_error"])[list(NUMBERS)]
    return WithEffects(results, [[BLOCK, *row] for row in table.itertuples()])


def at_the_truth(simulation: Any, model: Any) -> Results:
    """Return `Results` for ``model``, as if a fit had found the simulation's true parameters.

    Parameters that the simulated process lacks are 0.
    """
    truth = dict.fromkeys(labels_of(model.design), 0.0) | dict(simulation.truth)
    known = Estimate(list(truth), np.array(list(truth.values())), np.zeros((len(truth),) * 2), "")
    return Results(known, model.design, "truth")


def _truths(simulated: object) -> Truths:
    """Return the true parameters of a design's data, by cell, or refuse data that have none."""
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
    """Return the cell and the estimator's name for a result with this ``key``.

    The key is a cell, or a pair of a cell and a name, or else a name, whose cell is None.
    ``truths`` tells which keys are cells, and a bare cell takes the name ``estimator``.
    """
    if key in truths:
        return key, estimator
    if isinstance(key, tuple) and len(key) == 2:
        return key
    return None, key
