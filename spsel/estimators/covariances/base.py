"""The interface of a covariance: the fit that it takes, what it returns, and how one is chosen.

A fit's `Problem` holds its data, and its `Stacked` holds its estimating equations with their
Jacobian. The reported values are its estimates in the user's units, each of which has a *label*.
rho is the strength of dependence over a network's links.
"""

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
    """What a covariance that rests on the data alone needs to know of a fit."""

    @property
    def problem(self) -> Problem: ...

    @property
    def stacked(self) -> Stacked: ...

    @property
    def to_user(self) -> np.ndarray:
        """The (labels, parameters) Jacobian of the reported values."""

    @property
    def counted(self) -> np.ndarray:
        """A mask of the rows, in the design's order, that say something of a parameter."""

    @property
    def reach(self) -> float:
        """The largest absolute rho, which tells how much it matters if clusters cut links."""


class LinearisedFit(NamedTuple):
    """A fit that is no more than the fields that the protocol `Linearised` describes."""

    problem: Problem
    stacked: Stacked
    to_user: np.ndarray
    counted: np.ndarray
    reach: float


class Computed(NamedTuple):
    """The covariance of the reported values, with what a user should know of it."""

    matrix: np.ndarray
    details: Details
    alerts: tuple[SpselWarning, ...] = ()


Fit = TypeVar("Fit", bound=Linearised, contravariant=True)


class Covariance(ABC, Generic[Fit]):
    """One way to estimate a fit's covariance. Its ``name`` is the value of ``cov_type``."""

    name: ClassVar[str]
    follows_sampling: ClassVar[bool] = False  # whether it allows for clusters and sample weights

    @abstractmethod
    def of(self, fit: Fit) -> Computed:
        """Return the covariance of the fit's reported values."""

    def serves(self, design: Design) -> bool:
        """Return whether this kind suits the design, with any clusters and sample weights."""
        sampling = design.sampling
        return self.follows_sampling or not (sampling.clusterings or sampling.is_weighted)


def choose(kinds: Sequence[Covariance], asked: str | None, design: Design) -> Covariance:
    """Return the kind that was asked for, or by default the first that serves the design.

    A kind that is unknown, or does not serve the design, is refused with the reason.
    """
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
