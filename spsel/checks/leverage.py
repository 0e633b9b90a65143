"""Coefficients that rest on one cluster, whose sampling error a sandwich cannot see.

If a combination of the regressors is zero outside one cluster, the fit sets that cluster's score
for it to zero. The sandwich then takes the combination to be known without error. A
jackknife finds such coefficients itself, since it cannot estimate them without that cluster.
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
from spsel.estimators.estimate import Estimate

_ALONE = 0.95  # the share of a combination's sum of squares that one cluster holds
_HARMLESS = 0.05  # the share of a coefficient's classical variance that may go unseen


def without_unseen_errors(estimate: Estimate, design: Design) -> Estimate:
    """Move such coefficients' variances from a robust covariance to the details, and warn.

    After a jackknife they are in the details already.
    """
    if estimate.cov_type == "robust":
        estimate = _with_variances_moved(estimate, design)
    variances = estimate.details.get("one_cluster_variances", {})
    equations = {equation.name: equation for equation in design.system.equations}
    alerts = estimate.alerts
    for block, terms in variances.items():
        names = (
            _worth_a_warning(terms, equations[block], design) if block in equations else [*terms]
        )
        if names:
            alerts += (_warning(names, block, design),)
    return replace(estimate, alerts=alerts)


def _ways(design: Design) -> list[np.ndarray]:
    return [each.codes for each in design.sampling.clusterings] or [design.index.unit]


def _with_variances_moved(estimate: Estimate, design: Design) -> Estimate:
    cov = estimate.cov.copy()
    variances: dict[str, dict[str, float]] = {}
    for equation in design.system.equations:
        if equation.name not in estimate.blocks:
            continue
        by_way = [_unseen(equation, way, design.sampling.row_weight)[0] for way in _ways(design)]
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
    """Nobody reads the dummies of all clusters, but a switching regression's effects use them."""
    if design.system.kind == "switching" and equation is not design.system.selection:
        return list(terms)
    cluster = _ways(design)[0]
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
    """Which coefficients are affected, and how many combinations each cluster holds alone."""
    columns = (rank.within(equation.regressors, equation.effects) * np.sqrt(weight)[:, None])[
        equation.seen
    ]
    basis, triangle = linalg.qr(
        columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), mode="economic"
    )
    inverse, cluster = np.linalg.pinv(triangle), cluster[equation.seen]
    leverage = np.bincount(cluster, (basis**2).sum(axis=1))
    lost, counts = np.zeros(len(inverse)), np.zeros(len(leverage), int)
    for code in np.flatnonzero(leverage > _ALONE):
        _, sizes, directions = np.linalg.svd(basis[cluster == code], full_matrices=False)
        alone = directions[sizes**2 > _ALONE]
        lost += ((inverse @ alone.T) ** 2).sum(axis=1)
        counts[code] = len(alone)
    return lost > _HARMLESS * (inverse**2).sum(axis=1), counts[np.bincount(cluster) > 0]


def _varies_within(equation: Equation, cluster: np.ndarray) -> np.ndarray:
    columns = equation.regressors[equation.seen]
    _, first, code = np.unique(cluster[equation.seen], return_index=True, return_inverse=True)
    return np.asarray((columns != columns[first[code]]).any(axis=0))


def _warning(names: list[str], block: str, design: Design) -> IdentificationWarning:
    group = "unit" if design.index.is_panel else "row"
    if design.sampling.clusters is not None:
        group = f"cluster of {design.sampling.cluster_option!r}"
    return IdentificationWarning(
        f"In the {block} equation there is no standard error for {listing(names)}: the estimate "
        f"rests on a single {group}, as when a dummy, a category or the base category lies in one, "
        "and a robust covariance cannot measure its error. Other coefficients keep theirs. Merge "
        "the category with another, choose a wider base category, or drop the term."
    )
