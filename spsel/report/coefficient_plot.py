"""Figures of estimates and their intervals, for one fit or several.

A parameter's label is its block (an equation, or a group such as ``"error"``) and its term. Beside
the fits may stand a `SingleEstimate`: a single estimate, or a pair of bounds. Throughout,
``tables`` maps each one's printed name to a frame with a row for each label and the columns
`_CELL`, and ``names`` is the user's mapping from terms to printed names.

Intervals are at level ``1 - alpha``. A ``height`` is a position on the y axis. A switching
regression has an outcome equation, or regime, for each value of the treatment.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import short
from spsel.design.intercept import ROW_SUM
from spsel.design.roles import Label
from spsel.postestimation.fit import Fit
from spsel.report import headline
from spsel.report.compared_fits import Names, SingleEstimate, printed
from spsel.report.plots import TermNames, choose, figure, full_name, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SLOPES = 16
# The average effects that get a panel of their own in an overview, with their titles.
LEADING = {
    "ATE": "Average treatment effect",
    "spillover": "Its spillover",
    "local average effect": "Local average effect",
}
# For a pair of bounds, "estimate" is the lower one and "bound" the upper. Otherwise "bound" is NaN.
_CELL = ["estimate", "lower", "upper", "bound"]


def caption(alpha: float) -> str:
    """Return the label of an axis that shows intervals at level ``1 - alpha``."""
    return f"Estimate and {100 * (1 - alpha):g}% interval"


def draw(
    fits: Mapping[str, Fit | SingleEstimate], terms: TermNames, alpha: float, names: Names
) -> "Figure":
    """Draw a panel for each parameter in ``terms``, or an overview if that is None.

    ``fits`` holds the results by name. ``terms`` names parameters, each by its label or by its term
    alone. An overview shows what `_overview_labels` chooses.
    """
    full_fits = [fit for fit in fits.values() if isinstance(fit, Fit)]
    has_headline = terms is None and any(map(headline.is_needed, full_fits))
    tables = {}
    for name, fit in fits.items():
        if isinstance(fit, SingleEstimate):
            tables[literal(name)] = _lone_table(name, fit, alpha)
            continue
        effects = headline.of(fit, alpha).table if has_headline else None
        table = headline.tidy(fit, alpha, effects)
        key = literal(name) + ("" if fit.converged else "\n(not converged)")
        if effects is not None and "extrapolated" in effects and "ATE" in effects.index:
            key += f"\n({effects.loc['ATE', 'extrapolated']:.0%} of the ATE extrapolated)"
        tables[key] = table.set_index(["block", "term"]).reindex(columns=_CELL)

    labels = list(dict.fromkeys(label for table in tables.values() for label in table.index))
    if terms is None:
        lead, others, n_omitted = _overview_labels(full_fits, labels)
        return _overview(tables, lead, others, n_omitted, caption(alpha), names)

    shown = choose(terms, labels, [])
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    size = (1.4 + 2.8 * columns, 0.4 + rows * (0.75 + 0.28 * len(fits)))
    fig, axes = figure(rows, columns, size, sharey=True)
    for ax, label in zip(axes.flat, shown, strict=False):
        _panel(ax, tables, label)
        ax.set_title(literal(_panel_title(label, shown, names)), fontsize="medium")
    for ax in axes.flat[len(shown) :]:
        ax.remove()
    fig.supxlabel(caption(alpha), fontsize="medium")
    return fig


def _lone_table(name: str, lone: SingleEstimate, alpha: float) -> pd.DataFrame:
    """Return a `SingleEstimate`'s one-row table, checked to have its interval at this ``alpha``."""
    if not math.isclose(lone.alpha, alpha):
        raise InputError(f"{name!r} has limits for alpha={lone.alpha}. Give both the same alpha.")
    cell = [lone.values[0], *lone.limits, *(lone.values[1:] or [np.nan])]
    return pd.DataFrame([cell], pd.MultiIndex.from_tuples([lone.label]), _CELL)


def _panel_title(label: Label, among: list[Label], names: Names) -> str:
    """Return a parameter's printed name, after its block if that is selection or an outcome.

    A name that the user gave needs the block only if another label ``among`` has the term too.
    """
    block, term = label
    name = printed(term, names)
    is_shared = sum(other_term == term for _, other_term in among) > 1
    return name if name != term and not is_shared else full_name((block, name))


