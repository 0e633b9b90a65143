"""Lee's (2009) trimming within cells, each in its own direction.

An "arm" is the treated or the untreated rows. A "cell" is a group of rows that are alike in some
columns that were fixed before the treatment.

In a cell, the rows that either arm would select are a share of each arm that equals the lower of
the two rates of selection. Their mean outcome is at most that of the arm's highest outcomes of that
share, and at least that of its lowest. Cells count by their number of such rows.

The mean of the highest outcomes is c + Σ(y - c)⁺ / kept, at the cutoff c. That expression is least
at c, so an error in the cutoff has no effect to first order. A bound is therefore a function of a
few sums, and leaving a cluster out only subtracts its part of them.

A selected row whose outcome was not recorded counts in its arm's rate of selection. Its outcome is
taken to be like those that were recorded in its arm and cell, as in the models.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spsel.estimators.matrices import sum_by


class Trial(NamedTuple):
    """The data of a randomised trial, with an entry for each row.

    Both arms have a recorded outcome in every cell.
    """

    outcome: np.ndarray  # 0 where it is not seen
    treated: np.ndarray  # bool
    seen: np.ndarray  # bool: whether the row is selected
    weight: np.ndarray
    cell: np.ndarray  # codes from 0
    cluster: np.ndarray  # codes from 0
    unrecorded: np.ndarray | np.bool_ = np.False_  # selected, but without an outcome

    @property
    def recorded(self) -> np.ndarray:
        """Which rows are selected and have an outcome."""
        return self.seen & ~self.unrecorded


class Bound(NamedTuple):
    """One bound on the effect, with its standard error."""

    value: float
    error: float  # NaN if one cluster holds all of an arm's selected rows


class _Sums(NamedTuple):
    """The sums that a bound depends on. Each is (cells, 2), for the untreated and the treated."""

    size: np.ndarray  # the weight of the rows
    selected: np.ndarray  # the weight of those that are selected
    recorded: np.ndarray  # the weight of those that have an outcome
    n_recorded: np.ndarray  # the number of those, which rounding cannot blur
    excess: np.ndarray  # the weighted sum of (y - c)⁺


def bounds(trial: Trial) -> tuple[Bound, Bound]:
    """Return the lower and the upper bound on the effect, with jackknife standard errors."""
    # The effect is the sum of the two arms' means of the signed outcome.
    signed = np.where(trial.treated, trial.outcome, -trial.outcome)
    mirrored = _highest(trial, -signed)
    return Bound(-mirrored.value, mirrored.error), _highest(trial, signed)


def trimmed(trial: Trial) -> tuple[float, np.ndarray]:
    """Return the share of the selected that is trimmed from the arms with more, and which arms.

    The second has an entry for each cell: 1 for the treated, -1 for the untreated, or 0 for none.
    """
    sums = _sums(trial, trial.cell, np.zeros(len(trial.cell)))
    rates = sums.selected / sums.size
    is_equal = np.isclose(rates[:, 0], rates[:, 1], 1e-12, 0)
    directions = np.where(is_equal, 0, np.sign(rates[:, 1] - rates[:, 0]))
    selected_in_trimmed_arm = np.where(directions < 0, sums.selected[:, 0], sums.selected[:, 1])
    shares = 1 - rates.min(axis=1) / rates.max(axis=1)
    return float(selected_in_trimmed_arm @ shares / selected_in_trimmed_arm.sum()), directions


def _highest(trial: Trial, values: np.ndarray) -> Bound:
    """Return the most that the two arms' means of these values can add up to, with its error.

    The means are over the rows that either arm would select. The standard error is from the
    jackknife of the clusters, with the cutoffs held.

    The error is NaN if leaving out some cluster leaves no cell with an outcome in both arms.
    """
    cutoffs = _cutoffs(trial, values)
    excess = np.maximum(values - cutoffs[trial.cell, 1 * trial.treated], 0)
    whole = _sums(trial, trial.cell, excess)
    totals = _totals(whole, cutoffs)
    value = float(totals[:, 0].sum() / totals[:, 1].sum())

    # Leave out each cluster. It changes only the cells that it has rows in, so the work is done for
    # each pair of a cluster and such a cell.
    n_cells = len(cutoffs)
    pairs, pair = np.unique(trial.cluster * n_cells + trial.cell, return_inverse=True)
    cluster, cell = np.divmod(pairs, n_cells)
    left_out = _sums(trial, pair, excess)
    remaining = _Sums(*(sums[cell] - part for sums, part in zip(whole, left_out, strict=True)))
    n_clusters = int(cluster.max()) + 1
    changes = sum_by(cluster, n_clusters, _totals(remaining, cutoffs[cell]) - totals[cell])
    n_emptied = np.bincount(cluster, (remaining.n_recorded == 0).any(axis=1))
    if (n_emptied == n_cells).any():
        return Bound(value, np.nan)
    moves = (changes[:, 0] - value * changes[:, 1]) / (totals[:, 1].sum() + changes[:, 1])
    return Bound(value, float(np.sqrt(np.var(moves) * (n_clusters - 1))))


def _sums(trial: Trial, codes: np.ndarray, excess: np.ndarray) -> _Sums:
    """Return the sums within each code and arm. ``excess`` is each row's (y - c)⁺."""
    places = 2 * codes + trial.treated
    length = 2 * (int(codes.max()) + 1)
    selected = trial.weight * trial.seen
    recorded = trial.weight * trial.recorded
    terms = _Sums(trial.weight, selected, recorded, trial.recorded, recorded * excess)
    return _Sums(*(np.bincount(places, term, length).reshape(-1, 2) for term in terms))


def _cutoffs(trial: Trial, values: np.ndarray) -> np.ndarray:
    """Return the least value that each arm keeps when its lowest are trimmed, as (cells, 2)."""
    sums = _sums(trial, trial.cell, np.zeros(len(values)))
    rates = sums.selected / sums.size
    kept = sums.recorded * rates.min(axis=1, keepdims=True) / rates
    rows = pd.DataFrame({"arm": 2 * trial.cell + trial.treated, "value": values})
    rows = rows.assign(weight=trial.weight)[trial.recorded].sort_values("value", ascending=False)
    weight_above = rows.groupby("arm")["weight"].cumsum() - rows["weight"]
    is_kept = weight_above < kept.ravel()[rows["arm"]] * (1 - 1e-12)
    return np.asarray(rows[is_kept].groupby("arm")["value"].min()).reshape(-1, 2)


def _totals(sums: _Sums, cutoffs: np.ndarray) -> np.ndarray:
    """Return each cell's part of the numerator and of the denominator of a bound, as (cells, 2).

    The denominator is the weight of the always selected, and the numerator is the cell's bound
    times that. Both are 0 in a cell where an arm has no recorded outcome.
    """
    has_both_arms = sums.n_recorded.min(axis=1) > 0
    size = np.where(has_both_arms[:, None], sums.size, 1.0)
    rates = sums.selected / size
    rate = rates.min(axis=1)
    mean_excess = sums.excess / np.where(has_both_arms[:, None], sums.recorded, 1.0)
    total = (cutoffs * rate[:, None] + mean_excess * rates).sum(axis=1)
    return np.column_stack([total, rate]) * (size.sum(axis=1) * has_both_arms)[:, None]
