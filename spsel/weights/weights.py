"""`Weights`, the public description of who is linked to whom.

It holds a `Network` for each period, or a single one under the key None, with the links before
normalisation. The other modules of this package build those networks from each kind of source.

A *link* is a non-zero weight that one unit gives to another, and a `Network` is a square matrix of
links with the units' ids. `Groups` is such a matrix that links all members of each group, and does
not store those links. rho is a model's spatial parameter, in I - rho W.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.io.frames import as_frame, column, column_names
from spsel.io.maps import MAPS
from spsel.io.tables import read_table
from spsel.weights import builders, coordinates, distances, links, matrices, polygons, readers
from spsel.weights.groups import Groups, Links
from spsel.weights.ids import Ids, locate
from spsel.weights.labels import MatchBy, apply_match_by
from spsel.weights.links import Network, Networks
from spsel.weights.normalize import NORMALIZATIONS, Normalization, normalized, radius
from spsel.weights.tabular import Hints

Metric = Literal["euclidean", "haversine"] | None
Rule = Literal["queen", "rook"]


class Weights:
    """Directed, non-negative links between units, constant or changing by period.

    Make one with ``from_edges``, ``from_matrix``, ``from_coordinates``, ``from_polygons``,
    ``from_groups`` or ``read``. Each takes ``normalize``: ``"row"`` (rows sum to 1), ``"minmax"``
    (divide by the smaller of the largest row and column sums), ``"spectral"`` (divide by the
    spectral radius) or None. A model normalises again in each period, among the units present.

    Examples
    --------
    >>> w = Weights.from_matrix([[0, 1, 3], [1, 0, 0], [1, 0, 0]], ids=["a", "b", "c"])
    >>> w.matrix.toarray()[0].tolist()
    [0.0, 0.25, 0.75]
    """

    def __init__(self, networks: Networks, normalize: Normalization = "row") -> None:
        if normalize not in NORMALIZATIONS:
            raise InputError(f"normalize must be {listing(NORMALIZATIONS)}; got {normalize!r}.")
        if not isinstance(networks, dict) or not all(
            isinstance(network, Network) for network in networks.values()
        ):
            raise InputError("Make Weights with one of its from_* methods, or with Weights.read.")
        self._networks = networks
        self.normalize = normalize

    @classmethod
    def from_edges(
        cls,
        frame: object,
        focal: Hashable = "focal",
        neighbor: Hashable = "neighbor",
        weight: Hashable | None = None,
        time: Hashable | None = None,
        ids: Ids | None = None,
        *,
        normalize: Normalization = "row",
        symmetrize: bool | None = None,
        binary: bool | None = None,
        match_by: MatchBy = None,
    ) -> "Weights":
        """Make weights from a table with a row for each directed link.

        Parameters
        ----------
        frame : DataFrame
            The links, as a pandas or a Polars table.
        focal, neighbor : str
            The columns of ids. The focal unit's error depends on the neighbour's.
        weight : str, optional
            The column of weights. Without it every link weighs 1.
        time : str, optional
            The column of periods, for a network that changes.
        ids : sequence, optional
            The ids of all units, including those without links.
        normalize : {"row", "minmax", "spectral", None}
            How to scale the weights, as `Weights` describes.
        symmetrize : bool, optional
            True adds the reverse of each link. The default keeps links as listed, and warns if
            no link has its reverse; False keeps them silently.
        binary : bool, optional
            True gives every link the weight 1. The default keeps the values, and warns if they
            look like distances; False keeps them silently.
        match_by : {"id", "position"}, optional
            Whether numbers such as 0, 1, ... are ids, or positions among the data's rows (among
            ``ids``, if given). Without it, a model warns where the two give different networks.
        """
        networks = builders.from_edges(
            as_frame(frame, "edges"), focal, neighbor, weight, time, _ids_for_source(ids, match_by)
        )
        suspicion = None
        if distances.is_named_distance(weight):
            suspicion = f"the column is named {weight!r}"
        networks = {
            period: apply_match_by(network, match_by, ids) for period, network in networks.items()
        }
        return cls._checked(networks, normalize, symmetrize)._valued(binary, suspicion)

    @classmethod
    def from_matrix(
        cls,
        m: object,
        ids: Ids | None = None,
        *,
        normalize: Normalization = "row",
        symmetrize: bool | None = None,
        binary: bool | None = None,
        match_by: MatchBy = None,
    ) -> "Weights":
        """Make weights from a square matrix or another library's graph.

        Parameters
        ----------
        m : array, sparse matrix, DataFrame, libpysal W or Graph, or NetworkX graph
            Row i holds the weights that unit i gives to the others. Labels become ids.
        ids : sequence, optional
            The id of each row. Weights without ids can only match a cross-section, by position.
        normalize, symmetrize, binary, match_by
            As in `from_edges`.
        """
        network = apply_match_by(
            matrices.from_matrix(m, _ids_for_source(ids, match_by)), match_by, ids
        )
        return cls._checked({None: network}, normalize, symmetrize)._valued(binary)

    @classmethod
    def from_coordinates(
        cls,
        frame: object,
        x: Hashable | None = None,
        y: Hashable | None = None,
        unit: Hashable | None = None,
        k: int | None = None,
        band: float | None = None,
        power: float = 0,
        metric: Metric = None,
        *,
        time: Hashable | None = None,
        normalize: Normalization = "row",
    ) -> "Weights":
        """Make weights from the distances between points.

        Parameters
        ----------
        frame : DataFrame
            The units and their places. It may repeat units, as a panel does.
        x, y : str, optional
            The columns of coordinates: longitude and latitude in degrees for ``"haversine"``.
            The default is a GeoDataFrame's points, or the centroids of its shapes.
        unit : str, optional
            The column of ids. The default is the index.
        k : int, optional
            Link each unit to its k nearest. Ties go to the lower x, then y, then id.
        band : float, optional
            Link only units within this distance, in kilometres for ``"haversine"``.
        power : float
            A link weighs 1 / distance ** power. With neither k nor band, all units are linked.
        metric : {"euclidean", "haversine"}, optional
            The default is ``"euclidean"`` for columns. A geometry's coordinate system decides:
            ``"haversine"`` for degrees, and otherwise a plane in the system's own units.
        time : str, optional
            The column of periods, to find neighbours among each period's units.
        normalize : {"row", "minmax", "spectral", None}
        """
        networks = coordinates.from_coordinates(
            as_frame(frame), (x, y), unit, time, k, band, power, metric
        )
        way_out = "Widen the band (is it in the coordinates' units?), or use k=."
        return cls._checked(networks, normalize, False, way_out)

    @classmethod
    def from_polygons(
        cls,
        frame: object,
        unit: Hashable | None = None,
        rule: Rule = "queen",
        *,
        time: Hashable | None = None,
        normalize: Normalization = "row",
    ) -> "Weights":
        """Make weights that link areas which touch or overlap. This needs the ``geo`` extra.

        Parameters
        ----------
        frame : GeoDataFrame
            The map. It may repeat units, as a panel does. Invalid polygons are repaired.
        unit : str, optional
            The column of ids. The default is the index.
        rule : {"queen", "rook"}
            Whether a shared corner is enough, or it takes a stretch of border.
        time : str, optional
            The column of periods, where borders change.
        normalize : {"row", "minmax", "spectral", None}
        """
        networks = polygons.from_polygons(as_frame(frame), unit, time, rule)
        way_out = "No two polygons touch: link them by distance, with k= or band=."
        return cls._checked(networks, normalize, False, way_out)

    @classmethod
    def from_groups(
        cls,
        frame: object,
        unit: Hashable | None,
        group: Hashable,
        *,
        time: Hashable | None = None,
        normalize: Normalization = "row",
    ) -> "Weights":
        """Make weights that link all members of each group, at a cost linear in the units.

        Parameters
        ----------
        frame : DataFrame
            The units and their groups. It may repeat units, as a panel does.
        unit : str or None
            The column of ids, or None for the index.
        group : str
            The column of groups.
        time : str, optional
            The column of periods, where units change group.
        normalize : {"row", "minmax", "spectral", None}
        """
        networks = builders.from_groups(as_frame(frame), unit, group, time)
        way_out = "Each group has one member: use larger ones."
        return cls._checked(networks, normalize, False, way_out)

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        *,
        ids: Ids | None = None,
        time: str | None = None,
        normalize: Normalization = "row",
        symmetrize: bool | None = None,
        binary: bool | None = None,
        match_by: MatchBy = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        unit: str | None = None,
        rule: Rule | None = None,
        k: int | None = None,
        band: float | None = None,
        metric: Metric = None,
    ) -> "Weights":
        """Read weights from a file.

        It may be a map; a GAL, GWT, Matrix Market or NumPy file; or a table that holds an edge
        list, lists of neighbours or a square matrix.

        Parameters
        ----------
        path : path
            The suffix gives the format. An edge list or a square table may be text, Stata,
            Parquet or Excel, and a map ``.shp``, ``.gpkg`` or ``.geojson``.
        ids : sequence, optional
            As in `from_edges` for an edge list or GWT, and as in `from_matrix` for the others.
        time : str, optional
            An edge list's column of periods, if it is not named time, period or year.
        normalize, symmetrize, binary, match_by
            As in `from_edges`.
        encoding, decimal, sheet : str, optional
            For a file that does not make them clear. ``sheet`` also names a GeoPackage's layer.
        unit, rule, k, band, metric : optional
            For a map: as in `from_coordinates` if there is a ``k`` or a ``band``, and otherwise
            as in `from_polygons`. ``time`` counts only where the map repeats its units.
        """
        file = Path(path).expanduser()
        hints = Hints(time, encoding, decimal, sheet)
        if file.suffix.lower() in MAPS:
            _refuse_given("A map takes its ids from unit=, and", ids=ids, match_by=match_by)
            frame = read_table(
                file, encoding=encoding, sheet=sheet, expected=[unit] if unit else []
            )
            repeats_units = unit is not None and not column(frame, unit).is_unique
            time = time if repeats_units and time in column_names(frame) else None
            if k is None and band is None:
                _refuse_given("Without k= or band=, a map", metric=metric)
                return cls.from_polygons(
                    frame, unit, rule or "queen", time=time, normalize=normalize
                )
            _refuse_given("With k= or band=, a map", rule=rule)
            weights = cls.from_coordinates(
                frame, unit=unit, k=k, band=band, metric=metric, time=time, normalize=normalize
            )
            return weights.symmetrize() if symmetrize else weights

        no_map = f"{file.name} is not a map ({', '.join(MAPS)}), and"
        _refuse_given(no_map, unit=unit, rule=rule, k=k, band=band, metric=metric)
        networks = readers.read(file, _ids_for_source(ids, match_by), hints, binary)
        networks = {
            period: apply_match_by(network, match_by, ids) for period, network in networks.items()
        }
        suspicion = readers.suspicion(file, networks)  # before the distances of 0 are dropped
        return cls._checked(networks, normalize, symmetrize)._valued(binary, suspicion)

    @classmethod
    def _checked(
        cls,
        networks: Networks,
        normalize: Normalization,
        symmetrize: bool | None,
        way_out: str = "Check their source, or fit the model without weights.",
    ) -> "Weights":
        """Make weights from these networks, cleaned, checked, and symmetrised if that is asked.

        ``symmetrize=None`` warns if no link has its reverse. ``way_out`` is the advice if there
        are no links at all.
        """
        cleaned = {period: links.checked(network) for period, network in networks.items()}
        weights = cls(cleaned, normalize)
        if not any(network.links.nnz for network in weights._networks.values()):
            raise InputError(f"The weights have no links at all. {way_out}")
        if symmetrize is None and all(map(links.is_one_way, weights._networks.values())):
            links.warn(
                "No link is listed in both directions, as when a list gives each border once. "
                "They are used as directed. If they are mutual, pass symmetrize=True "
                "(--symmetrize); if not, symmetrize=False (--no-symmetrize) silences this."
            )
        return weights.symmetrize() if symmetrize else weights

    def _valued(self, binary: bool | None, suspicion: str | None = None) -> "Weights":
        """Apply the option ``binary``: True sets every weight to 1, and False keeps the values.

        None keeps them too, but warns once if they look like distances, or if their source gives
        a ``suspicion`` of that.
        """
        if binary:
            return self._changed(sparse.csr_array.sign)
        if binary is None:
            for network in self._networks.values():
                if distances.question(network.links, suspicion):
                    break
        return self

    def _changed(self, change: Callable[[Links], Links]) -> "Weights":
        """Return new weights, with ``change`` applied to each period's links."""
        networks = {
            period: replace(network, links=change(network.links))
            for period, network in self._networks.items()
        }
        return Weights(networks, self.normalize)

    @property
    def periods(self) -> list[Hashable] | None:
        """The list of periods if the weights change over time, and otherwise None."""
        return None if None in self._networks else list(self._networks)

    @property
    def ids(self) -> pd.Index | None:
        """The id of each row of `matrix`, or None if the weights have no ids."""
        return self.network.ids

    @property
    def n(self) -> int:
        """The number of units."""
        return self.network.links.shape[0]

    @property
    def matrix(self) -> sparse.csr_array:
        """The normalised weights, as a new SciPy array."""
        return normalized(self.network.links, self.normalize).tocsr()

    @property
    def radius(self) -> float:
        """The spectral radius of `matrix` (1 if rows are normalised): rho is within ±1 / radius."""
        return radius(normalized(self.network.links, self.normalize), self.normalize)

    @property
    def network(self) -> Network:
        """The links before normalisation, and their ids. Weights that change raise an error."""
        if self.periods is not None:
            raise InputError("These weights change over time. Choose a period with .at(period).")
        return self._networks[None]

    def at(self, period: Hashable) -> "Weights":
        """Return the weights of one period. Constant weights are the same in every period."""
        if self.periods is None:
            return self
        position = locate([period], pd.Index(self.periods))[0]
        if position < 0:
            raise InputError(f"The weights have no period {period}, only {listing(self.periods)}.")
        return Weights({None: self._networks[self.periods[position]]}, self.normalize)

    def symmetrize(self) -> "Weights":
        """Return new weights with each link in both directions, at the larger of its weights."""

        def mutual(matrix: Links) -> Links:
            if matrix.T is matrix:  # groups are symmetric already
                return matrix
            return sparse.csr_array(matrix.maximum(matrix.T))

        return self._changed(mutual)

    def summary(self) -> pd.Series | pd.DataFrame:
        """Describe the network's size, degrees, isolates, components and symmetry.

        The result is a Series, or a frame with a column for each period if the weights change. A
        unit's degree is its number of neighbours, and isolates have none. Symmetry is judged before
        normalisation.
        """
        if self.periods is None:
            return _describe(self.network.links)
        return pd.DataFrame(
            {period: _describe(network.links) for period, network in self._networks.items()}
        )

    def __repr__(self) -> str:
        n_links = sum(network.links.nnz for network in self._networks.values())
        size = f"{self.n:,} units" if self.periods is None else f"{len(self.periods)} periods"
        return f"Weights({size}, {n_links:,} links, normalize={self.normalize!r})"


