"""Networks from GAL, GWT, Matrix Market and NumPy files; tables are left to `tabular`.

A GAL file lists each unit's neighbours, and a GWT or KWT file has a line for each link. ``name`` is
the file's name, for messages. ``ids`` is the user's list of unit ids, or None. It lists all the
units of a file of links, and otherwise names the rows. A `Network` holds the matrix of links and
the units' ids, and `Networks` maps each period to one, or None to the only one.
"""

import io
import re
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel.io.cells import NUMBER
from spsel.io.tables import read_text, reading
from spsel.weights import builders, lists, matrices, tabular
from spsel.weights.ids import Ids
from spsel.weights.limits import MAX_UNITS, check_size
from spsel.weights.links import Network, Networks

_FORTRAN = r"(?<=[\d.])[dD](?=[-+]?\d)"  # the letter of an exponent, as in 5D-1


def read(path: Path, ids: Ids | None, hints: tabular.Hints, binary: bool | None) -> Networks:
    """Read the networks in a file that is not a map, in the format that its suffix gives.

    ``hints`` holds the user's options for reading, such as the text encoding. ``binary`` says that
    every link is to weigh 1. Here it only turns a GWT file's values of 0 into 1, so that they stay
    links, and the caller does the rest.
    """
    suffix = path.suffix.lower()
    match suffix:
        case ".gal" | ".gwt" | ".kwt":
            lines = read_text(path, hints.encoding).strip().split("\n")
            parse = _gal if suffix == ".gal" else _gwt
            network = parse(path.name, lines, ids)
        case ".mtx":
            network = _matrix_market(path, hints.encoding, ids)
        case ".npz" | ".npy":
            network = _numpy(path, ids)
        case _:
            return tabular.read(path, ids, hints)
    if binary and suffix == ".gwt":  # there, 0 is a neighbour at the same place
        network.links.data[network.links.data == 0] = 1
    return {None: network}


def suspicion(path: Path, networks: Networks) -> str | None:
    """Return the reason, if the file's format gives one, to take its values for distances.

    A GWT file gives one, unless its values are all alike or its rows sum to 1.
    """
    if path.suffix.lower() != ".gwt":
        return None
    links = networks[None].links
    sums = links.sum(axis=1)
    if len(np.unique(links.data)) < 2 or np.allclose(sums[sums != 0], 1, atol=0.01):
        return None
    return "GeoDa writes distances in the third column of a GWT file"


def _unit_count(name: str, header: str) -> int:
    """Return the number of units n from a first line "n" or "0 n layer key"."""
    fields = header.split()
    count = "".join(fields[1:2] or fields)
    is_link = len(fields) == 3 and bool(re.fullmatch(NUMBER["."], fields[2]))
    if not count.isdecimal() or is_link:
        raise InputError(
            f"{name} must start with the number of units, as 'n' or '0 n layer key', but starts "
            f"with {header[:40]!r}."
        )
    return int(count)


def _key_name(header: str) -> str | None:
    """Return the id variable's name from a first line "0 n layer key", or None if it has none.

    Some programs write a word such as "unknown" in its place.
    """
    fields = header.split()
    if len(fields) < 4:
        return None
    key = fields[-1]
    return None if key.lower() in ("unknown", "na", "null", "none") else key


def _refuse_line(name: str, lines: list[str], fault: str, spaced: str) -> NoReturn:
    """Refuse a malformed file with the message ``fault``, unless its ids hold spaces.

    Such ids shift every field, so they are blamed first. ``spaced`` is the pattern of a line that
    has one.
    """
    for number, line in enumerate(lines[1:], 2):
        if re.fullmatch(spaced, line.strip()):
            raise InputError(
                f"The ids in {name} seem to hold spaces (line {number}: {line.strip()[:40]!r}), "
                "but in this format spaces separate ids. Export it with a numeric id, or replace "
                "the spaces with underscores, here and in the data."
            )
    raise InputError(fault)


def _gal(name: str, lines: list[str], ids: Ids | None) -> Network:
    """Parse a GAL file: for each unit, a line "id count", then a line of its neighbours if any."""
    n = _unit_count(name, lines[0])
    spaced = r"(?=.*[^\W\d])\S+(\s+\S+)+\s+\d+"
    units = []
    neighbors = []
    records = ((number, line.split()) for number, line in enumerate(lines[1:], 2) if line.strip())
    for number, fields in records:
        if len(fields) != 2 or not fields[1].isdecimal():
            fault = (
                f"Line {number} of {name} should give an id and its number of neighbours, but is "
                f"{' '.join(fields)[:40]!r}."
            )
            _refuse_line(name, lines, fault, spaced)

        unit = fields[0]
        count = int(fields[1])
        listed: list[str] = []
        if count:
            _, listed = next(records, (0, []))
        if len(listed) != count:
            fault = (
                f"Line {number} of {name} gives unit {unit} {count} neighbours, but the next line "
                f"lists {len(listed)}. Correct the file, or export it again."
            )
            _refuse_line(name, lines, fault, spaced)
        units.append(unit)
        neighbors.append(listed)

    if len(units) != n:
        raise InputError(f"{name} announces {n:,} units but lists {len(units):,}. Is it cut short?")
    return lists.from_lists(name, units, neighbors, ids, _key_name(lines[0]))


