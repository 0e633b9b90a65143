"""The profiles of many coefficients, from one trace of the errors' correlation.

What bends a selection model's likelihood is the correlation r. With r held it is close to a
parabola, so holding a coefficient at b as well raises the loss to

    rise(r) + (b - best(r))² / (2 width(r)),

where best(r) is the coefficient's best value and width(r) its entry in the inverse Hessian. The
coefficient's profile is the least of that over r: the lower envelope of these parabolas.

A "trace" is a series of fits, each of which holds r at one value. The loss is minus the mean log
likelihood, and rise(r) is its height above its minimum.

The *ridge* is the path of the best values along the trace. The *reach* is the square root of the
likelihood ratio statistic up to which a profile is tabulated.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_PIECES = 16  # straight pieces between two points of the trace
# A profile is tabulated where its statistic's square root is at these shares of the reach.
_ROOTS = np.array([0.04, 0.08, 0.125, 0.17, 0.21, 0.25, 0.3, 0.35, 0.42, 0.5, 0.65, 0.8, 1.0])


@dataclass(frozen=True, eq=False)
class TracedFits:
    """The best fits at rising values of one held parameter. Slopes are in that parameter."""

    held: np.ndarray  # (points,) the values of the held parameter
    rise: np.ndarray  # (points,) the loss above its least
    rise_slope: np.ndarray  # (points,)
    best: np.ndarray  # (points, reported values) the estimates in each fit
    best_slope: np.ndarray  # (points, reported values)
    width: np.ndarray  # (points, reported values) their entries in the inverse Hessian

    @cached_property
    def _fine_grid(self) -> np.ndarray:
        """The held values, with each gap between them cut into `_PIECES` equal pieces."""
        count = len(self.held)
        places = np.arange((count - 1) * _PIECES + 1) / _PIECES
        return np.interp(places, np.arange(count), self.held)

    def _interpolated(self, heights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return a curve on the fine grid, from its heights and slopes at the trace's points."""
        from scipy.interpolate import CubicHermiteSpline  # slow to load

        return CubicHermiteSpline(self.held, heights, slopes)(self._fine_grid)

    def table(self, j: int, scale: float, reach: float) -> dict[str, list[float]]:
        """Return the profile of the j-th reported value, as columns: value, statistic and slope.

        The statistic is ``scale`` times the loss's rise. It is given at 0, at the best values along
        the ridge, and where its square root reaches certain shares of ``reach``.
        """
        # At each point of the grid, the parabola is ratio + (b - best)² / variance.
        ratio = scale * np.maximum(self._interpolated(self.rise, self.rise_slope), 0)
        best = self._interpolated(self.best[:, j], self.best_slope[:, j])
        log_width = np.interp(self._fine_grid, self.held, np.log(self.width[:, j]))
        variance = 2 * np.exp(log_width) / scale

        # Find the outermost values at which some parabola reaches each wanted height.
        room = (reach * _ROOTS[:, None]) ** 2 - ratio
        half_width = np.where(room >= 0, np.sqrt(np.abs(room) * variance), -np.inf)
        ends = np.append((best - half_width).min(axis=1), (best + half_width).max(axis=1))
        values = np.unique([*ends[np.isfinite(ends)], *self.best[:, j], 0.0])

        # Within a straight piece, the point with the least statistic has a closed form.
        # ``share`` is how far along the piece it lies. The arrays are (values, pieces).
        piece_variance = (variance[1:] + variance[:-1]) / 2
        move = np.diff(best)
        gap_at_start = values[:, None] - best[:-1]
        pull = gap_at_start * move - np.diff(ratio) * piece_variance / 2
        share = np.clip(pull, 0, move**2) / np.maximum(move**2, np.finfo(float).tiny)
        gap = gap_at_start - share * move
        statistics = ratio[:-1] + share * np.diff(ratio) + gap**2 / piece_variance

        lowest = np.arange(len(values)), statistics.argmin(axis=1)
        return {
            "value": values.tolist(),
            "statistic": statistics[lowest].tolist(),
            "slope": (2 * gap / piece_variance)[lowest].tolist(),
        }
