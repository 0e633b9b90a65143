"""What a user must be told about a second stage."""

from collections.abc import Sequence

import numpy as np

from spsel._utils.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    SpecificationWarning,
    SpselWarning,
)
from spsel.design.design import pools_unit_effects
from spsel.design.dummies import advice_at_edge
from spsel.estimators.estimate import Details
from spsel.estimators.twostep.least_squares import Minimum
from spsel.estimators.twostep.regime import at_bound
from spsel.estimators.twostep.second_stage import SecondStage
from spsel.model.units import Scale

_LARGE_PROJECTION = 0.1
_NEAR_BOUND = 0.99
LARGE_ALGEBRA_ERROR = 0.02


def profile_details(minimum: Minimum, scale: Scale) -> Details:
    rho, ssr = minimum.profile
    profile = {"rho": (rho / scale.radius).tolist(), "ssr": (ssr * scale.response**2).tolist()}
    return {"rho_outcome_mean": minimum.rho / scale.radius, "profile": profile}


def rho_details(second: SecondStage) -> Details:
    scale = second.problem.units.scales[-1]
    weight, within = second.blend.weight, second.blend.within
    details = Details(rho_from="mean" if weight > 0.5 else "residuals", rho_mean_weight=weight)
    details["rho_outcome_residuals"] = float(second.theta.rho_error / scale.radius)
    if np.isfinite(within):
        details["rho_outcome_within"] = float(within / scale.radius)
    return details if second.minimum is None else details | profile_details(second.minimum, scale)


def of_regimes(details: list[Details]) -> Details:
    """A lone outcome's details are the fit's."""
    return Details(regimes=details) if details[1:] and any(details) else details[0]


def named(alerts: Sequence[Sequence[SpselWarning]]) -> tuple[SpselWarning, ...]:
    """Each outcome's warnings, saying which it is if there are two."""
    return tuple(
        type(alert)(f"Regime {e}: {alert}") if alerts[1:] else alert
        for e, own in enumerate(alerts)
        for alert in own
    )


def minimum_alerts(minimum: Minimum) -> list[SpselWarning]:
    alerts: list[SpselWarning] = []
    if not minimum.converged:
        message = "The search for rho_outcome did not converge. Look at plot_profile()."
        alerts.append(ConvergenceWarning(message))
    if at_bound(minimum.rho):
        alerts.append(
            BoundaryWarning(
                "Least squares puts rho_outcome at the edge of its range, so it has no standard "
                "error. tau and the outcome's Mundlak coefficients move with it, so their "
                "estimates and intervals are rough. Look at plot_profile(), and use "
                "rho_from='residuals' or method='bayes'."
            )
        )
    return alerts


def second_stage_alerts(second: SecondStage, moved: float, details: Details) -> list[SpselWarning]:
    theta, design, alerts = second.theta, second.problem.design, []
    assert design.system.outcome is not None
    if details.get("rho_from") == "mean" and second.minimum is not None:
        alerts += minimum_alerts(second.minimum)
        if not design.system.outcome.spread.size:
            alerts.append(
                IdentificationWarning(
                    "Without unit means that spread, the outcome's mean barely identifies "
                    "rho_outcome, and on a regular network not at all. Use rho_from='residuals'."
                )
            )
    if abs(theta.rho_error) > _NEAR_BOUND and design.system.outcome.role.rho not in design.fixed:
        alerts.append(
            BoundaryWarning(
                "The residuals put rho_outcome at the edge of its range, where the standard errors "
                "are rough. " + advice_at_edge(design.system.outcome, theta.rho_error)
            )
        )
    if details.get("rho_disagreement_pvalue", 1) < 0.01:
        cause = (
            "Unit means and errors then spread differently, against the model. Build the model "
            "with means='local'."
        )
        if design.system.outcome.lag:
            cause = (
                "Regressors and errors then spread differently, against a lag model. Add W(x) "
                "terms, or build the model with dependence='error' and W(x) terms."
            )
        elif _within_units_agree(details):
            cause = (
                f"Within units they give about {details['rho_outcome_within']:.2f}, so the unit "
                "effects spread less than the other errors. Build the model with "
                "unit_effects='local'."
            )
        alerts.append(
            SpecificationWarning(
                f"The outcome's mean gives rho_outcome = {details['rho_outcome_mean']:.3f}, but "
                f"its residuals give {details['rho_outcome_residuals']:.3f} "
                f"(p = {details['rho_disagreement_pvalue']:.2g}). {cause}"
            )
        )
    correlation = theta.tau / np.sqrt(max(theta.variance, 1e-300))
    if abs(correlation) > 1 and not pools_unit_effects(design):
        alerts.append(
            BoundaryWarning(
                f"The two-step correlation is {correlation:.3f}, outside [-1, 1]. The correction "
                "is weakly identified or the errors are not normal. Find a stronger regressor that "
                "enters the selection equation only, or use method='bayes' or 'ml'."
            )
        )
    if moved > _LARGE_PROJECTION:
        alerts.append(
            BoundaryWarning(
                "The moment estimates of the unit effects were not a valid covariance matrix, and "
                f"were moved to the nearest one (a change of {moved:.2f} in a variance share). "
                "Those that moved have no standard error. method='bayes' keeps them valid."
            )
        )
    return alerts


def _within_units_agree(details: Details) -> bool:
    """Whether the residuals within units side with the mean, against the pooled ones."""
    within = details.get("rho_outcome_within", np.nan)
    return abs(within - details["rho_outcome_mean"]) < abs(
        within - details["rho_outcome_residuals"]
    )


def algebra_alerts(error: float) -> list[SpselWarning]:
    if error <= LARGE_ALGEBRA_ERROR:
        return []
    message = (
        f"At this rho the errors' variances on this network are approximated to {error:.1%} only. "
        "method='bayes' does not need them."
    )
    return [ApproximationWarning(message)]
