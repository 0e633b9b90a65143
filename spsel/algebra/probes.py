"""Entries of R R' near the diagonal, from a few solves, where R = (I - rho W)⁻¹.

A *probe* is a vector of random signs on the units of one colour, and a *site* is a row of W.
A *unit* is a member of the network, such as a firm. It is one site if all periods have the same
units and links, and otherwise it has a site for each of its periods. The units are split into
classes called *colours*, one for each probe. A *component* is a connected part of the network.

With P holding one sign for each unit, in the column of that unit's colour, (R_B P)(R_A P)' is
R_B R_A' except for terms between units of one colour. Giving each unit of a component its own
colour makes it exact; otherwise units of one colour are kept far apart. Colours belong to units,
not to observations, so products across periods work too.

R_A and R_B are the R of two equations, or at two values of rho. A `Layout` holds a model's networks
with their sites in the order of the device, where JAX computes. Its *operators* multiply by each W
and solve with it, and may be padded with unlinked sites. `Groups` is a W in which all members of a
group are linked with one weight, stored without its links.
"""

import itertools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from spsel._utils.compiling import Program
from spsel._utils.sizes import fine_size
from spsel._utils.threads import shares, side_by_side
from spsel.algebra.filters import Filter
from spsel.algebra.greedy import colour_in_turn
from spsel.algebra.layout import Layout
from spsel.weights.groups import Groups, rank_in_group

_COUNTS = (32, 64, 128, 256, 512)  # the numbers of probes that are tried in turn
_MOST_ENTRIES = 20_000_000  # of one block of probes
_TARGET = 2e-3  # the `probe_error` that is small enough
_CHECKED_SITES = 32  # at which that error is measured

Solved = TypeVar("Solved", np.ndarray, Array)


class Probes(NamedTuple):
    """The matrix P, and whether the entries that it gives are exact."""

    signs: Array  # (sites, probes)
    exact: bool


def probed_diagonal(left: Solved, right: Solved) -> Solved:
    """Return diag(R_left R_right') for every pair of terms, as (sites, terms, terms).

    Each argument is one R times the probes, (sites, probes, terms). The *terms* are the
    coefficients of its expansion in rho, such as a value and a slope.
    """
    return left.mT @ right


@Program
def row_products(left: ArrayLike, right: ArrayLike) -> Array:
    """Return diag(R_left R_right') as (sites,), where each argument is one R times the probes.

    It runs on the device, which so need not send the probes to the host.
    """
    return jnp.multiply(left, right).sum(1)


def entry_signs(solved: np.ndarray, unsigned: np.ndarray) -> np.ndarray:
    """Return the signs that turn R P into entries of R, as (sites, probes).

    An entry of R P is nearly the entry of R for the nearest unit of that colour, times that unit's
    sign. ``solved`` is R P, and ``unsigned`` is R times the probes' absolute values. A sum of
    products of three or more entries of R needs these signs, which cancel only in pairs.
    """
    return np.sign(solved) * np.sign(unsigned)


def choose_probes(layout: Layout, rho: float, some_links: bool = False) -> Probes:
    """Return exact probes if they are affordable, or else the fewest that are accurate at ``rho``.

    If no affordable number is accurate, the largest is used. With ``some_links`` the probes need
    serve only the diagonal, and the few links within each group that `Groups.sample` returns. That
    matters only where the layout's networks are all `Groups`.
    """
    sites = len(layout.site_unit)
    if some_links:
        groups = _only_groups(layout)
        if groups is not None:
            return _probes_for_groups(groups)

    # Exact probes take as many colours as the largest component has units. A padded layout takes
    # that number from the ``whole`` network of which it is a part, if there is one.
    component = connected_components(layout.unit_graph, directed=False)[1]
    largest = int(np.bincount(component).max())
    if layout.is_padded and layout.whole is not None:
        largest = int(np.bincount(connected_components(layout.whole.links, False)[1]).max())
    factorised = all(np.isfinite(operator.direct_size) for operator in layout.operators)
    if largest <= _COUNTS[0] or (factorised and sites * largest <= _MOST_ENTRIES):
        return _probes(layout, rank_in_group(component), largest, exact=True)

    affordable = [count for count in _COUNTS if count * sites <= _MOST_ENTRIES]
    for count in affordable or _COUNTS[:1]:
        if largest <= count:
            return _probes(layout, rank_in_group(component), largest, exact=True)
        probes = coloured_probes(layout, count)
        if probe_error(layout, probes, rho) <= _TARGET:
            break
    return probes


def coloured_probes(layout: Layout, count: int) -> Probes:
    """Return approximate probes of ``count`` colours. The layout keeps the colouring for reuse."""
    if count not in layout.colourings:
        layout.colourings[count] = _spread_colours(layout.unit_graph, count)
    return _probes(layout, layout.colourings[count], count, exact=False)


