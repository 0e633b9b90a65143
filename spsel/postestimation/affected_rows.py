"""The rows whose ``W()`` terms move when one row's variables do."""

from functools import cached_property

import numpy as np
from scipy import sparse

from spsel.design.design import Design


class Reach:
    """Pairs of rows: a change at ``source`` moves a lag at ``target``, within ``depth`` links."""

    def __init__(
        self, design: Design, weights: sparse.csr_array | None, depth: int, with_means: bool
    ) -> None:
        self._design, self._weights, self._with_means = design, weights, with_means
        self.target = self.source = np.zeros(0, int)
        if depth and weights is not None:
            walks = links = abs(weights)
            for _ in range(depth - 1):
                walks = walks + walks @ links
            target, source = walks.nonzero()
            self.target, self.source = target[target != source], source[target != source]

    def lag(self, change: np.ndarray) -> np.ndarray:
        """How W x moves, from how x does. Both have each row's own change, then the pairs'."""
        moved, rows = np.zeros_like(change), np.arange(self._design.index.n_rows)
        if len(self.target):
            places = np.append(rows, self.target), np.append(rows, self.source)
            for j in np.flatnonzero(change.any(axis=0)):
                by_source = sparse.csr_array((change[:, j], places), (len(rows), len(rows)))
                moved[:, j] = (self._weights @ by_source).sorted_indices()[places]
        return moved

    @cached_property
    def pairs(self) -> np.ndarray:
        """The entries of R, (2, pairs), that bring a change in a target back to its source.

        First come the pairs themselves. A unit's mean acts in all its periods, so there follows
        each pair of units in every period that has both.
        """
        return np.hstack([[self.source, self.target], self._lasting[0]])

    def on_pairs(self, columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Changes in columns, and their ``shares`` of the means, as columns along `pairs`."""
        _, total, of = self._lasting
        means = (total @ shares)[of]
        return np.block(
            [
                [columns, np.zeros((len(columns), means.shape[1]))],
                [np.zeros((len(means), columns.shape[1])), means],
            ]
        )

    @cached_property
    def _lasting(self) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """Those rows; the sum over each pair of units' links; and which pair each belongs to."""
        design, count = self._design, len(self.target)
        if not self._with_means or not count:
            return np.zeros((2, 0), int), sparse.csr_array((0, count)), np.zeros(0, int)
        keys = (
            design.index.unit[self.source].astype(np.int64) * design.index.n_units
            + design.index.unit[self.target]
        )
        keys, pair = np.unique(keys, return_inverse=True)
        row = np.full((design.index.n_units, design.index.n_periods), -1)
        row[design.index.unit, design.index.period] = np.arange(design.index.n_rows)
        ends = row[np.stack(np.divmod(keys, design.index.n_units))]
        both = (ends >= 0).all(axis=0)
        total = sparse.csr_array((np.ones(count), (pair, np.arange(count))))
        return ends[:, both], total, both.nonzero()[0]
