"""Several fits side by side, as a table or a figure.

A parameter is labelled by its block (an equation, or a group such as ``"error"``) and its term.
Beside the fits may stand a `SingleEstimate`: a single estimate, from two-stage least squares or
Lee's bounds.

In the private functions, ``labels`` is a list of such labels where its type says so, and otherwise
the user's mapping to printed names. A tidy table has a row for each parameter, with its block,
term, estimate, standard error, statistic, p-value and two limits. The regimes are the outcome
equations of a switching regression, ``"outcome_0"``, ``"outcome_1"`` and so on.
"""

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
from spsel.report.compared_fits import Fits, Names, SingleEstimate, named, printed
from spsel.report.summary import HEADINGS, heading
from spsel.report.typesetting import Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Patterns = str | Iterable[str] | None
Cells = dict[Label, tuple[str, str]]  # a column: each parameter's estimate and the line below it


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
    """Return a table with a column for each fit: estimates, and standard errors below them.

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
        From 0 to 15. A number too small to show in these gets more.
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
    inputs = named(results)
    labels = labels or {}
    fits = {name: fit for name, fit in inputs.items() if isinstance(fit, Fit)}
    if not isinstance(decimals, int) or not 0 <= decimals <= 15:
        raise InputError(f"decimals must be a whole number from 0 to 15, not {decimals!r}.")
    asked: list[str] | None = None
    if blocks is not None:
        asked = [blocks] if isinstance(blocks, str) else list(blocks)

    # Each input becomes a column of cells, with any average effects as further blocks.
    has_headline = headline.BLOCK in asked if asked else any(map(headline.is_needed, fits.values()))
    headlines = {name: headline.of(fit, 0.05) for name, fit in fits.items() if has_headline}
    columns: list[Cells] = []
    cautions: list[str] = []
    for name, fit in inputs.items():
        if isinstance(fit, SingleEstimate):
            columns.append({fit.label: _lone_cells(fit, decimals, stars)})
            continue
        table = headline.tidy(fit, 0.05, headlines[name].table if has_headline else None)
        if fit._estimate.periods and not (asked or keep):  # a probit for each would fill pages
            table = table[table["block"] != "selection"]
        if "marginal" in (asked or ()):
            marginal, warned = _marginal_rows(fit)
            table = pd.concat([table, marginal])
            cautions += [f"{name}: Marginal effects: {text}" for text in warned]
        columns.append(_cells(table, fit, decimals, stars))

    # A coefficient has one row, however the fits spell it.
    spellings = _first_spellings([label for column in columns for label in column])
    columns = [{spellings[label]: cell for label, cell in column.items()} for column in columns]
    all_labels = list(dict.fromkeys(label for column in columns for label in column))

    shown_blocks = _shown_blocks(all_labels, asked)
    kept = _chosen([label for label in all_labels if label[0] in shown_blocks], keep, drop)
    lacks_headline = all(block != headline.BLOCK for block, _ in kept)
    if keep and headline.BLOCK in (asked or ()) and lacks_headline:
        # A block that was asked for stays.
        kept += [label for label in all_labels if label[0] == headline.BLOCK]

    sections = []
    for block in shown_blocks:
        rows = _block_rows(block, kept, columns, labels)
        if rows:
            sections.append((_block_title(block, list(fits.values())), rows))

    # The footer asks each fit what it hides, so it needs every spelling of what is shown.
    respelled = [label for label, first in spellings.items() if label != first and first in kept]
    covered = kept + respelled
    cut_blocks = shown_blocks if keep or drop else []
    sections.append(("", comparison_footer.rows(inputs, covered, cut_blocks, labels)))

    rounded = partial(_rounded, decimals=decimals)
    all_notes = comparison_footer.notes(inputs, covered, labels, stars, rounded)
    for name, effects in headlines.items():
        all_notes += [f"{name}: {note}" for note in effects.notes]
    all_notes += cautions
    all_notes += [notes] if isinstance(notes, str) else list(map(str, notes))
    return Table(title=title, header=["", *inputs], sections=sections, notes=all_notes)


def plot_coefficients(
    results: Fits,
    terms: Iterable[str | Label] | str | None = None,
    *,
    alpha: float = 0.05,
    labels: Names | None = None,
) -> "Figure":
    """Draw the estimates and intervals of several fits in one figure.

    Parameters
    ----------
    results : mapping from name to Results, or list of Results
        As in `compare`. Bounds are drawn as a bar within their interval.
    terms : list, optional
        Parameters, as ``(block, term)`` or as a term that only one block has, each in a panel
        of its own. The default is an overview: the treatment's effect, up to 16 slopes of the
        outcome equation (of the selection equation, for a probit), the rhos and the correlation.
    alpha : float
        The intervals are at level ``1 - alpha``.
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
    """Map each label to the first that names the same coefficient, as ``a:b`` and ``b:a`` do.

    The interaction may stand within ``mean(...)``, ``group_mean(...)`` or ``W(mean(...))``.
    """
    firsts: dict[tuple[str, ...], Label] = {}
    spellings = {}
    for block, term in labels:
        wrappers = re.findall(r"^(?:W\((?=mean\())?(?:group_)?mean\(", term)
        wrapper = wrappers[0] if wrappers and term.endswith(")") else ""
        inner = term[len(wrapper) : len(term) - wrapper.count("(")]
        key = block, wrapper, *sorted(inner.split(":"))
        spellings[block, term] = firsts.setdefault(key, (block, term))
    return spellings


