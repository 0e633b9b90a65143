"""``jax.jit`` for a quick start: a program is traced and compiled once on a machine.

A `Program` keeps what it compiles on disk, where a later process finds it without tracing. On a
first fit, `precompile` rehearses the coming calls on zeros, so that they compile side by side.

In such a *rehearsal* no program runs: each is traced, starts to compile in a thread, and returns
zeros as a *stand-in* for its result.

A call's *signature* is the nesting of its arguments, with the shape and type of each array. A
*slot* holds in memory what was compiled for one signature under one state of JAX's settings. An
*entry* is the folder and the key under which that is stored on disk.
"""

import functools
import gc
import logging
import os
import pickle
import tempfile
import threading
import weakref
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

from spsel._utils import devices, mappings, store
from spsel._utils.program_key import installed_at, program_key, settings
from spsel._utils.progress import stage
from spsel._utils.threads import cores

PyTree = Any  # arrays, nested in tuples, dicts and registered classes
Arguments = tuple[PyTree, ...]
Signature = tuple[object, tuple]  # the arguments' tree, and the kind of each leaf
Entry = tuple[Path, str]  # the folder of a stored program, and its key

_LOG = logging.getLogger("spsel")
_MOST_SHAPES = 256  # of one program, in memory
_MOST_THREADS = 6
_PROGRAMS: "weakref.WeakSet[Program]" = weakref.WeakSet()
_HEARD = threading.local()  # ``hit``: whether JAX's cache served this thread's last compilation

