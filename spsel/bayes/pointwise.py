"""The log density of what is seen of each row, given the parameters and all other rows' latents.

These are the terms of leave-one-out. A row's *latent vector* holds its latent value in each
equation, and ξ holds its errors. A *flip* is a change of one row's indicator to its other state.

A row's latent vector enters its own ξ, and its neighbours' through W. Links lie within periods, so
those rows belong to different units and are independent: the row's precision is a sum over them.
The unit effects, the row's unseen outcomes and its variables of the `ErrorLaw` are integrated out.

A *side* is one equation as arrays on the device, where JAX computes. A draw is a `Completion`: the
parameters, the latent values and their ξ. A `Quadratic` is a normal log density of a step, for all
rows at once. A row's *weight* is the precision, over its average, of the part of the outcomes'
errors that selection's does not explain. The *variance terms* are the columns of the formula for
that part's log variance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from spsel.algebra.filters import Filter
from spsel.algebra.layout import filter_for_products
from spsel.algebra.small import Matrix, Vector
from spsel.bayes.discrepancy import Completion
from spsel.bayes.entry_row_law import EntryRowLaw
from spsel.bayes.indicator_changes import Spill, build_spill, variance_change
from spsel.bayes.posterior import Posterior
from spsel.bayes.row_law import Quadratic, RowLaw
from spsel.design.roles import Part
from spsel.families import Observation
from spsel.families.joint import log_joint
from spsel.model.problem import Problem
from spsel.weights.groups import overlap


class Pointwise(NamedTuple):
    """What `log_terms` needs beside a draw."""

    posterior: Posterior
    overlaps: tuple[tuple[Filter, ...], ...]  # see `build_overlaps`
    log_scales: Array  # (equations,) the log of what each left side was divided by
    spill: Spill | None  # what a flip does to the regressors, if it reaches other rows
    variance: Array | None  # (rows, terms) what a flip adds to the row's variance terms


def build_pointwise(posterior: Posterior, problem: Problem) -> Pointwise:
    """Prepare a posterior for `log_terms`. A model that it cannot serve raises an `InputError`."""
    log_scales = np.log([scale.response for scale in problem.units.scales])
    spill = build_spill(problem)
    variance = variance_change(problem, posterior.structure.to_user)
    overlaps = build_overlaps(problem)
    return Pointwise(posterior, overlaps, jax.device_put(log_scales), spill, variance)


def build_overlaps(problem: Problem) -> tuple[tuple[Filter, ...], ...]:
    """Return, at ``[e][f]`` for equations f ≤ e, a filter whose `lag` multiplies by (W_e ∘ W_f)′.

    Here ∘ is the elementwise product.
    """
    matrices = problem.layout.matrices[: len(problem.sides)]
    by_pair: dict[tuple[int, int], Filter] = {}  # equations mostly share one matrix

    def between(e: int, f: int) -> Filter:
        pair = id(matrices[e]), id(matrices[f])
        if pair not in by_pair:
            by_pair[pair] = filter_for_products(overlap(matrices[e], matrices[f]).T)
        return by_pair[pair]

    return tuple(tuple(between(e, f) for f in range(e + 1)) for e in range(len(matrices)))


def log_terms(draw: Completion, data: Pointwise) -> Array:
    """Return each row's conditional log density at one draw, (rows,) in the user's units.

    It is the density of what is seen of the row, given the parameters and the other rows' latent
    vectors. Where a flip would change the regressors or the variance, it is normalised over both
    states of the indicator.
    """
    law = (RowLaw if data.posterior.entry is None else EntryRowLaw)(data.posterior, draw)
    noise = draw.noise
    spill = data.spill
    at_draw = law.own()
    around = _through_neighbours(at_draw, draw.rho, data)

    sides = data.posterior.sides
    cuts = draw.cuts or [jnp.zeros(0)] * len(sides)
    shown = [side.observation.given(side_cuts) for side, side_cuts in zip(sides, cuts, strict=True)]
    sign = 2 * sides[0].observation.value - 1  # of a binary selection's latent value

    # What a flip would do to the errors, to the other rows' density, and to the row's weight.
    steps = None
    around_flipped = around
    weight_ratio = jnp.ones(())
    if spill is not None:
        steps = spill.steps(data.posterior.by_equation(draw.coef), draw.rho)
        around_flipped = around.plus(spill.around(at_draw, steps, draw.rho))
    if data.variance is not None and noise.slopes is not None:
        weight_ratio = jnp.exp(-data.variance @ noise.slopes)

    structure = data.posterior.structure
    offset = structure.offset(noise)

    def masses(factor: Array | float, added: Array | None) -> Array:
        """Return the logs of two integrals of each row's density, (2, rows).

        The first is over what is not seen, and the second over everything. The row's weight is
        multiplied by ``factor``, and ``added`` joins the offset that its `ErrorLaw` gives it.
        """
        added = None if added is None else added * structure.relative_sd(noise)
        mass, mean, cov = law.own(factor, added).plus(around).integrated(draw.latent)
        seen = mass + _log_seen(data, shown, mean, cov)
        if spill is None and data.variance is None:
            return jnp.stack([seen, mass])

        # Each state has its own density, on its side of 0 in selection's latent value.
        same_state = mass + log_ndtr(sign * mean[0] * lax.rsqrt(cov[0][0]))
        if offset is not None and added is not None:  # the mean grows with the noise's s.d.
            added = (offset + added) * lax.rsqrt(weight_ratio) - offset
        flipped = law.own(factor * weight_ratio, added)
        if steps is not None:  # their first entries are those of the row itself
            flipped = flipped.shifted([step[: len(sign)] for step in steps])
        mass, mean, cov = flipped.plus(around_flipped).integrated(draw.latent)
        other_state = mass + log_ndtr(-sign * mean[0] * lax.rsqrt(cov[0][0]))
        return jnp.stack([seen, jnp.logaddexp(same_state, other_state)])

    integrals = structure.law.integrated(masses, noise, law.squares)
    return integrals[0] - integrals[1]


def _through_neighbours(of_errors: Quadratic, rho: Array, data: Pointwise) -> Quadratic:
    """Return what the other rows say of a step in each row's latent vector.

    Such a step moves their ξ by -rho W. ``of_errors`` is each row's log density in its own ξ.
    """
    operators = [side.operator for side in data.posterior.sides]
    slope = [
        -rho[e] * operator.lag(of_errors.slope[e], transpose=True)
        for e, operator in enumerate(operators)
    ]

    def entry(e: int, f: int) -> Array:
        by_site = of_errors.precision[e][f].reshape(operators[e].n_sites, -1)
        return rho[e] * rho[f] * data.overlaps[e][f].lag(by_site).ravel()

    places = range(len(operators))
    lower = [[entry(e, f) for f in range(e + 1)] for e in places]
    precision = [[lower[max(e, f)][min(e, f)] for f in places] for e in places]
    return Quadratic(jnp.zeros(()), slope, precision)


def _log_seen(data: Pointwise, seen: Sequence[Observation], mean: Vector, cov: Matrix) -> Array:
    """Return the log density, in the user's units, of what is ``seen`` of each row.

    That is selection, the one outcome that the row shows if any, and the endogenous regressors. The
    row's latent vector is normal with this mean and covariance.
    """
    parts = [side.part for side in data.posterior.sides]
    outcomes = [e for e, part in enumerate(parts) if part is Part.OUTCOME]
    regressors = [e for e, part in enumerate(parts) if part is Part.REGRESSOR]

    def joint(places: list[int]) -> Array:
        """Return the log density of what is seen in these equations."""
        observations = [seen[e] for e in places]
        block = [[cov[e][f] for f in places] for e in places]
        # A density changes with the left side's scale, and a probability does not.
        log_scales = (
            observation.where_seen(observation.where_exact(data.log_scales[e]), 0.0)
            for e, observation in zip(places, observations, strict=True)
        )
        return log_joint(observations, [mean[e] for e in places], block) - sum(log_scales)

    density = joint([0, *outcomes[:1], *regressors])
    for e in outcomes[1:]:
        density = seen[e].where_seen(joint([0, e, *regressors]), density)
    return density
