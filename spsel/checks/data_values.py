"""Warnings, before a fit, about values in the data that are probably not what the user meant.

A code is a number that stands for a missing value, such as -99. A shift is a variable that is made
from a unit's other periods, such as ``lag(x)``.

A "factor" is a formula's smallest expression, such as ``x`` or ``log(x)``. A `Grouping` divides the
rows into "levels" by the values of some columns, for fixed or random effects. `inspect` and
`doubtful_values.about` look for codes, misspelt labels and the like. `Built` holds a new design
with the formulas and data that it came from.
"""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import pandas as pd

from spsel._utils.exceptions import DataWarning, SpselWarning
from spsel.builder.build import Built
from spsel.builder.equations import Sample
from spsel.checks.variables import inspect
from spsel.design import sampling
from spsel.design.effects import Grouping
from spsel.formulas import columns, parsing, syntax
from spsel.formulas.parsing import Parsed, Shift
from spsel.io import doubtful_values
from spsel.panel.rows import Rows


def about_values(built: Built) -> list[SpselWarning]:
    """Return the warnings about the regressors, the ids, the indicator and the sample weights."""
    design = built.design
    formulas = built.formulas
    keys = design.source.unit_column, design.source.time_column
    assert design.source.table is not None

    # The regressors' values.
    outcomes_last = [
        formulas.selection,
        *formulas.endogenous,
        *formulas.variance,
        *formulas.outcomes,
    ]
    alerts = _regressors(
        outcomes_last, built.sample, design.system.observed, [*keys, *built.initial]
    )
    variables = parsing.variables(factor for formula in outcomes_last for factor in formula.inputs)
    alerts += _inside_shifts(formulas.shifts_behind(variables), design.source.table)

    # The ids, the periods and the levels of effects.
    alerts += _keys(built.rows, built.keep)
    for grouping in filter(None, [*built.sample.groupings.values(), design.groups]):
        if not set(grouping.columns) <= set(keys):
            alerts += sampling.doubt_levels(grouping)
            alerts += _measurements(grouping)

    # Where the outcome's own column tells who is selected, a code in it marks the others.
    outcome_names = columns.present(built.stored, [formula.left for formula in formulas.outcomes])
    sources = built.stored.drop(columns=outcome_names if design.system.kind == "sample" else [])
    alerts += inspect(sources, [formulas.selection.left], left=True)
    if design.sampling.is_weighted:
        weights = pd.Series(design.sampling.weights)
        alerts += doubtful_values.about(design.sampling.weights_column, weights)
    return alerts


def _regressors(
    equations: list[Parsed],
    sample: Sample,
    observed: np.ndarray,
    skipped: Collection[Hashable],
) -> list[SpselWarning]:
    """Return warnings about the values of each regressor, in the rows that use it.

    ``equations`` has selection first and an outcome last. A variable is used in every row if it is
    in selection, has a unit mean in the outcome, or is inside ``W()``. Any other is used only in
    the ``observed`` rows. The columns ``skipped`` are not inspected; ids and periods are left to
    `_keys`.
    """
    frame = sample.frame[[name for name in sample.frame if name not in skipped]]
    averaged = [term for term in equations[-1].right if term in sample.with_means]
    lagged = [inner for equation in equations for inner in equation.lags.values()]
    everywhere = columns.present(frame, equations[0].factors + parsing.factors(averaged) + lagged)
    factors = [factor for equation in equations for factor in equation.factors] + lagged
    only_where_observed = frame.drop(columns=everywhere)[observed]
    return inspect(frame[everywhere], factors) + inspect(only_where_observed, factors)


def _inside_shifts(shifts: Iterable[Shift], data: pd.DataFrame) -> list[SpselWarning]:
    """Return warnings about columns whose codes a shift hides, as in ``diff(x)`` or ``lag(-x)``.

    A shift hides them if it combines several periods' values, or if its argument is more than a
    plain name. Those columns are inspected as they stand in ``data``.
    """
    hidden = [
        shift.inner
        for shift in shifts
        if shift.rule.mixes_values or syntax.name_of(parsing.tree_of(shift.inner)) is None
    ]
    return inspect(columns.gather(data, columns.present(data, hidden)), hidden)


def _keys(rows: Rows, keep: np.ndarray) -> list[SpselWarning]:
    """Return warnings about doubtful periods and unit ids of a panel, in the rows ``keep``."""
    if len(rows.periods) == 1:
        return []
    periods = pd.Series(rows.periods[rows.period[keep]])
    # A second spelling or a code leaves a unit short of periods, and so only those need a look.
    is_short = np.bincount(rows.unit)[rows.unit] < len(rows.periods)
    is_number = rows.units.dtype.kind in "iuf"
    ids = pd.Series(rows.units[rows.unit[keep & (is_short | is_number)]])
    about_periods = doubtful_values.about(rows.periods.name, periods, lumped=True)
    about_ids = doubtful_values.about(rows.units.name or "index", ids, lumped=True)
    return about_periods + about_ids


def _measurements(grouping: Grouping) -> list[SpselWarning]:
    """Return a warning for each column of the grouping that has many values, some with decimals."""
    alerts: list[SpselWarning] = []
    for name, levels in zip(grouping.columns, grouping.labels.levels, strict=True):
        values = pd.to_numeric(pd.Series(list(levels), dtype=object), errors="coerce")
        if len(values) > columns.FEW_LEVELS and values.notna().all() and (values % 1).any():
            message = (
                f"Column {name!r} looks like a measurement, but each of its {len(values):,} values "
                "gets an effect. Write a control before the bar, and an instrument in the "
                "selection formula or in endogenous=. If the values are codes, make them whole "
                "numbers."
            )
            alerts.append(DataWarning(message))
    return alerts