_CPU_OPTIONS: dict[str, int | str] = {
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
_BRIEF = {"xla_backend_optimization_level": 0}  # compiles 3 times as fast, and runs 5 times slower


@functools.cache
def _options(platform: str, serial: bool, brief: bool = False) -> dict[str, int | str]:
    """Return the compiler options that spsel wants on a kind of device, and that XLA takes.

    ``platform`` is JAX's name for the kind, and only "cpu" gets any options. ``serial`` adds the
    one that keeps XLA from splitting loops among threads, and ``brief`` the one that leaves the
    machine code unoptimised.
    """

    def works(options: dict[str, int | str]) -> bool:
        """Return whether XLA compiles a trivial program with these options."""
        try:
            jax.jit(jax.lax.optimization_barrier, compiler_options=options).lower(0).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if platform != "cpu":
        return {}
    wanted = _CPU_OPTIONS | (_SERIAL if serial else {}) | (_BRIEF if brief else {})
    return {name: value for name, value in wanted.items() if works({name: value})}


class _Slot:
    """One shape of a program. Of two threads that want it, the second waits for the first."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Compiled | None = None
        # The compilation that a rehearsal started, and the zeros that stand in for the result.
        self.coming: tuple[Future[Compiled], PyTree] | None = None


class _ReadyError(Exception):
    """Ends a rehearsal that is not needed."""


# During a rehearsal: the threads that compile, and the work that `meanwhile` left for afterwards.
_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_NEXT: ContextVar[Callable[[], object] | None] = ContextVar("next", default=None)


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Give `precompile`, within this block, ``work`` to do while its programs compile.

    ``work`` is called at most once, without arguments, right after a rehearsal, while the threads
    compile. A rehearsal that stops at a program which is compiled already does not call it.
    """
    token = _NEXT.set(work)
    try:
        yield
    finally:
        _NEXT.reset(token)


def precompile(calls: Callable[[], object]) -> None:
    """Compile side by side, in the background, the programs that ``calls`` goes through.

    ``calls`` is run once, as a rehearsal. None of its programs runs, and each returns zeros. It
    stops at a program that is compiled already, since the rest then mostly are too. A call that
    differs from the real one costs only time, but ``calls`` must leave its zeros in no cache.

    Nothing is done with one core, with several devices, or in one of JAX's debugging modes.
    """
    if cores() < 2 or len(devices.peers()) > 1 or _is_debugged():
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
    """Whether one of JAX's debugging modes is on. Only ``jax.jit`` itself heeds those."""
    return bool(jax.config.jax_disable_jit or jax.config.jax_debug_nans)  # type: ignore[attr-defined]


class Program:
    """A function that is compiled when called with arrays, and inlined when it is traced.

    It is kept on disk if it is spsel's own, and closes over nothing that may change. A later
    process then does not run its Python at all. Whatever goes wrong there costs only time.
    A ``serial`` one has loops too short to be worth splitting among threads. A ``brief`` one
    runs for far less time than it would take to optimise.
    """

    def __init__(
        self, function: Callable[..., PyTree], serial: bool = False, brief: bool = False
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function = function
        self._serial = serial
        self._brief = brief
        self._slots: dict[Hashable, _Slot] = {}
        self._jitted: dict[str, jax.stages.Wrapped] = {}  # by kind of device
        _PROGRAMS.add(self)

    @property
    def jitted(self) -> jax.stages.Wrapped:
        """The function under ``jax.jit``, with spsel's compiler options for the running device."""
        platform = devices.platform()
        if platform not in self._jitted:
            options = _options(platform, self._serial, self._brief)
            self._jitted[platform] = jax.jit(self._function, compiler_options=options)
        return self._jitted[platform]

    def __call__(self, *args: PyTree) -> PyTree:
        """Run the function, compiled for the signature of ``args``.

        Within another function's trace it is called as plain Python. In a rehearsal it returns
        zeros.
        """
        leaves, tree = jax.tree.flatten(args)
        # JAX takes compiler options on the outermost call only.
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._function(*args)
        if _is_debugged():
            return self.jitted(*args)
        signature = tree, tuple(map(_kind, leaves))
        pool = _POOL.get()
        place = signature, settings()
        slot = self._slots.get(place)
        if slot is None:
            if len(self._slots) >= _MOST_SHAPES:
                self._slots.clear()
            if mappings.are_half_used():
                _unload_all()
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
        """Fill the slot from a rehearsal, from the disk or by compiling, and run the program."""
        coming = slot.coming
        slot.coming = None
        entry = None if coming else self._entry(signature)
        try:
            if entry and (content := store.read(*entry)):
                compiled = _load(content, args)
                result = jax.block_until_ready(compiled(*args))
                slot.compiled = compiled
                return result
        except Exception as error:
            _LOG.debug("Cannot use a stored %r: %r", self._function, error)
        with stage("compiling"):
            if coming:
                future, _ = coming
                slot.compiled = future.result()
            else:
                finish, _ = self._lower(args, signature, entry)
                slot.compiled = finish()
        return slot.compiled(*args)

    def _prepare(
        self, slot: _Slot, args: Arguments, signature: Signature, pool: ThreadPoolExecutor
    ) -> PyTree:
        """Start to compile the program in the pool, and return zeros shaped like its result.

        If it is compiled already, in memory or on disk, `_ReadyError` is raised to end the
        rehearsal.
        """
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
        _, zeros = slot.coming
        return zeros

    def _entry(self, signature: Signature) -> Entry | None:
        """Return the program's folder and key on disk, or None if it may not be stored."""
        try:
            folder = store.programs_folder()
            tree, kinds = signature
            if folder is None:
                return None
            return folder, program_key(
                self._function, tree, repr((kinds, _CPU_OPTIONS, self._serial, self._brief))
            )
        except Exception as error:
            _LOG.debug("Cannot name %r: %r", self._function, error)
            return None

    def _lower(
        self, args: Arguments, signature: Signature, entry: Entry | None
    ) -> tuple[Callable[[], Compiled], PyTree]:
        """Trace and lower the program.

        Return a function that compiles and stores it, which any thread may call, and the shapes of
        the program's result.
        """
        traced = self.jitted.trace(*args)
        lowered = traced.lower()
        x64 = jax.config.values["jax_enable_x64"]
        # Tracing may have imported a module that was edited meanwhile.
        kept = entry if entry and entry == self._entry(signature) else None

        def finish() -> Compiled:
            """Compile the lowered program, store it on disk if that is possible, and return it."""
            with jax.enable_x64(x64):
                compiled, is_fresh = _compile(lowered)
            try:
                if kept and is_fresh:
                    store.write(*kept, _dump(compiled))
            except Exception as error:
                _LOG.debug("Cannot store %r: %r", self._function, error)
            return compiled

        return finish, traced.out_info


def _unload_all() -> None:
    """Drop every compiled program from memory. One that is needed again comes from the disk."""
    for program in list(_PROGRAMS):
        program._slots.clear()
    jax.clear_caches()
    gc.collect()


def _stand_in(shape: jax.ShapeDtypeStruct) -> object:
    """Return zeros of this shape and type, or only their description if NumPy lacks the type."""
    if shape.weak_type or not isinstance(shape.dtype, np.dtype):
        return jax.ShapeDtypeStruct(shape.shape, shape.dtype, weak_type=shape.weak_type)
    return np.zeros(shape.shape, shape.dtype)


def _compile(lowered: Lowered) -> tuple[Compiled, bool]:
    """Compile a program, and say whether it was compiled afresh.

    One that JAX's own cache gives has lost the code that is needed to store it.
    """
    _listen()
    _HEARD.hit = False
    return lowered.compile(), not _HEARD.hit


@functools.cache
def _listen() -> None:
    """Have JAX report each hit in its cache to `_HEARD`."""

    def note(event: str, **_: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _HEARD.hit = True

    jax.monitoring.register_event_listener(note)


def _kind(leaf: object) -> tuple[object, ...]:
    """Return all that tracing sees of an array: its shape, type, weak typing and devices."""
    if isinstance(leaf, np.ndarray):  # the commonest, for which `jax.typeof` is slow
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False, None
    aval = jax.typeof(leaf)
    place = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
    return aval.shape, aval.dtype, aval.weak_type, place


def _dump(compiled: Compiled) -> bytes:
    """Serialise a compiled program, with the devices that it runs on."""
    executable, _, out_tree = serialize_executable.serialize(compiled)
    used = compiled.runtime_executable().local_devices()  # type: ignore[union-attr]
    return pickle.dumps((executable, out_tree, used[0].platform, [device.id for device in used]))


def _load(content: bytes, args: Arguments) -> Compiled:
    """Restore a program that `_dump` serialised, for arguments with the structure of ``args``."""
    executable, out_tree, platform, numbers = pickle.loads(content)
    by_number = {device.id: device for device in jax.devices(platform)}
    if b"lapack_" in executable:
        _link_lapack()
    used = [by_number[number] for number in numbers]
    in_tree = jax.tree.structure((args, {}))
    return serialize_executable.deserialize_and_load(executable, in_tree, out_tree, platform, used)


@functools.cache
def _link_lapack() -> None:
    """Make JAX look up LAPACK's routines. It does so when it lowers one, but not when it loads."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))


def use_compilation_cache() -> None:
    """Turn on JAX's own cache too, which spares NUTS its compilation though not its tracing.

    NUTS is NumPyro's sampler, which is no `Program`. The folder is ``JAX_COMPILATION_CACHE_DIR`` if
    that is set. Otherwise it is "jax" within ``SPSEL_CACHE_DIR`` or spsel's folder for caches, and
    old files are deleted from it. An empty variable, or a folder that cannot be written, turns the
    cache off. This changes JAX's settings for the whole process.
    """
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        of_spsel = os.environ.get("SPSEL_CACHE_DIR")
        if folder is None and of_spsel != "":
            parent = Path(of_spsel).expanduser() if of_spsel else store.user_cache()
            folder = str(store.private(parent / "jax"))
            store.trim(Path(folder), "-cache", installed_at())
        if folder and "://" not in folder:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        folder = None
    jax.config.update("jax_compilation_cache_dir", folder or None)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
