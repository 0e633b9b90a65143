"""The user's folder of compiled programs. Loading one runs it, so nobody else may write there.

A *program* is a function as JAX has compiled it, and its *key* is a text that identifies it and
names its file. A file or folder is *private* if it is the user's, and nobody else can write to it.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
import zlib
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 500_000_000
_SUFFIX = ".spsel-program"
_SEAL_BYTES = 32  # a file starts with a SHA-256 digest of its key and its content


def user_cache() -> Path:
    """Return spsel's folder within the user's folder for caches. It may not exist yet."""
    if os.name != "nt" and (named := os.environ.get("XDG_CACHE_HOME")):
        return Path(named) / "spsel"  # older versions of platformdirs pass it over on macOS
    return platformdirs.user_cache_path().expanduser() / "spsel"  # with no home, it keeps the ~


def programs_folder() -> Path | None:
    """Return the folder of programs, or None if the cache is off or has no private place.

    It is ``SPSEL_CACHE_DIR`` if that is set, where "" turns the cache off. Otherwise it lies within
    ``JAX_COMPILATION_CACHE_DIR`` or `user_cache`, and is off if JAX's cache is. The folder is made
    if need be.
    """
    of_spsel = os.environ.get("SPSEL_CACHE_DIR")
    of_jax = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    is_off_in_jax = of_jax == "" or not jax.config.values["jax_enable_compilation_cache"]
    if of_spsel is None and is_off_in_jax:
        return None
    try:
        if of_spsel is not None:
            return private(Path(of_spsel).expanduser()) if of_spsel else None
        if of_jax and "://" not in of_jax:
            return private(Path(of_jax) / "spsel")
        return private(user_cache() / "programs")
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        return None


def private(folder: Path) -> Path:
    """Make the folder if need be and return it, or raise `PermissionError` if it is not private."""
    if not folder.parent.exists():
        private(folder.parent)
    folder.mkdir(mode=0o700, exist_ok=True)
    if not _is_private(folder.stat()):
        raise PermissionError(f"Others can write to {folder}.")
    return folder


def _is_private(status: os.stat_result) -> bool:
    """Whether a file or folder is the user's, and nobody else can write to it."""
    if not hasattr(os, "geteuid"):  # Windows keeps a user's folders private by other means
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def holds(folder: Path, key: str) -> bool:
    """Whether the folder has a file for this key."""
    return (folder / (key + _SUFFIX)).exists()


def read(folder: Path, key: str) -> bytes | None:
    """Return what was written under this key, or None if it is missing, damaged or not private."""
    path = folder / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):  # the folder may have been swapped
                return None
            seal = file.read(_SEAL_BYTES)
            packed = file.read()
    except OSError:
        return None
    if seal != _seal(key, packed):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # those used least lately go first
    return zlib.decompress(packed)


def write(folder: Path, key: str, content: bytes) -> None:
    """Store content under a key. Other processes see all of it or none, and a failure is silent."""
    packed = zlib.compress(content, 1)
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, packed) + packed)
            Path(draft).replace(folder / (key + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        trim(folder, _SUFFIX)


def trim(folder: Path, suffix: str, since: int = 0) -> None:
    """Delete the oldest files with this suffix, until the rest fit in `MOST_BYTES`.

    Files that were last used before ``since``, in nanoseconds, are deleted too.
    """
    files = []
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(suffix):
                with contextlib.suppress(OSError):  # another process is trimming too
                    files.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
    room = MOST_BYTES
    for used, size, path in sorted(files, reverse=True):
        room -= size
        if room < 0 or used < since:
            with contextlib.suppress(OSError):
                Path(path).unlink()


def _seal(key: str, packed: bytes) -> bytes:
    """Return the digest that shows a file to be whole, and to belong to its key."""
    return hashlib.sha256(key.encode() + packed).digest()
