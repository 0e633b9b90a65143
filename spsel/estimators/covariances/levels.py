"""The errors of fitted fixed effects under a fit's own robust covariance.

A result that depends on the effects c errs by its slopes in the parameters, with the effects at
their best, and by a'(c - response θ). That second part joins the fit's stacked equations as one
more unknown. The covariance then treats it as it treats any parameter, within clusters or not.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from spsel.design.effects import LevelSolver
from spsel.design.roles import Label
from spsel.estimators.covariances.stacked import Columns, Slopes, Stacked, of_no_row
from spsel.estimators.fitted_effects import FittedEffects
from spsel.model.problem import Problem

_AT_ONCE = 64  # results that join the equations together


class Widened(NamedTuple):
    """A fit with further unknowns, as `base.Linearised` describes it."""

    problem: Problem
    stacked: Stacked
    to_user: np.ndarray
    counted: np.ndarray
    reach: float


class LevelCovariance:
    """It takes a function that gives a robust `Covariance` and the linearised fit that it serves.

    A pickle leaves it out, since it holds every row's scores.
    """

    def __init__(self, source: Callable[[], tuple]) -> None:
        self.source = source

    def __reduce__(self) -> tuple[type, tuple]:
        return type(None), ()

    @cached_property
    def _parts(self) -> tuple:
        return self.source()

    def beyond_model(
        self, effects: FittedEffects, slopes: np.ndarray, jacobian: np.ndarray, labels: list[Label]
    ) -> np.ndarray:
        """What the variances of some results gain, over those that the effects' information gives.

        ``slopes`` is (results, levels). ``jacobian`` is in the ``labels``, with the effects at
        their best. The scores of a level that lies within one cluster sum to 0 there, and say
        nothing of its noise. Such levels keep the variance that the model gives them.
        """
        assert effects.information is not None
        _, fit = self._parts
        sizes, is_dummy = _levels(fit.problem, effects)
        spans = np.zeros(len(sizes), bool)
        spans[is_dummy] = _span_clusters(fit.problem, fit.stacked)
        gains = np.zeros(len(slopes))
        if not spans.any():
            return gains
        information = effects.information
        gains -= (slopes * LevelSolver(information)(slopes.T).T).sum(axis=1)
        if not spans.all():
            moves = LevelSolver(information[~spans][:, ~spans])(slopes[:, ~spans].T)
            gains += (slopes[:, ~spans] * moves.T).sum(axis=1)
            slopes = slopes - (information[:, ~spans] @ moves).T
        on_device = (slopes * sizes * spans)[:, is_dummy]
        in_labels = np.zeros((len(slopes), len(fit.problem.labels)))
        in_labels[:, [fit.problem.labels.index(label) for label in labels]] = jacobian
        results = np.flatnonzero(on_device.any(axis=1))
        for start in range(0, len(results), _AT_ONCE):
            part = results[start : start + _AT_ONCE]
            gains[part] += self._variances(on_device[part], in_labels[part])
        return gains

    def _variances(self, slopes: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Of the effects' own part, with twice its covariance with the parameters' part."""
        kind, fit = self._parts
        stacked = fit.stacked
        count = len(slopes)
        size = len(stacked.free)
        length = np.linalg.norm(slopes, axis=1)
        slopes = slopes / length[:, None]
        added = Columns(size + np.arange(count), np.eye(count))
        dense = np.hstack([slopes @ stacked.response, np.eye(count)])
        unknowns = Columns(np.arange(size + count), dense, sparse.csr_array(-slopes))
        definitions = Slopes(of_no_row(count), added, unknowns)
        free = np.append(stacked.free, np.ones(count, bool))
        names = [("effects", str(j)) for j in range(count)]
        widened = Widened(
            fit.problem._replace(labels=(*fit.problem.labels, *names)),
            replace(stacked, free=free, slopes=(*stacked.slopes, definitions)),
            linalg.block_diag(np.nan_to_num(fit.to_user), np.diag(length)),
            fit.counted,
            fit.reach,
        )
        matrix, details, _ = kind.of(widened)
        across = (jacobian * matrix[-count:, :-count]).sum(axis=1)
        is_lost = [list(name) in details.get("without_jackknife", []) for name in names]
        return np.where(is_lost, np.nan, np.diag(matrix)[-count:] + 2 * across)


def _levels(problem: Problem, effects: FittedEffects) -> tuple[np.ndarray, np.ndarray]:
    """For each level, the user's units in one of the device's, and whether it has a dummy."""
    blocks = {block for block, *_ in effects.levels}
    fitted = [(e, each.effects) for e, each in enumerate(problem.equations) if each.name in blocks]
    sizes = [np.full(len(own.certain), problem.units.scales[e].response) for e, own in fitted]
    return np.hstack(sizes), ~np.hstack([own.is_integrated for _, own in fitted])


def _span_clusters(problem: Problem, stacked: Stacked) -> np.ndarray:
    """The dummies whose equations have terms in several clusters, in each way of clustering."""
    design = problem.design
    spans = np.ones(stacked.n_levels, bool)
    for codes in [way.codes for way in design.sampling.clusterings] or [design.index.unit]:
        cluster = codes[problem.layout.order]
        lowest = np.full(stacked.n_levels, len(cluster))
        highest = np.full(stacked.n_levels, -1)
        for terms in stacked.terms:
            if terms.values.levels is not None and len(terms.rows):
                term, level = terms.values.levels.nonzero()
                np.minimum.at(lowest, level, cluster[terms.rows[0, term]])
                np.maximum.at(highest, level, cluster[terms.rows[0, term]])
        spans &= highest > lowest
    return spans
