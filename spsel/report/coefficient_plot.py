"""Figures of estimates and their intervals, for one fit or several."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import short
from spsel.design.roles import Label
from spsel.postestimation.fit import Fit
from spsel.report import headline
from spsel.report.compared_fits import Lone, Names, printed
from spsel.report.plots import Terms, choose, figure, full_name, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_SLOPES = 16
LEADING = {
    "ATE": "Average treatment effect",
    "spillover": "Its spillover",
    "local average effect": "Local average effect",
}
_CELL = ["estimate", "lower", "upper", "bound"]  # given an upper bound, the estimate is the lower


def caption(alpha: float) -> str:
    return f"Estimate and {100 * (1 - alpha):g}% interval"


def draw(fits: Mapping[str, Fit | Lone], terms: Terms, alpha: float, names: Names) -> "Figure":
    """A panel for each named parameter, or else an overview."""
    whole = [fit for fit in fits.values() if isinstance(fit, Fit)]
    leading, tables = terms is None and any(map(headline.is_needed, whole)), {}
    for name, fit in fits.items():
        if isinstance(fit, Lone):
            tables[literal(name)] = _lone(name, fit, alpha)
            continue
        table = headline.tidy(fit, alpha, headline.of(fit, alpha).table if leading else None)
        key = literal(name) + "\n(not converged)" * (not fit.converged)
        tables[key] = table.set_index(["block", "term"]).reindex(columns=_CELL)
    labels = list(dict.fromkeys(label for table in tables.values() for label in table.index))
    if terms is None:
        return _overview(tables, *_leading(whole, labels), caption(alpha), names)
    shown = choose(terms, labels, [])
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    size = (1.4 + 2.8 * columns, 0.4 + rows * (0.75 + 0.28 * len(fits)))
    fig, axes = figure(rows, columns, size, sharey=True)
    for ax, label in zip(axes.flat, shown, strict=False):
        _panel(ax, tables, label)
        ax.set_title(literal(_name(label, shown, names)), fontsize="medium")
    for ax in axes.flat[len(shown) :]:
        ax.remove()
    fig.supxlabel(caption(alpha), fontsize="medium")
    return fig


def _lone(name: str, lone: Lone, alpha: float) -> pd.DataFrame:
    if not math.isclose(lone.alpha, alpha):
        raise InputError(f"{name!r} has limits for alpha={lone.alpha}. Give both the same alpha.")
    cell = [lone.values[0], *lone.limits, *(lone.values[1:] or [np.nan])]
    return pd.DataFrame([cell], pd.MultiIndex.from_tuples([lone.label]), _CELL)


def _name(label: Label, among: list[Label], names: Names) -> str:
    """The user's name needs its equation only if another has the term too."""
    block, term = label
    own, is_shared = printed(term, names), sum(x[1] == term for x in among) > 1
    return own if own != term and not is_shared else full_name((block, own))


def _leading(fits: list[Fit], labels: list[Label]) -> tuple[list[Label], list[Label], int]:
    """The treatments, the overview's other parameters, and how many are left out."""
    facts = [fit._facts for fit in fits]
    treatments = {each.indicator for each in facts if each.kind == "treatment"}
    spilt = {f"W({each.indicator})" for each in facts}
    means = {name for each in facts for e in each.equations.values() for name in e.means}
    main = [label for label in labels if label[0].startswith("outcome")]
    main = main or [label for label in labels if label[0] == "selection"]
    order = {term: j for j, (_, term) in reversed(list(enumerate(main)))}
    main.sort(key=lambda label: order[label[1]])  # the regimes' slopes side by side
    lead = [x for x in labels if x[0] == headline.BLOCK and x[1] in LEADING]
    lead = lead or [label for label in main if label[1] in treatments]
    slopes = [x for x in main if x not in lead and x[1] not in ("Intercept", "row_sum")]

    def interest(label: Label) -> int:
        if treatments.intersection(label[1].split(":")) or label[1] in spilt:
            return 0
        return 2 if label[1] in means or label[1].endswith("]") else 1  # or a category's dummy

    slopes.sort(key=interest)
    if len(slopes) > MOST_SLOPES:
        slopes = [label for label in slopes if interest(label) < 2] or slopes
    links = [x for x in labels if x[0] == "spatial" or x[1].startswith("correlation")]
    rest = slopes[:MOST_SLOPES] + [label for label in links if label not in main]
    rest = rest or [label for label in main if label not in lead]
    return lead, rest, sum(x[0] != headline.BLOCK and x not in lead + rest for x in labels)


