"""The posterior of a model's equations, by any of the samplers.

The samplers are spsel's own Gibbs sampler, the five algorithms of Doğan and Taşpınar's paper, and
NUTS. The "law" of the errors is an `Errors`. Where the user left it open, a fit "widens" it with
whatever the checks of the errors call for, such as t tails, and samples again.

The *ideal* law is normal, with one variance and no serial correlation. *Imputation* is the draw of
the outcomes that are not seen. A `Completion` is one draw of the parameters together with all
latent values. A *level* is one category of a factor that has fixed effects. The *device* is where
JAX computes. There the rows have another order, and the data are rescaled. *Padding* is rows or
columns of zeros that let similar models share compiled programs. A *label* is a reported
parameter's (block, term), where the block is usually its equation.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, TypedDict, Unpack

import jax
import numpy as np
from jax import Array

from spsel._utils.batching import batched
from spsel._utils.compiling import PyTree
from spsel._utils.exceptions import (
    BoundaryWarning,
    ConvergenceWarning,
    InputError,
    SpecificationWarning,
    SpselWarning,
)
from spsel.bayes import levels
from spsel.bayes.density import ModelData, joint_model
from spsel.bayes.discrepancy import Completion, Discrepancy
from spsel.bayes.indicator_changes import flipped_variance_terms
from spsel.bayes.pointwise import Pointwise, build_pointwise, log_terms
from spsel.bayes.posterior import Posterior, build_posterior
from spsel.bayes.prior_options import ALGORITHMS, JointPrior, choose_prior, wishart_prior
from spsel.bayes.samplers import diagnostics, gibbs, paper
from spsel.bayes.samplers.nuts import Model, nuts_kernel, scalar_sites
from spsel.bayes.samplers.runner import Plan, Run, make_plan, run_chains
from spsel.bayes.samplers.state import ChainState, Sampler
from spsel.bayes.samplers.thinning import Thinned, thinned_draws
from spsel.design import fixing
from spsel.design.design import Design
from spsel.design.dummies import advice_at_edge
from spsel.design.errors import Errors
from spsel.design.parameters import PHI
from spsel.design.roles import Label
from spsel.estimators import error_statistics, fitted_effects, widening
from spsel.estimators.error_findings import FAULTS, Findings, of_posterior, with_checks
from spsel.estimators.estimate import Addition, Details, Estimate, Settings
from spsel.estimators.methods import DEFAULT_CHAINS
from spsel.estimators.padding import padded_posterior
from spsel.model.problem import Problem
from spsel.model.units import Units

PROBIT_PLAN = Plan(DEFAULT_CHAINS, warmup=100, draws=250, most=10_000)
GIBBS_PLAN = Plan(DEFAULT_CHAINS, warmup=200, draws=500, most=20_000)
ALGORITHM_PLAN = Plan(DEFAULT_CHAINS, warmup=1000, draws=2000, most=50_000)
NUTS_PLAN = Plan(DEFAULT_CHAINS, warmup=500, draws=500, most=4000)
_MOST_DIVERGED = 0.002  # the share of NUTS's draws that may diverge without a warning

# Is shown the checks of the errors during a run, and may raise an exception to end the run.
Review = Callable[[Findings], None]


class Sampling(TypedDict, total=False):
    """The user's options for a sampler. One that is left out has its default."""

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
    memory: object = None,
    may_widen: bool = False,
    added: tuple[Addition, ...] = (),
    **sampling: Unpack[Sampling],
) -> Estimate:
    """Sample the posterior of all equations.

    ``prior`` is a `JointPrior`, a name that `choose_prior` knows, or the user's own NumPyro model.
    ``memory`` is ignored: it is there since refits pass it to any method.

    With ``may_widen``, a law of the errors that the user left open is widened as its checks
    require. A refit, as along a sensitivity curve, leaves that off and so keeps its fit's law.
    The widening starts from what an earlier fit's checks have ``added``.
    The paper's algorithms are samplers for the ideal law, so to ask for one is to choose that law.
    """
    own_model = prior if callable(prior) and not isinstance(prior, type) else None
    asked = sampling.get("sampler")
    sampling["sampler"], algorithm = _choose_sampler(
        design, asked, algorithm, imputation, own_model
    )
    as_printed = imputation == "marginal"

    def prior_for(design: Design) -> JointPrior:
        """Return the prior for this model, which is the default one beside a user's own model."""
        spreading = design.has_unit_effects and design.unit_effects == "spread"
        return choose_prior(None if own_model else prior, algorithm, spreading)

    def run(design: Design, review: Review | None = None) -> Estimate:
        """Sample this model once with the fit's options, and show its checks to ``review``."""
        return sample(
            design,
            prior_for(design),
            sampling,
            seed,
            progress,
            pooled=False,
            own_model=own_model,
            algorithm=algorithm,
            as_printed=as_printed,
            review=review,
        )

    def check_support(wider: Design) -> None:
        """Raise an `InputError` if a widened model does not go with this fit's options."""
        prior_for(wider)
        _check_regimes(wider)
        if own_model and wider.unit_effects != design.unit_effects:
            raise InputError("A NumPyro model may name the priors of unit effects that spread.")
        if sampling.get("log_likelihood"):
            flipped_variance_terms(wider)

    _check_regimes(design)
    if may_widen and design.errors is None and algorithm is None:
        estimate = _sample_widening(design, added, run, check_support)
    else:
        estimate = run(design)
    name = "default" if prior is None else getattr(prior, "__name__", repr(prior))
    settings = Settings(algorithm=algorithm, imputation=imputation, prior=name)
    return replace(estimate, settings=estimate.settings | settings)


