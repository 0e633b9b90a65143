"""Linear restrictions on named parameters, however they are written.

A parameter's *label* is its block and its term, as in ``("outcome", "educ")``. Its *name* is that
label, the text ``"[outcome]educ"``, or the term alone if only one block has it.
"""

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


def linear(
    restrictions: object, value: object, labels: list[Label]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix and the target of ``matrix @ params = target``.

    ``restrictions`` is a name, a mapping from names to multipliers, text such as ``"x1 = x2 = 0"``,
    a list of those, or a matrix. ``value`` holds the right-hand sides, unless the text states them.
    The matrix has a row for each restriction and a column for each label. The target has one entry,
    or one for each row.
    """
    if isinstance(restrictions, pd.DataFrame):
        restrictions = restrictions.to_dict("records")
    if _is_restriction(restrictions):
        restrictions = [restrictions]

    stated_sides = np.zeros(1)
    has_equations = False
    if (
        isinstance(restrictions, Sequence | pd.Index)
        and len(restrictions)
        and all(map(_is_restriction, restrictions))
    ):
        rows = np.vstack([_rows(restriction, labels) for restriction in restrictions])
        has_equations = any(_is_hypothesis(restriction, labels) for restriction in restrictions)
        restrictions = rows[:, :-1]
        stated_sides = rows[:, -1]

    matrix = np.atleast_2d(as_floats(restrictions))
    target = as_floats(value).ravel()
    if matrix.shape[1:] != (len(labels),) or not (np.isfinite(matrix).all() and matrix.any()):
        raise InputError(
            "Give each restriction as an equation, as a parameter's name, as a mapping from names "
            f"to multipliers, or as a row of {len(labels)} finite numbers that are not all zero."
        )
    if target.size not in (1, len(matrix)) or not np.isfinite(target).all():
        raise InputError(f"value must be one finite number, or {len(matrix)}: one a restriction.")
    if has_equations and target.any():
        raise InputError("Give the right-hand sides in the equations or in value, not in both.")
    return matrix, stated_sides + target


def _is_restriction(item: object) -> bool:
    """Return whether the item is one restriction by names: text, a label or a mapping."""
    is_label = isinstance(item, tuple) and [type(part) for part in item] == [str, str]
    return is_label or isinstance(item, str | Mapping | pd.Series)


def _is_hypothesis(item: object, labels: list[Label]) -> bool:
    """Return whether the item is the text of equations, and not a term whose name holds ``=``."""
    return isinstance(item, str) and "=" in item and all(item != term for _, term in labels)


def _rows(restriction: Restriction, labels: list[Label]) -> np.ndarray:
    """Return one restriction's multipliers of the parameters, with the right-hand side last.

    A name or a mapping gives one such vector, and the text of equations gives a row for each.
    """
    if _is_hypothesis(restriction, labels):
        return _equations(str(restriction), labels)
    terms = {restriction: 1.0} if isinstance(restriction, str | tuple) else restriction
    row = np.zeros(len(labels) + 1)
    for name, multiplier in terms.items():
        row[position_of(name, labels)] += multiplier if isinstance(multiplier, Real) else np.nan
    return row


def _equations(text: str, labels: list[Label]) -> np.ndarray:
    """Parse linear equations into rows of multipliers, each with its right-hand side last.

    A term's name may hold any sign. So each is replaced by a slot such as ``_3``, which is its
    position among the labels, and formulaic reads the algebra only.
    """
    names: dict[str, str | Label] = {f"[{block}]{term}": (block, term) for block, term in labels}
    names |= {term: term for _, term in labels if not re.fullmatch(_NUMBER, term)}
    any_name = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))

    def slot_or_number(word: re.Match[str]) -> str:
        """Return a matched name as its slot, and a matched number without an exponent."""
        name, number, stray = word.groups()
        if number:  # formulaic reads no exponents
            return f" {np.format_float_positional(float(number))} "
        return f" _{position_of(names[name] if name else stray, labels)} "

    # A word is a known name, a number, or any other run of signs up to the next operator.
    word_pattern = rf"({any_name})(?![\w.(])|({_NUMBER})|([^-+*/()=,\s][^-+*/=,\s]*)"
    outline = re.sub(word_pattern, slot_or_number, text)
    slots = [f"_{j}" for j in range(len(labels))]

    def row_of(side: str) -> np.ndarray:
        """Return one side of an equation as its multipliers, followed by minus its constant."""
        parsed = LinearConstraints.from_spec(side, slots)
        return np.append(parsed.constraint_matrix[0], parsed.constraint_values[0])

    try:
        # One side at a time, since formulaic takes a = b = c for a - b - c = 0.
        chains = [[row_of(side) for side in part.split("=")] for part in outline.split(",")]
    except (FormulaicError, RuntimeError, LookupError, ArithmeticError):
        chains = []
    if min(map(len, chains), default=0) < 2:
        raise InputError(
            f"Cannot read {text!r}. Write linear equations, such as '2 * x1 = x2 - 1, tau = 0'."
        )
    return np.array([left - right for chain in chains for left, right in pairwise(chain)])