def _shown_blocks(labels: list[Label], asked: list[str] | None) -> list[str]:
    """Return the blocks to show, in order: those ``asked`` for, or else all that the labels have.

    A name such as ``"outcome"`` also stands for ``"outcome_0"`` and ``"outcome_1"``.
    """
    present = sorted(dict.fromkeys(block for block, _ in labels), key=_block_order)
    if asked is None:
        return present
    shown: list[str] = []
    for name in asked:
        matches = [block for block in present if name in (block, block.partition("_")[0])]
        if not matches:
            raise InputError(f"No fit has the block {name!r}. They have {', '.join(present)}.")
        shown += matches
    return shown


def _block_title(block: str, fits: list[Fit]) -> str:
    """Return a block's heading, as worded for the first fit that has it as an equation."""
    owners = (fit._facts for fit in fits if block in fit._facts.equations)
    return heading(block, next(owners, fits[0]._facts))


def _block_rows(
    block: str, kept: list[Label], columns: list[Cells], labels: Names
) -> list[list[str]]:
    """Return two rows for each kept parameter of a block: its estimates, then their errors."""
    rows = []
    for label in kept:
        if label[0] == block:
            cells = [column.get(label, ("", "")) for column in columns]
            rows.append([printed(label[1], labels), *(estimate for estimate, _ in cells)])
            rows.append(["", *(error for _, error in cells)])
    return rows


def _block_order(block: str) -> tuple[int, str]:
    """Return the key that sorts blocks as in `HEADINGS`.

    The regimes follow the outcome in the order of their numbers, and endogenous regressors follow
    them.
    """
    known = list(HEADINGS)
    is_regime = re.fullmatch(r"outcome_\d+", block)
    if block in known and not is_regime:
        return known.index(block), ""
    return known.index("outcome_1"), block.zfill(20) if is_regime else "~"


def _compiled(patterns: Patterns) -> list[re.Pattern[str]]:
    """Compile none, one or several regular expressions."""
    if isinstance(patterns, str):
        return [re.compile(patterns)]
    return [re.compile(pattern) for pattern in patterns or ()]


