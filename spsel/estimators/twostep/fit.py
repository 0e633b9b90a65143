"""The two-step estimator from start to end: stage 1, stage 2, and a covariance.

A probit is the case with no outcome equation, and a switching regression the case with several.
Probes are the few columns from which stage 2 gets the entries of R R', where R = (I - rho W)⁻¹. On
a large network those entries are approximate, and a larger rho needs more probes.

Stage 1 fits selection alone. Stage 2 fits the outcomes and the errors' covariances by moments.
*Weights* are spatial weights. The *algebra* is that computation from probes. *Padding* is rows or
columns of zeros that let similar models share compiled programs.
"""

from dataclasses import replace
from functools import partial
from typing import Unpack

import jax
import numpy as np

from spsel._utils.compiling import meanwhile, precompile
from spsel._utils.exceptions import InputError
from spsel._utils.sizes import LARGE_NETWORK
from spsel.algebra.probes import Probes, choose_probes, probe_error
from spsel.design import small_levels
from spsel.design.design import Design
from spsel.estimators.covariances.base import Covariance
from spsel.estimators.estimate import Details, Estimate, Settings
from spsel.estimators.padding import padded
from spsel.estimators.posterior import Sampling
from spsel.estimators.twostep import findings
from spsel.estimators.twostep.both_stages import BothStages
from spsel.estimators.twostep.covariances import Latent, choose_covariance
from spsel.estimators.twostep.equations import Equations
from spsel.estimators.twostep.first_stage import FirstStage, fit_first_stage, stand_in
from spsel.estimators.twostep.next_term import check_degree
from spsel.estimators.twostep.parameters import Parameters
from spsel.estimators.twostep.reporting import Report
from spsel.estimators.twostep.rho_sources import choose_source
from spsel.estimators.twostep.solving import Solution, solve
from spsel.families.series import LINEAR, Series, series_in
from spsel.model.problem import Problem, build_problem

_USUAL_RHO = 0.75  # probes are chosen before the outcome's rho is known


def fit_twostep(
    design: Design,
    *,
    seed: int,
    progress: bool | None,
    cov_type: str | None = None,
    rho_from: str = "auto",
    degree: int = LINEAR.degree,
    basis: str = LINEAR.basis,
    prior: object = None,
    memory: dict | None = None,
    **sampling: Unpack[Sampling],
) -> Estimate:
    """Fit a design by the two-step, and return its estimate.

    ``prior`` and ``sampling`` apply to a first stage that is sampled. ``rho_from`` chooses the
    moments that identify the outcome's rho. ``degree`` and ``basis`` choose the correction's terms.
    Fits that share a ``memory`` share their first stage.
    """
    memory = {} if memory is None else memory
    series = series_in({"degree": degree, "basis": basis})
    if not design.system.is_spatial:
        design = small_levels.integrating(design, 1)
    covariance = choose_covariance(design, cov_type)
    if isinstance(covariance, Latent) and not series.is_linear:
        raise InputError(f"The paper's cov_type='latent' has no {series}. Leave cov_type out.")
    design = small_levels.keeping_levels_together(design)
    choose_source(design, rho_from)  # a wrong one is refused before anything is sampled

    # The latent information sums over all rows, so it can have no padded ones.
    problem = problem_for(design, padded_rows=not isinstance(covariance, Latent))
    _check_neighbours(problem)

    if "first" not in memory:
        with meanwhile(partial(_rehearse, problem, rho_from, covariance, series)):
            memory["first"] = fit_first_stage(
                problem, seed=seed, progress=progress, prior=prior, **sampling
            )
    return TwoStep(problem, memory["first"], rho_from, seed, progress, series).estimate(covariance)


def problem_for(design: Design, padded_rows: bool = True) -> Problem:
    """Return the padded problem of the selection equation and the outcomes.

    An endogenous regressor's equation is left out, since it only lends its instruments.

    Without ``padded_rows`` no rows are added.
    """
    return padded(build_problem(design, count=design.system.first_endogenous), rows=padded_rows)


def _check_neighbours(problem: Problem) -> None:
    """Refuse an outcome with weights if no two neighbours both have it observed."""
    layout = problem.layout
    outcomes = problem.outcomes
    for e, outcome in zip(problem.outcome_places, outcomes, strict=True):
        seen = 1.0 * outcome.seen[layout.order].reshape(-1, layout.layers)
        if outcome.weights is not None and not (seen * (layout.matrices[e] @ seen)).any():
            where = " in one of the regimes" if len(outcomes) > 1 else ""
            raise InputError(
                f"No two neighbours both have an observed outcome{where}, so the outcome's "
                "spatial correlation cannot be estimated. Use weights with more links, or fit "
                "without weights."
            )


