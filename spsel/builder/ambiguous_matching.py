"""Other ways in which the weights could meet the rows, and a warning if one gives other links."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from spsel._utils.exceptions import WeightsWarning
from spsel.panel.rows import Rows
from spsel.weights.ids import keys, locate, row_numbers
from spsel.weights.links import Network, same_network

# How it would match, the weights' row for each unit code (or -1), and the way out.
Reading = tuple[str, np.ndarray, str]

BY_POSITION = (
    "If its numbers are row positions, make the weights with match_by='position' (and, for a "
    "panel, the units' ids in that order as ids=)"
)
_BOTH_SIDES = "Name the same id column (unit=) for the weights and for the model."


def doubt(
    network: Network, place: np.ndarray, name: str, rows: Rows, here: np.ndarray
) -> WeightsWarning | None:
    """A warning if the rows ``here`` could as well be matched otherwise than by ``place``."""
    if network.origin == "stated":
        return None
    used = "position" if network.ids is None else _key_name(rows)
    borne_out = _borne_out(network, place, rows, here)
    if borne_out is False and network.marks is not None:
        return WeightsWarning(
            f"{name} has its ids from a table's index, and was matched to the rows by {used}. But "
            f"that puts units at another {' and '.join(map(str, network.marks))} than the data "
            f"give them, as after a merge or a new index. {_BOTH_SIDES}"
        )
    present = np.unique(rows.unit[here])
    for how, other, way_out in () if borne_out else _readings(network, rows, here):
        if not same_network(network.links, place[present], other[present]):
            return WeightsWarning(
                f"{name} was matched to the rows by {used}, but it also fits them by {how}, which "
                f"gives another network. {way_out}"
            )
    return None


def _key_name(rows: Rows) -> str:
    return "the data's index" if rows.units.name is None else f"the ids in {rows.units.name!r}"


def _borne_out(network: Network, place: np.ndarray, rows: Rows, here: np.ndarray) -> bool | None:
    """Whether the data repeat each unit's location or group; None if they do not hold them."""
    if network.marks is None:
        return None
    at, agree = place[rows.unit[here]], True
    for name, theirs in network.marks.items():
        ours = rows.values(name)
        if ours is None or not ours[here][at >= 0].isin(theirs).all():
            return None
        agree &= bool((ours[here][at >= 0].to_numpy() == theirs.to_numpy()[at[at >= 0]]).all())
    return agree


def _readings(network: Network, rows: Rows, here: np.ndarray) -> Iterator[Reading]:
    if network.ids is None:
        yield from _by_number(network.links.shape[0], rows)
        return
    name, ids = network.id_name, network.ids
    if name is not None and name != rows.units.name:
        other = _through(rows.values(name), ids, rows, here)
        if other is not None and (other[rows.unit[here]] >= 0).all():
            way_out = f"If those are its ids, pass unit={name!r}; if not, rename that column."
            yield f"the column {name!r}", other, way_out
    order = np.argsort(rows.position[here])
    units = pd.unique(rows.unit[here][order])
    index = rows.table.index[rows.in_table]
    if rows.units.name is not None and index.nlevels == 1:
        # A graph made from a frame lists that frame's index, in its order.
        copied = network.origin == "labels" and ids.equals(index[here][order])
        if network.origin == "index" or copied:
            other = _through(index, ids, rows, here)
            if other is not None:
                yield "the data's index, from which its ids seem to come", other, _BOTH_SIDES
    if network.origin == "numbers" or (network.origin == "list" and _has_order(rows, here, units)):
        readings = row_numbers(keys(ids), len(units))
        others = [np.full(len(rows.units), -1) for _ in readings]
        for other, numbers in zip(others, readings, strict=True):
            other[units[numbers]] = np.arange(len(ids))
        by_id = locate(rows.units, ids)
        if not any(np.array_equal(other, by_id) for other in others):
            for other in others:
                yield "position", other, f"{BY_POSITION}; if they are ids, with match_by='id'."


def _by_number(n: int, rows: Rows) -> Iterator[Reading]:
    """Row k of a matrix without ids may belong to the unit whose id, or else index, is k."""
    index = rows.table.index[rows.in_table]
    for how, labels in (_key_name(rows), rows.units), ("the data's index", index):
        numbers = keys(labels)
        if numbers.is_unique and (readings := row_numbers(numbers, n)):
            if not any(np.array_equal(each, rows.position) for each in readings):
                way_out = (
                    "Say which unit each row of the matrix belongs to (ids=), or make the weights "
                    "with match_by='position' if they are in the order of the data."
                )
                yield f"the numbers in {how}", readings[0], way_out
            return


def _through(
    labels: pd.Index | None, ids: pd.Index, rows: Rows, here: np.ndarray
) -> np.ndarray | None:
    """Each unit's row in the weights by its rows' ``labels``, if that pairs them one to one."""
    if labels is None:
        return None
    codes, distinct = pd.factorize(labels[here])
    found = np.append(locate(distinct, ids), -1)[codes]
    unit, found = rows.unit[here][found >= 0], found[found >= 0]
    place = np.full(len(rows.units), -1)
    place[unit] = found
    paired = len(np.unique(found))
    wanted = min(len(ids), len(np.unique(rows.unit[here])))
    one_to_one = (place[unit] == found).all() and (place >= 0).sum() == paired == wanted
    return place if one_to_one else None


def _has_order(rows: Rows, here: np.ndarray, units: np.ndarray) -> bool:
    """Whether some one order of the ``units`` holds in every period, for positions to refer to."""
    rank = np.empty(len(rows.units), int)
    rank[units] = np.arange(len(units))
    order = np.lexsort((rows.position[here], rows.period[here]))
    rising = np.diff(rank[rows.unit[here][order]]) > 0
    return bool((rising | (np.diff(rows.period[here][order]) > 0)).all())
