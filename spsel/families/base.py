"""The rule p(y | v) that ties a row's data y to its latent value v, which is normal.

A row is "seen" if its y is recorded: under sample selection, an outcome is seen only in the
selected rows. Throughout, e is selection's standardised error, and ``index`` its standardised
mean, so that a row is selected if e > -index. The "host" holds NumPy arrays in the user's units,
and the "device" holds JAX arrays in standardised units.

A *left side* is the variable on the left of a formula, and a *kind* is a subclass. An ordered kind
has *cuts*, the thresholds on v between its levels. A `Window` is an interval that a standard normal
is known to lie in. A `LatentOutcome` is the normal law of each row's v, with its covariance with e.
"""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from spsel._utils.pytrees import pytree
from spsel.families.normal.arrays import Rows
from spsel.families.normal.windows import Window
from spsel.families.row_law import LatentOutcome

# A map from the mean and s.d. of v to a pair: v, and the log density that this adds in each row.
Following = Callable[[Array, Array], tuple[Array, Array]]


class Shows(enum.Enum):
    """What a row's data y show of its latent value v."""

    VALUE = enum.auto()  # y is v
    INTERVAL = enum.auto()  # v lies between two known numbers, which may be equal
    CATEGORY = enum.auto()  # v lies between two thresholds, which have no units
    COUNT = enum.auto()  # y is drawn given v, and so does not bound it


class Limits(NamedTuple):
    """Where each row's latent value may go: 0 < sign × (v - edge) < width."""

    seen: Array | None  # None if every row is seen
    value: Array  # the current v
    stays: Array | None  # the rows whose v must not move; None if there can be none
    sign: Array | None  # 0 where it is free or stays; None if no row has a bound
    edge: Array | None = None  # the bound from which ``sign`` points into the allowed range
    width: Array | None = None  # None if no row has two bounds


