"""Centring of the outcome and the spread columns, which the terms for the level undo exactly.

It frees the default prior and the posterior mean from where the data's zero lies, and straightens
the ridge between rho and the intercept.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from spsel.design.intercept import Absorber, combination, local_absorber
from spsel.design.system import Equation

Values = TypeVar("Values", np.ndarray, Array)


class Centring(NamedTuple):
    """What was taken out of one equation, in the user's units. All 0 if it is not centred."""

    constant: np.ndarray  # (k,) the coefficients that make a column of ones
    levels: np.ndarray  # (k,) of the regressors; 0 for local ones
    absorber: Absorber
    response: float
    lagged: np.ndarray  # (k,) under a lag, those that make W times that column
    twice: np.ndarray  # (k,) those that make R W W 1, where R W 1 is the absorber + rho times that

    @property
    def is_level(self) -> np.ndarray:
        """(k,) whether a coefficient takes up some of what was taken out."""
        parts = self.constant, self.absorber.coef, self.lagged, self.twice
        return np.any(np.array(parts) != 0, axis=0)

    def restore(self, coef: Values, rho: Values) -> Values:
        """The user's coefficients from the centred ones, (..., k)."""
        return coef + self._offset(coef @ self.levels, rho)

    def remove(self, coef: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """The inverse of `restore`."""
        returning = self.absorber.coef @ self.levels + rho * (self.twice @ self.levels)
        level = coef @ self.levels / (1 - rho * returning)
        return coef - self._offset(level, rho)

    def without_intercept(self, coef: Values, rho: Values) -> tuple[Values, Values]:
        """The coefficients after v is shifted so that the first is 0, and that shift."""
        level = -coef[..., 0] / (1 - rho * self.lagged[0])
        return coef + level[..., None] * (self.constant - rho[..., None] * self.lagged), level

    def undone(self) -> "Centring":
        """Nothing is taken out."""
        return self._replace(levels=0 * self.levels, response=0.0)

    def _offset(self, level: Values, rho: Values) -> Values:
        spilt = level * rho / (1 - rho * self.absorber.eigenvalue)
        shape = (1,) * level.ndim + (-1,)
        in_constant = (self.response - level)[..., None] * self.constant.reshape(shape)
        in_sums = spilt[..., None] * self.absorber.coef.reshape(shape)
        in_sums = in_sums + (spilt * rho)[..., None] * self.twice.reshape(shape)
        return in_constant - in_sums - (rho * self.response)[..., None] * self.lagged.reshape(shape)


def no_centring(size: int) -> Centring:
    zeros = np.zeros(size)
    return Centring(zeros, zeros, Absorber(zeros, 0.0), 0.0, zeros, zeros)


def find_centring(equation: Equation) -> Centring:
    local, spread, seen = equation.local, equation.spread, equation.seen
    found, padding = no_centring(len(equation.names)), (0, spread.shape[1])
    level = equation.observation.level_and_scale()[0]
    if equation.lag:
        return _under_lag(equation, level)
    constant = combination(local[seen], np.ones(seen.sum()))
    if constant is None:
        return found
    found = found._replace(constant=np.pad(constant, padding), response=level)
    levels = np.append(np.zeros(local.shape[1]), spread.mean(0))
    if equation.row_sum_power == 2:
        return _with_local_sums(equation, found._replace(levels=levels))
    if equation.row_sum is not None:
        levels[-1] = min(levels[-1], equation.radius)  # so that 1 - rho level is never 0
        return found._replace(levels=levels, absorber=Absorber(np.eye(len(levels))[-1], 0.0))
    absorber = local_absorber(local, equation.weights, seen) if spread.size else None
    if absorber is None:
        return found
    absorber = absorber._replace(coef=np.pad(absorber.coef, padding))
    return found._replace(levels=levels, absorber=absorber)


def _with_local_sums(equation: Equation, centring: Centring) -> Centring:
    """R W 1 = W 1 + rho R W W 1, of which the first is local and the second is the last column."""
    assert equation.weights is not None
    sums, local = equation.weights.sum(axis=1), equation.local
    size = np.linalg.norm(local, axis=0) + 1e-300
    shares = np.linalg.lstsq(local / size, sums)[0]
    coef = np.where(np.abs(shares) > 1e-9 * np.linalg.norm(sums), shares / size, 0.0)
    if np.abs(local @ coef - sums).max() > 1e-8 * sums.max():  # it takes the fixed effects too
        return centring._replace(levels=0 * centring.levels)
    levels = centring.levels.copy()
    levels[-1] = min(levels[-1], equation.radius**2)  # so that 1 - rho² level is never 0
    absorber = Absorber(np.pad(coef, (0, len(levels) - len(coef))), 0.0)
    return centring._replace(levels=levels, absorber=absorber, twice=np.eye(len(levels))[-1])


def _under_lag(equation: Equation, level: float) -> Centring:
    """A (v - level) lacks level (1 - rho W 1), and both columns are among the regressors."""
    assert equation.weights is not None
    spread, found = equation.spread, no_centring(len(equation.names))
    if (constant := combination(spread, np.ones(len(spread)))) is None:
        return found
    sums, spread = equation.weights.sum(axis=1)[equation.known], spread[equation.known]
    size = np.linalg.norm(spread, axis=0) + 1e-300
    lagged = sums.mean() * constant
    if np.ptp(sums) > 1e-12 * sums.mean():
        lagged += np.linalg.lstsq(spread / size, sums - sums.mean())[0] / size
    return found._replace(constant=constant, response=level, lagged=lagged)
