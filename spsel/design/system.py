"""A model's equations, each with its role and the rows in which it is seen."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor

from spsel.design.effects import FixedEffects
from spsel.design.parameters import Parameter, cut_labels, reported
from spsel.design.roles import Kind, Label, Role
from spsel.families import Censored, Observation
from spsel.weights.groups import Links

Means = Literal["both", "spread", "local"]
UnitEffects = Literal["spread", "local"]
Family = Literal["gaussian", "probit", "ordered", "poisson"] | Censored
Dependence = Literal["error", "lag"]


class ForeignColumn(NamedTuple):
    """A column of another equation's formula."""

    spec: ModelSpec
    place: int

    @property
    def name(self) -> str:
        return self.spec.column_names[self.place]


@dataclass(frozen=True, eq=False)
class Recipe:
    """What it takes to make an equation's columns again from changed data.

    The Mundlak terms are in four runs: the unit means of the equation's own columns (``mean_of``),
    those of other equations' columns (``borrowed``), W times its own means (``lagged_means``), and
    W times the means of other equations' columns.
    """

    left: Factor
    spec: ModelSpec  # with the fitted transforms and levels
    variables: tuple[str, ...]  # the data's columns that it uses, and a treatment indicator
    mean_of: np.ndarray  # the places of the columns that have a unit mean
    fill: np.ndarray  # (k,) what stands in for an unknown value
    lags: Mapping[str, Factor]  # for each variable such as W(x), its x
    borrowed: tuple[ForeignColumn, ...]
    lagged_means: np.ndarray  # for each own W(mean(x)), the place of x in ``mean_of``


@dataclass(frozen=True, eq=False)
class Equation:
    """A (v - L beta - D c) = S delta + μ + ε, with a row for each row of the design."""

    role: Role
    formula: str
    columns: np.ndarray  # (rows, k), finite; a treatment outcome includes the indicator
    means: np.ndarray  # (rows, m) Mundlak terms, in the order that `Recipe` gives; m may be 0
    row_sum: np.ndarray | None  # (rows,) W 1, where the intercept needs it to absorb an origin
    names: tuple[str, ...]  # of those three in turn
    n_local: int  # how many of them are in L; the rest are in S
    weights: Links | None  # (rows, rows), normalised, with links inside periods only
    radius: float  # rho lies within ±1 / radius
    observation: Observation
    known: np.ndarray  # (rows,) bool: False in unseen rows with filled-in columns, or unplaced
    recipe: Recipe
    effects: FixedEffects  # under a lag they spread, as all regressors do
    exogenous: np.ndarray  # (regressors,) bool: those that move with no left side
    unplaced: np.ndarray | np.bool_ = np.False_  # see `intercept.unplaced`
    lag: bool = False  # of v itself: every regressor then spreads
    row_sum_power: int = 1  # 2 where W 1 is a local column, so that ``row_sum`` holds W W 1
    added_sums: tuple[int, ...] = ()  # the regressors that are W 1, which the user did not write

    @property
    def name(self) -> str:
        return self.role.block

    @property
    def seen(self) -> np.ndarray:
        """The rows where something is seen of v."""
        return self.observation.seen

    @property
    def cuts(self) -> list[Label]:
        count = self.observation.n_cuts
        return cut_labels(self.role, count and count + 1)

    @property
    def mean_sources(self) -> np.ndarray:
        """For each Mundlak term, the place in ``recipe.mean_of`` of the column behind it.

        It is -1 for a term that comes from another equation's formula. Such a term is a control,
        which no effect moves.
        """
        recipe = self.recipe
        borrowed = np.full(len(recipe.borrowed), -1)
        sources = np.concatenate([np.arange(len(recipe.mean_of)), borrowed, recipe.lagged_means])
        return np.pad(sources, (0, self.means.shape[1] - len(sources)), constant_values=-1)

    @property
    def lagged_means(self) -> slice:
        """The places among the Mundlak terms of W times the equation's own means."""
        start = len(self.recipe.mean_of) + len(self.recipe.borrowed)
        return slice(start, start + len(self.recipe.lagged_means))

    @property
    def regressors(self) -> np.ndarray:
        sums = [] if self.row_sum is None else [self.row_sum]
        return np.column_stack([self.columns, self.means, *sums])

    @property
    def local(self) -> np.ndarray:
        """The regressors that act on their own row."""
        return self.regressors[:, : self.n_local]

    @property
    def spread(self) -> np.ndarray:
        """The regressors that spread over the network, as the errors do."""
        return self.regressors[:, self.n_local :]


@dataclass(frozen=True, eq=False)
class System:
    """Equations whose errors are jointly normal."""

    kind: Kind
    indicator: str  # the name of the selection indicator
    selection: Equation
    outcomes: tuple[Equation, ...]  # no row shows more than one
    spills: bool = False  # whether the neighbours' indicators enter the outcome
    endogenous: tuple[Equation, ...] = ()  # of regressors
    levels: tuple = (0, 1)  # the indicator's
    # (rows,) where the state would show an outcome, but that or one of its regressors is missing
    unrecorded: np.ndarray | np.bool_ = np.False_

    @property
    def equations(self) -> tuple[Equation, ...]:
        return self.selection, *self.outcomes, *self.endogenous

    @property
    def outcome(self) -> Equation | None:
        """The last outcome equation. A probit has none."""
        return self.outcomes[-1] if self.outcomes else None

    @property
    def last(self) -> Equation:
        """That, or a probit's one equation."""
        return self.outcome or self.selection

    @cached_property
    def parameters(self) -> dict[Label, Parameter]:
        """All that these equations can have, beyond their coefficients."""
        roles, radii = zip(*((e.role, e.radius) for e in self.equations), strict=True)
        has_scale = [e.observation.has_scale for e in self.equations]
        return {each.label: each for each in reported(roles, has_scale, radii)}

    @property
    def is_spatial(self) -> bool:
        return any(equation.weights is not None for equation in self.equations)

    @property
    def is_linear(self) -> bool:
        """Whether every outcome is seen as it is, where it is seen."""
        return all(outcome.observation.is_linear for outcome in self.outcomes)

    @cached_property
    def state(self) -> np.ndarray:
        """Each row's place among the ``levels``."""
        return self.selection.observation.value.astype(int)

    def coded(self, state: object) -> object:
        """States as the formulas read the indicator."""
        return coded(np.asarray(state), self.levels)

    @cached_property
    def selected(self) -> np.ndarray:
        return self.state > 0

    @cached_property
    def observed(self) -> np.ndarray:
        """Where an outcome is seen."""
        return sum((outcome.seen for outcome in self.outcomes), np.zeros_like(self.selected))

    @cached_property
    def response(self) -> np.ndarray:
        """The outcome, 0 where it is not seen."""
        return sum((outcome.observation.value for outcome in self.outcomes), 0.0 * self.selected)


def coded(state: np.ndarray, levels: tuple) -> object:
    """Two states as 0 and 1, and more as ordered categories."""
    if len(levels) == 2:
        return state.astype(float)
    return pd.Categorical.from_codes(state.astype(int), pd.Index(levels), ordered=True)
