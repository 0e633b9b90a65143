"""The saved format: a ZIP file of one JSON header and plain NumPy arrays."""

import dataclasses
import io
import json
import zipfile
import zlib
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


class Origin(NamedTuple):
    """What a result remembers of the file that it came from. `withholding` names the factors."""

    version: int = VERSION  # the format of the release that made the fit
    personal: list[Label] | None = None  # the factors with small levels, if they are known
    withheld: tuple[Label, ...] = ()  # the factors that were left out


def write(path: PathLike, estimate: Estimate, facts: Facts, method: str, origin: Origin) -> None:
    table, effects = estimate.diagnostics, estimate.effects
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": metadata.version("spsel"),
        "origin": origin._asdict(),
        "method": method,
        "facts": dataclasses.asdict(facts),
        "labels": estimate.labels,
        "draw_labels": estimate.draw_labels,
        "diagnostics": None if table is None else list(table.columns),
        "cov_type": estimate.cov_type,
        "llf": estimate.llf,
        "log_likelihood": estimate.log_likelihood is not None,
        "levels": None if effects is None else [(*x[:2], _plain(x[2])) for x in effects.levels],
        "details": estimate.details,
        "settings": estimate.settings,
        "warnings": [(type(x).__name__, str(x), anonymous_text(x)) for x in estimate.alerts],
    }
    arrays = {"values": estimate.values, "cov": estimate.cov}
    optional = {"draws": estimate.draws, "diagnostics": table}
    if effects is not None:
        own = dict(zip(effects._fields[1:], effects[1:], strict=True))
        if effects.information is not None:
            entries = effects.information.tocoo()
            own["information"] = [entries.row, entries.col, entries.data]
        optional |= {f"effects_{name}": array for name, array in own.items()}
    arrays |= {name: array for name, array in optional.items() if array is not None}
    arrays = {name: np.asarray(array, float) for name, array in arrays.items()}
    if estimate.log_likelihood is not None:
        arrays["log_likelihood"] = estimate.log_likelihood  # in single precision, as it is kept
    members = {HEADER: json.dumps(header, default=lambda value: value.tolist()).encode()}
    for name, array in arrays.items():
        np.save(member := io.BytesIO(), array, allow_pickle=False)
        members[f"{name}.npy"] = member.getvalue()
    if sum(map(len, members.values())) > MAX_BYTES:
        raise InputError(
            "These results exceed 2 GB. Write res.draws, and any res.loo().pointwise, to Parquet."
        )
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, member_bytes in members.items():
            # ZipInfo has a fixed date, so that the same fit gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), member_bytes, zipfile.ZIP_DEFLATED)
    write_atomically(path, content.getvalue())


def _plain(label: object) -> object:
    """A level's label as JSON has it."""
    return label if isinstance(label, str | int | float) else str(label)


def read(path: PathLike) -> tuple[Estimate, Facts, str, Origin]:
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
    if header["format"] != FORMAT or header["version"] < 1:
        raise ValueError("unknown format")
    if header["version"] > VERSION:
        raise InputError(
            f"{path} is in format version {header['version']}, from a newer spsel; this one reads "
            f"up to version {VERSION}. Upgrade spsel."
        )


def _from_version_1(header: Unchecked) -> None:
    """It had no lags, no binary outcomes and no pointwise log-likelihood."""
    header["log_likelihood"] = False
    for block, equation in header["facts"]["equations"].items():
        equation.update(lag=False, binary=block == "selection")


def _from_version_2(header: Unchecked) -> None:
    """It had no fixed effects, and an outcome was either continuous or binary."""
    header["levels"] = None
    for equation in header["facts"]["equations"].values():
        equation["family"] = "probit" if equation.pop("binary") else "gaussian"


def _from_version_3(header: Unchecked) -> None:
    """It left nothing out, and its warnings had one text."""
    header["origin"] = Origin(header["version"])._asdict()
    header["warnings"] = [(kind, text, text) for kind, text in header["warnings"]]


