"""Warnings about codes for missing, such as -99, and about labels that may be misspelt.

They are found alike in every column that is read. An argument ``formula`` is the text of the code
that reads the column, and a value that it mentions counts as handled.

A *label* is a value of a column of text or categories. ``name`` is the column's name, for messages.
`naming` marks the part of a message that shows the data's own values, so that saved results can
leave it out.
"""

import inspect
import os
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from spsel._utils.exceptions import DataWarning, SpselWarning
from spsel._utils.messages import counted, listing
from spsel._utils.privacy import naming

# Numbers that surveys use for missing, such as -1, 9, 98, -999 and 7777.
_CODE = re.compile(r"-[1-9]|[789]|-?(9+[6-9]|9{3,}[0-5]|77+|88+|9+\.9+)|-(66+|11+1)")
# The ends of the ranges of integer types, which software writes for missing.
_LIMITS = {
    sign * 2.0**bits - less
    for bits in (15, 16, 31, 32, 53, 63)
    for sign in (-1, 1)
    for less in (-1, 0, 1)
} | {-128, -127}
_HUGE = 1e20  # fill values, and Stata's and SPSS's missing values read as numbers
_NEIGHBOURS = 10  # the distinct values next to a code, against which its distance is judged
_MOST_CODES = 9  # at one end of a column
_MISSING_WORDS = re.compile(r"(?i)nan|nat|#?n/?a|n\.a\.|<na>|null|\.[a-z]?|\?|-9+(\.0)?|")
_NO_ANSWER = re.compile(
    r"(?i)missing|unknown|refus(ed|al)|do(n.?t| not) know|dk|-+"
    r"|not? (answer|response|stated|known|available|reported|applicable|sure|opinion)"
    r"|inapplicable|(can.?t|cannot) (say|choose)|prefer not to (say|answer)"
)
_RESPELLS = re.compile(r"\.str\.(lower|upper|casefold|title|capitalize|strip|replace)\(")
_RARE = 0.05  # a label with this share of a similar label's rows, or less, may be a slip
_MOST_WORDS = 20_000  # labels that are searched for slips of one letter


def about(
    name: Hashable, values: pd.Series, formula: str = "", lumped: bool = False
) -> list[SpselWarning]:
    """Return the warnings about one column.

    ``lumped`` says that rows with the same label are treated as one group, as in a column of
    clusters. A label such as "Unknown" is harmless where it gets a dummy of its own, but gets a
    warning if it is lumped. The warnings are not issued here.
    """
    if values.dtype.kind in "biuf":
        return list(_codes(name, values.to_numpy(float, na_value=np.nan), formula))
    if values.dtype.kind in "mM":
        return []

    tally = values.value_counts()
    counts = dict(sorted(tally[tally > 0].items(), key=lambda pair: str(pair[0])))
    labels = list(map(str, counts))
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float)
    row_numbers = np.repeat(numbers, np.array([*counts.values()], int))

    alerts: list[SpselWarning] = list(_codes(name, row_numbers, formula))
    if not alerts or np.isnan(numbers).any():
        alerts += _missing_words(name, labels, formula, lumped)
    alerts += _spellings(name, counts, formula)
    return alerts


def issue(*alerts: SpselWarning) -> None:
    """Issue the warnings, attributed to the nearest calling line outside this package."""
    package = f"{Path(__file__).parents[1]}{os.sep}"
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    for alert in alerts:
        warnings.warn(alert, stacklevel=level)


def missing_codes(values: np.ndarray) -> list[float]:
    """Return the values at either end that look like codes and lie apart from the rest.

    The ends are the smallest and the largest of the finite ``values``.
    """
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    n_low = _codes_at_start(distinct, counts)
    n_high = _codes_at_start(distinct[n_low:][::-1], counts[n_low:][::-1])
    return [*distinct[:n_low], *distinct[len(distinct) - n_high :]]


def _codes_at_start(values: np.ndarray, counts: np.ndarray) -> int:
    """Return how many of the leading values are codes for missing.

    ``values`` are distinct, and sorted from one end of the column inwards. ``counts`` gives the
    rows that have each. At least two values are always left as data.
    """
    n_codes = 0
    for j, code in enumerate(values[:-2][:_MOST_CODES], 1):  # try the first j values as codes
        if not (_CODE.fullmatch(_shown(code)) or code in _LIMITS or abs(code) >= _HUGE):
            break
        near = values[j : j + _NEIGHBOURS]
        size = np.abs(values[:j]).max()
        if code > 0 and (code < near[0] or size < 9):
            continue  # a positive code lies above the data

        gap = abs(near[0] - code)
        span = abs(near[-1] - near[0])
        spacing = span / (len(near) - 1)
        is_repeated = counts[:j].sum() >= 3
        # Codes that follow one another, such as 8 and 9, lie as far out as the last of them.
        are_consecutive = abs(values[0] - code) == j - 1
        distance = gap + (j - 1) if are_consecutive else gap
        is_apart = gap > max(2, 2 * spacing) and distance >= (1 if is_repeated else 3) * span
        if abs(code) >= _HUGE:
            is_apart = gap > 1e6 * span

        # Long codes are no accident; nor is a pile of -9 below values that are never negative.
        is_long = 99_999 <= abs(code) < _HUGE and gap > spacing * 2
        is_negative = code < 0 <= near[0] and j <= 4 and size >= 7 and (is_repeated or size >= 99)
        if is_apart or is_long or is_negative:
            n_codes = j
    return n_codes


