"""Figures of the treatment's effects: averages, an event study, and the marginal effect.

ATE, ATT and ATU are the average effects on all rows, the treated and the untreated. The marginal
treatment effect (MTE) is the effect at a quantile p of the unobserved resistance to treatment.

Throughout, ``table`` has the columns ``estimate``, ``lower`` and ``upper``, for intervals at level
``1 - alpha``. ``design`` is the fitted model's data, and ``converged`` says whether its fit did. A
unit adopts a lasting treatment in its first treated period, and a lead is an estimate for a period
before that. An outcome has no scale if it is binary or ordered.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from spsel._utils.exceptions import InputError
from spsel.design.design import Design
from spsel.postestimation.overlap import Overlap
from spsel.report.coefficient_plot import caption, mark, write
from spsel.report.plots import MOST_GROUPS, figure, literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The values of p at which the MTE is drawn. They lie closer at the ends, where the curve bends.
MARGINS = special.ndtr(special.ndtri(0.99) * np.linspace(-1, 1, 33))
_BINS = np.linspace(0, 1, 41).tolist()  # of the propensities
MEANINGS = {
    "ATE": "ATE: on all",
    "ATT": "ATT: on the treated",
    "ATU": "ATU: on the untreated",
    "spillover": "Spillover: of the others' treatment",
    "total": "Total: of treating everybody",
    "long_run": "Long run: of a lasting treatment",
}


def averages(table: pd.DataFrame, design: Design, alpha: float, converged: bool) -> "Figure":
    """Draw each row of `Results.treatment_effects` as a point with its interval.

    A table by periods since adoption is drawn as an event study.
    """
    if table.index.names[0] == "since" and "since" not in design.source.data:
        return _event_study(table, design, alpha, converged)
    if len(table) > MOST_GROUPS:
        raise InputError(
            f"That is {len(table):,} effects, and a figure shows up to {MOST_GROUPS}. Give by= a "
            "column with fewer groups."
        )

    effects = list(table.index.get_level_values("effect"))
    grouped = table.index.nlevels > 1
    fig, [[ax]] = figure(1, 1, (8, 1.3 + (0.26 if grouped else 0.42) * len(table)))
    for height, cell in enumerate(table[["estimate", "lower", "upper"]].to_numpy()):
        # ATE, ATT and ATU share the first colour, and each other effect has its own.
        colour = max(list(MEANINGS).index(effects[height]) - 2, 0)
        mark(ax, colour, height, *cell)
        write(ax, colour, height, *cell)
        if grouped and height and table.index[height][0] != table.index[height - 1][0]:
            ax.axhline(height - 0.5, color="0.85", linewidth=0.8, zorder=0)

    names = [MEANINGS[effect] for effect in effects]
    if grouped:
        names = [literal(": ".join(map(str, key))) for key in table.index]
        ax.set_ylabel(literal(table.index.names[0]))
    elif design.system.spills:
        names[:3] = (f"Direct {name}" for name in names[:3])
    gap = " " if grouped else "\n"
    for j, share in enumerate(table.get("extrapolated", ())):
        if np.isfinite(share):
            names[j] += f"{gap}({share:.0%} extrapolated)"
    ax.set_yticks(range(len(table)), names)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.locator_params(axis="x", nbins=5)
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel=caption(alpha))
    fig.suptitle(_effect_of(design) + _doubt(converged), fontsize="medium", fontweight="bold")
    return fig


def _event_study(table: pd.DataFrame, design: Design, alpha: float, converged: bool) -> "Figure":
    """Draw the effects against the periods since adoption, with any leads in grey."""
    fig, [[ax]] = figure(1, 1, (6.8, 4.2))
    effects = table.index.get_level_values("effect")
    for name, colour, label in (("lead", "0.45", "before adoption"), (effects[-1], "C0", "effect")):
        rows = table[effects == name]
        if len(rows):
            periods = rows.index.get_level_values("since")
            ax.vlines(periods, rows["lower"], rows["upper"], color=colour)
            ax.plot(periods, rows["estimate"], "o", color=colour, label=label)
    if "lead" in effects:
        ax.plot(-1, 0, "o", color="0.45", markerfacecolor="white", label="base")
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Periods since adoption", ylabel=caption(alpha))
    ax.set_title(_effect_of(design) + _doubt(converged))
    fig.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return fig


def margins(
    table: pd.DataFrame,
    average: float,
    overlap: Overlap,
    design: Design,
    alpha: float,
    converged: bool,
) -> "Figure":
    """Draw the MTE with its interval, shading the values of p at which it is extrapolated.

    ``table`` is from `Results.mte`, and ``average`` is the ATE. A panel beneath the curve shows the
    propensities of the treated and of the untreated, from which the ``overlap`` comes.
    """
    fig, [[ax], [beneath]] = figure(2, 1, (6.8, 5.8), sharex=True, height_ratios=[3, 1.2])
    [line] = ax.plot(table.index, table["estimate"], label="MTE")
    band = f"{100 * (1 - alpha):g}% interval"
    limits = table["lower"], table["upper"]
    ax.fill_between(table.index, *limits, color=line.get_color(), alpha=0.25, lw=0, label=band)
    ax.axhline(average, color="k", linestyle="--", linewidth=1, label="ATE")
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)

    known = np.isfinite(overlap.propensity)
    selected = design.system.selected
    for name, rows, colour in (("untreated", ~selected, "C1"), ("treated", selected, "C2")):
        weights = design.sampling.row_weight[known & rows]
        propensity = overlap.propensity[known & rows]
        shares = 100 * weights / weights.sum()
        beneath.hist(propensity, _BINS, weights=shares, color=colour, alpha=0.55, label=name)

    # Outside the propensities that both states have, only the model's shape speaks.
    lower = min(overlap.lower, overlap.upper)
    for panel, label in ((ax, "no overlap: extrapolated"), (beneath, None)):
        panel.axvspan(0, lower, color="0.9", lw=0, zorder=-1, label=label)
        panel.axvspan(overlap.upper, 1, color="0.9", lw=0, zorder=-1)

    # A polynomial runs off at both ends, and would flatten the rest of the curve.
    middle = table.loc[0.05:0.95, ["estimate", "lower", "upper"]].to_numpy()
    shown = np.append(middle[np.isfinite(middle)], [0.0, np.nan_to_num(average)])
    room = 0.15 * (np.ptp(shown) or 1.0)
    ax.set_ylim(shown.min() - room, shown.max() + room)
    ax.set(xlim=(0, 1), ylabel=_effect_of(design))
    ax.set_title("Marginal treatment effect" + _doubt(converged))
    beneath.set(
        xlabel="p: resistance to treatment (above), and probability of treatment (below)",
        ylabel="% of the state",
    )
    fig.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return fig


def _effect_of(design: Design) -> str:
    """Return a title such as "Effect of d on y", with "P(y)" for an outcome that has no scale."""
    response = design.system.last.formula.partition("~")[0].strip()
    if not design.system.last.observation.has_scale:
        response = f"P({response})"
    return literal(f"Effect of {design.system.indicator} on {response}")


def _doubt(converged: bool) -> str:
    """Return what a title adds if the fit did not converge."""
    return "" if converged else " (not converged)"
