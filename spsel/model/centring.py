"""Centring of an equation's left side and spread columns, which its coefficients undo exactly.

An equation has *local* columns, which act on their own row, and *spread* columns, which reach the
index through R = (I - rho W)⁻¹. A constant c in a spread column adds c R 1 = c (1 + rho R W 1) to
the index. The intercept takes up the first part, and an `Absorber` the second. Those coefficients
are said to set the *level*. v is the equation's latent value.

Centring frees the default prior and the posterior mean from where the data's zero lies, and
straightens the ridge between rho and the intercept.

Under a *lag* the equation is (I - rho W) v = X beta + error, so all its columns spread. An
`Absorber` holds the coefficients for which R W 1 = regressors @ coef / (1 - rho eigenvalue). A row
is *seen* if its left side is observed.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from spsel.design.intercept import Absorber, combination, local_absorber
from spsel.design.system import Equation

AnyArray = TypeVar("AnyArray", np.ndarray, Array)


class Centring(NamedTuple):
    """What was taken out of one equation, in the user's units, and how to put it back.

    ``levels`` and ``response`` are 0 if the equation is not centred.
    """

    constant: np.ndarray  # (k,) the coefficients that make a column of ones
    levels: np.ndarray  # (k,) what was taken from each regressor; 0 for local ones
    absorber: Absorber  # the coefficients that make R W 1
    response: float  # what was taken from the left side
    lagged: np.ndarray  # (k,) under a lag, the coefficients that make W 1
    twice: np.ndarray  # (k,) those that make R W W 1, where R W 1 is the absorber + rho times that

    @property
    def is_level(self) -> np.ndarray:
        """(k,) whether each coefficient takes up some of what was taken out."""
        parts = self.constant, self.absorber.coef, self.lagged, self.twice
        return np.any(np.array(parts) != 0, axis=0)

    def restore(self, coef: AnyArray, rho: AnyArray) -> AnyArray:
        """Return the user's coefficients from those of the centred data, (..., k)."""
        return coef + self._offset(coef @ self.levels, rho)

    def remove(self, coef: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """Return the centred data's coefficients from the user's: the inverse of `restore`."""
        # The absorbing columns may be centred themselves, so the offset feeds back into the level.
        feedback = self.absorber.coef @ self.levels + rho * (self.twice @ self.levels)
        level = coef @ self.levels / (1 - rho * feedback)
        return coef - self._offset(level, rho)

    def without_intercept(self, coef: AnyArray, rho: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Shift v so that the first coefficient is 0. Return the new coefficients and the shift.

        The first coefficient is the intercept. An ordered equation reports it in its thresholds,
        which must move by the same shift as v.
        """
        shift = -coef[..., 0] / (1 - rho * self.lagged[0])
        return coef + shift[..., None] * (self.constant - rho[..., None] * self.lagged), shift

    def undone(self) -> "Centring":
        """Return a centring that takes nothing out, but still knows which terms set the level."""
        return self._replace(levels=0 * self.levels, response=0.0)

    def _offset(self, level: AnyArray, rho: AnyArray) -> AnyArray:
        """Return the user's coefficients less the centred ones, (..., k).

        ``level`` is the product of the centred coefficients and ``levels``.
        """
        spilt = level * rho / (1 - rho * self.absorber.eigenvalue)
        shape = (1,) * level.ndim + (-1,)
        in_constant = (self.response - level)[..., None] * self.constant.reshape(shape)
        in_sums = spilt[..., None] * self.absorber.coef.reshape(shape)
        in_sums = in_sums + (spilt * rho)[..., None] * self.twice.reshape(shape)
        return in_constant - in_sums - (rho * self.response)[..., None] * self.lagged.reshape(shape)


def no_centring(size: int) -> Centring:
    """Return the centring that leaves an equation with ``size`` coefficients as it is."""
    zeros = np.zeros(size)
    return Centring(zeros, zeros, Absorber(zeros, 0.0), 0.0, zeros, zeros)


def find_centring(equation: Equation) -> Centring:
    """Return as much centring as the equation's coefficients can undo exactly.

    The left side needs columns that make a constant. The spread columns also need some that make
    R W 1. Under a lag, only the left side is centred.
    """
    local = equation.local
    spread = equation.spread
    seen = equation.seen
    uncentred = no_centring(len(equation.names))
    padding = (0, spread.shape[1])  # from the local coefficients to all
    response_level = equation.observation.level_and_scale()[0]
    if equation.lag:
        return _under_lag(equation, response_level)

    constant = combination(local[seen], np.ones(seen.sum()))
    if constant is None:
        return uncentred
    centring = uncentred._replace(constant=np.pad(constant, padding), response=response_level)

    levels = np.append(np.zeros(local.shape[1]), spread.mean(0))
    if equation.row_sum_power == 2:
        return _with_local_sums(equation, centring._replace(levels=levels))
    if equation.row_sum is not None:  # the last column is W 1
        levels[-1] = min(levels[-1], equation.radius)  # so that 1 - rho level is never 0
        return centring._replace(levels=levels, absorber=Absorber(np.eye(len(levels))[-1], 0.0))

    absorber = local_absorber(local, equation.weights, seen) if spread.size else None
    if absorber is None:
        return centring
    absorber = absorber._replace(coef=np.pad(absorber.coef, padding))
    return centring._replace(levels=levels, absorber=absorber)


def _with_local_sums(equation: Equation, centring: Centring) -> Centring:
    """Complete the centring of an equation whose local columns make W 1.

    Then R W 1 = W 1 + rho R W W 1, of which the first is local and the second is the last column.

    If the local columns do not make W 1 after all, no regressor is centred.
    """
    assert equation.weights is not None
    sums = equation.weights.sum(axis=1)
    local = equation.local
    norms = np.linalg.norm(local, axis=0) + 1e-300
    scaled_coef = np.linalg.lstsq(local / norms, sums)[0]
    coef = np.where(np.abs(scaled_coef) > 1e-9 * np.linalg.norm(sums), scaled_coef / norms, 0.0)
    if np.abs(local @ coef - sums).max() > 1e-8 * sums.max():  # W 1 needs the fixed effects too
        return centring._replace(levels=0 * centring.levels)

    levels = centring.levels.copy()
    levels[-1] = min(levels[-1], equation.radius**2)  # so that 1 - rho² level is never 0
    absorber = Absorber(np.pad(coef, (0, len(levels) - len(coef))), 0.0)
    return centring._replace(levels=levels, absorber=absorber, twice=np.eye(len(levels))[-1])


def _under_lag(equation: Equation, level: float) -> Centring:
    """Return the centring that takes ``level`` from the left side of an equation with a lag.

    That takes level (1 - rho W 1) from (I - rho W) v, and the regressors make both 1 and W 1.

    If no columns make a constant, nothing is taken out.
    """
    assert equation.weights is not None
    spread = equation.spread
    uncentred = no_centring(len(equation.names))
    constant = combination(spread, np.ones(len(spread)))
    if constant is None:
        return uncentred

    sums = equation.weights.sum(axis=1)[equation.known]
    spread = spread[equation.known]
    norms = np.linalg.norm(spread, axis=0) + 1e-300
    lagged = sums.mean() * constant
    if np.ptp(sums) > 1e-12 * sums.mean():
        lagged += np.linalg.lstsq(spread / norms, sums - sums.mean())[0] / norms
    return uncentred._replace(constant=constant, response=level, lagged=lagged)
