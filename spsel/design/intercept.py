"""What it takes for a fit not to depend on a variable's origin, which is where its zero lies.

W is the weights matrix, 1 a column of ones, and R the inverse of I - rho W. A local column acts on
its own row, and a spread column is multiplied by R. ``used`` marks the rows that an equation fits.

A constant c in a spread column reaches the index as c R 1 = c (1 + rho R W 1). An intercept absorbs
the first part, and the second too if all rows of W have one sum. Otherwise W 1 must be spread as a
column of its own. If W 1 is a local column already, as beside W(x), the two would coincide at
rho = 0. Since R W 1 = W 1 + rho R W W 1, spreading W W 1 then serves as well, and stays apart.

``local`` and ``spread`` hold those two kinds of column, each as (rows, k). Under a spatial lag of
the left side every column spreads, so ``local`` has none. The index is a row's linear predictor,
and an isolate is a row without neighbours.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spsel.design import rank
from spsel.design.effects import FixedEffects

ROW_SUM = "row_sum"
_ROUNDING = 0.01  # row sums this close are those of standardised weights, saved with few digits


class Absorber(NamedTuple):
    """Coefficients that give R W 1 = regressors @ coef / (1 - rho eigenvalue)."""

    coef: np.ndarray
    eigenvalue: float


def combination(columns: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    """Return coefficients on an intercept and dummies that give ``target``, or None if none do.

    There is one for each column. It is 0 unless the column takes only its extremes and 0.
    """
    if not len(columns.T):
        return None
    columns = np.asfortranarray(columns)  # in which order NumPy scans long columns far faster
    two_valued = ((columns == 0) | (columns == columns.max(0)) | (columns == columns.min(0))).all(0)
    candidates = columns[:, two_valued]
    column_size = np.abs(candidates).max(0, initial=1e-300)
    target_size = np.abs(target).max()

    weights = np.zeros(columns.shape[1])
    solved = np.linalg.lstsq(candidates / column_size, target)[0]
    weights[two_valued] = np.where(np.abs(solved) > 1e-9 * target_size, solved / column_size, 0)
    return weights if np.abs(columns @ weights - target).max() <= 1e-9 * target_size else None


def are_equal(sums: np.ndarray) -> bool:
    """Return whether these row sums of W are equal, but for the rounding of saved weights."""
    return bool(np.ptp(sums) <= _ROUNDING * sums.mean())


def local_absorber(
    local: np.ndarray, weights: sparse.csr_array | None, used: np.ndarray
) -> Absorber | None:
    """Return how the local columns absorb R W 1 in the used rows, or None if they cannot.

    They can if W 1 is an eigenvector of W, and a combination of their intercept and dummies. That
    holds for equal row sums, and for isolates that have a dummy. Without weights there is nothing
    to absorb, and the coefficients are 0.
    """
    if weights is None:
        return Absorber(np.zeros(local.shape[1]), 0.0)

    sums = weights.sum(axis=1)
    once = sums[used]  # W 1
    twice = (weights @ sums)[used]  # W W 1
    if are_equal(sums):
        twice = np.full_like(once, sums.mean() ** 2)
        once = np.full_like(once, sums.mean())
    eigenvalue = float(once @ twice / max(once @ once, 1e-300))
    if np.abs(twice - eigenvalue * once).max() > 1e-9 * np.abs(twice).max():
        return None
    coef = combination(local[used], once)
    return None if coef is None else Absorber(coef, eigenvalue)


def row_sums(
    local: np.ndarray, spread: np.ndarray, weights: sparse.csr_array | None, used: np.ndarray
) -> np.ndarray | None:
    """Return W 1 if the other columns cannot absorb an origin without it, or else None.

    It is None if nothing spreads, if the equation has no intercept or dummies that sum to one, if
    the local columns absorb R W 1, or if W 1 adds nothing to a constant and the spread columns.
    Under a lag it is also None if the used rows have one sum and only rows apart from them have
    another, since no coefficient could be estimated for it.
    """
    ones = np.ones(len(local))
    if weights is None or not spread.shape[1]:
        return None
    if not local.shape[1]:  # under a lag the intercept spreads too
        if combination(spread, ones) is None or _apart(weights, used).any():
            return None
    elif combination(local[used], ones[used]) is None or local_absorber(local, weights, used):
        return None
    sums = weights.sum(axis=1)
    return sums if rank.independent(np.column_stack([ones, spread, sums]))[-1] else None


def apart_from_local(
    sums: np.ndarray, regressors: np.ndarray, weights: sparse.csr_array, effects: FixedEffects
) -> tuple[np.ndarray | None, int]:
    """Return the first of W 1 and W W 1 that adds to these regressors and effects, and its power.

    ``sums`` is W 1, and the power is that of W. If neither adds anything, return None and 1.
    """
    for power, values in enumerate([sums, weights @ sums], 1):
        wider = rank.within(np.column_stack([regressors, values]), effects)
        if rank.independent(wider[effects.seen])[-1]:
            return values, power
    return None, 1


def _apart(weights: sparse.csr_array, used: np.ndarray) -> np.ndarray:
    """Return a mask of the rows whose sum differs from that of the used rows.

    It is all False unless the used rows all have one sum, and no row with that sum has a neighbour
    with another.
    """
    sums = weights.sum(axis=1)
    differs = np.abs(sums - sums[used][0]) > 1e-12 * sums[used][0]
    is_separate = not differs[used].any() and not (weights @ differs.astype(float))[~differs].any()
    return differs & is_separate


def unplaced(
    local: np.ndarray, spread: np.ndarray, weights: sparse.csr_array, used: np.ndarray
) -> np.ndarray:
    """Return a mask of the unused rows, such as isolates, that need the W 1 their equation lacks.

    Their predictions would depend on the origin of whatever the weights carry.
    """
    if local.shape[1]:
        return unplaced_locally(local, weights.sum(axis=1), used)
    if combination(spread, np.ones(len(used))) is None:  # under a lag the intercept spreads too
        return np.zeros(len(used), bool)
    return _apart(weights, used)


def unplaced_locally(local: np.ndarray, sums: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return a mask of the unused rows whose sum of weights the local columns cannot account for.

    The ``sums`` W 1 are written as a combination of the intercept and dummies in the used rows, and
    the rows where that combination is wrong are marked. None is marked if there is no such
    combination, or no intercept.
    """
    no_rows = np.zeros(len(used), bool)
    if combination(local[used], np.ones(used.sum())) is None:
        return no_rows

    # Write W 1 in the used rows as a combination of the local columns, and see where that fails.
    target = np.full(used.sum(), sums[used].mean()) if are_equal(sums[used]) else sums[used]
    coef = combination(local[used], target)
    if coef is None:
        return no_rows
    return ~used & (abs(local @ coef - sums) > _ROUNDING * sums.mean())
