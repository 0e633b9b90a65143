"""Effects in levels, and the effect of a policy that neighbours take up too."""

import numpy as np
import pytest
from scipy import stats

import spsel

pytestmark = pytest.mark.filterwarnings(
    "ignore::spsel.IdentificationWarning", "ignore::spsel.SpecificationWarning"
)


def test_levels_are_the_lognormal_means():
    women = spsel.datasets.mroz()
    res = spsel.SampleSelection("lfp ~ educ + kids5 + age", "log(wage) ~ educ", women).fit("ml")
    logs, levels, error = res.predict(), res.predict(scale="levels"), res.params["error"]
    mean, z = np.exp(logs["linear"] + error["sigma"] ** 2 / 2), stats.norm.ppf(logs["probability"])
    np.testing.assert_allclose(levels["outcome"], mean)
    selected = mean * stats.norm.cdf(z + error["tau"]) / stats.norm.cdf(z)
    np.testing.assert_allclose(levels["outcome_selected"], selected)


@pytest.mark.slow
def test_the_policy_effect_is_what_simulating_the_policy_gives():
    """x2 moves take-up alone. Raising it for all moves each row's own s and its neighbours'."""
    w, terms = spsel.simulate.ding_egger(600, 1).w, {"Intercept": 0, "x1": 1, "s": 1, "W(s)": 3}

    def simulated(shift, seed):
        selection = {"Intercept": 0.7 * shift, "x1": 0.7, "x2": 0.7}
        options = {"selection": selection, "outcome": terms, "seed": seed, "regressor_seed": 0}
        return spsel.simulate.on_weights(w, kind="treatment", **options)

    res = simulated(0, 0).model().fit()
    table = res.marginal_effects("x2", on="outcome").xs("x2", level="variable").loc["outcome"]
    slopes = [
        (simulated(0.2, j).data.y - simulated(-0.2, j).data.y).mean() / 0.4 for j in range(50)
    ]
    error = np.hypot(table.loc["policy", "std_error"], stats.sem(slopes))
    assert abs(table.loc["policy", "estimate"] - np.mean(slopes)) < 4 * error
    assert table.loc["total", "upper"] < np.mean(slopes) / 2
