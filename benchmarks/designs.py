"""Networks, panels of parameters and lengths of chains that several studies use."""

import functools

import numpy as np
import pandas as pd

import spsel

SHORT_CHAINS = {"chains": 2, "warmup": 100, "draws": 500, "progress": False}

# Ding and Egger's panels, as options of `spsel.simulate.ding_egger`.
PAPER_PANELS = {
    "a": {"rho_selection": 0.0, "rho_outcome": 0.0, "correlation": 0.5},
    "b": {"rho_selection": 0.5, "rho_outcome": 0.0, "correlation": 0.5},
    "c": {"rho_selection": 0.75, "rho_outcome": 0.0, "correlation": 0.5},
    "d": {"rho_selection": 0.0, "rho_outcome": 0.5, "correlation": 0.5},
    "e": {"rho_selection": 0.5, "rho_outcome": 0.5, "correlation": 0.5},
    "f": {"rho_selection": 0.75, "rho_outcome": 0.5, "correlation": 0.5},
    "g": {"rho_selection": 0.0, "rho_outcome": 0.75, "correlation": 0.5},
    "h": {"rho_selection": 0.5, "rho_outcome": 0.75, "correlation": 0.5},
    "i": {"rho_selection": 0.75, "rho_outcome": 0.75, "correlation": 0.5},
    "j": {"rho_selection": 0.0, "rho_outcome": 0.0, "correlation": 0.0},
}

# Wider kinds of outcome and treatment, as options of `spsel.simulate.on_weights`.
WIDER_MODELS = {
    "ordered": {"family": "ordered"},
    "censored": {"family": spsel.Censored(lower=1)},
    "interval": {"bands": [0, 1, 2, 3]},
    "count": {"family": "poisson"},
    "doses": {"selection_family": "ordered"},
    "endogenous": {"endogenous": True},
}


def places(units: int) -> pd.DataFrame:
    """Return random points on the unit square, which are the same at every call."""
    return pd.DataFrame(np.random.default_rng(0).random((units, 2)), columns=["east", "north"])


@functools.cache
def nearest_six(units: int) -> spsel.Weights:
    """Link random points to their 6 nearest. One network serves all data sets, to compile once."""
    points = places(units).assign(unit=np.arange(units))
    return spsel.Weights.from_coordinates(points, "east", "north", "unit", k=6)
