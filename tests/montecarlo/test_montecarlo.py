import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from issued import not_warned, warns
from scipy import stats
from study_cases import LABELS, average, bootstrap, fatal, normal_sample, result

from spsel import montecarlo
from spsel._utils.exceptions import BoundaryWarning, ConvergenceWarning, InputError, SpselWarning
from spsel.montecarlo.study import _statistics
from spsel.simulate import ding_egger, on_weights
from spsel.weights.weights import Weights

pytestmark = pytest.mark.filterwarnings("ignore::spsel._utils.exceptions.ConvergenceWarning")
kills = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")


def run(replications=20, estimator=bootstrap, design=normal_sample, **options):
    return montecarlo.run(design, {"mean": estimator}, replications, **options)


@pytest.fixture(scope="module")
def serial():
    return run()


def assert_same(study, other):
    pd.testing.assert_frame_equal(study.records, other.records, check_exact=True)
    pd.testing.assert_frame_equal(*(each.fits.drop(columns="seconds") for each in (study, other)))


def test_summary_matches_normal_theory():
    """The mean of 25 draws has s.d. 0.2. This estimator adds 0.1 and claims an s.e. of 0.15."""
    study = run(400, lambda sample, seed: result(sample.data["y"].mean() + 0.1, 0.15))
    row = study.summary().loc["mean", "outcome", "Intercept"]
    coverage = np.diff(stats.norm.cdf([-1.96 * 0.15, 1.96 * 0.15], 0.1, 0.2))[0]
    known = {"mean": 2.1, "bias": 0.1, "rmse": 0.05**0.5, "se_ratio": 0.75, "coverage": coverage}
    for name, value in known.items():
        assert abs(row[name] - value) < 4 * row[f"{name}_mcse"] < 0.12
    assert row[["truth", "n_estimates", "n_intervals", "failed"]].tolist() == [2, 400, 400, 0]


def test_monte_carlo_errors_are_the_spread_across_studies():
    """With heavy tails and standard errors that vary, where normal-theory formulas would fail."""
    rng, studies = np.random.default_rng(0), 600
    se = rng.lognormal(0, 0.35, (studies, 1000))
    estimate = 0.3 + se * rng.standard_normal(se.shape)
    table = pd.DataFrame(
        _statistics(0 * e, e, s, e - 2 * s, e + 2 * s) for e, s in zip(estimate, se, strict=True)
    )
    for name in ("mean", "bias", "rmse", "se_ratio", "coverage"):
        ratio = table[f"{name}_mcse"].mean() / table[name].std()
        assert abs(ratio - 1) < 4 / np.sqrt(2 * studies), name


def test_failures_are_counted_and_reported():
    def fragile(sample, seed):
        y = sample.data["y"]
        if y[0] > 3:
            raise ZeroDivisionError("too high")
        if y[0] < 1:
            return result(100.0, np.nan, converged=False, warnings=(BoundaryWarning("edge"),))
        return average(sample, seed)

    with pytest.warns(ConvergenceWarning, match="ZeroDivisionError: too high"):
        study = run(60, fragile)
    first = np.array([normal_sample(seed=seed).data["y"][0] for seed in study.fits["data_seed"]])
    failed, bad = (first > 3).sum(), (first < 1).sum()
    good = 60 - failed - bad
    assert failed and bad
    assert study.counts().loc["mean"].to_dict() == {
        "converged": good,
        "unconverged": bad,
        "failed": failed,
        "BoundaryWarning": bad,
    }
    everything, converged = study.summary().iloc[0], study.summary(converged_only=True).iloc[0]
    counts = ["n_estimates", "n_intervals", "failed", "unconverged"]
    assert everything[counts].tolist() == [good + bad, good, failed, bad]
    assert converged[counts].tolist() == [good, good, failed, bad]
    assert everything["bias"] > 1 > converged["bias"]


def test_an_estimator_that_always_fails_still_shows():
    study = run(3, lambda sample, seed: 1 / 0)
    assert study.summary().empty
    assert study.counts().loc["mean", "failed"] == 3
    assert "3 replications" in repr(study)


@pytest.mark.parametrize("wrap", [lambda x: pd.Series([x], LABELS), lambda x: result(x, np.nan)])
def test_point_estimates_alone_have_no_coverage(wrap):
    row = run(5, lambda sample, seed: wrap(sample.data["y"].mean())).summary().iloc[0]
    assert row["rmse"] == run(5, average).summary().iloc[0]["rmse"]
    assert row[["coverage", "se_ratio"]].isna().all()
    assert row[["n_estimates", "n_intervals"]].tolist() == [5, 0]


def two_cells(seed):
    return {"low": normal_sample(seed=seed, mean=-5.0), "high": normal_sample(seed=seed, mean=5.0)}


