"""The pieces of a sandwich, which every method but the posterior shares."""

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

_FEWEST = 30  # clusters that the user names
_FEWEST_EFFECTIVE = 15


def invert(matrix: np.ndarray) -> np.ndarray:
    """The inverse, or NaN if the matrix is singular whatever the scales of its rows and columns."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if not (np.isfinite(matrix).all() and (scale > 0).all()):
        return np.full_like(matrix, np.nan)
    scaled = matrix / np.outer(scale, scale)
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(scaled)
        if np.linalg.norm(scaled, 1) * np.linalg.norm(inverse, 1) <= 1e12:  # the condition number
            return inverse / np.outer(scale, scale)
    return np.full_like(matrix, np.nan)


def sum_by(group: np.ndarray, size: int, given: ArrayLike) -> np.ndarray:
    """From (..., n, q) to (..., size, q). On the host, as XLA's scatter is slow on a CPU."""
    n, values = len(group), np.asarray(given)
    member = sparse.csc_array((np.ones(n), group, np.arange(n + 1)), shape=(size, n))
    flat = np.moveaxis(values, -2, 0).reshape(n, int(np.prod(values.shape[:-2])) * values.shape[-1])
    return np.moveaxis((member @ flat).reshape(size, *values.shape[:-2], values.shape[-1]), 0, -2)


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
    """The sum of outer products within the user's clusters, or else within and between near units.

    A unit with no row among those ``used`` is no cluster. ``rho`` says how much it matters if the
    clusters cut links.
    """
    design, order = problem.design, problem.layout.order
    if design.sampling.clusters is not None:
        ways = [
            np.unique(way.codes[order][used], return_inverse=True)[1]
            for way in design.sampling.clusterings
        ]
        meat = (
            _two_way(terms[used], ways, paired)
            if ways[1:]
            else _within(terms[used], ways[0], paired)
        )
        return meat, (*_too_few(design), *cut_dependence(design, rho))
    graph, unit = problem.layout.unit_graph, design.index.unit[order][used]
    units = graph.shape[0]
    by_unit = sum_by(unit, units, terms[used])
    near = neighbourhoods(problem.layout)
    smoothed = near.T @ by_unit
    counted = (np.bincount(unit, minlength=units) > 0).astype(float)
    clusters = counted.sum() ** 2 / ((counted @ near) ** 2).sum()
    alerts: tuple[SpselWarning, ...] = ()
    if design.sampling.is_weighted:
        alerts = _too_few(design)
    elif clusters < _FEWEST_EFFECTIVE:
        alerts = (
            _few(f"about {clusters:.0f} independent clusters", "Prefer a model-based cov_type."),
        )
    return smoothed.T @ smoothed * clusters / max(clusters - 1, 1), alerts


def _within(terms: np.ndarray, cluster: np.ndarray, paired: Paired | None) -> np.ndarray:
    """Each product of two terms that share a cluster, once (Aronow, Samii and Assenova 2015)."""
    count = int(cluster.max()) + 1
    sums, twice = sum_by(cluster, count, terms), np.zeros((terms.shape[1],) * 2)
    if paired is not None:
        ends, places = cluster[paired.rows], paired.places
        apart = ends[0] != ends[1]
        sums[:, places] += sum_by(ends[1, apart], count, paired.terms[apart])
        dyads, dyad = np.unique((ends.min(0) * count + ends.max(0))[apart], return_inverse=True)
        between = sum_by(dyad, len(dyads), paired.terms[apart])
        twice[np.ix_(places, places)] = between.T @ between
    meat = sums.T @ sums
    size = np.sqrt(np.maximum(np.diag(meat), 1e-300))
    # With few clusters the difference need not be a covariance. The sum alone is conservative.
    if twice.any() and np.isfinite(meat).all():
        meat -= twice * (np.linalg.eigvalsh((meat - twice) / size / size[:, None])[0] > -1e-9)
    return meat * count / (count - 1)


def _two_way(terms: np.ndarray, ways: list[np.ndarray], paired: Paired | None) -> np.ndarray:
    """Cameron, Gelbach and Miller's (2011), with negative eigenvalues set to 0."""
    cells = cells_of(*ways)
    counts = np.array([codes.max() + 1 for codes in (*ways, cells)])
    first, second, both = (
        _within(terms, codes, paired) * (count - 1) / count
        for codes, count in zip((*ways, cells), counts, strict=True)
    )
    meat = without_negative_variances(first + second - both, first + second)
    return meat * counts[:2].min() / (counts[:2].min() - 1)


