"""From sparse weights matrices over a design's rows to filters over sites on the device.

If all periods have the same units and links, W is stored once: a *site* is then a unit, and the
periods are its *layers*. Otherwise every row is a site, and there is one layer. The sites are
reordered so that neighbours lie close in memory. An *operator* is the `Filter` of one matrix.

`Groups` is a W in which all members of a group are linked with one weight, stored without its
links. `Links` is either that or a sparse matrix. A *whole* network is one of which a model uses
only some units. Its ``place`` gives the position in its ``links`` of each row that is used. The
*device* is where JAX computes, and the *host* is where NumPy does.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spsel._utils.sizes import LARGE_NETWORK, site_size
from spsel.algebra import locality, logdet
from spsel.algebra.colouring import count_pairs, refuse_if_too_large
from spsel.algebra.filters import FILTERS, Filter
from spsel.algebra.formats import Blocks, dense_blocks
from spsel.algebra.hubs import find_hubs
from spsel.weights.groups import Groups, Links, are_alike, block_diagonal, subset
from spsel.weights.links import ParentNetwork

_OUTLINED = 4  # about this many links a row stand for all those of `Groups`
_MOST_PAIRS = 4_000_000  # in the sweep's tables of a whole network that lends its shapes


@dataclass(frozen=True, eq=False)
class Layout:
    """The order of rows on the device, and each equation's matrix and filter in that order.

    Device row ``site * layers + layer`` holds one site in one layer.
    """

    order: np.ndarray  # (rows,) device row r is the caller's row order[r]
    layers: int
    site_unit: np.ndarray  # (sites,) the unit of each site
    matrices: tuple[Links, ...]  # (sites, sites) each
    operators: tuple[Filter, ...]
    log_det_error: float  # the largest estimated error of an operator's log-determinant
    # (units, units) every link of any period or matrix, summed. A few stand for those of `Groups`.
    unit_graph: sparse.csr_array
    # The units' colours in `spsel.algebra.probes`, by the number of colours, made on demand.
    colourings: dict[int, np.ndarray] = field(default_factory=dict)
    # The network that the only matrix is a part of, with the place of each site in it.
    whole: ParentNetwork | None = None
    is_padded: bool = False

    @property
    def device_rows(self) -> int:
        """The number of rows that the operators take, with any padding."""
        return self.layers * self.operators[0].n_sites

    @cached_property
    def padded(self) -> "Layout":
        """This layout with unlinked sites at the end of its operators.

        Their tables then take one of a few shapes, so that similar models share their compiled
        programs. A whole network decides the shapes for all its parts. A large layout is left as it
        is, and so is one of equal groups or large dense blocks.
        """
        if self.is_padded or len(self.order) > LARGE_NETWORK:
            return self
        whole = self.whole
        if whole is not None:
            order = reverse_cuthill_mckee(whole.links)
            whole = ParentNetwork(whole.links[order][:, order], np.argsort(order)[whole.place])
        sites = site_size(len(self.site_unit) if whole is None else whole.links.shape[0])

        # Equations that share an operator go on sharing it.
        distinct = {
            id(operator): (matrix, operator)
            for matrix, operator in zip(self.matrices, self.operators, strict=True)
        }
        padded = {
            key: operator.padded(matrix, sites, whole)
            for key, (matrix, operator) in distinct.items()
        }
        operators = tuple(filter(None, (padded[id(operator)] for operator in self.operators)))
        if len(operators) < len(self.operators):  # some filter gains nothing from padding
            return self
        return replace(self, operators=operators, is_padded=True)


# The latest layouts, since simulation studies fit one network thousands of times.
_RECENT: OrderedDict[bytes, Layout] = OrderedDict()
_LOCK = threading.Lock()


def build_layout(
    matrices: Sequence[Links], unit: np.ndarray, whole: ParentNetwork | None = None
) -> Layout:
    """Lay out matrices of spectral radius at most 1, on rows sorted by period and unit.

    ``unit`` is each row's unit, and ``whole`` the network that a cross-section is a part of, if
    any. A recent layout of the same arguments is reused.
    """
    key = _fingerprint(matrices, unit, whole)
    most_kept = 6 if len(unit) <= 50_000 else 1
    with _LOCK:
        layout = _RECENT.pop(key, None)
        if layout is None:
            layout = _build(matrices, unit, whole)
        _RECENT[key] = layout
        while len(_RECENT) > most_kept:
            _RECENT.popitem(last=False)
    return layout


def _fingerprint(matrices: Sequence[Links], unit: np.ndarray, whole: ParentNetwork | None) -> bytes:
    """Return a hash of the arguments of `build_layout`, and of JAX's default device."""
    digest = hashlib.sha256(unit.tobytes() + str(jax.default_device.value).encode())
    for matrix in matrices:
        is_grouped = isinstance(matrix, Groups)
        for name in ("group", "weight") if is_grouped else ("indptr", "indices", "data"):
            digest.update(np.ascontiguousarray(getattr(matrix, name)).data)
    if whole is not None:
        for array in (whole.links.indptr, whole.links.indices, whole.place):
            digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def _build(matrices: Sequence[Links], unit: np.ndarray, whole: ParentNetwork | None) -> Layout:
    """Build a new layout, from the arguments of `build_layout`."""
    layers = _count_layers(matrices, unit)
    sites = len(unit) // layers
    site_matrices = [subset(matrix, np.arange(sites)) for matrix in matrices]  # the first layer
    for matrix in site_matrices:
        if not isinstance(matrix, Groups):
            refuse_if_too_large(matrix)

    outlines = [_outline(matrix) for matrix in site_matrices]
    union = sum(outlines[1:], outlines[0]).tocsr()
    by_proximity = reverse_cuthill_mckee(union)  # neighbours then share cache lines
    ordered, operators, error = _build_operators(site_matrices, by_proximity, layers)

    graph = _between_units([union], unit[:sites])
    order = (by_proximity[:, None] + sites * np.arange(layers)).ravel()
    layout = Layout(order, layers, unit[by_proximity], ordered, operators, error, graph)
    if whole is None or not _can_lend_shapes(whole):
        return layout
    return replace(layout, whole=whole._replace(place=whole.place[order]))


