"""A left side with three or more ordered levels: selection, or an outcome."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel._utils.pytrees import pytree, static
from spsel.gaussian.windows import ENDLESS
from spsel.observations.base import Latent, Observation
from spsel.observations.exact import Exact
from spsel.observations.interval import Interval
from spsel.observations.thresholds import Thresholds, exceeds

MOST_LEVELS = 20


@pytree
class Ordered(Observation):
    """cut_y < v ≤ cut_y+1. All that needs the cuts goes through `given`."""

    levels: tuple[Any, ...] = static()

    family, noun = "ordered", "an ordered outcome"
    has_scale, is_discrete, n_bounds = False, True, 2

    @staticmethod
    def levels_of(values: pd.Series, name: str, labels: pd.Index) -> tuple[np.ndarray, tuple]:
        """Each row's code, and the levels in order."""
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
            codes, levels = values.cat.codes.to_numpy(), values.cat.categories.tolist()
            if empty := [level for j, level in enumerate(levels) if j not in codes]:
                raise InputError(
                    f"The {name} has no row in the category {listing(empty)}, so its cuts cannot "
                    "be told apart. Merge it with a neighbour, or use "
                    "cat.remove_unused_categories()."
                )
        elif pd.to_numeric(values.astype(object), errors="coerce").isna().any():
            raise InputError(
                f"The values of the {name} ({listing(values.unique())}) have no order. Make them "
                "numbers, or an ordered categorical: pd.Categorical(x, [lowest, ...], "
                "ordered=True)."
            )
        else:
            numeric = pd.to_numeric(values.astype(object)).astype(float)
            distinct, codes = np.unique(
                Exact.read(numeric, name, labels).value, return_inverse=True
            )
            levels = (distinct if (distinct % 1).any() else distinct.astype(int)).tolist()
        if len(levels) > MOST_LEVELS:
            raise InputError(
                f"The {name} has {len(levels):,} levels, and an ordered model takes up to "
                f"{MOST_LEVELS}. Merge some, or treat it as continuous."
            )
        return codes.astype(float), tuple(levels)

    @classmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> Observation:
        codes, levels = cls.levels_of(values, name, labels)
        return cls(codes, None, levels) if len(levels) > 2 else Thresholds(codes, None)

    @property
    def n_cuts(self) -> int:
        return len(self.levels) - 2

    @property
    def measures(self) -> tuple[str, ...]:
        return tuple(f"[{level}]" for level in self.levels)

    def open_ends(self) -> np.ndarray:
        return np.array([self.value == 0, self.value == self.n_cuts + 1])

    def given(self, cuts: Any) -> "_Between":
        ends = [-ENDLESS, 0.0, *cuts, ENDLESS]
        own = [self.value == level for level in range(len(self.levels))]
        low, high = (sum(map(jnp.multiply, own, each)) for each in (ends, ends[1:]))
        value = jnp.where(own[0], high, jnp.where(own[-1], low, (low + high) / 2))
        return _Between(value, self.seen, low, high)

    def log_probability(self, *_: Array) -> Array:
        raise NotImplementedError("give it its cuts first")

    draw = constrain = log_probability  # type: ignore[assignment]

    def expected(self, latent: Latent, measure: int) -> Array:
        return self.beyond(latent, measure, None)

    def beyond(self, latent: Latent, measure: int, index: Array | None) -> Array:
        above = [exceeds(latent, cut, index) for cut in latent.cuts[max(measure - 1, 0) :][:2]]
        if measure == 0:
            return 1 - above[0]
        return above[0] - above[1] if above[1:] else above[0]


@pytree
class _Between(Interval):
    """No row is exact."""

    has_scale = False
    is_exact = False
    log_probability = Interval.log_mass
