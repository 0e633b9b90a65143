"""Stage 1: the pooled probit, sampled where it has weights and maximised where it has none.

Its parameters θ are those of `Selection.first_stage`, in the units of the device's rescaled
columns. A level is one category of a factor that has fixed effects. Each kind of first stage also
gives its part of the stacked equations of both stages, from which a covariance is computed.

θ holds the coefficients, the logs of the gaps between an ordered indicator's cuts, the parameters
of any integrated effects, and rho. *Pooled* means that a unit's periods are taken as independent,
and *weights* are spatial weights. Levels are *small* if they have too few rows for dummies. The
*device* is where JAX computes. In a `Stacked`, the *terms* are what rows or pairs of rows add to
the estimating equations, and the *slopes* are what they add to minus the equations' Jacobian.
"""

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
from spsel.estimators.covariances.stacked import Columns, Slopes, Terms, of_no_row, placed_levels
from spsel.estimators.estimate import Details, Estimate, Settings
from spsel.estimators.integrated_effects import KnownEffects, known_effects
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.matrices import invert
from spsel.estimators.optimize import FLAT, Objective, Optimum, maximize
from spsel.estimators.posterior import Sampling, sample
from spsel.estimators.twostep import level_controls
from spsel.estimators.twostep.expectations import SelectionMoments
from spsel.estimators.twostep.outcomes import dummies_on_rows
from spsel.estimators.twostep.parameters import Selection
from spsel.model.problem import Problem

TermsAndSlopes = tuple[tuple[Terms, ...], tuple[Slopes, ...]]  # of the stacked equations
_STEP = 1e-4  # of a difference quotient, in parameters whose scale is about 1


@dataclass(frozen=True, eq=False)
class FirstStage(ABC):
    """A fitted selection equation, in the device's units.

    Its parameters θ come first among the stacked parameters, and its fixed effects come first among
    the levels.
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
        """The inverse of ``cov`` among the parameters that are estimated, and 0 elsewhere."""
        estimated = np.diag(self.cov) != 0
        block = np.ix_(estimated, estimated)
        information = np.zeros(self.cov.shape)
        information[block] = invert(self.cov[block])
        return information

    def informed(self, selection_moments: SelectionMoments) -> SelectionMoments:
        """Return the selection errors' moments, given all that this stage knows of them.

        Those passed in condition each row on its own indicator. Only `Integrated` knows more.
        """
        return selection_moments

    @property
    @abstractmethod
    def effects_information(self) -> sparse.csr_array:
        """The (levels, levels) information on the fixed effects, given θ."""

    @abstractmethod
    def variance_through_effects(self, carried: np.ndarray) -> np.ndarray:
        """Return the variance that errors in the fixed effects add to some equations, by the model.

        ``carried`` is (levels, equations): what an error in a level's equation adds to each of
        them.
        """

    @abstractmethod
    def equations(self, n_levels: int, scores: np.ndarray | None = None) -> TermsAndSlopes:
        """Return this stage's terms and slopes in the stacked equations.

        ``n_levels`` counts the levels of both stages. ``scores`` is (rows, θ), and serves a stage
        whose scores have no closed form.
        """


@dataclass(frozen=True, eq=False)
class Sampled(FirstStage):
    """A first stage that is a posterior.

    The posterior's mean and covariance stand for the maximum and its inverse information.
    """

    scatter: np.ndarray  # (draws, levels) a root of the effects' covariance, given θ

    @property
    def effects_information(self) -> sparse.csr_array:
        """A diagonal matrix of the inverses of the effects' posterior variances, given θ."""
        return sparse.diags_array(1 / (self.scatter**2).sum(0)).tocsr()

    def variance_through_effects(self, carried: np.ndarray) -> np.ndarray:
        """Return carried' V carried, where V is the effects' posterior covariance given θ."""
        root = self.scatter @ carried
        return root.T @ root

    def equations(self, n_levels: int, scores: np.ndarray | None = None) -> TermsAndSlopes:
        """Return the terms and the slopes. Without ``scores`` there are no terms."""
        places = np.arange(len(self.cov))
        no_places = places[:0]

        # Each effect's error is its response to θ's, and a part that belongs to no row.
        n_effects = len(self.effects)
        identity = placed_levels(sparse.eye_array(n_effects), 0, n_levels)
        equation = Columns(no_places, np.zeros((n_effects, 0)), identity)
        unknowns = Columns(places, -self.response, identity)
        of_effects = Slopes(of_no_row(n_effects), equation, unknowns)
        if scores is None:
            of_theta = Slopes(
                of_no_row(len(places)),
                Columns(places, np.eye(len(places))),
                Columns(places, self.information),
            )
            return (), (of_theta, of_effects)

        rows = np.arange(len(scores))[None]
        shares = Columns(places, self._shares_of_information(scores))
        scatter = placed_levels(sparse.csr_array(self.scatter), 0, n_levels)
        noise = Columns(no_places, np.zeros((len(self.scatter), 0)), scatter)
        terms = Terms(rows, Columns(places, scores)), Terms(of_no_row(len(self.scatter)), noise)
        return terms, (Slopes(rows, shares, shares), of_effects)

    def _shares_of_information(self, scores: np.ndarray) -> np.ndarray:
        """Share the information among the rows, for a jackknife that leaves some of them out.

        The result is (rows, θ). Its rows' outer products vary as those of the ``scores`` do, and
        add up to the information. It is 0 if the scores or the information are not finite.
        """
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
    """A first stage that was fitted by maximum likelihood."""

    objective: Objective
    optimum: Optimum
    places: np.ndarray  # in θ, of each of the objective's parameters

    @property
    def effects_information(self) -> sparse.csr_array:
        """Minus the log likelihood's Hessian in the fixed effects. It is empty without any."""
        if self.optimum.information is None:
            return sparse.csr_array((0, 0))
        return self.objective.rows * self.optimum.information

    def variance_through_effects(self, carried: np.ndarray) -> np.ndarray:
        """Return carried' I carried, where the information I is the levels' scores' covariance."""
        return carried.T @ (self.effects_information @ carried)

    def equations(self, n_levels: int, scores: np.ndarray | None = None) -> TermsAndSlopes:
        """Return each row's scores as terms and its Hessian as slopes. ``scores`` is not used."""
        terms = []
        slopes = []
        for by_index in self.objective.equations(self.optimum):
            values, columns, curvature = (self._placed(part, n_levels) for part in by_index)
            rows = np.arange(self.objective.rows)[None]
            terms.append(Terms(rows, values))
            slopes.append(Slopes(rows, columns, curvature))
        return tuple(terms), tuple(slopes)

    def _placed(self, columns: Columns, n_levels: int) -> Columns:
        """Renumber columns from the objective's unknowns to those of both stages."""
        levels = None if columns.levels is None else placed_levels(columns.levels, 0, n_levels)
        return Columns(self.places[columns.places], columns.dense, levels)


