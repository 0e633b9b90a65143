"""One fit from start to end: its options, its estimator, and the checks that follow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spsel._utils.checks import check_count
from spsel._utils.exceptions import InputError, SpselWarning
from spsel._utils.messages import p_text
from spsel.design import fixing, sampling
from spsel.design.design import Design, pools_unit_effects
from spsel.estimators.covariances.jackknife import without_lost_errors
from spsel.estimators.estimate import Addition, Estimate, Settings
from spsel.estimators.fitted_effects import hidden_labels
from spsel.estimators.methods import (
    BAYES,
    DEFAULT_CHAINS,
    ML,
    TWOSTEP,
    UNPOOLED,
    Method,
    check_options,
    check_support,
    choose_method,
    passed_over,
    refusal_of,
)
from spsel.families.series import series_in
from spsel.model.units import labels_of


class Request(NamedTuple):
    """What it takes to fit again. The design holds the clusters, and what is fixed."""

    design: Design
    method: Method
    seed: int
    options: Mapping[str, Any]  # of the estimator

    @property
    def sampled_rows(self) -> int:
        """The rows times the chains that the fit samples, which is 0 if it has no sampler."""
        is_linked = self.design.system.sole_selection.weights is not None
        if not (self.method is BAYES or (self.method is TWOSTEP and is_linked)):
            return 0
        chains = self.options.get("chains", DEFAULT_CHAINS)
        check_count(chains, "chains", 1)
        return self.design.index.n_rows * chains

    def holding(self, values: Mapping[Any, float]) -> "Request":
        """Return this request with more parameters fixed, by the names that ``fix=`` takes."""
        design = fixing.with_fixed(self.design, values, labels_of(self.design))
        check_support(self.method, design)
        if refusal := refusal_of(series_in(self.options), design):
            raise InputError(refusal)
        if not self.method.corrects and _fixes_selection(design):
            raise InputError(
                f"method={self.method.name!r} has no selection equation to fix anything of."
            )
        return self._replace(design=design)

    def estimate(self, progress: bool | None = False, **more: Any) -> Estimate:
        """Run the estimator, with any ``more`` options, and without the checks that `fit` adds."""
        options = {**self.options, **more}
        estimate = self.method.fit(self.design, seed=self.seed, progress=progress, **options)
        return without_lost_errors(_as_reported(estimate, self.design, self.method))


def _fixes_selection(design: Design) -> bool:
    """Whether ``fix=`` holds a correlation, or a parameter of the selection equation alone."""
    return any(
        parameter.quantity == "correlation"
        or (parameter.equations == (0,) and not fixing.is_offset(design, parameter))
        for parameter in design.fixed.values()
    )


def read_request(design: Design, asked: str | None, seed: int, given: Mapping[str, Any]) -> Request:
    """Check the arguments of a model's ``fit``, and choose its method.

    ``asked`` is the method's name, or None for the default. ``given`` holds the other options, and
    one that is None counts as left out.
    """
    check_count(seed, "seed", 0)
    options = {name: value for name, value in given.items() if value is not None}
    if options.get("by_period") is False:
        del options["by_period"]
    names = list(options)
    cluster = options.pop("cluster", None)
    fix = options.pop("fix", {})
    design = fixing.with_fixed(design, fix, labels_of(design))
    method = choose_method(design, asked, options)
    names = [name for name in names if name not in passed_over(method, asked, names)]
    options = {name: options[name] for name in options if name in names}
    check_support(method, design)

    # On a network the two-step models the groups, as a posterior does.
    models_groups = method in (BAYES, UNPOOLED) or (method is TWOSTEP and design.system.is_spatial)
    if cluster is None and design.groups is not None and not models_groups:
        cluster = design.groups.columns[0]
    if cluster is not None:
        design = with_clusters(design, cluster, method)
        check_support(method, design)
    check_options(method, design, names)
    return Request(design, method, int(seed), options).holding({})


def in_place_of_default(
    design: Design, request: Request, estimate: Estimate, given: Mapping[str, Any]
) -> Request | None:
    """Return the request that must replace a default fit, or None if its ``estimate`` can stand.

    Serially correlated errors bias the likelihood with random effects, so the posterior with AR(1)
    errors takes over. A model that it cannot fit is refused. ``design`` and ``given`` are what
    `read_request` got.
    """
    from spsel.estimators import error_findings, widening  # slow to load

    check = estimate.details.get("checks", {}).get("serial")
    if request.method is not UNPOOLED or not (check and check["p_value"] < error_findings.LEVEL):
        return None
    added = (Addition(check="serial", p_value=check["p_value"]),)
    try:
        widening.widened(design, added)
        posterior = read_request(design, BAYES.name, request.seed, given)
    except InputError as error:
        way_out = f"A posterior would allow for that, but it is ruled out here. {error}"
        if error_findings.Findings(design, {}, np.zeros(0)).has_lagged_outcome:
            way_out = "Add a further lag of the outcome, and a lag of each of its regressors."
        raise InputError(
            f"The outcome's errors are serially correlated ({p_text(check['p_value'])}), which "
            f"biases the likelihood of a dynamic or absorbing model. {way_out} To see the "
            "likelihood's estimates all the same, use fit('ml')."
        ) from None
    return posterior._replace(options={**posterior.options, "added": added})


def saved_request(design: Design, method: str, settings: Settings) -> Request:
    """Rebuild the request of a saved result, which knows its options only by its ``settings``."""
    if settings.get("prior", "default") != "default":
        raise InputError(
            "This needs the fit's prior, which a saved result does not hold. Fit again."
        )
    fix = {(block, term): value for block, term, value in settings.get("fix", [])}
    options: dict[str, Any] = {"fix": fix}
    names = ["cluster", "cov_type", "rho_from", "sampler", "chains", "algorithm", "imputation"]
    names += ["by_period", "pooled", "degree", "basis"]
    options |= {name: value for name, value in settings.items() if name in names}
    return read_request(design, method, settings.get("seed", 0), options)


def with_clusters(design: Design, cluster: object, method: Method) -> Design:
    """Return the design with the clusters that ``cluster=`` names, on the method's rows."""
    used = design.in_subset if method.corrects else design.system.observed
    clusterings = sampling.read_clusters(design.source.data, cluster, used)
    return replace(design, sampling=replace(design.sampling, clusterings=clusterings))


