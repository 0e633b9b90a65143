"""Tests of which columns are collinear, which give the same answer in any units.

``effects`` are an equation's fixed effects. A row is informative if its left side is observed and
none of its fixed effects is infinite, as one is in a probit where all rows of a category are 1.
"""

from collections.abc import Sequence

import numpy as np

from spsel._utils.exceptions import InputError
from spsel.design.effects import FixedEffects
from spsel.design.system import Equation

_TOLERANCE = 1e-7  # R's; it also catches an exact sum that was stored in single precision
_ROUNDING = 1e-12  # a column that varies by less than this share of its largest value is constant
_SINGLE = float(np.finfo(np.float32).eps)
_ABSORBED = 1e-6  # of a column's spread: more than a logarithm keeps of single precision's rounding
_MOST_NAMED = 8  # columns in one list of a message


def standardized(matrix: np.ndarray) -> np.ndarray:
    """Return columns of unit length with the same span, centred too if the first is an intercept.

    A column of which only rounding is left becomes 0.
    """
    peak = np.abs(matrix).max(axis=0)
    result = matrix / np.where(peak > 0, peak, 1)
    floor = _ROUNDING * np.sqrt(len(matrix))
    if has_intercept(matrix):
        result[:, 1:] -= result[:, 1:].mean(axis=0)
    length = np.linalg.norm(result, axis=0)
    return result / np.where(length > floor, length, np.inf)


def has_intercept(matrix: np.ndarray) -> bool:
    """Return whether the first column is a constant other than 0."""
    return bool(matrix[0, 0] != 0 and (matrix[:, 0] == matrix[0, 0]).all())


def _storage_error(matrix: np.ndarray) -> np.ndarray:
    """Return the length of each column's rounding if it was stored in single precision, else 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        is_single = (matrix == matrix.astype(np.float32)).all(axis=0)
        single = matrix[:, is_single]
        # Whole numbers, halves and the like are exact in any precision.
        is_rounded = (single * 256 % 1).any(axis=0)
    error = np.zeros(matrix.shape[1])
    error[is_single] = _SINGLE * np.linalg.norm(np.where(is_rounded, single, 0.0), axis=0)
    return error


def independent(matrix: np.ndarray) -> np.ndarray:
    """Return whether each column adds to the span of the independent columns before it."""
    matrix = np.asfortranarray(matrix)  # in which order NumPy sums a few long columns far faster
    triangle = np.asarray(np.linalg.qr(standardized(matrix), mode="r"))
    # Uncentred, a calendar year and its square are close to collinear, but usable.
    tolerance = _TOLERANCE if has_intercept(matrix) else _TOLERANCE / 100
    noise = _storage_error(matrix)
    if noise.any():
        spread = matrix - has_intercept(matrix) * matrix.mean(axis=0)
        noise[0] = 0.0
        noise /= np.maximum(np.linalg.norm(spread, axis=0), 1e-300)

    # Gram-Schmidt on the triangle, whose columns have the same angles as the standardised ones.
    basis = np.zeros_like(triangle)
    for j, vector in enumerate(triangle.T):
        for _ in range(2):  # the second pass removes the rounding of the first
            vector = vector - basis[:, :j] @ (vector @ basis[:, :j])
        length = np.linalg.norm(vector)
        if length > max(tolerance, noise[j]):
            basis[:, j] = vector / length
    return np.asarray(basis.any(axis=0))


def within(matrix: np.ndarray, effects: FixedEffects) -> np.ndarray:
    """Return the matrix with the fixed effects projected out of all but its first column.

    That column must be an intercept. If there are effects, the others are 0 in rows that are not
    informative, and throughout where the effects leave only rounding of them. Without effects the
    matrix is returned as it is.
    """
    if not effects:
        return matrix
    rows = effects.informative
    centred = np.where(rows[:, None], matrix[:, 1:] - matrix[rows, 1:].mean(0), 0.0)
    residuals = rows[:, None] * effects.projector.residuals(centred)
    noise = np.maximum(
        _ABSORBED * np.linalg.norm(centred, axis=0), _storage_error(matrix[rows, 1:])
    )
    is_left = np.linalg.norm(residuals, axis=0) > noise
    return np.column_stack([matrix[:, 0], residuals * is_left])


def partners(matrix: np.ndarray, names: Sequence[str]) -> list[str]:
    """Return the names of the earlier columns that the last one is a combination of."""
    scaled = standardized(matrix)
    shares = np.abs(np.linalg.lstsq(scaled[:, :-1], scaled[:, -1])[0])
    return [name for name, share in zip(names, shares, strict=False) if share > 1e-6]


def check_rank(
    matrix: np.ndarray, names: Sequence[str], where: str, treatment: str | None = None
) -> None:
    """Refuse collinear columns, naming the first set of them.

    ``where`` opens the message. ``treatment`` names the column that the model added itself, which
    the user cannot be told to remove.
    """
    keep = independent(matrix)
    if keep.all():
        return

    j = int(keep.argmin())
    sources = partners(matrix[:, : j + 1], names)
    fault = f"is collinear with {', '.join(sources[:_MOST_NAMED])}" if sources else "is constant"
    others = [name for name, kept in zip(names, keep, strict=True) if not kept][1:]
    others = [name for name in others if name != treatment][:_MOST_NAMED]
    also = f" Also collinear: {', '.join(others)}." if others else ""
    if names[j] == treatment:
        more = " and more" if len(sources) > _MOST_NAMED else ""
        raise InputError(
            f"{where}, the treatment {treatment} {fault}{more}. The "
            "model adds the treatment itself, so drop one of those columns, as by merging a level "
            f"with the base. Write the rest as interactions, such as {treatment}:x, if they change "
            f"with the treatment.{also}"
        )
    raise InputError(f"{where}, {names[j]} {fault}. Remove it from the formula.{also}")


def new_directions(outcome: Equation, extra: np.ndarray) -> int:
    """Count the dimensions that the columns ``extra`` add to an outcome equation, in its rows.

    They are counted beyond a constant, its exogenous columns, its unit means and its fixed effects.
    """
    exogenous = outcome.columns[:, outcome.exogenous[: outcome.columns.shape[1]]]
    spanned = np.hstack([np.ones((len(exogenous), 1)), exogenous, outcome.means])
    combined = within(np.hstack([spanned, extra]), outcome.effects)[outcome.seen]
    return int(independent(combined)[spanned.shape[1] :].sum())
