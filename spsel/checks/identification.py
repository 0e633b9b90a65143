"""The checks of what the correction for selection rests on, and of the bias from small levels.

An "excluded" term moves selection and not the outcome. The correction is the inverse Mills ratio λ.
It differs from the outcome's regressors through the excluded terms, and through the curvature that
the normal distribution gives it. The "shape share" is the part that rests on that curvature.

An outcome's coefficient is "known" or "fixed" if the user set its value with ``fix=``. A switching
regression has an outcome equation, or "regime", for each "state", which is a value of the selection
indicator. A "factor" of fixed effects is a grouping of the rows, and its "levels" are the groups.
It is "integrated out" if the fit treats its effects as random. A column "spreads" if it passes
through (I - rho W)⁻¹, as all do under a spatial lag. An equation's "index" is the mean of its
latent value over its error's s.d. "Places" are positions among an equation's columns, and a label
is a parameter's block and term.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
from formulaic.parser.types import Term

from spsel._utils.exceptions import IdentificationWarning, SpselWarning
from spsel._utils.messages import listing
from spsel.builder import borrowed_means
from spsel.checks.partialling import Partialling, robust_sampling
from spsel.checks.residuals import effects_by_block, spread_over
from spsel.design.design import Design
from spsel.design.effects import FixedEffects
from spsel.design.mundlak import never_changes
from spsel.design.roles import Label, in_period
from spsel.design.small_levels import integrating, is_small
from spsel.design.system import Equation
from spsel.estimators.estimate import Estimate
from spsel.estimators.matrices import invert
from spsel.estimators.methods import BAYES, TWOSTEP, Method
from spsel.estimators.padding import block_width, pad
from spsel.estimators.reference import Reference
from spsel.formulas import parsing
from spsel.model.problem import layout_of

# The largest shape shares that draw no warning.
MOST_FROM_SHAPE = 0.05  # for a likelihood; `benchmarks.identification` has the coverage behind it
MOST_FROM_SHAPE_IN_TWO_STEPS = 0.15
MOST_FROM_SHAPE_IF_STRONG = 0.5
STRONG_F = 50.0  # from this F statistic on, the excluded terms count as strong
LEAST_F = 10.0  # of an endogenous regressor's instruments (Staiger and Stock 1997)
_PROBES = 4  # vectors of random signs, which measure the errors' s.d. on a network
_BIAS = 1.5  # a probit's slopes grow by about this many times its levels per row
_MOST_BIAS = 0.5  # standard errors: a 95% interval then covers 92%


def known_slopes(design: Design) -> dict[str, float]:
    """Return the values of the outcome's fixed coefficients, by name.

    In a switching regression, only those count that are fixed at one value in all regimes.
    """
    known = {}
    for name in design.system.last.names:
        parameters = [design.fixed.get((outcome.name, name)) for outcome in design.system.outcomes]
        values = {None if parameter is None else parameter.fixed for parameter in parameters}
        if len(values) == 1 and (value := values.pop()) is not None:
            known[name] = value
    return known


def excluded_terms(design: Design, equation: Equation | None = None) -> list[Term]:
    """Return the excluded terms of selection, or of this equation.

    They are its exogenous terms that hold a variable of which no outcome estimates a coefficient.
    For the equation of an endogenous regressor, they are its instruments. Regressors that the model
    added itself (``design.controls``) and the weights' row sums ``W(1)`` do not count. A term whose
    coefficients are fixed at 0 moves nothing, and is not among them.
    """
    equation = equation or design.system.sole_selection
    recipe = equation.recipe
    excluded_variables = (
        {*recipe.variables, *recipe.lags} - _in_outcomes(design) - {*design.controls, "W(1)"}
    )
    fixed_at_zero = {label for label, parameter in design.fixed.items() if parameter.fixed == 0}
    return [
        term
        for term, places in recipe.spec.term_indices.items()
        if not {(equation.name, equation.names[j]) for j in places} <= fixed_at_zero
        and equation.exogenous[places].all()
        and not excluded_variables.isdisjoint(parsing.variables(term.factors))
    ]


def _in_outcomes(design: Design) -> set[Hashable]:
    """Return the outcomes' variables, but for those that enter only with a known coefficient."""
    known = known_slopes(design)
    used: set[Hashable] = set()
    for outcome in design.system.outcomes:
        assumed: set[Hashable] = set()
        estimated: set[Hashable] = {
            name for grouping in outcome.effects.groupings for name in grouping.columns
        }
        for term, places in outcome.recipe.spec.term_indices.items():
            is_known = all(outcome.names[j] in known for j in places)
            if is_known:
                assumed.update(parsing.variables(term.factors))
            else:
                estimated.update(parsing.variables(term.factors))
        used |= ({*outcome.recipe.variables, *outcome.recipe.lags} - assumed) | estimated
    return used


