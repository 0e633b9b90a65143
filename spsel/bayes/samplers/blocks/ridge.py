"""Moves of each correlation that carry the latent values along.

Latent values that the data hardly bound still pin the correlations in every Gibbs draw. Here each
keeps its quantile in a model of independent rows, while a correlation moves along the ridge on
which the seen outcomes keep their mean and variance. Metropolis-Hastings makes that exact.

v is an equation's latent value and ε its error. An outcome's "own noise" is the part of its ε that
selection's does not explain. A "regime" is one of several outcome equations, of which selection
lets each row show one. "Local" regressors act on their own row, and the others "spread" through
(I - rho W)⁻¹. An `Offset` is what fixed and group effects add to v and to W v.

The *factors* are the Cholesky factors of the errors' and the effects' covariances. In them, ``sd``
is that of selection's ε, ``slopes`` are those of the outcomes' ε on it, and ``own`` is the factor
of the own noise. A "stride" is the signed angle by which one correlation is turned in a proposal
(see `_turned`).

A block's ``plan`` returns it, or None for a model to which it does not apply. Calling it returns
the chain's new state and the share of its proposals that were accepted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spsel._utils.batching import one_at_a_time
from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.algebra.derivatives import second_order
from spsel.bayes.factors import Factors
from spsel.bayes.noise import noise_sds
from spsel.bayes.posterior import Offset, Posterior
from spsel.bayes.samplers.blocks.covariance import free_scale_prior, normalized
from spsel.bayes.samplers.moves import accepts
from spsel.bayes.samplers.state import Block, ChainState, Context, Info, Sampler
from spsel.bayes.samplers.transport import RowModel
from spsel.design.roles import Part
from spsel.families.base import Shows
from spsel.model.problem import Side

_ACCEPTANCE = 0.6  # the rate towards which the strides are tuned


class _Path(NamedTuple):
    """How one equation changes as its ε's covariance with selection's standardised error moves."""

    mean: Array  # (rows,) of v, roughly
    scale: Array  # what the network multiplies the errors' s.d. by, on average
    coef: Array  # what each unit of that covariance takes from the coefficients
    shift: Array  # (rows,) what it so takes from the mean
    fitted: Array  # (rows,) and what it takes from the state's fitted values
    kept: Array  # the s.d. that the standardised selection error keeps where the outcome is seen


@pytree
class Ridge(Block):
    """A guided walk (Gustafson 1998): each correlation keeps its direction until a rejection."""

    linked: tuple[bool, ...] = static()  # whether each equation has a network's weights

    moves = frozenset({"correlation", "scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply to several regimes or a bounded outcome, if no regressor is endogenous.

        A continuous outcome alone mixes as well without the move, for the time that it takes. The
        block runs once, after those of selection.
        """
        later = context.posterior.sides[1:]
        bounding = Shows.INTERVAL, Shows.CATEGORY
        is_slow = len(later) > 1 or any(side.observation.shows in bounding for side in later)
        if e != 0 or not is_slow or later[-1].part is Part.REGRESSOR:
            return None
        return cls(context.linked)

    def started(self, state: ChainState, sampler: Sampler) -> ChainState:
        """Return the state with a first stride for each pair of equations."""
        pairs = len(self.linked) * (len(self.linked) - 1) // 2
        return state._replace(strides=3 * jnp.ones(pairs) / sampler.posterior.n_rows**0.5)

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        """Propose one stride for each pair of equations in turn, and tune the strides."""
        posterior = sampler.posterior
        sides = posterior.sides
        law = sampler.law(state)
        paths = _paths(state, sampler, self.linked)
        limits = [state.observation(e, posterior).limits_at(v) for e, v in enumerate(state.latent)]
        count = len(state.strides)
        stride = jnp.asarray(state.strides)
        noise = jax.random.normal(key, (count, 2))  # for each stride's length, and its acceptance

        def moved(factors: Factors) -> tuple[ChainState, RowModel]:
            """Return the state on the ridge at these factors, and its model of independent rows.

            That state still has the old latent values.
            """
            slopes = zip(factors.slopes, state.factors.slopes, strict=True)
            steps = [jnp.zeros(()), *((new - old) * factors.sd for new, old in slopes)]
            parts = list(zip(paths, steps, state.fitted, strict=True))
            coef = state.coef - jnp.hstack([path.coef * step for path, step, _ in parts])
            fitted = tuple(fitted - path.fitted * step for path, step, fitted in parts)
            means = [path.mean - path.shift * step for path, step, _ in parts]
            if law.offset is not None:
                means[1:] = [
                    mean + sd * law.offset
                    for mean, sd in zip(means[1:], noise_sds(factors), strict=True)
                ]
            rows = RowModel(limits, means, [path.scale for path in paths], factors, law.weight)
            return state._replace(coef=coef, factors=factors, fitted=fitted), rows

        def log_density(new: ChainState) -> Array:
            """Return the log posterior, with each row of the own noise's factor in polar form."""
            errors = new.errors(posterior.panel)
            prior = free_scale_prior(posterior, new)(new.factors)
            polar = [
                (len(row) - 1) * jnp.log(small.dot(row, row)) / 2 for row in new.factors.own[1:]
            ]
            return law.given_effects(errors, new.factors) + prior + small.total(polar)

        # With the quantiles held, the Jacobian is one over the density in the model of rows. So a
        # state's weight is its log posterior less that approximation.
        levels, approximation = moved(state.factors)[1].levels(state.latent)

        def attempt(
            here: tuple[ChainState, Array], inputs: tuple
        ) -> tuple[tuple[ChainState, Array], Array]:
            """Propose a stride in the one correlation that ``is_moved`` marks.

            ``here`` is a state and its log weight, which is its log posterior less its density in
            the model of rows. Return the next such pair, and whether the proposal was accepted.
            """
            old, old_weight = here
            is_moved, noise = inputs
            angles = is_moved * stride * (1 + jnp.tanh(noise[0]) / 2)
            new, rows = moved(_turned(old.factors, angles, [path.kept for path in paths[1:]]))
            latent, approximation = rows.values(levels)
            for e, side in enumerate(sides):
                if side.observation.is_latent:
                    new = new.with_latent(e, latent[e], side.operator.lag(latent[e]))

            new_weight = log_density(new) - approximation
            taken = accepts(new_weight - old_weight, noise[1])
            proposed = new, new_weight
            return jax.tree.map(lambda a, b: jnp.where(taken, a, b), proposed, here), taken

        start = state, log_density(state) - approximation
        (new, _), taken = lax.scan(attempt, start, (np.eye(count), noise))

        # A rejection turns the direction. The length adapts while the gain is positive.
        strides = jnp.where(taken, 1, -1) * stride * jnp.exp(state.gain * (taken - _ACCEPTANCE))
        new = new._replace(strides=jnp.clip(strides, -1, 1))
        return normalized(new, posterior, attached=True), Info(taken.sum() / count)


