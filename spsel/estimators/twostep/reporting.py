"""From both stages and a covariance to the `Estimate` that users see."""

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
from spsel.estimators.twostep.first_stage import Integrated, Maximised
from spsel.estimators.twostep.least_squares import Search, at_bound
from spsel.estimators.twostep.linearised import BothStages

_PAIRED = (*COMPONENTS, "regimes_correlation")  # what only pairs of rows show


class Report:
    """Which values a fit reports, and which of them have a standard error.

    Attributes
    ----------
    values : for all of the problem's labels, with each correlation within ±1
    kept : the places of the labels; one that needs pairs of rows goes where no pair shows it
    moved : the labels that were moved to a valid covariance
    raw_correlations : for each regime whose correlation was truncated, the value that it had
    """

    def __init__(self, fit: BothStages, searches: tuple[Search, ...]) -> None:
        self._fit = fit
        self._searches = searches
        design, _, _, units, labels, _ = fit.problem
        places = fit.parameters.places()
        self._is_fixed = ~(fit.to_user[:, fit.free] != 0).any(1)
        for place in places.across or ():
            self._is_fixed |= (fit.to_user[:, place] != 0) & ~fit.free[place]
        known = design.system.parameters
        is_paired = [label in known and known[label].quantity in _PAIRED for label in labels]
        self.kept = np.flatnonzero(~(self._is_fixed & is_paired))
        self.moved = ~np.isclose(fit.values, fit.parameters.reported(units)[0], 1e-9, 0, True)

        # As in Stata, sigma follows from a correlation that is truncated. With fixed effects for
        # the units in the outcome alone, tau is no covariance and sets no bound.
        regimes = fit.parameters.regimes
        raw = [x.covariance / np.sqrt(max(x.variance, 1e-300)) for x in regimes]
        beyond = [] if pools_unit_effects(design) else np.flatnonzero(np.abs(raw) > 1).tolist()
        self.raw_correlations = {e: float(raw[e]) for e in beyond}
        self.values = fit.values
        if beyond:
            variances = [max(x.variance, x.covariance**2) for x in regimes]
            self.values = np.array(validity.with_variances(fit.valid, variances).reported(units)[0])
        for e in beyond:
            label = design.system.outcomes[e].role.error("correlation")
            self.values[labels.index(label)] = np.sign(raw[e])

    def estimate(self, covariance: Covariance) -> Estimate:
        fit = self._fit
        design, _, _, _, labels, _ = fit.problem
        record = fit.first.record
        computed = covariance.of(fit)
        matrix, failed = self._with_gaps(computed.matrix)
        details = record.details | computed.details | self._details()
        alerts = [*record.alerts, *computed.alerts, *self._alerts()]
        if failed:
            alerts.append(findings.singular_alert())
        block = np.ix_(self.kept, self.kept)
        effects = record.effects  # a probit's posterior has draws of them
        if covariance.name != "posterior":
            effects = self._effects(np.isfinite(np.diag(matrix)))
        return replace(
            record,
            labels=[labels[j] for j in self.kept],
            values=self.values[self.kept],
            cov=matrix[block],
            cov_type=covariance.name,
            llf=record.llf if design.system.outcome is None else None,
            effects=effects,
            of_levels=LevelCovariance(lambda: (covariance, fit))
            if effects and covariance.follows_sampling
            else None,
            details=details,
            settings=record.settings | Settings(cov_type=covariance.name),
            alerts=tuple(alerts),
            robust=None
            if design.groups
            else lambda: self._with_gaps(Sandwich().of(fit).matrix)[0][block],
        )

    def _with_gaps(self, matrix: np.ndarray) -> tuple[np.ndarray, bool]:
        """With NaN for what has no standard error, and whether some should have had one."""
        design, _, _, _, labels, _ = self._fit.problem
        regimes = zip(design.system.outcomes, self._fit.parameters.regimes, strict=True)
        known = [outcome.role.rho for outcome, regime in regimes if at_bound(regime.rho)]
        known += [*hidden_labels(design), *fixing.constants(design)]
        is_known = self._is_fixed | self.moved | [label in known for label in labels]
        is_missing = is_known | ~(np.diag(matrix) > 0)
        matrix = np.where(is_missing | is_missing[:, None], np.nan, matrix)
        return matrix, bool((is_missing & ~is_known).any())

    def _has_rho(self, e: int) -> bool:
        design = self._fit.problem.design
        outcome = design.system.outcomes[e]
        return outcome.weights is not None and outcome.role.rho not in design.fixed

    def _details(self) -> Details:
        fit = self._fit
        source = fit.equations.source
        outcomes = fit.equations.outcomes
        by_regime = [
            findings.rho_details(regime, self._searches[e], source, outcomes[e].scale)
            if self._has_rho(e)
            else Details()
            for e, regime in enumerate(fit.parameters.regimes)
        ]
        details = findings.of_regimes(by_regime or [Details()])
        if any(by_regime):
            details["rho_from"] = source.name
        if moved := [fit.problem.labels[j][1] for j in self.kept if self.moved[j]]:
            details["projected"] = moved
        if self.raw_correlations:
            details["raw_correlation"] = {
                outcomes[e].equation.role.error("correlation")[1]: raw
                for e, raw in self.raw_correlations.items()
            }
        return details

    def _alerts(self) -> tuple[SpselWarning, ...]:
        equations = self._fit.equations
        by_regime = []
        for e, regime in enumerate(self._fit.parameters.regimes):
            alerts = []
            if self._has_rho(e):
                equation = equations.outcomes[e].equation
                alerts += findings.rho_alerts(equation, regime, self._searches[e], equations.source)
            if e in self.raw_correlations:
                alerts.append(findings.truncation_alert(self.raw_correlations[e]))
            by_regime.append(alerts)
        return findings.named(by_regime)

    def _effects(self, has_variance: np.ndarray) -> FittedEffects | None:
        """The fixed effects, with their derivatives in the reported parameters."""
        fit = self._fit
        if not any(equation.effects for equation in fit.problem.equations):
            return None
        equations = fit.equations
        values = [fit.first.effects]
        informations = [fit.first.effects_information]
        for e, regime in enumerate(fit.parameters.regimes):
            values.append(equations.structural_errors(e, regime, fit.linear.given)[1])
            informations.append(equations.outcomes[e].information(regime.variance))
        # Each table has the estimate in its first row, and then one row for each free parameter.
        effects = np.vstack([np.hstack(values), fit.modelled.response.T[fit.free]])
        table = np.vstack([fit.parameters.flat(), np.eye(len(fit.free))[fit.free]])
        reported = np.vstack([self.values, fit.to_user.T[fit.free]])
        spread = None
        if isinstance(fit.first, Integrated):
            effects, spread = _with_integrated(effects, table, fit.first)
            informations[0] = fit.first.known.information
            # The first stage's parameters that no label shows need their own errors.
            mixing = _independent_errors(fit.first.cov, fit.free)
            effects, spread, table, reported = (
                fitted_effects.along(mixing, x) for x in (effects, spread, table, reported)
            )
        places = fit.linear.places
        coefs = [table[:, own.coef] for own in places.equations]
        information = sparse.block_diag(informations, format="csr")
        is_maximised = isinstance(fit.first, Maximised)
        fitted = fitted_effects.linearised(
            fit.problem, effects, coefs, reported, information, has_variance, is_maximised, spread
        )
        return fitted.for_labels(self.kept.tolist())


def _with_integrated(
    effects: np.ndarray, table: np.ndarray, first: Integrated
) -> tuple[np.ndarray, np.ndarray]:
    """With all of selection's effects in the place of its dummies; and the effects' spread."""
    directions = table[1:, first.places].T
    assert first.known.spread is not None
    of_outcomes = effects[:, len(first.effects) :]
    spread = fitted_effects.along(directions, first.known.spread)
    effects = np.hstack([fitted_effects.along(directions, first.known.values), of_outcomes])
    return effects, np.pad(spread, ((0, 0), (0, 0), (0, of_outcomes.shape[1])))


def _independent_errors(cov: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Directions in the free parameters, of which the first are a root of the first stage's cov."""
    own = free[: len(cov)]
    sizes, axes = np.linalg.eigh(np.nan_to_num(cov[np.ix_(own, own)]))
    return linalg.block_diag(axes * np.sqrt(sizes.clip(0)), np.eye(free.sum() - own.sum()))
