"""A saved file tells of no single person unless asked, and the model brings back what it lacks."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from issued import matching

import spsel
from spsel import InputError

pytestmark = pytest.mark.filterwarnings(
    "ignore::spsel.DataWarning",
    "ignore::spsel.IdentificationWarning",
    "ignore::spsel.WeightsWarning",
)

UNITS = 53
PERIODS = 4
SHORT = {"draws": 100, "warmup": 100, "chains": 2}


def persons():
    rng = np.random.default_rng(0)
    unit, period = np.indices((UNITS, PERIODS)).reshape(2, -1)
    x, z, a, b = rng.normal(size=(4, len(unit)))
    s = 1 * (0.5 * x + z + a > 0)
    y = s + x + rng.normal(size=UNITS)[unit] + 0.3 * period + 0.5 * a + b
    ids = [f"person-{j}" for j in unit]
    return pd.DataFrame({"id": ids, "t": period, "x": x, "z": z, "s": s, "y": y})


def model(outcome, data=None, **options):
    data = persons() if data is None else data
    return spsel.TreatmentSelection("s ~ x + z", outcome, data, unit="id", time="t", **options)


def ring():
    links = np.roll(np.eye(UNITS), 1, 0) + np.roll(np.eye(UNITS), -1, 0)
    return spsel.Weights.from_matrix(links, ids=persons()["id"].unique())


def tells_of_persons(path):
    """Whether it has an id, or an array that is as long as there are persons, or nearly."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = members.pop("header.json")
    lengths = [n for content in members.values() for n in np.load(io.BytesIO(content)).shape]
    return b"person-" in header.lower() or any(n >= UNITS - 1 and n != 100 for n in lengths)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.spsel"


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y ~ x | id + t", {}),
        ("y ~ x | t + id", {"method": "ml"}),
        ("y ~ x + C(id)", {"cluster": "id"}),
        ("y ~ x + id | t", {"method": "nlls"}),
    ],
)
@pytest.mark.slow
def test_the_model_brings_back_what_the_file_leaves_out(outcome, options, path):
    res = model(outcome).fit(**options)
    res.save(path)
    assert not tells_of_persons(path)
    alone = spsel.load(path)
    assert alone.params["outcome", "s"] == res.params["outcome", "s"]
    assert alone.bse["outcome", "s"] == res.bse["outcome", "s"]
    whole = spsel.load(path, model=model(outcome))
    pd.testing.assert_frame_equal(whole.tidy(), res.tidy())
    pd.testing.assert_frame_equal(whole.predict(), res.predict())
    pd.testing.assert_frame_equal(whole.marginal_effects("x"), res.marginal_effects("x"))
    for loaded in (alone, whole):
        loaded.save(again := path.with_name("again.spsel"))
        assert not tells_of_persons(again)
        assert spsel.load(again).params.equals(alone.params)
    res.save(path, effects=True)
    kept = spsel.load(path, model=model(outcome))
    pd.testing.assert_frame_equal(kept.marginal_effects("x"), res.marginal_effects("x"))


def test_large_levels_stay_and_the_option_keeps_or_drops_all(path):
    res = model("y ~ x | id + t").fit()
    res.save(path)
    by_period = res.fixed_effects()["outcome", "t"]
    np.testing.assert_allclose(spsel.load(path).fixed_effects(), by_period)
    assert repr(spsel.load(path)) == repr(res)

    res.save(path, effects=True)
    assert tells_of_persons(path)
    assert spsel.load(path).fixed_effects().equals(res.fixed_effects())
    spsel.load(path).save(path)
    assert not tells_of_persons(path)

    res.save(path, effects=False)
    with pytest.raises(InputError, match=r"id and t.*model=model"):
        spsel.load(path).fixed_effects()
    with pytest.raises(InputError, match="effects must be"):
        res.save(path, effects="no")


def test_a_summary_says_that_dummies_were_left_out(path):
    model("y ~ x + C(id)").fit().save(path)
    assert "leaves out the dummies of C(id)" in repr(spsel.load(path))


def test_a_category_with_a_rare_level_keeps_its_coefficients(path):
    res = model("y ~ x + C(kind)", persons().assign(kind=lambda d: d.index.isin([3, 9, 20]))).fit()
    res.save(path)
    assert spsel.load(path).params.equals(res.params)


def test_a_second_fit_that_differs_is_not_used(path):
    res = model("y ~ x | id").fit()
    res._estimate.values[-3] += 0.2
    res.save(path)
    with pytest.raises(InputError, match="did not give the saved estimates"):
        spsel.load(path, model=model("y ~ x | id")).predict()


def test_warnings_lose_the_units_that_they_name(path):
    data = persons().query("id not in ['person-1', 'person-3']").copy()
    data.loc[data["id"].isin(["person-10", "person-12"]), "x"] = np.nan
    data.loc[data["id"] == "person-20", "z"] = -999
    res = model("y ~ x", data, w=ring()).fit("nlls")
    assert len(matching(res.warnings, spsel.SpselWarning, "person-")) == 2
    res.save(path)
    assert not tells_of_persons(path) and "person-" not in res.to_json()
    loaded = spsel.load(path)
    assert [type(alert) for alert in loaded.warnings] == [type(alert) for alert in res.warnings]
    assert f"{data['z'].max():g}" in repr(res.warnings)
    assert f"{data['z'].max():g}" not in repr(loaded.warnings)
    res.save(path, effects=True)
    assert repr(spsel.load(path).warnings) == repr(res.warnings)
    spsel.load(path).save(path)
    assert not tells_of_persons(path)


@pytest.mark.slow
def test_a_sampled_first_stage_is_drawn_again(path):
    res = model("y ~ x | id", w=ring()).fit("twostep")
    res.save(path)
    whole = spsel.load(path, model=model("y ~ x | id", w=ring()))
    pd.testing.assert_frame_equal(whole.predict(), res.predict())


@pytest.mark.slow
def test_a_posterior_keeps_its_linear_effects_and_names_the_way_to_the_rest(path):
    res = model("y ~ x | id").fit("bayes", **SHORT)
    res.save(path)
    assert not tells_of_persons(path)
    loaded = spsel.load(path, model=model("y ~ x | id"))
    assert loaded.treatment_effects().equals(res.treatment_effects())
    for needs_them in (loaded.predict, loaded.fixed_effects, loaded.plot_residuals):
        with pytest.raises(InputError, match="effects=True"):
            needs_them()
    res.save(path, effects=True)
    assert spsel.load(path, model=model("y ~ x | id")).predict().equals(res.predict())


@pytest.mark.slow
def test_a_pointwise_likelihood_stays_only_where_it_was_asked_for(path):
    res = model("y ~ x").fit("bayes", log_likelihood=True, **SHORT)
    res.save(path)
    assert spsel.load(path).loo().elpd == pytest.approx(res.loo().elpd)
    res.save(path, effects=False)
    assert not tells_of_persons(path)
