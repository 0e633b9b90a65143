"""A left side of which only the sign is seen: selection, or a binary outcome."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import log_ndtr

from spsel._utils.exceptions import InputError
from spsel._utils.messages import listing
from spsel._utils.pytrees import pytree
from spsel.gaussian.draws import FAR, mirrored_level, positive_normal
from spsel.gaussian.moments import bivariate_cdf, log_bivariate_cdf, normal_cdf
from spsel.observations.base import Latent, Observation
from spsel.weights.ids import keys

_CODES = {"0": 0.0, "no": 0.0, "false": 0.0, "1": 1.0, "yes": 1.0, "true": 1.0}
_EDGE = 1 - 1e-10  # of a row's correlation with selection
_RAREST = 20.0  # standard deviations, beyond which a probability's square would underflow


@pytree
class Thresholds(Observation):
    """y = 1 if v > 0, and else 0."""

    noun = "a binary outcome"
    has_scale = False
    is_linear = False

    @property
    def sign(self) -> Any:
        return 2 * self.value - 1

    @staticmethod
    def read(values: pd.Series, name: str) -> np.ndarray:
        codes, labels = pd.factorize(values)
        meanings = [_CODES.get(str(key).casefold()) for key in keys(labels)]
        if None in meanings:
            raise InputError(
                f"The {name} must be 0/1, True/False or yes/no, but its values are "
                f"{listing(sorted(keys(labels), key=str), 8)}. Recode it, or write the condition "
                "on the left of the formula, as in 'I(x == 2) ~ ...'."
            )
        return np.array([*meanings, np.nan])[codes]

    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        both = log_bivariate_cdf(index, self.sign * mean / sd, self.sign * angle)
        return self.where_seen(both, log_ndtr(index))

    def start(self, uniform: Array) -> Array:
        return self.sign * (0.5 + 1.5 * uniform)

    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        sign = self.where_seen(self.sign, 1.0)
        # A value that is not seen is drawn so far from the bound that it is never cut off.
        lift = self.where_seen(jnp.zeros(()), FAR - mean)
        if relaxed:
            level = mirrored_level(sign * mean + lift, sign * current / sd + lift, level)
        return sd * sign * (positive_normal(sign * mean + lift, level) - lift)

    def room(self, latent: Array) -> Array:
        return jnp.where(jnp.stack([self.sign, -self.sign]) > 0, jnp.abs(latent)[None], jnp.inf)

    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        argument = free + self.sign * mean
        return self.sign * jax.nn.softplus(argument), jax.nn.log_sigmoid(argument)

    @staticmethod
    def expected(latent: Latent) -> Array:
        return normal_cdf(_standard(latent, jnp.ones(()))[0])

    @staticmethod
    def given_state(latent: Latent, index: Array, variance: Array, sign: Array | float) -> Array:
        mean, correlation = _standard(latent, variance)
        z = jnp.clip(sign * index / jnp.sqrt(variance), -_RAREST, _RAREST)
        both = bivariate_cdf(*jnp.broadcast_arrays(mean, z, sign * correlation))
        return jnp.clip(both / normal_cdf(z), 0.0, 1.0)

    @staticmethod
    def at_margin(latent: Latent, variance: Array, resistance: Array) -> Array:
        mean, correlation = _standard(latent, variance)
        return normal_cdf((mean - correlation * resistance) / jnp.sqrt(1 - correlation**2))


def _standard(latent: Latent, variance: Array) -> tuple[Array, Array]:
    """The standardised mean, and the correlation with a selection error of this variance."""
    assert latent.variance is not None
    correlation = latent.covariance / jnp.sqrt(latent.variance * variance)
    return latent.mean / jnp.sqrt(latent.variance), jnp.clip(correlation, -_EDGE, _EDGE)
