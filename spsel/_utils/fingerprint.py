"""A name for everything that decides what a function compiles to, the same in every process.

Two programs under one name would give a wrong number in silence. So whatever cannot be described
in full has no name, and is never stored.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import re
import sys
from collections.abc import Iterator
from importlib import metadata, util
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, NoneType

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from spsel._utils.devices import peers
from spsel._utils.threads import cores

_ROOT = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "optax")  # that run during a trace
_OTHERS = ("pandas", "formulaic", "platformdirs", "tqdm")  # that spsel names outside any trace
_KNOWN = {"spsel", *_OTHERS, *_LIBRARIES, *sys.stdlib_module_names} - {"unittest"}
_PLAIN = (NoneType, bool, int, float, complex, str, bytes, range)
_INERT = re.compile("cache|_log|dump|traceback", re.IGNORECASE)  # settings that change no program
_SETTINGS = sorted(name for name in jax.config.values if not _INERT.search(name))


class UnknownError(Exception):
    """The program depends on something that has no lasting description."""


def fingerprint(*parts: object) -> str:
    """Return a digest of the ``parts``, and of the code and the machine beneath them.

    The parts may be functions, tree structures and plain values. `UnknownError` is raised if one
    has no lasting description, or if the code in memory may differ from the code on disk.
    """
    if _stamps() != _IMPORTED:
        raise UnknownError("spsel or a library has changed on disk since it was imported")
    flags = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith(("XLA_", "JAX_", "LIBTPU_")) and not _INERT.search(name)
    )
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in peers()]
    description = _installation(), flags, devices, settings(), _Walk().describe(parts)
    if _BINDINGS.changed:
        raise UnknownError("spsel has been patched in this process")
    return hashlib.sha256(repr(description).encode()).hexdigest()


def settings() -> tuple[object, ...]:
    """JAX's options as this thread sees them, double precision among them."""
    return tuple(map(jax.config.values.get, _SETTINGS))


def installed_at() -> int:
    """When spsel or a library beneath it last changed, in nanoseconds."""
    return max((changed for _, _, changed in _IMPORTED), default=0)


def _stamps() -> list[tuple[str, int, int]]:
    """Return the path, size and time of change of spsel's files, and of each library's first."""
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
        raise UnknownError("spsel's source cannot be read")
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


class _Bindings:
    """What each name in spsel first stood for.

    JAX remembers the traces of inner functions, so a patch can outlive its own removal. Once a name
    has been seen with two values, no program of this process can be vouched for.
    """

    def __init__(self) -> None:
        self._first: dict[tuple[str, str], object] = {}
        self.changed = False

    def note(self, owner: str, name: str, value: object) -> None:
        """Record the value that a name has in a module or class."""
        self.changed |= self._first.setdefault((owner, name), value) is not value


_BINDINGS = _Bindings()


