"""The maximum of a likelihood among the parameters that give a curved function one value.

An example is tau, which is σ × tanh(angle) in the likelihood's parameters. The points with that
value form a *surface*. The search moves in a plane that touches the surface, and each of its points
stands for the point of the surface that lies straight above it. The *loss* is minus the mean log
likelihood.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from spsel.estimators.optimize import ByRow, Objective, Optimum, maximize

_MOST_STEPS = 12  # of Newton's method on the way from the plane to the surface
_NEAR = 1e-11  # a shorter step has reached the surface
_NUDGE = 1e-5  # in a parameter, to see how the function's gradient turns

Function = Callable[[Optimum], tuple[float, np.ndarray]]  # its value at a point, and its gradient


def maximize_on_surface(
    objective: Objective, start: Optimum, function: Function, plane: np.ndarray, tolerance: float
) -> Optimum:
    """Maximise the likelihood while ``function`` keeps the value that it has at the ``start``.

    The orthonormal columns of ``plane`` span the free directions that are orthogonal to the
    function's gradient there. ``tolerance`` is as for `maximize`.
    """
    on_surface: Any = _OnSurface(objective, start, function)
    in_plane = maximize(on_surface, start, plane, tolerance)
    fit = on_surface.lifted(in_plane)
    if fit is None or not np.isfinite(in_plane.loss):
        return in_plane._replace(loss=np.inf)
    expanded = on_surface.expanded
    gradient = expanded.gradient + expanded.hessian @ (fit.params - expanded.params)
    return fit._replace(gradient=gradient, hessian=expanded.hessian, response=expanded.response)


class _OnSurface:
    """The loss on the surface, as a function of the points in the plane that `maximize` can search.

    ``expanded`` is the point of the surface at which the loss was last expanded.
    """

    def __init__(self, objective: Objective, start: Optimum, function: Function) -> None:
        self._objective = objective
        self._function = function
        self._value, gradient = function(start)
        self._normal = gradient / np.linalg.norm(gradient)
        self.expanded = start
        self.tolerance = objective.tolerance
        self.roughness = objective.roughness
        self.patience = objective.patience

    def lifted(self, at: Optimum) -> Optimum | None:
        """Return the point of the surface above a point of the plane, or None if none is found."""
        for _ in range(_MOST_STEPS):
            value, gradient = self._function(at)
            slope = gradient @ self._normal
            if not slope > 0:
                return None
            distance = np.clip((self._value - value) / slope, -1, 1)
            if abs(distance) < _NEAR:
                return at
            at = at._replace(params=at.params + distance * self._normal)
        return None

    def by_row(self, at: Optimum) -> ByRow:
        """Return the loss and its derivatives by row, on the surface above this point."""
        lifted = self.lifted(at)
        if lifted is None:
            return ByRow(np.inf, np.zeros(0), np.zeros(0))
        return self._objective.by_row(lifted)

    def expand(self, at: Optimum, by_row: ByRow) -> tuple[Optimum, np.ndarray, float]:
        """Return what `Objective.expand` does, with the derivatives taken along the surface."""
        fit, effects_step, decrement = self._objective.expand(self.lifted(at) or at, by_row)
        self.expanded = fit
        gradient = self._function(fit)[1]
        slope = gradient @ self._normal
        along = np.eye(len(gradient)) - np.outer(self._normal, gradient) / slope
        multiplier = fit.gradient @ self._normal / slope
        hessian = fit.hessian - multiplier * self._turning(fit, gradient)
        in_plane = fit._replace(
            params=at.params,
            gradient=along.T @ fit.gradient,
            hessian=along.T @ hessian @ along,
            response=fit.response @ along,
        )
        return in_plane, effects_step, decrement

    def _turning(self, at: Optimum, gradient: np.ndarray) -> np.ndarray:
        """Return the function's second derivatives, roughly. They only steer the search."""
        turning = np.zeros((len(gradient),) * 2)
        for j in np.flatnonzero(self._normal):
            nudged = at._replace(params=at.params + _NUDGE * (np.arange(len(gradient)) == j))
            turning[j] = (self._function(nudged)[1] - gradient) / _NUDGE
        return (turning + turning.T) / 2
