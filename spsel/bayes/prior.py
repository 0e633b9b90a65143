"""The prior on the device: of the coefficients, of each rho, and of the errors.

The user's `JointPrior` is in the units of the data. Here it becomes arrays in the device's units,
where each left side is centred and scaled, the regressors are centred and whitened, and W has a
spectral radius of 1. A *side* is one equation in those units, and its *index* is the mean of its
latent value. ξ is an equation's error.

The *factors* are the Cholesky factors of the errors' and the effects' covariances. `describe` turns
them into standard deviations, the unit effects' shares of the variances, correlations and loadings.
A parameter is *held* if the user has fixed it. A *component* is the covariance of one grouping's
effects, and its *loadings* are the entries of its factor over the s.d. of ξ.

A *lag* is a spatial lag of the left side. A *local* regressor acts on its own row, and one that
*spreads*, such as a unit mean, is multiplied by (I - rho W)⁻¹. An equation is *exact* if its latent
value is seen as it is. A *level* of fixed effects is one category, such as a region.
"""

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
from spsel.design.entry import is_entry_term
from spsel.design.parameters import CORRELATIONS, POSITIVE, SHARE, Parameter
from spsel.design.roles import Part
from spsel.design.system import Equation
from spsel.model.centring import find_centring
from spsel.model.problem import Problem, Side
from spsel.model.units import EquationScale

INDEX_SD = 10.0  # of the index, in each direction in which regressors or diffuse effects move it
_LEVEL_SD = 1000.0  # the default prior's, of the index's level
_ROW_SUM_SD = 1.5  # a few isolates may separate, and then nothing else holds their index
_DIFFUSE_SD = 5.0  # a prior is diffuse if a dummy's step in its term moves the index by more
_SIGMA_SCALE = 2.5  # of sigma's half-normal prior, in standard deviations of the observed outcome
LOADING_SD = 1.5  # of the entries of a component's Cholesky factor, in standard deviations of ξ
ENTRY_SD = 0.7  # of each number of an `Entry`, whose slopes count in the errors' s.d.
CUT_SD = 10.0  # of the normal prior on an ordered equation's cuts


class PriorArrays(NamedTuple):
    """The whole prior in the device's units, with the values of the parameters that are held."""

    mean: Array  # (k,) of every equation's coefficients
    precision: Array  # (k, k)
    rho: tuple[Array | None, ...]  # each equation's beta shapes; None where rho is not drawn
    errors: dict[Parameter, Array]  # beta shapes, or sigma's scale
    absorbed: tuple[Array | None, ...]  # for each equation with a lag, see `_absorbed`
    held_rho: Array  # (equations,) the value of each rho that is not drawn
    held_correlations: dict[tuple[int, ...], Array]  # the fixed ones, by their pair of equations


def stretched_beta(shapes: Array, bound: float = RHO_MAX) -> dist.Distribution:
    """Return the beta distribution with these two shapes, stretched over ± ``bound``.

    It is the prior of rho, and with a bound of 1 that of a correlation.
    """
    unit = dist.constraints.unit_interval
    stretch = dist.transforms.AffineTransform(-bound, 2 * bound, domain=unit)
    return dist.TransformedDistribution(dist.Beta(shapes[0], shapes[1]), stretch)


def error_distribution(parameter: Parameter, hyperparameters: Array) -> dist.Distribution:
    """Return the prior of an s.d., a share or a correlation, from its `PriorArrays.errors`."""
    if parameter.support == POSITIVE:
        return dist.HalfNormal(hyperparameters)
    if parameter.support == SHARE:
        return dist.Beta(*hyperparameters)
    return stretched_beta(hyperparameters, 1.0)


def log_prior(factors: Factors, errors: dict[Parameter, Array]) -> Array:
    """Return the log prior density of the factors, which each `error_distribution` implies.

    ``errors`` is `PriorArrays.errors`. The result includes the Jacobian of `describe`, and leaves
    out the constants, which would slow its evaluation at many points. The scale of a binary or an
    ordered equation is left free, and flat in its logarithm.
    """
    described = describe(factors)
    jacobian = math.prod((slope for _, slope in described.values()), start=jnp.ones(()))
    values = {key: value for key, (value, _) in described.items()}
    return log_description_prior(values, errors) + jnp.log(jacobian) + entry_log_prior(factors)


