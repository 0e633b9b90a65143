"""A move of the selection equation's parameters that carries y* along with them.

Where units seldom switch, most y* lie far from zero. They say nothing about the parameters, yet
pin them down in every Gibbs draw. Here y* = sign · s · softplus(free + sign Δ / s) with ``free``
held fixed, where Δ is the change in the index: far values follow it, and those near zero stay.
This is the non-centred half of an interweaving scheme, with the unit effects integrated out.

A step holds the changes in the k selection coefficients, in the slope of ε_A on ε_B, and in the
log s.d. of μ_A. It is proposed by Gauss-Newton and accepted by Metropolis-Hastings.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from spsel._utils.pytrees import pytree
from spsel.algebra import small
from spsel.algebra.small import Matrix
from spsel.bayes.factors import Factors
from spsel.bayes.samplers.blocks.covariance import free_scale_prior, normalized
from spsel.bayes.samplers.newton import Expansion, newton_steps
from spsel.bayes.samplers.state import Block, Context, Info, Sampler, State

TRIES = 3
_PERSISTENCE = 0.5
_WIDTH = 1.3  # s, in standard deviations of ε_A given ε_B
_LONG_PANEL = 8
_SELDOM = 0.1  # switches a row


@pytree
class Interweaving(Block):
    pivots: Array  # (rows,) weights that sum to 1 in a unit, on the rows where it switches
    useful: Array  # a value, so that panels of one shape share a program

    moves = frozenset({"correlation", "scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """For one continuous outcome in a long panel. Short ones mix well without the move."""
        design, posterior = context.problem.design, context.posterior
        index, is_plain = design.index, posterior.structure.is_ideal and posterior.held is None
        if not (
            is_plain and posterior.panel.n_units and posterior.sides[1:] and posterior.is_heckman
        ):
            return None
        if index.n_rows < _LONG_PANEL * index.n_units:
            return None
        by_unit = np.lexsort((index.period, index.unit))
        switch = (np.diff(index.unit[by_unit]) == 0) & np.diff(design.system.selected[by_unit])
        weights = np.empty(index.n_rows)
        weights[by_unit] = np.append(switch, 0) + np.append(0, switch) + 1e-6
        weights /= np.bincount(index.unit, weights)[index.unit]
        order = context.problem.layout.order
        return cls(*jax.device_put((weights[order], switch.mean() < _SELDOM)))

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        new = lax.cond(
            sampler.turn == 1, lambda: _move(key, state, sampler, self.pivots), lambda: state
        )
        return new, Info(1.0 * (new.factors.sd != state.factors.sd))


def _move(key: Array, state: State, sampler: Sampler, pivots: Array) -> State:
    flow = _Flow(state, sampler, pivots)
    noise = jax.random.normal(key, (TRIES + 1, flow.k + 3))
    blank = flow.free, flow.free
    place, moved = newton_steps(noise, jnp.zeros(flow.k + 2), flow.visit, blank, _PERSISTENCE)
    coef, factors = flow.parameters(flow.step(place))
    state = state.with_latent(0, *moved)._replace(coef=coef, factors=factors)
    return normalized(sampler.refitted(state), sampler.posterior)


def _on_outcome(cov: Matrix) -> tuple[Array, Array]:
    """The slope of the selection's error on the outcome's, and the variance left."""
    return cov[0][1] / cov[1][1], small.determinant(cov) / cov[1][1]


class _Flow:
    """The states that can be reached from one state, and their density."""

    def __init__(self, state: State, sampler: Sampler, pivots: Array) -> None:
        self.state, self.posterior = state, sampler.posterior
        side, panel, columns = (
            self.posterior.sides[0],
            self.posterior.panel,
            sampler.regressors.columns,
        )
        self.k = k = side.size
        self.sign = sign = 2 * side.observation.value - 1
        error, rows = state.factors.covariances()[0], len(sign)
        self.other_variance = error[1][1]
        self.slope, self.variance = _on_outcome(error)
        self.width = _WIDTH * jnp.sqrt(self.variance)
        height = jnp.abs(state.latent[0]) / self.width
        self.free = height + jnp.log(-jnp.expm1(-height))

        self.filtered = columns[:k] - state.rho[0] * columns[len(state.coef) :][:k]
        self.other = state.innovations()[1]
        # The unit effect takes up Δ where a unit switches, so that those rows stay put.
        varying = jnp.column_stack([side.local, self.other]).T
        self.varying = varying - panel.repeat(panel.reduce(varying * pivots[None]), rows)
        # A unit that never switches keeps its distance from zero in proportion to the s.d. of μ_A.
        stays = jnp.abs(panel.reduce(sign)) == panel.seen
        distance = panel.repeat(stays * panel.reduce(self.free * pivots), rows)
        self.level, self.stayers = self.width * sign * distance, stays.sum()
        self.enters = np.eye(k + 2)[[*range(side.local.shape[1]), k, k + 1]]  # Δ, of a step

    def step(self, place: Array) -> Array:
        """The coefficients and the slope grow with the s.d. of μ_A, which makes a curved ridge.

        Proposals are made for a ``place`` that is relative to that s.d., where it is straight.
        """
        start = jnp.append(self.state.coef[: self.k], self.slope)
        return jnp.append(jnp.exp(place[-1]) * (start + place[:-1]) - start, place[-1])

    def parameters(self, step: Array) -> tuple[Array, Factors]:
        """The coefficients and the factors, no longer on the scale where Var(ξ_A) is 1."""
        second, ((sd,), *rest) = self.other_variance, self.state.factors.unit
        both = (self.slope + step[-2]) * second
        first = self.variance + both**2 / second
        own, unit = jnp.sqrt(self.variance * second / first), ((sd * jnp.exp(step[-1]),), *rest)
        factors = Factors(jnp.sqrt(first), (both / first,), ((own,),), unit)
        return self.state.coef.at[: self.k].add(step[: self.k]), factors

    def visit(self, place: Array) -> Expansion[tuple[Array, Array]]:
        data, sign, width, k = self.posterior, self.sign, self.width, self.k
        step = self.step(place)
        change = (self.enters[:-1] @ step) @ self.varying + jnp.expm1(step[-1]) * self.level
        moving = jnp.vstack([self.varying, jnp.exp(step[-1]) * self.level])  # its derivatives
        argument = self.free + sign * change / width
        follows, latent = jax.nn.sigmoid(argument), sign * width * jax.nn.softplus(argument)
        drawn = jnp.vstack([follows[None] * moving, latent])
        lagged = data.sides[0].operator.lag(drawn.T).T
        own = drawn - self.state.rho[0] * lagged
        slopes = self.enters.T @ own[:-1] - jnp.pad(self.filtered, ((0, 2), (0, 0)))
        error = own[-1] - (self.state.coef[:k] + step[:k]) @ self.filtered
        columns = jnp.vstack([slopes, error, self.other])
        value, score, precision = self._expand(step, data.panel.products(columns, columns))

        # The Jacobians of the softplus and of `step`.
        value += jax.nn.log_sigmoid(argument).sum() + (k + 1) * step[-1]
        score += self.enters.T @ (moving @ (sign * (1 - follows))) / width
        bend = (moving * (follows * (1 - follows))[None]) @ moving.T / width**2
        turn = jax.jacfwd(self.step)(place)
        precision = turn.T @ (precision + self.enters.T @ bend @ self.enters) @ turn
        return Expansion(value, (score @ turn).at[-1].add(k + 1), precision, (latent, lagged[-1]))

    def _expand(self, step: Array, products: Array) -> tuple[Array, Array, Array]:
        """The log density of the parameters and errors, its score, and its Gauss-Newton curvature.

        ``products`` are those of the derivatives of ξ_A along the step, of ξ_A, and of ξ_B.
        """
        posterior, panel, k = self.posterior, self.posterior.panel, self.k

        def tangent(change: Array) -> tuple[Array, Array]:
            coef, factors = self.parameters(step + change)
            weights = jnp.stack([jnp.append(change, np.array([1.0, 0])), np.eye(k + 4)[-1]])
            slope, variance = _on_outcome(panel.covariance(factors))
            standard = (weights[:1] - slope[:, None] * weights[1:]) * lax.rsqrt(variance)[:, None]
            jacobian = (1 + self.stayers) * jnp.log(factors.unit[0][0]) - 2 * jnp.log(factors.sd)
            prior = free_scale_prior(posterior, self.state._replace(coef=coef))
            density = panel.log_likelihood(weights @ products @ weights.T, factors)
            return density + prior(factors) + jacobian, standard

        (value, _), push = jax.linearize(tangent, jnp.zeros(k + 2))
        score, standard = jax.vmap(push)(jnp.eye(k + 2))
        prior = block_diag(
            posterior.prior.precision[:k, :k] / self.parameters(step)[1].variances()[0],
            jnp.diag(jnp.stack([self.other_variance / self.variance, 1.0])),
        )
        return value, score, jnp.einsum("igp,gpq,jgq->ij", standard, products, standard) + prior
