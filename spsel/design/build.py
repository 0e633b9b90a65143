"""From the user's formulas, table and weights to a checked Design."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spsel._utils.exceptions import DataWarning, IdentificationWarning, InputError, SpselWarning
from spsel._utils.messages import counted, listing
from spsel.design import (
    columns,
    dummies,
    formulas,
    lags,
    left_sides,
    periods,
    rank,
    sampling,
    specification,
    suspects,
    treatment,
)
from spsel.design.design import Design, RowIndex, Sampling, Source
from spsel.design.equations import Sample, build_equation
from spsel.design.errors import Errors, variance_terms
from spsel.design.matching import match
from spsel.design.mundlak import chosen_terms, unmet
from spsel.design.roles import ROLES, SELECTION, Kind, Role
from spsel.design.rows import identify, key_columns
from spsel.design.specification import Specification
from spsel.design.system import Equation, Family, Means, System
from spsel.io import doubts
from spsel.io.frames import as_frame, column, column_names
from spsel.observations import FAMILIES, Thresholds

MAX_ROWS = 10_000_000


def build_design(
    kind: Kind,
    selection: str,
    outcome: object,
    data: Any,
    *,
    w: Any = None,
    w_outcome: Any = None,
    unit: Hashable | None = None,
    time: Hashable | None = None,
    mundlak: Any = True,
    means: Means = "spread",
    dependence: object = "error",
    family: Family | None = None,
    errors: Errors | None = None,
    missing: str = "drop",
    sample_weights: Hashable | None = None,
) -> Design:
    """Check a model's inputs and lay them out as arrays. ``outcome`` is None for a probit."""
    data = as_frame(data)
    specification.check_options(means, family, errors, missing)
    networks = [w is not None, w is not None or w_outcome is not None][: 1 + (kind != "probit")]
    lagged = specification.read_dependence(dependence, networks, means)
    if not 0 < len(data) <= MAX_ROWS:
        raise InputError(f"The data have {len(data):,} rows; spsel takes 1 to {MAX_ROWS:,}.")
    alerts: list[SpselWarning] = []
    given = specification.parse(kind, selection, outcome, errors, column_names(data))
    first, indicator = given.selection, given.selection.left.expr
    unit, time = key_columns(data, unit, time, alerts)
    rows, gaps = identify(data, unit, time)

    factors = [x for each in given.all for x in (each.left, *each.factors, *each.lags.values())]
    frame = columns.gather(data, columns.present(data, factors))
    for name in {formulas.categorized(each) or each.expr for each in factors}.intersection(frame):
        column(frame, name)  # only code, such as x.map(len), can use a column of lists
    state = left_sides.indicator_values(first.left, frame)
    seen = {role: (state == role.state) | (role.state is None) for role in ROLES[kind][1:]}
    weight = np.ones(len(data))
    if sample_weights is not None:
        weight = sampling.read_sample_weights(data, sample_weights, any(networks))
    gaps = _gaps(gaps, frame, given, state, seen, lagged[-1])
    gaps = {name: left for name, gap in gaps.items() if (left := gap & (weight != 0)).any()}
    incomplete = columns.any_of(gaps, len(data))
    keep = (~incomplete & (weight != 0))[rows.position]
    if gaps:
        _check_dropping(gaps, data.index, missing, keep.any())

    position = rows.position[keep]
    sampling.check_sample_weights(weight[position], sample_weights, data.index[position])
    selected, seen = state[position] == 1, {name: own[position] for name, own in seen.items()}
    observed = columns.any_of(seen, len(position))
    left_sides.check_both_states(selected, indicator)
    links = match(w, "w", rows, keep, alerts)
    same = w_outcome is None or w_outcome is w
    outcome_links = links if same else match(w_outcome, "w_outcome", rows, keep, alerts)
    if gaps:
        stranded = rows.units[sorted(links.stranded | outcome_links.stranded)]
        alerts.insert(0, _dropped(gaps, int(incomplete.sum()), len(data), stranded))

    unit_codes, unit_of_row = np.unique(rows.unit[keep], return_inverse=True)
    period_codes, period_of_row = np.unique(rows.period[keep], return_inverse=True)
    is_panel = len(unit_codes) < len(position)
    if not is_panel and len(period_codes) > 1 and unit is None:
        alerts.append(
            DataWarning(
                "No unit is seen twice, because the index serves as the id. For a panel, name "
                "the id column (unit=)."
            )
        )
    frame = frame.take(position).reset_index(drop=True)
    labels, plain = data.index[position], frame.copy()
    given = _with_indicator(
        kind, given, frame, selected, [links.matrix, outcome_links.matrix], alerts
    )
    asked = chosen_terms(mundlak, [first, *given.outcomes], column_names(data), indicator)
    with_means = asked if is_panel else set()
    added = indicator if kind == "treatment" else None
    sample = Sample(frame, labels, unit_of_row, with_means, means == "local", added, alerts)
    chosen = Thresholds(selected.astype(float), np.ones_like(selected))
    built = [build_equation(SELECTION, first, sample, chosen, links, lagged[0])]
    for left in [each.left for each in given.outcomes[:1]]:
        response = left_sides.outcome_values(left, plain, observed, labels, family, alerts)
    for (role, used), formula in zip(seen.items(), given.outcomes, strict=True):
        left_sides.check_varies(response[used], formula.left, f"in every row of {role.block}")
        own = FAMILIES[family or "gaussian"](np.where(used, response, 0.0), used)
        built.append(build_equation(role, formula, sample, own, outcome_links, lagged[-1]))
        alerts.extend(_exclusion(built[0], built[-1]))
        left_sides.check_unexplained(built[-1])
    for equation in built:
        alerts += dummies.unidentified(equation, indicator)
    if kind == "treatment":
        alerts += treatment.held_fixed(built[1], first.left, selected, unit_of_row, period_of_row)
    ordered = [first, *given.variance, *given.outcomes]
    alerts += suspects.regressors(ordered, sample, observed, (unit, time))
    alerts += suspects.keys(rows, keep)
    # Where the outcome's own column tells who is selected, a code in it marks the others.
    outcome_names = columns.present(plain, [each.left for each in given.outcomes])
    sources = plain.drop(columns=outcome_names if kind == "sample" else [])
    alerts += suspects.inspect(sources, [first.left], left=True)
    if sample_weights is not None:
        alerts += doubts.about(sample_weights, pd.Series(weight[position]))
    if not isinstance(mundlak, bool | np.bool_):
        alerts += unmet(asked, [each.recipe for each in built], is_panel)
    period_ids, ticks = rows.periods[period_codes], None
    if is_panel:
        dtype = column(data, time).dtype
        ticks = periods.clock(period_ids, dtype)
        alerts += periods.alphabetical(period_ids, dtype)
    in_order = not is_panel or (ticks is not None and (np.diff(ticks) > 0).all())
    alerts += suspects.running(factors, unit, is_panel, bool(in_order and keep.all()))
    if errors is not None and errors.serial:
        alerts += periods.check_clock(ticks, period_ids, unit_of_row, period_of_row)
    variance = None
    for formula in given.variance:
        frame = lags.with_lags(frame, formula.lags, outcome_links.matrix)
        variance = variance_terms(formula.right, frame, observed, labels, alerts)
    spills = any(lags.uses(each.lags, [indicator]) for each in given.all)
    spills = spills or (kind == "treatment" and lagged[-1])
    places = links.places or outcome_links.places
    return Design(
        System(kind, indicator, built[0], tuple(built[1:]), spills),
        RowIndex(unit_of_row, period_of_row, period_ids, ticks),
        Source(data.take(position), position, unit, time, len(data) - len(position), places),
        Sampling(weight[position], sample_weights),
        alerts=tuple({str(alert): alert for alert in alerts}.values()),
        means=means,
        errors=errors,
        variance=variance,
        parent=outcome_links.whole if same or w is None else None,
    )


