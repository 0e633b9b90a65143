"""Greedy colouring of a graph, many far-apart vertices at a time."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse

_ONE_BY_ONE = 4096  # up to this many vertices are coloured strictly in order
# A stretch has about this many times √n of the n vertices. In a planar graph that is ordered by
# nearness, that is several times the distance in the order between two linked vertices.
_STRETCH = 16


def colour_in_turn(
    graph: sparse.csr_array,
    order: np.ndarray,
    colour: np.ndarray,
    n_colours: int,
    choose: Callable[[np.ndarray], np.ndarray],
) -> None:
    """Colour the vertices in ``order`` greedily, and write the result into ``colour``.

    A long order is cut into stretches that advance side by side, by one vertex a turn. Each stretch
    is blind to what the others choose in the same turn.

    Parameters
    ----------
    graph
        The weights of the links, (vertices, vertices).
    order
        The vertices to colour.
    colour
        Every vertex's colour, which is ``n_colours`` where there is none yet.
    n_colours
        The number of colours to choose from.
    choose
        Takes the total weight of some vertices' links to each colour, (vertices, n_colours), and
        returns their colours.
    """
    n_stretches = 1 if len(order) <= _ONE_BY_ONE else int(np.sqrt(len(order)) / _STRETCH)
    stretch_length = max(-(-len(order) // n_stretches), 1)
    turn = np.arange(len(order)) % stretch_length
    by_turn = order[np.argsort(turn, kind="stable")]
    rows = graph[by_turn]
    turn_starts = np.append(0, np.cumsum(np.bincount(turn)))

    # A turn tallies its links in a flat table. That has a row for each of the turn's vertices, and
    # a column for each colour and for "none yet".
    place_in_turn = np.arange(len(by_turn)) - np.sort(turn_starts[turn])
    row_start = np.repeat((place_in_turn * (n_colours + 1)).astype(np.int32), np.diff(rows.indptr))

    link_ranges = pairwise(rows.indptr[turn_starts])
    for (first, last), link_range in zip(pairwise(turn_starts), link_ranges, strict=True):
        links = slice(*link_range)
        n_cells = (last - first) * (n_colours + 1)
        cells = row_start[links] + colour[rows.indices[links]]
        tally = np.bincount(cells, rows.data[links], n_cells)
        colour[by_turn[first:last]] = choose(tally.reshape(-1, n_colours + 1)[:, :n_colours])
