"""What is seen of an equation's left side: one class for each rule, each in a file of its own."""

from spsel.families.base import Observation
from spsel.families.censored import Censored, Tobit
from spsel.families.exact import Exact
from spsel.families.interval import Interval
from spsel.families.ordered import Ordered
from spsel.families.poisson import Poisson
from spsel.families.thresholds import Thresholds

OBSERVATIONS = Exact, Thresholds, Ordered, Poisson, Tobit, Interval
FAMILIES: dict[str, type[Observation]] = {each.family: each for each in OBSERVATIONS}

__all__ = ["FAMILIES", "Censored", "Exact", "Interval", "Observation", "Ordered", "Thresholds"]
