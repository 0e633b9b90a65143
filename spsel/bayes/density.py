"""The posterior density of any list of equations, as a NumPyro model.

An equation is (I - rho W)(v - L beta) = S delta + ξ, where v is its latent value, L holds its local
regressors, and S those that spread over the network through R = (I - rho W)⁻¹. Selection is the
first equation. A *side* is one equation on the device, where the data are centred, scaled and
whitened (see `spsel.model.problem`). A *site* here is NumPyro's: a named random variable.

The *factors* are the Cholesky factors of the errors' and the effects' covariances. A *component*
among them is the covariance of one grouping's effects, and its *loadings* are the entries of its
factor over the s.d. of ξ. `Levels` hold the effects of one grouping's categories, such as regions.
*Cuts* are an ordered equation's thresholds above the first, which is 0. A *regime* is one of
several outcome equations, of which selection lets each row show one.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from spsel._utils.exceptions import InputError
from spsel.algebra.logdet import RHO_MAX
from spsel.bayes.discrepancy import Completion
from spsel.bayes.entry_law import law_of
from spsel.bayes.factors import Factors, Key, from_description
from spsel.bayes.posterior import Offset, Posterior
from spsel.bayes.prior import (
    CUT_SD,
    LOADING_SD,
    entry_log_prior,
    error_distribution,
    stretched_beta,
)
from spsel.design.parameters import POSITIVE, Parameter
from spsel.design.roles import Label, Part
from spsel.families import Observation
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Side
from spsel.model.units import Units

PREFIX = "spsel/"  # of our sites, so that a user's can have any name
REPORTED = PREFIX + "params"  # the site of the labelled parameters, in the user's units
COMPLETION = PREFIX + "completion"  # the site of the draw's `Completion`
# The share that is trusted of what one regime tells of another, row by row. Neighbours blur the
# rest.
_TRUSTED = 0.85


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ModelData:
    """The one argument of `joint_model`: a posterior, and the user's labels and units."""

    posterior: Posterior
    units: Units
    labels: tuple[Label, ...] = field(metadata={"static": True})  # of what ``units`` returns
    rhos: tuple[Parameter, ...] = field(metadata={"static": True})  # of each equation
    latent: Sequence[Array] | None = None  # if given, the density is that of the complete data


def joint_model(data: ModelData, **priors: dist.Distribution) -> dict[Label, Array]:
    """The NumPyro model of the equations, which ``fit("bayes", sampler="nuts")`` runs.

    To change it, write a NumPyro model of one argument that calls this one, and give that to
    ``fit("bayes", prior=...)``. Scalar sites that you add appear in ``draws`` and ``diagnostics``
    under the block ``"extra"``.

    Parameters
    ----------
    data
        What ``fit`` passes to your model. Hand it on unchanged.
    **priors : numpyro.distributions.Distribution
        In the units of the data, in place of the default prior of ``rho_selection``,
        ``rho_outcome``, ``sigma``, ``error_correlation``, ``unit_correlation``,
        ``unit_share_selection`` or ``unit_share_outcome``. Each is cut off, and not renormalised,
        where it leaves the parameter's range.

    Returns
    -------
    dict
        Every parameter in the units of the data, under its label in ``params``. A
        ``numpyro.factor`` on them multiplies the prior.

    Examples
    --------
    >>> def sceptical(data):
    ...     params = spsel.joint_model(data, error_correlation=dist.Normal(0, 0.2))
    ...     numpyro.factor("effect", dist.Laplace(0, 0.1).log_prob(params["outcome", "s"]))
    >>> results = model.fit("bayes", prior=sceptical)  # doctest: +SKIP
    """
    if not isinstance(data, ModelData):
        raise InputError(
            'joint_model takes the argument that fit("bayes", prior=your_model) passes to your '
            f"model, not a {type(data).__name__}."
        )
    posterior = data.posterior
    prior = posterior.prior
    count = len(posterior.sides)

    # The parameters, with their priors.
    coef = _sample_coefficients(posterior)
    scalars = _sample_scalars(data, priors)
    rho = jnp.stack([scalars.get(("rho", (e,)), prior.held_rho[e]) for e in range(count)])
    factors = from_description(scalars, count, posterior.components, prior.held_correlations)
    if factors.components:
        factors = factors.scaled(posterior.shrinkage(factors))
    factors = _with_entry(factors, posterior)
    noise = posterior.structure.sampled(PREFIX, posterior.n_rows)
    cuts = _sample_cuts(posterior)
    levels = _sample_levels(posterior, factors)
    parameters = posterior.parameters(coef, rho, factors, noise, cuts)

    # The complete data, and their errors.
    offsets = posterior.offsets(levels)
    latent = data.latent or _sample_latents(posterior.sides, parameters, offsets)
    xi = jnp.stack(list(map(Side.innovations, posterior.sides, latent, parameters.coefs, rho)))
    from_levels = [
        jnp.broadcast_to(offset.plain - side_rho * offset.lagged, xi.shape[1])
        for offset, side_rho in zip(offsets, rho, strict=True)
    ]
    xi -= jnp.stack(from_levels)

    # Their density.
    density = law_of(posterior.panel, posterior.structure, noise).likelihood(xi)(factors)
    density += sum(posterior.log_det(e, rho[e]) for e in range(count))
    numpyro.factor(PREFIX + "density", density)

    completion = Completion(coef, rho, factors, noise, latent, xi, levels, cuts)
    numpyro.deterministic(COMPLETION, completion)  # type: ignore[arg-type]
    values = numpyro.deterministic(REPORTED, data.units(parameters))
    return dict(zip(data.labels, jnp.asarray(values), strict=True))


