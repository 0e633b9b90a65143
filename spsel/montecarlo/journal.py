"""A study's file: a header, then one line of JSON for each finished replication.

The header holds the Monte Carlo study's *identity*: a dict that describes its seed, its design (the
function that simulates data) and its estimators, with a digest of their code under "code". A `Line`
is a dict of one replication's results, with its number under "replication".
"""

import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from spsel._utils.exceptions import InputError, SpselWarning
from spsel.montecarlo.replication import Line

Identity = dict[str, object]

VERSION = 1
START = b'{"format": "spsel.montecarlo"'  # the first bytes of every study's file


def parse(content: bytes, path: Path) -> tuple[Identity | None, dict[int, Line]]:
    """Return the study's identity and its replications by number, from a file's ``content``.

    A last line without its end is passed over. The identity is None if the header is not complete.
    ``path`` serves only for messages.
    """
    if not (content.startswith(START) or START.startswith(content)):
        raise InputError(f"{path} is not the file of a Monte Carlo study. Give another path.")

    identity = None
    done = {}
    complete_lines = content.split(b"\n")[:-1]
    for number, text in enumerate(complete_lines, 1):
        try:
            line = json.loads(text)
            if number == 1:
                version = line["version"]
                identity = line["study"]
            else:
                done[line["replication"]] = line
        except (ValueError, KeyError, TypeError):
            way_out = "Give another path" if number == 1 else "Delete it, and it will be run again"
            raise InputError(f"Line {number} of {path} is damaged. {way_out}.") from None
        if version != VERSION:
            raise InputError(f"{path} has format {version}, not {VERSION}. Upgrade spsel.")
    return identity, done


@contextmanager
def opened(
    path: Path, identity: Identity
) -> Iterator[tuple[dict[int, Line], Callable[[Line], None]]]:
    """Open and lock a study's file, and give its replications and a function that appends one.

    A new file gets its header, and a line that was cut short is removed. The file of a study with
    another ``identity`` is refused.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with _locked(path), path.open("a+b") as file:

        def append(line: Mapping[str, object]) -> None:
            """Write one line of JSON, and wait until it is on the disk."""
            file.write(json.dumps(line).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())

        file.seek(0)
        content = file.read()
        stored, done = parse(content, path)
        if stored is not None:
            _compare(stored, identity, path)
        file.truncate(content.rfind(b"\n") + 1)
        if stored is None:
            append({"format": "spsel.montecarlo", "version": VERSION, "study": identity})
        yield done, append


def _compare(stored: Identity, identity: Identity, path: Path) -> None:
    """Refuse a file whose ``stored`` identity is another study's, or warn if only code differs."""
    for part, value in identity.items():
        if part != "code" and stored.get(part) != value:
            raise InputError(
                f"{path} belongs to a different study: it has {part} {stored.get(part)!s:.300}, "
                f"and this one has {value!s:.300}. Give another path."
            )
    # Most edits change no result, so this does not cost the user the finished replications.
    if stored.get("code") != identity["code"]:
        warnings.warn(
            f"The code of the design or of an estimator has changed since {path} was begun, and "
            "its replications are kept. If the change affects results, give another path.",
            SpselWarning,
            stacklevel=6,
        )


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Keep out a second writer. The system lifts the lock however this process ends.

    A file that another process has locked is refused. Where the file system has no locks, the block
    runs without one.
    """
    # A soft lock would outlive a killed study, and keep it from resuming.
    lock = FileLock(f"{path.resolve()}.lock", timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another process is running the study in {path}. Wait for it, or look at its "
            "progress with spsel.montecarlo.load."
        ) from None
    except OSError:
        pass  # some network file systems have no locks
    try:
        yield
    finally:
        lock.release()
