"""Maximum likelihood for a model without spatial weights, with any list of equations.

The likelihood may have several peaks in the errors' correlations. `peaks.survey` finds them, by a
scan over each correlation's atanh, its "angle". The fit reports the highest, and warns of a "rival"
that is nearly as high. The loss is minus the mean log likelihood.

A *pooled* likelihood takes a panel's rows as independent. A factor has *small levels* if its
categories have too few rows for dummies. A *profile* is the best log likelihood as one parameter is
held at each of many values. A *label* is a reported parameter's (block, term), where the block is
usually its equation. Here tau is the covariance of an outcome's error with selection's.
"""

import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from spsel._utils.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    SpecificationWarning,
    SpselWarning,
)
from spsel._utils.precision import double_precision
from spsel.design import fixing, small_levels
from spsel.design.design import Design, pools_unit_effects
from spsel.design.parameters import COMPONENTS
from spsel.design.roles import Label
from spsel.estimators import fitted_effects, ml_covariances, padding, peaks, quadrature
from spsel.estimators.covariances.base import Computed, Covariance, choose
from spsel.estimators.covariances.jackknife import Jackknife
from spsel.estimators.covariances.levels import LevelCovariance
from spsel.estimators.covariances.sandwich import Sandwich
from spsel.estimators.estimate import Details, Estimate
from spsel.estimators.integrated_effects import known_effects
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.optimize import FLAT, Optimum, maximize
from spsel.estimators.peaks import EDGE
from spsel.estimators.profiles import Profiler, with_profiles
from spsel.model.problem import Problem, build_problem

RIVAL_GAP = 1.92  # a likelihood ratio test at 5% does not reject a peak this close to the top


@double_precision
def fit_ml(
    design: Design, *, cov_type: str | None = None, memory: dict | None = None, **_: object
) -> Estimate:
    """Maximise the likelihood of a cross-section, or the pooled likelihood of a panel.

    The effects of a factor with small levels are integrated out. Fits that share a ``memory`` climb
    from the peaks of the last, and scan no more. A fit without a memory adds the likelihood
    profiles of the parameters that a rival peak disputes.
    """
    kind = choose_covariance(design, cov_type, design.index.is_panel)
    return Maximum(small_levels.integrating(design), memory).result(kind, memory is None)


def choose_covariance(design: Design, cov_type: str | None, pools_units: bool) -> Covariance:
    """Return the covariance that was asked for, or else the first that serves the design.

    If the likelihood ``pools_units``, that default allows for a unit's dependent rows.
    """
    model_based: list[Covariance] = [ml_covariances.Hessian(), ml_covariances.OuterProduct()]
    robust: list[Covariance] = [Jackknife(), Sandwich()]
    kinds = robust + model_based if pools_units else model_based + robust
    kind = choose(kinds, cov_type, design)
    if kind.follows_sampling and not design.sampling.clusterings and design.index.n_units < 2:
        raise InputError('Clustering by unit needs two units or more. Use cov_type="hessian".')
    return kind


