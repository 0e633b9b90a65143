"""A sensitivity curve as a table, a sentence and a figure; and the likelihood's profile."""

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
        self.table, self._curve, self._level = curve.table, curve, f"{100 * (1 - alpha):g}%"
        self._ends = breakdowns(curve.table, curve.own)
        found = (end for end in self._ends if end is not None)
        self.breakdown = min(found, key=lambda end: abs(end - curve.own["value"]), default=None)

    def __repr__(self) -> str:
        table, own, over, of = self._curve
        known = table["estimate"].dropna()
        if known.empty:
            return f"No fit succeeded at these values of {over}."
        first, last = known.index[[0, -1]]
        value, estimate, _, lower, upper = map(short, own)
        text = (
            f"{of[0].upper()}{of[1:]} is {estimate} ({self._level} interval {lower} to {upper}) "
            f"when {over} is {value}. As that goes from {short(first)} to {short(last)}, the "
            f"estimate goes from {short(known.iloc[0])} to {short(known.iloc[-1])}"
        )
        if self.breakdown is None:
            return f"{text}, and its interval never reaches zero."
        if self.breakdown == own["value"]:
            return f"{text}; the fit's own interval holds zero already.{self._away_from_zero()}"
        return f"{text}, and its interval first reaches zero at {short(self.breakdown)}."

    def _away_from_zero(self) -> str:
        table = self.table.sort_index()
        side = (table["lower"] > 0).astype(int) - (table["upper"] < 0)
        runs = [own.index for _, own in side.groupby(side.diff().ne(0).cumsum()) if own.any()]
        spans = [
            f"from {short(run[0])} to {short(run[-1])}" if len(run) > 1 else f"at {short(run[0])}"
            for run in runs
        ]
        return f" The curve's interval excludes zero {' and '.join(spans)}." * bool(spans)

    def plot(self) -> "Figure":
        """The estimate and its band, with the fit's own value, zero and the breakdown value."""
        table, own, over, of = self._curve
        fig, [[ax]] = figure(1, 1, (6.4, 4.2))
        ax.axhline(0, color="0.4", linewidth=0.8)
        ax.plot(table.index, table["estimate"], color="C0", label="estimate")
        band = {"color": "C0", "alpha": 0.2, "linewidth": 0, "label": f"{self._level} interval"}
        ax.fill_between(table.index, table["lower"], table["upper"], **band)
        ax.plot([own["value"]] * 2, own[["lower", "upper"]], color="k", linewidth=1.2)
        ax.plot(own["value"], own["estimate"], "o", color="k", label="the fit")
        if self.breakdown not in (None, own["value"]):
            name = f"reaches zero at {short(self.breakdown)}".replace("-", "−")
            ax.axvline(self.breakdown, color="C3", linestyle="--", linewidth=1, label=name)
        ax.set(
            xlabel=_heading(f"assumed value of {over}"), ylabel=_heading(of.removeprefix("the "))
        )
        ax.margins(x=0.01)
        fig.legend(loc="outside lower center", ncols=4, frameon=False, fontsize="small")
        return fig


def _heading(text: str) -> str:
    return literal(text[0].upper() + text[1:])


def likelihood_profile(results: Fit, over: str | None) -> "Figure":
    """The log-likelihood at its best for each correlation."""
    from scipy.interpolate import CubicSpline  # slow to load

    profile = pd.DataFrame(results.details.get("correlation_profile", {}), dtype=float)
    names = {"correlation" + role.suffix: "llf" + role.suffix for role in results._facts.outcomes}
    shown = [name for name in names if over in (None, "correlation", name)]
    if profile.empty or not shown or results.llf is None:
        raise InputError(
            f"Only method='ml' has a likelihood to draw, over={' or '.join(map(repr, names))} "
            "where that is not fixed. For other methods, use sensitivity().plot()."
        )
    fig, axes = figure(len(shown), 1, (6.4, 1 + 3 * len(shown)))
    for [ax], name in zip(axes, shown, strict=True):
        known = profile[["correlation", names[name]]].dropna().to_numpy()
        angles = np.linspace(np.arctanh(known[0, 0]), np.arctanh(known[-1, 0]), 2000)
        heights = CubicSpline(np.arctanh(known[:, 0]), known[:, 1])(angles) - results.llf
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
