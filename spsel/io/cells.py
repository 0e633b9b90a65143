"""Conversion of a file's columns of text to numbers or booleans.

A mark is the decimal mark, which is a point or a comma. The other of the two may set off thousands.
"""

import functools
import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError

MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
# In a column of text these could be real values, such as the category "none".
_MISSING_NUMBER = r"\.[a-z]|\.\.|[-–—]|na|n\.a\.|none|#[a-z/0]+[!?]"
_SPACES = " \u202f'’"


def _number(decimal: str, group: str) -> str:
    """Return the pattern of a number with this decimal mark and this separator of thousands."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+)"
    mark = re.escape(decimal)
    return rf"[-+−]?(?:(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?|[iI]nf)"


NUMBER = {".": _number(".", ","), ",": _number(",", ".")}  # the pattern for each decimal mark


def typed(
    cells: pd.DataFrame,
    source: str,
    decimal: str | None,
    delimiter: str,
    labels: Collection[str | None] = (),
    needed: Callable[[str], bool] = lambda name: True,
) -> pd.DataFrame:
    """Return the table of trimmed text with each needed column as numbers, booleans or text.

    Parameters
    ----------
    cells : DataFrame
        The text of each cell, under the columns' names.
    source : str
        The file's name, for messages.
    decimal : {".", ",", None}
        The mark for columns that can be read with either.
    delimiter : str
        The file's delimiter. A semicolon suggests decimal commas.
    labels : collection of str
        Columns of ids, which stay text.
    needed : callable
        Whether the column of this name will be used. The others are left as they are.
    """
    if decimal not in (None, *NUMBER):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")

    @functools.cache
    def settled() -> str | None:
        """Return the mark of the columns that allow only one, or None unless they agree on one.

        Few files need this look at every column.
        """
        others = (text for name, text in cells.items() if name not in labels)
        marks = (_possible_marks(text.mask(text.isin(MISSING))) for text in others)
        certain = {mark[0] for mark in marks if len(mark) == 1}
        return certain.pop() if len(certain) == 1 else None

    def converted(text: pd.Series) -> pd.Series:
        """Return one column as ids, numbers or booleans, or else as text."""
        if text.name in labels:
            return _label(text)
        if not needed(str(text.name)):
            return text
        text = text.mask(text.isin(MISSING))
        possible = _possible_marks(text)
        if not possible:
            return _booleans(text)
        if len(possible) == 1:
            return _numbers(text, possible[0])
        return _numbers(text, decimal or _likely_mark(text, settled, delimiter, source))

    return pd.concat([converted(text) for _, text in cells.items()], axis=1)


def _label(text: pd.Series) -> pd.Series:
    """Return a column of ids with the words for missing as NaN. NA stays among two-letter codes."""
    missing = text.isin(MISSING)
    if text[~missing].str.fullmatch("[A-Z]{2}").all():
        missing &= text != "NA"  # Namibia
    return text.mask(missing)


def _possible_marks(text: pd.Series) -> tuple[str, ...]:
    """Return the decimal marks under which every value is a number, or a code for a missing one."""
    values = text.dropna()

    def fits(part: pd.Series, mark: str) -> bool:
        return bool(part.str.fullmatch(f"(?:{NUMBER[mark]}|{_MISSING_NUMBER})", case=False).all())

    return tuple(mark for mark in NUMBER if fits(values.head(50), mark) and fits(values, mark))


def _likely_mark(
    text: pd.Series, settled: Callable[[], str | None], delimiter: str, source: str
) -> str:
    """Return the decimal mark for values such as 1.234 or 1,234, which can be read with either.

    ``settled()`` gives the mark that the file's unambiguous columns agree on, or None. That mark is
    taken, or else the usual one for the delimiter: a comma with semicolons, and otherwise a point.
    A reading as thousands is refused unless both of those speak for it. ``source`` is the file's
    name, for messages.
    """
    marked = text[text.str.contains("[0-9][.,][0-9]", na=False)]
    if marked.empty:
        return "."
    example = marked.iloc[0]
    usual = "," if delimiter == ";" else "."
    mark = settled() or usual
    if mark in example or settled() == usual:
        return mark
    raise InputError(
        f"In {source}, column {text.name!r} has values such as {example}, where the mark may set "
        "off decimals or thousands. Say which mark is the decimal one (--decimal)."
    )


def _numbers(text: pd.Series, mark: str) -> pd.Series:
    """Return the text as numbers with this decimal mark, as integers if all are known and whole."""
    group = "," if mark == "." else "."
    digits = text.mask(text.str.fullmatch(f"(?:{_MISSING_NUMBER})", case=False, na=False))
    if mark != "." or digits.str.contains(f"[,−{_SPACES}]", na=False).any():
        digits = digits.str.replace(f"[{group}{_SPACES}]", "", regex=True)
        digits = digits.str.replace(mark, ".").str.replace("−", "-")
    values = digits.astype(float)
    whole = (np.abs(values) < 2**53).all() and (values == values.round()).all()
    return values.astype(np.int64) if whole else values


def _booleans(text: pd.Series) -> pd.Series:
    """Return the text as nullable booleans if it is all true or false, and otherwise unchanged."""
    lower = text.str.lower()
    if not lower.dropna().isin(["true", "false"]).all():
        return text
    return (lower == "true").astype("boolean").mask(text.isna())
