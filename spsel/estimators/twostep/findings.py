"""The details and warnings that tell a user about stage 2.

Stage 2 of the two-step fits the outcomes, given a fit of selection. A *regime* is an outcome
equation. A `Search` holds the sum of squared residuals at several values of its rho, the *profile*,
and any minimum. A `RhoSource` says whether rho comes from that minimum, from the products of
neighbours' residuals, or from both. Where its ``mean_serves`` is "rho", the mean has a rho of its
own, and the errors have ``rho_errors``.
"""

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
from spsel.model.units import EquationScale

_NEAR_BOUND = 0.99  # the size of rho beyond which a fit warns
LARGE_ALGEBRA_ERROR = 0.02  # the relative error of the errors' variances beyond which a fit warns


def search_details(search: Search, scale: EquationScale) -> Details:
    """Return the profile of the sum of squares over rho, and its minimum if one was sought.

    ``scale`` takes both to the user's units.
    """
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


def rho_details(regime: Regime, search: Search, source: RhoSource, scale: EquationScale) -> Details:
    """Return the details of one regime's rho: what identifies it, and what each source gives."""
    details = Details(rho_from=source.name) | search_details(search, scale)
    if source.mean_serves == "rho":
        details["rho_outcome_residuals"] = float(regime.rho_errors / scale.radius)
    return details


def of_regimes(details: list[Details]) -> Details:
    """Return a fit's details from those of each regime.

    A lone outcome's details are the fit's. Several are listed under ``"regimes"``, unless all are
    empty.
    """
    if len(details) > 1 and any(details):
        return Details(regimes=details)
    return details[0]


def named(alerts: Sequence[Sequence[SpselWarning]]) -> tuple[SpselWarning, ...]:
    """Return the warnings of all regimes, each naming its regime if there are several."""
    return tuple(
        type(alert)(f"Regime {e}: {alert}") if len(alerts) > 1 else alert
        for e, of_regime in enumerate(alerts)
        for alert in of_regime
    )


def minimum_alerts(minimum: Minimum) -> list[SpselWarning]:
    """Return warnings if the least-squares search for rho did not converge, or ended at a bound."""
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
    """Return warnings if one regime's rho is barely identified, unconverged, or at its edge."""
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
    """Return the warning that a correlation, estimated as ``raw``, was truncated to ±1."""
    return BoundaryWarning(
        f"The two-step correlation came out as {raw:.3f}, outside [-1, 1], and was truncated. The "
        "correction is weakly identified or the errors are not normal. Find a stronger regressor "
        "that enters the selection equation only, or use method='bayes', or without a network "
        "'ml'. If check() rejects normality, raise the two-step's degree= instead."
    )


def singular_alert() -> SpselWarning:
    """Return the warning that some estimated parameters have no standard error."""
    return ConvergenceWarning(
        "The Hessian is singular, so some parameters are not identified and have no standard "
        "error. Add a regressor that enters the selection equation only, or drop near-collinear "
        "terms."
    )


def algebra_alerts(error: float) -> list[SpselWarning]:
    """Return a warning if the errors' variances on the network have a large relative ``error``."""
    if error <= LARGE_ALGEBRA_ERROR:
        return []
    message = (
        f"At this rho the errors' variances on this network are approximated to {error:.1%} only. "
        "method='bayes' does not need them."
    )
    return [ApproximationWarning(message)]
