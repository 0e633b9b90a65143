"""The checked, immutable arrays that every estimator starts from.

Their rows are in design order, by period and then by unit. A shift is a unit's value in another
period, such as ``lag(x)``, and μ is an equation's random effect for each unit of a panel.

Errors and effects spread if they are multiplied by (I - rho W)⁻¹ for the weights W, and are local
if they are not. The subset is the rows that ``subset=`` names to be fitted. A `Grouping` holds each
row's category as ``codes``, and the categories' ``labels``. A dynamic model holds a lag in time of
a left side.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.exceptions import SpselWarning
from spsel.design.effects import Grouping
from spsel.design.errors import Errors, VarianceTerms
from spsel.design.parameters import Parameter
from spsel.design.roles import Label
from spsel.design.system import Equation, System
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
    def period_names(self) -> list[str]:
        """Each period's label as text."""
        return self.period_ids.astype(str).tolist()

    @property
    def is_panel(self) -> bool:
        """Whether some unit is seen more than once."""
        return self.n_rows > self.n_units


class Source(NamedTuple):
    """The user's table, and where each row of the design came from in it."""

    data: pd.DataFrame  # the rows that were kept, in design order, under the user's index
    position: np.ndarray  # (rows,) where each row stood in the user's frame
    unit_column: Hashable | None  # a column or index level of data; None for the index
    time_column: Hashable | None  # None for a cross-section
    n_dropped: int  # the user's rows that were incomplete, of weight 0, or outside a subset
    places: Places | None = None  # of each row, if the weights came from a map
    table: pd.DataFrame | None = None  # all of the user's rows in their order, with the shifts


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the rows were sampled. The clusters belong to one fit, and the weights to the model."""

    weights: np.ndarray  # (rows,) as they were given, or else ones; 0 outside a subset
    weights_column: Hashable | None = None
    clusterings: tuple[Grouping, ...] = ()  # a code is -1 in rows that the fit ignores

    @property
    def clusters(self) -> np.ndarray | None:
        """Each row's code in the clustering that has the fewest clusters, or None without any."""
        if not self.clusterings:
            return None
        return min(self.clusterings, key=lambda clustering: len(clustering.labels)).codes

    @property
    def cluster_option(self) -> Hashable | list[Hashable]:
        """The columns of the clusterings as ``cluster=`` takes them: one name, or else a list."""
        names = [clustering.columns[0] for clustering in self.clusterings]
        return names[0] if len(names) == 1 else names

    @property
    def is_weighted(self) -> bool:
        return self.weights_column is not None

    @cached_property
    def row_weight(self) -> np.ndarray:
        """The sample weights, scaled to have mean 1."""
        return self.weights / self.weights.mean()


class Past(NamedTuple):
    """The ways in which a unit's other periods enter the model."""

    shifts: Mapping[str, Shift] = {}  # the columns that were made from other periods, by name
    own_lags: Mapping[str, Shift] = {}  # the lags of left sides, which make the model dynamic
    absorbing: bool = False  # whether a unit stays treated once it has adopted
    initial: Mapping[str, Shift] = {}  # the first values that a dynamic model conditions on
    # A mask of the rows of the user's table that precede the model of their unit: those before the
    # ones that give its first values, or else those up to its entry row.
    early: np.ndarray | None = None
    entry: np.ndarray | None = None  # (rows,) each unit's first, if some enter treated; see `entry`

    @property
    def first_lag(self) -> str:
        """The name of one variable that makes the model dynamic, worded for a message."""
        name, shift = next(iter(self.own_lags.items()))
        return shift.called(name)


@dataclass(frozen=True, eq=False)
class Design:
    """A model on its data: the equations, their rows, and the options that they were built with."""

    system: System
    index: RowIndex
    source: Source
    sampling: Sampling
    alerts: tuple[SpselWarning, ...]  # the warnings about the model and its data
    notes: tuple[str, ...] = ()  # for the summary: how the model read the data
    mundlak: bool | str | list[str] = True  # True, False, "own" or the terms that the user listed
    means: str = "both"  # the unit means are "local" or "spread"; "both" adds W(mean(x)) to local
    errors: Errors | None = None
    variance: VarianceTerms | None = None  # the columns of the variance formula in ``errors``
    parent: ParentNetwork | None = None  # a cross-section's network, before any row was left out
    groups: Grouping | None = None  # the groups that have random effects
    unit_effects: str = "spread"  # or "local"
    chose_unit_effects: bool = False  # if the user did not, a posterior may make them local
    past: Past = field(default_factory=Past)
    # The regressors that the model added, each with the grouping within which it is constant.
    controls: Mapping[str, Grouping] = field(default_factory=dict)
    fixed: Mapping[Label, Parameter] = field(default_factory=dict)  # offsets, and a fit's fix=
    subset: str | None = None  # the words for the rows that are fitted, if not all are
    probing: Callable[..., "Design"] | None = None  # builds it again, with some options changed

    @cached_property
    def without_unit_effects(self) -> tuple[bool, ...]:
        """For each equation of a panel, whether fixed effects have taken the place of its μ."""
        return tuple(
            self.index.is_panel and equation.effects.absorb(self.index.unit)
            for equation in self.system.equations
        )

    @property
    def in_subset(self) -> np.ndarray:
        """A mask of the rows that are fitted. Any others only let errors spread through them."""
        return self.sampling.weights > 0

    @property
    def has_unit_effects(self) -> bool:
        """Whether every equation has a μ."""
        return self.index.is_panel and not any(self.without_unit_effects)

    @property
    def selection(self) -> Equation:
        """The selection equation of a model that has just one."""
        return self.system.sole_selection


def pools_unit_effects(design: Design) -> bool:
    """Return whether fixed effects have replaced the μ of a later equation, but not selection's.

    A pooled method's tau, the covariance of the outcome's error with selection's, is then neither
    the whole covariance nor the part within units. A pooled method is one that has no μ of its own,
    and takes μ as part of each row's error.
    """
    n_selections = len(design.system.selections)
    selections_lack = design.without_unit_effects[:n_selections]
    others_lack = design.without_unit_effects[n_selections:]
    return any(others_lack) and not any(selections_lack)
