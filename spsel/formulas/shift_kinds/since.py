"""The shift ``since(s)`` of an event study.

A *shift* is a variable that is made from a unit's other periods. ``line`` holds each row's unit and
its *tick*, which is its period's place in time in whole steps.
"""

import numpy as np
import pandas as pd

from spsel.formulas.shift_kinds.base import ShiftKind
from spsel.panel.timeline import Timeline


class Since(ShiftKind):
    """``since(s)``: the periods since adoption, which is a unit's first row in which s is 1.

    A unit that never adopts counts as at -1, the base. The periods are NaN for a unit that was not
    seen untreated in the panel's last period before its first treated row, as it may have adopted
    then.
    """

    mixes_values = False
    is_event_time = True

    def apply(self, values: pd.Series, line: Timeline, steps: int, name: str) -> pd.Series:
        """Return each row's periods since adoption, from the ``values`` of s, which are 0 or 1.

        They are negative before adoption, and NaN for a unit whose s is never known. ``steps`` and
        ``name`` are not used.
        """
        state = values.to_numpy(float)
        adoption = line.earliest(state == 1)
        elapsed = np.where(np.isinf(adoption), -1, line.tick - adoption)

        ticks = np.unique(line.tick[line.unit >= 0])
        previous = np.append(-1, ticks)[np.searchsorted(ticks, adoption)]
        was_untreated = np.append(state == 0, False)[line.rows_at(previous)]
        has_state = np.isfinite(line.earliest(~np.isnan(state)))
        is_dated = was_untreated | (np.isinf(adoption) & has_state)
        return pd.Series(np.where(is_dated, elapsed, np.nan))
