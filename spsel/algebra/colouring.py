"""The order of a Gibbs sweep over the latent values, and the tables that the sweep reads.

A *site* is a row of W. Two sites are independent given all the others if the precision matrix
I - rho (W + W') + rho² W'W does not link them. Its graph is coloured, and the sites of one colour
are cut into *steps*, each of which is drawn at once. The sites are stored step by step, with
padding, and a place in that order is a *slot*. Sites with similar numbers of neighbours in the
precision matrix form a *tier*, whose steps share one shape.

A *hub* is a site with very many links. Its row is *split* into *pieces* of a few links, each with a
residual of its own (see `spsel.algebra.hubs`). The other *residuals* are the rows of (I - rho W) v
less its mean, for the latent values v.

A *whole* network is one of which a model uses only some units. Its ``place`` gives the position in
its ``links`` of each row that is used.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spsel._utils import devices
from spsel._utils.exceptions import InputError
from spsel._utils.sizes import coarse_size, degree_size, pad, site_size
from spsel.algebra.formats import rank_in_row
from spsel.algebra.greedy import colour_in_turn
from spsel.algebra.hubs import PIECE, Pieces, Split, find_hubs, split_rows
from spsel.weights.groups import rank_in_group
from spsel.weights.links import ParentNetwork

MAX_PRECISION_ENTRIES = 100_000_000
_BYTES_AN_ENTRY = 120  # at the peak, while the tables are built
_WIDEST = {"cpu": 512}  # sites in a step: a processor's cache holds that many
_WIDEST_ELSEWHERE = 2**22  # each step is a launch, so a whole colour goes at once
_REGION = 8192  # consecutive sites, all of whose colours are swept before the next ones

Carry = TypeVar("Carry")


class Tier(NamedTuple):
    """The sweep's tables for sites of similar degree, ``width`` sites to a step.

    The first three hold each site's row of the precision I - rho (W + W') + rho² W'W, off the
    diagonal. The next three hold its column of I - rho W. Where the rows of hubs are split, their
    pieces take their place in W'W and among the residuals.
    """

    neighbour: Array  # (steps, degree, width) the slots of a site's neighbours in the precision
    linear: Array  # (steps, degree, width) entries of W + W'
    quadratic: Array  # (steps, degree, width) entries of W'W off the diagonal
    reached: Array  # (steps, entries, width) the residuals that a site enters; padding is the last
    direct: Array  # (steps, entries, width) bool: its column of I
    link: Array  # (steps, entries, width) its column of W
    # Where this is the tier of a panel's mean network W̄: like ``quadratic``, of (W - W̄)'(W - W̄).
    change: Array | None = None

    def own(self, x: Array, start: Array) -> Array:
        """Return the rows of ``x``, (slots, ...), for the step that begins at slot ``start``."""
        width = self.neighbour.shape[-1]
        return lax.dynamic_slice_in_dim(x, start, width, allow_negative_indices=False)


class Schedule(NamedTuple):
    """The order of a sweep. Sites are stored step by step, so that each step writes one slice."""

    tiers: tuple[Tier, ...]
    site: Array  # (slots,) the site in each slot; padding repeats site 0 and is never read
    slot: Array  # (sites,) the slot of each site
    diagonal: Array  # (slots,) of W'W
    pieces: Pieces | None = None  # None if no row is split

    def scan(self, step: Callable[[Carry, Array, Tier], Carry], carry: Carry) -> Carry:
        """Run ``step(carry, first slot, tables)`` for each step in turn, and return the last carry.

        The tables are a `Tier` without its leading axis of steps.
        """
        n_slots = 0
        for tier in self.tiers:
            steps, _, width = tier.neighbour.shape
            starts = n_slots + width * jnp.arange(steps)
            carry, _ = lax.scan(
                lambda carry, inputs: (step(carry, *inputs), None), carry, (starts, tier)
            )
            n_slots += steps * width
        return carry


def count_pairs(matrix: sparse.csr_array, hubs: np.ndarray) -> float:
    """Return a bound on the number of pairs of sites that the precision matrix links.

    The sweep's tables have an entry for each. The rows in the mask ``hubs`` count as split.
    """
    component = connected_components(matrix, directed=False)[1]
    degree = np.diff(matrix.indptr).astype(float)
    by_paths = np.bincount(component, degree * (np.where(hubs, PIECE, degree) + 2))
    all_pairs = np.bincount(component).astype(float) ** 2
    return float(np.minimum(by_paths, all_pairs).sum())


def refuse_if_too_large(matrix: sparse.csr_array) -> None:
    """Raise an `InputError` if the sweep's tables for this network would take too much memory."""
    entries = count_pairs(matrix, find_hubs(matrix))
    degree = np.diff(matrix.indptr)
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
    """Build the sweep's order and tables for the weights ``matrix``.

    ``hubs`` marks the rows to split, if not those that `find_hubs` chooses.

    If the matrix is part of a ``whole`` network, the tables take one of a few shapes, which the
    whole alone decides, as it does the hubs. Only the sites that have a place in it are drawn, and
    they come first. The others must have no links, and are left with arbitrary values.
    """
    sites = matrix.shape[0]
    if whole is None:
        split, off_diagonal, columns, diagonal = _precision(matrix, hubs)
        slot, shapes = _plan(off_diagonal, columns, rounded=False)
    else:
        hubs = find_hubs(whole.links)
        slot, shapes = _plan_whole(whole.links, hubs)
        split, off_diagonal, columns, diagonal = _precision(matrix, pad(hubs[whole.place], sites))
        slot = slot[whole.place]

    tiers = []
    n_slots = 0
    for steps, degree, entries, width in shapes:
        members = np.flatnonzero((slot >= n_slots) & (slot < n_slots + steps * width))
        place = slot[members] - n_slots
        neighbour, linear, quadratic = _tables(
            off_diagonal[members], 0, place, steps, degree, width
        )
        past_last = columns.shape[1]
        reached, direct, link = _tables(columns[members], past_last, place, steps, entries, width)
        tables = slot[neighbour], linear, quadratic, reached, direct != 0, link
        tiers.append(Tier(*jax.device_put(tables)))
        n_slots += steps * width

    site = np.zeros(n_slots, dtype=np.int32)
    site[slot] = np.arange(len(slot))
    site, slot, diagonal = jax.device_put((site, pad(slot, sites), diagonal[site]))
    return Schedule(tuple(tiers), site, slot, diagonal, split.pieces())