class Maximum:
    """The peaks of a design's likelihood, and what follows from the highest.

    ``memory`` is a dict that related fits share. The search starts from its "peaks" if it has any,
    and stores its own there.

    Attributes
    ----------
    survey : the peaks, and the scans that found them
    best : the highest peak
    values, jacobian : the labelled parameters there, and their Jacobian in the likelihood's
        parameters. Neither is yet corrected for the degrees of freedom of fixed effects.
    """

    tests_by_ratio = True  # whether the fit at an angle of 0 is the one without selection

    def __init__(self, design: Design, memory: dict | None = None) -> None:
        self.design = design
        self.model = self._likelihood(padding.with_padded_units(build_problem(design)))
        self.problem = self.model.problem

        self.survey = self._surveyed((memory or {}).get("peaks", ()))
        if isinstance(self.model.objective, quadrature.IntegratedObjective):
            self.survey = self._refined(self.model.objective)
        if memory is not None:
            memory["peaks"] = [at for at in self.survey.peaks if at.converged]

        self.best = self.survey.peaks[0]
        self.values, self.jacobian = self.model.reported(self.best)
        self._growth = self._growth_by_label(robust=False, of_coefficients=False)

    def _likelihood(self, problem: Problem) -> Likelihood:
        """Return the pooled likelihood, which has no covariances of unit or group effects."""
        parameters = self.design.system.parameters
        pooled = (
            label
            for label in problem.labels
            if label not in parameters or parameters[label].quantity not in COMPONENTS
        )
        return Likelihood(problem.showing(pooled))

    def _surveyed(self, earlier: list[Optimum]) -> peaks.Survey:
        """Find the peaks: from an ``earlier`` fit's if they lead to one, and else by a scan."""
        model = self.model
        starts = []
        for at in earlier:
            to_held_values = np.where(model.free, 0, model.start.params - at.params)
            starts.append(at.moved(at.along_held(to_held_values, model.free)))
        reached = peaks.climbed(model.objective, starts, model.free, model.scanned)
        if reached and reached[0].converged:
            return peaks.Survey(model.start, [], reached)
        return peaks.survey(model.objective, model.start, model.free, model.scanned)

    def _refined(self, objective: quadrature.IntegratedObjective) -> peaks.Survey:
        """Give the quadrature as many nodes as the highest peak needs, and return a new survey.

        The first survey used few nodes. Its peaks that are nearly as high as the best are climbed
        again. Its scans are only shifted, by the change in the best peak's loss.
        """
        model = self.model
        independent, profiles, (rough, *others) = self.survey
        model.objective, best = quadrature.refined(objective, rough, peaks.basis(model.free))
        rivals = [at for at in others if (at.loss - rough.loss) * objective.rows < 2 * RIVAL_GAP]
        tops = peaks.climbed(model.objective, rivals, model.free, model.scanned, [best])
        tops = [at for at in tops if at.converged or at.loss <= best.loss]
        if not profiles:
            return peaks.Survey(independent, [], tops)

        free_but_angles = peaks.without_angles(model.free, model.scanned)
        shift = best.loss - rough.loss
        profiles = [
            {angle: at._replace(loss=at.loss + shift) for angle, at in profile.items()}
            for profile in profiles
        ]
        if self.tests_by_ratio:
            independent = maximize(model.objective, independent, peaks.basis(free_but_angles))
        return peaks.Survey(independent, profiles, tops)

    def _growth_by_label(self, robust: bool, of_coefficients: bool = True) -> np.ndarray:
        """Return each label's factor for the degrees of freedom that fixed effects take.

        It multiplies a sigma and a tau, and if ``of_coefficients`` is set a coefficient's standard
        error. ``robust`` says whether that error is from a robust covariance. Other labels get 1.
        """
        growth: dict[Label, float] = {}
        for equation in self.design.system.equations:
            of_errors = fitted_effects.inflation(self.design, equation, False) ** 0.5
            growth |= {equation.role.error(term): of_errors for term in ("sigma", "tau")}
            if of_coefficients:
                of_slopes = fitted_effects.inflation(self.design, equation, robust) ** 0.5
                growth |= {(equation.name, term): of_slopes for term in equation.names}
        return np.array([growth.get(label, 1.0) for label in self.problem.labels])

    @cached_property
    def profiler(self) -> Profiler:
        """The `Profiler` of this likelihood, with looser searches where it needs a quadrature."""
        model = copy.copy(self.model)
        if isinstance(model.objective, quadrature.IntegratedObjective):
            model.objective = model.objective.for_profiles()
        return Profiler(model, self.survey, self._growth)

    def disputed(self, cov: np.ndarray) -> list[Label]:
        """Return the parameters that a peak nearly as high puts over a standard error away.

        Those that the fit does not show, or that the user fixed, are left out.
        """
        is_far = np.zeros(len(cov), bool)
        for rival in self.survey.peaks[1:]:
            if (rival.loss - self.best.loss) * self.model.objective.rows < RIVAL_GAP:
                gaps = (self.model.reported(rival)[0] - self.values) * self._growth
                is_far |= gaps**2 > np.diag(cov)

        unshown = [*fitted_effects.hidden_labels(self.design), *fixing.constants(self.design)]
        if pools_unit_effects(self.design):
            unshown += [
                outcome.role.error("correlation") for outcome in self.design.system.outcomes
            ]
        return [label for label in compress(self.problem.labels, is_far) if label not in unshown]

    def covariance(self, kind: Covariance) -> Computed:
        """Return the covariance of the labelled parameters, of this kind.

        Only the jackknife needs each row's Hessian, and it finds the degrees of freedom itself.
        """
        if isinstance(kind, Jackknife):
            return kind.of(self._by_row())
        stacked = ml_covariances.concentrated(self.model, self.best)
        to_user = self._growth_by_label(kind.follows_sampling)[:, None] * self.jacobian
        return kind.of(ml_covariances.LinearisedPeak.of(self.model, stacked, to_user))

    def _by_row(self) -> ml_covariances.LinearisedPeak:
        """Return the fit with each row's Hessian, and with the effects among the unknowns."""
        outcomes = self.design.system.outcomes
        inflations = [fitted_effects.inflation(self.design, outcome, True) for outcome in outcomes]
        stacked = ml_covariances.by_row(self.model, self.best, max(inflations, default=1.0))
        return ml_covariances.LinearisedPeak.of(
            self.model, stacked, self._growth[:, None] * self.jacobian
        )

    def result(self, kind: Covariance, with_disputed: bool) -> Estimate:
        """Return the `estimate`, with the profiles of the `disputed` parameters if asked.

        It also gets the functions that work out a robust covariance and further profiles on demand.
        """
        estimate = replace(
            self.estimate(kind),
            robust=lambda: self.covariance(Sandwich()).matrix,
            profiler=lambda: self.profiler,
        )
        disputed = self.disputed(estimate.cov) if with_disputed else []
        return with_profiles(estimate, disputed) if disputed else estimate

    def estimate(self, kind: Covariance) -> Estimate:
        """Return the estimate at the highest peak. Its covariance is NaN if the search failed."""
        design = self.design
        model = self.model
        places = model.places.angles[model.problem.outcome_places, 0]
        # Peaks are compared at weights of mean 1, whose unit would otherwise decide.
        mean_weight = design.sampling.weights.mean()
        tops = []
        for at in self.survey.peaks:
            angles = at.params[places]
            edge = EDGE if at.converged else min(EDGE, model.objective.reach)
            at_edge = np.abs(angles) > edge
            correlations = np.tanh(angles) if at_edge.any() else self._correlations(at)
            tops.append(Peak(correlations, at_edge, model.llf(at) / mean_weight))

        alerts = _failures(self.best, tops, not design.system.is_linear)
        cov = Computed(np.full((len(self.values),) * 2, np.nan), {})
        if not alerts:
            cov = self.covariance(kind)
            alerts = _rivals(tops) + self._cautions(kind) + cov.alerts

        effects = self._effects()
        of_levels = None
        if effects and kind.follows_sampling:
            of_levels = LevelCovariance(lambda: (kind, self._by_row()))
        return Estimate(
            labels=list(self.problem.labels),
            values=self.values * self._growth,
            cov=cov.matrix,
            cov_type=kind.name,
            llf=model.llf(self.best),
            effects=effects,
            of_levels=of_levels,
            details=self._details(tops, mean_weight) | cov.details,
            settings={"cov_type": kind.name},
            alerts=alerts,
        )

    def _correlations(self, at: Optimum) -> np.ndarray:
        """Return the correlation of each outcome's error with selection's, at a peak."""
        return np.tanh(at.params[self.model.places.angles[self.problem.outcome_places, 0]])

    def _cautions(self, kind: Covariance) -> tuple[SpselWarning, ...]:
        """Return a warning if this kind of covariance takes a panel as independent rows."""
        design = self.design
        if not design.index.is_panel or kind.follows_sampling or all(design.without_unit_effects):
            return ()
        message = (
            f'cov_type="{kind.name}" treats the rows of one unit as independent. '
            'cov_type="robust" allows for unit effects.'
        )
        return (SpecificationWarning(message),)

    def _details(self, tops: list["Peak"], mean_weight: float) -> Details:
        """Return the details: the peaks, the scans of the correlations, and what was integrated.

        ``tops`` are the peaks, the highest first. Their log likelihoods are at sample weights of
        mean 1, and ``mean_weight`` takes them back to the user's weights.
        """
        model = self.model
        independent, profiles, _ = self.survey
        suffixes = [outcome.role.suffix for outcome in self.design.system.outcomes]
        details = Details(peaks=[])
        for peak in tops:
            correlations = zip(suffixes, peak.correlations.tolist(), strict=True)
            entries = {f"correlation{suffix}": r for suffix, r in correlations}
            details["peaks"].append(entries | {"llf": peak.llf * mean_weight})

        if profiles and self.tests_by_ratio and not fixing.held(self.design, "correlation"):
            angles = sorted({angle for profile in profiles for angle in profile})
            details["llf_no_selection"] = model.llf(independent)
            details["correlation_profile"] = {"correlation": np.tanh(angles).tolist()} | {
                f"llf{suffix}": [
                    model.llf(profile[angle]) if angle in profile else np.nan for angle in angles
                ]
                for suffix, profile in zip(suffixes, profiles, strict=True)
            }

        if model.levels is not None and model.levels.reported:
            blocks = [self.problem.equations[e].name for e in model.levels.reported]
            details["integrated"] = dict.fromkeys(blocks, model.levels.grouping.name)
        return details

    def _effects(self) -> fitted_effects.FittedEffects | None:
        """Return the effects in the user's units; None if there are none, or no finite peak."""
        best = self.best
        known = known_effects(self.model, best) if np.isfinite(best.loss) else None
        if known is None:
            return None
        directions = peaks.basis(self.model.free)
        if known.spread is not None:  # along these the estimates are independent, with variance 1
            sizes, axes = np.linalg.eigh(directions.T @ best.hessian @ directions)
            directions = directions @ axes / np.sqrt(self.model.objective.rows * sizes.clip(FLAT))

        along = partial(fitted_effects.along, directions)
        return fitted_effects.linearised(
            self.problem,
            along(known.values),
            self.model.natural(np.vstack([best.params, directions.T])).coefs,
            along(np.vstack([self.values, self.jacobian.T])) * self._growth,
            known.information,
            np.isfinite(self.values),
            spread=None if known.spread is None else along(known.spread),
        )


