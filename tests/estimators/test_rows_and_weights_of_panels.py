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
def test_a_model_with_a_past_may_not_skip_the_rows_after_its_first_values(formula, options):
    def build(data=DATA, **more):
        return spsel.SpatialProbit(formula, data, **PANEL, **options, **more)

    for subset in ("t >= 3", "t != 3"):
        with pytest.raises(spsel.InputError, match="first values"):
            build(subset=subset)
    with pytest.raises(spsel.InputError, match="first values"):
        build(DATA.assign(weight=1.0 * (DATA["t"] >= 3)), sample_weights="weight")
    for subset in ("t >= 1", "t <= 3", "id < 300"):
        build(subset=subset)


def test_a_longer_lag_that_drops_those_rows_is_refused_with_a_way_out():
    model = spsel.SpatialProbit("s ~ lag(s) + lag(x, 3)", DATA, **PANEL)
    for options in ({}, {"pooled": False}, {"prior": spsel.JointPrior()}):
        with pytest.raises(spsel.InputError, match=r"600 units.*cut the table"):
            model.fit(**options)

    cut = DATA.assign(earlier=DATA.groupby("id")["x"].shift(3)).query("t >= 2")
    fit = spsel.SpatialProbit("s ~ lag(s) + earlier", cut, **PANEL).fit()
    assert abs(fit.params["selection", "lag(s)"]) < 4 * fit.bse["selection", "lag(s)"]


def test_serial_errors_bias_a_dynamic_fit_whatever_its_covariance():
    model = spsel.TreatmentSelection("s ~ x + z", "y ~ x + lag(y)", panel(serial=0.5), **PANEL)
    with warns(spsel.SpecificationWarning, "serially", "further lag"):
        model.fit(cov_type="robust")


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