def _build_operators(
    matrices: Sequence[Links], site_order: np.ndarray, layers: int
) -> tuple[tuple[Links, ...], tuple[Filter, ...], float]:
    """Return the matrices in ``site_order``, their filters, and the largest log-determinant error.

    A matrix that equals the first one shares its reordered matrix and its filter.
    """
    ordered: list[Links] = []
    operators: list[Filter] = []
    largest_error = 0.0
    for matrix in matrices:
        if ordered and type(matrix) is type(matrices[0]) and are_alike(matrix, matrices[0]):
            reordered = ordered[0]
            operator = operators[0]
        else:
            reordered = subset(matrix, site_order)
            operator, error = build_operator(reordered, layers)
            largest_error = max(largest_error, error)
        ordered.append(reordered)
        operators.append(operator)
    return tuple(ordered), tuple(operators), largest_error


def _can_lend_shapes(whole: ParentNetwork) -> bool:
    """Whether the parts of this network can take the shapes of their tables from it.

    They can if it has no rows long enough to be cut into pieces (hubs), and if the tables of its
    Gibbs sweep are small.
    """
    hubs = find_hubs(whole.links)
    if count_pairs(whole.links, hubs) > _MOST_PAIRS:
        return False
    return not hubs.any()  # the pieces of a hub's row would differ from part to part


def neighbourhoods(*layouts: Layout) -> sparse.csr_array:
    """Return `locality.neighbourhoods` in the union of the networks of layouts with the same units.

    That is a matrix N with a row for each unit, such that N N' is a HAC kernel: it weights each
    pair of units by how much their neighbourhoods overlap.
    """
    graphs = []
    groups = []
    for layout in layouts:
        unit = layout.site_unit
        written_out = [matrix for matrix in layout.matrices if not isinstance(matrix, Groups)]
        grouped = [matrix for matrix in layout.matrices if isinstance(matrix, Groups)]
        graphs.append(_between_units(written_out, unit))
        groups += [matrix.members @ _unit_dummies(unit) for matrix in grouped]
    members = sparse.vstack(groups, format="csr") if groups else None
    return locality.neighbourhoods(sum(graphs[1:], graphs[0]), members)


def _outline(matrix: Links) -> sparse.csr_array:
    """Return the matrix's links, or for `Groups` a few with the same components and row sums."""
    if not isinstance(matrix, Groups):
        return matrix
    few = matrix.sample(_OUTLINED)
    return sparse.diags_array(matrix.sum(axis=1) / np.maximum(few.sum(axis=1), 1e-300)) @ few


def _unit_dummies(site_unit: np.ndarray) -> sparse.csr_array:
    """Return the (sites, units) matrix that has a 1 at each site's unit."""
    return sparse.csr_array((np.ones(len(site_unit)), (np.arange(len(site_unit)), site_unit)))


def _between_units(matrices: list[sparse.csr_array], site_unit: np.ndarray) -> sparse.csr_array:
    """Sum the links of these (sites, sites) matrices into one (units, units) matrix."""
    sites = len(site_unit)
    units = int(site_unit.max()) + 1
    links = sum(matrices, sparse.csr_array((sites, sites))).tocoo()
    ends = site_unit[links.row], site_unit[links.col]
    return sparse.csr_array((links.data, ends), (units, units))


def _count_layers(matrices: Sequence[Links], unit: np.ndarray) -> int:
    """Return the number of periods if they all have the same units and links, and otherwise 1.

    ``unit`` is each row's unit, and the rows are sorted by period and unit.
    """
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
    """Return the matrix's filter, and the estimated error of its log-determinant.

    Both the log-determinant and its error are summed over ``layers`` periods that share the matrix.
    """
    blocks = None if isinstance(matrix, Groups) else dense_blocks(matrix)
    coefficients, error = logdet.interpolate(matrix, blocks)
    series = jax.device_put(layers * coefficients)
    return _first_filter(matrix, blocks, series), layers * error


def filter_for_products(matrix: Links) -> Filter:
    """Return a filter that serves `Filter.lag` alone, and so has no log-determinant."""
    matrix = matrix if isinstance(matrix, Groups) else matrix.tocsr()
    series = jax.device_put(np.zeros(0))
    return _first_filter(matrix, None, series)


def _first_filter(matrix: Links, blocks: Blocks | None, series: Array) -> Filter:
    """Return the filter of the first class in `FILTERS` that accepts the matrix.

    ``blocks`` is the matrix as dense diagonal blocks, if it has that form, and ``series`` holds the
    Chebyshev coefficients of its log-determinant.
    """
    candidates = (kind.of(matrix, blocks, series) for kind in FILTERS)
    return next(filter(None, candidates))
