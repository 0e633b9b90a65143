"""The order of a panel's periods and the distances between them, read from their labels.

Serial correlation and lags need both. A step is the usual distance from one period to the next, and
a period's tick is its place in time as a whole number of steps. In the arguments, ``unit`` and
``period`` hold each row's codes, while ``periods`` and ``ticks`` have an entry for each period.

``dtype`` is that of the time column. ``text`` holds the periods' labels as text in lower case, and
a *reader* is a function that turns it into times, or returns None. A *part* of a year is a half, a
quarter, a month or a week.
"""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.exceptions import DataWarning, InputError, SpselWarning
from spsel._utils.messages import listing
from spsel.weights.ids import keys

_LONG = 5  # a gap of more steps than this is suspect
WAY_OUT = (
    "Make the time column the number of the wave, or an ordered categorical with its categories "
    "listed in order"
)
_MONTHS = "january february march april may june july august september october november december"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_IN_A_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}  # by the first letter of a `_KIND`
_KIND = "[hsqmw]|half|semester|quarter|qtr|month|week|wk"
_PARTS_OF_YEARS = (
    rf"(?:fy)? ?(?P<year>\d{{4}})[\W_]*(?P<kind>{_KIND}) ?(?P<part>\d\d?)",  # 2001m1, 2001-Q1
    rf"(?P<kind>{_KIND}) ?(?P<part>\d\d?)[\W_]+(?:fy)?(?P<year>\d{{4}})",  # Q1 2001
    r"(?P<part>\d)(?P<kind>[hq])[\W_]*(?P<year>\d{4})",  # 1Q2001
    r"(?P<year>\d{4})[-/:_ ](?P<kind>)(?P<part>\d\d?)",  # 2001/1
    r"(?P<part>\d\d?)[-/_ ](?P<kind>)(?P<year>\d{4})",  # 1/2001
)


class Succession(NamedTuple):
    """The row before each row in its unit's time.

    Each unit's rows form a ring, in which the first row follows the last.
    """

    previous: np.ndarray  # (rows,) a unit's first row has its last
    gap: np.ndarray  # (rows,) the periods since the previous row; 0 for a first row


def succession(unit: np.ndarray, period: np.ndarray, ticks: np.ndarray) -> Succession:
    """Return each row's previous row in its unit, and the number of steps since that row."""
    time = ticks[period]
    order = np.lexsort((time, unit))
    counts = np.bincount(unit)
    ends = np.cumsum(counts)

    # In sorted order each row follows the one before it, and a unit's first follows its last.
    before = np.roll(order, 1)
    before[ends - counts] = order[ends - 1]
    previous = before[np.argsort(order)]
    return Succession(previous, np.maximum(time - time[previous], 0))


def ticks_of(periods: pd.Index, dtype: object) -> np.ndarray | None:
    """Return the tick of each period, or None if the periods have no order.

    ``dtype`` is that of the time column. An ordered categorical gives the ticks by its categories,
    unless those are in alphabetical order and the labels themselves tell another.
    """
    times = _times(pd.Index(list(periods)))
    if times is not None and not (np.isfinite(times).all() and 1 < len(set(times)) == len(times)):
        times = None

    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        declared = dtype.categories.get_indexer(periods)
        agrees = times is None or (np.argsort(times) == np.argsort(declared)).all()
        if agrees or not _is_alphabetical(dtype):  # which is pandas's order, and not the user's
            return declared
    if times is None:
        return None

    gaps = np.diff(np.sort(times)).astype(float)
    are_whole = (gaps % 1 == 0).all() and gaps.max() < 2**53
    step = float(np.gcd.reduce(gaps.astype(np.int64))) if are_whole else 0.0
    if gaps.min() > 2 * step:  # such as first working days, or years with a few decimals
        step = np.median(gaps[gaps < 1.5 * gaps.min()])
    sorted_ticks = np.append(0, np.cumsum(np.round(gaps / step))).astype(np.int64)
    ranks = np.argsort(np.argsort(times))
    return sorted_ticks[ranks]


