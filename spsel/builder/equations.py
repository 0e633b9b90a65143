"""One equation's columns and unit means, checked so that its coefficients can be estimated.

A regressor is local if it acts on its own row, and spreads if it passes through the network as the
errors do. Where the rows of the weights W have unequal sums, the builder adds those row sums as a
regressor, so that the fit does not depend on the origin of a variable that W carries. They come as
the formula's term ``W(1)``, or as a last regressor that spreads (see `design.intercept`).

In the checks, ``where`` opens the message and names the equation and its rows.

A row is used, or seen, if the equation's left side is observed in it. Its state is the value of the
selection indicator, coded from 0. A `Role` says which equation this is, and its ``block`` is the
equation's name. ``effects`` are the fixed effects, and a level is one of their categories. A row is
informative if it is seen and none of its levels has an infinite effect, as one has in a probit
where all its rows are 1.

A left side has no scale if it is binary or ordered, and cuts are an ordered one's thresholds.
Columns separate if they predict such a left side perfectly in some rows, so that no estimate is
finite. A row is unplaced if it is not used and the used rows cannot tell what its sum of weights
adds to its prediction, as for an isolate, which has no neighbour.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Term

from spsel._utils.exceptions import DataWarning, IdentificationWarning, InputError, SpselWarning
from spsel._utils.messages import counted, listing
from spsel._utils.privacy import naming
from spsel.builder import borrowed_means, mean_terms, missing_values
from spsel.builder.matching import MatchedWeights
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

_MOST_CULPRITS = 30  # the separating columns that a message lists


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows that are kept, by period and then by unit, and all that the equations share."""

    frame: pd.DataFrame
    labels: pd.Index  # the user's index, for messages
    unit: np.ndarray  # (rows,) codes from 0
    state: np.ndarray  # (rows,) the indicator, coded from 0
    unrecorded: np.ndarray  # the rows that count for selection alone, for a missing value
    in_subset: np.ndarray  # the rows that are fitted; errors only spread through any others
    with_means: set[Term]  # the terms that get a unit mean
    # Whether the unit means are "local" or "spread". With "both", mean(x) is local and W(mean(x))
    # is added as a regressor that spreads.
    means: str
    offers: list[borrowed_means.Offer]  # the columns whose unit means every equation takes
    treatment: str | None  # the indicator, if the outcome equation holds it
    moving: set[str]  # the variables that are not exogenous
    is_hazard: bool  # whether selection is seen only where a unit can still adopt
    groupings: dict[tuple[str, ...], Grouping]  # by their columns


class SeparationError(InputError):
    """The refusal of columns that predict a discrete left side perfectly."""


