"""Rows, weights and errors that would bias a fit with random effects or with W(x)."""

import numpy as np
import pandas as pd
import pytest
from issued import warns

import spsel

PANEL = {"unit": "id", "time": "t"}


def panel(n_units=600, n_periods=6, serial=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x, z, u, v = rng.normal(size=(4, n_units, n_periods))
    a, b = rng.normal(size=(2, n_units, 1))
    s = 1 * (0.3 * x + z + 0.7 * a + 0.714 * u > 0)
    error = 0.5 * u + 0.866 * v
    y = s + 0.5 * x + 0.3 * a + 0.6 * b
    for t in range(n_periods):
        if t:
            error[:, t] = serial * error[:, t - 1] + np.sqrt(1 - serial**2) * error[:, t]
            y[:, t] += 0.5 * y[:, t - 1]
        y[:, t] += error[:, t]
    unit, t = np.indices(s.shape)
    kept = np.maximum.accumulate(s * (z > 1), axis=1)
    columns = {"id": unit, "t": t, "x": x, "z": z, "s": s, "y": y, "kept": kept}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


DATA = panel()
PASTS = [("s ~ x + lag(s)", {}), ("kept ~ x", {"absorbing": True})]


@pytest.mark.parametrize(("formula", "options"), PASTS)
def test_a_model_with_a_past_may_not_skip_rows_between_those_that_it_fits(formula, options):
    def build(data=DATA, **more):
        return spsel.SpatialProbit(formula, data, **PANEL, **options, **more)

    with pytest.raises(spsel.InputError, match="between rows"):
        build(subset="t != 3")
    with pytest.raises(spsel.InputError, match="between rows"):
        build(DATA.assign(weight=1.0 * (DATA["t"] != 3)), sample_weights="weight")
    for subset in ("t >= 1", "t >= 3", "t <= 3", "id < 300"):
        build(subset=subset)


def test_first_values_come_from_just_before_the_fitted_rows():
    """A longer lag, a subset and missing values all give the model of a table that was cut."""
    data = DATA.assign(earlier=DATA.groupby("id")["z"].shift(3))
    late = data["id"] % 2 == 0

    def model(selection, table, **options):
        return spsel.TreatmentSelection(selection, "y ~ x + lag(y)", table, **PANEL, **options)

    def first_values(design):
        outcome = pd.DataFrame(design.system.last.regressors, columns=design.system.last.names)
        return outcome[["first(s)", "first(y)", "first(x)"]]

    cut = first_values(model("s ~ x + z", data.query("t >= 2")).design)
    for other in (model("s ~ x + lag(z, 3)", data), model("s ~ x + z", data, subset="t >= 3")):
        pd.testing.assert_frame_equal(first_values(other.design), cut)
    with warns(spsel.DataWarning, "z"):
        gappy = model("s ~ x + z", data.assign(z=data["z"].mask(late & (data["t"] < 3))))
    partly_cut = model("s ~ x + z", data[~late | (data["t"] >= 2)])
    pd.testing.assert_frame_equal(first_values(gappy.design), first_values(partly_cut.design))


def test_a_late_start_predicts_and_has_effects_as_the_cut_table_does():
    formula = "s ~ x + z + lag(s)"
    late = spsel.SpatialProbit(formula, DATA, subset="t >= 3", **PANEL).fit()
    cut = spsel.SpatialProbit(formula, DATA.query("t >= 2"), **PANEL).fit()
    np.testing.assert_allclose(late.params, cut.params, atol=1e-8)
    assert abs(late.params["selection", "lag(s)"]) < 4 * late.bse["selection", "lag(s)"]
    changed = DATA.eval("x = x + t")
    pd.testing.assert_frame_equal(
        late.predict(changed).loc[DATA["t"] >= 3], cut.predict(changed.query("t >= 2")).dropna()
    )
    np.testing.assert_allclose(*(fit.marginal_effects("x")["estimate"] for fit in (late, cut)))


@pytest.mark.slow
def test_new_units_take_their_first_values_as_late_as_the_fitted_ones():
    res = spsel.SpatialProbit("s ~ x + lag(z, 3) + lag(s)", DATA, **PANEL).fit()
    fitted = res.predict()
    np.testing.assert_allclose(res.predict(DATA.eval("id = id + 1000")).loc[fitted.index], fitted)


@pytest.mark.slow
def test_serial_errors_refuse_a_default_fit_with_a_lagged_outcome_and_a_further_lag_mends_it():
    def model(outcome):
        return spsel.TreatmentSelection("s ~ x + z", outcome, panel(serial=0.5), **PANEL)

    with pytest.raises(spsel.InputError, match=r"serially.*further lag.*fit\('ml'\)"):
        model("y ~ x + lag(y)").fit()
    with warns(spsel.SpecificationWarning, "serially", "further lag"):
        model("y ~ x + lag(y)").fit("ml", cov_type="robust")
    mended = model("y ~ x + lag(y) + lag(y, 2) + lag(x) + lag(s)").fit()
    assert abs(mended.params["outcome", "s"] - 1) < 4 * mended.bse["outcome", "s"]


def test_random_effects_refuse_weights_that_vary_within_a_unit():
    data = DATA.assign(weight=1.0 + DATA["s"])
    model = spsel.SpatialProbit("s ~ x + lag(s)", data, sample_weights="weight", **PANEL)
    with pytest.raises(spsel.InputError, match="varies within a unit"):
        model.fit()


def test_a_weight_of_zero_does_not_take_a_neighbour_away():
    data = DATA.query("t == 0").assign(village=lambda rows: rows["id"] // 5)
    data["weight"] = data["id"] % 2
    w = spsel.Weights.from_groups(data, "id", "village")
    options = {"w": w, "unit": "id", "dependence": None, "sample_weights": "weight"}
    with pytest.raises(spsel.InputError, match="subset='weight > 0'"):
        spsel.SpatialProbit("s ~ W(x)", data, **options)
    spsel.SpatialProbit("s ~ W(x)", data, subset="weight > 0", **options)


def test_a_comparison_tells_the_two_likelihoods_apart():
    model = spsel.SpatialProbit("s ~ x + z", DATA, **PANEL)
    assert "integrated out" in str(spsel.compare([model.fit(), model.fit(pooled=False)]))
