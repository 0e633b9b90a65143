"""The error covariances, with the unit effects integrated out.

The variance of each binary equation is set free for the length of the update, under the flat prior
on its logarithm, and the state is then scaled back (Liu and Wu 1999). That is the scale move.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from spsel._utils.pytrees import pytree
from spsel.algebra import small
from spsel.mcmc.moves import draw_scalar
from spsel.mcmc.regression import scale_terms
from spsel.mcmc.state import Sampler, State
from spsel.model.factors import Factors
from spsel.model.posterior import Posterior
from spsel.model.prior import log_prior


def _shrinkage(posterior: Posterior, factors: Factors) -> list[Array]:
    pairs = zip(posterior.sides, factors.variances(), strict=True)
    return [jnp.ones(()) if side.sign is None else lax.rsqrt(variance) for side, variance in pairs]


def free_scale_prior(posterior: Posterior, coef: Array) -> Callable[[Factors], Array]:
    """The log prior of the factors and the coefficients, while the scales are free."""
    quadratic, linear = scale_terms(posterior, coef)

    def density(factors: Factors) -> Array:
        shrink = _shrinkage(posterior, factors)
        return log_prior(factors, posterior.prior.errors) + small.total(
            side.size * jnp.log(g) + g * (linear[e] - small.dot(list(quadratic[e]), shrink) / 2)
            for e, (side, g) in enumerate(zip(posterior.sides, shrink, strict=True))
        )

    return density


def normalized(state: State, posterior: Posterior, attached: bool = False) -> State:
    """Scale each binary equation back to a variance of 1, with its effects if they are attached."""
    shrink = _shrinkage(posterior, state.factors)
    if attached:
        state = state._replace(effects=tuple(map(jnp.multiply, state.effects, shrink)))
    for e, side in enumerate(posterior.sides):
        state = state if side.sign is None else state.rescaled(e, shrink[e], posterior)
    return state._replace(factors=state.factors.scaled(shrink))


@pytree
class Covariance:
    def __call__(self, key: Array, state: State, sampler: Sampler) -> State:
        posterior, panel = sampler.posterior, sampler.posterior.panel
        xi, prior = jnp.stack(state.innovations()), free_scale_prior(posterior, state.coef)
        squares, law = panel.products(xi, xi), sampler.law(state)
        likelihoods = law.likelihood(xi), law.likelihood(xi, binned=True)
        current, unravel = ravel_pytree(state.factors)

        # Each number is mapped into (-1, 1) by a typical value, which must scale as it does.
        variances, rows = jnp.diagonal(squares, axis1=1, axis2=2), range(len(xi))
        within = jnp.sqrt(variances[0] / panel.size[0])
        overall = jnp.sqrt(variances.sum(0) / panel.size.sum())
        typical = Factors.of(*([[sd[e]] * (e + 1) for e in rows] for sd in (within, overall)))
        bounds = [[-1.0] * e + [0.0] for e in rows]  # only a diagonal entry is positive
        first = [row[0] for row in bounds]
        lower = np.concatenate([first, *(row[1:] for row in bounds), *bounds])

        def update(values: Array, inputs: tuple) -> tuple[Array, None]:
            own, lower, unit, noise = inputs

            def place(t: Array) -> Array:
                return jnp.where(own, unit * t / (1 - jnp.abs(t)), values)

            def mapped(likelihood: Callable[[Factors], Array], t: Array) -> Array:
                factors = unravel(place(t))
                return likelihood(factors) + prior(factors) - 2 * jnp.log(1 - jnp.abs(t))

            value = jnp.where(own, values, 0).sum()
            t, relaxation = value / (unit + jnp.abs(value)), sampler.relaxation(state)
            exact, rough = (jax.vmap(partial(mapped, each)) for each in likelihoods)
            return place(draw_scalar(noise, t, (lower, 1), exact, relaxation, rough)), None

        size = len(current)
        inputs = np.eye(size, dtype=bool), lower[:size], ravel_pytree(typical)[0][:size]
        drawn, _ = lax.scan(update, current, (*inputs, jax.random.normal(key, (size, 2))))
        return normalized(state._replace(factors=unravel(drawn)), posterior)
