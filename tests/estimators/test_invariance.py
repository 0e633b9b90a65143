"""A change of units, origins, row order or the ids' spelling changes nothing but what it must."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spsel

pytestmark = pytest.mark.slow

UNITS, PERIODS = 60, 3
POINTS = pd.DataFrame(np.random.default_rng(0).random((UNITS, 2)), columns=["east", "north"])
NEAREST = spsel.Weights.from_coordinates(POINTS, "east", "north", k=3, normalize=None).matrix
LEVELS = ["Intercept", "row_sum"]
# Chains that differ by rounding part ways within 30 steps, so these are compared before that.
SHORT = {"draws": 8, "warmup": 0}
OPTIONS = {"twostep": SHORT | {"rho_from": "residuals"}, "bayes": SHORT, "nlls": {}, "ml": {}}


def links(seed):
    """Random weights, with six isolates. One pattern of links lets all cases share programs."""
    matrix = NEAREST.toarray() * np.random.default_rng(seed).uniform(0.3, 1, (UNITS, UNITS))
    matrix[::10] = 0
    return matrix


def fit(data, w, method, means):
    formulas = "s ~ x1 + x2", "y ~ x1"
    w = None if method == "ml" else w
    model = spsel.TreatmentSelection(*formulas, data, w=w, unit="unit", time="period", means=means)
    return model.fit(method, **OPTIONS[method])


factors = st.sampled_from([1e-3, 0.2, 1.0, 37.0, 1e4])
origins = st.floats(-50, 50)


@pytest.mark.parametrize(
    ("method", "means"), [(method, "spread") for method in OPTIONS] + [("nlls", "local")]
)
@settings(max_examples=5)
@given(
    seed=st.integers(0, 1000),
    normalize=st.sampled_from(["row", "minmax", "spectral"]),
    scale=st.fixed_dictionaries(dict.fromkeys(["x1", "x2", "y"], factors)),
    origin=st.fixed_dictionaries(dict.fromkeys(["x1", "x2", "y"], origins)),
)
def test_only_the_terms_for_the_level_absorb_a_change(
    method, means, seed, normalize, scale, origin
):
    w = spsel.Weights.from_matrix(links(seed), range(UNITS), normalize=normalize, symmetrize=False)
    data = spsel.simulate.on_weights(w, PERIODS, kind="treatment", seed=seed).data
    names = np.array([f"firm {i:02}" for i in range(UNITS)])
    changed = data.assign(
        unit=names[data["unit"]],
        **{name: scale[name] * (data[name] + origin[name]) for name in scale},
    ).sample(frac=1, random_state=seed)
    named = spsel.Weights.from_matrix(links(seed), names, normalize=normalize, symmetrize=False)
    old, new = fit(data, w, method, means), fit(changed, named, method, means)

    in_y = {"tau": 1, "sigma": 1, "unit_cov": 1, "unit_var_outcome": 2}
    factor = [
        scale["y"] ** in_y.get(term, int(block == "outcome"))
        / scale.get(term.removeprefix("mean(").removesuffix(")"), 1)
        for block, term in old.params.index
    ]
    kept = ~old.params.index.isin(LEVELS, level="term")
    assert ("row_sum" in old.params["outcome"]) == (method != "ml" and means == "spread")
    np.testing.assert_allclose((new.params / factor)[kept], old.params[kept], rtol=1e-4, atol=1e-4)
    # The simulation stops by its noise in every parameter, those for the level too.
    noise = 4 * np.sqrt(2) * old.details.get("simulation_noise", 2e-4)
    np.testing.assert_allclose((new.bse / factor)[kept], old.bse[kept], rtol=noise)

    before, after = old.predict(), new.predict().loc[data.index]
    outcomes = before.columns.drop("probability", errors="ignore")
    after[outcomes] = after[outcomes] / scale["y"] - origin["y"]
    np.testing.assert_allclose(after, before, atol=2e-3)
    before, after = (f.marginal_effects("x1", on="outcome")["estimate"] for f in (old, new))
    np.testing.assert_allclose(after * scale["x1"] / scale["y"], before, atol=2e-3)


def test_row_sums_that_differ_only_by_rounding_count_as_equal():
    full = NEAREST.toarray() * np.random.default_rng(0).uniform(0.3, 1, (UNITS, UNITS))
    exact = full / full.sum(1, keepdims=True)
    w = [
        spsel.Weights.from_matrix(m, range(UNITS), normalize=None) for m in (exact, exact.round(4))
    ]
    data = spsel.simulate.on_weights(w[0], PERIODS, kind="treatment").data
    plain, rounded = (fit(data, each, "nlls", "spread").params for each in w)
    pd.testing.assert_series_equal(rounded, plain, atol=2e-3)
