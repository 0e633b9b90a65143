"""The kinds of shift: ``lag``, ``lead``, ``diff``, ``first`` and ``since``.

A shift is a variable that is made from a unit's other periods. A new kind is a subclass of
`ShiftKind` with an entry in `SHIFT_KINDS`. Throughout, ``steps`` is the 2 of ``lag(x, 2)``, and a
tick is a period's place in time.
"""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel.io.frames import numbers
from spsel.panel.timeline import Timeline


class ShiftKind(ABC):
    """What one kind of shift computes, and where a formula may use it.

    The defaults suit arithmetic on the values of a unit's other periods.

    Attributes
    ----------
    takes_categories : whether it may hold ``C(x)``
    mixes_values : whether it does arithmetic on several periods' values, and so copies none of them
    is_dynamic : whether one of a left side makes the model dynamic, so that it needs first values
    is_event_time : whether it counts the periods since adoption, and so moves with the treatment
    """

    takes_categories = False
    mixes_values = True
    is_dynamic = False
    is_event_time = False

    @abstractmethod
    def apply(self, values: pd.Series, line: Timeline, steps: int, name: str) -> pd.Series:
        """Return the shift of ``values``, with NaN where it is unknown.

        Both have the rows of ``line``, indexed from 0. ``name`` is the shift's, for an error.
        The rows come in any order, and ``values`` may hold NaN. ``steps`` is 1 if the formula gives
        none. Marginal effects apply this to derivatives too, so a regressor's shift must be linear.
        """

    def offsets(self, steps: int) -> tuple[int, ...]:
        """Return the periods at fixed distances that a row needs, with -1 for the one before."""
        return ()

    def own_weight(self, known: np.ndarray, line: Timeline, steps: int) -> np.ndarray | float:
        """Return the weight that a row's own value has in its shift, by row or as one number.

        The effect ``within`` changes one period alone, and moves the shift by this share. ``known``
        marks the rows that have a value. Only a kind that ``mixes_values`` is asked.
        """
        return 0.0

    def check_of_left_side(self, name: str) -> None:
        """Refuse the regressor ``name``, which is this shift of the indicator or the outcome.

        The message is wrong for a kind that reads only the past, which should override this method.
        """
        raise InputError(
            f"{name} reads the present or the future of a left side, so it cannot be a "
            "regressor. Use lag() alone, or with absorbing=True write C(since(s)) for an "
            "event study."
        )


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
        """Allow it, as the model conditions on first values."""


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
        """Allow it, as an initial condition."""


class Since(ShiftKind):
    """``since(s)``: the periods since adoption, which is a unit's first row in which s is 1.

    A unit that never adopts counts as at -1, the base. The periods are NaN for a unit that was not
    seen untreated in the panel's last period before its first treated row, as it may have adopted
    then.
    """

    mixes_values = False
    is_event_time = True

    def apply(self, values: pd.Series, line: Timeline, steps: int, name: str) -> pd.Series:
        state = values.to_numpy(float)
        adoption = line.earliest(state == 1)
        elapsed = np.where(np.isinf(adoption), -1, line.tick - adoption)

        ticks = np.unique(line.tick[line.unit >= 0])
        previous = np.append(-1, ticks)[np.searchsorted(ticks, adoption)]
        was_untreated = np.append(state == 0, False)[line.rows_at(previous)]
        has_state = np.isfinite(line.earliest(~np.isnan(state)))
        is_dated = was_untreated | (np.isinf(adoption) & has_state)
        return pd.Series(np.where(is_dated, elapsed, np.nan))


def _at(values: pd.Series, line: Timeline, tick: np.ndarray) -> pd.Series:
    """Return for each row the value in its unit's row at ``tick``, or NaN if there is none."""
    return values.reindex(line.rows_at(tick)).reset_index(drop=True)


# By the name under which a formula calls it.
SHIFT_KINDS: dict[str, ShiftKind] = {
    "lag": Lag(),
    "lead": Lead(),
    "diff": Difference(),
    "first": First(),
    "since": Since(),
}
