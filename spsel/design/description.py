"""The counts and names that a result keeps of its data, without any observation.

A row is seen in an equation if its left side is observed there. A block is an equation's name in
``params``, and a state is a value of the selection indicator.

The design is the model on its data. Mundlak terms are unit means of regressors, and a level is a
category of a fixed effect. A role says which equation of the model one is, and a label is a
parameter's (block, term). A fingerprint is a list of numbers that almost any change to the data
would move.
"""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from spsel.design.design import Design
from spsel.design.parameters import OF_NOISE, Parameter, reported
from spsel.design.roles import Kind, Label, Part, Role, roles_of
from spsel.design.system import Equation
from spsel.families import FAMILIES, Interval, Observation

_ROW_FINGERPRINTS = 4  # a fingerprint starts with the states, outcomes, units and periods


@dataclass(frozen=True)
class EffectFacts:
    """The name of one fixed effect of an equation, and the counts of its levels."""

    name: str
    n_levels: int  # that have a row that is seen
    n_certain: int  # those of them in which the left side never varies


@dataclass(frozen=True)
class EquationFacts:
    """The description of one equation that is saved with its results."""

    formula: str
    names: list[str]  # of the regressors
    means: list[str]  # those of the names that are Mundlak terms
    radius: float  # rho lies within ±1 / radius
    lag: bool  # whether the left side is lagged, and not only the error
    family: str
    effects: list[EffectFacts] = field(default_factory=list)
    n_certain: int = 0  # the rows in levels of the effects where the left side never varies
    # The column names of each term whose columns are not named as it is, such as a category.
    terms: dict[str, list[str]] = field(default_factory=dict)

    @property
    def observation(self) -> type[Observation]:
        """The class that says what is seen of the equation's latent value."""
        return FAMILIES[self.family]

    @property
    def response(self) -> str:
        """The left side of the formula, as it was written."""
        return self.formula.partition("~")[0].strip()


@dataclass(frozen=True)
class Facts:
    """The description of a design that is saved with its results."""

    kind: Kind
    indicator: str
    n_rows: int
    n_selected: int  # the rows whose indicator is above its lowest value
    n_observed: int  # the rows in which an outcome is seen
    n_units: int
    n_periods: int
    equations: dict[str, EquationFacts]  # by block
    fingerprint: list[float]
    states: dict[str, int] = field(default_factory=dict)  # the rows at each of 3 or more levels
    endogenous: list[str] = field(default_factory=list)  # the names of the endogenous regressors

    @cached_property
    def roles(self) -> tuple[Role, ...]:
        """The equations' roles: selection, the outcomes, and then the endogenous regressors."""
        return roles_of(self.kind, len(self.states) or 2, self.endogenous)

    @property
    def outcomes(self) -> list[Role]:
        """The roles of the outcome equations. A probit has none."""
        return [role for role in self.roles if role.part is Part.OUTCOME]

    @property
    def last(self) -> EquationFacts:
        """The description of the last outcome equation, or of a probit's one equation."""
        *_, role = self.outcomes or self.roles
        return self.equations[role.block]

    @cached_property
    def parameters(self) -> dict[Label, Parameter]:
        """Every parameter that such a model can have besides its coefficients, by label."""
        has_scale = [equation.observation.has_scale for equation in self.equations.values()]
        radii = [equation.radius for equation in self.equations.values()]
        parameters = (*reported(self.roles, has_scale, radii), *OF_NOISE)
        return {parameter.label: parameter for parameter in parameters}

    def is_testable(self, label: Label, value: float) -> bool:
        """Return whether a z test against 0 means something for this parameter at this estimate.

        It does not for a parameter that cannot be negative, or for a correlation beyond ±1.
        """
        return label not in self.parameters or self.parameters[label].is_testable(value)

    def has_rows_of(self, other: "Facts") -> bool:
        """Return whether both have the same states, outcomes, units and periods, row by row."""
        return self.n_rows == other.n_rows and agree(
            self.fingerprint[:_ROW_FINGERPRINTS], other.fingerprint[:_ROW_FINGERPRINTS]
        )


