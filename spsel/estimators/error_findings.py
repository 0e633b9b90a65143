"""The checks of a fit's errors: their table, their remedies, and the warning."""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from spsel._utils.exceptions import SpecificationWarning
from spsel._utils.messages import p_text
from spsel.design.design import Design
from spsel.design.errors import Errors
from spsel.estimators import error_statistics
from spsel.estimators.estimate import Check, Estimate
from spsel.estimators.methods import TWOSTEP
from spsel.formulas import parsing
from spsel.panel import periods

LEVEL = 0.01  # four checks then raise at most 4% of false alarms together
# A posterior's p-values are too large, and for these checks so much that sound data seldom reach
# this level. A spread that is unequal also moves the estimates more than any other fault as faint.
_RAISED_LEVELS = dict.fromkeys(("variance", "means", "effects"), 0.05)
FAULTS = {
    "serial": "serially correlated",
    "tails": "heavy-tailed",
    "skewness": "skewed",
    "variance": "unequal in spread",
    "means": "correlated with the neighbours' unit means",
    "effects": "less alike between neighbours in the long run than from period to period",
}
_REMEDIES = {"means": "means='both'", "effects": "unit_effects='local'"}  # only a posterior's
_LOGGED = re.compile(r"(?i)(?<![a-z])(log|ln|asinh|arcsinh|ihs)|log(?![a-z])")
_UNEXPLAINED = (
    "look for a term that either equation lacks, as no further regressor of the outcome explains "
    "the spread"
)
_LONGER = "add period dummies, or a trend that differs between groups"


def posterior_level(check: str) -> float:
    """The p-value below which a posterior fails this check."""
    return _RAISED_LEVELS.get(check, LEVEL)


class Findings:
    """Each check's z-score and p-value, and the errors that they were made on."""

    def __init__(
        self,
        design: Design,
        tests: dict[str, tuple[float, float]],
        errors: np.ndarray,
        seen: np.ndarray | None = None,
    ) -> None:
        self.design = design
        self.tests = tests
        self.failed = [name for name, (_, p) in tests.items() if p < self.level(name)]
        self._errors = errors
        self._seen = design.system.observed if seen is None else seen

    def level(self, check: str) -> float:
        """The p-value below which a check fails."""
        return posterior_level(check)

    @cached_property
    def terms(self) -> list[str]:
        """Those to suggest for the variance formula, from among the outcome's own."""
        return self.variance_terms(excluded=False)

    def variance_terms(self, excluded: bool) -> list[str]:
        """The terms that explain the spread, with or without those ``excluded`` from the outcome.

        Exclusion concerns the outcome's mean. A spread that follows an excluded regressor biases
        a posterior as any other does.
        """
        return error_statistics.variance_terms(self.design, self._errors, self._seen, excluded)

    @cached_property
    def has_lagged_outcome(self) -> bool:
        """Whether the outcome's own past is a regressor, which rules out AR(1) errors."""
        system = self.design.system
        return any(
            name in system.last.recipe.variables
            and system.indicator not in parsing.variables([shift.inner])
            for name, shift in self.design.past.own_lags.items()
        )

    @cached_property
    def no_ar1(self) -> str | None:
        """What the periods lack for AR(1) errors, if anything."""
        return periods.unfit(
            self.design.index.ticks, self.design.index.unit, self.design.index.period
        )

    def errors_for(self, names: Collection[str]) -> Errors:
        """The model's errors, widened to allow for these faults."""
        errors = self.design.errors or Errors()
        if "serial" in names and not (self.no_ar1 or self.has_lagged_outcome):
            errors = replace(errors, serial="ar1")
        if self.design.system.endogenous or not self.design.system.is_linear:  # which refuse more
            return errors
        if "tails" in names:
            errors = replace(errors, tails="t")
        if "variance" in names and self.terms:
            errors = errors.with_terms(self.terms)
        return errors

    def remedy(self, names: Collection[str]) -> str:
        """As code to paste, where the model can allow for the fault."""
        now, steps = self.design.errors or Errors(), []
        options = [_REMEDIES[name] for name in names if name in _REMEDIES]
        if (wider := self.errors_for(names)) != now:
            options.append(f"errors=spsel.{wider}")
        if options:
            steps.append(f"build the model with {', '.join(options)} and fit('bayes')")
        left = [name for name in names if name not in _REMEDIES and self.errors_for([name]) == now]
        steps += dict.fromkeys(self._advice(name) for name in left)
        return "; ".join(steps)

    def _advice(self, name: str) -> str:
        """What the user can do about a fault that no law of the errors allows for in this model."""
        system = self.design.system
        if name == "serial":
            if self.has_lagged_outcome:
                return "add a further lag of the outcome"
            return f"use Errors(serial='ar1'), which {self.no_ar1}" if self.no_ar1 else _LONGER
        if system.endogenous and TWOSTEP.supports(self.design):
            return "use fit('twostep'), which does not rest on the law of the outcome's own noise"
        if name == "variance" and system.is_linear and not system.endogenous:
            return _UNEXPLAINED
        return self.reshaping()

    def reshaping(self) -> str:
        """Advice on the outcome itself, where no law of the errors allows for a fault.

        A logarithm helps only a positive outcome with a wide range and a long right tail.
        """
        values = self.design.system.response[self.design.system.observed]
        low, high = np.quantile(values, [0.05, 0.95])
        is_logged = _LOGGED.search(self.design.system.last.formula.partition("~")[0])
        leans_right = self.tests.get("skewness", (0.0, 1.0))[0] > 0
        if values.min() > 0 and high > 3 * low and leans_right and not is_logged:
            return "transform the outcome, for example by log(), or look for outliers"
        if values.min() == 0 and leans_right and not (is_logged or self.design.system.is_linear):
            return "transform the outcome and its limits, for example by asinh()"
        return "look for outliers, or for a term that the outcome equation lacks"


