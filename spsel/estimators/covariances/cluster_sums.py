"""The meat of a sandwich covariance, which every method but the posterior shares.

A term is what one row, or one pair of rows, adds to the estimating equations. The meat is the
estimate of the equations' covariance. A way is one of up to two clusterings.

Units are *near* if their neighbourhoods in the network overlap. The *device's order* of rows is
that of ``problem.layout.order``. A pair's term is *booked* to a row if it is already included in
that row's ``terms``.
"""

from typing import NamedTuple

import numpy as np

from spsel._utils.exceptions import SpselWarning
from spsel.algebra.layout import neighbourhoods
from spsel.estimators.clusters import cells_of
from spsel.estimators.covariances.cluster_warnings import (
    cut_dependence,
    too_few_clusters,
    too_few_neighbourhoods,
)
from spsel.estimators.matrices import sum_by, without_negative_variances
from spsel.model.problem import Problem, layout_of_neighbours


class Paired(NamedTuple):
    """The terms that belong to two rows, and were booked to the first."""

    rows: np.ndarray  # (2, pairs)
    terms: np.ndarray  # (pairs, equations that have such terms)
    places: np.ndarray  # of those equations


def clustered(
    terms: np.ndarray,
    problem: Problem,
    used: np.ndarray | slice = slice(None),
    paired: Paired | None = None,
    rho: float = 0.5,
) -> tuple[np.ndarray, tuple[SpselWarning, ...]]:
    """Return the meat of a sandwich, and warnings if its clusters are few or cut dependence.

    The meat is the sum of outer products within the user's clusters, or else within and between
    near units.

    Parameters
    ----------
    terms : (rows, equations), in the device's order
    used : the rows that count; a unit with no row among them is no cluster
    paired : the terms of pairs, which count in the user's cluster of their second row too
    rho : the strength of dependence, which says how much it matters if the clusters cut links
    """
    design = problem.design
    order = problem.layout.order
    if design.sampling.clusters is not None:
        ways = [
            np.unique(way.codes[order][used], return_inverse=True)[1]
            for way in design.sampling.clusterings
        ]
        if len(ways) > 1:
            meat = _two_way(terms[used], ways, paired)
        else:
            meat = _within(terms[used], ways[0], paired)
        return meat, (*too_few_clusters(design), *cut_dependence(design, rho))

    # A HAC, whose kernel is the overlap of the units' neighbourhoods.
    unit = design.index.unit[order][used]
    layout = layout_of_neighbours(design) if design.system.unspread else problem.layout
    n_units = layout.unit_graph.shape[0]
    by_unit = sum_by(unit, n_units, terms[used])
    near = neighbourhoods(layout)
    smoothed = near.T @ by_unit
    counted = (np.bincount(unit, minlength=n_units) > 0).astype(float)
    n_effective = counted.sum() ** 2 / ((counted @ near) ** 2).sum()

    if design.sampling.is_weighted:
        alerts = too_few_clusters(design)
    else:
        alerts = too_few_neighbourhoods(n_effective)
    return smoothed.T @ smoothed * n_effective / max(n_effective - 1, 1), alerts


def _within(terms: np.ndarray, cluster: np.ndarray, paired: Paired | None) -> np.ndarray:
    """Return the meat for one way of clustering, times G / (G - 1) for G clusters.

    Each product of two terms that share a cluster counts once (Aronow, Samii and Assenova 2015). A
    pair that joins two clusters is in the sums of both, so the products among the pairs that join
    the same two are taken out once.

    ``cluster`` is each row's cluster, from 0. Those products stay in if taking them out would leave
    a matrix that is not positive semidefinite.
    """
    n_clusters = int(cluster.max()) + 1
    sums = sum_by(cluster, n_clusters, terms)
    counted_twice = np.zeros((terms.shape[1],) * 2)
    if paired is not None:
        ends = cluster[paired.rows]
        places = paired.places
        apart = ends[0] != ends[1]
        sums[:, places] += sum_by(ends[1, apart], n_clusters, paired.terms[apart])
        dyad_codes = (ends.min(0) * n_clusters + ends.max(0))[apart]
        dyads, dyad = np.unique(dyad_codes, return_inverse=True)
        between = sum_by(dyad, len(dyads), paired.terms[apart])
        counted_twice[np.ix_(places, places)] = between.T @ between

    meat = sums.T @ sums
    sd = np.sqrt(np.maximum(np.diag(meat), 1e-300))
    # With few clusters the difference need not be a covariance. The sum alone is conservative.
    if counted_twice.any() and np.isfinite(meat).all():
        least_eigenvalue = np.linalg.eigvalsh((meat - counted_twice) / sd / sd[:, None])[0]
        meat -= counted_twice * (least_eigenvalue > -1e-9)
    return meat * n_clusters / (n_clusters - 1)


def _two_way(terms: np.ndarray, ways: list[np.ndarray], paired: Paired | None) -> np.ndarray:
    """Return the two-way meat of Cameron, Gelbach and Miller (2011).

    Its negative eigenvalues are set to 0.

    It is the sum of the two ways' meats, less that of their intersections, times G / (G - 1) for
    the smaller number of clusters G. ``ways`` holds each row's cluster in either way.
    """
    cells = cells_of(*ways)
    counts = np.array([codes.max() + 1 for codes in (*ways, cells)])
    first, second, of_cells = (
        _within(terms, codes, paired) * (count - 1) / count
        for codes, count in zip((*ways, cells), counts, strict=True)
    )
    meat = without_negative_variances(first + second - of_cells, first + second)
    return meat * counts[:2].min() / (counts[:2].min() - 1)