def test_cells_each_have_their_truth():
    def by_cell(cells, seed):
        return {cell: average(sample, seed) for cell, sample in cells.items()}

    def by_pair(cells, seed):
        return {("low", "shared"): average(cells["low"], seed), ("high", "shared"): KeyError("no")}

    study = montecarlo.run(two_cells, {"mean": by_cell, "pairs": by_pair}, 5)
    table = study.summary().droplevel(["block", "term"])
    assert table["truth"].to_dict() == {
        ("low", "mean"): -5,
        ("high", "mean"): 5,
        ("low", "shared"): -5,
    }
    np.testing.assert_allclose(table["bias"], table["bias"].iloc[0])
    assert study.counts().loc[("high", "shared"), "failed"] == 5

    def bundle(seed):
        cells = two_cells(seed)
        return SimpleNamespace(cells=cells, truth={key: cells[key].truth for key in cells})

    other = run(5, lambda both, seed: by_cell(both.cells, seed), bundle)
    pd.testing.assert_frame_equal(other.summary(), study.summary().iloc[:2])


def test_one_callable_can_name_several_results():
    table = run(20, lambda *both: {"plain": average(*both), "boot": bootstrap(*both)}).summary()
    assert table.index.unique("estimator").tolist() == ["plain", "boot"]
    assert table["failed"].tolist() == [run().counts().loc["mean", "failed"]] * 2


def test_options_reach_the_model_and_the_fit():
    terms = {"selection": {"Intercept": 0.3, "x1": 1.0}, "outcome": {"Intercept": 1.0, "x2": 1.0}}
    design = partial(on_weights, ding_egger(300).w, **terms)
    study = montecarlo.run(design, {"ml": {"method": "ml", "w": None}, "bad": {"method": "ml"}}, 2)
    last = study.fits.iloc[-1]
    assert last["error"].startswith("InputError")
    simulation = design(seed=last["data_seed"])
    fit = simulation.model(w=None).fit("ml")
    records = study.records.query("replication == 1")
    np.testing.assert_array_equal(records["estimate"], fit.params)
    np.testing.assert_array_equal(records["truth"], simulation.truth[fit.params.index])
    np.testing.assert_array_equal(records[["lower", "upper"]], fit.conf_int())


def test_seeds_are_all_different(serial):
    fits = pd.concat([serial.fits, run(seed=1).fits])
    assert len({*fits["data_seed"], *fits["fit_seed"]}) == 80


def test_progress_bar(capsys):
    run(3)
    assert capsys.readouterr().err == ""
    run(3, progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize("workers", [1, 3])
def test_results_do_not_depend_on_the_workers(serial, workers):
    with ThreadPoolExecutor(workers) as executor:
        assert_same(run(executor=executor), serial)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.jsonl"
    run(path=path)
    return path


@settings(max_examples=12)
@given(st.integers(0, 400) | st.floats(0, 1))
def test_resumes_from_a_file_cut_anywhere(serial, finished, cut):
    content = finished.read_bytes()
    kept = content[: cut if isinstance(cut, int) else int(cut * len(content))]
    path = finished.with_name("cut.jsonl")
    path.write_bytes(kept)
    assert montecarlo.load(path).replications == max(kept.count(b"\n") - 1, 0)
    assert_same(run(path=path), serial)
    assert_same(montecarlo.load(path), serial)
    # A replication that was run again would have another time on its line.
    assert path.read_bytes().startswith(kept[: kept.rfind(b"\n") + 1])
    assert path.read_bytes().count(b"\n") == 21


def test_a_study_can_be_extended_or_read_in_part(serial, tmp_path):
    path = tmp_path / "new folder" / "study.jsonl"
    short = run(8, path=path)
    assert_same(run(20, path=path), serial)
    assert_same(run(8, path=path), short)
    assert_same(montecarlo.load(path), serial)


@kills
def test_resumes_after_kill_9(serial, tmp_path):
    path = tmp_path / "study.jsonl"
    script = (
        "import functools, sys, study_cases as cases; from spsel.montecarlo import run;"
        "run(cases.normal_sample, {'mean': functools.partial(cases.fatal, sys.argv[1])}, 20,"
        "path=sys.argv[2])"
    )
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1] / "support")}
    child = subprocess.run([sys.executable, "-c", script, tmp_path, path], env=environment)
    assert child.returncode == -signal.SIGKILL
    assert montecarlo.load(path).replications == 5
    with warnings.catch_warnings(record=True, action="always") as issued:
        assert_same(run(20, partial(fatal, str(tmp_path)), path=path), serial)
    not_warned(issued, SpselWarning, "code", "changed")


@kills
@pytest.mark.slow
def test_dask_gives_the_serial_results_also_when_a_worker_is_killed(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        local_directory=tmp_path / "dask",
    )
    with cluster, distributed.Client(cluster) as client:
        assert_same(run(executor=client.get_executor()), serial)
        path = tmp_path / "study.jsonl"
        study = run(20, partial(fatal, tmp_path), executor=client.get_executor(), path=path)
    assert (tmp_path / "killed").exists()
    assert_same(study, serial)
    assert_same(montecarlo.load(path), serial)


