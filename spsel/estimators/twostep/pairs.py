"""The pairs of rows whose residuals identify the errors' dependence.

Rows are numbered in the device's order. A site is a node of the network. Where all periods share
one network, a site has ``layers`` consecutive rows, one for each period; otherwise each row is a
site. A spell is the sequence of one unit's rows. Errors spread by R = (I - rho W)⁻¹, whose entries
come from its products with a few columns, the probes.

The *device* is where JAX computes, and the `Layout` holds its order of rows and its networks. An
equation's *whole error* is the sum of a row's own error, its unit's effect and its group's effect.
A pair's *ends* are its two rows. Lists are *padded* so that similar problems share compiled
programs.
"""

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
    """The ways in which two rows may be related."""

    NEIGHBOURS = 0  # two linked units in one period
    OWN_PERIODS = 1  # one unit in two periods
    NEIGHBOURS_PERIODS = 2  # two linked units in two periods
    GROUP_MEMBERS = 3  # two units of one group, in any periods


class Pairs(NamedTuple):
    """The pairs of all kinds in one list, in the order of `Kind`.

    A kind is padded with copies of its last pair, which have no weight.
    """

    rows: Array  # (2, pairs)
    weights: tuple[Array, ...]  # by kind: w_ij + w_ji for neighbours, times any sample weight
    sites: Array  # (2, distinct) periods that share a network share its covariances
    which: Array  # (pairs,) each pair's column of ``sites``
    same_period: Array  # (pairs,) bool
    same_group: Array  # (pairs,) bool; False in a model without groups

    def part(self, kind: Kind) -> slice:
        """Return the slice of the list that holds the pairs of one kind."""
        start = sum(weights.size for weights in self.weights[:kind])
        return slice(start, start + self.weights[kind].size)

    def covariance(
        self, whole: ArrayLike, unit: ArrayLike, group: ArrayLike, spread: Array
    ) -> Array:
        """Return the covariance of the errors in each pair's two rows.

        ``whole``, ``unit`` and ``group`` are the covariances of the whole errors, of the unit
        effects and of the groups' effects. ``spread`` holds the pairs' entries of R R'. Rows of one
        period share all that spreads, and other rows only the unit effects.
        """
        spreading = jnp.where(self.same_period, jnp.subtract(whole, group), unit)
        return spreading * spread + jnp.where(self.same_group, group, 0.0)


