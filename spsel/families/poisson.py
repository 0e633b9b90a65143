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
from spsel.families.normal.moments import log_density, unfused
from spsel.families.normal.step_rule import step_rule
from spsel.families.normal.tails import quick_log_cdf
from spsel.families.normal.windows import Window
from spsel.families.row_law import LatentOutcome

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

        # The nodes are laid at these values, and are not differentiated through the rule.
        laid_mean, laid_sd, laid_slope = lax.stop_gradient((mean, sd, slope))
        mode, width = self._peak(laid_mean, laid_sd)
        centre = _mode_with_selection(
            (mode - laid_mean) / laid_sd, width / laid_sd, lax.stop_gradient(intercept), laid_slope
        )
        z = lax.stop_gradient(intercept) + laid_slope * centre
        distances, weights = step_rule(width / laid_sd, z, laid_slope)
        errors, weights = unfused((centre[None] + distances, weights))
        v = laid_mean[None] + laid_sd[None] * errors

        # As the mean and s.d. change, the nodes move as the peak does: hardly at all in v for a
        # large count, and hardly at all in the error for a small s.d. Derivatives then keep their
        # digits. The peak follows this share of a change in the mean.
        share = (width / laid_sd) ** 2
        by_row = jnp.stack([mean - laid_mean, sd - laid_sd, share, (1 - share) / sd])
        in_mean, in_sd, v_per_change, error_per_change = unfused(by_row)[:, None]
        change = in_mean + in_sd * errors
        v += v_per_change * change
        errors -= error_per_change * change
        log_jacobian = jnp.log1p(-(1 - share) * (sd - laid_sd) / sd)  # 0, but it has a derivative

        # The count's log probability is taken less its height, so a large one keeps its digits.
        count = jnp.maximum(self.value, 1)
        log_count, shift = unfused(jnp.stack([jnp.log(count), self.shift]))
        excess = jnp.minimum(v + (shift - log_count)[None], 100)
        log_mass = self.value[None] * excess - count[None] * jnp.expm1(excess)
        height = self.value * log_count - count - gammaln(self.value + 1)

        intercept, slope = unfused(jnp.stack([intercept, slope]))
        selected = quick_log_cdf(intercept[None] + slope[None] * errors)
        terms = unfused(log_mass + log_density(errors) + selected)
        largest = lax.stop_gradient(terms.max(axis=0))
        total = largest + jnp.log(jnp.sum(weights * jnp.exp(terms - largest[None]), axis=0))
        return self.where_seen(total + height + log_jacobian, log_ndtr(index))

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


def _mode_with_selection(mode: Array, width: Array, intercept: Array, slope: Array) -> Array:
    """Return the mode in u of a normal peak of this ``mode`` and ``width``, times Φ(z).

    Here z = intercept + slope × u. Newton's method finds it from the peak's own mode.
    """

    def step(_: Array, u: Array) -> Array:
        # The window's mean is the slope of log Φ, and its narrowing minus the second derivative.
        selection = Window(1.0, intercept + slope * u)
        curvature = width**-2 + slope**2 * jnp.clip(selection.narrowing(), 0, 1)
        return u + (slope * selection.mean() - (u - mode) / width**2) / curvature

    return lax.fori_loop(0, 3, step, mode)
