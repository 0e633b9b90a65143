"""Programs on disk: they are found again, and never for anything but the same computation."""

import contextlib
import functools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import spsel
from spsel._utils import compiling, program_key, store
from spsel._utils.batching import batched
from spsel._utils.compiling import Program
from spsel.algebra import logdet, small
from spsel.bayes.samplers import gibbs, runner
from spsel.bayes.samplers.blocks.latent import LatentSweep

pytestmark = pytest.mark.usefixtures("x64")
posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
SERIES = np.eye(65)[1]  # the log-determinant is then atanh(rho) / ATANH_MAX
HALF = np.arctanh(0.5) / np.arctanh(0.999)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SPSEL_CACHE_DIR", str(tmp_path / "programs"))
    with jax_cache(None):
        yield tmp_path / "programs"


@contextlib.contextmanager
def jax_cache(folder):
    settings = {
        "jax_compilation_cache_dir": folder and str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}

    def apply(values):
        for item in values.items():
            jax.config.update(*item)
        compilation_cache.reset_cache()

    apply(settings)
    try:
        yield
    finally:
        apply(before)


def run(function=logdet.evaluate, args=(SERIES, 0.5)):
    """As a new process would: the value, and whether it came from the disk."""
    program = Program(functools.partial(function))  # a new object, which JAX has not traced
    return program(*args), not program._jitted


@pytest.mark.quick
def test_a_program_is_traced_once(folder):
    assert [run(), run()] == [(pytest.approx(HALF), False), (pytest.approx(HALF), True)]
    assert run(args=(2 * SERIES, -0.5)) == (pytest.approx(-2 * HALF), True)
    assert len(list(folder.iterdir())) == 1


def test_shapes_types_and_precision_have_their_own_programs():
    run()
    for rho in (np.full(2, 0.5), np.float32(0.5), np.float64(0.5)):
        value, found = run(args=(SERIES, rho))
        assert not found and value.shape == rho.shape
    with jax.enable_x64(False):
        value, found = run()
    assert not found and value.dtype == np.float32


def test_the_name_follows_closures_and_static_fields():
    def name(function=small.dot, tree=()):
        return program_key.program_key(function, jax.tree.structure(tree))

    def names():
        bound = [1, 1.0, True, "1", (1,), np.ones(1), np.ones((1, 1)), np.zeros(1), small.gram]
        bound += [np.float64, np.float32, spsel.Censored(lower=0), spsel.Censored(lower=1)]
        trees = [
            LatentSweep(0, True),
            LatentSweep(1, True),
            LatentSweep(0, False),
            {"a": 0},
            {"b": 0},
            [0],
            (0,),
        ]
        return [
            *(name(functools.partial(small.dot, value)) for value in bound),
            *(name(functools.partial(small.dot, **{key: 1})) for key in ("left", "right")),
            *(name(batched(function, 1)._function) for function in (small.dot, small.times)),
            *(name(function) for function in runner.programs(gibbs.init, gibbs.step, None, None)),
            name(runner.programs(gibbs.init, gibbs.step, None, gibbs.pool)[1]),
            name(runner.programs(gibbs.init, small.dot, None, None)[1]),
            *(name(tree=tree) for tree in trees),
        ]

    first = names()
    assert len(set(first)) == len(first) and names() == first


def test_the_name_follows_the_compiler_and_its_settings(monkeypatch):
    names = [program_key.program_key(small.dot)]
    with jax.default_matmul_precision("bfloat16"):
        names.append(program_key.program_key(small.dot))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    names.append(program_key.program_key(small.dot))
    monkeypatch.setattr(program_key, "_installation", program_key._installation.__wrapped__)
    for change in ((jax, "__version__", "0"), (program_key, "_processor", lambda: "another")):
        monkeypatch.setattr(*change)
        names.append(program_key.program_key(small.dot))
    assert len(set(names)) == 5