def _is_alphabetical(dtype: object) -> bool:
    """Return whether this is an ordered categorical of text, in the order of the alphabet."""
    if not (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
        return False
    return dtype.categories.inferred_type == "string" and dtype.categories.is_monotonic_increasing


def alphabetical(periods: pd.Index, dtype: object) -> list[SpselWarning]:
    """Return a warning if nothing but the alphabet speaks for the order of categorical periods."""
    if len(periods) < 3 or not _is_alphabetical(dtype) or ticks_of(periods, None) is not None:
        return []
    labels = sorted(periods)
    numbers = [tuple(map(int, re.findall(r"\d+", label))) for label in labels]
    is_lettered = len({label[:-1] for label in labels}) == 1  # wave A, wave B
    if is_lettered or numbers == sorted(set(numbers)):
        return []
    message = (
        f"The order of the periods is that of the alphabet: {listing(labels)}. Serial correlation "
        f"and its check rest on it. If it is wrong: {WAY_OUT}."
    )
    return [DataWarning(message)]


def why_unfit_for_ar1(ticks: np.ndarray | None, unit: np.ndarray, period: np.ndarray) -> str | None:
    """Return what an AR(1) needs that these rows lack, as the end of a sentence, or else None.

    ``ticks`` is None if the periods have no order.
    """
    if np.bincount(unit).max() < 3:
        return (
            "needs a panel (unit= and time=) in which some units have three rows or more: with "
            "fewer, it cannot be told from the unit effects"
        )
    if ticks is None:
        return f"needs periods that have an order and a spacing. {WAY_OUT}"
    gap = succession(unit, period, ticks).gap
    usual = np.median(gap[gap > 0])
    if usual > _LONG:
        return (
            f"needs units that are seen in most periods, but a unit's rows are usually {usual:.0f} "
            f"steps apart, as with dates of interview. {WAY_OUT}"
        )
    return None


def check_clock(
    ticks: np.ndarray | None, periods: pd.Index, unit: np.ndarray, period: np.ndarray
) -> list[SpselWarning]:
    """Refuse rows on which an AR(1) has no meaning, and return the warnings of `doubt_clock`."""
    lack = why_unfit_for_ar1(ticks, unit, period)
    if lack or ticks is None:
        raise InputError(f"serial='ar1' {lack}. The periods are {listing(periods, 12)}.")
    return doubt_clock(ticks, periods)


def doubt_clock(ticks: np.ndarray, periods: pd.Index) -> list[SpselWarning]:
    """Return a warning if the order of the periods is doubtful for an AR(1).

    It is doubtful for twelve months without a year, and where two successive periods lie so far
    apart that their labels may be codes.
    """
    order = np.argsort(ticks)
    if len(periods) == 12 and re.fullmatch(r"(?i)jan[a-z]*", str(periods[order[0]])):
        message = (
            "For serial='ar1', the months are taken to run from January to December of one year. "
            "Add the year to confirm or change that."
        )
        return [DataWarning(message)]

    steps = np.diff(ticks[order])
    if steps.max() <= _LONG:
        return []
    before, after = periods[order[steps.argmax() :][:2]]
    message = (
        f"For serial='ar1', the period after {before} is taken to be {after}, {steps.max()} steps "
        f"later. If that is wrong: {WAY_OUT}."
    )
    return [DataWarning(message)]


def _times(periods: pd.Index) -> np.ndarray | None:
    """Return each label's time, on any scale on which equal durations are equal distances.

    The first reader that understands all the labels gives the times. A label that none can read
    gives NaN.
    """
    if isinstance(periods, pd.PeriodIndex | pd.TimedeltaIndex):
        return periods.asi8
    text = keys(periods).astype(str).str.lower()
    for read in (_split_years, _parts_of_years, _dates, _months, _numbers):
        times = read(text)
        if times is not None:
            return times
    return None


def _fields(text: pd.Index, pattern: str) -> pd.DataFrame | None:
    """Return the pattern's groups, with a row for each label, or None unless every label fits."""
    return text.str.extract(f"^{pattern}$") if text.str.fullmatch(pattern).all() else None


def _split_years(text: pd.Index) -> np.ndarray | None:
    """Return the first year of labels such as 2011/12 or 2011-2012, or None for other labels."""
    fields = _fields(text, r"\D*(\d{4})[-/–](?:\d\d)?(\d\d)")
    if fields is None:
        return None
    first, second = fields.astype(int).to_numpy().T
    return first if ((first + 1) % 100 == second).all() else None


def _parts_of_years(text: pd.Index) -> np.ndarray | None:
    """Return the times of labels such as 2001-Q1 or 2001m1, in those parts, or None for others."""
    for pattern in _PARTS_OF_YEARS:
        fields = _fields(text, pattern)
        if fields is None or fields["kind"].nunique() > 1:
            continue
        year, part = (fields[name].astype(int).to_numpy() for name in ("year", "part"))
        kind = fields["kind"].iloc[0][:1]
        if not kind:  # with two digits it is a month
            return _coded(year, part, (12,) if text.str.len().min() == 7 else (2, 4, 12, 52, 53))
        if kind == "w" and year.min() > 0 and (part.max() == 53 or "-w" in text[0]):  # ISO's weeks
            starts = [
                datetime.date.fromisocalendar(iso_year, 1, 1).toordinal() for iso_year in year
            ]
            return np.array(starts) // 7 + part
        return _coded(year, part, (_IN_A_YEAR[kind],))
    return None


def _coded(year: np.ndarray, part: np.ndarray, counts: tuple[int, ...]) -> np.ndarray | None:
    """Return each year and part of a year as a count of parts, or None if any is out of range.

    ``counts`` lists, in rising order, how many parts a year may have. The fewest that the data
    allow is taken.
    """
    if not ((year >= 1800) & (year < 2200) & (part >= 1) & (part <= counts[-1])).all():
        return None
    return year * min(count for count in counts if count >= part.max()) + part


def _dates(text: pd.Index) -> np.ndarray | None:
    """Return dates in seconds, or None unless the labels read as dates in exactly one way."""
    if text.str.fullmatch(r"(18|19|20|21)\d\d[01]\d[0-3]\d|\d{4}[-/]\d\d?([-/]\d.*)?").all():
        local = text.str.replace(r"(?<=:\d\d)(\.\d+)?(z|[+-]\d\d:?\d\d)$", "", regex=True)
        text = local.str.upper()
        formats = ["ISO8601"]
    elif text.str.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d{4}").all():
        text = text.str.replace("[-/]", ".", regex=True)
        formats = ["%d.%m.%Y", "%m.%d.%Y"]
    elif (text.str.contains(_MONTH) & text.str.contains(r"\d{4}")).all():  # Jan 2001, 01jan2001
        text = text.str.replace("_", " ")
        formats = ["mixed"]
    else:
        return None

    readings = (
        pd.to_datetime(text, format=date_format, errors="coerce", utc=True)
        for date_format in formats
    )
    distinct = {tuple(dates.as_unit("s").asi8) for dates in readings if not dates.hasnans}
    return np.array(distinct.pop()) if len(distinct) == 1 else None


def _months(text: pd.Index) -> np.ndarray | None:
    """Return the months, from 0, of names that have no year.

    Return None for other labels, and for months that seem to run over the end of a year.
    """
    month_of = {name[:length]: j for j, name in enumerate(_MONTHS.split()) for length in (3, 4, 9)}
    if not text.isin(month_of).all():
        return None
    months = np.array([month_of[label] for label in text])
    steps = np.diff(np.sort(months), append=months.min() + 12)
    return months if steps[-1] == steps.max() else None


def _numbers(text: pd.Index) -> np.ndarray | None:
    """Return the labels' numbers, whether bare or in the same words, as in wave 1 and wave 10.

    Numbers that all read as a year followed by its part are counted in those parts. A label that
    cannot be read gives NaN.
    """
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)
    # The fields 0, 1 and 2 are the words before the number, the number, and the words after it.
    fields = _fields(text, r"(\D*?)[ _]*(\d+)(?:st|nd|rd|th)?(\D*)")
    if np.isnan(numbers).any() and fields is not None and len(fields.groupby([0, 2])) == 1:
        # In t-2, t-1 the dash may be a sign.
        is_signed = re.search(r"(^.?|\W)[-−]$", fields[0].iloc[0])
        if not is_signed:
            numbers = fields[1].to_numpy(float)

    for width, counts in ((10, (2, 4)), (100, (4, 12, 52, 53))):  # 20014 is a quarter's code
        year, part = np.divmod(np.nan_to_num(numbers, posinf=0, neginf=0), width)
        times = _coded(year, part, counts)
        if times is not None:
            return times
    return numbers
