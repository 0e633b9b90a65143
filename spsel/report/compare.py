"""Several fits side by side."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from spsel._utils.exceptions import BoundaryWarning, InputError
from spsel._utils.messages import listing
from spsel.design.roles import Label
from spsel.postestimation.fit import Fit
from spsel.report import coefficient_plot, headline
from spsel.report.summary import HEADINGS, clusters_of, dependence_of, heading, outcome_kind
from spsel.report.typesetting import Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fits = Mapping[Any, Fit] | Iterable[Fit]
Patterns = str | Iterable[str] | None
STARS = (0.1, 0.05, 0.01)


def compare(
    results: Fits,
    *,
    blocks: str | Iterable[str] | None = None,
    decimals: int = 3,
    stars: bool = True,
    title: str = "",
    keep: Patterns = None,
    drop: Patterns = None,
    labels: Mapping[str, str] | None = None,
) -> Table:
    """A table with a column for each fit: estimates, and standard errors below them.

    Parameters
    ----------
    results : mapping from name to Results, or list of Results
        A list is named by method.
    blocks : str or list of str, optional
        Which of ``"selection"``, ``"outcome"`` (with both regimes), ``"spatial"`` and ``"error"``
        to show, in order. ``"effects"`` holds the average treatment effects, and is shown by
        default if in some fit no coefficient is the effect. ``"marginal"`` holds the total average
        marginal effects on the outcome, or for a probit on the probability.
    decimals : int
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    title : str
    keep, drop : str or list of str, optional
        Regular expressions. A term is shown if some pattern in ``keep`` is found in it, in their
        order, and none in ``drop`` is. A category that ``drop`` removes is named at the foot.
    labels : mapping, optional
        The printed name of each term, or of each variable in an interaction.

    Returns
    -------
    Table
        Print it, show it in a notebook, or call ``as_text()``, ``as_html()`` or ``as_latex()``.

    Examples
    --------
    >>> table = spsel.compare([res], blocks="outcome", keep="educ", labels={"educ": "Schooling"})
    >>> "Schooling" in table.as_latex()
    True
    """
    fits = _named(results)
    if not isinstance(decimals, int) or not 0 <= decimals <= 15:
        raise InputError(f"decimals must be a whole number from 0 to 15, not {decimals!r}.")
    asked = None if blocks is None else [blocks] if isinstance(blocks, str) else list(blocks)
    leading = headline.BLOCK in asked if asked else any(map(headline.is_needed, fits.values()))
    effects = {name: headline.of(fit, 0.05) for name, fit in fits.items() if leading}
    columns = []
    for name, fit in fits.items():
        table = headline.tidy(fit, 0.05, effects[name].table if leading else None)
        table = pd.concat([table, _marginal(fit)]) if "marginal" in (asked or ()) else table
        columns.append(_cells(table, fit, decimals, stars))
    found = list(dict.fromkeys(label for column in columns for label in column))
    present = sorted(dict.fromkeys(block for block, _ in found), key=_block_order)
    shown = present if asked is None else [x for name in asked for x in _blocks(name, present)]
    if unknown := [block for block in shown if block not in present]:
        raise InputError(f"No fit has the block {unknown[0]!r}. They have {', '.join(present)}.")
    kept = _chosen([label for label in found if label[0] in shown], keep, drop)
    if keep and headline.BLOCK in (asked or ()) and all(x[0] != headline.BLOCK for x in kept):
        kept += [x for x in found if x[0] == headline.BLOCK]  # a block that was asked for stays

    def rows(block: str) -> list[list[str]]:
        return [
            [name, *(column.get(label, ("", ""))[line] for column in columns)]
            for label in kept
            if label[0] == block
            for line, name in enumerate((_printed(label[1], labels or {}), ""))
        ]

    def title_of(block: str) -> str:
        owners = (fit._facts for fit in fits.values() if block in fit._facts.equations)
        return heading(block, next(owners, next(iter(fits.values()))._facts))

    sections = [(title_of(block), rows(block)) for block in shown if rows(block)]
    foot = _effects(fits, set(found) - set(kept), labels or {}) + _statistics(fits)
    return Table(
        title=title,
        header=["", *fits],
        sections=[*sections, ("", foot)],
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

    Examples
    --------
    >>> spsel.plot_coefficients({"ML": res}, [("outcome", "educ"), "tau"]).savefig("estimates.png")
    """
    return coefficient_plot.draw(_named(results), terms, alpha)


def _named(results: Fits) -> dict[str, Fit]:
    if isinstance(results, Mapping):
        names, fits = [str(name) for name in results], list(results.values())
    else:
        fits = list(results) if isinstance(results, Iterable) else [results]
        names = [getattr(fit, "method", "") for fit in fits]
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError(
            "Give a list of fitted results, or a mapping from names to results. Each "
            "must come from fit(), and not from instrumental() or lee_bounds()."
        )
    if max(Counter(names).values()) > 1:
        names = [f"({j}) {name}" for j, name in enumerate(names, 1)]
    return dict(zip(names, fits, strict=True))


def _blocks(name: str, present: list[str]) -> list[str]:
    return [block for block in present if name in (block, block.partition("_")[0])] or [name]


