"""A sampler can be exact and still too slow to use."""

import pytest

import spsel


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spsel.SpselWarning")
def test_slopes_mix_as_well_beside_fixed_effects_as_beside_dummies():
    """Two blocks that both reflect the coefficients would make them ten times as slow."""
    made = spsel.simulate.ding_egger(400, 1, kind="probit")
    data = made.data.assign(area=made.data[made.unit] // 80)
    slowness = [
        spsel.SpatialProbit(f"s ~ x1 + x2 {areas}", data, w=made.w, unit=made.unit)
        .fit(draws=1000)
        .diagnostics["inefficiency"]["selection"][["x1", "x2"]]
        .mean()
        for areas in ("| area", "+ C(area)")
    ]
    assert slowness[0] < 2 * slowness[1]  # each is known to about a tenth