def _precision(
    matrix: sparse.csr_array, hubs: np.ndarray | None
) -> tuple[Split, sparse.csr_array, sparse.csr_array, np.ndarray]:
    """Return the sparse matrices that a `Tier`'s tables are filled from.

    Two of them are complex, which keeps two sets of entries on one pattern.

    Returns
    -------
    split
        W with the rows of its hubs cut into pieces.
    off_diagonal
        (sites, sites): W + W' as the real part, and W'W without its diagonal as the imaginary part.
    columns
        (sites, residuals): each site's column of I as the real part, and of W as the imaginary.
    diagonal
        (sites,): the diagonal of W'W.
    """
    split = split_rows(matrix, find_hubs(matrix) if hubs is None else hubs)
    gram = split.gram()
    diagonal = gram.diagonal()
    off_diagonal = (matrix + matrix.T + 1j * (gram - sparse.diags_array(diagonal))).tocsr()
    off_diagonal.eliminate_zeros()
    columns = (split.identity + 1j * split.links).T.tocsr()
    return split, off_diagonal, columns, diagonal


def _plan(
    off_diagonal: sparse.csr_array, columns: sparse.csr_array, rounded: bool
) -> tuple[np.ndarray, list[tuple[int, int, int, int]]]:
    """Return each site's slot, and each tier's steps, degree, entries and width.

    The matrices are those of `_precision`. A tier's degree is the most neighbours that one of its
    sites has, and its entries the most residuals that one enters. If ``rounded``, the shapes are
    rounded up to one of a few sizes, so that similar networks share them.
    """
    degree = np.diff(off_diagonal.indptr)
    entries = np.diff(columns.indptr)
    room = degree_size if rounded else int
    widest = _WIDEST.get(devices.platform(), _WIDEST_ELSEWHERE)

    # The first tier takes all ordinary degrees, and each later one reaches three times as far.
    ordinary_degree = max(32, 2 * np.median(degree))
    tier_of_site = np.ceil(np.log(np.maximum(degree / ordinary_degree, 1)) / np.log(3))

    slot = np.zeros(len(degree), dtype=np.int32)
    shapes = []
    n_slots = 0
    for tier in np.unique(tier_of_site):
        members = np.flatnonzero(tier_of_site == tier)
        place, steps, width = _plan_tier(off_diagonal[members][:, members], widest, rounded)
        slot[members] = n_slots + place
        shapes.append((steps, room(degree[members].max()), room(entries[members].max()), width))
        n_slots += steps * width
    return slot, shapes


def _plan_whole(
    links: sparse.csr_array, hubs: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, int, int, int]]]:
    """Return the `_plan` of a whole network, with the rounded shapes that its parts share.

    ``links`` is its W, and ``hubs`` marks the rows to split.
    """
    _, off_diagonal, columns, _ = _precision(links, hubs)
    return _plan(off_diagonal, columns, rounded=True)


