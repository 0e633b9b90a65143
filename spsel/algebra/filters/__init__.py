"""The filter I - rho W on the device: one class for each structure of W, each in its own file.

The *device* is where JAX computes.
"""

from spsel.algebra.filters.base import Filter
from spsel.algebra.filters.dense import DenseFilter, WideFilter
from spsel.algebra.filters.groups import GroupFilter
from spsel.algebra.filters.hubs import HubFilter
from spsel.algebra.filters.sparse import SparseFilter

# The first class that suits a matrix is used, so the most general one comes last.
FILTERS: tuple[type[Filter], ...] = (GroupFilter, WideFilter, DenseFilter, HubFilter, SparseFilter)

__all__ = ["FILTERS", "Filter"]
