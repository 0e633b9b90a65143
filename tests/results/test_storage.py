"""Saving and loading results."""

import io
import json
import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import results_cases as cases
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import spsel
from spsel import InputError
from spsel.bayes.samplers.diagnostics import summarize
from spsel.estimators.estimate import Estimate
from spsel.results import file_format

DATA = cases.panel()[0]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def model():
    return cases.model()


@pytest.fixture(scope="module")
def saved(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("storage") / "fit.spsel"
    cases.results(model, "bayes").save(path)
    return path


def assert_same(found, expected):
    pd.testing.assert_series_equal(found.params, expected.params, check_exact=True)
    for name in ("draws", "diagnostics"):
        pd.testing.assert_frame_equal(
            getattr(found, name), getattr(expected, name), check_exact=True
        )
    pd.testing.assert_frame_equal(found.cov_params(), expected.cov_params(), check_exact=True)
    np.testing.assert_array_equal(
        found._estimate.log_likelihood, expected._estimate.log_likelihood, strict=True
    )
    for name in (
        "method",
        "cov_type",
        "llf",
        "nobs",
        "converged",
        "warnings",
        "settings",
        "details",
    ):
        assert repr(getattr(found, name)) == repr(getattr(expected, name))


def rewritten(source, target, header=(), **members):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        content = {name: old.read(name) for name in old.namelist()}
        content["header.json"] = json.dumps(json.loads(content["header.json"]) | dict(header))
        for name, array in members.items():
            np.save(member := io.BytesIO(), array)
            content[f"{name}.npy"] = member.getvalue()
        for name, member in content.items():
            new.writestr(name, member)
    return target


@st.composite
def estimates(draw):
    label = st.tuples(
        st.sampled_from(("selection", "outcome", *file_format.OTHER_BLOCKS)), st.text()
    )
    labels = draw(st.lists(label, min_size=1, max_size=4, unique=True))
    sampled = labels[: draw(st.integers(0, len(labels)))]
    sampled += [("extra", site) for site in draw(st.lists(st.text(), max_size=2, unique=True))]
    size, chains, length = len(labels), draw(st.integers(1, 3)), draw(st.integers(1, 4))
    kinds = st.sampled_from(list(file_format.WARNINGS.values()))
    cells = draw(arrays(float, (len(sampled), 2)))
    return Estimate(
        labels,
        draw(arrays(float, size)),
        draw(arrays(float, (size, size))),
        draw(st.text()),
        draw(arrays(float, (chains, length, len(sampled)))) if sampled else None,
        sampled,
        pd.DataFrame(cells, pd.MultiIndex.from_tuples(sampled), ["ess", "r_hat"])
        if sampled
        else None,
        draw(st.none() | st.floats()),
        draw(st.none() | arrays(np.float32, (chains, 2, len(DATA)))),
        *(draw(st.dictionaries(st.text(), JSON, max_size=3)) for _ in range(2)),
        tuple(kind(text) for kind, text in draw(st.lists(st.tuples(kinds, st.text()), max_size=3))),
    )


@given(estimate=estimates())
def test_any_estimate_survives_the_round_trip(model, saved, estimate):
    res, path = spsel.Results(estimate, model.design, "twostep"), saved.with_name("any.spsel")
    res.save(path)
    assert_same(spsel.load(path), res)


@pytest.mark.quick
def test_a_loaded_result_prints_and_saves_the_same(model, saved, tmp_path):
    loaded = spsel.load(str(saved))
    assert repr(loaded) == repr(cases.results(model, "bayes"))
    loaded.save(tmp_path / "again.spsel")
    assert (tmp_path / "again.spsel").read_bytes() == saved.read_bytes()


def test_the_sites_of_a_users_model_are_loaded(model, tmp_path):
    plain = cases.estimate(model.design, "bayes")
    labels = [*plain.labels, ("extra", "centre")]
    draws = np.dstack([plain.draws, plain.draws[..., 0] ** 2])
    table = summarize(draws, labels)
    res = cases.results(model, "bayes", draws=draws, draw_labels=labels, diagnostics=table)
    res.save(tmp_path / "own.spsel")
    loaded = spsel.load(tmp_path / "own.spsel", model=model)
    assert_same(loaded, res)
    assert repr(loaded) == repr(res)
    assert loaded.treatment_effects().equals(cases.results(model, "bayes").treatment_effects())


def test_effects_need_the_model_again(model, saved):
    with pytest.raises(InputError, match="model=model"):
        spsel.load(saved).predict()
    loaded = spsel.load(saved, model=cases.model(data=DATA[::-1]))
    assert loaded.treatment_effects().equals(cases.results(model, "bayes").treatment_effects())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": "sample"}, "its kind is sample"),
        ({"outcome": "y ~ x"}, "its outcome terms"),
        ({"spatial": False}, "its selection terms"),
        ({"w_outcome": None}, "other values"),
        ({"data": DATA.assign(x=DATA["x"] + 1e-5 * (DATA.index == "row 7"))}, "other values"),
        ({"data": DATA.assign(y=DATA["y"].to_numpy()[::-1])}, "other values"),
    ],
)
def test_another_model_is_refused(saved, changes, message):
    with pytest.raises(InputError, match=message):
        spsel.load(saved, model=cases.model(**changes))


@given(share=st.floats(0, 1, exclude_max=True))
def test_a_truncated_file_is_refused(saved, share):
    content, path = saved.read_bytes(), saved.with_name("cut.spsel")
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match="truncated or damaged"):
        spsel.load(path)


def test_a_damaged_byte_is_refused_or_harmless(saved, tmp_path):
    content, path, original = saved.read_bytes(), tmp_path / "bad.spsel", spsel.load(saved)
    refused = 0
    for place in [*range(0, len(content), 53), *range(len(content) - 300, len(content), 5)]:
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert_same(spsel.load(path), original)
        except InputError:
            refused += 1
    assert refused > len(content) / 60


def test_a_newer_file_asks_for_an_upgrade(saved, tmp_path):
    with pytest.raises(InputError, match=r"version 5.*Upgrade"):
        spsel.load(rewritten(saved, tmp_path / "new.spsel", {"version": 5, "labels": None}))


@pytest.mark.parametrize(
    "changes",
    [{"header": {"format": "other"}}, {"header": {"facts": {}}}, {"values": np.zeros(2)}],
)
def test_an_inconsistent_file_is_refused(saved, tmp_path, changes):
    with pytest.raises(InputError, match="not written by"):
        spsel.load(rewritten(saved, tmp_path / "odd.spsel", **changes))


def test_loading_never_unpickles(saved, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "pickle").write_bytes(pickle.dumps(MakesAFolder()))
    rewritten(saved, tmp_path / "array", values=np.array([MakesAFolder()]))
    for name in ("pickle", "array"):
        with pytest.raises(InputError, match="not written by"):
            spsel.load(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_a_file_that_unpacks_too_large_is_refused(saved, monkeypatch):
    monkeypatch.setattr(file_format, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to over"):
        spsel.load(saved)


@pytest.mark.parametrize("writer", ["save", "to_csv", "to_json", "to_latex"])
@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(28, "No space left"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file(saved, tmp_path, monkeypatch, writer, fault, raised):
    def fail(descriptor):
        raise fault

    (path := tmp_path / "out").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        getattr(spsel.load(saved), writer)(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_bad_paths(saved, tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        spsel.load(tmp_path / "absent.spsel")
    with pytest.raises(InputError, match="does not exist"):
        spsel.load(saved).save(tmp_path / "absent" / "fit.spsel")
    with pytest.raises(InputError, match="it is a folder"):
        spsel.load(saved).save(tmp_path)
