"""The two steps put together. A probit is the same with no outcome, and switching with two."""

from dataclasses import replace
from functools import cached_property
from typing import Unpack

import jax
import numpy as np

from spsel._utils.exceptions import InputError, SpselWarning
from spsel.algebra.probes import Probes, choose_probes, probe_error
from spsel.design.design import Design
from spsel.estimators.estimate import Details, Estimate, Settings
from spsel.estimators.padding import padded
from spsel.estimators.posterior import Sampling
from spsel.estimators.twostep import findings, own_means
from spsel.estimators.twostep.first_stage import FirstStage, fit_first_stage
from spsel.estimators.twostep.geometry import Spreader
from spsel.estimators.twostep.inference import Inference
from spsel.estimators.twostep.regime import Regime
from spsel.estimators.twostep.second_stage import SecondStage
from spsel.estimators.twostep.stages import Stack, Theta, by_outcome, stages_of
from spsel.model.problem import Problem, build_problem

COV_TYPES = ("murphy-topel", "robust", "latent")
RHO_SOURCES = ("auto", "mean", "residuals")
_USUAL_RHO = 0.75  # probes are chosen before the outcome's rho is known


def fit_twostep(
    design: Design,
    *,
    seed: int,
    progress: bool | None,
    cov_type: str = "murphy-topel",
    rho_from: str = "auto",
    prior: object = None,
    **sampling: Unpack[Sampling],
) -> Estimate:
    closed_form = design.system.outcome is None and not design.index.is_panel
    own = "hessian" if design.system.selection.weights is None else "posterior"
    kinds = (*COV_TYPES, own) if closed_form else COV_TYPES
    if cov_type not in kinds:
        raise InputError(f"cov_type must be one of {kinds} here, not {cov_type!r}.")
    if rho_from not in RHO_SOURCES:
        raise InputError(f"rho_from must be one of {RHO_SOURCES}, not {rho_from!r}.")
    # The latent information sums over all rows, so it can have no padded ones.
    spare = [0, *(own_means.count(outcome) for outcome in design.system.outcomes)]
    problem = padded(build_problem(design), spare, rows=cov_type != "latent")
    first = fit_first_stage(problem, seed=seed, progress=progress, prior=prior, **sampling)
    if closed_form and cov_type not in ("robust", "latent"):
        return _probit_alone(problem, first)
    return TwoStep(problem, first, rho_from).estimate(cov_type, seed, progress)


def _probit_alone(problem: Problem, first: FirstStage) -> Estimate:
    """With one period there is nothing to correct."""
    theta = Theta(first.theta[:-1], first.theta[-1], np.zeros(0))
    values, jacobian = Stack((theta,)).reported(problem.units)
    to_user = jacobian[:, : len(first.theta)]
    cov = to_user @ first.cov @ to_user.T
    return replace(first.record, labels=list(problem.labels), values=values, cov=cov)


def _probes(problem: Problem, rho: float) -> Probes:
    if any(equation.weights is not None for equation in problem.equations):
        return choose_probes(problem.layout, rho, some_links=True)
    return Probes(jax.device_put(np.ones((problem.sides[0].operator.n_sites, 1))), exact=True)


class TwoStep:
    """Each outcome's stage 2 on a given first stage. One fit gives several kinds of covariance."""

    def __init__(self, problem: Problem, first: FirstStage, rho_from: str) -> None:
        self.problem, self.first, self.parts = problem, first, by_outcome(problem)
        count, outcome, layout = len(self.parts), problem.design.system.outcome, problem.layout
        self.rho_from = rho_from
        self.spatial = outcome is not None and outcome.weights is not None
        stages = [stages_of(part) for part in self.parts]
        for own in stages if self.spatial else ():
            seen = np.asarray(own.observed, float)[: len(layout.order)].reshape(-1, layout.layers)
            if not (seen * (layout.matrices[-1] @ seen)).any():
                where = " in one of the regimes" * (count > 1)
                raise InputError(
                    f"No two neighbours both have an observed outcome{where}, so the outcome's "
                    "spatial correlation cannot be estimated. Use weights with more links, or fit "
                    "without weights."
                )

        rho, probes = max(abs(first.theta[-1]), _USUAL_RHO), None
        while True:
            better = _probes(problem, rho)
            if probes is not None and better.signs.shape[1] <= probes.signs.shape[1]:
                break
            probes = better
            self.seconds = [
                SecondStage(part, own, first.theta, Spreader(own, probes.signs), rho_from)
                for part, own in zip(self.parts, stages, strict=True)
            ]
            thetas = [second.theta for second in self.seconds]
            if not all(np.isfinite(theta.flat).all() for theta in thetas):
                raise InputError(
                    "Stage 2 has no finite solution. Check that the outcome varies, and that the "
                    "selection equation does not predict the indicator perfectly."
                )
            rho = np.abs([theta.rhos for theta in thetas]).max()
            self.algebra_error = probe_error(layout, probes, rho)
            if self.algebra_error <= findings.LARGE_ALGEBRA_ERROR:
                break
        self.probes = probes

    @cached_property
    def inference(self) -> Inference:
        regimes = [Regime(second.problem, self.probes.signs, second) for second in self.seconds]
        return Inference(self.problem, self.first, regimes)

    def _findings(self, e: int, details: Details) -> list[SpselWarning]:
        """The warnings of one outcome. What else it shows is added to its ``details``."""
        second = self.seconds[e]
        if self.spatial:
            details.update(findings.rho_details(second))
        return findings.second_stage_alerts(second, self.inference.moved[e], details)

    def estimate(self, cov_type: str, seed: int, progress: bool | None = False) -> Estimate:
        (design, layout, *_), inference = self.problem, self.inference
        if cov_type == "murphy-topel" and design.index.is_panel and not layout.unit_graph.nnz:
            cov_type = "robust"  # nothing is simulated: it is the sandwich, clustered by unit
        matrix, details, by_regime, alerts = inference.covariance(cov_type, seed, progress)
        settings = Settings(cov_type=cov_type)
        if layout.unit_graph.nnz:
            details["algebra"] = "exact" if self.probes.exact else "approximate"
            details["algebra_error"] = self.algebra_error
            details["log_det_error"] = layout.log_det_error
        if design.system.outcome is not None:
            warned = [self._findings(e, own) for e, own in enumerate(by_regime)]
            details.update(findings.of_regimes(by_regime))
            alerts += findings.named(warned)
        if self.spatial:
            settings["rho_from"] = self.rho_from
            details["rho_from"] = " and ".join(dict.fromkeys(own["rho_from"] for own in by_regime))
        labels, record = self.problem.labels, self.first.record
        # These are left out where no pair of rows shows them.
        paired = [b == "error" and ("unit_" in term or "_regimes" in term) for b, term in labels]
        kept = np.flatnonzero(~(np.array(paired) & inference.fixed))
        if projected := [labels[j][1] for j in kept if inference.projected[j]]:
            details["projected"] = projected
        return replace(
            record,
            labels=[labels[j] for j in kept],
            values=inference.values[kept],
            cov=matrix[np.ix_(kept, kept)],
            cov_type=cov_type,
            llf=record.llf if design.system.outcome is None else None,
            details=details,
            settings=record.settings | settings,
            alerts=(*record.alerts, *alerts, *findings.algebra_alerts(self.algebra_error)),
        )
