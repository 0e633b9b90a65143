"""How a conclusion changes with what the correction for selection takes for granted.

A curve fits the model again along a grid of values of one assumption: the errors' correlation, or
the direct effect on the outcome of an excluded regressor, which is one that only selection has. To
probe such a term is to add it to the outcomes. An offset is a term of the outcome whose coefficient
is held at a known value.

A `Request` is all that it takes to fit again: the model and its data (``design``), the method and
its options. A *label* is a parameter's block and term. A *profile* is a table of one parameter's
likelihood ratio statistic, which gives its interval where the excluded regressors are weak.
Intervals have the level ``1 - alpha``. The ATE is the average treatment effect.
"""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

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
_GRID = np.linspace(-0.9, 0.9, 19).round(12)  # the default values of a correlation
_DRAWS = 400  # for an effect that is not linear in the parameters
_MOST_R_HAT = 1.1  # from which a posterior on the grid counts as failed


class Curve(NamedTuple):
    """An estimate and its interval, at each value of one assumption."""

    table: pd.DataFrame  # by value, the `COLUMNS` and ``llf``
    original: pd.Series  # the original fit's ``value`` of the assumption, and its `COLUMNS`
    over: str  # the assumption, in words
    of: str  # what is estimated, in words


def probed(request: Request, terms: Iterable) -> Request:
    """Return the request with these terms of selection added to each outcome."""
    design = request.design
    assert design.probing is not None
    wider = design.probing(probed=tuple(terms))
    return request._replace(design=replace(wider, sampling=design.sampling, fixed=design.fixed))


def _offset_in(design: Design, names: list[str]) -> str | None:
    """Return the name of an offset that is a multiple of a term of selection, or None.

    ``names`` are that term's columns. It must have only one, which the outcome does not have by
    that name. The two may also differ by a constant.
    """
    selection = design.system.sole_selection
    outcome = design.system.last
    if len(names) > 1 or names[0] in outcome.names:
        return None
    column = selection.regressors[:, selection.names.index(names[0])]
    for name in identification.known_slopes(design):
        offset = outcome.regressors[:, outcome.names.index(name)]
        with_offset_last = np.column_stack([np.ones(len(column)), column, offset])[outcome.seen]
        if np.ptp(with_offset_last[:, -1]) and not rank.independent(with_offset_last)[-1]:
            return name
    return None


