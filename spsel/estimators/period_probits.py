"""A probit for each period of a panel, fitted by maximum likelihood to that period's rows alone.

A row's control is the mean of its selection error given its indicator: the inverse Mills ratio λ,
which is also the slope of the row's log likelihood in its index. Rows are in the design's order.

A probit is separated if some of its terms tell the state of some rows for certain. The likelihood
is then flat along those terms, far out. Such rows have the control 0, as they do in the limit, and
the probit's parameters are the directions in which the likelihood still curves.

The *indicator* is the left side of selection, and a row's *state* is its value. A period's tau is
the coefficient of its control in an outcome's equation.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from spsel._utils.exceptions import IdentificationWarning, InputError
from spsel._utils.messages import counted, listing
from spsel.design import fixing, rank
from spsel.design.design import Design
from spsel.design.roles import Label, in_period
from spsel.estimators.optimize import FLAT, LinearIndex, Objective, maximize
from spsel.families.normal.arrays import log_cdf
from spsel.formulas import parsing
from spsel.model.problem import whitening

_ROUNDING = 1e-6  # a smaller share of a flat direction counts as none
_WAY_OUT = "Drop that period or merge it with another, use fewer terms, or leave by_period=True out"


class PeriodProbit(NamedTuple):
    """One period's fitted probit. Its parameters are combinations of its coefficients."""

    period: str
    rows: np.ndarray  # (n,) the period's places among the design's rows
    terms: list[str]  # of the coefficients
    values: np.ndarray  # (terms,) in the user's units
    to_user: np.ndarray  # (terms, parameters) the Jacobian of those values
    columns: np.ndarray  # (n, parameters) the slopes of each row's index
    weight: np.ndarray  # (n,)
    control: np.ndarray  # (n,)
    control_slope: np.ndarray  # (n,) in the row's index
    unbounded: list[str]  # the terms that separate, and so have no finite coefficient
    n_certain: int  # the rows whose state they tell

    def labels(self, terms: list[str]) -> list[Label]:
        """Return the labels of these terms' coefficients in this period."""
        return [in_period(("selection", term), self.period) for term in terms]


def _log_probability(indices: Array, sign: Array) -> Array:
    """Return each row's log likelihood. ``sign`` is 1 where it is selected, and else -1."""
    return log_cdf(sign * indices[0])


def fit_probits(design: Design) -> list[PeriodProbit]:
    """Fit selection in each period, or refuse a period that is too thin for that."""
    if design.index.n_periods == 1:
        raise InputError(
            "by_period=True needs several periods. Name their column with time=, or leave it out."
        )
    return [
        _fit_probit(design, period, np.flatnonzero(design.index.period == code))
        for code, period in enumerate(design.index.period_names)
    ]


