"""Warnings about values and terms that can be fitted, but are probably not what the user meant.

A code is a number that stands for a missing value, such as -99. A shift is a variable that is made
from a unit's other periods, such as ``lag(x)``.
"""

import ast
import re
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Protocol

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import DataWarning, SpecificationWarning, SpselWarning
from spsel.formulas import columns, foreign_spellings, parsing, syntax
from spsel.formulas.parsing import Parsed, Shift
from spsel.io import doubtful_values
from spsel.io.frames import is_nested
from spsel.panel.rows import Rows

# R's as.numeric(...), with the name that follows, and the bracket that opens or closes after it.
_AS_NUMBER = re.compile(r"as[._](?:numeric|double|integer)\(\s*([^()]+)([()])")
_FACTOR = ("factor", "as.factor", "C", "relevel")
_WINDOW_BY_GROUP = re.compile(r"groupby\([^)]*\)\.(rolling|expanding|ewm)")


class SampleVariables(Protocol):
    """The part of the builder's sample that `regressors` reads."""

    @property
    def frame(self) -> pd.DataFrame: ...
    @property
    def with_means(self) -> set[Term]: ...


def regressors(
    equations: list[Parsed],
    sample: SampleVariables,
    observed: np.ndarray,
    skipped: Collection[Hashable],
) -> list[SpselWarning]:
    """Return warnings about the values of each regressor, in the rows that use it.

    ``equations`` has selection first and an outcome last. A variable is used in every row if it is
    in selection, has a unit mean in the outcome, or is inside ``W()``. Any other is used only in
    the ``observed`` rows. The columns ``skipped`` are not inspected; ids and periods are left to
    `keys`.
    """
    frame = sample.frame[[name for name in sample.frame if name not in skipped]]
    averaged = [term for term in equations[-1].right if term in sample.with_means]
    lagged = [inner for equation in equations for inner in equation.lags.values()]
    everywhere = columns.present(frame, equations[0].factors + parsing.factors(averaged) + lagged)
    factors = [factor for equation in equations for factor in equation.factors] + lagged
    only_where_observed = frame.drop(columns=everywhere)[observed]
    return inspect(frame[everywhere], factors) + inspect(only_where_observed, factors)


def inside_shifts(shifts: Iterable[Shift], data: pd.DataFrame) -> list[SpselWarning]:
    """Return warnings about columns whose codes a shift hides, as in ``diff(x)`` or ``lag(-x)``."""
    hidden = [
        shift.inner
        for shift in shifts
        if shift.kind == "diff" or syntax.name_of(parsing.tree_of(shift.inner)) is None
    ]
    return inspect(columns.gather(data, columns.present(data, hidden)), hidden)


def ratios(formula: Parsed, frame: pd.DataFrame) -> tuple[SpselWarning, ...]:
    """Return a warning for each ``a / b`` in the formula that was probably meant as a ratio.

    In a formula it nests b in a, which makes sense only if a tells groups apart.
    """
    return tuple(
        SpecificationWarning(
            f"In {formula.text!r}, {text} means a term and its interaction, not a ratio. For the "
            f"ratio, write I({text})."
        )
        for factor, text in formula.nestings
        if not columns.is_categorical(factor, frame)
        and any(frame[name].nunique() > 2 for name in columns.present(frame, [factor]))
    )


def factor_codes(formula: Parsed, frame: pd.DataFrame) -> Iterator[SpselWarning]:
    """Yield a warning for each ``as.numeric`` of a factor that would give other numbers in R.

    R's function numbers a factor's levels from 1, whereas ours keeps their values.
    """
    for inner, bracket in _AS_NUMBER.findall(formula.text):
        name = inner.strip("` ")
        differs = bracket == "(" and name in _FACTOR
        if bracket == ")" and name in frame and frame[name].dtype == "category":
            levels = frame[name].cat.categories
            differs = list(levels.astype(str)) != [str(j + 1) for j in range(len(levels))]
        if differs:
            yield SpecificationWarning(
                f"In {formula.text!r}, the number of a factor is its value, where R gives the "
                "codes 1, 2, 3 of its levels. For the codes, make a column with "
                "x.astype('category').cat.codes + 1; for the values, write "
                "as.numeric(as.character(x))."
            )


