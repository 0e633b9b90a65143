"""From sparse matrices over observations to operators over sites."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spsel._utils.sizes import LARGE_NETWORK, site_size
from spsel.algebra import locality, logdet
from spsel.algebra.colouring import count_pairs, refuse_if_too_large
from spsel.algebra.filters import FILTERS, Filter
from spsel.algebra.formats import dense_blocks
from spsel.algebra.hubs import find_hubs
from spsel.weights.groups import Groups, Links, are_alike, block_diagonal, subset
from spsel.weights.links import ParentNetwork

_OUTLINED = 4  # links a row
_MOST_PAIRS = 4_000_000  # in the sweep's tables of a whole network that lends its shapes


@dataclass(frozen=True, eq=False)
class Layout:
    """The order of rows on the device, and each matrix in that order."""

    order: np.ndarray  # (rows,) device row r is the caller's row order[r]
    layers: int
    site_unit: np.ndarray  # (sites,)
    matrices: tuple[Links, ...]  # (sites, sites) each
    operators: tuple[Filter, ...]
    log_det_error: float
    # (units, units) every link of any period or matrix, summed. A few stand for those of `Groups`.
    unit_graph: sparse.csr_array
    colourings: dict[int, np.ndarray] = field(default_factory=dict)  # for probes, made on demand
    whole: ParentNetwork | None = None  # of the only network, with the place of each site
    is_padded: bool = False

    @property
    def device_rows(self) -> int:
        return self.layers * self.operators[0].n_sites

    @cached_property
    def padded(self) -> "Layout":
        """With unlinked sites at the end of its operators, whose tables take one of a few shapes.

        A whole network decides them for all its parts. A large layout is left as it is, and so is
        one of equal groups or large dense blocks.
        """
        if self.is_padded or len(self.order) > LARGE_NETWORK:
            return self
        pairs = {id(own): (m, own) for m, own in zip(self.matrices, self.operators, strict=True)}
        whole, real = self.whole, len(self.site_unit)
        if whole is not None:
            order = reverse_cuthill_mckee(whole.links)
            whole = ParentNetwork(whole.links[order][:, order], np.argsort(order)[whole.place])
        sites = site_size(real if whole is None else whole.links.shape[0])
        made = {key: own.padded(m, sites, whole) for key, (m, own) in pairs.items()}
        operators = tuple(filter(None, (made[id(own)] for own in self.operators)))
        if len(operators) < len(self.operators):
            return self
        return replace(self, operators=operators, is_padded=True)


# Simulation studies fit one network thousands of times.
_RECENT: OrderedDict[bytes, Layout] = OrderedDict()
_LOCK = threading.Lock()


def build_layout(
    matrices: Sequence[Links], unit: np.ndarray, whole: ParentNetwork | None = None
) -> Layout:
    """Lay out matrices of spectral radius at most 1, on rows sorted by period and unit."""
    digest = hashlib.blake2b(unit.tobytes() + str(jax.default_device.value).encode())
    for matrix in matrices:
        grouped = isinstance(matrix, Groups)
        for name in ("group", "weight") if grouped else ("indptr", "indices", "data"):
            digest.update(np.ascontiguousarray(getattr(matrix, name)).data)
    for part in () if whole is None else (whole.links.indptr, whole.links.indices, whole.place):
        digest.update(np.ascontiguousarray(part).data)
    with _LOCK:
        layout = _RECENT.pop(digest.digest(), None) or _build(matrices, unit, whole)
        _RECENT[digest.digest()] = layout
        while len(_RECENT) > (6 if len(unit) <= 50_000 else 1):
            _RECENT.popitem(last=False)
    return layout


def _build(matrices: Sequence[Links], unit: np.ndarray, whole: ParentNetwork | None) -> Layout:
    layers = _count_layers(matrices, unit)
    sites = len(unit) // layers
    firsts = [subset(matrix, np.arange(sites)) for matrix in matrices]
    for first in firsts:
        if not isinstance(first, Groups):
            refuse_if_too_large(first)
    outlines = [_outline(first) for first in firsts]
    union = sum(outlines[1:], outlines[0]).tocsr()
    by_proximity = reverse_cuthill_mckee(union)  # neighbours then share cache lines

    ordered: list[Links] = []
    operators: list[Filter] = []
    error = 0.0
    for first in firsts:
        if ordered and type(first) is type(firsts[0]) and are_alike(first, firsts[0]):
            matrix, operator = ordered[0], operators[0]
        else:
            matrix = subset(first, by_proximity)
            operator, own_error = build_operator(matrix, layers)
            error = max(error, own_error)
        ordered.append(matrix)
        operators.append(operator)

    graph = _between_units([union], unit[:sites])
    order = (by_proximity[:, None] + sites * np.arange(layers)).ravel()
    made = Layout(order, layers, unit[by_proximity], tuple(ordered), tuple(operators), error, graph)
    if whole is None or count_pairs(whole.links, hubs := find_hubs(whole.links)) > _MOST_PAIRS:
        return made
    # The pieces of a hub's row would differ from part to part.
    return made if hubs.any() else replace(made, whole=whole._replace(place=whole.place[order]))


def neighbourhoods(*layouts: Layout) -> sparse.csr_array:
    """`locality.neighbourhoods` in the union of these layouts' networks, of the same units."""
    graphs, groups = [], []
    for layout in layouts:
        matrices, unit = layout.matrices, layout.site_unit
        graphs.append(_between_units([m for m in matrices if not isinstance(m, Groups)], unit))
        groups += [m.members @ _of_unit(unit) for m in matrices if isinstance(m, Groups)]
    members = sparse.vstack(groups, format="csr") if groups else None
    return locality.neighbourhoods(sum(graphs[1:], graphs[0]), members)


