"""Reading and checking the left sides: the indicator, the outcome and any endogenous regressor.

A row's state is the place of its indicator among the indicator's ``levels``, counted from 0.

The indicator is the left side of selection, and its levels are the values that it takes. A factor
is a formula's variable or expression, such as ``log(wage)``. An `Observation` holds a left side's
``value`` in every row, and the mask ``seen`` of the rows in which it is observed. A formula's
``ends`` are the low and the high of a left side ``interval(low, high)``. A regime is one of several
outcome equations, and cuts are the thresholds of an ordered left side.
"""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted
from spsel.builder.specification import Options
from spsel.design import rank
from spsel.design.system import Equation
from spsel.families import Binary, Censored, Interval, Observation, Ordered
from spsel.formulas import columns
from spsel.formulas.parsing import Parsed
from spsel.io.frames import plain


def indicator_values(
    factor: Factor, frame: pd.DataFrame, family: str = "probit"
) -> tuple[np.ndarray, tuple]:
    """Return each row's state, which is NaN where it is missing, and the indicator's levels.

    The levels are (0, 1) unless the indicator is ordered and has more than two. ``family`` is
    "ordered", or else the indicator is read as binary.
    """
    known = ~columns.any_of(columns.absent(frame, [factor]), len(frame))
    state = np.full(len(frame), np.nan)
    name = f"indicator {factor.expr}"
    levels = (0, 1)
    if known.any():
        values = columns.values_of(factor, frame[known].reset_index(drop=True))
        if family == "ordered":
            state[known], levels = Ordered.levels_of(values, name, frame.index[known])
        else:
            state[known] = Binary.read(values, name, frame.index[known]).value
    return state, levels if len(levels) > 2 else (0, 1)


def selection_of(state: np.ndarray, levels: tuple, seen: np.ndarray, indicator: str) -> Observation:
    """Return the left side of selection, refusing it if the rows ``seen`` lack some state.

    Its value is the state in every row, even where selection is not seen.
    """
    present = np.unique(state[seen])
    if len(levels) > 2 and len(present) < len(levels):
        lacking = levels[min(set(range(len(levels))) - set(present))]
        raise InputError(
            f"No complete row has {indicator} = {lacking!r}, so its cuts cannot be told apart. "
            "Merge that level with a neighbour, and check which rows are missing."
        )
    if len(present) < 2:
        who, value = ("Everybody", 1) if state[seen].all() else ("Nobody", 0)
        raise InputError(
            f"{who} is selected: {indicator} is {value} in all {seen.sum():,} complete rows. "
            "The model needs rows of both kinds; check the indicator and which rows are missing."
        )
    return Ordered(state, seen, levels) if len(levels) > 2 else Binary(state, seen)


def absent(formula: Parsed, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return, by variable, a mask of the rows that lack the left side.

    An interval has one entry, which marks the rows that lack both of its ends.
    """
    if not formula.ends:
        return columns.absent(frame, [formula.left])
    ends = (columns.any_of(columns.absent(frame, [end]), len(frame)) for end in formula.ends)
    return {formula.left.expr: np.logical_and(*ends)}


def recorded_variables(left: Factor, frame: pd.DataFrame, observed: np.ndarray) -> pd.DataFrame:
    """Return the variables that a left side reads, in the ``observed`` rows, indexed from 0."""
    recorded = frame.loc[observed, columns.present(frame, [left])].reset_index(drop=True)
    return pd.DataFrame({name: plain(values) for name, values in recorded.items()})


def outcome_of(
    formula: Parsed,
    frame: pd.DataFrame,
    observed: np.ndarray,
    labels: pd.Index,
    options: Options,
) -> Observation:
    """Read the outcome in the ``observed`` rows, and return it placed among all the rows.

    The other rows are never evaluated, so they may hold anything. ``labels`` is the user's index,
    for messages.
    """
    factor = formula.left
    family = options.family
    seen = recorded_variables(factor, frame, observed)

    # Each family takes its own input: an interval its two ends, and a censored outcome its limits.
    values: Any
    if formula.ends:
        values = [columns.values_with_gaps(end, seen) for end in formula.ends]
    else:
        values = columns.values_of(factor, seen)
    if isinstance(family, Censored):
        values = values, frame[observed]
    kind = Interval if formula.ends else options.observation
    outcome = kind.read(values, f"outcome {factor.expr}", labels[observed], family)
    check_varies(outcome.value, factor, "wherever it is observed")
    return outcome.placed(observed)


def check_varies(values: np.ndarray, factor: Factor, where: str) -> None:
    """Refuse a left side that is constant. ``where`` describes its rows, for the message."""
    if np.ptp(values) == 0:
        raise InputError(
            f"The outcome {factor.expr} is {values[0]:g} {where} "
            f"({counted(len(values), 'row')}), so there is nothing to explain. Check the column."
        )


def check_explained(equation: Equation, factor: Factor) -> None:
    """Refuse a left side that leaves no error to model, or a regime that lacks a category."""
    left = equation.observation
    seen = equation.seen
    check_varies(left.value[seen], factor, f"in every row of {equation.name}")
    if isinstance(left, Ordered) and len(np.unique(left.value[seen])) < len(left.levels):
        raise InputError(
            f"A category of {factor.expr} has no row in {equation.name}, so its cuts cannot be "
            "told apart there. Merge it with a neighbour."
        )

    matrix = np.column_stack([equation.columns, equation.means, left.value])
    matrix = rank.within(matrix, equation.effects)[seen]
    if not rank.independent(matrix)[-1]:
        sources = rank.partners(matrix, equation.names)[:8]
        if equation.effects:
            sources.append("its effects")
        raise InputError(
            f"The outcome equation {equation.formula!r} fits exactly: the outcome is a linear "
            f"function of {', '.join(sources)}, with no error "
            "left to model. Remove the regressors that it was computed from."
        )
