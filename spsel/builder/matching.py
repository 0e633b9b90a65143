"""Weights matched to the rows by id: one block for each period, normalised after subsetting.

A layer is the `Weights` that serve one period; constant weights are the same layer in every period.
A unit's place is its row in a layer, or -1 if the layer lacks it. Throughout, ``name`` is the
argument that holds the weights, such as "w", and ``keep`` marks the ``rows`` that the design uses.

`Rows` holds the table's rows that have a unit and a period, sorted by period and then by unit, with
a code for each of the two. The design is the model on the rows that are kept. An isolate is a unit
without neighbours. Errors spread if they are multiplied by (I - rho W)⁻¹. `Groups` is a network
that links all members of a group, stored without its links. `Places`, unlike a unit's place, are
locations on a map.

A network's ``origin`` says where its ids come from, such as a named "column", a table's unnamed
"index", or labels that are only the row "numbers". Its ``id_name`` is their name there.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError, SpselWarning, WeightsWarning
from spsel._utils.messages import counted, listing
from spsel._utils.privacy import naming
from spsel._utils.sizes import LARGE_NETWORK
from spsel.design.neighbours import Neighbours
from spsel.io.frames import column_names
from spsel.panel.rows import Rows
from spsel.weights.groups import Groups, Links, over_periods, subset
from spsel.weights.ids import distinct, keys, locate, row_numbers
from spsel.weights.limits import MAX_LINKS, check_size
from spsel.weights.links import Network, ParentNetwork, Places
from spsel.weights.normalize import normalized, radius
from spsel.weights.weights import ByPeriod, Weights, as_weights

MAX_PANEL_LINKS = 2 * MAX_LINKS
BY_POSITION = (
    "If its numbers are row positions, make the weights with match_by='position' (and, for a "
    "panel, the units' ids in that order as ids=)"
)


class Placement(NamedTuple):
    """Where the data's units were found in one layer."""

    name: str
    network: Network  # of the layer
    rows: Rows
    here: np.ndarray  # marks the ``rows`` in the periods that the layer serves
    place: np.ndarray  # of each unit code


@dataclass(frozen=True, eq=False)
class MatchedWeights:
    """Weights in the order of the design's rows. The defaults stand for no weights."""

    neighbours: Neighbours | None = None
    spreads: bool = True  # whether errors spread over them, or they only serve W(x)
    stranded: frozenset[int] = frozenset()  # units whose only neighbours were dropped rows
    places: Places | None = None  # of each row
    whole: ParentNetwork | None = None  # a cross-section's network, before any row was left out
    placements: tuple[Placement, ...] = ()  # one for each distinct layer
    alerts: tuple[SpselWarning, ...] = ()  # about the units that only one side has

    @property
    def matrix(self) -> Links | None:
        """The (rows, rows) weights over which errors spread, block-diagonal by period."""
        return self.neighbours.links if self.neighbours and self.spreads else None

    @property
    def radius(self) -> float:
        """Rho lies within ±1 / radius."""
        return self.neighbours.radius if self.neighbours and self.spreads else 1.0


