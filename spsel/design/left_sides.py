"""The left sides: the selection indicator and the outcome."""

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError, SpecificationWarning, SpselWarning
from spsel._utils.messages import counted
from spsel.design import columns, rank, suspects
from spsel.design.system import Equation, Family
from spsel.io.frames import plain
from spsel.observations import FAMILIES, Thresholds


def indicator_values(factor: Factor, frame: pd.DataFrame) -> np.ndarray:
    """The indicator as 0, 1 or NaN."""
    known = ~columns.any_of(columns.absent(frame, [factor]), len(frame))
    result = np.full(len(frame), np.nan)
    if known.any():
        values = columns.values_of(factor, frame[known].reset_index(drop=True))
        result[known] = Thresholds.read(values, f"indicator {factor.expr}")
    return result


def check_both_states(selected: np.ndarray, indicator: str) -> None:
    if selected.all() or not selected.any():
        who, state = ("Everybody", 1) if selected.all() else ("Nobody", 0)
        raise InputError(
            f"{who} is selected: {indicator} is {state} in all {len(selected):,} complete rows. "
            "The model needs rows of both kinds; check the indicator and which rows are missing."
        )


def outcome_values(
    factor: Factor,
    frame: pd.DataFrame,
    observed: np.ndarray,
    labels: pd.Index,
    family: Family | None,
    alerts: list[SpselWarning],
) -> np.ndarray:
    """The outcome, 0 where it is not observed. Those rows are never evaluated."""
    seen = frame.loc[observed, columns.present(frame, [factor])].reset_index(drop=True)
    seen = pd.DataFrame({name: plain(values) for name, values in seen.items()})
    values = FAMILIES[family or "gaussian"].read(
        columns.values_of(factor, seen), f"outcome {factor.expr}"
    )
    columns.check_finite(values[:, None], [f"The outcome {factor.expr}"], labels[observed])
    check_varies(values, factor, "wherever it is observed")
    if family is None and len(distinct := np.unique(values)) == 2:
        alerts.append(
            SpecificationWarning(
                f"The outcome {factor.expr} has only two values, {distinct[0]:g} and "
                f"{distinct[1]:g}, but the model takes its errors to be normal. Build it with "
                "family='probit', or with family='gaussian' to keep the linear approximation."
            )
        )
    alerts += suspects.inspect(seen, [factor], left=True)
    response = np.zeros(len(frame))
    response[observed] = values
    return response


def check_varies(values: np.ndarray, factor: Factor, where: str) -> None:
    if np.ptp(values) == 0:
        raise InputError(
            f"The outcome {factor.expr} is {values[0]:g} {where} "
            f"({counted(len(values), 'row')}), so there is nothing to explain. Check the column."
        )


def check_unexplained(outcome: Equation) -> None:
    """Refuse an outcome that is a sum of its regressors, which leaves no error to model."""
    matrix = np.column_stack([outcome.columns, outcome.means, outcome.observation.value])[
        outcome.seen
    ]
    if not rank.independent(matrix)[-1]:
        raise InputError(
            f"The outcome equation {outcome.formula!r} fits exactly: the outcome is a linear "
            f"function of {', '.join(rank.partners(matrix, outcome.names)[:8])}, with no error "
            "left to model. Remove the regressors that it was computed from."
        )