def _check_regimes(design: Design) -> None:
    """Refuse to fix the correlation between regimes that share the source of their skewness."""
    if design.errors and design.errors.skewed and fixing.held(design, "regimes_correlation"):
        raise InputError(
            "With skewed=True, the correlation between the regimes moves with the skew and cannot "
            "be fixed. Leave out one of the two."
        )


class _TooNarrowError(Exception):
    """The signal that ends a run whose errors have failed a check that a wider law can pass."""

    def __init__(self, wider: widening.Widening) -> None:
        self.wider = wider


def _sample_widening(
    design: Design,
    added: tuple[Addition, ...],
    run: Callable[[Design, Review], Estimate],
    check_support: Callable[[Design], None],
) -> Estimate:
    """Sample, and start again under a wider law for as long as a failed check has a remedy left.

    Each run is checked early and at its end. The last one is the very run that the wider model
    would have had from the start, with the same seed.

    ``run(design, review)`` samples one model. ``check_support`` raises an `InputError` for a wider
    model that the fit's options rule out, which is then not tried.
    """
    current = widening.Widening(widening.widened(design, added) if added else design, added)

    def review(findings: Findings) -> None:
        """End the run with a `_TooNarrowError` if the findings call for a wider law."""
        wider = widening.mended(current, findings, check_support)
        if wider is not current:
            raise _TooNarrowError(wider)

    while True:
        try:
            estimate = run(current.design, review)
            break
        except _TooNarrowError as stopped:
            current = stopped.wider
    if not current.additions:
        return estimate
    return replace(
        estimate,
        widened=current.design,
        details=estimate.details | Details(widened=list(current.additions)),
        alerts=(*widening.period_warnings(current.design), *estimate.alerts),
    )


