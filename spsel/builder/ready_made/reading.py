"""A model's formulas with each ready-made column replaced by its expression."""

import ast
import copy
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace

import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from spsel.builder.ready_made import expressions, lags
from spsel.builder.specification import Specification
from spsel.design.roles import Kind
from spsel.formulas import parsing, syntax
from spsel.formulas.parsing import Parsed
from spsel.formulas.time_terms import Timeline


def read(
    kind: Kind,
    given: Specification,
    data: pd.DataFrame,
    line: Timeline | None,
    keys: Collection[Hashable],
) -> tuple[Specification, list[str]]:
    """The rewritten formulas, and a note for the summary on each column that was recognised."""
    shifted, recoded = lags.of_left_sides(given, data, line)
    shifted |= lags.of_regressors(given.with_shifts(shifted), data, line)
    given = given.with_shifts(shifted)
    relations = expressions.find(kind, given, data, keys)
    for name, shift in recoded.items():
        if name not in relations or shifted.keys().isdisjoint(relations[name].sources):
            lags.refuse_recoded(name, shift)

    texts = {name: shift.text for name, shift in shifted.items()}
    texts |= {name: relation.text for name, relation in relations.items()}
    notes = [f"{name} holds {text}, and was read as that." for name, text in texts.items()]
    if not relations:
        return given, notes
    writer = _Writer({name: relation.tree for name, relation in relations.items()})
    return given.replaced([writer.formula(formula) for formula in given.all]), notes


class _Writer(ast.NodeTransformer):
    """Writes expressions in the places of their columns, on the right sides of formulas."""

    def __init__(self, trees: Mapping[str, ast.expr]) -> None:
        self.trees = trees

    def visit(self, node: ast.AST) -> ast.AST:
        name = syntax.name_of(node)
        if name is not None and name in self.trees:
            return self.visit(copy.deepcopy(self.trees[name]))
        if name is not None or isinstance(node, ast.Lambda):
            return node
        return syntax.visit_arguments(self, node)

    def factor(self, factor: Factor) -> Factor:
        lagged = factor.metadata.get("lags", {})
        if not lagged and self.trees.keys().isdisjoint(parsing.variables([factor])):
            return factor
        metadata = {
            **factor.metadata,
            "tree": self.visit(copy.deepcopy(parsing.tree_of(factor))),
            "lags": {name: self.factor(inner) for name, inner in lagged.items()},
        }
        return Factor(factor.expr, eval_method="python", metadata=metadata)

    def formula(self, formula: Parsed) -> Parsed:
        used = parsing.variables([*formula.factors, *formula.lags.values()])
        return replace(
            formula,
            right=SimpleFormula(Term(map(self.factor, term.factors)) for term in formula.right),
            lags={name: self.factor(inner) for name, inner in formula.lags.items()},
            shifts={
                name: shift._replace(inner=self.factor(shift.inner))
                for name, shift in formula.shifts.items()
            },
            ready_made=tuple(name for name in used if name in self.trees),
        )
