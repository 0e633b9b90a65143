"""A count, whose log rate is the latent value."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jax.scipy.special import gammaln, log_ndtr

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel._utils.pytrees import pytree
from spsel.families.base import Following, Latent, Observation
from spsel.families.exact import Exact
from spsel.families.normal.draws import whole_normal
from spsel.families.normal.moments import log_density
from spsel.families.normal.windows import Window

# The trapezoid rule in t, for nodes at sinh(t) curvatures from the mode: dense at the peak, and
# reaching far into the long left tail of a small count.
_STEPS = np.linspace(-2.0, 2.0, 33)
_NODES, _WEIGHTS = 3 * np.sinh(_STEPS), 3 * np.cosh(_STEPS) * (_STEPS[1] - _STEPS[0])
_LOGISTIC = 0.58  # the scale of the logistic that is nearest a standard normal


@pytree
class Poisson(Observation):
    """y ~ Poisson(exp(v + shift))."""

    shift: Any

    family, noun = "poisson", "a count outcome"
    is_discrete = is_noisy = True

    @classmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> Observation:
        counts = Exact.read(values, name, labels).value
        for fault, rows in ("negative", counts < 0), ("fractional", counts % 1 != 0):
            if rows.any():
                raise InputError(
                    f"The {name} is {fault} in {counted(int(rows.sum()), 'row')} (index "
                    f"{listing(labels[rows])}), but family='poisson' needs counts. Correct those "
                    "values, or for an amount with a mass at 0 use family=spsel.Censored(lower=0)."
                )
        return cls(counts, None, 0 * counts)

    def guess(self) -> np.ndarray:
        return np.log(self.value + 0.5) - self.shift

    def open_ends(self) -> np.ndarray:
        return np.array([self.value == 0, self.value < 0])

    def level_and_scale(self) -> tuple[float, float]:
        return float(np.log(self.value[self.seen].mean())), 1.0

    def standardised(self, level: float, scale: float) -> Self:
        return replace(self, shift=self.seen * (self.shift + level))

    def _log_mass(self, v: Array) -> Array:
        """Less the log of y!."""
        return self.value * (v + self.shift) - jnp.exp(jnp.minimum(v + self.shift, 100))

    def _peak(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The mode of v given the count, and the s.d. that its curvature implies.

        With w = sd² × the rate, w + log w is known. Newton's method in log w falls to the root.
        """
        known = mean + self.shift + sd**2 * self.value + 2 * jnp.log(sd)
        log_w = jnp.where(known > 1, jnp.log(jnp.maximum(known, 1)), known)
        for _ in range(4):
            log_w = lax.stop_gradient(log_w)  # at the root, the last step gives the derivative
            log_w -= (jnp.exp(log_w) + log_w - known) / (jnp.exp(log_w) + 1)
        return log_w - 2 * jnp.log(sd) - self.shift, sd / jnp.sqrt(1 + jnp.exp(log_w))

    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        """By quadrature over the outcome's standardised error, laid about the integrand's mode."""
        level, slope = index * jnp.cosh(angle), jnp.sinh(angle)

        def nodes(mean: Array, sd: Array, level: Array, slope: Array) -> tuple[Array, Array]:
            mode, width = self._peak(mean, sd)
            start = error = (mode - mean) / sd
            precision = curvature = (sd / width) ** 2
            for _ in range(3):  # selection moves the mode, and narrows the peak
                own = Window(1.0, level + slope * error)
                curvature = precision + slope**2 * jnp.clip(own.narrowing(), 0, 1)
                error += (slope * own.mean() - precision * (error - start)) / curvature
            width = (curvature * precision) ** -0.25
            return error[None] + _NODES[:, None] * width[None], _WEIGHTS[:, None] * width[None]

        errors, weights = nodes(*lax.stop_gradient((mean, sd, level, slope)))
        # The nodes stay where they are in v, so that a large count's sharp peak does not move.
        v = lax.stop_gradient(mean + sd * errors)
        errors = (v - mean) / sd
        terms = self._log_mass(v) + log_density(errors) + log_ndtr(level + slope * errors)
        total = jax.nn.logsumexp(terms + jnp.log(weights), axis=0) - gammaln(self.value + 1)
        return self.where_seen(total + jnp.log(lax.stop_gradient(sd) / sd), log_ndtr(index))

    def start(self, uniform: Array) -> Array:
        return jnp.log(self.value + 0.2 + 0.6 * uniform) - self.shift

    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        """Metropolis-Hastings from a logistic at the mode, or by reflection through the mode.

        The level's later digits are a second uniform, which decides acceptance.
        """
        mode, width = self._peak(mean * sd, sd)
        before, fresh = (current - mode) / (_LOGISTIC * width), 0.3 if relaxed else 1.0
        own = jnp.clip(level / fresh, 1e-12, 1 - 1e-12)
        after = jnp.where(level < fresh, jnp.log(own / (1 - own)), -before)

        def weight(x: Array) -> Array:
            v = mode + _LOGISTIC * width * x
            return self._log_mass(v) - (v / sd - mean) ** 2 / 2 + x + 2 * jax.nn.softplus(-x)

        taken = level * 2.0**26 % 1 < jnp.exp(weight(after) - weight(before))
        drawn = jnp.where(taken, mode + _LOGISTIC * width * after, current)
        return self.where_seen(drawn, whole_normal(level, current, mean, sd, relaxed))

    def following(self, latent: Array, mean: Array, sd: Array) -> Following:
        mode, width = self._peak(mean, sd)
        standard = (latent - mode) / width

        def follow(mean: Array, sd: Array) -> tuple[Array, Array]:
            mode, width = self._peak(mean, sd)
            value = mode + width * standard
            return value, self._log_mass(value) + jnp.log(width)

        return follow

    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        v = self.start(jnp.asarray(0.5)) + free / jnp.sqrt(self.value + 1)
        return v, self._log_mass(v)

    def expected(self, latent: Latent, measure: int) -> Array:
        return jnp.exp(latent.mean + latent.variance / 2)

    def beyond(self, latent: Latent, measure: int, index: Array) -> Array:
        ratio = jnp.exp(log_ndtr(index + latent.loading) - log_ndtr(index))
        return self.expected(latent, measure) * ratio
