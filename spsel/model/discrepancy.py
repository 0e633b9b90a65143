"""What one posterior draw says of the model. If that holds, all is independent standard normal."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from spsel.algebra import small
from spsel.algebra.derivatives import second_order
from spsel.model.errors import Law, Noise
from spsel.model.factors import Factors
from spsel.model.posterior import Posterior


class Completion(NamedTuple):
    """A draw of the parameters, and the errors of the completed data."""

    coef: Array
    rho: Array
    factors: Factors
    noise: Noise
    latent: Sequence[Array]
    xi: Array  # (equations, rows)


class Discrepancy(NamedTuple):
    own_noise: Array  # (rows,) of each row's outcome
    locality: Array  # the score towards unit means that do not spread, over its s.d.


def discrepancy(key: Array, posterior: Posterior, draw: Completion) -> Discrepancy:
    panel, factors, errors = posterior.panel, draw.factors, list(draw.xi)
    law, locality = Law(panel, posterior.structure, draw.noise), jnp.zeros(())
    if panel.n_units:
        fresh = list(jax.random.normal(key, (len(errors), panel.n_units)))
        rows = zip(errors, *law.effects(errors, factors), strict=True)
        errors = [x - panel.repeat(mean + small.dot(row, fresh), len(x)) for x, mean, row in rows]
        locality = _locality(posterior, law, draw)
    outcomes = zip(posterior.sides[1:], law.own_noise(errors, factors), factors.own, strict=True)
    seen = small.total(
        side.observation.where_seen(own / jnp.sqrt(small.dot(row, row)), 0.0)
        for side, own, row in outcomes
    )
    return Discrepancy(seen if law.weight is None else seen * jnp.sqrt(law.weight), locality)


def _locality(posterior: Posterior, law: Law, draw: Completion) -> Array:
    """With local means, ξ would be greater by rho W S delta.

    The score is taken net of each rho's, since a fit absorbs most of that fault by lowering them.
    """
    spilt, pulled = [], []
    for side, coef, v in zip(
        posterior.sides, posterior.by_equation(draw.coef), draw.latent, strict=True
    ):
        direct, spread = side.split(coef)
        spilt.append(side.operator.lag(spread))
        pulled.append(side.operator.lag(v - direct))

    def density(step: Array) -> Array:
        xi = draw.xi + step[-1] * jnp.stack(spilt) - step[:-1, None] * jnp.stack(pulled)
        rhos = zip(posterior.sides, draw.rho + step[:-1], strict=True)
        return law.likelihood(xi)(draw.factors) + sum(side.operator.log_det(x) for side, x in rhos)

    _, score, hessian = second_order(density, jnp.zeros(len(spilt) + 1))
    root = jnp.linalg.cholesky(1e-6 * jnp.eye(len(score)) - hessian)
    return jnp.nan_to_num(solve_triangular(root, score, lower=True)[-1])
