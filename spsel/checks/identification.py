"""What the correction for selection rests on, and whether effects leave it enough to go by."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
from formulaic.parser.types import Term

from spsel._utils.exceptions import IdentificationWarning, SpselWarning
from spsel._utils.messages import listing
from spsel.builder import borrowed_means
from spsel.checks.partialling import Partialling, robust_sampling
from spsel.checks.residuals import effects_by_block, hazard, spread_over, window_of
from spsel.design.design import Design
from spsel.design.mundlak import never_changes
from spsel.design.roles import Label
from spsel.design.small_levels import integrating, is_small
from spsel.design.system import Equation
from spsel.estimators.covariances.cluster_sums import invert
from spsel.estimators.estimate import Estimate
from spsel.estimators.methods import BAYES, TWOSTEP, Method
from spsel.estimators.padding import block_width, pad
from spsel.estimators.reference import Reference
from spsel.formulas import parsing
from spsel.model.problem import layout_of

MOST_FROM_SHAPE = 0.05  # for a likelihood; `benchmarks.identification` has the coverage behind it
MOST_FROM_SHAPE_IN_TWO_STEPS = 0.15
STRONG_F, MOST_FROM_SHAPE_IF_STRONG = 50.0, 0.5
LEAST_F = 10.0  # of an endogenous regressor's instruments (Staiger and Stock 1997)
_PROBES = 4
_BIAS = 1.5  # a probit's slopes grow by about this many times its levels per row
_MOST_BIAS = 0.5  # standard errors: a 95% interval then covers 92%


def known_slopes(design: Design) -> dict[str, float]:
    """The outcome's coefficients that are fixed, in a switching regression alike in all regimes."""
    known = {}
    for name in design.system.last.names:
        given = [design.fixed.get((outcome.name, name)) for outcome in design.system.outcomes]
        values = {None if parameter is None else parameter.fixed for parameter in given}
        if len(values) == 1 and (value := values.pop()) is not None:
            known[name] = value
    return known


def excluded_terms(design: Design, equation: Equation | None = None) -> list[Term]:
    """The exogenous terms of selection, or of this equation, with a variable no outcome estimates.

    A term whose coefficients are fixed at 0 moves nothing, and is not among them.
    """
    equation = equation or design.system.selection
    recipe = equation.recipe
    free = {*recipe.variables, *recipe.lags} - _in_outcomes(design) - {*design.controls, "W(1)"}
    idle = {label for label, parameter in design.fixed.items() if parameter.fixed == 0}
    return [
        term
        for term, places in recipe.spec.term_indices.items()
        if not {(equation.name, equation.names[j]) for j in places} <= idle
        and equation.exogenous[places].all()
        and not free.isdisjoint(parsing.variables(term.factors))
    ]


def _in_outcomes(design: Design) -> set[Hashable]:
    """The outcomes' variables, but for those that enter only with a known coefficient."""
    known = known_slopes(design)
    used: set[Hashable] = set()
    for outcome in design.system.outcomes:
        assumed: set[Hashable] = set()
        estimated: set[Hashable] = {name for x in outcome.effects.groupings for name in x.columns}
        for term, places in outcome.recipe.spec.term_indices.items():
            is_known = all(outcome.names[j] in known for j in places)
            (assumed if is_known else estimated).update(parsing.variables(term.factors))
        used |= {*outcome.recipe.variables, *outcome.recipe.lags} - assumed | estimated
    return used


def unmet_by_instrumenting(design: Design) -> str | None:
    """What two-stage least squares needs and this model lacks, if anything."""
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
        or system.selection.known[system.observed].all(),
    }
    return next((need for need, is_met in needs.items() if not is_met), None)


def excluded_places(design: Design, equation: Equation | None = None) -> list[int]:
    indices = (equation or design.system.selection).recipe.spec.term_indices
    return [j for term in excluded_terms(design, equation) for j in indices[term]]


def between_units(design: Design) -> Iterator[str]:
    """A note on a panel's excluded regressors and instruments that cannot work within units."""
    system, unit = design.system, design.index.unit
    if not (design.index.is_panel and system.outcomes) or system.last.effects.absorb(unit):
        return
    regressors = np.hstack(
        [x.columns[:, x.exogenous[: x.columns.shape[1]]] for x in system.outcomes]
    )
    names = []
    for equation in (system.selection, *system.endogenous):
        places = excluded_places(design, equation)
        columns = list(equation.columns[:, places].T)
        changing = borrowed_means.change_within(columns, regressors, system.last.effects, unit)
        is_fixed = equation is system.selection and never_changes(system.state, unit)
        names += [
            equation.names[j] for j, x in zip(places, changing, strict=True) if is_fixed or not x
        ]
    if names:
        yield (
            f"The exclusion of {listing(list(dict.fromkeys(names)), 5)} rests on differences "
            "between units, and so fails if the outcome's unit effects go with that."
        )