def sample(
    design: Design,
    prior: JointPrior,
    sampling: Sampling,
    seed: int,
    progress: bool | None,
    pooled: bool = False,
    own_model: Model | None = None,
    algorithm: int | None = None,
    as_printed: bool = False,
    review: Review | None = None,
) -> Estimate:
    """Run one sampler, and return its posterior with its diagnostics, checks and warnings.

    Parameters
    ----------
    pooled : whether to sample the pooled probit of selection alone, and not all equations
    own_model : the user's NumPyro model, which NUTS then runs in place of `joint_model`
    algorithm : the number of one of the paper's algorithms, or None for spsel's own sampler
    as_printed : whether that algorithm imputes as the paper prints it, which is not exact
    review : is shown the checks of the errors after a short run, and again at the end
    """
    kind = sampling.get("sampler", "gibbs")
    if kind not in ("gibbs", "nuts"):
        raise InputError(f"sampler must be 'gibbs' or 'nuts', not {kind!r}.")
    keep_terms = sampling.get("log_likelihood", False)
    if not isinstance(keep_terms, bool | np.bool_):
        raise InputError(f"log_likelihood must be True or False, not {keep_terms!r}.")
    plan = _plan(sampling, kind, algorithm, pooled)
    posterior, problem = build_posterior(design, prior, pooled)
    labels = list(problem.labels)
    alerts: list[SpselWarning] = []
    details = Details()
    shows_errors = design.system.last.observation.shows_errors

    def reviewed(discrepancy: Discrepancy | None) -> Findings | None:
        """Check some draws' errors, if they are finite, and show the findings to ``review``."""
        if discrepancy is None:
            return None
        noise = np.asarray(discrepancy.own_noise)
        if not np.isfinite(noise).all():
            return None
        noise = noise[:, np.argsort(problem.layout.order)]
        findings = of_posterior(design, noise, jax.device_get(discrepancy.scores))
        if review is not None and shows_errors:
            review(findings)
        return findings

    early_review = reviewed if review is not None and shows_errors else None
    run = functools.partial(
        run_chains, plan=plan, seed=seed, progress=progress, review=early_review
    )
    # The watched parameters are those whose chains must converge.
    unwatched = [*fixing.constants(design), *fitted_effects.hidden_labels(design)]
    is_watched = [label not in unwatched for label in labels]
    extra_labels: list[Label] = []  # of the sites that a user's model adds
    is_first_stage = pooled and bool(design.system.outcomes)
    checks_errors = not (is_first_stage or error_statistics.has_moment_checks(design))

    if kind == "nuts":
        # A fresh object for a user's function, whose globals may have changed since it compiled.
        model = joint_model if own_model is None else functools.partial(own_model)
        rhos = tuple(design.system.parameters[equation.role.rho] for equation in problem.equations)
        data = ModelData(posterior, problem.units, problem.labels, rhos)
        free, added = scalar_sites(model, data)
        kernel = nuts_kernel(model, free, added, plan.warmup)
        is_watched = is_watched + [True] * len(added)
        extra_labels = [("extra", name) for name in added]
        kept = _Kept(posterior, problem, plan.chains, bool(keep_terms), kernel.completion, data)
        done: Run[Any] = run(
            kernel.init,
            kernel.step,
            data,
            monitor=lambda record: record.values[..., is_watched],
            inspect=kernel.inspect if checks_errors else None,
            thinned=kept.all,
        )
        draws, diverged = map(np.asarray, done.records)
        if diverged.mean() > _MOST_DIVERGED:
            message = (
                f"NUTS diverged in {int(diverged.sum())} of {diverged.size} draws, so they may "
                "miss part of the posterior. Use sampler='gibbs', or a longer warmup."
            )
            alerts.append(ConvergenceWarning(message))
    else:
        sampler, units = gibbs_sampler(posterior, problem, prior, algorithm, as_printed)
        real_coefs = np.flatnonzero(np.hstack([scale.real for scale in units.scales]))
        real = real_coefs, posterior.sides[0].real
        kept = _Kept(posterior, problem, plan.chains, bool(keep_terms), _unpadded, real)
        done = run(
            gibbs.init,
            gibbs.step,
            sampler,
            monitor=lambda record: units(record)[..., is_watched],
            inspect=gibbs.inspect if checks_errors else None,
            pool=gibbs.pool,
            thinned=kept.all,
        )
        draws = np.asarray(units(done.records))
        details["acceptance"] = _acceptance(sampler, done.state)

    findings = reviewed(done.discrepancies)
    draw_labels = labels + extra_labels
    watched = [label for label, watch in zip(draw_labels, is_watched, strict=True) if watch]
    table = diagnostics.summarize(draws[..., is_watched], watched)
    flat = draws[..., : len(labels)].reshape(-1, len(labels))  # all chains' draws, pooled
    if problem.layout.unit_graph.nnz:
        details["log_det_error"] = problem.layout.log_det_error

    effects = None
    if kept.effects is not None:
        effect_draws = kept.effects.values()  # (chains, some draws, levels)
        chain_starts = draws.shape[1] * np.arange(plan.chains)
        within_chain = thinned_draws(done.warmup, draws.shape[1], effect_draws.shape[1])
        at = np.add.outer(chain_starts, within_chain).ravel()
        effects = fitted_effects.of_draws(problem, effect_draws.reshape(len(at), -1), flat[at], at)

    estimate = Estimate(
        labels,
        flat.mean(0),
        np.atleast_2d(np.cov(flat.T)),
        "posterior",
        draws=np.asarray(draws),
        draw_labels=draw_labels,
        diagnostics=table,
        log_likelihood=None if kept.terms is None else kept.terms.values(),
        effects=effects,
        details=details,
        settings=Settings(
            sampler=kind, chains=plan.chains, warmup=done.warmup, draws=draws.shape[1]
        ),
        alerts=(*alerts, *diagnostics.check(table), *_findings(flat, problem, as_printed)),
    )
    if findings is None:
        return estimate
    return with_checks(estimate, findings, harmful=FAULTS if shows_errors else ())


