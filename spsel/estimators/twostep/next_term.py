"""Whether a correction needs one more term, and whether the data can support those that it has.

If the correction has enough terms, a regime's residuals have mean zero given the indicator, and so
do their products with the next term. A *regime* is an outcome equation, and a *state* is a value of
the indicator. All this runs in NumPy, so it compiles nothing.
"""

import numpy as np
from scipy import linalg

from spsel._utils.exceptions import InputError
from spsel._utils.messages import counted
from spsel.estimators.covariances.score_test import ScoreTest, Tested
from spsel.estimators.twostep import moments
from spsel.estimators.twostep.equations import Equations
from spsel.estimators.twostep.linearisation import Linearisation
from spsel.families.normal.windows import Window

_COLLINEAR = 1e-7  # the share of a column's length that other columns must leave of it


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
    An endogenous regressor counts as the instruments and the terms predict it.
    """
    series = equations.series
    terms = _in_own_state(equations, _terms_by_state(equations, 1.0, series.degree))
    if not np.isfinite(terms).all():
        return  # stage 1 failed, which stage 2 reports
    for outcome in equations.outcomes:
        root = np.sqrt(outcome.weight)[:, None]
        regressors = np.hstack([outcome.side.local, outcome.side.spread])[:, outcome.free]
        net = root * outcome.net(terms) / np.linalg.norm(root * terms, axis=0)
        basis = linalg.orth(outcome.instrumented(root * outcome.net(regressors), net), _COLLINEAR)
        supported = int((linalg.svdvals(net - basis @ (basis.T @ net)) > _COLLINEAR).sum())
        if supported < series.degree:
            lower = f"Use degree={supported}, or add" if supported else "Add"
            raise InputError(
                f"The data cannot support {series}. Apart from the regressors of "
                f"{outcome.equation.name}, the probability of selection varies enough for "
                f"{counted(supported, 'term')} of the correction. {lower} an excluded regressor "
                "that takes more values."
            )


def next_by_state(linear: Linearisation) -> np.ndarray:
    """Return each regime's next term, (regimes, states, rows).

    A network scales it as it does the first term. That is only roughly the next term's own scale,
    but the test is valid with any scale.
    """
    equations = linear.equations
    sd = np.asarray(linear.selection_moments.sd)
    term = _terms_by_state(equations, sd, equations.series.degree + 1)[:, -1] / sd
    shared = [np.asarray(outcome.geometry.shared_in_mean) for outcome in linear.point.outcomes]
    return np.nan_to_num(np.array(shared)[:, None] * term)


def score_test(linear: Linearisation) -> ScoreTest:
    """Return the test of each regime's next term. The linearisation must have given its slopes."""
    equations = linear.equations
    observed = _in_own_state(equations, next_by_state(linear).swapaxes(0, 1))
    parts = [
        Tested(
            outcome.weight * outcome.net(observed[:, [e]])[:, 0],
            linear.value.terms[moments.MEAN._replace(regime=e).key],
            linear.growth(e),
        )
        for e, outcome in enumerate(equations.outcomes)
    ]
    return ScoreTest(parts, linear.residual_slopes)
