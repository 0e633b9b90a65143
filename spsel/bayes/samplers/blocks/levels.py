"""The draws of the levels' effects, and of their covariances.

A level is one value of a grouping, such as a region, and has a fixed or a group effect. Where those
have a normal prior, their covariance across the equations is a "component" of the *factors*, which
are the Cholesky factors of the errors' and the effects' covariances. μ is the unit effect. To
*whiten* or *standardise* is to turn into independent standard normals.

An over-relaxed draw has a negative correlation, the *relaxation*, with the value before it. A
block's ``plan`` returns it, or None for a model to which it does not apply. Calling it returns the
chain's new state and the share of its proposals that were accepted.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from spsel._utils.pytrees import pytree
from spsel.algebra import small
from spsel.algebra.small import Vector
from spsel.bayes.factors import Component
from spsel.bayes.samplers.blocks.covariance import free_scale_prior, normalized
from spsel.bayes.samplers.newton import draw_by_newton
from spsel.bayes.samplers.state import SETTLING, Block, ChainState, Context, Info, Sampler
from spsel.model.problem import Side

_TOLERANCE = 1e-4  # of a step, which is about one posterior standard deviation
_MOST_STEPS = 2000  # of conjugate gradients


@pytree
class LevelEffects(Block):
    """The joint draw of all that enters the errors linearly: levels' effects, coefficients and μ.

    They are jointly normal. Least squares on perturbed residuals gives a draw (Papandreou and
    Yuille 2010), by conjugate gradients, so no dummy is written out.
    """

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply where the model has levels' effects."""
        return cls() if context.posterior.levels else None

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        posterior = sampler.posterior
        law = sampler.law(state)
        factors = state.factors
        prior_root = jnp.linalg.cholesky(posterior.prior.precision)
        scale, unravel = ravel_pytree(_rough_sd(state, sampler))

        def residuals(errors: Vector, coef: Array, effects: Sequence[Array], mu: Vector) -> Array:
            """Return the errors and the unknowns as one vector of independent standard normals.

            ``coef`` is measured from its prior mean, and ``effects`` holds each grouping's.
            """
            pairs = zip(posterior.levels, effects, strict=True)
            of_levels = [levels.whitened(c, factors) for levels, c in pairs]
            of_errors = law.whitened(errors, factors)
            of_coef = coef @ prior_root
            of_units = small.forward(factors.unit, mu)
            return ravel_pytree((of_errors, of_coef, of_levels, of_units))[0]

        def change(step: Array) -> Array:
            """Return what a step in the unknowns, in units of ``scale``, adds to `residuals`.

            The step is one flat vector, and ``scale`` holds the unknowns' `_rough_sd`.
            """
            coef, effects, mu = unravel(scale * step)
            parts = map(Side.split, posterior.sides, posterior.by_equation(coef))
            direct, spread = lax.optimization_barrier(tuple(zip(*parts, strict=True)))
            offsets = posterior.offsets(effects, direct)
            errors = [
                state.rho[e] * offset.lagged - offset.plain - spread[e]
                for e, offset in enumerate(offsets)
            ]
            if mu:
                errors = [
                    error - posterior.panel.repeat(by_unit, len(error))
                    for error, by_unit in zip(errors, mu, strict=False)
                ]
            return residuals(lax.optimization_barrier(errors), coef, effects, mu)

        errors = state.errors(posterior.panel)
        current = residuals(errors, state.coef - posterior.prior.mean, state.levels, state.effects)

        # The design matrix of the least squares, and its transpose, as functions.
        push = jax.linearize(change, 0 * scale)[1]
        pull = jax.linear_transpose(push, scale)

        # Find the step that comes nearest to an over-relaxed draw of all the residuals.
        relaxation = sampler.relaxation(state)
        noise = jnp.sqrt(1 - relaxation**2) * jax.random.normal(key, current.shape)
        target = pull(noise - (1 - relaxation) * current)[0]
        step = cg(lambda x: pull(push(x))[0], target, tol=_TOLERANCE, maxiter=_MOST_STEPS)[0]

        unknowns = state.coef, state.levels, state.effects
        coef, levels, effects = jax.tree.map(jnp.add, unknowns, unravel(scale * step))
        return sampler.refitted(state._replace(coef=coef, levels=levels, effects=effects)), Info()


