"""The pairs of observations whose residuals identify the error components."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from spsel._utils.sizes import LARGE_NETWORK, fine_size, pad
from spsel.algebra.layout import Layout
from spsel.weights.groups import some_links

_FEWEST_KEPT = 60_000  # of each kind; large problems keep a fixed number for each row
_MOST_KEPT = 2_000_000  # more would cost gigabytes, to sharpen what is already sharp


class Pairs(NamedTuple):
    """Neighbours within a period come first, then pairs of periods within a unit.

    Each kind is padded with copies of a pair, which have no weight.
    """

    rows: Array  # (2, pairs)
    weight: Array  # (neighbour pairs,) m_ij + m_ji
    real: Array  # (pairs within units,) 1, or 0 in the padding
    sites: Array  # (2, distinct) layers share their sites' covariances
    which: Array  # (pairs,) into sites


def choose_pairs(layout: Layout, within_units: bool = True) -> Pairs:
    layers, sites = layout.layers, len(layout.site_unit)
    rows = layers * sites
    rng = np.random.default_rng(0)

    most = int(np.clip(6 * rows, _FEWEST_KEPT, _MOST_KEPT)) // layers
    listed = some_links(layout.matrices[-1], -(-2 * most // sites))
    links = sparse.triu(listed + listed.T, 1).tocoo()
    strongest = np.lexsort((rng.random(links.nnz), -links.data))
    kept = np.sort(strongest[:most])
    ends = np.stack([links.row[kept], links.col[kept]]).astype(int)
    found = [(ends[:, :, None] * layers + np.arange(layers)).reshape(2, -1)]

    unit = np.repeat(layout.site_unit, layers)
    by_unit, spells = np.argsort(unit, kind="stable"), np.bincount(unit)
    share = np.clip(2 * rows, _FEWEST_KEPT, _MOST_KEPT) / max((spells * (spells - 1) // 2).sum(), 1)
    for gap in range(1, spells.max() * within_units):
        both = np.stack([by_unit[:-gap], by_unit[gap:]])
        found.append(both[:, (unit[both[0]] == unit[both[1]]) & (rng.random(rows - gap) < share)])

    fewest = 0
    if layout.is_padded and layout.whole is not None:
        whole = layout.whole.links  # as if the padding had its share of them
        fewest = min((whole + whole.T).nnz * layout.device_rows // (2 * whole.shape[0]), most)

    def room(count: int) -> int:
        return count if rows > LARGE_NETWORK or not count else fine_size(max(count, fewest))

    def filled(x: np.ndarray) -> np.ndarray:
        return x[..., np.minimum(np.arange(room(x.shape[-1])), x.shape[-1] - 1)]

    within = np.concatenate([found[0][:, :0], *found[1:]], axis=1)
    pairs = np.hstack([filled(found[0]), filled(within)])
    codes, which = np.unique(pairs[0] // layers * sites + pairs[1] // layers, return_inverse=True)
    counted = np.repeat(links.data[kept], layers), np.ones(within.shape[1])
    weights = (pad(own, room(len(own))) for own in counted)
    arrays = pairs, *weights, np.stack(np.divmod(filled(codes), sites)), which
    return Pairs(*jax.device_put(arrays))