@pytest.mark.parametrize(
    "wrap", [lambda f: f, functools.partial, jax.vmap, lambda f: batched(f, 1)]
)
def test_a_users_function_is_never_stored(wrap, folder):
    for scale in (2.0, 3.0):

        @functools.wraps(small.dot)  # even under one of spsel's names
        def own(x, _):
            return x * scale  # noqa: B023

        assert Program(wrap(own))(np.ones(1), np.ones(1)) == scale
    assert not list(folder.iterdir())


class UsersLimits(spsel.Censored):
    pass


def test_what_may_change_has_no_name():
    mutable = [1.0], {"a": 1.0}, object(), np.random.default_rng(0), np.array([None])
    for value in (*mutable, run, UsersLimits, UsersLimits(lower=0), jax.jit(small.dot)):
        with pytest.raises(program_key.NoKeyError):
            program_key.program_key(functools.partial(small.dot, value))


def test_a_patch_neither_meets_nor_leaves_a_program_that_tests_share(
    folder, shared_store, monkeypatch
):
    monkeypatch.setattr(shared_store, "folder", folder)
    monkeypatch.setattr(shared_store, "is_closed", False)
    run()
    (stored,) = folder.iterdir()
    monkeypatch.setattr(logdet, "ATANH_MAX", 2 * logdet.ATANH_MAX)
    assert run() == (pytest.approx(HALF / 2), False)
    run(args=(SERIES, np.float64(0.5)))
    assert list(folder.iterdir()) == [stored]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[:98:-1]])
def test_a_damaged_file_is_replaced(damage, folder):
    run()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(pytest.approx(HALF), False), (pytest.approx(HALF), True)]


def test_a_program_that_does_not_run_is_replaced(folder, monkeypatch):
    def broken(*args):
        raise jax.errors.JaxRuntimeError("NOT_FOUND")

    run()
    monkeypatch.setattr(compiling, "_load", lambda *_: broken)
    assert run() == (pytest.approx(HALF), False)


def test_jaxs_own_cache_serves_beneath(folder, tmp_path):
    with jax_cache(tmp_path / "jax"):
        assert [run()[1], run()[1]] == [False, True]
        shutil.rmtree(folder)
        assert [run(), run()] == [(pytest.approx(HALF), False)] * 2
    assert not list(folder.iterdir())  # such an executable cannot be stored whole


def test_a_file_under_another_name_is_not_read(folder):
    store.write(store.private(folder), "a", b"content")
    (path,) = folder.iterdir()
    shutil.copy(path, path.with_stem("b"))
    assert (store.read(folder, "a"), store.read(folder, "b")) == (b"content", None)


@posix
def test_what_others_could_have_written_is_refused(folder, monkeypatch):
    run()
    (path,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)
    for place, mode in ((folder, 0o770), (folder, 0o707), (path, 0o620)):
        place.chmod(mode)
        assert run() == (pytest.approx(HALF), False)
        place.chmod(0o700)
    assert run()[1]
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert not run()[1]


def test_a_cache_that_cannot_be_written_still_serves(folder, monkeypatch):
    def refuse(*args, **options):
        raise PermissionError

    run()
    monkeypatch.setattr(store.tempfile, "mkstemp", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert run()[1] and run(small.dot, ([2.0], [3.0])) == (6, False)
    monkeypatch.setenv("SPSEL_CACHE_DIR", str(next(folder.iterdir()) / "below-a-file"))
    assert run() == (pytest.approx(HALF), False)


@pytest.mark.parametrize(
    ("own", "of_jax", "expected"),
    [
        (None, None, "spsel/programs"),
        (None, "jax", "jax/spsel"),
        ("own", "jax", "own"),
        ("", None, None),
        (None, "", None),
    ],
)
def test_the_folder_follows_the_environment(own, of_jax, expected, tmp_path, monkeypatch):
    if os.name == "nt" and expected == "spsel/programs":
        pytest.skip("the user's folder cannot be moved")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for name, value in (("SPSEL_CACHE_DIR", own), ("JAX_COMPILATION_CACHE_DIR", of_jax)):
        monkeypatch.delenv(name, raising=False)
        if value is not None:
            monkeypatch.setenv(name, value and str(tmp_path / value))
    assert store.programs_folder() == (expected and tmp_path / expected)
    assert any(tmp_path.iterdir()) == bool(expected)


def test_the_least_lately_used_give_way(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 2500)
    content = np.random.default_rng(0).bytes(1000)
    (store.private(folder) / "notes.txt").write_bytes(3 * content)
    for age, key in enumerate("ab"):
        store.write(folder, key, content)
        os.utime(next(folder.glob(f"{key}.*")), (age, age))
    store.read(folder, "a")
    store.write(folder, "c", content)
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "notes"]


