"""The saved format: a ZIP file of one JSON header and plain NumPy arrays.

Nothing is pickled, so reading a file runs no code from it. A file in an older format is brought up
to date by `MIGRATIONS`, one version at a time.

An `Estimate` holds what the estimator returned, and `Facts` describe the model without its data. A
*label* is a pair of a *block*, such as "outcome", and a term. A *level* is one category that has a
fixed effect, such as one firm. A warning is saved with its text, and with a second text that names
no row or unit.
"""

import dataclasses
import io
import json
import zipfile
import zlib
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from spsel._utils import exceptions
from spsel._utils.exceptions import InputError, SpselWarning
from spsel._utils.privacy import anonymous_text, naming
from spsel.design.description import EffectFacts, EquationFacts, Facts
from spsel.design.roles import OTHER_BLOCKS, Kind, Label
from spsel.estimators.estimate import Details, Estimate, Settings
from spsel.estimators.fitted_effects import FittedEffects
from spsel.families import FAMILIES
from spsel.io.writing import PathLike, write_atomically

FORMAT = "spsel results"
VERSION = 4
HEADER = "header.json"
MAX_BYTES = 2 * 1024**3  # unpacked
WARNINGS = {
    name: kind
    for name, kind in vars(exceptions).items()
    if isinstance(kind, type) and issubclass(kind, SpselWarning)
}
# What zipfile, json, NumPy and the constructors below raise on damaged content.
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError)
MALFORMED = (LookupError, ValueError, TypeError, AttributeError)

Unchecked = dict[str, Any]  # JSON from a file: any use of it may raise one of the above


class FileOrigin(NamedTuple):
    """What a result remembers of the file that it came from.

    A *factor* is a set of fixed effects or a term of dummies, labelled by its block and its name.
    It is *personal* if its levels have so few rows that their effects may tell of single persons.
    """

    version: int = VERSION  # the format of the release that made the fit
    personal: list[Label] | None = None  # the factors with small levels, if they are known
    withheld: tuple[Label, ...] = ()  # the factors that were left out


def write(
    path: PathLike, estimate: Estimate, facts: Facts, method: str, origin: FileOrigin
) -> None:
    """Save a fit to ``path``, atomically. The same fit always gives the same bytes."""
    header = _header(estimate, facts, method, origin)
    arrays = _arrays(estimate)
    members = {HEADER: json.dumps(header, default=lambda value: value.tolist()).encode()}
    for name, array in arrays.items():
        member = io.BytesIO()
        np.save(member, array, allow_pickle=False)
        members[f"{name}.npy"] = member.getvalue()
    if sum(map(len, members.values())) > MAX_BYTES:
        raise InputError(
            "These results exceed 2 GB. Write res.draws, and any res.loo().pointwise, to Parquet."
        )

    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member_bytes in members.items():
            # A bare ZipInfo has a fixed date, so the bytes do not depend on the time.
            archive.writestr(zipfile.ZipInfo(name), member_bytes, zipfile.ZIP_DEFLATED)
    write_atomically(path, content.getvalue())


def _header(estimate: Estimate, facts: Facts, method: str, origin: FileOrigin) -> dict[str, Any]:
    """Return everything about a fit that is saved as JSON, and not as an array."""
    diagnostics = estimate.diagnostics
    levels = None
    if estimate.effects is not None:
        levels = [
            (block, factor, _plain(label)) for block, factor, label in estimate.effects.levels
        ]
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": metadata.version("spsel"),
        "origin": origin._asdict(),
        "method": method,
        "facts": dataclasses.asdict(facts),
        "labels": estimate.labels,
        "draw_labels": estimate.draw_labels,
        "diagnostics": None if diagnostics is None else list(diagnostics.columns),
        "cov_type": estimate.cov_type,
        "llf": estimate.llf,
        "log_likelihood": estimate.log_likelihood is not None,
        "levels": levels,
        "details": estimate.details,
        "settings": estimate.settings,
        "warnings": [
            (type(alert).__name__, str(alert), anonymous_text(alert)) for alert in estimate.alerts
        ],
    }


