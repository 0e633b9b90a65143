"""A model's equations, each with its role and the rows in which it is seen.

Each equation has a normal latent value v, and a row is seen if something of v is observed in it. A
local regressor acts on its own row, while a spread one passes over the network W as the errors do.
Mundlak terms are the regressors' means within units. A row's state is its value of the selection
indicator, counted from 0.

The indicator is the left side of selection, such as being treated. A model's ``kind`` is "probit"
(selection alone), "sample" (an outcome that only selected rows show), "treatment" (one outcome
equation, which holds the indicator) or "switching" (an outcome equation, or regime, for each value
of the indicator). The design is the model on the rows that are kept. A spec is formulaic's record
of a formula's terms, with their learnt transforms and categories.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor

from spsel.design.effects import FixedEffects
from spsel.design.neighbours import Neighbours
from spsel.design.parameters import Parameter, cut_labels, reported
from spsel.design.roles import Kind, Label, Part, Role
from spsel.families import Censored, Observation
from spsel.weights.groups import Links

Means = Literal["both", "spread", "local"]
UnitEffects = Literal["spread", "local"]
Family = Literal["gaussian", "probit", "ordered", "poisson"] | Censored
Dependence = Literal["error", "lag"]


class ForeignColumn(NamedTuple):
    """A column of another equation's formula, given by that formula's spec and its position."""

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
    """One equation of a model, with a row for each row of the design.

    It is A (v - L beta - D c) = S delta + μ + ε. Here A = I - rho W, L and S hold the local and the
    spread regressors, D holds the dummies of the fixed effects c, and μ is the unit effect.
    """

    role: Role
    formula: str
    columns: np.ndarray  # (rows, k), finite; a treatment outcome includes the indicator
    means: np.ndarray  # (rows, m) Mundlak terms, in the order that `Recipe` gives; m may be 0
    row_sum: np.ndarray | None  # (rows,) W 1, where the intercept needs it to absorb an origin
    names: tuple[str, ...]  # of ``columns``, ``means`` and ``row_sum`` in turn
    n_local: int  # how many of them are in L; the rest are in S
    weights: Links | None  # (rows, rows) the W in A, normalised, with links inside periods only
    radius: float  # rho lies within ±1 / radius
    observation: Observation  # the left side's values, and the rows in which it is seen
    known: np.ndarray  # (rows,) bool: False in unseen rows with filled-in columns, or unplaced
    recipe: Recipe
    effects: FixedEffects  # under a lag they spread, as all regressors do
    exogenous: np.ndarray  # (regressors,) bool: those that move with no left side
    # (rows,) the rows without a prediction, since the rows that are seen cannot tell what their
    # sum of weights or one of their fixed effects adds.
    unplaced: np.ndarray | np.bool_ = np.False_
    lag: bool = False  # whether v itself is lagged, so that every regressor spreads
    row_sum_power: int = 1  # 2 where W 1 is a local column, so that ``row_sum`` holds W W 1
    added_sums: tuple[int, ...] = ()  # the regressors that are W 1, which the user did not write
    neighbours: Neighbours | None = None  # what W(x) reads, even if there are no ``weights``

    @property
    def name(self) -> str:
        return self.role.block

    @property
    def seen(self) -> np.ndarray:
        """The rows where something is seen of v."""
        return self.observation.seen

    @property
    def cuts(self) -> list[Label]:
        """The labels of the cut points. Only an ordered left side of 3 or more levels has any."""
        n_free = self.observation.n_cuts  # without the first cut, which is held at 0
        return cut_labels(self.role, n_free + 1 if n_free else 0)

    @property
    def mean_sources(self) -> np.ndarray:
        """For each Mundlak term, the place in ``recipe.mean_of`` of the column behind it.

        It is -1 for a term that comes from another equation's formula. Such a term keeps its fitted
        values when a variable is changed to compute an effect.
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
        """A new array of all the regressors, in the order of ``names``."""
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

    @property
    def mean_spreads(self) -> bool:
        """Whether some regressor spreads over a network, so that the mean depends on rho."""
        return self.weights is not None and self.n_local < len(self.names)