class _Walk:
    """Follows spsel's functions through their closures, defaults and globals."""

    def __init__(self) -> None:
        self._met: dict[int, tuple[int, object]] = {}

    def describe(self, value: object, named: bool = False) -> object:
        """Describe a value in nested tuples and lists whose ``repr`` is alike in every process.

        A ``named`` value is part of a module or a class, so the source already defines it.
        """
        inner = functools.partial(self.describe, named=named)
        if value is NoneType or type(value) in _PLAIN:
            return repr(value)
        match value:
            case np.ndarray() | np.generic() if type(value).__module__ == "numpy":
                if value.dtype.hasobject:
                    raise UnknownError("an array of objects")
                content = hashlib.sha256(value.tobytes()).hexdigest()
                return type(value).__name__, str(value.dtype), value.shape, content
            case np.dtype():
                return repr(value)
            case PyTreeDef():
                kind, static = value.node_data() or (None, None)
                static = tuple(static) if isinstance(static, list) else static  # a dict's keys
                return inner(kind), inner(static), [*map(inner, value.children())]
            case tuple() if not getattr(value, "__dict__", None):
                return type(value) is tuple or inner(type(value)), [*map(inner, value)]
            case frozenset():
                return "frozenset", sorted(map(repr, map(inner, value)))
            case list() | dict() if named:
                return inner(tuple(value.items() if isinstance(value, dict) else value))
            case functools.partial():
                return "partial", inner((value.func, value.args, *value.keywords.items()))
            case MethodType():
                return "method", inner((value.__func__, value.__self__))
            case enum.Enum():
                return inner(type(value)), value.name
            case FunctionType() | type() if _package(value) == "spsel":
                if id(value) in self._met:
                    return "again", self._met[id(value)][0]
                self._met[id(value)] = len(self._met), value
                return self._class(value) if isinstance(value, type) else self._function(value)
        return self._other(value, named)

    def _other(self, value: object, named: bool) -> object:
        """Describe a module, a dataclass, or an object that a library defines by name."""
        kind = type(value)
        if _package(value) not in _KNOWN:
            raise UnknownError(f"{getattr(value, '__name__', kind.__name__)} is not spsel's")
        if isinstance(value, ModuleType):
            return "module", value.__name__
        if _package(kind) == "spsel" and dataclasses.is_dataclass(value):
            state = tuple(getattr(value, field.name) for field in dataclasses.fields(value))
            return self.describe(kind), self.describe(state, named)
        module = getattr(value, "__module__", "")
        name = getattr(value, "__qualname__", "")
        is_program = _package(kind) == "spsel" and hasattr(value, "__wrapped__")
        if not (named or is_program or getattr(sys.modules.get(module), name, None) is value):
            raise UnknownError(f"a {kind.__name__} may hold any state")
        inside = (getattr(value, part, None) for part in ("__wrapped__", "fget", "func"))
        wrapped = () if isinstance(value, type) else tuple(filter(callable, inside))
        return kind.__name__, str(module), str(name), [self.describe(f, named) for f in wrapped]

    def _function(self, function: FunctionType) -> object:
        """Describe one of spsel's functions: its code, what it captured, and what it looks up."""
        digest, names = _code(function.__code__)
        (defaults, keywords), closure = captured(function)
        state = closure, defaults, *(keywords or {}).items()  # type: ignore[attr-defined]
        described_state = self.describe(state, "<locals>" not in function.__code__.co_qualname)
        used = self._members(function.__globals__["__name__"], function.__globals__, names)
        return function.__module__, function.__qualname__, digest, described_state, [*used]

    def _class(self, kind: type) -> object:
        """Describe one of spsel's classes: its bases and its members."""
        if "<locals>" in kind.__qualname__:
            raise UnknownError(f"{kind.__qualname__} is made anew on each call")
        owner = f"{kind.__module__}.{kind.__qualname__}"
        members = dict(vars(kind))
        names = tuple(name for name, value in members.items() if _is_written(name, value))
        return owner, self.describe(kind.__bases__, True), [*self._members(owner, members, names)]

    def _members(self, owner: str, space: dict, names: tuple[str, ...]) -> Iterator[object]:
        """Describe what each of ``names`` stands for in ``space``, the namespace of ``owner``."""
        for name in names:
            if name not in space:
                continue
            value = space[name]
            _BINDINGS.note(owner, name, value)
            yield name, self.describe(value, named=True)
            if isinstance(value, ModuleType) and _package(value) == "spsel":
                inside = {k: v for k, v in vars(value).items() if not isinstance(v, ModuleType)}
                yield from self._members(value.__name__, inside, names)


def _is_written(name: str, member: object) -> bool:
    """Whether the source, not Python, put this in its class."""
    if isinstance(member, FunctionType):
        return name != "__repr__" and member.__code__.co_filename != "<string>"
    return not name.startswith(("__", "_abc_"))


def _package(value: object) -> str:
    """Return the package in which a value was defined, whatever ``functools.wraps`` says."""
    if isinstance(value, FunctionType):
        module = value.__globals__.get("__name__", "")
    elif isinstance(value, ModuleType):
        module = value.__name__
    elif type(value).__name__ == "cython_function_or_method":
        module = value.__module__
    else:
        module = (value if isinstance(value, type) else type(value)).__module__
    return module.partition(".")[0]


def contents(code: CodeType) -> tuple[str, tuple[str, ...], tuple[object, ...]]:
    """Return all that decides what code does: its instructions, its names and its constants.

    The file of a Monte Carlo study knows its functions by the same.
    """
    return code.co_code.hex(), code.co_names, code.co_consts


@functools.lru_cache(maxsize=4096)
def _code(code: CodeType) -> tuple[str, tuple[str, ...]]:
    """A digest of the code that runs, and the names that it and its inner functions look up."""
    steps, own_names, own_constants = contents(code)
    names = set(own_names)
    constants = []
    for constant in own_constants:
        if isinstance(constant, CodeType):
            constant, more = _code(constant)
            names.update(more)
        constants.append(sorted(map(repr, constant)) if type(constant) is frozenset else constant)
    digest = hashlib.sha256(repr((steps, own_names, constants)).encode()).hexdigest()
    return digest, tuple(sorted(names))


def captured(function: FunctionType) -> tuple[tuple[object, ...], tuple[object, ...]]:
    """Return a function's positional and keyword defaults as a pair, and its closure's values."""
    closure = tuple(cell.cell_contents for cell in function.__closure__ or ())
    return (function.__defaults__, function.__kwdefaults__), closure
