"""The baseline: the outcome equation by least squares, with no correction for selection."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from spsel._utils.exceptions import ConvergenceWarning, InputError, SpselWarning
from spsel.design.design import Design
from spsel.design.system import Equation
from spsel.estimators.covariance import clustered, invert
from spsel.estimators.estimate import Details, Estimate
from spsel.estimators.padding import padded
from spsel.estimators.twostep import findings, least_squares
from spsel.estimators.twostep.geometry import Spreader
from spsel.estimators.twostep.regime import at_bound
from spsel.estimators.twostep.stages import Stack, Theta, by_outcome, stages_of
from spsel.model.problem import Problem, build_problem

COV_TYPES = ("robust", "classical")


class _Fit(NamedTuple):
    theta: Theta
    minimum: least_squares.Minimum
    places: np.ndarray  # of its parameters in theta
    jacobian: np.ndarray  # of the mean in those
    details: Details


def fit_nlls(design: Design, *, cov_type: str = "robust") -> Estimate:
    """Ding and Egger's eq. 12. With nothing that spreads rho drops out, and this is OLS."""
    if cov_type not in COV_TYPES:
        raise InputError(f"cov_type must be one of {COV_TYPES} for 'nlls', not {cov_type!r}.")
    outcomes = design.system.outcomes
    rhos = [("spatial", f"rho_{e.name}") for e in outcomes if _spreads(e)]
    labels = [(outcome.name, name) for outcome in outcomes for name in outcome.names] + rhos
    problem = padded(build_problem(design).showing(labels))
    fits = [_fit(part) for part in by_outcome(problem)]

    stack = Stack(tuple(fit.theta for fit in fits), np.zeros(2 * len(fits) - 2))
    values, to_user = stack.reported(problem.units)
    places = np.concatenate([own[f.places] for own, f in zip(stack.places(), fits, strict=False)])
    # No row is in two regimes.
    squares = [fit.jacobian.T @ fit.jacobian for fit in fits]
    bread = to_user[:, places] @ invert(linalg.block_diag(*squares))
    alerts: tuple[SpselWarning, ...] = ()
    if cov_type == "robust":
        terms = np.hstack([f.jacobian * np.asarray(f.minimum.fit.residual)[:, None] for f in fits])
        meat, alerts = clustered(
            terms[: design.index.n_rows], problem, design.system.observed[problem.layout.order]
        )
    else:
        both = zip(squares, fits, outcomes, strict=True)
        meat = linalg.block_diag(
            *(own * fit.minimum.fit.ssr / (e.seen.sum() - len(own)) for own, fit, e in both)
        )
    cov = bread @ meat @ bread.T
    for fit, outcome in zip(fits, outcomes, strict=True):
        if at_bound(fit.minimum.rho):
            j = labels.index(("spatial", f"rho_{outcome.name}"))
            cov[j] = cov[:, j] = np.nan
    if np.isnan(bread).any():
        message = "The Hessian is singular: the outcome's terms are nearly collinear. Drop some."
        alerts += (ConvergenceWarning(message),)
    return Estimate(
        labels,
        values,
        cov,
        cov_type,
        details=findings.of_regimes([fit.details for fit in fits]),
        settings={"cov_type": cov_type},
        alerts=alerts + findings.named([findings.minimum_alerts(fit.minimum) for fit in fits]),
    )


def _spreads(outcome: Equation) -> bool:
    return outcome.weights is not None and outcome.spread.size > 0


def _fit(problem: Problem) -> _Fit:
    stages, spatial = stages_of(problem), _spreads(problem.equations[1])
    spreader = Spreader(stages, jax.device_put(np.zeros((stages.outcome.operator.n_sites, 1))))
    no_ratio = jax.device_put(np.zeros(len(stages.sign)))
    nothing = least_squares.Correction(spreader.at("outcome", 0.0), no_ratio)
    search = least_squares.minimise if spatial else least_squares.fit_without_weights
    minimum = search(stages, nothing, spreader)
    coef, slopes = np.asarray(minimum.fit.coef), np.asarray(minimum.fit.jacobian)
    theta = Theta.start(stages)._replace(outcome=coef[:-1], rho_mean=minimum.rho)
    columns = [*np.flatnonzero(problem.units.scales[1].real)] + [stages.outcome.size + 1] * spatial
    places, jacobian = theta.place("outcome") + np.array(columns), slopes[:, columns]
    details = findings.profile_details(minimum, problem.units.scales[1]) if spatial else Details()
    return _Fit(theta, minimum, places, jacobian, details)