def _rough_sd(state: ChainState, sampler: Sampler) -> tuple:
    """Return each unknown's rough s.d. given the others, which evens out the linear system.

    The three parts are for the coefficients, the levels' effects and μ. A fixed coefficient gets 0.
    """
    posterior = sampler.posterior
    error_cov, unit_cov = state.factors.covariances()
    precision = jnp.stack([row[e] for e, row in enumerate(small.inverse(error_cov))])

    of_coef = (posterior.n_rows * precision[posterior.equation_of]) ** -0.5
    if posterior.held is not None:
        of_coef = of_coef * jnp.isnan(posterior.held)

    of_levels = []
    for levels in posterior.levels:
        counts = jax.ops.segment_sum(levels.member.T, levels.codes, levels.shape[1]).T
        prior = levels.wide**-2
        if levels.component is not None:
            inverse = small.inverse(small.gram(state.factors.components[levels.component].root))
            prior = jnp.stack([row[j] for j, row in enumerate(inverse)])[:, None]
        of_levels.append((counts * precision[jnp.array(levels.equations), None] + prior) ** -0.5)

    periods = posterior.panel.seen
    of_units = (
        (periods * precision[e] + 1 / unit_cov[e][e]) ** -0.5 for e in range(len(state.effects))
    )
    return of_coef, tuple(of_levels), tuple(of_units)


@pytree
class Loadings(Block):
    """The draw of each component's Cholesky factor, with its standardised effects held.

    The *loadings* are that factor's entries. The effects are the factor times the standardised
    ones, and so move with it. Given the effects themselves, a small variance could hardly move (Yu
    and Meng 2011).
    """

    moves = frozenset({"correlation", "scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        """Apply where some levels' effects have a component."""
        return cls() if context.posterior.components else None

    def __call__(self, key: Array, state: ChainState, sampler: Sampler) -> tuple[ChainState, Info]:
        posterior = sampler.posterior
        law = sampler.law(state)
        old = state.factors
        start, unravel = ravel_pytree(old.components)
        pairs = list(zip(posterior.levels, state.levels, strict=True))
        standard = [levels.whitened(c, old) for levels, c in pairs]

        def moved(place: Array) -> ChainState:
            """Return the state whose components' factors have the entries ``place``."""
            factors = old._replace(components=unravel(place))
            effects = (
                c if levels.component is None else levels.coloured(z, factors)
                for (levels, c), z in zip(pairs, standard, strict=True)
            )
            return sampler.refitted(state._replace(factors=factors, levels=tuple(effects)))

        def whitened(place: Array) -> Array:
            """Return all whitened errors as one vector, when the loadings are ``place``."""
            return law.whitened(moved(place).errors(posterior.panel), old).ravel()

        # The whitened errors are linear in those entries, so their squares are a quadratic.
        slopes = jax.jacfwd(whitened)(start).T
        white = whitened(start)
        linear = slopes @ white
        quadratic = slopes @ slopes.T
        prior = free_scale_prior(posterior, state, standardised=True)

        def log_density(place: Array) -> Array:
            """Return the log posterior of the loadings ``place``, up to a constant."""
            step = place - start
            misfit = step @ (2 * linear + quadratic @ step)
            return prior(old._replace(components=unravel(place))) - misfit / 2

        place = draw_by_newton(key, start, log_density, state.steps < SETTLING)
        new = moved(place)
        components = tuple(map(_with_positive_diagonal, new.factors.components))
        new = new._replace(factors=new.factors._replace(components=components))
        return normalized(new, posterior, attached=True), Info(1.0 * (place[0] != start[0]))


def _with_positive_diagonal(component: Component) -> Component:
    """Turn the sign of each column of a component's factor whose diagonal entry is negative.

    That column's standardised effects change sign with it, so the effects stay as they are.
    """
    root = tuple(
        tuple(entry * jnp.sign(component.root[j][j]) for j, entry in enumerate(row))
        for row in component.root
    )
    return replace(component, root=root)
