"""The files that ``spsel fit --out`` writes."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from spsel._utils.exceptions import InputError
from spsel.results.results import Results

WRITERS = {".csv": "to_csv", ".json": "to_json", ".tex": "to_latex", ".spsel": "save"}


def check(path: Path, inputs: Sequence[Path | None], flag: str = "--out") -> None:
    """Refuse, before the fit, a file that ``flag`` cannot write or that is one of the inputs.

    A name with the wrong ending is refused too: ``--out`` takes those of `WRITERS`, and any other
    flag only ``.csv``.
    """
    endings = list(WRITERS) if flag == "--out" else [".csv"]
    if path.suffix.lower() not in endings:
        raise InputError(
            f"{flag} {path} must end in {'one of ' * (len(endings) > 1)}{', '.join(endings)}."
        )
    try:
        if path.exists():
            if any(source and source.exists() and path.samefile(source) for source in inputs):
                raise InputError(f"{flag} {path} would overwrite an input file. Rename it.")
            if not path.is_file():
                raise InputError(f"{flag} {path} is a folder or a device. Name a file.")
            path.open("r+b").close()  # it may be read-only, or open in Excel
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(f"Cannot write {flag} {path}: {error.strerror}.") from None


def write(results: Results, paths: Sequence[Path], save_effects: bool = False) -> None:
    """Write the results to each of the ``paths``, and go on if one cannot be written.

    Each path's ending chooses its format. After a failure it saves the fit in the temporary folder,
    and raises an `InputError` that says where. ``save_effects`` keeps in a ``.spsel`` file the
    fixed effects that are otherwise left out, as they may tell of single persons.
    """
    faults = []
    saving = {"effects": True} if save_effects else {}
    for path in paths:
        try:
            writer = WRITERS[path.suffix.lower()]
            options = saving if writer == "save" else {}
            getattr(results, writer)(path, **options)
        except (InputError, OSError) as error:
            faults.append(str(error))
    if faults:
        raise InputError(" ".join([*faults, _rescue(results, saving)]))


def _rescue(results: Results, saving: dict[str, bool]) -> str:
    """Save the fit with these options in a private temporary folder, and say where."""
    try:
        spare = Path(tempfile.mkdtemp(prefix="spsel-"), "fit.spsel")
        results.save(spare, **saving)
    except (InputError, OSError):
        return "Nor could the fit be saved in the temporary folder."
    return f"The fit is saved in {spare}"