def _chosen(labels: list[Label], keep: Patterns, drop: Patterns) -> list[Label]:
    """Return the labels whose terms match ``keep``, in its order, and do not match ``drop``."""
    try:
        wanted = _compiled(keep)
        unwanted = _compiled(drop)
    except (re.error, TypeError) as error:
        raise InputError(
            f"keep and drop take regular expressions ({error}). Put a backslash before a bracket."
        ) from None

    def matches(pattern: re.Pattern[str], term: str) -> bool:
        """Search the term for the pattern, also as plain text, since terms hold brackets."""
        if not re.search(r"\[T|T\\?\.", pattern.pattern):  # a variable named T is not every dummy
            term = term.replace("[T.", "[")
        return bool(pattern.search(term)) or pattern.pattern in term

    candidates = labels
    if wanted:
        candidates = [label for pattern in wanted for label in labels if matches(pattern, label[1])]
    chosen = [
        label
        for label in dict.fromkeys(candidates)
        if not any(matches(pattern, label[1]) for pattern in unwanted)
    ]
    if not chosen:
        terms = listing(dict.fromkeys(term for _, term in labels), 12)
        raise InputError(f"keep and drop leave no term to show. The terms are {terms}.")
    return chosen


def _marginal_rows(fit: Any) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Return the total marginal effects as rows of a tidy table, and their warnings.

    A total effect includes what passes through the neighbours. The effects are on the outcome, or
    for a probit on the probability, and their block is "marginal".
    """
    on = "outcome" if fit._facts.outcomes else "probability"
    effects = fit.marginal_effects(on=on)
    table = effects.xs("total", level="effect")
    names = [variable + response.removeprefix(on) for response, variable in table.index]
    rows = table.assign(block="marginal", term=names)[fit.tidy().columns]
    return rows, effects.attrs.get("warnings", ())


def _cells(table: pd.DataFrame, fit: Fit, decimals: int, stars: bool) -> Cells:
    """Return a fit's column, from its tidy ``table``."""
    cells = {}
    for block, term, value, error, _, pvalue, *_ in table.to_numpy():
        is_tested = fit._facts.is_testable((block, term), value)
        error_text = "fixed" if (block, term) in fit._fixed else _rounded(error, decimals)
        cells[block, term] = _cell(_rounded(value, decimals), error_text, pvalue, stars, is_tested)
    return cells


def _lone_cells(lone: SingleEstimate, decimals: int, stars: bool) -> tuple[str, str]:
    """Return a single estimate's value and its error, as texts.

    A pair of bounds goes in brackets, without stars.
    """
    values = ", ".join(_rounded(value, decimals) for value in lone.values)
    errors = ", ".join(_rounded(error, decimals) for error in lone.errors)
    if len(lone.values) > 1:
        return _cell(f"[{values}]", errors, math.nan, stars, False)
    return _cell(values, errors, lone.p_value, stars, True)


def _cell(value: str, error: str, pvalue: float, stars: bool, is_tested: bool) -> tuple[str, str]:
    """Return the value with its stars and the error in parentheses, padded to align.

    There are stars only if the table has ``stars`` and the parameter ``is_tested``, which says that
    a test against 0 means something for it.
    """
    n_stars = sum(pvalue < level for level in comparison_footer.STARS) * is_tested
    mark = ("*" * n_stars).ljust(len(comparison_footer.STARS)) if stars else " "
    return value + mark, f"({error})" + " " * (len(mark) - 1)


def _rounded(value: float, decimals: int) -> str:
    """Format a number to these decimals, or to more if that is what shows its first digits.

    A number that would round to 0 gets one significant digit. With no decimals, any number below
    10 gets two. One below 1e-5 that the decimals do not show is written with an exponent.
    """
    size = abs(value)
    if not decimals and 1e-5 <= size < 10:
        decimals = 1 - math.floor(math.log10(size))
    elif 1e-5 <= size < min(10.0**-decimals, 1) / 2:
        decimals = -math.floor(math.log10(size))
    return number(value, decimals, digits=int(size < 1e-5))
