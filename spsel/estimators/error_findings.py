"""The checks of a fit's errors: their table, their remedies, and the warning.

Each check, named by a key of `FAULTS`, tests the outcome's errors for one "fault", that is, one way
of departing from the model. `error_statistics` computes most of the z-scores. A "law" of the errors
is an `Errors`, and to "widen" it is to let it allow for a fault.

An outcome's *own noise* is the part of its error that selection's error does not explain. A *level*
is a significance level. The errors' *spread* is their variance, which a *variance formula* may let
depend on regressors. Unit means or effects *spread* if they reach neighbours through the network,
as errors do.
"""

import re
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from spsel._utils.exceptions import SpecificationWarning
from spsel._utils.messages import p_text
from spsel.design.design import Design
from spsel.design.errors import Errors
from spsel.estimators import curves, error_statistics
from spsel.estimators.estimate import Check, Estimate
from spsel.estimators.methods import TWOSTEP
from spsel.families.base import Shows
from spsel.formulas import parsing
from spsel.panel import periods

LEVEL = 0.01  # four checks then raise at most 4% of false alarms together
# A posterior's p-values are too large, and for these checks so much that sound data seldom reach
# this level. A spread that is unequal also moves the estimates more than any other fault as faint.
_RAISED_LEVELS = dict.fromkeys(("variance", "skewness", "means", "effects"), 0.05)
# For each check that can warn, the words that complete "The outcome's errors are ...".
FAULTS = {
    "serial": "serially correlated",
    "tails": "heavy-tailed",
    "skewness": "skewed",
    "variance": "unequal in spread",
    "means": "correlated with the neighbours' unit means",
    "effects": "less alike between neighbours in the long run than from period to period",
}
# The model's option that remedies each of the two checks that only a posterior makes.
_REMEDIES = {"means": "means='both'", "effects": "unit_effects='local'"}
# Matches a left side that is already a logarithm, or an inverse hyperbolic sine.
_LOGGED = re.compile(r"(?i)(?<![a-z])(log|ln|asinh|arcsinh|ihs)|log(?![a-z])")
_ADVICE_ON_SPREAD = (
    "look for a term that either equation lacks, as no further regressor of the outcome explains "
    "the spread"
)
_ADVICE_IF_DISCRETE = (
    "add squares or products of the regressors, which can stand in for another law of the errors"
)
_ADVICE_BEYOND_AR1 = "add period dummies, or a trend that differs between groups"


def posterior_level(check: str) -> float:
    """Return the p-value below which a posterior fails this check."""
    return _RAISED_LEVELS.get(check, LEVEL)


