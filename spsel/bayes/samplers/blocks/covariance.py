"""The error covariances, with the unit effects integrated out.

The variance of each equation without a scale is set free for the length of the update, under the
flat prior on its logarithm, and the state is then scaled back (Liu and Wu 1999).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.bayes.factors import Factors, describe, from_description
from spsel.bayes.panel import gaussian
from spsel.bayes.posterior import Posterior
from spsel.bayes.prior import CUT_SD, log_description_prior, log_prior
from spsel.bayes.samplers.moves import draw_scalar
from spsel.bayes.samplers.regression import scale_terms
from spsel.bayes.samplers.state import Block, Context, Info, Sampler, State

Density = Callable[[Factors], Array]


def given_factors(posterior: Posterior, state: State, standardised: bool = False) -> Density:
    """The log prior of the coefficients, cuts and levels' effects, while the scales are free.

    Effects that are held ``standardised`` do not depend on their components.
    """
    quadratic, linear = scale_terms(posterior, state.coef)
    counts = [x.size if x.held is None else jnp.isnan(x.held).sum() for x in posterior.sides]
    standard = [(e, own / CUT_SD) for e, own in enumerate(state.cuts)]
    random = []
    for levels, c in zip(posterior.levels, state.levels, strict=True):
        if levels.component is not None:
            standard += zip(levels.equations, levels.diffuse(c), strict=True)
            own, size = levels.random(c), levels.basis.shape[0] - levels.basis.shape[1]
            random += [(levels.component, own @ own.T, jnp.asarray(size))] * (not standardised)
    for e, values in standard:
        counts[e], quadratic = counts[e] + values.size, quadratic.at[e, e].add(values @ values)

    def density(factors: Factors) -> Array:
        shrink = posterior.shrinkage(factors)
        scaled = (
            count * jnp.log(g) + g * (linear[e] - small.dot(list(quadratic[e]), shrink) / 2)
            for e, (count, g) in enumerate(zip(counts, shrink, strict=True))
        )
        roots = [each.root for each in factors.components]
        return small.total([*scaled, *(gaussian(x, small.gram(roots[t]), n) for t, x, n in random)])

    return density


def free_scale_prior(posterior: Posterior, state: State, standardised: bool = False) -> Density:
    """With that of the factors themselves."""
    rest = given_factors(posterior, state, standardised)
    return lambda factors: log_prior(factors, posterior.prior.errors) + rest(factors)


def normalized(state: State, posterior: Posterior, attached: bool = False) -> State:
    """Scale those equations back to a variance of 1, with their μ if that is attached."""
    return rescaled(state, posterior, posterior.shrinkage(state.factors), attached)


def rescaled(state: State, posterior: Posterior, shrink: list[Array], attached: bool) -> State:
    if attached:
        state = state._replace(effects=tuple(map(jnp.multiply, state.effects, shrink)))
    for e, side in enumerate(posterior.sides):
        state = state if side.observation.has_scale else state.rescaled(e, shrink[e], posterior)
    return state._replace(factors=state.factors.scaled(shrink))


class Chart(NamedTuple):
    """The numbers that are drawn in turn. Each is mapped into (-1, 1), by a typical value or 0."""

    current: Array
    lower: np.ndarray  # 0 for one that is positive, else -1
    typical: Array  # 0 for one that lies there already
    at: Callable[[Array], tuple[Factors, Array]]  # the factors, and their log prior


@pytree
class Covariance(Block):
    """Draws the entries of the factors, which the data make nearly independent."""

    moves = frozenset({"correlation", "scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        return None if context.posterior.is_pooled_probit else cls()

    def chart(self, state: State, posterior: Posterior, within: Array, overall: Array) -> Chart:
        """``within`` and ``overall`` are each equation's rough s.d. of ε and of ξ."""
        current, unravel = ravel_pytree(state.factors)
        ones = jax.tree.map(jnp.ones_like, state.factors)
        typical = Factors.of(ones.scaled(within).error, *ones.scaled(overall)[3:])
        lower = state.factors.is_positive - 1.0

        def at(values: Array) -> tuple[Factors, Array]:
            return unravel(values), log_prior(unravel(values), posterior.prior.errors)

        return Chart(current, lower, ravel_pytree(typical)[0], at)

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        posterior, panel, law = sampler.posterior, sampler.posterior.panel, sampler.law(state)
        xi, rest = jnp.stack(state.innovations()), given_factors(posterior, state)
        likelihoods = law.likelihood(xi), law.likelihood(xi, binned=True)
        # A typical value must scale as its number does.
        squares = jnp.diagonal(panel.products(xi, xi), axis1=1, axis2=2)
        sd = jnp.sqrt(squares[0] / panel.size[0]), jnp.sqrt(squares.sum(0) / panel.size.sum())
        chart = self.chart(state, posterior, *sd)

        def update(values: Array, inputs: tuple) -> tuple[Array, Array]:
            own, lower, unit, noise = inputs

            def place(t: Array) -> Array:
                return jnp.where(own, jnp.where(unit > 0, unit * t / (1 - jnp.abs(t)), t), values)

            def mapped(likelihood: Density, t: Array) -> Array:
                factors, prior = chart.at(place(t))
                stretch = jnp.where(unit > 0, -2 * jnp.log(1 - jnp.abs(t)), 0.0)
                return likelihood(factors) + prior + rest(factors) + stretch

            value = jnp.where(own, values, 0).sum()
            t = jnp.where(unit > 0, value / (unit + jnp.abs(value)), value)
            exact, rough = (jax.vmap(partial(mapped, each)) for each in likelihoods)
            drawn = draw_scalar(noise, t, (lower, 1), exact, sampler.relaxation(state), rough)
            return place(drawn), drawn != t

        size = len(chart.lower)
        if not size:
            return state, Info()
        noise = jax.random.normal(key, (size, 2))
        inputs = np.eye(size, dtype=bool), chart.lower, chart.typical, noise
        drawn, taken = lax.scan(update, chart.current, inputs)
        new = normalized(state._replace(factors=chart.at(drawn)[0]), posterior)
        return new, Info(taken.sum() / size)


@pytree
class HeldCovariance(Covariance):
    """Where something is fixed, it draws the numbers that have priors, and solves for the rest."""

    scales: bool = static()  # whether those that the data do not show are set free

    moves = frozenset()

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        return cls("scale" not in context.held) if context.held else None

    def chart(self, state: State, posterior: Posterior, within: Array, overall: Array) -> Chart:
        held, sides = posterior.prior.held_correlations, posterior.sides
        values = {key: value for key, (value, _) in describe(state.factors).items()}
        for pair in held:
            del values["error_correlation", pair]
        for e, side in enumerate(sides):
            if not (self.scales or side.observation.has_scale):
                del values["sigma", (e,)]

        def at(drawn: Array) -> tuple[Factors, Array]:
            own = dict(zip(values, drawn, strict=True))
            factors = from_description(own, len(sides), posterior.components, held)
            factors = factors if self.scales else factors.scaled(posterior.shrinkage(factors))
            return factors, log_description_prior(own, posterior.prior.errors)

        lower = np.array([-1.0 if own[0] != own[-1] else 0.0 for _, own in values])
        typical = [
            overall[own[0]] if name == "sigma" else float(name.startswith("loading"))
            for name, own in values
        ]
        return Chart(jnp.array([*values.values()]), lower, jnp.array(typical), at)
