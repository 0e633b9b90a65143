"""A file in format version 2, which every later spsel must read. Never write it again."""

from pathlib import Path

import pytest

import spsel

pytestmark = pytest.mark.filterwarnings("ignore::spsel.ApproximationWarning")

# The posterior of `model()`, with chains=2, warmup=200, draws=16 and log_likelihood=True.
FILE = Path(__file__).parents[1] / "data" / "rice_farms_v2.spsel"


def model(change=1, **options):
    farms = spsel.datasets.rice_farms()
    farms = farms[farms["season"] == farms["season"].max()]
    return spsel.SwitchingRegression(
        "high_yield ~ log(size) + log(pseed)",
        "good ~ log(urea)",
        farms.assign(
            good=1 * (farms["goutput"] > 5000 * farms["size"] / 1.5), urea=farms["urea"] * change
        ),
        unit="id",
        w=spsel.Weights.from_groups(farms, unit="id", group="region"),
        **{"family": "probit", "dependence": ("error", "lag"), **options},
    )


@pytest.mark.quick
def test_its_contents_are_read():
    res = spsel.load(FILE)
    assert (res.method, res.nobs) == ("bayes", 171) and res.check().empty
    assert res.params["outcome_1", "log(urea)"] == 0.22618232030696
    assert res.params["error", "correlation_regimes"] == -0.14970472361183956
    assert res.test_no_selection().df == 2
    assert res.loo().elpd == pytest.approx(-165.61796217860854)


def test_it_still_matches_its_model():
    found = spsel.load(FILE, model()).loo()
    assert found.pointwise.loc[11, "elpd"] == pytest.approx(-0.23010298221462833)
    assert found.std_error == pytest.approx(24.123498461165656)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dependence": "error"}, "had dependence='lag' in its outcome_0"),
        ({"family": "gaussian"}, "had family='probit'"),
        ({"change": 1.001}, "other values"),  # a regressor that is spread, as all are under a lag
    ],
)
def test_another_model_is_refused(changes, message):
    with pytest.raises(spsel.InputError, match=message):
        spsel.load(FILE, model(**changes))
