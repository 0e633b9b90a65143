"""The rows that count towards a covariance, and the clusters that they fall into.

A way is one of up to two clusterings.

A level is one category of a factor that has fixed effects. An equation's *informative* rows are
those whose left side is seen, less any in a level whose effect is infinite.
"""

from collections.abc import Iterable

import numpy as np

from spsel.design.design import Design
from spsel.design.system import Equation


def counted_rows(equations: Iterable[Equation]) -> np.ndarray:
    """Return a mask of the rows that say something of a slope or an error in any equation.

    A row that is alone in a level of the fixed effects is fitted exactly, and so does not count.
    """
    return np.any(
        [equation.effects.informative & ~equation.effects.alone for equation in equations], axis=0
    )


def clusters_or_units(design: Design) -> list[np.ndarray]:
    """Return the rows' codes in each way of clustering. Without clusters, each unit is one."""
    return [way.codes for way in design.sampling.clusterings] or [design.index.unit]


def cells_of(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return, for each row, a code from 0 for its combination of two clusterings' codes."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
