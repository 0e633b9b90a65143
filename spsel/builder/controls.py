"""Controls: regressors that the model adds, and that are constant within a group or a unit.

They are the group means that go with random effects of groups, and a dynamic model's first values.

A dynamic model holds a lag in time of a left side, and conditions on each unit's values in its
first period. A `Grouping` holds each row's group as ``codes``, and the groups' ``labels``.
"""

from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from spsel._utils.exceptions import InputError
from spsel.design import neighbour_terms
from spsel.design.effects import Grouping
from spsel.design.mundlak import unit_means
from spsel.design.neighbours import Neighbours
from spsel.formulas import columns, parsing
from spsel.formulas.parsing import Parsed

_FEWEST_GROUPS = 5


class Control(NamedTuple):
    """One added regressor: a group mean, or a unit's first value."""

    name: str
    values: np.ndarray  # (rows,)
    source: np.ndarray  # (rows,) the regressor that it sums up; NaN where that is unknown


def read_groups(data: pd.DataFrame, name: Hashable, unit: np.ndarray) -> Grouping:
    """Return the groups in the column ``name``, refusing any that cannot have random effects.

    ``unit`` holds each row's unit code.
    """
    groups = Grouping.of(data, [name])
    if len(groups.labels) < _FEWEST_GROUPS or len(groups.labels) == len(data):
        raise InputError(
            f"groups={name!r} has {len(groups.labels):,} values in {len(data):,} rows. Random "
            f"effects need {_FEWEST_GROUPS} groups or more, with several rows in some. For a few "
            f"groups, write fixed effects: '... | {name}'."
        )
    if groups.lies_within(unit):
        raise InputError(
            f"groups={name!r} are the panel's units, which have effects already. Leave it out; to "
            "keep those from spreading, use unit_effects='local'."
        )
    return groups


def group_means(
    formula: Parsed,
    neighbours: Neighbours | None,
    frame: pd.DataFrame,
    groups: Grouping,
    moving: Collection[str],
) -> Iterator[Control]:
    """Yield the group mean of each exogenous column of a formula that varies within a group.

    A column is exogenous if it reads none of the ``moving`` variables. An offset gets no mean.
    ``neighbours`` is the network that the formula's ``W(x)`` terms read. A mean is taken over the
    rows of ``frame`` in which the column is known.
    """
    terms = [term for term in formula.right if parsing.is_free_of(term, moving, formula.lags)]
    terms = [term for term in terms if not parsing.is_offset(term)]
    if not terms:
        return

    with_lags = neighbour_terms.with_lags(frame, formula.lags, neighbours)
    known = ~columns.any_of(columns.absent(with_lags, parsing.factors(terms)), len(frame))
    spec, matrix, _ = columns.learn(SimpleFormula(terms), with_lags, known)
    for name, values in zip(spec.column_names, matrix.T, strict=True):
        means = unit_means(values[:, None], groups.codes)[:, 0]
        if np.nanmax(np.abs(values - means)) > 1e-9 * np.nanmax(np.abs(values)):
            yield Control(group_mean_name(name), means, values)


def group_mean_name(column: str) -> str:
    """Return the name of the control that holds a column's group mean."""
    return f"group_mean({column})"


def with_controls(formula: Parsed, names: Iterable[str]) -> Parsed:
    """Return the formula with a term for each of these controls that it does not yet read.

    The new terms are optional: they are left out later if they repeat other terms.
    """
    used = parsing.variables(formula.factors)
    added = [Term([Factor(name, eval_method="lookup")]) for name in names if name not in used]
    right = SimpleFormula([*formula.right, *added])
    return replace(formula, right=right, optional=(*formula.optional, *added))
