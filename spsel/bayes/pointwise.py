"""The log density of what is seen of each row, given the parameters and all other rows' latents.

A row's latent vector enters its own ξ, and its neighbours' through W. Links lie within periods, so
those rows belong to different units and are independent: the row's precision is a sum over them.
The unit effects, the row's own λ and its unseen outcomes are integrated out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from spsel.algebra.filters import Filter
from spsel.algebra.layout import products_of
from spsel.algebra.small import Matrix, Vector
from spsel.bayes.discrepancy import Completion
from spsel.bayes.indicator_changes import Spill, build_spill, variance_change
from spsel.bayes.posterior import Posterior
from spsel.bayes.row_law import Quadratic, RowLaw
from spsel.design.roles import Part
from spsel.families import Observation
from spsel.families.joint import log_joint
from spsel.model.problem import Problem
from spsel.weights.groups import overlap

_NODES = 32  # in log λ, where the trapezoid rule converges geometrically
_CUT = 14.0  # they reach to where the density of log λ has fallen by e to this power


class Pointwise(NamedTuple):
    posterior: Posterior
    overlaps: tuple[tuple[Filter, ...], ...]  # (W_e ∘ W_f)′ for f ≤ e
    log_scales: Array  # (equations,) of what each left side was divided by
    spill: Spill | None
    variance: Array | None  # what a flip of the indicator adds to a row's variance terms


def build_pointwise(posterior: Posterior, problem: Problem) -> Pointwise:
    scales = np.log([scale.response for scale in problem.units.scales])
    flips = build_spill(problem), variance_change(problem, posterior.structure.to_user)
    return Pointwise(posterior, build_overlaps(problem), jax.device_put(scales), *flips)


def build_overlaps(problem: Problem) -> tuple[tuple[Filter, ...], ...]:
    matrices = problem.layout.matrices[: len(problem.sides)]
    made: dict[tuple[int, int], Filter] = {}  # equations mostly share one matrix

    def between(e: int, f: int) -> Filter:
        if (pair := (id(matrices[e]), id(matrices[f]))) not in made:
            made[pair] = products_of(overlap(matrices[e], matrices[f]).T)
        return made[pair]

    return tuple(tuple(between(e, f) for f in range(e + 1)) for e in range(len(matrices)))


def log_terms(draw: Completion, data: Pointwise) -> Array:
    """(rows,) in the user's units."""
    law, noise, spill = RowLaw(data.posterior, draw), draw.noise, data.spill
    around = flipped = _through_neighbours(drawn := law.own(), draw.rho, data)
    sides, cuts = data.posterior.sides, draw.cuts or [jnp.zeros(0)] * len(data.posterior.sides)
    shown = [side.observation.given(own) for side, own in zip(sides, cuts, strict=True)]
    sign, steps, reweighted = 2 * sides[0].observation.value - 1, None, jnp.ones(())
    if spill is not None:
        steps = spill.steps(data.posterior.by_equation(draw.coef), draw.rho)
        flipped = around.plus(spill.around(drawn, steps, draw.rho))
    if data.variance is not None and noise.slopes is not None:
        reweighted = jnp.exp(-data.variance @ noise.slopes)

    def masses(factor: Array | float) -> Array:
        """The logs of the row's density integrated over what is not seen, and over everything."""
        mass, mean, cov = law.own(factor).plus(around).integrated(draw.latent)
        seen = mass + _log_seen(data, shown, mean, cov)
        if spill is None and data.variance is None:
            return jnp.stack([seen, mass])
        same = mass + log_ndtr(sign * mean[0] * lax.rsqrt(cov[0][0]))
        own = law.own(factor * reweighted)
        own = own if steps is None else own.shifted([step[: len(sign)] for step in steps])
        mass, mean, cov = own.plus(flipped).integrated(draw.latent)
        other = mass + log_ndtr(-sign * mean[0] * lax.rsqrt(cov[0][0]))
        return jnp.stack([seen, jnp.logaddexp(same, other)])

    if noise.df is None or noise.mixing is None:
        seen, whole = masses(1.0)
        return seen - whole

    # The present λ and the row's noise show how far down an outlier's posterior lies.
    shape, now = noise.df / 2, jnp.log(noise.mixing)
    reach = jnp.sqrt(2 * _CUT / shape)
    centre = jnp.minimum(now, -jnp.log1p(law.squares() / noise.mixing / noise.df))
    low = centre - reach / 2 - jnp.maximum(reach / 2, _CUT / shape)
    high = jnp.log1p(reach + _CUT / shape)

    def add(total: Array, share: Array) -> tuple[Array, None]:
        at = low + share * (high - low)
        found = shape * (at - jnp.exp(at)) + masses(jnp.exp(at - now))
        return jnp.logaddexp(total, found), None

    nothing = jnp.full((2, len(now)), -jnp.inf)
    total, _ = lax.scan(add, nothing, jnp.linspace(0, 1, _NODES))
    return total[0] - total[1]


def _through_neighbours(own: Quadratic, rho: Array, data: Pointwise) -> Quadratic:
    """What the other rows say of a row's latent vector, which moves their ξ by -rho W."""
    operators = [side.operator for side in data.posterior.sides]
    slope = [-rho[e] * each.lag(own.slope[e], transpose=True) for e, each in enumerate(operators)]

    def entry(e: int, f: int) -> Array:
        by_site = own.precision[e][f].reshape(operators[e].n_sites, -1)
        return rho[e] * rho[f] * data.overlaps[e][f].lag(by_site).ravel()

    places = range(len(operators))
    lower = [[entry(e, f) for f in range(e + 1)] for e in places]
    precision = [[lower[max(e, f)][min(e, f)] for f in places] for e in places]
    return Quadratic(jnp.zeros(()), slope, precision)


def _log_seen(data: Pointwise, seen: Sequence[Observation], mean: Vector, cov: Matrix) -> Array:
    """Of selection, the one outcome that a row shows if any, and the endogenous regressors."""
    parts = [side.part for side in data.posterior.sides]
    outcomes, regressors = (
        [e for e, own in enumerate(parts) if own is part] for part in (Part.OUTCOME, Part.REGRESSOR)
    )

    def joint(places: list[int]) -> Array:
        own, block = [seen[e] for e in places], [[cov[e][f] for f in places] for e in places]
        units = (
            x.where_seen(x.is_exact * data.log_scales[e], 0.0)
            for e, x in zip(places, own, strict=True)
        )
        return log_joint(own, [mean[e] for e in places], block) - sum(units)

    found = joint([0, *outcomes[:1], *regressors])
    for e in outcomes[1:]:
        found = seen[e].where_seen(joint([0, e, *regressors]), found)
    return found