def entry_log_prior(factors: Factors) -> Array | float:
    """Return the log prior of the factors' `Entry` given the rest, less constants, or else 0.

    Its numbers are normal about the values at which an entry row is an ordinary one. But the entry
    equation's coefficients have a wide prior on a scale that grows with its error, which alone
    would favour a large error. A factor of 1 / s.d. for each coefficient takes that pull away.
    """
    entry = factors.entry
    if entry is None:
        return 0.0
    selection, *later = factors.variances(whole=False)
    ratios = [variance / selection for variance in later]
    squares = entry.log_scale**2 + small.dot([slope**2 for slope in entry.slopes], ratios)
    normal = small.total(jnp.log(ratio) for ratio in ratios) / 2 - squares / ENTRY_SD**2 / 2

    error = factors.covariances()[0]
    weights = [jnp.ones(()), *entry.slopes]
    own_variance = jnp.exp(2 * entry.log_scale) * small.dot(weights, small.times(error, weights))
    relative_variance = 1 + (own_variance - error[0][0]) / factors.variances()[0]
    return normal - entry.n_coefficients * jnp.log(relative_variance) / 2


def log_description_prior(values: dict[Key, Array], errors: dict[Parameter, Array]) -> Array:
    """Return the log prior density, less its constants, of the numbers that `describe` names.

    ``values`` holds them by the name of the quantity and its equations, and ``errors`` is
    `PriorArrays.errors`. A sigma that has no prior in ``errors`` is flat in its logarithm. Any
    other number that has none gets the normal prior of a loading.
    """
    with_prior = {(parameter.quantity, parameter.equations): parameter for parameter in errors}
    terms = []
    for key, value in values.items():
        quantity, _ = key
        parameter = with_prior.get(key)
        if parameter is None and quantity == "sigma":
            terms.append(-jnp.log(value))
        elif parameter is None:
            terms.append(-((value / LOADING_SD) ** 2) / 2)
        elif parameter.support == POSITIVE:  # half-normal
            terms.append(-((value / errors[parameter]) ** 2) / 2)
        else:  # beta, over the support
            lower, upper = parameter.support
            gaps = value - lower, upper - value
            terms += [(errors[parameter][j] - 1) * jnp.log(gap) for j, gap in enumerate(gaps)]
    return small.total(terms)


def anchored(prior: JointPrior, equations: tuple[Equation, ...]) -> list[str]:
    """Return the names of the equations that must not be centred under this prior.

    Centring changes the terms that set an equation's overall mean, such as the intercept. So it is
    ruled out where the prior speaks of one of those, and everywhere if it has a full ``coef_cov``.
    """

    def speaks_of_level(equation_prior: Prior, equation: Equation) -> bool:
        """Return whether a term that sets the overall mean has a prior sd, or a nonzero mean."""
        is_level = find_centring(equation).is_level
        mean = by_term(equation_prior.mean, equation.names, "mean")
        sd = by_term(equation_prior.sd, equation.names, "sd")
        is_set = (np.nan_to_num(mean) != 0) | ~np.isnan(sd)
        return bool((is_level & is_set).any())

    return [
        equation.name
        for equation_prior, equation in zip(_by_equation(prior, equations), equations, strict=True)
        if prior.coef_cov is not None or speaks_of_level(equation_prior, equation)
    ]


