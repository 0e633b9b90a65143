"""One equation's columns and means, checked so that its coefficients can be estimated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import DataWarning, IdentificationWarning, InputError, SpselWarning
from spsel._utils.messages import counted, listing
from spsel._utils.privacy import naming
from spsel.builder import borrowed_means, mean_terms, missing_values
from spsel.builder.matching import Matched
from spsel.design import intercept, neighbour_terms, rank
from spsel.design.effects import FixedEffects, Grouping
from spsel.design.mundlak import never_changes
from spsel.design.roles import SELECTION, Part, Role
from spsel.design.separation import beyond_limits, one_sided, separating
from spsel.design.system import Equation, ForeignColumn, Recipe
from spsel.families import Observation
from spsel.formulas import columns, parsing
from spsel.formulas.parsing import Parsed
from spsel.io.frames import check_finite

_INTERCEPT = Term([Factor("1", eval_method="literal")])


@dataclass(frozen=True, eq=False)
class Sample:
    """The complete rows in design order, and what the equations share."""

    frame: pd.DataFrame
    labels: pd.Index  # the user's index, for messages
    unit: np.ndarray
    state: np.ndarray
    unrecorded: np.ndarray  # the rows that count for selection alone, for a missing value
    with_means: set[Term]
    means: str  # "both", "spread" or "local"
    offers: list[borrowed_means.Offer]  # the columns whose unit means every equation takes
    treatment: str | None  # the indicator, if the outcome equation holds it
    moving: set[str]  # the variables that are not exogenous
    groupings: dict[tuple[str, ...], Grouping]  # by their columns
    alerts: list[SpselWarning]


def build_equation(
    role: Role, formula: Parsed, sample: Sample, left: Observation, weights: Matched, lag: bool
) -> Equation:
    used, with_means = left.seen, sample.with_means
    groupings = [sample.groupings[names] for names in formula.effects]
    effects = FixedEffects.of(groupings, used, left.open_ends())
    if effects or left.n_cuts:  # the level is estimated, and then given to them
        formula = replace(formula, right=SimpleFormula(dict.fromkeys([_INTERCEPT, *formula.right])))
    given = formula
    if not lag:
        formula = neighbour_terms.with_row_sums(formula, sample.frame, weights.matrix, used)
    added = [term for term in formula.right if term not in given.right]
    if parsing.lags_of(parsing.factors(with_means.intersection(given.right))):
        with_means = with_means.union(added)
    frame = neighbour_terms.with_lags(sample.frame, formula.lags, weights.matrix)
    _check_levels(effects, role.block)
    formula = _without_repeats(formula, added, frame, left, effects)
    added = [term for term in added if term in formula.right]
    spec, matrix, unseen = columns.learn(formula.right, frame, used)
    names = list(spec.column_names)
    among, others = role.rows
    if role.part is Part.OUTCOME and sample.unrecorded.any():
        among, others = (
            ("complete", "incomplete")
            if sample.treatment
            else (f"complete {among}", f"{others} or incomplete")
        )
    where = f"In the {role.block} equation" + ("" if used.all() else f", among the {among} rows")
    if lag:
        _check_known(matrix, names, sample.labels, role.block)
    if names.count("Intercept") > 1:
        raise InputError(f"{where}, a column is named Intercept. Rename it, or leave it out.")
    check_finite(matrix[used], names, sample.labels[used])
    _check_rows(int(used.sum()), len(names), where)
    rank.check_rank(matrix[used], names, where, None if role == SELECTION else sample.treatment)
    _check_absorbed(matrix, names, effects, where)
    for expression, levels in unseen.items():
        message = (
            f"{expression} is {listing(levels)} only in {others} rows, so the {role.block} "
            "equation has no coefficient for that. The rows still count for selection."
        )
        named = f" is {listing(levels)} only"
        sample.alerts.append(naming(DataWarning(message), named, instead=" has some levels only"))

    terms = mean_terms.plain_means(spec, matrix, with_means, sample.offers, effects, sample.unit)
    if sample.means == "both" and weights.matrix is not None and not lag and terms:
        terms = mean_terms.with_lagged_means(terms, weights.matrix, matrix, effects)
    count = len(names) + len(terms) + max(effects.projector.solve.rank - 1, 0)
    _check_rows(int(effects.informative.sum()), count, where)
    sums = [j for term in added for j in spec.term_indices[term]]
    if not left.has_scale:
        # A few isolates may separate, and then the prior holds their row sums.
        own = np.delete(matrix, sums, 1), np.delete(names, sums).tolist()
        rows = effects.informative
        certain = partial(one_sided, spec, frame, matrix, left.value > 0, rows)
        keep = _without_separation(role, *own, terms, left, rows, certain, sample.alerts)
        terms = mean_terms.keeping(terms, keep)
    else:
        _check_limits(np.delete(matrix, sums, 1), np.delete(names, sums), left, effects, where)
    mean_of = np.array(mean_terms.own_places(terms), int)
    means = mean_terms.values_of(terms, len(matrix))

    known = np.isfinite(matrix)
    gappy = [
        names[j] for j in mean_of if missing_values.depend_on_state(~known[:, j], sample.state)
    ]
    if gappy:
        sample.alerts.append(
            DataWarning(
                f"The unit means of {', '.join(gappy)} use only the rows where they are known "
                "(the overall mean for a unit with none). Being known depends on selection, so "
                "that can bias the fit; to avoid it, list the other terms in mundlak=."
            )
        )
    fill = matrix[used].mean(axis=0)
    filled = np.where(known, matrix, fill)
    n_local_means = 0 if sample.means == "spread" else sum(not term.is_lagged for term in terms)
    n_local = 0 if lag else len(names) + n_local_means
    both = np.hstack([filled, means])
    row_sum = intercept.row_sums(both[:, :n_local], both[:, n_local:], weights.matrix, used)
    if lag and row_sum is not None and effects:
        wider = rank.within(np.column_stack([both, row_sum]), effects)
        row_sum = row_sum if rank.independent(wider)[-1] else None
    row_sum_power = 1
    if sample.means == "both" and not lag and row_sum is not None and weights.matrix is not None:
        row_sum, row_sum_power = intercept.apart_from_local(row_sum, both, weights.matrix, effects)
    if (row_sum is not None or sums) and intercept.ROW_SUM in names:
        raise InputError(
            f"{where}, the name {intercept.ROW_SUM} is needed for the row sums of the weights, "
            "which differ. Rename your column."
        )
    unplaced = np.zeros(len(used), bool)
    if weights.matrix is not None and row_sum is None and (both[:, n_local:].size or formula.lags):
        unplaced = intercept.unplaced(both[:, :n_local], both[:, n_local:], weights.matrix, used)
    if unplaced.any():
        named = f" (index {listing(sample.labels[unplaced])})"
        message = (
            f"The weights of {counted(int(unplaced.sum()), 'row')}{named} have a sum that no "
            f"{among} row's have, as an isolate's do, so the {role.block} equation cannot tell "
            "their level and predicts nothing for them. They still count for selection. To predict "
            "them, link them."
        )
        sample.alerts.append(naming(DataWarning(message), named))
    if role == SELECTION and len(mean_of) and used.all() and never_changes(left.value, sample.unit):
        sample.alerts.append(
            IdentificationWarning(
                "No unit ever changes its state, so selection can say nothing of changes in "
                f"{listing(np.array(names)[mean_of])}. Their coefficients are near 0 whatever the "
                "truth, and the standard errors are not valid. In the selection formula, use "
                "regressors that are constant within a unit, such as the first period's values."
            )
        )
    if sums and row_sum is None:
        names[sums[0]] = intercept.ROW_SUM
    names += [term.name for term in terms] + [intercept.ROW_SUM] * (row_sum is not None)
    variables = columns.present(sample.frame, [*formula.factors, *formula.lags.values()])
    exogenous = np.ones(len(names), bool)
    for term, places in spec.term_indices.items():
        exogenous[places] = parsing.is_free_of(term, sample.moving, formula.lags)
    unplaced = unplaced | ~effects.known
    recipe = Recipe(
        left=formula.left,
        spec=spec,
        variables=tuple(variables),
        mean_of=mean_of,
        fill=fill,
        lags=formula.lags,
        borrowed=tuple(
            x.column for x in terms if isinstance(x.column, ForeignColumn) and not x.is_lagged
        ),
        lagged_means=np.flatnonzero(np.isin(mean_of, mean_terms.own_places(terms, lagged=True))),
    )
    return Equation(
        role=role,
        n_local=n_local,
        observation=left,
        formula=formula.text,
        columns=filled,
        means=means,
        names=tuple(names),
        weights=weights.matrix,
        radius=weights.radius,
        known=known.all(axis=1) & ~unplaced,
        unplaced=unplaced,
        recipe=recipe,
        effects=effects,
        exogenous=exogenous,
        row_sum=row_sum,
        row_sum_power=row_sum_power,
        lag=lag,
        added_sums=(*sums, *[len(names) - 1] * (row_sum is not None)),
    )


def _without_repeats(
    formula: Parsed, sums: list[Term], frame: pd.DataFrame, left: Observation, effects: FixedEffects
) -> Parsed:
    """Leave out the terms that the user did not write, where the others span or separate them."""
    optional = [term for term in [*formula.optional, *sums] if term in formula.right]
    if not (formula.optional or (sums and effects)):
        return formula
    own = [term for term in formula.right if term not in optional]
    spec, matrix, _ = columns.learn(formula.right, frame, left.seen)
    if not np.isfinite(matrix[left.seen]).all():
        return formula
    owner = [term for term in own + optional for _ in spec.term_indices[term]]
    matrix = matrix[:, [j for term in own + optional for j in spec.term_indices[term]]]
    rows, is_own = effects.informative, np.array([term in own for term in owner])
    keep = rank.independent(rank.within(matrix, effects)[rows]) | is_own
    while not left.has_scale:
        involved = np.flatnonzero(keep)[separating(matrix[rows][:, keep], left.value[rows])[0]]
        if is_own[involved].all():
            break
        keep[involved.max()] = False
    lost = {term for term, kept in zip(owner, keep, strict=True) if not kept}
    return replace(formula, right=SimpleFormula(t for t in formula.right if t not in lost))


def _check_levels(effects: FixedEffects, block: str) -> None:
    if effects and not effects.informative.any():
        names = " and ".join(grouping.name for grouping in effects.groupings)
        raise InputError(
            f"The left side of the {block} equation never varies within a level of {names}, so "
            "those effects leave nothing to estimate. Use wider levels, or groups=."
        )


def _check_absorbed(
    matrix: np.ndarray, names: list[str], effects: FixedEffects, where: str
) -> None:
    if not effects:
        return
    left = rank.within(matrix, effects)[effects.informative]
    own = " and ".join(grouping.name for grouping in effects.groupings)
    if absorbed := [name for name, column in zip(names, left.T, strict=True) if not column.any()]:
        raise InputError(
            f"{where}, the effects of {own} absorb {listing(absorbed, 8)}, which does not vary "
            "apart from them. Remove it from the formula, or use wider effects or groups=."
        )
    rank.check_rank(left, names, f"{where}, given the effects of {own}")


def _check_limits(
    matrix: np.ndarray, names: np.ndarray, left: Observation, effects: FixedEffects, where: str
) -> None:
    """Refuse columns that only mark rows which are censored, or whose count is 0."""
    rows = effects.informative
    involved, decided = beyond_limits(matrix[rows], left.open_ends()[:, rows])
    if len(involved):
        culprits = [name for name in names[involved].tolist() if name != "Intercept"]
        raise InputError(
            f"{where}, {listing(culprits, 8)} can single out {counted(decided, 'row')} in which "
            "the outcome is always at its limit, or a count of 0, so there is no finite estimate. "
            "Remove the term, merge that category with another, or drop those rows."
        )


def _check_known(matrix: np.ndarray, names: list[str], labels: pd.Index, role: str) -> None:
    if np.isnan(matrix).any():
        raise InputError(
            f"Under a lag every row's regressors reach its neighbours, but the {role} equation's "
            f"{listing(np.array(names)[np.isnan(matrix).any(0)])} cannot be computed at index "
            f"{listing(labels[np.isnan(matrix).any(1)])}. Look for a log of zero, or merge a "
            "category that has no outcome with another."
        )


def _check_rows(n_rows: int, n_columns: int, where: str) -> None:
    if n_rows <= n_columns:
        raise InputError(
            f"{where}, there are too few rows: {n_rows} for {counted(n_columns, 'coefficient')}. "
            "Use more data or fewer terms."
        )


def _without_separation(
    role: Role,
    matrix: np.ndarray,
    names: list[str],
    terms: list[mean_terms.MeanTerm],
    left: Observation,
    used: np.ndarray,
    certain: Callable[[], tuple[list[str], int]],
    alerts: list[SpselWarning],
) -> np.ndarray:
    """Refuse columns that predict a left side's category perfectly. Say which means can stay."""
    k, keep = len(names), np.ones(len(terms), bool)
    means = mean_terms.values_of(terms, len(used))[used]
    matrix, positive = matrix[used], left.value[used]
    involved, decided = separating(np.hstack([matrix, means]), positive)
    if not len(involved):
        return keep
    own, decided = separating(matrix, positive) if terms else (involved, decided)
    if len(own):
        culprits, rows = certain()
        if rows < decided or left.n_cuts:  # it takes several columns together
            culprits, rows = [names[j] for j in own if names[j] != "Intercept"], decided
        more = f" and {len(culprits) - 30} more" if culprits[30:] else ""
        state, among = "are selected", "among the selected or the unselected"
        if left.n_cuts:
            state, among = "lie above a cut", "at one end"
        elif role != SELECTION:
            state, among = "have the outcome 1", "with one outcome"
        raise InputError(
            f"Perfect separation: {', '.join(culprits[:30])}{more} can tell for certain whether "
            f"{rows:,} of the {len(matrix):,} rows {state}, so the {role.block} equation has "
            f"no finite estimate. Remove the term, merge a category that is seen only {among}, or "
            "drop those rows. Fixed effects, written '... | column', take such levels as they are."
        )
    # The user did not write these terms, so they give way.
    while (involved >= k).any():
        keep[np.flatnonzero(keep)[involved.max() - k]] = False
        involved, _ = separating(np.hstack([matrix, means[:, keep]]), positive)
    lost = [term.name for term, kept in zip(terms, keep, strict=True) if not kept]
    alerts.append(
        IdentificationWarning(
            f"Left {', '.join(lost)} out of the {role.block} equation, "
            "because of perfect separation. Choose the means with mundlak=[...]."
        )
    )
    return keep
