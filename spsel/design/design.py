"""The checked, immutable arrays that every estimator starts from."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.exceptions import SpselWarning
from spsel.design.effects import Grouping
from spsel.design.errors import Errors, VarianceTerms
from spsel.design.parameters import Parameter
from spsel.design.roles import Label
from spsel.design.system import System
from spsel.formulas.parsing import Shift
from spsel.weights.links import ParentNetwork, Places


@dataclass(frozen=True, eq=False)
class RowIndex:
    """Each row's unit and period. Rows are sorted by period and then by unit."""

    unit: np.ndarray  # (rows,) codes from 0 to n_units - 1
    period: np.ndarray  # (rows,) codes from 0 to n_periods - 1
    period_ids: pd.Index  # (n_periods,) the user's label of each code
    ticks: np.ndarray | None = None  # (n_periods,) each period's place in time, if it has one

    @property
    def n_rows(self) -> int:
        return len(self.unit)

    @property
    def n_units(self) -> int:
        return int(self.unit.max()) + 1

    @property
    def n_periods(self) -> int:
        return int(self.period.max()) + 1

    @property
    def is_panel(self) -> bool:
        """Whether some unit is seen more than once."""
        return self.n_rows > self.n_units


class Source(NamedTuple):
    """The way back to the user's table."""

    data: pd.DataFrame  # the rows that were kept, in design order, under the user's index
    position: np.ndarray  # (rows,) where each row stood in the user's frame
    unit_column: Hashable | None  # a column or index level of data; None for the index
    time_column: Hashable | None  # None for a cross-section
    n_dropped: int  # the user's rows that were incomplete, or had a sample weight of 0
    places: Places | None = None  # of each row, if the weights came from a map
    table: pd.DataFrame | None = None  # all of the user's rows in their order, with the shifts


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the rows were sampled. The clusters belong to one fit, and the weights to the model."""

    weights: np.ndarray  # (rows,) positive, as they were given; ones if none were
    weights_column: Hashable | None = None
    clusterings: tuple[Grouping, ...] = ()  # a code is -1 in rows that the fit ignores

    @property
    def clusters(self) -> np.ndarray | None:
        """The codes of the one with fewer clusters."""
        return (
            min(self.clusterings, key=lambda x: len(x.labels)).codes if self.clusterings else None
        )

    @property
    def cluster_option(self) -> Hashable | list[Hashable]:
        """As ``cluster=`` takes them."""
        names = [each.columns[0] for each in self.clusterings]
        return names[0] if len(names) == 1 else names

    @property
    def is_weighted(self) -> bool:
        return self.weights_column is not None

    @cached_property
    def row_weight(self) -> np.ndarray:
        """The weights with mean 1."""
        return self.weights / self.weights.mean()


class Past(NamedTuple):
    """How a unit's other periods enter."""

    shifts: Mapping[str, Shift] = {}  # the columns that were made from them
    own_lags: Mapping[str, Shift] = {}  # those that make the model dynamic
    absorbing: bool = False
    initial: Mapping[str, Shift] = {}  # the first values that a dynamic model conditions on

    @property
    def first_lag(self) -> str:
        """For a message: a variable that makes the model dynamic."""
        name, shift = next(iter(self.own_lags.items()))
        return shift.called(name)


@dataclass(frozen=True, eq=False)
class Design:
    """A model's data."""

    system: System
    index: RowIndex
    source: Source
    sampling: Sampling
    alerts: tuple[SpselWarning, ...]
    notes: tuple[str, ...] = ()  # for the summary: how the model read the data
    mundlak: bool | str | list[str] = True  # True, False, "own" or the terms that the user listed
    means: str = "both"
    errors: Errors | None = None
    variance: VarianceTerms | None = None  # those that the errors name
    parent: ParentNetwork | None = None  # a cross-section's network, before any row was left out
    groups: Grouping | None = None  # that have random effects
    unit_effects: str = "spread"
    chose_unit_effects: bool = False  # if the user did not, a posterior may make them local
    past: Past = field(default_factory=Past)
    controls: Mapping[str, Grouping] = field(default_factory=dict)  # with what each is constant in
    fixed: Mapping[Label, Parameter] = field(default_factory=dict)  # offsets, and a fit's fix=
    probing: Callable[..., "Design"] | None = None  # builds it again, with some options changed

    @cached_property
    def without_unit_effects(self) -> tuple[bool, ...]:
        """For each equation of a panel, whether fixed effects have taken the place of its μ."""
        unit, equations = self.index.unit, self.system.equations
        return tuple(self.index.is_panel and each.effects.absorb(unit) for each in equations)

    @property
    def has_unit_effects(self) -> bool:
        """Whether every equation has a μ."""
        return self.index.is_panel and not any(self.without_unit_effects)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            """Users' programs read the parts' fields here, as in ``model.design.data``."""
            for part in vars(self).values():
                if isinstance(part, System | RowIndex | Source) and hasattr(part, name):
                    return getattr(part, name)
            raise AttributeError(name)


def pools_unit_effects(design: Design) -> bool:
    """Whether fixed effects have taken an outcome's μ, and left selection's.

    A pooled method's tau is then neither the whole covariance nor the part within units.
    """
    first, *rest = design.without_unit_effects
    return any(rest) and not first
