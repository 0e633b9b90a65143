"""Figures of chains, profiles, residuals and probabilities, and helpers for all figures.

A parameter's label is its block (an equation, or a group such as ``"error"``) and its term. The
indicator is the left side of the selection equation.

A profile is a two-step or least-squares fit's sum of squared residuals at each value of the
outcome's spatial parameter rho. Throughout, ``probability`` holds each row's predicted probability
of selection, and ``selected`` marks the rows that were selected. ``terms`` names parameters, each
by its label or by its term alone.
"""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from spsel._utils.checks import require
from spsel._utils.exceptions import InputError
from spsel.design.fixing import position_of
from spsel.design.roles import Label
from spsel.postestimation.fit import Fit
from spsel.report.summary import by_regime

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TermNames = Iterable[str | Label] | str | None
MOST_PANELS = 40
MOST_GROUPS = 80


def figure(
    rows: int, columns: int, size: tuple[float, float], **options: object
) -> tuple["Figure", np.ndarray]:
    """Return a new figure of this ``size`` in inches, and its axes as a (rows, columns) array."""
    pyplot = require("matplotlib.pyplot", "plot")
    fig, axes = pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return fig, axes


def literal(name: object) -> str:
    """Escape dollar signs, between which Matplotlib would read the text as mathematics."""
    return str(name).replace("$", r"\$")


def trace(draws: pd.DataFrame, terms: TermNames, indicator: str) -> "Figure":
    """Draw each chain's trace and density, in a row of two panels for each parameter.

    ``draws`` has a row for each chain and draw, and a column for each label. If there are too many
    parameters and ``terms`` is None, the coefficients of selection and of the outcomes are left
    out, but for the ``indicator``'s.
    """
    from scipy.stats import gaussian_kde  # slow to import

    labels = list(draws.columns)
    default = labels
    if len(labels) > MOST_PANELS:
        main_labels = [
            (block, term)
            for block, term in labels
            if term == indicator or not block.startswith(("selection", "outcome"))
        ]
        default = main_labels or labels
    shown = choose(terms, labels, default)

    fig, axes = figure(len(shown), 2, (9, 0.8 + 1.25 * len(shown)), width_ratios=(3, 1))
    for (trace_ax, density_ax), label in zip(axes, shown, strict=True):
        chains = draws.to_numpy()[:, list(draws.columns).index(label)]
        for j, chain in enumerate(chains.reshape(draws.index.levshape)):
            trace_ax.plot(chain, color=f"C{j}", linewidth=0.4, alpha=0.7)
            if np.isfinite(chain).all() and np.ptp(chain) > 0:
                grid = np.linspace(chain.min(), chain.max(), 100)
                density_ax.plot(grid, gaussian_kde(chain)(grid), color=f"C{j}", label=f"chain {j}")
        trace_ax.set_title(literal(full_name(label)), loc="left", fontsize="medium")
        trace_ax.margins(x=0)
        density_ax.set_yticks([])
        density_ax.set_ylim(bottom=0)
        density_ax.spines["left"].set_visible(False)

    axes[-1, 0].set_xlabel("Draw")
    axes[-1, 1].set_xlabel("Posterior density")
    handles, names = axes[0, 1].get_legend_handles_labels()
    if 1 < len(names) <= 10:
        fig.legend(handles, names, loc="outside upper right", ncols=5, frameon=False)
    return fig


def profile(results: Fit) -> "Figure":
    """Draw the sum of squared residuals against the outcome's rho, in a panel for each outcome."""
    regimes = {
        name: details for name, details in by_regime(results).items() if "profile" in details
    }
    if not regimes:
        raise InputError(
            'Only method="twostep" and method="nlls" with weights have a least-squares profile '
            "in rho, and only if the outcome's mean depends on rho, as through unit means."
        )
    fig, axes = figure(len(regimes), 1, (6.4, 1 + 3 * len(regimes)))
    for [ax], (name, details) in zip(axes, regimes.items(), strict=True):
        _profile(ax, results, ("spatial", name), details)
    if len(regimes) == 1:
        fig.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    else:
        for [ax] in axes:
            ax.legend(fontsize="small")
    return fig


def _profile(ax: "Axes", results: Fit, label: Label, details: dict[str, Any]) -> None:
    """Draw one outcome's profile, with its estimates of rho and the reported one's interval.

    ``label`` is that rho's. ``details`` is what the fit recorded of this outcome: the profile, and
    the estimates of rho from the outcome's mean, from its residuals, or from both. The reported
    estimate is added to it if it is missing.
    """
    rhos = np.array(details["profile"]["rho"], dtype=float)
    sums_of_squares = np.array(details["profile"]["ssr"], dtype=float)
    ax.plot(rhos, sums_of_squares, color="k")
    if label in results.params.index:
        lower, upper = results.conf_int().loc[label]
        if np.isfinite(lower + upper):
            ax.axvspan(lower, upper, color="0.9", label="95% interval of the reported rho")
        reported_source = details.get("rho_from", "mean")
        details.setdefault(f"rho_outcome_{reported_source}", results.params[label])

    styles = {"mean": "-", "residuals": "--", "mean and residuals": "-."}
    for j, (source, style) in enumerate(styles.items()):
        rho = details.get(f"rho_outcome_{source}")
        if rho is not None:
            ax.axvline(rho, color=f"C{j}", linestyle=style, label=f"from the {source}: {rho:.3f}")
    ax.set(xlabel=label[1], ylabel="Sum of squared residuals", title="Least-squares profile")
    ax.ticklabel_format(axis="y", useOffset=False)


