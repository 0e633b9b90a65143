"""I - rho W on the device: one class for each structure of W, each in a file of its own."""

from spsel.algebra.filters.base import Filter
from spsel.algebra.filters.dense import DenseFilter
from spsel.algebra.filters.groups import GroupFilter
from spsel.algebra.filters.hubs import HubFilter
from spsel.algebra.filters.sparse import SparseFilter

# The first that suits a matrix is used.
FILTERS: tuple[type[Filter], ...] = (GroupFilter, DenseFilter, HubFilter, SparseFilter)

__all__ = ["FILTERS", "Filter"]
