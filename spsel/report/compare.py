"""Several fits side by side."""

import math
import re
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.design.roles import Label
from spsel.postestimation.fit import Fit
from spsel.report import coefficient_plot, comparison_footer, headline
from spsel.report.compared_fits import Fits, Lone, Names, named, printed
from spsel.report.summary import HEADINGS, heading
from spsel.report.typesetting import Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Patterns = str | Iterable[str] | None


def compare(
    results: Fits,
    *,
    blocks: str | Iterable[str] | None = None,
    decimals: int = 3,
    stars: bool = True,
    title: str = "",
    keep: Patterns = None,
    drop: Patterns = None,
    labels: Names | None = None,
    notes: str | Iterable[str] = (),
) -> Table:
    """A table with a column for each fit: estimates, and standard errors below them.

    Parameters
    ----------
    results : mapping from name to Results, or list of Results
        A list is named by method. What `Results.instrumental` and `lee_bounds` return can stand
        beside the fits.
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
        The printed name of each term, or of each variable in an interaction or a category. It also
        renames what stands at the foot, where ``None`` removes a row.
    notes : str or list of str
        Paragraphs to print below the table's own notes.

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
    given, labels = named(results), labels or {}
    fits = {name: fit for name, fit in given.items() if isinstance(fit, Fit)}
    if not isinstance(decimals, int) or not 0 <= decimals <= 15:
        raise InputError(f"decimals must be a whole number from 0 to 15, not {decimals!r}.")
    asked = None if blocks is None else [blocks] if isinstance(blocks, str) else list(blocks)
    leading = headline.BLOCK in asked if asked else any(map(headline.is_needed, fits.values()))
    effects = {name: headline.of(fit, 0.05) for name, fit in fits.items() if leading}
    columns = []
    cautions: list[str] = []
    for name, fit in given.items():
        if isinstance(fit, Lone):
            columns.append({fit.label: _lone_cells(fit, decimals, stars)})
            continue
        table = headline.tidy(fit, 0.05, effects[name].table if leading else None)
        if "marginal" in (asked or ()):
            marginal, warned = _marginal(fit)
            table = pd.concat([table, marginal])
            cautions += [f"{name}: Marginal effects: {text}" for text in warned]
        columns.append(_cells(table, fit, decimals, stars))
    spellings = _first_spellings([label for column in columns for label in column])
    columns = [{spellings[label]: cell for label, cell in column.items()} for column in columns]
    found = list(dict.fromkeys(label for column in columns for label in column))
    present = sorted(dict.fromkeys(block for block, _ in found), key=_block_order)
    shown = present if asked is None else [x for name in asked for x in _blocks(name, present)]
    if unknown := [block for block in shown if block not in present]:
        raise InputError(f"No fit has the block {unknown[0]!r}. They have {', '.join(present)}.")
    kept = _chosen([label for label in found if label[0] in shown], keep, drop)
    if keep and headline.BLOCK in (asked or ()) and all(x[0] != headline.BLOCK for x in kept):
        kept += [x for x in found if x[0] == headline.BLOCK]  # a block that was asked for stays

    covered = kept + [
        label for label, first in spellings.items() if label != first and first in kept
    ]

    def rows(block: str) -> list[list[str]]:
        return [
            [name, *(column.get(label, ("", ""))[line] for column in columns)]
            for label in kept
            if label[0] == block
            for line, name in enumerate((printed(label[1], labels), ""))
        ]

    def title_of(block: str) -> str:
        owners = (fit._facts for fit in fits.values() if block in fit._facts.equations)
        return heading(block, next(owners, next(iter(fits.values()))._facts))

    sections = [(title_of(block), rows(block)) for block in shown if rows(block)]
    equations = [block for block in shown if keep or drop]
    return Table(
        title=title,
        header=["", *given],
        sections=[*sections, ("", comparison_footer.rows(given, covered, equations, labels))],
        notes=comparison_footer.notes(
            given, covered, labels, stars, partial(_rounded, decimals=decimals)
        )
        + [f"{name}: {note}" for name, found in effects.items() for note in found.notes]
        + cautions
        + ([notes] if isinstance(notes, str) else list(map(str, notes))),
    )


def plot_coefficients(
    results: Fits,
    terms: Iterable[str | Label] | str | None = None,
    *,
    alpha: float = 0.05,
    labels: Names | None = None,
) -> "Figure":
    """Estimates and intervals across fits.

    Parameters
    ----------
    results : mapping from name to Results, or list of Results
        As in `compare`. Bounds are drawn as a bar within their interval.
    terms : list, optional
        Parameters, as ``(block, term)`` or as a term that only one block has, each in a panel
        of its own. The default is an overview: the treatment's effect, up to 16 slopes of the
        outcome equation (of the selection equation, for a probit), the rhos and the correlation.
    alpha : float
    labels : mapping, optional
        The printed name of each term, as in `compare`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> spsel.plot_coefficients({"ML": res}, [("outcome", "educ"), "tau"]).savefig("estimates.png")
    """
    return coefficient_plot.draw(named(results, alpha), terms, alpha, labels or {})


def _first_spellings(labels: list[Label]) -> dict[Label, Label]:
    """For each label, the first that names the same coefficient, as a:b and b:a do."""
    firsts: dict[tuple[str, ...], Label] = {}
    spellings = {}
    for block, term in labels:
        wrappers = re.findall(r"^(?:W\((?=mean\())?(?:group_)?mean\(", term)
        wrapper = wrappers[0] if wrappers and term.endswith(")") else ""
        inner = term[len(wrapper) : len(term) - wrapper.count("(")]
        key = block, wrapper, *sorted(inner.split(":"))
        spellings[block, term] = firsts.setdefault(key, (block, term))
    return spellings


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
        if not re.search(r"\[T|T\\?\.", pattern.pattern):  # a variable named T is not every dummy
            term = term.replace("[T.", "[")
        return bool(pattern.search(term)) or pattern.pattern in term

    found = [x for pattern in wanted for x in labels if has(pattern, x[1])] if wanted else labels
    found = [x for x in dict.fromkeys(found) if not any(has(pattern, x[1]) for pattern in unwanted)]
    if not found:
        terms = listing(dict.fromkeys(term for _, term in labels), 12)
        raise InputError(f"keep and drop leave no term to show. The terms are {terms}.")
    return found


def _marginal(fit: Any) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The total effects as rows of the table, and the warnings that they rest on."""
    on = "outcome" if fit._facts.outcomes else "probability"
    effects = fit.marginal_effects(on=on)
    table = effects.xs("total", level="effect")
    names = [variable + response.removeprefix(on) for response, variable in table.index]
    rows = table.assign(block="marginal", term=names)[fit.tidy().columns]
    return rows, effects.attrs.get("warnings", ())


