"""A missing outcome, or regressor of the outcome, takes no row from selection."""

import numpy as np
import pandas as pd
import pytest
from applied_cases import correlated, panel
from issued import warns
from scipy.stats import norm

import spsel
from spsel import InputError, SampleSelection, SwitchingRegression, TreatmentSelection

pytestmark = pytest.mark.filterwarnings("ignore::spsel.DataWarning")

KINDS = [SampleSelection, TreatmentSelection, SwitchingRegression]
KEYS = {"unit": "id", "time": "t"}


def draw(rows=900, seed=0):
    rng = np.random.default_rng(seed)
    x, z, q, other = rng.normal(size=(4, rows))
    first, second = correlated(rng, rows)
    s = 1 * (0.5 * x + z + first > 0)
    columns = {"x": x, "z": z, "q": q, "s": s, "y": s + x + q + second, "other": other}
    return pd.DataFrame(columns).assign(k=np.arange(rows) % 5, e=other + rng.normal(size=rows))


DATA = draw()
HOLES = (DATA.index % 3 == 0) & (DATA["s"] == 1) | (DATA.index % 10 == 1)
RING = spsel.simulate.ding_egger(len(DATA), 1).w


def gappy(name="q"):
    return DATA.assign(**{name: DATA[name].mask(HOLES)})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("name", "outcome"), [("q", "y ~ x + q"), ("y", "y ~ x"), ("k", "y ~ x | k")]
)
@pytest.mark.slow
def test_the_two_step_has_the_whole_probit(kind, name, outcome):
    with warns(spsel.DataWarning, "dropped", "outcome", "selection"):
        res = kind("s ~ x + z", outcome, gappy(name)).fit()
    probit = spsel.SpatialProbit("s ~ x + z", DATA).fit().params["selection"]
    assert res.nobs == len(DATA)
    np.testing.assert_allclose(res.params["selection"], probit, atol=1e-6)
    assert res.predict()["probability"].notna().all()
    assert res.residuals()["outcome"][HOLES].isna().all()


def test_the_second_step_has_the_complete_rows():
    res = TreatmentSelection("s ~ x + z", "y ~ x + q", gappy()).fit()
    index = DATA.assign(Intercept=1)[["Intercept", "x", "z"]] @ res.params["selection"]
    sign = 2 * DATA["s"] - 1
    columns = DATA.assign(Intercept=1, tau=sign * norm.pdf(index) / norm.cdf(sign * index))
    columns = columns.loc[~HOLES, [*res.params["outcome"].index, "tau"]]
    expected = np.linalg.lstsq(columns, DATA["y"][~HOLES])[0]
    np.testing.assert_allclose([*res.params["outcome"], res.params["error", "tau"]], expected)
    instruments = DATA.assign(one=1).loc[~HOLES, ["z", "x", "q", "one"]].to_numpy().T
    regressors = DATA.assign(one=1).loc[~HOLES, ["s", "x", "q", "one"]]
    slopes = np.linalg.solve(instruments @ regressors, instruments @ DATA["y"][~HOLES])
    assert res.instrumental()["estimate"] == pytest.approx(slopes[0])


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_likelihood_of_such_a_row_is_its_choice(kind):
    res = kind("s ~ x + z", "y ~ x + q", gappy()).fit("ml")
    data = DATA.assign(Intercept=1)
    index, mean = (data[res.params[x].index] @ res.params[x] for x in ("selection", "outcome"))
    sigma, r = res.params["error"][["sigma", "correlation"]]
    sign, error = 2 * data["s"] - 1, (data["y"] - mean) / sigma
    joint = norm.logpdf(error) - np.log(sigma)
    joint += norm.logcdf(sign * (index + r * error) / np.sqrt(1 - r**2))
    seen = ~HOLES & ((data["s"] == 1) | (kind is TreatmentSelection))
    assert res.llf == pytest.approx(np.where(seen, joint, norm.logcdf(sign * index)).sum())


def test_a_network_keeps_its_units():
    whole, holed = (
        SampleSelection("s ~ x + z", "y ~ x + q", data, w=RING).design for data in (DATA, gappy())
    )
    assert (whole.system.sole_selection.weights != holed.system.sole_selection.weights).nnz == 0
    np.testing.assert_array_equal(holed.system.observed, (DATA["s"] == 1) & ~HOLES)
    np.testing.assert_array_equal(holed.system.unrecorded, (DATA["s"] == 1) & HOLES)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y ~ x + W(q)", {"w": RING}),
        ("y ~ x + q", {"w": RING, "dependence": "lag"}),
        ("y ~ q + e", {"endogenous": "e ~ other"}),
    ],
)
def test_where_every_row_needs_it_gaps_must_not_depend_on_the_state(outcome, options):
    with pytest.raises(InputError, match="Whether q is missing depends on s"):
        SampleSelection("s ~ x + z", outcome, gappy(), **options)
    evenly = DATA.assign(q=DATA["q"].mask(DATA.index % 3 == 0))
    assert SampleSelection("s ~ x + z", outcome, evenly, **options).design.index.n_rows == 600


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_needs_some_outcomes(kind):
    with pytest.raises(InputError, match="q is missing wherever s is 1"):
        kind("s ~ x + z", "y ~ q", DATA.assign(q=DATA["q"].mask(DATA["s"] == 1)))
    with pytest.raises(InputError, match=r"Values are missing in \d+ rows \(q"):
        kind("s ~ x + z", "y ~ q", gappy(), missing="raise")


def test_a_period_that_a_lag_cannot_reach_leaves_in_every_state():
    data = panel(units=50, periods=3)
    design = SampleSelection("s ~ x + z", "y ~ lag(x)", data, **KEYS).design
    assert design.source.data["t"].value_counts().to_dict() == {1: 50, 2: 50}
    assert not design.alerts


def test_old_files_get_the_rows_that_they_were_fitted_to():
    design = TreatmentSelection("s ~ x + z", "y ~ q", gappy()).design
    assert design.probing(as_in_old_files=True).index.n_rows == (~HOLES).sum()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_posterior_agrees_with_the_likelihood(kind):
    model = kind("s ~ x + z", "y ~ x + q", gappy(), errors=spsel.Errors())
    ml, posterior = model.fit("ml"), model.fit("bayes")
    distance = ((posterior.params - ml.params) / ml.bse).dropna()
    assert distance.abs().max() < 0.5  # a mean is not a mode


def test_an_effect_is_averaged_over_the_rows_that_have_its_regressors():
    data = gappy().assign(q=lambda d: d["q"] + 3)
    res = TreatmentSelection("s ~ x + z", "y ~ x + s * q", data).fit()
    expected = res.params["outcome", "s"] + res.params["outcome", "s:q"] * data["q"].mean()
    assert res.treatment_effects().loc["ATE", "estimate"] == pytest.approx(expected)