class Peak(NamedTuple):
    """A peak of the likelihood, as the warnings and the details describe it."""

    correlations: np.ndarray  # of each outcome's error with selection's
    at_edge: np.ndarray  # for each correlation, whether the search ran on towards ±1
    llf: float  # at sample weights of mean 1

    def __str__(self) -> str:
        return " and ".join(f"{correlation:.3f}" for correlation in self.correlations)


def _failures(best: Optimum, tops: list[Peak], nonlinear: bool) -> tuple[SpselWarning, ...]:
    """Return the reasons, if any, why no standard error is valid.

    ``tops`` are the peaks, the highest first. ``nonlinear`` is set for an outcome that is not seen
    exactly, such as a binary one.
    """
    if tops[0].at_edge.any():
        return BoundaryWarning(_edge_message(tops, nonlinear)), ConvergenceWarning(
            "The likelihood has no maximum inside the range of the correlation, so there are no "
            "standard errors."
        )
    if abs(best.curvature) <= FLAT:
        predicted = "selection or the outcome" if nonlinear else "selection"
        return (
            ConvergenceWarning(
                "The Hessian is singular, so there are no standard errors: the likelihood is flat "
                f"in some direction. Drop any regressor that predicts {predicted} perfectly, and "
                "give the selection equation a regressor that the outcome equation lacks."
            ),
        )
    if best.is_unsettled:
        return (
            ConvergenceWarning(
                "The quadrature did not settle: the estimates still moved as it was given more "
                "nodes, so there are no standard errors. That happens if the integrated effects "
                "explain nearly all of an error, as when few units ever change their state. Use "
                'method="bayes".'
            ),
        )
    if not best.converged:
        return (
            ConvergenceWarning(
                f"Maximum likelihood had not converged after {best.steps} Newton steps, so there "
                "are no standard errors. Look for extreme values, or use "
                f'method="{_other_method(nonlinear)}".'
            ),
        )
    return ()


