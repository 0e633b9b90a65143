"""The profiles of many coefficients, from one trace of the errors' correlation.

What bends a selection model's likelihood is the correlation r. With r held it is close to a
parabola, so holding a coefficient at b as well raises the loss to

    rise(r) + (b - best(r))² / (2 width(r)),

where best(r) is the coefficient's best value and width(r) its entry in the inverse Hessian. The
coefficient's profile is the least of that over r: the lower envelope of these parabolas.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_PIECES = 16  # straight ones, between two points of the trace
_ROOTS = np.array([0.04, 0.08, 0.125, 0.17, 0.21, 0.25, 0.3, 0.35, 0.42, 0.5, 0.65, 0.8, 1.0])


@dataclass(frozen=True, eq=False)
class Ridge:
    """The best fits at rising values of one parameter. Slopes are in that parameter."""

    held: np.ndarray  # (points,)
    rise: np.ndarray  # (points,) of the loss above its least
    rise_slope: np.ndarray
    best: np.ndarray  # (points, reported values)
    best_slope: np.ndarray
    width: np.ndarray  # (points, reported values)

    @cached_property
    def _fine(self) -> np.ndarray:
        count = len(self.held)
        places = np.arange((count - 1) * _PIECES + 1) / _PIECES
        return np.interp(places, np.arange(count), self.held)

    def _between(self, heights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        from scipy.interpolate import CubicHermiteSpline  # slow to load

        return CubicHermiteSpline(self.held, heights, slopes)(self._fine)

    def table(self, j: int, scale: float, reach: float) -> dict[str, list[float]]:
        """The profile of the j-th value, whose statistic is ``scale`` times the loss's rise.

        It is given at 0, along the ridge, and where its root reaches shares of ``reach``.
        """
        ratio = scale * np.maximum(self._between(self.rise, self.rise_slope), 0)
        best = self._between(self.best[:, j], self.best_slope[:, j])
        variance = 2 * np.exp(np.interp(self._fine, self.held, np.log(self.width[:, j]))) / scale

        room = (reach * _ROOTS[:, None]) ** 2 - ratio
        half = np.where(room >= 0, np.sqrt(np.abs(room) * variance), -np.inf)
        ends = np.append((best - half).min(axis=1), (best + half).max(axis=1))
        values = np.unique([*ends[np.isfinite(ends)], *self.best[:, j], 0.0])

        # Within a straight piece the nearest point has a closed form.
        variance = (variance[1:] + variance[:-1]) / 2
        move = np.diff(best)
        gap = values[:, None] - best[:-1]
        pull = gap * move - np.diff(ratio) * variance / 2
        share = np.clip(pull, 0, move**2) / np.maximum(move**2, np.finfo(float).tiny)
        gap = gap - share * move
        statistics = ratio[:-1] + share * np.diff(ratio) + gap**2 / variance
        nearest = np.arange(len(values)), statistics.argmin(axis=1)
        return {
            "value": values.tolist(),
            "statistic": statistics[nearest].tolist(),
            "slope": (2 * gap / variance)[nearest].tolist(),
        }