def _plan(sampling: Sampling, kind: str, algorithm: int | None, pooled: bool) -> Plan:
    """Return the run's lengths: the user's, and for the others this sampler's defaults.

    ``kind`` is "gibbs" or "nuts". ``algorithm`` and ``pooled`` are as in `sample`.
    """
    if kind == "nuts":
        default = NUTS_PLAN
    elif algorithm:
        default = ALGORITHM_PLAN
    elif pooled:
        default = PROBIT_PLAN
    else:
        default = GIBBS_PLAN
    chains = sampling.get("chains", default.chains)
    return make_plan(chains, sampling.get("warmup"), sampling.get("draws"), default)


def gibbs_sampler(
    posterior: Posterior, problem: Problem, prior: JointPrior, algorithm: int | None, printed: bool
) -> tuple[Sampler, Units]:
    """Return a Gibbs sampler, and the units that map its coefficients to the user's.

    It is spsel's own on a padded posterior, or the paper's ``algorithm`` without padding.
    ``printed`` asks for the imputation step as the paper prints it.
    """
    if algorithm is None:
        wide, units = padded_posterior(posterior, problem)
        return gibbs.build_sampler(wide, problem), units
    wishart = wishart_prior(prior, problem.units.scales[1].response, algorithm)
    return paper.build_sampler(posterior, algorithm, *wishart, printed), problem.units


