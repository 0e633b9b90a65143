"""The one-step cluster jackknife (MacKinnon, Nielsen and Webb 2023).

With g and D a cluster's sums of the terms and the slopes, the parameters move by (D_all - D)⁻¹ g
when it is left out. That is exact for least squares, and one Newton step otherwise.

A way is one of up to two clusterings. A level is one category of a factor that has fixed effects. A
reported value is lost if it rests on a single cluster, without which it is not identified.

In a `Stacked`, the *terms* are what rows or pairs of rows add to the estimating equations, and the
*slopes* are what they add to minus the equations' Jacobian. A row is *counted* if it says something
of a parameter. The *device* is where JAX computes. There the rows have another order, and the data
are rescaled. It may add rows of zeros, the *padding*.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from spsel._utils.sizes import pad
from spsel.design.design import Design
from spsel.estimators.clusters import cells_of
from spsel.estimators.covariances.base import Computed, Covariance, Linearised
from spsel.estimators.covariances.cluster_warnings import cut_dependence
from spsel.estimators.covariances.stacked import Slopes, Stacked, levels_across_clusters
from spsel.estimators.estimate import Estimate
from spsel.estimators.matrices import invert, sum_by, without_negative_variances

_RIDGE = 1e-9  # on a unit diagonal: it makes a singular matrix solvable, and shows its null space
_LOST = 1e-3  # the least share of a reported value that lies in such a null space
_CHUNK = 2**22  # entries of the clusters' Jacobians that are held at a time
# Levels that span clusters are estimated again without each, as far as these limits allow.
_MOST_ENTRIES = 100_000_000
_MOST_PRODUCTS = 5_000_000_000
_MANY_CLUSTERS = 1000
_MOST_FOR_INVERSES = 100_000_000_000  # clusters times the cube of the parameters


class Jackknife(Covariance[Linearised]):
    """The covariance of the estimates as each cluster is left out in turn.

    Its intervals take t quantiles on one degree of freedom fewer than there are clusters.
    """

    name = "jackknife"
    follows_sampling = True

    def serves(self, design: Design) -> bool:
        """Return whether the design has clusters, and they are affordable.

        Very many clusters of a wide model are left to the sandwich, which then agrees.
        """
        width = sum(len(equation.names) for equation in design.system.equations)
        counts = [len(way.labels) for way in design.sampling.clusterings]
        return bool(counts) and not _is_too_costly(min(counts), width)

    def of(self, fit: Linearised) -> Computed:
        """Return the covariance, with the degrees of freedom and any lost labels as details.

        In two ways it is V₁ + V₂ - V₁₂, where the last is clustered by the cells of both.
        """
        design = fit.problem.design
        order = fit.problem.layout.order
        ways = [_renumbered(way.codes, fit.counted)[order] for way in design.sampling.clusterings]
        matrices, lost = zip(*(_one_way(fit, cluster) for cluster in ways), strict=True)
        matrix = sum(matrices[1:], matrices[0])
        if len(ways) == 2:
            cells = _renumbered(cells_of(ways[0] + 1, ways[1] + 1), fit.counted[order])
            matrix = without_negative_variances(matrix - _one_way(fit, cells)[0], matrix)
        of_no_row = fit.stacked.variance_of_no_row()
        matrix = matrix + fit.stacked.reported_covariance(fit.to_user, of_no_row)

        is_lost = np.any(lost, axis=0)
        n_clusters = min(int(cluster.max()) + 1 for cluster in ways)
        alerts = tuple(cut_dependence(design, fit.reach))
        details = {"t_df": n_clusters - 1, "without_jackknife": _names(fit, is_lost)}
        nonempty = {key: value for key, value in details.items() if value}
        return Computed(matrix, nonempty, alerts)  # type: ignore[arg-type]


def without_lost_errors(estimate: Estimate) -> Estimate:
    """Move the variances of what rests on a single cluster from the covariance to the details.

    An effect that hardly depends on such a coefficient can then still have a standard error.

    The labels that the details list under "without_jackknife" get a variance of NaN, and their
    computed variances go under "one_cluster_variances".
    """
    details = estimate.details.copy()
    cov = estimate.cov.copy()
    for block, term in details.pop("without_jackknife", []):
        if (block, term) in estimate.labels:
            j = estimate.labels.index((block, term))
            of_block = details.setdefault("one_cluster_variances", {}).setdefault(block, {})
            of_block[term] = float(cov[j, j])
            cov[j, j] = np.nan
    return replace(estimate, cov=cov, details=details)


def _is_too_costly(n_clusters: int, width: int) -> bool:
    """Return whether an inverse for each cluster would take minutes, and change little.

    ``width`` is the number of parameters.
    """
    return n_clusters >= _MANY_CLUSTERS and n_clusters * width**3 > _MOST_FOR_INVERSES


def _renumbered(codes: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Number the clusters that have a counted row from 0. Other rows get -1."""
    renumbered = np.full(len(codes), -1)
    renumbered[counted] = np.unique(codes[counted], return_inverse=True)[1]
    return renumbered