def of_posterior(design: Design, noise: np.ndarray, locality: dict[str, np.ndarray]) -> Findings:
    """From draws of the standardised noise, each of which obeys the model (Johnson 2007).

    Twice the median p-value is a p-value too, however the draws depend on each other.
    """
    scores, outcome = error_statistics.statistics(design, noise), design.system.last
    if outcome.weights is not None and locality:
        if outcome.means.size and design.means == "spread":
            scores["means"] = locality["means"]
        scores["effects"] = locality["effects"]
    tests = {
        name: (
            float(np.median(z)),
            min(1.0, 2 * float(np.median(error_statistics.p_values(name, z)))),
        )
        for name, z in scores.items()
    }
    return Findings(design, tests, noise)


def with_checks(
    estimate: Estimate, findings: Findings, harmful: Collection[str] = FAULTS
) -> Estimate:
    """Add the table, and a warning for those faults that are ``harmful`` to this fit."""
    table = {
        name: Check(statistic=z, p_value=p, remedy=findings.remedy([name]))
        for name, (z, p) in findings.tests.items()
    }
    design, alerts = findings.design, estimate.alerts
    if table and design.index.is_panel and design.index.ticks is None and "serial" not in table:
        remedy = f"not checked, as the periods have no order. {periods.WAY_OUT}"
        table["serial"] = Check(statistic=np.nan, p_value=np.nan, remedy=remedy)
    if failed := [name for name in findings.failed if name in harmful]:
        faults = ", ".join(f"{FAULTS[name]} ({p_text(table[name]['p_value'])})" for name in failed)
        message = (
            f"The outcome's errors are {faults}, against the model. The estimates may be biased "
            f"and the intervals too narrow. To allow for that, {findings.remedy(failed)}."
        )
        alerts += (SpecificationWarning(message),)
    return replace(estimate, details=estimate.details | {"checks": table}, alerts=alerts)
