"""Coefficients that rest on one cluster, whose sampling error a sandwich cannot see.

If a combination of the regressors is zero outside one cluster, the fit sets that cluster's score
for it to zero. The sandwich then takes the combination to be known without error. A
jackknife finds such coefficients itself, since it cannot estimate them without that cluster.

The error of such a coefficient is called "unseen". A "way" is one clustering of the rows, and a fit
has one way or two. Without clusters, each unit is one.

A "combination" is a linear combination of an equation's regressors, net of its fixed effects. A
"block" is an equation's name. ``cluster`` holds each row's cluster code, and ``weight`` its sample
weight. ``equation.seen`` is unrelated to unseen errors: it marks the rows in which the equation's
left side is observed.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import linalg

from spsel._utils.exceptions import IdentificationWarning
from spsel._utils.messages import listing
from spsel.design import rank
from spsel.design.design import Design
from spsel.design.system import Equation
from spsel.estimators.clusters import clusters_or_units
from spsel.estimators.estimate import Estimate

_ALONE = 0.95  # the share of a combination's sum of squares that one cluster holds
_HARMLESS = 0.05  # the share of a coefficient's classical variance that may go unseen


def without_unseen_errors(estimate: Estimate, design: Design) -> Estimate:
    """Return the estimate without the variances of coefficients that rest on one cluster.

    In a robust covariance they become NaN, and their values go to
    ``details["one_cluster_variances"]``, by block and term. After a jackknife they are there
    already. A warning for each block names those that are `_worth_a_warning`.
    """
    if estimate.cov_type == "robust":
        estimate = _with_variances_moved(estimate, design)
    variances = estimate.details.get("one_cluster_variances", {})
    equations = {equation.name: equation for equation in design.system.equations}
    alerts = estimate.alerts
    for block, terms in variances.items():
        names = list(terms)
        if block in equations:
            names = _worth_a_warning(terms, equations[block], design)
        if names:
            alerts += (_warning(names, block, design),)
    return replace(estimate, alerts=alerts)


def _with_variances_moved(estimate: Estimate, design: Design) -> Estimate:
    """Return the estimate with NaN for each unseen variance, and its value in the details."""
    cov = estimate.cov.copy()
    ways = clusters_or_units(design)
    variances: dict[str, dict[str, float]] = {}
    for equation in design.system.equations:
        if equation.name not in estimate.blocks:
            continue
        by_way = [_unseen(equation, way, design.sampling.row_weight)[0] for way in ways]
        for name in compress(equation.names, np.any(by_way, axis=0)):
            label = equation.name, name
            if label not in estimate.labels or label in design.fixed:
                continue
            j = estimate.labels.index(label)
            if np.isfinite(cov[j, j]):
                variances.setdefault(equation.name, {})[name] = float(cov[j, j])
                cov[j, j] = np.nan
    if not variances:
        return estimate
    details = estimate.details | {"one_cluster_variances": variances}
    return replace(estimate, cov=cov, details=details)


def _worth_a_warning(terms: Collection[str], equation: Equation, design: Design) -> list[str]:
    """Return those of an equation's terms without a standard error that the user should hear of.

    All ``terms`` are returned if some cluster of the first way has no combination to itself.
    Otherwise the formula presumably has a dummy for every cluster, and nobody reads those. Then
    none is returned unless some cluster has more such combinations than the median one, and if so
    only the terms that vary within clusters. The treatment effects of a switching regression use
    its outcomes' dummies, so all terms of those equations are returned.
    """
    if design.system.kind == "switching" and equation not in design.system.selections:
        return list(terms)
    cluster = clusters_or_units(design)[0]
    counts = _unseen(equation, cluster, design.sampling.row_weight)[1]
    if counts.min() == 0:
        return list(terms)
    if counts.max() == np.median(counts):
        return []
    varying = compress(equation.names, _varies_within(equation, cluster))
    return [name for name in varying if name in terms]


def _unseen(
    equation: Equation, cluster: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the combinations of an equation's regressors that lie almost wholly in one cluster.

    Return a mask of the coefficients that owe more than a harmless share of their variance to them,
    and the number of such combinations in each cluster that has a row of the equation.
    """
    weighted = rank.within(equation.regressors, equation.effects) * np.sqrt(weight)[:, None]
    columns = weighted[equation.seen]
    cluster = cluster[equation.seen]
    lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    basis, triangle = linalg.qr(columns / lengths, mode="economic")
    inverse = np.linalg.pinv(triangle)  # its rows' sums of squares are the classical variances
    leverage = np.bincount(cluster, (basis**2).sum(axis=1))

    lost_variance = np.zeros(len(inverse))
    counts = np.zeros(len(leverage), int)
    for code in np.flatnonzero(leverage > _ALONE):
        _, sizes, directions = np.linalg.svd(basis[cluster == code], full_matrices=False)
        alone = directions[sizes**2 > _ALONE]
        lost_variance += ((inverse @ alone.T) ** 2).sum(axis=1)
        counts[code] = len(alone)
    is_affected = lost_variance > _HARMLESS * (inverse**2).sum(axis=1)
    return is_affected, counts[np.bincount(cluster) > 0]


def _varies_within(equation: Equation, cluster: np.ndarray) -> np.ndarray:
    """Return a mask of the equation's regressors that vary within some cluster."""
    columns = equation.regressors[equation.seen]
    _, first, code = np.unique(cluster[equation.seen], return_index=True, return_inverse=True)
    return np.asarray((columns != columns[first[code]]).any(axis=0))


def _warning(names: list[str], block: str, design: Design) -> IdentificationWarning:
    """Return the warning that these coefficients of one block have no standard error."""
    group = "unit" if design.index.is_panel else "row"
    if design.sampling.clusters is not None:
        group = f"cluster of {design.sampling.cluster_option!r}"
    return IdentificationWarning(
        f"In the {block} equation there is no standard error for {listing(names)}: the estimate "
        f"rests on a single {group}, as when a dummy, a category or the base category lies in one, "
        "and a robust covariance cannot measure its error. Other coefficients keep theirs. Merge "
        "the category with another, choose a wider base category, or drop the term."
    )