@pytree
class Observation(ABC):
    """One equation's left side, and all that the estimators need to know of its kind.

    Every array has a leading axis of rows. A design holds NumPy arrays in the user's units, and
    the device a standardised copy. The methods work row by row, and their defaults suit a
    continuous outcome.
    """

    value: Any  # y, and 0 where it is not seen
    seen: Any  # bool; on the device, None if every row is seen

    family: ClassVar[str]  # the name by which a user asks for it
    noun: ClassVar[str]  # what messages call it
    shows: ClassVar[Shows]

    # Facts of the model that no subclass sets. They belong to the class, because a saved result
    # knows only its family.
    has_scale: ClassVar[bool]  # whether the errors' variance is a parameter; else it is 1
    is_linear: ClassVar[bool]  # whether y is v, so that least squares applies
    shows_errors: ClassVar[bool]  # whether the data show enough of the errors to check their shape
    predicts_latent: ClassVar[bool]  # whether `expected` is the mean of v, so that effects add up

    def __init_subclass__(cls) -> None:
        """Derive a kind's facts from what it `shows`, and from whether it overrides `expected`."""
        cls.has_scale = cls.shows is not Shows.CATEGORY
        cls.is_linear = cls.shows is Shows.VALUE
        cls.shows_errors = cls.shows in (Shows.VALUE, Shows.INTERVAL)
        cls.predicts_latent = cls.expected is Observation.expected

    @classmethod
    def ranks_with(cls, other: type["Observation"]) -> bool:
        """Return whether log likelihoods of the same y can be compared with the ``other`` kind's.

        Two kinds can be if both give every row a probability, and never a density.
        """
        return cls is other or {cls.shows, other.shows} <= {Shows.CATEGORY, Shows.COUNT}

    @classmethod
    @abstractmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> "Observation":
        """Return the observation of a left side's ``values``, or raise an `InputError`.

        Messages call the left side ``name``, and its rows by their ``labels``. ``family`` is the
        user's option, for a kind that has settings.
        """

    def placed(self, rows: np.ndarray) -> Self:
        """Return a longer copy, with this one's rows where the mask ``rows`` is True.

        The rows between them are unseen, and hold zeros.
        """

        def spread_out(values: np.ndarray) -> np.ndarray:
            padded = np.zeros(len(rows), values.dtype)
            padded[rows] = values
            return padded

        return replace(jax.tree.map(spread_out, self), seen=rows)

    def only(self, rows: np.ndarray) -> Self:
        """Return a copy of the same length that is seen only where the mask ``rows`` is True."""
        return jax.tree.map(lambda values: values[rows], self).placed(rows)

    def on(self, frame: pd.DataFrame) -> Self:
        """Return the observation with whatever it needs from ``frame`` to predict those rows."""
        return self

    @property
    def is_latent(self) -> bool:
        """Whether some row's v is not known."""
        return not self.is_linear or self.seen is not None

    @property
    def n_cuts(self) -> int:
        """The number of its own parameters, which are the cuts above the first. The first is 0."""
        return 0

    @property
    def measures(self) -> tuple[str, ...]:
        """The suffix of the name of each quantity that it predicts, such as each ordered level."""
        return ("",)

    def where_seen(self, seen: Array, unseen: Array | float) -> Array:
        """Return ``seen`` in the rows that are seen, and ``unseen`` in the others."""
        return seen if self.seen is None else jnp.where(self.seen, seen, unseen)

    def where_exact(self, values: Any) -> Any:
        """Return ``values`` in the rows that, if seen, show v itself, and 0 in the others.

        Those rows have a density, which changes with the units of v. The others have a probability,
        as by default all do.
        """
        return 0 * values

    def given(self, cuts: Any) -> "Observation":
        """Return the observation at these cuts, each a number or an array over the rows.

        ``cuts`` are those above the first. A kind without cuts returns itself.
        """
        return self

    def guess(self) -> np.ndarray:
        """Return a rough value of v in each row, on the host."""
        return self.value

    def ends(self) -> np.ndarray:
        """Return the least and the most that v can be in each row: (2, rows), on the host.

        Only a kind that `shows_errors` needs this.
        """
        return np.array([self.value, self.value])

    def open_ends(self) -> np.ndarray:
        """Return whether each row would fit best at v = -∞, and at +∞: (2, rows), on the host."""
        return np.zeros((2, len(self.value)), bool)

    def level_and_scale(self) -> tuple[float, float]:
        """Return what the device subtracts from v, and what it then divides it by."""
        values = self.guess()[self.seen]
        return float(values.mean()), float(values.std()) or 1.0

    def standardised(self, level: float, scale: float) -> Self:
        """Return the observation whose latent value is (v - level) / scale.

        By default nothing changes, which suits a kind whose v has no units.
        """
        return self

    def window(self, mean: Rows, sd: Rows = 1.0) -> Window:
        """Return the interval in which the data put the standardised error (v - mean) / sd.

        Only a kind that can be the left side of selection needs this. It runs on the host too.
        """
        raise NotImplementedError

    def window_among(self, cuts: Sequence[float], mean: Rows, sd: Rows = 1.0) -> Window:
        """Return the `window` at the ``cuts`` that a user reads, whose first need not be 0."""
        first, *later = cuts
        return self.given([cut - first for cut in later]).window(mean - first, sd)

    @abstractmethod
    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        """Return the log probability of each row's data together with the event e > -index.

        v has this mean and s.d., and the correlation tanh(angle) with the standard normal e. An
        exact row has a density in y, and an unseen row the probability of the event alone.
        """

    def start(self, uniform: Array) -> Array:
        """Return values of v that the data allow, for a chain to start from.

        ``uniform`` lies between 0 and 1, and makes the starts differ between chains.
        """
        return jnp.asarray(self.value)

    @abstractmethod
    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        """Draw v in every row, seen or not, given its data.

        ``level`` holds a uniform random number for each row. Before its data, v is normal with
        the s.d. ``sd``, and ``mean`` is its mean in units of ``sd``. A ``relaxed`` draw lands on
        the far side of that distribution from the ``current`` value.
        """

    def room(self, latent: Array) -> Array:
        """Return how far v could move down, and up, and leave the data as likely: (2, rows).

        By default it cannot move.
        """
        return jnp.zeros((2, len(latent)))

    def limits_at(self, latent: Array) -> Limits:
        """Return where the ``latent`` values may go, and leave the data as likely.

        By default those in the rows that are seen must stay.
        """
        return Limits(self.seen, latent, self.where_seen(jnp.ones(len(latent), bool), False), None)

    def following(self, latent: Array, mean: Array, sd: Array) -> Following:
        """Return the rule by which v follows its normal's mean and s.d., in the rows that are seen.

        A sampler uses it to move v along with the parameters. The rule maps a new mean and s.d. to
        the new v, and to the log density that the move adds in each row. At this ``mean`` and
        ``sd`` it gives ``latent``. By default v does not move.
        """
        return lambda mean, sd: (latent, 0 * latent)

    @abstractmethod
    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        """Map the real numbers ``free``, which NUTS samples, to values of v that the data allow.

        ``mean`` is roughly that of v. Return v, and the log density that this adds in each row.
        """

    def expected(self, latent: LatentOutcome, measure: int) -> Array:
        """Return E[y], or the expectation of the quantity at place ``measure`` in `measures`.

        By default it is the mean of v.
        """
        return latent.mean

    def beyond(self, latent: LatentOutcome, measure: int, index: Array) -> Array:
        """Return the expectation that `expected` gives, but conditional on e > -index."""
        return latent.mean_within(Window(1.0, index))
