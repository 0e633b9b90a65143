"""The score test that one more column adds nothing to each of a fit's regressions.

A regression's *score* is the sum of its residuals times that column. It has mean zero if the column
is not needed. Its error includes what the estimation of every parameter adds to it.

A *level* is one category of a factor that has fixed effects. In a `Stacked`, the *terms* are what
rows or pairs add to the estimating equations, and the *slopes* are what they add to minus the
equations' Jacobian. Rows are in the device's order. All this runs in NumPy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from spsel.design.level_solver import LevelSolver
from spsel.estimators.covariances.base import Linearised, LinearisedFit
from spsel.estimators.covariances.sandwich import Sandwich
from spsel.estimators.covariances.stacked import Columns, Slopes, Stacked, Terms, of_no_row
from spsel.estimators.matrices import invert

_ROUNDING = 1e-10  # the share of a score's variance that the estimates must leave of it


class ResidualSlope(NamedTuple):
    """One way in which some unknowns move a regression's residuals: ``change`` × ``unknowns``."""

    regression: int
    change: np.ndarray | float  # in each of the ``rows``
    unknowns: Columns  # with a row for each of the ``rows``, or one for all
    rows: np.ndarray | slice = slice(None)


class Tested(NamedTuple):
    """One regression's part in the test."""

    column: np.ndarray  # (rows,) net of the fixed effects, times the weight; 0 in unseen rows
    residuals: np.ndarray  # (rows,)
    inflation: float  # what the residuals' squares lack for the fixed effects, as a factor

    @property
    def products(self) -> np.ndarray:
        """What each row adds to the score."""
        return self.column * self.residuals


class ScoreError(NamedTuple):
    """How errors in the estimating equations reach the scores, once the estimates have followed."""

    of_parameters: np.ndarray  # (parameters, regressions) for their equations, net of the levels'
    of_levels: np.ndarray  # (levels, regressions)


class ScoreTest(NamedTuple):
    """The joint test of some regressions' columns."""

    parts: Sequence[Tested]
    slopes: Sequence[ResidualSlope]  # all the ways in which the unknowns move the residuals

    def error(self, stacked: Stacked) -> ScoreError:
        """Return how the scores move with the errors in the fit's equations."""
        in_parameters = np.zeros((len(stacked.free), len(self.parts)))
        in_levels = np.zeros((stacked.n_levels, len(self.parts)))
        for e, change, unknowns, rows in self.slopes:
            by_row = self.parts[e].column[rows] * change
            if len(unknowns.dense) == 1:
                by_row = by_row.sum(keepdims=True)
            in_parameters[unknowns.places, e] += by_row @ unknowns.dense
            if unknowns.levels is not None:
                in_levels[:, e] += unknowns.levels.T @ by_row

        of_parameters = stacked.influence.T @ (in_parameters + stacked.response.T @ in_levels)
        if in_levels.size:
            in_levels = LevelSolver(stacked.jacobian.levels.T.tocsr())(in_levels)
        return ScoreError(of_parameters, in_levels)

    def by_sandwich(self, fit: Linearised) -> list[float]:
        """Return the `result` with the sandwich's covariance, which follows the fit's clusters."""
        stacked = fit.stacked
        of_parameters, of_levels = self.error(stacked)
        of_levels = of_levels + stacked.carried @ of_parameters
        places = np.arange(len(self.parts))

        # Equations with one unknown for each score, whose error is that of the score.
        terms = []
        for part in stacked.terms:
            values = part.values.dense @ of_parameters[part.values.places]
            if part.values.levels is not None:
                values += part.values.levels @ of_levels
            terms.append(part._replace(values=Columns(places, values)))
        for e, tested in enumerate(self.parts):
            own = Columns(places[[e]], tested.products[:, None])
            terms.append(Terms(np.arange(len(own.dense))[None], own, tested.inflation))
        identity = Columns(places, np.eye(len(places)))
        slopes = Slopes(of_no_row(len(places)), identity, identity)
        scores = Stacked(np.ones(len(places), bool), 0, tuple(terms), (slopes,))

        linearised = LinearisedFit(fit.problem, scores, identity.dense, fit.counted, fit.reach)
        return self.result(Sandwich().of(linearised).matrix)

    def result(self, variance: np.ndarray) -> list[float]:
        """Return a z-score and its p-value, given the scores' covariance.

        The z-score of one regression has the sign of its score. Several are tested jointly, and the
        z-score is then the positive one with that p-value. A regression whose own columns span the
        tested one does not count, and without any other both numbers are NaN.
        """
        products = np.array([tested.products for tested in self.parts])
        counts = np.diag(variance) > _ROUNDING * (products**2).sum(1)
        if not counts.any():
            return [np.nan, np.nan]
        scores = products[counts].sum(1)
        chi_square = scores @ invert(variance[np.ix_(counts, counts)]) @ scores
        p_value = float(special.chdtrc(len(scores), chi_square))
        if len(scores) == 1:
            return [float(np.sign(scores[0]) * np.sqrt(chi_square)), p_value]
        return [float(-special.ndtri(np.maximum(p_value / 2, 1e-300))), p_value]
