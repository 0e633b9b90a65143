"""Regressors that the model adds, and that are constant within a group or a unit."""

from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term
from scipy import sparse

from spsel._utils.exceptions import InputError
from spsel.design import neighbour_terms
from spsel.design.effects import Grouping
from spsel.design.mundlak import unit_means
from spsel.formulas import columns, parsing
from spsel.formulas.parsing import Parsed

_FEWEST_GROUPS = 5


class Control(NamedTuple):
    name: str
    values: np.ndarray  # (rows,)
    source: np.ndarray  # (rows,) the regressor that it sums up; NaN where that is unknown


def read_groups(data: pd.DataFrame, name: Hashable, unit: np.ndarray) -> Grouping:
    found = Grouping.of(data, [name])
    if len(found.labels) < _FEWEST_GROUPS or len(found.labels) == len(data):
        raise InputError(
            f"groups={name!r} has {len(found.labels):,} values in {len(data):,} rows. Random "
            f"effects need {_FEWEST_GROUPS} groups or more, with several rows in some. For a few "
            f"groups, write fixed effects: '... | {name}'."
        )
    if found.lies_within(unit):
        raise InputError(
            f"groups={name!r} are the panel's units, which have effects already. Leave it out; to "
            "keep those from spreading, use unit_effects='local'."
        )
    return found


def group_means(
    formula: Parsed,
    weights: sparse.csr_array | None,
    frame: pd.DataFrame,
    groups: Grouping,
    moving: Collection[str],
) -> Iterator[Control]:
    """Of every exogenous column of a formula that varies within a group."""
    terms = [term for term in formula.right if parsing.is_free_of(term, moving, formula.lags)]
    terms = [term for term in terms if not parsing.is_offset(term)]
    if not terms:
        return
    wider = neighbour_terms.with_lags(frame, formula.lags, weights)
    known = ~columns.any_of(columns.absent(wider, parsing.factors(terms)), len(frame))
    spec, matrix, _ = columns.learn(SimpleFormula(terms), wider, known)
    for name, values in zip(spec.column_names, matrix.T, strict=True):
        means = unit_means(values[:, None], groups.codes)[:, 0]
        if np.nanmax(np.abs(values - means)) > 1e-9 * np.nanmax(np.abs(values)):
            yield Control(f"group_mean({name})", means, values)


def with_controls(formula: Parsed, names: Iterable[str]) -> Parsed:
    """They give way where they repeat other terms."""
    used = parsing.variables(formula.factors)
    added = [Term([Factor(name, eval_method="lookup")]) for name in names if name not in used]
    right = SimpleFormula([*formula.right, *added])
    return replace(formula, right=right, optional=(*formula.optional, *added))
