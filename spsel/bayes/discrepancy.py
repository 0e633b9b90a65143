"""What one posterior draw says of the model. If that holds, all is independent standard normal."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from spsel.algebra import small
from spsel.algebra.derivatives import second_order
from spsel.bayes.errors import Law
from spsel.bayes.factors import Factors
from spsel.bayes.noise import Noise
from spsel.bayes.posterior import Posterior
from spsel.design.roles import Part


class Completion(NamedTuple):
    """A draw of the parameters, and the errors of the completed data."""

    coef: Array
    rho: Array
    factors: Factors
    noise: Noise
    latent: Sequence[Array]
    xi: Array  # (equations, rows)
    levels: Sequence[Array] = ()
    cuts: Sequence[Array] = ()


class Discrepancy(NamedTuple):
    own_noise: Array  # (rows,) of each row's outcome
    scores: dict[
        str, Array
    ]  # towards unit "means" and "effects" that do not spread, over their s.d.


def discrepancy(key: Array, posterior: Posterior, draw: Completion) -> Discrepancy:
    panel, factors, errors = posterior.panel, draw.factors, list(draw.xi)
    law, scores = Law(panel, posterior.structure, draw.noise), {}
    if panel.n_units:
        fresh = list(jax.random.normal(key, (len(errors), panel.n_units)))
        rows = zip(errors, *law.effects(errors, factors), strict=True)
        effects = [panel.repeat(mean + small.dot(row, fresh), len(x)) for x, mean, row in rows]
        errors = [x - mu for x, mu in zip(errors, effects, strict=True)]
        scores = {
            "means": _locality(posterior, law, draw),
            "effects": _own_effects(posterior, law, draw),
        }
    outcomes = zip(posterior.sides[1:], law.own_noise(errors, factors), factors.own, strict=True)
    seen = small.total(
        side.observation.where_seen(own / jnp.sqrt(small.dot(row, row)), 0.0)
        for side, own, row in outcomes
        if side.part is Part.OUTCOME
    )
    return Discrepancy(seen if law.weight is None else seen * jnp.sqrt(law.weight), scores)


def _locality(posterior: Posterior, law: Law, draw: Completion) -> Array:
    """With local means, ξ would be greater by rho W S delta.

    The score is taken net of each rho's, since a fit absorbs most of that fault by lowering them.
    """
    spilt, pulled = [], []
    own = posterior.by_equation(draw.coef), draw.latent, posterior.offsets(draw.levels)
    for side, coef, v, offset in zip(posterior.sides, *own, strict=True):
        direct, spread = side.split(coef)
        spilt.append(side.operator.lag(spread))
        pulled.append(side.operator.lag(v - direct) - offset.lagged)

    def density(step: Array) -> Array:
        xi = draw.xi + step[-1] * jnp.stack(spilt) - step[:-1, None] * jnp.stack(pulled)
        rhos = zip(posterior.sides, draw.rho + step[:-1], strict=True)
        return law.likelihood(xi)(draw.factors) + sum(side.operator.log_det(x) for side, x in rhos)

    return _standardised_score(density, len(spilt) + 1)


def _own_effects(posterior: Posterior, law: Law, draw: Completion) -> Array:
    """The score towards a smaller rho between units than within them, net of that for both.

    Unit effects that do not spread leave that gap, and a fit takes a rho between the two.
    """
    panel, rows, found = posterior.panel, posterior.n_rows, []
    parts = zip(posterior.sides, posterior.by_equation(draw.coef), draw.latent, strict=True)
    for (side, coef, v), offset in zip(parts, posterior.offsets(draw.levels), strict=True):
        pulled = side.operator.lag(v - side.split(coef)[0]) - offset.lagged
        found.append(jnp.stack([pulled, -panel.repeat(panel.reduce(pulled) / panel.seen, rows)]))
    pulls, share = jnp.stack(found), panel.n_units / rows

    def density(step: Array) -> Array:
        xi = draw.xi - step[:-1, None] * pulls[:, 0] - step[-1] * pulls[:, 1]
        rhos = zip(posterior.sides, draw.rho + step[:-1], strict=True)
        log_det = (
            (1 - share) * x.operator.log_det(r) + share * x.operator.log_det(r - step[-1])
            for x, r in rhos
        )
        return law.likelihood(xi)(draw.factors) + sum(log_det)

    return _standardised_score(density, len(found) + 1)


def _standardised_score(density: Callable[[Array], Array], count: int) -> Array:
    """At 0 in the last of its arguments, net of the others."""
    _, score, hessian = second_order(density, jnp.zeros(count))
    root = jnp.linalg.cholesky(1e-6 * jnp.eye(count) - hessian)
    return jnp.nan_to_num(solve_triangular(root, score, lower=True)[-1])
