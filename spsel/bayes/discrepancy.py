"""The checks of the model that one posterior draw gives.

If the model holds, everything in a `Discrepancy` is standard normal, and the rows are independent.

An equation is (I - rho W)(v - L beta) = S delta + ξ, where v is its latent value, L holds its local
regressors, and S those that *spread* over the network, such as unit means. ξ is a unit effect plus
a row's own ε. An outcome's *own noise* is the part of its ε that selection's does not explain.

The *factors* are the Cholesky factors of the errors' and the effects' covariances. A *side* is one
equation as arrays. A *score* is the derivative of the log density towards some departure from the
model. It is *net of* rho's if its regression on rho's scores is taken out. The *panel* holds the
unit effects if every equation has them and they spread. Other effects, such as those of regions,
are `Levels`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from spsel.algebra import small
from spsel.algebra.derivatives import second_order
from spsel.bayes.entry_law import law_of
from spsel.bayes.errors import Law
from spsel.bayes.factors import Factors
from spsel.bayes.posterior import Posterior
from spsel.design.roles import Part
from spsel.families.error_laws import Noise


class Completion(NamedTuple):
    """A draw of the parameters and the latent values, with the errors of those completed data."""

    coef: Array
    rho: Array
    factors: Factors
    noise: Noise
    latent: Sequence[Array]  # each equation's v, (rows,)
    xi: Array  # (equations, rows)
    levels: Sequence[Array] = ()  # the effects of each of the posterior's `Levels`
    cuts: Sequence[Array] = ()


class Discrepancy(NamedTuple):
    """The statistics of one draw that the checks of the errors read."""

    # (rows,) standardised, of the outcome that each row shows, if it shows one. A probit has no
    # outcome, and its own errors stand here.
    own_noise: Array
    # The scores towards unit "means" and unit "effects" that do not spread, over their s.d. It is
    # empty unless the panel holds unit effects and the outcome shows its errors.
    scores: dict[str, Array]


def discrepancy(key: Array, posterior: Posterior, draw: Completion) -> Discrepancy:
    """Return the `Discrepancy` of one draw. ``key`` draws the unit effects, to take them from ξ."""
    panel = posterior.panel
    factors = draw.factors
    errors = list(draw.xi)
    law = law_of(panel, posterior.structure, draw.noise)

    outcomes = [side for side in posterior.sides if side.part is Part.OUTCOME]
    shows_errors = any(side.observation.shows_errors for side in outcomes)

    scores: dict[str, Array] = {}
    if panel.n_units:
        normals = list(jax.random.normal(key, (len(errors), panel.n_units)))
        means, root = law.effects(errors, factors)
        effects = [
            panel.repeat(mean + small.dot(row, normals), len(xi))
            for xi, mean, row in zip(errors, means, root, strict=True)
        ]
        errors = [xi - effect for xi, effect in zip(errors, effects, strict=True)]
    if panel.n_units and shows_errors:
        scores = {
            "means": _local_means_score(posterior, law, draw),
            "effects": _local_effects_score(posterior, law, draw),
        }

    if not outcomes:
        return Discrepancy(law.whitened(errors, factors)[0], scores)
    later = zip(posterior.sides[1:], law.own_noise(errors, factors), factors.own, strict=True)
    seen = small.total(
        side.observation.where_seen(noise / jnp.sqrt(small.dot(row, row)), 0.0)
        for side, noise, row in later
        if side.part is Part.OUTCOME
    )
    normal_part = seen if law.weight is None else seen * jnp.sqrt(law.weight)
    return Discrepancy(posterior.structure.law.normal_scores(draw.noise, normal_part), scores)


def _local_means_score(posterior: Posterior, law: Law, draw: Completion) -> Array:
    """Return the standardised score towards unit means that act locally and do not spread.

    With local means, ξ would be greater by rho W S delta. The score is taken net of each rho's,
    since a fit absorbs most of that fault by lowering them.
    """
    lagged_means = []  # W S delta
    lagged_values = []  # what ξ loses as rho grows
    coefs = posterior.by_equation(draw.coef)
    offsets = posterior.offsets(draw.levels)
    for side, coef, v, offset in zip(posterior.sides, coefs, draw.latent, offsets, strict=True):
        direct, spread = side.split(coef)
        lagged_means.append(side.operator.lag(spread))
        lagged_values.append(side.operator.lag(v - direct) - offset.lagged)

    def density(rho_steps: Array, towards_local: Array) -> Array:
        """Return the log density after a step in each rho, and one towards local means."""
        xi = draw.xi + towards_local * jnp.stack(lagged_means)
        xi = xi - rho_steps[:, None] * jnp.stack(lagged_values)
        rhos = zip(posterior.sides, draw.rho + rho_steps, strict=True)
        log_dets = (side.operator.log_det(rho) for side, rho in rhos)
        return law.likelihood(xi)(draw.factors) + sum(log_dets)

    return _standardised_score(density, len(lagged_means))


def _local_effects_score(posterior: Posterior, law: Law, draw: Completion) -> Array:
    """Return the standardised score towards a smaller rho between units than within them.

    The rho between units is the one that acts on the units' means over time. Unit effects that do
    not spread leave that gap, and a fit takes a rho between the two. So the score is taken net of
    that of each equation's common rho.
    """
    panel = posterior.panel
    rows = posterior.n_rows

    # For each equation, what ξ loses as rho grows, and as only the rho between units falls.
    by_equation = []
    parts = zip(posterior.sides, posterior.by_equation(draw.coef), draw.latent, strict=True)
    for (side, coef, v), offset in zip(parts, posterior.offsets(draw.levels), strict=True):
        direct, _ = side.split(coef)
        lagged = side.operator.lag(v - direct) - offset.lagged
        unit_means = panel.repeat(panel.reduce(lagged) / panel.seen, rows)
        by_equation.append(jnp.stack([lagged, -unit_means]))
    pulls = jnp.stack(by_equation)
    between_share = panel.n_units / rows

    def density(rho_steps: Array, gap: Array) -> Array:
        """Return the log density after a step in each rho, and at this ``gap`` between units."""
        xi = draw.xi - rho_steps[:, None] * pulls[:, 0] - gap * pulls[:, 1]
        rhos = zip(posterior.sides, draw.rho + rho_steps, strict=True)
        log_dets = (
            (1 - between_share) * side.operator.log_det(rho)
            + between_share * side.operator.log_det(rho - gap)
            for side, rho in rhos
        )
        return law.likelihood(xi)(draw.factors) + sum(log_dets)

    return _standardised_score(density, len(by_equation))


def _standardised_score(density: Callable[[Array, Array], Array], n_rhos: int) -> Array:
    """Return the score of a departure from the model, net of each rho's and over its s.d.

    ``density`` is the log density after a step in each rho and one in the departure. The score is
    taken where all steps are 0, and is 0 if the density is not concave there.
    """
    # The departure comes last, so that the Cholesky factor takes the others out of its score.
    count = n_rhos + 1
    start = jnp.zeros(count)
    _, score, hessian = second_order(lambda steps: density(steps[:n_rhos], steps[n_rhos]), start)
    root = jnp.linalg.cholesky(1e-6 * jnp.eye(count) - hessian)
    return jnp.nan_to_num(solve_triangular(root, score, lower=True)[-1])