def match(source: object, name: str, rows: Rows, keep: np.ndarray) -> MatchedWeights:
    """Return the block-diagonal weights of the rows in ``keep``.

    ``source`` is the weights as the user gave them, or None. The result also holds the warnings
    about units that only the data or only the weights have. Weights with no link among the kept
    rows are refused.
    """
    if source is None:
        return MatchedWeights()
    _refuse_column(source, name, rows)
    periods = np.unique(rows.period[keep])
    layers = _layers(as_weights(source), name, rows, periods)
    placements, unlisted, unused_ids = _places(layers, name, rows, keep)
    places = {layer: placement.place for layer, placement in placements.items()}
    _check_size(layers, places, rows, keep)

    blocks = []
    radii = []
    locations = []
    stranded: set[int] = set()  # the units that are left without neighbours by dropped rows
    deserted: set[int] = set()  # and those left so by rows that the data never had
    # Periods with the same layer and the same units share one block.
    cache: dict[tuple[Weights, bytes], tuple[Links, float]] = {}
    for period, layer in layers.items():
        here = rows.period == period
        units = rows.unit[here & keep]
        place = places[layer][units]
        key = (layer, place.tobytes())
        if key not in cache:
            block = normalized(subset(layer.network.links, place), layer.normalize)
            cache[key] = block, radius(block, layer.normalize)
        if layer.network.places is not None:
            locations.append(layer.network.places.take(place))
        block, block_radius = cache[key]
        blocks.append(block)
        radii.append(block_radius)

        is_isolate = (block.sum(axis=1) == 0) & (place >= 0)
        if is_isolate.any():
            links = layer.network.links
            isolates = place[is_isolate]
            dropped = places[layer][rows.unit[here & ~keep]]
            is_dropped = np.bincount(dropped[dropped >= 0], minlength=layer.n)
            lost_dropped = (links @ is_dropped)[isolates] > 0
            had_neighbours = links.sum(axis=1)[isolates] > 0
            stranded.update(units[is_isolate][lost_dropped].tolist())
            deserted.update(units[is_isolate][~lost_dropped & had_neighbours].tolist())

    matrix = over_periods(blocks)
    if not matrix.nnz:
        raise InputError(
            f"{name} has no links among the units that are in the data in the same period. "
            "Check its ids, or fit the model without weights. To fit only some units of a network, "
            "give the whole table and name them with subset=."
        )
    alerts = _unmentioned(name, unlisted)
    alerts += _absences(name, rows, unused_ids, rows.units[sorted(deserted)])
    row_locations = Places.stacked(locations) if len(locations) == len(layers) else None
    whole = _whole(layer.network.links, place) if len(layers) == 1 else None
    return MatchedWeights(
        neighbours=Neighbours(matrix, max(radii)),
        stranded=frozenset(stranded),
        places=row_locations,
        whole=whole,
        placements=tuple(placements.values()),
        alerts=tuple(alerts),
    )


def _refuse_column(source: object, name: str, rows: Rows) -> None:
    """Refuse one column, or its name, in the place of a network: it may be sampling weights."""
    is_name = isinstance(source, str) and source in column_names(rows.table)
    is_flat = isinstance(source, list | tuple) and all(map(np.isscalar, source))
    shape = getattr(source, "shape", ())
    if is_name or is_flat or len(shape) == 1 or shape == (rows.n_given, 1):
        raise InputError(
            f"{name}= takes a network, but was given one column. For sampling weights, name the "
            "column in sample_weights=; to link the members of groups, use Weights.from_groups."
        )


def _whole(links: Links, place: np.ndarray) -> ParentNetwork | None:
    """Return the network as it was given, if the rows at ``place`` are two thirds of it or more.

    Fits on different parts of it can then share compiled code. It is None too for a large network,
    for groups, and if the network lacks one of the rows.
    """
    is_near = links.shape[0] <= min(1.5 * len(place), LARGE_NETWORK) and (place >= 0).all()
    return ParentNetwork(links, place) if is_near and not isinstance(links, Groups) else None


def _layers(weights: ByPeriod, name: str, rows: Rows, periods: np.ndarray) -> dict[int, Weights]:
    """Return the weights of each of these period codes, refusing a period that has none."""
    if isinstance(weights, Weights):
        return dict.fromkeys(periods, weights)
    if rows.periods.name is None:
        raise InputError(
            f"{name} changes over time, but the data have no period. Name the period column "
            "(time=), or give the weights of one period."
        )
    positions = locate(
        rows.periods[periods], distinct(list(weights), f"The list of periods in {name}")
    )
    if (positions < 0).any():
        lacking = rows.periods[periods[positions < 0]]
        raise InputError(
            f"{name} has no weights for the periods {listing(lacking)}; "
            f"it has {listing(weights) or 'none'}. Add them, or drop those periods from the data."
        )
    by_position = list(weights.values())
    return {period: by_position[i] for period, i in zip(periods, positions, strict=True)}


