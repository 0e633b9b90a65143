"""The completed data as cross-products, from which the coefficients and each rho are drawn.

A column is indexed by (lag, j): lag is 0 for the column and 1 for its spatial lag, and j runs over
every equation's regressors, then over their left sides.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel.algebra import small
from spsel.bayes.factors import Factors
from spsel.bayes.posterior import Posterior
from spsel.bayes.samplers.state import Regressors, Sampler, State


def build_regressors(posterior: Posterior) -> Regressors:
    sides, panel = posterior.sides, posterior.panel
    plain = [jnp.hstack([side.local, side.spread]) for side in sides]
    lagged = [jnp.hstack([side.operator.lag(side.local), 0 * side.spread]) for side in sides]
    columns = jnp.hstack(plain + lagged).T
    sums = panel.reduce(columns) if panel.n_units else None
    return Regressors(columns, sums, panel.products(columns, columns, sums))


def equation_of(posterior: Posterior) -> np.ndarray:
    """The equation to which each j belongs."""
    return np.append(posterior.equation_of, np.arange(len(posterior.sides)))


def moments(state: State, sampler: Sampler) -> Array:
    """Cross-products of all columns, (strata, 2, j, 2, j)."""
    panel, regressors = sampler.posterior.panel, sampler.regressors
    k, count = len(state.coef), len(state.rho)
    latent, lagged = sampler.left_sides(state)
    drawn = jnp.stack([*latent, *lagged])
    mixed = panel.products(drawn, regressors.columns, regressors.sums)
    whole = jnp.block([[regressors.products, mixed.mT], [mixed, panel.products(drawn, drawn)]])
    places = np.arange(2 * k).reshape(2, k), 2 * k + np.arange(2 * count).reshape(2, count)
    order = np.hstack(places).ravel()
    return whole[:, order][:, :, order].reshape(-1, 2, k + count, 2, k + count)


def weigh(posterior: Posterior, products: Array, factors: Factors) -> Array:
    """Sum the strata, each entry weighted by the precision between its two equations."""
    precision = jnp.array(small.inverse(posterior.panel.covariance(factors)))
    equation = equation_of(posterior)
    weights = jnp.moveaxis(precision[equation[:, None], equation], -1, 0)
    return (products * weights[:, None, :, None]).sum(0)


def weighed_products(state: State, sampler: Sampler, linked: bool) -> Array:
    """`weigh` for any errors. Unless they are ideal, the products are made anew from the rows.

    Those leave out the lags if no equation is ``linked``.
    """
    posterior, law, factors = sampler.posterior, sampler.law(state), state.factors
    if law.ideal:
        return weigh(posterior, moments(state, sampler), factors)
    plain, lagged = jnp.split(sampler.regressors.columns, 2)
    left, left_lagged = sampler.left_sides(state)
    u = law.difference(jnp.vstack([plain, *left, *[lagged, *left_lagged] * linked]))
    equation = np.tile(equation_of(posterior), lags := 1 + linked)
    first, rest = (jnp.array(part)[:, equation] for part in law.precisions(factors))
    weighted = law.weighted(u) @ u.T
    if law.serial is None:
        unweighted = moments(state, sampler).sum(0)[:lags, :, :lags].reshape(weighted.shape)
    else:
        unweighted = weighted if law.weight is None else u @ u.T
    total = first[equation] * unweighted + rest[equation] * weighted
    if posterior.panel.n_units:
        sums, root = law.unit_sums(u), small.cholesky(law.effects_cov(factors, u.shape[1]))
        pulls = first[..., None] * sums[0][None] + rest[..., None] * sums[1][None]
        explained = jnp.hstack(
            [
                small.total(
                    row[j][None] * pull for row, pull in zip(root[j:], pulls[j:], strict=True)
                )
                for j in range(len(root))
            ]
        )
        total -= explained @ explained.T
    return total.reshape(lags, len(u) // lags, lags, -1)


def normal_equations(posterior: Posterior, weighed: Array, rho: Array) -> Array:
    """[[P, P m], [m'P, m'P m + misfit]] for coefficients that are N(m, P⁻¹) given the rest."""
    equation, k = equation_of(posterior), len(posterior.prior.mean)
    filters = jnp.stack([jnp.ones(len(equation)), -rho[equation]])[: len(weighed)]
    filtered = (weighed * filters[:, :, None, None] * filters[None, None]).sum((0, 2))
    fold = jnp.asarray(np.eye(k + 1)[np.minimum(np.arange(len(equation)), k)])  # each left side
    prior = jnp.hstack([jnp.eye(k), posterior.prior.mean[:, None]])
    system = fold.T @ filtered @ fold + prior.T @ posterior.prior.precision @ prior
    if (held := posterior.held) is None:
        return system
    # A fixed coefficient joins the left side. Its place is left to a normal that enters nothing.
    free = jnp.append(jnp.isnan(held), True)
    given = jnp.diag(1.0 * free).at[:k, k].set(-jnp.nan_to_num(held))
    return given.T @ system @ given + jnp.diag(1.0 * ~free)


def scale_terms(posterior: Posterior, coef: Array) -> tuple[Array, Array]:
    """The log prior is g'linear - g'quadratic g / 2 if equation e's coefficients grow by g[e]."""
    own = coef[None] * (posterior.equation_of == np.arange(len(posterior.sides))[:, None])
    pulled = own @ posterior.prior.precision
    return pulled @ own.T, pulled @ posterior.prior.mean
