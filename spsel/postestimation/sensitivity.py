"""How a conclusion changes with what the correction takes for granted."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.exceptions import ConvergenceWarning, InputError
from spsel._utils.messages import listing
from spsel._utils.progress import stage
from spsel.checks import identification
from spsel.design import rank
from spsel.design.description import describe
from spsel.design.design import Design
from spsel.design.fixing import position_of
from spsel.design.roles import Label
from spsel.estimators import profiles
from spsel.estimators.estimate import Estimate
from spsel.estimators.methods import BAYES
from spsel.fitting import Request
from spsel.io.frames import as_floats
from spsel.postestimation import intervals, treatment_effects, wald
from spsel.postestimation.likelihood_ratio import profiles_of
from spsel.postestimation.prediction import Predictor

COLUMNS = ["estimate", "std_error", "lower", "upper"]
_GRID = np.linspace(-0.9, 0.9, 19).round(12)
_DRAWS = 400  # for an effect that is not linear in the parameters
_MOST_R_HAT = 1.1


class Curve(NamedTuple):
    table: pd.DataFrame
    own: pd.Series  # the fit's ``value``, and its row
    over: str  # in words
    of: str


def probed(request: Request, terms: Iterable) -> Request:
    """With these terms of selection in each outcome too."""
    design = request.design
    assert design.probing is not None
    wider = design.probing(probed=tuple(terms))
    return request._replace(design=replace(wider, sampling=design.sampling, fixed=design.fixed))


def _offset_in(design: Design, names: list[str]) -> str | None:
    """The outcome's offset that is a multiple of this one column of selection, if any."""
    first = design.system.selection
    outcome = design.system.last
    if len(names) > 1 or names[0] in outcome.names:
        return None
    column = first.regressors[:, first.names.index(names[0])]
    for name in identification.known_slopes(design):
        offset = outcome.regressors[:, outcome.names.index(name)]
        both = np.column_stack([np.ones(len(column)), column, offset])[outcome.seen]
        if np.ptp(both[:, -1]) and not rank.independent(both)[-1]:
            return name
    return None


def overidentification(request: Request, estimate: Estimate) -> list[float] | None:
    """The test that the excluded terms, but for the strongest, have no effect on the outcome.

    A term that the outcome holds at a fixed coefficient is tested for having that effect.
    """
    terms, first = identification.excluded_terms(request.design), request.design.system.selection
    if len(terms) < 2:
        return None
    ratios = dict(zip(estimate.labels, intervals.tests(estimate)["statistic"], strict=True))
    names = {term: [first.names[j] for j in first.recipe.spec.term_indices[term]] for term in terms}
    terms.remove(
        max(terms, key=lambda term: np.nansum([ratios[first.name, x] ** 2 for x in names[term]]))
    )
    offsets = {term: name for term in terms if (name := _offset_in(request.design, names[term]))}
    names |= {term: [name] for term, name in offsets.items()}
    blocks = [outcome.name for outcome in request.design.system.outcomes]
    added = [(block, name) for block in blocks for term in terms for name in names[term]]
    known = identification.known_slopes(request.design)
    others = {label: x for label, x in request.design.fixed.items() if label not in added}
    try:
        freed = request._replace(design=replace(request.design, fixed=others))
        wider = probed(freed, [term for term in terms if term not in offsets])
        found = wider.estimate()
        tested = [label for label in added if label in found.labels]
        test = wald.linear_test(found, tested, [known.get(name, 0.0) for _, name in tested])
    except InputError:
        return [np.nan, np.nan]
    return [test.statistic, test.pvalue]


