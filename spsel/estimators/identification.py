"""What the correction for selection rests on, and whether effects leave it enough to go by."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
from formulaic.parser.types import Term
from scipy import linalg

from spsel._utils.exceptions import IdentificationWarning, SpselWarning
from spsel._utils.messages import listing
from spsel.design import borrowing, formulas, rank
from spsel.design.design import Design
from spsel.design.mundlak import never_changes
from spsel.design.roles import Label
from spsel.design.small_levels import integrating, is_small
from spsel.design.system import Equation
from spsel.estimators.covariance import invert, sum_by
from spsel.estimators.estimate import Estimate
from spsel.estimators.methods import TWOSTEP, Method
from spsel.estimators.padding import block_width, pad
from spsel.estimators.reference import Reference
from spsel.estimators.residuals import effects_by_block, hazard, spread_over, window_of
from spsel.model.problem import layout_of

MOST_FROM_SHAPE = 0.05  # for a likelihood; `benchmarks.identification` has the coverage behind it
MOST_FROM_SHAPE_IN_TWO_STEPS = 0.15
STRONG_F, MOST_FROM_SHAPE_IF_STRONG = 50.0, 0.5
LEAST_F = 10.0  # of an endogenous regressor's instruments (Staiger and Stock 1997)
_PROBES = 4
_BIAS = 1.5  # a probit's slopes grow by about this many times its levels per row
_MOST_BIAS = 0.5  # standard errors: a 95% interval then covers 92%


def excluded_terms(design: Design, equation: Equation | None = None) -> list[Term]:
    """The exogenous terms of selection, or of this equation, with a variable no outcome has."""
    own, system = equation or design.system.selection, design.system
    used: set[Hashable] = {name for outcome in system.outcomes for name in outcome.recipe.variables}
    used |= {
        name for outcome in system.outcomes for x in outcome.effects.groupings for name in x.columns
    }
    used |= {name for outcome in system.outcomes for name in outcome.recipe.lags}
    return [
        term
        for term, places in own.recipe.spec.term_indices.items()
        if places
        and own.exogenous[places].all()
        and {*formulas.variables(term.factors)}
        & {*own.recipe.variables, *own.recipe.lags} - used - {*design.controls, "W(1)"}
    ]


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
        changing = borrowing.change_within(columns, regressors, system.last.effects, unit)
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
        check = "instrumental() for an estimate that needs no normality, and " * (
            system.kind != "sample" and system.is_linear
        )
        alerts.append(
            IdentificationWarning(
                f"About {share:.0%} of the correction for selection rests on the shape of the "
                f"normal distribution, and not on the excluded {listing(names, 3)}{strength}. A "
                "skewed error or a small curve that the outcome equation lacks can then move the "
                f"estimates by more than their standard errors show. Run {check}sensitivity() to "
                "see how much your conclusion depends on it."
            )
        )
    for equation in system.endogenous:
        key = "instrument_f" + equation.role.suffix * (len(system.endogenous) > 1)
        found[key] = _first_stage_f(design, equation, Reference.of(estimate.details))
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
    return _f_test(
        estimate.values[own], estimate.cov[np.ix_(own, own)], Reference.of(estimate.details)
    )


def _f_test(values: np.ndarray, cov: np.ndarray, reference: Reference) -> list[float]:
    if not len(values):
        return [np.nan, np.nan]
    statistic = float(values @ invert(cov) @ values)
    return [statistic / len(values), reference.joint_p_value(statistic, len(values))]


def net_of(
    columns: np.ndarray, equation: Equation, others: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Weighted residuals on a constant, the equation's effects and other columns, in its rows."""
    both = np.column_stack([np.ones(len(weight)), others, columns])
    both = (rank.within(both, equation.effects) * np.sqrt(weight)[:, None])[
        equation.effects.informative
    ]
    base, own = np.split(both, [both.shape[1] - columns.shape[1]], axis=1)
    base = base / np.maximum(np.linalg.norm(base, axis=0), 1e-300)
    return own - base @ linalg.lstsq(base, own, 1e-10, lapack_driver="gelsy")[0]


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
    own[rows] = net_of(part[:, None], first, others, weight)[:, 0] / np.sqrt(weight[rows])
    cuts = [value.get(label, 0.0) / sd for label in first.cuts] or [0.0]
    spread = np.sqrt(1 + np.average(own[rows] ** 2, weights=weight[rows]))
    windows = (
        window_of(system.state, index, cuts),
        window_of(system.state, index - own, cuts, spread),
    )
    ratios = np.column_stack([sign * hazard(*ends) for sign, *ends in windows])
    weight = weight * first.seen  # a unit that is treated for good has no choice to correct for
    left = np.vstack(
        [
            net_of(ratios, each, _in_the_mean(design, e, value, 0 * weight)[0][:, :-1], weight)
            for e, each in enumerate(system.outcomes, 1)
        ]
    )
    whole = np.vstack([net_of(ratios, each, ratios[:, :0], weight) for each in system.outcomes])
    (a, both), (_, b) = left.T @ left
    share = both**2 / (a * b) if a * b > 0 else float(a == 0)
    return float(share), float(whole[:, 0] @ whole[:, 0] / max(a, 1e-300))


def _first_stage_f(design: Design, equation: Equation, reference: Reference) -> list[float]:
    """Of least squares, with a covariance that is robust within the fit's clusters or the units."""
    places, weight = excluded_places(design, equation), design.sampling.row_weight
    given = np.column_stack([equation.regressors[:, places], equation.observation.value])
    both = net_of(given, equation, np.delete(equation.regressors, places, 1), weight)
    columns, values = both[:, :-1], both[:, -1]
    bread = invert(columns.T @ columns)
    coef = bread @ columns.T @ values
    cluster = design.index.unit if design.sampling.clusters is None else design.sampling.clusters
    sums = sum_by(cluster, cluster.max() + 1, columns * (values - columns @ coef)[:, None])
    return _f_test(coef, bread @ sums.T @ sums @ bread * len(sums) / (len(sums) - 1), reference)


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
            effects.informative.sum(),
        )
        growth = _BIAS * count / rows
        if not equation.observation.has_scale and growth * strongest > _MOST_BIAS:
            names = [grouping.name for grouping in small] + list(dummies)
            advice = "Use method='bayes', which integrates out every factor."
            if not small:
                advice = "Name the factor after a bar, as in '... | g', to have it integrated out."
            yield IdentificationWarning(
                f"The {equation.name} equation has only {rows / count:.0f} rows for each level of "
                f"{' and '.join(names)}. That inflates its slopes by about {growth:.0%}, or "
                f"{growth * strongest:.1f} standard errors, and biases the correction. {advice}"
            )


def _are_dummies(columns: np.ndarray) -> bool:
    return bool(((columns == 0) | (columns == 1)).all())
