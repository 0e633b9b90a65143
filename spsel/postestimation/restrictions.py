"""Linear restrictions on named parameters, however they are written."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from spsel._utils.exceptions import InputError
from spsel.design.fixing import position_of
from spsel.design.roles import Label
from spsel.io.frames import as_floats

Restriction = str | Label | Mapping[str | Label, object]

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def linear(given: object, value: object, labels: list[Label]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the target of ``matrix @ params = target``."""
    if isinstance(given, pd.DataFrame):
        given = given.to_dict("records")
    if _is_restriction(given):
        given = [given]
    stated, has_sides = np.zeros(1), False
    if isinstance(given, Sequence | pd.Index) and len(given) and all(map(_is_restriction, given)):
        rows = np.vstack([_rows(each, labels) for each in given])
        has_sides = any(_is_hypothesis(each, labels) for each in given)
        given, stated = rows[:, :-1], rows[:, -1]
    matrix, target = np.atleast_2d(as_floats(given)), as_floats(value).ravel()
    if matrix.shape[1:] != (len(labels),) or not (np.isfinite(matrix).all() and matrix.any()):
        raise InputError(
            "Give each restriction as an equation, as a parameter's name, as a mapping from names "
            f"to multipliers, or as a row of {len(labels)} finite numbers that are not all zero."
        )
    if target.size not in (1, len(matrix)) or not np.isfinite(target).all():
        raise InputError(f"value must be one finite number, or {len(matrix)}: one a restriction.")
    if has_sides and target.any():
        raise InputError("Give the right-hand sides in the equations or in value, not in both.")
    return matrix, stated + target


def _is_restriction(item: object) -> bool:
    is_label = isinstance(item, tuple) and [type(part) for part in item] == [str, str]
    return is_label or isinstance(item, str | Mapping | pd.Series)


def _is_hypothesis(item: object, labels: list[Label]) -> bool:
    return isinstance(item, str) and "=" in item and all(item != term for _, term in labels)


def _rows(restriction: Restriction, labels: list[Label]) -> np.ndarray:
    """Rows of multipliers, each with its right-hand side last."""
    if _is_hypothesis(restriction, labels):
        return _equations(str(restriction), labels)
    terms = {restriction: 1.0} if isinstance(restriction, str | tuple) else restriction
    row = np.zeros(len(labels) + 1)
    for name, multiplier in terms.items():
        row[position_of(name, labels)] += multiplier if isinstance(multiplier, Real) else np.nan
    return row


def _equations(text: str, labels: list[Label]) -> np.ndarray:
    """Terms may hold any sign, so formulaic gets a slot for each and reads the algebra only."""
    names: dict[str, str | Label] = {f"[{block}]{term}": (block, term) for block, term in labels}
    names |= {term: term for _, term in labels if not re.fullmatch(_NUMBER, term)}
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))

    def plain(word: re.Match[str]) -> str:
        name, number, stray = word.groups()
        if number:  # formulaic reads no exponents
            return f" {np.format_float_positional(float(number))} "
        return f" _{position_of(names[name] if name else stray, labels)} "

    outline = re.sub(rf"({known})(?![\w.(])|({_NUMBER})|([^-+*/()=,\s][^-+*/=,\s]*)", plain, text)
    slots = [f"_{j}" for j in range(len(labels))]

    def side(algebra: str) -> np.ndarray:
        parsed = LinearConstraints.from_spec(algebra, slots)
        return np.append(parsed.constraint_matrix[0], parsed.constraint_values[0])

    try:
        # One side at a time, since formulaic takes a = b = c for a - b - c = 0.
        chains = [[side(each) for each in part.split("=")] for part in outline.split(",")]
    except (FormulaicError, RuntimeError, LookupError, ArithmeticError):
        chains = []
    if min(map(len, chains), default=0) < 2:
        raise InputError(
            f"Cannot read {text!r}. Write linear equations, such as '2 * x1 = x2 - 1, tau = 0'."
        )
    return np.array([left - right for chain in chains for left, right in pairwise(chain)])
