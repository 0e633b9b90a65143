"""The rule p(y | v) that ties a row's data to its latent value, which is normal."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from spsel._utils.pytrees import pytree
from spsel.families.normal.windows import Window

# From the mean and s.d. of v, to v and to the log density that this adds in each row.
Following = Callable[[Array, Array], tuple[Array, Array]]


class Latent(NamedTuple):
    """A row's latent outcome, jointly with a standardised selection error."""

    mean: Array
    variance: Array
    loading: Array  # the covariance of the two
    cuts: Array  # all of an ordered outcome's

    @property
    def correlation(self) -> Array:
        return jnp.clip(self.loading / jnp.sqrt(self.variance), -1 + 1e-10, 1 - 1e-10)


@pytree
class Observation(ABC):
    """One equation's data, and all that the estimators need to know of their kind.

    Every array has a leading axis of rows. A design holds NumPy arrays in the user's units, and
    the device a standardised copy. The methods work row by row.
    """

    value: Any  # 0 where it is not seen
    seen: Any  # bool; on the device, None if every row is

    family: ClassVar[str]
    noun: ClassVar[str]  # for messages
    has_scale: ClassVar[bool] = True  # whether the data show the errors' variance; else it is 1
    is_linear: ClassVar[bool] = False  # whether y is v, so that it has residuals
    predicts_latent: ClassVar[bool] = False  # whether `expected` is the mean of v
    is_discrete: ClassVar[bool] = False  # whether y is one of a few values, or a count
    is_noisy: ClassVar[bool] = False  # whether y is drawn given v, and so does not bound it
    n_bounds: ClassVar[int] = 0  # how many sides the data can bound v on, without fixing it

    @classmethod
    @abstractmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> "Observation":
        """From the left side's values in the rows with these ``labels``, or an `InputError`."""

    def placed(self, rows: np.ndarray) -> Self:
        """With its rows at those that are marked, and the others unseen."""

        def spread_out(values: np.ndarray) -> np.ndarray:
            found = np.zeros(len(rows), values.dtype)
            found[rows] = values
            return found

        return replace(jax.tree.map(spread_out, self), seen=rows)

    def only(self, rows: np.ndarray) -> Self:
        return jax.tree.map(lambda x: x[rows], self).placed(rows)

    def on(self, frame: pd.DataFrame) -> Self:
        """To predict these rows."""
        return self

    @property
    def is_latent(self) -> bool:
        """Whether some row's v is not known."""
        return not self.is_linear or self.seen is not None

    @property
    def shows_errors(self) -> bool:
        """Whether the data show enough of the errors to check their shape."""
        return self.has_scale and not self.is_noisy

    @property
    def is_exact(self) -> Any:
        """The rows that, if they are seen, have a density and not a probability."""
        return self.is_linear

    @property
    def n_cuts(self) -> int:
        """Its own parameters: the cuts above the first, which is 0."""
        return 0

    @property
    def measures(self) -> tuple[str, ...]:
        """What ends the name of each thing that it predicts."""
        return ("",)

    def where_seen(self, seen: Array, unseen: Array | float) -> Array:
        return seen if self.seen is None else jnp.where(self.seen, seen, unseen)

    def given(self, cuts: Any) -> "Observation":
        """At these values of its own parameters, each a number or one for each row."""
        return self

    def guess(self) -> np.ndarray:
        """Roughly v, on the host."""
        return self.value

    def open_ends(self) -> np.ndarray:
        """(2, rows) on the host: whether the data would fit best at v = -∞, and at +∞."""
        return np.zeros((2, len(self.value)), bool)

    def level_and_scale(self) -> tuple[float, float]:
        """What the device subtracts from v, and what it then divides it by."""
        values = self.guess()[self.seen]
        return (float(values.mean()), float(values.std()) or 1.0) if self.has_scale else (0.0, 1.0)

    def standardised(self, level: float, scale: float) -> Self:
        """Of (v - level) / scale."""
        return self

    def window(self, mean: Array, sd: Array | float = 1.0) -> Window:
        """Where the data put the standardised error. Only what can select needs it."""
        raise NotImplementedError

    @abstractmethod
    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        """Of the data together with e > -index, for a standard normal e.

        v has this mean and s.d., and the correlation tanh(angle) with e. A row may be unseen.
        """

    def start(self, uniform: Array) -> Array:
        """Values of v that the data allow, for a chain to start from."""
        return jnp.asarray(self.value)

    @abstractmethod
    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        """v in every row, seen or not, given its data, from uniform levels.

        ``mean`` is in units of ``sd``. A ``relaxed`` draw lands on the far side of ``current``.
        """

    def room(self, latent: Array) -> Array:
        """(2, rows): how far v could move down, and up, and leave the data as likely."""
        return jnp.zeros((2, len(latent)))

    def following(self, latent: Array, mean: Array, sd: Array) -> Following:
        """How v moves from here with its normal's mean and s.d., in the rows that are seen."""
        return lambda mean, sd: (latent, 0 * latent)

    @abstractmethod
    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        """For NUTS: v from any real number, and the log density that this adds."""

    def expected(self, latent: Latent, measure: int) -> Array:
        """E[y], or the expectation of another of its `measures`."""
        return latent.mean

    def beyond(self, latent: Latent, measure: int, index: Array) -> Array:
        """The same, given that the standardised selection error exceeds -index."""
        return latent.mean + latent.loading * Window(1.0, index).mean()