def _block_order(block: str) -> tuple[int, str]:
    """The regimes and any endogenous regressors follow the outcome."""
    known, is_regime = list(HEADINGS), re.fullmatch(r"outcome_\d+", block)
    if block in known and not is_regime:
        return known.index(block), ""
    return known.index("outcome_1"), block.zfill(20) if is_regime else "~"


def _chosen(labels: list[Label], keep: Patterns, drop: Patterns) -> list[Label]:
    try:
        wanted, unwanted = (
            [re.compile(x) for x in ([given] if isinstance(given, str) else given or ())]
            for given in (keep, drop)
        )
    except (re.error, TypeError) as error:
        raise InputError(
            f"keep and drop take regular expressions ({error}). Put a backslash before a bracket."
        ) from None

    def has(pattern: re.Pattern[str], term: str) -> bool:
        """A term's own spelling counts too, whose brackets would mean something else."""
        return bool(pattern.search(term)) or pattern.pattern in term

    found = [x for pattern in wanted for x in labels if has(pattern, x[1])] if wanted else labels
    found = [x for x in dict.fromkeys(found) if not any(has(pattern, x[1]) for pattern in unwanted)]
    if not found:
        terms = listing(dict.fromkeys(term for _, term in labels), 12)
        raise InputError(f"keep and drop leave no term to show. The terms are {terms}.")
    return found


def _printed(term: str, labels: Mapping[str, str]) -> str:
    parts = term.split(":")
    if term in labels or labels.keys().isdisjoint(parts):
        return str(labels.get(term, term))
    return " × ".join(str(labels.get(part, part)) for part in parts)


def _marginal(fit: Any) -> pd.DataFrame:
    on = "outcome" if fit._facts.outcomes else "probability"
    table = fit.marginal_effects(on=on).xs("total", level="effect")
    names = [variable + response.removeprefix(on) for response, variable in table.index]
    return table.assign(block="marginal", term=names)[fit.tidy().columns]


def _effects(
    fits: dict[str, Fit], hidden: set[Label], labels: Mapping[str, str]
) -> list[list[str]]:
    """A row for each kind of effects, and for each category whose dummies are not shown."""
    found: dict[str, dict[str, list[str]]] = {}
    for name, fit in fits.items():
        fitted = {b: x for b, x in fit._facts.equations.items() if b in fit._estimate.blocks}
        for block, equation in fitted.items():
            own = [f"{_printed(each.name, labels)} effects" for each in equation.effects]
            for term, columns in equation.terms.items():
                is_category = all("[T." in column for column in columns)
                if is_category and hidden.issuperset((block, column) for column in columns):
                    own.append(f"{labels.get(term, term)} dummies")
            for row in own:
                found.setdefault(row, {}).setdefault(name, []).append(block)
        if groups := fit.settings.get("groups"):
            found.setdefault(f"{_printed(groups, labels)} random effects", {})[name] = list(fitted)

    def cell(name: str, own: list[str]) -> str:
        fitted = fits[name]._estimate.blocks.intersection(fits[name]._facts.equations)
        return "no" if not own else "yes" if fitted == set(own) else ", ".join(own)

    return [[row, *(cell(name, own.get(name, [])) for name in fits)] for row, own in found.items()]


def _cells(
    table: pd.DataFrame, fit: Fit, decimals: int, stars: bool
) -> dict[Label, tuple[str, str]]:
    cells = {}
    for block, term, value, error, _, pvalue, *_ in table.to_numpy():
        count = sum(pvalue < level for level in STARS) * fit._facts.is_testable((block, term))
        mark = ("*" * count).ljust(len(STARS)) if stars else " "
        inside = "fixed" if (block, term) in fit._fixed else _rounded(error, decimals)
        bracket = f"({inside})" + " " * (len(mark) - 1)
        cells[block, term] = _rounded(value, decimals) + mark, bracket
    return cells


def _rounded(value: float, decimals: int) -> str:
    """A small number gets the further decimals that show its first digits."""
    if 1e-5 <= abs(value) < min(10.0**-decimals, 1) / 2 or (
        not decimals and 1e-5 <= abs(value) < 10
    ):
        decimals = (not decimals) - math.floor(math.log10(abs(value)))
    return number(value, decimals, digits=int(abs(value) < 1e-5))


def _strength(fit: Fit) -> str:
    details = fit.details
    return number(details["identification"]["excluded_f"][0], 1) if details.get("excluded") else ""


def _statistics(fits: dict[str, Fit]) -> list[list[str]]:
    is_treatment = all(fit._facts.kind in ("treatment", "switching") for fit in fits.values())
    chosen = "Treated" if is_treatment else "Selected"
    rows = [
        ["Observations", *(f"{fit.nobs:,}" for fit in fits.values())],
        [chosen, *(f"{fit._facts.n_selected:,}" for fit in fits.values())],
        ["Outcome", *(outcome_kind(fit._facts) for fit in fits.values())],
        ["Excluded F", *map(_strength, fits.values())],
        ["Spatial lag", *map(_lagged, fits.values())],
        ["Covariance", *(fit.cov_type for fit in fits.values())],
        ["Clustered by", *(clusters_of(fit)[0] for fit in fits.values())],
        ["Clusters", *(clusters_of(fit)[1] for fit in fits.values())],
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
