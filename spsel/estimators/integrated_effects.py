"""The estimates of a maximised likelihood's effects: its dummies, and those that it integrated out.

Every array here is in the device's units, those of the centred and whitened data. A first axis of
length 1 + parameters holds a value, and then its slope in each of the likelihood's parameters. An
integrated effect is its prior mean, plus loadings times its level's standard normal factors.

A *level* is one category of a factor, such as one firm, and a *dummy* is an effect that is
estimated as a parameter. The *loadings* are a triangular root of the effects' prior covariance. The
*spread* is a root of their posterior covariance, and is 0 for dummies.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spsel.estimators.likelihood import Likelihood
from spsel.estimators.optimize import Optimum
from spsel.estimators.quadrature import IntegratedObjective, block_diagonal


class KnownEffects(NamedTuple):
    """What a likelihood knows of the effects, for all the levels of every equation in turn."""

    values: np.ndarray  # (1 + parameters, levels) a dummy's estimate, or a posterior mean
    information: sparse.csr_array  # on the effects, given the parameters
    spread: np.ndarray | None = None  # (1 + parameters, factors, levels) see `FittedEffects`


def known_effects(model: Likelihood, at: Optimum) -> KnownEffects | None:
    """Return the effects at a peak of the likelihood, or None for a model without effects."""
    objective = model.objective
    dummies = np.vstack([at.effects, at.response.T])
    information = sparse.csr_array((0, 0))
    if at.information is not None:
        information = objective.rows * at.information
    if model.levels is None or not model.levels.reported:
        return None if at.information is None else KnownEffects(dummies, information)
    assert isinstance(objective, IntegratedObjective)

    # The integrated effects' posterior means are (1 + parameters, levels, equations), and the roots
    # of their covariances have a further axis of factors.
    params = np.vstack([at.params, np.eye(len(at.params))])
    posterior = model.levels.posterior(objective, at)
    reported = model.levels.reported
    loadings = model.entries(params)[:, None, model.loadings[reported]]
    priors = [model.level_means[e] for e in reported]
    means = np.stack([params[:, prior.places] @ prior.columns.T for prior in priors], axis=-1)
    means += _product(loadings, posterior.mean[..., None])[..., 0]
    roots = _product(loadings, posterior.root)

    # The integrated effects are in the order of their levels, and within a level by equation.
    # ``order`` takes the dummies, followed by those, to the order of the equations' levels.
    equations = model.problem.equations
    is_integrated = np.hstack([equation.effects.is_integrated for equation in equations])
    places = np.flatnonzero(is_integrated).reshape(len(reported), -1).T.ravel()
    order = np.argsort(np.append(np.flatnonzero(~is_integrated), places))
    values = np.hstack([dummies, means.reshape(len(params), -1)])[:, order]
    spread = np.zeros((len(params), roots.shape[-1], len(order)))
    spread[..., places] = np.moveaxis(roots, -1, 1).reshape(*spread.shape[:2], -1)

    n_levels = means.shape[1]
    in_dummies = sparse.kron(sparse.eye_array(n_levels), loadings[0, 0]) @ posterior.in_dummies
    joint = _joint_information(information, in_dummies, roots[0] @ roots[0].mT)
    return KnownEffects(values, joint[order][:, order], spread)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the product of two matrices whose first axis holds the value and then its slopes."""
    product = left @ right[:1]
    product[1:] += left[:1] @ right[1:]
    return product


def _joint_information(
    of_dummies: sparse.csr_array, in_dummies: sparse.csr_array, cov: np.ndarray
) -> sparse.csr_array:
    """Return the joint information on the dummies d and then the integrated effects.

    ``of_dummies`` is the information on d alone. Given d, the integrated effects have a mean that
    moves as ``in_dummies @ d``, and the covariance ``cov``, (levels, equations, equations).
    """
    # A variance may be 0, and a correlation 1.
    ridge = 1e-12 + 1e-6 * np.diagonal(cov, axis1=1, axis2=2)
    precision = block_diagonal(np.linalg.inv(cov + ridge[:, None] * np.eye(cov.shape[-1])))
    across = -precision @ in_dummies
    corner = of_dummies - in_dummies.T @ across
    return sparse.block_array([[corner, across.T], [across, precision]], format="csr")