@dataclass(frozen=True, eq=False)
class System:
    """A model's equations, whose errors are jointly normal.

    An equation's place is its position in `equations`.
    """

    kind: Kind
    indicator: str  # the name of the selection indicator
    selections: tuple[Equation, ...]
    outcomes: tuple[Equation, ...]  # no row shows more than one
    spills: bool = False  # whether the neighbours' indicators enter the outcome
    endogenous: tuple[Equation, ...] = ()  # the equations of the endogenous regressors
    levels: tuple = (0, 1)  # the values that the indicator takes
    # (rows,) where the state would show an outcome, but that or one of its regressors is missing
    unrecorded: np.ndarray | np.bool_ = np.False_

    @property
    def equations(self) -> tuple[Equation, ...]:
        """All the equations in order: the selections, the outcomes, the endogenous regressors."""
        return *self.selections, *self.outcomes, *self.endogenous

    def with_equations(self, equations: Iterable[Equation]) -> "System":
        """Return the system that has these equations instead, sorted by their roles."""
        by_part: dict[Part, list[Equation]] = {part: [] for part in Part}
        for equation in equations:
            by_part[equation.role.part].append(equation)
        return replace(
            self,
            selections=tuple(by_part[Part.SELECTION]),
            outcomes=tuple(by_part[Part.OUTCOME]),
            endogenous=tuple(by_part[Part.REGRESSOR]),
        )

    @property
    def first_endogenous(self) -> int:
        """The place of the first endogenous regressor, or with none the number of equations."""
        return len(self.selections) + len(self.outcomes)

    @property
    def outcome_places(self) -> range:
        """The places of the outcome equations."""
        return range(len(self.selections), self.first_endogenous)

    @property
    def sole_selection(self) -> Equation:
        """The selection equation, for code that is right only if there is exactly one."""
        (selection,) = self.selections
        return selection

    @property
    def outcome(self) -> Equation | None:
        """The last outcome equation. A probit has none."""
        return self.outcomes[-1] if self.outcomes else None

    @property
    def last(self) -> Equation:
        """The last outcome equation, or a probit's one equation."""
        return self.outcome or self.sole_selection

    @cached_property
    def parameters(self) -> dict[Label, Parameter]:
        """Every parameter that these equations can have besides their coefficients, by label."""
        roles = [equation.role for equation in self.equations]
        radii = [equation.radius for equation in self.equations]
        has_scale = [equation.observation.has_scale for equation in self.equations]
        return {parameter.label: parameter for parameter in reported(roles, has_scale, radii)}

    @property
    def is_spatial(self) -> bool:
        """Whether any equation has a network over which its errors spread."""
        return any(equation.weights is not None for equation in self.equations)

    @property
    def is_linked(self) -> bool:
        """Whether a row depends on other units' rows, by errors that spread or by a W() term."""
        return self.is_spatial or any(equation.recipe.lags for equation in self.equations)

    @property
    def unspread(self) -> list[Equation]:
        """The equations that have a network over which nothing spreads: ``dependence=None``."""
        return [
            equation
            for equation in self.equations
            if equation.neighbours and equation.weights is None
        ]

    @property
    def is_linear(self) -> bool:
        """Whether every outcome is seen as it is, where it is seen."""
        return all(outcome.observation.is_linear for outcome in self.outcomes)

    @cached_property
    def state(self) -> np.ndarray:
        """Each row's place among the ``levels``."""
        return self.sole_selection.observation.value.astype(int)

    def coded(self, state: object) -> object:
        """Return these states in the form in which the formulas read the indicator.

        That is floats 0 and 1, or ordered categories if the indicator has more than two levels.
        """
        return coded(np.asarray(state), self.levels)

    @cached_property
    def selected(self) -> np.ndarray:
        """A mask of the rows whose state is above the lowest."""
        return self.state > 0

    @cached_property
    def observed(self) -> np.ndarray:
        """A mask of the rows in which an outcome is seen."""
        return sum((outcome.seen for outcome in self.outcomes), np.zeros_like(self.selected))

    @cached_property
    def response(self) -> np.ndarray:
        """The outcome, 0 where it is not seen."""
        return sum((outcome.observation.value for outcome in self.outcomes), 0.0 * self.selected)


def coded(state: np.ndarray, levels: tuple) -> object:
    """Return states as floats 0 and 1 if there are two ``levels``, else as ordered categories."""
    if len(levels) == 2:
        return state.astype(float)
    return pd.Categorical.from_codes(state.astype(int), pd.Index(levels), ordered=True)
