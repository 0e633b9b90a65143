"""Codes for missing and doubtful spellings, found alike in every column that is read."""

import inspect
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

_CODE = re.compile(r"-[1-9]|[789]|-?(9+[6-9]|9{3,}[0-5]|77+|88+|9+\.9+)|-(66+|11+1)")
_LIMITS = {sign * 2.0**bits - less for bits in (15, 16, 31, 32, 53, 63) for sign in (-1, 1)
           for less in (-1, 0, 1)} | {-128, -127}  # fmt: skip
_HUGE = 1e20  # fill values, and Stata's and SPSS's missing values read as numbers
_NEIGHBOURS = 10
_MISSING_WORDS = re.compile(r"(?i)nan|nat|#?n/?a|n\.a\.|<na>|null|\.[a-z]?|\?|-9+(\.0)?|")
_NO_ANSWER = re.compile(
    r"(?i)missing|unknown|refus(ed|al)|do(n.?t| not) know|dk|-+"
    r"|not? (answer|response|stated|known|available|reported|applicable|sure|opinion)"
    r"|inapplicable|(can.?t|cannot) (say|choose)|prefer not to (say|answer)"
)
_RESPELLS = re.compile(r"\.str\.(lower|upper|casefold|title|capitalize|strip|replace)\(")
_RARE = 0.05
_MOST_WORDS = 20_000  # labels that are searched for slips of one letter


def about(
    name: Hashable, values: pd.Series, code: str = "", lumped: bool = False
) -> list[SpselWarning]:
    """Warnings about a column. A value that the formula's ``code`` mentions counts as handled.

    "Unknown" may have a dummy of its own, but not be ``lumped`` into a cluster or a state.
    """
    if values.dtype.kind in "biuf":
        found: list[SpselWarning] = list(
            _codes(name, values.to_numpy(float, na_value=np.nan), code)
        )
    elif values.dtype.kind in "mM":
        found = []
    else:
        tally = values.value_counts()
        counts = dict(sorted(tally[tally > 0].items(), key=lambda pair: str(pair[0])))
        labels = list(map(str, counts))
        numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float)
        found = list(_codes(name, np.repeat(numbers, np.array([*counts.values()], int)), code))
        if not found or np.isnan(numbers).any():
            found += _missing_words(name, labels, code, lumped)
        found += _spellings(name, counts, code)
    return found


def issue(*alerts: SpselWarning) -> None:
    """Warn at the caller's own line."""
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    for alert in alerts:
        warnings.warn(alert, stacklevel=level)


def missing_codes(values: np.ndarray) -> list[float]:
    """The values at either end that look like codes and lie apart from the rest."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    low = _codes_at_start(distinct, counts)
    high = _codes_at_start(distinct[low:][::-1], counts[low:][::-1])
    return [*distinct[:low], *distinct[len(distinct) - high :]]


def _codes_at_start(values: np.ndarray, counts: np.ndarray) -> int:
    found = 0
    for j, code in enumerate(values[:-2][:9], 1):
        if not (_CODE.fullmatch(_shown(code)) or code in _LIMITS or abs(code) >= _HUGE):
            break
        near, size = values[j : j + _NEIGHBOURS], np.abs(values[:j]).max()
        if code > 0 and (code < near[0] or size < 9):
            continue  # a positive code lies above the data
        gap, reach = abs(near[0] - code), abs(near[-1] - near[0])
        spacing, repeated = reach / (len(near) - 1), counts[:j].sum() >= 3
        # Codes that follow one another, such as 8 and 9, lie as far out as the last of them.
        distance = gap + (j - 1) * (abs(values[0] - code) == j - 1)
        apart = gap > max(2, 2 * spacing) and distance >= (1 if repeated else 3) * reach
        if abs(code) >= _HUGE:
            apart = gap > 1e6 * reach
        # Long codes are no accident; nor is a pile of -9 below values that are never negative.
        long = 99_999 <= abs(code) < _HUGE and gap > spacing * 2
        negative = code < 0 <= near[0] and j <= 4 and size >= 7 and (repeated or size >= 99)
        if apart or long or negative:
            found = j
    return found


def _shown(value: float) -> str:
    return f"{value:.0f}" if value % 1 == 0 and abs(value) < _HUGE else f"{value:.7g}"


def _codes(name: Hashable, values: np.ndarray, code: str) -> Iterator[DataWarning]:
    written = re.findall(r"(?<![\w.])-?\d+(?:\.\d+)?", code)  # as in ifelse(age == -9, ...)
    codes = [value for value in missing_codes(values) if value not in map(float, written)]
    if codes:
        coded = np.isin(values, codes)
        low, high = np.nanmin(values[~coded]), np.nanmax(values[~coded])
        extremes = f", and otherwise from {low:g} to {high:g}"
        message = (
            f"Column {name!r} is {' or '.join(map(_shown, codes))} in "
            f"{counted(int(coded.sum()), 'row')}{extremes}. If that is a code for missing, replace "
            "it with NaN."
        )
        yield naming(DataWarning(message), extremes)


def _missing_words(
    name: Hashable, labels: list[str], code: str, lumped: bool
) -> Iterator[DataWarning]:
    words = [
        label
        for label in labels
        if _MISSING_WORDS.fullmatch(label.strip())
        or (lumped and _NO_ANSWER.fullmatch(label.strip()))
        or (lumped and not code and label == "None")
    ]
    words = [word for word in words if repr(word) not in code]
    abbreviations = all(len(label) == 2 for label in labels)  # NA is also North America
    if words and not (abbreviations and set(words) <= {"NA", "DK"}):
        yield DataWarning(
            f"Column {name!r} has the category {listing(words)}. If that stands for missing, "
            "replace it with NaN."
        )


def _spellings(name: Hashable, counts: dict[Hashable, int], code: str) -> Iterator[DataWarning]:
    groups = [group for group in _alike(counts) if any(repr(label) not in code for label in group)]
    if groups and not _RESPELLS.search(code):
        named = f": {'; '.join(map(listing, groups[:5]))}"
        message = (
            f"Column {name!r} has labels that are nearly the same, and each is a category of its "
            f"own{named}. If they mean the same, spell them alike."
        )
        yield naming(DataWarning(message), named)


def _alike(counts: dict[Hashable, int]) -> Iterator[list[Hashable]]:
    """Labels that differ in case, accents or spacing, or by one letter where one is rare."""
    groups = defaultdict(list)
    for label in counts:
        groups[_folded(label)].append(label)
    yield from (group for group in groups.values() if len(group) > 1)
    if len(groups) > _MOST_WORDS:
        return
    rows = {key: sum(counts[label] for label in group) for key, group in groups.items()}
    near = defaultdict(list)
    for key in groups:
        letters = (i for word in re.finditer(r"[a-z]{5,}", key) for i in range(*word.span()))
        for shorter in sorted({key, *(key[:i] + key[i + 1 :] for i in letters)}):
            near[shorter].append(key)
    pairs = ((max(keys, key=rows.__getitem__), key) for keys in near.values() for key in keys)
    for common, rare in dict.fromkeys(pairs):
        if rows[rare] <= _RARE * rows[common]:
            yield [groups[common][0], groups[rare][0]]


def _folded(label: object) -> str:
    text = re.sub("[\u0300-\u036f\u200b\ufeff]", "", unicodedata.normalize("NFKD", str(label)))
    text = re.sub(r"(?<=[a-z])(-(?=[a-z])|[._'’,])", " ", text.casefold())
    text = re.sub(r"(?<=[a-z]) (?=\d)", "", " ".join(text.split()))
    return re.sub(r"^(\d+)\.0+$", r"\1", text)
