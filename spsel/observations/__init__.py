"""What is seen of an equation's left side: one class for each rule, each in a file of its own."""

from spsel.observations.base import Observation
from spsel.observations.censored import Censored, Tobit
from spsel.observations.exact import Exact
from spsel.observations.interval import Interval
from spsel.observations.ordered import Ordered
from spsel.observations.poisson import Poisson
from spsel.observations.thresholds import Thresholds

OBSERVATIONS = Exact, Thresholds, Ordered, Poisson, Tobit, Interval
FAMILIES: dict[str, type[Observation]] = {each.family: each for each in OBSERVATIONS}

__all__ = ["FAMILIES", "Censored", "Exact", "Interval", "Observation", "Ordered", "Thresholds"]
