"""What it takes for a fit not to depend on where a variable's zero lies.

A constant c in a spread column reaches the index as c R 1 = c (1 + rho R W 1). An intercept absorbs
the first part, and the second too if all rows of W have one sum. Otherwise W 1 must be spread as a
column of its own. If W 1 is a local column already, as beside W(x), the two would coincide at
rho = 0. Since R W 1 = W 1 + rho R W W 1, spreading W W 1 then serves as well, and stays apart.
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
    """Weights on an intercept and dummies that give ``target``, if there are any."""
    if not len(columns.T):
        return None
    two_valued = ((columns == 0) | (columns == columns.max(0)) | (columns == columns.min(0))).all(0)
    weights, candidates = np.zeros(columns.shape[1]), columns[:, two_valued]
    size, peak = np.abs(candidates).max(0, initial=1e-300), np.abs(target).max()
    solved = np.linalg.lstsq(candidates / size, target)[0]
    weights[two_valued] = np.where(np.abs(solved) > 1e-9 * peak, solved / size, 0)
    return weights if np.abs(columns @ weights - target).max() <= 1e-9 * peak else None


def are_equal(sums: np.ndarray) -> bool:
    return bool(np.ptp(sums) <= _ROUNDING * sums.mean())


def local_absorber(
    local: np.ndarray, weights: sparse.csr_array | None, used: np.ndarray
) -> Absorber | None:
    """For equal row sums, or for isolates that have a dummy."""
    if weights is None:
        return Absorber(np.zeros(local.shape[1]), 0.0)
    sums = weights.sum(axis=1)
    first, second = sums[used], (weights @ sums)[used]
    if are_equal(sums):
        first, second = np.full_like(first, sums.mean()), np.full_like(first, sums.mean() ** 2)
    eigenvalue = float(first @ second / max(first @ first, 1e-300))
    if np.abs(second - eigenvalue * first).max() > 1e-9 * np.abs(second).max():
        return None
    coef = combination(local[used], first)
    return None if coef is None else Absorber(coef, eigenvalue)


def row_sums(
    local: np.ndarray, spread: np.ndarray, weights: sparse.csr_array | None, used: np.ndarray
) -> np.ndarray | None:
    """W 1, where the other columns cannot absorb an origin without it."""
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
    """W 1 or else W W 1, if one adds to these regressors and effects; and its power of W."""
    for power, values in enumerate([sums, weights @ sums], 1):
        wider = rank.within(np.column_stack([regressors, values]), effects)
        if rank.independent(wider[effects.seen])[-1]:
            return values, power
    return None, 1


def _apart(weights: sparse.csr_array, used: np.ndarray) -> np.ndarray:
    """The rows of another sum than the used ones, if these all have one, and reach no other."""
    sums = weights.sum(axis=1)
    odd = np.abs(sums - sums[used][0]) > 1e-12 * sums[used][0]
    return odd & (not odd[used].any() and not (weights @ odd.astype(float))[~odd].any())


def unplaced(
    local: np.ndarray, spread: np.ndarray, weights: sparse.csr_array, used: np.ndarray
) -> np.ndarray:
    """In an equation without W 1, the unused rows that would need it, such as isolates.

    Their predictions would depend on the origin of whatever the weights carry.
    """
    sums, nobody = weights.sum(axis=1), np.zeros(len(used), bool)
    if not local.shape[1]:
        return nobody if combination(spread, np.ones(len(used))) is None else _apart(weights, used)
    if combination(local[used], np.ones(used.sum())) is None:
        return nobody
    target = np.full(used.sum(), sums[used].mean()) if are_equal(sums[used]) else sums[used]
    coef = combination(local[used], target)
    return nobody if coef is None else ~used & (abs(local @ coef - sums) > _ROUNDING * sums.mean())