def _one_way(fit: Linearised, cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariance of the reported values, and a mask of those that are lost.

    ``cluster`` is each device row's cluster, or -1 for a row that does not count.
    """
    n_clusters = int(cluster.max()) + 1
    n_rows = max(part.rows.max(initial=0) for part in fit.stacked.slopes) + 1
    cluster = pad(cluster + 1, max(n_rows, len(cluster))) - 1  # rows of padding get -1

    # Levels that span clusters become parameters if that is affordable, and else are held.
    spanning = _spanning_levels(fit.stacked, cluster)
    width = fit.stacked.free.sum() + spanning.sum()
    products = (n_rows + n_clusters * width) * width**2
    entries = n_rows * width * len(fit.stacked.slopes)
    is_exact = entries <= _MOST_ENTRIES and products <= _MOST_PRODUCTS
    stacked = fit.stacked.without_levels(spanning & is_exact)

    sums = np.zeros((n_clusters, len(stacked.free)))
    for terms in stacked.terms:
        growth = 1.0 if is_exact else np.sqrt(terms.inflation)
        for members, owner in _memberships(terms.rows, cluster):
            by_cluster = sum_by(owner, n_clusters, terms.values.dense[members])
            sums[:, terms.values.places] += growth * by_cluster

    # The Jacobian is scaled to a unit diagonal, so that the ridge does not depend on units.
    free = stacked.free
    whole = stacked.jacobian.parameters[np.ix_(free, free)]
    scale = np.sqrt(np.abs(np.diag(whole)))
    scale[scale == 0] = 1
    to_user = pad(fit.to_user, len(fit.to_user), len(free))[:, free] / scale
    length = np.linalg.norm(to_user, axis=1)

    moves = np.zeros((n_clusters, len(to_user)))
    lost = np.zeros(len(to_user), bool)
    if not np.isfinite(whole).all():
        return np.nan * moves.T @ moves, lost
    if _is_too_costly(n_clusters, len(scale)):  # the other way of two, or their cells
        moves = sums[:, free] / scale @ (to_user @ invert(whole / scale / scale[:, None])).T
        return moves.T @ moves, lost

    for part, slopes in _slopes_by_cluster(stacked, cluster, n_clusters):
        without_cluster = (whole - slopes[:, free][:, :, free]) / scale / scale[:, None]
        weights = to_user @ np.linalg.inv(without_cluster + _RIDGE * np.eye(len(scale)))
        moves[part] = np.einsum("cij,cj->ci", weights, sums[part][:, free] / scale)
        lost |= (_RIDGE * np.linalg.norm(weights, axis=2) > _LOST * length).any(axis=0)
    return moves.T @ moves * (n_clusters - 1) / n_clusters, lost


def _memberships(rows: np.ndarray, cluster: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, for each end of the terms' ``rows``, which terms count there and in which clusters.

    ``rows`` is (ends, terms), with one end for single rows and two for pairs. A pair that has a row
    in each of two clusters is in both, and any other pair counts once. A row whose ``cluster`` is
    -1 is in none.
    """
    ends = cluster[rows]
    for j, owner in enumerate(ends):
        members = np.flatnonzero((owner >= 0) & (owner != ends[:j]).all(axis=0))
        yield members, owner[members]


def _spanning_levels(stacked: Stacked, cluster: np.ndarray) -> np.ndarray:
    """Return a mask of the levels whose equations have slopes in more than one cluster."""
    parts = (
        (slopes.left.levels[members], owner)
        for slopes in stacked.slopes
        if slopes.left.levels is not None
        for members, owner in _memberships(slopes.rows, cluster)
    )
    return levels_across_clusters(stacked.n_levels, parts)


def _slopes_by_cluster(
    stacked: Stacked, cluster: np.ndarray, n_clusters: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield a slice of the clusters at a time, with each one's part of minus the Jacobian.

    Those parts are (clusters, parameters, parameters).
    """
    size = len(stacked.free)
    ordered = []
    for slopes in stacked.slopes:
        for members, owner in _memberships(slopes.rows, cluster):
            by_owner = np.argsort(owner, kind="stable")
            ordered.append((slopes, members[by_owner], owner[by_owner]))

    step = max(_CHUNK // size**2, 1)
    for start in range(0, n_clusters, step):
        stop = min(start + step, n_clusters)
        total = np.zeros((stop - start, size, size))
        for slopes, members, owner in ordered:
            part = slice(*np.searchsorted(owner, [start, stop]))
            block = _outer_sums(slopes, members[part], owner[part] - start, stop - start)
            total[:, slopes.left.places[:, None], slopes.right.places] += block
        yield slice(start, stop), total


def _outer_sums(
    slopes: Slopes, members: np.ndarray, owner: np.ndarray, n_clusters: int
) -> np.ndarray:
    """Return each cluster's sum of the outer products of ``slopes.left`` and ``slopes.right``.

    ``members`` picks the terms, and ``owner`` holds their clusters. The shape is (clusters, left's
    places, right's places).
    """
    left = slopes.left.dense[members]
    width = left.shape[1]
    right = slopes.right.dense
    source = members if slopes.at is None else slopes.at[members]
    target = owner[:, None] * width + np.arange(width)
    entries = left.ravel(), (target.ravel(), np.repeat(source, width))
    sums = sparse.coo_array(entries, (n_clusters * width, len(right))) @ right
    return np.reshape(sums, (n_clusters, width, right.shape[1]))


def _names(fit: Linearised, chosen: np.ndarray) -> list[list[str]]:
    """Return the labels that the mask ``chosen`` marks, each as a list of block and term."""
    return [list(fit.problem.labels[j]) for j in np.flatnonzero(chosen)]
