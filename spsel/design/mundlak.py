"""Unit means of the regressors."""

from collections.abc import Collection, Hashable

import numpy as np
from formulaic.parser.types import Term
from scipy import sparse

from spsel._utils.exceptions import InputError, SpecificationWarning, SpselWarning
from spsel.design.system import Recipe
from spsel.formulas import parsing
from spsel.formulas.parsing import Parsed


def chosen_terms(
    mundlak: bool | str | list[str],
    equations: list[Parsed],
    columns: Collection[Hashable],
    moving: Collection[str],
) -> set[Term]:
    """The terms that get a mean where it is not collinear. None reads a ``moving`` variable."""
    allowed = {
        term
        for each in equations
        for term in each.right
        if parsing.is_free_of(term, moving, each.lags) and not parsing.is_offset(term)
    }
    if not isinstance(mundlak, list):
        return allowed if mundlak else set()
    chosen: set[Term] = set()
    for text in mundlak:
        named = parsing.parse_terms(f"`{text}`" if text in columns else text, columns)
        if not named or not allowed.issuperset(named):
            options = ", ".join(sorted(str(term) for term in allowed if term.degree))
            raise InputError(
                f"mundlak names {text!r}, but the terms that can have a mean are: {options}."
            )
        chosen.update(named)
    return chosen


def unmet(asked: set[Term], recipes: list[Recipe], is_panel: bool) -> list[SpselWarning]:
    """A warning about the terms that the user listed, and that got no mean."""
    for recipe in recipes:
        terms = recipe.spec.term_indices.items()
        asked = asked - {term for term, js in terms if np.isin(js, recipe.mean_of).any()}
    reason = (
        "The mean would be collinear, as it is for a term that is constant within units."
        if is_panel
        else "No unit is seen twice. For a panel, name its columns (unit= and time=)."
    )
    message = f"mundlak names {', '.join(sorted(map(str, asked)))}, but no mean was added. {reason}"
    return [SpecificationWarning(message)] if asked else []


def never_changes(state: np.ndarray, unit: np.ndarray) -> bool:
    """Whether every unit is in one state throughout."""
    return bool((unit_means(state[:, None], unit)[:, 0] == state).all())


def unit_means(columns: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Each row's unit mean over the finite values, or the grand mean for a unit with none."""
    known = np.isfinite(columns)
    members = sparse.csr_array((np.ones(len(unit)), (unit, np.arange(len(unit)))))
    totals, counts = members @ np.where(known, columns, 0), members @ known.astype(float)
    grand = totals.sum(axis=0) / counts.sum(axis=0)
    return np.where(counts > 0, totals / np.maximum(counts, 1), grand)[unit]
