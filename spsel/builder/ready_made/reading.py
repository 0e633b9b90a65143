"""A model's formulas with each ready-made column replaced by its expression.

A ready-made column is one that the user computed from others, such as a square or a lag.

A lag is recoded if it was relabelled or transformed. A factor is one variable or expression of a
formula. Its label is the text that names its coefficient, and its tree is the code that computes
it. A formula's ``lags`` are its ``W(x)`` terms, and its ``shifts`` are values from other periods,
such as ``lag(x)``.
"""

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
from spsel.panel.timeline import Timeline


def read(
    kind: Kind,
    formulas: Specification,
    data: pd.DataFrame,
    line: Timeline | None,
    keys: Collection[Hashable],
) -> tuple[Specification, list[str]]:
    """Return the rewritten formulas, and a note for the summary on each recognised column.

    ``line`` places each row in its unit's time, if the table is a panel, and ``keys`` names the
    unit and period columns. A recoded lag of a left side is refused, unless it is an expression in
    a column that holds an exact lag.
    """
    shifted, recoded = lags.of_left_sides(formulas, data, line)
    shifted |= lags.of_regressors(formulas.with_shifts(shifted), data, line)
    formulas = formulas.with_shifts(shifted)
    relations = expressions.find(kind, formulas, data, keys)
    for name, shift in recoded.items():
        if name not in relations or shifted.keys().isdisjoint(relations[name].sources):
            lags.refuse_recoded(name, shift)

    texts = {name: shift.text for name, shift in shifted.items()}
    texts |= {name: relation.text for name, relation in relations.items()}
    notes = [f"{name} holds {text}, and was read as that." for name, text in texts.items()]
    if not relations:
        return formulas, notes
    writer = _Writer({name: relation.tree for name, relation in relations.items()})
    return formulas.replaced([writer.formula(formula) for formula in formulas.all]), notes


class _Writer(ast.NodeTransformer):
    """A rewriter that puts expressions in the places of their columns, on formulas' right sides.

    ``trees`` holds the expression of each ready-made column, by the column's name.
    """

    def __init__(self, trees: Mapping[str, ast.expr]) -> None:
        self.trees = trees

    def visit(self, node: ast.AST) -> ast.AST:
        """Return the node with each ready-made column expanded, to any depth."""
        name = syntax.name_of(node)
        if name is not None and name in self.trees:
            return self.visit(copy.deepcopy(self.trees[name]))
        if name is not None or isinstance(node, ast.Lambda):
            return node
        return syntax.visit_arguments(self, node)

    def factor(self, factor: Factor) -> Factor:
        """Return a factor with the same label that is computed from the expressions."""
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
        """Return the formula with its right side rewritten, and its ready-made columns listed."""
        used = parsing.variables(formula.inputs)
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
