"""The check ``curve``: whether the errors follow the square of a regressor.

Each continuous term of the outcome's formula is tested by itself, and in a switching regression in
each regime. A probit has no outcome, so its own terms are tested. The check reports the strongest
of these tests, with a p-value that allows for their number.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from spsel.design.design import Design
from spsel.design.system import Equation
from spsel.estimators.error_statistics import FEWEST_ROWS, candidates
from spsel.estimators.matrices import sum_by

_COLLINEAR = 1e-8  # a square is in the model already if the regressors leave this share of it


class Squares(NamedTuple):
    """The squares that a model lacks, each net of its equation's regressors."""

    terms: list[str]  # as a formula spells them
    columns: np.ndarray  # (rows, terms), which are 0 outside their equation's rows

    @classmethod
    def of(cls, design: Design, seen: np.ndarray) -> "Squares":
        """Return the squares of the design's continuous terms, in the rows that are ``seen``."""
        system = design.system
        offered = candidates(design, excluded=not system.outcomes)
        squares = dict(square for candidate in offered for square in list(candidate.items())[1:])
        terms: list[str] = []
        columns = [np.zeros((len(seen), 0))]
        for equation in system.outcomes or system.selections:
            rows = seen & equation.seen
            if not squares or rows.sum() < FEWEST_ROWS:
                continue
            raw = _standardised(np.hstack([square[rows] for square in squares.values()]))
            known = _standardised(_controls(equation, design)[rows])
            net = raw - known @ (np.linalg.pinv(known.T @ known, hermitian=True) @ (known.T @ raw))
            is_new = (net**2).mean(0) > _COLLINEAR
            terms += [term for term, new in zip(squares, is_new, strict=True) if new]
            columns.append(np.zeros((len(seen), is_new.sum())))
            columns[-1][rows] = net[:, is_new]
        return cls(terms, np.hstack(columns))

    def scores(self, errors: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
        """Return each square's z-score in each draw of the (draws, rows) ``errors``.

        They allow for unequal variances, and for dependence within any ``units``, which are codes.
        """
        if units is None:
            return errors @ self.columns / np.sqrt(errors**2 @ self.columns**2)
        sums = (sum_by(units, units.max() + 1, draw[:, None] * self.columns) for draw in errors)
        return np.array([by_unit.sum(0) / np.linalg.norm(by_unit, axis=0) for by_unit in sums])


def strongest(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the z-score of largest size along the last axis, and its two-sided p-value.

    The p-value is Šidák's, which allows for the number of scores however they are correlated.
    """
    place = np.abs(scores).argmax(axis=-1)
    z = np.take_along_axis(scores, place[..., None], axis=-1)[..., 0]
    alone = np.minimum(2 * special.ndtr(-np.abs(z)), 1 - 1e-16)
    return z, -np.expm1(scores.shape[-1] * np.log1p(-alone))


def _controls(equation: Equation, design: Design) -> np.ndarray:
    """Return the columns that are taken out of the squares, which the errors must not follow.

    They are the equation's regressors, with instruments in place of any that are endogenous.
    """
    if not design.system.endogenous:
        return equation.regressors
    sources = equation, *design.system.endogenous
    return np.hstack([source.regressors[:, source.exogenous] for source in sources])


def _standardised(columns: np.ndarray) -> np.ndarray:
    """Return the columns with a mean of 0 and a variance of 1, or as 0 if they are constant."""
    varies = np.ptp(columns, axis=0) > 1e-10 * np.abs(columns).max(axis=0)
    return (columns - columns.mean(0)) / np.where(varies, columns.std(0), np.inf)
