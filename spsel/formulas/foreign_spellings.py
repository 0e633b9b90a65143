"""Spellings from R and Stata that a formula does not take, each refused with the right one.

Some checks read an outline, which is the formula with a numbered slot such as ``_0_`` in place of
each factor. Their argument ``spelled`` turns a part of the outline back into the user's words.

A *factor* is one variable or expression of a formula, such as ``log(x)``. ``columns`` are the names
of the data's columns.
"""

import ast
import re
from collections.abc import Callable, Collection, Hashable

import pandas as pd

from spsel._utils.exceptions import InputError
from spsel.formulas import syntax

_LAG = "Write lag(x), lead(x) or diff(x), which keep to a unit's rows and respect gaps."
WITHIN_UNITS = (
    "Make it a column first, as with data.groupby(unit)[name].cumsum() on rows sorted by period."
)
# Functions whose value in one row depends on other rows. `check_call` refuses most of them as bare
# calls, and `checks/timing.py` warns of other spellings, such as np.cumsum(x) and x.cumsum().
RUNNING = {
    *("cumsum", "cumprod", "cummax", "cummin", "cummean", "cumcount", "nancumsum", "nancumprod"),
    *("cumulative_sum", "cumulative_prod", "accumulate", "rolling", "expanding", "ewm", "rank"),
    *("ffill", "bfill", "pad", "backfill", "interpolate", "roll", "ediff1d", "gradient"),
    *("convolve", "sort", "sorted", "sort_values", "argsort", "flip", "rev", "duplicated"),
}
_WIDE_NEGATION = re.compile(r"!(?!=)\s*[\w.]*(\([^()]*\))?\s*[-+*/]")
# Stata's i.x, c.x, ib2.x and L.x. The groups are the base level, a time operator and the name.
_PREFIXED = re.compile(r"(?<![\w.])(?:i|c|ibn|i?b(\d+)|([LFDSlfds]\d*)+)\.([^\W\d]\w*)(?![\w.(])")
SHIFTS = ("shift", "diff", "pct_change")
# Functions of R and Stata that a formula lacks, with what to write in their place.
_FUNCTIONS = {
    "ns": "For a natural spline, write cr(x, df=4, constraints='center').",
    "cut": "Make the bands a column first, with pandas.cut.",
    "interaction": "For a dummy for each pair, write C(a):C(b).",
    "cond": "Write ifelse(condition, a, b).",
    "inlist": "Write I(x %in% c(1, 2)).",
    "inrange": "Write I(low <= x <= high).",
    "missing": "Write is.na(x).",
    "mean": "To centre a variable, write center(x).",
    "sd": "To standardise a variable, write scale(x).",
    "i": "For dummies, write C(x).",
}


def check_stata(text: str, columns: Collection[Hashable]) -> None:
    """Refuse Stata's factor-variable and time-series operators, and show what to write instead."""

    def respelled(match: re.Match[str]) -> str:
        """Return a match such as i.x in this library's spelling, or refuse one such as L.x."""
        base, shift, name = match.groups()
        is_attribute = match[0].partition(".")[0] in columns and hasattr(pd.Series, name)
        if match[0] in columns or name not in columns or is_attribute:
            return match[0]
        if shift:
            raise InputError(f"{match[0]} is one of Stata's time-series operators. {_LAG}")
        if match[0].startswith("c."):
            return name
        return f"C({name}, Treatment({base}))" if base else f"C({name})"

    parts = re.split(f"({syntax.QUOTED})", text)
    for i in range(0, len(parts), 2):  # the parts outside quotes
        part = re.sub(r"\bc\.(\w+) *## *c\.\1\b", r"\1 + I(\1^2)", parts[i])
        part = re.sub(r"\bc\.(\w+) *# *c\.\1\b", r"I(\1^2)", part)
        parts[i] = _PREFIXED.sub(respelled, part).replace("##", " * ").replace("#", ":")
    spelled = "".join(parts)
    if spelled != text:
        raise InputError(f"That is Stata's notation. Write {spelled!r}, with C() for categories.")


