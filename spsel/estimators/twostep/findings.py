"""What a user must be told about a second stage."""

from collections.abc import Sequence

import numpy as np

from spsel._utils.exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    SpselWarning,
)
from spsel.design.dummies import advice_at_edge
from spsel.design.system import Equation
from spsel.estimators.estimate import Details
from spsel.estimators.twostep.least_squares import Minimum, Search, at_bound
from spsel.estimators.twostep.parameters import Regime
from spsel.estimators.twostep.rho_sources import RhoSource
from spsel.model.units import Scale

_NEAR_BOUND = 0.99
LARGE_ALGEBRA_ERROR = 0.02


def search_details(search: Search, scale: Scale) -> Details:
    """The profile of the sum of squares, and where it is least if that was sought."""
    details = Details()
    profile = dict(search.profile)
    if search.minimum is not None:
        details["rho_outcome_mean"] = search.minimum.rho / scale.radius
        profile[search.minimum.rho] = search.minimum.fit.ssr
    if profile:
        rho, ssr = np.array(sorted(profile.items())).T
        details["profile"] = {
            "rho": (rho / scale.radius).tolist(),
            "ssr": (ssr * scale.response**2).tolist(),
        }
    return details


def rho_details(regime: Regime, search: Search, source: RhoSource, scale: Scale) -> Details:
    details = Details(rho_from=source.name) | search_details(search, scale)
    if source.mean_serves == "rho":
        details["rho_outcome_residuals"] = float(regime.rho_errors / scale.radius)
    return details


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
                "estimates and intervals are rough. Look at plot_profile(), and use the two-step "
                "without rho_from='mean', or method='bayes'."
            )
        )
    return alerts


def rho_alerts(
    equation: Equation, regime: Regime, search: Search, source: RhoSource
) -> list[SpselWarning]:
    alerts: list[SpselWarning] = []
    if source.mean_serves == "rho" and search.minimum is not None:
        alerts += minimum_alerts(search.minimum)
        if not equation.spread.size:
            alerts.append(
                IdentificationWarning(
                    "Without unit means that spread, the outcome's mean barely identifies "
                    "rho_outcome, and on a regular network not at all. Leave rho_from out."
                )
            )
    if abs(regime.rho_errors) > _NEAR_BOUND:
        alerts.append(
            BoundaryWarning(
                "The residuals put rho_outcome at the edge of its range, where the standard errors "
                "are rough. " + advice_at_edge(equation, regime.rho_errors)
            )
        )
    return alerts


def truncation_alert(raw: float) -> SpselWarning:
    return BoundaryWarning(
        f"The two-step correlation came out as {raw:.3f}, outside [-1, 1], and was truncated. The "
        "correction is weakly identified or the errors are not normal. Find a stronger regressor "
        "that enters the selection equation only, or use method='bayes', or without a network 'ml'."
    )


def singular_alert() -> SpselWarning:
    return ConvergenceWarning(
        "The Hessian is singular, so some parameters are not identified and have no standard "
        "error. Add a regressor that enters the selection equation only, or drop near-collinear "
        "terms."
    )


def algebra_alerts(error: float) -> list[SpselWarning]:
    if error <= LARGE_ALGEBRA_ERROR:
        return []
    message = (
        f"At this rho the errors' variances on this network are approximated to {error:.1%} only. "
        "method='bayes' does not need them."
    )
    return [ApproximationWarning(message)]
