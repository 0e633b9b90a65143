"""Where each row of a panel lies in its unit's time, and how to find the unit's other rows.

A tick is a period's place in time, counted in whole steps, so a gap in a panel stays a gap.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.io.frames import column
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
        """Return the lags to try when testing whether a column is another one's lag or lead.

        They run from 1 step to the span of the panel, but not past `_FURTHEST`.
        """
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
        """Return, for each row, its unit's first tick in the mask ``rows``, or else infinity."""
        # The extra last place takes the rows whose unit is -1, and is then reset.
        by_unit = np.full(self.unit.max() + 2, np.inf)
        np.minimum.at(by_unit, self.unit[rows], self.tick[rows])
        return np.append(by_unit[:-1], np.inf)[self.unit]
