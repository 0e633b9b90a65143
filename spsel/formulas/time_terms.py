"""``lag``, ``lead``, ``diff``, ``first`` and ``since``: a unit's values in its other periods.

These are called shifts. To a formula each is a variable with that name, and they are made before
any row is dropped. A tick is a period's place in time, counted in whole steps, so a gap in a panel
stays a gap.
"""

import ast
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel.families import Binary
from spsel.formulas import columns, parsing
from spsel.formulas.parsing import Shift
from spsel.io.frames import column, column_names, numbers
from spsel.panel import periods
from spsel.panel.rows import identify

_FURTHEST = 12  # periods, within which a column is compared with its unit's other rows


class Timeline(NamedTuple):
    """The unit and the tick of each row of a table, in the table's own order."""

    unit: np.ndarray  # (rows,) the unit's code, or -1 for a row without an id or a period
    tick: np.ndarray  # (rows,) also -1 for such a row

    @classmethod
    def of(
        cls, data: pd.DataFrame, unit: Hashable | None, time: Hashable | None, what: str
    ) -> "Timeline":
        """Return the timeline of a table, which must be a panel whose periods have an order.

        ``unit`` and ``time`` name its columns. ``what`` is the thing that needs it, for an error.
        """
        rows, _ = identify(data, unit, time)
        if len(rows.units) == len(rows.unit):
            raise InputError(
                f"{what} needs a panel, in which units are seen more than once. Name its columns "
                "(unit= and time=)."
            )
        ticks = periods.ticks_of(rows.periods, column(data, time).dtype)
        if ticks is None:
            raise InputError(
                f"{what} needs periods that have an order, but they are {listing(rows.periods)}. "
                f"{periods.WAY_OUT}."
            )
        unit_and_tick = np.full((2, len(data)), -1)
        unit_and_tick[:, rows.position] = rows.unit, ticks[rows.period]
        return cls(*unit_and_tick)

    @classmethod
    def if_any(
        cls, data: pd.DataFrame, unit: Hashable | None, time: Hashable | None
    ) -> "Timeline | None":
        """Return the timeline, or None unless the table is a panel whose periods have an order."""
        try:
            return None if time is None else cls.of(data, unit, time, "This")
        except InputError:
            return None

    def distances(self) -> range:
        """Return the numbers of periods by which a column of the user's may have been shifted."""
        return range(1, 1 + min(int(np.ptp(self.tick[self.unit >= 0])), _FURTHEST))

    def rows_at(self, tick: np.ndarray) -> np.ndarray:
        """Return, for each row, the position of its unit's row at ``tick``, or -1 for none.

        ``tick`` has one value for each row.
        """
        span = int(self.tick.max()) + 1
        placed = np.flatnonzero(self.unit >= 0)

        # A pair of a unit and a tick is looked up as the one number unit * span + tick.
        in_range = (tick >= 0) & (tick < span) & (self.unit >= 0)
        wanted = np.where(in_range, self.unit * span + tick, -1)
        existing = pd.Index((self.unit * span + self.tick)[placed])
        matches = existing.get_indexer(wanted)
        return np.append(placed, -1)[matches]

    def earliest(self, rows: np.ndarray) -> np.ndarray:
        """Return, for each row, its unit's first tick among ``rows``, or infinity for none."""
        # The extra last place takes the rows whose unit is -1, and is then reset.
        by_unit = np.full(self.unit.max() + 2, np.inf)
        np.minimum.at(by_unit, self.unit[rows], self.tick[rows])
        return np.append(by_unit[:-1], np.inf)[self.unit]


def values_of(factor: Factor, data: pd.DataFrame) -> pd.Series:
    """Return a factor's values in every row of the table, with NaN where a variable is missing."""
    frame = columns.gather(data, columns.present(data, [factor]))
    if parsing.tree_of(factor).__class__ is ast.Name:
        return frame.iloc[:, 0]
    known = ~columns.any_of(columns.absent(frame, [factor]), len(frame))
    values = columns.values_of(factor, frame[known].reset_index(drop=True))
    return values.set_axis(np.flatnonzero(known)).reindex(frame.index)


