"""What is seen of an equation's left side: one class for each rule, each in a file of its own."""

from spsel.observations.base import Observation
from spsel.observations.exact import Exact
from spsel.observations.thresholds import Thresholds

FAMILIES: dict[str, type[Observation]] = {"gaussian": Exact, "probit": Thresholds}

__all__ = ["FAMILIES", "Exact", "Observation", "Thresholds"]
