"""``jax.jit`` for a quick start: a program is traced and compiled once on a machine."""

import functools
import logging
import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from spsel._utils import store
from spsel._utils.fingerprint import cores, fingerprint, installed_at, settings
from spsel._utils.progress import stage

PyTree = Any  # arrays, nested in tuples, dicts and registered classes
Arguments = tuple[PyTree, ...]
Signature = tuple[object, tuple]  # the arguments' tree, and the kind of each leaf
Entry = tuple[Path, str]

_LOG = logging.getLogger("spsel")
_MOST_SHAPES = 256  # of one program, in memory
_MOST_THREADS = 6
_HEARD = threading.local()

_CPU_OPTIONS: dict[str, bool | str] = {
    # XLA's older code generator compiles these programs in half the time and runs them no slower.
    # Newer versions of JAX no longer have it.
    "xla_cpu_use_fusion_emitters": False,
    # This pass would take out every `optimization_barrier` before loops are fused.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    # JAX 0.10.2 gives wrong sums beyond 16,384 rows where it fuses them with a product in YNNPACK
    # (jax-ml/jax#39103). This leaves that library single products only.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_SERIAL = {"xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner"}


@functools.cache
def _options(serial: bool) -> dict[str, bool | str]:
    """Those that this version of XLA takes."""

    def works(options: dict[str, bool | str]) -> bool:
        try:
            jax.jit(jax.lax.optimization_barrier, compiler_options=options).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wanted = _CPU_OPTIONS | (_SERIAL if serial else {}) if jax.default_backend() == "cpu" else {}
    return {name: value for name, value in wanted.items() if works({name: value})}


class _Slot:
    """One shape of a program. Of two threads that want it, the second waits for the first."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Compiled | None = None
        self.coming: tuple[Future[Compiled], PyTree] | None = None  # with its result's stand-in


class _ReadyError(Exception):
    """Ends a rehearsal that is not needed."""


_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_NEXT: ContextVar[Callable[[], object] | None] = ContextVar("next", default=None)


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """If `precompile` has to compile anything in this block, do ``work`` and do not just wait."""
    token = _NEXT.set(work)
    try:
        yield
    finally:
        _NEXT.reset(token)


def precompile(calls: Callable[[], object]) -> None:
    """Compile side by side, in the background, the programs that ``calls`` goes through.

    None of them runs, and each returns zeros. It stops at a program that is compiled already, since
    the rest then mostly are too. A call that differs from the real one costs only time, but
    ``calls`` must leave its zeros in no cache.
    """
    if cores() < 2 or jax.local_device_count() > 1 or _is_debugged():
        return
    pool = ThreadPoolExecutor(min(cores(), _MOST_THREADS), "spsel-compiler")
    token = _POOL.set(pool)
    try:
        with np.errstate(all="ignore"):
            calls()
    except _ReadyError:
        return
    except Exception as error:  # if it is real, the real call will raise it
        _LOG.debug("Cannot precompile: %r", error)
    finally:
        _POOL.reset(token)
        pool.shutdown(wait=False)
    if work := _NEXT.get():
        _NEXT.set(None)
        work()


def _is_debugged() -> bool:
    """Only ``jax.jit`` itself heeds these."""
    return bool(jax.config.jax_disable_jit or jax.config.jax_debug_nans)  # type: ignore[attr-defined]


class Program:
    """A function that is compiled when called with arrays, and inlined when it is traced.

    It is kept on disk if it is spsel's own, and closes over nothing that may change. A later
    process then does not run its Python at all. Whatever goes wrong there costs only time.
    A ``serial`` one has loops too short to be worth splitting among threads.
    """

    def __init__(self, function: Callable[..., PyTree], serial: bool = False) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._serial = function, serial
        self._slots: dict[Hashable, _Slot] = {}

    @functools.cached_property
    def jitted(self) -> jax.stages.Wrapped:
        return jax.jit(self._function, compiler_options=_options(self._serial))

    def __call__(self, *args: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(args)
        # JAX takes compiler options on the outermost call only.
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._function(*args)
        if _is_debugged():
            return self.jitted(*args)
        signature, pool = (tree, tuple(map(_kind, leaves))), _POOL.get()
        if (slot := self._slots.get(place := (signature, settings()))) is None:
            if len(self._slots) >= _MOST_SHAPES:
                self._slots.clear()
            slot = self._slots.setdefault(place, _Slot())
        if pool is not None:
            with slot.lock:
                return self._prepare(slot, args, signature, pool)
        if slot.compiled is None:
            with slot.lock:
                if slot.compiled is None:
                    return self._first_call(slot, args, signature)
        return slot.compiled(*args)

    def _first_call(self, slot: _Slot, args: Arguments, signature: Signature) -> PyTree:
        coming, slot.coming = slot.coming, None
        entry = None if coming else self._entry(signature)
        try:
            if entry and (content := store.read(*entry)):
                compiled = _load(content, args)
                result, slot.compiled = jax.block_until_ready(compiled(*args)), compiled
                return result
        except Exception as error:
            _LOG.debug("Cannot use a stored %r: %r", self._function, error)
        with stage("compiling"):
            slot.compiled = (
                coming[0].result if coming else self._lower(args, signature, entry)[0]
            )()
        return slot.compiled(*args)

    def _prepare(
        self, slot: _Slot, args: Arguments, signature: Signature, pool: ThreadPoolExecutor
    ) -> PyTree:
        if slot.coming is None:
            if slot.compiled or ((entry := self._entry(signature)) and store.holds(*entry)):
                raise _ReadyError
            token = _POOL.set(None)  # a program that runs during this trace must give its value
            try:
                with stage("compiling"):
                    finish, shapes = self._lower(args, signature, entry)
            finally:
                _POOL.reset(token)
            slot.coming = pool.submit(finish), jax.tree.map(_stand_in, shapes)
        return slot.coming[1]

    def _entry(self, signature: Signature) -> Entry | None:
        """Its folder and name on disk, if it may have them."""
        try:
            folder, (tree, kinds) = store.programs_folder(), signature
            if folder is None:
                return None
            return folder, fingerprint(
                self._function, tree, repr((kinds, _CPU_OPTIONS, self._serial))
            )
        except Exception as error:
            _LOG.debug("Cannot name %r: %r", self._function, error)
            return None

    def _lower(
        self, args: Arguments, signature: Signature, entry: Entry | None
    ) -> tuple[Callable[[], Compiled], PyTree]:
        """What is left to do, which any thread may, and the result's shapes."""
        traced = self.jitted.trace(*args)
        lowered, x64 = traced.lower(), jax.config.values["jax_enable_x64"]
        # Tracing may have imported a module that was edited meanwhile.
        kept = entry if entry and entry == self._entry(signature) else None

        def finish() -> Compiled:
            with jax.enable_x64(x64):
                compiled, is_fresh = _compile(lowered)
            try:
                if kept and is_fresh:
                    store.write(*kept, _dump(compiled))
            except Exception as error:
                _LOG.debug("Cannot store %r: %r", self._function, error)
            return compiled

        return finish, traced.out_info


def _stand_in(shape: jax.ShapeDtypeStruct) -> object:
    """Zeros, where NumPy has their type."""
    if shape.weak_type or not isinstance(shape.dtype, np.dtype):
        return jax.ShapeDtypeStruct(shape.shape, shape.dtype, weak_type=shape.weak_type)
    return np.zeros(shape.shape, shape.dtype)


def _compile(lowered: Lowered) -> tuple[Compiled, bool]:
    """Also whether it is new. What JAX's own cache gives has lost the code needed to store it."""
    _listen()
    _HEARD.hit = False
    return lowered.compile(), not _HEARD.hit


@functools.cache
def _listen() -> None:
    def note(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _HEARD.hit = True

    jax.monitoring.register_event_listener(note)


def _kind(leaf: object) -> tuple[object, ...]:
    """All that tracing sees of an argument."""
    if isinstance(leaf, np.ndarray):  # the commonest, for which `jax.typeof` is slow
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False, None
    aval = jax.typeof(leaf)
    place = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
    return aval.shape, aval.dtype, aval.weak_type, place


def _dump(compiled: Compiled) -> bytes:
    executable, _, out_tree = serialize_executable.serialize(compiled)
    devices = compiled.runtime_executable().local_devices()  # type: ignore[union-attr]
    return pickle.dumps((executable, out_tree, devices[0].platform, [d.id for d in devices]))


def _load(content: bytes, args: Arguments) -> Compiled:
    executable, out_tree, platform, numbers = pickle.loads(content)
    by_number = {device.id: device for device in jax.devices(platform)}
    if b"lapack_" in executable:
        _link_lapack()
    devices, in_tree = [by_number[n] for n in numbers], jax.tree.structure((args, {}))
    return serialize_executable.deserialize_and_load(
        executable, in_tree, out_tree, platform, devices
    )


@functools.cache
def _link_lapack() -> None:
    """JAX looks up LAPACK's routines when it first lowers one. A stored program skips that."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))


def use_compilation_cache() -> None:
    """Turn on JAX's own cache too, which spares NUTS its compilation though not its tracing."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        if folder is None and (own := os.environ.get("SPSEL_CACHE_DIR")) != "":
            folder = str(
                store.private((Path(own).expanduser() if own else store.user_cache()) / "jax")
            )
            store.trim(Path(folder), "-cache", installed_at())
        if folder and "://" not in folder:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        folder = None
    jax.config.update("jax_compilation_cache_dir", folder or None)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
