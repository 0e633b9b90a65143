"""The columns of a formula's shifts, which hold a unit's values in its other periods.

To a formula each shift, such as ``lag(x)``, is a variable with that name, and they are made before
any row is dropped. `shift_kinds` says what each kind computes. A tick is a period's place in time,
counted in whole steps.

A *factor* is one variable or expression of a formula, such as ``log(x)``. A `Shift` has the factor
that it holds as ``inner``, the 2 of ``lag(x, 2)`` as ``steps``, and as ``offsets`` the periods that
it reads, counted from a row's own. ``shifts`` maps each one's name to it. A `Timeline` holds each
row's unit and tick.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel.families import Binary
from spsel.formulas import columns, parsing
from spsel.formulas.parsing import Shift
from spsel.io.frames import column, column_names, numbers
from spsel.panel.timeline import Timeline


def with_shifts(
    data: pd.DataFrame,
    shifts: Mapping[str, Shift],
    unit: Hashable | None,
    time: Hashable | None,
    binary: Mapping[str, Factor],
    unread: np.ndarray | None = None,
) -> pd.DataFrame:
    """Return the table with a column for each shift, under the shift's name.

    ``unit`` and ``time`` name the panel's columns. ``binary`` holds the formulas' left sides that
    have two states, by their expressions. These and booleans are coded as 0 and 1 before they are
    shifted. A shift ``is_stored`` if the user made it as a column. That column's values then stand
    where the other period is unknown. The shifts take the values of any ``unread`` rows as unknown.
    """
    if not shifts:
        return data
    first_name = next(iter(shifts))
    line = Timeline.of(data, unit, time, first_name)
    data = data.copy(deep=False)

    for name, shift in shifts.items():
        values = columns.values_with_gaps(shift.inner, data)
        if shift.inner.expr in binary or values.dtype == bool:
            values = pd.Series(Binary.read(values, shift.inner.expr, data.index).value)
        if unread is not None:
            values = values.mask(unread)
        moved = shift.rule.apply(values, line, shift.steps, name)
        if shift.is_stored and name in column_names(data):
            stored = numbers(column(data, name), name)
            moved = pd.Series(numbers(moved, name)).fillna(pd.Series(stored))
        data[name] = moved.array
    return data


def periods_read(factor: Factor, shifts: Mapping[str, Shift]) -> set[int]:
    """Return the periods that a factor reads, counted from a row's own, with -1 for the one before.

    A shift that needs no period at a fixed distance, such as ``first``, counts as 0.
    """
    distances = set()
    for name in parsing.variables([factor]):
        shift = shifts.get(name)
        if shift is None or not shift.offsets:
            distances.add(0)
            continue
        distances |= {
            distance + offset
            for distance in periods_read(shift.inner, shifts)
            for offset in shift.offsets
        }
    return distances


def check_spacing(line: Timeline, shifts: Mapping[str, Shift], labels: pd.Index) -> None:
    """Refuse a shift with ``offsets`` if no unit has two rows that are its ``steps`` apart.

    Only a shift that reads periods at fixed distances has offsets. ``labels`` are the panel's
    periods.
    """
    for name, shift in shifts.items():
        if not shift.offsets or (line.rows_at(line.tick - shift.steps) >= 0).any():
            continue
        raise InputError(
            f"{name} is missing everywhere, as no unit has two rows that are "
            f"{counted(shift.steps, 'step')} apart. The periods are {listing(labels, 8)}, and a "
            "step is the largest distance that divides their spacing. Use a shorter lag or, to "
            "count in waves, number them: data[time].rank(method='dense')."
        )
