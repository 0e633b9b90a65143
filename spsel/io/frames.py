"""Users' tables as pandas, and their columns as plain NumPy types."""

import contextlib
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing, suggestion
from spsel.io import doubtful_values

# What pandas's infer_dtype calls a column of objects that are numbers.
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def as_frame(data: object, what: str = "data") -> pd.DataFrame:
    """Return pandas, Polars or a dict of columns as a pandas frame, called ``what`` in errors."""
    if isinstance(data, pd.DataFrame):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        import polars as pl

        # A Categorical lists its labels as they first appear; only an Enum declares an order.
        table = data.lazy().with_columns(pl.col(pl.Categorical).cast(pl.String)).collect()
        return pd.DataFrame({values.name: _from_polars(values) for values in table})
    if isinstance(data, dict):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"The {what} is not a table: {error}.") from None
    raise InputError(f"The {what} must be a pandas or Polars DataFrame, not {type(data).__name__}.")


def _from_polars(values: Any) -> pd.Series:
    """Convert one Polars column to pandas. It may never be used, and so this must not fail."""
    from polars.exceptions import PanicException

    # pyarrow may be absent, and lacks types such as Int128.
    with contextlib.suppress(Exception, PanicException):
        return values.to_pandas()
    with contextlib.suppress(Exception, PanicException):
        return pd.Series(values.to_list())
    return pd.Series([[]] * len(values))  # empty lists, which `column` refuses if they are used


def column_names(frame: pd.DataFrame) -> list[Hashable]:
    """Return the names of the columns, and then those of the index's named levels."""
    return [*frame.columns, *(name for name in frame.index.names if name is not None)]


def column(frame: pd.DataFrame, name: Hashable, nested: bool = False) -> pd.Series:
    """Return a column or an index level, indexed by position.

    A column whose cells are lists or records is refused, unless ``nested`` allows it.
    """
    if not isinstance(name, Hashable):
        raise InputError(f"Give the name of a column, not a {type(name).__name__}.")
    if name in frame.columns:
        values = frame[name]
        if isinstance(values, pd.DataFrame):
            raise InputError(f"The table has several columns named {name!r}. Rename or drop one.")
        if not nested and is_nested(values):
            raise InputError(
                f"Column {name!r} holds lists, records or other values that spsel cannot read. "
                "Convert it to one number or label in each row."
            )
        return values.reset_index(drop=True)
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name))
    raise InputError(f"The table has no column {name!r}. {suggestion(name, column_names(frame))}")


def is_nested(values: pd.Series) -> bool:
    """Return whether any of the first 100 values is unhashable, as a list or a record is."""
    cells = values.dropna().head(100) if values.dtype.kind == "O" else []
    return not all(isinstance(cell, Hashable) for cell in cells)


def split(frame: pd.DataFrame, by: Hashable, most: int) -> dict[Hashable, np.ndarray]:
    """Return a mask of the rows that have each value of the column ``by``, in sorted order.

    The result maps each value to its mask, and rows with a missing value are in none. More than
    ``most`` values are refused. Values that look misspelt, or like codes for missing, get a
    warning.
    """
    codes, names = pd.factorize(column(frame, by), sort=True)
    if not 0 < len(names) <= most:
        raise InputError(
            f"{by!r} has {len(names):,} values, and by= takes 1 to {most:,} groups. Bin it "
            "first, for example with pandas.qcut."
        )
    doubtful_values.issue(*doubtful_values.about(by, column(frame, by)))
    return {name: codes == j for j, name in enumerate(names)}


def plain(values: pd.Series) -> pd.Series:
    """Return a column as float, int64, bool or object, with NaN for missing.

    This converts nullable and Arrow types, and objects that are numbers. Categories, dates and
    durations are unchanged.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mM":
        return values

    if dtype.kind not in "biuf":
        values = values.astype(object)
        inferred = pd.api.types.infer_dtype(values, skipna=True)
        values = values.where(values.notna(), np.nan)
        if inferred not in _NUMBERS:
            return values
        kind = {"integer": "i", "boolean": "b"}.get(inferred, "f")
    else:
        kind = dtype.kind

    if kind == "f" or values.hasnans or (kind != "b" and len(values) and _too_large(values)):
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), index=values.index)
    # Stata's one-byte integers would overflow when squared.
    return values.astype(bool if kind == "b" else np.int64)


def _too_large(integers: pd.Series) -> bool:
    """Return whether some of the integers do not fit in int64."""
    return int(integers.max()) >= 2**63 or int(integers.min()) < -(2**63)


def numbers(values: pd.Series, what: str) -> np.ndarray:
    """Return the column as floats, or raise an error that shows what is not a number.

    ``what`` names the column at the start of that message.
    """
    if values.dtype.kind in "mM":
        raise InputError(f"{what} must hold numbers, but holds dates or durations. Convert them.")
    values = plain(values)
    if values.dtype.kind in "bif":
        return values.to_numpy(dtype=float)
    parsed = pd.to_numeric(values.astype(object), errors="coerce")
    bad = values[parsed.isna() & values.notna()].unique()
    if len(bad):
        shown = ", ".join(repr(str(value)[:40]) for value in bad[:5])
        raise InputError(f"{what} must hold numbers, but holds {shown}. Correct or empty them.")
    return values.to_numpy(dtype=object).astype(float)  # to_numeric can miss the last digit


def as_floats(values: object) -> np.ndarray:
    """Return the values as an array of floats, or else one NaN, which the caller then refuses."""
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def check_finite(matrix: np.ndarray, names: Iterable[str], labels: pd.Index) -> None:
    """Refuse infinite and undefined values, naming the column and the user's rows.

    ``matrix`` is (rows, columns). ``names`` holds each column's name, and ``labels`` each row's
    index in the user's table.
    """
    bad = ~np.isfinite(matrix)
    for name, rows in zip(names, bad.T, strict=True):
        if rows.any():
            raise InputError(
                f"{name} is infinite or undefined in {counted(int(rows.sum()), 'row')} (index "
                f"{listing(labels[rows])}). Look for infinite values, or for a log or division of "
                "zero or less; correct them, or set them to missing to drop those rows."
            )
