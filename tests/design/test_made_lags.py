"""A lag of the outcome or the indicator that the user made as a column."""

import numpy as np
import pytest
from applied_cases import panel

import spsel
from spsel import InputError
from spsel.estimators.methods import TWOSTEP

pytestmark = pytest.mark.filterwarnings("ignore::spsel.DataWarning")

DATA = panel(units=80, periods=5, memory=0.5).sort_values(["id", "t"], ignore_index=True)
DATA = DATA.assign(wage=np.exp(DATA["y"]), word=DATA["s"].map({0: "no", 1: "yes"}))


def earlier(name, steps=1):
    return DATA.groupby("id")[name].shift(steps)


def build(selection, outcome, data, kind=spsel.TreatmentSelection):
    return kind(selection, outcome, data, unit="id", time="t").design


@pytest.mark.parametrize(
    ("selection", "outcome", "values", "written"),
    [
        ("s ~ z", "y ~ x + {}", earlier("y"), "lag(y)"),
        ("s ~ z", "y ~ x + {}", earlier("y").astype("float32").fillna(0), "lag(y)"),
        ("s ~ z", "y ~ x + {}", DATA["y"].shift(), "lag(y)"),
        ("s ~ z", "y ~ x + s:{}", earlier("y", 3), "lag(y, 3)"),
        ("s ~ z + {}", "y ~ x", earlier("s"), "lag(s)"),
        ("s ~ z + {}", "y ~ x", earlier("s") == 1, "lag(s)"),
        ("s ~ z", "log(wage) ~ x + {}", earlier("y"), "lag(log(wage))"),
        ("s ~ z", "log(wage) ~ x + log({})", earlier("wage"), "lag(wage)"),
    ],
)
@pytest.mark.parametrize("share", [1, 0.9])
def test_a_copy_is_read_as_the_lag(selection, outcome, values, written, share):
    data = DATA.assign(before=values).sample(frac=share, random_state=0)
    made, twin = (build(selection.format(x), outcome.format(x), data) for x in ("before", written))
    for ours, theirs in zip(made.system.equations, twin.system.equations, strict=True):
        assert ours.names == tuple(name.replace(written, "before") for name in theirs.names)
        np.testing.assert_array_equal(ours.regressors, theirs.regressors)
    assert made.notes == (f"before holds {written}, and was read as that.",)
    assert not TWOSTEP.supports(made)
    assert TWOSTEP.supports(made.probing(as_in_old_files=True))


@pytest.mark.parametrize(
    ("values", "lag"),
    [
        (earlier("y").round(1), "y"),
        (earlier("y") - 2, "y"),
        (earlier("y").clip(-2, 3), "y"),
        (earlier("wage"), "y"),
        (earlier("y").mask(DATA.index == 7, 0), "y"),
        (1 - earlier("s"), "s"),
        (earlier("s").mask(DATA.index == 7, 1 - earlier("s")), "s"),
        (earlier("word"), "s"),
    ],
)
def test_a_recoded_lag_is_refused(values, lag):
    with pytest.raises(InputError, match=rf"before was made from lag\({lag}\)"):
        build("s ~ z", "y ~ x + before", DATA.assign(before=values))


def test_what_is_refused_for_a_lag_is_refused_for_its_copy():
    data = DATA.assign(before=earlier("y"))
    with pytest.raises(InputError, match=r"before, which is lag\(y\), is not seen"):
        build("s ~ z", "y ~ before", data, spsel.SampleSelection)
    with pytest.raises(InputError, match=r"before, which is lag\(y\), is biased"):
        build("s ~ z", "y ~ before | id", data)


def test_other_columns_stay_as_they_are():
    rng = np.random.default_rng(0)
    data = DATA.assign(y=DATA["y"] + 100 * DATA["t"], before=earlier("x"))
    data["near"] = data.groupby("id")["y"].shift() + rng.normal(size=len(data))
    assert not build("s ~ z", "y ~ t + before + near", data).past.own_lags