def _arrays(estimate: Estimate) -> dict[str, np.ndarray]:
    """Return the arrays to save, by the name of their member in the archive.

    The effects' sparse information matrix is saved as its rows, columns and values, (3, entries).
    """
    arrays = {"values": estimate.values, "cov": estimate.cov}
    optional = {"draws": estimate.draws, "diagnostics": estimate.diagnostics}
    effects = estimate.effects
    if effects is not None:
        # The first field, the levels' labels, is in the header.
        fields = dict(zip(effects._fields[1:], effects[1:], strict=True))
        if effects.information is not None:
            entries = effects.information.tocoo()
            fields["information"] = [entries.row, entries.col, entries.data]
        optional |= {f"effects_{name}": array for name, array in fields.items()}
    arrays |= {name: array for name, array in optional.items() if array is not None}
    arrays = {name: np.asarray(array, float) for name, array in arrays.items()}
    if estimate.log_likelihood is not None:
        arrays["log_likelihood"] = estimate.log_likelihood  # in single precision, as it is kept
    return arrays


def _plain(label: object) -> object:
    """Return a level's label as JSON can hold it: a number or a text."""
    return label if isinstance(label, str | int | float) else str(label)


def read(path: PathLike) -> tuple[Estimate, Facts, str, FileOrigin]:
    """Read a saved file, and return its estimate, its facts, the method's name and its origin.

    Any damage to the file is reported as an `InputError`.
    """
    source = Path(path).expanduser()
    try:
        file = source.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(f"{path} unpacks to over 2 GB, more than spsel ever saves.")
            header = json.loads(archive.read(HEADER))
            _check_version(header, path)
            for version in range(header["version"], VERSION):
                MIGRATIONS[version](header)
            facts = _facts(header["facts"])
            origin = _origin(header["origin"], facts)
            return _estimate(header, archive), facts, str(header["method"]), origin
    except InputError:
        raise
    except DAMAGE + MALFORMED as error:
        raise InputError(
            f"{path} is truncated or damaged, or was not written by Results.save. "
            "Copy it again, or fit and save again."
        ) from error


def _check_version(header: Unchecked, path: PathLike) -> None:
    """Refuse a header that is not spsel's, or that is in a newer format than this one."""
    if header["format"] != FORMAT or header["version"] < 1:
        raise ValueError("unknown format")
    if header["version"] > VERSION:
        raise InputError(
            f"{path} is in format version {header['version']}, from a newer spsel; this one reads "
            f"up to version {VERSION}. Upgrade spsel."
        )


def _from_version_1(header: Unchecked) -> None:
    """Update a header of format 1, which had no lags, binary outcomes or pointwise likelihood."""
    header["log_likelihood"] = False
    for block, equation in header["facts"]["equations"].items():
        equation.update(lag=False, binary=block == "selection")


def _from_version_2(header: Unchecked) -> None:
    """Update a header of format 2: no fixed effects, and only continuous or binary outcomes."""
    header["levels"] = None
    for equation in header["facts"]["equations"].values():
        equation["family"] = "probit" if equation.pop("binary") else "gaussian"


def _from_version_3(header: Unchecked) -> None:
    """Update a header of format 3, which left nothing out and had one text for each warning."""
    header["origin"] = FileOrigin(header["version"])._asdict()
    header["warnings"] = [(kind, text, text) for kind, text in header["warnings"]]


# Each brings a header to the next version.
MIGRATIONS = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3}


def _origin(fields: Unchecked, facts: Facts) -> FileOrigin:
    """Return the `FileOrigin` that a header records, checked to name only the model's equations."""
    blocks = tuple(facts.equations)
    personal = None if fields["personal"] is None else _labels(fields["personal"], blocks)
    return FileOrigin(int(fields["version"]), personal, tuple(_labels(fields["withheld"], blocks)))


def _read_array(archive: zipfile.ZipFile, name: str, *shape: int | None) -> np.ndarray:
    """Read an array of floats, checked to have this ``shape``, in which None allows any length."""
    # Reading a member whole makes zipfile verify its checksum.
    array = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
    sizes = zip(shape, array.shape, strict=True)
    if array.dtype.kind != "f" or any(want not in (None, have) for want, have in sizes):
        raise ValueError(f"{name} has the wrong type or shape")
    return array


