"""What a source's own ids mean, once the user has given ``ids=`` or ``match_by=``.

The source is the matrix, list or file that the weights are made from. Its labels may be the units'
ids or mere row numbers, and `Network.origin` records what is known of that.

The origin is "numbers" for labels that run 0, 1, ... or 1, 2, ..., "labels" for a matrix's other
labels, and "stated" once the user has said what they are. A network's ``names_isolates`` is False
if it may lack the units without links. An id's *key* is the one form that all its spellings share,
such as 1 for "01" and "1.0", and `locate` matches ids by key.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.weights.groups import subset
from spsel.weights.ids import Ids, distinct, keys, locate, row_numbers
from spsel.weights.limits import MAX_UNITS
from spsel.weights.links import Network, same_network, warn

MatchBy = Literal["id", "position"] | None


def with_ids(network: Network, ids: Ids | None) -> Network:
    """Return the network with its rows renamed by position to ``ids``, if any are given.

    If the rows have these very ids already, in whatever order, each keeps its own. Rows that are
    labelled 0, 1, ... in order are always renamed. The wrong number of ids is refused.
    """
    if ids is None:
        return network
    user_ids = distinct(ids, "ids")
    source_ids = network.ids
    n = network.links.shape[0]
    if len(user_ids) != n:
        raise InputError(f"There are {len(user_ids):,} ids for a matrix of {n:,} units.")

    if source_ids is None or source_ids.equals(pd.RangeIndex(n)):
        return Network(network.links, user_ids)
    if (locate(user_ids, source_ids) >= 0).all():
        question_order(network, user_ids)
        return Network(network.links, source_ids)
    if network.origin != "numbers":
        _check_renaming(source_ids, user_ids)
    return Network(network.links, user_ids)


def question_order(network: Network, user_ids: pd.Index) -> None:
    """Warn if the user's ids reorder the source's row numbers, and may be meant to replace them."""
    if network.origin != "numbers" or network.ids is None or len(user_ids) != len(network.ids):
        return
    if not same_network(network.links, locate(user_ids, network.ids), np.arange(len(user_ids))):
        warn(
            "The weights number their rows, and ids= holds the same numbers in another order. The "
            "rows kept their own numbers. If ids= is to rename them by position, pass "
            "match_by='position'; if not, leave it out and pass match_by='id'."
        )


def _check_renaming(source_ids: pd.Index, user_ids: pd.Index) -> None:
    """Object if renaming by position would move a label that both lists have to another row.

    That is an error for text, and a warning for numbers.
    """
    before, after = (keys(ids).astype(str).str.casefold() for ids in (source_ids, user_ids))
    moved = before.isin(after) & (before != after)
    if not moved.any():
        return

    only_user = user_ids[locate(user_ids, source_ids) < 0]
    only_source = source_ids[locate(source_ids, user_ids) < 0]
    message = (
        f"ids= has {listing(only_user)} where the weights have "
        f"{listing(only_source)}, so it renames the rows by position, and "
        f"{listing(source_ids[moved], 1)} becomes {listing(user_ids[moved], 1)}. Spell the ids "
        "alike, or pass match_by='position' if that is meant."
    )
    if keys(source_ids).dtype.kind != "i":
        raise InputError(message)
    warn(message)  # unrelated series of numbers overlap by chance


def apply_match_by(network: Network, match_by: MatchBy, ids: Ids | None) -> Network:
    """Return the network with its labels read as ``match_by`` says: as ids, or as positions.

    None changes nothing, and ``"id"`` declares the labels to be ids. ``"position"`` puts the rows
    in the order of their positions and names them ``ids``, or leaves them without ids if that is
    None. In the other cases ``ids`` was applied when the source was read.
    """
    if match_by not in ("id", "position", None):
        raise InputError(f"match_by must be 'id', 'position' or None, not {match_by!r}.")
    if match_by is None:
        return network
    if match_by == "id":
        return replace(network, ids=network.labels, origin="stated", id_name=None)
    user_ids = None if ids is None else distinct(ids, "ids")
    return with_ids(Network(_in_order(network, user_ids), None), user_ids)


def _in_order(network: Network, user_ids: pd.Index | None) -> sparse.csr_array:
    """Return the links with their rows in the order that the source's positions give.

    A matrix has an order of its own. A list of links has it in its numbers, which may count from 0
    or from 1, and may skip units without links. ``user_ids``, if given, tells how many units there
    are. If the numbers have no single reading, a list that names every unit keeps its order, and
    any other is refused.
    """
    if network.ids is None or network.origin in ("labels", "numbers"):
        return network.links
    numbers = keys(network.ids)
    if numbers.dtype.kind == "i" and 0 <= numbers.min() <= numbers.max() <= MAX_UNITS:
        counts_from_zero = numbers.min() == 0
        n = int(numbers.max()) + counts_from_zero if user_ids is None else len(user_ids)
        readings = row_numbers(numbers, n)
        if len(readings) == 1:
            return subset(network.links, pd.Index(readings[0]).get_indexer(np.arange(n)))
    if network.names_isolates:
        return network.links
    raise InputError(
        f"match_by='position' needs row numbers that clearly count from 0 or from 1, but the "
        f"links have {listing(network.ids)}. Put the units' ids in their place."
    )
