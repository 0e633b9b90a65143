"""The posterior of a model's equations, by any of the samplers."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import TypedDict, Unpack

import jax
import numpy as np
from jax import Array

from spsel._utils.batching import Task, batched
from spsel._utils.compiling import PyTree
from spsel._utils.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    InputError,
    SpecificationWarning,
    SpselWarning,
)
from spsel.design.design import Design
from spsel.design.dummies import advice_at_edge
from spsel.design.errors import Errors
from spsel.design.roles import Label
from spsel.estimators.checking import of_posterior, with_checks
from spsel.estimators.estimate import Details, Estimate, Settings
from spsel.estimators.padding import padded_posterior
from spsel.mcmc import diagnostics, gibbs, paper
from spsel.mcmc.nuts import Model, nuts_kernel, scalar_sites
from spsel.mcmc.runner import Plan, make_plan, run_chains
from spsel.mcmc.state import State
from spsel.mcmc.thinning import Thinned
from spsel.model.density import ModelData, joint_model
from spsel.model.parameters import DF, PHI, ending
from spsel.model.pointwise import Pointwise, build_pointwise, log_terms
from spsel.model.posterior import build_posterior
from spsel.model.prior_options import ALGORITHMS, JointPrior, choose_prior, wishart_prior
from spsel.model.problem import Problem

PROBIT_PLAN = Plan(chains=4, warmup=100, draws=250, most=10_000)
GIBBS_PLAN = Plan(chains=4, warmup=200, draws=500, most=20_000)
ALGORITHM_PLAN = Plan(chains=4, warmup=1000, draws=2000, most=50_000)
NUTS_PLAN = Plan(chains=4, warmup=500, draws=500, most=4000)


class Sampling(TypedDict, total=False):
    sampler: str
    draws: int
    warmup: int
    chains: int
    log_likelihood: bool


def fit_bayes(
    design: Design,
    *,
    seed: int,
    progress: bool | None,
    prior: object = None,
    algorithm: int | None = None,
    imputation: str = "exact",
    **sampling: Unpack[Sampling],
) -> Estimate:
    own = prior if callable(prior) and not isinstance(prior, type) else None
    asked = sampling.get("sampler")
    sampling["sampler"], algorithm = _choose_sampler(design, asked, algorithm, imputation, own)
    chosen = choose_prior(None if own else prior, algorithm, design.index.is_panel)
    printed = imputation == "marginal"
    estimate = sample(design, chosen, sampling, seed, progress, None, own, algorithm, printed)
    name = "default" if prior is None else getattr(prior, "__name__", repr(prior))
    settings = Settings(algorithm=algorithm, imputation=imputation, prior=name)
    return replace(estimate, settings=estimate.settings | settings)


def sample(
    design: Design,
    prior: JointPrior,
    sampling: Sampling,
    seed: int,
    progress: bool | None,
    count: int | None = None,
    own_model: Model | None = None,
    algorithm: int | None = None,
    as_printed: bool = False,
) -> Estimate:
    """The posterior of the first ``count`` equations."""
    kind = sampling.get("sampler", "gibbs")
    if kind not in ("gibbs", "nuts"):
        raise InputError(f"sampler must be 'gibbs' or 'nuts', not {kind!r}.")
    if not isinstance(keep := sampling.get("log_likelihood", False), bool | np.bool_):
        raise InputError(f"log_likelihood must be True or False, not {keep!r}.")
    default = ALGORITHM_PLAN if algorithm else PROBIT_PLAN if count == 1 else GIBBS_PLAN
    asked = sampling.get("chains", 4), sampling.get("warmup"), sampling.get("draws")
    plan = make_plan(*asked, NUTS_PLAN if kind == "nuts" else default)
    posterior, problem = build_posterior(design, prior, count)
    labels, alerts = list(problem.labels), list[SpselWarning]()
    run = functools.partial(run_chains, plan=plan, seed=seed, progress=progress)
    extra: list[Label] = []
    checked = len(problem.sides) > 1 and not design.system.binary  # a sign shows little of an error
    pointwise = build_pointwise(posterior, problem) if keep else None

    def thinning(terms: Task, shared: PyTree) -> Thinned | None:
        program, place = batched(terms, plan.chains), np.argsort(problem.layout.order)

        def measure(states: PyTree) -> np.ndarray:
            return np.asarray(program(states, shared))[:, place]

        return Thinned(measure, plan.chains, design.index.n_rows) if keep else None

    if kind == "nuts":
        # A fresh object for a user's function, whose globals may have changed since it compiled.
        model = joint_model if own_model is None else functools.partial(own_model)
        rhos = tuple(design.system.parameters[equation.role.rho] for equation in problem.equations)
        data = ModelData(posterior, problem.units, problem.labels, rhos)
        free, added = scalar_sites(model, data)
        init, step, glance, terms = nuts_kernel(model, free, added, plan.warmup)
        thinned = thinning(terms, (data, pointwise))
        (values, diverged), warmup, seen = run(
            init,
            step,
            data,
            monitor=lambda record: record.values,
            glance=glance if checked else None,
            thinned=thinned,
        )
        draws, extra = np.asarray(values), [("extra", name) for name in added]
        if diverged.mean() > 0.002:
            message = (
                f"NUTS diverged in {int(diverged.sum())} of {diverged.size} draws, so they may "
                "miss part of the posterior. Use sampler='gibbs', or a longer warmup."
            )
            alerts.append(ConvergenceWarning(message))
    else:
        if algorithm is None:
            wide, units = padded_posterior(posterior, problem)
            sampler = gibbs.build_sampler(wide, problem)
        else:
            units = problem.units
            wishart = wishart_prior(prior, problem.units.scales[1].response, algorithm)
            sampler = paper.build_sampler(posterior, algorithm, *wishart, as_printed)
        real = np.flatnonzero(np.hstack([scale.real for scale in units.scales]))
        look, thinned = gibbs.glance if checked else None, thinning(_gibbs_terms, (pointwise, real))
        parameters, warmup, seen = run(
            gibbs.init,
            gibbs.step,
            sampler,
            monitor=units.__call__,
            glance=look,
            thinned=thinned,
        )
        draws = np.asarray(units(parameters))

    table = diagnostics.summarize(draws, labels + extra)
    pooled, layout = draws[..., : len(labels)].reshape(-1, len(labels)), problem.layout
    estimate = Estimate(
        labels,
        pooled.mean(0),
        np.cov(pooled.T),
        "posterior",
        draws=draws,
        draw_labels=labels + extra,
        diagnostics=table,
        log_likelihood=None if thinned is None else thinned.values(),
        details=Details(log_det_error=layout.log_det_error) if layout.unit_graph.nnz else {},
        settings=Settings(sampler=kind, chains=plan.chains, warmup=warmup, draws=draws.shape[1]),
        alerts=(*alerts, *diagnostics.check(table), *_findings(pooled, problem, as_printed)),
    )
    if design.system.binary:
        return replace(estimate, details=estimate.details | Details(checks={}))
    if seen is None or not np.isfinite(noise := np.asarray(seen.own_noise)).all():
        return estimate
    noise, locality = noise[:, np.argsort(layout.order)], np.asarray(seen.locality)
    return with_checks(estimate, of_posterior(design, noise, locality))


def with_log_likelihood(
    estimate: Estimate, design: Design, seed: int, progress: bool | None
) -> Estimate:
    """A probit without weights is maximised. To be ranked, it needs a posterior's terms too."""
    if design.sampling.is_weighted:
        raise InputError(
            "log_likelihood=True needs a posterior, in which sample_weights= has no agreed "
            "meaning. Leave one of them out."
        )
    sampled = sample(design, JointPrior(), Sampling(log_likelihood=True), seed, progress, count=1)
    alerts = estimate.alerts + sampled.alerts
    return replace(estimate, log_likelihood=sampled.log_likelihood, alerts=alerts)