def row_log_density(coef: Array, rho: Array, side: Side, latent: Array) -> Array:
    """Return each row's share of the log density of one equation's latent values, (rows,).

    The errors are independent standard normals. Every row also gets the log-determinant over the
    number of real rows. The others are padding, which only fills the arrays to a common size.
    """
    by_row = dist.Normal().log_prob(side.innovations(latent, coef, rho))
    return by_row + side.operator.log_det(rho) / side.real.sum()


def _sample_coefficients(posterior: Posterior) -> Array:
    """Sample all equations' coefficients, and return them with the fixed ones at their values."""
    prior = posterior.prior
    # Checking a matrix would compile a score of tiny programs.
    normal = dist.MultivariateNormal(
        prior.mean, precision_matrix=prior.precision, validate_args=False
    )
    free = jnp.asarray(numpyro.sample(PREFIX + "coef", normal))
    coef = posterior.holding(free)
    if posterior.held is not None:
        # The others get their prior given the fixed ones. What is sampled in the fixed ones' places
        # enters nothing, and is made standard normal.
        unused = jnp.where(jnp.isnan(posterior.held), 0.0, free)
        correction = normal.log_prob(coef) - normal.log_prob(free) - unused @ unused / 2
        numpyro.factor(PREFIX + "held", correction)
    return coef


class _ScalarPrior(NamedTuple):
    """One scalar parameter's default prior and range, on the device's scale."""

    default: dist.Distribution
    lower: float
    upper: float
    to_user: float  # the factor that gives the user's units


def _scalar_priors(data: ModelData) -> dict[Parameter, _ScalarPrior]:
    """Return the default priors of each free rho, the errors' parameters and the loadings."""
    prior = data.posterior.prior
    scales = data.units.scales
    table = {
        parameter: _ScalarPrior(stretched_beta(shapes), -RHO_MAX, RHO_MAX, 1 / scale.radius)
        for parameter, shapes, scale in zip(data.rhos, prior.rho, scales, strict=False)
        if shapes is not None
    }

    for parameter, hyperparameters in prior.errors.items():
        to_user = scales[parameter.equations[0]].response if parameter.support == POSITIVE else 1
        lower, upper = parameter.support
        default = error_distribution(parameter, hyperparameters)
        table[parameter] = _ScalarPrior(default, lower, upper, to_user)

    # The loadings are the entries of each component's Cholesky factor, whose diagonal is positive.
    for t, component in enumerate(data.posterior.components):
        for j, e in itertools.combinations_with_replacement(component.equations, 2):
            parameter = Parameter(("error", f"loading_{t}_{e}_{j}"), f"loading_{t}", (e, j))
            if e == j:
                table[parameter] = _ScalarPrior(dist.HalfNormal(LOADING_SD), 0.0, np.inf, 1.0)
            else:
                table[parameter] = _ScalarPrior(dist.Normal(0, LOADING_SD), -np.inf, np.inf, 1.0)
    return table


