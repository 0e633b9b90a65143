"""Which of a model's columns are powers, logarithms or products of its other columns."""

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
from spsel.formulas import columns, parsing, syntax, time_terms
from spsel.formulas.parsing import Parsed

_MOST_LEVELS = 10  # of a category whose dummies are tried as factors of a product
_SIMPLE_CALL = re.compile(r"(np\.)?(log|ln|log1p|log10|sqrt|asinh)\([\w`]+\)")


def find(
    kind: Kind, given: Specification, data: pd.DataFrame, keys: Collection[Hashable]
) -> dict[str, Relation]:
    """For each ready-made column, its expression. None depends on itself through the others."""
    factors = [factor for formula in given.all for factor in _factors_of(formula)]
    lefts = [formula.left for formula in (given.selection, *given.outcomes)]
    left_names = given.sources(lefts)
    names = [name for name in columns.present(data, factors) if name not in left_names]
    frame = columns.gather(data, names)
    if len(names) < 2 - (kind == "treatment"):
        return {}
    operands = list(_operands(frame, factors))
    indicator = list(_indicator(given.selection.left, data)) if kind == "treatment" else []
    has_state = ~columns.any_of(_gaps([given.selection.left], data), len(data))
    complete = [_complete(formula, data) & has_state for formula in given.all]

    # A relation must hold in all the rows that any formula which uses its column can use.
    exempt = {*keys, *given.shifts, *_used_as_stored(factors)}
    uses = [set(parsing.variables(_factors_of(formula))) for formula in given.all]
    by_users: dict[tuple[int, ...], list[Operand]] = {}
    for operand in operands:
        if operand.is_column and operand.text not in exempt:
            users = tuple(j for j, used in enumerate(uses) if operand.text in used)
            by_users.setdefault(users, []).append(operand)
    candidates: list[Relation] = []
    for users, targets in by_users.items():
        rows = np.any([complete[j] for j in users], axis=0)
        sources = operands if 0 in users else [*operands, *indicator]
        candidates += relations(targets, sources, rows)

    # The left side of an endogenous formula can be a function of another one, but of nothing else.
    endogenous = given.sources(formula.left for formula in given.endogenous)
    accepted: dict[str, Relation] = {}
    for relation in sorted(candidates, key=lambda x: (x.rank, -names.index(x.column))):
        behind = _behind(relation, accepted)
        if relation.column in endogenous and endogenous.isdisjoint(behind):
            continue
        if relation.column not in accepted and relation.column not in behind:
            accepted[relation.column] = relation
    return {name: accepted[name] for name in names if name in accepted}


def _factors_of(formula: Parsed) -> list[Factor]:
    inner = [shift.inner for shift in formula.shifts.values()]
    return [*formula.factors, *formula.lags.values(), *inner]


def _gaps(factors: list[Factor], data: pd.DataFrame) -> dict[str, np.ndarray]:
    return columns.absent(columns.gather(data, columns.present(data, factors)), factors)


def _complete(formula: Parsed, data: pd.DataFrame) -> np.ndarray:
    return ~columns.any_of(_gaps([*formula.factors, *formula.lags.values()], data), len(data))


def _used_as_stored(factors: list[Factor]) -> Iterator[str]:
    """The columns that give their values as levels, or that are asked where they are missing."""
    for factor in factors:
        is_category = syntax.callee(parsing.tree_of(factor)) in ("C", "factor")
        required = parsing.required([factor])
        yield from (x for x in parsing.variables([factor]) if is_category or x not in required)


def _operands(frame: pd.DataFrame, factors: list[Factor]) -> Iterator[Operand]:
    """The numeric columns, the dummies of small categories, and terms such as ``log(x)``."""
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
            numbers = time_terms.values_of(factor, frame).to_numpy(float, na_value=np.nan)
            yield Operand(factor.expr, parsing.tree_of(factor), numbers)


def _dummies(text: str, tree: ast.expr, values: pd.Series) -> Iterator[Operand]:
    levels = pd.unique(values.dropna().astype(str).head(1_000))
    if len(levels) > _MOST_LEVELS:
        return
    try:
        labels = values.dropna().drop_duplicates().tolist()
    except TypeError:  # lists are no labels
        return
    for label in labels if len(labels) <= _MOST_LEVELS else ():
        if isinstance(label, str | int | float):
            condition = ast.Compare(tree, [ast.Eq()], [ast.Constant(label)])
            dummy = (values == label).astype(float).where(values.notna()).to_numpy()
            yield Operand(f"({text} == {label!r})", condition, dummy, only_in_products=True)


def _indicator(left: Factor, data: pd.DataFrame) -> Iterator[Operand]:
    """The treatment as a factor of products, in the spelling of the selection formula."""
    if set(parsing.variables([left])) - parsing.CONSTANTS - set(columns.present(data, [left])):
        return  # it holds a shift, which is not made yet
    try:
        values = time_terms.values_of(left, data).infer_objects()
    except InputError:  # it is reported where the indicator is read
        return
    tree = parsing.tree_of(left)
    if values.dtype.kind in "biuf":
        numbers = values.to_numpy(float, na_value=np.nan)
        yield Operand(left.expr, tree, numbers, only_in_products=True)
    if values.dtype.kind not in "biuf" or values.nunique() > 2:
        yield from _dummies(left.expr, tree, values)


def _behind(relation: Relation, accepted: dict[str, Relation]) -> set[str]:
    """The columns that an expression reads, directly or through ready-made ones."""
    further = (_behind(accepted[name], accepted) for name in relation.sources if name in accepted)
    return set(relation.sources).union(*further)
