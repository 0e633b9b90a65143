"""Tables from files, as people and spreadsheets save them.

A text file or a sheet is first read as a grid, which is a frame of each cell's text with no header
yet. The header is then found, and the columns are given their types.

``expected`` holds names that the caller looks for in the header. A *map* is a shapefile, a
GeoPackage or a GeoJSON file.
"""

import codecs
import contextlib
import gzip
import importlib.util
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.checks import require
from spsel._utils.exceptions import DataWarning, InputError
from spsel._utils.messages import listing
from spsel.io import maps
from spsel.io.cells import typed
from spsel.io.frames import as_frame

MAX_BYTES = 1_000_000_000
MAX_EXCEL_BYTES = 100_000_000
MAX_FIELDS = 50_000
MAX_PARQUET_CELLS = 500_000_000
EXCEL = (".xlsx", ".xlsm", ".xls", ".ods")
TYPED = (".dta", ".parquet", ".pq")  # formats that store each column's type

_OPENPYXL = (".xlsx", ".xlsm")
_CHUNK_BYTES = 10**7
_HEAD_ROWS = 100  # the rows that are searched for the delimiter and the header
# Byte-order marks. UTF-32's come first, because one of them starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_table(
    path: str | PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    labels: Collection[str | None] = (),
    expected: Collection[str] = (),
    needed: Callable[[str], bool] = lambda name: True,
) -> pd.DataFrame:
    """Read a CSV, TSV, Stata, Parquet or Excel file, or a map as a GeoDataFrame.

    Parameters
    ----------
    path : path
        The suffix gives the format; an unknown one is read as text.
    encoding, decimal, sheet : str, optional
        The text encoding, the decimal mark (``"."`` or ``","``), and the Excel sheet or the
        GeoPackage's layer, where the file leaves doubt.
    labels : collection of str
        Columns of ids, which stay text as they are written.
    expected : collection of str
        Some names that may be in the header, to tell it from a title above it. A column that
        differs from one only in letter case takes its spelling.
    needed : callable
        Whether the column of this name will be used. The others may stay text, and cause no error.
    """
    path = Path(path).expanduser()
    if path.suffix.lower() in maps.MAPS:
        return _respelled(_read_map(path, encoding, sheet), expected)
    if path.suffix.lower() in TYPED:
        return _respelled(_read_typed(path), expected)
    grid, delimiter = read_grid(path, encoding, sheet, expected)
    cells = _respelled(with_header(grid, path.name), expected)
    return typed(cells, path.name, decimal, delimiter, labels, needed)


def _respelled(table: pd.DataFrame, expected: Collection[str]) -> pd.DataFrame:
    """Give each expected name that the table lacks to the one column that differs only in case."""
    spare = [name for name in table.columns if name not in expected]
    names = {}
    for wanted in set(expected) - set(table.columns):
        alike = [name for name in spare if str(name).casefold() == wanted.casefold()]
        if len(alike) == 1:
            names[alike[0]] = wanted
    return table.rename(columns=names) if names else table


def read_grid(
    path: Path,
    encoding: str | None,
    sheet: str | None,
    expected: Collection[str],
    text: str | None = None,
) -> tuple[pd.DataFrame, str]:
    """Return the trimmed text of each cell from the header on, and the file's delimiter.

    Empty rows and columns are left out, and a sheet's delimiter counts as a comma. The arguments
    are those of `read_table`, and ``text`` is the file's text if it has been read already.
    """
    if path.suffix.lower() in EXCEL:
        grid = _excel_grid(path, sheet, expected)
        delimiter = ","
    elif sheet is not None:
        raise InputError(f"{path.name} is not an Excel file, so it has no sheet {sheet!r}.")
    else:
        grid, delimiter = _text_grid(path, read_text(path, encoding) if text is None else text)

    # In one block, so that the cost does not grow with the number of columns.
    cells = np.frompyfunc(str.strip, 1, 1)(grid.to_numpy(dtype=object, na_value=""))
    grid = pd.DataFrame(cells, grid.index, grid.columns, dtype=object)
    grid = grid[(grid != "").any(axis=1)]
    if grid.empty:
        raise InputError(f"{path.name} is empty.")
    grid = grid.iloc[_first_full_row(grid.head(_HEAD_ROWS), expected) :]
    return grid.loc[:, (grid != "").any()], delimiter


