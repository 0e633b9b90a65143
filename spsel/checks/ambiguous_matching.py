"""A warning for weights that could be matched to the data in another way, giving other links.

The numbers in a weights file may be ids or row positions, and ids may come from a column or from an
index. Each such way to match is a reading. Throughout, ``place`` holds the row in the weights of
each unit code, or -1, and ``here`` marks the rows in the periods that these weights serve.

``rows`` describes the data's rows: ``rows.units`` holds the distinct unit ids, ``rows.unit`` each
row's code among them, and ``rows.position`` gives the rows' order in the user's table. A
`Placement` records the match of one `Network`, which serves one period or several. The network's
``origin`` says where its ids came from, such as a table's "index", a matrix's "labels", "numbers"
that may only count its rows, or a "list" of links. Its ``marks`` are the columns of locations or
groups from which it was built.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from spsel._utils.exceptions import SpselWarning, WeightsWarning
from spsel.builder.matching import BY_POSITION, MatchedWeights, Placement
from spsel.panel.rows import Rows
from spsel.weights.ids import keys, locate, row_numbers
from spsel.weights.links import Network, same_network

# What it would match by, the weights' row for each unit code (or -1), and advice for the user.
Reading = tuple[str, np.ndarray, str]

_BOTH_SIDES = "Name the same id column (unit=) for the weights and for the model."


def about_matching(weights: MatchedWeights) -> list[SpselWarning]:
    """Return the first `_doubt` about the match, if any, and the warnings that matching gave."""
    doubts = filter(None, map(_doubt, weights.placements))
    return [*islice(doubts, 1), *weights.alerts]


def _doubt(placement: Placement) -> WeightsWarning | None:
    """Return a warning if the rows could as well be matched otherwise than in this ``placement``.

    That is so if another reading gives other links, or if the data contradict the network's marks.
    There is no warning if the user stated how to match, or if the data confirm the marks.
    """
    name, network, rows, here, place = placement
    if network.origin == "stated":
        return None
    matched_by = "position" if network.ids is None else _key_name(rows)
    borne_out = _borne_out(network, place, rows, here)
    if borne_out is False and network.marks is not None:
        return WeightsWarning(
            f"{name} has its ids from a table's index, and was matched to the rows by "
            f"{matched_by}. But that puts units at another "
            f"{' and '.join(map(str, network.marks))} than the data "
            f"give them, as after a merge or a new index. {_BOTH_SIDES}"
        )
    if borne_out:
        return None

    present = np.unique(rows.unit[here])
    for how, other_place, advice in _readings(network, rows, here):
        if not same_network(network.links, place[present], other_place[present]):
            return WeightsWarning(
                f"{name} was matched to the rows by {matched_by}, but it also fits them by {how}, "
                f"which gives another network. {advice}"
            )
    return None


def _key_name(rows: Rows) -> str:
    """Return what a message calls the source of the data's unit ids."""
    return "the data's index" if rows.units.name is None else f"the ids in {rows.units.name!r}"


def _borne_out(network: Network, place: np.ndarray, rows: Rows, here: np.ndarray) -> bool | None:
    """Return whether the data give each unit the location or group that the weights give it.

    It is None if that cannot be checked: the weights record none, or the data lack those columns or
    have other values in them.
    """
    if network.marks is None:
        return None
    row_place = place[rows.unit[here]]
    is_matched = row_place >= 0
    agree = True
    for name, in_weights in network.marks.items():
        in_data = rows.values(name)
        if in_data is None or not in_data[here][is_matched].isin(in_weights).all():
            return None
        expected = in_weights.to_numpy()[row_place[is_matched]]
        agree &= bool((in_data[here][is_matched].to_numpy() == expected).all())
    return agree


