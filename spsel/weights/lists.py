"""Networks from text that lists each unit's neighbours, as the US Census's adjacency files do.

Three layouts are recognised: lines such as ``a: b, c``; the Census's four columns; and delimited
lines that hold a unit, perhaps a count, and its neighbours. The last must be told from an edge list
and from a matrix, which `tabular` reads. In the code, ``mark`` is the delimiter between fields, and
``inner`` is a second one within the last field, or "" if there is none.

An *edge list* has a line for each link. ``name`` is the file's name, for messages. ``ids`` is the
user's list of unit ids, or None. An id's *key* is the one form that all its spellings share, such
as 1 for "01" and "1.0". A `Network` holds the matrix of links and the units' ids.
"""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import product

import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.io.cells import MISSING
from spsel.weights import builders, labels
from spsel.weights.ids import Ids, distinct, keys, locate, row_numbers
from spsel.weights.links import Network, warn

Lines = list[list[str]]

_MARKS = "\t;|, "  # the possible delimiters, in the order in which they are tried
_HEAD = 50  # the lines from which the layout is judged
_WIDEST = 100_000  # characters in a line; the csv module takes little more
_WRAPPING = " \t[]()'\""  # what may surround an id
_COLON = re.compile(r"[^\t;|,:]+:(\s|$)")
_NUMBER = re.compile(r"[-+]?\d+(\.0*)?")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?")


def from_lists(
    name: str,
    units: Sequence[str],
    lists: Lines,
    ids: Ids | None,
    id_name: str | None = None,
) -> Network:
    """Return the network in which each of ``units`` has the neighbours in its list.

    ``id_name`` is the name that the file gives to its id variable, if it gives one. A neighbour
    that is not among ``units`` is refused.

    If ``ids`` includes all of the file's ids, it gives the network's units and their order.
    Otherwise it renames the file's units by position: in numerical order if they are numbered from
    0 or 1, and else in the order of the file.

    The network's ``origin`` records whether its ids come from a named "column", are the bare
    entries of a "list", or are "numbers" that may only count the rows.
    """
    file_ids = distinct(units, name)
    focal = [unit for unit, listed in zip(units, lists, strict=True) for _ in listed]
    edges = pd.DataFrame({"focal": focal, "neighbor": [j for listed in lists for j in listed]})
    named = pd.Index(edges["neighbor"].unique())
    strangers = named[locate(named, file_ids) < 0]
    if len(strangers):
        raise InputError(
            f"{name} lists neighbours that have no entry of their own: {listing(strangers)}. "
            "Correct them, or give each a line."
        )

    user_ids = None if ids is None else distinct(ids, "ids")
    numbers = row_numbers(keys(file_ids), len(file_ids))  # empty unless they could count the rows
    if user_ids is not None and numbers:
        file_ids = file_ids[numbers[0].argsort()]
    network = builders.from_edges(edges, "focal", "neighbor", None, None, file_ids)[None]
    network = replace(network, origin="column" if id_name else "list", id_name=id_name)
    if user_ids is None:
        return network

    if numbers and not id_name:
        network = replace(network, origin="numbers")
    if (locate(file_ids, user_ids) < 0).any():
        if numbers:
            network = replace(network, origin="numbers")
        return labels.with_ids(network, user_ids)
    labels.question_order(network, user_ids)
    return builders.from_edges(edges, "focal", "neighbor", None, None, user_ids)[None]


def read(
    name: str, text: str, ids: Ids | None, edge_names: Collection[Sequence[str]]
) -> Network | None:
    """Return the network in the text of the file ``name``, or None if it is no neighbour list.

    A header that has all the names of an entry in ``edge_names`` marks an edge list.
    """
    if max(map(len, text[: 3 * _WIDEST].split("\n"))) > _WIDEST:
        return None
    head = _lines(text[: 3 * _WIDEST])[:_HEAD]
    if head and all(map(_COLON.match, head)):
        return _network(name, *_after_colons(_lines(text)), ids)

    marks = [mark for mark in _MARKS if sum(mark in line for line in head) > len(head) / 3]
    for mark, inner in product(marks, ["", *";|, "]):
        head_rows = _fields(head, mark, inner)
        outer_rows = _fields(head, mark, "")
        if inner and sum(map(len, head_rows)) == sum(map(len, outer_rows)):
            continue  # the inner delimiter splits nothing
        header = {cell.lower() for row in head_rows[:3] for cell in row}
        is_edge_list = any(header.issuperset(names) for names in edge_names)

        parsed = None
        if not inner and not is_edge_list and _is_census(head_rows[1:]):
            parsed = _census(_fields(_lines(text), mark, inner))
        elif (not is_edge_list or (inner and len(outer_rows[-1]) < 3)) and _may_be_lists(
            head_rows[3:]
        ):
            rows = _fields(_lines(text), mark, inner)
            parsed = _lists(name, rows, is_bare=not inner)
        if parsed is not None:
            return _network(name, *parsed, ids)
    return None


