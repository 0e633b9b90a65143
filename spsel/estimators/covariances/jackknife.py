"""The one-step cluster jackknife (MacKinnon, Nielsen and Webb 2023).

With g and D a cluster's sums of the terms and the slopes, the parameters move by (D_all - D)⁻¹ g
when it is left out. That is exact for least squares, and one Newton step otherwise.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from spsel._utils.sizes import pad
from spsel.design.design import Design
from spsel.estimators.covariances.base import Computed, Covariance, Linearised, between_influences
from spsel.estimators.covariances.cluster_sums import (
    cells_of,
    cut_dependence,
    invert,
    sum_by,
    without_negative_variances,
)
from spsel.estimators.covariances.stacked import Slopes, Stacked
from spsel.estimators.estimate import Estimate

_RIDGE = 1e-9  # on a unit diagonal: it makes a singular matrix solvable, and shows its null space
_LOST = 1e-3  # the least share of a reported value that lies in such a null space
_CHUNK = 2**22  # entries of the clusters' Jacobians that are held at a time
# Levels that span clusters are estimated again without each, as far as these limits allow.
_MOST_ENTRIES = 100_000_000
_MOST_PRODUCTS = 5_000_000_000
_MANY_CLUSTERS = 1000
_MOST_FOR_INVERSES = 100_000_000_000  # clusters times the cube of the parameters


class Jackknife(Covariance[Linearised]):
    """Its intervals take t quantiles on one degree of freedom fewer than there are clusters."""

    name = "jackknife"
    follows_sampling = True

    def serves(self, design: Design) -> bool:
        """Very many clusters of a wide model are left to the sandwich, which then agrees."""
        width = sum(len(equation.names) for equation in design.system.equations)
        counts = [len(way.labels) for way in design.sampling.clusterings]
        return bool(counts) and not _is_too_costly(min(counts), width)

    def of(self, fit: Linearised) -> Computed:
        design = fit.problem.design
        order = fit.problem.layout.order
        ways = [_renumbered(way.codes, fit.counted)[order] for way in design.sampling.clusterings]
        matrices, lost = zip(*(_one_way(fit, cluster) for cluster in ways), strict=True)
        matrix = sum(matrices[1:], matrices[0])
        if len(ways) == 2:
            cells = _renumbered(cells_of(ways[0] + 1, ways[1] + 1), fit.counted[order])
            matrix = without_negative_variances(matrix - _one_way(fit, cells)[0], matrix)
        matrix = matrix + between_influences(fit, fit.stacked.variance_of_no_row())
        is_lost = np.any(lost, axis=0)
        count = min(int(cluster.max()) + 1 for cluster in ways)
        alerts = tuple(cut_dependence(design, fit.reach))
        details = {"t_df": count - 1, "without_jackknife": _names(fit, is_lost)}
        return Computed(matrix, {key: x for key, x in details.items() if x}, alerts)  # type: ignore[arg-type]


def without_lost_errors(estimate: Estimate) -> Estimate:
    """Move the variances of what rests on a single cluster from the covariance to the details.

    An effect that hardly depends on such a coefficient can then still have a standard error.
    """
    details = estimate.details.copy()
    cov = estimate.cov.copy()
    for block, term in details.pop("without_jackknife", []):
        if (block, term) in estimate.labels:
            j = estimate.labels.index((block, term))
            details.setdefault("one_cluster_variances", {}).setdefault(block, {})[term] = float(
                cov[j, j]
            )
            cov[j, j] = np.nan
    return replace(estimate, cov=cov, details=details)


def _is_too_costly(count: int, width: int) -> bool:
    """Whether an inverse for each of so many clusters would take minutes, and change little."""
    return count >= _MANY_CLUSTERS and count * width**3 > _MOST_FOR_INVERSES


def _renumbered(codes: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Number the clusters that have a counted row from 0. Other rows get -1."""
    renumbered = np.full(len(codes), -1)
    renumbered[counted] = np.unique(codes[counted], return_inverse=True)[1]
    return renumbered