def check_operators(outline: str, spelled: Callable[[str], str]) -> None:
    """Refuse a bar in brackets, as in ``(1 | group)``, or a dot in the outline of a right side."""
    before, bar, after = outline.partition("|")
    if bar and before.count("(") > before.count(")"):
        group = spelled("".join(re.findall(r"_\d+_", after)[:1]))
        raise InputError(
            f"A bar in brackets is not supported. For random effects pass groups={group!r}, for "
            f"fixed effects write '... | {group}', and for a condition I(a | b)."
        )
    if re.search(r"(?<!\d)\.(?!\d)", outline):
        raise InputError("List the terms: a dot for all other columns is not supported.")


def check_instruments(left: str, right: str, spelled: Callable[[str], str]) -> None:
    """Refuse a first stage inside a formula, as fixest, lfe and linearmodels write it.

    ``left`` and ``right`` are the outline before and after its first ``~``. A first stage is an
    endogenous regressor's own formula. Any other second ``~`` is refused too.
    """
    if "~" not in right:
        return
    stage = re.search(r"(?:\|\s*\(?|\+\s*[(\[])([^|~()\[\]]+)~([^|~()\[\]]+)", right)
    if stage is None:
        raise InputError("It has more than one ~. Give a first stage as endogenous='x ~ z'.")

    # Build the formulas that the user should have written. The groups are the stage's two sides.
    before = right[: stage.start()]
    terms, *effects = (spelled(part) for part in before.split("|"))
    names = [spelled(name) for name in stage[1].split("+")]
    formula = f"{spelled(left)} ~ {' + '.join([terms, *names])}"
    formula += "".join(f" | {part}" for part in effects if part != "0")
    stages = [f"{name} ~ {spelled(stage[2])}" for name in names]
    raise InputError(
        f"A first stage has its own formula. Write {formula!r}, and build the model with "
        f"endogenous={stages if stages[1:] else stages[0]!r}."
    )


def called(node: ast.AST) -> str | None:
    """Return the name f in ``f(x)``, ``x.f()``, ``np.f(x)`` or ``x.transform('f')``, or None."""
    match node:
        case ast.Call(func=ast.Attribute(attr="transform"), args=[ast.Constant(value=name), *_]):
            return str(name)
        case ast.Call(func=ast.Attribute(attr=name)):
            return name
    return syntax.callee(node)


def wide_negations(code: str) -> list[str]:
    """Return a message if ``!`` is followed by arithmetic, which R and Stata read differently.

    The list is empty otherwise.
    """
    message = (
        f"the ! of {code} negates all the arithmetic after it, as in R. Show what it applies to "
        "with brackets: (!a) * b, or !(a * b)."
    )
    return [message] if _WIDE_NEGATION.search(re.sub(syntax.QUOTED, "x", code)) else []


def check_call(node: ast.AST) -> None:
    """Refuse a function that would give a wrong column, or that has another name here."""
    if not isinstance(node, ast.Call):
        return
    code = ast.unparse(node)
    name = syntax.callee(node)
    if getattr(node.func, "attr", "") in SHIFTS:
        raise InputError(f"{code} would shift across units. {_LAG}")
    # Given only its length, a rolling window has no value in the first rows.
    starts_empty = called(node) == "rolling" and len(node.args) + len(node.keywords) == 1
    if name in RUNNING - {"sorted"} or starts_empty:
        raise InputError(f"{code} would read other rows, across units. {WITHIN_UNITS}")
    if name == "I" and node.keywords:
        raise InputError(why_unreadable(code, ""))
    if name == "offset":
        raise InputError(
            "An offset is a term of its own that holds one variable or expression, as in "
            "'visits ~ x + offset(log(years))'."
        )
    if name in _FUNCTIONS:
        raise InputError(f"There is no function {name}(). {_FUNCTIONS[name]}")


def why_unreadable(code: str, reason: str) -> str:
    """Return a message for code that does not parse, with Python's ``reason`` as a last resort."""
    if re.search(r"\d *: *\d", code):
        return f"{code} has a range. List its values, as in c(1, 2, 3), or write 1 <= x <= 3."
    if re.search(r"(?<![=<>!])=(?!=)", code):
        return f"{code} is not valid code. To compare two values, write ==."
    return f"{code} is not valid code: {reason}. Put `backticks` around names that have spaces."
