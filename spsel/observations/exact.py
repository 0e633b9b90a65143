"""An outcome that is seen as it is."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import log_ndtr

from spsel._utils.pytrees import pytree
from spsel.gaussian.draws import overrelax
from spsel.gaussian.moments import correction
from spsel.gaussian.tails import upper_quantile
from spsel.io.frames import numbers
from spsel.observations.base import Latent, Observation


@pytree
class Exact(Observation):
    """y = v."""

    noun = "a continuous outcome"
    has_scale = True
    is_linear = True

    @staticmethod
    def read(values: pd.Series, name: str) -> np.ndarray:
        return numbers(values, f"The {name}")

    def level_and_scale(self) -> tuple[float, float]:
        return float(self.value[self.seen].mean()), float(self.value[self.seen].std()) or 1.0

    def standardised(self, level: Any, scale: float) -> Self:
        return replace(self, value=np.where(self.seen, (self.value - level) / scale, 0.0))

    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        error = (self.value - mean) / sd
        density = -(error**2) / 2 - jnp.log(np.sqrt(2 * np.pi) * sd)
        # With r = tanh(angle), this is (index + r error) / √(1 − r²).
        given = index * jnp.cosh(angle) + error * jnp.sinh(angle)
        return log_ndtr(self.where_seen(given, index)) + self.where_seen(density, 0.0)

    def start(self, uniform: Array) -> Array:
        return jnp.asarray(self.value)

    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        noise = -upper_quantile(level)
        drawn = sd * (mean + (overrelax(current / sd - mean, noise) if relaxed else noise))
        return self.where_seen(current, drawn)

    def room(self, latent: Array) -> Array:
        return jnp.zeros((2, len(latent)))

    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        return self.value, -(free**2) / 2  # a normal that enters nothing, so that shapes stay fixed

    @staticmethod
    def expected(latent: Latent) -> Array:
        return latent.mean

    @staticmethod
    def given_state(latent: Latent, index: Array, variance: Array, sign: Array | float) -> Array:
        return latent.mean + latent.covariance * correction(index, variance, sign)

    @staticmethod
    def at_margin(latent: Latent, variance: Array, resistance: Array) -> Array:
        return latent.mean - latent.covariance / jnp.sqrt(variance) * resistance
