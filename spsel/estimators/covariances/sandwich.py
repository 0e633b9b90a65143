"""The sandwich: products of the observed terms within clusters, units or neighbourhoods.

A *term* is what one row, or one pair of rows, adds to the estimating equations, and a *moment* is
one group of such equations. A row is *counted* if it says something of a parameter. A HAC is a
covariance that lets nearby units be correlated.
"""

import numpy as np

from spsel._utils.sizes import pad
from spsel.estimators.covariances.base import Computed, Covariance, Linearised
from spsel.estimators.covariances.cluster_sums import Paired, clustered
from spsel.estimators.covariances.stacked import Columns
from spsel.estimators.matrices import sum_by


class Sandwich(Covariance[Linearised]):
    """White's covariance, clustered by unit or by the user's clusters, or a HAC on a network."""

    name = "robust"
    follows_sampling = True

    def of(self, fit: Linearised) -> Computed:
        """Return the covariance, from the terms of each row net of the fixed effects.

        A pair's term is booked to its first row. With the user's clusters it counts in that of its
        second row too.
        """
        stacked = fit.stacked
        n_rows = fit.problem.design.index.n_rows
        by_row = np.zeros((n_rows, len(stacked.free)))
        pairs = []
        for terms in stacked.terms:
            if not len(terms.rows):
                continue
            values = stacked.net(terms.values)
            values = values._replace(dense=values.dense * np.sqrt(terms.inflation))
            first = np.minimum(terms.rows[0], n_rows - 1)  # padding adds zeros to the last row
            by_row[:, values.places] += sum_by(first, n_rows, values.dense)
            if len(terms.rows) == 2:
                pairs.append((terms.rows, values))

        counted = fit.counted[fit.problem.layout.order]
        paired = _joined(pairs, counted) if fit.problem.design.sampling.clusterings else None
        variance, alerts = clustered(by_row, fit.problem, counted, paired, fit.reach)
        matrix = stacked.reported_covariance(fit.to_user, variance + stacked.variance_of_no_row())
        return Computed(matrix, {}, alerts)


def _joined(pairs: list[tuple[np.ndarray, Columns]], counted: np.ndarray) -> Paired | None:
    """Return all pairs of ``counted`` rows in one table, or None if no moment has pairs.

    Each item of ``pairs`` holds the rows and the terms of one moment. In the result the rows are
    numbered among the counted ones.
    """
    if not pairs:
        return None
    places = np.unique(np.concatenate([values.places for _, values in pairs]))
    tables = [
        values._replace(places=np.searchsorted(places, values.places)).widened(len(places))
        for _, values in pairs
    ]

    rows = np.hstack([rows for rows, _ in pairs])
    kept = pad(counted, max(len(counted), rows.max() + 1))[rows].all(axis=0)
    number = np.cumsum(counted) - 1
    return Paired(number[rows[:, kept]], np.vstack(tables)[kept], places)
