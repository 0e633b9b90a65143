"""Whether a correction needs one more term, and whether the data can support those that it has.

The test is a score test. If the correction has enough terms, a regime's residuals have mean zero
given the indicator, and so do their products with the next term. The sum of those products is the
*score*. Its error includes what the estimation of both stages adds to it.

A *regime* is an outcome equation, a *state* is a value of the indicator, and a *level* is one
category of a factor that has fixed effects. In a `Stacked`, the *terms* are what rows or pairs add
to the estimating equations, and the *slopes* are what they add to minus the equations' Jacobian.
All this runs in NumPy, so it compiles nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted
from spsel.design.effects import LevelSolver
from spsel.estimators.covariances.stacked import Columns, Slopes, Stacked, Terms, of_no_row
from spsel.estimators.matrices import invert
from spsel.estimators.twostep import moments
from spsel.estimators.twostep.equations import Equations
from spsel.estimators.twostep.linearisation import Linearisation
from spsel.families.normal.windows import Window

_COLLINEAR = 1e-7  # the share of a column's length that other columns must leave of it
_ROUNDING = 1e-10  # the share of a score's variance that the estimates must leave of it


def _terms_by_state(equations: Equations, sd: np.ndarray | float, count: int) -> np.ndarray:
    """Return the means of the first ``count`` terms in every state, as (states, terms, rows).

    ``sd`` is that of selection's error in each row.
    """
    cuts = np.append(0.0, np.cumsum(np.exp(equations.first.selection.log_gaps)))
    windows = (Window.of_state(state, cuts, equations.index, sd) for state in range(len(cuts) + 1))
    return np.array([equations.series.means(window, count) for window in windows])


def _in_own_state(equations: Equations, by_state: np.ndarray) -> np.ndarray:
    """Pick each row's entries in the state that it is in, from (states, k, rows) to (rows, k)."""
    state = np.asarray(equations.problem.sides[0].observation.value, int)
    return by_state[state, :, np.arange(len(state))]


def check_degree(equations: Equations) -> None:
    """Refuse a series that has more terms than the propensities can tell from the regressors.

    The variation that a network gives the errors' variances does not count, as it is no instrument.
    """
    series = equations.series
    terms = _in_own_state(equations, _terms_by_state(equations, 1.0, series.degree))
    if not np.isfinite(terms).all():
        return  # stage 1 failed, which stage 2 reports
    for outcome in equations.outcomes:
        root = np.sqrt(outcome.weight)[:, None]
        regressors = np.hstack([outcome.side.local, outcome.side.spread])[:, outcome.free]
        basis = linalg.orth(root * outcome.net(regressors), _COLLINEAR)
        net = root * outcome.net(terms) / np.linalg.norm(root * terms, axis=0)
        supported = int((linalg.svdvals(net - basis @ (basis.T @ net)) > _COLLINEAR).sum())
        if supported < series.degree:
            lower = f"Use degree={supported}, or add" if supported else "Add"
            raise InputError(
                f"The data cannot support {series}. Apart from the regressors of "
                f"{outcome.equation.name}, the probability of selection varies enough for "
                f"{counted(supported, 'term')} of the correction. {lower} an excluded regressor "
                "that takes more values."
            )


class ScoreError(NamedTuple):
    """How errors in the estimating equations reach the scores, once the estimates have followed."""

    of_parameters: np.ndarray  # (parameters, regimes) for their equations, net of the levels'
    of_levels: np.ndarray  # (levels, regimes)


class NextTerm:
    """The score test of each regime's next term.

    Attributes
    ----------
    by_state : (regimes, states, rows) the next term, which the network scales as it does the first
    """

    def __init__(self, linear: Linearisation) -> None:
        equations = linear.equations
        self._linear = linear
        sd = np.asarray(linear.selection_moments.sd)
        term = _terms_by_state(equations, sd, equations.series.degree + 1)[:, -1] / sd
        shared = [np.asarray(outcome.geometry.shared_in_mean) for outcome in linear.point.outcomes]
        self.by_state = np.nan_to_num(np.array(shared)[:, None] * term)

        observed = _in_own_state(equations, self.by_state.swapaxes(0, 1))
        self._instruments = [
            outcome.weight * outcome.net(observed[:, [e]])[:, 0]
            for e, outcome in enumerate(equations.outcomes)
        ]
        self._products = [
            instrument * linear.value.terms[moments.MEAN._replace(regime=e).key]
            for e, instrument in enumerate(self._instruments)
        ]

    def error(self, stacked: Stacked) -> ScoreError:
        """Return how the scores move with the errors in these equations of both stages."""
        n_regimes = len(self._products)
        in_parameters = np.zeros((len(stacked.free), n_regimes))
        in_levels = np.zeros((stacked.n_levels, n_regimes))
        for e, change, unknowns in self._linear.residual_slopes:
            by_row = self._instruments[e] * change
            if len(unknowns.dense) == 1:  # one parameter, which all rows share
                by_row = by_row.sum(keepdims=True)
            in_parameters[unknowns.places, e] += by_row @ unknowns.dense
            if unknowns.levels is not None:
                in_levels[:, e] += unknowns.levels.T @ by_row

        of_parameters = stacked.influence.T @ (in_parameters + stacked.response.T @ in_levels)
        if in_levels.size:
            in_levels = LevelSolver(stacked.jacobian.levels.T.tocsr())(in_levels)
        return ScoreError(of_parameters, in_levels)

    def as_equations(self, stacked: Stacked) -> Stacked:
        """Return equations that have one unknown for each score, and the same error as it has."""
        of_parameters, of_levels = self.error(stacked)
        of_levels = of_levels + stacked.carried @ of_parameters
        places = np.arange(len(self._products))

        terms = []
        for part in stacked.terms:
            values = part.values.dense @ of_parameters[part.values.places]
            if part.values.levels is not None:
                values += part.values.levels @ of_levels
            terms.append(part._replace(values=Columns(places, values)))
        for e, products in enumerate(self._products):
            own = Columns(places[[e]], products[:, None])
            terms.append(Terms(np.arange(len(products))[None], own, self._linear.growth(e)))

        identity = Columns(places, np.eye(len(places)))
        slopes = Slopes(of_no_row(len(places)), identity, identity)
        return Stacked(np.ones(len(places), bool), 0, tuple(terms), (slopes,))

    def test(self, variance: np.ndarray) -> list[float]:
        """Return a z-score and its p-value, given the scores' covariance.

        The z-score of one regime has the sign of the next coefficient. Several are tested jointly,
        and the z-score is then the positive one with that p-value. A regime whose regressors leave
        nothing of its next term does not count, and without any other both numbers are NaN.
        """
        scores = np.array([products.sum() for products in self._products])
        squares = np.array([products @ products for products in self._products])
        counts = np.diag(variance) > _ROUNDING * squares
        if not counts.any():
            return [np.nan, np.nan]
        scores = scores[counts]
        chi_square = scores @ invert(variance[np.ix_(counts, counts)]) @ scores
        p_value = float(special.chdtrc(len(scores), chi_square))
        if len(scores) == 1:
            return [float(np.sign(scores[0]) * np.sqrt(chi_square)), p_value]
        return [float(-special.ndtri(np.maximum(p_value / 2, 1e-300))), p_value]
