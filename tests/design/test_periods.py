"""The order of periods, however they are spelled."""

import numpy as np
import pandas as pd
import pytest

import spsel
from spsel.panel.periods import alphabetical, ticks_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "labels",
    [
        "2001m11|2001m12|2002m2",
        "2001M09|2001M10|2001M12",
        "2001w51|2001w52|2002w2",
        "2004-W52|2004-W53|2005-W02",
        "2001h2|2002h1|2003h1",
        "Q3 2001|Q4 2001|Q2 2002",
        "2001 Q3|2001 Q4|2002 Q2",
        "3Q2001|4Q2001|2Q2002",
        "Nov 2001|Dec 2001|Feb 2002",
        "2001 November|2001 December|2002 February",
        "30nov2001|31dec2001|28feb2002",
        "11/2001|12/2001|2/2002",
        "2001-11|2001-12|2002-2",
        "2001/11/01|2001/12/01|2002/02/01",
        "30.11.2001|31.12.2001|28.02.2002",
        "11/30/2001|12/31/2001|2/28/2002",
        "2011-12|2012-13|2014-15",
        "1999/2000|2000/2001|2002/2003",
        "wave 9|wave 10|wave 12",
        "wave-9|wave-10|wave-12",
        "9th round|10th round|12th round",
        "FY1999|FY2000|FY2002",
        "March|April|June",
    ],
)
def test_each_spelling_has_its_order_and_gaps(labels):
    periods = pd.Index(labels.split("|"))[[2, 0, 1]]
    np.testing.assert_array_equal(ticks_of(periods, pd.CategoricalDtype(periods)), [3, 0, 1])


@pytest.mark.parametrize(
    "labels",
    ["01/02/2001|01/03/2001|01/01/2002", "Nov|Dec|Jan", "t-2|t-1|t-3", "pre 1|pre 2|post 1"],
)
def test_what_can_be_read_in_two_ways_has_no_order(labels):
    assert ticks_of(pd.Index(labels.split("|")), object) is None


def test_the_alphabet_is_not_a_declared_order():
    def ordered(*labels):
        return pd.Index(labels), pd.Categorical(labels, ordered=True).dtype

    np.testing.assert_array_equal(ticks_of(*ordered("w9", "w10", "w11")), [0, 1, 2])
    backwards = pd.CategoricalDtype(["w3", "w2", "w1"], ordered=True)
    np.testing.assert_array_equal(ticks_of(pd.Index(["w1", "w2", "w3"]), backwards), [2, 1, 0])
    assert "alphabet" in str(alphabetical(*ordered("baseline", "midline", "endline")))
    assert not alphabetical(*ordered("baseline", "followup 1", "followup 2"))


def test_the_serial_check_ignores_spelling_or_says_that_it_was_left_out(tmp_path):
    data = spsel.simulate.ding_egger(50, 12, kind="treatment").data

    def fit(spell):
        named = data.assign(period=data["period"].map(spell))
        return spsel.TreatmentSelection("s ~ x1 + x2", "y ~ x1", named, unit="unit", time="period")

    numbered, spelled, unordered = (
        fit(spell).fit("nlls") for spell in (int, "wave {}".format, lambda t: chr(97 + t))
    )
    np.testing.assert_allclose(spelled.check()["statistic"], numbered.check()["statistic"])
    unordered.save(tmp_path / "fit.spsel")
    loaded = spsel.load(tmp_path / "fit.spsel")
    assert np.isnan(loaded.check().loc["serial", "p_value"])
    assert "no order" in loaded.check().loc["serial", "remedy"]
    assert "serial p = n/a" in " ".join(str(loaded.summary()).split())


def test_a_unit_column_may_be_called_none():
    x, noise = np.random.default_rng(0).normal(size=(2, 60))
    data = pd.DataFrame({"None": range(60), "x": x, "s": 1 * (x + noise > 0)})
    assert spsel.SpatialProbit("s ~ x", data, unit="None").design.index.n_units == 60