def identified(estimate: Estimate, design: Design, method: Method) -> Estimate:
    """Add the statistics, and the warnings that they call for."""
    system, first = design.system, design.system.selection
    notes = [*design.notes, *(between_units(design) if method.corrects else ())]
    if notes:
        estimate = replace(estimate, details=estimate.details | {"notes": notes})  # type: ignore[arg-type]
    if first.name not in estimate.blocks or not np.isfinite(estimate.values).all():
        return estimate
    alerts = list(_small_levels(estimate, design)) if estimate.draws is None else []
    if not system.outcomes:
        return replace(estimate, alerts=(*estimate.alerts, *alerts))
    places = excluded_places(design)
    names = [first.names[j] for j in places]
    is_integrated = first.name in estimate.details.get("integrated", {})
    as_fitted = integrating(design, 1) if is_integrated else design  # no level then leaves
    share, vif = _shape(estimate, as_fitted, places)
    found = {"excluded_f": _wald(estimate, [(first.name, name) for name in names])}
    found |= {"shape_share": [share, np.nan], "correction_vif": [vif, np.nan]}
    if names and _is_free(design) and method.corrects and _rests_on_shape(found, method is TWOSTEP):
        f = found["excluded_f"][0]
        strength = f" (F = {f:.1f})" if np.isfinite(f) else ""
        alerts.append(
            IdentificationWarning(
                f"About {share:.0%} of the correction for selection rests on the shape of the "
                f"normal distribution, and not on the excluded {listing(names, 3)}{strength}. A "
                "skewed error or a small curve that the outcome equation lacks can then move the "
                f"estimates by more than their standard errors show. Run "
                f"{_checks(estimate, design, names)} to see how much your conclusion depends on it."
            )
        )
    for equation in system.endogenous:
        key = "instrument_f" + equation.role.suffix * (len(system.endogenous) > 1)
        found[key] = _first_stage_f(estimate, design, equation)
        if found[key][0] < LEAST_F:
            alerts.append(
                IdentificationWarning(
                    f"The instruments of {equation.name} are weak (F = {found[key][0]:.1f}), so "
                    "its coefficient is biased towards least squares, and its interval is too "
                    "short. Find a stronger instrument, or drop the weakest ones."
                )
            )
    details = estimate.details | {"identification": found, "excluded": names}
    return replace(estimate, details=details, alerts=(*estimate.alerts, *alerts))  # type: ignore[arg-type]


def _checks(estimate: Estimate, design: Design, excluded: list[str]) -> str:
    """The calls that probe this fit's correction, as they can be typed."""
    correlation = design.system.last.role.error("correlation")
    over = correlation[1] if correlation in estimate.labels else excluded[0]
    call = "sensitivity()" if over == "correlation" else f"sensitivity({over!r})"
    if unmet_by_instrumenting(design):
        return call
    return f"instrumental() for an estimate that needs no normality, and {call}"


def _rests_on_shape(found: dict[str, list[float]], in_two_steps: bool = False) -> bool:
    most = MOST_FROM_SHAPE_IN_TWO_STEPS if in_two_steps else MOST_FROM_SHAPE
    is_strong = found["excluded_f"][0] >= STRONG_F
    return found["shape_share"][0] > (MOST_FROM_SHAPE_IF_STRONG if is_strong else most)


def _is_free(design: Design) -> bool:
    """Whether the fit estimates a correction, and does not assume it."""
    return any(
        each.role.error("correlation") not in design.fixed for each in design.system.outcomes
    )


def is_weak(estimate: Estimate, design: Design) -> bool:
    found = estimate.details.get("identification")
    return found is not None and _is_free(design) and _rests_on_shape(found)


def _wald(estimate: Estimate, labels: list[Label]) -> list[float]:
    """The statistic over its degrees of freedom, and its p-value."""
    own = [
        j for j, label in enumerate(estimate.labels) if label in labels and estimate.cov[j, j] != 0
    ]
    if not own:
        return [np.nan, np.nan]
    values = estimate.values[own]
    statistic = float(values @ invert(estimate.cov[np.ix_(own, own)]) @ values)
    return [statistic / len(own), Reference.of(estimate.details).joint_p_value(statistic, len(own))]


def _in_the_mean(
    design: Design, e: int, value: dict[Label, float], offset: np.ndarray
) -> tuple[np.ndarray, float]:
    """The regressors and an offset after the network has spread them, and an error's mean s.d."""
    equation = design.system.equations[e]
    columns = np.column_stack([equation.regressors, offset])
    if equation.weights is None:
        return columns, 1.0
    layout, rho = layout_of(design).padded, value.get(equation.role.rho, 0.0) * equation.radius
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(offset), _PROBES))
    moving = np.s_[:, equation.n_local : None if equation.lag else -1]
    given = np.hstack([signs, columns[moving]])
    wide = pad(given, len(given), block_width(given.shape[1], len(given)))
    found = spread_over(layout, e, rho, wide)
    columns[moving] = found[:, _PROBES : given.shape[1]]
    return columns, float(np.sqrt(np.mean(found[:, :_PROBES] ** 2)))


