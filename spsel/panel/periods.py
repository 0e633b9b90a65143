"""The order of the periods and the distances between them, which serial correlation needs."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.exceptions import DataWarning, InputError, SpselWarning
from spsel._utils.messages import listing
from spsel.weights.ids import keys

_LONG = 5  # steps
WAY_OUT = (
    "Make the time column the number of the wave, or an ordered categorical with its categories "
    "listed in order"
)
_MONTHS = "january february march april may june july august september october november december"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_IN_A_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}
_KIND = "[hsqmw]|half|semester|quarter|qtr|month|week|wk"
_PARTS_OF_YEARS = (
    rf"(?:fy)? ?(?P<year>\d{{4}})[\W_]*(?P<kind>{_KIND}) ?(?P<part>\d\d?)",  # 2001m1, 2001-Q1
    rf"(?P<kind>{_KIND}) ?(?P<part>\d\d?)[\W_]+(?:fy)?(?P<year>\d{{4}})",  # Q1 2001
    r"(?P<part>\d)(?P<kind>[hq])[\W_]*(?P<year>\d{4})",  # 1Q2001
    r"(?P<year>\d{4})[-/:_ ](?P<kind>)(?P<part>\d\d?)",  # 2001/1
    r"(?P<part>\d\d?)[-/_ ](?P<kind>)(?P<year>\d{4})",  # 1/2001
)


class Succession(NamedTuple):
    """Each unit's rows in a ring, by time."""

    previous: np.ndarray  # (rows,) a unit's first row has its last
    gap: np.ndarray  # (rows,) the periods since the previous row; 0 for a first row


def succession(unit: np.ndarray, period: np.ndarray, ticks: np.ndarray) -> Succession:
    order = np.lexsort((time := ticks[period], unit))
    counts = np.bincount(unit)
    before = np.roll(order, 1)
    before[np.cumsum(counts) - counts] = order[np.cumsum(counts) - 1]
    previous = before[np.argsort(order)]
    return Succession(previous, np.maximum(time - time[previous], 0))


def clock(periods: pd.Index, dtype: object) -> np.ndarray | None:
    """Each period as a whole number of steps; None if they have no order."""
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
    steps = np.diff(np.sort(times)).astype(float)
    whole = (steps % 1 == 0).all() and steps.max() < 2**53
    unit = float(np.gcd.reduce(steps.astype(np.int64))) if whole else 0.0
    if steps.min() > 2 * unit:  # such as first working days, or years with a few decimals
        unit = np.median(steps[steps < 1.5 * steps.min()])
    ticks = np.append(0, np.cumsum(np.round(steps / unit))).astype(np.int64)
    return ticks[np.argsort(np.argsort(times))]