def _with_indicator(
    kind: Kind,
    given: Specification,
    frame: pd.DataFrame,
    selected: np.ndarray,
    weights: list[sparse.csr_array | None],
    alerts: list[SpselWarning],
) -> Specification:
    """The formulas in terms of the 0/1 indicator, which joins the frame if any of them reads it."""
    left = given.selection.left
    found = [treatment.lagging_indicator(each, left, frame, selected) for each in given.all]
    sources = columns.present(frame, [left])
    for name in lags.uses(found[0].lags, [left.expr]) + lags.uses(found[0].lags, sources):
        raise InputError(
            f"{name} is the neighbours' choice, which depends on a unit's own. Leave it out of the "
            "selection formula, and build the model with dependence=('lag', 'error')."
        )
    reads = kind == "treatment" or any(lags.uses(each.lags, [left.expr]) for each in found)
    coded = frame.assign(**{left.expr: selected.astype(float)}) if reads else frame
    for j, each in enumerate(found):
        wider = lags.with_lags(coded, each.lags, weights[j > 0])
        wider = frame.assign(**{name: wider[name] for name in each.lags})
        alerts += each.alerts + suspects.ratios(each, wider)
        alerts += suspects.factor_codes(each, frame)
        if kind == "treatment" and j == 1:
            found[j] = treatment.with_indicator(each, left, wider, selected)
    if reads:
        frame[left.expr] = coded[left.expr]
    count = 1 + len(given.outcomes)
    return Specification(given.selection, found[1:count], found[count:])