def _plan_tier(graph: sparse.csr_array, widest: int, rounded: bool) -> tuple[np.ndarray, int, int]:
    """Colour one tier's ``graph``, and cut it into steps of at most ``widest`` sites.

    Returns each site's slot within the tier, the number of steps, and their width. If ``rounded``,
    the last two are rounded up to sizes that similar networks share.
    """
    colour = _first_fit(graph)
    n_colours = int(colour.max()) + 1
    sites = site_size(graph.shape[0]) if rounded else graph.shape[0]

    fewest_steps = 0
    if sites > 4 * widest * n_colours:
        # Where a colour takes many steps anyway, it need not be as large as the others.
        width = widest
    else:
        if rounded:
            n_colours = coarse_size(degree_size(n_colours))
        sites_a_colour = -(-(sites + sites // 32) // n_colours)  # with a little slack
        steps_a_colour = -(-sites_a_colour // widest)
        width = -(-sites_a_colour // steps_a_colour)
        colour = _evened(graph, colour, n_colours, steps_a_colour * width)
        if rounded:
            fewest_steps = steps_a_colour * n_colours

    place, steps = _pack(colour, width)
    return place, max(steps, fewest_steps), width


def _tables(
    rows: sparse.csr_array, padding: int, place: np.ndarray, steps: int, length: int, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lay out complex sparse ``rows`` as three tables of shape (steps, length, width).

    ``place`` is each row's slot within the tier. The tables hold the column of each entry, its real
    part and its imaginary part. An unused cell has the column ``padding`` and the value 0.
    """
    row, rank = rank_in_row(rows)
    cell = (place[row] // width * length + rank) * width + place[row] % width

    shape = steps, length, width
    columns = np.full(shape, padding, np.int32)
    real = np.zeros(shape)
    imaginary = np.zeros(shape)
    columns.ravel()[cell] = rows.indices
    real.ravel()[cell] = rows.data.real
    imaginary.ravel()[cell] = rows.data.imag
    return columns, real, imaginary


def _first_fit(graph: sparse.csr_array) -> np.ndarray:
    """Return a proper colouring with few colours: each site takes the first that is free."""
    sites = graph.shape[0]
    if graph.nnz == 0:
        return np.zeros(sites, dtype=int)
    graph = sparse.csr_array((np.full(graph.nnz, np.inf), graph.indices, graph.indptr), graph.shape)
    most_colours = int(np.diff(graph.indptr).max()) + 1
    colour = np.full(sites, most_colours, dtype=np.int32)  # not yet coloured
    uncoloured = np.arange(sites)
    row = rank_in_row(graph)[0]
    while len(uncoloured):
        colour_in_turn(graph, uncoloured, colour, most_colours, lambda taken: taken.argmin(1))
        # Neighbours that chose at the same time may have chosen alike. The later one tries again.
        clashes = (colour[row] == colour[graph.indices]) & (row > graph.indices)
        uncoloured = np.unique(row[clashes])
        colour[uncoloured] = most_colours
    return np.unique(colour, return_inverse=True)[1]


def _evened(graph: sparse.csr_array, colour: np.ndarray, n_colours: int, most: int) -> np.ndarray:
    """Return a colouring in which, as far as sites can move, no colour has over ``most`` of them.

    Sites move from the colours that are too large to the smallest of the ``n_colours``. The sites
    of one colour are not linked, so any number of them can move at once.
    """
    sizes = np.bincount(colour, minlength=n_colours)
    evened = colour.copy()
    for full in np.flatnonzero(sizes > most):
        members = np.flatnonzero(evened == full)
        rows = graph[members]
        can_take = np.ones((n_colours, len(members)), bool)
        can_take[evened[rows.indices], rank_in_row(rows)[0]] = False

        with_room = np.argsort(sizes, kind="stable")[: (sizes < most).sum()]
        for other in with_room:
            most_moves = min(sizes[full] - most, most - sizes[other])
            moved = np.flatnonzero(can_take[other])[:most_moves]
            evened[members[moved]] = other
            can_take[:, moved] = False
            sizes[full] -= len(moved)
            sizes[other] += len(moved)
            if sizes[full] == most:
                break
    return evened


def _pack(colour: np.ndarray, width: int) -> tuple[np.ndarray, int]:
    """Cut each colour into steps of one width. Return each site's slot, and the number of steps."""
    steps = -(-np.bincount(colour) // width)  # of each colour
    step, lane = np.divmod(rank_in_group(colour), width)
    step += (np.cumsum(steps) - steps)[colour]

    # All colours of one region before the next region, so that its values stay in the cache.
    first_site = np.full(steps.sum(), len(colour))
    np.minimum.at(first_site, step, np.arange(len(colour)))
    turn = np.argsort(np.argsort(first_site // _REGION, kind="stable"))
    return turn[step] * width + lane, int(steps.sum())
