"""A sensitivity curve as a table, a sentence and a figure; and the likelihood's profile.

A sensitivity curve follows one estimate as the model is fitted again under a range of assumed
values, such as those of the errors' correlation.

A `Curve` holds four things: the table of estimates by assumed value; the original fit's value,
estimate, standard error and limits; the assumption in words; and what is estimated, in words. Its
intervals are at level ``1 - alpha``, and ``llf`` is a log-likelihood.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from spsel._utils.exceptions import InputError
from spsel._utils.messages import short
from spsel.postestimation.fit import ROBUST, Fit
from spsel.postestimation.sensitivity import Curve, breakdowns
from spsel.report.plots import figure, literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sensitivity:
    """An estimate over a range of assumptions. Its text is a sentence for a paper.

    Attributes
    ----------
    table : DataFrame
        For each assumed value, the ``estimate``, ``std_error``, ``lower``, ``upper`` and ``llf``.
    breakdown : float or None
        The value nearest the fit's at which the interval reaches 0. It is the fit's own if that
        interval holds 0 already, and None if no interval in the table does.

    Examples
    --------
    >>> res.sensitivity(values=[-0.5, 0, 0.5], of="educ").table.columns.tolist()
    ['estimate', 'std_error', 'lower', 'upper', 'llf']
    """

    def __init__(self, curve: Curve, alpha: float) -> None:
        self.table = curve.table
        self._curve = curve
        self._level = f"{100 * (1 - alpha):g}%"
        # Where the interval first reaches 0, below and above the fit's value.
        self._ends = breakdowns(curve.table, curve.original)
        reached = (end for end in self._ends if end is not None)
        self.breakdown = min(
            reached, key=lambda end: abs(end - curve.original["value"]), default=None
        )

    def __repr__(self) -> str:
        table, fitted, assumption, quantity = self._curve
        known = table["estimate"].dropna()
        if known.empty:
            return f"No fit succeeded at these values of {assumption}."
        first, last = known.index[[0, -1]]
        value, estimate, _, lower, upper = map(short, fitted)
        subject = quantity[0].upper() + quantity[1:]
        text = (
            f"{subject} is {estimate} ({self._level} interval {lower} to {upper}) "
            f"when {assumption} is {value}. As that goes from {short(first)} to {short(last)}, the "
            f"estimate goes from {short(known.iloc[0])} to {short(known.iloc[-1])}"
        )
        if self.breakdown is None:
            return f"{text}, and its interval never reaches zero."
        if self.breakdown == fitted["value"]:
            return f"{text}; the fit's own interval holds zero already.{self._away_from_zero()}"
        return f"{text}, and its interval first reaches zero at {short(self.breakdown)}."

    def _away_from_zero(self) -> str:
        """Return a sentence on the ranges in which the interval excludes zero, or "" if none."""
        table = self.table.sort_index()
        # 1 where the interval lies above zero, -1 where it lies below, and 0 where it holds zero.
        side = (table["lower"] > 0).astype(int) - (table["upper"] < 0)
        run_number = side.diff().ne(0).cumsum()
        runs = [sides.index for _, sides in side.groupby(run_number) if sides.any()]
        spans = [
            f"from {short(run[0])} to {short(run[-1])}" if len(run) > 1 else f"at {short(run[0])}"
            for run in runs
        ]
        return f" The curve's interval excludes zero {' and '.join(spans)}." if spans else ""

    def plot(self) -> "Figure":
        """Draw the estimate and its interval, marking the fit, zero and the breakdown value."""
        table, fitted, assumption, quantity = self._curve
        fig, [[ax]] = figure(1, 1, (6.4, 4.2))
        ax.axhline(0, color="0.4", linewidth=0.8)
        ax.plot(table.index, table["estimate"], color="C0", label="estimate")
        band = {"color": "C0", "alpha": 0.2, "linewidth": 0, "label": f"{self._level} interval"}
        ax.fill_between(table.index, table["lower"], table["upper"], **band)

        ax.plot([fitted["value"]] * 2, fitted[["lower", "upper"]], color="k", linewidth=1.2)
        ax.plot(fitted["value"], fitted["estimate"], "o", color="k", label="the fit")
        if self.breakdown not in (None, fitted["value"]):
            name = f"reaches zero at {short(self.breakdown)}".replace("-", "−")
            ax.axvline(self.breakdown, color="C3", linestyle="--", linewidth=1, label=name)

        ax.set(
            xlabel=_heading(f"assumed value of {assumption}"),
            ylabel=_heading(quantity.removeprefix("the ")),
        )
        ax.margins(x=0.01)
        fig.legend(loc="outside lower center", ncols=4, frameon=False, fontsize="small")
        return fig


def _heading(text: str) -> str:
    """Return the text as an axis label, with a capital first letter."""
    return literal(text[0].upper() + text[1:])


def likelihood_profile(results: Fit, over: str | None) -> "Figure":
    """Draw the highest log-likelihood at each correlation, less its overall maximum.

    There is a panel for each outcome's correlation, unless ``over`` names one of them, such as
    "correlation_1" in a switching regression. The correlation is that of the outcome's error with
    selection's. Only a fit by maximum likelihood has such a profile, and any other is refused.
    """
    from scipy.interpolate import CubicSpline  # slow to load

    profile = pd.DataFrame(results.details.get("correlation_profile", {}), dtype=float)
    llf_columns = {
        "correlation" + role.suffix: "llf" + role.suffix for role in results._facts.outcomes
    }
    shown = [name for name in llf_columns if over in (None, "correlation", name)]
    if profile.empty or not shown or results.llf is None:
        choices = " or ".join(map(repr, llf_columns))
        raise InputError(
            f"Only method='ml' has a likelihood to draw, over={choices} "
            "where that is not fixed and the likelihood is pooled, with no variance formula. "
            "Otherwise use sensitivity().plot(), or after 'ml' conf_int(method='profile')."
        )

    fig, axes = figure(len(shown), 1, (6.4, 1 + 3 * len(shown)))
    for [ax], name in zip(axes, shown, strict=True):
        correlations, llfs = profile[["correlation", llf_columns[name]]].dropna().to_numpy().T
        # The spline runs over the correlation's arctanh, which is unbounded.

        angles = np.linspace(np.arctanh(correlations[0]), np.arctanh(correlations[-1]), 2000)
        heights = CubicSpline(np.arctanh(correlations), llfs)(angles) - results.llf

        ax.plot(np.tanh(angles), heights, color="C0")
        if results.cov_type not in ROBUST:  # whose ratio is not chi-squared
            cutoff = -special.chdtri(1, 0.05) / 2
            ax.axhline(
                cutoff, color="0.4", linestyle="--", linewidth=1, label="not rejected at 5% above"
            )
        ax.plot(results.params["error", name], 0, "o", color="k", label="the fit")
        ax.set(xlim=(-1, 1), ylim=(max(heights.min(), -15) - 0.2, 0.8), xlabel=name)
        ax.set(ylabel="Log-likelihood less its maximum")
    fig.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return fig
