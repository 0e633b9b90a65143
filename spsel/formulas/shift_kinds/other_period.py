"""The shifts that read one other period of a unit: ``lag``, ``lead``, ``diff`` and ``first``.

A *shift* is a variable that is made from a unit's other periods. `apply` returns it for the rows of
``values``, with NaN where it is unknown, and ``name`` names it in an error. `offsets` returns the
periods that it reads, with -1 for the one before a row's own.

Throughout, ``steps`` is the 2 of ``lag(x, 2)``. ``line`` holds each row's unit and its *tick*,
which is its period's place in time in whole steps.
"""

import numpy as np
import pandas as pd

from spsel.formulas.shift_kinds.base import ShiftKind
from spsel.io.frames import numbers
from spsel.panel.timeline import Timeline


class Lag(ShiftKind):
    """``lag(x)``: the value in an earlier period."""

    takes_categories = True
    mixes_values = False
    is_dynamic = True

    def apply(self, values: pd.Series, line: Timeline, steps: int, name: str) -> pd.Series:
        return _at(values, line, line.tick - steps)

    def offsets(self, steps: int) -> tuple[int, ...]:
        return (-steps,)

    def check_of_left_side(self, name: str) -> None:
        """Allow a lag of the indicator or the outcome as a regressor.

        The model then conditions on each unit's first value of it.
        """


class Lead(ShiftKind):
    """``lead(x)``: the value in a later period."""

    takes_categories = True
    mixes_values = False

    def apply(self, values: pd.Series, line: Timeline, steps: int, name: str) -> pd.Series:
        return _at(values, line, line.tick + steps)

    def offsets(self, steps: int) -> tuple[int, ...]:
        return (steps,)


class Difference(ShiftKind):
    """``diff(x)``: the change since an earlier period."""

    def apply(self, values: pd.Series, line: Timeline, steps: int, name: str) -> pd.Series:
        earlier = _at(values, line, line.tick - steps)
        return pd.Series(numbers(values, name) - numbers(earlier, name))

    def offsets(self, steps: int) -> tuple[int, ...]:
        return 0, -steps

    def own_weight(self, known: np.ndarray, line: Timeline, steps: int) -> float:
        """Return 1, the weight that a row's own value has in its difference."""
        return 1.0


class First(ShiftKind):
    """``first(x)``: a unit's first known value. ``first(x, 2)`` is that of the period after."""

    takes_categories = True
    mixes_values = False

    def apply(self, values: pd.Series, line: Timeline, steps: int, name: str) -> pd.Series:
        earliest = line.earliest(values.notna().to_numpy())
        # A unit without any value gets the tick -1, which has no row.
        tick = np.nan_to_num(earliest, posinf=-steps).astype(int) + steps - 1
        return _at(values, line, tick)

    def check_of_left_side(self, name: str) -> None:
        """Allow the first indicator or outcome as a regressor, which is an initial condition."""


def _at(values: pd.Series, line: Timeline, tick: np.ndarray) -> pd.Series:
    """Return for each row the value in its unit's row at ``tick``, or NaN if there is none."""
    return values.reindex(line.rows_at(tick)).reset_index(drop=True)
