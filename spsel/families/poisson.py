"""A count y, whose log rate is a normal *latent value* v.

A row is *seen* if its y is recorded. The *host* holds NumPy arrays, and the *device* holds JAX
arrays in which v is centred. In `read`, messages call the variable ``name``, and its rows by their
``labels``. `constrain` maps the real numbers ``free``, which NUTS samples, to values of v that the
data allow. A `LatentOutcome` is the normal law of each row's v. Its *loading* is the covariance of
v with selection's standardised error. A ``measure`` picks one of an outcome's predicted quantities,
and a count has only one.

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
from jax import Array, lax
from jax.scipy.special import gammaln, log_ndtr

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted, listing
from spsel._utils.pytrees import pytree
from spsel.families.base import Following, Observation, Shows
from spsel.families.exact import Exact
from spsel.families.normal.draws import whole_normal
from spsel.families.normal.moments import log_density
from spsel.families.normal.windows import Window
from spsel.families.row_law import LatentOutcome

# The trapezoid rule in t, for nodes at 3 sinh(t) widths from the mode: dense at the peak, and
# reaching far into the long left tail of a small count.
_STEPS = np.linspace(-2.0, 2.0, 33)
_NODES = 3 * np.sinh(_STEPS)
_WEIGHTS = 3 * np.cosh(_STEPS) * (_STEPS[1] - _STEPS[0])
_LOGISTIC = 0.58  # the scale of the logistic that is nearest a standard normal


@pytree
class Poisson(Observation):
    """A count y ~ Poisson(exp(v + shift)), for the latent value v."""

    shift: Any  # (rows,) 0 on the host; on the device, the level that was taken from v

    family = "poisson"
    noun = "a count outcome"
    shows = Shows.COUNT

    @classmethod
    def read(cls, values: Any, name: str, labels: pd.Index, family: Any = None) -> Observation:
        """Read ``values``, which must be whole numbers that are not negative."""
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
        """Return a rough value of v in each row, from the log of the count plus a half."""
        return np.log(self.value + 0.5) - self.shift

    def open_ends(self) -> np.ndarray:
        """Mark the zeros, which fit best at v = -∞. No count fits best at +∞."""
        return np.array([self.value == 0, self.value < 0])

    def level_and_scale(self) -> tuple[float, float]:
        """Return what the device subtracts from v, the log of the mean count, and a scale of 1."""
        return float(np.log(self.value[self.seen].mean())), 1.0

    def standardised(self, level: float, scale: float) -> Self:
        """Return a copy whose latent value is v - ``level``. The ``scale`` is always 1."""
        return replace(self, shift=self.seen * (self.shift + level))

    def _log_mass(self, v: Array) -> Array:
        """Return the log probability of the count given v, without its term -log y!."""
        return self.value * (v + self.shift) - jnp.exp(jnp.minimum(v + self.shift, 100))

    def _peak(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Return the mode of v ~ N(mean, sd²) given the count, and the s.d. its curvature implies.

        With w = sd² × the rate at the mode, w + log w is known. Newton's method in log w falls to
        the root.
        """
        known = mean + self.shift + sd**2 * self.value + 2 * jnp.log(sd)
        log_w = jnp.where(known > 1, jnp.log(jnp.maximum(known, 1)), known)
        for _ in range(4):
            log_w = lax.stop_gradient(log_w)  # at the root, the last step gives the derivative
            log_w -= (jnp.exp(log_w) + log_w - known) / (jnp.exp(log_w) + 1)

        mode = log_w - 2 * jnp.log(sd) - self.shift
        width = sd / jnp.sqrt(1 + jnp.exp(log_w))
        return mode, width

    def log_probability(self, mean: Array, sd: Array, index: Array, angle: Array) -> Array:
        """Return the log probability of the count together with selection.

        It is a quadrature over the outcome's standardised error, laid about the integrand's mode.
        Given that error, selection has the probability Φ(intercept + slope × error).
        """
        intercept = index * jnp.cosh(angle)
        slope = jnp.sinh(angle)

        def nodes(mean: Array, sd: Array, intercept: Array, slope: Array) -> tuple[Array, Array]:
            """Return the errors at the nodes, and their weights, each of shape (nodes, rows)."""
            mode, width = self._peak(mean, sd)
            start = error = (mode - mean) / sd
            precision = curvature = (sd / width) ** 2
            # Newton steps: selection moves the mode, and narrows the peak. The window's mean is
            # the slope of log Φ, and its narrowing is minus the second derivative.
            for _ in range(3):
                selection = Window(1.0, intercept + slope * error)
                curvature = precision + slope**2 * jnp.clip(selection.narrowing(), 0, 1)
                error += (slope * selection.mean() - precision * (error - start)) / curvature
            spread = (curvature * precision) ** -0.25
            return error[None] + _NODES[:, None] * spread[None], _WEIGHTS[:, None] * spread[None]

        errors, weights = nodes(*lax.stop_gradient((mean, sd, intercept, slope)))
        # The nodes stay where they are in v, so that a large count's sharp peak does not move.
        v = lax.stop_gradient(mean + sd * errors)
        errors = (v - mean) / sd

        terms = self._log_mass(v) + log_density(errors) + log_ndtr(intercept + slope * errors)
        total = jax.nn.logsumexp(terms + jnp.log(weights), axis=0) - gammaln(self.value + 1)
        log_jacobian = jnp.log(lax.stop_gradient(sd) / sd)  # 0, but it has a derivative
        return self.where_seen(total + log_jacobian, log_ndtr(index))

    def start(self, uniform: Array) -> Array:
        """Return a chain's first v, near the log count. ``uniform`` makes the chains differ."""
        return jnp.log(self.value + 0.2 + 0.6 * uniform) - self.shift

    def draw(self, level: Array, current: Array, mean: Array, sd: Array, relaxed: bool) -> Array:
        """Move v by Metropolis-Hastings where the count is seen, and draw it elsewhere.

        The proposal is a fresh draw from a logistic at the mode. If ``relaxed``, seven in ten are
        instead the reflection of ``current`` through the mode. The later digits of ``level`` are
        a second uniform, which decides acceptance.
        """
        mode, width = self._peak(mean * sd, sd)
        before = (current - mode) / (_LOGISTIC * width)
        fresh_share = 0.3 if relaxed else 1.0
        uniform = jnp.clip(level / fresh_share, 1e-12, 1 - 1e-12)
        after = jnp.where(level < fresh_share, jnp.log(uniform / (1 - uniform)), -before)

        def log_weight(x: Array) -> Array:
            """Return the log of the target's density over the logistic's, at the standardised x."""
            v = mode + _LOGISTIC * width * x
            return self._log_mass(v) - (v / sd - mean) ** 2 / 2 + x + 2 * jax.nn.softplus(-x)

        second_uniform = level * 2.0**26 % 1
        taken = second_uniform < jnp.exp(log_weight(after) - log_weight(before))
        drawn = jnp.where(taken, mode + _LOGISTIC * width * after, current)
        return self.where_seen(drawn, whole_normal(level, current, mean, sd, relaxed))

    def following(self, latent: Array, mean: Array, sd: Array) -> Following:
        """Return the rule by which v keeps its standardised distance from its mode.

        The rule maps a new mean and s.d. of v's normal to the new v, and to the log density that
        the count and the map's Jacobian add. At this ``mean`` and ``sd`` it gives ``latent``.
        """
        mode, width = self._peak(mean, sd)
        standard = (latent - mode) / width

        def follow(mean: Array, sd: Array) -> tuple[Array, Array]:
            mode, width = self._peak(mean, sd)
            value = mode + width * standard
            return value, self._log_mass(value) + jnp.log(width)

        return follow

    def constrain(self, free: Array, mean: Array) -> tuple[Array, Array]:
        """Return v, centred and scaled as its count suggests, and the count's log probability.

        That probability lacks its constant term, and ``mean`` is not used.
        """
        v = self.start(jnp.asarray(0.5)) + free / jnp.sqrt(self.value + 1)
        return v, self._log_mass(v)

    def expected(self, latent: LatentOutcome, measure: int) -> Array:
        """Return the mean count, which is the mean of a lognormal rate."""
        return jnp.exp(latent.mean + latent.variance / 2)

    def beyond(self, latent: LatentOutcome, measure: int, index: Array) -> Array:
        """Return the mean count, given that the standardised selection error exceeds -index."""
        ratio = jnp.exp(log_ndtr(index + latent.loading) - log_ndtr(index))
        return self.expected(latent, measure) * ratio