def _places(
    layers: dict[int, Weights], name: str, rows: Rows, keep: np.ndarray
) -> tuple[dict[Weights, Placement], pd.Index, list[Hashable]]:
    """Find the data's units in each layer, refusing ids that do not match.

    Returns each distinct layer's placement; the data's units that an edge list does not mention;
    and the ids that the weights have and the data lack.
    """
    placements: dict[Weights, Placement] = {}
    unlisted = np.zeros(len(rows.units), bool)
    unused_ids: list[Hashable] = []
    for layer in dict.fromkeys(layers.values()):
        network = _numbered(layer.network, rows)
        periods = [period for period, weights in layers.items() if weights is layer]
        here = np.isin(rows.period, periods)
        if network.ids is None:
            place = _by_position(network, name, rows)
            placements[layer] = Placement(name, network, rows, here, place)
            continue
        if not rows.has_ids:
            raise InputError(
                f"The data's index has repeated or missing values, so it cannot be matched to the "
                f"ids of {name}. Name the id column (unit=), and the period column for a panel."
            )

        place = locate(rows.units, network.ids)
        present = np.zeros(len(rows.units), bool)
        present[rows.unit[keep & here]] = True
        lacking = present & (place < 0)
        extra = network.ids.delete(place[place >= 0])
        # An edge list cannot show isolates, so it may lack units if the ids otherwise seem right.
        if lacking.any() and (
            network.names_isolates
            or (place >= 0).sum() < min(lacking.sum(), len(extra))
            or (len(extra) and _is_off_by_one(rows.units, network.ids))
        ):
            when = "" if len(periods) == len(layers) else f" for {listing(rows.periods[periods])}"
            _refuse_unmatched(f"{name}{when}", rows, lacking, extra, network)
        placements[layer] = Placement(name, network, rows, here, place)
        unlisted |= lacking
        unused_ids.extend(extra)
    return placements, rows.units[unlisted], list(dict.fromkeys(unused_ids))


def _unmentioned(name: str, units: pd.Index) -> list[SpselWarning]:
    """Return a warning about any ``units`` of the data that an edge list does not mention."""
    if not len(units):
        return []
    named = f" ({listing(units)})"
    message = (
        f"The edges of {name} do not mention {counted(len(units), 'unit')} of the "
        f"data{named}, taken to have no neighbours. If that is right, list all units in ids= "
        "to silence this; if not, check the ids."
    )
    return [naming(WeightsWarning(message), named)]


def _absences(
    name: str, rows: Rows, lacked: list[Hashable], deserted: pd.Index
) -> list[SpselWarning]:
    """Return one warning about the units of the weights that are absent from the data, if any.

    ``lacked`` holds the ids that the data never have, and ``deserted`` the units whose neighbours
    all lack a row in some period.
    """
    sentences = []
    named = []  # the phrases that name units, which a saved file leaves out
    if lacked:
        named_lacked = f" ({listing(lacked)})"
        named.append(named_lacked)
        sentences.append(
            f"The data lack {counted(len(lacked), 'unit')} of {name}{named_lacked}. Their "
            "links were left out, and the rest normalised again. If they should be in the data, "
            "check the ids. To fit only some units, give all of them and use subset=."
        )
        if rows.units.name is None and rows.table.index.equals(pd.RangeIndex(rows.n_given)):
            sentences.append(
                "The data's index only counts the rows: if it was reset after rows were dropped, "
                "positions have shifted and the units are mismatched. Name an id column (unit=)."
            )
    if len(deserted):
        named_deserted = f": {listing(deserted)}"
        named.append(named_deserted)
        when = " in some period" if len(rows.periods) > 1 else ""
        sentences.append(
            f"Absent units leave {counted(len(deserted), 'isolate')}, whose neighbours in {name} "
            f"all lack a row{when}{named_deserted}. An isolate depends on no other unit. To "
            "avoid that, build the weights on the rows that the data have."
        )
    return [naming(WeightsWarning(" ".join(sentences)), *named)] if sentences else []


