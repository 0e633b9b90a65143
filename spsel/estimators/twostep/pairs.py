"""The pairs of rows whose residuals identify the errors' dependence."""

from collections.abc import Collection, Iterator
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse

from spsel._utils.sizes import LARGE_NETWORK, fine_size, pad
from spsel.algebra.layout import Layout
from spsel.model.problem import Problem
from spsel.weights.groups import some_links

# Small problems keep every pair, and larger ones a fixed number for each row.
_FEWEST_KEPT = 60_000
_MOST_KEPT = 2_000_000  # more would cost gigabytes, to sharpen what is already sharp
_NEIGHBOURS_A_ROW = 6
_PERIODS_A_ROW = 2
_MEMBERS_A_ROW = 4


class Kind(IntEnum):
    NEIGHBOURS = 0  # two linked units in one period
    OWN_PERIODS = 1  # one unit in two periods
    NEIGHBOURS_PERIODS = 2  # two linked units in two periods
    GROUP_MEMBERS = 3  # two units of one group, in any periods


class Pairs(NamedTuple):
    """Each kind in turn. A kind is padded with copies of its last pair, which have no weight."""

    rows: Array  # (2, pairs)
    weights: tuple[Array, ...]  # by kind: w_ij + w_ji for neighbours, times any sample weight
    sites: Array  # (2, distinct) periods that share a network share its covariances
    which: Array  # (pairs,) into sites
    same_period: Array  # (pairs,) bool
    same_group: Array  # (pairs,) bool; False in a model without groups

    def part(self, kind: Kind) -> slice:
        start = sum(weights.size for weights in self.weights[:kind])
        return slice(start, start + self.weights[kind].size)

    def covariance(
        self, whole: ArrayLike, unit: ArrayLike, group: ArrayLike, spread: Array
    ) -> Array:
        """Of two rows' errors, from that of each component and the entries of R R'.

        Rows of one period share all that spreads, and other rows only the unit effects.
        """
        spreading = jnp.where(self.same_period, jnp.subtract(whole, group), unit)
        return spreading * spread + jnp.where(self.same_group, group, 0.0)