def _one_way(fit: Linearised, cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of the reported values, and which of them rest on a single cluster."""
    count = int(cluster.max()) + 1
    n_rows = max(part.rows.max(initial=0) for part in fit.stacked.slopes) + 1
    cluster = pad(cluster + 1, max(n_rows, len(cluster))) - 1
    spanning = _spanning_levels(fit.stacked, cluster)
    width = fit.stacked.free.sum() + spanning.sum()
    products = (n_rows + count * width) * width**2
    entries = n_rows * width * len(fit.stacked.slopes)
    is_exact = entries <= _MOST_ENTRIES and products <= _MOST_PRODUCTS
    stacked = fit.stacked.without_levels(spanning & is_exact)

    sums = np.zeros((count, len(stacked.free)))
    for terms in stacked.terms:
        growth = 1.0 if is_exact else np.sqrt(terms.inflation)
        for members, owner in _memberships(terms.rows, cluster):
            sums[:, terms.values.places] += growth * sum_by(
                owner, count, terms.values.dense[members]
            )

    free = stacked.free
    whole = stacked.jacobian.parameters[np.ix_(free, free)]
    scale = np.sqrt(np.abs(np.diag(whole)))
    scale[scale == 0] = 1
    to_user = pad(fit.to_user, len(fit.to_user), len(free))[:, free] / scale
    length = np.linalg.norm(to_user, axis=1)
    moves = np.zeros((count, len(to_user)))
    lost = np.zeros(len(to_user), bool)
    if not np.isfinite(whole).all():
        return np.nan * moves.T @ moves, lost
    if _is_too_costly(count, len(scale)):  # the other way of two, or their cells
        moves = sums[:, free] / scale @ (to_user @ invert(whole / scale / scale[:, None])).T
        return moves.T @ moves, lost
    for part, slopes in _slopes_by_cluster(stacked, cluster, count):
        rest = (whole - slopes[:, free][:, :, free]) / scale / scale[:, None]
        weights = to_user @ np.linalg.inv(rest + _RIDGE * np.eye(len(scale)))
        moves[part] = np.einsum("cij,cj->ci", weights, sums[part][:, free] / scale)
        lost |= (_RIDGE * np.linalg.norm(weights, axis=2) > _LOST * length).any(axis=0)
    return moves.T @ moves * (count - 1) / count, lost


def _memberships(rows: np.ndarray, cluster: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Terms with their clusters. A pair that has a row in each of two clusters is in both."""
    ends = cluster[rows]
    for j, owner in enumerate(ends):
        members = np.flatnonzero((owner >= 0) & (owner != ends[:j]).all(axis=0))
        yield members, owner[members]


def _spanning_levels(stacked: Stacked, cluster: np.ndarray) -> np.ndarray:
    """The levels whose equations have terms in more than one cluster."""
    lowest = np.full(stacked.n_levels, len(cluster))
    highest = np.full(stacked.n_levels, -1)
    for slopes in stacked.slopes:
        if slopes.left.levels is None:
            continue
        for members, owner in _memberships(slopes.rows, cluster):
            term, level = slopes.left.levels[members].nonzero()
            np.minimum.at(lowest, level, owner[term])
            np.maximum.at(highest, level, owner[term])
    return highest > lowest


def _slopes_by_cluster(
    stacked: Stacked, cluster: np.ndarray, count: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Some clusters at a time, each with its part of the Jacobian."""
    size = len(stacked.free)
    ordered = []
    for slopes in stacked.slopes:
        for members, owner in _memberships(slopes.rows, cluster):
            by_owner = np.argsort(owner, kind="stable")
            ordered.append((slopes, members[by_owner], owner[by_owner]))
    step = max(_CHUNK // size**2, 1)
    for start in range(0, count, step):
        stop = min(start + step, count)
        total = np.zeros((stop - start, size, size))
        for slopes, members, owner in ordered:
            part = slice(*np.searchsorted(owner, [start, stop]))
            block = _outer_sums(slopes, members[part], owner[part] - start, stop - start)
            total[:, slopes.left.places[:, None], slopes.right.places] += block
        yield slice(start, stop), total


def _outer_sums(slopes: Slopes, members: np.ndarray, owner: np.ndarray, count: int) -> np.ndarray:
    """(clusters, left's places, right's places) for these terms."""
    left = slopes.left.dense[members]
    width = left.shape[1]
    right = slopes.right.dense
    source = members if slopes.at is None else slopes.at[members]
    target = owner[:, None] * width + np.arange(width)
    entries = left.ravel(), (target.ravel(), np.repeat(source, width))
    sums = sparse.coo_array(entries, (count * width, len(right))) @ right
    return np.reshape(sums, (count, width, right.shape[1]))


def _names(fit: Linearised, chosen: np.ndarray) -> list[list[str]]:
    return [list(fit.problem.labels[j]) for j in np.flatnonzero(chosen)]
