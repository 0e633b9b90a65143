"""An outcome that is seen as it is."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import log_ndtr

from spsel._utils.pytrees import pytree
from spsel.families.base import Observation
from spsel.families.normal.draws import whole_normal
from spsel.families.normal.moments import log_density
from spsel.io.frames import check_finite, numbers


@pytree
class Exact(Observation):
    """y = v."""

    family, noun = "gaussian", "a continuous outcome"
    is_linear = predicts_latent = True

    @classmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> Observation:
        found = numbers(values, f"The {name}")
        check_finite(found[:, None], [f"The {name}"], labels)
        return cls(found, None)

    def standardised(self, level: float, scale: float) -> Self:
        return replace(self, value=np.where(self.seen, (self.value - level) / scale, 0.0))

    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        error = (self.value - mean) / sd
        # With r = tanh(angle), this is (index + r error) / √(1 − r²).
        given = index * jnp.cosh(angle) + error * jnp.sinh(angle)
        density = log_density(error) - jnp.log(sd)
        return log_ndtr(self.where_seen(given, index)) + self.where_seen(density, 0.0)

    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        return self.where_seen(current, whole_normal(level, current, mean, sd, relaxed))

    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        return self.value, -(free**2) / 2  # a normal that enters nothing, so that shapes stay fixed