def resolve_prior(prior: JointPrior, problem: Problem, effects: bool) -> PriorArrays:
    """Check the user's prior, and put it on the device in the problem's units.

    ``effects`` says whether the `Panel` holds unit effects, whose parameters then get priors too.
    """
    priors = _by_equation(prior, problem.equations)
    scales = problem.units.scales
    count = len(scales)  # a first stage has selection alone
    means, precisions, shapes = zip(
        *map(_equation_prior, priors, problem.equations, problem.sides, scales), strict=True
    )

    precision = linalg.block_diag(*precisions)
    if prior.coef_cov is not None:
        if any(equation_prior.sd is not None for equation_prior in priors):
            raise InputError("Give the prior either coef_cov or each equation's sd, not both.")
        is_users = ~is_entry_term(problem.design)[: len(precision)]
        root = np.linalg.cholesky(covariance_matrix(prior.coef_cov, is_users.sum(), "coef_cov"))
        to_user = linalg.block_diag(*(scale.matrix for scale in scales))
        scaled = linalg.solve_triangular(root, to_user[is_users], lower=True)
        others = np.linalg.inv(to_user)[:, ~is_users] @ to_user[~is_users]  # keep the default
        precision = scaled.T @ scaled + others.T @ precision @ others

    fixed_rho = {
        e: value * scales[e].radius
        for (e,), value in fixing.held(problem.design, "rho").items()
        if e < count
    }
    rho_shapes = tuple(None if e in fixed_rho else pair for e, pair in enumerate(shapes))
    held_rho = np.array([fixed_rho.get(e, 0.0) for e in range(count)])

    errors = _error_prior(prior, problem, effects)
    held_correlations = {
        pair: np.array(value)
        for pair, value in fixing.held(problem.design, *CORRELATIONS).items()
        if pair[0] < count  # the later of the two equations
    }

    mean = np.concatenate(means)
    absorbed = tuple(_absorbed(problem, precision))
    arrays = mean, precision, rho_shapes, errors, absorbed, held_rho, held_correlations
    return PriorArrays(*jax.device_put(arrays))


def _absorbed(problem: Problem, precision: np.ndarray) -> Iterator[np.ndarray | None]:
    """Yield, for each equation, the part of its log-determinant that a lag's regressors absorb.

    That is a Chebyshev series as in `logdet`, or None for an equation without a lag. ``precision``
    is the prior's, of all coefficients.

    Errors along a column with a diffuse prior cannot be told from its coefficient, so they say
    nothing of rho. Counting them pulls it down (compare Martellosio and Hillier 2020).
    """
    cov = np.linalg.inv(precision)
    start = 0
    for equation, scale in zip(problem.equations, problem.units.scales, strict=True):
        block = slice(start, start + len(scale.matrix))
        start += len(scale.matrix)
        if equation.weights is None or not equation.lag:
            yield None
            continue

        columns = equation.regressors
        # Each of the user's coefficients has this prior s.d., in those of the left side.
        sd = np.sqrt(((scale.matrix @ cov[block, block]) * scale.matrix).sum(1)) / scale.response
        is_diffuse = 2 * sd * _typical_gaps(columns) > _DIFFUSE_SD
        absorbs = is_diffuse & equation.exogenous
        absorbs &= [(equation.name, name) not in problem.design.fixed for name in equation.names]
        basis = _diffuse_span(equation, columns[:, absorbs])
        yield logdet.within_span(equation.weights / equation.radius, basis)


def _diffuse_span(equation: Equation, columns: np.ndarray) -> np.ndarray:
    """Return Q, such that Q Q' projects on these columns and on the fixed effects' diffuse part.

    An exact equation's effects are all diffuse. If they are many, Q Q' projects on them only on
    average. Any other's are diffuse along a constant and along the levels' means of the columns.
    """
    effects = equation.effects
    if not effects:
        return np.linalg.qr(columns)[0]

    projector = Projector(effects.dummies[:, effects.estimable], np.ones(len(columns)))
    centred = columns - columns.mean(0)
    varies = centred.any(0)
    centred = centred[:, varies] / np.linalg.norm(centred[:, varies], axis=0)
    within = projector.residuals(centred)
    if equation.observation.is_linear:
        return np.hstack([linalg.orth(within, 1e-7), projector.sketch()])
    constant = np.full((len(columns), 1), len(columns) ** -0.5)
    return linalg.orth(np.hstack([constant, within, centred - within]), 1e-7)