def _sample_scalars(data: ModelData, priors: Mapping[str, object]) -> dict[Key, Array]:
    """Sample each free rho and the numbers that describe the errors' covariances.

    ``priors`` holds the user's replacements for the defaults, by term. The values are on the
    device's scale: rho times the spectral radius, and sigma over the outcome's s.d. Each is
    returned under the name of its quantity and the equations that it belongs to.
    """
    table = _scalar_priors(data)
    names = [parameter.term for parameter in table]
    unknown = [name for name in priors if name not in names]
    if unknown:
        raise InputError(
            f"This model has no prior named {', '.join(unknown)}. It has {', '.join(names)}. For a "
            "coefficient, put a numpyro.factor on the value that joint_model returns."
        )

    values: dict[Key, Array] = {}
    for parameter, (default, lower, upper, to_user) in table.items():
        name = parameter.term
        if name in priors:
            value = _sample_under_user_prior(name, priors[name], lower, upper, to_user)
        else:
            value = jnp.asarray(numpyro.sample(PREFIX + name, default))
        values[parameter.quantity, parameter.equations] = value
    return values


def _with_entry(factors: Factors, posterior: Posterior) -> Factors:
    """Sample the numbers of the posterior's `Entry` if it has one, and add them to the factors."""
    if posterior.entry is None:
        return factors
    flat = dist.ImproperUniform(constraints.real, (), (len(posterior.sides),))
    log_scale, *slopes = jnp.asarray(numpyro.sample(PREFIX + "entry", flat))
    entry = replace(posterior.entry, log_scale=log_scale, slopes=tuple(slopes))
    factors = factors._replace(entry=entry)
    numpyro.factor(PREFIX + "entry_prior", entry_log_prior(factors))
    return factors


def _sample_cuts(posterior: Posterior) -> tuple[Array, ...]:
    """Sample the positive gaps between each equation's cuts, and return the cuts above the first.

    The result is () if no equation has any.
    """
    counts = [side.observation.n_cuts for side in posterior.sides]
    if not any(counts):
        return ()

    by_equation = []
    for e, count in enumerate(counts):
        flat = dist.ImproperUniform(constraints.positive, (), (count,))
        cuts = jnp.cumsum(numpyro.sample(f"{PREFIX}gaps_{e}", flat)) if count else jnp.zeros(0)
        numpyro.factor(f"{PREFIX}cuts_{e}", -((cuts / CUT_SD) ** 2).sum() / 2)
        by_equation.append(cuts)
    return tuple(by_equation)


def _sample_levels(posterior: Posterior, factors: Factors) -> tuple[Array, ...]:
    """Sample the effects of each of the posterior's `Levels`.

    Each result is (its equations, its categories). The effects' random part has a component's
    covariance, and NUTS moves it standardised. Their diffuse part has a wide normal prior, and NUTS
    moves it in its own units.
    """
    effects = []
    for t, levels in enumerate(posterior.levels):
        flat = dist.ImproperUniform(constraints.real, (), levels.shape)
        free = jnp.asarray(numpyro.sample(f"{PREFIX}levels_{t}", flat))
        random_part = 0 * free if levels.component is None else levels.random(free)
        effects.append(levels.coloured(random_part, factors) + free - random_part)
        squares = (random_part**2).sum() + (levels.diffuse(free) ** 2).sum()
        numpyro.factor(f"{PREFIX}levels_{t}_prior", -squares / 2)
    return tuple(effects)