def _is_alphabetical(dtype: object) -> bool:
    if not (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
        return False
    return dtype.categories.inferred_type == "string" and dtype.categories.is_monotonic_increasing


def alphabetical(periods: pd.Index, dtype: object) -> list[SpselWarning]:
    """A warning if nothing but the alphabet speaks for a categorical's order."""
    if len(periods) < 3 or not _is_alphabetical(dtype) or clock(periods, None) is not None:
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


def unfit(ticks: np.ndarray | None, unit: np.ndarray, period: np.ndarray) -> str | None:
    """What an AR(1) needs that these rows lack, if anything."""
    if np.bincount(unit).max() < 3:
        return (
            "needs a panel (unit= and time=) in which some units have three rows or more: with "
            "fewer, it cannot be told from the unit effects"
        )
    if ticks is None:
        return f"needs periods that have an order and a spacing. {WAY_OUT}"
    gap = succession(unit, period, ticks).gap
    if (usual := np.median(gap[gap > 0])) > _LONG:
        return (
            f"needs units that are seen in most periods, but a unit's rows are usually {usual:.0f} "
            f"steps apart, as with dates of interview. {WAY_OUT}"
        )
    return None


def check_clock(
    ticks: np.ndarray | None, periods: pd.Index, unit: np.ndarray, period: np.ndarray
) -> list[SpselWarning]:
    """Refuse rows on which an AR(1) has no meaning, and point out a jump that may be a code's."""
    if (lack := unfit(ticks, unit, period)) or ticks is None:
        raise InputError(f"serial='ar1' {lack}. The periods are {listing(periods, 12)}.")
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
    """On any scale on which equal times are equal distances."""
    if isinstance(periods, pd.PeriodIndex | pd.TimedeltaIndex):
        return periods.asi8
    text = keys(periods).astype(str).str.lower()
    for read in (_split_years, _parts_of_years, _dates, _months, _numbers):
        times = read(text)
        if times is not None:
            return times
    return None


def _fields(text: pd.Index, pattern: str) -> pd.DataFrame | None:
    """The pattern's groups, if every label fits it."""
    return text.str.extract(f"^{pattern}$") if text.str.fullmatch(pattern).all() else None


def _split_years(text: pd.Index) -> np.ndarray | None:
    """2011/12 or 2011-2012."""
    fields = _fields(text, r"\D*(\d{4})[-/–](?:\d\d)?(\d\d)")
    if fields is None:
        return None
    first, second = fields.astype(int).to_numpy().T
    return first if ((first + 1) % 100 == second).all() else None


def _parts_of_years(text: pd.Index) -> np.ndarray | None:
    for pattern in _PARTS_OF_YEARS:
        fields = _fields(text, pattern)
        if fields is None or fields["kind"].nunique() > 1:
            continue
        year, part = (fields[name].astype(int).to_numpy() for name in ("year", "part"))
        kind = fields["kind"].iloc[0][:1]
        if not kind:  # with two digits it is a month
            return _coded(year, part, (12,) if text.str.len().min() == 7 else (2, 4, 12, 52, 53))
        if kind == "w" and year.min() > 0 and (part.max() == 53 or "-w" in text[0]):  # ISO's weeks
            starts = [datetime.date.fromisocalendar(each, 1, 1).toordinal() for each in year]
            return np.array(starts) // 7 + part
        return _coded(year, part, (_IN_A_YEAR[kind],))
    return None


def _coded(year: np.ndarray, part: np.ndarray, counts: tuple[int, ...]) -> np.ndarray | None:
    """A year has the fewest parts, among ``counts``, that the data allow."""
    if not ((year >= 1800) & (year < 2200) & (part >= 1) & (part <= counts[-1])).all():
        return None
    return year * min(count for count in counts if count >= part.max()) + part


def _dates(text: pd.Index) -> np.ndarray | None:
    """Dates that can be read in one way only."""
    if text.str.fullmatch(r"(18|19|20|21)\d\d[01]\d[0-3]\d|\d{4}[-/]\d\d?([-/]\d.*)?").all():
        local = text.str.replace(r"(?<=:\d\d)(\.\d+)?(z|[+-]\d\d:?\d\d)$", "", regex=True)
        text, formats = local.str.upper(), ["ISO8601"]
    elif text.str.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d{4}").all():
        text, formats = text.str.replace("[-/]", ".", regex=True), ["%d.%m.%Y", "%m.%d.%Y"]
    elif (text.str.contains(_MONTH) & text.str.contains(r"\d{4}")).all():  # Jan 2001, 01jan2001
        text, formats = text.str.replace("_", " "), ["mixed"]
    else:
        return None
    readings = (pd.to_datetime(text, format=each, errors="coerce", utc=True) for each in formats)
    found = {tuple(dates.as_unit("s").asi8) for dates in readings if not dates.hasnans}
    return np.array(found.pop()) if len(found) == 1 else None


def _months(text: pd.Index) -> np.ndarray | None:
    """Names without a year, unless they seem to run over the end of one."""
    names = {name[:n]: j for j, name in enumerate(_MONTHS.split()) for n in (3, 4, 9)}
    if not text.isin(names).all():
        return None
    months = np.array([names[label] for label in text])
    steps = np.diff(np.sort(months), append=months.min() + 12)
    return months if steps[-1] == steps.max() else None


def _numbers(text: pd.Index) -> np.ndarray | None:
    """Numbers, bare or in the same words: wave 1, wave 10."""
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)
    fields = _fields(text, r"(\D*?)[ _]*(\d+)(?:st|nd|rd|th)?(\D*)")
    if np.isnan(numbers).any() and fields is not None and len(fields.groupby([0, 2])) == 1:
        # In t-2, t-1 the dash may be a sign.
        is_signed = re.search(r"(^.?|\W)[-−]$", fields[0].iloc[0])
        numbers = numbers if is_signed else fields[1].to_numpy(float)
    for width, counts in ((10, (2, 4)), (100, (4, 12, 52, 53))):  # 20014 is a quarter's code
        year, part = np.divmod(np.nan_to_num(numbers, posinf=0, neginf=0), width)
        times = _coded(year, part, counts)
        if times is not None:
            return times
    return numbers
