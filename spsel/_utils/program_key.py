"""The key under which a compiled program is kept on disk, which is the same in every process.

It is a digest of spsel's source, the libraries' versions, the machine, JAX's settings, and the
program's name and shapes. The source stands for all that a function looks up in its module, so a
process that patches spsel must turn the store off, by setting ``SPSEL_CACHE_DIR`` to "".

Two programs under one key would give a wrong number in silence. So a name includes the values that
a function is bound to, and whatever cannot be named in full is never stored.

A *program* is a function as JAX has compiled it. A value's *name* is a description of it in plain
values, and it is *lasting* if it is the same in every process.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import re
import sys
from importlib import metadata, util
from pathlib import Path
from types import FunctionType, MethodType, NoneType

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from spsel._utils.devices import peers
from spsel._utils.threads import cores

_ROOT = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "optax")  # that run during a trace
_VERSIONED = {"spsel", *_LIBRARIES, *sys.stdlib_module_names}  # the packages that a key pins down
_PLAIN = (NoneType, bool, int, float, complex, str, bytes, range)
_INERT = re.compile("cache|_log|dump|traceback", re.IGNORECASE)  # settings that change no program
_SETTINGS = sorted(name for name in jax.config.values if not _INERT.search(name))


class NoKeyError(Exception):
    """The program depends on something that has no lasting name."""


def program_key(*parts: object) -> str:
    """Return a digest of the names of the ``parts``, and of the code and machine beneath them.

    The parts may be functions, tree structures and plain values. `NoKeyError` is raised if one has
    no lasting name, or if the code in memory may differ from the code on disk.
    """
    if _stamps() != _IMPORTED:
        raise NoKeyError("spsel or a library has changed on disk since it was imported")
    flags = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith(("XLA_", "JAX_", "LIBTPU_")) and not _INERT.search(name)
    )
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in peers()]
    description = _installation(), flags, devices, settings(), _name(parts)
    return hashlib.sha256(repr(description).encode()).hexdigest()


def settings() -> tuple[object, ...]:
    """JAX's options as this thread sees them, double precision among them."""
    return tuple(map(jax.config.values.get, _SETTINGS))


def installed_at() -> int:
    """When spsel or a library beneath it last changed, in nanoseconds."""
    return max((changed for _, _, changed in _IMPORTED), default=0)


def _stamps() -> list[tuple[str, int, int]]:
    """Return the path, size and time of change of spsel's files, and of one for each library.

    A library's file is the one that importing it runs, its ``__init__.py``. The list is empty if a
    file cannot be examined.
    """
    specs = filter(None, map(util.find_spec, _LIBRARIES))
    paths = [*_sources(str(_ROOT)), *(spec.origin for spec in specs if spec.origin)]
    try:
        stats = map(os.stat, paths)
        return [(path, s.st_size, s.st_mtime_ns) for path, s in zip(paths, stats, strict=True)]
    except OSError:
        return []


def _sources(root: str) -> list[str]:
    """Return the sorted paths of the Python files below a folder."""
    files = (f"{folder}{os.sep}{name}" for folder, _, names in os.walk(root) for name in names)
    return sorted(path for path in files if path.endswith(".py"))


_IMPORTED = _stamps()


@functools.cache
def _installation() -> tuple[object, ...]:
    """Describe spsel's source, the versions of Python and the libraries, and the processor."""
    digest = hashlib.sha256()
    sources = [Path(path) for path in _sources(str(_ROOT))]
    if not sources or not _IMPORTED:
        raise NoKeyError("spsel's source cannot be read")
    for path in sources:
        content = path.read_bytes()
        digest.update(f"{path.relative_to(_ROOT)} {len(content)} ".encode() + content)
    # A library may have been imported, and then upgraded, before spsel was.
    versions = [
        getattr(sys.modules.get(name), "__version__", None) or metadata.version(name)
        for name in _LIBRARIES
    ]
    return digest.hexdigest(), sys.version, sys.flags.optimize, versions, _processor()


def _processor() -> tuple[object, ...]:
    """Describe the processor, since XLA uses all its instructions and splits loops by its cores."""
    try:
        with Path("/proc/cpuinfo").open() as file:
            first = file.read(2**14).partition("\n\n")[0]
    except OSError:
        first = ""
    features = re.findall("^(?:model|flags|Features|CPU part).*", first, re.MULTILINE)
    return sys.platform, platform.machine(), cores(), features or platform.node()


def _name(value: object) -> object:
    """Name a value by nested tuples and lists, whose ``repr`` is the same in every process.

    `NoKeyError` is raised for a value that has no such name: a list, a dict or a lambda, for
    example.
    """
    if value is NoneType or type(value) in _PLAIN:
        return repr(value)
    match value:
        case np.ndarray() | np.generic() if type(value).__module__ == "numpy":
            if value.dtype.hasobject:
                raise NoKeyError("an array of objects may hold any state")
            content = hashlib.sha256(value.tobytes()).hexdigest()
            return type(value).__name__, str(value.dtype), value.shape, content
        case np.dtype():
            return repr(value)
        case PyTreeDef():
            kind, static = value.node_data() or (None, None)
            static = tuple(static) if isinstance(static, list) else static  # a dict's keys
            return "tree", _name((kind, static, *value.children()))
        case tuple() if not getattr(value, "__dict__", None):
            return _name(type(value)), [_name(item) for item in value]
        case frozenset():
            return "frozenset", sorted(repr(_name(item)) for item in value)
        case functools.partial():
            return "partial", _name((value.func, value.args, *value.keywords.items()))
        case MethodType():
            return "method", _name((value.__func__, value.__self__))
        case enum.Enum():
            return _name(type(value)), value.name
        # A function's globals tell where it was written, whatever ``functools.wraps`` says.
        case FunctionType() if _package(value.__globals__.get("__name__")) == "spsel":
            return _function_name(value)
    if _package(type(value).__module__) == "spsel" and dataclasses.is_dataclass(value):
        fields = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
        return _name(type(value)), _name(fields)
    return _imported_name(value)


def _function_name(function: FunctionType) -> object:
    """Name one of spsel's functions by its place in the source, and by the values it captured."""
    code = function.__code__
    if code.co_name == "<lambda>":
        raise NoKeyError(f"{code.co_qualname} may share its line with another lambda")
    place = function.__globals__["__name__"], code.co_qualname, code.co_firstlineno
    if "<locals>" not in code.co_qualname:
        return place  # it is made only once, so the source gives its defaults
    closure = tuple(cell.cell_contents for cell in function.__closure__ or ())
    keyword_defaults = tuple((function.__kwdefaults__ or {}).items())
    return place, _name((closure, function.__defaults__, keyword_defaults))


def _imported_name(value: object) -> str:
    """Return the name by which a class or a function is imported from spsel or a library."""
    module = getattr(value, "__module__", "")
    name = getattr(value, "__qualname__", "")
    is_imported_so = getattr(sys.modules.get(module), name, None) is value
    if _package(module) not in _VERSIONED or not is_imported_so:
        raise NoKeyError(f"{name or type(value).__name__} has no lasting name")
    return f"{module}:{name}"


def _package(module: str | None) -> str:
    """Return the top-level package in a module's name."""
    return (module or "").partition(".")[0]