def probe_error(layout: Layout, probes: Probes, rho: float) -> float:
    """Return the relative RMS error of diag(R R'), against exact rows of R at a sample of sites.

    With several networks it is the largest of their errors.
    """
    if probes.exact:
        return 0.0
    sites = len(layout.site_unit)
    sample = np.random.default_rng(0).integers(sites, size=_CHECKED_SITES)
    picked = np.zeros((len(probes.signs), _CHECKED_SITES))
    picked[sample, range(_CHECKED_SITES)] = 1

    errors = []
    distinct = {id(operator): operator for operator in layout.operators}
    for operator in distinct.values():
        rows = np.asarray(_rows_of_inverse(operator, rho, picked))
        estimate = ((rows.T @ np.asarray(probes.signs)) ** 2).sum(1)
        exact = (rows**2).sum(0)
        errors.append(np.sqrt(np.mean((estimate / exact - 1) ** 2)))
    return float(max(errors))


@Program
def _rows_of_inverse(operator: Filter, rho: Array, picked: Array) -> Array:
    """Return, as columns, the rows of R that the unit vectors in ``picked`` select."""
    return operator.transposed().solve(rho, picked, 1e-8)


def _probes(layout: Layout, colour: np.ndarray, count: int, exact: bool) -> Probes:
    """Build P from each unit's ``colour``, of which there are ``count``."""
    sign = np.random.default_rng(0).choice([-1.0, 1.0], len(colour))
    unit = layout.site_unit
    n_columns = fine_size(count) if layout.is_padded else count
    signs = np.zeros((layout.operators[0].n_sites, n_columns))
    signs[np.arange(len(unit)), colour[unit]] = sign[unit]
    signs[len(unit) :, 0] = 1  # padding must not have a variance of 0
    return Probes(jax.device_put(signs), exact)


def _only_groups(layout: Layout) -> Groups | None:
    """Return the layout's first `Groups` matrix that has links, or None.

    It is None unless all matrices with links have those same groups, and each unit is one site.
    """
    linked = [matrix for matrix in layout.matrices if matrix.nnz]
    if not linked or len(layout.site_unit) > layout.unit_graph.shape[0]:
        return None
    has_same_groups = (
        isinstance(matrix, Groups) and (matrix.group == linked[0].group).all() for matrix in linked
    )
    return linked[0] if all(has_same_groups) else None


def _probes_for_groups(matrix: Groups) -> Probes:
    """Return six columns that are exact on the diagonal, and on the links of `Groups.sample`.

    In a group R is a I + b 11', so it is enough that P P' has a unit diagonal, unit row sums, and
    zeros on those links, each of which joins an even and an odd rank. A site's *rank* is its place
    among its group's members. The even ranks get three columns and the odd ones the others, and
    each half lies evenly around a cone.
    """
    rank_in_half, half = np.divmod(rank_in_group(matrix.group), 2)
    half_size = (matrix.size[matrix.group] + 1 - half) // 2
    angle = 2 * np.pi * rank_in_half / half_size
    radius = np.sqrt(1 - 1 / half_size)
    cone = np.column_stack([half_size**-0.5, radius * np.cos(angle), radius * np.sin(angle)])
    columns = np.hstack([cone * (half == parity)[:, None] for parity in (0, 1)])
    return Probes(jax.device_put(columns), True)


def _product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Return the product of two sparse matrices, with its rows shared among the cores."""
    parts = side_by_side(lambda rows: left[rows] @ right, shares(left.shape[0]))
    return sparse.vstack(parts, format="csr")


def _spread_colours(graph: sparse.csr_array, count: int) -> np.ndarray:
    """Give each unit the one of ``count`` colours that a random walk from it least often meets.

    On a lattice this keeps the units of one colour far apart. Where all paths are short nothing
    can, but the rule still separates the pairs that matter most. Units with many links go first.
    """
    units = graph.shape[0]
    links = (graph + graph.T).tocsr()
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    links = links[order][:, order]  # neighbours then share cache lines
    scale = sparse.diags_array(1 / np.sqrt(np.maximum(links.sum(1), 1e-300)))
    step = (sparse.eye_array(units) + scale @ links @ scale).tocsr().astype(np.float32) / 2
    degree = np.diff(step.indptr)

    # Walk until a unit reaches more units than there are colours, or a step would cost too much.
    affinity = step
    for _ in range(24):
        work = degree[affinity.indices].sum()
        if affinity.nnz >= 1.5 * count * units or work > max(3e7, 16 * count * units):
            break
        affinity = _product(affinity, step)

    colour = np.full(units, count)  # not yet coloured
    last_used = np.zeros(count)
    turns = itertools.count(1)

    def choose(affinity_to_colour: np.ndarray) -> np.ndarray:
        """Return each unit's least met colour, and among ties the one longest unused."""
        chosen: np.ndarray = (affinity_to_colour + last_used).argmin(1)
        last_used[chosen] = 1e-40 * next(turns)  # breaks ties only
        return chosen

    is_hub = degree > 4 * degree.mean()
    for part in (np.flatnonzero(is_hub), np.flatnonzero(~is_hub)):
        colour_in_turn(affinity, part, colour, count, choose)
    return colour[np.argsort(order)]
