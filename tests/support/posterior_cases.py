"""What the tests of posteriors share."""

import numpy as np
import pandas as pd

from spsel.bayes.samplers.diagnostics import effective_size

POINTS = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["east", "north"])
SHORT = {"draws": 8, "warmup": 0}  # two chains that differ by rounding part ways within 30 steps


def assert_same_posterior(first, second, weights=None):
    """Two moments agree to 4.5 Monte Carlo standard errors. ``weights`` are for ``second``."""
    draws = [
        ((fit.draws[second.params.index] - first.params) / first.bse).to_numpy()
        for fit in (first, second)
    ]
    for power in (1, 2):
        means, variance = [], 0
        for fit, x, weight in zip((first, second), draws, (None, weights), strict=True):
            weight = np.ones(len(x)) if weight is None else weight / weight.mean()
            means.append(weight @ x**power / len(x))
            terms = weight[:, None] * (x**power - means[-1])
            by_chain = terms.reshape(fit.settings["chains"], -1, x.shape[1])
            variance += terms.var(0) / effective_size(by_chain)
        assert np.abs((means[0] - means[1]) / np.sqrt(variance)).max() < 4.5
        assert np.sqrt(variance).max() < 0.25 * power  # or the test could not fail
