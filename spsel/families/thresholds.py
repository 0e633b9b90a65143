"""A left side of which only a category is seen, and its simplest case, the sign.

A *left side* is the variable y on the left of a formula, and v is its normal *latent value*. A row
is *seen* if its y is recorded. In `read`, messages call the variable ``name``, and its rows by
their ``labels``. `constrain` maps the real numbers ``free``, which NUTS samples, to values of v
that the data allow. A `LatentOutcome` is the law of each row's v. A ``measure`` picks one of an
outcome's predicted quantities, and a binary outcome has only one.

In `log_probability`, v has the ``mean`` and ``sd``, and the correlation tanh(``angle``) with
selection's standardised error e. A row is selected if e > -``index``, and one that is not seen gets
the probability of that alone. In `draw`, ``level`` is a uniform random number, ``mean`` is in units
of ``sd``, and a ``relaxed`` draw tends to land opposite the ``current`` value.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import log_ndtr
from scipy import special

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel._utils.pytrees import pytree
from spsel.families.base import Following, Limits, Observation, Shows
from spsel.families.normal.arrays import Rows
from spsel.families.normal.draws import FAR, mirrored_level, positive_normal
from spsel.families.normal.log_bivariate import log_bivariate_cdf
from spsel.families.normal.moments import RAREST, bivariate_cdf, normal_cdf
from spsel.families.normal.windows import Window
from spsel.families.row_law import LatentOutcome
from spsel.weights.ids import keys

# In s.d., the width of the softplus bend between values that follow their mean and those that stay.
BEND_WIDTH = 1.3
_CODES = {"0": 0.0, "no": 0.0, "false": 0.0, "1": 1.0, "yes": 1.0, "true": 1.0}


@pytree
class Categorical(Observation):
    """A left side whose code y = 0, 1, ... counts the thresholds that its latent value v exceeds.

    The first threshold is 0, and the error of v has a variance of 1.
    """

    shows = Shows.CATEGORY

    def guess(self) -> np.ndarray:
        """Return, for all rows alike, the mean of v that gives the lowest category its share."""
        codes = self.value if self.seen is None else self.value[self.seen]
        return np.full(len(self.value), special.ndtri((codes > 0).mean()))

    def open_ends(self) -> np.ndarray:
        """Mark the rows in the lowest category, and those in the highest: (2, rows)."""
        return np.array([self.value == 0, self.value == self.n_cuts + 1])

    def level_and_scale(self) -> tuple[float, float]:
        """Return 0 to subtract from v and 1 to divide it by, since v has no units to remove."""
        return 0.0, 1.0


@pytree
class Binary(Categorical):
    """A binary left side: y is 1 if the latent value v is positive, and otherwise 0."""

    family = "probit"
    noun = "a binary outcome"

    @property
    def sign(self) -> Any:
        """The sign of v in each row, as ±1."""
        return 2 * self.value - 1

    @classmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> Observation:
        """Read ``values`` that are 0/1, True/False or yes/no. A missing one becomes NaN."""
        codes, distinct = pd.factorize(values)
        meanings = [_CODES.get(str(key).casefold()) for key in keys(distinct)]
        if None in meanings:
            raise InputError(
                f"The {name} must be 0/1, True/False or yes/no, but its values are "
                f"{listing(sorted(keys(distinct), key=str), 8)}. Recode it, or write the condition "
                "on the left of the formula, as in 'I(x == 2) ~ ...'. If the values are ordered "
                "levels, use the family 'ordered'."
            )
        return cls(np.array([*meanings, np.nan])[codes], None)  # a missing value has the code -1

    def window(self, mean: Rows, sd: Rows = 1.0) -> Window:
        """Return the half-line on which y puts the standardised error (v - mean) / sd."""
        return Window(self.sign, self.sign * mean / sd)

    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        """Return the log of the bivariate normal probability of y together with selection."""
        joint = log_bivariate_cdf(index, self.sign * mean / sd, self.sign * angle)
        return self.where_seen(joint, log_ndtr(index))

    def start(self, uniform: Array) -> Array:
        """Return a chain's first v, of the right sign. ``uniform`` makes the chains differ."""
        return self.sign * (0.5 + 1.5 * uniform)

    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        """Draw v from its normal, truncated to its sign in the rows that are seen."""
        sign = self.where_seen(self.sign, 1.0)
        # A value that is not seen is drawn so far from the bound that it is never cut off.
        lift = self.where_seen(jnp.zeros(()), FAR - mean)
        if relaxed:
            level = mirrored_level(sign * mean + lift, sign * current / sd + lift, level)
        return sd * sign * (positive_normal(sign * mean + lift, level) - lift)

    def room(self, latent: Array) -> Array:
        """Return how far the ``latent`` values could move down, and up, and keep their signs."""
        is_towards_zero = jnp.stack([self.sign, -self.sign]) > 0
        return jnp.where(is_towards_zero, jnp.abs(latent)[None], jnp.inf)

    def limits_at(self, latent: Array) -> Limits:
        """Return the side of 0 on which each value must stay.

        That is the sign of v, and 0 in a row that is not seen, where v is free.
        """
        sign = self.where_seen(self.sign, 0.0)
        return Limits(self.seen, latent, None, sign, jnp.zeros_like(latent))

    def following(self, latent: Array, mean: Array, sd: Array) -> Following:
        """Return the rule by which values far from 0 keep their distance from the mean.

        Those near 0 stay where they are, so that none changes its sign. The rule maps a new mean
        and s.d. of v's normal to the new v, and to the log Jacobian of that map up to a constant.
        At this ``mean`` and ``sd`` it gives ``latent``.
        """
        height = jnp.abs(latent) / (BEND_WIDTH * sd)
        inverse_softplus = height + jnp.log(-jnp.expm1(-height))
        free = inverse_softplus - self.sign * mean / (BEND_WIDTH * sd)

        def follow(mean: Array, sd: Array) -> tuple[Array, Array]:
            value, log_jacobian = self.constrain(free, mean / (BEND_WIDTH * sd))
            return BEND_WIDTH * sd * value, log_jacobian + jnp.log(sd)

        return follow

    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        """Return v = sign × softplus(free + sign × mean), and the log Jacobian of that map."""
        argument = free + self.sign * mean
        height = jax.nn.softplus(argument)
        return self.sign * height, argument - height

    def expected(self, latent: LatentOutcome, measure: int) -> Array:
        """Return the probability that y is 1."""
        return exceeds(latent, 0.0, None)

    def beyond(self, latent: LatentOutcome, measure: int, index: Array) -> Array:
        """Return the probability that y is 1, given that selection's error exceeds -index."""
        return exceeds(latent, 0.0, index)


def exceeds(latent: LatentOutcome, cut: Array | float, index: Array | None) -> Array:
    """Return P(v > cut), given that the standardised selection error exceeds -index.

    If ``index`` is None, the probability is unconditional.
    """
    margin = (latent.mean - cut) / jnp.sqrt(latent.variance)
    if index is None:
        return normal_cdf(margin)
    z = jnp.clip(index, -RAREST, RAREST)
    joint = bivariate_cdf(*jnp.broadcast_arrays(jnp.clip(margin, -30, 30), z, latent.correlation))
    return jnp.clip(joint / normal_cdf(z), 0.0, 1.0)
