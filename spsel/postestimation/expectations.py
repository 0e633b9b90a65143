"""The model's expectations, row by row, as functions of the parameters that JAX can trace.

`rows_of` turns ``theta``, the flat `ModelParameters`, and a `Setting` into each row's joint normal
law of selection and the outcomes. Every prediction and effect is read from that `RowDistribution`.

A state is a level of the selection indicator, and an arm is the outcome in one state. A view is one
version of the data, and several are computed at once. A measure is one of the things that an
outcome's family predicts, such as the probability of one category. Equations are numbered by e and
j, with 0 for selection. R = (I - rho W)⁻¹ comes as ``size`` terms of a series: see `expansion`.

The *selection indicator* is the left side of selection, such as being treated. An *index* is the
mean of a latent variable, and *cuts* are the thresholds that turn that variable into categories.
tau is the covariance of selection's error with an outcome's. A column *spreads* over the network W
if R multiplies it, and is *local* otherwise. Under a *lag*, which is a spatial lag of the left
side, every column spreads. A row *departs* when it takes other data while the other units keep
theirs, which are the data *around* it. A *level* of a grouping, such as one firm, has a fixed
effect.

`Diagonals` holds the series of the diagonals of R, R W and R_e R_j' by *site*, which is a row of W
that several periods may share. A `LatentOutcome` holds an outcome's latent mean, its variance, its
covariance with selection's standardised error, and its cuts. The *device* is where JAX computes.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from spsel.algebra.filters import Filter
from spsel.families.base import Observation
from spsel.families.normal.windows import Window
from spsel.families.row_law import LatentOutcome
from spsel.families.series import LINEAR, Series
from spsel.model.parameters import ModelParameters
from spsel.postestimation.expansion import Diagonals, Path

AnyArray = Array | np.ndarray


class Response(NamedTuple):
    """Something to predict, which is one of these kinds.

    - ``"probability"``: the probability of choosing the ``state``.
    - ``"outcome"``: the expected outcome, without conditioning on a state that the row chooses.
    - ``"given"``: the outcome in the ``state``, given that the row chooses it.
    - ``"potential"``: the outcome in the ``state``, whatever the row chooses.
    - ``"counterfactual"``: the outcome in the other of two states, given the row's own choice.
    - ``"linear"``: the outcome's index in the row's own state, with no correction.
    - ``"or zero"``: the expected outcome, which counts as 0 where the row is not selected.
    """

    kind: str
    state: int | None = None  # None for the row's own, where one is needed
    measure: int = 0  # its place among the observation's measures


class Regressors(NamedTuple):
    """One equation's regressors, when each row in turn departs from the data around it.

    States are the row's own treatment: each level, or one for all. Of the regressors, k act locally
    and m spread, and c of those m hold a W() term. An equation that the fit lacks has no columns.
    """

    local: AnyArray  # (views, states, rows, k) the columns that act on their own row
    spread: AnyArray  # (views, rows, m, size) the terms of R times the others, with no departure
    added: AnyArray  # (views, states, rows, m) what the departure adds to those in the row itself
    echo: AnyArray  # (views, states, rows, c, size) what comes back by others' W() terms
    levels: AnyArray  # (views, 2, groupings, rows) places among its effects: around, and the row's


Scenario = tuple[Regressors, ...]  # selection, then the outcomes


def stacked(*scenarios: Scenario) -> Scenario:
    """Return one scenario, on the device, that has the views of all these in turn.

    A scenario holds the `Regressors` of selection and of each outcome.
    """
    return jax.device_put(jax.tree.map(lambda *views: np.concatenate(views), *scenarios))


class Endogenous(NamedTuple):
    """An endogenous regressor's equation, on the data as they were fitted."""

    regressors: Regressors
    values: np.ndarray  # (rows,)
    is_known: np.ndarray  # (rows,) where it has a residual


