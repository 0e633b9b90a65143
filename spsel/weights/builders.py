"""Networks from tables of edges and of groups, and helpers for any table of units.

The builders return `Networks`: one network for each period, or a single one under the key None.

A network holds a square matrix of links and its units' ids, and its ``origin`` says where those ids
come from. The arguments ``unit``, ``group`` and ``time`` are names of columns. A ``unit`` of None
means the index, and a ``time`` of None means that there are no periods.
"""

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.io import doubtful_values
from spsel.io.frames import column, numbers
from spsel.weights.groups import Groups, Links
from spsel.weights.ids import Ids, distinct, factorize, is_blank, locate
from spsel.weights.limits import check_size
from spsel.weights.links import Network, Networks, Places, from_triplets


def from_edges(
    frame: pd.DataFrame,
    focal: Hashable,
    neighbor: Hashable,
    weight: Hashable | None,
    time: Hashable | None,
    ids: Ids | None,
) -> Networks:
    """Return the networks of a table with a row for each link, as in `Weights.from_edges`.

    ``focal`` and ``neighbor`` name the columns of ids, which give a link's row and column in the
    matrix. ``weight`` names the column of weights, and without it every link weighs 1.

    Every period has the same units: ``ids``, or else all that the links name, sorted. Only with
    ``ids`` can units without any link be among them, which ``names_isolates`` records.
    """
    check_size(len(frame), "This edge list", "Drop the weakest links.")
    # The codes and the labels of the focal units, and those of the neighbours.
    sides = [factorize(column(frame, name), f"Column {name!r}") for name in (focal, neighbor)]
    if ids is None:
        focal_ids, neighbor_ids = (labels for _, labels in sides)
        only_neighbors = neighbor_ids[locate(neighbor_ids, focal_ids) < 0]
        all_ids = focal_ids.append(only_neighbors) if len(only_neighbors) else focal_ids
        _, units = factorize(all_ids, "The edge list")
    else:
        units = distinct(ids, "ids")

    ends = []
    for codes, labels in sides:
        positions = locate(labels, units)
        if (positions < 0).any():
            raise InputError(
                f"The edges name units that are not in ids: {listing(labels[positions < 0])}. "
                "Add them to ids, or drop their edges. If the edges hold positions in ids, pass "
                "match_by='position'."
            )
        ends.append(positions[codes])
    sources, targets = ends

    values = np.ones(len(frame))
    if weight is not None:
        values = numbers(column(frame, weight), f"Column {weight!r}")
        doubtful_values.issue(*doubtful_values.about(weight, pd.Series(values[values > 0])))
    return {
        period: Network(
            from_triplets(sources[rows], targets[rows], values[rows], units),
            units,
            names_isolates=ids is not None,
            origin="list" if ids is None else "stated",
        )
        for period, rows in by_period(frame, time)
    }


def from_groups(
    frame: pd.DataFrame, unit: Hashable | None, group: Hashable, time: Hashable | None
) -> Networks:
    """Return the networks that link all members of each group, as in `Weights.from_groups`."""
    members = unit_ids(frame, unit)
    groups = column(frame, group)
    blank = is_blank(groups)
    if blank.any():
        raise InputError(
            f"Column {group!r} is missing for units {listing(members[blank].unique())}. "
            "Drop them, or give each a group of its own to leave it without neighbours."
        )
    codes, labels = factorize(groups, f"Column {group!r}")
    doubtful_values.issue(*doubtful_values.about(group, pd.Series(labels[codes]), lumped=True))

    networks: Networks = {}
    for period, rows in by_period(frame, time):
        ids, membership = one_per_unit(members[rows], codes[rows, None], f"value of {group!r}")
        links = Groups(membership[:, 0], np.ones(len(labels)))
        networks[period] = of_table(links, ids, members.name, {group: labels[membership[:, 0]]})
    return networks


def of_table(
    links: Links,
    ids: pd.Index,
    name: Hashable,
    marks: Mapping[Hashable, ArrayLike],
    places: Places | None = None,
) -> Network:
    """Return a network whose ids come from a table's column or index, called ``name``.

    An unnamed index may only count rows. The network then keeps ``marks``, which maps names of
    columns to each unit's location or group, so that the data's own can be compared with them.
    ``places`` says where the units lie, for maps.
    """
    if name is not None:
        return Network(links, ids, origin="column", id_name=name, places=places)
    return Network(links, ids, origin="index", marks=pd.DataFrame(marks), places=places)


def by_period(frame: pd.DataFrame, time: Hashable | None) -> Iterator[tuple[Hashable, np.ndarray]]:
    """Yield each period with the positions of its rows, or None with all if ``time`` is None."""
    if frame.empty:
        raise InputError("The table has no rows, so the weights would have no links.")
    if time is None:
        yield None, np.arange(len(frame))
        return
    codes, periods = factorize(column(frame, time), f"Column {time!r}")
    for code, period in enumerate(periods):
        yield period, np.flatnonzero(codes == code)


def unit_ids(frame: pd.DataFrame, unit: Hashable | None) -> pd.Index:
    """Return each row's unit id, from the column ``unit`` or else from the index."""
    if unit is None and frame.index.nlevels > 1:
        raise InputError(
            f"The index has the levels {listing(frame.index.names)}. Say which is the unit (unit=)."
        )
    return frame.index if unit is None else pd.Index(column(frame, unit))


def one_per_unit(
    members: pd.Index, values: np.ndarray, what: str, way_out: str = "keep one row for each unit"
) -> tuple[pd.Index, np.ndarray]:
    """Return the sorted ids, and a row of ``values`` for each, from a table that may repeat units.

    ``members`` holds each row's unit id, and ``values`` is (rows, columns). A unit whose rows
    differ is refused, in a message that calls the values ``what`` and advises ``way_out``.
    """
    codes, ids = factorize(members, "The unit id")
    result = np.empty((len(ids), values.shape[1]), dtype=values.dtype)
    result[codes] = values
    varies = (result[codes] != values).any(axis=1)
    if varies.any():
        raise InputError(
            f"Units {listing(ids[np.unique(codes[varies])])} have more than one {what}. "
            f"Name the period column (time=) if they move, or {way_out}."
        )
    return ids, result