def fit(request: Request, progress: bool | None) -> Estimate:
    """Run the estimator and then every check, and record the settings that were in force."""
    from spsel.checks import identification, leverage, normality, residual_checks
    from spsel.estimators import posterior, profiles  # slow to load

    design, method, seed, options = request
    pointwise = not design.system.is_spatial and method is TWOSTEP and options.get("log_likelihood")
    if method is not BAYES and not design.system.is_spatial:
        request = request._replace(
            options={name: value for name, value in options.items() if name != "log_likelihood"}
        )
    first_fit = {"may_widen": True} if method is BAYES else {}  # a refit keeps this fit's law
    estimate = request.estimate(progress, **first_fit)
    design = estimate.widened or design
    if method is not BAYES:
        estimate = replace(estimate, alerts=(*estimate.alerts, *_cluster_alerts(design)))
        estimate = residual_checks.with_residual_checks(estimate, design, method.name)
        estimate = normality.with_normality(estimate, design)
        estimate = leverage.without_unseen_errors(estimate, design)
    elif not design.system.last.observation.shows_errors:
        estimate = residual_checks.with_moment_checks(estimate, design)
    estimate = identification.with_identification(estimate, design, method)
    if method.name == ML.name and identification.is_weak(estimate, design):
        estimate = profiles.for_weak_instrument(estimate, design)
    if pointwise:
        estimate = posterior.with_log_likelihood(estimate, design, seed, progress)
    if design.sampling.clusterings:
        counts = [len(clusters.labels) for clusters in design.sampling.clusterings]
        estimate.details["clusters"] = counts if len(counts) > 1 else counts[0]
    settings = Settings(seed=seed) | estimate.settings | _settings(design)
    return replace(estimate, settings=settings, robust=None, profiler=None, draw_effects=None)


def _cluster_alerts(design: Design) -> list[SpselWarning]:
    """Return the warnings about the clusters' labels that the model has not given already."""
    clusterings = design.sampling.clusterings
    alerts: list[SpselWarning] = [
        alert
        for clusters in clusterings
        for alert in sampling.doubt_levels(clusters)
        if str(alert) not in map(str, design.alerts)
    ]
    for clusters in clusterings:
        alerts += sampling.doubt_singletons(clusters, design.system.outcomes)
    return alerts


def _settings(design: Design) -> Settings:
    """Return the model's options that differ from their defaults, as JSON values."""
    family = getattr(design.system.last.observation, "option", None)
    cluster = design.sampling.cluster_option
    entries = {
        "means": design.means == "local" and "local",
        "unit_effects": design.unit_effects == "local" and "local",
        "errors": design.errors and repr(design.errors),
        "sample_weights": design.sampling.is_weighted and str(design.sampling.weights_column),
        "cluster": [*map(str, cluster)] if isinstance(cluster, list) else str(cluster),
        "groups": design.groups and design.groups.name,
        "subset": design.subset,
        "unspread": [equation.name for equation in design.system.unspread],
        "absorbing": design.past.absorbing,
        "family": family and repr(family),
        "fix": [[*label, parameter.fixed] for label, parameter in design.fixed.items()],
    }
    return Settings(**{name: value for name, value in entries.items() if value})  # type: ignore[typeddict-item]


def _as_reported(estimate: Estimate, design: Design, method: Method) -> Estimate:
    """Give fixed parameters their values and no variance, and drop those that users never see."""
    constants = fixing.constants(design)
    hidden = hidden_labels(design)
    if method is not BAYES and pools_unit_effects(design):
        hidden += [outcome.role.error("correlation") for outcome in design.system.outcomes]
    if not (constants or hidden):
        return estimate
    kept = [j for j, label in enumerate(estimate.labels) if label not in hidden]
    labels = [estimate.labels[j] for j in kept]
    is_free = np.array([label not in constants for label in labels])

    def cut(cov: np.ndarray) -> np.ndarray:
        return np.where(np.outer(is_free, is_free), cov[np.ix_(kept, kept)], 0.0)

    values = np.array([constants.get(estimate.labels[j], estimate.values[j]) for j in kept])
    not_drawn = [*constants, *hidden_labels(design)]
    drawn = [j for j, label in enumerate(estimate.draw_labels) if label not in not_drawn]
    effects = estimate.effects
    robust = estimate.robust
    if effects is not None:
        effects = effects.for_labels(kept)
    return replace(
        estimate,
        labels=labels,
        values=values,
        cov=cut(estimate.cov),
        draws=None if estimate.draws is None else estimate.draws[..., drawn],
        draw_labels=[estimate.draw_labels[j] for j in drawn],
        effects=effects,
        robust=robust and (lambda: cut(robust())),
    )