class _Kept:
    """The keepers of what is too large to record at every draw, and is kept at some of them.

    ``complete(state, data)`` turns a chain's state into a `Completion`.

    Attributes
    ----------
    terms : each row's term of the log likelihood, in the design's order, if that was asked for
    effects : each level's fixed effect, in the device's units, if the model has any
    all : those of the two that are not None
    """

    def __init__(
        self,
        posterior: Posterior,
        problem: Problem,
        chains: int,
        keep_terms: bool,
        complete: Callable[..., Completion],
        data: PyTree,
    ) -> None:
        self.terms: Thinned | None = None
        self.effects: Thinned | None = None
        by_row, by_level = (batched(function, chains) for function in _measures(complete))

        if keep_terms:
            shared = data, build_pointwise(posterior, problem)
            to_design_order = np.argsort(problem.layout.order)
            self.terms = Thinned(
                lambda states: np.asarray(by_row(states, shared))[:, to_design_order],
                chains,
                len(to_design_order),
            )

        # For each grouping of each equation: which of the posterior's `Levels` holds it, and where.
        places = [place for of_equation in levels.places(problem) for place in of_equation]
        if places:

            def measure(states: PyTree) -> np.ndarray:
                """Return all fixed effects in each chain's state, as (chains, levels)."""
                effects = jax.device_get(by_level(states, (data, posterior.levels)))
                return np.hstack([effects[holder][:, row] for holder, row in places])

            n_levels = sum(posterior.levels[holder].shape[1] for holder, _ in places)
            self.effects = Thinned(measure, chains, n_levels, float)
        self.all = [keeper for keeper in (self.terms, self.effects) if keeper is not None]


@functools.lru_cache(maxsize=16)
def _measures(complete: Callable[..., Completion]) -> tuple[Callable, Callable]:
    """Return two functions of a chain's state: its rows' log likelihoods, and its effects.

    They are cached, so that a later fit gets the same objects and compiles nothing again.
    """

    def terms(state: PyTree, shared: tuple[PyTree, Pointwise]) -> Array:
        """Return each row's log likelihood. ``shared`` starts with the data for ``complete``."""
        return log_terms(complete(state, shared[0]), shared[1])

    def effects(state: PyTree, shared: tuple[PyTree, tuple[levels.Levels, ...]]) -> list[Array]:
        """Return the full effects of each of the `Levels`, which ``shared`` holds second."""
        draw = complete(state, shared[0])
        return [
            holder.whole(drawn, draw.rho)
            for holder, drawn in zip(shared[1], draw.levels, strict=True)
        ]

    return terms, effects


def _acceptance(sampler: Sampler, state: ChainState) -> dict[str, float]:
    """Return each Gibbs block's rate of acceptance over all chains, by the block's name.

    A block is one update within a step of the sampler.
    """
    cycles = 1 if sampler.cycles is None else int(sampler.cycles)
    turns = np.asarray(state.steps).mean() * cycles
    names = (
        f"{type(block).__name__} {getattr(block, 'equation', '')}".strip()
        for block in sampler.blocks
    )
    rates = np.asarray(state.accepted).mean(0) / turns
    return dict(zip(names, rates.tolist(), strict=True))


def with_log_likelihood(
    estimate: Estimate, design: Design, seed: int, progress: bool | None
) -> Estimate:
    """Return a probit's estimate with its rows' log likelihoods at the draws of a posterior.

    A probit without spatial weights is maximised. To be ranked, it needs those terms too.
    """
    if design.sampling.is_weighted:
        raise InputError(
            "log_likelihood=True needs a posterior, in which sample_weights= has no agreed "
            "meaning. Leave one of them out."
        )
    sampled = sample(
        design, JointPrior(), Sampling(log_likelihood=True), seed, progress, pooled=True
    )
    alerts = estimate.alerts + sampled.alerts
    return replace(estimate, log_likelihood=sampled.log_likelihood, alerts=alerts)


def _unpadded(state: ChainState, real: tuple[Array, Array]) -> Completion:
    """Return a Gibbs state's `Completion`, without the coefficients and rows of padding.

    ``real`` holds the places of the model's own coefficients, and an entry for each of its rows.
    """
    real_coefs, real_rows = real
    draw = gibbs.completion(state)
    latent, xi = jax.tree.map(lambda leaf: leaf[..., : len(real_rows)], (draw.latent, draw.xi))
    return draw._replace(coef=draw.coef[real_coefs], latent=latent, xi=xi)


