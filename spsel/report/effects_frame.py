"""How a frame of effects prints."""

import html
import textwrap
from collections.abc import Iterable

import pandas as pd

from spsel._utils.exceptions import DataWarning, SpselWarning


class EffectsFrame(pd.DataFrame):
    """A frame of effects that prints its warnings, and no row that only repeats another.

    It holds every row all the same, and whatever is taken from it is a plain frame.
    """

    _metadata = ["_has_one_effect", "_notes"]  # noqa: RUF012
    _has_one_effect = False
    _notes: tuple[str, ...] = ()

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def _shown(self) -> pd.DataFrame:
        table = pd.DataFrame(self)
        if self._has_one_effect and table.index.names == ["on", "variable", "effect"]:
            return table[table.index.get_level_values("effect") == "total"].droplevel("effect")
        return table

    def __repr__(self) -> str:
        return "\n".join([repr(self._shown()), *(textwrap.fill(x, 100) for x in self._notes)])

    def _repr_html_(self) -> str | None:
        text = self._shown()._repr_html_()
        return text and text + "".join(f"<p>{html.escape(note)}</p>" for note in self._notes)


def presented(
    table: pd.DataFrame, of_fit: Iterable[SpselWarning], has_one_effect: bool = False
) -> pd.DataFrame:
    """The table with its own warnings, and with those of the fit that put an estimate in doubt."""
    doubts = [str(alert) for alert in of_fit if not isinstance(alert, DataWarning)]
    notes = tuple(f"Warning: {text}" for text in (*table.attrs.get("warnings", ()), *doubts))
    if not (notes or has_one_effect):
        return table
    frame = EffectsFrame(table)
    frame.attrs = table.attrs
    frame._has_one_effect = has_one_effect
    frame._notes = notes
    return frame
