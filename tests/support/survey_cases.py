"""A small survey with towns, in which every model can be fitted without a network."""

import numpy as np
import pandas as pd


def survey(units=400, periods=1, seed=0):
    rng, rows = np.random.default_rng(seed), units * periods
    unit = np.repeat(np.arange(units), periods)
    x, z, u, v = rng.normal(size=(4, rows))
    s = 0.3 * x + z + u > 0
    y = s + x + 0.4 * u + v
    return pd.DataFrame(
        {
            "id": unit,
            "t": np.tile(np.arange(periods), units),
            "town": unit % 40,
            "age": rng.integers(20, 65, rows),
            "sector": rng.choice(["farm", "mill", "shop"], rows),
            **{"x": x, "z": z, "s": 1 * s, "y": y, "high": 1 * (y > 0.5)},
        }
    )