def agree(first: Sequence[float], second: Sequence[float]) -> bool:
    """Return whether two fingerprints differ by no more than rounding."""
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=1e-10)


def ordered_index(keys: Sequence[tuple], names: Sequence[Hashable]) -> pd.MultiIndex:
    """Return an index of ``keys`` with levels in order of appearance, which ``unstack`` keeps."""
    factorized = [pd.Index([key[j] for key in keys]).factorize() for j in range(len(names))]
    return pd.MultiIndex(
        [labels for _, labels in factorized], [codes for codes, _ in factorized], names=names
    )


def describe(design: Design) -> Facts:
    """Return the description of a design that its results keep."""
    levels = design.system.levels
    rows = design.in_subset
    counts = np.bincount(design.system.state[rows]).tolist()
    return Facts(
        kind=design.system.kind,
        indicator=design.system.indicator,
        n_rows=int(rows.sum()),
        n_selected=int(design.system.selected[rows].sum()),
        n_observed=int(design.system.observed.sum()),
        n_units=len(np.unique(design.index.unit[rows])),
        n_periods=design.index.n_periods,
        equations={
            equation.name: _describe_equation(equation) for equation in design.system.equations
        },
        fingerprint=_fingerprint(design),
        states=dict(zip(map(str, levels), counts, strict=True)) if len(levels) > 2 else {},
        endogenous=[equation.name for equation in design.system.endogenous],
    )


def _describe_equation(equation: Equation) -> EquationFacts:
    """Return the description of one equation."""
    effects = equation.effects
    names = equation.names
    estimable_levels = effects.split(effects.estimable != 0)
    certain_levels = effects.split(effects.certain != 0)
    effect_facts = [
        EffectFacts(grouping.name, int(estimable.sum()), int(certain.sum()))
        for grouping, estimable, certain in zip(
            effects.groupings, estimable_levels, certain_levels, strict=True
        )
    ]
    term_columns = {
        str(term): [names[j] for j in indices]
        for term, indices in equation.recipe.spec.term_indices.items()
        if term.degree and indices and names[indices[0]] != str(term)
    }
    n_columns = equation.columns.shape[1]
    n_means = equation.means.shape[1]
    return EquationFacts(
        formula=equation.formula,
        names=list(names),
        means=list(names[n_columns : n_columns + n_means]),
        radius=float(equation.radius),
        lag=equation.lag,
        family=equation.observation.family,
        effects=effect_facts,
        n_certain=int(effects.seen.sum() - effects.informative.sum()),
        terms=term_columns,
    )


def _fingerprint(design: Design) -> list[float]:
    """Return one number for each column and network, which almost any change to them would move.

    Each number combines a column's length with its product with a fixed pseudo-random vector. A
    network is first made a column, by multiplying a second such vector. A hash would do on one
    machine, but the last digit of a logarithm differs between them.
    """
    stream = hashlib.shake_128(b"spsel").digest(4 * design.index.n_rows)
    row_weights, network_input = np.frombuffer(stream, "<u2").reshape(2, -1) / 65535 - 0.5

    columns = [
        design.system.state,
        design.system.response,
        design.index.unit,
        design.index.period,
    ]
    for equation in design.system.equations:
        columns += list((equation.spread if equation.lag else equation.local).T)
        columns += [grouping.codes for grouping in equation.effects.groupings]
        if equation.weights is not None:
            columns.append(equation.weights @ network_input)
    columns += [equation.observation.value for equation in design.system.endogenous]
    if isinstance(design.system.last.observation, Interval):
        columns += [*design.system.last.observation.open_ends()]
    if design.groups is not None:
        columns.append(design.groups.codes)
    if design.past.absorbing:
        columns += [selection.seen for selection in design.system.selections]
    for equation in design.system.unspread:
        assert equation.neighbours is not None
        columns.append(1 + equation.neighbours.links @ network_input)
    if design.sampling.is_weighted or not design.in_subset.all():
        columns.append(design.sampling.weights)

    matrix = np.column_stack(columns).astype(float)
    size = np.linalg.norm(matrix, axis=0)
    return (row_weights @ matrix / np.where(size > 0, size, 1) + np.log1p(size)).tolist()
