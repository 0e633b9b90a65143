"""The propensities that both states of a treatment show, and what an effect takes from beyond them.

A row's *propensity* is its probability of treatment. Its *resistance* is uniform between 0 and 1,
and the row is treated if that lies below its propensity. Every average effect is a weighted mean of
the marginal effect over the resistances. The data speak of the marginal effect only at propensities
that both the treated and the untreated have. Elsewhere the model's shape extrapolates it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel.postestimation.expectations import Response
from spsel.postestimation.prediction import Predictor

_FEWEST_ROWS = 5  # of each state at or beyond a limit, so that a few strays do not set it


class Overlap(NamedTuple):
    """The range of propensities that both states show, with the rows' own in the design's order."""

    lower: float
    upper: float  # below ``lower`` if the states do not overlap at all
    propensity: np.ndarray  # NaN in a row that has none

    def holds(self, propensity: np.ndarray) -> np.ndarray:
        """Mark the propensities that lie within the range."""
        return (self.lower <= propensity) & (propensity <= self.upper)

    def outside(self, start: np.ndarray | float, end: np.ndarray | float) -> np.ndarray:
        """Return how much of the resistances between two values lies outside the range."""
        low = np.minimum(start, end)
        high = np.maximum(start, end)
        inside = np.maximum(np.minimum(high, self.upper) - np.maximum(low, self.lower), 0)
        return high - low - inside

    def by_row(self) -> np.ndarray:
        """Return the share outside the range of each row's weight in the ATE, ATT and ATU.

        The shape is (rows, 3). A treated row's resistance is uniform below its propensity, and an
        untreated one's above it.
        """
        propensity = np.clip(np.nan_to_num(self.propensity), 1e-12, 1 - 1e-12)
        of_all = self.outside(0 * propensity, 1.0)
        of_treated = self.outside(0.0, propensity) / propensity
        of_untreated = self.outside(propensity, 1.0) / (1 - propensity)
        return np.column_stack([of_all, of_treated, of_untreated])


def applies(predictor: Predictor) -> bool:
    """Return whether the fit has a propensity in every period: one choice between two states."""
    return "probability" in predictor.responses and not predictor.design.past.absorbing


def of(predictor: Predictor) -> Overlap:
    """Return the overlap of a fit whose indicator is binary."""
    if "probability" not in predictor.responses:
        raise InputError(
            "Overlap needs a binary indicator, and a method that fits selection. For an ordered "
            "one, compare the columns of predict() between its levels."
        )
    propensity = predictor.probability()
    known = np.isfinite(propensity)
    selected = predictor.design.system.selected
    limits = []
    for in_state in (selected, ~selected):
        values = np.sort(propensity[known & in_state])
        trimmed = min(_FEWEST_ROWS - 1, len(values) // 4)
        limits.append((values[trimmed], values[-1 - trimmed]))
    lowers, uppers = zip(*limits, strict=True)
    return Overlap(float(max(lowers)), float(min(uppers)), propensity)


def table(predictor: Predictor) -> pd.Series:
    """Return the range's limits, and for a treatment each average effect's share outside them.

    ``attrs["rows_outside"]`` is the share of the rows whose own propensity lies outside.
    """
    overlap = of(predictor)
    design = predictor.design
    weight = design.sampling.row_weight * np.isfinite(overlap.propensity)
    entries = {"lower": overlap.lower, "upper": overlap.upper}
    if design.system.kind in ("treatment", "switching"):
        averaged = weight * predictor.averaged(Response("outcome"), [])
        selected = design.system.selected
        populations = {"ATE": averaged, "ATT": averaged * selected, "ATU": averaged * ~selected}
        for (name, weights), shares in zip(populations.items(), overlap.by_row().T, strict=True):
            entries[name] = float(shares @ weights / weights.sum()) if weights.any() else np.nan

    series = pd.Series(entries, name="overlap")
    is_outside = ~overlap.holds(overlap.propensity)
    series.attrs["rows_outside"] = float(np.average(is_outside, weights=weight))
    return series


def sentence(series: pd.Series) -> str:
    """Return the result of `table` for a treatment in words."""
    shown = "the two states share no range of propensities"
    if series["lower"] <= series["upper"]:
        shown = (
            f"both states have propensities from {series['lower']:.2f} to {series['upper']:.2f}, "
            f"and {series.attrs['rows_outside']:.0%} of the rows lie outside"
        )
    shares = [f"{series[name]:.0%} of the {name}" for name in ("ATE", "ATT", "ATU")]
    return f"Overlap: {shown}. The model extrapolates {shares[0]}, {shares[1]} and {shares[2]}."