def _cells(
    table: pd.DataFrame, fit: Fit, decimals: int, stars: bool
) -> dict[Label, tuple[str, str]]:
    cells = {}
    for block, term, value, error, _, pvalue, *_ in table.to_numpy():
        is_tested = fit._facts.is_testable((block, term), value)
        inside = "fixed" if (block, term) in fit._fixed else _rounded(error, decimals)
        cells[block, term] = _cell(_rounded(value, decimals), inside, pvalue, stars, is_tested)
    return cells


def _lone_cells(lone: Lone, decimals: int, stars: bool) -> tuple[str, str]:
    values, errors = (
        ", ".join(_rounded(x, decimals) for x in own) for own in (lone.values, lone.errors)
    )
    if len(lone.values) > 1:
        return _cell(f"[{values}]", errors, math.nan, stars, False)
    return _cell(values, errors, lone.p_value, stars, True)


def _cell(value: str, error: str, pvalue: float, stars: bool, is_tested: bool) -> tuple[str, str]:
    count = sum(pvalue < level for level in comparison_footer.STARS) * is_tested
    mark = ("*" * count).ljust(len(comparison_footer.STARS)) if stars else " "
    return value + mark, f"({error})" + " " * (len(mark) - 1)


def _rounded(value: float, decimals: int) -> str:
    """A small number gets the further decimals that show its first digits."""
    if 1e-5 <= abs(value) < min(10.0**-decimals, 1) / 2 or (
        not decimals and 1e-5 <= abs(value) < 10
    ):
        decimals = (not decimals) - math.floor(math.log10(abs(value)))
    return number(value, decimals, digits=int(abs(value) < 1e-5))