def _choose_sampler(
    design: Design,
    sampler: str | None,
    algorithm: int | None,
    imputation: str,
    own_model: Model | None,
) -> tuple[str, int | None]:
    """Check the options, and return the sampler's name and the number of the paper's algorithm.

    That number is None for spsel's own samplers, and 1 if only the paper's imputation is asked for.
    """
    if sampler is None:
        sampler = "gibbs" if own_model is None else "nuts"
    if imputation not in ("exact", "marginal"):
        raise InputError(f"imputation must be 'exact' or 'marginal', not {imputation!r}.")
    is_integer = isinstance(algorithm, Integral) and not isinstance(algorithm, bool)
    if algorithm is not None and not (is_integer and algorithm in ALGORITHMS):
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
    _check_is_papers_model(design, option)
    return sampler, int(algorithm or 1)


def _check_is_papers_model(design: Design, option: str) -> None:
    """Refuse an ``option`` from Doğan and Taşpınar's paper for any model other than theirs."""
    if design.errors not in (None, Errors()):
        raise InputError(
            f"{option} takes the errors to be ideal. Leave it out to fit {design.errors}."
        )
    departures = {
        "a switching regression": design.system.kind == "switching",
        design.system.last.observation.noun: not design.system.is_linear,
        "ordered selection": len(design.system.levels) > 2,
        "an endogenous regressor": design.system.endogenous,
        "effects": design.groups or any(equation.effects for equation in design.system.equations),
        "fix= or an offset": design.fixed,
        "dependence='lag'": any(equation.lag for equation in design.system.equations),
    }
    for departure, is_present in departures.items():
        if is_present:
            raise InputError(
                f"{option} is for the model of Doğan and Taşpınar's paper, and not for "
                f"{departure}. Leave it out to get the default sampler."
            )
    if design.index.is_panel:
        raise InputError(
            f"{option} is for cross-sections, as in Doğan and Taşpınar's paper, but these data are "
            "a panel. Leave it out to get the default sampler."
        )


def _findings(pooled: np.ndarray, problem: Problem, as_printed: bool) -> Iterator[SpselWarning]:
    """Yield warnings on the paper's imputation, and on parameters that near an end of their range.

    ``pooled`` is (draws, labels). A free parameter is judged by the 90% quantile of its size.
    """
    if as_printed:
        yield SpecificationWarning(
            "imputation='marginal' is the step as Doğan and Taşpınar print it. It does not "
            "sample the posterior: it pulls tau, the selection correlation and rho_outcome "
            "towards zero. Use it only to reproduce their tables."
        )
    sizes = dict(zip(problem.labels, np.quantile(np.abs(pooled), 0.9, axis=0), strict=True))
    sizes = {label: size for label, size in sizes.items() if label not in problem.design.fixed}
    for equation in problem.equations:
        label = equation.role.rho
        if sizes.get(label, 0) * equation.radius > 0.99:
            rho = pooled[:, problem.labels.index(label)].mean()
            yield BoundaryWarning(
                f"The posterior of {label[1]} reaches the edge of its range, so normal "
                f"intervals do not describe it. {advice_at_edge(equation, rho)}"
            )
    errors = problem.design.errors or Errors()
    yield from errors.law.edge_warnings(sizes)
    if sizes.get(PHI.label, 0) > 0.99:
        yield BoundaryWarning(
            "The posterior of phi comes near ±1, so the errors may not be stationary. Add period "
            "dummies, or model the outcome's change."
        )
    for equation in problem.design.system.outcomes:
        label = equation.role.error("correlation")
        if sizes.get(label, 0) > 0.98:
            if equation.observation.has_scale:
                cause = (
                    "The outcome itself may decide selection, as in a Tobit model, or the errors "
                    "may be far from normal. Check the outcome's transformation."
                )
            else:
                cause = (
                    f"{equation.observation.noun.capitalize()} says little of it: add a variable "
                    "that moves only selection."
                )
            name = label[1] if equation.role.suffix else "the correlation"
            yield BoundaryWarning(f"The posterior of {name} comes near ±1. {cause}")
