"""An outcome that is known to lie between two numbers.

That outcome is the *latent value* v, which is normal. A row is *seen* if its ends are recorded, and
an end is *open* if it is infinite. On the *device*, where JAX computes, the huge number `ENDLESS`
stands for infinity. In `read`, messages call the variable ``name``, and its rows by their
``labels``. `constrain` maps the real numbers ``free``, which NUTS samples, to values of v that the
data allow.

In `log_probability`, v has the ``mean`` and ``sd``, and the correlation tanh(``angle``) with
selection's standardised error e. A row is selected if e > -``index``, and one that is not seen gets
the probability of that alone. In `draw`, ``level`` is a uniform random number, ``mean`` is in units
of ``sd``, and a ``relaxed`` draw tends to land opposite the ``current`` value.
"""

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
from spsel.families.base import Limits, Observation, Shows
from spsel.families.exact import Exact
from spsel.families.normal.arrays import Rows, namespace
from spsel.families.normal.draws import normal_between
from spsel.families.normal.log_bivariate import log_bivariate_cdf
from spsel.families.normal.windows import ENDLESS, Window
from spsel.io.frames import numbers


@pytree
class Interval(Observation):
    """A left side that shows low ≤ v ≤ high of its latent value v.

    A row is exact if the two ends are equal. Its ``value`` is the middle, or the one end that is
    not open.
    """

    low: Any  # infinite ends are `ENDLESS` on the device
    high: Any

    family = "interval"
    noun = "an interval outcome"
    shows = Shows.INTERVAL

    @classmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> Observation:
        """Read ``values``, a pair of the lower and the upper ends. A missing end is open."""
        low, high = (numbers(end, f"An end of the {name}") for end in values)
        low = np.where(np.isnan(low), -np.inf, low)
        high = np.where(np.isnan(high), np.inf, high)

        is_reversed = (low > high) | (low == np.inf) | (high == -np.inf)
        if is_reversed.any():
            raise InputError(
                f"In the {name}, the lower end is above the upper in "
                f"{counted(int(is_reversed.sum()), 'row')} (index {listing(labels[is_reversed])}). "
                "Write the lower end first, and leave an open end missing."
            )
        is_unbounded = np.isinf(low) & np.isinf(high)
        if is_unbounded.any():
            raise InputError(
                f"In the {name}, both ends are open at index {listing(labels[is_unbounded])}. Set "
                "both to missing to drop those rows."
            )
        ends = np.array([low, high])
        if len(np.unique(ends[np.isfinite(ends)])) < 2:
            raise InputError(
                f"The {name} has one finite end only, which says nothing of its scale. Give the "
                "condition as the outcome, with family='probit'."
            )

        middle = np.nanmean(np.where(np.isfinite(ends), ends, np.nan), axis=0)
        return cls(middle, None, low, high)

    @property
    def is_exact(self) -> Any:
        """The rows whose two ends are equal."""
        return self.low == self.high

    def where_exact(self, values: Any) -> Any:
        """Return ``values`` in the rows whose two ends are equal, and 0 in the others."""
        return self.is_exact * values

    def ends(self) -> np.ndarray:
        return np.array([self.low, self.high])

    def open_ends(self) -> np.ndarray:
        """Return whether each row's lower end is open, and its upper one: (2, rows)."""
        return np.isinf(self.ends())

    def standardised(self, level: float, scale: float) -> Self:
        """Return a copy in units of (v - level) / scale, with 0 in the rows that are not seen."""
        value, low, high = (
            np.where(self.seen, np.clip((values - level) / scale, -ENDLESS, ENDLESS), 0.0)
            for values in (self.value, self.low, self.high)
        )
        return replace(self, value=value, low=low, high=high)

    def _bounds(self) -> tuple[Rows, Rows]:
        """Return both ends, with a harmless width of 1 in the rows that are exact or unseen."""
        return self.low, namespace(self.low).where(self.is_exact, self.low + 1, self.high)

    def window(self, mean: Rows, sd: Rows = 1.0) -> Window:
        """Return the interval between the `_bounds`, for the standardised (v - mean) / sd."""
        return Window.between(*((end - mean) / sd for end in self._bounds()))

    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        """Return the log density of `Exact` in the exact rows, and `log_mass` in the others."""
        exact = Exact(self.value, self.seen).log_probability(mean, sd, index, angle)
        return jnp.where(self.is_exact, exact, self.log_mass(mean, sd, index, angle))

    def log_mass(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        """Return the log probability that v is in its interval and selection's error > -index."""
        window = self.window(mean, sd)
        joint = window.log_probability(
            lambda end: log_bivariate_cdf(index, end, window.sign * angle)
        )
        return self.where_seen(joint, log_ndtr(index))

    def start(self, uniform: Array) -> Array:
        """Return each ``value``, moved by up to 1 towards the side on which it has more room.

        This is where a chain starts. ``uniform`` lies between 0 and 1, and scales the move.
        """
        down, up = self.room(self.value)
        return self.value + uniform * (jnp.minimum(up, 1) - jnp.minimum(down, 1))

    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        """Draw v from its normal, truncated to the interval in the rows that are seen."""
        low = self.where_seen(self.low, -ENDLESS)
        high = self.where_seen(self.high, ENDLESS)
        error = normal_between(
            level, current / sd - mean, low / sd - mean, high / sd - mean, relaxed
        )
        return jnp.clip(sd * (mean + error), low, high)

    def room(self, latent: Array) -> Array:
        """Return how far the ``latent`` values could move down, and up, and stay inside."""
        return jnp.stack([latent - self.low, self.high - latent])

    def limits_at(self, latent: Array) -> Limits:
        """Return where the ``latent`` values may go, as 0 < sign × (v - edge) < width.

        The edge is the lower end if there is one, and else the upper. The sign is 0 in a row that
        is not seen, where v is free, and in an exact one, where v ``stays``.
        """
        seen = self.where_seen(jnp.ones(len(latent), bool), False)
        stays = seen & self.is_exact
        down, up = jnp.minimum(self.room(latent), ENDLESS)
        sign = jnp.where(seen & ~stays, jnp.where(down < ENDLESS / 2, 1.0, -1.0), 0.0)
        edge = jnp.where(sign == 0, 0.0, jnp.where(sign > 0, latent - down, latent + up))
        width = jnp.where(sign == 0, ENDLESS, down + up)
        return Limits(self.seen, latent, stays, sign, edge, width)

    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        """Map ``free`` into the interval, and return v with the log Jacobian of that map.

        An interval with an open end takes a softplus, and a closed one a logistic function. In an
        exact row, ``free`` is a standard normal that enters nothing. ``mean`` is roughly that of v,
        and shifts the softplus.
        """
        low, high = self._bounds()
        sign = jnp.where(low < -ENDLESS / 2, -1.0, 1.0)  # the way from the edge into the interval
        edge = jnp.where(sign > 0, low, high)
        is_open = high - low > ENDLESS / 2

        argument = free + sign * (mean - edge)
        width = jnp.where(is_open, 1.0, high - low)
        distance = jnp.where(is_open, jax.nn.softplus(argument), width * jax.nn.sigmoid(free))
        if_closed = jnp.log(width) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        log_jacobian = jnp.where(is_open, jax.nn.log_sigmoid(argument), if_closed)

        value = jnp.where(self.is_exact, self.value, edge + sign * distance)
        return value, jnp.where(self.is_exact, -(free**2) / 2, log_jacobian)