@dataclass(frozen=True, eq=False)
class Integrated(Maximised):
    """A probit whose small levels' effects are integrated out.

    Its ``dummies`` are those of the other factors. A row's control is the mean of its selection
    error given all indicators of its level, and its narrowing is the variance that they explain.
    """

    objective: quadrature.IntegratedObjective
    known: KnownEffects  # of all its factors, with slopes in the objective's parameters
    cells: np.ndarray  # codes of the sets of rows whose mean the outcome subtracts; else -1

    @cached_property
    def _narrowing(self) -> np.ndarray:
        """For each row, the variance of its selection error that its level's indicators explain."""
        return level_controls.narrowing(self.objective, self.optimum, self.cells)

    def informed(self, selection_moments: SelectionMoments) -> SelectionMoments:
        """Return the moments with the controls and narrowing from all of a level's indicators."""
        objective = self.objective
        controls = -objective.rows * self.optimum.slopes[0] / objective.weight
        n_rows = len(self.offset)
        return selection_moments._replace(
            controls=pad(controls, n_rows)[:, None], narrowing=pad(self._narrowing, n_rows)
        )

    def control_slopes(self, n_levels: int) -> Columns:
        """Return the derivatives of each row's control in θ and in the dummies' effects."""
        curvature = self.objective.curvatures(self.optimum)[0].scaled(-1 / self.objective.weight)
        places, dense, levels = self._placed(curvature, n_levels)
        if levels is not None:
            levels.resize((len(self.offset), n_levels))
        return Columns(places, pad(dense, len(self.offset), len(places)), levels)

    @cached_property
    def narrowing_slopes(self) -> Columns:
        """The derivatives of each row's narrowing in θ, as the dummies' effects follow θ.

        They are difference quotients. Only the outcome's variance depends on them.
        """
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
    """Fit the pooled probit: by sampling if it has weights, and else by maximum likelihood."""
    probit_prior = Prior() if prior is None else prior
    if not isinstance(probit_prior, Prior):
        raise InputError(f"prior must be a spsel.Prior here, not {type(prior).__name__}.")
    if problem.design.system.sole_selection.weights is None:
        return _maximise(problem)

    record = sample(problem.design, JointPrior(probit_prior), sampling, seed, progress, pooled=True)
    settings = record.settings | Settings(prior="default" if prior is None else repr(prior))
    return _of_draws(problem, replace(record, settings=settings))


