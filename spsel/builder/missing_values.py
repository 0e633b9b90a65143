"""Missing values by variable and row: their patterns, and what the user is told of them.

A gap is a missing value. A row's state is the value of the selection indicator, coded from 0.

A `Timeline` holds each row's unit and its tick, which is its period's place in time. The unit is -1
for a row without an id or a period.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from spsel._utils.exceptions import DataWarning, InputError
from spsel._utils.messages import counted, listing
from spsel._utils.privacy import naming
from spsel.formulas import columns
from spsel.panel.timeline import Timeline

Gaps = dict[str, np.ndarray]  # for each variable, the rows that lack it

_CHANCE = 1e-3  # gaps that are shared this unevenly among the states depend on the state


def merged(sources: Iterable[Gaps], rows: np.ndarray) -> Gaps:
    """Return the gaps of all the sources in these rows, without the variables that have none."""
    gaps: Gaps = {}
    for source in sources:
        for name, lacking in source.items():
            if (lacking & rows).any():
                gaps[name] = (lacking & rows) | gaps.get(name, False)
    return gaps


def depend_on_state(lacking: np.ndarray, state: np.ndarray) -> bool:
    """Return whether the share of rows that lack a value differs between states beyond chance.

    This is the likelihood-ratio test of independence in the table of states by gaps.
    """
    counts = pd.crosstab(state, lacking).to_numpy()
    if min(counts.shape) < 2:
        return False
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    deviance = 2 * special.xlogy(counts, counts / expected).sum()
    return bool(special.chdtrc(len(counts) - 1, deviance) < _CHANCE)


def beyond_the_panel(lacking: np.ndarray, line: Timeline) -> np.ndarray:
    """Return the rows where a variable is missing as a lag or a lead is, for want of a period.

    For each distance in time, these are the rows whose unit has no row so far back, or so far
    ahead, provided that the variable is ``lacking`` in all of them.
    """
    beyond = np.zeros(len(lacking), bool)
    for steps in line.distances():
        for tick in (line.tick - steps, line.tick + steps):
            has_none = (line.rows_at(tick) < 0) & (line.unit >= 0)
            if lacking[has_none].all():
                beyond |= has_none
    return beyond


def check_any_left(gaps: Gaps, left: np.ndarray) -> None:
    """Refuse data in which no row is ``left``, with a count of the gaps that took them."""
    if not left.any():
        raise InputError(
            f"Every row has a missing value ({_tally(gaps)}). Leave out the emptiest columns."
        )


def refuse(gaps: Gaps, labels: pd.Index) -> None:
    """Raise the error of ``missing="raise"``, naming the incomplete rows by their ``labels``."""
    incomplete = columns.any_of(gaps, len(labels))
    raise InputError(
        f"Values are missing in {counted(int(incomplete.sum()), 'row')} ({_tally(gaps)}), at "
        f"index {listing(labels[incomplete])}. Fill them in, or pass missing='drop'."
    )


def dropped(gaps: Gaps, n_given: int, stranded: pd.Index) -> DataWarning:
    """Return the warning that rows were dropped, out of the ``n_given`` in the user's table.

    ``stranded`` holds the ids of the units that this left without a neighbour.
    """
    n_dropped = columns.any_of(gaps, n_given).sum()
    message = f"Dropped {n_dropped:,} of {n_given:,} rows for missing values ({_tally(gaps)})."
    if not len(stranded):
        return DataWarning(message)
    named = f": {listing(stranded)}"
    message += (
        f" That made {counted(len(stranded), 'isolate')}, with no neighbour left in some "
        f"period{named}."
    )
    return naming(DataWarning(message), named)


def without_outcome(gaps: Gaps, n_given: int) -> DataWarning:
    """Return the warning that rows with these gaps count for selection, but have no outcome."""
    n_lacking = columns.any_of(gaps, n_given).sum()
    return DataWarning(
        f"Dropped {n_lacking:,} of {n_given:,} rows from the outcome equation for missing values "
        f"({_tally(gaps)}). They still count for selection. The fit is sound if being missing "
        "does not depend on the outcome."
    )


def _tally(gaps: Gaps) -> str:
    """Return the number of gaps in each variable, as text such as "age: 3, wage: 12"."""
    return ", ".join(f"{name}: {rows.sum():,}" for name, rows in gaps.items())
