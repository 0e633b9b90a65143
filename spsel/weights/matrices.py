"""Networks from matrices, and from other libraries' graphs (none of which is imported).

A `Network` holds a square matrix of links and its units' ids. An id's *key* is the one form that
all its spellings share, such as 1 for "01" and "1.0", and `locate` matches ids by key.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.io.frames import as_frame, numbers
from spsel.weights.ids import Ids, distinct, keys, locate, row_numbers
from spsel.weights.labels import with_ids
from spsel.weights.limits import MAX_UNITS, check_size
from spsel.weights.links import IdSource, Network, from_triplets


def from_matrix(source: object, ids: Ids | None = None) -> Network:
    """Return the network of a square matrix or a graph, with the user's ``ids`` applied, if any.

    ``ids`` renames the rows by position, unless they have these very ids already, in any order. The
    network's ``origin`` records what the source's own labels are: "positions" if it has none,
    "numbers" if they run 0, 1, ... or 1, 2, ..., "list" for other NetworkX nodes, and otherwise
    "labels".
    """
    if type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        source = with_row_labels(as_frame(source))
    matrix, source_ids = _unpack(source)
    _check_matrix(matrix)
    links = sparse.csr_array(matrix, dtype=float, copy=True)
    if source_ids is None:
        return with_ids(Network(links, None, origin="positions"), ids)

    labels = distinct(source_ids, "The weights' list of ids")
    n = matrix.shape[0]
    origin: IdSource = "labels"
    if any(np.array_equal(reading, np.arange(n)) for reading in row_numbers(keys(labels), n)):
        origin = "numbers"
    elif hasattr(source, "nodes"):  # a NetworkX graph
        origin = "list"
    # Unless told otherwise, pandas labels any matrix 0, 1, ...
    unlabelled = isinstance(source, pd.DataFrame) and all(map(_is_positional, source.axes))
    network = Network(links, None if unlabelled else labels, origin=origin, id_name=labels.name)
    return with_ids(network, ids)


def _check_matrix(matrix: np.ndarray | sparse.sparray) -> None:
    """Refuse a matrix that is not square, does not hold real numbers, or is too large."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"Weights must be a square matrix, but the shape is {matrix.shape}. For a list of "
            "links use Weights.from_edges; a column of ids belongs in the index."
        )
    n = matrix.shape[0]
    if n > MAX_UNITS:
        raise InputError(f"The weights have {n:,} units, and the limit is {MAX_UNITS:,}.")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"Weights must be real numbers, but their type is {matrix.dtype}.")
    n_links = int(np.count_nonzero(matrix)) if isinstance(matrix, np.ndarray) else matrix.nnz
    check_size(n_links, "This matrix", "Set the smallest weights to zero.")


def _unpack(source: object) -> tuple[np.ndarray | sparse.sparray, Ids | None]:
    """Return the matrix that the source holds, and its ids or None."""
    libraries = {cls.__module__.partition(".")[0] for cls in type(source).__mro__}
    if sparse.issparse(source):
        return source, None
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if "libpysal" in libraries and hasattr(source, "sparse"):
        # A Graph has the first of these, and a W the second.
        id_attribute = "unique_ids" if hasattr(source, "unique_ids") else "id_order"
        return source.sparse, getattr(source, id_attribute)
    if "networkx" in libraries and hasattr(source, "edges"):
        return _from_networkx(source)
    if isinstance(source, np.ma.MaskedArray):
        return np.ma.filled(source.astype(float), np.nan), None
    if isinstance(source, list | tuple) or hasattr(source, "__array__"):
        try:
            array = np.asarray(source)
            return array.astype(float) if array.dtype.kind in "Of" else array, None
        except (TypeError, ValueError):
            raise InputError("Weights must be a square matrix of numbers.") from None
    raise InputError(
        f"Cannot use a {type(source).__name__} as weights. Give a Weights, a matrix, a libpysal W "
        "or Graph, or a NetworkX graph; for a file, use Weights.read(path)."
    )


