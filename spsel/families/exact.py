"""A continuous outcome y that is seen as it is, and so equals its latent value v.

A row is *seen* if its y is recorded. In `read`, messages call the variable ``name``, and its rows
by their ``labels``. `constrain` maps the real numbers ``free``, which NUTS samples, to values of v
that the data allow.

In `log_probability`, v has the ``mean`` and ``sd``, and the correlation tanh(``angle``) with
selection's standardised error e. A row is selected if e > -``index``, and one that is not seen gets
the probability of that alone. In `draw`, ``level`` is a uniform random number, ``mean`` is in units
of ``sd``, and a ``relaxed`` draw tends to land opposite the ``current`` value.
"""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import log_ndtr

from spsel._utils.pytrees import pytree
from spsel.families.base import Observation, Shows
from spsel.families.normal.draws import whole_normal
from spsel.families.normal.moments import log_density
from spsel.io.frames import check_finite, numbers


@pytree
class Exact(Observation):
    """A left side y that equals its latent value v."""

    family = "gaussian"
    noun = "a continuous outcome"
    shows = Shows.VALUE

    @classmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> Observation:
        """Read ``values``, which must be finite numbers."""
        outcome = numbers(values, f"The {name}")
        check_finite(outcome[:, None], [f"The {name}"], labels)
        return cls(outcome, None)

    def where_exact(self, values: Any) -> Any:
        """Return ``values`` unchanged, since every row that is seen shows v itself."""
        return values

    def standardised(self, level: float, scale: float) -> Self:
        """Return a copy that holds (y - level) / scale, and 0 in the rows that are not seen."""
        return replace(self, value=np.where(self.seen, (self.value - level) / scale, 0.0))

    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        """Return the log density of y, plus the log probability of selection given y."""
        error = (self.value - mean) / sd
        # With r = tanh(angle), this is (index + r error) / √(1 − r²).
        index_given_error = index * jnp.cosh(angle) + error * jnp.sinh(angle)
        density = log_density(error) - jnp.log(sd)
        return log_ndtr(self.where_seen(index_given_error, index)) + self.where_seen(density, 0.0)

    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        """Draw the unseen values from their normal, and keep those that are seen."""
        return self.where_seen(current, whole_normal(level, current, mean, sd, relaxed))

    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        """Return y itself, and a standard normal log density for ``free``.

        ``free`` enters nothing else. It is there so that shapes stay fixed.
        """
        return self.value, -(free**2) / 2
