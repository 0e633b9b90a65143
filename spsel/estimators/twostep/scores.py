"""The first stage's score for each row, by autodiff of its density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spsel._utils.sizes import pad
from spsel.algebra.layout import Layout
from spsel.mcmc.sweep import sweep
from spsel.model.density import row_log_density
from spsel.model.problem import Side
from spsel.observations import Thresholds


class ScoreData(NamedTuple):
    side: Side
    theta: Array
    centring: Array  # (rows,) added to the score in rho
    dropped: Array  # sweeps
    averaged: Array
    offset: Array | None = None  # what fixed effects add to the index


def score_data(
    side: Side, theta: np.ndarray, layout: Layout, probes: Array, probed: Array
) -> ScoreData:
    """``probed`` is R_A times the probes."""
    # The model gives every row an equal share of the log-determinant. A row's score has mean
    # zero only with its own share, which goes by diag(W R).
    signs, solved = (np.asarray(x)[: len(layout.site_unit)] for x in (probes, probed))
    own = np.einsum("sp,sp->s", signs, layout.matrices[0] @ solved)
    centring = pad(np.repeat(own.mean() - own, layout.layers), len(side.local))
    rho = abs(theta[-1])
    dropped = np.clip(np.ceil(2.2 * np.sqrt(rho / (1 - rho))), 3, 40)  # as the sweep slows down
    return ScoreData(side, *jax.device_put((theta, centring, np.int64(dropped), np.int64(4))))


def observed_scores(key: Array, data: ScoreData, latent: Array) -> Array:
    """E[complete-data score | s] (Fisher's identity), averaged over sweeps from ``latent``.

    Over-relaxed sweeps err in opposite directions, so a few of them average out well.
    """
    side, coef, rho = data.side, data.theta[:-1], data.theta[-1]
    direct, mundlak = side.split(coef)
    states = Thresholds(1.0 * (latent > 0), None)
    offset = 0.0 if data.offset is None else data.offset
    direct += offset
    target = direct - rho * side.operator.lag(direct) + mundlak

    def advance(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        latent, total = state
        own_key = jax.random.fold_in(key, count)
        latent, _ = sweep(own_key, side.operator, latent, rho, target, 1.0, states, relaxed=True)
        return latent, lax.cond(
            count < data.dropped,
            lambda: total,
            lambda: total + jax.jacfwd(row_log_density)(data.theta, side, latent - offset).T,
        )

    start = latent, jnp.zeros((len(data.theta), len(latent)))
    _, total = lax.fori_loop(0, data.dropped + data.averaged, advance, start)
    scores = (total / data.averaged).at[-1].add(data.centring).T
    return jnp.where(side.real[:, None], scores, 0.0)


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
    within, between = 1 - unit_var, 1 - unit_var + count * unit_var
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
