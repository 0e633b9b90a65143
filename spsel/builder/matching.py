"""Weights matched to the rows by id: one block for each period, normalised after subsetting."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError, SpselWarning, WeightsWarning
from spsel._utils.messages import counted, listing
from spsel._utils.privacy import naming
from spsel._utils.sizes import LARGE_NETWORK
from spsel.builder.ambiguous_matching import BY_POSITION, doubt
from spsel.io.frames import column_names
from spsel.panel.rows import Rows
from spsel.weights.groups import Groups, Links, over_periods, subset
from spsel.weights.ids import distinct, keys, locate, row_numbers
from spsel.weights.limits import MAX_LINKS, check_size
from spsel.weights.links import Network, ParentNetwork, Places
from spsel.weights.normalize import normalized, radius
from spsel.weights.weights import ByPeriod, Weights, as_weights

MAX_PANEL_LINKS = 2 * MAX_LINKS


@dataclass(frozen=True, eq=False)
class Matched:
    matrix: Links | None = None
    radius: float = 1.0
    stranded: frozenset[int] = frozenset()  # units whose only neighbours were dropped rows
    places: Places | None = None  # of each row
    whole: ParentNetwork | None = None


def match(
    source: object, name: str, rows: Rows, keep: np.ndarray, alerts: list[SpselWarning]
) -> Matched:
    """The block-diagonal weights of the rows in ``keep``."""
    if source is None:
        return Matched()
    _refuse_column(source, name, rows)
    periods = np.unique(rows.period[keep])
    layers = _layers(as_weights(source), name, rows, periods)
    places, lacked = _places(layers, name, rows, keep, alerts)
    _check_size(layers, places, rows, keep)
    blocks, radii, located = [], [], []
    stranded, deserted = set(), set()  # by dropped rows, and by rows that the data never had
    done: dict[tuple[Weights, bytes], tuple[Links, float]] = {}
    for period, layer in layers.items():
        here = rows.period == period
        units = rows.unit[here & keep]
        place = places[layer][units]
        key = (layer, place.tobytes())
        if key not in done:
            block = normalized(subset(layer.network.links, place), layer.normalize)
            done[key] = block, radius(block, layer.normalize)
        if layer.network.places is not None:
            located.append(layer.network.places.take(place))
        blocks.append(done[key][0])
        radii.append(done[key][1])
        lonely = (blocks[-1].sum(axis=1) == 0) & (place >= 0)
        if lonely.any():
            links, alone = layer.network.links, place[lonely]
            dropped = places[layer][rows.unit[here & ~keep]]
            lost = (links @ np.bincount(dropped[dropped >= 0], minlength=layer.n))[alone] > 0
            stranded.update(units[lonely][lost].tolist())
            deserted.update(units[lonely][~lost & (links.sum(axis=1)[alone] > 0)].tolist())
    matrix = over_periods(blocks)
    if not matrix.nnz:
        raise InputError(
            f"{name} has no links among the units that are in the data in the same period. "
            "Check its ids, or fit the model without weights."
        )
    alerts += _absences(name, rows, lacked, rows.units[sorted(deserted)])
    where = Places.stacked(located) if len(located) == len(layers) else None
    whole = _whole(layer.network.links, place) if len(layers) == 1 else None
    return Matched(matrix, max(radii), frozenset(stranded), where, whole)


def _refuse_column(source: object, name: str, rows: Rows) -> None:
    is_name = isinstance(source, str) and source in column_names(rows.table)
    is_flat = isinstance(source, list | tuple) and all(map(np.isscalar, source))
    shape = getattr(source, "shape", ())
    if is_name or is_flat or len(shape) == 1 or shape == (rows.n_given, 1):
        raise InputError(
            f"{name}= takes a network, but was given one column. For sampling weights, name the "
            "column in sample_weights=; to link the members of groups, use Weights.from_groups."
        )


def _whole(links: Links, place: np.ndarray) -> ParentNetwork | None:
    """The network as it was given, if the rows at ``place`` make up most of it."""
    is_near = links.shape[0] <= min(1.5 * len(place), LARGE_NETWORK) and (place >= 0).all()
    return ParentNetwork(links, place) if is_near and not isinstance(links, Groups) else None


def _layers(weights: ByPeriod, name: str, rows: Rows, periods: np.ndarray) -> dict[int, Weights]:
    """The weights of each period code."""
    if isinstance(weights, Weights):
        return dict.fromkeys(periods, weights)
    if rows.periods.name is None:
        raise InputError(
            f"{name} changes over time, but the data have no period. Name the period column "
            "(time=), or give the weights of one period."
        )
    found = locate(rows.periods[periods], distinct(list(weights), f"The list of periods in {name}"))
    if (found < 0).any():
        raise InputError(
            f"{name} has no weights for the periods {listing(rows.periods[periods[found < 0]])}; "
            f"it has {listing(weights) or 'none'}. Add them, or drop those periods from the data."
        )
    options = list(weights.values())
    return {period: options[i] for period, i in zip(periods, found, strict=True)}


def _places(
    layers: dict[int, Weights], name: str, rows: Rows, keep: np.ndarray, alerts: list[SpselWarning]
) -> tuple[dict[Weights, np.ndarray], list[Hashable]]:
    """For each set of weights, the row in it of each unit code, or -1; and the ids left over."""
    places: dict[Weights, np.ndarray] = {}
    unlisted = np.zeros(len(rows.units), bool)
    unused, doubts = [], []
    for layer in dict.fromkeys(layers.values()):
        network = _numbered(layer.network, rows)
        periods = [period for period, each in layers.items() if each is layer]
        here = np.isin(rows.period, periods)
        if network.ids is None:
            places[layer] = _by_position(network, name, rows)
            doubts.append(doubt(network, places[layer], name, rows, here))
            continue
        if not rows.has_ids:
            raise InputError(
                f"The data's index has repeated or missing values, so it cannot be matched to the "
                f"ids of {name}. Name the id column (unit=), and the period column for a panel."
            )
        place = places[layer] = locate(rows.units, network.ids)
        present = np.zeros(len(rows.units), bool)
        present[rows.unit[keep & here]] = True
        lacking, extra = present & (place < 0), network.ids.delete(place[place >= 0])
        # An edge list cannot show isolates, so units that it lacks are suspect only in company.
        if lacking.any() and (
            network.names_isolates
            or (place >= 0).sum() < min(lacking.sum(), len(extra))
            or (len(extra) and _is_off_by_one(rows.units, network.ids))
        ):
            when = "" if len(periods) == len(layers) else f" for {listing(rows.periods[periods])}"
            _refuse_unmatched(f"{name}{when}", rows, lacking, extra, network)
        doubts.append(doubt(network, place, name, rows, here))
        unlisted |= lacking
        unused.extend(extra)
    alerts.extend([each for each in doubts if each is not None][:1])
    if unlisted.any():
        named = f" ({listing(rows.units[unlisted])})"
        message = (
            f"The edges of {name} do not mention {counted(int(unlisted.sum()), 'unit')} of the "
            f"data{named}, taken to have no neighbours. If that is right, list all units in ids= "
            "to silence this; if not, check the ids."
        )
        alerts.append(naming(WeightsWarning(message), named))
    return places, list(dict.fromkeys(unused))


def _absences(
    name: str, rows: Rows, lacked: list[Hashable], deserted: pd.Index
) -> list[SpselWarning]:
    """A warning about the units that the data lack, and the isolates that absent units leave."""
    said = []
    named_lacked = f" ({listing(lacked)})"
    named_deserted = f": {listing(deserted)}"
    if lacked:
        said.append(
            f"The data lack {counted(len(lacked), 'unit')} of {name}{named_lacked}. Their "
            "links were left out, and the rest normalised again. If they should be in the data, "
            "check the ids."
        )
        if rows.units.name is None and rows.table.index.equals(pd.RangeIndex(rows.n_given)):
            said.append(
                "The data's index only counts the rows: if it was reset after rows were dropped, "
                "positions have shifted and the units are mismatched. Name an id column (unit=)."
            )
    if len(deserted):
        when = " in some period" if len(rows.periods) > 1 else ""
        said.append(
            f"Absent units leave {counted(len(deserted), 'isolate')}, whose neighbours in {name} "
            f"all lack a row{when}{named_deserted}. An isolate depends on no other unit. To "
            "avoid that, build the weights on the rows that the data have."
        )
    named = [named_lacked] * bool(lacked) + [named_deserted] * bool(len(deserted))
    return [naming(WeightsWarning(" ".join(said)), *named)] if said else []


def _numbered(network: Network, rows: Rows) -> Network:
    """A table labelled 0, 1, ... has these as ids if it says so, or if positions cannot serve."""
    if network.ids is not None or network.origin != "numbers" or not rows.has_ids:
        return network
    n, key = network.links.shape[0], rows.units.name
    if key is not None and key == network.id_name:
        return replace(network, ids=pd.RangeIndex(n), origin="column")
    if key is not None and (len(rows.periods) > 1 or n != rows.n_given):
        return replace(network, ids=pd.RangeIndex(n))
    return network


def _is_off_by_one(units: pd.Index, linked: pd.Index) -> bool:
    """Whether one side counts from 0 and the other from 1, so that most ids match, and wrongly."""
    ours, theirs = keys(units), keys(linked)
    if ours.dtype.kind != "i" or theirs.dtype.kind != "i":
        return False
    return any((theirs + step).isin(ours).all() for step in (-1, 1))


def _refuse_unmatched(
    name: str, rows: Rows, lacking: np.ndarray, extra: pd.Index, network: Network
) -> None:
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
    if all(isinstance(layer.network.links, Groups) for layer in layers.values()):
        return
    total = 0.0
    for period, layer in layers.items():
        place = places[layer][rows.unit[keep & (rows.period == period)]]
        total += layer.network.links.nnz * ((place >= 0).sum() / max(layer.n, 1)) ** 2
    cause = f"These weights over {counted(len(layers), 'period')}"
    check_size(total, cause, "Use fewer neighbours or fewer periods.", MAX_PANEL_LINKS)
