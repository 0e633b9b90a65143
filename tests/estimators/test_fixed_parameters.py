"""The samplers under ``fix=``, against a posterior that is small enough for quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import spsel

pytestmark = pytest.mark.slow

RANGES = {
    ("selection", "z"): (-1.5, 3.5),
    ("outcome", "Intercept"): (-2, 3),
    ("error", "sigma"): (0.2, 3.5),
    ("error", "correlation"): (-1, 1),
}


@pytest.mark.parametrize("sampler", ["gibbs", "nuts"])
@pytest.mark.parametrize("fix", [{("error", "correlation"): 0.6}, {("selection", "z"): 0.5}])
def test_the_draws_have_the_exact_moments(fix, sampler):
    z, u, own = np.random.default_rng(0).normal(size=(3, 30))
    data = pd.DataFrame({"z": z, "s": z + u > 0, "y": 0.5 + 0.6 * u + 0.8 * own})
    prior = spsel.JointPrior(spsel.Prior(0, 1), spsel.Prior(0, 1), sigma_scale=1)
    model = spsel.SampleSelection("s ~ 0 + z", "y ~ 1", data)
    res = model.fit("bayes", prior=prior, fix=fix, sampler=sampler, draws=2000)

    nodes = (np.arange(50) + 0.5) / 50
    axes = [fix.get(label, low + (high - low) * nodes) for label, (low, high) in RANGES.items()]
    slope, level, sigma, r = grid = np.meshgrid(*axes)
    density = -(slope**2 + level**2 + sigma**2) / 2
    for row in data.itertuples():
        error = (row.y - level) / sigma
        if row.s:
            density += special.log_ndtr((slope * row.z + r * error) / np.sqrt(1 - r**2))
            density += stats.norm.logpdf(error) - np.log(sigma)
        else:
            density += special.log_ndtr(-slope * row.z)
    weight = special.softmax(density)
    for label in RANGES.keys() - fix.keys():
        values, found = grid[list(RANGES).index(label)], res.diagnostics.loc[label]
        mean = (weight * values).sum()
        assert abs(found["mean"] - mean) < 4 * found["mcse"]
        sd = np.sqrt((weight * (values - mean) ** 2).sum())
        assert abs(found["sd"] / sd - 1) < 4 / np.sqrt(found["ess_tail"])
