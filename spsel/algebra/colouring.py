"""The order of a latent sweep: steps of sites that are independent given all the others."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spsel._utils.exceptions import InputError
from spsel._utils.sizes import coarse_size, degree_size, pad, site_size
from spsel.algebra.formats import rank_in_group, rank_in_row
from spsel.algebra.greedy import colour_in_turn
from spsel.algebra.hubs import PIECE, Pieces, Split, find_hubs, split_rows
from spsel.weights.links import ParentNetwork

MAX_PRECISION_ENTRIES = 100_000_000
_BYTES_AN_ENTRY = 120  # at the peak, while the tables are built
_WIDEST = {"cpu": 512}  # sites in a step: a processor's cache holds that many
_WIDEST_ELSEWHERE = 2**22  # each step is a launch, so a whole colour goes at once
_REGION = 8192  # sites

Carry = TypeVar("Carry")


class Tier(NamedTuple):
    """Sites of similar degree. The precision is I - rho (W + W') + rho² W'W.

    Where the rows of hubs are split, their pieces take their place in W'W and among the residuals.
    """

    neighbour: Array  # (steps, degree, width) slots
    linear: Array  # (steps, degree, width) entries of W + W'
    quadratic: Array  # (steps, degree, width) entries of W'W off the diagonal
    reached: Array  # (steps, entries, width) the residuals that a site enters; padding is the last
    direct: Array  # (steps, entries, width) bool: its column of I
    link: Array  # (steps, entries, width) its column of W
    change: Array | None = None  # the same of (W - W̄)'(W - W̄), where this is W̄'s tier

    def own(self, x: Array, start: Array) -> Array:
        """One step's slots of ``x``."""
        width = self.neighbour.shape[-1]
        return lax.dynamic_slice_in_dim(x, start, width, allow_negative_indices=False)


class Schedule(NamedTuple):
    """Sites stored step by step, so that each step writes one slice."""

    tiers: tuple[Tier, ...]
    site: Array  # (slots,) the site in each slot; padding repeats site 0 and is never read
    slot: Array  # (sites,)
    diagonal: Array  # (slots,) of W'W
    pieces: Pieces | None = None

    def scan(self, step: Callable[[Carry, Array, Tier], Carry], carry: Carry) -> Carry:
        """Run ``step(carry, first slot, tables)`` for each step of independent sites in turn."""
        used = 0
        for tier in self.tiers:
            steps, _, width = tier.neighbour.shape
            inputs = used + width * jnp.arange(steps), tier
            carry, _ = lax.scan(lambda carry, own: (step(carry, *own), None), carry, inputs)
            used += steps * width
        return carry


def count_pairs(matrix: sparse.csr_array, hubs: np.ndarray) -> float:
    """A bound on the entries of the sweep's tables."""
    component = connected_components(matrix, directed=False)[1]
    degree = np.diff(matrix.indptr).astype(float)
    by_paths = np.bincount(component, degree * (np.where(hubs, PIECE, degree) + 2))
    return float(np.minimum(by_paths, np.bincount(component).astype(float) ** 2).sum())


def refuse_if_too_large(matrix: sparse.csr_array) -> None:
    entries, degree = count_pairs(matrix, find_hubs(matrix)), np.diff(matrix.indptr)
    if entries > MAX_PRECISION_ENTRIES:
        raise InputError(
            f"The network is too dense: its {matrix.nnz:,} links (up to {degree.max():,.0f} for "
            f"one unit) join up to {entries:,.0f} pairs of units that share a neighbour, which "
            f"would need about {entries * _BYTES_AN_ENTRY / 1e9:,.0f} GB. The limit is "
            f"{MAX_PRECISION_ENTRIES:,} pairs. Keep each unit's strongest links, for example with "
            "Weights.from_coordinates(k=...), or use smaller groups."
        )


def build_schedule(
    matrix: sparse.csr_array, hubs: np.ndarray | None = None, whole: ParentNetwork | None = None
) -> Schedule:
    """``hubs`` marks the rows to split, if not those that `find_hubs` chooses.

    With ``whole``, the tables take one of a few shapes, which it alone decides. Only its own sites
    are drawn, which come first. The others must have no links, and are left with arbitrary values.
    """
    sites = matrix.shape[0]
    if whole is None:
        split, both, columns, diagonal = _precision(matrix, hubs)
        slot, shapes = _plan(both, columns, False)
    else:
        hubs = find_hubs(whole.links)
        slot, shapes = _plan(*_precision(whole.links, hubs)[1:3], True)
        split, both, columns, diagonal = _precision(matrix, pad(hubs[whole.place], sites))
        slot = slot[whole.place]

    tiers, used = [], 0
    for steps, degree, entries, width in shapes:
        members = np.flatnonzero((slot >= used) & (slot < used + steps * width))
        place = slot[members] - used
        neighbour, linear, quadratic = _tables(both[members], 0, place, steps, degree, width)
        outside = columns.shape[1]
        reached, direct, link = _tables(columns[members], outside, place, steps, entries, width)
        tables = slot[neighbour], linear, quadratic, reached, direct != 0, link
        tiers.append(Tier(*jax.device_put(tables)))
        used += steps * width
    site = np.zeros(used, dtype=np.int32)
    site[slot] = np.arange(len(slot))
    site, slot, diagonal = jax.device_put((site, pad(slot, sites), diagonal[site]))
    return Schedule(tuple(tiers), site, slot, diagonal, split.pieces())


def _precision(
    matrix: sparse.csr_array, hubs: np.ndarray | None
) -> tuple[Split, sparse.csr_array, sparse.csr_array, np.ndarray]:
    """A complex matrix keeps two sets of a `Tier`'s entries on one pattern."""
    split = split_rows(matrix, find_hubs(matrix) if hubs is None else hubs)
    gram = split.gram()
    diagonal = gram.diagonal()
    both = (matrix + matrix.T + 1j * (gram - sparse.diags_array(diagonal))).tocsr()
    both.eliminate_zeros()
    return split, both, (split.own + 1j * split.links).T.tocsr(), diagonal


def _plan(
    both: sparse.csr_array, columns: sparse.csr_array, rounded: bool
) -> tuple[np.ndarray, list[tuple[int, int, int, int]]]:
    """Each site's slot, and each tier's steps, degree, entries and width."""
    degree, entries = np.diff(both.indptr), np.diff(columns.indptr)
    room = degree_size if rounded else int
    base = max(32, 2 * np.median(degree))
    widest = _WIDEST.get(jax.default_backend(), _WIDEST_ELSEWHERE)
    level = np.ceil(np.log(np.maximum(degree / base, 1)) / np.log(3))
    slot, shapes, used = np.zeros(len(degree), dtype=np.int32), [], 0
    for members in (np.flatnonzero(level == value) for value in np.unique(level)):
        graph = both[members][:, members]
        colour = _first_fit(graph)
        # Where a colour takes many steps anyway, it need not be like the others.
        count, sites = int(colour.max()) + 1, site_size(len(members)) if rounded else len(members)
        if sites > 4 * widest * count:
            width, fewest = widest, 0
        else:
            count = coarse_size(degree_size(count)) if rounded else count
            each = -(-(sites + sites // 32) // count)
            parts = -(-each // widest)
            width = -(-each // parts)
            colour, fewest = _evened(graph, colour, count, parts * width), parts * count * rounded
        place, steps = _pack(colour, width)
        steps = max(steps, fewest)
        slot[members] = used + place
        shapes.append((steps, room(degree[members].max()), room(entries[members].max()), width))
        used += steps * width
    return slot, shapes


def _tables(
    rows: sparse.csr_array, padding: int, place: np.ndarray, *shape: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns of complex rows and the two parts of their values, by step, rank and slot."""
    (row, rank), width = rank_in_row(rows), shape[-1]
    at = (place[row] // width * shape[1] + rank) * width + place[row] % width
    columns, real, imaginary = np.full(shape, padding, np.int32), np.zeros(shape), np.zeros(shape)
    columns.ravel()[at] = rows.indices
    real.ravel()[at], imaginary.ravel()[at] = rows.data.real, rows.data.imag
    return columns, real, imaginary


def _first_fit(graph: sparse.csr_array) -> np.ndarray:
    """A proper colouring, with few colours."""
    sites = graph.shape[0]
    if graph.nnz == 0:
        return np.zeros(sites, dtype=int)
    graph = sparse.csr_array((np.full(graph.nnz, np.inf), graph.indices, graph.indptr), graph.shape)
    most = int(np.diff(graph.indptr).max()) + 1
    colour, left = np.full(sites, most, dtype=np.int32), np.arange(sites)
    row = rank_in_row(graph)[0]
    while len(left):  # neighbours that chose at the same time may have chosen alike
        colour_in_turn(graph, left, colour, most, lambda met: met.argmin(1))
        left = np.unique(row[(colour[row] == colour[graph.indices]) & (row > graph.indices)])
        colour[left] = most
    return np.unique(colour, return_inverse=True)[1]


def _evened(graph: sparse.csr_array, colour: np.ndarray, count: int, most: int) -> np.ndarray:
    """Move sites to others of ``count`` colours, until none has more than ``most`` or can lose any.

    The sites of one colour are not linked, so any number of them can move at once.
    """
    colour, sizes = colour.copy(), np.bincount(colour, minlength=count)
    for full in np.flatnonzero(sizes > most):
        members = np.flatnonzero(colour == full)
        rows = graph[members]
        free = np.ones((count, len(members)), bool)
        free[colour[rows.indices], rank_in_row(rows)[0]] = False
        for other in np.argsort(sizes, kind="stable")[: (sizes < most).sum()]:
            moved = np.flatnonzero(free[other])[: min(sizes[full] - most, most - sizes[other])]
            colour[members[moved]], free[:, moved] = other, False
            sizes[[full, other]] += -len(moved), len(moved)
            if sizes[full] == most:
                break
    return colour


def _pack(colour: np.ndarray, width: int) -> tuple[np.ndarray, int]:
    """Cut the colour classes into steps of one width."""
    steps = -(-np.bincount(colour) // width)
    step, lane = np.divmod(rank_in_group(colour), width)
    step += (np.cumsum(steps) - steps)[colour]
    # All colours of one region before the next region, so that its values stay in the cache.
    start = np.full(steps.sum(), len(colour))
    np.minimum.at(start, step, np.arange(len(colour)))
    turn = np.argsort(np.argsort(start // _REGION, kind="stable"))
    return turn[step] * width + lane, int(steps.sum())
