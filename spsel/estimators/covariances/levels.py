"""The errors of fitted fixed effects under a fit's own robust covariance.

A level is one category of a factor that has fixed effects, and a result is a number that is
computed from the fit, such as an average prediction. Let θ be the parameters, c the effects, and a
the result's slopes in c. The result errs by its slopes in θ, with the effects following θ, and by
a'(c - response θ). That second part joins the fit's stacked equations as one more unknown. The
covariance then treats it as it treats any parameter, within clusters or not.

The *response* is how the fitted effects move with θ. The *model's* variance is the inverse of the
effects' information. The *device's units* are those of the rescaled data that the estimator works
on. A *label* names a reported parameter.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from spsel.design.level_solver import LevelSolver
from spsel.design.roles import Label
from spsel.estimators.clusters import clusters_or_units
from spsel.estimators.covariances.base import LinearisedFit
from spsel.estimators.covariances.stacked import (
    Columns,
    Slopes,
    Stacked,
    levels_across_clusters,
    of_no_row,
)
from spsel.estimators.fitted_effects import FittedEffects
from spsel.model.problem import Problem

_AT_ONCE = 64  # results that join the equations together


class LevelCovariance:
    """The robust variances of results that depend on a fit's fixed effects.

    ``source`` returns a robust `Covariance` and the linearised fit that it serves. It is called
    when they are first needed. This object is pickled as None, since it holds every row's scores.
    """

    def __init__(self, source: Callable[[], tuple]) -> None:
        self.source = source

    def __reduce__(self) -> tuple[type, tuple]:
        """Have pickle store None in place of this object."""
        return type(None), ()

    @cached_property
    def _parts(self) -> tuple:
        """The covariance and the fit that ``source`` returns."""
        return self.source()

    def beyond_model(
        self, effects: FittedEffects, slopes: np.ndarray, jacobian: np.ndarray, labels: list[Label]
    ) -> np.ndarray:
        """Return what each result's variance gains over the one from the effects' information.

        ``slopes`` is (results, levels). ``jacobian`` is (results, labels), with the effects
        following the parameters. The scores of a level that lies within one cluster sum to 0 there,
        and say nothing of its noise. Such levels keep the variance that the model gives them.
        """
        assert effects.information is not None
        _, fit = self._parts
        sizes, is_dummy = _levels(fit.problem, effects)
        spans = np.zeros(len(sizes), bool)
        spans[is_dummy] = _span_clusters(fit.problem, fit.stacked)
        gains = np.zeros(len(slopes))
        if not spans.any():
            return gains

        # Take out the model's variance, and put back that of the levels within one cluster.
        information = effects.information
        gains -= (slopes * LevelSolver(information)(slopes.T).T).sum(axis=1)
        if not spans.all():
            moves = LevelSolver(information[~spans][:, ~spans])(slopes[:, ~spans].T)
            gains += (slopes[:, ~spans] * moves.T).sum(axis=1)
            slopes = slopes - (information[:, ~spans] @ moves).T

        # Add the robust variance of the levels that span clusters.
        on_device = (slopes * sizes * spans)[:, is_dummy]
        in_labels = np.zeros((len(slopes), len(fit.problem.labels)))
        in_labels[:, [fit.problem.labels.index(label) for label in labels]] = jacobian
        results = np.flatnonzero(on_device.any(axis=1))
        for start in range(0, len(results), _AT_ONCE):
            part = results[start : start + _AT_ONCE]
            gains[part] += self._variances(on_device[part], in_labels[part])
        return gains

    def _variances(self, slopes: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return the variance of each result's part in the effects, with its cross term.

        The cross term is twice the covariance with the parameters' part. ``slopes`` is (results,
        levels) in the device's units, and ``jacobian`` is (results, labels). A result that rests on
        a single cluster gets NaN.
        """
        covariance, fit = self._parts
        stacked = fit.stacked
        n_results = len(slopes)
        n_parameters = len(stacked.free)
        length = np.linalg.norm(slopes, axis=1)
        slopes = slopes / length[:, None]

        # One more equation for each result defines its part in the effects as an unknown.
        added = Columns(n_parameters + np.arange(n_results), np.eye(n_results))
        dense = np.hstack([slopes @ stacked.response, np.eye(n_results)])
        unknowns = Columns(np.arange(n_parameters + n_results), dense, sparse.csr_array(-slopes))
        definitions = Slopes(of_no_row(n_results), added, unknowns)
        free = np.append(stacked.free, np.ones(n_results, bool))
        names = [("effects", str(j)) for j in range(n_results)]
        widened = LinearisedFit(
            fit.problem._replace(labels=(*fit.problem.labels, *names)),
            replace(stacked, free=free, slopes=(*stacked.slopes, definitions)),
            linalg.block_diag(np.nan_to_num(fit.to_user), np.diag(length)),
            fit.counted,
            fit.reach,
        )

        matrix, details, _ = covariance.of(widened)
        with_parameters = (jacobian * matrix[-n_results:, :-n_results]).sum(axis=1)
        is_lost = [list(name) in details.get("without_jackknife", []) for name in names]
        return np.where(is_lost, np.nan, np.diag(matrix)[-n_results:] + 2 * with_parameters)


def _levels(problem: Problem, effects: FittedEffects) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each level, the scale of its left side and whether the level has a dummy.

    An effect in the device's units, times that scale, is in the user's. A level that was integrated
    out has no dummy.
    """
    blocks = {block for block, *_ in effects.levels}
    fitted = [
        (e, equation.effects)
        for e, equation in enumerate(problem.equations)
        if equation.name in blocks
    ]
    sizes = [
        np.full(len(of_equation.certain), problem.units.scales[e].response)
        for e, of_equation in fitted
    ]
    return np.hstack(sizes), ~np.hstack([of_equation.is_integrated for _, of_equation in fitted])


def _span_clusters(problem: Problem, stacked: Stacked) -> np.ndarray:
    """Return a mask of the dummies whose equations have terms in several clusters.

    That must hold in each way of clustering. Without the user's clusters, each unit is one.
    """
    spans = np.ones(stacked.n_levels, bool)
    for codes in clusters_or_units(problem.design):
        cluster = codes[problem.layout.order]
        # Rows of padding have no entries, so any cluster serves for them.
        parts = (
            (terms.values.levels, cluster.take(terms.rows[0], mode="clip"))
            for terms in stacked.terms
            if terms.values.levels is not None and len(terms.rows)
        )
        spans &= levels_across_clusters(stacked.n_levels, parts)
    return spans