def _network(name: str, units: list[str], lists: Lines, ids: Ids | None) -> Network:
    """Return the network in which each of ``units`` has the neighbours in its list.

    If every unit that lists anything lists itself, those entries are dropped without a warning.
    """
    if all(unit in listed for unit, listed in zip(units, lists, strict=True) if listed):
        lists = [[j for j in listed if j != i] for i, listed in zip(units, lists, strict=True)]
    return from_lists(name, units, lists, ids)


def _after_colons(lines: list[str]) -> tuple[list[str], Lines]:
    """Return the units and their neighbours, from lines such as ``a: b, c`` or ``a: [b c]``."""
    units, _, tails = zip(*(line.partition(":") for line in lines), strict=True)
    mark = next((mark for mark in ",;|" if any(mark in tail for tail in tails)), None)
    cells = [[cell.strip(_WRAPPING) for cell in tail.split(mark)] for tail in tails]
    return [unit.strip(_WRAPPING) for unit in units], [list(filter(None, row)) for row in cells]


def _lines(text: str) -> list[str]:
    """Return the lines that are not comments, and that hold more than delimiters."""
    return [line for line in text.split("\n") if line.strip(_MARKS) and not line.startswith("#")]


def _fields(lines: list[str], mark: str, inner: str) -> Lines:
    """Split each line at ``mark``, and its last field at ``inner``, as in ``a,"[b, c]"``."""
    if mark == " ":
        lines = [" ".join(line.split()) for line in lines]
    rows = []
    for line in lines:
        row = next(csv.reader([line[:_WIDEST]], delimiter=mark, skipinitialspace=True))
        if inner and len(row) > 1:
            row[-1:] = [cell.strip(_WRAPPING) for cell in row[-1].split(inner)]
        rows.append([cell.strip() for cell in row])
    return rows


def _is_census(rows: Lines) -> bool:
    """Return whether the rows hold a name, a code, a neighbour's name and its code.

    The first two rows are not judged if there are more, as they may be a header.
    """
    pattern = re.compile(r"(.*[^\W\d].*)?\n\d*\n(.*[^\W\d].*\n\d+|\n)")
    fitting = [len(row) >= 4 and pattern.fullmatch("\n".join(row[:4])) for row in rows]
    return bool(rows) and all(fitting[2:] or fitting)


def _census(rows: Lines) -> tuple[list[str], Lines] | None:
    """Return the units and their neighbours from the Census's layout, or None if it does not fit.

    A blank code is that of the line above. A fifth column may be the border's length.
    """
    start = next((i for i, row in enumerate(rows) if _is_census([row]) and row[1]), None)
    if start is None or any(cell.lower() not in ("", "length") for cell in rows[0][4:]):
        return None

    lists: dict[str, list[str]] = {}
    unit = ""
    for row in rows[start:]:
        if not _is_census([row]):
            raise InputError(
                f"The line {listing(row)} should give a name, a code, and a neighbour's name and "
                "code, as the others do."
            )
        _, code, _, neighbor_code = row[:4]
        unit = code or unit
        listed = lists.setdefault(unit, [])
        if neighbor_code:
            listed.append(neighbor_code)

    named = dict.fromkeys(j for neighbors in lists.values() for j in neighbors)
    if not lists.keys() & named:
        return None
    # An extract for one state names neighbours beyond it, which become units too.
    units = list(lists | named)
    return units, [lists.get(unit, []) for unit in units]