def _shown(value: float) -> str:
    """Return a number as text, in full if it is whole and not huge, and otherwise to 7 digits."""
    return f"{value:.0f}" if value % 1 == 0 and abs(value) < _HUGE else f"{value:.7g}"


def _codes(name: Hashable, values: np.ndarray, formula: str) -> Iterator[DataWarning]:
    """Yield a warning if the numbers hold codes for missing that the formula does not mention."""
    written = re.findall(r"(?<![\w.])-?\d+(?:\.\d+)?", formula)  # as in ifelse(age == -9, ...)
    codes = [value for value in missing_codes(values) if value not in map(float, written)]
    if codes:
        coded = np.isin(values, codes)
        low = np.nanmin(values[~coded])
        high = np.nanmax(values[~coded])
        extremes = f", and otherwise from {low:g} to {high:g}"
        message = (
            f"Column {name!r} is {' or '.join(map(_shown, codes))} in "
            f"{counted(int(coded.sum()), 'row')}{extremes}. If that is a code for missing, replace "
            "it with NaN."
        )
        yield naming(DataWarning(message), extremes)


def _missing_words(
    name: Hashable, labels: list[str], formula: str, lumped: bool
) -> Iterator[DataWarning]:
    """Yield a warning if labels such as "n/a" seem to stand for missing.

    With ``lumped``, the rows of each label form one group, and answers such as "don't know" count
    too.
    """
    words = [
        label
        for label in labels
        if _MISSING_WORDS.fullmatch(label.strip())
        or (lumped and _NO_ANSWER.fullmatch(label.strip()))
        or (lumped and not formula and label == "None")
    ]
    words = [word for word in words if repr(word) not in formula]
    abbreviations = all(len(label) == 2 for label in labels)  # NA is also North America
    if words and not (abbreviations and set(words) <= {"NA", "DK"}):
        yield DataWarning(
            f"Column {name!r} has the category {listing(words)}. If that stands for missing, "
            "replace it with NaN."
        )


def _spellings(name: Hashable, counts: dict[Hashable, int], formula: str) -> Iterator[DataWarning]:
    """Yield a warning about labels that are nearly the same, unless the formula respells them.

    ``counts`` gives each label's number of rows. A formula respells them if it calls a method such
    as ``.str.lower()``, and a group whose labels it all mentions is passed over.
    """
    groups = [
        group for group in _alike(counts) if any(repr(label) not in formula for label in group)
    ]
    if groups and not _RESPELLS.search(formula):
        named = f": {'; '.join(map(listing, groups[:5]))}"
        message = (
            f"Column {name!r} has labels that are nearly the same, and each is a category of its "
            f"own{named}. If they mean the same, spell them alike."
        )
        yield naming(DataWarning(message), named)


def _alike(counts: dict[Hashable, int]) -> Iterator[list[Hashable]]:
    """Yield groups of labels that differ in case, accents or spacing, or by a slip of one letter.

    ``counts`` gives each label's rows. A slip counts only where one of the two labels is rare.
    """
    groups = defaultdict(list)
    for label in counts:
        groups[_folded(label)].append(label)
    yield from (group for group in groups.values() if len(group) > 1)
    if len(groups) > _MOST_WORDS:
        return

    # Two spellings are near if they match once each has lost at most one letter of a long word.
    n_rows = {key: sum(counts[label] for label in group) for key, group in groups.items()}
    near = defaultdict(list)
    for key in groups:
        letters = (i for word in re.finditer(r"[a-z]{5,}", key) for i in range(*word.span()))
        for shorter in sorted({key, *(key[:i] + key[i + 1 :] for i in letters)}):
            near[shorter].append(key)

    pairs = ((max(keys, key=n_rows.__getitem__), key) for keys in near.values() for key in keys)
    for common, rare in dict.fromkeys(pairs):
        if n_rows[rare] <= _RARE * n_rows[common]:
            yield [groups[common][0], groups[rare][0]]


def _folded(label: object) -> str:
    """Return a label without case, accents, extra spaces, punctuation of words or a final .0."""
    text = re.sub("[\u0300-\u036f\u200b\ufeff]", "", unicodedata.normalize("NFKD", str(label)))
    text = re.sub(r"(?<=[a-z])(-(?=[a-z])|[._'’,])", " ", text.casefold())
    text = re.sub(r"(?<=[a-z]) (?=\d)", "", " ".join(text.split()))
    return re.sub(r"^(\d+)\.0+$", r"\1", text)