def _edge_message(tops: list[Peak], nonlinear: bool) -> str:
    """Return the text that says that the highest peak has a correlation of ±1."""
    top = tops[0]
    has_regimes = len(top.at_edge) > 1
    where = " and ".join(
        f"{top.correlations[e]:+.0f}" + (f" in regime {e}" if has_regimes else "")
        for e in np.flatnonzero(top.at_edge)
    )
    cause = "small samples often suggest" if nonlinear else "under truncation or censoring"
    message = (
        f"The likelihood is highest where the errors' correlation is {where}: the outcome's "
        f"error would then decide selection, as {cause}. Check that selection is a separate "
        f'decision and has a regressor of its own, or use method="{_other_method(nonlinear)}".'
    )
    inside = [peak for peak in tops if not peak.at_edge.any()]
    if inside:
        message += (
            f" The best peak inside the range is at {inside[0]}, with a log-likelihood lower by "
            f"{top.llf - inside[0].llf:.2f}."
        )
    return message


def _other_method(nonlinear: bool) -> str:
    """Return the method to suggest where maximum likelihood fails."""
    return "bayes" if nonlinear else "twostep"


def _rivals(tops: list[Peak]) -> tuple[SpselWarning, ...]:
    """Return a warning if a converged fit has a second peak that is nearly as high."""
    top = tops[0]
    noun = "correlations" if len(top.correlations) > 1 else "a correlation"
    alerts: list[SpselWarning] = [
        IdentificationWarning(
            f"The likelihood has a second peak at {noun} of {peak}, only "
            f"{top.llf - peak.llf:.2f} below the reported one at {top}. The parameters' "
            "intervals allow for both. Standard errors and predictions describe the higher alone, "
            "and only a stronger excluded regressor or more data can decide between them."
        )
        for peak in tops[1:2]
        if top.llf - peak.llf < RIVAL_GAP
    ]
    return tuple(alerts)