def with_header(grid: pd.DataFrame, source: str) -> pd.DataFrame:
    """Return the grid with its first row as the columns' names. ``source`` names it in errors."""
    names = list(grid.iloc[0])
    if not names[-1]:  # values have spilled past the header
        row = grid[grid.iloc[:, -1] != ""].iloc[0]
        raise InputError(
            f"{source} has a row with more fields than its header: {listing(row, 8)}. Put quotes "
            "around values that contain the delimiter, or name the last column."
        )
    return grid.iloc[1:].set_axis(names, axis=1).reset_index(drop=True)


def read_text(path: Path, encoding: str | None) -> str:
    """Return the text of a file, which may be gzipped, with plain line ends, accents and spaces.

    A byte-order mark overrules ``encoding``. With neither, the encoding is detected.
    """
    with reading(path), (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        # Stop just past the limit, since a small archive may unpack to any size.
        chunks = iter(lambda: file.read(_CHUNK_BYTES), b"")
        raw = b"".join(itertools.islice(chunks, MAX_BYTES // _CHUNK_BYTES + 1))
    _check_bytes(path, len(raw), MAX_BYTES)

    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    try:
        text = raw.decode(encoding) if encoding else _decode_unmarked(raw, path.name)
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(
            f"Cannot decode {path.name}: {error}. Give its encoding (--encoding)."
        ) from None
    if "\0" in text:
        raise InputError(
            f"{path.name} is not text. Tables can be CSV, TSV, .dta, .parquet or .xlsx, with the "
            "suffix that fits; if it is text, give its encoding (--encoding)."
        )
    text = _plain_text(text)
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@contextlib.contextmanager
def reading(path: Path, limit: int = MAX_BYTES) -> Iterator[None]:
    """Check the file's size, and turn whatever a reader raises into an `InputError` of one line.

    ``limit`` is the most bytes that the file may have. A zipped format must also unpack to at most
    `MAX_BYTES`. A `MemoryError` passes through.
    """
    try:
        _check_bytes(path, path.stat().st_size, limit)
        if path.suffix.lower() in (".npz", *EXCEL) and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                _check_bytes(path, sum(part.file_size for part in archive.infolist()), MAX_BYTES)
        yield
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        if path.suffix.lower() in (".xls", ".ods"):
            raise InputError(f"Cannot read {path.name}. Save it as .xlsx or CSV.") from error
        raise InputError(f"Reading {path.name} needs: pip install 'spsel[files]'") from error
    except Exception as error:  # each library has its own errors for a damaged file
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"Cannot open {path}: {error.strerror}.") from None
        reason = str(error).strip().partition("\n")[0][:200].rstrip(".")
        raise InputError(
            f"Cannot read {path.name}: {reason}. Is it damaged, or not what its suffix says?"
        ) from error


def _check_bytes(path: Path, size: int, limit: int) -> None:
    """Refuse a file whose ``size`` in bytes is over the limit."""
    if size > limit:
        raise InputError(
            f"{path.name} holds at least {size // 10**6:,} MB, and the limit for its format is "
            f"{limit // 10**6:,} MB. Save only the columns or links that the model uses."
        )


def _plain_text(text: str) -> str:
    """Return the text with accents composed and no-break spaces plain, as a keyboard types them."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def _decode_unmarked(raw: bytes, name: str) -> str:
    """Decode a file that has no byte-order mark, as UTF-16, UTF-8 or, with a warning, a code page.

    ``name`` is the file's, for messages. Binary content gives a NUL, which the caller refuses, and
    a file that is mostly but not wholly UTF-8 is refused here.

    charset-normalizer cannot make the whole choice, because it ranks encodings by how much the
    result looks like prose. It takes most tables in Windows-1252 for another code page. Even when
    it is limited to Unicode and Windows-1252, it misreads some valid UTF-8 that has a euro sign.
    """
    head = raw[:4096]
    if head.count(0) > len(head) / 4:
        return raw.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    if 0 in head:
        return "\0"
    lenient = raw.decode("utf-8", "replace")
    invalid = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * invalid:
        raise InputError(
            f"{name} is mostly UTF-8, but line {line} is not. Retype the accented letters there, "
            "or give the encoding (--encoding)."
        )
    encoding = _legacy_encoding(raw)
    text = raw.decode(encoding)
    warnings.warn(
        f"{name} is not UTF-8, and was read as {encoding}. If names look wrong, give its encoding "
        "(--encoding).",
        DataWarning,
        stacklevel=2,
    )
    return text


def _legacy_encoding(raw: bytes) -> str:
    """Return the code page of bytes that are not UTF-8.

    It is Windows-1252 wherever that is plausible, as a table has too few words to rank code pages.
    """
    try:
        from charset_normalizer import from_bytes
    except ImportError:
        return "cp1252"
    if from_bytes(raw, cp_isolation=["cp1252"], threshold=0.5).best() is not None:
        return "cp1252"
    best = from_bytes(raw).best()
    return "cp1252" if best is None else best.encoding


def _text_grid(path: Path, text: str) -> tuple[pd.DataFrame, str]:
    """Return the cells of a delimited text, and the delimiter that splits it most evenly."""
    lines = (line[0] for line in re.finditer(".*\n?", text))
    head = [line.rstrip("\n") for line in itertools.islice(lines, _HEAD_ROWS)]
    with reading(path):
        shapes = {mark: _shape(head, mark) for mark in "\t;|, "}
        # Decimal commas can split every data row evenly too, so a tie goes to the rarer mark.
        delimiter = max(shapes, key=lambda mark: shapes[mark].n_even * (0.5 if mark == " " else 1))
        _, width, widest = shapes[delimiter]
        if widest > MAX_FIELDS:
            raise InputError(
                f"{path.name} has {widest:,} columns, and the limit is {MAX_FIELDS:,}. Save only "
                "the columns that the model uses, or weights as an edge list."
            )
        grid = pd.read_csv(
            io.StringIO(text),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(widest + 1),
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
        )

    # R's write.table leaves no field in the header for its row names.
    has_short_header = _shape(head[:1], delimiter).width == width - 1
    if has_short_header and (grid.iloc[1:, width - 1].fillna("").str.strip() != "").any():
        grid.iloc[0] = ["", *grid.iloc[0, :-1]]
    return grid, delimiter


class _Shape(NamedTuple):
    """How some lines split at one delimiter."""

    n_even: int  # the rows that have the usual width, or 0 if that is a single field
    width: int  # the usual number of fields in a row
    widest: int  # the largest number


def _shape(lines: list[str], mark: str) -> _Shape:
    """Return the shape that the lines have if they are split at ``mark``, outside quotes."""
    if mark == " ":
        lines = [" ".join(line.split()) for line in lines]
    # The csv module refuses a long field, which a wide line is under the wrong mark.
    quoted = rf'(?m)(?:^|(?<=[{mark}])) *"((?:[^"]|"")*)"'
    text = re.sub(quoted, lambda field: "q" if field[1].strip() else "", "\n".join(lines))

    rows = (line.split(mark) for line in text.split("\n"))
    widths = Counter(len(row) for row in rows if any(map(str.strip, row)))
    if not widths:
        return _Shape(n_even=0, width=1, widest=1)
    usual = max(widths, key=lambda width: (widths[width], width))
    return _Shape(n_even=widths[usual] if usual > 1 else 0, width=usual, widest=max(widths))


def _first_full_row(head: pd.DataFrame, expected: Collection[str]) -> int:
    """Return the position of the header, which may lie below a title or notes.

    A row is full if it has over half the usual number of cells. The header is the full row with the
    most expected names if it has at least two, and otherwise the first full row.
    """
    filled = (head != "").sum(axis=1).to_numpy()
    usual = np.sort(filled)[3 * len(filled) // 4]
    full = filled >= min(max(2, usual // 2 + 1), usual)
    hits = _hits(head, expected) * full
    return int(hits.argmax() if hits.max() > 1 else np.argmax(full))


def _hits(head: pd.DataFrame, expected: Collection[str]) -> np.ndarray:
    """Return how many of the expected names each row holds, in any letter case."""
    names = {name.lower() for name in expected}
    return np.array(
        [len(names & {str(cell).strip().lower() for cell in row}) for row in head.to_numpy()]
    )


def _excel_grid(path: Path, sheet: str | None, expected: Collection[str]) -> pd.DataFrame:
    """Return the text of each cell of one sheet of a workbook.

    Without ``sheet``, it is the only one that has two expected names or, if none does, the only one
    that is not empty. A workbook that leaves a choice is refused.
    """
    with reading(path, MAX_EXCEL_BYTES), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl's remarks on styles
        engine = "openpyxl" if path.suffix.lower() in _OPENPYXL else None
        with pd.ExcelFile(path, engine=engine) as book:
            heads = book.parse(None, header=None, nrows=_HEAD_ROWS)
            filled = [name for name, head in heads.items() if not head.empty]
            likely = [name for name in filled if _hits(heads[name], expected).max() > 1]
            options = likely or filled or list(heads)
            if sheet not in heads and (sheet is not None or len(options) > 1):
                raise InputError(
                    f"{path.name} has the sheets {listing(heads, 10)}. Choose one (--sheet, or "
                    "--weights-sheet for weights)."
                )
            grid = book.parse(sheet or options[0], header=None, dtype=object, na_filter=False)
    return grid.map(_cell_text)


def _cell_text(cell: object) -> str:
    """Return a spreadsheet's cell as text, which is empty if the cell is.

    A number with exactly three decimals gets a fourth, a zero, so that its point cannot be taken to
    set off thousands.
    """
    text = _plain_text("" if pd.isna(cell) else str(cell))
    return text + "0" if isinstance(cell, float) and text[-4:-3] == "." else text


def _read_map(path: Path, encoding: str | None, layer: str | None) -> pd.DataFrame:
    """Return a shapefile, a GeoPackage or a GeoJSON file as a GeoDataFrame."""
    require("geopandas", "geo")
    with reading(path):
        if path.suffix.lower() == ".geojson":
            return maps.from_geojson(read_text(path, encoding))
        return maps.from_binary(path, encoding, layer)


def _read_typed(path: Path) -> pd.DataFrame:
    """Return a Stata or Parquet file as a frame, with the columns' names trimmed."""
    with reading(path):
        frame = _read_stata(path) if path.suffix.lower() == ".dta" else _read_parquet(path)
    return frame.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)


def _read_stata(path: Path) -> pd.DataFrame:
    """Read a Stata file as Stata does: labelled variables and years are numbers, "" is missing."""
    frame = pd.read_stata(path, convert_categoricals=False)
    # pandas 2 leaves dates as objects if one is missing or before 1678.
    kinds = {name: pd.api.types.infer_dtype(cells.dropna()) for name, cells in frame.items()}
    dates = [name for name, kind in kinds.items() if kind.startswith("datetime")]
    if dates:
        # A column holds years if the numbers that are stored are its dates' years.
        stored = pd.read_stata(path, convert_categoricals=False, convert_dates=False, columns=dates)
        for name in dates:
            if [date.year for date in frame[name].dropna()] == stored[name].dropna().tolist():
                frame[name] = stored[name]
    for name in (name for name, kind in kinds.items() if kind == "string"):
        frame[name] = frame[name].where(frame[name] != "")
    return frame


def _read_parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet file or folder, with Polars if pyarrow lacks one of its types."""
    from pyarrow import ArrowNotImplementedError, parquet

    try:
        if path.is_file():  # a folder of parts has no one footer
            shape = parquet.read_metadata(path)
            _check_cells(path, shape.num_rows, shape.num_columns)
        return pd.read_parquet(path)
    except ArrowNotImplementedError:  # a type that only Polars writes, such as Int128
        if not importlib.util.find_spec("polars"):
            raise
    import polars as pl

    table = pl.scan_parquet(path)
    _check_cells(path, table.select(pl.len()).collect().item(), len(table.collect_schema()))
    return as_frame(table)


def _check_cells(path: Path, rows: int, columns: int) -> None:
    """Refuse a Parquet table that has more cells than the limit."""
    if rows * columns > MAX_PARQUET_CELLS:
        raise InputError(
            f"{path.name} has {rows:,} rows of {columns:,} columns, and the limit is "
            f"{MAX_PARQUET_CELLS:,} cells. Save only what the model uses."
        )
