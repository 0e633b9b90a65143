"""The covariance of the estimating equations, from the data at hand."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from spsel._utils.batching import as_key, batched, key_data
from spsel.estimators.covariance import Paired
from spsel.estimators.fitted_effects import inflation
from spsel.estimators.twostep import moments as m
from spsel.estimators.twostep.pairs import Pairs
from spsel.estimators.twostep.regime import Regime
from spsel.estimators.twostep.scores import ScoreData, observed_scores

_STREAM = 2**21


def second_stage_terms(regime: Regime) -> tuple[m.Terms, np.ndarray]:
    """Also what fitting the outcome's effects adds to the last equations, (rows, 5)."""
    design, equations = regime.problem.design, regime.second.equations
    value, _ = equations(regime.theta, regime.geometry)
    residual = np.asarray(equations.stages.response) - value.rows.structural - value.rows.correction
    own = regime.linear.instruments * (equations.outcome.weight * residual)[:, None]
    growth = np.sqrt(inflation(design, regime.problem.equations[-1], robust=True))
    by_row, *paired = value.terms
    return (np.hstack([growth * own[:, :-5], by_row]), *paired), own[:, -5:]  # type: ignore[return-value]


def by_row(
    scores: np.ndarray, blocks: Sequence[m.Terms], pairs: Pairs
) -> tuple[np.ndarray, Paired]:
    """(rows, equations), where a pair's term goes to its first row; and the pairs' own terms."""
    (rows, end), split = scores.shape, pairs.weight.size
    terms, own, places = [scores], [], list[int]()
    for block in blocks:
        single, neighbour, within = block
        terms.append(m.gather_terms(block, pairs, np.arange(rows), rows))
        own.append(np.zeros((pairs.which.size, 1 + within.shape[1])))
        own[-1][:split, 0], own[-1][split:, 1:] = neighbour, within
        start, end = end, end + terms[-1].shape[1]
        places += [start + max(single.shape[1] - 1, 0), *range(end - within.shape[1], end)]
    return np.hstack(terms), Paired(np.asarray(pairs.rows), np.hstack(own), np.array(places))


def _one_chain(words: Array, data: ScoreData) -> Array:
    return observed_scores(as_key(words), data, 2 * data.side.observation.value - 1)


def first_stage_terms(data: ScoreData, seed: int) -> np.ndarray:
    """Each row's observed-data score, averaged over enough sweeps for their noise not to count."""
    long = data._replace(dropped=10 * (data.dropped + 1), averaged=20 * data.averaged)
    return np.asarray(batched(_one_chain, 4)(key_data(seed, _STREAM, 4), long)).mean(0)


def heckman(
    terms: np.ndarray, jacobian: np.ndarray, variance: np.ndarray, sigma: int
) -> np.ndarray:
    """Heckman's closed form, for independent rows with this ``variance`` (0 where unseen).

    It does not cover the equation at the place ``sigma``: that is regressed on the others.
    """
    size, mean = terms.shape[1], slice(jacobian.shape[1])
    slopes = np.linalg.lstsq(terms[:, mean], terms[:, sigma], rcond=None)[0]
    base = np.zeros((size, size))
    base[mean, mean] = jacobian.T @ (variance[:, None] * jacobian)
    base[sigma, sigma] = ((terms[:, sigma] - terms[:, mean] @ slopes) ** 2).sum()
    mix = np.eye(size)
    mix[sigma, mean] = slopes
    return mix @ base @ mix.T