ByPeriod = Weights | dict[Hashable, Weights]  # constant weights, or those of each period


def as_weights(source: object) -> ByPeriod:
    """Return whatever a model takes as ``w`` as constant weights, or as those of each period.

    ``source`` is `Weights`, anything that `Weights.from_matrix` takes, or a mapping from periods to
    those. Weights that change over time come back as a dict by period.
    """
    if isinstance(source, Weights):
        periods = source.periods
        return source if periods is None else {period: source.at(period) for period in periods}
    if not isinstance(source, Mapping) or sparse.issparse(source):
        return Weights.from_matrix(source)
    return {period: _in_period(entry, period) for period, entry in source.items()}


def _in_period(source: object, period: Hashable) -> Weights:
    """Return one period's weights, from its entry in a mapping by period."""
    if isinstance(source, Weights):
        return source.at(period)
    # `Weights.from_matrix` would refuse a matrix without links, which a single period may be.
    network = links.checked(matrices.from_matrix(source))
    return Weights({None: network})._valued(None)


def _refuse_given(subject: str, **options: object) -> None:
    """Refuse the first of these options that is not None, as of no use to the ``subject``.

    ``subject`` is the start of the message, such as "With k= or band=, a map".
    """
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{subject} has no use for {name}=. Leave it out.")


def _ids_for_source(ids: Ids | None, match_by: MatchBy) -> Ids | None:
    """Return the ids to pass to the function that builds a network from its source.

    With ``match_by="position"``, the numbers in the table, matrix or file are positions among
    ``ids``. The result is then None, and `apply_match_by` applies the ids afterwards.
    """
    return None if match_by == "position" else ids


def _describe(matrix: Links) -> pd.Series:
    """Return the figures of `Weights.summary` for one period's links."""
    if isinstance(matrix, Groups):
        degrees = matrix.size[matrix.group] - 1
        components = len(matrix.size)
        symmetric = True
    else:
        degrees = np.diff(matrix.indptr)
        components = csgraph.connected_components(matrix, connection="weak")[0]
        symmetric = abs(matrix - matrix.T).max() <= 1e-12 * matrix.max()
    facts = {
        "units": len(degrees),
        "links": matrix.nnz,
        "min_degree": int(degrees.min()),
        "mean_degree": float(degrees.mean()),
        "max_degree": int(degrees.max()),
        "isolates": int((degrees == 0).sum()),
        "components": int(components),
        "symmetric": bool(symmetric),
    }
    return pd.Series(facts, dtype=object)
