"""The prior on the device: of the coefficients, of each rho, and of the errors."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from scipy import linalg

from spsel._utils.exceptions import InputError
from spsel.algebra import logdet, small
from spsel.algebra.logdet import RHO_MAX
from spsel.bayes.factors import Factors, Key, describe
from spsel.bayes.prior_options import JointPrior, Prior, by_term, covariance_matrix, hyperparameter
from spsel.design import fixing, parameters
from spsel.design.effects import Projector
from spsel.design.parameters import CORRELATIONS, POSITIVE, SHARE, Parameter
from spsel.design.roles import Part
from spsel.design.system import Equation
from spsel.model.centring import find_centring
from spsel.model.problem import Problem, Side
from spsel.model.units import Scale

_INDEX_SD = 10.0
_LEVEL_SD = 1000.0
_ROW_SUM_SD = 1.5  # a few isolates may separate, and then nothing else holds their index
_DIFFUSE_SD = 5.0  # of the index, when a term moves as far as a dummy does
_SIGMA_SCALE = 2.5  # in standard deviations of the observed outcome
LOADING_SD = 1.5  # of a component's factor, in standard deviations of ξ
CUT_SD = 10.0


class PriorArrays(NamedTuple):
    mean: Array  # (k,) of every equation's coefficients
    precision: Array  # (k, k)
    rho: tuple[Array | None, ...]  # beta shapes; None where it is not drawn
    errors: dict[Parameter, Array]  # beta shapes, or sigma's scale
    absorbed: tuple[Array | None, ...]  # under a lag, see `_absorbed`
    held_rho: Array  # (equations,) of those that are not drawn
    held_correlations: dict[tuple[int, ...], Array]


def stretched_beta(shapes: Array, bound: float = RHO_MAX) -> dist.Distribution:
    """The prior of rho, and with a bound of 1 that of a correlation."""
    unit = dist.constraints.unit_interval
    stretch = dist.transforms.AffineTransform(-bound, 2 * bound, domain=unit)
    return dist.TransformedDistribution(dist.Beta(shapes[0], shapes[1]), stretch)


def error_distribution(parameter: Parameter, given: Array) -> dist.Distribution:
    if parameter.support == POSITIVE:
        return dist.HalfNormal(given)
    return dist.Beta(*given) if parameter.support == SHARE else stretched_beta(given, 1.0)


def log_prior(factors: Factors, errors: dict[Parameter, Array]) -> Array:
    """`error_distribution` as a density of the factors, less the constants that slow a grid.

    The scale of a binary equation is left free, and flat in its logarithm.
    """
    described = describe(factors)
    jacobian = math.prod((slope for _, slope in described.values()), start=jnp.ones(()))
    values = {key: value for key, (value, _) in described.items()}
    return log_description_prior(values, errors) + jnp.log(jacobian)


def log_description_prior(values: dict[Key, Array], errors: dict[Parameter, Array]) -> Array:
    priors, terms = {(each.quantity, each.equations): each for each in errors}, []
    for key, value in values.items():
        if key not in priors:
            terms.append(-jnp.log(value) if key[0] == "sigma" else -((value / LOADING_SD) ** 2) / 2)
        elif priors[key].support == POSITIVE:
            terms.append(-((value / errors[priors[key]]) ** 2) / 2)
        else:
            gaps = value - priors[key].support[0], priors[key].support[1] - value
            terms += [(errors[priors[key]][j] - 1) * jnp.log(gap) for j, gap in enumerate(gaps)]
    return small.total(terms)


def anchored(prior: JointPrior, equations: tuple[Equation, ...]) -> list[str]:
    """The equations whose prior speaks of a term that sets the level, which centring changes."""

    def anchors(own: Prior, equation: Equation) -> bool:
        centring = find_centring(equation)
        level = centring.is_level
        mean, sd = (by_term(x, equation.names, k) for k, x in (("mean", own.mean), ("sd", own.sd)))
        return bool((level & ((np.nan_to_num(mean) != 0) | ~np.isnan(sd))).any())

    pairs = zip(_by_equation(prior, equations), equations, strict=True)
    return [e.name for own, e in pairs if prior.coef_cov is not None or anchors(own, e)]


def resolve_prior(prior: JointPrior, problem: Problem, effects: bool) -> PriorArrays:
    own, scales = _by_equation(prior, problem.equations), problem.units.scales
    means, precisions, shapes = zip(
        *map(_equation_prior, own, problem.equations, problem.sides, scales), strict=True
    )
    precision = linalg.block_diag(*precisions)
    if prior.coef_cov is not None:
        if any(part.sd is not None for part in own):
            raise InputError("Give the prior either coef_cov or each equation's sd, not both.")
        root = np.linalg.cholesky(covariance_matrix(prior.coef_cov, len(precision), "coef_cov"))
        to_user = linalg.block_diag(*(scale.matrix for scale in scales))
        scaled = linalg.solve_triangular(root, to_user, lower=True)
        precision = scaled.T @ scaled
    fixed_rhos = fixing.held(problem.design, "rho").items()  # a first stage has selection's alone
    rho = {e: x * scales[e].radius for (e,), x in fixed_rhos if e < len(scales)}
    shapes = tuple(None if e in rho else own for e, own in enumerate(shapes))
    arrays = np.concatenate(means), precision, shapes, _error_prior(prior, problem, effects)
    correlations = fixing.held(problem.design, *CORRELATIONS).items()
    held = (
        np.array([rho.get(e, 0.0) for e in range(len(scales))]),
        {pair: np.array(x) for pair, x in correlations if pair[0] < len(scales)},
    )
    return PriorArrays(*jax.device_put((*arrays, tuple(_absorbed(problem, precision)), *held)))


def _absorbed(problem: Problem, precision: np.ndarray) -> Iterator[np.ndarray | None]:
    """The series of the part of a lag's log-determinant that its regressors absorb.

    Errors along a column with a diffuse prior cannot be told from its coefficient, so they say
    nothing of rho. Counting them pulls it down (compare Martellosio and Hillier 2020).
    """
    cov, start = np.linalg.inv(precision), 0
    for equation, scale in zip(problem.equations, problem.units.scales, strict=True):
        own, start = slice(start, start + len(scale.matrix)), start + len(scale.matrix)
        if equation.weights is None or not equation.lag:
            yield None
            continue
        columns = equation.regressors
        sd = np.sqrt(((scale.matrix @ cov[own, own]) * scale.matrix).sum(1)) / scale.response
        diffuse = 2 * sd * _typical_gaps(columns) > _DIFFUSE_SD
        free = diffuse & equation.exogenous
        free &= [(equation.name, name) not in problem.design.fixed for name in equation.names]
        basis = _diffuse_span(equation, columns[:, free])
        yield logdet.within_span(equation.weights / equation.radius, basis)


def _diffuse_span(equation: Equation, columns: np.ndarray) -> np.ndarray:
    """Q, for the projection Q Q' on these columns and on the fixed effects that are diffuse."""
    effects = equation.effects
    if not effects:
        return np.linalg.qr(columns)[0]
    projector = Projector(effects.dummies[:, effects.estimable], np.ones(len(columns)))
    centred = columns - columns.mean(0)
    centred = centred[:, centred.any(0)] / np.linalg.norm(centred[:, centred.any(0)], axis=0)
    within = projector.residuals(centred)
    if equation.observation.is_linear:
        return np.hstack([linalg.orth(within, 1e-7), projector.sketch()])
    level = np.full((len(columns), 1), len(columns) ** -0.5)
    return linalg.orth(np.hstack([level, within, centred - within]), 1e-7)


