"""One fit from start to end: its options, its estimator, and the checks that follow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spsel._utils.checks import check_count
from spsel._utils.exceptions import InputError
from spsel.design import fixing, sampling
from spsel.design.design import Design, pools_unit_effects
from spsel.estimators.covariances.jackknife import without_lost_errors
from spsel.estimators.estimate import Estimate, Settings
from spsel.estimators.fitted_effects import hidden_labels
from spsel.estimators.methods import (
    BAYES,
    ML,
    TWOSTEP,
    Method,
    check_options,
    check_support,
    choose_method,
)
from spsel.model.units import labels_of


class Request(NamedTuple):
    """What it takes to fit again. The design holds the clusters, and what is fixed."""

    design: Design
    method: Method
    seed: int
    options: Mapping[str, Any]  # of the estimator

    def holding(self, values: Mapping[Any, float]) -> "Request":
        design = fixing.with_fixed(self.design, values, labels_of(self.design))
        check_support(self.method, design)
        if not self.method.corrects and any(
            x.quantity == "correlation" or (x.equations == (0,) and not fixing.is_offset(design, x))
            for x in design.fixed.values()
        ):
            raise InputError(
                f"method={self.method.name!r} has no selection equation to fix anything of."
            )
        return self._replace(design=design)

    def estimate(self, progress: bool | None = False, **more: Any) -> Estimate:
        """With no checks."""
        found = self.method.fit(
            self.design, seed=self.seed, progress=progress, **{**self.options, **more}
        )
        return without_lost_errors(_as_reported(found, self.design, self.method))


def read_request(design: Design, asked: str | None, seed: int, given: Mapping[str, Any]) -> Request:
    check_count(seed, "seed", 0)
    options = {name: value for name, value in given.items() if value is not None}
    names, cluster, fix = list(options), options.pop("cluster", None), options.pop("fix", {})
    design = fixing.with_fixed(design, fix, labels_of(design))
    method = choose_method(design, asked)
    check_support(method, design)
    # On a network the two-step models the groups, as a posterior does.
    models_groups = method is BAYES or (method is TWOSTEP and design.system.is_spatial)
    if cluster is None and design.groups is not None and not models_groups:
        cluster = design.groups.columns[0]
    if cluster is not None:
        design = with_clusters(design, cluster, method)
        check_support(method, design)
    check_options(method, design, names)
    return Request(design, method, int(seed), options).holding({})


def saved_request(design: Design, method: str, settings: Settings) -> Request:
    """Of a result that knows its options only as they were recorded."""
    if settings.get("prior", "default") != "default":
        raise InputError(
            "This needs the fit's prior, which a saved result does not hold. Fit again."
        )
    given: dict[str, Any] = {"fix": {(b, term): x for b, term, x in settings.get("fix", [])}}
    names = ["cluster", "cov_type", "rho_from", "sampler", "chains", "algorithm", "imputation"]
    given |= {name: value for name, value in settings.items() if name in names}
    return read_request(design, method, settings.get("seed", 0), given)


def with_clusters(design: Design, cluster: object, method: Method) -> Design:
    used = np.ones(design.index.n_rows, bool) if method.corrects else design.system.observed
    found = sampling.read_clusters(design.source.data, cluster, used)
    return replace(design, sampling=replace(design.sampling, clusterings=found))


def fit(request: Request, progress: bool | None) -> Estimate:
    """The estimate with its checks, and the model's own warnings and settings."""
    from spsel.checks import identification, leverage, residual_checks
    from spsel.estimators import posterior, profiles  # slow to load

    design, method, seed, options = request
    pointwise = not design.system.is_spatial and method is TWOSTEP and options.get("log_likelihood")
    if method is not BAYES and not design.system.is_spatial:
        request = request._replace(
            options={k: x for k, x in options.items() if k != "log_likelihood"}
        )
    first_fit = {"may_widen": True} if method is BAYES else {}  # a refit keeps this fit's law
    estimate = request.estimate(progress, **first_fit)
    design = estimate.widened or design
    if method is not BAYES:
        doubts = (
            alert for each in design.sampling.clusterings for alert in sampling.doubt_levels(each)
        )
        fresh = [alert for alert in doubts if str(alert) not in map(str, design.alerts)]
        for clusters in design.sampling.clusterings:
            fresh += sampling.doubt_singletons(clusters, design.system.outcomes)
        estimate = replace(estimate, alerts=(*estimate.alerts, *fresh))
        estimate = residual_checks.checked(estimate, design, method.name)
        estimate = leverage.without_unseen_errors(estimate, design)
    estimate = identification.identified(estimate, design, method)
    if method is ML and identification.is_weak(estimate, design):
        estimate = profiles.for_weak_instrument(estimate, design)
    if pointwise:
        estimate = posterior.with_log_likelihood(estimate, design, seed, progress)
    if design.sampling.clusterings:
        counts = [len(each.labels) for each in design.sampling.clusterings]
        estimate.details["clusters"] = counts if counts[1:] else counts[0]
    settings = Settings(seed=seed) | estimate.settings | _settings(design)
    return replace(estimate, settings=settings, robust=None, profiler=None)


def _settings(design: Design) -> Settings:
    cluster = design.sampling.cluster_option
    found = {
        "means": design.means == "local" and "local",
        "unit_effects": design.unit_effects == "local" and "local",
        "errors": design.errors and repr(design.errors),
        "sample_weights": design.sampling.is_weighted and str(design.sampling.weights_column),
        "cluster": [*map(str, cluster)] if isinstance(cluster, list) else str(cluster),
        "groups": design.groups and design.groups.name,
        "absorbing": design.past.absorbing,
        "family": (option := getattr(design.system.last.observation, "option", None))
        and repr(option),
        "fix": [[*label, each.fixed] for label, each in design.fixed.items()],
    }
    return Settings(**{name: value for name, value in found.items() if value})  # type: ignore[typeddict-item]


def _as_reported(estimate: Estimate, design: Design, method: Method) -> Estimate:
    """Fixed parameters get their values and no covariance, and what is hidden is left out."""
    constants, hidden = fixing.constants(design), hidden_labels(design)
    if method is not BAYES and pools_unit_effects(design):
        hidden += [each.role.error("correlation") for each in design.system.outcomes]
    if not (constants or hidden):
        return estimate
    kept = [j for j, label in enumerate(estimate.labels) if label not in hidden]
    labels = [estimate.labels[j] for j in kept]
    is_free = np.array([label not in constants for label in labels])

    def cut(cov: np.ndarray) -> np.ndarray:
        return np.where(np.outer(is_free, is_free), cov[np.ix_(kept, kept)], 0.0)

    values = np.array([constants.get(estimate.labels[j], estimate.values[j]) for j in kept])
    drawn = [
        j
        for j, x in enumerate(estimate.draw_labels)
        if x not in [*constants, *hidden_labels(design)]
    ]
    effects, robust = estimate.effects, estimate.robust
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
