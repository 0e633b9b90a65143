"""The model's expectations, row by row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from spsel.algebra.filters import Filter
from spsel.gaussian.windows import Window
from spsel.observations.base import Latent, Observation
from spsel.postestimation.expansion import Diagonals

Values = Array | np.ndarray


class Response(NamedTuple):
    """Something to predict."""

    kind: str  # "probability", "outcome", "given", "potential", "counterfactual" or "linear"
    state: int | None = None  # None for the row's own, where one is needed
    measure: int = 0  # of the observation


class Regressors(NamedTuple):
    """One equation's, when each row in turn departs from the data around it.

    Views are different data. States are the row's own treatment: each level, or one for all. An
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


class Quantities(NamedTuple):
    """What a prediction depends on, in the user's units. Below, ``theta`` is this made flat."""

    coefs: list
    cuts: list  # a binary left side has one, which is 0
    rho: list
    tau: list  # 1 for selection
    sigma: list
    local: list  # for each equation, parts of its variance that do not spread, then of its tau
    effects: list


class Placed(NamedTuple):
    """An equation's fixed effects on the rows."""

    codes: Values  # (groupings, rows) into its effects; one beyond them for a level that has none
    spreading: tuple[Filter, Values] | None  # under a lag: the filter, and its order of the rows


class Setting(NamedTuple):
    scenario: Scenario
    diagonals: Diagonals
    is_mean: tuple[np.ndarray, ...]  # by equation, (m,) whether a spread column is a unit mean
    paths: tuple[np.ndarray, ...]  # (m,) the `Path` of each
    echoed: tuple[np.ndarray, ...]  # and (c,) the places of those with a W() term
    placed: tuple[Placed, ...]
    shapes: Quantities  # of zeros
    observation: Observation
    state: np.ndarray
    is_given: np.ndarray  # (rows,) where the state is no choice, or the fit takes it as given


class RowDistribution(NamedTuple):
    """Each row's selection and outcomes. Arrays are (views or 1, rows)."""

    propensity: Array  # the latent variable's mean
    sd: Array
    cuts: Array
    arms: tuple[Latent, ...]  # the outcome in each state; one for all; or none, in a probit
    setting: Setting

    def window(self, state: int) -> Window:
        ends = [(cut - self.propensity) / self.sd for cut in self.cuts[max(state - 1, 0) :][:2]]
        if state in (0, len(self.cuts)):
            return Window(1.0, -ends[0]) if state else Window(-1.0, ends[0])
        return Window.between(*ends)

    def probability(self, state: int) -> Array:
        return jnp.exp(self.window(state).log_probability())

    def arm(self, state: int) -> Latent:
        return self.arms[min(state, len(self.arms) - 1)]

    def expected(self, arm: int, measure: int) -> Array:
        """The outcome that a row would have in the state ``arm``, whatever it chooses."""
        return self.setting.observation.expected(self.arm(arm), measure)

    def given(self, arm: int, state: int, measure: int) -> Array:
        """The same, given that it chooses ``state``."""
        window, own = self.window(state), self.arm(arm)
        own = own._replace(loading=window.sign * own.loading)
        return window.average(lambda index: self.setting.observation.beyond(own, measure, index))

    def at_margin(self, arm: int, resistance: Array, measure: int) -> Array:
        """The same, given that the standardised selection error is minus ``resistance``."""
        mean, variance, loading, cuts = self.arm(arm)
        variance = jnp.maximum(variance - loading**2, 1e-10 * variance)
        own = Latent(mean - loading * resistance, variance, 0 * loading, cuts)
        return self.setting.observation.expected(own, measure)

    def in_own_state(self, by_state: list[Array]) -> Array:
        return jnp.select([self.setting.state == j for j in range(len(by_state))], by_state)

    def response(self, which: Response) -> Array:
        (kind, state, measure), states = which, range(len(self.cuts) + 1)
        if kind == "probability":
            return self.probability(int(state or 0))
        if kind == "linear":
            return self.in_own_state([self.arm(j).mean for j in states])
        if kind == "counterfactual":
            return self.in_own_state([self.given(1 - j, j, measure) for j in states])
        if kind == "given":
            own = [self.given(j, j, measure) for j in (states if state is None else [state])]
            return self.in_own_state(own) if state is None else own[0]
        if kind == "potential" or len(self.arms) == 1:
            return self.expected(int(state or 0), measure)
        gains = {j: self.given(j, j, measure) - self.given(0, j, measure) for j in states[1:]}
        chosen = self.expected(0, measure) + sum(self.probability(j) * gains[j] for j in gains)
        known = self.in_own_state([self.expected(j, measure) for j in states])
        return jnp.where(self.setting.is_given, known, chosen)


def rows_of(theta: Array, setting: Setting, within: bool = False) -> RowDistribution:
    """In each view. ``within`` puts before them the first once more, with its unit means held."""
    diagonals, site, count = setting.diagonals, setting.diagonals.site, len(setting.scenario)
    at: Quantities = ravel_pytree(setting.shapes)[1](theta)
    weights = [
        basis.weights(at.rho[e], diagonals.own[e].shape[-1])
        for e, basis in enumerate(diagonals.bases)
    ]

    def offset(e: int) -> Array:
        codes, spreading = setting.placed[e]
        found = jnp.append(at.effects[e], 0.0)[codes].sum(0)
        if spreading is None:
            return found
        operator, order = spreading
        return found.at[order].set(
            operator.solve(at.rho[e] * diagonals.bases[e].radius, found[order])
        )

    def mean(e: int) -> Array:
        """(states, views, rows)"""
        side, weight = setting.scenario[e], weights[e]
        slopes, rest = jnp.split(at.coefs[e], side.local.shape[-1:])
        moving = jnp.stack([jnp.where(setting.is_mean[e], 0.0, rest)] * within + [rest], axis=1)
        returning = (diagonals.own[e] @ weight)[site][:, setting.paths[e]]
        departure = (side.own * returning) @ moving
        if side.echo.shape[-2]:
            departure += side.echo @ weight @ moving[setting.echoed[e]]
        spread = (side.spread @ weight @ rest)[:, None, :, None] + departure
        total = (side.local @ slopes)[..., None] + spread
        views = jnp.concatenate([total[:1, ..., 0], total[..., 1]]) if within else total[..., 0]
        return views.swapaxes(0, 1) + offset(e)

    def by_row(whole: Array, local: Array, terms: Array | None, left: int, right: int) -> Array:
        spread = 1.0 if terms is None else (terms @ weights[right] @ weights[left])[site][None]
        return local.sum() + (whole - local.sum()) * spread

    sd, arms = jnp.sqrt(by_row(at.tau[0], at.local[0][0], diagonals.covariance[0], 0, 0)), []
    for e in range(1, count):
        loading = by_row(at.tau[e], at.local[e][1], diagonals.covariance[e], e, 0) / sd
        variance = by_row(at.sigma[e] ** 2, at.local[e][0], diagonals.variance[e], e, e)
        arms += [Latent(by_state, variance, loading, at.cuts[e]) for by_state in mean(e)]
    return RowDistribution(mean(0)[0], sd, at.cuts[0], tuple(arms), setting)


def responses(
    theta: Array, setting: Setting, on: tuple[Response, ...], within: bool = False
) -> Array:
    """(on, views, rows)"""
    rows = rows_of(theta, setting, within)
    return jnp.stack(jnp.broadcast_arrays(*map(rows.response, on)))