def unmet_by_instrumenting(design: Design) -> str | None:
    """Return the first thing that two-stage least squares needs and this model lacks, or None."""
    system = design.system
    is_treatment = system.kind in ("treatment", "switching")
    has_past = bool(design.past.own_lags)
    needs = {
        "a treatment, whose outcome is seen in both states": is_treatment,
        "a continuous outcome": system.is_linear,
        "a binary treatment": len(system.levels) == 2,
        "an outcome without a lag and without the neighbours' treatment": not (
            system.spills or system.last.lag
        ),
        "the treatment to be the only endogenous regressor": not (system.endogenous or has_past),
        "a regressor of selection that the outcome lacks": bool(excluded_terms(design)),
        "the regressors of selection after adoption too": not design.past.absorbing
        or system.sole_selection.known[system.observed].all(),
    }
    return next((need for need, is_met in needs.items() if not is_met), None)


def excluded_places(design: Design, equation: Equation | None = None) -> list[int]:
    """Return the places of the `excluded_terms` among selection's columns, or this equation's."""
    indices = (equation or design.system.sole_selection).recipe.spec.term_indices
    return [j for term in excluded_terms(design, equation) for j in indices[term]]


def between_units(design: Design) -> Iterator[str]:
    """Yield a note on a panel's excluded regressors and instruments that cannot work within units.

    That is so for one that does not change within units apart from the outcome's regressors, and
    for all of selection's if no unit changes its state. Fixed effects for the units need no note.
    """
    system = design.system
    unit = design.index.unit
    if not (design.index.is_panel and system.outcomes) or system.last.effects.absorb(unit):
        return
    regressors = np.hstack(
        [
            outcome.columns[:, outcome.exogenous[: outcome.columns.shape[1]]]
            for outcome in system.outcomes
        ]
    )

    names = []
    for equation in (*system.selections, *system.endogenous):
        places = excluded_places(design, equation)
        columns = list(equation.columns[:, places].T)
        changing = borrowed_means.change_within(columns, regressors, system.last.effects, unit)
        has_fixed_state = equation is system.sole_selection and never_changes(system.state, unit)
        names += [
            equation.names[j]
            for j, changes in zip(places, changing, strict=True)
            if has_fixed_state or not changes
        ]
    if names:
        yield (
            f"The exclusion of {listing(list(dict.fromkeys(names)), 5)} rests on differences "
            "between units, and so fails if the outcome's unit effects go with that."
        )


