"""What the data cannot tell is said, and is kept out of every average."""

import warnings

import numpy as np
import pandas as pd
import pytest
from issued import matching, warns

import spsel

UNITS, ISOLATES = 60, 3
RING = np.pad(sum(np.roll(np.eye(UNITS - ISOLATES), k, 1) for k in (-1, 1)), (0, ISOLATES))


def panel(isolates_treated=False, **options):
    with warnings.catch_warnings(action="ignore"):
        sim = spsel.simulate.on_weights(RING, 4, kind="switching", seed=0, **options)
    alone = sim.data["unit"] >= UNITS - ISOLATES
    state = (sim.data["period"] % 2 == 0) * isolates_treated
    return sim, sim.data.assign(s=sim.data["s"].mask(alone, state.astype(int))), alone


@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
@pytest.mark.parametrize("dependence", ["error", ("error", "lag")])
@pytest.mark.parametrize("treated", [False, True])
def test_isolates_that_a_regime_never_sees_have_no_prediction_in_it(dependence, treated):
    sim, data, alone = panel(treated, dependence=dependence)
    model = sim.model(data=data)
    untreated, other = model.design.system.outcomes
    assert untreated.known.all()
    np.testing.assert_array_equal(
        other.known, treated | ~alone.to_numpy()[model.design.source.position]
    )
    assert bool(matching(model.design.alerts, spsel.DataWarning, "outcome_1", "isolate")) != treated


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
@pytest.mark.parametrize("dependence", ["error", ("error", "lag")])
def test_the_effects_then_do_not_depend_on_an_origin(dependence):
    sim, data, alone = panel(dependence=dependence)
    fits = [sim.model(data=data.assign(x1=data["x1"] + shift)).fit() for shift in (0, 20)]
    with warns(spsel.DataWarning, "average", 228, 240):
        first, second = (fit.treatment_effects() for fit in fits)
    # The first stages' chains part ways, and have 400 effective draws or more.
    assert ((first - second)["estimate"].abs() < 4 * (2 / 400) ** 0.5 * first["std_error"]).all()
    assert fits[0].bse["outcome_1"].notna().all()
    pd.testing.assert_series_equal(fits[1].predict()["outcome_1"].isna(), alone, check_names=False)


@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
@pytest.mark.parametrize(
    ("formula", "fixed", "is_doubted"),
    [("x2", True, True), ("z", True, False), ("x2", False, False)],
)
def test_a_state_that_never_changes_says_nothing_of_a_regressor_that_does(
    formula, fixed, is_doubted
):
    data = panel()[1]
    data["z"] = data.groupby("unit")["x2"].transform("last")
    data["s"] = data.groupby("unit")["s"].transform("first") if fixed else data["s"]
    model = spsel.TreatmentSelection(f"s ~ {formula}", "y ~ x1", data, unit="unit", time="period")
    assert (
        bool(matching(model.design.alerts, spsel.IdentificationWarning, "state", formula))
        == is_doubted
    )
