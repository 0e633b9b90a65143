"""The outcome formula in terms of the treatment indicator, however the user referred to it.

A treatment effect sets the indicator and evaluates the formula again, so every term that depends on
the treatment must be computed from that one column. A twin is another column or expression that
only recodes the indicator, such as a column of "yes" and "no". Throughout, ``selected`` marks the
treated rows.

The indicator is the left side of selection, and a row's state is whether it is treated. A factor is
one variable or expression of a formula, such as ``log(x)``, and a term is a product of factors. A
lookup factor reads the column of its name, and runs no code.
"""

import ast
import copy
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import InputError
from spsel.formulas import columns, parsing, syntax
from spsel.formulas.parsing import Parsed


def with_indicator(
    outcome: Parsed, indicator: Factor, frame: pd.DataFrame, selected: np.ndarray
) -> Parsed:
    """Return the formula with the 0/1 indicator in it once, and its twins computed from that.

    Setting the one column named ``indicator.expr`` then sets the treatment in every term. ``frame``
    holds the variables as they are stored, and a column for each ``W(x)``.
    """
    lookup = Factor(indicator.expr, eval_method="lookup")
    twins = _Twins(indicator, frame.drop(columns=list(outcome.lags)), selected)
    rewritten = {}  # for each factor, the one that takes its place
    dummies = set()  # the categorical factors of the indicator alone, such as C(s)
    recoded = {}  # the numeric ones, with their values among the untreated and the treated
    for factor in outcome.factors:
        tree = cast(ast.expr, twins.visit(copy.deepcopy(parsing.tree_of(factor))))
        names = syntax.names(tree)
        rewritten[factor] = parsing.coded(factor.expr, tree) if indicator.expr in names else factor
        if factor == indicator:
            rewritten[factor] = lookup
        elif names == [indicator.expr]:
            pair = _by_state(columns.values_of(factor, frame), selected)
            if columns.is_categorical(factor, frame):
                dummies.add(factor)
            elif pair is not None:
                recoded[factor] = pair
            partners_by_term = [
                set(term.factors) - {factor} for term in outcome.right if factor in term.factors
            ]
            # Under another name, these terms would repeat the indicator's own column.
            repeats = any(
                all(columns.is_categorical(partner, frame) for partner in partners)
                for partners in partners_by_term
            )
            if factor in dummies or (pair == (0, 1) and repeats):
                rewritten[factor] = lookup

    terms = []
    for term in outcome.right:
        if dummies.intersection(term.factors):  # C(s):x has a slope for each state
            others = [rewritten[factor] for factor in term.factors if factor not in dummies]
            terms.append(Term(others or [parsing.ONE]))
        if len(term.factors) == 1 and term.factors[0] in recoded:  # 1 - s, or 2 * s
            if_untreated, _ = recoded[term.factors[0]]
            if if_untreated != 0:
                terms.append(Term([parsing.ONE]))
            terms.append(Term([lookup]))
        else:
            terms.append(Term(rewritten[factor] for factor in term.factors))
    right = SimpleFormula(dict.fromkeys([*terms, Term([lookup])]))
    return replace(outcome, right=right)


def with_doses(outcome: Parsed, indicator: Factor) -> Parsed:
    """Return the formula with an ordered indicator in it once.

    It enters as a dummy for each level, or dose, but the first.
    """
    lookup = Factor(indicator.expr, eval_method="lookup")

    def spelled(factor: Factor) -> Factor:
        """Return the indicator's column for the indicator or ``C()`` of it, else the factor."""
        return lookup if indicator.expr in (factor.expr, parsing.categorized(factor)) else factor

    terms = [Term(map(spelled, term.factors)) for term in outcome.right]
    return replace(outcome, right=SimpleFormula(dict.fromkeys([*terms, Term([lookup])])))


def lagging_indicator(
    formula: Parsed, indicator: Factor, frame: pd.DataFrame, selected: np.ndarray
) -> Parsed:
    """Return the formula with the indicator's twins inside ``W()`` computed from the indicator."""
    twins = _Twins(indicator, frame, selected)
    lags = {}
    for name, inner in formula.lags.items():
        tree = cast(ast.expr, twins.visit(copy.deepcopy(parsing.tree_of(inner))))
        if inner.expr.strip("`") == indicator.expr:  # even if it is stored as yes and no
            tree = syntax.variable(indicator.expr)
        lags[name] = parsing.coded(inner.expr, tree)
    return replace(formula, lags=lags)


def _by_state(values: pd.Series, selected: np.ndarray) -> tuple[str | float, ...] | None:
    """Return the value among the untreated and that among the treated, if they recode the state.

    It is None unless each state has one value, and the two differ.
    """
    pair = values.iloc[[selected.argmin(), selected.argmax()]].tolist()
    if_untreated, if_treated = pair
    if not all(isinstance(value, str | int | float) for value in pair):
        return None
    if if_untreated == if_treated:
        return None
    same = np.where(selected, values == if_treated, values == if_untreated)
    return tuple(pair) if same.all() else None


class _Twins(ast.NodeTransformer):
    """A rewriter of expressions, which computes every twin of the indicator from the indicator.

    A twin may be any column, or a function of the columns that define the indicator.
    """

    def __init__(self, indicator: Factor, frame: pd.DataFrame, selected: np.ndarray) -> None:
        self.name = indicator.expr
        self.frame = frame
        self.selected = selected
        self.sources = set(parsing.variables([indicator]))

    def visit(self, node: ast.AST) -> ast.AST:
        """Return a twin in terms of the indicator, and any other node with its parts rewritten."""
        values = self._values(node)
        pair = None if values is None else _by_state(values, self.selected)
        if not pair:
            return node if syntax.name_of(node) else syntax.visit_arguments(self, node)

        state = syntax.variable(self.name)
        if pair == (0, 1):
            return state
        if_untreated, if_treated = pair
        return syntax.call("ifelse", state, ast.Constant(if_treated), ast.Constant(if_untreated))

    def _values(self, node: ast.AST) -> pd.Series | None:
        """Return the values of a node that could be a twin, or None for any other node.

        A column always could. An expression could if it reads only the indicator's columns, unless
        it reads an indicator that is itself a column of numbers.
        """
        name = syntax.name_of(node)
        if name is not None:
            return self.frame.get(name)
        used = set(syntax.names(node)).intersection(self.frame)
        is_code = isinstance(node, ast.Call | ast.Compare | ast.BinOp | ast.UnaryOp)
        # Arithmetic on a column of 0 and 1 needs no help, and s - s.mean() must stay visible.
        is_plain = self.name in used and self.frame[self.name].dtype.kind in "bif"
        if not (is_code and used and used <= self.sources) or is_plain:
            return None
        try:
            return columns.values_of(parsing.coded("part", node), self.frame)  # type: ignore[arg-type]
        except InputError:  # a part of a term need not be a column
            return None