def with_identification(estimate: Estimate, design: Design, method: Method) -> Estimate:
    """Return the estimate with the statistics of identification, their warnings, and the notes.

    ``details["identification"]`` gets "excluded_f" (the Wald test of the excluded terms),
    "shape_share", "correction_vif" and an "instrument_f" for each endogenous regressor. Each is a
    list of its value and its p-value, which is NaN where there is no test. ``details["excluded"]``
    names the excluded columns, and ``details["notes"]`` holds the design's notes and that of
    `between_units`.

    There are no statistics if the model has no outcome, selection was not fitted, or some estimate
    is not finite. A fit without posterior draws also gets the warnings of `_small_levels`.
    """
    system = design.system
    selection = system.sole_selection
    notes = [*design.notes, *(between_units(design) if method.corrects else ())]
    if notes:
        estimate = replace(estimate, details=estimate.details | {"notes": notes})  # type: ignore[arg-type]
    if not np.isfinite(estimate.values).all():
        return estimate
    if selection.name not in estimate.blocks:
        return _with_instruments(estimate, design, design.system.observed)
    alerts = list(_small_levels(estimate, design)) if estimate.draws is None else []
    if not system.outcomes:
        return replace(estimate, alerts=(*estimate.alerts, *alerts))

    places = excluded_places(design)
    names = [selection.names[j] for j in places]
    is_integrated = selection.name in estimate.details.get("integrated", {})
    # Where a factor is integrated out, none of its levels leaves for an infinite effect.
    as_fitted = integrating(design, 1) if is_integrated else design
    share, vif = _shape(estimate, as_fitted, places)
    statistics = {
        "excluded_f": _excluded_f(estimate, [(selection.name, name) for name in names]),
        "shape_share": [share, np.nan],
        "correction_vif": [vif, np.nan],
    }
    if (
        names
        and _estimates_correction(design)
        and method.corrects
        and _rests_on_shape(statistics, method.name == TWOSTEP.name)
    ):
        f = statistics["excluded_f"][0]
        strength = f" (F = {f:.1f})" if np.isfinite(f) else ""
        calls = _suggested_calls(estimate, design, names)
        alerts.append(
            IdentificationWarning(
                f"About {share:.0%} of the correction for selection rests on the shape of the "
                f"normal distribution, and not on the excluded {listing(names, 3)}{strength}. A "
                "skewed error or a small curve that the outcome equation lacks can then move the "
                f"estimates by more than their standard errors show. Run "
                f"{calls} to see how much your conclusion depends on it."
            )
        )

    details = estimate.details | {"identification": statistics, "excluded": names}
    estimate = replace(estimate, details=details, alerts=(*estimate.alerts, *alerts))  # type: ignore[arg-type]
    return _with_instruments(estimate, design, np.ones(design.index.n_rows, bool))


def _with_instruments(estimate: Estimate, design: Design, rows: np.ndarray) -> Estimate:
    """Return the estimate with the strength of any instruments in these rows, and its warnings."""
    system = design.system
    if not system.endogenous:
        return estimate
    statistics = dict(estimate.details.get("identification", {}))
    alerts = []
    for equation in system.endogenous:
        key = "instrument_f" + (equation.role.suffix if len(system.endogenous) > 1 else "")
        statistics[key] = _first_stage_f(estimate, design, equation, rows)
        f = statistics[key][0]
        if f < LEAST_F:
            alerts.append(
                IdentificationWarning(
                    f"The instruments of {equation.name} are weak (F = {f:.1f}), so "
                    "its coefficient is biased towards least squares, and its interval is too "
                    "short. Find a stronger instrument, or drop the weakest ones."
                )
            )
    details = estimate.details | {"identification": statistics}
    return replace(estimate, details=details, alerts=(*estimate.alerts, *alerts))  # type: ignore[arg-type]


def _suggested_calls(estimate: Estimate, design: Design, excluded: list[str]) -> str:
    """Return the calls that test how much this fit's correction matters, as they can be typed."""
    correlation = design.system.last.role.error("correlation")
    # Under a variance formula, only a posterior can hold the correlation at a value.
    can_be_held = correlation in estimate.labels and (
        design.variance is None or estimate.llf is None
    )
    over = correlation[1] if can_be_held else excluded[0]
    call = "sensitivity()" if over == "correlation" else f"sensitivity({over!r})"
    if unmet_by_instrumenting(design):
        return call
    return f"instrumental() for an estimate that needs no normality, and {call}"