def _overview_labels(fits: list[Fit], labels: list[Label]) -> tuple[list[Label], list[Label], int]:
    """Choose what an overview shows.

    Return the treatment's effects, which get a panel each; the other parameters, which share one;
    and the number of parameters that are left out. The others are up to `MOST_SLOPES` slopes of the
    outcome, or of a probit, then the spatial parameters and the errors' correlations. ``labels``
    holds those of all the tables.
    """
    all_facts = [fit._facts for fit in fits]
    treatments = {facts.indicator for facts in all_facts if facts.kind == "treatment"}
    spillovers = {f"W({facts.indicator})" for facts in all_facts}
    means = {
        name
        for facts in all_facts
        for equation in facts.equations.values()
        for name in equation.means
    }

    # The main equations are the outcomes, or a probit's selection.
    main = [label for label in labels if label[0].startswith("outcome")]
    main = main or [label for label in labels if label[0] == "selection"]
    first_position = {term: j for j, (_, term) in reversed(list(enumerate(main)))}
    main.sort(key=lambda label: first_position[label[1]])  # the regimes' slopes side by side

    lead = [label for label in labels if label[0] == headline.BLOCK and label[1] in LEADING]
    lead = lead or [label for label in main if label[1] in treatments]

    def priority(label: Label) -> int:
        """Return 0 for a term with the treatment, 2 for a unit mean or a dummy, and else 1."""
        _, term = label
        if treatments.intersection(term.split(":")) or term in spillovers:
            return 0
        return 2 if term in means or term.endswith("]") else 1

    slopes = [
        label for label in main if label not in lead and label[1] not in ("Intercept", ROW_SUM)
    ]
    slopes.sort(key=priority)
    if len(slopes) > MOST_SLOPES:
        slopes = [label for label in slopes if priority(label) < 2] or slopes

    dependence = [
        label for label in labels if label[0] == "spatial" or label[1].startswith("correlation")
    ]
    others = slopes[:MOST_SLOPES] + [label for label in dependence if label not in main]
    others = others or [label for label in main if label not in lead]
    n_omitted = sum(label[0] != headline.BLOCK and label not in lead + others for label in labels)
    return lead, others, n_omitted


def _overview(
    tables: dict[str, pd.DataFrame],
    lead: list[Label],
    others: list[Label],
    n_omitted: int,
    caption: str,
    names: Names,
) -> "Figure":
    """Draw a panel for each label in ``lead``, and below them one with a row for each other.

    ``caption`` labels the x axes, and a note gives ``n_omitted``, the number of parameters that are
    not shown.
    """
    heights = [0.3 + 0.36 * len(tables)] * len(lead)
    if others:
        heights.append(0.2 + len(others) * (0.08 + 0.17 * len(tables)))
    size = (8, sum(heights) + 0.8 * len(heights) + 0.3)
    fig, axes = figure(len(heights), 1, size, height_ratios=heights)

    for [ax], label in zip(axes, lead, strict=False):
        block, term = label
        if block == headline.BLOCK:
            name = LEADING[term]
        else:
            name = f"Treatment: coefficient of {printed(term, names)}"
        _panel(ax, tables, label)
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        ax.set_title(literal(name), fontweight="bold")
        ax.set_xlabel(caption)
        for j, table in enumerate(tables.values()):
            if label in table.index:
                write(ax, j, j, *table.loc[label], fontweight="bold")

    if others:
        ax = axes[-1, 0]
        _rows(ax, tables, others, names)
        ax.set_xlabel(f"{caption}, each row on its own scale")
    if others and not lead:  # no panel above has named the fits
        if len(tables) > 1:
            lines = [ax.plot([], "o-", color=f"C{j}")[0] for j in range(len(tables))]
            fig.legend(lines, list(tables), loc="outside upper center", ncols=4, frameon=False)
        else:
            ax.set_title(next(iter(tables)).replace("\n", " "), fontsize="medium")
    if n_omitted:
        note = f"{n_omitted} more not shown: name them with terms=[...]"
        fig.supxlabel(note, fontsize="small", color="0.4")
    return fig


