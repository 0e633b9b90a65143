"""The left sides: the selection indicator, the outcome and any endogenous regressor."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError, SpecificationWarning, SpselWarning
from spsel._utils.messages import counted
from spsel.builder import data_warnings
from spsel.builder.specification import Options
from spsel.design import rank
from spsel.design.system import Equation
from spsel.families import Censored, Interval, Observation, Ordered, Thresholds
from spsel.formulas import columns, time_terms
from spsel.formulas.parsing import Parsed
from spsel.io.frames import plain

_MASS = 0.1  # the share of the rows at one end that suggests censoring
_FEW_VALUES = 7


def indicator_values(
    factor: Factor, frame: pd.DataFrame, family: str = "probit"
) -> tuple[np.ndarray, tuple]:
    """Each row's state from 0, or NaN; and the levels of an ordered indicator."""
    known = ~columns.any_of(columns.absent(frame, [factor]), len(frame))
    result, name, levels = np.full(len(frame), np.nan), f"indicator {factor.expr}", (0, 1)
    if known.any():
        values = columns.values_of(factor, frame[known].reset_index(drop=True))
        if family == "ordered":
            result[known], levels = Ordered.levels_of(values, name, frame.index[known])
        else:
            result[known] = Thresholds.read(values, name, frame.index[known]).value
    return result, levels if len(levels) > 2 else (0, 1)


def selection_of(state: np.ndarray, levels: tuple, seen: np.ndarray, indicator: str) -> Observation:
    """Its value is the state in every row, even where selection is not seen."""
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
    return Ordered(state, seen, levels) if len(levels) > 2 else Thresholds(state, seen)


def absent(formula: Parsed, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """The rows that lack the left side. An interval needs only one of its ends."""
    if not formula.ends:
        return columns.absent(frame, [formula.left])
    ends = (columns.any_of(columns.absent(frame, [end]), len(frame)) for end in formula.ends)
    return {formula.left.expr: np.logical_and(*ends)}


def outcome_of(
    formula: Parsed,
    frame: pd.DataFrame,
    observed: np.ndarray,
    labels: pd.Index,
    options: Options,
    alerts: list[SpselWarning],
) -> Observation:
    """The rows where it is not observed are never evaluated."""
    factor, family = formula.left, options.family
    seen = frame.loc[observed, columns.present(frame, [factor])].reset_index(drop=True)
    seen = pd.DataFrame({name: plain(values) for name, values in seen.items()})
    values: Any = [time_terms.values_of(end, seen) for end in formula.ends]
    values = values or columns.values_of(factor, seen)
    if isinstance(family, Censored):
        values = values, frame[observed]
    kind = Interval if formula.ends else options.observation
    found = kind.read(values, f"outcome {factor.expr}", labels[observed], family)
    check_varies(found.value, factor, "wherever it is observed")
    codes = data_warnings.inspect(seen, [factor], left=True)
    if family is None and found.is_linear and not codes:  # a code for missing is no limit
        alerts.extend(_other_family(found.value, factor.expr))
    if isinstance(family, Censored):
        alerts.extend(_unreached_limits(found, family, factor.expr))
    alerts += codes
    return found.placed(observed)


def _other_family(values: np.ndarray, name: str) -> Iterator[SpselWarning]:
    """A warning if an outcome that was given no family is plainly not normal."""
    distinct, counts = np.unique(values, return_counts=True)
    is_whole = not (distinct % 1).any()
    shares = counts[[0, -1]] / len(values)
    piled = (shares > _MASS) & (counts[[0, -1]] >= 10)
    if len(distinct) == 2:
        fault, family = f"only two values, {distinct[0]:g} and {distinct[1]:g}", "'probit'"
    elif is_whole and len(distinct) <= min(_FEW_VALUES, len(values) // 5):
        fault = f"only {len(distinct)} whole values"
        family = "'ordered'" + " or, if they are counts, 'poisson'" * bool(distinct[0] >= 0)
    elif piled.any():
        end, limit = (0, "lower") if piled[0] else (-1, "upper")
        fault = f"{shares[end]:.0%} of its values at its {('minimum', 'maximum')[end]}, "
        fault, family = f"{fault}{distinct[end]:g}", f"spsel.Censored({limit}={distinct[end]:.9g})"
        family += " or, if it is a count, 'poisson'" * bool(is_whole and distinct[end] == 0)
    else:
        return
    yield SpecificationWarning(
        f"The outcome {name} has {fault}, but the model takes its errors to be normal. Build it "
        f"with family={family}, or with family='gaussian' to keep the linear approximation."
    )


def _unreached_limits(outcome: Observation, family: Censored, name: str) -> Iterator[SpselWarning]:
    """A warning if nothing is censored, or if the outcome piles up short of a limit."""
    is_reached = np.array([rows.any() for rows in outcome.open_ends()])
    extremes = outcome.value.min(), outcome.value.max()
    for side, reached, extreme in zip(("lower", "upper"), is_reached, extremes, strict=True):
        count = int((outcome.value == extreme).sum())
        is_piled = count >= 10 and count > _MASS * len(outcome.value)
        if getattr(family, side) is None or reached or (is_reached.any() and not is_piled):
            continue
        yield SpecificationWarning(
            f"No row of {name} reaches its {side} limit, {getattr(family, side)!r}, so nothing is "
            f"censored there. It ends at {extreme:.9g}, in {counted(count, 'row')}. Give the limit "
            f"on the scale of {name}, as in Censored({side}={extreme:.9g}), or leave it out."
        )


def check_varies(values: np.ndarray, factor: Factor, where: str) -> None:
    if np.ptp(values) == 0:
        raise InputError(
            f"The outcome {factor.expr} is {values[0]:g} {where} "
            f"({counted(len(values), 'row')}), so there is nothing to explain. Check the column."
        )


def check_explained(equation: Equation, factor: Factor) -> None:
    """Refuse a left side that leaves no error to model, or a regime that lacks a category."""
    own, seen = equation.observation, equation.seen
    check_varies(own.value[seen], factor, f"in every row of {equation.name}")
    if isinstance(own, Ordered) and len(np.unique(own.value[seen])) < len(own.levels):
        raise InputError(
            f"A category of {factor.expr} has no row in {equation.name}, so its cuts cannot be "
            "told apart there. Merge it with a neighbour."
        )
    matrix = np.column_stack([equation.columns, equation.means, own.value])
    matrix = rank.within(matrix, equation.effects)[seen]
    if not rank.independent(matrix)[-1]:
        sources = rank.partners(matrix, equation.names)[:8] + ["its effects"] * bool(
            equation.effects
        )
        raise InputError(
            f"The outcome equation {equation.formula!r} fits exactly: the outcome is a linear "
            f"function of {', '.join(sources)}, with no error "
            "left to model. Remove the regressors that it was computed from."
        )