def _overview(
    tables: dict[str, pd.DataFrame],
    lead: list[Label],
    rest: list[Label],
    omitted: int,
    caption: str,
    names: Names,
) -> "Figure":
    heights = [0.3 + 0.36 * len(tables)] * len(lead)
    heights += [0.2 + len(rest) * (0.08 + 0.17 * len(tables))] * bool(rest)
    size = (8, sum(heights) + 0.8 * len(heights) + 0.3)
    fig, axes = figure(len(heights), 1, size, height_ratios=heights)
    for [ax], label in zip(axes, lead, strict=False):
        name = f"Treatment: coefficient of {printed(label[1], names)}"
        name = LEADING[label[1]] if label[0] == headline.BLOCK else name
        _panel(ax, tables, label)
        ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        ax.set_title(literal(name), fontweight="bold")
        ax.set_xlabel(caption)
        for j, table in enumerate(tables.values()):
            if label in table.index:
                write(ax, j, j, *table.loc[label], fontweight="bold")
    if rest:
        _rows(ax := axes[-1, 0], tables, rest, names)
        ax.set_xlabel(f"{caption}, each row on its own scale")
    if rest and not lead:
        if len(tables) > 1:
            lines = [ax.plot([], "o-", color=f"C{j}")[0] for j in range(len(tables))]
            fig.legend(lines, list(tables), loc="outside upper center", ncols=4, frameon=False)
        else:
            ax.set_title(next(iter(tables)).replace("\n", " "), fontsize="medium")
    if omitted:
        note = f"{omitted} more not shown: name them with terms=[...]"
        fig.supxlabel(note, fontsize="small", color="0.4")
    return fig


def _panel(ax: "Axes", tables: dict[str, pd.DataFrame], label: Label) -> None:
    """One parameter on its own axis, with a row for each fit."""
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
    """Regressors have units of their own, so only the regimes' rows of one share a scale."""
    cells = np.array([table.reindex(labels).to_numpy(float) for table in tables.values()])
    widest = np.where(np.isfinite(cells), np.abs(cells), 0).max(axis=(0, 2))
    regimes = [label if label[0][-2:] not in ("_0", "_1") else label[1] for label in labels]
    widest = np.array([widest[[other == own for other in regimes]].max() for own in regimes])
    for i, label in enumerate(labels):
        if i % 2 == 0:
            ax.axhspan(i - 0.5, i + 0.5, color="0.95", linewidth=0, zorder=-1)
        for j, table in enumerate(tables.values()):
            if label in table.index:
                height = i + 0.85 * ((j + 0.5) / len(tables) - 0.5)
                value, lower, upper, bound = cells[j, i] / (widest[i] or 1)
                mark(ax, j, height, value, lower, upper, size=4, bound=bound)
                write(ax, j, height, *cells[j, i])
    several = len({block for block, _ in labels} - {"spatial", "error"}) > 1
    renamed = [(block, printed(term, names)) for block, term in labels]
    shown = [full_name(label) if several else label[1] for label in renamed]
    short = [name if len(name) <= 36 else f"{name[:18]}…{name[-17:]}" for name in shown]
    ax.set_yticks(range(len(labels)), [literal(name) for name in short])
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
    ax.plot([lower, upper], [height, height], color=f"C{fit}", linewidth=size / 3)
    if np.isnan(bound):
        ax.plot(value, height, "o", color=f"C{fit}", markersize=size)
    else:
        ax.plot([value, bound], [height] * 2, color=f"C{fit}", lw=size, solid_capstyle="butt")


def write(ax: "Axes", fit: int, height: float, *cell: float, fontweight: str = "normal") -> None:
    value, lower, upper, *bound = map(float, cell)
    interval = f"[{short(lower)}, {short(upper)}]"
    interval = "(no interval)" if np.isnan([lower, upper]).any() else interval
    ends = " to ".join([short(value), *(short(x) for x in bound if not np.isnan(x))])
    text = f"{ends}  {interval}".replace("-", "−")
    note = ax.text(1.02, height, text, transform=ax.get_yaxis_transform(), va="center")
    note.set(color=f"C{fit}", fontweight=fontweight, fontsize="small")