def residuals(errors: np.ndarray, fitted: np.ndarray, response: str) -> "Figure":
    """Draw the standardised residuals against normal quantiles, and their size against the fit.

    ``errors`` and ``fitted`` are (rows that are seen,), and ``response`` is the outcome's name.
    """
    fig, [[quantile_ax, spread_ax]] = figure(1, 2, (9, 4))
    n = len(errors)
    dots = {"marker": ".", "linestyle": "", "markersize": 4, "rasterized": n > 5_000}

    normal = special.ndtri((np.arange(n) + 0.5) / n)
    quantile_ax.plot(normal, np.sort(errors), **dots)
    quantile_ax.plot(normal[[0, -1]], normal[[0, -1]], color="k", linewidth=1)
    quantile_ax.set(
        xlabel="Normal quantile", ylabel="Standardised residual", title="Tails and skewness"
    )

    spread_ax.plot(fitted, np.abs(errors), alpha=float(np.clip(300 / n, 0.1, 0.6)), **dots)
    bins = np.array_split(np.argsort(fitted), np.clip(n // 40, 1, 15))
    centres, sizes = np.transpose(
        [(fitted[rows].mean(), np.abs(errors[rows]).mean()) for rows in bins]
    )
    normal_mean_size = np.sqrt(2 / np.pi)
    spread_ax.axhline(normal_mean_size, color="k", linewidth=1, label="if normal and equal")
    spread_ax.plot(centres, sizes, "o-", color="C1", markersize=4, label="mean in bins")
    # On a root scale a few wild rows do not flatten the rest.
    spread_ax.set_yscale("function", functions=(lambda y: np.sqrt(np.abs(y)), np.square))
    spread_ax.set_ylim(bottom=0)
    spread_ax.set(
        xlabel=f"Fitted {literal(response)}", ylabel="Size of the residual", title="Spread"
    )
    fig.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return fig


def overlap(probability: np.ndarray, selected: np.ndarray, indicator: str) -> "Figure":
    """Draw histograms of the predicted probability, for the selected rows and for the others."""
    fig, [[ax]] = figure(1, 1, (6.4, 4))
    for state in (False, True):
        in_state = probability[(selected == state) & np.isfinite(probability)]
        name = f"{state_name(indicator, state)} ({len(in_state):,} rows)"
        ax.hist(in_state, np.linspace(0, 1, 26), alpha=0.55, label=name)
    ax.set(xlabel="Predicted probability of selection", ylabel="Rows", xlim=(0, 1))
    fig.legend(loc="outside upper center", ncols=2, frameon=False)
    return fig


def by_group(
    probability: np.ndarray, selected: np.ndarray, by: Hashable, groups: dict[Hashable, np.ndarray]
) -> "Figure":
    """Draw the quantiles of each group's predicted probabilities, beside its share selected.

    ``groups`` holds the rows at each value of the column ``by``.
    """
    names = list(groups)
    members = groups.values()
    fig, [[ax]] = figure(1, 1, (6.4, 1.4 + 0.32 * len(names)))
    heights = np.arange(len(names))
    low, lower_quartile, median, upper_quartile, high = np.transpose(
        [np.nanquantile(probability[rows], [0.05, 0.25, 0.5, 0.75, 0.95]) for rows in members]
    )
    ax.hlines(heights, low, high, color="C0", linewidth=1, label="predicted: middle 90%")
    ax.hlines(
        heights,
        lower_quartile,
        upper_quartile,
        color="C0",
        linewidth=6,
        label="middle half, and median",
    )
    ax.plot(median, heights, "|", color="navy", markersize=11, markeredgewidth=2)
    shares = [selected[rows].mean() for rows in members]
    ax.plot(shares, heights, "D", color="C1", label="share selected", clip_on=False, zorder=3)
    ax.set_yticks(heights, [literal(name) for name in names])
    ax.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
    ax.set(xlabel="Probability of selection", ylabel=literal(by))
    fig.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return fig


def state_name(indicator: str, selected: bool) -> str:
    """Return a state's name for a legend, such as "lfp = 1"."""
    # A legend leaves out a label that starts with an underscore.
    padding = " " if indicator.startswith("_") else ""
    return f"{padding}{literal(indicator)} = {int(selected)}"


def positions(terms: Iterable[str | Label], labels: list[Label]) -> list[int]:
    """Return the positions among ``labels`` of one parameter, or of several, that a user named.

    A tuple is one name if it is a label, and else a list of names.
    """
    is_single = isinstance(terms, str) or (isinstance(terms, tuple) and terms in labels)
    if is_single:
        return [position_of(terms, labels)]
    return [position_of(name, labels) for name in terms]


def choose(terms: TermNames, labels: list[Label], default: list[Label]) -> list[Label]:
    """Return the labels that ``terms`` names, or else ``default``, checked to fit in a figure."""
    shown = default if terms is None else [labels[j] for j in positions(terms, labels)]
    if not 0 < len(shown) <= MOST_PANELS:
        raise InputError(
            f"That is {len(shown)} parameters, and a figure shows 1 to {MOST_PANELS}. Name some "
            "with terms=[...]."
        )
    return shown


def full_name(label: Label) -> str:
    """Return a parameter's term, after its block if that is selection or an outcome."""
    block, term = label
    return f"{block}: {term}" if block.startswith(("selection", "outcome")) else term
