"""The two steps put together. A probit is the same with no outcome, and switching with two."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Unpack

import jax
import numpy as np
from scipy import sparse

from spsel._utils.compiling import meanwhile, precompile
from spsel._utils.exceptions import InputError, SpselWarning
from spsel._utils.sizes import LARGE_NETWORK
from spsel.algebra.probes import Probes, choose_probes, probe_error
from spsel.design.design import Design
from spsel.design.parameters import COMPONENTS
from spsel.estimators import fitted_effects
from spsel.estimators.estimate import Details, Estimate, Settings
from spsel.estimators.fitted_effects import FittedEffects
from spsel.estimators.padding import padded
from spsel.estimators.posterior import Sampling
from spsel.estimators.twostep import findings, own_means
from spsel.estimators.twostep.first_stage import FirstStage, fit_first_stage
from spsel.estimators.twostep.inference import Inference
from spsel.estimators.twostep.regime import Regime
from spsel.estimators.twostep.second_stage import SecondStage, mean_tells_rho
from spsel.estimators.twostep.stages import by_outcome
from spsel.model.problem import Problem, build_problem

COV_TYPES = ("murphy-topel", "robust", "latent")
RHO_SOURCES = ("auto", "mean", "residuals")
_USUAL_RHO = 0.75  # probes are chosen before the outcome's rho is known


def fit_twostep(
    design: Design,
    *,
    seed: int,
    progress: bool | None,
    cov_type: str | None = None,
    rho_from: str = "auto",
    prior: object = None,
    memory: dict | None = None,
    **sampling: Unpack[Sampling],
) -> Estimate:
    """Fits that share a ``memory`` share their first stage."""
    system, memory = design.system, {} if memory is None else memory
    closed_form = system.outcome is None and not design.index.is_panel
    own = "hessian" if system.selection.weights is None else "posterior"
    kinds: tuple[str, ...] = (*COV_TYPES, own) if closed_form else COV_TYPES
    # A simulation of the fitted model would have to fit the effects, or draw the regressors, again.
    is_plain = not (system.endogenous or any(each.effects for each in system.equations))
    if not (is_plain and len(system.levels) == 2):
        kinds = tuple(kind for kind in kinds if kind != "latent")
    if system.is_spatial and not (is_plain or closed_form):
        kinds = ("robust",)
    cov_type = cov_type or kinds[0]
    if cov_type not in kinds:
        raise InputError(f"cov_type must be one of {kinds} here, not {cov_type!r}.")
    if rho_from not in RHO_SOURCES[: 3 if mean_tells_rho(design) else 1] + RHO_SOURCES[-1:]:
        why = (
            "" if mean_tells_rho(design) else " with endogenous= or a fixed correlation, not 'mean'"
        )
        raise InputError(f"rho_from must be one of {RHO_SOURCES}{why}; got {rho_from!r}.")
    # The latent information sums over all rows, so it can have no padded ones.
    problem = problem_for(design, padded_rows=cov_type != "latent")
    is_alone = closed_form and cov_type not in ("robust", "latent")
    if "first" not in memory:
        ahead = cov_type if is_plain and not is_alone else None
        with meanwhile(partial(_rehearse, problem, ahead)):
            memory["first"] = fit_first_stage(
                problem, seed=seed, progress=progress, prior=prior, **sampling
            )
    fit = TwoStep(problem, memory["first"], rho_from)
    if is_alone:
        return fit.probit_alone()
    robust = lambda: fit.inference.covariance("robust", seed).matrix[np.ix_(fit.kept, fit.kept)]  # noqa: E731
    return replace(fit.estimate(cov_type, seed, progress), robust=robust)


def problem_for(design: Design, padded_rows: bool) -> Problem:
    """With the spare columns that `own_means` fills."""
    spare = [0, *(own_means.count(outcome) for outcome in design.system.outcomes)]
    return padded(build_problem(design, count=len(spare)), spare, rows=padded_rows)


def _probes(problem: Problem, rho: float) -> Probes:
    if any(equation.weights is not None for equation in problem.equations):
        return choose_probes(problem.layout, rho, some_links=True)
    return Probes(jax.device_put(np.ones((problem.sides[0].operator.n_sites, 1))), exact=True)


def _rehearse(problem: Problem, cov_type: str | None) -> None:
    """Have stage 2's programs compiled while the chains' are. Any parameters will do for that.

    Those of the covariance are left out if there is no ``cov_type``.
    """
    if problem.design.index.n_rows > LARGE_NETWORK:
        return  # compiling is then a small part of the time, and the zeros would fill the memory
    signs, side = _probes(problem, _USUAL_RHO).signs, problem.sides[0]
    theta = np.append(np.zeros(side.size + side.observation.n_cuts), 0.5)
    first = FirstStage(theta, np.eye(len(theta)), None, Estimate([], theta, theta, ""))

    def calls() -> None:
        seconds = [SecondStage(part, first, signs) for part in by_outcome(problem)]
        regimes = [Regime(second, signs) for second in seconds]
        inference = Inference(problem, first, regimes)
        if cov_type is not None:
            inference.covariance(cov_type, 0)

    precompile(calls)


class TwoStep:
    """Each outcome's stage 2 on a given first stage. One fit gives several kinds of covariance."""

    def __init__(self, problem: Problem, first: FirstStage, rho_from: str) -> None:
        self.problem, self.first, self.parts = problem, first, by_outcome(problem)
        count, outcome, layout = len(self.parts), problem.design.system.outcome, problem.layout
        self.rho_from = rho_from
        self.spatial = outcome is not None and outcome.weights is not None
        for part in self.parts if self.spatial else ():
            seen = 1.0 * part.design.system.observed[layout.order].reshape(-1, layout.layers)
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
            self.seconds = [SecondStage(part, first, probes.signs) for part in self.parts]
            for second in self.seconds:
                second.solve(rho_from)
            thetas = [second.theta for second in self.seconds]
            if not all(np.isfinite(theta.flat).all() for theta in thetas):
                raise InputError(
                    "Stage 2 has no finite solution. Check that the outcome varies, and that the "
                    "selection equation does not predict the indicator perfectly. A fixed "
                    "correlation may also be too near ±1 for these data."
                )
            rho = np.abs([theta.rhos for theta in thetas]).max()
            self.algebra_error = probe_error(layout, probes, rho)
            if self.algebra_error <= findings.LARGE_ALGEBRA_ERROR:
                break
        self.probes = probes

    @cached_property
    def inference(self) -> Inference:
        regimes = [Regime(second, self.probes.signs) for second in self.seconds]
        return Inference(self.problem, self.first, regimes)

    @cached_property
    def kept(self) -> np.ndarray:
        """The places of the labels. Those that need pairs of rows go where no pair shows them."""
        known = self.problem.design.system.parameters
        paired = [
            x in known and known[x].quantity in (*COMPONENTS, "regimes_correlation")
            for x in self.problem.labels
        ]
        return np.flatnonzero(~(np.array(paired) & self.inference.fixed))

    def probit_alone(self) -> Estimate:
        """With one period there is nothing to correct."""
        inference, kept = self.inference, self.kept
        to_user = inference.to_user[:, : len(self.first.theta)]
        cov, labels = to_user @ self.first.cov @ to_user.T, [self.problem.labels[j] for j in kept]
        values, effects = inference.values[kept], self._effects(cov)
        return replace(
            self.first.record,
            labels=labels,
            values=values,
            cov=cov[np.ix_(kept, kept)],
            effects=effects,
        )

    def _effects(self, cov: np.ndarray) -> FittedEffects | None:
        """With their derivatives in the free parameters."""
        problem, inference, first = self.problem, self.inference, self.first.effects
        if not any(each.effects for each in problem.equations):
            return None
        size, k = len(inference.free), len(self.first.theta)
        basis = np.eye(size)
        coefs = [np.vstack([self.first.theta, basis[:, :k]])[:, : problem.sides[0].size]]
        effects = (
            [np.zeros((size + 1, 0))]
            if first is None
            else [np.vstack([first.values, basis[:, :k] @ first.response.T])]
        )
        informations = [sparse.csr_array((0, 0)) if first is None else first.information]
        for regime, places in zip(inference.regimes, inference.places, strict=False):
            if not regime.theta.outcome.size:
                continue
            equations, theta = regime.second.equations, regime.theta
            mine = places[theta.place("outcome") : theta.place("tau")]
            coefs.append(np.vstack([theta.outcome, basis[:, mine]]))
            if (projector := equations.outcome.projector) is None:
                continue
            equations.moving(theta, regime.geometry)
            slopes = -basis[:, places] @ projector.coefficients(regime.linear.mean).T
            effects.append(np.vstack([equations.effects, slopes]))
            weighted = projector.dummies.T * (projector.weight / max(theta.variance, 1e-12))
            informations.append(weighted @ projector.dummies)
        rows = np.append(True, inference.free)
        reported = np.vstack([inference.values, inference.to_user.T])[rows]
        information = sparse.block_diag(informations, format="csr")
        given = np.hstack(effects)[rows], [x[rows] for x in coefs], reported, information
        found = fitted_effects.linearised(
            problem, *given, np.isfinite(np.diag(cov)), self.first.scores is not None
        )
        return found._replace(slopes=np.asarray(found.slopes)[:, self.kept])

    def _findings(self, e: int, details: Details) -> list[SpselWarning]:
        """The warnings of one outcome. What else it shows is added to its ``details``."""
        second = self.seconds[e]
        if self.spatial and second.problem.equations[-1].role.rho not in self.problem.design.fixed:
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
            if sources := [own["rho_from"] for own in by_regime if "rho_from" in own]:
                details["rho_from"] = " and ".join(dict.fromkeys(sources))
        labels, record, kept = self.problem.labels, self.first.record, self.kept
        if projected := [labels[j][1] for j in kept if inference.projected[j]]:
            details["projected"] = projected
        return replace(
            record,
            labels=[labels[j] for j in kept],
            values=inference.values[kept],
            cov=matrix[np.ix_(kept, kept)],
            cov_type=cov_type,
            llf=record.llf if design.system.outcome is None else None,
            effects=self._effects(matrix),
            details=details,
            settings=record.settings | settings,
            alerts=(*record.alerts, *alerts, *findings.algebra_alerts(self.algebra_error)),
        )
