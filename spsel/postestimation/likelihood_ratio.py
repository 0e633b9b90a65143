"""Intervals and tests from the profiles of a likelihood, which a fit keeps as tables.

A parameter's profile gives, for each value, the likelihood ratio statistic of the hypothesis that
the parameter has that value. Its interval holds the values that this test does not reject.

``critical`` is the critical value of a normal or t statistic, such as 1.96. A *label* is a
parameter's block, such as "outcome", and its term.
"""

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

    Between the values it is interpolated by Hermite's cubic. Beyond them it stays at its last
    height.
    """

    values: np.ndarray
    statistics: np.ndarray
    slopes: np.ndarray

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicHermiteSpline  # slow to load

        return CubicHermiteSpline(self.values, self.statistics, self.slopes, extrapolate=False)

    def reaches(self, value: float) -> bool:
        """Return whether the table extends to this value. If not, `statistic` is a lower bound."""
        return bool(self.values[0] <= value <= self.values[-1])

    def statistic(self, value: float) -> float:
        """Return the statistic of the hypothesis that the parameter has this value."""
        return max(float(self._spline(np.clip(value, self.values[0], self.values[-1]))), 0.0)

    def limits(self, critical: float, support: tuple[float, float] = REAL) -> np.ndarray:
        """Return the least and the greatest value whose statistic is within ``critical`` squared.

        If the table ends before the statistic gets that high, the limit is that end of ``support``.
        """
        crossings = self._spline.solve(critical**2)
        is_open = self.statistics[[0, -1]] <= critical**2
        ends = np.append(crossings, np.array(support)[is_open])
        return np.array([ends.min(), ends.max()])

    def gap(self, critical: float) -> np.ndarray | None:
        """Return the ends of the first rejected stretch within the `limits`, or else None.

        Such a stretch lies between two peaks of the likelihood.
        """
        crossings = self._spline.solve(critical**2)
        lower, upper = self.limits(critical)
        inner = crossings[(crossings > lower) & (crossings < upper)]
        return inner[:2] if len(inner) > 1 else None


def profiles_of(estimate: Estimate) -> dict[Label, Profile]:
    """Return the profiles that a fit keeps, by label.

    Those parameters take their interval and their p-value from the likelihood ratio.
    """
    tables: Any = estimate.details.get("likelihood_profiles", {})
    return {
        (block, term): Profile(*(np.array(table[name]) for name in ("value", "statistic", "slope")))
        for block, terms in tables.items()
        for term, table in terms.items()
    }
