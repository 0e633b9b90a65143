"""Which of a model's columns are powers, logarithms or products of its other columns.

Such a column is called ready-made. This module chooses which columns to compare and in which rows,
and settles conflicts between the results. The numerical tests are in `relations`.

An `Operand` is a column, a dummy or a simple function of a column, with its text, syntax tree and
values. A `Relation` is an expression in operands that reproduces one column, and its ``rank`` is
lower the more plausible it is. A factor is one variable or expression of a formula, such as
``log(x)``, and a term is a product of factors. A shift is a value from another period, such as
``lag(x)``. The indicator is the left side of selection, such as being treated.
"""

import ast
import re
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from spsel._utils.exceptions import InputError
from spsel.builder.ready_made.relations import Operand, Relation, relations
from spsel.builder.specification import Specification
from spsel.design.roles import Kind
from spsel.formulas import columns, parsing, syntax
from spsel.formulas.parsing import Parsed

_MOST_LEVELS = 10  # of a category whose dummies are tried as factors of a product
_SIMPLE_CALL = re.compile(r"(np\.)?(log|ln|log1p|log10|sqrt|asinh)\([\w`]+\)")


def find(
    kind: Kind, formulas: Specification, data: pd.DataFrame, keys: Collection[Hashable]
) -> dict[str, Relation]:
    """Return the expression of each ready-made column, by the column's name.

    No expression depends on its own column through the others. The ``keys``, which are the unit and
    period columns, are never read as ready-made.
    """
    factors = [factor for formula in formulas.all for factor in _factors_of(formula)]
    lefts = [formula.left for formula in (formulas.selection, *formulas.outcomes)]
    left_names = formulas.sources(lefts)
    names = [name for name in columns.present(data, factors) if name not in left_names]
    frame = columns.gather(data, names)
    fewest_columns = 1 if kind == "treatment" else 2  # the treatment is an operand too
    if len(names) < fewest_columns:
        return {}

    operands = list(_operands(frame, factors))
    indicator = list(_indicator(formulas.selection.left, data)) if kind == "treatment" else []
    has_state = ~columns.any_of(_gaps([formulas.selection.left], data), len(data))
    complete = [_complete(formula, data) & has_state for formula in formulas.all]

    # A relation must hold in all the rows that any formula which uses its column can use.
    exempt = {*keys, *formulas.shifts, *_used_as_stored(factors)}
    uses = [set(parsing.variables(_factors_of(formula))) for formula in formulas.all]
    by_users: dict[tuple[int, ...], list[Operand]] = {}
    for operand in operands:
        if operand.is_column and operand.text not in exempt:
            users = tuple(j for j, used in enumerate(uses) if operand.text in used)
            by_users.setdefault(users, []).append(operand)

    candidates: list[Relation] = []
    for users, targets in by_users.items():
        rows = np.any([complete[j] for j in users], axis=0)
        is_in_selection = 0 in users  # then it cannot be made from the indicator
        sources = operands if is_in_selection else [*operands, *indicator]
        candidates += relations(targets, sources, rows)

    endogenous = formulas.sources(formula.left for formula in formulas.endogenous)
    return _without_conflicts(candidates, names, endogenous)


def _without_conflicts(
    candidates: list[Relation], names: list[str], endogenous: set[str]
) -> dict[str, Relation]:
    """Choose at most one relation for each column, with no cycle, in the order of ``names``.

    The lowest rank wins. In a tie, the column that the formulas name later is the ready-made one. A
    column among the ``endogenous`` ones keeps a relation only if that reads another of them.
    """
    accepted: dict[str, Relation] = {}
    by_priority = sorted(
        candidates, key=lambda relation: (relation.rank, -names.index(relation.column))
    )
    for relation in by_priority:
        behind = _behind(relation, accepted)
        # An endogenous regressor can be a function of another one, but of nothing else.
        if relation.column in endogenous and endogenous.isdisjoint(behind):
            continue
        if relation.column not in accepted and relation.column not in behind:
            accepted[relation.column] = relation
    return {name: accepted[name] for name in names if name in accepted}


