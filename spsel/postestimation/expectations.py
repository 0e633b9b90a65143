"""The model's expectations, row by row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr

from spsel.gaussian.moments import bivariate_cdf, correction, normal_cdf
from spsel.postestimation.expansion import Diagonals

RESPONSES = ("probability", "outcome", "outcome_selected", "outcome_unselected", "linear")
POTENTIAL = ("outcome_0", "outcome_1", "counterfactual")
Values = Array | np.ndarray
_EDGE = 1 - 1e-10  # of a row's correlation with selection
_FAR = 20.0  # standard deviations, beyond which a probability's square would underflow


class Regressors(NamedTuple):
    """One equation's, when each row in turn departs from the data around it.

    Views are different data. States are the row's own treatment: 0 and 1, or one for both. An
    equation that the fit lacks has no columns.
    """

    local: Values  # (views, states, rows, k) the columns that act on their own row
    spread: Values  # (views, rows, m, size) the expansion of R times the others, at rest
    own: Values  # (views, states, rows, m) what the departure adds to those in the row itself
    echo: Values  # (views, states, rows, c, size) what comes back by others' W() terms


Scenario = tuple[Regressors, ...]  # selection, then the outcomes


def stacked(*scenarios: Scenario) -> Scenario:
    """All their views in turn."""
    return jax.device_put(jax.tree.map(lambda *views: np.concatenate(views), *scenarios))


class Theta(NamedTuple):
    """What a prediction depends on, in the user's units. Below, ``theta`` is this made flat."""

    coefs: list[Array]
    rho: Array  # (equations,)
    tau: Array  # (outcomes,)


class Setting(NamedTuple):
    scenario: Scenario
    diagonals: Diagonals
    is_mean: tuple[np.ndarray, ...]  # by equation, (m,) whether a spread column is a unit mean
    echoed: tuple[np.ndarray, ...]  # and (c,) the places of those with a W() term
    selected: np.ndarray
    state: np.ndarray | None  # the indicator, in a fit that takes it as given


class Arm(NamedTuple):
    """The outcome that a row would have in one state. Arrays are (views or 1, rows)."""

    mean: Array
    covariance: Array  # with the selection error
    variance: Array | None  # of a binary outcome's error


class Rows(NamedTuple):
    """Each row's joint distribution of selection and its outcomes."""

    propensity: Array  # the latent variable's mean
    variance: Array
    arms: tuple[Arm, ...]  # untreated and treated; one for both; or none, in a probit
    state: Array | None

    @property
    def z(self) -> Array:
        return self.propensity / jnp.sqrt(self.variance)

    @property
    def probability(self) -> Array:
        return ndtr(self.z) if self.state is None else self.state

    def expected(self, arm: Arm) -> Array:
        """Whatever the row's state."""
        return arm.mean if arm.variance is None else normal_cdf(self._standard(arm)[0])

    def given(self, arm: Arm, sign: Array | float) -> Array:
        """Given the row's state, with ``sign`` as 2s - 1."""
        if arm.variance is None:
            return arm.mean + arm.covariance * correction(self.propensity, self.variance, sign)
        (a, r), z = self._standard(arm), jnp.clip(sign * self.z, -_FAR, _FAR)
        both = bivariate_cdf(*jnp.broadcast_arrays(a, z, sign * r))
        return jnp.clip(both / normal_cdf(z), 0.0, 1.0)

    def at_margin(self, arm: Arm, resistance: Array) -> Array:
        """Given that the standardised selection error is minus ``resistance``."""
        if arm.variance is None:
            return arm.mean - arm.covariance / jnp.sqrt(self.variance) * resistance
        a, r = self._standard(arm)
        return normal_cdf((a - r * resistance) / jnp.sqrt(1 - r**2))

    def outcome(self) -> Array:
        """Of the state that the row chooses."""
        if len(self.arms) == 1:
            return self.expected(self.arms[0])
        untreated, treated = self.arms
        if untreated.variance is None and untreated.covariance is treated.covariance:
            low, high = untreated.mean, treated.mean  # one error serves both, and averages out
        else:
            low, high = self.given(untreated, -1.0), self.given(treated, 1.0)
        return low + self.probability * (high - low)

    def _standard(self, arm: Arm) -> tuple[Array, Array]:
        """A binary outcome's standardised mean, and its correlation with selection."""
        assert arm.variance is not None
        r = arm.covariance / jnp.sqrt(arm.variance * self.variance)
        return arm.mean / jnp.sqrt(arm.variance), jnp.clip(r, -_EDGE, _EDGE)


def rows_of(theta: Array, setting: Setting, within: bool = False) -> Rows:
    """In each view. ``within`` puts before them the first once more, with its unit means held."""
    diagonals, site, count = setting.diagonals, setting.diagonals.site, len(setting.scenario)
    sizes = [jnp.zeros(side.local.shape[-1] + side.own.shape[-1]) for side in setting.scenario]
    coefs, rho, tau = ravel_pytree(Theta(sizes, jnp.zeros(count), jnp.zeros(count - 1)))[1](theta)
    weights = [
        basis.weights(rho[e], diagonals.own[e].shape[-1]) for e, basis in enumerate(diagonals.bases)
    ]

    def mean(e: int) -> Array:
        """(states, views, rows)"""
        side, weight = setting.scenario[e], weights[e]
        slopes, rest = jnp.split(coefs[e], side.local.shape[-1:])
        moving = jnp.stack([jnp.where(setting.is_mean[e], 0.0, rest)] * within + [rest], axis=1)
        departure = (diagonals.own[e] @ weight)[site][None, None, :, None] * (side.own @ moving)
        if side.echo.shape[-2]:
            departure += side.echo @ weight @ moving[setting.echoed[e]]
        spread = (side.spread @ weight @ rest)[:, None, :, None] + departure
        total = (side.local @ slopes)[..., None] + spread
        views = jnp.concatenate([total[:1, ..., 0], total[..., 1]]) if within else total[..., 0]
        return views.swapaxes(0, 1)

    def diagonal(terms: Array, left: int, right: int) -> Array:
        return (terms @ weights[right] @ weights[left])[site][None]

    means, arms = [mean(e) for e in range(count)], []
    for e in range(1, count):
        covariance = tau[e - 1] * diagonal(diagonals.covariance[e], e, 0)
        variance = None if (terms := diagonals.variance[e]) is None else diagonal(terms, e, e)
        arms += [Arm(by_state, covariance, variance) for by_state in means[e]]
    state = None if setting.state is None else jnp.asarray(setting.state)[None]
    return Rows(means[0][0], diagonal(diagonals.covariance[0], 0, 0), tuple(arms), state)


def responses(theta: Array, setting: Setting, on: tuple[str, ...], within: bool = False) -> Array:
    """The responses, (on, views, rows)."""
    rows, selected = rows_of(theta, setting, within), setting.selected[None]
    arms = rows.arms
    formulas = {
        "probability": lambda: rows.probability,
        "outcome": rows.outcome,
        "outcome_selected": lambda: rows.given(arms[-1], 1.0),
        "outcome_unselected": lambda: rows.given(arms[0], -1.0),
        "linear": lambda: jnp.where(selected, arms[-1].mean, arms[0].mean),
        "outcome_0": lambda: rows.expected(arms[0]),
        "outcome_1": lambda: rows.expected(arms[-1]),
        "counterfactual": lambda: jnp.where(
            selected, rows.given(arms[0], 1.0), rows.given(arms[-1], -1.0)
        ),
    }
    return jnp.stack([formulas[name]() for name in on])