def build_equation(
    role: Role,
    formula: Parsed,
    sample: Sample,
    left: Observation,
    weights: MatchedWeights,
    lag: bool,
    alerts: list[SpselWarning],
) -> Equation:
    """Build and check one equation, adding any warnings to ``alerts``.

    ``left`` is what is seen of its left side, and in which rows. ``lag`` says whether it has a
    spatial lag of that left side, under which every regressor spreads. The result holds the
    formula's columns, with unknown values in unused rows filled by the used rows' mean, then the
    unit means, then any row sums.
    """
    used = left.seen
    with_means = sample.with_means
    groupings = [sample.groupings[names] for names in formula.effects]
    effects = FixedEffects.of(groupings, used, left.open_ends())

    # Complete the formula with an intercept and W(1), where it needs them.
    if effects or left.n_cuts:  # the intercept is estimated, and then given to the effects or cuts
        terms_with_one = dict.fromkeys([Term([parsing.ONE]), *formula.right])
        formula = replace(formula, right=SimpleFormula(terms_with_one))
    without_sums = formula
    if not lag:
        formula = neighbour_terms.with_row_sums(formula, sample.frame, weights.neighbours, used)
    sum_terms = [term for term in formula.right if term not in without_sums.right]
    if parsing.lags_of(parsing.factors(with_means.intersection(without_sums.right))):
        with_means = with_means.union(sum_terms)
    frame = neighbour_terms.with_lags(sample.frame, formula.lags, weights.neighbours)
    neighbour_terms.check_exposure(frame, parsing.lags_of(formula.factors), used)
    _check_levels(effects, role.block)
    formula = _without_repeats(formula, sum_terms, frame, left, effects)
    sum_terms = [term for term in sum_terms if term in formula.right]

    # Make the formula's columns, and check them.
    spec, matrix, unseen = columns.learn(formula.right, frame, used)
    names = list(spec.column_names)
    among, others = _words_for_rows(role, sample)
    where = f"In the {role.block} equation" + ("" if used.all() else f", among the {among} rows")
    if lag:
        _check_known(matrix, names, sample.labels, role.block)
    if names.count("Intercept") > 1:
        raise InputError(f"{where}, a column is named Intercept. Rename it, or leave it out.")
    check_finite(matrix[used], names, sample.labels[used])
    _check_rows(int(used.sum()), len(names), where)
    rank.check_rank(matrix[used], names, where, None if role == SELECTION else sample.treatment)
    _check_absorbed(matrix, names, effects, where)
    if not (sample.is_hazard and role == SELECTION):  # a hazard predicts only the rows that it uses
        for expression, levels in unseen.items():
            alerts.append(_unseen_levels_warning(expression, listing(levels), others, role))

    # Choose the unit means, and check that the estimates can be finite.
    terms = mean_terms.plain_means(spec, matrix, with_means, sample.offers, effects, sample.unit)
    if sample.means == "both" and weights.matrix is not None and not lag and terms:
        terms = mean_terms.with_lagged_means(terms, weights.matrix, matrix, effects)
    n_coefficients = len(names) + len(terms) + max(effects.projector.solve.rank - 1, 0)
    _check_rows(int(effects.informative.sum()), n_coefficients, where)
    sum_places = [j for term in sum_terms for j in spec.term_indices[term]]
    # A few isolates may separate, and then the prior holds their row sums. So those go unchecked.
    checked_names = np.delete(names, sum_places)
    if not left.has_scale:
        rows = effects.informative
        find_one_sided = partial(one_sided, spec, frame, matrix, left.value > 0, rows)
        keep = _without_separation(
            role,
            np.delete(matrix, sum_places, 1),
            checked_names.tolist(),
            terms,
            left,
            rows,
            find_one_sided,
            alerts,
        )
        terms = mean_terms.keeping(terms, keep)
    else:
        _check_limits(np.delete(matrix, sum_places, 1), checked_names, left, effects, where)
    mean_of = np.array(mean_terms.own_places(terms), int)
    means = mean_terms.values_of(terms, len(matrix))

    # Fill in the values that are unknown, which lie in rows that this equation does not use.
    known = np.isfinite(matrix)
    gappy = [
        names[j] for j in mean_of if missing_values.depend_on_state(~known[:, j], sample.state)
    ]
    if gappy:
        alerts.append(_gappy_means_warning(gappy))
    fill = matrix[used].mean(axis=0)
    filled = np.where(known, matrix, fill)

    # Divide the regressors into local and spreading ones, and add the row sums that those need.
    n_local_means = 0 if sample.means == "spread" else sum(not term.is_lagged for term in terms)
    n_local = 0 if lag else len(names) + n_local_means
    regressors = np.hstack([filled, means])
    local = regressors[:, :n_local]
    spread = regressors[:, n_local:]
    row_sum = intercept.row_sums(local, spread, weights.matrix, used)
    if lag and row_sum is not None and effects:
        wider = rank.within(np.column_stack([regressors, row_sum]), effects)
        row_sum = row_sum if rank.independent(wider)[-1] else None
    row_sum_power = 1
    if sample.means == "both" and not lag and row_sum is not None and weights.matrix is not None:
        row_sum, row_sum_power = intercept.apart_from_local(
            row_sum, regressors, weights.matrix, effects
        )
    if (row_sum is not None or sum_places) and intercept.ROW_SUM in names:
        raise InputError(
            f"{where}, the name {intercept.ROW_SUM} is needed for the row sums of the weights, "
            "which differ. Rename your column."
        )

    # Warn of what the equation cannot tell.
    unplaced = np.zeros(len(used), bool)
    if weights.matrix is not None and row_sum is None and (spread.size or formula.lags):
        unplaced = intercept.unplaced(local, spread, weights.matrix, used)
    elif weights.matrix is None and weights.neighbours is not None and formula.lags:
        unplaced = intercept.unplaced_locally(local, weights.neighbours.sums, used)
    if (unplaced & sample.in_subset).any():
        alerts.append(_unplaced_warning(unplaced & sample.in_subset, sample.labels, among, role))
    if role == SELECTION and len(mean_of) and used.all() and never_changes(left.value, sample.unit):
        alerts.append(_constant_state_warning(np.array(names)[mean_of]))

    # Name the regressors: the columns, the means, and any row sums that spread.
    if sum_places and row_sum is None:
        names[sum_places[0]] = intercept.ROW_SUM
    names += [term.name for term in terms]
    added_sums = list(sum_places)
    if row_sum is not None:
        added_sums.append(len(names))
        names.append(intercept.ROW_SUM)

    variables = columns.present(sample.frame, formula.inputs)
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
            mean.column
            for mean in terms
            if isinstance(mean.column, ForeignColumn) and not mean.is_lagged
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
        neighbours=weights.neighbours,
        known=known.all(axis=1) & ~unplaced,
        unplaced=unplaced,
        recipe=recipe,
        effects=effects,
        exogenous=exogenous,
        row_sum=row_sum,
        row_sum_power=row_sum_power,
        lag=lag,
        added_sums=tuple(added_sums),
    )