class Setting(NamedTuple):
    """All that the expectations need beside the parameters."""

    scenario: Scenario
    diagonals: Diagonals
    endogenous: tuple[Endogenous, ...]
    paths: tuple[np.ndarray, ...]  # by equation, (m,) the `Path` of each spread column
    echoed: tuple[np.ndarray, ...]  # by equation, (c,) the places of those with a W() term
    # By equation, for fixed effects under a lag: the filter, and its order of the rows.
    spreading: tuple[tuple[Filter, AnyArray] | None, ...]
    # By equation, (levels,) the variance of each fitted dummy over sigma²: see `level_noise`.
    noise: tuple[np.ndarray | None, ...]
    shapes: ModelParameters  # zeros by which theta is unpacked: see `quantities.needed_places`
    observation: Observation  # what turns a latent outcome into a prediction
    state: np.ndarray  # (rows,) each row's own state
    is_given: np.ndarray  # (rows,) where the state is no choice, or the fit takes it as given
    period: np.ndarray | None  # (rows,) if each period has its own probit and tau
    series: Series = LINEAR  # the terms of the correction


class RowDistribution(NamedTuple):
    """Each row's joint normal law of selection and outcomes. Arrays are (views or 1, rows)."""

    propensity: Array  # the mean of selection's latent variable
    sd: Array  # its standard deviation
    cuts: Array  # (states - 1,) its thresholds between the states
    arms: tuple[LatentOutcome, ...]  # the outcome in each state; one for all; or none, in a probit
    indices: tuple[Array, ...]  # of those arms: their means with no correction
    setting: Setting
    # Of those arms, if the correction is not linear: its terms' coefficients in each row,
    # (terms, 1, rows or 1). The arms themselves are then independent of selection.
    curves: tuple[Array, ...] = ()

    def window(self, state: int) -> Window:
        """Return the interval of the standardised selection error in which ``state`` is chosen."""
        return Window.of_state(state, self.cuts, self.propensity, self.sd)

    def probability(self, state: int) -> Array:
        """Return the probability that a row chooses ``state``."""
        return jnp.exp(self.window(state).log_probability())

    def arm(self, state: int) -> LatentOutcome:
        """Return the latent outcome in ``state``. A single arm serves all the states."""
        return self.arms[min(state, len(self.arms) - 1)]

    def curve(self, arm: int, terms: Callable[[Series], Iterable[Array]]) -> Array | float:
        """Return a correction that is not linear, given what its series' ``terms`` come to."""
        if not self.curves:
            return 0.0
        coefficients = self.curves[min(arm, len(self.curves) - 1)]
        return sum(map(jnp.multiply, coefficients, terms(self.setting.series)))

    def expected(self, arm: int, measure: int) -> Array:
        """Return the expected outcome in the state ``arm``, whatever a row chooses."""
        return self.setting.observation.expected(self.arm(arm), measure)

    def given(self, arm: int, state: int, measure: int) -> Array:
        """Return the expected outcome in the state ``arm``, given that a row chooses ``state``.

        It averages over the selection errors that lead to ``state``. With ``arm`` equal to
        ``state`` this is the outcome that is seen, and otherwise a counterfactual one.
        """
        window = self.window(state)
        turned = self.arm(arm).turned(window)
        mean = window.average(lambda index: self.setting.observation.beyond(turned, measure, index))
        return mean + self.curve(arm, lambda series: series.means(window))

    def at_margin(self, arm: int, resistance: Array, measure: int) -> Array:
        """Return the expected outcome in the state ``arm``, at one value of selection's error.

        That error, once standardised, is minus ``resistance``.
        """
        mean = self.setting.observation.expected(self.arm(arm).at_error(-resistance), measure)
        return mean + self.curve(arm, lambda series: series.at(-resistance))

    def in_own_state(self, by_state: list[Array]) -> Array:
        """Pick each row's value from the array of the state that it is in."""
        return jnp.select([self.setting.state == j for j in range(len(by_state))], by_state)

    def response(self, which: Response) -> Array:
        """Return each row's prediction of a `Response`."""
        kind, state, measure = which
        states = range(len(self.cuts) + 1)
        if kind == "probability":
            return self.probability(int(state or 0))
        if kind == "linear":
            return self.in_own_state([self.indices[min(j, len(self.arms) - 1)] for j in states])
        if kind == "or zero":
            return sum(self.probability(j) * self.given(j, j, measure) for j in states[1:])  # type: ignore[return-value]
        if kind == "counterfactual":
            return self.in_own_state([self.given(1 - j, j, measure) for j in states])
        if kind == "given":
            if state is None:
                return self.in_own_state([self.given(j, j, measure) for j in states])
            return self.given(state, state, measure)
        if kind == "potential" or len(self.arms) == 1:
            return self.expected(int(state or 0), measure)

        # The outcome in state 0, plus what a row gains in each other state if it chooses that.
        gains = {j: self.given(j, j, measure) - self.given(0, j, measure) for j in states[1:]}
        if_chosen = self.expected(0, measure) + sum(self.probability(j) * gains[j] for j in gains)
        if_given = self.in_own_state([self.expected(j, measure) for j in states])
        return jnp.where(self.setting.is_given, if_given, if_chosen)