def _gibbs_terms(state: State, shared: tuple[Pointwise, Array]) -> Array:
    """Without the state's padding: ``shared`` ends with the places of the real coefficients."""
    (data, real), draw = shared, gibbs.completion(state)
    latent, xi = jax.tree.map(lambda x: x[..., : data.posterior.n_rows], (draw.latent, draw.xi))
    return log_terms(draw._replace(coef=draw.coef[real], latent=latent, xi=xi), data)


def _choose_sampler(
    design: Design,
    sampler: str | None,
    algorithm: int | None,
    imputation: str,
    own_model: Model | None,
) -> tuple[str, int | None]:
    if sampler is None:
        sampler = "gibbs" if own_model is None else "nuts"
    if imputation not in ("exact", "marginal"):
        raise InputError(f"imputation must be 'exact' or 'marginal', not {imputation!r}.")
    whole = isinstance(algorithm, Integral) and not isinstance(algorithm, bool)
    if algorithm is not None and not (whole and algorithm in ALGORITHMS):
        raise InputError(f"algorithm must be one of {ALGORITHMS} or None, not {algorithm!r}.")
    if own_model is not None and sampler == "gibbs":
        raise InputError(
            "A NumPyro model as the prior needs sampler='nuts'. For Gibbs, give a spsel.JointPrior."
        )
    if algorithm is None and imputation == "exact":
        return sampler, None
    option = "imputation='marginal'" if algorithm is None else f"algorithm={algorithm}"
    if sampler == "nuts":
        raise InputError(f"{option} belongs to the Gibbs samplers. Leave it out for NUTS.")
    if design.errors not in (None, Errors()):
        raise InputError(
            f"{option} takes the errors to be ideal. Leave it out to fit {design.errors}."
        )
    others = {
        "a switching regression": design.system.kind == "switching",
        "a binary outcome": design.system.binary,
        "dependence='lag'": any(equation.lag for equation in design.system.equations),
    }
    for other in (name for name, present in others.items() if present):
        raise InputError(
            f"{option} is for the model of Doğan and Taşpınar's paper, and not for {other}. Leave "
            "it out to get the default sampler."
        )
    if design.index.is_panel:
        raise InputError(
            f"{option} is for cross-sections, as in Doğan and Taşpınar's paper, but these data are "
            "a panel. Leave it out to get the default sampler."
        )
    return sampler, int(algorithm or 1)