def _words_for_rows(role: Role, sample: Sample) -> tuple[str, str]:
    """Return what messages call the rows that an equation uses, and what they call the others.

    An example is ("selected", "unselected").
    """
    among, others = role.rows
    if not sample.in_subset.all():
        return "fitted", "other"
    if not (role.part is Part.OUTCOME and sample.unrecorded.any()):
        return among, others
    if sample.treatment:
        return "complete", "incomplete"
    return f"complete {among}", f"{others} or incomplete"


def _unseen_levels_warning(expression: str, levels: str, others: str, role: Role) -> DataWarning:
    """Return the warning that some levels of a category occur only in rows that are not used.

    ``expression`` is the category, ``levels`` lists those levels, and ``others`` is the word for
    the unused rows. `naming` marks the phrase that a saved file leaves out for privacy.
    """
    message = (
        f"{expression} is {levels} only in {others} rows, so the {role.block} "
        "equation has no coefficient for that. The rows still count for selection."
    )
    named = f" is {levels} only"
    return naming(DataWarning(message), named, instead=" has some levels only")


def _gappy_means_warning(names: list[str]) -> DataWarning:
    """Return the warning that these columns have unit means, yet are missing by state."""
    return DataWarning(
        f"The unit means of {', '.join(names)} use only the rows where they are known "
        "(the overall mean for a unit with none). Being known depends on selection, so "
        "that can bias the fit; to avoid it, list the other terms in mundlak=."
    )


def _unplaced_warning(
    unplaced: np.ndarray, labels: pd.Index, among: str, role: Role
) -> DataWarning:
    """Return the warning that the ``unplaced`` rows have a row sum which no used row has.

    ``labels`` is the user's index, and ``among`` is the word for the used rows.
    """
    named = f" (index {listing(labels[unplaced])})"
    message = (
        f"The weights of {counted(int(unplaced.sum()), 'row')}{named} have a sum that no "
        f"{among} row's have, as an isolate's do, so the {role.block} equation cannot tell "
        "their level and predicts nothing for them. They still count for selection. To predict "
        "them, link them."
    )
    return naming(DataWarning(message), named)


def _constant_state_warning(names: np.ndarray) -> IdentificationWarning:
    """Return the warning that these columns vary within units, whereas selection never does."""
    return IdentificationWarning(
        "No unit ever changes its state, so selection can say nothing of changes in "
        f"{listing(names)}. Their coefficients are near 0 whatever the "
        "truth, and the standard errors are not valid. In the selection formula, use "
        "regressors that are constant within a unit, such as the first period's values."
    )


def _without_repeats(
    formula: Parsed, sums: list[Term], frame: pd.DataFrame, left: Observation, effects: FixedEffects
) -> Parsed:
    """Return the formula without those added terms that are collinear or cause separation.

    The added terms are the ones that the user did not write: ``formula.optional``, and the row
    ``sums``. The formula is returned as it is if only the sums were added and there are no fixed
    effects, or if a column is not finite in a row that is seen.
    """
    optional = [term for term in [*formula.optional, *sums] if term in formula.right]
    if not (formula.optional or (sums and effects)):
        return formula
    written = [term for term in formula.right if term not in optional]
    spec, matrix, _ = columns.learn(formula.right, frame, left.seen)
    if not np.isfinite(matrix[left.seen]).all():
        return formula

    # The user's columns go first, so that it is an added one which counts as the repeat.
    term_of_column = [term for term in written + optional for _ in spec.term_indices[term]]
    matrix = matrix[:, [j for term in written + optional for j in spec.term_indices[term]]]
    rows = effects.informative
    is_written = np.array([term in written for term in term_of_column])
    keep = rank.independent(rank.within(matrix, effects)[rows]) | is_written

    # Only a discrete left side can be separated. The last column involved leaves each time.
    while not left.has_scale:
        among_kept, _ = separating(matrix[rows][:, keep], left.value[rows])
        involved = np.flatnonzero(keep)[among_kept]
        if is_written[involved].all():
            break
        keep[involved.max()] = False
    lost = {term for term, kept in zip(term_of_column, keep, strict=True) if not kept}
    return replace(formula, right=SimpleFormula(term for term in formula.right if term not in lost))


