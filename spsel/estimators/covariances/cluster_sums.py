"""The pieces of a sandwich covariance, which every method but the posterior shares.

A term is what one row, or one pair of rows, adds to the estimating equations. The meat is the
estimate of the equations' covariance. A way is one of up to two clusterings.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from scipy import linalg, sparse

from spsel._utils.exceptions import IdentificationWarning, SpecificationWarning, SpselWarning
from spsel.algebra.layout import neighbourhoods
from spsel.design.design import Design
from spsel.design.system import Equation
from spsel.model.problem import Problem
from spsel.weights.groups import Groups, overlap, subset

# A fit warns below these numbers of clusters.
_FEWEST = 30  # clusters that the user names
_FEWEST_EFFECTIVE = 15  # their equivalent in equal and independent clusters


def invert(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse, or all NaN if the matrix is singular after scaling to a unit diagonal."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if not (np.isfinite(matrix).all() and (scale > 0).all()):
        return np.full_like(matrix, np.nan)
    scaled = matrix / np.outer(scale, scale)
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(scaled)
        condition_number = np.linalg.norm(scaled, 1) * np.linalg.norm(inverse, 1)
        if condition_number <= 1e12:
            return inverse / np.outer(scale, scale)
    return np.full_like(matrix, np.nan)


def sum_by(group: np.ndarray, size: int, terms: ArrayLike) -> np.ndarray:
    """Add up ``terms`` of shape (..., n, q) within ``size`` groups, to the shape (..., size, q).

    ``group`` holds the group of each of the n rows. This runs on the host, as XLA's scatter is slow
    on a CPU.
    """
    n = len(group)
    values = np.asarray(terms)
    leading = values.shape[:-2]
    width = values.shape[-1]
    member = sparse.csc_array((np.ones(n), group, np.arange(n + 1)), shape=(size, n))
    flat = np.moveaxis(values, -2, 0).reshape(n, int(np.prod(leading)) * width)
    return np.moveaxis((member @ flat).reshape(size, *leading, width), 0, -2)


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
        return meat, (*_too_few(design), *cut_dependence(design, rho))

    # A HAC, whose kernel is the overlap of the units' neighbourhoods.
    unit = design.index.unit[order][used]
    n_units = problem.layout.unit_graph.shape[0]
    by_unit = sum_by(unit, n_units, terms[used])
    near = neighbourhoods(problem.layout)
    smoothed = near.T @ by_unit
    counted = (np.bincount(unit, minlength=n_units) > 0).astype(float)
    n_effective = counted.sum() ** 2 / ((counted @ near) ** 2).sum()

    alerts: tuple[SpselWarning, ...] = ()
    if design.sampling.is_weighted:
        alerts = _too_few(design)
    elif n_effective < _FEWEST_EFFECTIVE:
        basis = f"about {n_effective:.0f} independent clusters"
        alerts = (_few(basis, "Prefer a model-based cov_type."),)
    return smoothed.T @ smoothed * n_effective / max(n_effective - 1, 1), alerts


def _within(terms: np.ndarray, cluster: np.ndarray, paired: Paired | None) -> np.ndarray:
    """Return the meat for one way of clustering, times G / (G - 1) for G clusters.

    Each product of two terms that share a cluster counts once (Aronow, Samii and Assenova 2015). A
    pair that joins two clusters is in the sums of both, so the products among the pairs that join
    the same two are taken out once.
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
    """
    cells = cells_of(*ways)
    counts = np.array([codes.max() + 1 for codes in (*ways, cells)])
    first, second, of_cells = (
        _within(terms, codes, paired) * (count - 1) / count
        for codes, count in zip((*ways, cells), counts, strict=True)
    )
    meat = without_negative_variances(first + second - of_cells, first + second)
    return meat * counts[:2].min() / (counts[:2].min() - 1)


def cells_of(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return, for each row, a code from 0 for its combination of two clusterings' codes."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def without_negative_variances(matrix: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return ``matrix`` with its negative eigenvalues set to 0.

    They are taken in the metric of the covariance ``whole``, so that units do not matter.
    """
    if not np.isfinite(matrix).all():
        return matrix
    sd = np.sqrt(np.maximum(np.diag(whole), 1e-300))
    metric = whole / sd / sd[:, None]
    values, vectors = linalg.eigh(matrix / sd / sd[:, None], metric + 1e-10 * np.eye(len(sd)))
    loadings = sd[:, None] * (metric @ vectors)
    return matrix - (loadings * np.minimum(values, 0)) @ loadings.T


