"""The checked, immutable arrays that every estimator starts from."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from spsel._utils.exceptions import SpselWarning
from spsel.design.errors import Errors, VarianceTerms
from spsel.design.system import Means, System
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


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the rows were sampled. The clusters belong to one fit, and the weights to the model."""

    weights: np.ndarray  # (rows,) positive, as they were given; ones if none were
    weights_column: Hashable | None = None
    clusters: np.ndarray | None = None  # (rows,) codes; -1 in rows that the fit ignores
    clusters_column: Hashable | None = None

    @property
    def is_weighted(self) -> bool:
        return self.weights_column is not None

    @cached_property
    def row_weight(self) -> np.ndarray:
        """The weights with mean 1."""
        return self.weights / self.weights.mean()


@dataclass(frozen=True, eq=False)
class Design:
    """A model's data."""

    system: System
    index: RowIndex
    source: Source
    sampling: Sampling
    alerts: tuple[SpselWarning, ...]
    means: Means = "spread"
    errors: Errors | None = None
    variance: VarianceTerms | None = None  # those that the errors name
    parent: ParentNetwork | None = None  # a cross-section's network, before any row was left out

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            """Users' programs read the parts' fields here, as in ``model.design.data``."""
            for part in vars(self).values():
                if isinstance(part, System | RowIndex | Source) and hasattr(part, name):
                    return getattr(part, name)
            raise AttributeError(name)
