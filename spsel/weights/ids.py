"""Ids and periods, compared by what they mean: 1001, 1001.0, "1001" and "01001" are one id.

A label is an id as the user spelled it. Its key is the one spelling that all its forms share.
"""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing

Ids = Iterable[Hashable]

_WHOLE = re.compile(r"([+-]?\d{1,100})(\.0*)?")
_SCIENTIFIC = re.compile(r"\d(\.\d+)?[eE]\+\d\d")  # R writes the id 100000 as 1e+05
_PADDED = re.compile(r"\s*0[0-9]")
_MIDNIGHT = re.compile(r"(?<=\d{4}-\d\d-\d\d)[ T]00:00:00$")


def is_blank(values: Ids) -> np.ndarray:
    """Return a mask of the ids that are missing or empty."""
    codes, labels = pd.factorize(_as_index(values))
    is_empty = np.asarray(keys(labels) == "")
    return np.append(is_empty, True)[codes]  # a missing value has the code -1


def keys(labels: Ids) -> pd.Index:
    """Return each label's key: an integer where it is a whole number, and otherwise text."""
    index = _as_index(labels)
    if index.dtype.kind == "i":
        return index.astype(np.int64)
    return pd.Index([_key(label) for label in index], dtype=object).infer_objects()


def factorize(values: Ids, what: str) -> tuple[np.ndarray, pd.Index]:
    """Return a code for each value, and the distinct labels that the codes point to.

    Labels with the same key count as one, under the first of their spellings. They are sorted by
    key, so their order depends neither on the order of the rows nor on the spelling. Missing values
    are refused, in a message that calls the values ``what``, and so are texts that differ only in
    leading zeros.
    """
    codes, labels = pd.factorize(_as_index(values))
    label_keys = keys(labels)
    if (codes < 0).any() or (label_keys == "").any():
        rows = np.flatnonzero(is_blank(values))
        raise InputError(
            f"{what} is missing in {counted(len(rows), 'row')} (at position {listing(rows)}). "
            "Fill it in or drop those rows."
        )
    if not label_keys.is_unique:
        _refuse_ambiguous_zeros(labels, label_keys, what)

    sortable = (
        label_keys.to_numpy() if label_keys.dtype.kind == "i" else label_keys.to_numpy().astype(str)
    )
    _, first, merged = np.unique(sortable, return_index=True, return_inverse=True)
    return merged[codes], labels[first]


def distinct(values: Ids, what: str) -> pd.Index:
    """Return the values as an index, in their own order, checked to name each unit once.

    A missing or repeated id is refused, in a message that calls the values ``what``.
    """
    index = _as_index(values)
    codes, labels = factorize(index, what)
    if len(labels) < len(index):
        repeated = labels[np.bincount(codes) > 1]
        raise InputError(f"{what} repeats {listing(repeated)}. Give each unit once.")
    return index


def locate(labels: Ids, among: pd.Index) -> np.ndarray:
    """Return the position of each label in ``among``, matched by key, or -1 if it is absent."""
    return keys(among).get_indexer(keys(labels))


def row_numbers(numbers: pd.Index, n: int) -> list[np.ndarray]:
    """Return each way to read these keys as positions among ``n`` rows, counted from 0 or from 1.

    The list holds up to two arrays of positions, all of which count from 0. It is empty if the keys
    are not all integers, or fit neither way of counting.
    """
    if numbers.dtype.kind != "i" or not len(numbers):
        return []
    starts = [start for start in (0, 1) if start <= numbers.min() <= numbers.max() < n + start]
    return [numbers.to_numpy() - start for start in starts]


def _as_index(values: Ids) -> pd.Index:
    """Return the values as a flat index that is not categorical."""
    if isinstance(values, pd.MultiIndex):
        return values.to_flat_index()
    if not isinstance(values, pd.Index | pd.Series | np.ndarray):
        values = list(values)
    index = pd.Index(values, tupleize_cols=False)
    return index.astype(object) if isinstance(index.dtype, pd.CategoricalDtype) else index


def _key(label: object) -> int | str:
    """Return one label's key.

    A date loses its time zone, and its time if that is midnight. Text is trimmed and has its
    Unicode normalised.
    """
    if not isinstance(label, str):
        if isinstance(label, numbers.Real) and label % 1 == 0:
            return int(label)  # type: ignore[call-overload]
        if isinstance(label, datetime.date | np.datetime64):
            label = pd.Timestamp(label).tz_localize(None)
    text = str(label).strip()
    whole = _WHOLE.fullmatch(text)
    if whole:
        return int(whole[1])
    if _SCIENTIFIC.fullmatch(text) and float(text) % 1 == 0:
        return int(decimal.Decimal(text))
    return unicodedata.normalize("NFC", _MIDNIGHT.sub("", text).replace("\u00a0", " "))


def _refuse_ambiguous_zeros(labels: pd.Index, label_keys: pd.Index, what: str) -> None:
    """Refuse texts that differ only in leading zeros.

    Within one column, "01" and "1" may be two units or one, and only the user knows which. ``what``
    names the column in the message.
    """
    shared = label_keys.duplicated(keep=False)
    spellings_by_key: dict[int | str, set[str]] = {}
    for key, label in zip(label_keys[shared], labels[shared], strict=True):
        if isinstance(label, str):
            spellings_by_key.setdefault(key, set()).add(label.strip())
    for spellings in spellings_by_key.values():
        if len(spellings) > 1 and any(_PADDED.match(text) for text in spellings):
            raise InputError(
                f"{what} holds {listing(sorted(spellings))}, which differ only in leading zeros. "
                "Spell them alike if they are one, or put a letter before each if they are not."
            )