def curve(
    request: Request,
    estimate: Estimate,
    over: object,
    values: object,
    of: object,
    alpha: float,
    progress: bool | None,
) -> Curve:
    design = request.design
    if not (design.system.outcomes and request.method.corrects):
        raise InputError("sensitivity() needs an outcome and a correction for selection.")
    name, measure, needed = _target(estimate, design, of, alpha)
    own = measure(estimate, design)
    request, labels, start, default, words = _varied(request, estimate, over, abs(own[0]))
    grid = default if values is None else np.atleast_1d(as_floats(values))
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
        raise InputError(f"values must be a list of finite numbers, not {values!r}.")
    grid, rows, failed, more = np.unique(grid), [], [], dict[str, Any](memory={})
    if request.method is BAYES:  # with the correlation held, short chains do
        used = estimate.settings
        more |= {"warmup": max(60, used["warmup"] // 3), "draws": max(140, used["draws"] // 5)}
    profiled = [label for label in needed if label in profiles_of(estimate)]
    requests = [request.holding(dict.fromkeys(labels, value)) for value in grid.tolist()]
    with stage("sensitivity", len(grid), progress) as bar:
        for value, each in zip(grid, requests, strict=True):
            try:
                found = each.estimate(**more)
                if profiled and labels[0][0] != "error":  # the correction is free
                    found = profiles.for_weak_instrument(found, each.design, profiled)
                rows.append(
                    [*measure(found, each.design), np.nan if found.llf is None else found.llf]
                )
                failed += [value] * _has_failed(found)
            except InputError:
                rows.append([np.nan] * 5)
                failed.append(value)
            bar.update(1)
    if failed:
        message = (
            f"The fit failed, or its chains disagree, at {listing(np.round(failed, 4))}. Do not "
            "rely on those rows. Choose values= nearer the fit's own"
            f"{', or fit with more draws' * (request.method is BAYES)}."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    table = pd.DataFrame(rows, pd.Index(grid, name=labels[0][1]), [*COLUMNS, "llf"])
    return Curve(table, pd.Series([start, *own], ["value", *COLUMNS]), words, name)


def _has_failed(found: Estimate) -> bool:
    if found.cov_type == "posterior" and found.diagnostics is not None:
        return not found.diagnostics["r_hat"].max(skipna=False) < _MOST_R_HAT
    return any(isinstance(alert, ConvergenceWarning) for alert in found.alerts)


def _varied(
    request: Request, estimate: Estimate, over: object, size: float
) -> tuple[Request, list[Label], float, np.ndarray, str]:
    """The model and the labels to hold, the fit's own value, a grid, and what that is in words."""
    system, value = request.design.system, dict(zip(estimate.labels, estimate.values, strict=True))
    first, correlations = system.selection, [x.role.error("correlation") for x in system.outcomes]
    for label in correlations:
        if over in (label, label[1]):
            request.holding({label: 0.0})  # which refuses a method that withholds it
            whose = f" in {system.outcomes[correlations.index(label)].name}" * (
                len(correlations) > 1
            )
            return request, [label], float(value[label]), _GRID, f"the errors' correlation{whose}"
    terms = identification.excluded_terms(request.design)
    places = {term: first.recipe.spec.term_indices[term] for term in terms}
    single = {first.names[own[0]]: term for term, own in places.items() if len(own) == 1}
    for name, term in single.items():
        if over in (name, str(term)):
            if offset := _offset_in(request.design, [name]):
                raise InputError(
                    f"The direct effect of {name} is set by {offset}. To vary it, write {name} as "
                    "a plain term of the outcome, and hold its coefficient with fit(fix=...)."
                )
            sigma = value.get(system.last.role.error("sigma"), 1.0)
            reach = abs(value[first.name, name]) * max(sigma, size * (system.kind != "sample")) / 2
            step = float(f"{reach / 9:.1g}")
            labels = [(outcome.name, name) for outcome in system.outcomes]
            start = identification.known_slopes(request.design).get(name, 0.0)
            grid = np.array([float(f"{start + j * step:.6g}") for j in range(-9, 10)])
            return probed(request, [term]), labels, start, grid, f"the direct effect of {name}"
    options = [label[1] for label in correlations] + list(single)
    raise InputError(
        f"over must name a correlation with selection, or an excluded regressor that has one "
        f"column: {listing(options, 12)}. Got {over!r}."
    )


class _Target(NamedTuple):
    """What a curve shows."""

    name: str
    measure: Callable[[Estimate, Design], np.ndarray]  # its estimate, standard error and limits
    labels: list[Label]  # the parameters whose profile may give those limits


def _target(estimate: Estimate, design: Design, of: object, alpha: float) -> _Target:
    system = design.system
    if of is None and system.kind == "sample":
        free = [x for x in estimate.labels if x[0] == system.last.name and x not in design.fixed]
        slopes = [label for label in free if label[1] != "Intercept"]
        of = (slopes or [(system.last.name, "Intercept")])[0]
    parts = ("ATE",) if of is None else of if isinstance(of, tuple) else (of,)
    names_effect = any(isinstance(x, str) and x in treatment_effects.EFFECTS for x in parts)
    if names_effect and of not in estimate.labels:
        return _effect(estimate, design, parts, alpha)
    return _parameter(estimate, design, of, alpha)


def _effect(estimate: Estimate, design: Design, parts: tuple, alpha: float) -> _Target:
    """The last row of the treatment effects whose index has all these parts."""

    def table_of(fitted: Estimate, fitted_design: Design) -> pd.DataFrame:
        predictor = partial(Predictor, fitted, fitted_design, _DRAWS)
        return treatment_effects.average(fitted, fitted_design, predictor, None, alpha)

    table = table_of(estimate, design)
    keys = table.index.to_frame(index=False).astype(str)
    matches = np.all([(keys == str(part)).any(axis=1) for part in parts], axis=0)
    if not matches.any():
        raise InputError(
            f"This model has no {', '.join(map(str, parts))}. Its effects are "
            f"{listing(table.index.tolist(), 12)}."
        )
    place = np.flatnonzero(matches)[-1]
    key = keys.iloc[place]
    effect = "average treatment effect" if key["effect"] == "ATE" else key["effect"]
    name = f"the {effect} of {design.system.indicator}"
    if "contrast" in key:
        name += f" ({key['contrast']})"
    if "category" in key:
        name += f" on the probability of {key['category']}"

    def measure(fitted: Estimate, fitted_design: Design) -> np.ndarray:
        rows = table if fitted is estimate else table_of(fitted, fitted_design)
        return rows[COLUMNS].to_numpy(float)[place]

    return _Target(name, measure, profiles.treatment_labels(design))


def _parameter(estimate: Estimate, design: Design, of: object, alpha: float) -> _Target:
    system = design.system
    is_outcomes = (
        isinstance(of, str)
        and len(system.outcomes) == 1
        and (system.last.name, of) in estimate.labels
    )
    label = (
        (system.last.name, str(of))
        if is_outcomes
        else estimate.labels[position_of(of, estimate.labels)]
    )
    facts = describe(design)

    def parameter(found: Estimate, _: Design) -> np.ndarray:
        j = found.labels.index(label)
        error = intervals.standard_errors(found.cov)[j]
        return np.array([found.values[j], error, *intervals.limits(found, facts, alpha)[j]])

    name = f"the coefficient of {label[1]}" if label[0] in facts.equations else label[1]
    return _Target(name, parameter, [label])


def breakdowns(table: pd.DataFrame, own: pd.Series) -> list[float | None]:
    """Below and above the fit's value, where the interval first reaches 0, by interpolation."""
    if own["lower"] <= 0 <= own["upper"]:
        return [own["value"]] * 2
    end, found = "lower" if own["lower"] > 0 else "upper", list[float | None]()
    known = table[end].dropna()
    for part in (known[known.index < own["value"]][::-1], known[known.index > own["value"]]):
        values, limits = np.append(own["value"], part.index), np.append(own[end], part) / own[end]
        j = int(np.argmax(limits <= 0))
        found.append(float(np.interp(0, limits[[j, j - 1]], values[[j, j - 1]])) if j else None)
    return found