def _may_be_lists(rows: Lines) -> bool:
    """Return whether these few rows could be neighbour lists, before the whole text is split.

    They cannot if units repeat down the first column, as in an edge list, or if a row has fractions
    or repeats its values, as in a matrix.
    """
    if len({row[0] for row in rows}) < len(rows) - 1:
        return False
    cells = [[cell for cell in row[1:] if cell not in (*MISSING, "0", "-1")] for row in rows]
    return not any(
        len(set(row)) < len(row) - 2 or any(map(_FRACTION.fullmatch, row)) for row in cells
    )


def _lists(name: str, rows: Lines, is_bare: bool) -> tuple[list[str], Lines] | None:
    """Return the units and their neighbours, or None if the rows are not neighbour lists.

    They are if each unit has one line, and the lines name each other. ``is_bare`` says that there
    is no inner delimiter, so that the rows could also be a matrix or an edge list.
    """
    body = _without_header(rows)
    widths = {len(row) for row in body}
    if len(body) < 2 or (is_bare and min(widths) >= max(len(body), 3)):  # a matrix
        return None
    cells = pd.unique(pd.Series([cell for row in body for cell in row]))
    key = dict(zip(cells, keys(cells), strict=True))
    units = [row[0] for row in body]
    known = {key[unit] for unit in units}
    if "" in known:
        return None

    # Short lists may be padded, in wide rows also with 0 or -1, unless those are units.
    filler = {*MISSING, *((0, -1) if max(widths) > 3 else ())} - known
    # The second field may be the number of neighbours.
    after_count = [[cell for cell in row[2:] if key[cell] not in filler] for row in body]
    has_counts = all(
        len(row) > 1 and key[row[1]] == len(listed)
        for row, listed in zip(body, after_count, strict=True)
    )
    if has_counts:
        lists = after_count
    else:
        lists = [[cell for cell in row[1:] if key[cell] not in filler] for row in body]

    named = {key[cell] for listed in lists for cell in listed}
    longest = max(map(len, lists))
    if longest < (1 if has_counts else 2) or not named:
        return None

    # Long lists of unequal lengths can be nothing else, so they may have some faults.
    is_clear = longest > 2 and len({len(listed) for listed in lists}) > 1 and len(named) > 3
    if is_clear and len(named & known) >= 0.75 * len(named) and len(known) > 0.75 * len(units):
        return units, lists  # unknown neighbours and repeats get their own messages later
    has_repeats = len(known) < len(units) or any(len(set(listed)) < len(listed) for listed in lists)
    if has_repeats or named - known:
        return None

    # Three fields on every line could be two ids and a weight, and are if the third varies little.
    could_be_edges = is_bare and all(len(listed) == 2 for listed in lists) and not has_counts
    if could_be_edges and all(_NUMBER.fullmatch(listed[1]) for listed in lists):
        if len({listed[1] for listed in lists}) <= max(len(units) / 3, 2):
            return None
        if len(body) == len(rows):
            warn(
                f"{name} was read as a neighbour list, with a unit and two neighbours on each "
                "line. If the third number is a weight, add the header 'focal neighbor weight'; "
                "if not, the header 'id first second' silences this."
            )
    return units, lists


def _without_header(rows: Lines) -> Lines:
    """Return the rows below any title, names of columns, or line that gives the number of units.

    At most four rows are skipped.
    """
    for skipped, row in enumerate(rows[:4]):
        later_rows = rows[skipped + 1 :]
        cells = list(filter(None, row))
        later_cells = {cell for later in later_rows for cell in later}
        has_numeric_ids = all(
            _NUMBER.fullmatch(later[0]) for later in later_rows[3:] or later_rows[-1:]
        )

        # A lone number that counts the later rows is taken for a count, unless it could be a unit
        # without neighbours: one that has no other line, and completes a run of row numbers.
        is_count = cells == [str(len(later_rows))] and (
            not has_numeric_ids
            or any(later[0] == cells[0] for later in later_rows)
            or not row_numbers(keys([line[0] for line in rows[skipped:]]), len(later_rows) + 1)
        )

        # A header holds words that do not come again as ids.
        if has_numeric_ids:
            has_words = not all(_NUMBER.fullmatch(cell) or cell in MISSING for cell in row[1:])
            has_new_words = has_words and not later_cells & set(cells[2:])
            is_header = has_new_words or not _NUMBER.fullmatch(row[0])
        else:
            is_header = not row[0] or (len(cells) > 1 and not later_cells & set(cells))
        if not (is_count or is_header):
            return rows[skipped:]
    return rows[4:]
