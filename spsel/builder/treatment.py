"""The outcome formula in terms of the treatment indicator, however the user referred to it."""

import ast
import copy
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import InputError, SpecificationWarning, SpselWarning
from spsel.design.system import Equation
from spsel.formulas import columns, parsing, syntax
from spsel.formulas.parsing import Parsed

_CHANCE = 1e-6
_ONE = Factor("1", eval_method="literal")


def with_indicator(
    outcome: Parsed, indicator: Factor, frame: pd.DataFrame, selected: np.ndarray
) -> Parsed:
    """The formula with the 0/1 indicator in it once, and its other spellings computed from that.

    Setting the one column named ``indicator.expr`` then sets the treatment in every term.
    """
    lookup = Factor(indicator.expr, eval_method="lookup")
    twins = _Twins(indicator, frame.drop(columns=list(outcome.lags)), selected)
    given, dummies, recoded = {}, set(), {}
    for factor in outcome.factors:
        tree = cast(ast.expr, twins.visit(copy.deepcopy(parsing.tree_of(factor))))
        names = syntax.names(tree)
        given[factor] = parsing.coded(factor.expr, tree) if indicator.expr in names else factor
        if factor == indicator:
            given[factor] = lookup
        elif names == [indicator.expr]:
            pair = _by_state(columns.values_of(factor, frame), selected)
            if columns.is_categorical(factor, frame):
                dummies.add(factor)
            elif pair is not None:
                recoded[factor] = pair
            others = [set(t.factors) - {factor} for t in outcome.right if factor in t.factors]
            # Under another name, these terms would repeat the indicator's own column.
            repeats = any(all(columns.is_categorical(f, frame) for f in rest) for rest in others)
            if factor in dummies or (pair == (0, 1) and repeats):
                given[factor] = lookup

    terms = []
    for term in outcome.right:
        if dummies.intersection(term.factors):  # C(s):x has a slope for each state
            terms.append(Term([given[f] for f in term.factors if f not in dummies] or [_ONE]))
        if len(term.factors) == 1 and term.factors[0] in recoded:  # 1 - s, or 2 * s
            terms += [Term([_ONE])] * (recoded[term.factors[0]][0] != 0) + [Term([lookup])]
        else:
            terms.append(Term(given[factor] for factor in term.factors))
    right = SimpleFormula(dict.fromkeys([*terms, Term([lookup])]))
    return replace(outcome, right=right)


def with_doses(outcome: Parsed, indicator: Factor) -> Parsed:
    """The formula with an ordered indicator in it once, as a dummy for each level but the first."""
    lookup = Factor(indicator.expr, eval_method="lookup")

    def spelled(factor: Factor) -> Factor:
        return lookup if indicator.expr in (factor.expr, parsing.categorized(factor)) else factor

    terms = [Term(map(spelled, term.factors)) for term in outcome.right]
    return replace(outcome, right=SimpleFormula(dict.fromkeys([*terms, Term([lookup])])))


def lagging_indicator(
    formula: Parsed, indicator: Factor, frame: pd.DataFrame, selected: np.ndarray
) -> Parsed:
    """The formula with the indicator's other spellings inside W() computed from it."""
    twins, found = _Twins(indicator, frame, selected), {}
    for name, inner in formula.lags.items():
        tree = cast(ast.expr, twins.visit(copy.deepcopy(parsing.tree_of(inner))))
        itself = inner.expr.strip("`") == indicator.expr  # even if it is stored as yes and no
        found[name] = parsing.coded(inner.expr, syntax.variable(indicator.expr) if itself else tree)
    return replace(formula, lags=found)


def held_fixed(
    outcome: Equation, indicator: Factor, selected: np.ndarray, unit: np.ndarray, period: np.ndarray
) -> list[SpselWarning]:
    """A warning about terms that move with the treatment in a way that the formula hides."""
    name, found = indicator.expr, []
    sources = set(parsing.variables([indicator])) - {name}
    # A column of the period alone, or of the unit, holds no treatment that varies within them.
    keys = [key for key in (unit, period) if not _is_set_by(key, selected)]
    for term, indices in outcome.recipe.spec.term_indices.items():
        variables = parsing.variables(term.factors)
        if shared := sources.intersection(variables):
            found.append(f"{term} uses {', '.join(sorted(shared))}, which defines the treatment")
        elif outcome.exogenous[indices].all() and outcome.recipe.lags.keys().isdisjoint(variables):
            active = outcome.columns[:, indices] != 0
            # Where some of a term's levels have both states, the others just lack treated rows.
            if (active[selected].any(0) & active[~selected].any(0)).any():
                continue
            for j in indices:
                values = outcome.columns[:, j]
                if any(_is_set_by(key, values) for key in keys):
                    continue
                for state, rows in ("untreated", ~selected), ("treated", selected):
                    chance = (1 - rows.mean()) ** np.count_nonzero(values)
                    if not values[rows].any() and chance < _CHANCE:
                        found.append(f"{outcome.names[j]} is 0 in every {state} row")
    message = (
        f"In the outcome equation, {'; '.join(found[:5])}. Treatment effects hold such a term "
        f"fixed. If it changes with the treatment, write it as an interaction, such as {name}:x."
    )
    return [SpecificationWarning(message)] if found else []


def _is_set_by(key: np.ndarray, values: np.ndarray) -> bool:
    one = np.zeros(key.max() + 1)
    one[key] = values
    return bool((one[key] == values).all())


def _by_state(values: pd.Series, selected: np.ndarray) -> tuple[str | float, ...] | None:
    """The value among the untreated and that among the treated, if there are just those two."""
    pair = values.iloc[[selected.argmin(), selected.argmax()]].tolist()
    if not all(isinstance(value, str | int | float) for value in pair) or pair[0] == pair[1]:
        return None
    same = np.where(selected, values == pair[1], values == pair[0])
    return tuple(pair) if same.all() else None


class _Twins(ast.NodeTransformer):
    """Replaces each column, or function of the indicator's sources, that just recodes it."""

    def __init__(self, indicator: Factor, frame: pd.DataFrame, selected: np.ndarray) -> None:
        self.name, self.frame, self.selected = indicator.expr, frame, selected
        self.sources = set(parsing.variables([indicator]))

    def visit(self, node: ast.AST) -> ast.AST:
        if (values := self._values(node)) is None or not (pair := _by_state(values, self.selected)):
            return node if syntax.name_of(node) else syntax.visit_arguments(self, node)
        state = syntax.variable(self.name)
        if pair == (0, 1):
            return state
        return syntax.call("ifelse", state, ast.Constant(pair[1]), ast.Constant(pair[0]))

    def _values(self, node: ast.AST) -> pd.Series | None:
        if (name := syntax.name_of(node)) is not None:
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