def _shape(estimate: Estimate, design: Design, places: list[int]) -> tuple[float, float]:
    """The share of λ's own variation that is left without the excluded terms'; and its VIF."""
    system, first, weight = design.system, design.system.selection, design.sampling.row_weight
    value = dict(zip(estimate.labels, estimate.values, strict=True))
    coef = np.array([value.get((first.name, name), 0.0) for name in first.names])
    effects = effects_by_block(estimate).get(first.name, first.effects.certain)
    columns, sd = _in_the_mean(design, 0, value, first.effects.dummies @ effects)
    index, own = (columns[:, :-1] @ coef + columns[:, -1]) / sd, np.zeros(len(weight))
    # The mean of an excluded regressor is excluded too, unless an outcome holds it.
    held = {name for outcome in system.outcomes for name in outcome.names}
    means = {f"mean({first.names[j]})" for j in places} - held
    means |= {f"W({name})" for name in means}
    apart = [*places, *(j for j, name in enumerate(first.names) if name in means)]
    rows = first.effects.informative
    part, others = columns[:, apart] @ coef[apart] / sd, np.delete(columns[:, :-1], apart, 1)
    net = Partialling(design, first, others, weight).residuals(part[:, None])
    own[rows] = net[rows, 0] / np.sqrt(weight[rows])
    cuts = [value.get(label, 0.0) / sd for label in first.cuts] or [0.0]
    spread = np.sqrt(1 + np.average(own[rows] ** 2, weights=weight[rows]))
    windows = (
        window_of(system.state, index, cuts),
        window_of(system.state, index - own, cuts, spread),
    )
    ratios = np.column_stack([sign * hazard(*ends) for sign, *ends in windows])
    weight = weight * first.seen  # a unit that is treated for good has no choice to correct for

    def net_of(outcome: Equation, controls: np.ndarray) -> np.ndarray:
        return Partialling(design, outcome, controls, weight).residuals(ratios)

    def estimated(e: int) -> np.ndarray:
        """The regressors that compete with the correction, as their coefficients are free."""
        outcome = system.equations[e]
        is_free = [(outcome.name, name) not in design.fixed for name in outcome.names]
        return _in_the_mean(design, e, value, 0 * weight)[0][:, np.flatnonzero(is_free)]

    left = np.vstack([net_of(x, estimated(e)) for e, x in enumerate(system.outcomes, 1)])
    whole = np.vstack([net_of(outcome, ratios[:, :0]) for outcome in system.outcomes])
    (a, both), (_, b) = left.T @ left
    share = both**2 / (a * b) if a * b > 0 else float(a == 0)
    return float(share), float(whole[:, 0] @ whole[:, 0] / max(a, 1e-300))


def _first_stage_f(estimate: Estimate, design: Design, equation: Equation) -> list[float]:
    """Of least squares, with a covariance that is robust within the fit's clusters or the units."""
    design, kind = robust_sampling(design, estimate)
    places = excluded_places(design, equation)
    controls = np.delete(equation.regressors, places, 1)
    net = Partialling(design, equation, controls, design.sampling.row_weight)
    values = net.residuals(equation.observation.value[:, None])[:, 0]
    return net.f_test(kind, net.basis(equation.regressors[:, places]), values)


def _small_levels(estimate: Estimate, design: Design) -> Iterator[SpselWarning]:
    """Each level's effect is fitted to its own rows' errors, which inflates a probit's slopes."""
    with np.errstate(all="ignore"):
        ratios = dict(
            zip(
                estimate.labels,
                np.abs(estimate.values) / np.sqrt(np.diag(estimate.cov)),
                strict=True,
            )
        )
    for equation in design.system.equations:
        effects, terms = equation.effects, equation.recipe.spec.term_indices.items()
        dummies = {
            str(t): js
            for t, js in terms
            if t.degree == 1 and len(js) > 1 and _are_dummies(equation.columns[:, js])
        }
        integrated = estimate.details.get("integrated", {}).get(equation.name)
        small = [x for x in effects.groupings if x.name != integrated and is_small(x, equation)]
        count = sum(len(x.labels) for x in small) + sum(map(len, dummies.values()))
        slopes = {j for term, js in terms if term.degree for j in js}.difference(*dummies.values())
        sizes = [ratios.get((equation.name, equation.names[j]), 0.0) for j in slopes]
        strongest, rows = (
            max((x for x in sizes if np.isfinite(x)), default=0.0),
            (effects.informative if integrated is None else equation.seen).sum(),
        )
        growth = _BIAS * count / rows
        if not equation.observation.has_scale and growth * strongest > _MOST_BIAS:
            names = [grouping.name for grouping in small] + list(dummies)
            advice = "Use method='bayes', which integrates out every factor."
            if not BAYES.supports(design):
                advice = "Merge levels, or leave out cluster= and sample_weights= and use 'bayes'."
            if not small:
                advice = "Name the factor after a bar, as in '... | g', to have it integrated out."
            yield IdentificationWarning(
                f"The {equation.name} equation has only {rows / count:.0f} rows for each level of "
                f"{' and '.join(names)}. That inflates its slopes by about {growth:.0%}, or "
                f"{growth * strongest:.1f} standard errors, and biases the correction. {advice}"
            )


def _are_dummies(columns: np.ndarray) -> bool:
    return bool(((columns == 0) | (columns == 1)).all())
