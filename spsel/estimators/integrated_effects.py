"""What a maximised likelihood knows of the effects that it integrated out, and of its dummies.

Every array here is in the device's units. A first axis holds a value, and then its slope in each of
the likelihood's parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spsel.estimators.likelihood import Likelihood
from spsel.estimators.optimize import Optimum
from spsel.estimators.quadrature import IntegratedObjective, block_diagonal


class KnownEffects(NamedTuple):
    """Of all the levels of every equation in turn."""

    values: np.ndarray  # (1 + parameters, levels) a dummy's estimate, or a posterior mean
    information: sparse.csr_array  # on the effects, given the parameters
    spread: np.ndarray | None = None  # (1 + parameters, factors, levels) see `FittedEffects`


def known_effects(model: Likelihood, at: Optimum) -> KnownEffects | None:
    """At a peak of the likelihood. It is None for a model without effects."""
    objective = model.objective
    dummies = np.vstack([at.effects, at.response.T])
    information = sparse.csr_array((0, 0))
    if at.information is not None:
        information = objective.rows * at.information
    if model.levels is None:
        return None if at.information is None else KnownEffects(dummies, information)
    assert isinstance(objective, IntegratedObjective)
    params = np.vstack([at.params, np.eye(len(at.params))])
    posterior = model.levels.posterior(objective, at)
    reported = model.levels.reported
    loadings = model.entries(params)[:, None, model.loadings[reported]]
    priors = [model.level_means[e] for e in reported]
    means = np.stack([params[:, prior.places] @ prior.columns.T for prior in priors], axis=-1)
    means += _product(loadings, posterior.mean[..., None])[..., 0]
    roots = _product(loadings, posterior.root)

    # The integrated effects are in the order of their levels, and within a level by equation.
    is_integrated = np.hstack([each.effects.is_integrated for each in model.problem.equations])
    places = np.flatnonzero(is_integrated).reshape(len(reported), -1).T.ravel()
    order = np.argsort(np.append(np.flatnonzero(~is_integrated), places))
    values = np.hstack([dummies, means.reshape(len(params), -1)])[:, order]
    spread = np.zeros((len(params), roots.shape[-1], len(order)))
    spread[..., places] = np.moveaxis(roots, -1, 1).reshape(*spread.shape[:2], -1)
    following = sparse.kron(sparse.eye_array(means.shape[1]), loadings[0, 0]) @ posterior.in_dummies
    joint = _joint_information(information, following, roots[0] @ roots[0].mT)
    return KnownEffects(values, joint[order][:, order], spread)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix product, with its slopes."""
    product = left @ right[:1]
    product[1:] += left[:1] @ right[1:]
    return product


def _joint_information(
    of_dummies: sparse.csr_array, following: sparse.csr_array, cov: np.ndarray
) -> sparse.csr_array:
    """On the dummies d, and on effects that are ``following @ d`` with this covariance by level."""
    # A variance may be 0, and a correlation 1.
    ridge = 1e-12 + 1e-6 * np.diagonal(cov, axis1=1, axis2=2)
    precision = block_diagonal(np.linalg.inv(cov + ridge[:, None] * np.eye(cov.shape[-1])))
    across = -precision @ following
    corner = of_dummies - following.T @ across
    return sparse.block_array([[corner, across.T], [across, precision]], format="csr")
