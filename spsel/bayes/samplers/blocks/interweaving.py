"""A move of the selection equation's parameters that carries its latent values y* along with them.

A unit *switches* where its selection indicator differs from one period to the next. Where units
seldom switch, most y* lie far from zero. They say nothing about the parameters, yet pin them down
in every Gibbs draw. Here y* = sign · s · softplus(free + sign Δ / s) with ``free`` held fixed,
where sign is that of y*, s is a fixed multiple of its error's s.d., and Δ is the change in the
index, which is the mean of y*: far values follow it, and those near zero stay. This is the
non-centred half of an interweaving scheme, with the unit effects integrated out.

ε is a row's error, μ the unit effect and ξ their sum, with A for selection and B for the outcome. A
"step" is a vector of k + 2 changes: in the k selection coefficients, in the slope of ε_A on ε_B,
and in the log s.d. of μ_A. A "place" is a step in the coordinates of the proposals (see
`_Flow.step`). It is proposed by Gauss-Newton and accepted by Metropolis-Hastings.

The *factors* are the Cholesky factors of the errors' and the effects' covariances. *Ideal* errors
are normal, of equal variance, and serially independent.

A *cycle* runs every block of the sampler once. A *stratum* is a part of the panel whose errors have
one covariance: the deviations from unit means, or the means of the units with one number of
periods. *Local* regressors act on their own row, and the others *spread* through (I - rho W)⁻¹. A
block's ``plan`` returns it, or None for a model to which it does not apply. Calling it returns the
chain's new state and the share of its proposals that were accepted.
"""

from typing import NamedTuple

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
from spsel.bayes.samplers.state import Block, ChainState, Context, Info, Sampler
from spsel.families.thresholds import BEND_WIDTH

TRIES = 3  # proposals in one move
_PERSISTENCE = 0.5  # the share of a Newton step that a proposal leaves out
_LONG_PANEL = 8  # rows a unit
_SELDOM = 0.1  # switches a row


