"""The network that an equation's ``W(x)`` terms read, whether or not its errors spread over it.

Under ``subset=`` the network may hold rows that the design lacks. Those are *outside*. They are not
fitted, but their x is part of their neighbours' ``W(x)``.

The design is the model's arrays, and the fitted table is the data that they were built from. A
changed table is one that a prediction or an effect puts in its place. A term is named by its text,
such as ``"W(x)"``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spsel.weights.groups import Links


class Outside(NamedTuple):
    """The rows of a network that the design lacks, and what they add to its ``W(x)`` terms."""

    option: str  # that holds the network: "w" or "w_outcome"
    links: Links  # among all the network's rows, normalised
    is_outside: np.ndarray  # (the network's rows,) the others are the design's, in its order
    position: np.ndarray  # (outside rows,) in the user's table
    fitted: Mapping[str, np.ndarray] = {}  # by term, (rows,) what they add in the fitted table

    def added(self, values: np.ndarray) -> np.ndarray:
        """Return what the outside rows' ``values`` of some x add to the design's rows of W x."""
        in_network = np.zeros((len(self.is_outside), *values.shape[1:]))
        in_network[self.is_outside] = values
        return (self.links @ in_network)[~self.is_outside]

    def variable(self, term: str) -> str:
        """Return the name under which a changed table holds what they add to a ``W(x)`` term."""
        return f"__spsel_outside_{self.option}_{term}__"


@dataclass(frozen=True, eq=False)
class Neighbours:
    """A network on the design's rows. It was normalised with any rows that are ``outside``."""

    links: Links  # (rows, rows), with links inside periods only
    radius: float  # at least the spectral radius of those links
    outside: Outside | None = None

    def lag(self, term: str, values: np.ndarray) -> np.ndarray:
        """Return a term ``W(x)`` in the fitted table, given the design's ``values`` of x."""
        within = self.links @ values
        return within if self.outside is None else within + self.outside.fitted[term]

    @property
    def sums(self) -> np.ndarray:
        """Each row's sum of weights, over all its neighbours."""
        within = self.links.sum(axis=1)
        if self.outside is None:
            return within
        return within + self.outside.added(np.ones(len(self.outside.position)))