def with_shifts(
    data: pd.DataFrame,
    shifts: Mapping[str, Shift],
    unit: Hashable | None,
    time: Hashable | None,
    binary: Mapping[str, Factor],
) -> pd.DataFrame:
    """Return the table with a column for each shift, under the shift's name.

    ``unit`` and ``time`` name the panel's columns. ``binary`` holds the left sides that have two
    states, which are coded as 0 and 1 before they are shifted.
    """
    if not shifts:
        return data
    first_name = next(iter(shifts))
    line = Timeline.of(data, unit, time, first_name)
    data = data.copy(deep=False)

    for name, (kind, inner, steps, is_stored) in shifts.items():
        values = values_of(inner, data)
        if inner.expr in binary or values.dtype == bool:
            values = pd.Series(Binary.read(values, inner.expr, data.index).value)
        known = values.notna().to_numpy()
        if kind == "since":
            data[name] = _since(line, values.to_numpy(float))
            continue

        # Fetch each row's value from its unit's row at another tick.
        tick = line.tick + (steps if kind == "lead" else -steps)
        if kind == "first":  # a unit without any value gets the tick -1, which has no row
            tick = np.nan_to_num(line.earliest(known), posinf=-steps).astype(int) + steps - 1
        moved = values.reindex(line.rows_at(tick)).reset_index(drop=True)

        if kind == "diff":
            moved = pd.Series(numbers(values, name) - numbers(moved, name))
        if is_stored and name in column_names(data):
            stored = numbers(column(data, name), name)
            moved = pd.Series(numbers(moved, name)).fillna(pd.Series(stored))
        data[name] = moved.array
    return data


def periods_read(factor: Factor, shifts: Mapping[str, Shift]) -> set[int]:
    """Return the periods that a factor reads, counted from a row's own, with -1 for the one before.

    ``first`` and ``since`` count as 0.
    """
    distances = set()
    for name in parsing.variables([factor]):
        shift = shifts.get(name)
        if shift is None or shift.kind in ("first", "since"):
            distances.add(0)
            continue
        moves = {"lag": [-shift.steps], "lead": [shift.steps], "diff": [0, -shift.steps]}
        distances |= {
            distance + move
            for distance in periods_read(shift.inner, shifts)
            for move in moves[shift.kind]
        }
    return distances


def check_spacing(line: Timeline, shifts: Mapping[str, Shift], labels: pd.Index) -> None:
    """Refuse a shift that finds no row at all. ``labels`` are the panel's periods."""
    for name, shift in shifts.items():
        if shift.kind in ("first", "since") or (line.rows_at(line.tick - shift.steps) >= 0).any():
            continue
        raise InputError(
            f"{name} is missing everywhere, as no unit has two rows that are "
            f"{counted(shift.steps, 'step')} apart. The periods are {listing(labels, 8)}, and a "
            "step is the largest distance that divides their spacing. Use a shorter lag or, to "
            "count in waves, number them: data[time].rank(method='dense')."
        )


def _since(line: Timeline, state: np.ndarray) -> np.ndarray:
    """Return each row's periods since adoption, which is its unit's first row with ``state`` 1.

    A unit that never adopts counts as at -1, the base. The periods are NaN for a unit that was not
    seen untreated in the panel's last period before its first treated row, as it may have adopted
    then.
    """
    adoption = line.earliest(state == 1)
    elapsed = np.where(np.isinf(adoption), -1, line.tick - adoption)

    ticks = np.unique(line.tick[line.unit >= 0])
    previous = np.append(-1, ticks)[np.searchsorted(ticks, adoption)]
    was_untreated = np.append(state == 0, False)[line.rows_at(previous)]
    has_state = np.isfinite(line.earliest(~np.isnan(state)))
    return np.where(was_untreated | (np.isinf(adoption) & has_state), elapsed, np.nan)