@pytree
class Interweaving(Block):
    """The move of selection's parameters together with y*, made in a draw's second cycle.

    A draw has that second cycle only if the move is ``useful``.
    """

    pivots: Array  # (rows,) weights that sum to 1 in a unit, on the rows where it switches
    useful: Array  # whether switches are seldom; data, so that panels of one shape share a program

    moves = frozenset({"correlation", "scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply to one continuous outcome in a long panel. Short ones mix well without the move.

        The model must have unit effects and ideal errors, a binary selection that is always seen,
        and no other effects or fixed coefficients.
        """
        design = context.problem.design
        posterior = context.posterior
        index = design.index
        is_plain = posterior.structure.is_ideal and posterior.held is None
        has_outcome = len(posterior.sides) > 1
        if not (is_plain and posterior.panel.n_units and has_outcome and posterior.is_heckman):
            return None
        if index.n_rows < _LONG_PANEL * index.n_units:
            return None

        by_unit = np.lexsort((index.period, index.unit))
        switch = (np.diff(index.unit[by_unit]) == 0) & np.diff(design.system.selected[by_unit])
        # The rows on both sides of a switch count. A unit that has none weights its rows alike.
        weights = np.empty(index.n_rows)
        weights[by_unit] = np.append(switch, 0) + np.append(0, switch) + 1e-6
        weights /= np.bincount(index.unit, weights)[index.unit]
        order = context.problem.layout.order
        return cls(*jax.device_put((weights[order], switch.mean() < _SELDOM)))

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        """Make the move in the second cycle, and in any other leave the state as it is."""
        new = lax.cond(
            sampler.turn == 1, lambda: _move(key, state, sampler, self.pivots), lambda: state
        )
        return new, Info(1.0 * (new.factors.sd != state.factors.sd))


def _move(key: Array, state: ChainState, sampler: Sampler, pivots: Array) -> ChainState:
    """Return the state after `TRIES` proposals, scaled back so that Var(ξ_A) is 1.

    ``pivots`` is `Interweaving.pivots`.
    """
    flow = _Flow(state, sampler, pivots)
    noise = jax.random.normal(key, (TRIES + 1, flow.k + 3))
    blank = flow.free, flow.free  # in the shapes of y* and W y*
    place, moved = newton_steps(noise, jnp.zeros(flow.k + 2), flow.visit, blank, _PERSISTENCE)
    coef, factors = flow.parameters(flow.step(place))
    state = state.with_latent(0, *moved)._replace(coef=coef, factors=factors)
    return normalized(sampler.refitted(state), sampler.posterior)


def _on_outcome(cov: Matrix) -> tuple[Array, Array]:
    """Return the slope of selection's error on the outcome's, and the variance that is left."""
    return cov[0][1] / cov[1][1], small.determinant(cov) / cov[1][1]


class _Step(NamedTuple):
    """The entries of a step by name."""

    coef: Array  # (k,) the changes in selection's coefficients
    slope: Array  # the change in the slope of ε_A on ε_B
    log_growth: Array  # the change in the log s.d. of μ_A

    @classmethod
    def of(cls, vector: Array) -> "_Step":
        """Name the k + 2 entries of a step, or of a place."""
        return cls(vector[:-2], *vector[-2:])


class _Flow:
    """The states that steps can reach from one state, and their density."""

    def __init__(self, state: ChainState, sampler: Sampler, pivots: Array) -> None:
        self.state = state
        self.posterior = sampler.posterior
        side = self.posterior.sides[0]
        panel = self.posterior.panel
        columns = sampler.regressors.columns
        self.k = k = side.size
        self.sign = sign = 2 * side.observation.value - 1
        rows = len(sign)

        # The regression of ε_A on ε_B, and the coordinates of y* that a step holds fixed.
        error_cov = state.factors.covariances()[0]
        self.outcome_variance = error_cov[1][1]
        self.slope, self.variance = _on_outcome(error_cov)
        self.width = BEND_WIDTH * jnp.sqrt(self.variance)  # s; the variance is of ε_A given ε_B
        height = jnp.abs(state.latent[0]) / self.width
        self.free = height + jnp.log(-jnp.expm1(-height))  # the inverse of the softplus

        # Selection's regressors as they enter ξ_A, less rho times their lags.
        self.filtered = columns[:k] - state.rho[0] * columns[len(state.coef) :][:k]
        self.outcome_error = state.innovations()[1]

        # Δ moves with the local regressors and with ξ_B. The unit effect takes up Δ where a unit
        # switches, so that those rows stay put.
        varying = jnp.column_stack([side.local, self.outcome_error]).T
        self.varying = varying - panel.repeat(panel.reduce(varying * pivots[None]), rows)

        # A unit that never switches keeps its distance from zero in proportion to the s.d. of μ_A.
        stays = jnp.abs(panel.reduce(sign)) == panel.seen
        distance = panel.repeat(stays * panel.reduce(self.free * pivots), rows)
        self.level = self.width * sign * distance
        self.n_stayers = stays.sum()

        # It picks the entries of a step that enter Δ: all but the spread columns' coefficients.
        self.enters = np.eye(k + 2)[[*range(side.local.shape[1]), k, k + 1]]

    def step(self, place: Array) -> Array:
        """Return the step that leads to ``place``, which is in the coordinates of the proposals.

        The coefficients and the slope grow with the s.d. of μ_A, which makes a curved ridge. A
        place holds their changes relative to that s.d., and there the ridge is straight.
        """
        start = jnp.append(self.state.coef[: self.k], self.slope)
        relative = _Step.of(place)
        grown = jnp.exp(relative.log_growth) * (start + jnp.append(relative.coef, relative.slope))
        return jnp.append(grown - start, relative.log_growth)

    def parameters(self, step: Array) -> tuple[Array, Factors]:
        """Return the coefficients and the factors after a step. Var(ξ_A) is then no longer 1."""
        coef_change, slope_change, log_growth = _Step.of(step)

        # Var(ε_B) stays, and so does the variance of ε_A given ε_B.
        covariance = (self.slope + slope_change) * self.outcome_variance
        selection_variance = self.variance + covariance**2 / self.outcome_variance
        noise_sd = jnp.sqrt(self.variance * self.outcome_variance / selection_variance)

        (unit_sd,), *later_rows = self.state.factors.unit
        unit = ((unit_sd * jnp.exp(log_growth),), *later_rows)
        factors = Factors(
            jnp.sqrt(selection_variance), (covariance / selection_variance,), ((noise_sd,),), unit
        )
        return self.state.coef.at[: self.k].add(coef_change), factors

    def visit(self, place: Array) -> Expansion[tuple[Array, Array]]:
        """Return the expansion of the log density at ``place``, with y* and W y* as its extra.

        That is the value, the gradient, and a positive definite stand-in for minus the Hessian.
        """
        posterior = self.posterior
        sign = self.sign
        width = self.width
        k = self.k
        step = self.step(place)
        coef_change, _, log_growth = _Step.of(step)

        # Δ, its derivatives in the entries that enter it, and the y* that it leads to.
        change = (self.enters[:-1] @ step) @ self.varying + jnp.expm1(log_growth) * self.level
        change_slopes = jnp.vstack([self.varying, jnp.exp(log_growth) * self.level])
        argument = self.free + sign * change / width
        follows = jax.nn.sigmoid(argument)  # the derivative of y* in Δ
        latent = sign * width * jax.nn.softplus(argument)

        # The derivatives of y* and, in the last row, y* itself go through I - rho W together.
        stacked = jnp.vstack([follows[None] * change_slopes, latent])
        lagged = posterior.sides[0].operator.lag(stacked.T).T
        filtered = stacked - self.state.rho[0] * lagged
        error_slopes = self.enters.T @ filtered[:-1] - jnp.pad(self.filtered, ((0, 2), (0, 0)))
        error = filtered[-1] - (self.state.coef[:k] + coef_change) @ self.filtered
        columns = jnp.vstack([error_slopes, error, self.outcome_error])
        value, score, precision = self._expand(step, posterior.panel.products(columns, columns))

        # Add the Jacobians of the softplus and of `step`, and go from the step to the place.
        value += jax.nn.log_sigmoid(argument).sum() + (k + 1) * log_growth
        score += self.enters.T @ (change_slopes @ (sign * (1 - follows))) / width
        bend = (change_slopes * (follows * (1 - follows))[None]) @ change_slopes.T / width**2
        step_slopes = jax.jacfwd(self.step)(place)
        precision = step_slopes.T @ (precision + self.enters.T @ bend @ self.enters) @ step_slopes
        score = (score @ step_slopes).at[-1].add(k + 1)
        return Expansion(value, score, precision, (latent, lagged[-1]))

    def _expand(self, step: Array, products: Array) -> tuple[Array, Array, Array]:
        """Return the log density of the parameters and errors, with its score and its curvature.

        The curvature is Gauss-Newton's. ``products`` holds each stratum's cross-products of k + 4
        columns: the derivatives of ξ_A in the step's entries, then ξ_A, then ξ_B.
        """
        posterior = self.posterior
        panel = self.posterior.panel
        k = self.k

        def tangent(change: Array) -> tuple[Array, Array]:
            """Return the log density after a further change, in which ξ_A is taken to be linear.

            The second result holds each stratum's weights on the columns that give the
            standardised residual of ξ_A on ξ_B.
            """
            coef, factors = self.parameters(step + change)
            # The weights on the columns that give ξ_A, and those that give ξ_B.
            weights = jnp.stack([jnp.append(change, np.array([1.0, 0])), np.eye(k + 4)[-1]])
            slope, variance = _on_outcome(panel.covariance(factors))
            standard = (weights[:1] - slope[:, None] * weights[1:]) * lax.rsqrt(variance)[:, None]
            jacobian = (1 + self.n_stayers) * jnp.log(factors.unit[0][0]) - 2 * jnp.log(factors.sd)
            prior = free_scale_prior(posterior, self.state._replace(coef=coef))
            density = panel.log_likelihood(weights @ products @ weights.T, factors)
            return density + prior(factors) + jacobian, standard

        (value, _), push = jax.linearize(tangent, jnp.zeros(k + 2))
        score, slopes = jax.vmap(push)(jnp.eye(k + 2))
        prior_precision = block_diag(
            posterior.prior.precision[:k, :k] / self.parameters(step)[1].variances()[0],
            jnp.diag(jnp.stack([self.outcome_variance / self.variance, 1.0])),
        )
        curvature = jnp.einsum("igp,gpq,jgq->ij", slopes, products, slopes) + prior_precision
        return value, score, curvature
