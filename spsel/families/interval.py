"""An outcome that is known to lie between two numbers."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import log_ndtr

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel._utils.pytrees import pytree
from spsel.families.base import Observation
from spsel.families.exact import Exact
from spsel.families.normal.draws import normal_between
from spsel.families.normal.moments import log_bivariate_cdf
from spsel.families.normal.windows import ENDLESS, Window
from spsel.io.frames import numbers


@pytree
class Interval(Observation):
    """low ≤ v ≤ high. Its ``value`` is the middle, or the one end that is not open."""

    low: Any  # infinite ends are `ENDLESS` on the device
    high: Any

    family, noun = "interval", "an interval outcome"
    predicts_latent, n_bounds = True, 2

    @classmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> Observation:
        low, high = (numbers(end, f"An end of the {name}") for end in values)
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        if (wrong := (low > high) | (low == np.inf) | (high == -np.inf)).any():
            raise InputError(
                f"In the {name}, the lower end is above the upper in "
                f"{counted(int(wrong.sum()), 'row')} (index {listing(labels[wrong])}). Write the "
                "lower end first, and leave an open end missing."
            )
        if (empty := np.isinf(low) & np.isinf(high)).any():
            raise InputError(
                f"In the {name}, both ends are open at index {listing(labels[empty])}. Set both to "
                "missing to drop those rows."
            )
        ends = np.array([low, high])
        if len(np.unique(ends[np.isfinite(ends)])) < 2:
            raise InputError(
                f"The {name} has one finite end only, which says nothing of its scale. Give the "
                "condition as the outcome, with family='probit'."
            )
        return cls(np.nanmean(np.where(np.isfinite(ends), ends, np.nan), axis=0), None, low, high)

    @property
    def is_exact(self) -> Any:
        return self.low == self.high

    def open_ends(self) -> np.ndarray:
        return np.isinf([self.low, self.high])

    def standardised(self, level: float, scale: float) -> Self:
        value, low, high = (
            np.where(self.seen, np.clip((x - level) / scale, -ENDLESS, ENDLESS), 0.0)
            for x in (self.value, self.low, self.high)
        )
        return replace(self, value=value, low=low, high=high)

    def _bounds(self) -> tuple[Array, Array]:
        """With a harmless width in the rows that are exact or unseen."""
        return self.low, jnp.where(self.is_exact, self.low + 1, self.high)

    def window(self, mean: Array, sd: Array | float = 1.0) -> Window:
        return Window.between(*((end - mean) / sd for end in self._bounds()))

    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        exact = Exact(self.value, self.seen).log_probability(mean, sd, index, angle)
        return jnp.where(self.is_exact, exact, self.log_mass(mean, sd, index, angle))

    def log_mass(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        own = self.window(mean, sd)
        both = own.log_probability(lambda end: log_bivariate_cdf(index, end, own.sign * angle))
        return self.where_seen(both, log_ndtr(index))

    def start(self, uniform: Array) -> Array:
        down, up = self.room(self.value)
        return self.value + uniform * (jnp.minimum(up, 1) - jnp.minimum(down, 1))

    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        low, high = self.where_seen(self.low, -ENDLESS), self.where_seen(self.high, ENDLESS)
        drawn = normal_between(
            level, current / sd - mean, low / sd - mean, high / sd - mean, relaxed
        )
        return jnp.clip(sd * (mean + drawn), low, high)

    def room(self, latent: Array) -> Array:
        return jnp.stack([latent - self.low, self.high - latent])

    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        low, high = self._bounds()
        sign = jnp.where(low < -ENDLESS / 2, -1.0, 1.0)
        edge, is_open = jnp.where(sign > 0, low, high), high - low > ENDLESS / 2
        argument, width = free + sign * (mean - edge), jnp.where(is_open, 1.0, high - low)
        height = jnp.where(is_open, jax.nn.softplus(argument), width * jax.nn.sigmoid(free))
        inside = jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        terms = jnp.where(is_open, jax.nn.log_sigmoid(argument), inside)
        value = jnp.where(self.is_exact, self.value, edge + sign * height)
        return value, jnp.where(self.is_exact, -(free**2) / 2, terms)