def rows_of(theta: Array, setting: Setting) -> RowDistribution:
    """Return each row's law in every view, at the parameters ``theta``.

    The law is conditional on the row's residuals in the equations of any endogenous regressors.
    """
    diagonals = setting.diagonals
    site = diagonals.site
    first_endogenous = len(setting.scenario)
    at: ModelParameters = ravel_pytree(setting.shapes)[1](theta)
    if setting.period is not None:
        at = _in_own_period(at, setting.period)
    # For each equation, what turns the terms of an expansion into its value at this rho.
    weights = [
        basis.weights(at.rho[e], diagonals.of_paths[e].shape[-1])
        for e, basis in enumerate(diagonals.bases)
    ]

    def index(e: int, regressors: Regressors) -> Array:
        """Return the mean of equation e's latent variable, (states, views, rows)."""
        return _index(at, setting, e, regressors, weights[e])

    def by_row(whole: Array, e: int, j: int) -> Array:
        """Return each row's covariance of two equations' errors, after they have spread.

        ``whole`` is their covariance before that. The parts of it that belong to group effects and
        to local unit effects do not spread as the rest does.
        """

        def at_rho(terms: AnyArray) -> Array:
            return jnp.asarray(terms) @ weights[j] @ weights[e]

        if (e, j) not in diagonals.products:
            return whole
        of_groups = at_rho(diagonals.of_groups[e, j]) if (e, j) in diagonals.of_groups else 1.0
        group_part = at.group_cov[e, j]
        local_part = at.unit_cov.get((e, j), 0.0)
        spreading = (whole - (group_part + local_part)) * at_rho(diagonals.products[e, j])[site]
        return (spreading + group_part * of_groups + local_part)[None]

    cov = {(e, e): by_row(at.sigma[e] ** 2, e, e) for e in range(len(at.sigma))}
    cov |= {pair: by_row(tau, *pair) for pair, tau in at.cov.items()}
    for (e, j), correlation in at.correlation.items():
        cov[e, j] = by_row(correlation * at.sigma[e] * at.sigma[j], e, j)

    residuals = {}
    for e, regressor in enumerate(setting.endogenous, first_endogenous):
        residuals[e] = regressor.values - index(e, regressor.regressors)[0], regressor.is_known
    error_means, cov = _given_residuals(cov, residuals)

    sd = jnp.sqrt(cov[0, 0])
    arms = []
    indices = []
    curves = []
    for e, regressors in enumerate(setting.scenario[1:], 1):
        correction = error_means[e]
        noise = setting.noise[e]
        if noise is not None:
            correction -= at.sigma[e] ** 2 * _in_levels(noise, regressors)[1] / 2
        for in_state in index(e, regressors):
            indices.append(in_state)
            arms.append(LatentOutcome(in_state + correction, cov[e, e], cov[e, 0] / sd, at.cuts[e]))
            if at.curves:
                psi = (diagonals.powers[e - 1] @ weights[0] @ weights[e])[:, None, site]
                scaled = [psi[k] / sd ** (k + 1) for k in range(len(psi))]
                curves.append(at.curves[e - 1][:, None, None] * jnp.stack(scaled))

    propensity = index(0, setting.scenario[0])[0] + error_means[0]
    # A fit without selection has no cuts. Its tau is 0, so any that leave room between them serve.
    has_selection = at.coefs[0].size or at.effects[0].size
    cuts = at.cuts[0] if has_selection else jnp.arange(at.cuts[0].size)
    return RowDistribution(
        propensity, sd, cuts, tuple(arms), tuple(indices), setting, tuple(curves)
    )


def _in_own_period(at: ModelParameters, period: AnyArray) -> ModelParameters:
    """Return the parameters with each row's own coefficients of selection, and its own taus.

    In ``at`` those have a first axis of periods, and ``period`` holds each row's period.
    """
    of_selection, *of_others = at.coefs
    taus = {pair: by_period[period] for pair, by_period in at.cov.items()}
    return at._replace(coefs=(of_selection[period], *of_others), cov=taus)