def _probes(problem: Problem, rho: float, series: Series) -> Probes:
    """Return probes that are accurate at ``rho``; without a network, one column of ones.

    A ``series`` with higher terms needs single entries of R, and not only those of R R'.
    """
    if any(equation.weights is not None for equation in problem.equations):
        some_links = problem.design.groups is None and series.is_linear
        return choose_probes(problem.layout, rho, some_links)
    return Probes(jax.device_put(np.ones((problem.sides[0].operator.n_sites, 1))), exact=True)


def _rehearse(problem: Problem, rho_from: str, covariance: Covariance, series: Series) -> None:
    """Have stage 2's programs compiled while those of the first stage's chains are.

    Compiling needs only the shapes, so stage 2 is run through with arbitrary parameters.
    """
    if problem.design.index.n_rows > LARGE_NETWORK:
        return  # compiling is then a small part of the time, and the zeros would fill the memory
    if problem.equations[0].effects.integrated is not None:
        return  # no chains run meanwhile

    start = Parameters.start(problem, series.degree)
    selection = start.selection._replace(rho=_USUAL_RHO)
    source = choose_source(problem.design, rho_from)
    signs = _probes(problem, _USUAL_RHO, series).signs

    def calls() -> None:
        """Run stage 2's covariance on a made-up solution, which calls each of its programs."""
        equations = Equations(problem, stand_in(problem, selection), signs, source, series)
        solution = Solution(start._replace(selection=selection), frozenset(), ())
        covariance.of(BothStages(equations, solution, 0))

    precompile(calls)


class TwoStep:
    """Stage 2, solved on a given first stage. One solution gives several kinds of covariance.

    If the probes turn out too few for the estimated rho, stage 2 is solved again with more.
    """

    def __init__(
        self,
        problem: Problem,
        first: FirstStage,
        rho_from: str = "auto",
        seed: int = 0,
        progress: bool | None = False,
        series: Series = LINEAR,
    ) -> None:
        self.problem = problem
        self._rho_from = rho_from
        source = choose_source(problem.design, rho_from)
        self._probes = _probes(problem, max(abs(first.selection.rho), _USUAL_RHO), series)

        while True:
            equations = Equations(problem, first, self._probes.signs, source, series)
            if series.degree > 1:
                check_degree(equations)
            self.solution = solve(equations)
            parameters = self.solution.parameters
            if not np.isfinite(parameters.flat()).all():
                raise InputError(
                    "Stage 2 has no finite solution. Check that the outcome varies, and that the "
                    "selection equation does not predict the indicator perfectly. A fixed "
                    "correlation may also be too near ±1 for these data."
                )

            rhos = [rho for regime in parameters.regimes for rho in (regime.rho, regime.rho_errors)]
            largest_rho = np.abs([parameters.selection.rho, *rhos]).max()
            self._algebra_error = probe_error(problem.layout, self._probes, largest_rho)
            if self._algebra_error <= findings.LARGE_ALGEBRA_ERROR:
                break
            better_probes = _probes(problem, largest_rho, series)
            if better_probes.signs.shape[1] <= self._probes.signs.shape[1]:
                break
            self._probes = better_probes

        self.stages = BothStages(equations, self.solution, seed, progress)
        self._report = Report(self.stages, self.solution.searches)

    def estimate(self, covariance: Covariance) -> Estimate:
        """Return the estimate with this covariance, and a record of the algebra's accuracy."""
        design, layout, *_ = self.problem
        estimate = self._report.estimate(covariance)
        details = Details()
        if layout.unit_graph.nnz:
            details["algebra"] = "exact" if self._probes.exact else "approximate"
            details["algebra_error"] = self._algebra_error
            details["log_det_error"] = layout.log_det_error
        settings = Settings()
        if any(outcome.weights is not None for outcome in design.system.outcomes):
            settings["rho_from"] = self._rho_from
        return replace(
            estimate,
            details=estimate.details | details,
            settings=estimate.settings | settings,
            alerts=(*estimate.alerts, *findings.algebra_alerts(self._algebra_error)),
        )