def _fit_probit(design: Design, period: str, rows: np.ndarray) -> PeriodProbit:
    """Fit selection to the ``rows`` of one period.

    A term that repeats others within the period is left out, or refused by `_check_repeats`. An
    `InputError` is also raised if the period has too few rows, or the fit finds no maximum.
    """
    selection = design.system.sole_selection
    names = np.array(selection.names)
    regressors = selection.regressors[rows]
    constants = fixing.constants(design)
    values = np.array([constants.get((selection.name, name), np.nan) for name in selection.names])
    is_held = np.isfinite(values)
    _check_rows(design, period, rows, int((~is_held).sum()))

    is_free = ~is_held
    if is_free.any():
        is_free[~is_held] = rank.independent(regressors[:, ~is_held])
    _check_repeats(design, period, ~is_held & ~is_free)

    to_coefs = whitening(regressors[:, is_free])
    columns = regressors[:, is_free] @ to_coefs
    index = LinearIndex(columns, offset=regressors[:, is_held] @ values[is_held])
    sign = np.where(design.system.selected[rows], 1.0, -1.0)
    weight = design.sampling.weights[rows] / design.sampling.weights[rows].mean()
    objective = Objective(_log_probability, [index], sign, weight)
    start = objective.start(np.zeros(len(to_coefs)), np.zeros(0))
    best = maximize(objective, start, np.eye(len(to_coefs)))

    curvatures, directions = np.linalg.eigh(best.hessian)
    curves = curvatures > FLAT
    if best.decrement > best.tolerance or (curves.size and not curves.any()):
        raise InputError(
            f"The period {period} is too thin for its own probit: the regressors tell the state "
            f"of its {len(rows):,} rows for certain, or nearly so. {_WAY_OUT}."
        )
    flat = directions[:, ~curves]
    share_in_flat = np.linalg.norm(to_coefs @ flat, axis=1) / np.linalg.norm(to_coefs, axis=1)

    values[is_free] = to_coefs @ best.params
    to_user = np.zeros((len(values), curves.sum()))
    to_user[is_free] = to_coefs @ directions[:, curves]
    is_shown = is_free | is_held
    by_row = objective.by_row(best)
    to_row = -len(rows) / weight  # the loss is minus a weighted mean of the rows' log likelihoods
    return PeriodProbit(
        period=period,
        rows=rows,
        terms=names[is_shown].tolist(),
        values=values[is_shown],
        to_user=to_user[is_shown],
        columns=columns @ directions[:, curves],
        weight=weight,
        control=to_row * by_row.first[0],
        control_slope=to_row * by_row.second[0, 0],
        unbounded=names[is_free][share_in_flat > _ROUNDING].tolist(),
        n_certain=int((np.linalg.norm(columns @ flat, axis=1) > _ROUNDING).sum()),
    )


def _check_rows(design: Design, period: str, rows: np.ndarray, n_coefficients: int) -> None:
    """Refuse a period with too few rows for a probit, or for the slope on its control."""
    system = design.system
    n_selected = int(system.selected[rows].sum())
    if len(rows) <= n_coefficients or n_selected in (0, len(rows)):
        raise InputError(
            f"The period {period} is too thin for its own probit: {system.indicator} is "
            f"{system.levels[1]} in {n_selected:,} of its {counted(len(rows), 'row')}, and "
            f"selection has {counted(n_coefficients, 'coefficient')}. {_WAY_OUT}."
        )
    for outcome in system.outcomes:
        n_seen = int(outcome.seen[rows].sum())
        if n_seen <= 2:  # an intercept and a tau would fit them exactly
            raise InputError(
                f"The period {period} is too thin for its own tau: the {outcome.name} equation "
                f"has {counted(n_seen, 'row')} in it. {_WAY_OUT}."
            )


def _check_repeats(design: Design, period: str, is_repeat: np.ndarray) -> None:
    """Refuse the user's own terms among the regressors that repeat others within this period.

    The data would not tell such a term's effect on selection. A mean that the model added may be
    left out, and so may a term in the period itself, such as its dummies.

    ``is_repeat`` marks the columns of selection that are combinations of others in this period.
    """
    selection = design.system.sole_selection
    may_repeat = {design.source.time_column, *design.controls}
    repeats = [
        selection.names[j]
        for term, places in selection.recipe.spec.term_indices.items()
        for j in places
        if is_repeat[j] and may_repeat.isdisjoint(parsing.variables(term.factors))
    ]
    if repeats:
        raise InputError(
            f"Within the period {period}, {listing(repeats, 8)} is constant or repeats other "
            "terms of selection, so that period's probit cannot tell its effect. Remove it from "
            "the selection formula, or leave by_period=True out."
        )


def separation_alerts(probits: list[PeriodProbit]) -> Iterator[IdentificationWarning]:
    """Yield one warning about all the probits that are separated, if there are any."""
    cases = [
        f"{counted(probit.n_certain, 'row')} of {probit.period} (by {listing(probit.unbounded, 5)})"
        for probit in probits
        if probit.unbounded
    ]
    if cases:
        yield IdentificationWarning(
            f"A period's probit tells the state for certain in {', and '.join(cases)}. Such rows "
            "need no correction and get none. Those terms have no finite coefficient in that "
            "period, so do not read their effects on selection. If the rows are many, use fewer "
            "terms."
        )
