"""A frame of effects that prints with its warnings.

The effects are marginal or treatment effects. A regressor's total effect is the sum of its direct
effect, on the row itself, and those that take another path, as through the neighbours.
"""

import html
import textwrap
from collections.abc import Iterable

import pandas as pd

from spsel._utils.exceptions import DataWarning, SpselWarning


class EffectsFrame(pd.DataFrame):
    """A frame of effects that prints its warnings, and hides rows that only repeat another.

    It holds every row all the same, and whatever is taken from it is a plain frame.
    """

    _metadata = ["_has_one_effect", "_notes"]  # noqa: RUF012
    _has_one_effect = False
    _notes: tuple[str, ...] = ()

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def _shown(self) -> pd.DataFrame:
        """Return the rows to print: only the total effects, if the others add nothing to them."""
        table = pd.DataFrame(self)
        if self._has_one_effect and table.index.names == ["on", "variable", "effect"]:
            return table[table.index.get_level_values("effect") == "total"].droplevel("effect")
        return table

    def __repr__(self) -> str:
        return "\n".join([repr(self._shown()), *(textwrap.fill(note, 100) for note in self._notes)])

    def _repr_html_(self) -> str | None:
        text = self._shown()._repr_html_()
        if not text:  # pandas gives None if its HTML display is switched off
            return text
        return text + "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)


def presented(
    table: pd.DataFrame, fit_warnings: Iterable[SpselWarning], has_one_effect: bool = False
) -> pd.DataFrame:
    """Return the table as an `EffectsFrame`, or unchanged if it would print the same.

    The frame prints the warnings in ``table.attrs``, and all ``fit_warnings`` but for each
    `DataWarning`. ``has_one_effect`` says that direct and total effects coincide, as in a plain
    cross-section, so that only the total ones are printed.
    """
    doubts = [str(alert) for alert in fit_warnings if not isinstance(alert, DataWarning)]
    notes = tuple(f"Warning: {text}" for text in (*table.attrs.get("warnings", ()), *doubts))
    if not (notes or has_one_effect):
        return table
    frame = EffectsFrame(table)
    frame.attrs = table.attrs
    frame._has_one_effect = has_one_effect
    frame._notes = notes
    return frame
