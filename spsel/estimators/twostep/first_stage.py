"""Stage 1: the pooled probit, sampled where it has weights and maximised where it has none."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Unpack

import numpy as np
from scipy import linalg, sparse

from spsel._utils.exceptions import ConvergenceWarning, InputError
from spsel._utils.sizes import pad
from spsel.bayes.prior_options import JointPrior, Prior
from spsel.estimators import peaks, quadrature
from spsel.estimators.covariances.cluster_sums import invert
from spsel.estimators.covariances.stacked import Columns, Slopes, Terms, of_no_row, placed_levels
from spsel.estimators.estimate import Details, Estimate, Settings
from spsel.estimators.integrated_effects import KnownEffects, known_effects
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.optimize import FLAT, Objective, Optimum, maximize
from spsel.estimators.posterior import Sampling, sample
from spsel.estimators.twostep import level_controls
from spsel.estimators.twostep.expectations import Given
from spsel.estimators.twostep.outcomes import dummies_on_rows
from spsel.estimators.twostep.parameters import Selection
from spsel.model.problem import Problem

Part = tuple[tuple[Terms, ...], tuple[Slopes, ...]]  # of the stacked equations
_STEP = 1e-4  # of a difference quotient, in parameters whose scale is about 1


@dataclass(frozen=True, eq=False)
class FirstStage(ABC):
    """In the device's units. Its parameters, θ, are those of `Selection.first_stage`.

    They come first among the stacked parameters, and its fixed effects first among the levels.
    """

    selection: Selection
    cov: np.ndarray  # of θ in the pooled model; 0 for what is not estimated
    record: Estimate  # its draws, settings and warnings, which the whole fit keeps
    dummies: sparse.csr_array  # (rows, levels) of its fixed effects
    effects: np.ndarray  # (levels,) without those that are infinite
    response: np.ndarray  # (levels, θ) how they move with the parameters
    offset: np.ndarray  # (rows,) what they add to the index

    @cached_property
    def information(self) -> np.ndarray:
        """The inverse of ``cov`` among the parameters that are estimated."""
        estimated = np.diag(self.cov) != 0
        block = np.ix_(estimated, estimated)
        information = np.zeros(self.cov.shape)
        information[block] = invert(self.cov[block])
        return information

    def informed(self, given: Given) -> Given:
        """What this stage knows of the errors, from what a row's own indicator says."""
        return given

    @property
    @abstractmethod
    def effects_information(self) -> sparse.csr_array:
        """On the fixed effects, given θ."""

    @abstractmethod
    def variance_through_effects(self, carried: np.ndarray) -> np.ndarray:
        """What the model says that the effects' errors add to equations that carry them so."""

    @abstractmethod
    def equations(self, n_levels: int, scores: np.ndarray | None = None) -> Part:
        """Its terms and slopes. ``scores`` are each row's, where they have no closed form."""


@dataclass(frozen=True, eq=False)
class Sampled(FirstStage):
    """A posterior's mean and covariance stand for the maximum and its inverse information."""

    scatter: np.ndarray  # (draws, levels) a root of the effects' covariance, given θ

    @property
    def effects_information(self) -> sparse.csr_array:
        return sparse.diags_array(1 / (self.scatter**2).sum(0)).tocsr()

    def variance_through_effects(self, carried: np.ndarray) -> np.ndarray:
        root = self.scatter @ carried
        return root.T @ root

    def equations(self, n_levels: int, scores: np.ndarray | None = None) -> Part:
        places = np.arange(len(self.cov))
        # Each effect's error is its response to θ's, and a part that belongs to no row.
        count = len(self.effects)
        each_level = placed_levels(sparse.eye_array(count), 0, n_levels)
        equation = Columns(places[:0], np.zeros((count, 0)), each_level)
        of_effects = Slopes(of_no_row(count), equation, Columns(places, -self.response, each_level))
        if scores is None:
            known = Columns(places, np.eye(len(places))), Columns(places, self.information)
            return (), (Slopes(of_no_row(len(places)), *known), of_effects)
        rows = np.arange(len(scores))[None]
        shares = Columns(places, self._shares_of_information(scores))
        scatter = placed_levels(sparse.csr_array(self.scatter), 0, n_levels)
        noise = Columns(places[:0], np.zeros((len(self.scatter), 0)), scatter)
        terms = Terms(rows, Columns(places, scores)), Terms(of_no_row(len(self.scatter)), noise)
        return terms, (Slopes(rows, shares, shares), of_effects)

    def _shares_of_information(self, scores: np.ndarray) -> np.ndarray:
        """Rows whose outer products go as the scores' do, and add up to the information."""
        estimated = np.diag(self.cov) != 0
        shares = np.zeros(scores.shape)
        information = self.information[np.ix_(estimated, estimated)]
        if np.isfinite(information).all() and np.isfinite(scores).all():
            values, vectors = np.linalg.eigh(information)
            root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
            shares[:, estimated] = linalg.polar(scores[:, estimated] @ root)[0] @ root
        return shares


