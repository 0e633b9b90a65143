"""What every kind of covariance takes, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from spsel._utils.exceptions import InputError, SpselWarning
from spsel.design.design import Design
from spsel.estimators.covariances.stacked import Stacked
from spsel.estimators.estimate import Details
from spsel.model.problem import Problem


class Linearised(Protocol):
    """A fit, as far as a covariance that rests on the data alone needs to know it."""

    @property
    def problem(self) -> Problem: ...

    @property
    def stacked(self) -> Stacked: ...

    @property
    def to_user(self) -> np.ndarray:
        """(labels, parameters): the Jacobian of the reported values."""

    @property
    def counted(self) -> np.ndarray:
        """(rows,) bool, in the design's order: those that say something of a parameter."""

    @property
    def reach(self) -> float:
        """The largest rho in size, which tells how much it matters if clusters cut links."""


class Computed(NamedTuple):
    """The covariance of the reported values, with what a user should know of it."""

    matrix: np.ndarray
    details: Details
    alerts: tuple[SpselWarning, ...] = ()


Fit = TypeVar("Fit", bound=Linearised, contravariant=True)


class Covariance(ABC, Generic[Fit]):
    """One value of ``cov_type``."""

    name: ClassVar[str]
    follows_sampling: ClassVar[bool] = False  # whether it allows for clusters and sample weights

    @abstractmethod
    def of(self, fit: Fit) -> Computed: ...

    def serves(self, design: Design) -> bool:
        sampling = design.sampling
        return self.follows_sampling or not (sampling.clusterings or sampling.is_weighted)


def between_influences(fit: Linearised, variance: np.ndarray) -> np.ndarray:
    """The covariance of the reported values, given that of the parameters' equations."""
    weights = fit.to_user @ fit.stacked.influence
    matrix = weights @ variance @ weights.T
    return (matrix + matrix.T) / 2


def choose(kinds: Sequence[Covariance], asked: str | None, design: Design) -> Covariance:
    """The kind that was asked for, or else the first that serves the design."""
    serving = {kind.name: kind for kind in kinds if kind.serves(design)}
    if asked is None:
        return next(iter(serving.values()))
    if isinstance(asked, str) and asked in serving:
        return serving[asked]
    options = " or ".join(map(repr, serving))
    sampling = design.sampling
    if asked not in [kind.name for kind in kinds]:
        raise InputError(f"cov_type must be {options} here, not {asked!r}.")
    if not (sampling.clusterings or sampling.is_weighted):
        raise InputError(
            f"cov_type={asked!r} needs cluster=. Name the clusters, or use cov_type={options}."
        )
    reason = "cluster=" if sampling.clusterings else "sample_weights="
    if design.groups is not None and sampling.cluster_option == design.groups.columns[0]:
        reason = "groups="
    raise InputError(f"{reason} needs cov_type={options}, not {asked!r}. Leave cov_type out.")