def cut_dependence(design: Design, rho: float) -> list[SpselWarning]:
    """Return warnings if every clustering parts rows that the model takes to be dependent.

    They are those of the clustering that has the fewest.
    """
    cuts = [list(_cutting(design, way.codes, rho)) for way in design.sampling.clusterings]
    return min(cuts, key=len)


def counted_rows(equations: Iterable[Equation]) -> np.ndarray:
    """Return a mask of the rows that say something of a slope or an error in any equation.

    A row that is alone in a level of the fixed effects is fitted exactly, and so does not count.
    """
    return np.any(
        [equation.effects.informative & ~equation.effects.alone for equation in equations], axis=0
    )


def _few(basis: str, advice: str) -> IdentificationWarning:
    """Return the warning that a robust covariance rests on the small ``basis`` described."""
    return IdentificationWarning(
        f"The robust covariance rests on {basis}, so its standard errors are likely to be too "
        f"small. {advice}"
    )


def _too_few(design: Design) -> tuple[SpselWarning, ...]:
    """Return a warning if there are too few clusters.

    Clusters count for less if they differ in weight, or if few hold the rows of one state of the
    indicator. Without the user's clusters, each unit is one.
    """
    if design.sampling.clusters is None:
        cluster = design.index.unit
        noun = "units" if design.index.is_panel else "rows"
        advice = "Look for extreme sample weights."
    else:
        cluster = design.sampling.clusters
        noun = "clusters"
        advice = "Use cov_type='jackknife', the default with clusters."
        n_clusters = cluster.max() + 1
        if n_clusters < _FEWEST:
            return (_few(f"only {n_clusters} clusters", advice),)

    states = (1,) if design.system.kind == "sample" else (1, 0)
    for state in states:
        rows = design.system.selected == state
        sizes = np.bincount(cluster[rows], design.sampling.row_weight[rows])
        n_effective = sizes.sum() ** 2 / (sizes @ sizes)
        if n_effective < _FEWEST_EFFECTIVE:
            basis = (
                f"the equivalent of {n_effective:.0f} equal {noun} "
                f"where {design.system.indicator} = {state}"
            )
            return (_few(basis, advice),)
    return ()


def _cutting(design: Design, clusters: np.ndarray, rho: float) -> Iterator[SpselWarning]:
    """Yield warnings if the clusters part a unit's rows, or cut much of the network's weight.

    ``clusters`` is each row's cluster, and is negative for a row that has none.
    """
    cluster = clusters[clusters >= 0]
    unit = design.index.unit[clusters >= 0]

    # The rows of each unit within one cluster, and in all.
    together = np.unique(cluster * design.index.n_units + unit, return_counts=True)[1]
    spells = np.unique(unit, return_counts=True)[1]
    n_pairs = spells @ (spells - 1)
    if n_pairs:
        share = 1 - together @ (together - 1) / n_pairs
        if share > 0.25:
            yield SpecificationWarning(
                f"The clusters part {share:.0%} of the pairs of rows of one unit, and so treat "
                "them as independent. Standard errors may be too small. Cluster by a column that "
                "is constant within units, or leave cluster= out."
            )

    shares = [0.0]  # of each network's weight, that links different clusters
    same_cluster = Groups(cluster, np.ones(cluster.max() + 1))
    for equation in design.system.equations:
        if equation.weights is None:
            continue
        links = subset(equation.weights, np.flatnonzero(clusters >= 0))
        if links.nnz:
            shares.append(1 - overlap(links, same_cluster).sum() / links.sum())
    if abs(rho) * max(shares) > 0.1:  # roughly the share by which a mean's standard error is short
        yield SpecificationWarning(
            f"{max(shares):.0%} of the network's weight links different clusters, which are "
            "treated as independent. Standard errors may be too small. Cluster by wider areas, "
            "or leave cluster= out."
        )
