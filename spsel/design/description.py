"""What a result needs to know of its data: counts and names, and no observation."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from spsel.design.design import Design
from spsel.design.parameters import OF_NOISE, Parameter, reported
from spsel.design.roles import Kind, Label, Role, roles_of
from spsel.design.system import Equation
from spsel.families import FAMILIES, Interval, Observation


@dataclass(frozen=True)
class EffectFacts:
    name: str
    n_levels: int  # that have a row that is seen
    n_certain: int  # those of them in which the left side never varies


@dataclass(frozen=True)
class EquationFacts:
    formula: str
    names: list[str]
    means: list[str]  # those of the names that are Mundlak terms
    radius: float  # rho lies within ±1 / radius
    lag: bool  # whether the left side is lagged, and not only the error
    family: str
    effects: list[EffectFacts] = field(default_factory=list)
    n_certain: int = 0  # the rows in their levels that never vary
    terms: dict[str, list[str]] = field(default_factory=dict)  # the names of those with several

    @property
    def observation(self) -> type[Observation]:
        return FAMILIES[self.family]

    @property
    def response(self) -> str:
        return self.formula.partition("~")[0].strip()


@dataclass(frozen=True)
class Facts:
    """The description of a design that is saved with its results."""

    kind: Kind
    indicator: str
    n_rows: int
    n_selected: int
    n_observed: int
    n_units: int
    n_periods: int
    equations: dict[str, EquationFacts]  # by block
    fingerprint: list[float]
    states: dict[str, int] = field(default_factory=dict)  # the rows at each of 3 or more levels
    endogenous: list[str] = field(default_factory=list)

    @cached_property
    def roles(self) -> tuple[Role, ...]:
        return roles_of(self.kind, len(self.states) or 2, self.endogenous)

    @property
    def outcomes(self) -> list[Role]:
        return list(self.roles[1 : len(self.roles) - len(self.endogenous)])

    @property
    def last(self) -> EquationFacts:
        """Of the last outcome, or of a probit's one equation."""
        return self.equations[self.roles[len(self.outcomes)].block]

    @cached_property
    def parameters(self) -> dict[Label, Parameter]:
        """All that such a model can have, beyond its equations' own terms."""
        has_scale = [each.observation.has_scale for each in self.equations.values()]
        radii = [each.radius for each in self.equations.values()]
        return {each.label: each for each in (*reported(self.roles, has_scale, radii), *OF_NOISE)}

    def is_testable(self, label: Label, value: float) -> bool:
        return label not in self.parameters or self.parameters[label].is_testable(value)

    def has_rows_of(self, other: "Facts") -> bool:
        """Whether the states, outcomes, units and periods are the same, row by row."""
        return self.n_rows == other.n_rows and agree(self.fingerprint[:4], other.fingerprint[:4])


def agree(first: Sequence[float], second: Sequence[float]) -> bool:
    """Whether two fingerprints differ by no more than rounding."""
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=1e-10)


def ordered_index(keys: Sequence[tuple], names: Sequence[Hashable]) -> pd.MultiIndex:
    """An index with its levels in order of appearance, which ``unstack`` then keeps."""
    parts = [pd.Index([key[j] for key in keys]).factorize() for j in range(len(names))]
    return pd.MultiIndex([part[1] for part in parts], [part[0] for part in parts], names=names)


def describe(design: Design) -> Facts:
    levels, counts = design.system.levels, np.bincount(design.system.state).tolist()
    return Facts(
        kind=design.system.kind,
        indicator=design.system.indicator,
        n_rows=design.index.n_rows,
        n_selected=int(design.system.selected.sum()),
        n_observed=int(design.system.observed.sum()),
        n_units=design.index.n_units,
        n_periods=design.index.n_periods,
        equations={each.name: _describe_equation(each) for each in design.system.equations},
        fingerprint=_fingerprint(design),
        states=dict(zip(map(str, levels), counts, strict=True)) if len(levels) > 2 else {},
        endogenous=[each.name for each in design.system.endogenous],
    )


def _describe_equation(equation: Equation) -> EquationFacts:
    effects, names = equation.effects, equation.names
    counts = (effects.split(own != 0) for own in (effects.estimable, effects.certain))
    terms = [(t, js) for t, js in equation.recipe.spec.term_indices.items() if t.degree]
    return EquationFacts(
        equation.formula,
        list(names),
        list(names[equation.columns.shape[1] :][: equation.means.shape[1]]),
        float(equation.radius),
        equation.lag,
        equation.observation.family,
        [
            EffectFacts(grouping.name, int(seen.sum()), int(certain.sum()))
            for grouping, seen, certain in zip(effects.groupings, *counts, strict=True)
        ],
        int(effects.seen.sum() - effects.informative.sum()),
        {str(t): [names[j] for j in js] for t, js in terms if js and names[js[0]] != str(t)},
    )


def _fingerprint(design: Design) -> list[float]:
    """One number for each column and network, which almost any change to them would move.

    A hash would do on one machine, but the last digit of a logarithm differs between them.
    """
    stream = hashlib.shake_128(b"spsel").digest(4 * design.index.n_rows)
    left, right = np.frombuffer(stream, "<u2").reshape(2, -1) / 65535 - 0.5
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
            columns.append(equation.weights @ right)
    columns += [equation.observation.value for equation in design.system.endogenous]
    columns += [*design.system.last.observation.open_ends()] * isinstance(
        design.system.last.observation, Interval
    )
    columns += [] if design.groups is None else [design.groups.codes]
    columns += [design.system.selection.seen] * design.past.absorbing
    if design.sampling.is_weighted:
        columns.append(design.sampling.weights)
    matrix = np.column_stack(columns).astype(float)
    size = np.linalg.norm(matrix, axis=0)
    return (left @ matrix / np.where(size > 0, size, 1) + np.log1p(size)).tolist()