def stand_in(problem: Problem, selection: Selection) -> FirstStage:
    """Return a first stage that was not fitted, with these parameters and no fixed effects.

    It serves where the parameters are known, or where any values will do.
    """
    theta = selection.first_stage
    cov = np.eye(len(theta))
    dummies = sparse.csr_array((len(problem.sides[0].local), 0))
    return Sampled(
        selection,
        cov,
        record=Estimate([], theta, cov, ""),
        dummies=dummies,
        effects=np.zeros(0),
        response=np.zeros((0, len(theta))),
        offset=np.zeros(dummies.shape[0]),
        scatter=np.zeros((0, 0)),
    )


def _selection_of(problem: Problem, theta: np.ndarray) -> Selection:
    """Split the vector θ into the fields of a `Selection`."""
    selection = Selection.of_first_stage(theta, problem.sides[0])
    return selection._replace(rho=float(selection.rho))


def _of_draws(problem: Problem, record: Estimate) -> Sampled:
    """Return the first stage that a posterior's draws give, in the device's units.

    The mean is taken in the centred model, since the uncentred intercept follows a curved ridge.
    """
    equation = problem.equations[0]
    scale = problem.units.scales[0]
    pooled = np.reshape(np.asarray(record.draws), (-1, len(record.labels)))
    drawn = dict(zip(record.labels, pooled.T, strict=True))
    absent = np.zeros(len(pooled))  # the intercept and the first cut are one parameter

    # Take each draw from the user's units to the device's.
    rho = drawn[equation.role.rho]
    cuts = np.array([drawn.get(label, absent) for label in equation.cuts] or [absent])
    named_draws = [drawn.get((equation.name, name), absent) for name in equation.names]
    reported = pad(np.array(named_draws), len(scale.real)).T
    level = scale.centring.constant - rho[:, None] * scale.centring.lagged
    centred = scale.centring.remove(reported - cuts[0, :, None] * level, rho)
    coef = np.zeros(centred.T.shape)
    coef[scale.real] = np.linalg.solve(
        scale.matrix[: len(named_draws), scale.real], centred.T[: len(named_draws)]
    )
    theta = np.vstack([coef, np.log(np.diff(cuts, axis=0)), rho * scale.radius]).T

    # Regress the draws of the fixed effects on those of θ.
    effects = np.zeros(0)
    response = np.zeros((0, theta.shape[1]))
    scatter = np.zeros((0, 0))
    if record.effects is not None and record.effects.draws is not None:
        with_effects = record.effects.at
        from_coefs = problem.effects(
            0, np.zeros(1), centred[with_effects], reported[with_effects, 0]
        )
        draws = record.effects.draws - from_coefs
        effects = draws.mean(0)
        deviations = theta[with_effects] - theta[with_effects].mean(0)
        response = np.linalg.lstsq(deviations, draws - effects, rcond=1e-8)[0].T
        scatter = (draws - effects - deviations @ response.T) / np.sqrt(len(draws) - theta.shape[1])

    varies = np.ptp(theta, axis=0) > 1e-12  # a fixed coefficient's draws differ by rounding
    cov = np.cov(theta.T) * np.outer(varies, varies)
    dummies = dummies_on_rows(problem, equation.effects.dummies)
    selection = _selection_of(problem, theta.mean(0))
    return Sampled(selection, cov, record, dummies, effects, response, dummies @ effects, scatter)


def _maximise(problem: Problem) -> Maximised:
    """Fit the probit by maximum likelihood. The result is `Integrated` if it has small levels."""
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
    sources = np.hstack([named, of_levels, -1])  # of each entry of θ; -1 matches no parameter
    to_theta = 1.0 * (np.arange(len(best.params))[:, None] == sources)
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