def _outline(matrix: Links) -> sparse.csr_array:
    """The links, or a few with the same components and row sums."""
    if not isinstance(matrix, Groups):
        return matrix
    few = matrix.sample(_OUTLINED)
    return sparse.diags_array(matrix.sum(axis=1) / np.maximum(few.sum(axis=1), 1e-300)) @ few


def _of_unit(site_unit: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(site_unit)), (np.arange(len(site_unit)), site_unit)))


def _between_units(matrices: list[sparse.csr_array], site_unit: np.ndarray) -> sparse.csr_array:
    links = sum(matrices, sparse.csr_array((len(site_unit),) * 2)).tocoo()
    ends = site_unit[links.row], site_unit[links.col]
    return sparse.csr_array((links.data, ends), (int(site_unit.max()) + 1,) * 2)


def _count_layers(matrices: Sequence[Links], unit: np.ndarray) -> int:
    """The number of periods if they all have the same units and links; otherwise 1."""
    units = int(unit.max()) + 1
    periods = len(unit) // units
    if periods == 1 or not np.array_equal(unit, np.tile(unit[:units], periods)):
        return 1
    for matrix in matrices:
        repeated = block_diagonal([subset(matrix, np.arange(units))] * periods)
        if not are_alike(matrix, repeated, 1e-14):
            return 1
    return periods


def build_operator(matrix: Links, layers: int = 1) -> tuple[Filter, float]:
    """The filter, and the estimated error of its log-determinant."""
    blocks = None if isinstance(matrix, Groups) else dense_blocks(matrix)
    coefficients, error = logdet.interpolate(matrix, blocks)
    series = jax.device_put(layers * coefficients)
    return next(filter(None, (kind.of(matrix, blocks, series) for kind in FILTERS))), layers * error


def products_of(matrix: Links) -> Filter:
    """For `Filter.lag` alone, and so without a log-determinant."""
    matrix = matrix if isinstance(matrix, Groups) else matrix.tocsr()
    series = jax.device_put(np.zeros(0))
    return next(filter(None, (kind.of(matrix, None, series) for kind in FILTERS)))