def _turned(factors: Factors, angles: Array, kept: list[Array]) -> Factors:
    """Return the factors after a rotation by one of ``angles`` for each pair of equations.

    The first angles turn each outcome's share of selection's error against its own noise, which
    keeps its variance where it is seen. ``kept`` holds each outcome's `_Path.kept`. The other
    angles turn the regimes' own noises against each other. A diagonal entry that would become
    negative is NaN, which rejects the proposal.
    """

    def turn(x: Array, y: Array, angle: Array) -> tuple[Array, Array]:
        """Rotate the point (x, y) clockwise. The new y is NaN unless it is positive."""
        new_x = x * jnp.cos(angle) + y * jnp.sin(angle)
        new_y = y * jnp.cos(angle) - x * jnp.sin(angle)
        return new_x, jnp.where(new_y > 0, new_y, jnp.nan)

    slopes = []
    noise_root = []
    between_regimes = iter(angles[len(kept) :])
    for j, (slope, row) in enumerate(zip(factors.slopes, factors.own, strict=True)):
        noise_sd = jnp.sqrt(small.dot(row, row))
        selection_sd = factors.sd * kept[j]
        share, new_noise_sd = turn(slope * selection_sd, noise_sd, angles[j])
        slopes.append(share / selection_sd)

        entries = [entry * new_noise_sd / noise_sd for entry in row]
        for i in range(j):
            entries[i], entries[j] = turn(entries[i], entries[j], next(between_regimes))
        noise_root.append(tuple(entries))
    return factors._replace(slopes=tuple(slopes), own=tuple(noise_root))


