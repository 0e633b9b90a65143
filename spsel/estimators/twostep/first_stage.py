"""Stage 1: the pooled probit, sampled where it has weights and maximised where it has none."""

from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np

from spsel._utils.exceptions import ConvergenceWarning, InputError
from spsel._utils.sizes import pad
from spsel.estimators.estimate import Estimate, Settings
from spsel.estimators.ml import fit_probit
from spsel.estimators.posterior import Sampling, sample
from spsel.model.prior_options import JointPrior, Prior
from spsel.model.problem import Problem


class FirstStage(NamedTuple):
    """In the device's units. ``theta`` is the coefficients, then rho."""

    theta: np.ndarray
    cov: np.ndarray  # inverse information of the pooled model; rho's row is 0 without weights
    scores: np.ndarray | None  # (rows, theta) where they have a closed form
    record: Estimate  # its draws, settings and warnings, which the whole fit keeps


def fit_first_stage(
    problem: Problem,
    *,
    seed: int,
    progress: bool | None = False,
    prior: object = None,
    **sampling: Unpack[Sampling],
) -> FirstStage:
    chosen, scale = Prior() if prior is None else prior, problem.units.scales[0]
    if not isinstance(chosen, Prior):
        raise InputError(f"prior must be a spsel.Prior here, not {type(prior).__name__}.")
    if problem.design.system.selection.weights is None:
        return _maximise(problem)
    record = sample(problem.design, JointPrior(chosen), sampling, seed, progress, count=1)
    settings = record.settings | Settings(prior="default" if prior is None else repr(prior))
    # Uncentred, the intercept's draws follow a curved ridge, and their mean lies off it.
    pooled = np.reshape(np.asarray(record.draws), (-1, len(record.labels)))
    coef, rho, k = np.zeros((len(scale.real), len(pooled))), pooled[:, -1], scale.real.sum()
    centred = scale.centring.remove(pad(pooled[:, :-1].T, len(coef)).T, rho)
    coef[scale.real] = np.linalg.solve(scale.matrix[:k, scale.real], centred.T[:k])
    theta = np.vstack([coef, rho * scale.radius])
    return FirstStage(theta.mean(1), np.cov(theta), None, replace(record, settings=settings))


def _maximise(problem: Problem) -> FirstStage:
    side, design = problem.sides[0], problem.design
    weight = design.sampling.row_weight[problem.layout.order]
    rows, own = design.index.n_rows, np.flatnonzero(problem.units.scales[0].real)
    columns, sign = np.hstack([side.local, side.spread])[:rows, own], np.asarray(side.sign)[:rows]
    fit = fit_probit(columns, sign > 0, weight)
    failure = ConvergenceWarning(
        "The probit has no maximum, or a singular Hessian there: its regressors predict "
        "selection almost perfectly, or are almost collinear. Drop or merge some."
    )
    alerts = () if fit.converged else (failure,)
    llf = fit.llf * design.sampling.weights.mean()
    record = Estimate([], fit.coef, fit.cov, "hessian", llf=llf, alerts=alerts)
    size = side.size + 1
    theta, cov, scores = np.zeros(size), np.zeros((size, size)), np.zeros((len(side.local), size))
    theta[own], cov[np.ix_(own, own)], scores[:rows, own] = fit.coef, fit.cov, fit.scores
    return FirstStage(theta, cov, scores, record)
