"""Networks from a table file, which holds an edge list or a square matrix.

An *edge list* has a row for each link, whose *ends* are the focal unit and the neighbour to which
it gives a weight. A *grid* is a frame of each cell's text, with no header yet.
"""

from collections.abc import Hashable
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.io.cells import MISSING, NUMBER, typed
from spsel.io.tables import EXCEL, TYPED, read_grid, read_table, read_text, with_header
from spsel.weights import builders, lists, matrices
from spsel.weights.ids import Ids, keys
from spsel.weights.links import Networks, warn

# The names, in lower case, that an edge list may give to the columns of a link's two ends.
_ENDS = (
    ("focal", "neighbor"),
    ("focal", "neighbour"),
    ("from", "to"),
    ("source", "target"),
    ("origin", "destination"),
    ("i", "j"),
    ("fipscounty", "fipsneighbor"),
    ("county geoid", "neighbor geoid"),
)
_WEIGHTS = ("weight", "weights", "w", "wij", "w_ij")
_TIMES = ("time", "period", "year")
# A header that has all the names of one of these entries marks an edge list. The last two pairs
# of ends are left out: they head the Census's files, which `lists` reads.
_EDGE_NAMES = (*_ENDS[:-2], *((name,) for name in (*_WEIGHTS, *_TIMES) if len(name) > 1))


class Hints(NamedTuple):
    """What the user says of a file, where the file does not make it clear."""

    time: str | None  # the name of an edge list's column of periods
    encoding: str | None
    decimal: str | None  # the decimal mark, "." or ","
    sheet: str | None  # the sheet of a workbook


def read(path: Path, ids: Ids | None, hints: Hints) -> Networks:
    """Read a table file as a neighbour list, a square matrix or an edge list, whichever it is.

    The result has a network for each period, or a single one under the key None. ``ids`` is the
    user's list of unit ids, or None. It lists all the units of an edge list, and names a matrix's
    rows.
    """
    time, encoding, decimal, sheet = hints
    # The delimiter is None if the cells have their types already, and are not all text.
    if path.suffix.lower() in TYPED:
        table = read_table(path)
        delimiter = None
        if any(name is not None for name in table.index.names):
            table = table.reset_index()
    else:
        expected_names = [name for name in (*chain(*_ENDS), *_WEIGHTS, *_TIMES) if len(name) > 1]
        text = None if path.suffix.lower() in EXCEL or sheet else read_text(path, encoding)
        network = lists.read(path.name, text, ids, _EDGE_NAMES) if text else None
        if network:
            return {None: network}
        grid, delimiter = read_grid(path, encoding, sheet, expected_names, text)
        table = _named(grid, path.name)

    if _has_row_labels(table) or _is_square(table):
        square = matrices.with_row_labels(table)
        if delimiter is not None:  # as one column, so that one decimal mark holds for all
            stacked = pd.concat([cells for _, cells in square.items()], ignore_index=True)
            values = typed(stacked.to_frame("weights"), path.name, decimal, delimiter).to_numpy()
            square = pd.DataFrame(values.reshape(square.shape).T, square.index, square.columns)
        return {None: matrices.from_matrix(square, ids)}

    focal, neighbor, weight, period = _roles(table, path.name, time)
    if delimiter is not None:
        table = typed(table, path.name, decimal, delimiter, set(table.columns) - {weight})
    return builders.from_edges(table, focal, neighbor, weight, period, ids)


def _named(grid: pd.DataFrame, source: str) -> pd.DataFrame:
    """Return a grid of text under its header, or under names of ours if its first row is data.

    ``source`` is the file's name, for messages.
    """
    first_row = grid.iloc[0]
    width = grid.shape[1]
    is_number = first_row.str.fullmatch(f"(?:{NUMBER['.']}|{NUMBER[',']})")
    bare = grid.set_axis(range(width), axis=1).reset_index(drop=True)

    # A matrix without a header.
    if (is_number | first_row.isin(MISSING)).all() and _is_square(bare):
        # A blank corner is that of a labelled matrix, unless the whole diagonal is blank.
        corners = {bare.iat[0, 0], bare.iat[1, 1], bare.iat[-1, -1]}
        if first_row.iloc[0] != "" or corners == {""}:
            return bare
    if is_number.iloc[1:].all() and width == len(grid) + 1 > 3:  # as from Stata's spmatrix export
        return bare.set_axis(["", *bare[0]], axis=1)

    table = with_header(grid, source)
    if _has_row_labels(table) or _is_square(table) or _named_ends(table) is not None:
        return table

    # An edge list has no header if its first row holds a number, or an id that comes again.
    if width in (2, 3):
        later_ids = keys(pd.unique(grid.iloc[1:, :2].to_numpy().ravel()))
        if is_number.any() or keys(first_row.iloc[:2]).isin(later_ids).any():
            return bare.set_axis(["focal", "neighbor", "weight"][:width], axis=1)
    return table


def _has_row_labels(table: pd.DataFrame) -> bool:
    """Return whether the table is a square matrix after a first column of ids."""
    if table.shape[1] != len(table) + 1 or len(table) < 2 or _named_ends(table) is not None:
        return False
    repeats_header = keys(table.columns[1:]).isin(keys(table.iloc[:, 0])).all()
    return bool(len(table) > 3 or table.columns[0] == "" or repeats_header)


def _is_square(table: pd.DataFrame) -> bool:
    """Return whether the table is a square matrix without a column of ids.

    It needs at least three rows. With up to four it could be an edge list, so its diagonal must
    then be zero.
    """
    if not len(table) == table.shape[1] > 2 or _named_ends(table) is not None:
        return False
    if table.columns[0] == "":  # the corner above row labels
        return False
    return len(table) > 4 or all(keys(table.to_numpy().diagonal()) == 0)


def _named_ends(table: pd.DataFrame) -> tuple[Hashable, Hashable] | None:
    """Return the columns of a link's two ends, if the header has one of the pairs in `_ENDS`."""
    names = {str(name).lower(): name for name in table.columns}
    if len(names) > 12:  # a matrix may have units named i and j
        return None
    for focal, neighbor in _ENDS:
        if focal in names and neighbor in names:
            return names[focal], names[neighbor]
    return None


def _roles(table: pd.DataFrame, source: str, time: str | None) -> tuple[Hashable, ...]:
    """Return an edge list's columns of the focal unit, the neighbour, the weight and the period.

    The last two may be None. Ends without known names are the two columns that remain, and any
    further columns get a warning. ``time`` is the user's name for the column of periods, which is
    tried before `_TIMES`. ``source`` is the file's name, for messages.
    """
    names = {str(name).lower(): name for name in table.columns if name != ""}
    weight = next((names[name] for name in _WEIGHTS if name in names), None)
    times = _TIMES if time is None else (time.lower(), *_TIMES)
    period = next((names[name] for name in times if name in names), None)
    remaining = [name for name in names.values() if name not in (weight, period)]
    ends = _named_ends(table) or (tuple(remaining) if len(remaining) == 2 else None)
    if ends is None:
        raise InputError(
            f"{source} has {len(table):,} rows and the columns {listing(table.columns)}. An edge "
            "list needs the columns focal and neighbor, and may have weight and time; a matrix "
            "must be square, with the same ids in its header and its first column; a "
            "neighbour list needs one line for each unit that it names."
        )
    ignored = [name for name in remaining if name not in ends]
    if ignored:
        warn(
            f"Ignored the columns {listing(ignored)} of {source}. "
            "To use one, name it weight or time; a distance must first become a weight."
        )
    return ends[0], ends[1], weight, period
