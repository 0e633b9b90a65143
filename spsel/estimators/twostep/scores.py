"""The first stage's score for each row, by autodiff of its density."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from spsel._utils.batching import as_key, batched, key_data
from spsel._utils.sizes import pad
from spsel.algebra.layout import Layout
from spsel.bayes.density import row_log_density
from spsel.bayes.samplers.sweep import sweep
from spsel.estimators.twostep.first_stage import FirstStage
from spsel.families import Observation
from spsel.model.problem import Side

_AVERAGED = 4  # sweeps, for a simulated data set
_STREAM = 2**21


class ScoreData(NamedTuple):
    side: Side
    theta: Array  # the coefficients, any log gaps, and rho
    centring: Array  # (rows,) added to the score in rho
    precision: Array  # (rows,) of a latent value, given all others
    dropped: Array  # sweeps
    averaged: Array
    sd: Array  # of the error that spreads: 1, unless groups have a share of the variance
    offset: Array  # (rows,) what the effects of levels and groups add to the index
    offset_slopes: Array | None  # (rows, θ) how that moves with θ, so that the scores are net

    def parts(self, theta: Array) -> tuple[Array, Array, Array]:
        """The coefficients, the cuts above the first, and rho."""
        coef, log_gaps, rho = jnp.split(theta, [self.side.size, len(theta) - 1])
        return coef, jnp.cumsum(jnp.exp(log_gaps)), rho[0]


def score_data(
    side: Side,
    first: FirstStage,
    layout: Layout,
    probes: Array,
    probed: Array,
    group_variance: float = 0.0,
) -> ScoreData:
    """``probed`` is R_A times the probes."""
    links = layout.matrices[0]
    rho = first.selection.rho

    def by_row(by_site: np.ndarray) -> np.ndarray:
        return pad(np.repeat(by_site, layout.layers), len(side.local))

    # The model gives every row an equal share of the log-determinant. A row's score has mean
    # zero only with its own share, which goes by diag(W R).
    signs, solved = (np.asarray(x)[: len(layout.site_unit)] for x in (probes, probed))
    shares = np.einsum("sp,sp->s", signs, links @ solved)
    precision = (1 + rho**2 * by_row(links.T.power(2).sum(axis=1))) / (1 - group_variance)
    slowness = np.sqrt(abs(rho) / (1 - abs(rho)))  # of the sweep
    dropped = np.int64(np.clip(np.ceil(2.2 * slowness), 3, 40))
    sd = np.sqrt(1.0 - group_variance)
    slopes = first.dummies @ first.response if first.effects.size else None
    arrays = first.selection.first_stage, by_row(shares.mean() - shares), precision
    return ScoreData(
        side, *jax.device_put((*arrays, dropped, np.int64(_AVERAGED), sd, first.offset, slopes))
    )


def net_of_groups(
    data: ScoreData,
    groups: sparse.csr_array,
    variance: float,
    columns: np.ndarray,
    weight: np.ndarray,
) -> ScoreData:
    """For scores that are given the groups' effects, and stand for those that average over them.

    The effects then answer a change in the index's ``columns`` by their shrunken means, in which
    each row has the ``weight`` of its information.
    """
    shrunk = (groups.T @ (weight[:, None] * columns)) / (groups.T @ weight + 1 / variance)[:, None]
    slopes = -pad(groups @ shrunk, len(columns), len(data.theta))
    if data.offset_slopes is not None:
        slopes += data.offset_slopes
    return data._replace(offset_slopes=jax.device_put(slopes))


def _log_density(theta: Array, data: ScoreData, states: Observation, latent: Array) -> Array:
    """By row. Its derivatives, averaged over the latent values, are the indicators' scores."""
    side = data.side
    coef, cuts, rho = data.parts(theta)
    offset = data.offset
    if data.offset_slopes is not None:
        offset += data.offset_slopes @ (theta - data.theta)
    density = row_log_density(jnp.append(coef / data.sd, rho), side, (latent - offset) / data.sd)
    if not states.n_cuts:
        return density
    # A cut moves the probability of a row's window, given the other rows' latent values.
    errors = side.innovations(latent - offset, coef, rho)
    pull = (errors - rho * side.operator.lag(errors, transpose=True)) / data.sd**2
    mean = latent - pull / data.precision
    window = states.given(cuts).window(lax.stop_gradient(mean), data.precision**-0.5)
    return density + window.log_probability()


