"""Entries of R R' near the diagonal, from a few solves.

With P holding one sign for each unit, in the column of that unit's colour, (R_B P)(R_A P)' is
R_B R_A' except for terms between units of one colour. Giving each unit of a component its own
colour makes it exact; otherwise units of one colour are kept far apart. Colours belong to units,
not to observations, so products across periods work too.
"""

import itertools
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from spsel._utils.compiling import Program
from spsel._utils.sizes import fine_size
from spsel.algebra.filters import Filter
from spsel.algebra.formats import rank_in_group
from spsel.algebra.greedy import colour_in_turn
from spsel.algebra.layout import Layout
from spsel.weights.groups import Groups

_COUNTS = (32, 64, 128, 256, 512)
_MOST_ENTRIES = 20_000_000  # of one block of probes
_TARGET = 2e-3
_CHECKED_SITES = 32

Solved = TypeVar("Solved", np.ndarray, Array)


class Probes(NamedTuple):
    signs: Array  # (sites, probes)
    exact: bool


def probed_diagonal(left: Solved, right: Solved) -> Solved:
    """diag(R_left R_right') from each R times the probes, (sites, probes, terms), for all terms."""
    return left.mT @ right


def choose_probes(layout: Layout, rho: float, some_links: bool = False) -> Probes:
    """Exact probes where they are affordable, or else the fewest that are accurate at ``rho``.

    With ``some_links`` they need serve only the diagonal, and the pairs in `groups.some_links`.
    """
    sites = len(layout.site_unit)
    if some_links and (groups := _only_groups(layout)) is not None:
        return _probes_for_groups(groups)
    component = connected_components(layout.unit_graph, directed=False)[1]
    largest = int(np.bincount(component).max())
    if layout.is_padded and layout.whole is not None:
        largest = int(np.bincount(connected_components(layout.whole.links, False)[1]).max())
    factorised = all(np.isfinite(operator.direct_size) for operator in layout.operators)
    if largest <= _COUNTS[0] or (factorised and sites * largest <= _MOST_ENTRIES):
        return _probes(layout, rank_in_group(component), largest, exact=True)
    for count in [n for n in _COUNTS if n * sites <= _MOST_ENTRIES] or _COUNTS[:1]:
        if largest <= count:
            return _probes(layout, rank_in_group(component), largest, exact=True)
        probes = coloured_probes(layout, count)
        if probe_error(layout, probes, rho) <= _TARGET:
            break
    return probes


def coloured_probes(layout: Layout, count: int) -> Probes:
    if count not in layout.colourings:
        layout.colourings[count] = _spread_colours(layout.unit_graph, count)
    return _probes(layout, layout.colourings[count], count, exact=False)


def probe_error(layout: Layout, probes: Probes, rho: float) -> float:
    """The relative RMS error of diag(R R'), against exact rows of R at a sample of sites."""
    if probes.exact:
        return 0.0
    sites = len(layout.site_unit)
    picked = np.zeros((len(probes.signs), _CHECKED_SITES))
    picked[np.random.default_rng(0).integers(sites, size=_CHECKED_SITES), range(_CHECKED_SITES)] = 1
    errors = []
    for operator in {id(operator): operator for operator in layout.operators}.values():
        rows = np.asarray(_rows_of_inverse(operator, rho, picked))
        estimate = ((rows.T @ np.asarray(probes.signs)) ** 2).sum(1)
        errors.append(np.sqrt(np.mean((estimate / (rows**2).sum(0) - 1) ** 2)))
    return float(max(errors))


@Program
def _rows_of_inverse(operator: Filter, rho: Array, picked: Array) -> Array:
    return operator.transposed().solve(rho, picked, 1e-8)


def _probes(layout: Layout, colour: np.ndarray, count: int, exact: bool) -> Probes:
    sign = np.random.default_rng(0).choice([-1.0, 1.0], len(colour))
    unit, columns = layout.site_unit, fine_size(count) if layout.is_padded else count
    signs = np.zeros((layout.operators[0].n_sites, columns))
    signs[np.arange(len(unit)), colour[unit]] = sign[unit]
    signs[len(unit) :, 0] = 1  # padding must not have a variance of 0
    return Probes(jax.device_put(signs), exact)


def _only_groups(layout: Layout) -> Groups | None:
    """The groups, if there is no other network and each unit is one site."""
    linked = [matrix for matrix in layout.matrices if matrix.nnz]
    if not linked or len(layout.site_unit) > layout.unit_graph.shape[0]:
        return None
    alike = (isinstance(each, Groups) and (each.group == linked[0].group).all() for each in linked)
    return linked[0] if all(alike) else None


def _probes_for_groups(matrix: Groups) -> Probes:
    """Six columns that are exact on the diagonal, and on the links of `Groups.sample`.

    In a group R is a I + b 11', so it is enough that P P' has a unit diagonal, unit row sums, and
    zeros on those links. The even ranks get three columns and the odd ones the others, and each
    half lies evenly around a cone.
    """
    turn, half = np.divmod(matrix.ranks(), 2)
    count = (matrix.size[matrix.group] + 1 - half) // 2
    angle, radius = 2 * np.pi * turn / count, np.sqrt(1 - 1 / count)
    cone = np.column_stack([count**-0.5, radius * np.cos(angle), radius * np.sin(angle)])
    return Probes(jax.device_put(np.hstack([cone * (half == j)[:, None] for j in (0, 1)])), True)


def _spread_colours(graph: sparse.csr_array, count: int) -> np.ndarray:
    """Give each unit the colour that a random walk from it is least likely to meet.

    On a lattice this is a distance colouring. A small world has none, but the same rule still
    separates the pairs that matter most, hubs first.
    """
    units = graph.shape[0]
    links = (graph + graph.T).tocsr()
    scale = sparse.diags_array(1 / np.sqrt(np.maximum(links.sum(1), 1e-300)))
    step = (sparse.eye_array(units) + scale @ links @ scale).tocsr().astype(np.float32) / 2
    affinity, degree = step, np.diff(step.indptr)
    for _ in range(24):
        work = degree[affinity.indices].sum()
        if affinity.nnz >= 1.5 * count * units or work > max(3e7, 16 * count * units):
            break
        affinity = affinity @ step
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    colour = np.full(units, count)  # not yet coloured
    last_used, turns = np.zeros(count), itertools.count(1)

    def choose(met: np.ndarray) -> np.ndarray:
        chosen: np.ndarray = (met + last_used).argmin(1)
        last_used[chosen] = 1e-40 * next(turns)  # breaks ties only
        return chosen

    hubs = degree[order] > 4 * degree.mean()
    for part in (order[hubs], order[~hubs]):
        colour_in_turn(affinity, part, colour, count, choose)
    return colour
