"""The completed data as cross-products, from which the coefficients and each rho are drawn.

A column is indexed by (lag, j): lag is 0 for the column and 1 for its spatial lag, and j runs over
every equation's regressors, k in all, then over their left sides. A stratum is a part of a panel
whose errors are independent and have one covariance once the unit effects are integrated out: the
deviations from unit means, or the means of the units with one number of periods. Without unit
effects there is one stratum.

A *side* is one equation as arrays. Its *local* regressors are multiplied by I - rho W, like its
left side. Those that *spread* are not, so their lags are stored as 0. The left sides are completed
by draws where they are latent, and are net of any fixed or group effects. The *factors* are the
Cholesky factors of the errors' and the effects' covariances. *Ideal* errors are normal, of equal
variance, and serially independent.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel.algebra import small
from spsel.bayes.errors import Law
from spsel.bayes.factors import Factors
from spsel.bayes.posterior import Posterior
from spsel.bayes.samplers.state import ChainState, Regressors, Sampler


def build_regressors(posterior: Posterior) -> Regressors:
    """Return all regressors and their spatial lags, with their sums by unit and cross-products."""
    sides = posterior.sides
    panel = posterior.panel
    plain = [jnp.hstack([side.local, side.spread]) for side in sides]
    lagged = [jnp.hstack([side.operator.lag(side.local), 0 * side.spread]) for side in sides]
    columns = jnp.hstack(plain + lagged).T
    sums = panel.reduce(columns) if panel.n_units else None
    return Regressors(columns, sums, panel.products(columns, columns, sums))


def equation_of(posterior: Posterior) -> np.ndarray:
    """Return the equation to which each column j belongs."""
    return np.append(posterior.equation_of, np.arange(len(posterior.sides)))


def moments(state: ChainState, sampler: Sampler) -> Array:
    """Return the cross-products of all columns in each stratum, as (strata, 2, j, 2, j)."""
    panel = sampler.posterior.panel
    regressors = sampler.regressors
    k = len(state.coef)
    n_equations = len(state.rho)

    # Only the products with the left sides change from draw to draw.
    latent, lagged = sampler.left_sides(state)
    left = jnp.stack([*latent, *lagged])
    mixed = panel.products(left, regressors.columns, regressors.sums)
    whole = jnp.block([[regressors.products, mixed.mT], [mixed, panel.products(left, left)]])

    # Put the left sides after the regressors of the same lag.
    regressor_places = np.arange(2 * k).reshape(2, k)
    left_places = 2 * k + np.arange(2 * n_equations).reshape(2, n_equations)
    order = np.hstack((regressor_places, left_places)).ravel()
    return whole[:, order][:, :, order].reshape(-1, 2, k + n_equations, 2, k + n_equations)


def weigh(posterior: Posterior, products: Array, factors: Factors) -> Array:
    """Return the sum of `moments` over the strata, as (2, j, 2, j).

    ``products`` is the result of `moments`. Each entry is weighted by its stratum's precision
    between its two columns' equations.
    """
    precision = jnp.array(small.inverse(posterior.panel.covariance(factors)))
    equation = equation_of(posterior)
    weights = jnp.moveaxis(precision[equation[:, None], equation], -1, 0)
    return (products * weights[:, None, :, None]).sum(0)


def weighed_products(state: ChainState, sampler: Sampler, linked: bool) -> Array:
    """Return the columns' cross-products under the errors' precision, for any law of the errors.

    For ideal errors that is `weigh`. Serially correlated, unequal or heavy-tailed ones need
    products that are made anew from the rows. Those leave out the lags if no equation is ``linked``
    by a network, and the shape is then (1, j, 1, j).
    """
    posterior = sampler.posterior
    law = sampler.law(state)
    factors = state.factors
    if law.ideal:
        return weigh(posterior, moments(state, sampler), factors)

    plain, lagged = jnp.split(sampler.regressors.columns, 2)
    left, left_lagged = sampler.left_sides(state)
    columns = [plain, *left]
    if linked:
        columns += [lagged, *left_lagged]
    lags = 2 if linked else 1
    differenced = law.difference(jnp.vstack(columns))
    if law.offset is not None:  # the own noise's mean leaves the left sides, and not their lags
        of_left = slice(len(plain), len(plain) + len(left))
        centred = law.less_mean(list(differenced[of_left]), factors)
        differenced = differenced.at[of_left].set(jnp.stack(centred))

    # The precision has two parts, here of shape (equations, columns). Only that of the outcomes'
    # own noise takes the rows' weights.
    equation = np.tile(equation_of(posterior), lags)
    of_selection, of_noise = (jnp.array(part)[:, equation] for part in law.precisions(factors))
    weighted = law.weighted(differenced) @ differenced.T
    if law.serial is None:
        unweighted = moments(state, sampler).sum(0)[:lags, :, :lags].reshape(weighted.shape)
    elif law.weight is None:
        unweighted = weighted
    else:
        unweighted = differenced @ differenced.T
    total = of_selection[equation] * unweighted + of_noise[equation] * weighted

    if posterior.panel.n_units:
        total -= _explained_by_effects(law, factors, differenced, of_selection, of_noise)
    return total.reshape(lags, len(differenced) // lags, lags, -1)


def _explained_by_effects(
    law: Law, factors: Factors, differenced: Array, of_selection: Array, of_noise: Array
) -> Array:
    """Return what integrating out the unit effects takes from the columns' weighted products.

    ``differenced`` holds the columns with any AR(1) part taken out, as (columns, rows). The last
    two arguments are the parts of the errors' precision, as (equations, columns): that of
    selection's error, and that of what it leaves unexplained in the others. The result is (columns,
    columns).
    """
    plain_sums, weighted_sums = law.unit_sums(differenced)
    root = small.cholesky(law.effects_cov(factors, differenced.shape[1]))
    # (equations, columns, units) each column's score for each unit effect.
    pulls = of_selection[..., None] * plain_sums[None] + of_noise[..., None] * weighted_sums[None]
    whitened = [
        small.total(row[j][None] * pull for row, pull in zip(root[j:], pulls[j:], strict=True))
        for j in range(len(root))
    ]
    explained = jnp.hstack(whitened)
    return explained @ explained.T


def normal_equations(posterior: Posterior, weighed: Array, rho: Array) -> Array:
    """Return the coefficients' normal equations, prior included, as one (k + 1, k + 1) matrix.

    It is [[P, P m], [m'P, m'P m + misfit]], where the coefficients are N(m, P⁻¹) given all else.
    The misfit is the weighted sum of squares at m, the prior's included. ``weighed`` comes from
    `weighed_products`. A coefficient that the user has fixed gets an independent standard normal in
    its place, which the caller must overwrite.
    """
    equation = equation_of(posterior)
    k = len(posterior.prior.mean)

    # Apply each column's I - rho W, and fold all the left sides into one last column.
    filters = jnp.stack([jnp.ones(len(equation)), -rho[equation]])[: len(weighed)]
    filtered = (weighed * filters[:, :, None, None] * filters[None, None]).sum((0, 2))
    fold = jnp.asarray(np.eye(k + 1)[np.minimum(np.arange(len(equation)), k)])
    prior = jnp.hstack([jnp.eye(k), posterior.prior.mean[:, None]])
    system = fold.T @ filtered @ fold + prior.T @ posterior.prior.precision @ prior

    held = posterior.held
    if held is None:
        return system
    # A fixed coefficient joins the left side. Its place is left to a normal that enters nothing.
    free = jnp.append(jnp.isnan(held), True)
    substitution = jnp.diag(1.0 * free).at[:k, k].set(-jnp.nan_to_num(held))
    return substitution.T @ system @ substitution + jnp.diag(1.0 * ~free)


def scale_terms(posterior: Posterior, coef: Array) -> tuple[Array, Array]:
    """Return the quadratic and the linear term of the coefficients' log prior in their scales.

    If equation e's coefficients grow by the factor g[e], the log prior is a constant plus
    g'linear - g'quadratic g / 2.
    """
    belongs = posterior.equation_of == np.arange(len(posterior.sides))[:, None]
    by_equation = coef[None] * belongs
    pulled = by_equation @ posterior.prior.precision
    return pulled @ by_equation.T, pulled @ posterior.prior.mean