def _numbered(network: Network, rows: Rows) -> Network:
    """Return the network with the ids 0, 1, ... if its row numbers must be read as ids.

    This concerns only weights whose labels are the row numbers, and data with an id column. The
    numbers are ids if they have that column's name, or if matching by position cannot serve: in a
    panel, or where the two sizes differ. Any other network is returned as it is.
    """
    if network.ids is not None or network.origin != "numbers" or not rows.has_ids:
        return network
    n = network.links.shape[0]
    id_column = rows.units.name
    if id_column is not None and id_column == network.id_name:
        return replace(network, ids=pd.RangeIndex(n), origin="column")
    if id_column is not None and (len(rows.periods) > 1 or n != rows.n_given):
        return replace(network, ids=pd.RangeIndex(n))
    return network


def _is_off_by_one(units: pd.Index, linked: pd.Index) -> bool:
    """Return whether the ``linked`` ids, all moved up or down by 1, are among the ``units``.

    One side then probably counts from 0 and the other from 1, so that most ids match, and wrongly.
    """
    in_data = keys(units)
    in_weights = keys(linked)
    if in_data.dtype.kind != "i" or in_weights.dtype.kind != "i":
        return False
    return any((in_weights + step).isin(in_data).all() for step in (-1, 1))


def _refuse_unmatched(
    name: str, rows: Rows, lacking: np.ndarray, extra: pd.Index, network: Network
) -> None:
    """Raise the error that the weights lack some units, with a hint at the likely cause.

    ``lacking`` marks those units' codes, and ``extra`` holds the ids that only the weights have.
    """
    source = (
        "the index; name an id column with unit=" if rows.units.name is None else rows.units.name
    )
    spare = f", which has {listing(extra)} that the data lack" if len(extra) else ""
    if len(extra) == 1 and _is_off_by_one(rows.units, extra):
        spare += " (does one side count from 0 and the other from 1?)"

    hint = ""
    if network.origin == "index" and rows.units.name is not None:
        hint = " The weights' ids are a table's index: name the id column there too (unit=)."
    elif network.origin == "column" and network.id_name != rows.units.name:
        hint = f" The weights' ids are from {network.id_name!r}."
    elif network.origin in ("numbers", "list") and row_numbers(
        keys(network.labels), len(rows.units)
    ):
        hint = f" {BY_POSITION}."
    raise InputError(
        f"Found {counted(int(lacking.sum()), 'unit')} of the data ({listing(rows.units[lacking])}) "
        f"missing from {name}{spare}. Use the same ids on both sides (the data's are from "
        f"{source}), add these units to the weights, or drop them from the data.{hint}"
    )


def _by_position(network: Network, name: str, rows: Rows) -> np.ndarray:
    """Return each unit's place in weights without ids, which is its position in the table.

    That needs a cross-section with as many rows as the weights have.
    """
    n = network.links.shape[0]
    if len(rows.periods) > 1:
        raise InputError(
            f"{name} has no ids, and a panel needs them to match units to rows. "
            "Use Weights.from_matrix(matrix, ids=...), or a file that holds the ids."
        )
    if n != rows.n_given:
        raise InputError(
            f"{name} has {n:,} units and no ids, but the data have {rows.n_given:,} rows. "
            "To match them by id, use Weights.from_matrix(matrix, ids=...) or a file with ids."
        )
    return rows.position


def _check_size(
    layers: dict[int, Weights], places: dict[Weights, np.ndarray], rows: Rows, keep: np.ndarray
) -> None:
    """Refuse weights that would have too many links over all periods. Groups store no links.

    A period that keeps a share p of a layer's units is taken to keep p² of its links. ``layers``
    holds each period's weights, and ``places`` each layer's place for every unit code.
    """
    if all(isinstance(layer.network.links, Groups) for layer in layers.values()):
        return
    total = 0.0
    for period, layer in layers.items():
        place = places[layer][rows.unit[keep & (rows.period == period)]]
        total += layer.network.links.nnz * ((place >= 0).sum() / max(layer.n, 1)) ** 2
    cause = f"These weights over {counted(len(layers), 'period')}"
    check_size(total, cause, "Use fewer neighbours or fewer periods.", MAX_PANEL_LINKS)
