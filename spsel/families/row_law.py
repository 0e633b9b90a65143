"""The law of a row's latent outcome, given what its indicator says of selection's error.

The outcome is jointly normal with e, selection's standardised error. The indicator confines e to a
`Window`, which shifts the outcome by its loading times the inverse Mills ratio, narrows it, and
skews it. Predictions use this law in JAX, and the checks of a fit use it in NumPy.

The *indicator* is selection's observed left side. The *loading* is the outcome's covariance with e,
and the *cuts* are an ordered outcome's thresholds. A window is the interval -near < sign × e <
-far, where ``sign`` is ±1 and ``far`` is None if that end is open. Its *narrowing* is 1 - Var(e)
within it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from spsel.families.normal.arrays import Rows, namespace
from spsel.families.normal.windows import Window


class LatentOutcome(NamedTuple):
    """The normal law of a row's latent outcome, jointly with selection's standardised error e."""

    mean: Rows
    variance: Rows
    loading: Rows  # the covariance of the outcome with e
    cuts: Rows = ()  # all the cuts of an ordered outcome, including the first

    @property
    def correlation(self) -> Rows:
        """The correlation of the outcome with e, kept just inside ±1."""
        xp = namespace(self.loading)
        return xp.clip(self.loading / xp.sqrt(self.variance), -1 + 1e-10, 1 - 1e-10)

    def mean_within(self, window: Window) -> Rows:
        """Return the outcome's mean, given that e lies in the window."""
        return self.mean + self.loading * window.mean()

    def variance_within(self, window: Window) -> Rows:
        """Return the outcome's variance, given that e lies in the window."""
        return self.variance - self.loading**2 * window.narrowing()

    def turned(self, window: Window) -> "LatentOutcome":
        """Return the law jointly with ``window.sign × e`` in the place of e."""
        return self._replace(loading=window.sign * self.loading)

    def at_error(self, error: Rows) -> "LatentOutcome":
        """Return the law given that e equals ``error``."""
        xp = namespace(self.loading)
        variance = xp.maximum(self.variance - self.loading**2, 1e-10 * self.variance)
        return LatentOutcome(
            self.mean + self.loading * error, variance, 0 * self.loading, self.cuts
        )


def normal_score(
    error: np.ndarray,
    correlation: np.ndarray,
    window: Window,
    own_tail: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Return Φ⁻¹(F(``error``)), for the law F of an outcome's standardised error in e's window.

    The result is standard normal if the model holds. ``correlation`` is that of the error with e.
    The probability of the error's nearer tail is averaged over e in its window, in NumPy.

    What e leaves of the error is normal, unless ``own_tail`` is given. That takes its standardised
    values and a mask, and returns the log of the lower tail in the mask and of the upper elsewhere.
    """
    if own_tail is None and not correlation.any():
        return error
    # This is 1 where the lower tail is the nearer.
    tail_sign = np.where(error < correlation * window.mean(), 1.0, -1.0)
    slope = window.sign * correlation  # on sign × e
    conditional_sd = np.sqrt(1 - correlation**2)

    # The nodes are equally spaced normal scores of sign × e within its window.
    density = 1 if own_tail is None else 3  # a skewed law has a steep side
    nodes = np.linspace(-6, 6, 1 + density * int(np.ceil(12 / conditional_sd.min())))
    log_weights = special.log_softmax(-(nodes**2) / 2)
    log_near = special.log_ndtr(window.near)
    log_far = None if window.far is None else special.log_ndtr(window.far)
    log_tail = np.full(len(error), -np.inf)
    for node, log_weight in zip(nodes, log_weights, strict=True):
        log_level = log_near + special.log_ndtr(node)
        if log_far is not None:
            log_level = np.logaddexp(log_level, log_far + special.log_ndtr(-node))
        signed_error = -special.ndtri_exp(log_level)
        noise = (error - slope * signed_error) / conditional_sd
        if own_tail is None:
            at_node = special.log_ndtr(tail_sign * noise)
        else:
            at_node = own_tail(noise, tail_sign > 0)
        log_tail = np.logaddexp(log_tail, log_weight + at_node)
    return tail_sign * special.ndtri_exp(log_tail)