def _is_positional(labels: pd.Index) -> bool:
    """Return whether the labels are 0, 1, ... in order."""
    return labels.equals(pd.RangeIndex(len(labels)))


def _is_numbered(names: pd.Index) -> bool:
    """Return whether the names are one prefix with running numbers, as in V1, V2, ..."""
    start = re.fullmatch(r"(\D+)([012])", str(names[0])) if len(names) else None
    return start is not None and all(
        name == f"{start[1]}{number}" for number, name in enumerate(names, int(start[2]))
    )


def _is_made_up(names: pd.Index) -> bool:
    """Return whether the names are the defaults of R, Stata or Polars.

    Other numbered names may well be ids.
    """
    return _is_numbered(names) and names[0] in ("V1", "v1", "column_0", "column_1")


def with_row_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """Give a matrix that was read without an index its ids as the index.

    They are in its first column if it has one column more than it has rows. A square frame has them
    in its header, unless those names are a program's defaults, which become 0, 1, ... Any other
    shape is returned as it is.
    """
    if frame.shape[1] == len(frame) + 1:
        return frame.set_index(frame.columns[0])
    if frame.shape[1] != len(frame):
        return frame
    ids = pd.RangeIndex(len(frame)) if _is_made_up(frame.columns) else frame.columns
    return frame.set_axis(ids).set_axis(ids, axis=1)


def _from_frame(frame: pd.DataFrame) -> tuple[np.ndarray, pd.Index | None]:
    """Return a frame's values, with the columns in the order of the rows, and the units' ids.

    The ids are the row labels, or the header if the rows are merely numbered from 0 and do not
    match it. A header that only counts the columns leaves them in their order, and any other that
    does not match the rows is refused. A frame that is not square gives zeros of its shape, and
    None.
    """
    if frame.shape[0] != frame.shape[1]:
        return np.broadcast_to(0.0, frame.shape), None  # for the caller to refuse
    values = np.empty(frame.shape)
    for j, (name, entries) in enumerate(frame.items()):
        values[:, j] = numbers(entries, f"Column {name!r} of the weights")

    rows = distinct(frame.index, "The row labels")
    columns = distinct(frame.columns, "The header")
    order = locate(rows, columns)
    if (order >= 0).all():
        return values[:, order], rows
    if _is_positional(rows):
        return values, columns

    # R and Stata put a letter or an underscore before a name that starts with a digit.
    unprefixed = distinct([re.sub(r"^[X_](?=\d)", "", str(name)) for name in columns], "The header")
    unprefixed_order = locate(rows, unprefixed)
    numbered = _is_numbered(columns) and (order < 0).all()
    # X1, X2, ... may count the columns or name them. No unit is its own neighbour, which tells.
    if (unprefixed_order >= 0).all() and (not numbered or np.nansum(values.diagonal())):
        return values[:, unprefixed_order], rows
    if numbered or _is_positional(columns):
        return values, rows
    raise InputError(
        f"The matrix has rows {listing(rows[order < 0])} with no column of the same label; "
        f"its columns are {listing(columns)}. Label rows and columns with the same ids."
    )


def _from_networkx(graph: Any) -> tuple[sparse.csr_array, pd.Index]:
    """Return a graph's matrix and its nodes. An undirected edge is a link in both directions."""
    ids = pd.Index(list(graph.nodes), tupleize_cols=False)
    place = {node: i for i, node in enumerate(graph.nodes)}
    edges = list(graph.edges(data="weight", default=1.0))
    if not graph.is_directed():
        edges += [(j, i, weight) for i, j, weight in edges if i != j]
    rows = np.array([place[i] for i, _, _ in edges], dtype=int)
    columns = np.array([place[j] for _, j, _ in edges], dtype=int)
    values = numbers(pd.Series([weight for _, _, weight in edges]), "The edge attribute 'weight'")

    return from_triplets(rows, columns, values, ids), ids
