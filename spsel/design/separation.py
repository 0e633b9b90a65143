"""Complete and quasi-complete separation, under which a probit has no finite estimate.

With a row a_i = ±x_i signed by the indicator, the data are separated if some direction b has
a_i'b >= 0 for all i and > 0 for some (Albert and Anderson 1984).
"""

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from scipy.special import expit

from spsel._utils.messages import listing
from spsel.design.rank import independent, standardized
from spsel.formulas import columns

_NEWTON_STEPS = 16
_BATCH = 500
_SLACK = 1e-6


def separating(matrix: np.ndarray, selected: np.ndarray) -> tuple[np.ndarray, int]:
    """A few columns that together separate, and how many rows they decide; none if all is well."""
    width, levels = matrix.shape[1], int(selected.max()) + 1
    if levels > 2:  # a row is above the cut below it, and below the next
        above, below = np.flatnonzero(selected > 0), np.flatnonzero(selected < levels - 1)
        cut = np.append(selected[above] - 1, selected[below])[:, None] == np.arange(1, levels - 1)
        matrix = np.hstack([matrix[np.append(above, below)], cut])
        selected = np.arange(len(matrix)) < len(above)
    signed = standardized(matrix) * (np.where(selected, 1, -1) * np.sqrt(len(matrix)))[:, None]
    direction = None if _overlaps(signed) else _sparsest_direction(signed)
    if direction is None:
        return np.zeros(0, int), 0
    involved = np.flatnonzero(np.abs(direction) > _SLACK * np.abs(direction).max())
    return involved[involved < width], int((signed @ direction > 10 * _SLACK).sum())


def beyond_limits(matrix: np.ndarray, open_ends: np.ndarray) -> tuple[np.ndarray, int]:
    """`separating` for an outcome that is open at one end in some rows, and known in the others.

    Such columns add up to 0 in the known rows, and in the open ones point to the open end.
    """
    is_open = open_ends.any(axis=0)
    nothing = np.zeros(0, int), 0
    if not is_open.any() or (~is_open).sum() < matrix.shape[1]:
        return nothing
    is_told = independent(matrix[~is_open])
    if is_told.all():
        return nothing
    scaled = matrix / np.abs(matrix).max(axis=0)
    known = scaled[~is_open]
    directions = np.eye(len(is_told))[:, ~is_told]
    directions[is_told] = -np.linalg.lstsq(known[:, is_told], known[:, ~is_told])[0]
    free = (scaled[is_open] @ directions).round(9)
    involved, decided = separating(free, open_ends[1, is_open])
    return np.flatnonzero((np.abs(directions[:, involved]) > _SLACK).any(axis=1)), decided


def one_sided(
    spec: ModelSpec, frame: pd.DataFrame, matrix: np.ndarray, selected: np.ndarray, used: np.ndarray
) -> tuple[list[str], int]:
    """Every level and column that is seen in one state only, and how many rows they decide."""
    frame, matrix, selected = frame[used].reset_index(drop=True), matrix[used], selected[used]
    found, decided = [], np.zeros(len(matrix), bool)
    for term, indices in spec.term_indices.items():
        if term.degree == 1 and columns.is_categorical(term.factors[0], frame):
            values = columns.values_of(term.factors[0], frame)
            shares = pd.Series(selected).groupby(values, observed=True).mean()
            levels = shares.index[shares % 1 == 0]
            if len(levels):
                found.append(
                    f"{term} at {len(levels)} of its {len(shares)} levels ({listing(levels, 50)})"
                )
                decided |= values.isin(levels).to_numpy()
            continue
        for j in indices:
            active = matrix[:, j] != 0
            if len(np.unique((matrix[active, j] > 0) == selected[active])) == 1:
                found.append(spec.column_names[j])
                decided |= active
    return found, int(decided.sum())


def _overlaps(signed: np.ndarray) -> bool:
    """Try to prove that there is no separation, far faster than a linear program can.

    Positive weights with sum_i w_i a_i = 0 are such a proof (Stiemke's lemma). Each Newton step
    of a logit gives weights p_i (1 - (1 - p_i) a_i'step) with that sum.
    """
    rows = np.linalg.qr(signed)[0]
    index = np.zeros(len(rows))
    for _ in range(_NEWTON_STEPS):
        miss = expit(-index)
        curvature = (rows.T * (miss * (1 - miss))) @ rows
        if np.linalg.eigvalsh(curvature)[0] < 1e-12:
            return False
        change = rows @ np.linalg.solve(curvature, miss @ rows)
        if ((1 - miss) * change).max() < 0.5:
            return True
        index += change
    return False


def _sparsest_direction(signed: np.ndarray) -> np.ndarray | None:
    """Minimise |b|_1 with a_i'b >= 0 and a mean of 1, adding rows only as they are violated."""
    from scipy.optimize import linprog

    n, k = signed.shape
    mean = signed.mean(axis=0)
    active = np.zeros(n, bool)
    active[:: max(1, n // _BATCH)] = True
    while True:
        rows = signed[active]
        solution = linprog(
            np.ones(2 * k),
            A_ub=np.hstack([-rows, rows]),
            b_ub=np.zeros(len(rows)),
            A_eq=[np.concatenate([mean, -mean])],
            b_eq=[1],
        )
        if not solution.success:
            return None
        direction = solution.x[:k] - solution.x[k:]
        margin = np.where(active, 0, signed @ direction)
        worst = np.argsort(margin)[:_BATCH]
        if margin[worst[0]] > -_SLACK:
            return direction
        active[worst[margin[worst] < 0]] = True