def _typical_gaps(columns: np.ndarray) -> np.ndarray:
    """Return each column's typical distance from its mean.

    That is the sum of the squared distances over the sum of the absolute ones. It is 1/2 for a
    dummy, however rare, and for the intercept.
    """
    gaps = columns - columns.mean(0)
    is_constant = np.ptp(columns, axis=0) == 0
    typical = (gaps**2).sum(0) / np.maximum(np.abs(gaps).sum(0), 1e-300)
    return np.where(is_constant, np.abs(columns[0]) / 2, typical)


def _by_equation(prior: JointPrior, equations: tuple[Equation, ...]) -> list[Prior]:
    """Return each equation's `Prior`. An endogenous regressor's equation has the default."""
    by_part = {
        Part.SELECTION: prior.selection,
        Part.OUTCOME: prior.outcome,
        Part.REGRESSOR: Prior(),
    }
    return [by_part[equation.role.part] for equation in equations]


def _error_prior(prior: JointPrior, problem: Problem, effects: bool) -> dict[Parameter, np.ndarray]:
    """Return the hyperparameters of each free parameter of the errors, as `PriorArrays.errors`.

    ``effects`` says whether to include the unit effects' shares and correlations.
    """
    roles = tuple(equation.role for equation in problem.equations)
    has_scale = tuple(equation.observation.has_scale for equation in problem.equations)
    held = fixing.held(problem.design, *CORRELATIONS)

    errors = {}
    for parameter in parameters.with_priors(roles, has_scale, effects):
        size = problem.units.scales[parameter.equations[0]].response
        if parameter.quantity == "error_correlation" and parameter.equations in held:
            continue
        if parameter.support == POSITIVE:
            errors[parameter] = hyperparameter(prior, parameter.prior, _SIGMA_SCALE * size) / size
        else:
            errors[parameter] = hyperparameter(prior, parameter.prior, (1, 1), (2,))
    return errors


def _equation_prior(
    prior: Prior, equation: Equation, side: Side, scale: EquationScale
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the prior mean and precision of one side's coefficients, and rho's beta shapes.

    The first two are in the device's units, and ``scale.matrix`` maps such coefficients to the
    user's. The shapes are None for an equation without weights.
    """
    to_user = scale.matrix
    mean = by_term(prior.mean, equation.names, "mean")
    sd = by_term(prior.sd, equation.names, "sd")
    shapes = np.asarray(prior.rho, dtype=float)
    if (sd <= 0).any() or shapes.shape != (2,) or not (np.isfinite(shapes) & (shapes > 0)).all():
        raise InputError("A prior's sd, and the two shapes in its rho, must be positive numbers.")
    if equation.weights is None and (shapes != 1).any():
        raise InputError("The prior sets rho for an equation without weights. Leave it out.")

    precision = _default_precision(equation, side, scale)
    has_sd = ~np.isnan(sd)
    if has_sd.any():
        # Those terms get independent priors, and the others keep the default given those terms.
        others = np.linalg.inv(to_user)[:, ~has_sd] @ to_user[~has_sd]
        scaled = to_user[has_sd] / sd[has_sd, None]
        precision = others.T @ precision @ others + scaled.T @ scaled

    whitened_mean = np.linalg.solve(to_user, np.nan_to_num(mean))
    return whitened_mean, precision, None if equation.weights is None else shapes


def _default_precision(equation: Equation, side: Side, scale: EquationScale) -> np.ndarray:
    """Return the precision of the default prior on one side's coefficients, which is a g-prior.

    The index's mean over the rows has a wider prior than its variation, since it must offset unit
    means that spread.
    """
    regressors = np.hstack([side.local, side.spread])
    if side.observation.seen is not None and not equation.lag:
        regressors = regressors[np.asarray(side.observation.seen)]
    level = regressors.mean(0)
    variation = (regressors - level).T @ (regressors - level) / len(regressors)
    precision = variation / INDEX_SD**2 + np.outer(level, level) / _LEVEL_SD**2

    # A column of W's row sums, which the user did not write, also gets a prior of its own.
    for j in equation.added_sums:
        limit = INDEX_SD * scale.response if equation.observation.has_scale else _ROW_SUM_SD
        effect = scale.matrix[j] * _typical_gaps(equation.regressors[:, [j]]) / limit
        precision += np.outer(effect, effect)
    return precision