def _typical_gaps(columns: np.ndarray) -> np.ndarray:
    """From each column's mean: 1/2 for a dummy, however rare, and for the intercept."""
    gaps, constant = columns - columns.mean(0), np.ptp(columns, axis=0) == 0
    typical = (gaps**2).sum(0) / np.maximum(np.abs(gaps).sum(0), 1e-300)
    return np.where(constant, np.abs(columns[0]) / 2, typical)


def _by_equation(prior: JointPrior, equations: tuple[Equation, ...]) -> list[Prior]:
    own = {Part.SELECTION: prior.selection, Part.OUTCOME: prior.outcome, Part.REGRESSOR: Prior()}
    return [own[equation.role.part] for equation in equations]


def _error_prior(prior: JointPrior, problem: Problem, effects: bool) -> dict[Parameter, np.ndarray]:
    roles, has_scale = zip(
        *((e.role, e.observation.has_scale) for e in problem.equations), strict=True
    )
    found, held = {}, fixing.held(problem.design, *CORRELATIONS)
    for each in parameters.with_priors(roles, has_scale, effects):
        size = problem.units.scales[each.equations[0]].response
        if each.quantity == "error_correlation" and each.equations in held:
            continue
        if each.support == POSITIVE:
            found[each] = hyperparameter(prior, each.prior, _SIGMA_SCALE * size) / size
        else:
            found[each] = hyperparameter(prior, each.prior, (1, 1), (2,))
    return found


def _equation_prior(
    prior: Prior, equation: Equation, side: Side, scale: Scale
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The mean and the precision of the device's coefficients, and the shapes for rho."""
    names, to_user = equation.names, scale.matrix
    mean, sd = by_term(prior.mean, names, "mean"), by_term(prior.sd, names, "sd")
    shapes = np.asarray(prior.rho, dtype=float)
    if (sd <= 0).any() or shapes.shape != (2,) or not (np.isfinite(shapes) & (shapes > 0)).all():
        raise InputError("A prior's sd, and the two shapes in its rho, must be positive numbers.")
    if equation.weights is None and (shapes != 1).any():
        raise InputError("The prior sets rho for an equation without weights. Leave it out.")

    # The default is a g-prior. The level is freer, since it must offset means that spread.
    regressors = np.hstack([side.local, side.spread])
    if side.observation.seen is not None and not equation.lag:
        regressors = regressors[np.asarray(side.observation.seen)]
    level = regressors.mean(0)
    variation = (regressors - level).T @ (regressors - level) / len(regressors)
    precision = variation / _INDEX_SD**2 + np.outer(level, level) / _LEVEL_SD**2
    for j in equation.added_sums:
        limit = _INDEX_SD * scale.response if equation.observation.has_scale else _ROW_SUM_SD
        effect = to_user[j] * _typical_gaps(equation.regressors[:, [j]]) / limit
        precision += np.outer(effect, effect)
    if (own := ~np.isnan(sd)).any():
        others = np.linalg.inv(to_user)[:, ~own] @ to_user[~own]
        scaled = to_user[own] / sd[own, None]
        precision = others.T @ precision @ others + scaled.T @ scaled
    whitened_mean = np.linalg.solve(to_user, np.nan_to_num(mean))
    return whitened_mean, precision, None if equation.weights is None else shapes
