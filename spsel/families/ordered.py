"""A left side with three or more ordered levels: selection, or an outcome."""

import re
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel._utils.pytrees import pytree, static
from spsel.families.base import Latent, Observation
from spsel.families.exact import Exact
from spsel.families.interval import Interval
from spsel.families.normal.windows import ENDLESS
from spsel.families.thresholds import Thresholds, exceeds

MOST_LEVELS = 20
# Scales whose own order happens to be that of the alphabet.
_ALPHABETICAL_SCALES = (
    {"awful", "bad", "fair", "good", "great", "very good"},
    {"never", "rarely", "seldom", "sometimes", "usually", "very often"},
    {"never", "occasionally", "often", "very often"},
    {"none", "primary", "secondary", "tertiary", "university"},
    {"mild", "moderate", "severe", "very severe"},
)


def _check_order(categories: pd.Index, name: str) -> None:
    """Refuse the order that pandas gives to words if the user lists none."""
    if len(categories) < 3 or categories.inferred_type != "string":
        return
    labels = categories.tolist()
    if labels != sorted(labels):
        return
    numbers = [re.search(r"\d+(\.\d+)?", label.replace(",", "")) for label in labels]
    firsts = [float(number[0]) for number in numbers if number]
    is_numbered = len(firsts) == len(labels) and firsts == sorted(firsts)
    is_lettered = len({label[:-1] for label in labels}) == 1  # grade A, grade B
    is_lettered |= all(re.match(r"[a-zA-Z][.):]", label) for label in labels)
    words = {label.lower() for label in labels}
    if not (is_numbered or is_lettered or any(words <= scale for scale in _ALPHABETICAL_SCALES)):
        raise InputError(
            f"The categories of the {name} are in the order of the alphabet ({listing(labels)}), "
            "which pandas takes if none is listed. List them from the lowest, as in "
            "pd.Categorical(x, [lowest, ...], ordered=True). If this order is meant, number the "
            f"labels, as in '1 {labels[0]}', or use numbers."
        )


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
            _check_order(values.cat.categories, name)
            used = values.cat.remove_unused_categories()  # an empty category has no cut
            codes = used.cat.codes.to_numpy()
            levels = used.cat.categories.tolist()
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