def _rests_on_shape(statistics: dict[str, list[float]], in_two_steps: bool = False) -> bool:
    """Whether the shape share is above the limit for this method and this strength of exclusion.

    ``statistics`` is as in `with_identification`. The limit is a likelihood's, unless
    ``in_two_steps`` asks for the two-step estimator's.
    """
    most = MOST_FROM_SHAPE_IN_TWO_STEPS if in_two_steps else MOST_FROM_SHAPE
    is_strong = statistics["excluded_f"][0] >= STRONG_F
    return statistics["shape_share"][0] > (MOST_FROM_SHAPE_IF_STRONG if is_strong else most)


def _estimates_correction(design: Design) -> bool:
    """Whether some outcome's correlation with selection is estimated, and not fixed by the user."""
    return any(
        outcome.role.error("correlation") not in design.fixed for outcome in design.system.outcomes
    )


def is_weak(estimate: Estimate, design: Design) -> bool:
    """Whether a fit estimates a correction that rests too much on normality for a likelihood."""
    statistics = estimate.details.get("identification")
    return statistics is not None and _estimates_correction(design) and _rests_on_shape(statistics)


def _excluded_f(estimate: Estimate, labels: list[Label]) -> list[float]:
    """Return the F statistic of these coefficients of selection, and its p-value.

    With a probit for each period it is the mean of the periods' statistics, and has no p-value.
    """
    if not estimate.periods:
        return _wald(estimate, labels)
    variances = dict(zip(estimate.labels, np.diag(estimate.cov), strict=True))
    by_period = []
    for period in estimate.periods:
        in_probit = (in_period(label, period) for label in labels)
        tested = [label for label in in_probit if variances.get(label, 0.0) > 0]
        by_period.append(_wald(estimate, tested)[0])
    return [float(np.mean(by_period)), np.nan]


def _wald(estimate: Estimate, labels: list[Label]) -> list[float]:
    """Test that these parameters are 0, and return the F statistic and its p-value.

    Fixed parameters, whose variance is 0, are left out. If none is left, both numbers are NaN.
    """
    places = [
        j for j, label in enumerate(estimate.labels) if label in labels and estimate.cov[j, j] != 0
    ]
    if not places:
        return [np.nan, np.nan]
    values = estimate.values[places]
    statistic = float(values @ invert(estimate.cov[np.ix_(places, places)]) @ values)
    return [
        statistic / len(places),
        Reference.of(estimate.details).joint_p_value(statistic, len(places)),
    ]


