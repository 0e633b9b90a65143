"""The check ``normality`` of a two-step: whether its correction needs one more term.

Under joint normality an outcome's error is linear in selection's, and the correction has one term.
The two-step tests the next term, and leaves the result in ``details["next_term"]``.
"""

from dataclasses import replace

import numpy as np

from spsel._utils.exceptions import ConvergenceWarning, SpecificationWarning
from spsel._utils.messages import p_text
from spsel.checks.identification import unmet_by_instrumenting
from spsel.design.design import Design
from spsel.estimators.error_findings import LEVEL
from spsel.estimators.estimate import Check, Estimate
from spsel.estimators.methods import refusal_of
from spsel.families.series import MOST_TERMS, Series, series_in

_UNTESTED = "not checked, as the probability of selection takes too few values for another term"


def with_normality(estimate: Estimate, design: Design) -> Estimate:
    """Return the estimate with any test of the next term among its checks, and warn if it fails."""
    details = estimate.details.copy()
    test = details.pop("next_term", None)
    if test is None or "checks" not in details:
        return replace(estimate, details=details)

    z, p_value = test
    series = series_in(estimate.settings)
    remedy = _remedy(series, design) if np.isfinite(p_value) else _UNTESTED
    if estimate.periods and remedy.startswith("use"):
        remedy += ", which has one probit for all periods"
    normality = Check(statistic=z, p_value=p_value, remedy=remedy)
    details["checks"] = details["checks"] | {"normality": normality}

    alerts = estimate.alerts
    has_converged = not any(isinstance(alert, ConvergenceWarning) for alert in alerts)
    if p_value < LEVEL and has_converged:
        shape = "is not linear in selection's, as joint normality implies"
        if not series.is_linear:
            shape = f"does not follow selection's as {series} says"
        message = (
            f"The outcome's error {shape} ({p_text(p_value)} for the correction's next term), so "
            f"the estimates may be biased. To allow for that, {remedy}. An excluded regressor "
            "that belongs in the outcome, or a curve that an equation lacks, fails this check too."
        )
        if design.system.kind == "treatment":
            message += (
                " If the treatment's effect may differ between rows, fit a SwitchingRegression."
            )
        alerts += (SpecificationWarning(message),)
    return replace(estimate, details=details, alerts=alerts)


def _remedy(series: Series, design: Design) -> str:
    """Return the fit with one more term, or other advice if the model cannot have that."""
    longer = replace(series, degree=series.degree + 1)
    if longer.degree <= MOST_TERMS and not refusal_of(longer, design):
        cluster = design.sampling.cluster_option
        return f"use fit('twostep', {longer}{f', cluster={cluster!r}' if cluster else ''})"
    advice = "look for a term that either equation lacks"
    return advice if unmet_by_instrumenting(design) else f"{advice}, or compare with instrumental()"