def _gwt(name: str, lines: list[str], ids: Ids | None) -> Network:
    """Parse a GWT or KWT file: after its header, a line "focal neighbour weight" for each link.

    Without ``ids``, the units are those that the links name, and more than the header announces are
    refused. If they are fewer, ``names_isolates`` is False: units without links are missing.
    """
    n = _unit_count(name, lines[0])
    rows = [line.split() for line in lines[1:]]
    for number, fields in enumerate(rows, 2):
        if len(fields) not in (0, 3):
            fault = (
                f"Line {number} of {name} should give two ids and a weight, but is "
                f"{' '.join(fields)[:40]!r}."
            )
            _refuse_line(name, lines, fault, r"(?=.*[^\W\d]{2})\S+(\s+\S+){3,}")

    edges = pd.DataFrame(filter(None, rows), columns=["focal", "neighbor", "weight"], dtype=object)
    edges["weight"] = edges["weight"].str.replace(",", ".").str.replace(_FORTRAN, "e", regex=True)
    network = builders.from_edges(edges, "focal", "neighbor", "weight", None, ids)[None]
    if ids is not None:
        return network

    n_linked = network.links.shape[0]
    if n_linked > n:
        raise InputError(f"{name} announces {n:,} units but links {n_linked:,}. {_strays(edges)}")
    key = _key_name(lines[0])
    return Network(
        network.links,
        network.ids,
        names_isolates=n_linked == n,
        origin="column" if key else "list",
        id_name=key,
    )


def _strays(edges: pd.DataFrame) -> str:
    """Return advice that names the ids most likely to be mistyped.

    A mistyped id nearly always occurs only once in the two columns of ``edges`` together.
    """
    counts = pd.concat([edges["focal"], edges["neighbor"]]).value_counts()
    once = counts.index[counts == 1]
    if len(once):
        return f"It names {listing(once)} only once: correct any stray id, or else the first line."
    return (
        f"Correct its first line, or any stray id; the rarest are {listing(counts.index[::-1], 3)}."
    )


def _matrix_market(path: Path, encoding: str | None, ids: Ids | None) -> Network:
    """Read a Matrix Market file, after checking the size that its header announces."""
    from scipy.io import mminfo, mmread

    text = read_text(path, encoding).strip() + "\n"
    with reading(path):
        n_rows, n_columns, n_entries, *_ = mminfo(io.BytesIO(text.encode()))
        if max(n_rows, n_columns) > MAX_UNITS:
            raise InputError(f"{path.name} has {n_rows:,} units, and the limit is {MAX_UNITS:,}.")
        check_size(n_entries, path.name, "Drop the weakest links.")
        matrix = mmread(io.BytesIO(_plain_numbers(path.name, text).encode()))
    return matrices.from_matrix(matrix, ids)


def _plain_numbers(name: str, text: str) -> str:
    """Return a Matrix Market text with numbers that SciPy reads in full, or refuse it.

    SciPy drops what it cannot read of a number: 0,5 becomes 0, and Fortran's 5D-1 becomes 5. For
    the same reason a header's "integer" becomes "real".
    """
    start = text.find("\n", text.rfind("%"))  # the end of the last comment
    head = text[:start]
    body = re.sub(_FORTRAN, "e", text[start:])
    if "," in body:
        raise InputError(f"{name} has commas. Matrix Market needs decimal points.")
    number = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)"
    odd = re.search(rf"\s(?!{number}\s)(\S+)", body, re.IGNORECASE)
    if odd:
        raise InputError(f"{name} holds {odd[1][:40]!r}, which is not a number. Correct it.")
    return re.sub(r"(?i)\binteger\b", "real", head, count=1) + body


def _numpy(path: Path, ids: Ids | None) -> Network:
    """Read one array, or a matrix from SciPy's ``save_npz``. An array named ids may go with it."""
    with reading(path), path.open("rb") as file:
        content = np.load(file, allow_pickle=False)
        if isinstance(content, np.ndarray):
            return matrices.from_matrix(content, ids)
        if ids is None and "ids" in content:
            ids = content["ids"]
        names = [name for name in content if name != "ids"]
        if len(names) == 1:
            return matrices.from_matrix(content[names[0]], ids)
        if "format" not in names:
            raise InputError(
                f"{path.name} holds the arrays {listing(names)}. Save one matrix, with "
                "scipy.sparse.save_npz or numpy.savez, and at most an array named ids."
            )
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    return matrices.from_matrix(matrix, ids)