class Spells:
    """The rows of each unit in the order of time, with the last one next to the first."""

    def __init__(self, problem: Problem) -> None:
        index = problem.design.index
        self.unit = index.unit[problem.layout.order]
        self.period = index.period[problem.layout.order]
        counts = np.bincount(self.unit)
        self._sorted = np.lexsort((self.period, self.unit))
        self._start = (np.cumsum(counts) - counts)[self.unit]
        self.length = counts[self.unit]  # of each row's spell
        self.rank = np.argsort(self._sorted) - self._start  # each row's place in its spell

    def shifted(self, rows: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        """The row of the same unit that lies so many steps later."""
        return self._sorted[self._start[rows] + (self.rank[rows] + steps) % self.length[rows]]

    def distances(self, rows: np.ndarray, count: int, phase: np.ndarray) -> Iterator[np.ndarray]:
        """Up to ``count`` distances around each row's spell; 0 where it has no further one.

        A longer spell gets evenly spaced ones from a random ``phase``. Every distance is then as
        common as among all pairs, so errors that fade with time count alike in every kind of pair.
        """
        half = self.length[rows] // 2
        for j in range(min(count, half.max(initial=0))):
            spaced = ((j + phase) * half / count).astype(int) + 1
            yield np.where(half > count, spaced, (j + 1) * (j < half))


def choose_pairs(problem: Problem, wanted: Collection[Kind], probes: Array) -> Pairs:
    """Neighbours, and the other kinds that are ``wanted``."""
    neighbours_periods = Kind.NEIGHBOURS_PERIODS in wanted
    layout = problem.layout
    spells = Spells(problem)
    n_rows = len(spells.unit)
    rng = np.random.default_rng(0)
    # A simulation holds a table for each combination of a pair's states.
    most = _MOST_KEPT * 4 // len(problem.design.system.levels) ** 2

    def budget(a_row: int, kinds: int = 1) -> int:
        return min(kinds * max(a_row * n_rows, _FEWEST_KEPT), most)

    # Where periods share one network, a link's two directions would give the same pairs.
    directions = 1 if layout.layers > 1 else 2
    others = directions * min(int(spells.length.max()) - 1, 2) * neighbours_periods  # at the least
    room = budget(_NEIGHBOURS_A_ROW, 1 + neighbours_periods)
    ends, strength = _strongest_links(layout, room // (1 + others), rng)
    kinds = dict.fromkeys(Kind, (ends[:, :0], strength[:0]))
    kinds[Kind.NEIGHBOURS] = ends, strength
    if Kind.OWN_PERIODS in wanted:
        rows = _own_periods(spells, max(budget(_PERIODS_A_ROW) // n_rows, 1), rng)
        kinds[Kind.OWN_PERIODS] = rows, np.ones(rows.shape[1])
    if neighbours_periods and len(strength):
        links = np.hstack([ends, ends[::-1]][:directions])
        phase = np.repeat(rng.random(links.shape[1] // layout.layers), layout.layers)
        count = max((room // len(strength) - 1) // (2 * directions), 1)
        rows, link = _neighbours_periods(spells, links, count, phase)
        kinds[Kind.NEIGHBOURS_PERIODS] = rows, np.tile(strength, directions)[link]
    group = np.arange(n_rows)  # no two rows share one
    if Kind.GROUP_MEMBERS in wanted and problem.design.groups is not None:
        group = problem.design.groups.codes[layout.order]
        rows = _group_members(group, max(budget(_MEMBERS_A_ROW) // n_rows, 1), rng)
        # Probes cannot tell the covariance of units that share a column, as a unit's own rows do.
        colour = np.abs(np.asarray(probes)).argmax(axis=1)[rows // layout.layers]
        rows = rows[:, colour[0] != colour[1]]
        kinds[Kind.GROUP_MEMBERS] = rows, np.ones(rows.shape[1])
    row_weight = problem.design.sampling.row_weight[layout.order]
    weighted = [(rows, weight * row_weight[rows].mean(0)) for rows, weight in kinds.values()]
    rows, *rest = _padded(weighted, layout, room)
    same_period, same_group = (np.ptp(codes[rows], axis=0) == 0 for codes in (spells.period, group))
    return jax.device_put(Pairs._make((rows, *rest, same_period, same_group)))


def _strongest_links(
    layout: Layout, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Up to ``most`` pairs of neighbours in the outcome's network, with their weights."""
    layers = layout.layers
    most_links = most // layers
    listed = some_links(layout.matrices[-1], -(-2 * most_links // len(layout.site_unit)))
    links = sparse.triu(listed + listed.T, 1).tocoo()
    strongest = np.lexsort((rng.random(links.nnz), -links.data))
    kept = np.sort(strongest[:most_links])
    sites = np.stack([links.row[kept], links.col[kept]]).astype(int)
    rows = (sites[:, :, None] * layers + np.arange(layers)).reshape(2, -1)
    return rows, np.repeat(links.data[kept], layers)


def _own_periods(spells: Spells, count: int, rng: np.random.Generator) -> np.ndarray:
    rows = np.arange(len(spells.unit))
    phase = rng.random(spells.unit.max() + 1)[spells.unit]
    pairs = [np.zeros((2, 0), int)]
    for distance in spells.distances(rows, count, phase):
        # Half way around a spell, each pair would be met from both its ends.
        is_new = (distance > 0) & ((2 * distance < spells.length) | (spells.rank < distance))
        pairs.append(np.stack([rows, spells.shifted(rows, distance)])[:, is_new])
    return np.hstack(pairs)


def _neighbours_periods(
    spells: Spells, ends: np.ndarray, count: int, phase: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each link's first row with other rows of its second unit, and the link behind each pair."""
    first, second = ends
    pairs = [np.zeros((2, 0), int)]
    links = [np.zeros(0, int)]
    for distance in spells.distances(second, count, phase):
        is_short = 2 * distance < spells.length[second]
        for steps in (distance, -distance * is_short):
            links.append(np.flatnonzero(steps))
            pairs.append(np.stack([first, spells.shifted(second, steps)])[:, links[-1]])
    return np.hstack(pairs), np.hstack(links)


def _group_members(group: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each row with the next ``count`` of its group, around a ring in random order."""
    order = np.lexsort((rng.random(len(group)), group))
    sizes = np.bincount(group)
    size = sizes[group[order]]
    start = (np.cumsum(sizes) - sizes)[group[order]]
    rank = np.arange(len(group)) - start
    pairs = [np.zeros((2, 0), int)]
    for distance in range(1, min(count, size.max() // 2) + 1):
        is_new = (2 * distance < size) | ((2 * distance == size) & (rank < distance))
        pairs.append(np.stack([order, order[start + (rank + distance) % size]])[:, is_new])
    return np.hstack(pairs)


def _padded(kinds: list[tuple[np.ndarray, np.ndarray]], layout: Layout, most: int) -> tuple:
    """The rows, weights, sites and places of `Pairs`, in sizes that similar problems share."""
    layers = layout.layers
    n_sites = len(layout.site_unit)
    fewest = 0
    if layout.is_padded and layout.whole is not None:
        whole = layout.whole.links  # as if the padding had its share of them
        fewest = min((whole + whole.T).nnz * layout.device_rows // (2 * whole.shape[0]), most)

    def room(count: int) -> int:
        is_large = layers * n_sites > LARGE_NETWORK
        return count if is_large or not count else fine_size(max(count, fewest))

    def filled(x: np.ndarray) -> np.ndarray:
        return x[..., np.minimum(np.arange(room(x.shape[-1])), x.shape[-1] - 1)]

    rows = np.hstack([filled(rows) for rows, _ in kinds])
    weights = tuple(pad(weight, room(len(weight))) for _, weight in kinds)
    codes, which = np.unique(rows[0] // layers * n_sites + rows[1] // layers, return_inverse=True)
    sites = np.stack(np.divmod(filled(codes), n_sites))
    return rows, weights, sites, which
