"""The rows whose ``W()`` terms move when one row's variables do.

A direct effect changes one unit's data at a time. That moves the ``W(x)`` of its neighbours, and
part of what those rows gain comes back to the unit through R = (I - rho W)⁻¹.

W is the network's matrix of weights, and a row is one unit in one period. The *source* is the row
that changes, and a *target* is another row whose ``W()`` term moves with it. A *unit mean* is a
regressor that averages a column over a unit's periods.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from spsel.design.design import Design


class AffectedRows:
    """The pairs of rows in which a change at the source moves a ``W()`` term at the target.

    Parameters
    ----------
    weights : the equation's W, (rows, rows), or None
    depth : the most links that may lie between the two rows; 0 gives no pairs
    with_means : whether the equation has unit means of ``W()`` terms

    Attributes
    ----------
    source, target : (pairs,) the two rows of each pair, which are never the same
    """

    def __init__(
        self, design: Design, weights: sparse.csr_array | None, depth: int, with_means: bool
    ) -> None:
        self._design = design
        self._weights = weights
        self._with_means = with_means
        self.target = self.source = np.zeros(0, int)
        if depth and weights is not None:
            walks = links = abs(weights)
            for _ in range(depth - 1):
                walks = walks + walks @ links
            target, source = walks.nonzero()
            self.target = target[target != source]
            self.source = source[target != source]

    def lag(self, change: np.ndarray) -> np.ndarray:
        """Return the change in W x that follows from this ``change`` in x.

        Both are (rows + pairs, columns). The first entries hold what each row's change does in the
        row itself, and the others what each source's change does at its target.
        """
        moved = np.zeros_like(change)
        rows = np.arange(self._design.index.n_rows)
        if len(self.target):
            places = np.append(rows, self.target), np.append(rows, self.source)
            for j in np.flatnonzero(change.any(axis=0)):
                by_source = sparse.csr_array((change[:, j], places), (len(rows), len(rows)))
                moved[:, j] = (self._weights @ by_source).sorted_indices()[places]
        return moved

    @cached_property
    def pairs(self) -> np.ndarray:
        """The entries of R that bring a change in a target back to its source, (2, entries).

        The first row holds the sources, and the second the targets. The pairs themselves come
        first. A unit's mean acts in all its periods, so if means move, there follows each pair of
        units in every period that has both.
        """
        rows_for_means, _, _ = self._through_means
        return np.hstack([[self.source, self.target], rows_for_means])

    def on_pairs(self, columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Lay out changes at the targets along `pairs`, as (entries, columns + means).

        ``columns`` holds the changes in some columns, and ``shares`` what those add to some of the
        targets' unit means. Both have a row for each pair of a source and a target. The result is
        block diagonal. Its first rows hold ``columns``. The rest hold the ``shares`` summed by pair
        of units, and repeated for each period that has both units.
        """
        _, sum_by_unit_pair, unit_pair = self._through_means
        means = (sum_by_unit_pair @ shares)[unit_pair]
        return np.block(
            [
                [columns, np.zeros((len(columns), means.shape[1]))],
                [np.zeros((len(means), columns.shape[1])), means],
            ]
        )

    @cached_property
    def _through_means(self) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """The entries of R by which a change in a target's unit mean comes back to the source.

        The three parts are the source's and the target's rows in each period that has both units,
        (2, entries); a matrix that sums pairs of rows by their pair of units, (pairs of units,
        pairs); and the pair of units that each entry belongs to, (entries,).
        """
        index = self._design.index
        n_pairs = len(self.target)
        if not self._with_means or not n_pairs:
            return np.zeros((2, 0), int), sparse.csr_array((0, n_pairs)), np.zeros(0, int)

        keys = index.unit[self.source].astype(np.int64) * index.n_units + index.unit[self.target]
        distinct_keys, unit_pair = np.unique(keys, return_inverse=True)
        row_at = np.full((index.n_units, index.n_periods), -1)
        row_at[index.unit, index.period] = np.arange(index.n_rows)
        ends = row_at[np.stack(np.divmod(distinct_keys, index.n_units))]  # (2, unit pairs, periods)
        has_both = (ends >= 0).all(axis=0)
        sum_by_unit_pair = sparse.csr_array((np.ones(n_pairs), (unit_pair, np.arange(n_pairs))))
        return ends[:, has_both], sum_by_unit_pair, has_both.nonzero()[0]