class Findings:
    """The results of the checks of a fit's errors, and the remedies for those that fail.

    The levels and the remedies are those of a posterior. A subclass has those of other fits.

    Parameters
    ----------
    tests : the z-score and the p-value of each check, by its name
    errors : (draws, rows) the standardised errors that were checked
    seen : (rows,) which rows were checked; by default, all that have an outcome
    square : the square of a regressor that the check "curve" most misses

    Attributes
    ----------
    failed : the names of the checks whose p-value is below their level
    """

    def __init__(
        self,
        design: Design,
        tests: dict[str, tuple[float, float]],
        errors: np.ndarray,
        seen: np.ndarray | None = None,
        square: str | None = None,
    ) -> None:
        self.design = design
        self.tests = tests
        self.failed = [name for name, (_, p) in tests.items() if p < self.level(name)]
        self._errors = errors
        self._square = square
        self._seen = design.system.observed if seen is None else seen

    def level(self, check: str) -> float:
        """Return the p-value below which a check fails."""
        return posterior_level(check)

    @cached_property
    def terms(self) -> list[str]:
        """The terms to suggest for the variance formula, from among the outcome's variables."""
        return self.variance_terms(excluded=False)

    def variance_terms(self, excluded: bool) -> list[str]:
        """Return the terms that explain the errors' spread.

        If ``excluded`` is set, the regressors that the outcome lacks are candidates too. Exclusion
        concerns the outcome's mean. A spread that follows an excluded regressor biases a posterior
        as any other does.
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
        """A phrase that says what the periods lack for AR(1) errors, or None if they suit them."""
        return periods.why_unfit_for_ar1(
            self.design.index.ticks, self.design.index.unit, self.design.index.period
        )

    def errors_for(self, names: Collection[str]) -> Errors:
        """Return the model's errors, widened for these checks' faults where the model allows.

        "serial" adds an AR(1), "tails" adds t tails, "skewness" adds a skew, and "variance" adds
        `terms` to the variance formula. Other checks add nothing.
        """
        errors = self.design.errors or Errors()
        if "serial" in names and not (self.no_ar1 or self.has_lagged_outcome):
            errors = replace(errors, serial="ar1")
        if self.design.system.endogenous or not self.design.system.last.observation.shows_errors:
            return errors  # these models refuse any other law of the own noise
        if "skewness" in names:
            errors = replace(errors, skewed=True)
        if "tails" in names:
            errors = errors.with_heavy_tails()
        if "variance" in names and self.terms:
            errors = errors.with_terms(self.terms)
        return errors

    def remedy(self, names: Collection[str]) -> str:
        """Return what the user should do about the faults of these checks.

        It is code to paste where the model can allow for a fault, and advice where it cannot.
        """
        current = self.design.errors or Errors()
        steps: list[str] = []
        options = [_REMEDIES[name] for name in names if name in _REMEDIES]
        wider = self.errors_for(names)
        if wider != current:
            options.append(f"errors=spsel.{wider}")
        if options:
            steps.append(f"build the model with {', '.join(options)} and {self.refit(wider)}")
        # A censored outcome has no predictions under a wider law, so a transformation may suit it.
        is_widened = replace(wider, serial=current.serial) != current
        loses_predictions = is_widened and not self.design.system.last.observation.predicts_latent
        gains_skew = wider.skewed and not current.skewed
        if (gains_skew or loses_predictions) and self._transformation():
            steps.append(f"or {self._transformation()}")

        without_option = [
            name for name in names if name not in _REMEDIES and self.errors_for([name]) == current
        ]
        steps += dict.fromkeys(self._advice(name) for name in without_option)
        return "; ".join(steps)

    def refit(self, wider: Errors) -> str:
        """Return the call that fits the model with these errors."""
        return "fit('bayes')"

    def _advice(self, name: str) -> str:
        """Return advice on a fault that no law of the errors allows for in this model."""
        system = self.design.system
        if name == "curve":
            formula = "the outcome's formula" if system.outcomes else "the formula"
            return f"add {self._square} to {formula}"
        if not system.last.observation.shows_errors:
            return _ADVICE_IF_DISCRETE
        if name == "serial":
            if self.has_lagged_outcome:
                return "add a further lag of the outcome"
            if self.no_ar1:
                return f"use Errors(serial='ar1'), which {self.no_ar1}"
            return _ADVICE_BEYOND_AR1
        if system.endogenous and TWOSTEP.supports(self.design):
            return "use fit('twostep'), which does not rest on the law of the outcome's own noise"
        if name == "variance" and not system.endogenous:
            return _ADVICE_ON_SPREAD
        return self.reshaping()

    def reshaping(self) -> str:
        """Return advice on the outcome itself, for a fault that no law of the errors allows for."""
        advice = "look for outliers, or for a term that the outcome equation lacks"
        return self._transformation() or advice

    def _transformation(self) -> str | None:
        """Return advice to transform the outcome, or None if that is unlikely to help.

        A logarithm helps only a positive outcome with a wide range and a long right tail.
        """
        values = self.design.system.response[self.design.system.observed]
        low, high = np.quantile(values, [0.05, 0.95])
        left_side = self.design.system.last.formula.partition("~")[0]
        is_logged = _LOGGED.search(left_side)
        skewness_score = self.tests.get("skewness", (0.0, 1.0))[0]
        leans_right = skewness_score > 0
        if values.min() > 0 and high > 3 * low and leans_right and not is_logged:
            return "transform the outcome, for example by log(), or look for outliers"
        if values.min() == 0 and leans_right and not (is_logged or self.design.system.is_linear):
            return "transform the outcome and its limits, for example by asinh()"
        return None


def of_posterior(design: Design, noise: np.ndarray, locality: dict[str, np.ndarray]) -> Findings:
    """Check a posterior's errors, from draws that each obey the model (Johnson 2007).

    ``noise`` is (draws, rows): the outcome's standardised own noise, in the design's order.
    ``locality`` holds each draw's z-scores towards unit "means" and "effects" that do not spread
    over the network. It is empty where the model has no unit effects.

    Twice the median p-value is a p-value too, however the draws depend on each other.
    """
    outcome = design.system.last
    # A category says so little of its error that only the mean's shape can be told from such draws.
    shows = outcome.observation.shows
    scores = {} if shows is Shows.CATEGORY else error_statistics.statistics(design, noise)
    if outcome.weights is not None and locality:
        if outcome.means.size and design.means == "spread":
            scores["means"] = locality["means"]
        scores["effects"] = locality["effects"]

    tests: dict[str, tuple[float, float]] = {}
    for name, z in scores.items():
        median_p_value = float(np.median(error_statistics.p_values(name, z)))
        tests[name] = float(np.median(z)), min(1.0, 2 * median_p_value)

    squares = curves.Squares.of(design, np.ones(design.index.n_rows, bool))
    if not squares.terms:
        return Findings(design, tests, noise)
    # The pooled probit leaves the unit effects in its errors.
    is_pooled = design.index.is_panel and not design.system.outcomes
    by_square = squares.scores(noise, design.index.unit if is_pooled else None)
    _, p_values = curves.strongest(by_square)
    medians = np.median(by_square, axis=0)
    place = np.abs(medians).argmax()
    tests["curve"] = float(medians[place]), min(1.0, 2 * float(np.median(p_values)))
    return Findings(design, tests, noise, square=squares.terms[place])


def with_checks(
    estimate: Estimate, findings: Findings, harmful: Collection[str] = FAULTS
) -> Estimate:
    """Return the estimate with the table of checks in its details.

    It also gets a warning if some of the checks that failed are among those ``harmful`` to the fit.
    """
    table = {
        name: Check(statistic=z, p_value=p, remedy=findings.remedy([name]))
        for name, (z, p) in findings.tests.items()
    }
    design = findings.design
    alerts = estimate.alerts
    lacks_order = design.index.is_panel and design.index.ticks is None and "serial" not in table
    if table and lacks_order and design.system.last.observation.shows_errors:
        remedy = f"not checked, as the periods have no order. {periods.WAY_OUT}"
        table["serial"] = Check(statistic=np.nan, p_value=np.nan, remedy=remedy)

    failed = [name for name in findings.failed if name in harmful]
    if failed:
        faults = ", ".join(f"{FAULTS[name]} ({p_text(table[name]['p_value'])})" for name in failed)
        message = (
            f"The outcome's errors are {faults}, against the model. The estimates may be biased "
            f"and the intervals too narrow. To allow for that, {findings.remedy(failed)}."
        )
        alerts += (SpecificationWarning(message),)
    return replace(estimate, details=estimate.details | {"checks": table}, alerts=alerts)