def _in_the_mean(
    design: Design, e: int, value: dict[Label, float], offset: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return equation ``e``'s columns as they enter its mean, and the typical s.d. of its errors.

    The columns are the regressors and then the ``offset``, which is each row's sum of fixed
    effects. Those that spread have been multiplied by (I - rho W)⁻¹, the offset only under a lag.
    The s.d. is the root mean square over the rows, for errors that have variance 1 before they
    spread. ``value`` holds the estimates by label.
    """
    equation = design.system.equations[e]
    columns = np.column_stack([equation.regressors, offset])
    if equation.weights is None:
        return columns, 1.0

    layout = layout_of(design).padded
    rho = value.get(equation.role.rho, 0.0) * equation.radius
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(offset), _PROBES))
    spreading = np.s_[:, equation.n_local : None if equation.lag else -1]
    sources = np.hstack([signs, columns[spreading]])
    padded = pad(sources, len(sources), block_width(sources.shape[1], len(sources)))
    solved = spread_over(layout, e, rho, padded)
    columns[spreading] = solved[:, _PROBES : sources.shape[1]]
    return columns, float(np.sqrt(np.mean(solved[:, :_PROBES] ** 2)))


def _shape(estimate: Estimate, design: Design, places: list[int]) -> tuple[float, float]:
    """Return the shape share, and the variance inflation factor of the correction λ.

    λ is computed with and without the own variation (see `_mills_ratios`) of selection's excluded
    columns at these ``places``. Both are projected off the outcome's regressors, and the share is
    their squared correlation. The inflation factor is the fitted λ's sum of squares before that
    projection over that after it, both net of the constant and the fixed effects.
    """
    system = design.system
    value = dict(zip(estimate.labels, estimate.values, strict=True))
    ratios = np.zeros((design.index.n_rows, 2))
    for rows, coef in _probits(estimate, design):
        ratios[rows] = _mills_ratios(estimate, design, value, coef, places, rows)[rows]
    # A unit that is treated for good has no choice to correct for.
    weight = design.sampling.row_weight * system.sole_selection.seen

    def net_of(outcome: Equation, controls: np.ndarray) -> np.ndarray:
        """Return both versions of λ, net of the ``controls`` and the outcome's fixed effects."""
        return Partialling(design, outcome, controls, weight).residuals(ratios)

    def competing(e: int) -> np.ndarray:
        """Return the regressors that compete with the correction: those with free coefficients."""
        outcome = system.equations[e]
        is_free = [(outcome.name, name) not in design.fixed for name in outcome.names]
        columns, _ = _in_the_mean(design, e, value, 0 * weight)
        return columns[:, np.flatnonzero(is_free)]

    net = np.vstack(
        [
            net_of(outcome, competing(e))
            for e, outcome in zip(system.outcome_places, system.outcomes, strict=True)
        ]
    )
    no_controls = ratios[:, :0]
    whole = np.vstack([net_of(outcome, no_controls) for outcome in system.outcomes])
    # The sums of squares and products of λ as it was fitted, and of λ from the shape alone.
    (fitted, product), (_, shape) = net.T @ net
    share = product**2 / (fitted * shape) if fitted * shape > 0 else float(fitted == 0)
    return float(share), float(whole[:, 0] @ whole[:, 0] / max(fitted, 1e-300))


def _probits(estimate: Estimate, design: Design) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield a mask of the rows and the coefficients of the fit's probit, or of each period's."""
    selection = design.system.sole_selection
    value = dict(zip(estimate.labels, estimate.values, strict=True))
    labels = (estimate.in_each_period((selection.name, name)) for name in selection.names)
    for code, in_probit in enumerate(zip(*labels, strict=True)):
        rows = (design.index.period == code) | (not estimate.periods)
        yield rows, np.array([value.get(label, 0.0) for label in in_probit])


def _mills_ratios(
    estimate: Estimate,
    design: Design,
    value: dict[Label, float],
    coef: np.ndarray,
    places: list[int],
    in_probit: np.ndarray,
) -> np.ndarray:
    """Return λ as it was fitted, and λ without the excluded terms' own variation, as (rows, 2).

    Their own variation is their part of selection's index, net of its other regressors and its
    fixed effects. In the second column that part counts as error. The result holds only for the
    rows ``in_probit``, whose coefficients are ``coef``.
    """
    system = design.system
    selection = system.sole_selection
    weight = design.sampling.row_weight * in_probit
    effects = effects_by_block(estimate).get(selection.name, selection.effects.certain)
    columns, sd = _in_the_mean(design, 0, value, selection.effects.dummies @ effects)
    regressors = columns[:, :-1]
    offset = columns[:, -1]
    index = (regressors @ coef + offset) / sd

    # The mean of an excluded regressor is excluded too, unless an outcome holds it.
    in_outcomes = {name for outcome in system.outcomes for name in outcome.names}
    means = {f"mean({selection.names[j]})" for j in places} - in_outcomes
    means |= {f"W({name})" for name in means}
    excluded = [*places, *(j for j, name in enumerate(selection.names) if name in means)]

    excluded_part = columns[:, excluded] @ coef[excluded] / sd
    others = np.delete(regressors, excluded, 1)
    net = Partialling(design, selection, others, weight).residuals(excluded_part[:, None])
    rows = selection.effects.informative & in_probit
    own_variation = np.zeros(len(weight))
    own_variation[rows] = net[rows, 0] / np.sqrt(weight[rows])

    cuts = [value.get(label, 0.0) / sd for label in selection.cuts] or [0.0]
    wider_sd = np.sqrt(1 + np.average(own_variation[rows] ** 2, weights=weight[rows]))
    windows = (
        selection.observation.window_among(cuts, index),
        selection.observation.window_among(cuts, index - own_variation, wider_sd),
    )
    return np.column_stack([window.mean() for window in windows])


def _first_stage_f(
    estimate: Estimate, design: Design, equation: Equation, rows: np.ndarray
) -> list[float]:
    """Return the F statistic of an endogenous regressor's instruments, and its p-value.

    It is from least squares on the marked ``rows``, with a covariance that is robust within the
    fit's clusters or units.
    """
    design, kind = robust_sampling(design, estimate)
    places = excluded_places(design, equation)
    controls = np.delete(equation.regressors, places, 1)
    if not rows.all():
        effects = FixedEffects.of(equation.effects.groupings, rows, np.zeros((2, len(rows)), bool))
        equation = replace(equation, effects=effects)
    net = Partialling(design, equation, controls, design.sampling.row_weight)
    values = net.residuals(equation.observation.value[:, None])[:, 0]
    return net.f_test(kind, net.basis(equation.regressors[:, places]), values)


def _small_levels(estimate: Estimate, design: Design) -> Iterator[SpselWarning]:
    """Yield a warning for each equation without a scale whose dummies bias its slopes by much.

    An equation has no scale if its left side is binary or ordered. Each level's effect is fitted to
    its own rows' errors, which inflates a probit's slopes. The levels that count are those of the
    formula's own categorical terms, and those of the factors that were not integrated out and have
    too few rows in a level (`is_small`). The warning comes if some slope's estimated bias exceeds
    half its standard error.
    """
    with np.errstate(all="ignore"):
        z_scores = np.abs(estimate.values) / np.sqrt(np.diag(estimate.cov))
    z_by_label = dict(zip(estimate.labels, z_scores, strict=True))

    for equation in design.system.equations:
        effects = equation.effects
        terms = equation.recipe.spec.term_indices.items()
        dummies = {
            str(term): places
            for term, places in terms
            if term.degree == 1 and len(places) > 1 and _are_dummies(equation.columns[:, places])
        }
        integrated = estimate.details.get("integrated", {}).get(equation.name)
        small = [
            grouping
            for grouping in effects.groupings
            if grouping.name != integrated and is_small(grouping, equation)
        ]
        n_levels = sum(len(grouping.labels) for grouping in small) + sum(map(len, dummies.values()))
        n_rows = (effects.informative if integrated is None else equation.seen).sum()
        growth = _BIAS * n_levels / n_rows

        # In standard errors, the bias is largest for the slope with the largest z-score.
        not_constant = {j for term, places in terms if term.degree for j in places}
        slopes = not_constant.difference(*dummies.values())
        sizes = [z_by_label.get((equation.name, equation.names[j]), 0.0) for j in slopes]
        strongest = max((z for z in sizes if np.isfinite(z)), default=0.0)

        if not equation.observation.has_scale and growth * strongest > _MOST_BIAS:
            names = [grouping.name for grouping in small] + list(dummies)
            advice = "Use method='bayes', which integrates out every factor."
            if not BAYES.supports(design):
                advice = "Merge levels, or leave out cluster= and sample_weights= and use 'bayes'."
            if not small:
                advice = "Name the factor after a bar, as in '... | g', to have it integrated out."
            yield IdentificationWarning(
                f"The {equation.name} equation has only {n_rows / n_levels:.0f} rows for each "
                f"level of {' and '.join(names)}. That inflates its slopes by about {growth:.0%}, "
                f"or {growth * strongest:.1f} standard errors, and biases the correction. {advice}"
            )


def _are_dummies(columns: np.ndarray) -> bool:
    """Whether the columns hold only zeros and ones."""
    return bool(((columns == 0) | (columns == 1)).all())
