"""Warnings about values and terms that can be fitted, but are probably not what the user meant.

These are the ones that the builder gives on its way, because they read a formula before it is
rewritten, or decide another warning. Those that can wait for the design are in `spsel.checks`.
"""

import re
from collections.abc import Iterator

import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import DataWarning, SpecificationWarning, SpselWarning
from spsel.formulas import columns, parsing
from spsel.formulas.parsing import Parsed
from spsel.io import doubtful_values
from spsel.io.frames import is_nested

# R's as.numeric(...), with the name that follows, and the bracket that opens or closes after it.
_AS_NUMBER = re.compile(r"as[._](?:numeric|double|integer)\(\s*([^()]+)([()])")
_FACTOR = ("factor", "as.factor", "C", "relevel")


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
