"""The `Estimate` that users see, built from both stages and a covariance.

A label names a reported value. A regime is an outcome equation, and ``e`` is its number.

Stage 1 fits selection alone, and stage 2 the rest. A covariance of the errors is *valid* if it is
positive semidefinite. A *hidden* label is an intercept that fixed effects absorb. A `Search` holds
what least squares says of a regime's rho. The *spread* of effects that stage 1 integrated out is a
root of their posterior covariance, with one row for each standard normal *factor*.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from spsel._utils.exceptions import SpselWarning
from spsel.design import fixing
from spsel.design.design import pools_unit_effects
from spsel.design.parameters import COMPONENTS
from spsel.estimators import fitted_effects
from spsel.estimators.covariances.base import Covariance
from spsel.estimators.covariances.levels import LevelCovariance
from spsel.estimators.covariances.sandwich import Sandwich
from spsel.estimators.estimate import Details, Estimate, Settings
from spsel.estimators.fitted_effects import FittedEffects, hidden_labels
from spsel.estimators.twostep import findings, validity
from spsel.estimators.twostep.both_stages import BothStages
from spsel.estimators.twostep.first_stage import Integrated, Maximised
from spsel.estimators.twostep.least_squares import Search, at_bound
from spsel.estimators.twostep.outcomes import has_free_rho

_PAIRED = (*COMPONENTS, "regimes_correlation")  # what only pairs of rows show


class Report:
    """The values that a fit reports, and which of them have a standard error.

    Attributes
    ----------
    values : the value for each of the problem's labels, with each correlation within ±1
    kept : the positions of the labels to report; one that only pairs of rows can identify is left
        out if it was not estimated
    moved : a mask of the labels whose values were moved to make a valid covariance
    raw_correlations : for each regime whose correlation was truncated, the value that it had
    """

    def __init__(self, fit: BothStages, searches: tuple[Search, ...]) -> None:
        self._fit = fit
        self._searches = searches
        design = fit.problem.design
        labels = fit.problem.labels

        # A value is fixed if no free parameter moves it, or if it rests on a covariance across
        # regimes that was not estimated.
        places = fit.parameters.places()
        self._is_fixed = ~(fit.to_user[:, fit.free] != 0).any(1)
        for place in places.across or ():
            self._is_fixed |= (fit.to_user[:, place] != 0) & ~fit.free[place]
        by_label = design.system.parameters
        is_paired = [label in by_label and by_label[label].quantity in _PAIRED for label in labels]
        self.kept = np.flatnonzero(~(self._is_fixed & is_paired))
        as_estimated = fit.reported(fit.parameters)[0]
        self.moved = ~np.isclose(fit.values, as_estimated, rtol=1e-9, atol=0, equal_nan=True)

        # As in Stata, sigma follows from a correlation that is truncated. With fixed effects for
        # the units in the outcome alone, tau is no covariance and sets no bound.
        regimes = fit.shown.regimes
        raw = [regime.covariance / np.sqrt(max(regime.variance, 1e-300)) for regime in regimes]
        has_bound = fit.equations.series.has_covariance and not pools_unit_effects(design)
        truncated = np.flatnonzero(np.abs(raw) > 1).tolist() if has_bound else []
        self.raw_correlations = {e: float(raw[e]) for e in truncated}
        self.values = fit.values
        if truncated:
            variances = [max(regime.variance, regime.covariance**2) for regime in regimes]
            self.values = fit.reported(validity.with_variances(fit.valid, variances))[0]
        for e in truncated:
            label = design.system.outcomes[e].role.error("correlation")
            self.values[labels.index(label)] = np.sign(raw[e])

    def estimate(self, covariance: Covariance) -> Estimate:
        """Return the estimate with this covariance, and the details and warnings of both stages."""
        fit = self._fit
        design = fit.problem.design
        labels = fit.problem.labels
        record = fit.first.record
        series = fit.equations.series

        computed = covariance.of(fit)
        matrix, failed = self._with_gaps(computed.matrix)
        details = record.details | computed.details | self._details()
        if fit.next_term and not ("next_term" in details and design.system.is_spatial):
            details["next_term"] = fit.next_term.by_sandwich(fit)
        alerts = [*record.alerts, *computed.alerts, *self._alerts()]
        if failed:
            alerts.append(findings.singular_alert())

        effects = record.effects  # a probit's posterior has draws of them
        if covariance.name != "posterior":
            effects = self._effects(np.isfinite(np.diag(matrix)))
        of_levels = None
        if effects and covariance.follows_sampling:
            of_levels = LevelCovariance(lambda: (covariance, fit))

        block = np.ix_(self.kept, self.kept)
        return replace(
            record,
            labels=[labels[j] for j in self.kept],
            values=self.values[self.kept],
            cov=matrix[block],
            cov_type=covariance.name,
            llf=record.llf if design.system.outcome is None else None,
            effects=effects,
            of_levels=of_levels,
            details=details,
            settings=record.settings | Settings(cov_type=covariance.name, **series.options),  # type: ignore[typeddict-item]
            alerts=tuple(alerts),
            robust=None
            if design.groups
            else lambda: self._with_gaps(Sandwich().of(fit).matrix)[0][block],
        )

    def _with_gaps(self, matrix: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the covariance with NaN for each value that has no standard error.

        The second result says whether any of those should have had one, since it is not fixed,
        moved, hidden, or at a bound.
        """
        design = self._fit.problem.design
        labels = self._fit.problem.labels
        regimes = zip(design.system.outcomes, self._fit.parameters.regimes, strict=True)
        known = [outcome.role.rho for outcome, regime in regimes if at_bound(regime.rho)]
        known += [*hidden_labels(design), *fixing.constants(design)]
        is_known = self._is_fixed | self.moved | [label in known for label in labels]
        is_missing = is_known | ~(np.diag(matrix) > 0)
        matrix = np.where(is_missing | is_missing[:, None], np.nan, matrix)
        return matrix, bool((is_missing & ~is_known).any())

    def _details(self) -> Details:
        """Return stage 2's details: on rho, on values that were moved, and on raw correlations."""
        fit = self._fit
        source = fit.equations.source
        outcomes = fit.equations.outcomes
        by_regime = [
            findings.rho_details(regime, self._searches[e], source, outcomes[e].scale)
            if has_free_rho(fit.problem, outcomes[e].equation)
            else Details()
            for e, regime in enumerate(fit.parameters.regimes)
        ]
        details = findings.of_regimes(by_regime or [Details()])
        if any(by_regime):
            details["rho_from"] = source.name

        moved = [fit.problem.labels[j][1] for j in self.kept if self.moved[j]]
        if moved:
            details["projected"] = moved
        if self.raw_correlations:
            details["raw_correlation"] = {
                outcomes[e].equation.role.error("correlation")[1]: raw
                for e, raw in self.raw_correlations.items()
            }
        return details

    def _alerts(self) -> tuple[SpselWarning, ...]:
        """Return the warnings about each regime's rho and correlation."""
        equations = self._fit.equations
        by_regime = []
        for e, regime in enumerate(self._fit.parameters.regimes):
            alerts = []
            equation = equations.outcomes[e].equation
            if has_free_rho(equations.problem, equation):
                alerts += findings.rho_alerts(equation, regime, self._searches[e], equations.source)
            if e in self.raw_correlations:
                alerts.append(findings.truncation_alert(self.raw_correlations[e]))
            by_regime.append(alerts)
        return findings.named(by_regime)

    def _effects(self, has_variance: np.ndarray) -> FittedEffects | None:
        """Return the fixed effects with their derivatives in the reported values, or None if none.

        ``has_variance`` marks the labels that have a standard error.
        """
        fit = self._fit
        if not any(equation.effects for equation in fit.problem.equations):
            return None

        equations = fit.equations
        values = [fit.first.effects]
        informations = [fit.first.effects_information]
        for e, regime in enumerate(fit.parameters.regimes):
            values.append(equations.structural_errors(e, regime, fit.linear.selection_moments)[1])
            informations.append(equations.outcomes[e].information(regime.variance))

        # Each table has the estimate in its first row, and then one row for each free parameter.
        effects = np.vstack([np.hstack(values), fit.modelled.response.T[fit.free]])
        parameters = np.vstack([fit.parameters.flat(), np.eye(len(fit.free))[fit.free]])
        reported = np.vstack([self.values, fit.to_user.T[fit.free]])
        spread = None
        if isinstance(fit.first, Integrated):
            effects, spread = _with_integrated(effects, parameters, fit.first)
            informations[0] = fit.first.known.information
            # The first stage's parameters that no label shows need their own errors.
            mixing = _independent_errors(fit.first.cov, fit.free)
            effects, spread, parameters, reported = (
                fitted_effects.along(mixing, by_parameter)
                for by_parameter in (effects, spread, parameters, reported)
            )

        places = fit.linear.places
        coefs = [parameters[:, of_equation.coef] for of_equation in places.equations]
        information = sparse.block_diag(informations, format="csr")
        is_maximised = isinstance(fit.first, Maximised)
        fitted = fitted_effects.linearised(
            fit.problem, effects, coefs, reported, information, has_variance, is_maximised, spread
        )
        return fitted.for_labels(self.kept.tolist())


