"""Warnings that a robust covariance rests on few clusters, or that they part dependent rows.

The *indicator* is the left side of selection, and a *state* is one of its values. rho is the
strength of dependence over the network. A HAC is a covariance that lets nearby units be correlated.
Each public function returns a sequence of warnings, which is empty if all is well.
"""

from collections.abc import Iterator

import numpy as np

from spsel._utils.exceptions import IdentificationWarning, SpecificationWarning, SpselWarning
from spsel.design.design import Design
from spsel.weights.groups import Groups, overlap, subset

# A fit warns below these numbers of clusters.
_FEWEST = 30  # clusters that the user names
_FEWEST_EFFECTIVE = 15  # their equivalent in equal and independent clusters


def too_few_clusters(design: Design) -> tuple[SpselWarning, ...]:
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


def too_few_neighbourhoods(n_effective: float) -> tuple[SpselWarning, ...]:
    """Return a warning if a HAC's neighbourhoods amount to too few independent clusters.

    ``n_effective`` is the number of equal and independent clusters that they amount to.
    """
    if n_effective < _FEWEST_EFFECTIVE:
        basis = f"about {n_effective:.0f} independent clusters"
        return (_few(basis, "Prefer a model-based cov_type."),)
    return ()


def _few(basis: str, advice: str) -> IdentificationWarning:
    """Return the warning that a robust covariance rests on the small ``basis`` described."""
    return IdentificationWarning(
        f"The robust covariance rests on {basis}, so its standard errors are likely to be too "
        f"small. {advice}"
    )


def cut_dependence(design: Design, rho: float) -> list[SpselWarning]:
    """Return warnings if every clustering parts rows that the model takes to be dependent.

    They are those of the clustering that has the fewest.
    """
    cuts = [list(_cutting(design, way.codes, rho)) for way in design.sampling.clusterings]
    return min(cuts, key=len)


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