def overidentification(request: Request, estimate: Estimate) -> list[float] | None:
    """Test that the excluded terms, but for the strongest, have no effect on the outcome.

    It fits the model again with those terms in the outcomes, and returns the statistic and its
    p-value. They are NaN if that fit or its test is refused. With fewer than two excluded terms
    there is no test, and it returns None. A term that the outcome holds at a fixed coefficient is
    tested for having that effect.
    """
    design = request.design
    terms = identification.excluded_terms(design)
    selection = design.system.sole_selection
    if len(terms) < 2:
        return None

    ratios = dict(zip(estimate.labels, intervals.tests(estimate)["statistic"], strict=True))
    names = {
        term: [selection.names[j] for j in selection.recipe.spec.term_indices[term]]
        for term in terms
    }

    def strength(term: Term) -> float:
        """Return the sum of the squared test statistics of a term's coefficients in selection."""
        by_name = (estimate.in_each_period((selection.name, name)) for name in names[term])
        return np.nansum([ratios.get(label, 0.0) ** 2 for labels in by_name for label in labels])

    terms.remove(max(terms, key=strength))

    # A term that an offset stands for is not added. That offset's coefficient is freed instead.
    offsets = {}
    for term in terms:
        offset = _offset_in(design, names[term])
        if offset:
            offsets[term] = offset
    names |= {term: [name] for term, name in offsets.items()}
    blocks = [outcome.name for outcome in design.system.outcomes]
    added = [(block, name) for block in blocks for term in terms for name in names[term]]
    known = identification.known_slopes(design)
    still_fixed = {label: held for label, held in design.fixed.items() if label not in added}

    try:
        freed = request._replace(design=replace(design, fixed=still_fixed))
        wider = probed(freed, [term for term in terms if term not in offsets])
        refit = wider.estimate()
        tested = [label for label in added if label in refit.labels]
        test = wald.linear_test(refit, tested, [known.get(name, 0.0) for _, name in tested])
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
    """Fit the model again at each of the ``values`` of the assumption that ``over`` names.

    ``request`` is how the original ``estimate`` was made, and ``of`` names the parameter or the
    treatment effect to follow. A value at which the fit is refused has a row of NaN. A warning
    lists those values, and the ones at which the fit did not converge.
    """
    design = request.design
    if not (design.system.outcomes and request.method.corrects):
        raise InputError("sensitivity() needs an outcome and a correction for selection.")
    target = _target(estimate, design, of, alpha)
    original = target.measure(estimate, design)
    request, labels, start, default_grid, words = _varied(request, estimate, over, abs(original[0]))
    varied_block, varied_term = labels[0]

    grid = default_grid if values is None else np.atleast_1d(as_floats(values))
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
        raise InputError(f"values must be a list of finite numbers, not {values!r}.")
    grid = np.unique(grid)

    options: dict[str, Any] = {"memory": {}}  # by which ML starts from the last fit's peaks
    if request.method is BAYES:  # with the correlation held, short chains do
        settings = estimate.settings
        options["warmup"] = max(60, settings["warmup"] // 3)
        options["draws"] = max(140, settings["draws"] // 5)
    profiled = [label for label in target.labels if label in profiles_of(estimate)]
    requests = [request.holding(dict.fromkeys(labels, value)) for value in grid.tolist()]

    rows = []
    failed = []
    with stage("sensitivity", len(grid), progress) as bar:
        for value, at_value in zip(grid, requests, strict=True):
            try:
                refit = at_value.estimate(**options)
                if profiled and varied_block != "error":  # the correction is free
                    refit = profiles.for_weak_instrument(refit, at_value.design, profiled)
                llf = np.nan if refit.llf is None else refit.llf
                rows.append([*target.measure(refit, at_value.design), llf])
                if _has_failed(refit):
                    failed.append(value)
            except InputError:
                rows.append([np.nan] * (len(COLUMNS) + 1))
                failed.append(value)
            bar.update(1)

    if failed:
        or_more_draws = ", or fit with more draws" if request.method is BAYES else ""
        message = (
            f"The fit failed, or its chains disagree, at {listing(np.round(failed, 4))}. Do not "
            f"rely on those rows. Choose values= nearer the fit's own{or_more_draws}."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    table = pd.DataFrame(rows, pd.Index(grid, name=varied_term), [*COLUMNS, "llf"])
    return Curve(table, pd.Series([start, *original], ["value", *COLUMNS]), words, target.name)


def _has_failed(refit: Estimate) -> bool:
    """Return whether a posterior's chains disagree, or another kind of fit did not converge."""
    if refit.cov_type == "posterior" and refit.diagnostics is not None:
        return not refit.diagnostics["r_hat"].max(skipna=False) < _MOST_R_HAT
    return any(isinstance(alert, ConvergenceWarning) for alert in refit.alerts)


def _varied(
    request: Request, estimate: Estimate, over: object, size: float
) -> tuple[Request, list[Label], float, np.ndarray, str]:
    """Work out how to vary the assumption that ``over`` names.

    It returns the request to fit, the labels to hold at each value, the value in the original fit,
    a default grid, and the assumption in words. ``size`` is the absolute value of the estimate that
    the curve follows, which may widen the grid of a direct effect.
    """
    system = request.design.system
    selection = system.sole_selection
    value_of = dict(zip(estimate.labels, estimate.values, strict=True))

    correlations = [outcome.role.error("correlation") for outcome in system.outcomes]
    for outcome, label in zip(system.outcomes, correlations, strict=True):
        if over in (label, label[1]):
            request.holding({label: 0.0})  # which refuses a method that withholds it
            whose = f" in {outcome.name}" if len(correlations) > 1 else ""
            words = f"the errors' correlation{whose}"
            return request, [label], float(value_of[label]), _GRID, words

    terms = identification.excluded_terms(request.design)
    places_of = {term: selection.recipe.spec.term_indices[term] for term in terms}
    # The excluded terms that have one column, by that column's name.
    single = {
        selection.names[places[0]]: term for term, places in places_of.items() if len(places) == 1
    }
    for name, term in single.items():
        if over in (name, str(term)):
            offset = _offset_in(request.design, [name])
            if offset:
                raise InputError(
                    f"The direct effect of {name} is set by {offset}. To vary it, write {name} as "
                    "a plain term of the outcome, and hold its coefficient with fit(fix=...)."
                )
            sigma = value_of.get(system.last.role.error("sigma"), 1.0)
            if estimate.periods:  # such a fit has no sigma
                sigma = system.response[system.observed].std()
            outcome_scale = sigma if system.kind == "sample" else max(sigma, size)
            in_selection = estimate.in_each_period((selection.name, name))
            slope = np.median([value_of[label] for label in in_selection if label in value_of])
            reach = abs(slope) * outcome_scale / 2
            start = identification.known_slopes(request.design).get(name, 0.0)
            grid = _round_grid(start, reach)
            labels = [(outcome.name, name) for outcome in system.outcomes]
            return probed(request, [term]), labels, start, grid, f"the direct effect of {name}"

    options = [label[1] for label in correlations] + list(single)
    raise InputError(
        f"over must name a correlation with selection, or an excluded regressor that has one "
        f"column: {listing(options, 12)}. Got {over!r}."
    )


def _round_grid(centre: float, reach: float) -> np.ndarray:
    """Return 19 values within about ``reach`` of the centre, with a step of one digit."""
    step = float(f"{reach / 9:.1g}")
    return np.array([float(f"{centre + j * step:.6g}") for j in range(-9, 10)])


class _Target(NamedTuple):
    """The parameter or the treatment effect that a curve follows."""

    name: str  # in words
    measure: Callable[[Estimate, Design], np.ndarray]  # its estimate, standard error and limits
    labels: list[Label]  # the parameters whose profile may give those limits


def _target(estimate: Estimate, design: Design, of: object, alpha: float) -> _Target:
    """Return what ``of`` names: a treatment effect or a parameter.

    The default is the ATE, or under sample selection the outcome's first free slope.
    """
    system = design.system
    if of is None and system.kind == "sample":
        slopes = [
            (block, term)
            for block, term in estimate.labels
            if block == system.last.name
            and (block, term) not in design.fixed
            and term != "Intercept"
        ]
        of = slopes[0] if slopes else (system.last.name, "Intercept")

    parts: tuple
    if of is None:
        parts = ("ATE",)
    elif isinstance(of, tuple):
        parts = of
    else:
        parts = (of,)
    names_effect = any(
        isinstance(part, str) and part in treatment_effects.EFFECTS for part in parts
    )
    if names_effect and of not in estimate.labels:
        return _effect(estimate, design, parts, alpha)
    return _parameter(estimate, design, of, alpha)


def _effect(estimate: Estimate, design: Design, parts: tuple, alpha: float) -> _Target:
    """Return as a target the last of the treatment effects whose index has all these ``parts``.

    ``parts`` are values in the index of the table of effects, such as ``("2 vs 0", "ATT")``.
    """

    def table_of(fitted: Estimate, fitted_design: Design) -> pd.DataFrame:
        """Return a fit's table of average treatment effects."""
        predictor = cache(partial(Predictor, fitted, fitted_design, _DRAWS))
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
        """Return the chosen effect's `COLUMNS` in this fit."""
        rows = table if fitted is estimate else table_of(fitted, fitted_design)
        return rows[COLUMNS].to_numpy(float)[place]

    return _Target(name, measure, profiles.treatment_labels(design))


def _parameter(estimate: Estimate, design: Design, of: object, alpha: float) -> _Target:
    """Return as a target the parameter ``of``. A bare term means the outcome's, if it has one."""
    system = design.system
    is_term_of_outcome = (
        isinstance(of, str)
        and len(system.outcomes) == 1
        and (system.last.name, of) in estimate.labels
    )
    if is_term_of_outcome:
        label = (system.last.name, str(of))
    else:
        label = estimate.labels[position_of(of, estimate.labels)]
    facts = describe(design)

    def measure(fitted: Estimate, _: Design) -> np.ndarray:
        """Return the parameter's `COLUMNS` in this fit."""
        j = fitted.labels.index(label)
        error = intervals.standard_errors(fitted.cov)[j]
        return np.array([fitted.values[j], error, *intervals.limits(fitted, facts, alpha)[j]])

    block, term = label
    name = f"the coefficient of {term}" if block in facts.equations else term
    return _Target(name, measure, [label])


def breakdowns(table: pd.DataFrame, original: pd.Series) -> list[float | None]:
    """Return the values below and above the original fit's at which the interval first reaches 0.

    The arguments are a `Curve`'s ``table`` and ``original``. Each value is interpolated, and is
    None if the grid has none on that side. If the original interval holds 0, both are the fit's own
    value.
    """
    start = original["value"]
    if original["lower"] <= 0 <= original["upper"]:
        return [start, start]

    end = "lower" if original["lower"] > 0 else "upper"  # the limit that is nearer to 0
    limits = table[end].dropna()
    downwards = limits[limits.index < start][::-1]
    upwards = limits[limits.index > start]
    crossings: list[float | None] = []
    for outwards in (downwards, upwards):
        values = np.append(start, outwards.index)
        relative = np.append(original[end], outwards) / original[end]  # it starts at 1
        j = int(np.argmax(relative <= 0))  # 0 if it never gets there
        if j:
            crossings.append(float(np.interp(0, relative[[j, j - 1]], values[[j, j - 1]])))
        else:
            crossings.append(None)
    return crossings
