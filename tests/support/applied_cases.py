"""Data with effects, a past or doses. The treatment's effect is 1, and there is no network."""

import numpy as np
import pandas as pd


def correlated(rng, *shape, r=0.5):
    first, own = rng.normal(size=(2, *shape))
    return first, r * first + np.sqrt(1 - r**2) * own


def villages(seed=0, count=20, size=40):
    """Each village shifts both equations, by amounts that go with its x."""
    rng, village = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    level, (a, b) = rng.normal(size=count)[village], np.array(correlated(rng, count))[:, village]
    x, z = rng.normal(size=(2, len(village))) + [[0.5], [0]] * level
    u, v = correlated(rng, len(village))
    s = 1 * (0.4 * x + 0.8 * z + 0.2 * level + 0.4 * a + u > 0)
    y = s + x + 0.3 * level + 0.5 * b + v
    year = rng.integers(4, size=len(village))
    return pd.DataFrame({"village": village, "year": year, "x": x, "z": z, "s": s, "y": y})


def panel(seed=0, units=300, periods=6, memory=0.0, absorbing=False):
    """``memory`` is the coefficient of last period's y. The process began long before the data."""
    rng, frames = np.random.default_rng(seed), []
    (a, b), s, y = correlated(rng, units), np.zeros(units), np.zeros(units)
    for period in range(0 if absorbing else -20, periods):
        (x, z), (u, v) = rng.normal(size=(2, units)), correlated(rng, units)
        chosen = 0.4 * x + 0.8 * z + 0.6 * a + 0.8 * u > 1.5 * absorbing
        s = np.maximum(s * absorbing, chosen)
        y = memory * y + s + x + 0.6 * b + 0.8 * v
        columns = {"id": range(units), "t": period, "x": x, "z": z, "s": s, "y": y}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames[-periods:], ignore_index=True)
