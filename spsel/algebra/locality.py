"""Which units are close enough in the network for their errors to covary.

A simulated covariance uses `correlated_cells`, and a HAC sandwich uses `neighbourhoods`.

A ``graph`` is the (units, units) matrix of the links' weights. A *cell* is a set of units that lie
close together in it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra, reverse_cuthill_mckee

_KEPT_COVARIANCE = 0.99  # the share of each cell's covariance that the marked pairs hold
_SHARED = 0.1  # a group takes in another one if that holds at least this share of its members


class Cells(NamedTuple):
    """A partition of the units into compact cells, with the pairs of cells that covary."""

    of_unit: np.ndarray  # (units,) the cell of each unit
    kernel: np.ndarray  # (cells, cells) 1 where two cells covary, else 0


def correlated_cells(graph: sparse.csr_array, rho: float) -> Cells:
    """Cut the units into compact cells, and mark the pairs of cells that covary.

    The marked pairs hold 99% of each cell's covariance under a spatial error process with this
    rho. A simulated covariance that skips the others is far less noisy, and hardly biased.
    """
    units = graph.shape[0]
    count = min(units, 128 if units <= 2000 else 256)
    cell = _cut_into_cells(graph, count)

    # The covariance between cells, under a spatial error process on the network of the cells.
    member = sparse.csr_array((np.ones(units), (np.arange(units), cell)), shape=(units, count))
    flows = (member.T @ graph @ member).toarray()
    walk = flows / np.maximum(flows.sum(1, keepdims=True), 1e-300)
    inverse_filter = np.linalg.inv(np.eye(count) - rho * walk)
    sizes = np.bincount(cell)
    covariance = (inverse_filter / sizes) @ inverse_filter.T * sizes

    # Each cell keeps its largest covariances until they are enough, and any that tie with the last.
    descending = -np.sort(-covariance, axis=1)
    is_enough = np.cumsum(descending, axis=1) >= _KEPT_COVARIANCE * descending.sum(1, keepdims=True)
    least_kept = descending[np.arange(count), is_enough.argmax(1), None]
    marked = covariance >= least_kept * (1 - 1e-9)
    return Cells(cell, (marked | marked.T).astype(float))


def _cut_into_cells(graph: sparse.csr_array, count: int) -> np.ndarray:
    """Return each unit's cell, which is that of the nearest of ``count`` evenly spaced units.

    Those units are the seeds. A connected component that has no seed goes whole into one cell.
    """
    units = graph.shape[0]
    seeds = reverse_cuthill_mckee(graph)[np.linspace(0, units - 1, count).astype(int)]
    _, _, nearest_seed = dijkstra(
        graph, False, indices=seeds, return_predecessors=True, unweighted=True, min_only=True
    )
    cell = connected_components(graph, directed=False)[1] % count  # for components without a seed
    cell_of_seed = np.zeros(units, dtype=int)
    cell_of_seed[seeds] = np.arange(count)
    cell[nearest_seed >= 0] = cell_of_seed[nearest_seed[nearest_seed >= 0]]
    return cell


def neighbourhoods(
    graph: sparse.csr_array, groups: sparse.csr_array | None = None
) -> sparse.csr_array:
    """Return N, with a row of norm 1 for each unit, such that N N' is a HAC kernel.

    Such a kernel is positive semidefinite. Two units are weighted by the overlap of their
    neighbourhoods (Kojevnikov 2021). These start as a unit and its neighbours, and grow one link at
    a time while they hold on average at most twice the square root of the number of units, and at
    most 200.

    ``groups`` (groups, units) marks the members of groups whose links the graph leaves out. N has a
    column for each unit, and then one for each such group.
    """
    units = graph.shape[0]
    step = (graph + graph.T + sparse.eye_array(units)).astype(bool).tocsr()
    degree = np.diff(step.indptr)
    ball = step
    while degree[ball.indices].sum() <= 2e8:  # the work of one more step
        wider = ball @ step
        if wider.nnz == ball.nnz or wider.nnz > units * min(2 * units**0.5, 200):
            break
        ball = wider
    near = ball.astype(float)

    if groups is not None:
        # A group in one period takes in those of the others, as far as they share members.
        sizes = groups.sum(axis=1)
        shared = sparse.diags_array(1 / sizes) @ groups @ groups.T
        shared.data[shared.data < _SHARED] = 0
        shared.eliminate_zeros()
        reach = groups.T @ shared  # (units, groups)
        reach = sparse.diags_array(1 / np.maximum(reach.sum(axis=1), 1e-300)) @ reach

        has_links = np.diff(step.indptr) > 1
        through_links = sparse.diags_array(1.0 * has_links) @ near
        through_groups = (reach @ sparse.diags_array(sizes)).sqrt()
        near = sparse.hstack([through_links, through_groups], format="csr")
    return (sparse.diags_array(near.power(2).sum(axis=1) ** -0.5) @ near).tocsr()
