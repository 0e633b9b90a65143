"""Warnings about terms of a formula that mean something else than the user probably thinks.

`Built` holds a new design with the formulas and data that it came from, and ``frame`` holds the
data's variables.
"""

import re
from collections.abc import Iterator

import pandas as pd

from spsel._utils.exceptions import SpecificationWarning, SpselWarning
from spsel.builder.build import Built
from spsel.formulas import columns
from spsel.formulas.parsing import Parsed

# R's as.numeric(...), with the name that follows, and the bracket that opens or closes after it.
_AS_NUMBER = re.compile(r"as[._](?:numeric|double|integer)\(\s*([^()]+)([()])")
_FACTOR = ("factor", "as.factor", "C", "relevel")


def about_formulas(built: Built) -> list[SpselWarning]:
    """Return the warnings about how each formula is written, starting with those of its parser."""
    alerts: list[SpselWarning] = []
    for formula, lag_columns in built.as_written:
        alerts += formula.alerts
        if formula.nestings:
            alerts += _ratios(formula, built.stored.assign(**lag_columns))
        alerts += _factor_codes(formula, built.stored)
    return alerts


def _ratios(formula: Parsed, frame: pd.DataFrame) -> tuple[SpselWarning, ...]:
    """Return a warning for each ``a / b`` in the formula that was probably meant as a ratio.

    In a formula it stands for ``a + a:b``, which makes sense only if a tells groups apart. So the
    warning comes if a is not categorical and reads a column with more than two values.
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


def _factor_codes(formula: Parsed, frame: pd.DataFrame) -> Iterator[SpselWarning]:
    """Yield a warning for each ``as.numeric`` of a factor that would give other numbers in R.

    A factor is here R's: a categorical column, or a call such as ``factor(x)``. R's function
    numbers its levels from 1, whereas ours keeps their values.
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