def _times(columns: AnyArray, coefs: Array) -> Array:
    """Combine columns, (..., rows, k), by coefficients that are (k,), or (rows, k) by row."""
    if coefs.ndim == 1:
        return jnp.matmul(columns, coefs)
    return jnp.sum(columns * coefs, axis=-1)


def _in_levels(by_level: AnyArray, regressors: Regressors) -> Array:
    """Sum a value of each fixed effect's level over every row's levels, (2, views, rows).

    The first sum takes the levels in the data around the row, and the second its own after it
    departs from them. A level without an effect has the place -1, and adds 0.
    """
    return jnp.append(by_level, 0.0)[regressors.levels.astype(int)].sum(axis=2).swapaxes(0, 1)


def _index(
    at: ModelParameters, setting: Setting, e: int, regressors: Regressors, weight: Array
) -> Array:
    """Return the mean of equation e's latent variable, (states, views, rows).

    ``weight`` turns the terms of this equation's expansions into their values at its rho.

    ``at`` holds the parameters. The mean adds up the local columns, the columns that spread, the
    part of the row's departure that ends in the row itself, and the fixed effects.
    """
    diagonals = setting.diagonals
    local_coefs, spread_coefs = jnp.split(at.coefs[e], regressors.local.shape[-1:], axis=-1)
    # (rows, paths): how much of a row's own value of a column ends in that same row.
    returning = (diagonals.of_paths[e] @ weight)[diagonals.site]
    total = _times(regressors.local, local_coefs)
    total += _times(regressors.added * returning[:, setting.paths[e]], spread_coefs)
    if regressors.echo.shape[-2]:
        total += regressors.echo @ weight @ spread_coefs[setting.echoed[e]]
    total = total.swapaxes(0, 1) + _times(regressors.spread @ weight, spread_coefs)

    effects_around, effects_in_row = _in_levels(at.effects[e], regressors)
    spreading = setting.spreading[e]
    if spreading is None:
        return total + effects_in_row

    # Under a lag the fixed effects spread too.
    operator, order = spreading
    solved = operator.solve(at.rho[e] * diagonals.bases[e].radius, effects_around.T[order])
    return (
        total
        + effects_around.at[:, order].set(solved.T)
        + returning[:, Path.SPREAD] * (effects_in_row - effects_around)
    )


def _given_residuals(
    cov: dict[tuple[int, int], Array], residuals: dict[int, tuple[Array, np.ndarray]]
) -> tuple[dict[int, Array | float], dict[tuple[int, int], Array]]:
    """Return the means and covariances of normal errors, given the values of the last ones.

    ``cov`` holds the covariances by pair of equations, the later one first. ``residuals`` holds,
    for each of the last equations, its errors and the rows in which they are known. Those equations
    are conditioned on one at a time, and are left out of the result.
    """
    means: dict[int, Array | float] = {e: 0.0 for e, _ in cov}
    for last, (residual, is_known) in reversed(residuals.items()):
        surprise = jnp.where(is_known, residual - means[last], 0.0)
        gains = [is_known * cov[last, j] / cov[last, last] for j in range(last)]
        means = {j: means[j] + gains[j] * surprise for j in range(last)}
        cov = {(e, j): value - gains[e] * cov[last, j] for (e, j), value in cov.items() if e < last}
    return means, cov


def responses(theta: Array, setting: Setting, on: tuple[Response, ...]) -> Array:
    """Return each row's prediction of the responses ``on``, (responses, views, rows)."""
    rows = rows_of(theta, setting)
    return jnp.stack(jnp.broadcast_arrays(*map(rows.response, on)))


def unexplained(theta: Array, setting: Setting) -> Array:
    """Return the variance of each row's outcome given its state, (rows,), as a share of sigma².

    It is the latent outcome's variance. Where the state is taken as given it tells nothing of the
    errors, so the variance is the unconditional one.
    """
    rows = rows_of(theta, setting)
    sigmas = ravel_pytree(setting.shapes)[1](theta).sigma[1 : len(setting.scenario)]
    shares = []
    for j in range(len(rows.cuts) + 1):
        arm = rows.arm(j)
        variance = jnp.where(setting.is_given, arm.variance, arm.variance_within(rows.window(j)))
        sigma = sigmas[min(j, len(sigmas) - 1)]
        shares.append(variance / sigma**2)
    return rows.in_own_state(shares)[0]
