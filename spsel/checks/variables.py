"""Warnings about the values in the columns that a formula reads, one column at a time.

A "factor" is a formula's smallest expression, such as ``x``, ``log(x)`` or ``C(x)``. It need not be
categorical.
"""

import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import DataWarning, SpselWarning
from spsel.formulas import columns, parsing
from spsel.io import doubtful_values
from spsel.io.frames import is_nested


def inspect(frame: pd.DataFrame, factors: list[Factor], left: bool = False) -> list[SpselWarning]:
    """Return warnings about the values in the columns that the factors use.

    They are about numbers that enter as categories, and about doubtful values, such as -99 for a
    missing one or a misspelt label. ``left`` says that the factors are the left side of a formula,
    and not regressors.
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

    ``labels`` are its distinct values. It is doubted if many of them, and more than half, read as
    numbers, or if only some are text. If the user wrote ``C(name)``, which is ``explicit``, it
    takes that many numbers and a fraction among them.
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
