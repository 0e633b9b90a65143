"""The baseline: the outcome equation by least squares, with no correction for selection."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, sparse

from spsel._utils.exceptions import ConvergenceWarning, InputError, SpselWarning
from spsel.design import fixing
from spsel.design.design import Design
from spsel.design.system import Equation
from spsel.estimators import fitted_effects
from spsel.estimators.covariance import clustered, invert
from spsel.estimators.estimate import Details, Estimate
from spsel.estimators.padding import padded
from spsel.estimators.twostep import findings, least_squares
from spsel.estimators.twostep.geometry import Spreader
from spsel.estimators.twostep.regime import at_bound
from spsel.estimators.twostep.stages import Outcome, Stack, Theta, by_outcome, estimated, stages_of
from spsel.model.problem import Problem, build_problem

COV_TYPES = ("robust", "classical")


class _Fit(NamedTuple):
    theta: Theta
    minimum: least_squares.Minimum
    places: np.ndarray  # of its parameters in theta
    jacobian: np.ndarray  # of the mean in those
    details: Details
    effects: np.ndarray  # (1 + parameters, levels): their values, and their slopes in those
    information: sparse.csr_array


def fit_nlls(design: Design, *, cov_type: str = "robust", **_: object) -> Estimate:
    """Ding and Egger's eq. 12. With nothing that spreads rho drops out, and this is OLS."""
    if cov_type not in COV_TYPES:
        raise InputError(f"cov_type must be one of {COV_TYPES} for 'nlls', not {cov_type!r}.")
    outcomes = design.system.outcomes
    rhos = [outcome.role.rho for outcome in outcomes if _spreads(outcome)]
    labels = [(outcome.name, name) for outcome in outcomes for name in outcome.names] + rhos
    problem = padded(build_problem(design).showing(labels))
    fits = [_fit(part) for part in by_outcome(problem)]

    stack = Stack(tuple(fit.theta for fit in fits), np.zeros(0))
    values, to_user = stack.reported(problem.units)
    places = np.concatenate([own[f.places] for own, f in zip(stack.places(), fits, strict=False)])
    # No row is in two regimes.
    squares = [fit.jacobian.T @ fit.jacobian for fit in fits]
    bread = to_user[:, places] @ invert(linalg.block_diag(*squares))

    def covariance(kind: str) -> tuple[np.ndarray, tuple[SpselWarning, ...]]:
        growth = [fitted_effects.inflation(design, each, kind == "robust") for each in outcomes]
        if kind == "robust":
            parts = zip(fits, growth, strict=True)
            terms = np.hstack(
                [f.jacobian * f.minimum.fit.residual[:, None] * g**0.5 for f, g in parts]
            )
            seen = design.system.observed[problem.layout.order]
            meat, alerts = clustered(terms[: design.index.n_rows], problem, seen)
            return bread @ meat @ bread.T, alerts
        both = zip(squares, fits, outcomes, growth, strict=True)
        blocks = (own * f.minimum.fit.ssr / (e.seen.sum() / g - len(own)) for own, f, e, g in both)
        return bread @ linalg.block_diag(*blocks) @ bread.T, ()

    cov, alerts = covariance(cov_type)
    for fit, outcome in zip(fits, outcomes, strict=True):
        if at_bound(fit.minimum.rho):
            j = labels.index(outcome.role.rho)
            cov[j] = cov[:, j] = np.nan
    if np.isnan(bread).any():
        message = "The Hessian is singular: the outcome's terms are nearly collinear. Drop some."
        alerts += (ConvergenceWarning(message),)
    estimate = Estimate(
        labels,
        values,
        cov,
        cov_type,
        details=findings.of_regimes([fit.details for fit in fits]),
        settings={"cov_type": cov_type},
        alerts=alerts + findings.named([findings.minimum_alerts(fit.minimum) for fit in fits]),
        robust=lambda: covariance("robust")[0],
    )
    if not any(outcome.effects for outcome in outcomes):
        return estimate
    flat = np.eye(to_user.shape[1])[places]
    coefs = [
        np.vstack(
            [fit.theta.outcome, flat[:, own[fit.theta.place("outcome") : fit.theta.place("tau")]]]
        )
        for fit, own in zip(fits, stack.places(), strict=False)
    ]
    effects = np.vstack(
        [np.hstack([f.effects[0] for f in fits]), linalg.block_diag(*(f.effects[1:] for f in fits))]
    )
    effects = np.hstack(
        [np.zeros((len(effects), len(design.system.selection.effects.certain))), effects]
    )
    information = sparse.block_diag([fit.information for fit in fits], format="csr")
    given = effects, [flat, *coefs], np.vstack([values, to_user.T[places]]), information
    return replace(
        estimate, effects=fitted_effects.linearised(problem, *given, np.isfinite(np.diag(cov)))
    )


def _spreads(outcome: Equation) -> bool:
    return outcome.weights is not None and outcome.spread.size > 0


def _fit(problem: Problem) -> _Fit:
    stages, equation, scale = stages_of(problem), problem.equations[1], problem.units.scales[1]
    held, outcome = (
        fixing.constants(problem.design).get(equation.role.rho),
        Outcome(problem, stages),
    )
    spatial = _spreads(equation) and held is None
    spreader = Spreader(stages, jax.device_put(np.zeros((stages.outcome.operator.n_sites, 1))))
    nothing = least_squares.Correction(
        jax.device_get(spreader.at("outcome", 0.0)), np.zeros(stages.n_rows)
    )
    regression = least_squares.Regression(outcome, stages, nothing)
    minimum = least_squares.fit_at(regression, spreader, (held or 0.0) * scale.radius)
    minimum = least_squares.minimise(regression, spreader) if spatial else minimum
    theta = Theta.start(stages)._replace(outcome=minimum.fit.coef[:-1], rho_mean=minimum.rho)
    free = estimated(problem)[theta.place("outcome") : theta.place("tau")]
    columns = np.array([*np.flatnonzero(free), *[stages.outcome.size + 1] * spatial], int)
    effects, information = np.zeros((1 + len(columns), 0)), sparse.csr_array((0, 0))
    if (projector := outcome.projector) is not None:
        own = np.hstack([stages.outcome.local, spreader.at("outcome", minimum.rho).outcome_means])
        parts = (
            np.asarray(stages.response) - own @ theta.outcome,
            -own[:, free],
            np.zeros((len(own), int(spatial))),
        )
        effects = projector.coefficients(np.column_stack(parts)).T
        variance = minimum.fit.ssr / (equation.seen.sum() - projector.solve.rank)
        information = (projector.dummies.T * (projector.weight / variance)) @ projector.dummies
    details = findings.profile_details(minimum, scale) if spatial else Details()
    places, jacobian = theta.place("outcome") + columns, minimum.fit.jacobian[:, columns]
    return _Fit(theta, minimum, places, jacobian, details, effects, information)
