"""A left side with three or more ordered levels, in selection or in an outcome.

A *left side* is the variable on the left of a formula. Its level shows between which two *cuts*
(thresholds) a normal *latent value* v lies. A `LatentOutcome` is the law of each row's v, with all
the cuts. Messages call the variable ``name``, and its rows by their ``labels``.
"""

import operator
import re
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel._utils.pytrees import pytree, static
from spsel.families.base import Limits, Observation, Shows
from spsel.families.exact import Exact
from spsel.families.interval import Interval
from spsel.families.normal.arrays import namespace
from spsel.families.normal.windows import ENDLESS
from spsel.families.row_law import LatentOutcome
from spsel.families.thresholds import Binary, Categorical, exceeds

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
    """Refuse words in the order of the alphabet, which pandas gives them if the user lists none.

    That order passes if the labels are numbered or lettered, or belong to a known scale.
    """
    if len(categories) < 3 or categories.inferred_type != "string":
        return
    labels = categories.tolist()
    if labels != sorted(labels):
        return

    matches = [re.search(r"\d+(\.\d+)?", label.replace(",", "")) for label in labels]
    numbers = [float(match[0]) for match in matches if match]
    is_numbered = len(numbers) == len(labels) and numbers == sorted(numbers)
    is_lettered = len({label[:-1] for label in labels}) == 1  # grade A, grade B
    is_lettered |= all(re.match(r"[a-zA-Z][.):]", label) for label in labels)  # a) low, b) high
    words = {label.lower() for label in labels}
    if not (is_numbered or is_lettered or any(words <= scale for scale in _ALPHABETICAL_SCALES)):
        raise InputError(
            f"The categories of the {name} are in the order of the alphabet ({listing(labels)}), "
            "which pandas takes if none is listed. List them from the lowest, as in "
            "pd.Categorical(x, [lowest, ...], ordered=True). If this order is meant, number the "
            f"labels, as in '1 {labels[0]}', or use numbers."
        )


@pytree
class Ordered(Categorical):
    """A left side that shows between which two cuts its latent value v lies.

    ``value`` holds each row's code y = 0, 1, ..., which means cut[y] < v ≤ cut[y + 1]. The cuts
    are parameters, so all that needs them goes through `given`.
    """

    levels: tuple[Any, ...] = static()  # the user's label of each code

    family = "ordered"
    noun = "an ordered outcome"

    @staticmethod
    def levels_of(values: pd.Series, name: str, labels: pd.Index) -> tuple[np.ndarray, tuple]:
        """Return each row's code, as a float, and the levels that occur, in order.

        ``values`` must be numbers or an ordered categorical. For an error, ``name`` names the left
        side and ``labels`` its rows.
        """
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
            finite = Exact.read(numeric, name, labels).value
            distinct, codes = np.unique(finite, return_inverse=True)
            has_fractions = (distinct % 1).any()
            levels = (distinct if has_fractions else distinct.astype(int)).tolist()

        if len(levels) > MOST_LEVELS:
            raise InputError(
                f"The {name} has {len(levels):,} levels, and an ordered model takes up to "
                f"{MOST_LEVELS}. Merge some, or treat it as continuous."
            )
        return codes.astype(float), tuple(levels)

    @classmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> Observation:
        """Read ordered ``values``. With under three levels, the result is a `Binary`."""
        codes, levels = cls.levels_of(values, name, labels)
        return cls(codes, None, levels) if len(levels) > 2 else Binary(codes, None)

    @property
    def n_cuts(self) -> int:
        """The number of cuts that are estimated, which is all but the first, as that is 0."""
        return len(self.levels) - 2

    @property
    def measures(self) -> tuple[str, ...]:
        """The suffix that names each level's predicted probability, such as ``"[low]"``."""
        return tuple(f"[{level}]" for level in self.levels)

    def given(self, cuts: Any) -> "_Between":
        """Return each row's interval, at these values of the cuts above the first, which is 0."""
        ends = [-ENDLESS, 0.0, *cuts, ENDLESS]
        in_level = [self.value == code for code in range(len(self.levels))]
        low, high = (sum(map(operator.mul, in_level, by_level)) for by_level in (ends, ends[1:]))

        # The lowest and the highest level have an open end, and so no middle.
        xp = namespace(low)
        above_lowest = xp.where(in_level[-1], low, (low + high) / 2)
        value = xp.where(in_level[0], high, above_lowest)
        return _Between(value, self.seen, low, high)

    def log_probability(self, *_: Array) -> Array:
        """Refuse, as `draw` and `constrain` do. Call them on the result of `given` instead."""
        raise NotImplementedError("give it its cuts first")

    draw = constrain = log_probability  # type: ignore[assignment]

    def expected(self, latent: LatentOutcome, measure: int) -> Array:
        """Return the probability of the level whose code is ``measure``."""
        return self.beyond(latent, measure, None)

    def beyond(self, latent: LatentOutcome, measure: int, index: Array | None) -> Array:
        """Return the probability of the level whose code is ``measure``, in a selected row.

        A row is selected if its standardised selection error exceeds -``index``. If ``index`` is
        None, the probability is unconditional.
        """
        nearest_cuts = latent.cuts[max(measure - 1, 0) :][:2]
        above = [exceeds(latent, cut, index) for cut in nearest_cuts]
        if measure == 0:
            return 1 - above[0]
        if len(above) == 1:  # the highest level
            return above[0]
        return above[0] - above[1]


@pytree
class _Between(Interval):
    """An ordered left side at given cuts: an `Interval` without a scale or any exact row."""

    shows = Shows.CATEGORY
    is_exact = False
    log_probability = Interval.log_mass

    def limits_at(self, latent: Array) -> Limits:
        """Return the bounds on each row's latent value, with no row marked as fixed (``stays``)."""
        return super().limits_at(latent)._replace(stays=None)
