"""The rules for what is seen of an equation's left side, each a subclass of `Observation`.

`FAMILIES` maps the name of each family, such as ``"probit"``, to its class.
"""

from spsel.families.base import Observation
from spsel.families.censored import Censored, Tobit
from spsel.families.exact import Exact
from spsel.families.interval import Interval
from spsel.families.ordered import Ordered
from spsel.families.poisson import Poisson
from spsel.families.thresholds import Binary

OBSERVATIONS = Exact, Binary, Ordered, Poisson, Tobit, Interval
FAMILIES: dict[str, type[Observation]] = {kind.family: kind for kind in OBSERVATIONS}

__all__ = ["FAMILIES", "Binary", "Censored", "Exact", "Interval", "Observation", "Ordered"]