# Each brings a header to the next version.
MIGRATIONS = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3}


def _origin(fields: Unchecked, facts: Facts) -> Origin:
    blocks = tuple(facts.equations)
    personal = None if fields["personal"] is None else _labels(fields["personal"], blocks)
    return Origin(int(fields["version"]), personal, tuple(_labels(fields["withheld"], blocks)))


def _estimate(header: Unchecked, archive: zipfile.ZipFile) -> Estimate:
    def array(name: str, *shape: int | None) -> np.ndarray:
        # Reading a member whole makes zipfile verify its checksum.
        found = np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
        sizes = zip(shape, found.shape, strict=True)
        if found.dtype.kind != "f" or any(want not in (None, have) for want, have in sizes):
            raise ValueError(f"{name} has the wrong type or shape")
        return found

    blocks = (*header["facts"]["equations"], *OTHER_BLOCKS)
    labels, sampled, effects = (
        _labels(header["labels"], blocks),
        _labels(header["draw_labels"], blocks),
        None,
    )
    if (levels := header["levels"]) is not None:
        size = len(levels)
        effects = FittedEffects(
            [*map(tuple, levels)], array("effects_values", size), array("effects_certain", size)
        )  # type: ignore[list-item]
        if "effects_draws.npy" in archive.namelist():
            draws = array("effects_draws", None, size)
            effects = effects._replace(draws=draws, at=array("effects_at", len(draws)).astype(int))
        elif not header["origin"]["withheld"]:
            *ends, entries = array("effects_information", 3, None)
            information = sparse.csr_array((entries, np.array(ends, int)), (size, size))
            effects = effects._replace(
                slopes=array("effects_slopes", size, len(labels)), information=information
            )
        if "effects_spread.npy" in archive.namelist():
            spread = array("effects_spread", None, size)
            effects = effects._replace(
                spread=spread,
                spread_slopes=array("effects_spread_slopes", len(spread), size, len(labels)),
                unlabelled=array("effects_unlabelled", 1 + len(spread), size, None),
            )
    diagnostics = None
    if (columns := header["diagnostics"]) is not None:
        cells = array("diagnostics", len(sampled), len(columns))
        diagnostics = pd.DataFrame(cells, pd.MultiIndex.from_tuples(sampled), columns)
    terms = None
    if header["log_likelihood"]:
        terms = array("log_likelihood", None, None, header["facts"]["n_rows"])
    return Estimate(
        labels=labels,
        values=array("values", len(labels)),
        cov=array("cov", len(labels), len(labels)),
        cov_type=str(header["cov_type"]),
        draws=array("draws", None, None, len(sampled)) if sampled else None,
        draw_labels=sampled,
        diagnostics=diagnostics,
        llf=None if header["llf"] is None else float(header["llf"]),
        log_likelihood=terms,
        effects=effects,
        details=Details(**header["details"]),
        settings=Settings(**header["settings"]),
        alerts=tuple(
            naming(WARNINGS.get(kind, SpselWarning)(text), text, instead=anonymous)
            for kind, text, anonymous in header["warnings"]
        ),
    )


def _labels(pairs: list[list[str]], blocks: tuple[str, ...]) -> list[Label]:
    if any(block not in blocks for block, _ in pairs):
        raise ValueError("unknown block")
    return [(block, str(term)) for block, term in pairs]


def _facts(fields: Unchecked) -> Facts:
    if fields["kind"] not in get_args(Kind):
        raise ValueError("unknown model")
    equations = {
        block: EquationFacts(
            **entry | {"effects": [EffectFacts(**x) for x in entry.get("effects", ())]}
        )
        for block, entry in fields["equations"].items()
    }
    if any(each.family not in FAMILIES for each in equations.values()):
        raise ValueError("unknown family")
    return Facts(**{**fields, "equations": equations})
