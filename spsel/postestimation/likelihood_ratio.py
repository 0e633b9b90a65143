"""Intervals and tests from the profiles of a likelihood, which a fit keeps as tables."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spsel.design.parameters import REAL
from spsel.design.roles import Label
from spsel.estimators.estimate import Estimate


@dataclass(frozen=True, eq=False)
class Profile:
    """The likelihood ratio statistic of one parameter, and its slope, at rising values.

    Between the values it is Hermite's cubic. Beyond them it stays at its last height.
    """

    values: np.ndarray
    statistics: np.ndarray
    slopes: np.ndarray

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicHermiteSpline  # slow to load

        return CubicHermiteSpline(self.values, self.statistics, self.slopes, extrapolate=False)

    def reaches(self, value: float) -> bool:
        """Whether the table goes as far as this value. If not, `statistic` is a lower bound."""
        return bool(self.values[0] <= value <= self.values[-1])

    def statistic(self, value: float) -> float:
        """Of the hypothesis that the parameter has this value."""
        return max(float(self._spline(np.clip(value, self.values[0], self.values[-1]))), 0.0)

    def limits(self, critical: float, support: tuple[float, float] = REAL) -> np.ndarray:
        """The least and the greatest value at which the statistic's root is within ``critical``."""
        crossings = self._spline.solve(critical**2)
        is_open = self.statistics[[0, -1]] <= critical**2
        ends = np.append(crossings, np.array(support)[is_open])
        return np.array([ends.min(), ends.max()])

    def gap(self, critical: float) -> np.ndarray | None:
        """The ends of a stretch within the `limits` that is rejected, between two peaks."""
        crossings = self._spline.solve(critical**2)
        lower, upper = self.limits(critical)
        inner = crossings[(crossings > lower) & (crossings < upper)]
        return inner[:2] if len(inner) > 1 else None


def profiles_of(estimate: Estimate) -> dict[Label, Profile]:
    """Those of the parameters whose interval and p-value are the likelihood ratio's."""
    tables: Any = estimate.details.get("likelihood_profiles", {})
    return {
        (block, term): Profile(*(np.array(table[name]) for name in ("value", "statistic", "slope")))
        for block, terms in tables.items()
        for term, table in terms.items()
    }