class Spells:
    """The rows of each unit in the order of time, as a ring in which the first follows the last.

    Attributes
    ----------
    unit, period : (rows,) each row's unit and period
    length : (rows,) the number of rows in each row's spell
    rank : (rows,) each row's position in its spell, from 0
    """

    def __init__(self, problem: Problem) -> None:
        index = problem.design.index
        self.unit = index.unit[problem.layout.order]
        self.period = index.period[problem.layout.order]
        counts = np.bincount(self.unit)
        self._sorted = np.lexsort((self.period, self.unit))
        self._start = (np.cumsum(counts) - counts)[self.unit]
        self.length = counts[self.unit]
        self.rank = np.argsort(self._sorted) - self._start

    def shifted(self, rows: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        """Return, for each of ``rows``, the row that lies ``steps`` further around its spell."""
        return self._sorted[self._start[rows] + (self.rank[rows] + steps) % self.length[rows]]

    def distances(self, rows: np.ndarray, count: int, phase: np.ndarray) -> Iterator[np.ndarray]:
        """Yield up to ``count`` arrays of distances around each row's spell.

        An entry is 0 where the spell has no further distance. A spell that has more than ``count``
        gets evenly spaced ones from a random ``phase`` between 0 and 1. Every distance is then as
        common as among all pairs, so errors that fade with time count alike in every kind of pair.
        """
        half = self.length[rows] // 2
        for j in range(min(count, half.max(initial=0))):
            spaced = ((j + phase) * half / count).astype(int) + 1
            yield np.where(half > count, spaced, (j + 1) * (j < half))


def choose_pairs(problem: Problem, wanted: Collection[Kind], probes: Array) -> Pairs:
    """Return the pairs of neighbours, and those of the other kinds that are ``wanted``.

    A large problem gets its strongest links, and a sample of the other pairs that is the same in
    every run.

    ``probes`` serve only to drop the pairs of a group's members that share a column of them, whose
    entry of R R' the probes cannot give.
    """
    wants_other_periods = Kind.NEIGHBOURS_PERIODS in wanted
    layout = problem.layout
    spells = Spells(problem)
    n_rows = len(spells.unit)
    rng = np.random.default_rng(0)
    # A simulation holds a table for each combination of a pair's states.
    most = _MOST_KEPT * 4 // len(problem.design.system.levels) ** 2

    def budget(per_row: int, n_kinds: int = 1) -> int:
        """Return how many pairs these kinds may have together."""
        return min(n_kinds * max(per_row * n_rows, _FEWEST_KEPT), most)

    # Where periods share one network, a link's two directions would give the same pairs.
    directions = 1 if layout.layers > 1 else 2
    # Each link that is kept brings at least this many pairs in other periods.
    others = directions * min(int(spells.length.max()) - 1, 2) * wants_other_periods
    room = budget(_NEIGHBOURS_A_ROW, 1 + wants_other_periods)
    ends, strength = _strongest_links(layout, room // (1 + others), rng)
    kinds = dict.fromkeys(Kind, (ends[:, :0], strength[:0]))  # each kind's rows and weights
    kinds[Kind.NEIGHBOURS] = ends, strength

    if Kind.OWN_PERIODS in wanted:
        rows = _own_periods(spells, max(budget(_PERIODS_A_ROW) // n_rows, 1), rng)
        kinds[Kind.OWN_PERIODS] = rows, np.ones(rows.shape[1])

    if wants_other_periods and len(strength):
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
    all_rows, weights, sites, which = _padded(weighted, layout, room)
    same_period = np.ptp(spells.period[all_rows], axis=0) == 0
    same_group = np.ptp(group[all_rows], axis=0) == 0
    return jax.device_put(Pairs._make((all_rows, weights, sites, which, same_period, same_group)))


def _strongest_links(
    layout: Layout, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to ``most`` pairs of neighbours in one period of the outcome's network.

    The results are their rows, (2, pairs), and their weights w_ij + w_ji. Ties are broken at
    random.
    """
    layers = layout.layers
    most_links = most // layers
    links_per_site = -(-2 * most_links // len(layout.site_unit))  # rounded up
    listed = some_links(layout.matrices[-1], links_per_site)
    links = sparse.triu(listed + listed.T, 1).tocoo()
    strongest = np.lexsort((rng.random(links.nnz), -links.data))
    kept = np.sort(strongest[:most_links])

    sites = np.stack([links.row[kept], links.col[kept]]).astype(int)
    rows = (sites[:, :, None] * layers + np.arange(layers)).reshape(2, -1)
    return rows, np.repeat(links.data[kept], layers)


def _own_periods(spells: Spells, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (2, pairs): each row with other rows of its unit, at up to ``count`` distances."""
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
    """Pair each link's first row with the second unit's rows in other periods.

    ``ends`` is (2, links). Up to ``count`` distances are taken, each forwards and backwards.
    Returns the pairs' rows, (2, pairs), and the link behind each pair.

    ``phase`` has an entry for each link, and is as in `Spells.distances`.
    """
    first, second = ends
    pairs = [np.zeros((2, 0), int)]
    links = [np.zeros(0, int)]
    for distance in spells.distances(second, count, phase):
        # Half way around a spell, the step backwards would lead to the same row.
        is_short = 2 * distance < spells.length[second]
        for steps in (distance, -distance * is_short):
            links.append(np.flatnonzero(steps))
            pairs.append(np.stack([first, spells.shifted(second, steps)])[:, links[-1]])
    return np.hstack(pairs), np.hstack(links)


def _group_members(group: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (2, pairs): each row with the next ``count`` of its group, in a random ring."""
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
    """Return the fields ``rows``, ``weights``, ``sites`` and ``which`` of `Pairs`.

    ``kinds`` holds each kind's rows and weights. They are padded to sizes that similar problems
    share. A part of a larger network takes its least size from the whole, up to ``most``.
    """
    layers = layout.layers
    n_sites = len(layout.site_unit)
    fewest = 0
    if layout.is_padded and layout.whole is not None:
        whole = layout.whole.links  # as if the padding had its share of them
        fewest = min((whole + whole.T).nnz * layout.device_rows // (2 * whole.shape[0]), most)

    def room(count: int) -> int:
        """Return the length that a list of ``count`` pairs is padded to."""
        is_large = layers * n_sites > LARGE_NETWORK
        return count if is_large or not count else fine_size(max(count, fewest))

    def filled(values: np.ndarray) -> np.ndarray:
        """Pad the last axis with copies of its last entry."""
        count = values.shape[-1]
        return values[..., np.minimum(np.arange(room(count)), count - 1)]

    rows = np.hstack([filled(rows) for rows, _ in kinds])
    weights = tuple(pad(weight, room(len(weight))) for _, weight in kinds)
    codes, which = np.unique(rows[0] // layers * n_sites + rows[1] // layers, return_inverse=True)
    sites = np.stack(np.divmod(filled(codes), n_sites))
    return rows, weights, sites, which
