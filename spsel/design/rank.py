"""Which columns are collinear, judged alike in any units."""

from collections.abc import Sequence

import numpy as np

from spsel._utils.exceptions import InputError
from spsel.design.effects import FixedEffects

_TOLERANCE = 1e-7  # R's; it also catches an exact sum that was stored in single precision
_ROUNDING = 1e-12
_SINGLE = float(np.finfo(np.float32).eps)
_ABSORBED = 1e-6  # of a column's spread: more than a logarithm keeps of single precision's rounding


def standardized(matrix: np.ndarray) -> np.ndarray:
    """Columns of unit length with the same span: centred too, if the first is an intercept."""
    peak = np.abs(matrix).max(axis=0)
    result = matrix / np.where(peak > 0, peak, 1)
    floor = _ROUNDING * np.sqrt(len(matrix))
    if has_intercept(matrix):
        result[:, 1:] -= result[:, 1:].mean(axis=0)
    length = np.linalg.norm(result, axis=0)
    return result / np.where(length > floor, length, np.inf)


def has_intercept(matrix: np.ndarray) -> bool:
    return bool(matrix[0, 0] != 0 and (matrix[:, 0] == matrix[0, 0]).all())


def _storage_error(matrix: np.ndarray) -> np.ndarray:
    """For each column that was stored in single precision, the length of its rounding."""
    with np.errstate(over="ignore", invalid="ignore"):
        is_single = (matrix == matrix.astype(np.float32)).all(axis=0)
        # Whole numbers, halves and the like are exact in any precision.
        is_rounded = (matrix * 256 % 1).any(axis=0)
    return _SINGLE * np.linalg.norm(np.where(is_single & is_rounded, matrix, 0.0), axis=0)


def independent(matrix: np.ndarray) -> np.ndarray:
    """Whether each column adds to the span of the independent columns before it."""
    triangle = np.asarray(np.linalg.qr(standardized(matrix), mode="r"))
    # Uncentred, a calendar year and its square are close to collinear, but usable.
    tolerance = _TOLERANCE if has_intercept(matrix) else _TOLERANCE / 100
    noise = _storage_error(matrix)
    if noise.any():
        spread = matrix - has_intercept(matrix) * matrix.mean(axis=0)
        noise[0] = 0.0
        noise /= np.maximum(np.linalg.norm(spread, axis=0), 1e-300)
    basis = np.zeros_like(triangle)
    for j, vector in enumerate(triangle.T):
        for _ in range(2):  # the second pass removes the rounding of the first
            vector = vector - basis[:, :j] @ (vector @ basis[:, :j])
        length = np.linalg.norm(vector)
        if length > max(tolerance, noise[j]):
            basis[:, j] = vector / length
    return np.asarray(basis.any(axis=0))


def within(matrix: np.ndarray, effects: FixedEffects) -> np.ndarray:
    """What fixed effects leave of the columns after the first, which is an intercept."""
    if not effects:
        return matrix
    rows = effects.informative
    centred = np.where(rows[:, None], matrix[:, 1:] - matrix[rows, 1:].mean(0), 0.0)
    left = rows[:, None] * effects.projector.residuals(centred)
    noise = np.maximum(
        _ABSORBED * np.linalg.norm(centred, axis=0), _storage_error(matrix[rows, 1:])
    )
    is_left = np.linalg.norm(left, axis=0) > noise
    return np.column_stack([matrix[:, 0], left * is_left])


def partners(matrix: np.ndarray, names: Sequence[str]) -> list[str]:
    """The columns that the last one is made of."""
    scaled = standardized(matrix)
    shares = np.abs(np.linalg.lstsq(scaled[:, :-1], scaled[:, -1])[0])
    return [name for name, share in zip(names, shares, strict=False) if share > 1e-6]


def check_rank(
    matrix: np.ndarray, names: Sequence[str], where: str, treatment: str | None = None
) -> None:
    """Refuse collinear columns, naming the first set of them."""
    keep = independent(matrix)
    if keep.all():
        return
    j = int(keep.argmin())
    found = partners(matrix[:, : j + 1], names)
    fault = f"is collinear with {', '.join(found[:8])}" if found else "is constant"
    others = [name for name, kept in zip(names, keep, strict=True) if not kept][1:]
    others = [name for name in others if name != treatment][:8]
    also = f" Also collinear: {', '.join(others)}." if others else ""
    if names[j] == treatment:
        raise InputError(
            f"{where}, the treatment {treatment} {fault}{' and more' * (len(found) > 8)}. The "
            "model adds the treatment itself, so drop one of those columns, as by merging a level "
            f"with the base. Write the rest as interactions, such as {treatment}:x, if they change "
            f"with the treatment.{also}"
        )
    raise InputError(f"{where}, {names[j]} {fault}. Remove it from the formula.{also}")