def _with_integrated(
    effects: np.ndarray, parameters: np.ndarray, first: Integrated
) -> tuple[np.ndarray, np.ndarray]:
    """Return the table of effects with selection's integrated ones, and the effects' spread.

    ``effects`` and ``parameters`` have the estimate in their first row, and then a row for each
    free parameter. All of selection's effects take the place of its dummies' in the first result.
    The spread is (1 + parameters, factors, levels), and 0 for the outcomes' levels.
    """
    directions = parameters[1:, first.places].T
    assert first.known.spread is not None
    of_outcomes = effects[:, len(first.effects) :]
    spread = fitted_effects.along(directions, first.known.spread)
    effects = np.hstack([fitted_effects.along(directions, first.known.values), of_outcomes])
    return effects, np.pad(spread, ((0, 0), (0, 0), (0, of_outcomes.shape[1])))


def _independent_errors(cov: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Return a square matrix of directions in the free parameters.

    Its first block is a root of the first stage's ``cov``, so that the errors along those
    directions are independent with variance 1. The other block is the identity.
    """
    is_free = free[: len(cov)]
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(cov[np.ix_(is_free, is_free)]))
    return linalg.block_diag(
        eigenvectors * np.sqrt(eigenvalues.clip(0)), np.eye(free.sum() - is_free.sum())
    )
