"""The first stage's score for each row, by autodiff of its density.

On a network the indicators' likelihood has no closed form, but the density of the latent values y*
has one. The indicators' score is the mean of that density's score, given the indicators. That mean
is estimated by Gibbs sweeps, each of which draws every latent value given all the others.

θ holds selection's coefficients, the logarithms of the gaps between any cuts, and rho. A site is a
node of the network, and may stand for one row in each period.

The *indicators* are the left sides of selection, and *cuts* are the thresholds of ordered ones. A
row's *window* is the interval in which its indicator puts y*. A `Side` is selection's data as JAX
arrays, on the *device*. The *probes* are a few columns P for which P P' is about the identity. A
*level* is one category of a factor that has fixed effects. An *over-relaxed* sweep tends to move
each value to the other side of its conditional mean.
"""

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
from spsel.estimators.twostep.parameters import Selection
from spsel.families import Observation
from spsel.model.problem import Side

_AVERAGED = 4  # sweeps, for a simulated data set
_STREAM = 2**21  # the random stream for the scores of the observed data


class ScoreData(NamedTuple):
    """The arrays from which the first stage's scores are computed, on the device."""

    side: Side
    theta: Array  # the coefficients, any log gaps, and rho
    centring: Array  # (rows,) added to the score in rho
    precision: Array  # (rows,) of a latent value, given all others
    dropped: Array  # the number of sweeps that are discarded at first
    averaged: Array  # the number of sweeps that are then averaged
    sd: Array  # of the error that spreads: 1, unless groups have a share of the variance
    offset: Array  # (rows,) what the effects of levels and groups add to the index
    offset_slopes: Array | None  # (rows, θ) how that moves with θ, so that the scores are net

    def named(self, theta: Array | np.ndarray) -> Selection:
        """Return the parameters in a vector θ."""
        return Selection.of_first_stage(theta, self.side)

    @property
    def rho_place(self) -> int:
        """The place of rho in θ."""
        return self.named(np.arange(len(self.theta))).rho


def score_data(
    side: Side,
    first: FirstStage,
    layout: Layout,
    probes: Array,
    probed: Array,
    group_variance: float = 0.0,
) -> ScoreData:
    """Return what the scores need, at the first stage's estimate.

    ``probed`` is R_A times the ``probes``, where R_A = (I - rho W)⁻¹. ``group_variance`` is the
    share of the error's variance that the groups' effects have.
    """
    links = layout.matrices[0]
    rho = first.selection.rho

    def by_row(by_site: np.ndarray) -> np.ndarray:
        """Repeat each site's value for its rows, and add zeros up to the side's length."""
        return pad(np.repeat(by_site, layout.layers), len(side.local))

    # The model gives every row an equal share of the log-determinant. A row's score has mean
    # zero only with its own share, which goes by diag(W R).
    signs, solved = (np.asarray(block)[: len(layout.site_unit)] for block in (probes, probed))
    shares = np.einsum("sp,sp->s", signs, links @ solved)

    precision = (1 + rho**2 * by_row(links.T.power(2).sum(axis=1))) / (1 - group_variance)
    slowness = np.sqrt(abs(rho) / (1 - abs(rho)))  # of the sweep
    dropped = np.int64(np.clip(np.ceil(2.2 * slowness), 3, 40))
    sd = np.sqrt(1.0 - group_variance)
    slopes = first.dummies @ first.response if first.effects.size else None
    theta = first.selection.first_stage
    centring = by_row(shares.mean() - shares)
    arrays = theta, centring, precision, dropped, np.int64(_AVERAGED), sd, first.offset, slopes
    return ScoreData(side, *jax.device_put(arrays))


def net_of_groups(
    data: ScoreData,
    groups: sparse.csr_array,
    variance: float,
    columns: np.ndarray,
    weight: np.ndarray,
) -> ScoreData:
    """Return ``data`` with the offset's slopes extended by how the groups' effects follow θ.

    The scores are computed given the groups' effects, but stand for scores that average over them.
    So the effects answer a change in the index's ``columns`` by their shrunken means, in which each
    row has the ``weight`` of its information. ``groups`` holds the groups' dummies, and
    ``variance`` is that of their effects.
    """
    sums = groups.T @ (weight[:, None] * columns)
    precision = groups.T @ weight + 1 / variance
    shrunk = sums / precision[:, None]
    slopes = -pad(groups @ shrunk, len(columns), len(data.theta))
    if data.offset_slopes is not None:
        slopes += data.offset_slopes
    return data._replace(offset_slopes=jax.device_put(slopes))


