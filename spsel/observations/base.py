"""The rule p(y | v) that ties a row's data to its latent value, which is normal."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import pandas as pd
from jax import Array

from spsel._utils.pytrees import pytree


class Latent(NamedTuple):
    """A row's latent outcome, jointly with the selection error."""

    mean: Array
    covariance: Array  # with the selection error
    variance: Array | None  # only where `Observation.is_linear` is False


@pytree
class Observation(ABC):
    """One equation's data, and all that the estimators need to know of their kind.

    Every array has a leading axis of rows. A design holds NumPy arrays in the user's units, and
    the device a standardised copy. The methods work row by row.
    """

    value: Any  # 0 where it is not seen
    seen: Any  # bool; on the device, None if every row is

    noun: ClassVar[str]  # for messages
    has_scale: ClassVar[bool]  # whether the data show the errors' variance; otherwise it is 1
    is_linear: ClassVar[bool]  # whether y is v, so that it has residuals and its mean is v's

    @property
    def is_latent(self) -> bool:
        """Whether some row's v is not known."""
        return not self.is_linear or self.seen is not None

    def where_seen(self, seen: Array, unseen: Array | float) -> Array:
        return seen if self.seen is None else jnp.where(self.seen, seen, unseen)

    @staticmethod
    @abstractmethod
    def read(values: pd.Series, name: str) -> Any:
        """The user's values as numbers, or an `InputError`."""

    def level_and_scale(self) -> tuple[float, float]:
        """What the device subtracts from v, and what it then divides it by."""
        return 0.0, 1.0

    def standardised(self, level: Any, scale: float) -> Self:
        """Of (v - level) / scale."""
        return self

    @abstractmethod
    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        """Of the data together with e > -index, for a standard normal e.

        v has this mean and s.d., and the correlation tanh(angle) with e. A row may be unseen.
        """

    @abstractmethod
    def start(self, uniform: Array) -> Array:
        """Values of v that the data allow, for a chain to start from."""

    @abstractmethod
    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        """v in every row, seen or not, given its data, from uniform levels.

        ``mean`` is in units of ``sd``. A ``relaxed`` draw lands on the far side of ``current``.
        """

    @abstractmethod
    def room(self, latent: Array) -> Array:
        """(2, rows): how far v could move down, and up, and still give the same data."""

    @abstractmethod
    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        """For NUTS: v from any real number, and the log density that this adds."""

    @staticmethod
    @abstractmethod
    def expected(latent: Latent) -> Array:
        """E[y]."""

    @staticmethod
    @abstractmethod
    def given_state(latent: Latent, index: Array, variance: Array, sign: Array | float) -> Array:
        """E[y | s], where selection has this index and variance, and ``sign`` is 2s - 1."""

    @staticmethod
    @abstractmethod
    def at_margin(latent: Latent, variance: Array, resistance: Array) -> Array:
        """E[y], given that the standardised selection error is minus ``resistance``."""