def test_a_reader_sees_a_whole_file_while_others_write(folder):
    contents = [np.random.default_rng(seed).bytes(50_000) for seed in range(4)]
    store.write(store.private(folder), "key", contents[0])

    def write_and_read(content):
        store.write(folder, "key", content)
        return store.read(folder, "key")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents * 10)) <= set(contents)
    assert len(list(folder.iterdir())) == 1


def test_a_rehearsal_compiles_ahead_and_runs_nothing(folder, monkeypatch):
    traces, seen = [], []
    monkeypatch.setattr(compiling, "cores", lambda: 2)
    stored = Program(functools.partial(logdet.evaluate))
    own = Program(lambda x: traces.append(x) or (x + stored(SERIES, 0.5), 1.0))  # 1.0 is weak
    last = Program(lambda pair: traces.append(pair) or pair[0] * pair[1])

    def calls():
        seen.append(last(own(stored(SERIES, np.float64(0.5)))))

    compiling.precompile(calls)
    assert seen == [0] and len(traces) == 2
    calls()
    compiling.precompile(calls)  # now it stops at once
    assert seen == [0, pytest.approx(2 * HALF)] and len(traces) == 2
    assert run(args=(SERIES, np.float64(0.5))) == (pytest.approx(HALF), True)


def test_only_a_rehearsal_that_compiles_has_other_work_done_meanwhile(monkeypatch):
    monkeypatch.setattr(compiling, "cores", lambda: 2)
    double, done = Program(lambda x: 2 * x), []
    for _ in range(2):
        with compiling.meanwhile(lambda: done.append(float(Program(lambda x: x + 1)(1.0)))):
            compiling.precompile(lambda: double(1.0))
        assert double(1.0) == 2 and done == [2]


TWO_STEP = """
import sys, threading, spsel
from spsel._utils import compiling
compiling.cores, lower = lambda: int(sys.argv[1]), compiling.Program._lower
def noting(self, *args):
    (finish, shapes), name = lower(self, *args), self._function.__name__
    main = lambda: threading.current_thread() is threading.main_thread()
    return (lambda: print("waited for " * main() + name) or finish()), shapes
compiling.Program._lower = noting
fit = spsel.simulate.ding_egger(100, kind="treatment").model().fit()
print(fit.params.tolist(), fit.bse.tolist(), fit.warnings)
"""


@pytest.mark.slow
def test_stage_two_compiles_beside_the_chains_and_gives_the_same_numbers():
    def lines(cores):
        command = [sys.executable, "-W", "error::RuntimeWarning", "-c", TWO_STEP, str(cores)]
        environment = os.environ | {"SPSEL_CACHE_DIR": ""}
        return subprocess.check_output(command, text=True, env=environment).splitlines()

    alone, beside = lines(1), lines(2)
    assert alone[-1] == beside[-1]
    of_the_simulation = "_with_observed_scores", "_spread", "_terms"
    for name in (
        "geometry",
        "geometry_slope",
        "condition",
        "evaluate",
        "report",
        *of_the_simulation,
    ):
        assert f"waited for {name}" in alone and f"waited for {name}" not in beside


SOLVE = """
import sys, numpy as np
from spsel._utils.compiling import Program
from spsel.algebra import extra
def run():
    program = Program(extra.solve)
    print(float(program(4 * np.eye(2), np.ones(2))[0]), not program._jitted)
run()
if sys.argv[1]:
    with open(extra.__file__, "a") as file:
        file.write("FACTOR = 2")
    run()
"""
EXTRA = """
import jax.numpy as jnp
def solve(a, b):
    return FACTOR * jnp.linalg.solve(a, b)
FACTOR = 1
"""


