"""Stage 1: the pooled probit, sampled where it has weights and maximised where it has none."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np
from scipy import sparse

from spsel._utils.exceptions import ConvergenceWarning, InputError
from spsel._utils.sizes import pad
from spsel.design.effects import LevelSolver
from spsel.estimators import peaks
from spsel.estimators.estimate import Estimate, Settings
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.optimize import FLAT, maximize
from spsel.estimators.posterior import Sampling, sample
from spsel.estimators.twostep.stages import on_rows
from spsel.model.prior_options import JointPrior, Prior
from spsel.model.problem import Problem


class FirstEffects(NamedTuple):
    values: np.ndarray  # (levels,) without those that are infinite
    response: np.ndarray  # (levels, theta) how they move with the other parameters
    covariance: Callable[[np.ndarray], np.ndarray]  # multiplies by theirs, given those
    information: sparse.csr_array  # roughly its inverse
    scores: np.ndarray | None  # (rows,) in the index, where they have a closed form


class FirstStage(NamedTuple):
    """In the device's units. ``theta`` is the coefficients, the logs of any gaps, then rho."""

    theta: np.ndarray
    cov: np.ndarray  # inverse information of the pooled model; 0 for what is not estimated
    scores: np.ndarray | None  # (rows, theta) where they have a closed form
    record: Estimate  # its draws, settings and warnings, which the whole fit keeps
    effects: FirstEffects | None = None

    def offset(self, problem: Problem) -> np.ndarray:
        """What the effects add to each row's index."""
        effects = problem.equations[0].effects
        if self.effects is None:
            return np.zeros(len(problem.sides[0].local))
        is_maximised = self.scores is not None
        return on_rows(problem, effects.dummies) @ (
            self.effects.values + effects.certain * is_maximised
        )

    def offset_slopes(self, problem: Problem) -> np.ndarray | float:
        own = problem.equations[0].effects.dummies
        return 0.0 if self.effects is None else on_rows(problem, own) @ self.effects.response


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
    record = sample(problem.design, JointPrior(chosen), sampling, seed, progress, pooled=True)
    settings = record.settings | Settings(prior="default" if prior is None else repr(prior))
    # Uncentred, the intercept's draws follow a curved ridge, and their mean lies off it.
    pooled = np.reshape(np.asarray(record.draws), (-1, len(record.labels)))
    coef, rho, k = np.zeros((len(scale.real), len(pooled))), pooled[:, -1], scale.real.sum()
    centred = scale.centring.remove(pad(pooled[:, :-1].T, len(coef)).T, rho)
    coef[scale.real] = np.linalg.solve(scale.matrix[:k, scale.real], centred.T[:k])
    theta, effects = np.vstack([coef, rho * scale.radius]), None
    if record.effects is not None and record.effects.draws is not None:
        at = record.effects.at
        own = record.effects.draws - problem.effects(0, np.zeros(1), centred[at], pooled[at, 0])
        effects = _regressed(own - own.mean(0), theta.T[at] - theta.T[at].mean(0))
        effects = effects._replace(values=own.mean(0))
    return FirstStage(
        theta.mean(1), np.cov(theta), None, replace(record, settings=settings), effects
    )


def _regressed(effects: np.ndarray, theta: np.ndarray) -> FirstEffects:
    """From centred draws."""
    response = np.linalg.lstsq(theta, effects, rcond=1e-8)[0]
    left = (effects - theta @ response) / np.sqrt(len(effects) - theta.shape[1])
    information = sparse.diags_array(1 / (left**2).sum(0)).tocsr()
    return FirstEffects(effects[0], response.T, lambda x: left.T @ (left @ x), information, None)


def _maximise(problem: Problem) -> FirstStage:
    units = problem.units._replace(scales=problem.units.scales[:1])
    model = Likelihood(problem._replace(sides=problem.sides[:1], units=units))
    best, rows = (
        maximize(model.objective, model.start, peaks.basis(model.free)),
        model.objective.rows,
    )
    failure = ConvergenceWarning(
        "The probit has no maximum, or a singular Hessian there: its regressors predict "
        "selection almost perfectly, or are almost collinear. Drop or merge some."
    )
    cov = model.covariance(rows * best.hessian) if best.curvature > FLAT else np.nan * best.hessian
    alerts = () if best.converged else (failure,)
    record = Estimate([], best.params, cov, "hessian", llf=model.llf(best), alerts=alerts)
    # From the likelihood's parameters to theta, which has padding and a rho.
    places = np.hstack([model.places.coefs[0], model.places.gaps[0], -1])
    wider, size = (
        1.0 * (np.arange(len(best.params))[:, None] == places),
        len(problem.sides[0].local),
    )
    effects = None
    if best.information is not None:
        information, own = rows * best.information, pad(-rows * best.slopes[0], size)
        effects = FirstEffects(
            best.effects, best.response @ wider, LevelSolver(information), information, own
        )
    scores = pad(model.objective.scores(best) @ wider, size)
    return FirstStage(best.params @ wider, wider.T @ cov @ wider, scores, record, effects)
