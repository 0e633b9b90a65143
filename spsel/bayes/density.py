"""The density of any list of equations, as a NumPyro model."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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
from spsel.bayes.errors import Law
from spsel.bayes.factors import Factors, Key, from_description
from spsel.bayes.posterior import Offset, Posterior
from spsel.bayes.prior import CUT_SD, LOADING_SD, error_distribution, stretched_beta
from spsel.design.parameters import POSITIVE, Parameter
from spsel.design.roles import Label, Part
from spsel.families import Observation
from spsel.model.parameters import ParameterValues
from spsel.model.problem import Side
from spsel.model.units import Units

PREFIX = "spsel/"  # of our sites, so that a user's can have any name
REPORTED = PREFIX + "params"
COMPLETION = PREFIX + "completion"
_TRUSTED = 0.85  # of what one regime tells of another row by row. Neighbours blur the rest


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ModelData:
    posterior: Posterior
    units: Units
    labels: tuple[Label, ...] = field(metadata={"static": True})
    rhos: tuple[Parameter, ...] = field(metadata={"static": True})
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
    posterior, prior = data.posterior, data.posterior.prior
    # Checking a matrix would compile a score of tiny programs.
    normal = dist.MultivariateNormal(
        prior.mean, precision_matrix=prior.precision, validate_args=False
    )
    free = jnp.asarray(numpyro.sample(PREFIX + "coef", normal))
    coef = posterior.holding(free)
    if posterior.held is not None:  # the prior is that given them, and their places enter nothing
        unused = jnp.where(jnp.isnan(posterior.held), 0.0, free)
        given = normal.log_prob(coef) - normal.log_prob(free) - unused @ unused / 2
        numpyro.factor(PREFIX + "held", given)
    count, scalars = len(posterior.sides), _sample_scalars(data, priors)
    rho = jnp.stack([scalars.get(("rho", (e,)), prior.held_rho[e]) for e in range(count)])
    factors = from_description(scalars, count, posterior.components, prior.held_correlations)
    factors = factors.scaled(posterior.shrinkage(factors)) if factors.components else factors
    noise = posterior.structure.sampled(PREFIX, posterior.n_rows)
    cuts, levels = _sample_cuts(posterior), _sample_levels(posterior, factors)
    parameters = posterior.parameters(coef, rho, factors, noise, cuts)
    offsets = posterior.offsets(levels)
    latent = data.latent or _sample_latents(posterior.sides, parameters, offsets)
    xi = jnp.stack(list(map(Side.innovations, posterior.sides, latent, parameters.coefs, rho)))
    xi -= jnp.stack(
        [
            jnp.broadcast_to(x.plain - r * x.lagged, xi.shape[1])
            for x, r in zip(offsets, rho, strict=True)
        ]
    )
    density = Law(posterior.panel, posterior.structure, noise).likelihood(xi)(factors)
    density += sum(posterior.log_det(e, rho[e]) for e in range(count))
    numpyro.factor(PREFIX + "density", density)
    numpyro.deterministic(
        COMPLETION, Completion(coef, rho, factors, noise, latent, xi, levels, cuts)
    )  # type: ignore[arg-type]

    values = numpyro.deterministic(REPORTED, data.units(parameters))
    return dict(zip(data.labels, jnp.asarray(values), strict=True))


def row_log_density(theta: Array, side: Side, latent: Array) -> Array:
    """Each row's share of that density for one equation; theta is its coefficients, then rho."""
    rows = dist.Normal().log_prob(side.innovations(latent, theta[:-1], theta[-1]))
    return rows + side.operator.log_det(theta[-1]) / side.real.sum()


def _sample_scalars(data: ModelData, priors: Mapping[str, object]) -> dict[Key, Array]:
    """On the device's scale: rho times the spectral radius, and sigma over the outcome's s.d."""
    prior, scales = data.posterior.prior, data.units.scales
    # For each: the default prior, the range, and the factor that gives the user's units.
    table: dict[Parameter, tuple[dist.Distribution, float, float, float]] = {
        each: (stretched_beta(shapes), -RHO_MAX, RHO_MAX, 1 / scale.radius)
        for each, shapes, scale in zip(data.rhos, prior.rho, scales, strict=False)
        if shapes is not None
    }
    for each, given in prior.errors.items():
        size = scales[each.equations[0]].response if each.support == POSITIVE else 1
        table[each] = error_distribution(each, given), *each.support, size
    for t, component in enumerate(data.posterior.components):
        for j, e in itertools.combinations_with_replacement(component.equations, 2):
            each = Parameter(("error", f"loading_{t}_{e}_{j}"), f"loading_{t}", (e, j))
            law = dist.HalfNormal(LOADING_SD) if e == j else dist.Normal(0, LOADING_SD)
            table[each] = law, 0.0 if e == j else -np.inf, np.inf, 1.0
    names = [each.term for each in table]
    if unknown := [name for name in priors if name not in names]:
        raise InputError(
            f"This model has no prior named {', '.join(unknown)}. It has {', '.join(names)}. For a "
            "coefficient, put a numpyro.factor on the value that joint_model returns."
        )
    return {
        (each.quantity, each.equations): _sample_own(each.term, priors[each.term], *rest)
        if each.term in priors
        else jnp.asarray(numpyro.sample(PREFIX + each.term, default))
        for each, (default, *rest) in table.items()
    }


