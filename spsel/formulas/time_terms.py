"""``lag``, ``lead``, ``diff``, ``first`` and ``since``: a unit's values in its other periods.

To a formula each is a variable with that name. They are made before any row is dropped.
"""

import ast
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel.families import Thresholds
from spsel.formulas import columns, parsing
from spsel.formulas.parsing import Shift
from spsel.io.frames import column, column_names, numbers
from spsel.panel import periods
from spsel.panel.rows import identify

_FURTHEST = 12  # periods, within which a column is compared with its unit's other rows


class Timeline(NamedTuple):
    """Where each row of a table lies in its unit's time."""

    unit: np.ndarray  # -1 without an id or a period
    tick: np.ndarray

    @classmethod
    def of(
        cls, data: pd.DataFrame, unit: Hashable | None, time: Hashable | None, what: str
    ) -> "Timeline":
        rows, _ = identify(data, unit, time)
        if len(rows.units) == len(rows.unit):
            raise InputError(
                f"{what} needs a panel, in which units are seen more than once. Name its columns "
                "(unit= and time=)."
            )
        ticks = periods.clock(rows.periods, column(data, time).dtype)
        if ticks is None:
            raise InputError(
                f"{what} needs periods that have an order, but they are {listing(rows.periods)}. "
                f"{periods.WAY_OUT}."
            )
        found = np.full((2, len(data)), -1)
        found[:, rows.position] = rows.unit, ticks[rows.period]
        return cls(*found)

    @classmethod
    def if_any(
        cls, data: pd.DataFrame, unit: Hashable | None, time: Hashable | None
    ) -> "Timeline | None":
        """None unless the table is a panel whose periods have an order."""
        try:
            return None if time is None else cls.of(data, unit, time, "This")
        except InputError:
            return None

    def distances(self) -> range:
        """The numbers of periods by which a column that the user made may have been shifted."""
        return range(1, 1 + min(int(np.ptp(self.tick[self.unit >= 0])), _FURTHEST))

    def rows_at(self, tick: np.ndarray) -> np.ndarray:
        """For each row, its unit's row at this time, or -1."""
        span, placed = int(self.tick.max()) + 1, np.flatnonzero(self.unit >= 0)
        wanted = np.where(
            (tick >= 0) & (tick < span) & (self.unit >= 0), self.unit * span + tick, -1
        )
        found = pd.Index((self.unit * span + self.tick)[placed]).get_indexer(wanted)
        return np.append(placed, -1)[found]

    def earliest(self, rows: np.ndarray) -> np.ndarray:
        """For each row, the first time of its unit among these rows; infinite if it has none."""
        found = np.full(self.unit.max() + 2, np.inf)
        np.minimum.at(found, self.unit[rows], self.tick[rows])
        return np.append(found[:-1], np.inf)[self.unit]


def values_of(factor: Factor, data: pd.DataFrame) -> pd.Series:
    """In every row of the table, with NaN where a variable is missing."""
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
    """The table with a column for each shift. ``binary`` holds the left sides that are 0 or 1."""
    if not shifts:
        return data
    line, data = Timeline.of(data, unit, time, next(iter(shifts))), data.copy(deep=False)
    for name, (kind, inner, steps, is_stored) in shifts.items():
        values = values_of(inner, data)
        if inner.expr in binary or values.dtype == bool:
            values = pd.Series(Thresholds.read(values, inner.expr, data.index).value)
        known = values.notna().to_numpy()
        if kind == "since":
            data[name] = _since(line, values.to_numpy(float))
            continue
        tick = line.tick + (steps if kind == "lead" else -steps)
        if kind == "first":
            tick = np.nan_to_num(line.earliest(known), posinf=-steps).astype(int) + steps - 1
        moved = values.reindex(line.rows_at(tick)).reset_index(drop=True)
        if kind == "diff":
            moved = pd.Series(numbers(values, name) - numbers(moved, name))
        if is_stored and name in column_names(data):
            stored = numbers(column(data, name), name)
            moved = pd.Series(numbers(moved, name)).fillna(pd.Series(stored))
        data[name] = moved.array
    return data


def reach(factor: Factor, shifts: Mapping[str, Shift]) -> set[int]:
    """The periods that a factor reads, counted from a row's own."""
    distances = set()
    for name in parsing.variables([factor]):
        shift = shifts.get(name)
        if shift is None or shift.kind in ("first", "since"):
            distances.add(0)
            continue
        moves = {"lag": [-shift.steps], "lead": [shift.steps], "diff": [0, -shift.steps]}
        distances |= {x + move for x in reach(shift.inner, shifts) for move in moves[shift.kind]}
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
    """The periods since adoption. A unit that never adopts counts as at -1, the base.

    They are unknown for a unit that was not seen in the panel's last period before its first
    treated row, as it may have adopted then.
    """
    adoption = line.earliest(state == 1)
    found = np.where(np.isinf(adoption), -1, line.tick - adoption)
    ticks = np.unique(line.tick[line.unit >= 0])
    previous = np.append(-1, ticks)[np.searchsorted(ticks, adoption)]
    was_untreated = np.append(state == 0, False)[line.rows_at(previous)]
    has_state = np.isfinite(line.earliest(~np.isnan(state)))
    return np.where(was_untreated | (np.isinf(adoption) & has_state), found, np.nan)