def _log_density(theta: Array, data: ScoreData, states: Observation, latent: Array) -> Array:
    """Return each row's share of the log density of the ``latent`` values.

    Its derivatives in ``theta``, averaged over the latent values, are the scores of the indicators,
    which ``states`` holds.
    """
    side = data.side
    selection = data.named(theta)
    coef = selection.coef
    rho = selection.rho
    offset = data.offset
    if data.offset_slopes is not None:
        offset += data.offset_slopes @ (theta - data.theta)
    density = row_log_density(coef / data.sd, rho, side, (latent - offset) / data.sd)
    if not states.n_cuts:
        return density

    # A cut moves the probability of a row's window, given the other rows' latent values.
    errors = side.innovations(latent - offset, coef, rho)
    pull = (errors - rho * side.operator.lag(errors, transpose=True)) / data.sd**2
    mean = latent - pull / data.precision
    window = states.given(selection.cuts).window(lax.stop_gradient(mean), data.precision**-0.5)
    return density + window.log_probability()


def observed_scores(key: Array, data: ScoreData, state: Array, latent: Array) -> Array:
    """Return (rows, θ): each row's score of the indicators s, whose values are in ``state``.

    By Fisher's identity that is E[complete-data score | s]. It is averaged over sweeps that start
    from ``latent``. Over-relaxed sweeps err in opposite directions, so a few of them average out
    well.
    """
    side = data.side
    selection = data.named(data.theta)
    rho = selection.rho
    states = replace(side.observation, value=state, seen=None)
    bounds = states.given(selection.cuts)
    direct, spread = side.split(selection.coef)
    direct += data.offset
    target = direct - rho * side.operator.lag(direct) + spread

    def advance(step: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        """Make one sweep, and add its scores to the total unless it is among those dropped."""
        latent, total = carried
        step_key = jax.random.fold_in(key, step)
        latent, _ = sweep(
            step_key, side.operator, latent, rho, target, data.sd, bounds, relaxed=True
        )
        return latent, lax.cond(
            step < data.dropped,
            lambda: total,
            lambda: total + jax.jacfwd(_log_density)(data.theta, data, states, latent).T,
        )

    start = latent, jnp.zeros((len(data.theta), len(latent)))
    _, total = lax.fori_loop(0, data.dropped + data.averaged, advance, start)
    scores = (total / data.averaged).at[data.rho_place].add(data.centring).T
    return jnp.where(side.real[:, None], scores, 0.0)


def _one_chain(words: Array, data: ScoreData) -> Array:
    """Return the observed indicators' scores from one chain, with the random key ``words``."""
    observation = data.side.observation
    cuts = data.named(data.theta).cuts
    start = observation.given(cuts).start(jnp.full(len(data.offset), 0.5))
    return observed_scores(as_key(words), data, observation.value, start)


def scores_of_the_data(data: ScoreData, seed: int) -> np.ndarray:
    """Return (rows, θ): each row's score in the observed data, centred over the rows.

    The scores are averaged over enough sweeps for their noise not to count. They need centring
    since a posterior's mean is not quite where they add up to 0.
    """
    n_chains = 4
    long_run = data._replace(dropped=10 * (data.dropped + 1), averaged=20 * data.averaged)
    run_chains = batched(_one_chain, n_chains)
    scores = np.asarray(run_chains(key_data(seed, _STREAM, n_chains), long_run)).mean(0)
    real = np.asarray(data.side.real)
    return (scores - scores[real].mean(0)) * real[:, None]


def panel_log_density(
    theta: Array, side: Side, latent: Array, unit: Array, unit_var: Array
) -> Array:
    """Return each row's share of the log density of the ``latent`` values, with unit effects.

    This is Ding and Egger's latent likelihood, less a term that depends on ``unit_var`` alone. It
    extends `row_log_density` by unit effects that have the share ``unit_var`` of the error's
    variance of 1. ``theta`` holds the coefficients and then rho, and ``unit`` is each row's unit.
    """
    selection = Selection.of_first_stage(theta, side)
    xi = side.innovations(latent, selection.coef, selection.rho)
    n_periods: Array | int = len(xi) // side.operator.n_sites
    if n_periods > 1:  # sites are units, which spares a slow scatter
        unit_mean = jnp.repeat(xi.reshape(-1, n_periods).mean(1), n_periods)
    else:
        n_periods = jnp.zeros_like(xi).at[unit].add(1.0)[unit]
        unit_mean = jnp.zeros_like(xi).at[unit].add(xi)[unit] / n_periods

    within = 1 - unit_var
    between = within + n_periods * unit_var
    pooled = row_log_density(selection.coef, selection.rho, side, latent)
    return pooled + (xi**2 - (xi - unit_mean) ** 2 / within - unit_mean**2 / between) / 2


def latent_scores(
    data: ScoreData, latent: Array, unit: Array, unit_var: Array
) -> tuple[Array, Array]:
    """Return the scores (rows, θ) and the information (θ, θ), as if y* were observed.

    That is how Ding and Egger take them.

    ``unit`` is each row's unit, and ``unit_var`` the unit effects' share of the variance.
    """

    def density(theta: Array) -> Array:
        """Return each row's `panel_log_density` at ``theta``."""
        return panel_log_density(theta, data.side, latent, unit, unit_var)

    scores = jax.jacfwd(density)(data.theta).at[:, data.rho_place].add(data.centring)
    return scores, -jax.hessian(lambda theta: density(theta).sum())(data.theta)