@dataclass(frozen=True, eq=False)
class Maximised(FirstStage):
    objective: Objective
    optimum: Optimum
    places: np.ndarray  # in θ, of each of the objective's parameters

    @property
    def effects_information(self) -> sparse.csr_array:
        if self.optimum.information is None:
            return sparse.csr_array((0, 0))
        return self.objective.rows * self.optimum.information

    def variance_through_effects(self, carried: np.ndarray) -> np.ndarray:
        return carried.T @ (self.effects_information @ carried)

    def equations(self, n_levels: int, scores: np.ndarray | None = None) -> Part:
        terms = []
        slopes = []
        for by_index in self.objective.equations(self.optimum):
            values, columns, curvature = (self._placed(x, n_levels) for x in by_index)
            rows = np.arange(self.objective.rows)[None]
            terms.append(Terms(rows, values))
            slopes.append(Slopes(rows, columns, curvature))
        return tuple(terms), tuple(slopes)

    def _placed(self, columns: Columns, n_levels: int) -> Columns:
        """From the objective's unknowns to those of both stages."""
        levels = None if columns.levels is None else placed_levels(columns.levels, 0, n_levels)
        return Columns(self.places[columns.places], columns.dense, levels)


@dataclass(frozen=True, eq=False)
class Integrated(Maximised):
    """A probit whose small levels are integrated out. Its ``dummies`` are other factors'."""

    objective: quadrature.IntegratedObjective
    known: KnownEffects  # of all its factors, with slopes in the objective's parameters
    cells: np.ndarray  # see `level_controls.demeaned_cells`

    @cached_property
    def _narrowing(self) -> np.ndarray:
        return level_controls.narrowing(self.objective, self.optimum, self.cells)

    def informed(self, given: Given) -> Given:
        objective = self.objective
        controls = -objective.rows * self.optimum.slopes[0] / objective.weight
        rows = len(self.offset)
        return given._replace(
            controls=pad(controls, rows)[:, None], narrowing=pad(self._narrowing, rows)
        )

    def control_slopes(self, n_levels: int) -> Columns:
        """By row, in θ and the dummies."""
        curvature = self.objective.curvatures(self.optimum)[0].scaled(-1 / self.objective.weight)
        places, dense, levels = self._placed(curvature, n_levels)
        if levels is not None:
            levels.resize((len(self.offset), n_levels))
        return Columns(places, pad(dense, len(self.offset), len(places)), levels)

    @cached_property
    def narrowing_slopes(self) -> Columns:
        """By row, in θ with the dummies following. Only the outcome's variance depends on them."""
        slopes = np.zeros((len(self.offset), len(self.places)))
        for j, step in enumerate(_STEP * np.eye(len(self.places))):
            moved = level_controls.narrowing(self.objective, self.optimum.moved(step), self.cells)
            slopes[: len(moved), j] = (moved - self._narrowing) / _STEP
        return Columns(self.places, slopes)


def fit_first_stage(
    problem: Problem,
    *,
    seed: int,
    progress: bool | None = False,
    prior: object = None,
    **sampling: Unpack[Sampling],
) -> FirstStage:
    chosen = Prior() if prior is None else prior
    if not isinstance(chosen, Prior):
        raise InputError(f"prior must be a spsel.Prior here, not {type(prior).__name__}.")
    if problem.design.system.selection.weights is None:
        return _maximise(problem)
    record = sample(problem.design, JointPrior(chosen), sampling, seed, progress, pooled=True)
    settings = record.settings | Settings(prior="default" if prior is None else repr(prior))
    return _of_draws(problem, replace(record, settings=settings))


def stand_in(problem: Problem, selection: Selection) -> FirstStage:
    """A first stage without fixed effects that was not fitted: known values, or any at all."""
    theta = selection.first_stage
    cov = np.eye(len(theta))
    dummies = sparse.csr_array((len(problem.sides[0].local), 0))
    no_effects = dummies, np.zeros(0), np.zeros((0, len(theta))), np.zeros(dummies.shape[0])
    return Sampled(selection, cov, Estimate([], theta, cov, ""), *no_effects, np.zeros((0, 0)))