def _sample_under_user_prior(
    name: str, prior: object, lower: float, upper: float, to_user: float
) -> Array:
    """Sample a parameter where its range and the support of the user's ``prior`` meet.

    The range and the result are on the device's scale. The prior is of the value times ``to_user``.
    """
    if not isinstance(prior, dist.Distribution) or prior.shape() or prior.is_discrete:
        raise InputError(
            f"The prior of {name} must be a continuous NumPyro distribution of one number, such "
            f"as dist.Normal(0, 1), not {prior!r}."
        )
    low = jnp.maximum(lower, getattr(prior.support, "lower_bound", -np.inf) / to_user)
    support: constraints.Constraint = constraints.greater_than(low)
    if hasattr(prior.support, "upper_bound") or upper < np.inf:
        high = jnp.minimum(upper, getattr(prior.support, "upper_bound", np.inf) / to_user)
        support = constraints.interval(low, high)

    value = jnp.asarray(numpyro.sample(PREFIX + name, dist.ImproperUniform(support, (), ())))
    numpyro.factor(f"{PREFIX}{name}_prior", prior.log_prob(value * to_user))
    return value


class _Column(NamedTuple):
    """One equation's left side, before the rows where it is not seen are filled in."""

    observation: Observation
    free: Array | None  # the unconstrained numbers that NUTS moves; None if v is known in all rows
    value: Array  # v, in the rows where it is seen
    terms: Array  # what the map from ``free`` to v adds to the log density
    mean: Array  # roughly the mean of v, given selection's


def _sample_latents(
    sides: Sequence[Side], parameters: ParameterValues, offsets: Sequence[Offset]
) -> list[Array]:
    """Sample each equation's latent values v in all rows.

    They are written about roughly their mean, so that NUTS can move that mean. Where an outcome is
    not seen, that is its mean given selection and given the regime that is seen there, if any.
    ``offsets`` holds what the `Levels` add to each equation. The Jacobians join the model's
    density.
    """
    cov = parameters.cov
    given_selection = cov - jnp.outer(cov[0], cov[0]).at[0].set(0.0)
    columns = _sample_seen(sides, parameters, offsets)

    regimes = [e for e, side in enumerate(sides) if side.part is Part.OUTCOME]
    latent = []
    for e, (observation, free, value, terms, mean) in enumerate(columns):
        if free is not None:
            variance = given_selection[e, e]
            other_regimes = [j for j in regimes if j != e] if e in regimes else []
            for j in other_regimes:
                other = columns[j]
                slope = given_selection[e, j] / given_selection[j, j]
                slope = other.observation.where_seen(slope, 0.0)
                mean += slope * (other.value - other.mean)
                variance -= _TRUSTED * slope * given_selection[e, j]
            value = observation.where_seen(value, mean + jnp.sqrt(variance) * free)
            terms = observation.where_seen(terms, jnp.log(variance) / 2)
            numpyro.factor(f"{PREFIX}jacobian_{e}", terms.sum())
        latent.append(value)
    return latent


def _sample_seen(
    sides: Sequence[Side], parameters: ParameterValues, offsets: Sequence[Offset]
) -> list[_Column]:
    """Sample each equation's unconstrained numbers, and turn them into v in the rows that are seen.

    There v is a value that the data allow, such as a positive one where a binary left side is 1.
    `_sample_latents` fills in the other rows, and adds the ``terms`` to the density.
    """
    selection_error = jnp.zeros(())  # selection's v less its mean, once that is sampled
    columns = []
    for e, side in enumerate(sides):
        observation = side.observation.given(parameters.cuts[e] if parameters.cuts else ())
        mean = _approximate_index(side, parameters.coefs[e], parameters.rho[e]) + offsets[e].plain
        free = None
        value = observation.value
        terms = jnp.zeros(())
        if observation.is_latent:
            flat = dist.ImproperUniform(constraints.real, (), (len(side.local),))
            free = jnp.asarray(numpyro.sample(f"{PREFIX}free_{e}", flat))
            value, terms = observation.constrain(free, mean)

        conditional_mean = mean + parameters.cov[e, 0] * selection_error
        columns.append(_Column(observation, free, value, terms, conditional_mean))
        if e == 0:
            selection_error = value - mean
    return columns


def _approximate_index(side: Side, coef: Array, rho: Array) -> Array:
    """Approximate L beta + R S delta without a solve.

    It is of first order in rho W, except for the mean of S delta over the rows, which spreads in
    full.
    """
    direct, spread = side.split(coef)
    level = spread.mean() * rho / (1 - rho)
    return direct + spread + rho * side.operator.lag(spread + level)
