"""The functions that run a Monte Carlo study, resume it, and load it from its file.

A *design* simulates data, whose ``truth`` holds the true parameters. It may return several data
sets under different keys, which are its *cells*. A *replication* simulates once and fits every
estimator. Calling a `Plan` with a replication's number runs it, and returns its `Line`: a dict of
the results, which is one line of the study's file.
"""

import inspect
import os
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Executor, as_completed
from contextlib import ExitStack, closing
from pathlib import Path

from tqdm import tqdm

from spsel._utils.checks import check_alpha, check_count
from spsel._utils.exceptions import ConvergenceWarning, InputError, SpselWarning
from spsel._utils.progress import is_wanted
from spsel.montecarlo import journal
from spsel.montecarlo.identity import identify
from spsel.montecarlo.replication import Estimator, Line, Plan
from spsel.montecarlo.study import Study


def run(
    design: Callable[..., object],
    estimators: Mapping[str, Estimator],
    replications: int,
    *,
    seed: int = 0,
    path: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    alpha: float = 0.05,
    progress: bool | None = None,
) -> Study:
    """Run a Monte Carlo study.

    Parameters
    ----------
    design : callable
        ``design(seed=...)`` returns a `Simulation`, a mapping of cells to Simulations, or any
        object whose ``truth`` is a Series or a mapping of cells to Series.
    estimators : mapping
        From a name to either options or a callable. Options go to ``fit``, and those such as
        ``w`` and ``mundlak`` to the model; they are fitted to every cell. ``"effects": True``
        adds the average treatment effects as a block, ``"effects"``. A callable gets what
        the design returned and a seed. It returns Results, a Series of point estimates, or a
        mapping to those from names, from cells or from ``(cell, name)`` pairs. An exception,
        raised or put in that mapping, counts as a failed fit.
    replications : int
    seed : int
        With its number, this fixes a replication, whatever runs it and in whatever order.
    path : path, optional
        A file that gets each replication as it ends. Those that it already holds are not run.
    executor : concurrent.futures.Executor, optional
        For Dask, ``client.get_executor()``. Processes need a picklable design and estimators.
    alpha : float
        Intervals have level ``1 - alpha``.
    progress : bool, optional
        By default, a bar shows on a terminal or in a notebook.

    Returns
    -------
    Study

    Warns
    -----
    ConvergenceWarning
        If some fits failed or did not converge.

    Examples
    --------
    >>> design = functools.partial(spsel.simulate.ding_egger, 400, 1)
    >>> study = spsel.montecarlo.run(design, {"Heckman": {"w": None}}, 2)
    >>> study.replications
    2
    """
    _check(design, estimators, executor)
    check_count(replications, "replications", 1)
    check_count(seed, "seed", 0)
    check_alpha(alpha)

    plan = Plan(design, dict(estimators), int(seed), float(alpha))

    with ExitStack() as stack:
        done: dict[int, Line] = {}
        if path is not None:
            done, append = stack.enter_context(journal.opened(Path(path), identify(plan)))
        # Threads that leave their own filters in any order are put right by this outer one.
        stack.enter_context(warnings.catch_warnings(action="ignore", category=SpselWarning))
        todo = [number for number in range(replications) if number not in done]
        bar = tqdm(
            total=replications, initial=replications - len(todo), disable=not is_wanted(progress)
        )
        stack.enter_context(bar)
        for line in stack.enter_context(closing(_execute(plan, todo, executor))):
            if path is not None:
                append(line)
            done[line["replication"]] = line
            bar.update()

    study = Study([done[number] for number in range(replications)])
    _warn(study)
    return study


def load(path: str | os.PathLike[str]) -> Study:
    """Read a study's file, finished or not, and run nothing.

    Parameters
    ----------
    path : path
        As given to `run`.

    Returns
    -------
    Study

    Examples
    --------
    >>> design = functools.partial(spsel.simulate.ding_egger, 400, 1)
    >>> study = spsel.montecarlo.run(design, {"Heckman": {"w": None}}, 2, path="study.jsonl")
    >>> spsel.montecarlo.load("study.jsonl").replications
    2
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the path that was given to run.")
    _, done = journal.parse(path.read_bytes(), path)
    return Study([done[number] for number in sorted(done)])


def _execute(plan: Plan, todo: list[int], executor: Executor | None) -> Generator[Line, None, None]:
    """Run the replications ``todo``, and yield their lines as they are finished.

    Under an executor, the first error is raised only after every finished line is handed over.
    """
    if executor is None:
        yield from map(plan, todo)
        return

    futures = []
    errors = []
    try:
        for number in todo:
            futures.append(executor.submit(plan, number))
        for future in as_completed(futures):
            error = future.exception()
            if error is None:
                yield future.result()
            else:
                errors.append(error)
    finally:
        for future in futures:
            future.cancel()
    if errors:
        errors[0].add_note(f"{len(errors)} of {len(todo)} replications did not finish.")
        raise errors[0]


def _check(design: Callable[..., object], estimators: object, executor: object) -> None:
    """Refuse a design, estimators or an executor that `run` cannot use."""
    try:
        inspect.signature(design).bind(seed=0)
    except TypeError as error:
        raise InputError(
            f"The design must be a function that can be called as design(seed=...): {error}. "
            "For example, functools.partial(spsel.simulate.ding_egger, 250)."
        ) from None
    if not (
        isinstance(estimators, Mapping)
        and estimators
        and all(callable(value) or isinstance(value, Mapping) for value in estimators.values())
    ):
        raise InputError(
            "estimators must map names to fit options or to functions, "
            'as in {"two-step": {"method": "twostep"}}.'
        )
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )


def _warn(study: Study) -> None:
    """Warn if any of the study's fits failed or did not converge."""
    fits = study.fits
    errors = fits["error"].dropna()
    if not fits["converged"].all():
        first_error = f" The first error was {errors.iloc[0]}" if len(errors) else ""
        n_unconverged = (~fits["converged"]).sum() - len(errors)
        warnings.warn(
            f"Of {len(fits)} fits, {len(errors)} failed and "
            f"{n_unconverged} did not converge: see counts() and fits." + first_error,
            ConvergenceWarning,
            stacklevel=3,
        )