def _paths(state: ChainState, sampler: Sampler, linked: tuple[bool, ...]) -> list[_Path]:
    """Return each equation's path along the ridge. Selection's does not move.

    Where an outcome is seen, its mean holds its covariance with selection times the inverse Mills
    ratio. So as that covariance grows, its coefficients give up the ratio's regression on them.
    ``linked`` says whether each equation has a network's weights.
    """
    posterior = sampler.posterior
    rows = posterior.n_rows
    zero = jnp.zeros(())
    offsets = posterior.offsets(state.levels)
    coefs = posterior.by_equation(state.coef)

    paths: list[_Path] = []
    for e, (side, coef, offset) in enumerate(zip(posterior.sides, coefs, offsets, strict=True)):
        mean, scale, spread = _rough_mean(state, posterior, e, coef, offset, linked[e])
        if e == 0:
            selection = state.observation(0, posterior)
            window = selection.window(mean, scale * state.factors.sd)
            mills_ratio = selection.where_seen(window.mean(), 0.0)
            narrowing = selection.where_seen(window.narrowing(), 0.0)
            paths.append(_Path(mean, scale, 0 * coef, zero, zero, zero))
            continue

        seen = side.observation.where_seen(jnp.ones(rows), 0.0)
        share = seen / seen.sum()
        slopes = _regress(side.local, spread, share, scale * mills_ratio)
        if side.held is not None:
            slopes = slopes * jnp.isnan(side.held)

        direct, spreading = side.split(slopes)
        fitted = direct - state.rho[e] * side.operator.lag(direct) + spreading
        kept = jnp.sqrt(1 - share @ narrowing)
        shift = direct + spread @ slopes[side.local.shape[1] :]
        paths.append(_Path(mean, scale, slopes, shift, fitted, kept))
    return paths


def _rough_mean(
    state: ChainState, posterior: Posterior, e: int, coef: Array, offset: Offset, is_linked: bool
) -> tuple[Array, Array, Array]:
    """Return roughly the mean of equation e's v, with a short series for (I - rho W)⁻¹.

    ``coef`` and ``offset`` are that equation's. The second result is `_Path.scale`, and the third
    holds the regressors that spread over the network, after they have done so.
    """
    side = posterior.sides[e]
    rows = posterior.n_rows
    rho = state.rho[e]
    k = side.local.shape[1]

    # The effects that spread join those regressors as columns with a coefficient of 1.
    effects = [posterior.panel.repeat(mu, rows) for mu in state.effects[e : e + 1]]
    if jnp.ndim(offset.plain):  # (I - rho W) v holds all of it, and so v what the series gives
        plain = offset.plain - offset.local
        lagged = offset.lagged - side.operator.lag(offset.local + jnp.zeros(rows))
        effects.append(plain - rho * lagged)

    spread = jnp.column_stack([side.spread, *effects])
    scale = jnp.ones(())
    if is_linked:
        spread = side.operator.roughly_solved(rho, spread)
        scale = _scale(side, rho, rows)
    mean = side.local @ coef[:k] + spread @ jnp.append(coef[k:], np.ones(len(effects)))
    mean += offset.local
    return mean, scale, spread[:, : side.size - k]


def _regress(local: Array, spread: Array, share: Array, target: Array) -> Array:
    """Return the least-squares coefficients of ``target`` on the local and the spread columns.

    ``share`` holds the rows' weights, under which the local columns must be orthonormal. The
    spread columns get a small ridge penalty.
    """
    columns = jnp.column_stack([spread, target])
    on_local = local.T @ (share[:, None] * columns)
    if not spread.size:
        return on_local[:, 0]

    # Regress what the local columns leave of the target on what they leave of the spread ones.
    products = columns.T @ (share[:, None] * columns) - on_local.T @ on_local
    values, axes = one_at_a_time(jnp.linalg.eigh)(products[:-1, :-1])
    slopes = axes @ (products[-1, :-1] @ axes / (jnp.abs(values) + 1e-3))
    return jnp.append(on_local[:, -1] - on_local[:, :-1] @ slopes, slopes)


def _scale(side: Side, rho: Array, rows: int) -> Array:
    """Return the root of the mean of diag R² for R = (I - rho W)⁻¹, but at least 1.

    It follows from the first two derivatives of the log-determinant.
    """
    _, first, second = second_order(lambda x: side.operator.log_det(x[0]) / rows, rho[None])
    return jnp.sqrt(jnp.maximum(1 - 2 * rho * first[0] - rho**2 * second[0, 0], 1))
