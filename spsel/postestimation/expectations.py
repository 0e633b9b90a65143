"""The model's expectations, row by row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from spsel.algebra.filters import Filter
from spsel.families.base import Latent, Observation
from spsel.families.normal.windows import Window
from spsel.postestimation.expansion import Diagonals, Path

Values = Array | np.ndarray


class Response(NamedTuple):
    """Something to predict."""

    # "probability", "outcome", "given", "potential", "counterfactual", "linear" or "or zero"
    kind: str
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
    levels: Values  # (views, 2, groupings, rows) places among its effects: around, and the row's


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
    # For each endogenous regressor, its correlations with the earlier equations' errors, and the
    # parts of those covariances that do not spread.
    correlations: list
    shared: list
    effects: list


class Endogenous(NamedTuple):
    """An endogenous regressor's equation, on the data as they were fitted."""

    regressors: Regressors
    values: np.ndarray  # (rows,)
    is_known: np.ndarray  # (rows,) where it has a residual


class Setting(NamedTuple):
    scenario: Scenario
    diagonals: Diagonals
    endogenous: tuple[Endogenous, ...]
    paths: tuple[np.ndarray, ...]  # by equation, (m,) the `Path` of each spread column
    echoed: tuple[np.ndarray, ...]  # and (c,) the places of those with a W() term
    # For fixed effects under a lag: the filter, and its order of the rows.
    spreading: tuple[tuple[Filter, Values] | None, ...]
    noise: tuple[np.ndarray | None, ...]  # (levels,) see `level_noise`, as a share of sigma²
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
    indices: tuple[Array, ...]  # of those arms: their means with no correction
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
            return self.in_own_state([self.indices[min(j, len(self.arms) - 1)] for j in states])
        if kind == "or zero":
            return sum(self.probability(j) * self.given(j, j, measure) for j in states[1:])  # type: ignore[return-value]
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


def rows_of(theta: Array, setting: Setting) -> RowDistribution:
    """In each view, given a row's residuals in the equations of any endogenous regressors."""
    diagonals = setting.diagonals
    site = diagonals.site
    count = len(setting.scenario)
    at: Quantities = ravel_pytree(setting.shapes)[1](theta)
    weights = [
        basis.weights(at.rho[e], diagonals.own[e].shape[-1])
        for e, basis in enumerate(diagonals.bases)
    ]

    def in_levels(by_level: Values, side: Regressors) -> Array:
        """(2, views, rows): the sums over the levels around a row, and over its own."""
        return jnp.append(by_level, 0.0)[side.levels.astype(int)].sum(axis=2).swapaxes(0, 1)

    def index(e: int, side: Regressors) -> Array:
        """(states, views, rows)"""
        weight = weights[e]
        slopes, rest = jnp.split(at.coefs[e], side.local.shape[-1:])
        returning = (diagonals.own[e] @ weight)[site]
        total = side.local @ slopes + (side.own * returning[:, setting.paths[e]]) @ rest
        if side.echo.shape[-2]:
            total += side.echo @ weight @ rest[setting.echoed[e]]
        total = total.swapaxes(0, 1) + side.spread @ weight @ rest
        around, own = in_levels(at.effects[e], side)
        if (spreading := setting.spreading[e]) is None:
            return total + own
        operator, order = spreading
        solved = operator.solve(at.rho[e] * diagonals.bases[e].radius, around.T[order])
        return (
            total + around.at[:, order].set(solved.T) + returning[:, Path.SPREAD] * (own - around)
        )

    def by_row(whole: Array, parts: Array, e: int, j: int) -> Array:
        """A covariance of two errors, given the group effects' part and any local units'."""

        def at_rho(terms: Values) -> Array:
            return jnp.asarray(terms) @ weights[j] @ weights[e]

        if (e, j) not in diagonals.products:
            return whole
        of_groups = at_rho(diagonals.of_groups[e, j]) if (e, j) in diagonals.of_groups else 1.0
        spreading = (whole - parts.sum()) * at_rho(diagonals.products[e, j])[site]
        return (spreading + parts[0] * of_groups + parts[1:].sum())[None]

    cov = {(0, 0): by_row(at.tau[0], at.local[0][0], 0, 0)}
    for e in range(1, count):
        cov[e, 0] = by_row(at.tau[e], at.local[e][1], e, 0)
        cov[e, e] = by_row(at.sigma[e] ** 2, at.local[e][0], e, e)
    residuals = {}
    for r, regressor in enumerate(setting.endogenous):
        e = count + r
        residuals[e] = regressor.values - index(e, regressor.regressors)[0], regressor.is_known
        cov[e, e] = by_row(at.sigma[e] ** 2, at.local[e][0], e, e)
        for j in range(e):
            whole = at.correlations[r][j] * at.sigma[e] * at.sigma[j]
            cov[e, j] = by_row(whole, at.shared[r][j], e, j)
    errors, cov = _given_residuals(cov, residuals)

    sd = jnp.sqrt(cov[0, 0])
    arms = []
    indices = []
    for e, side in enumerate(setting.scenario[1:], 1):
        correction = errors[e]
        if (noise := setting.noise[e]) is not None:
            correction -= at.sigma[e] ** 2 * in_levels(noise, side)[1] / 2
        for by_state in index(e, side):
            indices.append(by_state)
            arms.append(Latent(by_state + correction, cov[e, e], cov[e, 0] / sd, at.cuts[e]))
    propensity = index(0, setting.scenario[0])[0] + errors[0]
    # A fit without selection has no cuts. Its tau is 0, so any that leave room between them serve.
    cuts = at.cuts[0] if at.coefs[0].size or at.effects[0].size else jnp.arange(at.cuts[0].size)
    return RowDistribution(propensity, sd, cuts, tuple(arms), tuple(indices), setting)


def _given_residuals(
    cov: dict[tuple[int, int], Array], residuals: dict[int, tuple[Array, np.ndarray]]
) -> tuple[dict[int, Array | float], dict[tuple[int, int], Array]]:
    """The means and covariances of normal errors, given the last ones where they are known."""
    means: dict[int, Array | float] = {e: 0.0 for e, _ in cov}
    for last, (residual, is_known) in reversed(residuals.items()):
        surprise = jnp.where(is_known, residual - means[last], 0.0)
        gains = [is_known * cov[last, j] / cov[last, last] for j in range(last)]
        means = {j: means[j] + gains[j] * surprise for j in range(last)}
        cov = {(e, j): x - gains[e] * cov[last, j] for (e, j), x in cov.items() if e < last}
    return means, cov


def responses(theta: Array, setting: Setting, on: tuple[Response, ...]) -> Array:
    """(on, views, rows)"""
    rows = rows_of(theta, setting)
    return jnp.stack(jnp.broadcast_arrays(*map(rows.response, on)))


def unexplained(theta: Array, setting: Setting) -> Array:
    """(rows,): the variance of each row's outcome given its state, as a share of its sigma²."""
    rows = rows_of(theta, setting)
    sigmas = ravel_pytree(setting.shapes)[1](theta).sigma[1 : len(setting.scenario)]
    shares = []
    for j in range(len(rows.cuts) + 1):
        arm = rows.arm(j)
        narrowing = jnp.where(setting.is_given, 0.0, rows.window(j).narrowing())
        sigma = sigmas[min(j, len(sigmas) - 1)]
        shares.append((arm.variance - arm.loading**2 * narrowing) / sigma**2)
    return rows.in_own_state(shares)[0]
