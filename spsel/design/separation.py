"""Complete and quasi-complete separation, under which a probit has no finite estimate.

With a row a_i = ±x_i signed by the indicator, the data are separated if some direction b has
a_i'b >= 0 for all i and > 0 for some (Albert and Anderson 1984).

The indicator is the probit's left side, and a row's state is its value. A direction decides the
rows in which a_i'b > 0. Cuts are the thresholds of an ordered indicator.
"""

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from scipy.special import expit

from spsel._utils.messages import listing
from spsel.design.rank import independent, standardized
from spsel.formulas import columns

_NEWTON_STEPS = 16
_BATCH = 500  # the rows that the linear program takes on at a time
_SLACK = 1e-6  # what counts as 0 in its solution


def separating(matrix: np.ndarray, selected: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the positions of a few columns that together separate, and how many rows they decide.

    ``selected`` is each row's state: 0 or 1, or its level from 0 if the indicator is ordered.
    Without separation there are no positions, and the count is 0. With more than two levels, a row
    counts once for each adjacent cut at which it is decided.
    """
    n_columns = matrix.shape[1]
    n_levels = int(selected.max()) + 1
    if n_levels > 2:
        # A row lies above one cut and below the next, which makes two binary rows. Each cut but
        # the first gets a dummy.
        above = np.flatnonzero(selected > 0)
        below = np.flatnonzero(selected < n_levels - 1)
        cut = np.append(selected[above] - 1, selected[below])
        cut_dummies = cut[:, None] == np.arange(1, n_levels - 1)
        matrix = np.hstack([matrix[np.append(above, below)], cut_dummies])
        selected = np.arange(len(matrix)) < len(above)

    involved, decided = _separated(matrix, selected)
    return involved[involved < n_columns], int(decided.sum())


def undecided(matrix: np.ndarray, selected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the rows that no direction decides, and of the columns that those identify.

    A probit's likelihood is highest in the limit where the other rows are certain, and is then that
    of these rows and columns. The first column must be the intercept, and ``selected`` is 0 or 1.
    """
    rows = np.ones(len(matrix), bool)
    while len(np.unique(selected[rows])) == 2:
        # The test of rank needs as many rows as columns, and repeating them changes no rank.
        tall = np.tile(matrix[rows], (matrix.shape[1] // rows.sum() + 1, 1))
        identified = independent(tall)
        decided = _separated(matrix[np.ix_(rows, identified)], selected[rows])[1]
        if not decided.any():
            return rows, identified
        rows[rows] = ~decided
    return np.zeros(len(matrix), bool), np.zeros(matrix.shape[1], bool)


def _separated(matrix: np.ndarray, selected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of a few columns that separate two states, and the rows they decide."""
    signed = standardized(matrix) * (np.where(selected, 1, -1) * np.sqrt(len(matrix)))[:, None]
    direction = None if _overlaps(signed) else _sparsest_direction(signed)
    if direction is None:
        return np.zeros(0, int), np.zeros(len(matrix), bool)
    involved = np.flatnonzero(np.abs(direction) > _SLACK * np.abs(direction).max())
    return involved, signed @ direction > 10 * _SLACK


def beyond_limits(matrix: np.ndarray, open_ends: np.ndarray) -> tuple[np.ndarray, int]:
    """Return what `separating` does, for an outcome that is open at one end in some rows.

    ``open_ends`` is (2, rows), and says whether a row would fit best at -∞, and at +∞. Columns
    separate if they add up to 0 in the other rows, and in the open ones point to the open end. An
    open row is a censored one, or a count of 0. Nothing is found if the other rows are fewer than
    the columns.
    """
    is_open = open_ends.any(axis=0)
    no_separation = np.zeros(0, int), 0
    if not is_open.any() or (~is_open).sum() < matrix.shape[1]:
        return no_separation
    is_identified = independent(matrix[~is_open])
    if is_identified.all():
        return no_separation

    # Find the directions that leave the known rows unchanged, and try them on the open rows.
    scaled = matrix / np.abs(matrix).max(axis=0)
    known = scaled[~is_open]
    directions = np.eye(len(is_identified))[:, ~is_identified]
    directions[is_identified] = -np.linalg.lstsq(known[:, is_identified], known[:, ~is_identified])[
        0
    ]
    free = (scaled[is_open] @ directions).round(9)
    involved, decided = separating(free, open_ends[1, is_open])
    return np.flatnonzero((np.abs(directions[:, involved]) > _SLACK).any(axis=1)), decided


def one_sided(
    spec: ModelSpec, frame: pd.DataFrame, matrix: np.ndarray, selected: np.ndarray, used: np.ndarray
) -> tuple[list[str], int]:
    """Return each level and column that is seen in one state only, and how many rows they decide.

    They are described for a message. Only the ``used`` rows count. A numeric column is listed if
    its sign gives the state wherever it is not 0. ``matrix`` holds the columns that the formula's
    ``spec`` makes from ``frame``, and ``selected`` is a mask. A level is a category of a term.
    """
    frame = frame[used].reset_index(drop=True)
    matrix = matrix[used]
    selected = selected[used]

    descriptions = []
    decided = np.zeros(len(matrix), bool)
    for term, indices in spec.term_indices.items():
        if term.degree == 1 and columns.is_categorical(term.factors[0], frame):
            values = columns.values_of(term.factors[0], frame)
            shares = pd.Series(selected).groupby(values, observed=True).mean()
            levels = shares.index[shares % 1 == 0]
            if len(levels):
                descriptions.append(
                    f"{term} at {len(levels)} of its {len(shares)} levels ({listing(levels, 50)})"
                )
                decided |= values.isin(levels).to_numpy()
            continue
        for j in indices:
            active = matrix[:, j] != 0
            if len(np.unique((matrix[active, j] > 0) == selected[active])) == 1:
                descriptions.append(spec.column_names[j])
                decided |= active
    return descriptions, int(decided.sum())


def _overlaps(signed: np.ndarray) -> bool:
    """Return True if a few Newton steps prove that there is no separation. False proves nothing.

    This is far faster than a linear program. ``signed`` has the rows a_i. Positive weights with
    sum_i w_i a_i = 0 are such a proof (Stiemke's lemma). Each Newton step of a logit gives weights
    p_i (1 - (1 - p_i) a_i'step) with that sum, where p_i is the probability of the other state.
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
    """Return a separating direction b with few entries other than 0, or None if none is found.

    A linear program minimises |b|_1 subject to a_i'b >= 0, with a mean of 1 over the rows. Its
    variables are b's positive and negative parts, and rows are added only as they are violated.
    """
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
