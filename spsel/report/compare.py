"""Several fits side by side."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from spsel._utils.exceptions import BoundaryWarning, InputError
from spsel.design.roles import Label
from spsel.postestimation.fit import Fit
from spsel.report import coefficient_plot, headline
from spsel.report.summary import HEADINGS, UNTESTED, dependence_of, has_binary_outcome
from spsel.report.typesetting import Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fits = Mapping[Any, Fit] | Iterable[Fit]
STARS = (0.1, 0.05, 0.01)


def compare(
    results: Fits,
    *,
    blocks: str | Iterable[str] | None = None,
    decimals: int = 3,
    stars: bool = True,
    title: str = "",
) -> Table:
    """A table with a column for each fit: estimates, and standard errors below them.

    Parameters
    ----------
    results : mapping from name to Results, or list of Results
        A list is named by method.
    blocks : str or list of str, optional
        Which of ``"selection"``, ``"outcome"`` (with both regimes), ``"spatial"`` and ``"error"``
        to show, in order. ``"effects"`` holds the average treatment effects, and is shown by
        default if in some fit no coefficient is the effect.
    decimals : int
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    title : str

    Returns
    -------
    Table
        Print it, show it in a notebook, or call ``as_text()``, ``as_html()`` or ``as_latex()``.
    """
    fits = _named(results)
    if not isinstance(decimals, int) or not 0 <= decimals <= 15:
        raise InputError(f"decimals must be a whole number from 0 to 15, not {decimals!r}.")
    asked = None if blocks is None else [blocks] if isinstance(blocks, str) else list(blocks)
    leading = headline.BLOCK in asked if asked else any(map(headline.is_needed, fits.values()))
    effects = {name: headline.of(fit, 0.05) for name, fit in fits.items() if leading}
    columns = [
        _cells(headline.tidy(fit, 0.05, effects[name].table if leading else None), decimals, stars)
        for name, fit in fits.items()
    ]
    labels = list(dict.fromkeys(label for column in columns for label in column))
    present = [block for block in HEADINGS if any(label[0] == block for label in labels)]
    shown = present if asked is None else [x for name in asked for x in _blocks(name, present)]
    if unknown := [block for block in shown if block not in present]:
        raise InputError(f"No fit has the block {unknown[0]!r}. They have {', '.join(present)}.")

    def rows(block: str) -> list[list[str]]:
        return [
            [name, *(column.get(label, ("", ""))[line] for column in columns)]
            for label in labels
            if label[0] == block
            for line, name in enumerate((label[1], ""))
        ]

    return Table(
        title=title,
        header=["", *fits],
        sections=[*((HEADINGS[block], rows(block)) for block in shown), ("", _statistics(fits))],
        notes=_notes(fits, stars)
        + [f"{name}: {note}" for name, found in effects.items() for note in found.notes],
    )


def plot_coefficients(
    results: Fits, terms: Iterable[str | Label] | str | None = None, *, alpha: float = 0.05
) -> "Figure":
    """Estimates and intervals across fits.

    Parameters
    ----------
    results : mapping from name to Results, or list of Results
    terms : list, optional
        Parameters, as ``(block, term)`` or as a term that only one block has, each in a panel
        of its own. The default is an overview: the treatment's effect, up to 16 slopes of the
        outcome equation (of the selection equation, for a probit), the rhos and the correlation.
    alpha : float

    Returns
    -------
    matplotlib.figure.Figure
    """
    return coefficient_plot.draw(_named(results), terms, alpha)


def _named(results: Fits) -> dict[str, Fit]:
    if isinstance(results, Mapping):
        names, fits = [str(name) for name in results], list(results.values())
    else:
        fits = list(results) if isinstance(results, Iterable) else [results]
        names = [getattr(fit, "method", "") for fit in fits]
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("Give a list of fitted results, or a mapping from names to results.")
    if max(Counter(names).values()) > 1:
        names = [f"({j}) {name}" for j, name in enumerate(names, 1)]
    return dict(zip(names, fits, strict=True))


def _blocks(name: str, present: list[str]) -> list[str]:
    return [block for block in present if name in (block, block.partition("_")[0])] or [name]


def _cells(table: pd.DataFrame, decimals: int, stars: bool) -> dict[Label, tuple[str, str]]:
    cells = {}
    for block, term, value, error, _, pvalue, *_ in table.to_numpy():
        count = 0 if (block, term) in UNTESTED else sum(pvalue < level for level in STARS)
        mark = ("*" * count).ljust(len(STARS)) if stars else " "
        bracket = f"({number(error, decimals, digits=1)})" + " " * (len(mark) - 1)
        cells[block, term] = number(value, decimals, digits=1) + mark, bracket
    return cells


def _statistics(fits: dict[str, Fit]) -> list[list[str]]:
    rows = [
        ["Observations", *(f"{fit.nobs:,}" for fit in fits.values())],
        ["Outcome", *("binary" * has_binary_outcome(fit._facts) for fit in fits.values())],
        ["Spatial lag", *map(_lagged, fits.values())],
        ["Covariance", *(fit.cov_type for fit in fits.values())],
        ["Clustered by", *(fit.settings.get("cluster", "") for fit in fits.values())],
        ["Sample weights", *(fit.settings.get("sample_weights", "") for fit in fits.values())],
        ["Log-likelihood", *("" if fit.llf is None else f"{fit.llf:.2f}" for fit in fits.values())],
    ]
    return [row for row in rows if any(row[1:])]


def _lagged(fit: Fit) -> str:
    kinds = dependence_of(fit, fit._facts)
    lagged = {block.partition("_")[0] for block, kind in kinds.items() if kind == "lag"}
    return "both" if len(lagged) > 1 else "".join(lagged)


def _notes(fits: dict[str, Fit], stars: bool) -> list[str]:
    bayes = any(fit.cov_type == "posterior" for fit in fits.values())
    notes = [f"Standard errors{' or posterior standard deviations' * bayes} in parentheses."]
    if stars:
        levels = ", ".join(f"{'*' * n} p < {level}" for n, level in enumerate(STARS, 1))
        notes.append(f"{levels}{', treating a posterior as normal' * bayes}.")
    if failed := [name for name, fit in fits.items() if not fit.converged]:
        notes.append(f"NOT CONVERGED: {', '.join(failed)}.")
    for name, fit in fits.items():
        if any(isinstance(alert, BoundaryWarning) for alert in fit.warnings):
            notes.append(f"{name}: an estimate is at or beyond its bound; see the fit's warnings.")
    return notes