def _factors_of(formula: Parsed) -> list[Factor]:
    """Return a formula's factors, with those inside ``W()`` and inside ``lag()`` and its like."""
    inner = [shift.inner for shift in formula.shifts.values()]
    return [*formula.inputs, *inner]


def _gaps(factors: list[Factor], data: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return, for each variable that the factors need, the rows of the table that lack it."""
    return columns.absent(columns.gather(data, columns.present(data, factors)), factors)


def _complete(formula: Parsed, data: pd.DataFrame) -> np.ndarray:
    """Return the rows that have every variable of a formula's right side."""
    return ~columns.any_of(_gaps(formula.inputs, data), len(data))


def _used_as_stored(factors: list[Factor]) -> Iterator[str]:
    """Yield the columns that give a category its levels, or are asked where they are missing.

    An expression could not stand in for those exactly.
    """
    for factor in factors:
        is_category = syntax.callee(parsing.tree_of(factor)) in ("C", "factor")
        required = parsing.required([factor])
        yield from (
            name for name in parsing.variables([factor]) if is_category or name not in required
        )


def _operands(frame: pd.DataFrame, factors: list[Factor]) -> Iterator[Operand]:
    """Yield the numeric columns, the dummies of small categories, and terms such as ``log(x)``."""
    categories = set(map(parsing.categorized, factors))
    for name in map(str, frame):
        values = frame[name]
        tree = syntax.variable(name)
        if values.dtype.kind in "biuf":
            yield Operand(name, tree, values.to_numpy(float, na_value=np.nan), is_column=True)
        if values.dtype.kind not in "biuf" or name in categories:
            yield from _dummies(name, tree, values)

    for factor in dict.fromkeys(factors):
        names = parsing.variables([factor])
        is_numeric = all(name in frame and frame[name].dtype.kind in "biuf" for name in names)
        if names and is_numeric and _SIMPLE_CALL.fullmatch(factor.expr):
            numbers = columns.values_with_gaps(factor, frame).to_numpy(float, na_value=np.nan)
            yield Operand(factor.expr, parsing.tree_of(factor), numbers)


def _dummies(text: str, tree: ast.expr, values: pd.Series) -> Iterator[Operand]:
    """Yield a dummy for each level of a variable, or nothing if it has many levels.

    ``text`` and ``tree`` are the variable as it is shown and as it is computed.
    """
    first_levels = pd.unique(values.dropna().astype(str).head(1_000))
    if len(first_levels) > _MOST_LEVELS:
        return
    try:
        labels = values.dropna().drop_duplicates().tolist()
    except TypeError:  # lists are no labels
        return
    if len(labels) > _MOST_LEVELS:
        return

    for label in labels:
        if isinstance(label, str | int | float):
            condition = ast.Compare(tree, [ast.Eq()], [ast.Constant(label)])
            dummy = (values == label).astype(float).where(values.notna()).to_numpy()
            yield Operand(f"({text} == {label!r})", condition, dummy, only_in_products=True)


def _indicator(left: Factor, data: pd.DataFrame) -> Iterator[Operand]:
    """Yield the treatment as a factor of products, in the spelling of the selection formula.

    A numeric one is yielded as it is. One with labels, or with more than two values, gives a dummy
    for each. Nothing is yielded if it cannot be evaluated yet.
    """
    if set(parsing.variables([left])) - parsing.CONSTANTS - set(columns.present(data, [left])):
        return  # it holds a shift, which is not made yet
    try:
        values = columns.values_with_gaps(left, data).infer_objects()
    except InputError:  # it is reported where the indicator is read
        return
    tree = parsing.tree_of(left)
    if values.dtype.kind in "biuf":
        numbers = values.to_numpy(float, na_value=np.nan)
        yield Operand(left.expr, tree, numbers, only_in_products=True)
    if values.dtype.kind not in "biuf" or values.nunique() > 2:
        yield from _dummies(left.expr, tree, values)


def _behind(relation: Relation, accepted: dict[str, Relation]) -> set[str]:
    """Return the columns that an expression reads, directly or through the ``accepted`` ones."""
    further = (_behind(accepted[name], accepted) for name in relation.sources if name in accepted)
    return set(relation.sources).union(*further)