def _readings(network: Network, rows: Rows, here: np.ndarray) -> Iterator[Reading]:
    """Yield the other plausible ways to match the weights to the rows."""
    if network.ids is None:
        yield from _by_number(network.links.shape[0], rows)
        return

    # The data may have a column with the name that the weights' ids had.
    name = network.id_name
    ids = network.ids
    if name is not None and name != rows.units.name:
        by_column = _through(rows.values(name), ids, rows, here)
        if by_column is not None and (by_column[rows.unit[here]] >= 0).all():
            advice = f"If those are its ids, pass unit={name!r}; if not, rename that column."
            yield f"the column {name!r}", by_column, advice

    # The ids may be the data's index.
    table_order = np.argsort(rows.position[here])
    units = pd.unique(rows.unit[here][table_order])
    index = rows.table.index[rows.in_table]
    if rows.units.name is not None and index.nlevels == 1:
        # A graph made from a frame lists that frame's index, in its order.
        is_copied = network.origin == "labels" and ids.equals(index[here][table_order])
        if network.origin == "index" or is_copied:
            by_index = _through(index, ids, rows, here)
            if by_index is not None:
                yield "the data's index, from which its ids seem to come", by_index, _BOTH_SIDES

    # The ids may be row numbers, counted from 0 or from 1.
    if network.origin == "numbers" or (network.origin == "list" and _has_order(rows, here, units)):
        numberings = row_numbers(keys(ids), len(units))
        by_position = [np.full(len(rows.units), -1) for _ in numberings]
        for place, numbers in zip(by_position, numberings, strict=True):
            place[units[numbers]] = np.arange(len(ids))
        by_id = locate(rows.units, ids)
        if not any(np.array_equal(place, by_id) for place in by_position):
            for place in by_position:
                yield "position", place, f"{BY_POSITION}; if they are ids, with match_by='id'."


def _by_number(n: int, rows: Rows) -> Iterator[Reading]:
    """Yield at most one other reading of a matrix that has ``n`` rows and no ids.

    Its row k may belong to the unit whose id is k, or else to the one whose index is k.
    """
    index = rows.table.index[rows.in_table]
    for how, labels in (_key_name(rows), rows.units), ("the data's index", index):
        numbers = keys(labels)
        if not numbers.is_unique:
            continue
        numberings = row_numbers(numbers, n)
        if not numberings:
            continue
        if not any(np.array_equal(numbering, rows.position) for numbering in numberings):
            advice = (
                "Say which unit each row of the matrix belongs to (ids=), or make the weights "
                "with match_by='position' if they are in the order of the data."
            )
            yield f"the numbers in {how}", numberings[0], advice
        return


def _through(
    labels: pd.Index | None, ids: pd.Index, rows: Rows, here: np.ndarray
) -> np.ndarray | None:
    """Return each unit's row in the weights, found by looking up its rows' ``labels`` in ``ids``.

    It is None unless that pairs units and ids one to one, and leaves none over on the smaller side.
    """
    if labels is None:
        return None
    codes, distinct = pd.factorize(labels[here])
    row_place = np.append(locate(distinct, ids), -1)[codes]  # a missing label has the code -1
    unit = rows.unit[here][row_place >= 0]
    matched_place = row_place[row_place >= 0]
    place = np.full(len(rows.units), -1)
    place[unit] = matched_place

    n_paired = len(np.unique(matched_place))
    n_wanted = min(len(ids), len(np.unique(rows.unit[here])))
    one_to_one = (place[unit] == matched_place).all() and (place >= 0).sum() == n_paired == n_wanted
    return place if one_to_one else None


def _has_order(rows: Rows, here: np.ndarray, units: np.ndarray) -> bool:
    """Return whether the table lists the ``units`` in this same order in every period.

    Only then can a row position stand for a unit.
    """
    rank = np.empty(len(rows.units), int)
    rank[units] = np.arange(len(units))
    order = np.lexsort((rows.position[here], rows.period[here]))
    rising = np.diff(rank[rows.unit[here][order]]) > 0
    return bool((rising | (np.diff(rows.period[here][order]) > 0)).all())