def _selection_of(problem: Problem, theta: np.ndarray) -> Selection:
    side = problem.sides[0]
    *vectors, rho = np.split(theta, [side.size, side.size + side.observation.n_cuts, -1])
    return Selection(*vectors, rho.item())  # type: ignore[call-arg]


def _of_draws(problem: Problem, record: Estimate) -> Sampled:
    """The mean is that of the centred model. Uncentred, the intercept follows a curved ridge."""
    equation = problem.equations[0]
    scale = problem.units.scales[0]
    pooled = np.reshape(np.asarray(record.draws), (-1, len(record.labels)))
    drawn = dict(zip(record.labels, pooled.T, strict=True))
    absent = np.zeros(len(pooled))  # the intercept and the first cut are one parameter

    rho = drawn[equation.role.rho]
    cuts = np.array([drawn.get(label, absent) for label in equation.cuts] or [absent])
    named = [drawn.get((equation.name, name), absent) for name in equation.names]
    reported = pad(np.array(named), len(scale.real)).T
    level = scale.centring.constant - rho[:, None] * scale.centring.lagged
    centred = scale.centring.remove(reported - cuts[0, :, None] * level, rho)
    coef = np.zeros(centred.T.shape)
    coef[scale.real] = np.linalg.solve(
        scale.matrix[: len(named), scale.real], centred.T[: len(named)]
    )
    theta = np.vstack([coef, np.log(np.diff(cuts, axis=0)), rho * scale.radius]).T

    effects = np.zeros(0)
    response = np.zeros((0, theta.shape[1]))
    scatter = np.zeros((0, 0))
    if record.effects is not None and record.effects.draws is not None:
        at = record.effects.at
        draws = record.effects.draws - problem.effects(0, np.zeros(1), centred[at], reported[at, 0])
        effects = draws.mean(0)
        deviations = theta[at] - theta[at].mean(0)
        response = np.linalg.lstsq(deviations, draws - effects, rcond=1e-8)[0].T
        scatter = (draws - effects - deviations @ response.T) / np.sqrt(len(draws) - theta.shape[1])
    varies = np.ptp(theta, axis=0) > 1e-12  # a fixed coefficient's draws differ by rounding
    cov = np.cov(theta.T) * np.outer(varies, varies)
    dummies = dummies_on_rows(problem, equation.effects.dummies)
    selection = _selection_of(problem, theta.mean(0))
    return Sampled(selection, cov, record, dummies, effects, response, dummies @ effects, scatter)


def _maximise(problem: Problem) -> Maximised:
    units = problem.units._replace(scales=problem.units.scales[:1])
    model = Likelihood(problem._replace(sides=problem.sides[:1], units=units))
    best = maximize(model.objective, model.start, peaks.basis(model.free))
    if isinstance(model.objective, quadrature.IntegratedObjective):
        model.objective, best = quadrature.refined(model.objective, best, peaks.basis(model.free))
    cov = np.full(best.hessian.shape, np.nan)
    if best.curvature > FLAT:
        cov = model.covariance(model.objective.rows * best.hessian)
    failure = ConvergenceWarning(
        "The probit has no maximum, or a singular Hessian there: its regressors predict "
        "selection almost perfectly, or are almost collinear. Drop or merge some."
    )
    alerts = () if best.converged else (failure,)
    record = Estimate([], best.params, cov, "hessian", llf=model.llf(best), alerts=alerts)

    # θ has padding and a rho, which the likelihood lacks.
    named = np.append(model.places.coefs[0], model.places.gaps[0])
    of_levels = np.setdiff1d(np.arange(len(best.params)), named)
    to_theta = 1.0 * (np.arange(len(best.params))[:, None] == np.hstack([named, of_levels, -1]))
    effects = problem.equations[0].effects
    dummies = dummies_on_rows(problem, effects.as_dummies.dummies)
    stage = Maximised(
        _selection_of(problem, best.params @ to_theta),
        to_theta.T @ cov @ to_theta,
        record,
        dummies,
        best.effects,
        best.response @ to_theta,
        dummies @ (best.effects + effects.as_dummies.certain),
        model.objective,
        best,
        to_theta.argmax(axis=1),
    )
    if model.levels is None:
        return stage
    known = known_effects(model, best)
    assert known is not None
    details = Details(integrated={problem.equations[0].name: model.levels.grouping.name})
    offset = dummies_on_rows(problem, effects.dummies) @ (known.values[0] + effects.certain)
    stage = replace(stage, record=replace(record, details=details), offset=offset)
    cells = level_controls.demeaned_cells(problem, model.levels.codes)
    return Integrated(**vars(stage), known=known, cells=cells)
