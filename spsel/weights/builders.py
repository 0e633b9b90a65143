"""Networks from tables of edges and of groups."""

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
    check_size(len(frame), "This edge list", "Drop the weakest links.")
    sides = [factorize(column(frame, name), f"Column {name!r}") for name in (focal, neighbor)]
    if ids is None:
        first, second = (labels for _, labels in sides)
        new = second[locate(second, first) < 0]
        _, units = factorize(first.append(new) if len(new) else first, "The edge list")
    else:
        units = distinct(ids, "ids")
    ends = []
    for codes, labels in sides:
        found = locate(labels, units)
        if (found < 0).any():
            raise InputError(
                f"The edges name units that are not in ids: {listing(labels[found < 0])}. "
                "Add them to ids, or drop their edges. If the edges hold positions in ids, pass "
                "match_by='position'."
            )
        ends.append(found[codes])
    values = np.ones(len(frame))
    if weight is not None:
        values = numbers(column(frame, weight), f"Column {weight!r}")
        doubtful_values.issue(*doubtful_values.about(weight, pd.Series(values[values > 0])))
    return {
        period: Network(
            from_triplets(ends[0][rows], ends[1][rows], values[rows], units),
            units,
            names_isolates=ids is not None,
            origin="list" if ids is None else "stated",
        )
        for period, rows in by_period(frame, time)
    }


def from_groups(
    frame: pd.DataFrame, unit: Hashable | None, group: Hashable, time: Hashable | None
) -> Networks:
    members, groups = unit_ids(frame, unit), column(frame, group)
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
    """A network whose ids are a table's column or named index, or else its unnamed index."""
    if name is not None:
        return Network(links, ids, origin="column", id_name=name, places=places)
    return Network(links, ids, origin="index", marks=pd.DataFrame(marks), places=places)


def by_period(frame: pd.DataFrame, time: Hashable | None) -> Iterator[tuple[Hashable, np.ndarray]]:
    """Each period with the positions of its rows; one period, None, if there is no ``time``."""
    if frame.empty:
        raise InputError("The table has no rows, so the weights would have no links.")
    if time is None:
        yield None, np.arange(len(frame))
        return
    codes, periods = factorize(column(frame, time), f"Column {time!r}")
    for code, period in enumerate(periods):
        yield period, np.flatnonzero(codes == code)


def unit_ids(frame: pd.DataFrame, unit: Hashable | None) -> pd.Index:
    if unit is None and frame.index.nlevels > 1:
        raise InputError(
            f"The index has the levels {listing(frame.index.names)}. Say which is the unit (unit=)."
        )
    return frame.index if unit is None else pd.Index(column(frame, unit))


def one_per_unit(
    members: pd.Index, values: np.ndarray, what: str, way_out: str = "keep one row for each unit"
) -> tuple[pd.Index, np.ndarray]:
    """The sorted ids and a row of ``values`` for each, from a table that may repeat units."""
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
