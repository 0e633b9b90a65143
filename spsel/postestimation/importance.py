"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

To leave a row out of a posterior, each draw is weighted by its importance ratio, which is 1 over
the row's likelihood. The largest ratios are noisy, so they are replaced by the quantiles of a
generalised Pareto distribution that is fitted to them. Its shape k says how heavy their tail is.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

FEWEST_DRAWS = 25  # they give a tail of 5
_AT_ONCE = 2**21  # entries of the log-likelihood that are smoothed in one block


class Smoothed(NamedTuple):
    """The result of the smoothing for each row of the data. Every field is (rows,)."""

    left_out: np.ndarray  # log p(row | the others)
    fitted: np.ndarray  # the same with the row left in
    pareto_k: np.ndarray  # the shape of the ratios' tail; -inf where they have none
    excess: np.ndarray  # the share of the weight that the tail has above its threshold


def smooth(terms: np.ndarray) -> Smoothed:
    """Return each row's leave-one-out density, from the log-likelihood ``terms``, (draws, rows)."""
    width = max(_AT_ONCE // len(terms), 1)
    blocks = (
        terms[:, j : j + width].T.astype(float, order="C") for j in range(0, terms.shape[1], width)
    )
    return Smoothed(*np.hstack([_smooth(block) for block in blocks]))


def highest_k(draws: int) -> float:
    """Return the Pareto k above which this many draws may be far from enough."""
    return min(1 - 1 / np.log10(draws), 0.7)


def _smooth(terms: np.ndarray) -> np.ndarray:
    """Return the fields of `Smoothed`, (4, rows), for a block of log-likelihoods, (rows, draws)."""
    draws = terms.shape[1]
    tail_size = int(np.ceil(min(draws / 5, 3 * draws**0.5)))
    log_ratios = np.sort(-terms, axis=1)
    sorted_terms = -log_ratios
    log_ratios = log_ratios - log_ratios[:, -1:]  # so that the largest ratio is 1

    # How far each ratio of the tail lies above the threshold, the largest ratio outside the tail.
    log_tail = log_ratios[:, -tail_size:]
    log_threshold = log_ratios[:, -tail_size - 1, None]
    threshold = np.exp(log_threshold)
    above = threshold * np.expm1(np.minimum(log_tail - log_threshold, 700))
    above = np.where(threshold > 1e-300, above, np.exp(log_tail))
    excess = above.sum(1) / np.exp(log_ratios).sum(1)

    # A tail of ties has no shape. It is harmless, unless a few draws stand far above the ties.
    first_quartile = above[:, int(tail_size / 4 + 0.5) - 1]
    has_shape = first_quartile > 1e-150 * above[:, -1]
    k = np.where(excess > 0.5, np.inf, -np.inf)
    k[has_shape], scale = _fit_pareto(above[has_shape])

    # The fitted quantiles replace the tail, and none may exceed the largest ratio.
    hazard = -np.log1p(-(np.arange(tail_size) + 0.5) / tail_size)
    quantiles = scale[:, None] * hazard * special.exprel(k[has_shape, None] * hazard)
    log_ratios[has_shape, -tail_size:] = np.minimum(np.log(threshold[has_shape] + quantiles), 0)

    log_weighted_sum = special.logsumexp(log_ratios + sorted_terms, axis=1)
    left_out = log_weighted_sum - special.logsumexp(log_ratios, axis=1)
    fitted = special.logsumexp(sorted_terms, axis=1) - np.log(draws)
    return np.stack([left_out, fitted, k, excess])


def _fit_pareto(tails: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the shape k and the scale of a generalised Pareto law for each sorted row.

    This is the estimator of Zhang and Stephens (2009): b = -k / scale is averaged over a grid,
    with the profile likelihood as its weight. The shape is then drawn towards 0.5.
    """
    size = tails.shape[1]
    largest = tails[:, -1]
    x = tails / largest[:, None]

    grid_size = 30 + int(size**0.5)
    steps = 1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))
    first_quartile = x[:, int(size / 4 + 0.5) - 1]
    grid = 1 + steps[:, None] / (3 * first_quartile)
    grid[grid == 0] = 1e-10  # the profile has a limit there

    shapes = np.array([np.log1p(-b[:, None] * x).mean(1) for b in grid])
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    b = (special.softmax(profile, axis=0) * grid).sum(0)
    k = np.log1p(-b[:, None] * x).mean(1)
    shrunk_k = (size * k + 5) / (size + 10)  # as if 10 more draws had a shape of 0.5
    return shrunk_k, -largest * k / b
