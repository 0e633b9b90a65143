"""Moves of each correlation that carry the latent values along.

Latent values that the data hardly bound still pin the correlations in every Gibbs draw. Here each
keeps its quantile in a model of independent rows, while a correlation moves along the ridge on
which the seen outcomes keep their mean and variance. Metropolis-Hastings makes that exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.algebra.derivatives import second_order
from spsel.bayes.factors import Factors
from spsel.bayes.samplers.blocks.covariance import free_scale_prior, normalized
from spsel.bayes.samplers.moves import accepts
from spsel.bayes.samplers.state import Block, Context, Info, Sampler, State
from spsel.bayes.samplers.transport import RowModel, limits_of
from spsel.design.roles import Part
from spsel.model.problem import Side

_ACCEPTANCE = 0.6


class _Path(NamedTuple):
    """One equation, as the covariance of its ε with the standardised selection error moves."""

    mean: Array  # (rows,) of v, roughly
    scale: Array  # what the network multiplies the errors' s.d. by, on average
    coef: Array  # what each unit of that covariance takes from the coefficients
    shift: Array  # (rows,) and so from the mean
    fitted: Array  # (rows,) and from A L beta + S delta
    kept: Array  # the s.d. that the selection error keeps where the outcome is seen


@pytree
class Ridge(Block):
    """A guided walk (Gustafson 1998): each correlation keeps its direction until a rejection."""

    linked: tuple[bool, ...] = static()  # whether each equation has weights

    moves = frozenset({"correlation", "scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """A continuous outcome alone mixes as well without it, for the time that it takes."""
        sides = context.posterior.sides[1:]
        is_slow = sides[1:] or any(side.observation.n_bounds for side in sides)
        if e or not is_slow or sides[-1].part is Part.REGRESSOR:
            return None
        return cls(context.linked)

    def started(self, state: State, sampler: Sampler) -> State:
        pairs = len(self.linked) * (len(self.linked) - 1) // 2
        return state._replace(strides=3 * jnp.ones(pairs) / sampler.posterior.n_rows**0.5)

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        posterior, law = sampler.posterior, sampler.law(state)
        paths = _paths(state, sampler, self.linked)
        limits = [limits_of(state.observation(e, posterior), v) for e, v in enumerate(state.latent)]
        sides, count, stride = posterior.sides, len(state.strides), jnp.asarray(state.strides)
        noise = jax.random.normal(key, (count, 2))

        def moved(factors: Factors) -> tuple[State, RowModel]:
            rises = zip(factors.slopes, state.factors.slopes, strict=True)
            steps = [jnp.zeros(()), *((new - old) * factors.sd for new, old in rises)]
            parts = list(zip(paths, steps, state.fitted, strict=True))
            coef = state.coef - jnp.hstack([path.coef * step for path, step, _ in parts])
            fitted = tuple(fitted - path.fitted * step for path, step, fitted in parts)
            means = [path.mean - path.shift * step for path, step, _ in parts]
            rows = RowModel(limits, means, [path.scale for path in paths], factors, law.weight)
            return state._replace(coef=coef, factors=factors, fitted=fitted), rows

        def log_density(new: State) -> Array:
            errors = new.errors(posterior.panel)
            prior = free_scale_prior(posterior, new)(new.factors)
            polar = [(len(x) - 1) * jnp.log(small.dot(x, x)) / 2 for x in new.factors.own[1:]]
            return law.given_effects(errors, new.factors) + prior + small.total(polar)

        levels, approximation = moved(state.factors)[1].levels(state.latent)

        def attempt(here: tuple[State, Array], inputs: tuple) -> tuple[tuple[State, Array], Array]:
            (old, before), (own, noise) = here, inputs
            angles = own * stride * (1 + jnp.tanh(noise[0]) / 2)
            new, rows = moved(_turned(old.factors, angles, [path.kept for path in paths[1:]]))
            latent, approximation = rows.values(levels)
            for e in (e for e, side in enumerate(sides) if side.observation.is_latent):
                new = new.with_latent(e, latent[e], sides[e].operator.lag(latent[e]))
            after = log_density(new) - approximation
            taken = accepts(after - before, noise[1])
            return jax.tree.map(lambda a, b: jnp.where(taken, a, b), (new, after), here), taken

        start = state, log_density(state) - approximation
        (new, _), taken = lax.scan(attempt, start, (np.eye(count), noise))
        strides = jnp.where(taken, 1, -1) * stride * jnp.exp(state.gain * (taken - _ACCEPTANCE))
        new = new._replace(strides=jnp.clip(strides, -1, 1))
        return normalized(new, posterior, attached=True), Info(taken.sum() / count)


def _turned(factors: Factors, angles: Array, kept: list[Array]) -> Factors:
    """Rotations: of each outcome's share of selection against its own noise, then of the regimes'.

    NaN where a diagonal entry would turn negative.
    """

    def turn(x: Array, y: Array, angle: Array) -> tuple[Array, Array]:
        x, y = x * jnp.cos(angle) + y * jnp.sin(angle), y * jnp.cos(angle) - x * jnp.sin(angle)
        return x, jnp.where(y > 0, y, jnp.nan)

    slopes, own, others = [], [], iter(angles[len(kept) :])
    for j, (slope, row) in enumerate(zip(factors.slopes, factors.own, strict=True)):
        size, unit = jnp.sqrt(small.dot(row, row)), factors.sd * kept[j]
        share, left = turn(slope * unit, size, angles[j])
        slopes.append(share / unit)
        entries = [entry * left / size for entry in row]
        for i in range(j):
            entries[i], entries[j] = turn(entries[i], entries[j], next(others))
        own.append(tuple(entries))
    return factors._replace(slopes=tuple(slopes), own=tuple(own))


def _paths(state: State, sampler: Sampler, linked: tuple[bool, ...]) -> list[_Path]:
    posterior, found = sampler.posterior, list[_Path]()
    rows, zero, offsets = posterior.n_rows, jnp.zeros(()), posterior.offsets(state.levels)
    coefs = posterior.by_equation(state.coef)
    for e, (side, coef, offset) in enumerate(zip(posterior.sides, coefs, offsets, strict=True)):
        rho, k, spatial = state.rho[e], side.local.shape[1], linked[e]
        effects = [posterior.panel.repeat(mu, rows) for mu in state.effects[e : e + 1]]
        if jnp.ndim(offset.plain):  # A v holds all of it, and so v what the series gives
            effects.append(
                offset.plain
                - offset.local
                - rho * (offset.lagged - side.operator.lag(offset.local + jnp.zeros(rows)))
            )
        spread, scale = jnp.column_stack([side.spread, *effects]), jnp.ones(())
        if spatial:
            spread, scale = side.operator.roughly_solved(rho, spread), _scale(side, rho, rows)
        mean = side.local @ coef[:k] + spread @ jnp.append(coef[k:], np.ones(len(effects)))
        mean += offset.local
        if e == 0:
            own = state.observation(0, posterior)
            window = own.window(mean, scale * state.factors.sd)
            ratio, narrowing = (own.where_seen(x, 0.0) for x in (window.mean(), window.narrowing()))
            found.append(_Path(mean, scale, 0 * coef, zero, zero, zero))
            continue
        seen = side.observation.where_seen(jnp.ones(rows), 0.0)
        spread, share = spread[:, : side.size - k], seen / seen.sum()
        slopes = _regress(side.local, spread, share, scale * ratio)
        slopes = slopes if side.held is None else slopes * jnp.isnan(side.held)
        direct, inside = side.split(slopes)
        fitted = direct - rho * side.operator.lag(direct) + inside
        kept = jnp.sqrt(1 - share @ narrowing)
        found.append(_Path(mean, scale, slopes, direct + spread @ slopes[k:], fitted, kept))
    return found


def _regress(local: Array, spread: Array, share: Array, target: Array) -> Array:
    """Least squares, for local columns that are orthonormal under these row weights."""
    both = jnp.column_stack([spread, target])
    explained = local.T @ (share[:, None] * both)
    if not spread.size:
        return explained[:, 0]
    products = both.T @ (share[:, None] * both) - explained.T @ explained
    values, axes = jnp.linalg.eigh(products[:-1, :-1])
    slopes = axes @ (products[-1, :-1] @ axes / (jnp.abs(values) + 1e-3))
    return jnp.append(explained[:, -1] - explained[:, :-1] @ slopes, slopes)


def _scale(side: Side, rho: Array, rows: int) -> Array:
    """The root of the mean of diag R², from the log-determinant's derivatives."""
    _, first, second = second_order(lambda x: side.operator.log_det(x[0]) / rows, rho[None])
    return jnp.sqrt(jnp.maximum(1 - 2 * rho * first[0] - rho**2 * second[0, 0], 1))