def _fitted_effects(
    header: Unchecked, archive: zipfile.ZipFile, n_labels: int
) -> FittedEffects | None:
    """Read the fixed effects, if the fit has any, with what the file holds of their uncertainty.

    A posterior has draws of them. Another fit has their slopes in the ``n_labels`` parameters and
    their information matrix, unless factors were left out. Effects that were integrated out also
    have a ``spread``, which describes their law given the data.
    """
    levels = header["levels"]
    if levels is None:
        return None
    array = partial(_read_array, archive)
    n_levels = len(levels)
    effects = FittedEffects(
        [*map(tuple, levels)], array("effects_values", n_levels), array("effects_certain", n_levels)
    )  # type: ignore[list-item]

    if "effects_draws.npy" in archive.namelist():
        draws = array("effects_draws", None, n_levels)
        effects = effects._replace(draws=draws, at=array("effects_at", len(draws)).astype(int))
    elif not header["origin"]["withheld"]:
        rows, columns, entries = array("effects_information", 3, None)
        positions = np.array([rows, columns], int)
        information = sparse.csr_array((entries, positions), (n_levels, n_levels))
        effects = effects._replace(
            slopes=array("effects_slopes", n_levels, n_labels), information=information
        )

    if "effects_spread.npy" in archive.namelist():
        spread = array("effects_spread", None, n_levels)
        effects = effects._replace(
            spread=spread,
            spread_slopes=array("effects_spread_slopes", len(spread), n_levels, n_labels),
            unlabelled=array("effects_unlabelled", 1 + len(spread), n_levels, None),
        )
    return effects


def _estimate(header: Unchecked, archive: zipfile.ZipFile) -> Estimate:
    """Build the estimate from an up-to-date header and the archive's arrays."""
    array = partial(_read_array, archive)
    blocks = (*header["facts"]["equations"], *OTHER_BLOCKS)
    labels = _labels(header["labels"], blocks)
    draw_labels = _labels(header["draw_labels"], blocks)
    effects = _fitted_effects(header, archive, len(labels))

    diagnostics = None
    columns = header["diagnostics"]
    if columns is not None:
        cells = array("diagnostics", len(draw_labels), len(columns))
        diagnostics = pd.DataFrame(cells, pd.MultiIndex.from_tuples(draw_labels), columns)
    log_likelihood = None
    if header["log_likelihood"]:
        log_likelihood = array("log_likelihood", None, None, header["facts"]["n_rows"])

    return Estimate(
        labels=labels,
        values=array("values", len(labels)),
        cov=array("cov", len(labels), len(labels)),
        cov_type=str(header["cov_type"]),
        draws=array("draws", None, None, len(draw_labels)) if draw_labels else None,
        draw_labels=draw_labels,
        diagnostics=diagnostics,
        llf=None if header["llf"] is None else float(header["llf"]),
        log_likelihood=log_likelihood,
        effects=effects,
        details=Details(**header["details"]),
        settings=Settings(**header["settings"]),
        alerts=tuple(
            naming(WARNINGS.get(kind, SpselWarning)(text), text, instead=anonymous)
            for kind, text, anonymous in header["warnings"]
        ),
    )


def _labels(pairs: list[list[str]], blocks: tuple[str, ...]) -> list[Label]:
    """Return JSON's pairs as labels, checked to belong to these blocks."""
    if any(block not in blocks for block, _ in pairs):
        raise ValueError("unknown block")
    return [(block, str(term)) for block, term in pairs]


def _facts(fields: Unchecked) -> Facts:
    """Return the `Facts` that a header records, checked to name a known model and families."""
    if fields["kind"] not in get_args(Kind):
        raise ValueError("unknown model")
    equations = {
        block: EquationFacts(
            **entry | {"effects": [EffectFacts(**factor) for factor in entry.get("effects", ())]}
        )
        for block, entry in fields["equations"].items()
    }
    if any(equation.family not in FAMILIES for equation in equations.values()):
        raise ValueError("unknown family")
    return Facts(**{**fields, "equations": equations})
