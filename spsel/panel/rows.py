"""Which unit and period each row of the user's table belongs to.

A row's *id* names its unit. A *code* is a position in the list of distinct units, or of distinct
periods.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spsel._utils.exceptions import DataWarning, InputError, SpselWarning
from spsel._utils.messages import counted, listing
from spsel.io.frames import column, column_names
from spsel.weights.ids import factorize, is_blank


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that have an id and a period, sorted by period and then by unit."""

    position: np.ndarray  # in the user's table
    unit: np.ndarray  # codes into units
    period: np.ndarray  # codes into periods
    units: pd.Index  # named after its column, if there is one
    periods: pd.Index  # likewise
    n_given: int  # the length of the user's table
    has_ids: bool  # False where a repeated index left only the position to go by
    table: pd.DataFrame  # for its index, and columns that the weights may refer to
    in_table: np.ndarray  # each row's position in ``table``, which may be a part of the user's

    def values(self, name: Hashable) -> pd.Index | None:
        """Return the named column in these rows, or None unless the table has exactly one such."""
        if column_names(self.table).count(name) != 1:
            return None
        return pd.Index(column(self.table, name))[self.in_table]


def key_columns(
    data: pd.DataFrame, unit: Hashable | None, time: Hashable | None, alerts: list[SpselWarning]
) -> tuple[Hashable | None, Hashable | None]:
    """Return the names of the unit and the period, completed from an index that has two levels.

    They are returned as given if ``unit`` is named, or the index has one level. If only ``time`` is
    named, the other level is the unit. If neither is, the levels are taken in that order, and a
    warning is added to ``alerts``.
    """
    if unit is not None and unit == time:
        raise InputError(f"unit and time are both {unit!r}. Leave time out for a cross-section.")
    levels = list(data.index.names)
    if unit is not None or len(levels) == 1:
        return unit, time
    if len(levels) != 2 or None in levels or time not in (None, *levels):
        raise InputError(
            f"The index has the levels {listing(levels)}. Name them or make them columns, and "
            "say which is the unit (unit=) and which the period (time=)."
        )
    if time is None:
        unit, time = levels
        alerts.append(
            DataWarning(
                f"Took the index level {unit!r} as the unit and {time!r} as the period. "
                "Pass unit= and time= to confirm or change that."
            )
        )
    return levels[1 - levels.index(time)], time


def identify(
    data: pd.DataFrame, unit: Hashable | None, time: Hashable | None
) -> tuple[Rows, dict[str, np.ndarray]]:
    """Find each row's unit and period, and refuse a pair that appears twice.

    Without ``unit`` the index gives the ids, and without ``time`` there is one period. Return the
    sorted rows and, for the ids and any time column, a mask of the table's rows that lack it.
    The masks' keys are the columns' names, with "the index" for ids that come from it.
    """
    n_rows = len(data)
    ids = data.index if unit is None else pd.Index(column(data, unit))
    has_ids = unit is not None or time is not None or (ids.is_unique and not ids.hasnans)
    if not has_ids:
        ids = pd.RangeIndex(n_rows)
    times = pd.Index(np.zeros(n_rows, int) if time is None else column(data, time))

    unit_name = "the index" if unit is None else str(unit)
    blank = {unit_name: is_blank(ids)}
    if time is not None:  # its name may read as the unit's does, as 1 and "1" do
        blank[str(time)] = is_blank(times) | blank.get(str(time), False)
    position = np.flatnonzero(~np.any(list(blank.values()), axis=0))
    unit_codes, units = factorize(ids[position], f"The unit id ({unit_name})")
    period_codes, periods = factorize(times[position], f"The period ({time})")

    order = np.lexsort((unit_codes, period_codes))
    position = position[order]
    rows = Rows(
        position=position,
        unit=unit_codes[order],
        period=period_codes[order],
        units=units.set_names([unit]),
        periods=periods.set_names([time]),
        n_given=n_rows,
        has_ids=has_ids,
        table=data,
        in_table=position,
    )
    _check_unique(rows, unit_name, time)
    return rows, blank


def _check_unique(rows: Rows, unit_name: str, time: Hashable | None) -> None:
    """Refuse a unit that has more than one row in a period."""
    repeated = np.flatnonzero((np.diff(rows.unit) == 0) & (np.diff(rows.period) == 0))
    if not len(repeated):
        return
    if time is None:
        raise InputError(
            f"Ids in {unit_name} appear more than once: "
            f"{listing(rows.units[np.unique(rows.unit[repeated])])}. For a panel, name the period "
            "column (time=); otherwise keep one row for each unit."
        )
    pairs = [f"({rows.units[rows.unit[i]]}, {rows.periods[rows.period[i]]})" for i in repeated[:5]]
    raise InputError(
        f"The data have {counted(len(repeated), 'repeated row')} for a pair of {unit_name} and "
        f"{time}: {', '.join(dict.fromkeys(pairs))}. Keep one row for each unit and period."
    )