def cells_of(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A code for each combination of two clusterings' codes."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def without_negative_variances(matrix: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Set negative eigenvalues to 0, in the metric of ``whole`` so that units do not matter."""
    if not np.isfinite(matrix).all():
        return matrix
    size = np.sqrt(np.maximum(np.diag(whole), 1e-300))
    metric = whole / size / size[:, None]
    values, vectors = linalg.eigh(matrix / size / size[:, None], metric + 1e-10 * np.eye(len(size)))
    loadings = size[:, None] * (metric @ vectors)
    return matrix - (loadings * np.minimum(values, 0)) @ loadings.T


def cut_dependence(design: Design, rho: float) -> list[SpselWarning]:
    """Warnings if every clustering parts rows that the model itself takes to be dependent."""
    cuts = [list(_cutting(design, way.codes, rho)) for way in design.sampling.clusterings]
    return min(cuts, key=len)


def counted_rows(equations: Iterable[Equation]) -> np.ndarray:
    """The rows that say something of a slope or an error in any of these equations.

    A row that is alone in a level of the fixed effects is fitted exactly, and so does not count.
    """
    return np.any([each.effects.informative & ~each.effects.alone for each in equations], axis=0)


def _few(basis: str, advice: str) -> IdentificationWarning:
    return IdentificationWarning(
        f"The robust covariance rests on {basis}, so its standard errors are likely to be too "
        f"small. {advice}"
    )


def _too_few(design: Design) -> tuple[SpselWarning, ...]:
    """Clusters count for less if they differ in weight, or if few hold the rows of one state."""
    cluster = design.index.unit if design.sampling.clusters is None else design.sampling.clusters
    noun = (
        "clusters"
        if design.sampling.clusters is not None
        else "units"
        if design.index.is_panel
        else "rows"
    )
    advice = "Use cov_type='jackknife', the default with clusters."
    if design.sampling.clusters is None:
        advice = "Look for extreme sample weights."
    elif (count := cluster.max() + 1) < _FEWEST:
        return (_few(f"only {count} clusters", advice),)
    for state in (1,) if design.system.kind == "sample" else (1, 0):
        rows = design.system.selected == state
        sizes = np.bincount(cluster[rows], design.sampling.row_weight[rows])
        if (effective := sizes.sum() ** 2 / (sizes @ sizes)) < _FEWEST_EFFECTIVE:
            basis = (
                f"the equivalent of {effective:.0f} equal {noun} "
                f"where {design.system.indicator} = {state}"
            )
            return (_few(basis, advice),)
    return ()


def _cutting(design: Design, clusters: np.ndarray, rho: float) -> Iterator[SpselWarning]:
    """Warnings if the clusters part rows that the model itself takes to be dependent."""
    cluster, unit = (codes[clusters >= 0] for codes in (clusters, design.index.unit))
    together, spells = (
        np.unique(codes, return_counts=True)[1]
        for codes in (cluster * design.index.n_units + unit, unit)
    )
    if (pairs := spells @ (spells - 1)) and (share := 1 - together @ (together - 1) / pairs) > 0.25:
        yield SpecificationWarning(
            f"The clusters part {share:.0%} of the pairs of rows of one unit, and so treat them as "
            "independent. Standard errors may be too small. Cluster by a column that is constant "
            "within units, or leave cluster= out."
        )
    shares, linked = [0.0], Groups(cluster, np.ones(cluster.max() + 1))
    for weights in (e.weights for e in design.system.equations if e.weights is not None):
        if (known := subset(weights, np.flatnonzero(clusters >= 0))).nnz:
            shares.append(1 - overlap(known, linked).sum() / known.sum())
    if abs(rho) * max(shares) > 0.1:  # roughly the share by which a mean's standard error is short
        yield SpecificationWarning(
            f"{max(shares):.0%} of the network's weight links different clusters, which are "
            "treated as independent. Standard errors may be too small. Cluster by wider areas, "
            "or leave cluster= out."
        )
