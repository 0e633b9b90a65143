import importlib
import os
import pkgutil
from pathlib import Path

import jax
import pytest
import results_cases
from hypothesis import settings

import spsel
from spsel._utils import store

# Each parallel worker keeps to a share of the cores. XLA's threads would only fight over them.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % workers :: workers] or cores)

settings.register_profile("spsel", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("spsel")


class SharedStore:
    """The tests' folder of compiled programs, which is closed to a process that patches spsel.

    A program's key does not show a patch. So a patched test would load the unpatched program, or
    leave its own for other tests to load.
    """

    def __init__(self, folder):
        self.folder = folder
        self.is_closed = False
        self._asked_for = store.programs_folder
        self._bindings = []

    def note_bindings(self):
        """Remember what each name stands for, in spsel's modules and in their classes."""
        names = [found.name for found in pkgutil.walk_packages(spsel.__path__, "spsel.")]
        modules = [importlib.import_module(name) for name in names if name != "spsel.__main__"]
        classes = [
            value
            for module in modules
            for value in vars(module).values()
            if isinstance(value, type) and value.__module__ == module.__name__
        ]
        spaces = map(vars, modules + classes)
        self._bindings = [(space, *item) for space in spaces for item in space.items()]

    def programs_folder(self):
        """Stand in for `store.programs_folder`. A test's folder of its own is always open."""
        folder = self._asked_for()
        if any(space.get(name) is not value for space, name, value in self._bindings):
            self.is_closed = True
        return None if self.is_closed and folder == self.folder else folder


@pytest.fixture(scope="session", autouse=True)
def shared_store(tmp_path_factory):
    """No test touches the user's programs. Parallel workers share theirs."""
    base = tmp_path_factory.getbasetemp()
    shared = SharedStore((base.parent if worker else base) / "programs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPSEL_CACHE_DIR", str(shared.folder))
        patch.setattr(store, "programs_folder", shared.programs_folder)
        shared.note_bindings()
        yield shared


@pytest.fixture(scope="module", autouse=True)
def _reopen_store(shared_store):
    """JAX's traces of inner functions outlive a patch, so they go before the store opens again."""
    yield
    if shared_store.is_closed:
        jax.clear_caches()
        shared_store.is_closed = False


@pytest.fixture(scope="session")
def reference():
    """The folder of outside data and R results."""
    folder = os.environ.get("SPSEL_REFERENCE")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set SPSEL_REFERENCE to the folder of reference data")
    return Path(folder)


@pytest.fixture
def x64():
    """Double precision, for tests that call private JAX code."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def write(tmp_path):
    def write(content, name="file.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture(scope="session")
def fit():
    """Chosen parameters on a spatial treatment panel. It keeps its network's solves."""
    return results_cases.results(results_cases.model())
