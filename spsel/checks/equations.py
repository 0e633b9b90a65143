"""Warnings, before a fit, about equations that can be fitted but are probably not meant.

A row's state is its value of the selection indicator, and ``selected`` marks the treated rows.

`Built` holds a new design with the formulas and data that it came from. The option ``mundlak`` may
list the terms whose means within units are added as regressors.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from formulaic.parser.types import Factor

from spsel._utils.exceptions import IdentificationWarning, SpecificationWarning, SpselWarning
from spsel.builder.build import Built
from spsel.design import dummies, rank
from spsel.design.system import Equation
from spsel.formulas import parsing

_CHANCE = 1e-6  # a column whose nonzero rows miss a state is doubted if that is less likely


def about_terms(built: Built) -> list[SpselWarning]:
    """Return the warnings about the equations' terms.

    They are about a missing exclusion restriction, dummies whose coefficients are not identified,
    and outcome terms that move with the treatment although the formula does not say so.
    """
    system = built.design.system
    index = built.design.index
    alerts: list[SpselWarning] = []
    for selection, outcome in product(system.selections, system.outcomes):
        alerts += _exclusion(selection, outcome)
    for equation in system.equations:
        alerts += dummies.unidentified(equation)
    if system.kind == "treatment":
        indicator = built.formulas.selection.left
        alerts += _held_fixed(system.last, indicator, system.selected, index.unit, index.period)
    return alerts


def about_means(built: Built) -> list[SpselWarning]:
    """Return a warning about the terms that ``mundlak`` lists, and that got no mean anywhere."""
    design = built.design
    if not isinstance(design.mundlak, list):
        return []
    asked = built.with_means
    for equation in design.system.equations:
        recipe = equation.recipe
        terms = recipe.spec.term_indices.items()
        asked = asked - {term for term, indices in terms if np.isin(indices, recipe.mean_of).any()}
    if not asked:
        return []

    if design.index.is_panel:
        reason = "The mean would be collinear, as it is for a term that is constant within units."
    else:
        reason = "No unit is seen twice. For a panel, name its columns (unit= and time=)."
    message = f"mundlak names {', '.join(sorted(map(str, asked)))}, but no mean was added. {reason}"
    return [SpecificationWarning(message)]


def _exclusion(selection: Equation, outcome: Equation) -> list[SpselWarning]:
    """Return a warning unless selection has a regressor that the outcome's do not span."""
    places = np.arange(selection.columns.shape[1])
    shared = [selection.names[j] in outcome.names for j in places]
    if rank.new_directions(outcome, selection.columns[:, np.logical_not(shared)]):
        return []
    return [
        IdentificationWarning(
            "No exclusion restriction: every selection regressor is also in the outcome equation, "
            "so the correction for selection rests on the normal distribution alone. Add a "
            "variable that moves selection but not the outcome. If there is none, report "
            "sensitivity(), and for a randomised regressor spsel.lee_bounds."
        )
    ]


def _held_fixed(
    outcome: Equation, indicator: Factor, selected: np.ndarray, unit: np.ndarray, period: np.ndarray
) -> list[SpselWarning]:
    """Return a warning about terms that move with the treatment in a way that the formula hides.

    Such a term reads a variable that defines the treatment, or has a column that is 0 throughout
    one state. Treatment effects would wrongly hold it fixed. ``indicator`` is the left side of the
    selection formula, and ``unit`` and ``period`` are each row's codes.
    """
    name = indicator.expr
    sources = set(parsing.variables([indicator])) - {name}
    # A column of the period alone, or of the unit, holds no treatment that varies within them.
    keys = [key for key in (unit, period) if not _is_set_by(key, selected)]
    findings = []
    for term, indices in outcome.recipe.spec.term_indices.items():
        variables = parsing.variables(term.factors)
        shared = sources.intersection(variables)
        if shared:
            findings.append(f"{term} uses {', '.join(sorted(shared))}, which defines the treatment")
        elif outcome.exogenous[indices].all() and outcome.recipe.lags.keys().isdisjoint(variables):
            findings.extend(_zero_in_one_state(outcome, indices, selected, keys))

    message = (
        f"In the outcome equation, {'; '.join(findings[:5])}. Treatment effects hold such a term "
        f"fixed. If it changes with the treatment, write it as an interaction, such as {name}:x."
    )
    return [SpecificationWarning(message)] if findings else []


def _zero_in_one_state(
    outcome: Equation, indices: list[int], selected: np.ndarray, keys: list[np.ndarray]
) -> Iterator[str]:
    """Yield a phrase for each of a term's columns that is 0 throughout a state, beyond chance.

    ``indices`` are the positions of those columns. Each of the ``keys`` holds the rows' codes of
    units or of periods, and a column that is a function of one key alone is passed over. Nothing is
    yielded if any of the columns is nonzero in both states.
    """
    active = outcome.columns[:, indices] != 0
    # Where some of a term's levels have both states, the others just lack treated rows.
    if (active[selected].any(0) & active[~selected].any(0)).any():
        return
    for j in indices:
        values = outcome.columns[:, j]
        if any(_is_set_by(key, values) for key in keys):
            continue
        for state, rows in ("untreated", ~selected), ("treated", selected):
            chance = (1 - rows.mean()) ** np.count_nonzero(values)
            if not values[rows].any() and chance < _CHANCE:
                yield f"{outcome.names[j]} is 0 in every {state} row"


def _is_set_by(key: np.ndarray, values: np.ndarray) -> bool:
    """Return whether the values are the same in all the rows that share a code of ``key``."""
    value_by_code = np.zeros(key.max() + 1)
    value_by_code[key] = values
    return bool((value_by_code[key] == values).all())