def running(
    factors: list[Factor], unit: Hashable, is_panel: bool, is_whole: bool
) -> Iterator[SpselWarning]:
    """Yield a warning for each factor that reads other rows, and may read the wrong ones.

    ``unit`` is the name of the id column. ``is_whole`` says that no row was dropped and that the
    periods sort by time, in which case a computation that is grouped by unit is sound.
    """
    for factor in factors:
        nodes = ast.walk(parsing.tree_of(factor))
        names = {foreign_spellings.called(node) for node in nodes}.intersection(
            [*foreign_spellings.RUNNING, *foreign_spellings.SHIFTS]
        )
        code = factor.expr.replace("`", "")
        if names == {"rank"}:
            is_sound = not is_panel or ".groupby(" in code
        else:
            by_unit = f".groupby({unit})" in code and not _WINDOW_BY_GROUP.search(code)
            is_sound = not names or (by_unit and is_whole)
        if not is_sound:
            yield SpecificationWarning(
                f"{factor.expr} takes values from other rows. A formula sees the complete rows of "
                "all units and periods, in an order that need not be yours, so it may run across "
                f"units or skip rows. {foreign_spellings.WITHIN_UNITS}"
            )


def keys(rows: Rows, keep: np.ndarray) -> list[SpselWarning]:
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


def inspect(frame: pd.DataFrame, factors: list[Factor], left: bool = False) -> list[SpselWarning]:
    """Return warnings about the values in the columns that the factors use.

    ``left`` says that the factors are the left side of a formula, and not regressors.
    """
    alerts: list[SpselWarning] = []
    variables_by_factor = [parsing.variables([factor]) for factor in factors]
    for name in columns.present(frame, factors):
        values = frame[name].dropna()
        if is_nested(values):
            continue

        users = [
            factor
            for factor, variables in zip(factors, variables_by_factor, strict=True)
            if name in variables
        ]
        explicit = name in map(parsing.categorized, users)
        is_text = name in users and values.dtype.kind == "O"
        is_ordered = getattr(values.dtype, "ordered", False)
        if left and is_text and not is_ordered:  # it is read as numbers, or as yes and no
            values = pd.to_numeric(values.astype(object), errors="coerce")
        elif explicit or (is_text and not left):
            alerts += _numbers_as_categories(name, list(values.unique()), explicit)
        alerts += doubtful_values.about(name, values, " ".join(user.expr for user in users), left)
    return alerts


def _numbers_as_categories(name: str, labels: list[object], explicit: bool) -> list[SpselWarning]:
    """Return a warning if a column that enters as dummies seems to hold a numeric variable.

    ``labels`` are its distinct values. If the user wrote ``C(name)``, which is ``explicit``, it
    takes many numbers and a fraction among them to raise a doubt.
    """
    texts = [label for label in labels if isinstance(label, str)]
    numbers = pd.to_numeric(pd.Series(list(map(str, labels))), errors="coerce").dropna()
    many = len(numbers) > max(columns.FEW_LEVELS, len(labels) / 2)
    partly_labelled = 0 < len(texts) < len(labels)
    is_doubtful = (many and (numbers % 1).any()) if explicit else (many or partly_labelled)
    message = (
        f"Column {name!r} holds numbers, but enters as {len(labels):,} categories with a dummy "
        "each. For one slope, make it numeric (pandas.to_numeric, or "
        "read_stata(convert_categoricals=False)) and write it without C()."
    )
    confirm = "" if explicit else f" To confirm the dummies, write C({name})."
    return [DataWarning(message + confirm)] if is_doubtful else []