@pytest.mark.quick
@pytest.mark.slow
def test_a_later_process_finds_a_program_until_the_source_changes(tmp_path, folder):
    shutil.copytree(Path(spsel.__file__).parent / "_utils", tmp_path / "spsel" / "_utils")
    (tmp_path / "spsel" / "__init__.py").touch()
    (tmp_path / "spsel" / "algebra").mkdir()
    (tmp_path / "spsel" / "algebra" / "extra.py").write_text(EXTRA)

    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_COMP")}

    def process(*args):
        command = [sys.executable, "-c", SOLVE, *args]
        done = subprocess.run(command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, text=True)
        return done.stdout.split()

    assert process("") == ["0.25", "False"]
    # After the edit this one runs the old code, and must not store it under the new code's name.
    assert process("edit") == ["0.25", "True", "0.25", "False"]
    assert process("") == ["0.5", "False"] and len(list(folder.iterdir())) == 2


FITS = """
import logging, sys, spsel
logging.getLogger("spsel").setLevel(logging.DEBUG)
logging.getLogger("spsel").addHandler(logging.StreamHandler(sys.stdout))
simulation = spsel.simulate.ding_egger(100)
simulation.model().fit("twostep")
simulation.model().fit("bayes")
simulation.model(w=None).fit("ml")
"""


@pytest.mark.slow
@pytest.mark.slow
def test_every_program_of_a_fit_has_a_name():
    """One without is compiled anew by each process, and nothing else shows it."""
    command = [sys.executable, "-c", FITS]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    assert "Cannot name" not in done.stdout


def squared_lengths(matrix, rows):
    return jax.vmap(lambda row: ((matrix @ row) ** 2).sum())(rows)


@pytest.mark.parametrize("serial", [False, True])
def test_a_sum_of_small_products_is_right_on_many_rows(serial):
    rng = np.random.default_rng(0)
    matrix, rows = rng.normal(size=(3, 3)), rng.normal(size=(20_000, 3))
    expected = ((rows @ matrix.T) ** 2).sum(axis=1)
    np.testing.assert_allclose(Program(squared_lengths, serial)(matrix, rows), expected)
    if np.allclose(jax.jit(squared_lengths)(matrix, rows), expected):
        pytest.skip("this JAX compiles the sum rightly without the guard")


def behind_a_barrier(x):
    return jax.numpy.cos(jax.lax.optimization_barrier(jax.numpy.sin(x) + 1) * 2)


@pytest.mark.quick
def test_each_compiler_option_still_has_its_effect():
    def text(options):
        compiled = (
            jax.jit(behind_a_barrier, compiler_options=options).lower(np.ones(2**20)).compile()
        )
        return compiled.as_text(), compiling.serialize_executable.serialize(compiled)[0]

    own, serial = compiling._options("cpu", False), compiling._options("cpu", True)
    assert "opt-barrier" not in text({})[0] and text(own)[0].count(" fusion(") == 2
    assert "outer_dimension_partitions" not in text(serial)[0]
    assert "outer_dimension_partitions" in text(own)[0] or compiling.cores() < 2
    if (name := "xla_cpu_use_fusion_emitters") in own:  # newer versions of JAX refuse it
        assert len(text(own)[1]) != len(text(own | {name: True})[1])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the regions of memory")
def test_programs_leave_memory_before_the_process_runs_out_of_regions(tmp_path):
    """At the limit the compiler aborts the process. So this one is told of a lower limit."""
    script = """
import pathlib, sys
import numpy as np
from spsel._utils import compiling, mappings

def regions():
    return len(pathlib.Path("/proc/self/maps").read_text().splitlines())

program = compiling.Program(lambda x: (2 * x).sum())
program(np.ones(1))
start = regions()
program(np.ones(2))
each = regions() - start
mappings._LIMIT = pathlib.Path(sys.argv[1])
mappings._LIMIT.write_text(str(2 * (start + 4 * each)))
assert [program(np.ones(n)) for n in range(3, 23)] == list(range(6, 46, 2))
assert 0 < regions() - start < 10 * each
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "limit"], check=True)