def observed_scores(key: Array, data: ScoreData, state: Array, latent: Array) -> Array:
    """E[complete-data score | s] (Fisher's identity), averaged over sweeps from ``latent``.

    Over-relaxed sweeps err in opposite directions, so a few of them average out well.
    """
    side = data.side
    coef, cuts, rho = data.parts(data.theta)
    states = replace(side.observation, value=state, seen=None)
    bounds = states.given(cuts)
    direct, spread = side.split(coef)
    direct += data.offset
    target = direct - rho * side.operator.lag(direct) + spread

    def advance(count: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        latent, total = carried
        own_key = jax.random.fold_in(key, count)
        latent, _ = sweep(
            own_key, side.operator, latent, rho, target, data.sd, bounds, relaxed=True
        )
        return latent, lax.cond(
            count < data.dropped,
            lambda: total,
            lambda: total + jax.jacfwd(_log_density)(data.theta, data, states, latent).T,
        )

    start = latent, jnp.zeros((len(data.theta), len(latent)))
    _, total = lax.fori_loop(0, data.dropped + data.averaged, advance, start)
    scores = (total / data.averaged).at[-1].add(data.centring).T
    return jnp.where(side.real[:, None], scores, 0.0)


def _one_chain(words: Array, data: ScoreData) -> Array:
    seen = data.side.observation
    start = seen.given(data.parts(data.theta)[1]).start(jnp.full(len(data.offset), 0.5))
    return observed_scores(as_key(words), data, seen.value, start)


def scores_of_the_data(data: ScoreData, seed: int) -> np.ndarray:
    """Each row's, averaged over enough sweeps for their noise not to count, and centred.

    A posterior's mean is not quite where the scores add up to 0.
    """
    long = data._replace(dropped=10 * (data.dropped + 1), averaged=20 * data.averaged)
    scores = np.asarray(batched(_one_chain, 4)(key_data(seed, _STREAM, 4), long)).mean(0)
    real = np.asarray(data.side.real)
    return (scores - scores[real].mean(0)) * real[:, None]


def panel_log_density(
    theta: Array, side: Side, latent: Array, unit: Array, unit_var: Array
) -> Array:
    """`row_log_density` with unit effects of this variance: Ding and Egger's latent likelihood."""
    xi = side.innovations(latent, theta[:-1], theta[-1])
    count: Array | int = len(xi) // side.operator.n_sites
    if count > 1:  # sites are units, which spares a slow scatter
        mean = jnp.repeat(xi.reshape(-1, count).mean(1), count)
    else:
        count = jnp.zeros_like(xi).at[unit].add(1.0)[unit]
        mean = jnp.zeros_like(xi).at[unit].add(xi)[unit] / count
    within = 1 - unit_var
    between = within + count * unit_var
    pooled = row_log_density(theta, side, latent)
    return pooled + (xi**2 - (xi - mean) ** 2 / within - mean**2 / between) / 2


def latent_scores(
    data: ScoreData, latent: Array, unit: Array, unit_var: Array
) -> tuple[Array, Array]:
    """The scores and the information if y* were observed, as Ding and Egger take them."""

    def density(theta: Array) -> Array:
        return panel_log_density(theta, data.side, latent, unit, unit_var)

    scores = jax.jacfwd(density)(data.theta).at[:, -1].add(data.centring)
    return scores, -jax.hessian(lambda theta: density(theta).sum())(data.theta)