def _gaps(
    keys: dict[str, np.ndarray],
    frame: pd.DataFrame,
    given: Specification,
    state: np.ndarray,
    seen: dict[Role, np.ndarray],
    lag: bool,
) -> dict[str, np.ndarray]:
    """For each variable with gaps, the rows that need it and lack it."""
    first, gaps = given.selection, dict[str, np.ndarray]()
    sources = [keys, {first.left.expr: np.isnan(state)}, columns.absent(frame, first.factors)]
    used = [*seen.values(), *[columns.any_of(seen, len(frame))] * len(given.variance)]
    for each, rows in zip(given.all[1:], used, strict=True):
        lacking = columns.absent(frame, [each.left, *each.factors])
        sources.append({name: absent & rows for name, absent in lacking.items()})
    sources += _spreading(given, frame, state, lag)
    for source in sources:
        for name, rows in source.items():
            if rows.any():
                gaps[name] = rows | gaps.get(name, False)
    return gaps


def _spreading(
    given: Specification, frame: pd.DataFrame, state: np.ndarray, lag: bool
) -> Iterator[dict[str, np.ndarray]]:
    """The gaps of the variables that reach the neighbours, which every row needs."""
    factors = [inner for each in given.all for inner in each.lags.values()]
    factors += [factor for each in given.outcomes if lag for factor in each.factors]
    yield (lacking := columns.absent(frame, factors))
    for name, rows in lacking.items():
        for value in (0, 1):
            if (state == value).any() and rows[state == value].all() and not rows.all():
                raise InputError(
                    f"{name} is missing wherever {given.selection.left.expr} is {value}, but "
                    "inside W() or under dependence='lag' it is needed in every row, as it reaches "
                    "the neighbours. Leave it out, or leave out the lag."
                )


def _tally(gaps: dict[str, np.ndarray]) -> str:
    return ", ".join(f"{name}: {rows.sum():,}" for name, rows in gaps.items())


def _check_dropping(
    gaps: dict[str, np.ndarray], labels: pd.Index, missing: str, any_left: bool
) -> None:
    incomplete = columns.any_of(gaps, len(labels))
    if not any_left:
        raise InputError(
            f"Every row has a missing value ({_tally(gaps)}). Leave out the emptiest columns."
        )
    if missing == "raise":
        raise InputError(
            f"Values are missing in {counted(int(incomplete.sum()), 'row')} ({_tally(gaps)}), at "
            f"index {listing(labels[incomplete])}. Fill them in, or pass missing='drop'."
        )


def _dropped(
    gaps: dict[str, np.ndarray], n_dropped: int, n_given: int, stranded: pd.Index
) -> DataWarning:
    message = f"Dropped {n_dropped:,} of {n_given:,} rows for missing values ({_tally(gaps)})."
    if len(stranded):
        message += (
            f" That made {counted(len(stranded), 'isolate')}, with no neighbour left in some "
            f"period: {listing(stranded)}."
        )
    return DataWarning(message)


def _exclusion(selection: Equation, outcome: Equation) -> list[SpselWarning]:
    """A warning unless selection has a regressor that the outcome's do not span."""
    spanned = np.hstack([np.ones((len(outcome.seen), 1)), outcome.columns, outcome.means])
    both = np.hstack([spanned, selection.columns])[outcome.seen]
    if rank.independent(both)[spanned.shape[1] :].any():
        return []
    return [
        IdentificationWarning(
            "No exclusion restriction: every selection regressor is also in the outcome equation, "
            "so the correction for selection rests on the normal distribution alone. Add a "
            "variable that moves selection but not the outcome."
        )
    ]