def _sample_cuts(posterior: Posterior) -> tuple[Array, ...]:
    counts, found = [side.observation.n_cuts for side in posterior.sides], []
    for e, count in enumerate(counts if any(counts) else ()):
        flat = dist.ImproperUniform(constraints.positive, (), (count,))
        found.append(
            jnp.cumsum(numpyro.sample(f"{PREFIX}gaps_{e}", flat)) if count else jnp.zeros(0)
        )
        numpyro.factor(f"{PREFIX}cuts_{e}", -((found[-1] / CUT_SD) ** 2).sum() / 2)
    return tuple(found)


def _sample_levels(posterior: Posterior, factors: Factors) -> tuple[Array, ...]:
    """The random part is standardised. The diffuse part is in its own units."""
    found = []
    for t, levels in enumerate(posterior.levels):
        flat = dist.ImproperUniform(constraints.real, (), levels.shape)
        free = jnp.asarray(numpyro.sample(f"{PREFIX}levels_{t}", flat))
        own = 0 * free if levels.component is None else levels.random(free)
        found.append(levels.coloured(own, factors) + free - own)
        numpyro.factor(
            f"{PREFIX}levels_{t}_prior", -((own**2).sum() + (levels.diffuse(free) ** 2).sum()) / 2
        )
    return tuple(found)


def _sample_own(name: str, prior: object, lower: float, upper: float, factor: float) -> Array:
    """Sample where the parameter's range and the prior's support meet."""
    if not isinstance(prior, dist.Distribution) or prior.shape() or prior.is_discrete:
        raise InputError(
            f"The prior of {name} must be a continuous NumPyro distribution of one number, such "
            f"as dist.Normal(0, 1), not {prior!r}."
        )
    low = jnp.maximum(lower, getattr(prior.support, "lower_bound", -np.inf) / factor)
    support: constraints.Constraint = constraints.greater_than(low)
    if hasattr(prior.support, "upper_bound") or upper < np.inf:
        high = jnp.minimum(upper, getattr(prior.support, "upper_bound", np.inf) / factor)
        support = constraints.interval(low, high)
    value = jnp.asarray(numpyro.sample(PREFIX + name, dist.ImproperUniform(support, (), ())))
    numpyro.factor(f"{PREFIX}{name}_prior", prior.log_prob(value * factor))
    return value


class _Column(NamedTuple):
    """One equation's left side, in the rows where it is seen."""

    observation: Observation
    free: Array | None  # what NUTS moves, unless all of it is exact
    value: Array
    terms: Array  # that the map from `free` adds to the log density
    mean: Array  # roughly, given selection


def _sample_latents(
    sides: Sequence[Side], parameters: ParameterValues, offsets: Sequence[Offset]
) -> list[Array]:
    """Each complete left side. Written about roughly its mean, it lets NUTS move that.

    Where a regime is hidden, that is its mean given selection and the regime that is seen.
    """
    cov, deviation, columns = parameters.cov, jnp.zeros(()), list[_Column]()
    own = cov - jnp.outer(cov[0], cov[0]).at[0].set(0.0)  # given selection
    for e, side in enumerate(sides):
        observation = side.observation.given(parameters.cuts[e] if parameters.cuts else ())
        mean = _approximate_index(side, parameters.coefs[e], parameters.rho[e]) + offsets[e].plain
        free, value, terms = None, observation.value, jnp.zeros(())
        if observation.is_latent:
            flat = dist.ImproperUniform(constraints.real, (), (len(side.local),))
            free = jnp.asarray(numpyro.sample(f"{PREFIX}free_{e}", flat))
            value, terms = observation.constrain(free, mean)
        columns.append(_Column(observation, free, value, terms, mean + cov[e, 0] * deviation))
        deviation = deviation if e else value - mean
    regimes = [e for e, side in enumerate(sides) if side.part is Part.OUTCOME]
    found = []
    for e, (observation, free, value, terms, mean) in enumerate(columns):
        if free is not None:
            variance = own[e, e]
            for j in (j for j in regimes if j != e and e in regimes):
                slope = columns[j].observation.where_seen(own[e, j] / own[j, j], 0.0)
                mean += slope * (columns[j].value - columns[j].mean)
                variance -= _TRUSTED * slope * own[e, j]
            value = observation.where_seen(value, mean + jnp.sqrt(variance) * free)
            terms = observation.where_seen(terms, jnp.log(variance) / 2)
            numpyro.factor(f"{PREFIX}jacobian_{e}", terms.sum())
        found.append(value)
    return found


def _approximate_index(side: Side, coef: Array, rho: Array) -> Array:
    """L beta + R S delta without a solve: first order, but with the whole common level."""
    direct, spread = side.split(coef)
    level = spread.mean() * rho / (1 - rho)
    return direct + spread + rho * side.operator.lag(spread + level)