def _findings(pooled: np.ndarray, problem: Problem, as_printed: bool) -> Iterator[SpselWarning]:
    if as_printed:
        yield SpecificationWarning(
            "imputation='marginal' is the step as Doğan and Taşpınar print it. It does not "
            "sample the posterior: it pulls tau, the selection correlation and rho_outcome "
            "towards zero. Use it only to reproduce their tables."
        )
    sizes = dict(zip(problem.labels, np.quantile(np.abs(pooled), 0.9, axis=0), strict=True))
    for equation in problem.equations:
        if sizes.get(("spatial", name := f"rho_{equation.name}"), 0) * equation.radius > 0.99:
            rho = pooled[:, problem.labels.index(("spatial", name))].mean()
            yield BoundaryWarning(
                f"The posterior of {name} reaches the edge of its range, so normal intervals do "
                f"not describe it. {advice_at_edge(equation, problem.design.system.indicator, rho)}"
            )
    if sizes.get(DF, np.inf) < 2.5:
        yield BoundaryWarning(
            "The posterior of df lies near 2, where the noise has no variance. Then sigma and the "
            "correlation rest on the prior: read tau instead, and look for outliers."
        )
    if sizes.get(PHI, 0) > 0.99:
        yield BoundaryWarning(
            "The posterior of phi comes near ±1, so the errors may not be stationary. Add period "
            "dummies, or model the outcome's change."
        )
    count = len(problem.sides)
    for e, equation in enumerate(problem.equations[1:], 1):
        if sizes.get(("error", name := "correlation" + ending(count, e)), 0) > 0.98:
            cause = (
                "A binary outcome says little of it: add a variable that moves only selection."
                if equation.binary
                else "The outcome itself may decide selection, as in a Tobit model, or the errors "
                "may be far from normal. Check the outcome's transformation."
            )
            name = name if count > 2 else "the correlation"
            yield BoundaryWarning(f"The posterior of {name} comes near ±1. {cause}")