def _panel(ax: "Axes", tables: dict[str, pd.DataFrame], label: Label) -> None:
    """Draw one parameter on its own axis, with a row for each fit."""
    for j, table in enumerate(tables.values()):
        if label in table.index:
            value, lower, upper, bound = table.loc[label]
            mark(ax, j, j, value, lower, upper, bound=bound)
            if not np.isfinite([lower, upper]).all():  # a bare point would look exact
                text = "no interval" if np.isnan(lower) or np.isnan(upper) else "unbounded interval"
                note = ax.annotate(text, (value, j), (4, -12), textcoords="offset points")
                note.set(fontsize="x-small", ha="right")

    left, right = ax.get_xlim()
    if max(left, -right) < right - left:  # a distant zero would squeeze the intervals together
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.locator_params(axis="x", nbins=4, min_n_ticks=3)
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    ax.set_yticks(range(len(tables)), list(tables))
    ax.set_ylim(len(tables) - 0.4, -0.6)


def _rows(ax: "Axes", tables: dict[str, pd.DataFrame], labels: list[Label], names: Names) -> None:
    """Draw several parameters on one axis, each in a row that is scaled to fill it.

    Regressors have units of their own, so only the regimes' rows of one term share a scale.
    """
    # (fits, labels, the columns of _CELL)
    cells = np.array([table.reindex(labels).to_numpy(float) for table in tables.values()])
    extents = np.where(np.isfinite(cells), np.abs(cells), 0).max(axis=(0, 2))
    scale_keys = [term if block.startswith("outcome_") else (block, term) for block, term in labels]
    widest = np.array([extents[[other == key for other in scale_keys]].max() for key in scale_keys])

    for i, label in enumerate(labels):
        if i % 2 == 0:
            ax.axhspan(i - 0.5, i + 0.5, color="0.95", linewidth=0, zorder=-1)
        for j, table in enumerate(tables.values()):
            if label in table.index:
                height = i + 0.85 * ((j + 0.5) / len(tables) - 0.5)
                value, lower, upper, bound = cells[j, i] / (widest[i] or 1)
                mark(ax, j, height, value, lower, upper, size=4, bound=bound)
                write(ax, j, height, *cells[j, i])

    has_several_equations = len({block for block, _ in labels} - {"spatial", "error"}) > 1
    renamed = [(block, printed(term, names)) for block, term in labels]
    shown = [full_name(label) if has_several_equations else label[1] for label in renamed]
    shortened = [name if len(name) <= 36 else f"{name[:18]}…{name[-17:]}" for name in shown]
    ax.set_yticks(range(len(labels)), [literal(name) for name in shortened])
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xlim=(-1.05, 1.05), ylim=(len(labels) - 0.5, -0.5), xticks=[0])


def mark(
    ax: "Axes",
    fit: int,
    height: float,
    value: float,
    lower: float,
    upper: float,
    size: float = 6,
    bound: float = np.nan,
) -> None:
    """Draw an interval at this ``height``, with a point at ``value`` or a bar up to ``bound``.

    ``fit`` is the number of the colour.
    """
    ax.plot([lower, upper], [height, height], color=f"C{fit}", linewidth=size / 3)
    if np.isnan(bound):
        ax.plot(value, height, "o", color=f"C{fit}", markersize=size)
    else:
        ax.plot([value, bound], [height] * 2, color=f"C{fit}", lw=size, solid_capstyle="butt")


def write(ax: "Axes", fit: int, height: float, *cell: float, fontweight: str = "normal") -> None:
    """Write an estimate and its interval to the right of the axis, at this ``height``.

    ``cell`` holds the estimate, its two limits, and perhaps an upper bound. ``fit`` is the number
    of the colour.
    """
    value, lower, upper, *bound = map(float, cell)
    interval = f"[{short(lower)}, {short(upper)}]"
    interval = "(no interval)" if np.isnan([lower, upper]).any() else interval
    ends = " to ".join([short(value), *(short(end) for end in bound if not np.isnan(end))])
    text = f"{ends}  {interval}".replace("-", "−")
    note = ax.text(1.02, height, text, transform=ax.get_yaxis_transform(), va="center")
    note.set(color=f"C{fit}", fontweight=fontweight, fontsize="small")
