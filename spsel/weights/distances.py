"""A check for distances given as weights, which would favour the farthest neighbour.

``links`` is the square matrix of the values, in which entry (i, j) belongs to the link from unit i
to unit j. A *triangle* is three units with the links i -> j, i -> k and j -> k, and its *sides* are
the values of those links.
"""

import re
from collections.abc import Hashable

import numpy as np
from scipy import sparse

from spsel.weights.links import warn

_NAME = re.compile(r"(near_?)?dist(ance)?s?(_?(km|m|mi|miles|cap|w))?|km|miles|met(er|re)s", re.I)
_SAMPLED = 4000  # triangles that are drawn
_ENOUGH = 20  # informative triangles that a verdict needs
# Rounding and detours may stretch a side by this factor, and break this share of the triangles.
_SLACK = 1.2
_BROKEN = 0.01


def is_named_distance(name: Hashable) -> bool:
    """Return whether a column's name is one for distances, such as "dist_km"."""
    return _NAME.fullmatch(str(name)) is not None


def question(links: sparse.csr_array, suspicion: str | None = None) -> bool:
    """Warn if the values look like distances, and return whether a warning was given.

    ``suspicion`` is a reason that their source gives to think so, which is enough by itself.
    """
    if not (suspicion or (links.nnz and np.ptp(links.data) and are_distances(links))):
        return False
    warn(
        f"The weights look like distances: {suspicion or 'they obey the triangle inequality'}. As "
        "weights, distances favour the farthest neighbour. Use 1 / distance, or pass binary=True "
        "(--binary) to weigh all neighbours alike; binary=False (--no-binary) silences this."
    )
    return True


def are_distances(links: sparse.csr_array) -> bool:
    """Return whether the values obey the triangle inequality, in enough triangles.

    Closeness fails this: a near pair and a far third unit give one large value and two small.
    """
    short, middle, long = _triangles(links)
    telling = long > 2 * _SLACK * short  # the others pass whatever they measure
    broken = long > _SLACK * (short + middle)
    return bool(telling.sum() >= _ENOUGH and broken.sum() <= _BROKEN * telling.sum())


def _triangles(links: sparse.csr_array) -> np.ndarray:
    """Return the sorted sides, (3, triangles), of a fixed sample of distinct triangles."""
    rng = np.random.default_rng(0)
    # Draw a link i -> j, and a second link i -> k of the same unit.
    first = rng.integers(links.nnz, size=_SAMPLED)
    i = np.searchsorted(links.indptr, first, side="right") - 1
    second = rng.integers(links.indptr[i], links.indptr[i + 1])
    j = links.indices[first]
    k = links.indices[second]

    back = links[j, i]
    across = links[j, k]
    if back.any():  # the link both ways puts row j on the scale of row i, whatever divided them
        across = across * links.data[first] / np.where(back > 0, back, np.inf)
    sides = [links.data[first], links.data[second], across]

    # Keep each set of three units once, and only if a link j -> k closes the triangle.
    _, once = np.unique(np.sort([i, j, k], axis=0), axis=1, return_index=True)
    return np.sort(sides, axis=0)[:, once[across[once] > 0]]
