"""The levels' effects, together with all else that enters the errors linearly."""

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
from spsel.bayes.samplers.blocks.covariance import free_scale_prior, normalized
from spsel.bayes.samplers.newton import draw_by_newton
from spsel.bayes.samplers.state import SETTLING, Block, Context, Info, Sampler, State
from spsel.model.problem import Side

_TOLERANCE = 1e-4  # of a step, which is about one posterior standard deviation
_MOST_STEPS = 2000


@pytree
class LevelEffects(Block):
    """They are jointly normal with the coefficients and μ, and no dummy is written out.

    Least squares on perturbed residuals gives a draw (Papandreou and Yuille 2010), by conjugate
    gradients.
    """

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        return cls() if context.posterior.levels else None

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        posterior, law, factors = sampler.posterior, sampler.law(state), state.factors
        root = jnp.linalg.cholesky(posterior.prior.precision)
        scale, unravel = ravel_pytree(_rough_sd(state, sampler))

        def residuals(errors: Vector, coef: Array, levels: Sequence[Array], mu: Vector) -> Array:
            own = [x.whitened(c, factors) for x, c in zip(posterior.levels, levels, strict=True)]
            parts = law.whitened(errors, factors), coef @ root, own, small.forward(factors.unit, mu)
            return ravel_pytree(parts)[0]

        def change(step: Array) -> Array:
            coef, levels, mu = unravel(scale * step)
            parts = map(Side.split, posterior.sides, posterior.by_equation(coef))
            direct, spread = lax.optimization_barrier(tuple(zip(*parts, strict=True)))
            offsets = posterior.offsets(levels, direct)
            errors = [
                state.rho[e] * own.lagged - own.plain - spread[e] for e, own in enumerate(offsets)
            ]
            errors = [
                x - posterior.panel.repeat(own, len(x)) for x, own in zip(errors, mu, strict=False)
            ] or errors
            return residuals(lax.optimization_barrier(errors), coef, levels, mu)

        unknowns = state.coef, state.levels, state.effects
        now = residuals(
            state.errors(posterior.panel), state.coef - posterior.prior.mean, *unknowns[1:]
        )
        push = jax.linearize(change, 0 * scale)[1]
        pull, relaxation = jax.linear_transpose(push, scale), sampler.relaxation(state)
        noise = jnp.sqrt(1 - relaxation**2) * jax.random.normal(key, now.shape)
        target = pull(noise - (1 - relaxation) * now)[0]
        step = cg(lambda x: pull(push(x))[0], target, tol=_TOLERANCE, maxiter=_MOST_STEPS)[0]
        coef, levels, effects = jax.tree.map(jnp.add, unknowns, unravel(scale * step))
        return sampler.refitted(state._replace(coef=coef, levels=levels, effects=effects)), Info()


def _rough_sd(state: State, sampler: Sampler) -> tuple:
    """Of each unknown given the others, which evens out the system. It is 0 if that is fixed."""
    posterior, (error, unit) = sampler.posterior, state.factors.covariances()
    precision = jnp.stack([row[e] for e, row in enumerate(small.inverse(error))])
    coef = (posterior.n_rows * precision[posterior.equation_of]) ** -0.5
    coef = coef if posterior.held is None else coef * jnp.isnan(posterior.held)
    levels = []
    for own in posterior.levels:
        counts = jax.ops.segment_sum(own.member.T, own.codes, own.shape[1]).T
        prior = own.wide**-2
        if own.component is not None:
            inverse = small.inverse(small.gram(state.factors.components[own.component].root))
            prior = jnp.stack([row[j] for j, row in enumerate(inverse)])[:, None]
        levels.append((counts * precision[jnp.array(own.equations), None] + prior) ** -0.5)
    seen = posterior.panel.seen
    effects = ((seen * precision[e] + 1 / unit[e][e]) ** -0.5 for e in range(len(state.effects)))
    return coef, tuple(levels), tuple(effects)


@pytree
class Loadings(Block):
    """Each component's factor, with its standardised effects held.

    Given the effects themselves, a small variance could hardly move (Yu and Meng 2011).
    """

    moves = frozenset({"correlation", "scale"})

    @classmethod
    def plan(cls, context: Context, e: int) -> Block | None:
        return cls() if context.posterior.components else None

    def __call__(self, key: Array, state: State, sampler: Sampler) -> tuple[State, Info]:
        posterior, law, old = sampler.posterior, sampler.law(state), state.factors
        start, unravel = ravel_pytree(old.components)
        pairs = list(zip(posterior.levels, state.levels, strict=True))
        standard = [own.whitened(c, old) for own, c in pairs]

        def moved(place: Array) -> State:
            factors = old._replace(components=unravel(place))
            levels = (
                c if own.component is None else own.coloured(z, factors)
                for (own, c), z in zip(pairs, standard, strict=True)
            )
            return sampler.refitted(state._replace(factors=factors, levels=tuple(levels)))

        def whitened(place: Array) -> Array:
            return law.whitened(moved(place).errors(posterior.panel), old).ravel()

        slopes, white = jax.jacfwd(whitened)(start).T, whitened(start)
        linear, quadratic = slopes @ white, slopes @ slopes.T
        prior = free_scale_prior(posterior, state, standardised=True)

        def log_density(place: Array) -> Array:
            step = place - start
            misfit = step @ (2 * linear + quadratic @ step)
            return prior(old._replace(components=unravel(place))) - misfit / 2

        place = draw_by_newton(key, start, log_density, state.steps < SETTLING)
        new = moved(place)
        # A column of a factor and its standardised effects can change sign together.
        turned = (
            replace(
                each,
                root=tuple(
                    tuple(x * jnp.sign(each.root[j][j]) for j, x in enumerate(row))
                    for row in each.root
                ),
            )
            for each in new.factors.components
        )
        new = new._replace(factors=new.factors._replace(components=tuple(turned)))
        return normalized(new, posterior, attached=True), Info(1.0 * (place[0] != start[0]))