def _check_levels(effects: FixedEffects, block: str) -> None:
    """Refuse fixed effects that leave no row from which to estimate the coefficients."""
    if effects and not effects.informative.any():
        names = " and ".join(grouping.name for grouping in effects.groupings)
        raise InputError(
            f"The left side of the {block} equation never varies within a level of {names}, so "
            "those effects leave nothing to estimate. Use wider levels, or groups=."
        )


def _check_absorbed(
    matrix: np.ndarray, names: list[str], effects: FixedEffects, where: str
) -> None:
    """Refuse columns that the fixed effects absorb, or that are collinear given those effects."""
    if not effects:
        return
    within = rank.within(matrix, effects)[effects.informative]
    effect_names = " and ".join(grouping.name for grouping in effects.groupings)
    absorbed = [name for name, column in zip(names, within.T, strict=True) if not column.any()]
    if absorbed:
        raise InputError(
            f"{where}, the effects of {effect_names} absorb {listing(absorbed, 8)}, which does not "
            "vary apart from them. Remove it from the formula, or use wider effects or groups=."
        )
    rank.check_rank(within, names, f"{where}, given the effects of {effect_names}")


def _check_limits(
    matrix: np.ndarray, names: np.ndarray, left: Observation, effects: FixedEffects, where: str
) -> None:
    """Refuse columns that only mark rows which are censored, or whose count is 0.

    Such columns have no finite coefficients. ``names`` are those of the columns of ``matrix``.
    """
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
    """Refuse a column that is NaN in any row, since a spatial lag needs every row's regressors."""
    if np.isnan(matrix).any():
        raise InputError(
            f"Under a lag every row's regressors reach its neighbours, but the {role} equation's "
            f"{listing(np.array(names)[np.isnan(matrix).any(0)])} cannot be computed at index "
            f"{listing(labels[np.isnan(matrix).any(1)])}. Look for a log of zero, or merge a "
            "category that has no outcome with another."
        )


def _check_rows(n_rows: int, n_columns: int, where: str) -> None:
    """Refuse an equation that has no more rows than coefficients."""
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
    find_one_sided: Callable[[], tuple[list[str], int]],
    alerts: list[SpselWarning],
) -> np.ndarray:
    """Return which of the mean ``terms`` can stay without causing perfect separation.

    If the formula's own columns, ``matrix``, predict a category of the left side perfectly in the
    ``used`` rows, they are refused. For that message, ``find_one_sided`` gives the levels and
    columns that are seen in one category only, and the number of rows that they decide. The result
    is a mask of the terms, and a warning about any that leave is added to ``alerts``.
    """
    n_columns = len(names)
    keep = np.ones(len(terms), bool)
    means = mean_terms.values_of(terms, len(used))[used]
    matrix = matrix[used]
    category = left.value[used]
    involved, n_decided = separating(np.hstack([matrix, means]), category)
    if not len(involved):
        return keep

    without_means, n_decided = separating(matrix, category) if terms else (involved, n_decided)
    if len(without_means):
        culprits, n_certain = find_one_sided()
        if n_certain < n_decided or left.n_cuts:  # it takes several columns together
            culprits = [names[j] for j in without_means if names[j] != "Intercept"]
            n_certain = n_decided
        raise _separation_error(role, left, culprits, n_certain, len(matrix))

    # The user did not write the means, so they give way, the last one first.
    while (involved >= n_columns).any():
        keep[np.flatnonzero(keep)[involved.max() - n_columns]] = False
        involved, _ = separating(np.hstack([matrix, means[:, keep]]), category)
    lost = [term.name for term, kept in zip(terms, keep, strict=True) if not kept]
    alerts.append(
        IdentificationWarning(
            f"Left {', '.join(lost)} out of the {role.block} equation, "
            "because of perfect separation. Choose the means with mundlak=[...]."
        )
    )
    return keep


def _separation_error(
    role: Role, left: Observation, culprits: list[str], n_certain: int, n_rows: int
) -> InputError:
    """Return the error that the ``culprits`` decide the left side in ``n_certain`` of the rows."""
    listed = ", ".join(culprits[:_MOST_CULPRITS])
    if len(culprits) > _MOST_CULPRITS:
        listed += f" and {len(culprits) - _MOST_CULPRITS} more"

    if left.n_cuts:
        state = "lie above a cut"
        among = "at one end"
    elif role != SELECTION:
        state = "have the outcome 1"
        among = "with one outcome"
    else:
        state = "are selected"
        among = "among the selected or the unselected"
    return SeparationError(
        f"Perfect separation: {listed} can tell for certain whether "
        f"{n_certain:,} of the {n_rows:,} rows {state}, so the {role.block} equation has "
        f"no finite estimate. Remove the term, merge a category that is seen only {among}, or "
        "drop those rows. Fixed effects, written '... | column', take such levels as they are."
    )
