"""The default two-step, whether the unit means and the unit effects spread or not."""

import numpy as np
import pytest

import spsel

W = spsel.simulate.ding_egger().w
LOCAL = spsel.simulate.on_weights(W, 3, kind="treatment", means="local")
DEFAULTS = {"mundlak": True, "means": "both", "unit_effects": None}
RHO = ("spatial", "rho_outcome")
JUDGED = [("outcome", "s"), ("outcome", "x1"), RHO]


@pytest.fixture(scope="module")
def base():
    return LOCAL.model(**DEFAULTS).fit()


def test_local_means_need_no_option(base):
    assert not base.warnings and base.details["rho_from"] == "residuals"
    assert ((base.params - LOCAL.truth) / base.bse)[JUDGED].abs().max(skipna=False) < 4


def test_an_effect_that_goes_with_any_mean_moves_that_means_coefficient_alone(base):
    means = LOCAL.data.groupby("unit")["x2"].transform("mean")
    moved = LOCAL.model(data=LOCAL.data.assign(y=LOCAL.data["y"] + 5 * means), **DEFAULTS).fit()
    change = moved.params - base.params
    assert change.pop(("outcome", "mean(x2)")) == pytest.approx(5)
    np.testing.assert_allclose(change, 0, atol=1e-6)


def test_unit_effects_that_do_not_spread_pull_only_the_pooled_rho(base):
    effects = 3 * np.random.default_rng(0).normal(size=250)[LOCAL.data["unit"]]
    model = LOCAL.model(data=LOCAL.data.assign(y=LOCAL.data["y"] + effects), **DEFAULTS)
    within, pooled = model.fit(), model.fit(rho_from="residuals")
    assert abs(within.params[RHO] - base.params[RHO]) < 2 * base.bse[RHO]
    assert base.params[RHO] - pooled.params[RHO] > 2 * base.bse[RHO]


@pytest.mark.slow
def test_no_seed_order_or_spelling_moves_an_estimate_by_a_fifth_of_its_error(base):
    names = np.array([f"u{i}" for i in range(len(W.ids))])
    spelled = LOCAL.data.assign(unit=names[LOCAL.data["unit"]]).sample(frac=1, random_state=0)
    other = LOCAL.model(data=spelled, w=spsel.Weights.from_matrix(W.matrix, names), **DEFAULTS)
    for fit in (LOCAL.model(**DEFAULTS).fit(seed=1), other.fit(seed=2)):
        assert (abs(fit.params - base.params) / base.bse).max() < 0.2


@pytest.mark.slow
def test_a_panel_in_which_few_units_return_is_fitted_as_a_cross_section_is():
    data = LOCAL.data.query("period == 0 or (period == 1 and unit < 5)")
    model = LOCAL.model(data=data, mundlak=False, w=None, w_outcome=W)
    default, pooled = model.fit(), model.fit(rho_from="residuals")
    assert default.params[RHO] == pooled.params[RHO]
    assert abs(default.params[RHO] - 0.5) < 4 * default.bse[RHO]


@pytest.mark.slow
def test_means_that_are_said_to_be_local_do_not_spill_over():
    fit = LOCAL.model().fit()
    assert ((fit.params - LOCAL.truth) / fit.bse).abs().max(skipna=False) < 4
    assert (fit.marginal_effects("x1").xs("spillover", level="effect")["estimate"] == 0).all()
    data = LOCAL.data
    mean = data.groupby("unit")["x1"].transform("mean")
    columns = np.column_stack([np.ones(len(data)), data["x1"], data["s"], mean])
    np.testing.assert_allclose(fit.predict()["linear"], columns @ fit.params["outcome"])


def test_an_unknown_kind_of_means_is_refused():
    with pytest.raises(spsel.InputError, match="'local'"):
        LOCAL.model(means="own")