@kills
def test_a_second_writer_is_refused(tmp_path):
    path = tmp_path / "study.jsonl"
    script = (
        "import filelock, sys; lock = filelock.FileLock(sys.argv[1] + '.lock'); lock.acquire();"
        "print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="Another process"):
            run(path=path)


def test_a_broken_replication_loses_no_other(serial, tmp_path):
    unlucky = serial.fits["data_seed"][3]

    def design(seed):
        if seed == unlucky:
            raise OSError("disk")
        return normal_sample(seed=seed)

    with ThreadPoolExecutor(2) as executor, pytest.raises(OSError, match="1 of 20"):
        run(design=design, executor=executor, path=tmp_path / "study.jsonl")
    assert montecarlo.load(tmp_path / "study.jsonl").replications == 19


SIZE = 25


def sized_by_a_global(seed):
    return normal_sample(SIZE, seed=seed)


def ring(scale=1.0):
    return Weights.from_matrix(np.ones((4, 4)) * [1, 1, 1, scale] * (1 - np.eye(4)))


@pytest.mark.parametrize(
    ("first", "second", "part"),
    [
        ({}, {"seed": 1}, "seed"),
        ({}, {"alpha": 0.1}, "alpha"),
        ({}, {"estimator": average}, "estimators"),
        ({}, {"design": partial(normal_sample, 30)}, "design"),
        ({"estimator": {"draws": 10}}, {"estimator": {"draws": 20}}, "estimators"),
        ({"estimator": {"w": ring()}}, {"estimator": {"w": ring(2)}}, "estimators"),
        (
            {"estimator": lambda *_: result(1, 1)},
            {"estimator": lambda *_: result(2, 1)},
            "estimators",
        ),
    ],
)
def test_refuses_the_file_of_another_study(tmp_path, first, second, part):
    path = tmp_path / "study.jsonl"
    run(2, path=path, **first)
    content = path.read_bytes() + b'{"torn'
    path.write_bytes(content)
    with pytest.raises(InputError, match=f"different study: it has {part}"):
        run(3, path=path, **second)
    assert path.read_bytes() == content
    assert run(3, path=path, **first).replications == 3


def test_notices_a_design_that_changed_under_its_name(tmp_path, monkeypatch):
    run(2, design=sized_by_a_global, path=tmp_path / "study.jsonl")
    monkeypatch.setitem(globals(), "SIZE", 30)
    with pytest.raises(InputError, match="simulated data"):
        run(3, design=sized_by_a_global, path=tmp_path / "study.jsonl")


def test_warns_when_an_estimator_was_edited(tmp_path, monkeypatch):
    with warnings.catch_warnings(action="error"):
        run(2, average, path=tmp_path / "study.jsonl")
        run(3, average, path=tmp_path / "study.jsonl")
    monkeypatch.setattr(average, "__code__", bootstrap.__code__)
    with warns(SpselWarning, "code", "changed") as caught:
        assert run(3, average, path=tmp_path / "study.jsonl").replications == 3
    assert caught[0].filename == __file__


def test_equal_arguments_are_the_same_study(tmp_path):
    def start(replications):
        lock = threading.Lock()  # its repr holds an address
        design = partial(on_weights, {2001: ring(), 2002: ring(2)})
        return run(
            replications,
            lambda sim, seed: lock and sim.truth,
            design,
            path=tmp_path / "study.jsonl",
        )

    start(2)
    assert (start(3).summary()["bias"] == 0).all()


@pytest.mark.parametrize("content", [b"a,b\n1,2\n", b"notes without a line end"])
def test_another_kind_of_file_is_left_alone(tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content)
    with pytest.raises(InputError, match="not the file of a Monte Carlo study"):
        run(path=path)
    assert path.read_bytes() == content


def test_damaged_newer_and_absent_files_are_named(finished, tmp_path):
    path, lines = tmp_path / "study.jsonl", finished.read_text().splitlines(keepends=True)
    with pytest.raises(InputError, match="no file"):
        montecarlo.load(path)
    path.write_text("".join([*lines[:2], lines[2][:30] + "\n", *lines[3:]]))
    with pytest.raises(InputError, match="Line 3"):
        montecarlo.load(path)
    path.write_text("".join(lines).replace('"version": 1', '"version": 2'))
    with pytest.raises(InputError, match="Upgrade"):
        montecarlo.load(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": normal_sample(seed=0)}, "design"),
        ({"design": lambda seed: 1}, "without true parameters"),
        ({"estimator": "twostep"}, "estimators must map"),
        ({"estimator": lambda *_: 1.0}, "must return"),
        ({"design": two_cells, "estimator": lambda *_: result(1, 1)}, "none of the design's cells"),
        ({"replications": 0}, "replications"),
        ({"seed": -1}, "seed"),
        ({"alpha": 95}, "alpha"),
        ({"executor": 4}, "Executor"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)


def test_effects_are_studied_against_those_at_the_true_parameters():
    w = ding_egger(60, 1).w
    design = partial(on_weights, w, kind="treatment", outcome={"Intercept": 1, "x1": 1, "s": 0.7})
    options = {"method": "nlls", "w": None, "family": "gaussian", "effects": True}
    records = montecarlo.run(design, {"ols": options}, 2).records.set_index(["term", "replication"])
    numbers = ["truth", "estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(records.loc["ATT", numbers], records.loc["s", numbers])
    assert set(records.loc["ATT", "block"]) == {"effects"}
