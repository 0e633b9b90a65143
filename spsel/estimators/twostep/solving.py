"""The root of stage 2's moments.

Given the outcome's rho, its mean is a least-squares fit and every other moment is linear in its own
parameter. So only rho needs a search.

A regime is an outcome equation. The components are the variances and covariances of the parts of
the errors: the whole errors, the unit effects and the groups' effects. Selection's error has the
variance 1, so its components are shares.

A *kind* of pair is one way in which two rows are related: as neighbours in one period or in two, as
two periods of one unit, or as members of one group.

A *moment* is an estimating equation, whose *terms* are what rows or pairs add to it. An *indicator*
is a row's left side of selection. tau is the covariance of an outcome's error with selection's, and
sigma is that error's s.d. A regime's mean has ``rho`` and its errors have ``rho_errors``. They are
equal unless ``rho_from="mean"``.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spsel.algebra.logdet import RHO_MAX
from spsel.design import fixing
from spsel.estimators.twostep import least_squares, moments
from spsel.estimators.twostep.equations import Equations, MomentInputs
from spsel.estimators.twostep.expectations import SelectionMoments
from spsel.estimators.twostep.least_squares import LinearFit, Search
from spsel.estimators.twostep.moments import Moment
from spsel.estimators.twostep.outcomes import has_free_rho
from spsel.estimators.twostep.pairs import Kind
from spsel.estimators.twostep.parameters import Across, Parameters, Regime, Selection
from spsel.estimators.twostep.validity import EDGE

_LOWEST_SHARE = -0.5  # of selection's variance; an estimate below 0 is moved later
_USUAL_SHARE = 0.4  # where the search for a share starts
_MOST_STEPS = 60


class Solution(NamedTuple):
    """The estimates of stage 2, with a record of how they were found."""

    parameters: Parameters  # the components need not yet be a valid covariance
    identified: frozenset[tuple[str, int]]  # the keys of the components' moments that have terms
    searches: tuple[Search, ...]  # for each regime


def solve(equations: Equations) -> Solution:
    """Solve stage 2: selection's shares of variance, each regime, and what two regimes share."""
    pairs = equations.pairs
    in_use = [moment for moment in moments.OF_SELECTION if pairs.weights[moment.over].size]  # type: ignore[index]
    if not equations.lasting[0]:
        in_use = [moment for moment in in_use if moment.over is not Kind.OWN_PERIODS]
    selection = _with_shares(equations, in_use)

    selection_moments = equations.condition(selection)[0]
    solvers = [
        _Solver(equations, e, selection, selection_moments) for e in range(len(equations.outcomes))
    ]
    parameters = Parameters(selection, tuple(solver.solve() for solver in solvers))
    for e, solver in enumerate(solvers):
        in_use += [moment._replace(regime=e) for moment in (*solver.covariances, *solver.variances)]

    if len(solvers) == 2:
        parameters = parameters._replace(across=Across())
        across = _identified_across(equations)
        if across:
            point, _ = _solve_linear(
                equations, equations.point(parameters, selection_moments), across
            )
            if np.isfinite(point.parameters.flat()).all():  # at a rho of 0, neighbours tell nothing
                parameters = parameters._replace(across=point.parameters.across)
                in_use += across

    identified = frozenset(moment.key for moment in in_use)
    return Solution(parameters, identified, tuple(solver.search for solver in solvers))


def _is_seen(equations: Equations, e: int, kind: object) -> np.ndarray:
    """Return (2, pairs of this kind): whether regime ``e``'s outcome counts at each end of a pair.

    It is False at both ends of a pair that has no weight.
    """
    pairs = equations.pairs
    assert isinstance(kind, Kind)
    rows = np.asarray(pairs.rows)[:, pairs.part(kind)]
    return (equations.outcomes[e].counted_weight[rows] > 0) & (np.asarray(pairs.weights[kind]) > 0)


def _identified_across(equations: Equations) -> list[Moment]:
    """Return the moments across regimes for which some pair has one row in each regime."""

    def has_terms(moment: Moment) -> bool:
        """Return whether some pair of this moment's kind has one row in each regime."""
        in_regime_0, in_regime_1 = (_is_seen(equations, e, moment.over).any(0) for e in (0, 1))
        return bool((in_regime_0 & in_regime_1).any())

    have_unit_effects = all(equations.lasting[1:])
    candidates = [
        moment
        for moment in moments.ACROSS_REGIMES
        if have_unit_effects or moment.over is not Kind.OWN_PERIODS
    ]
    return list(filter(has_terms, candidates))


def _with_shares(equations: Equations, in_use: list[Moment]) -> Selection:
    """Return selection's parameters with the shares of variance that the moments ``in_use`` give.

    The shares are estimated in turn, each given the other, until they settle.
    """
    starts = {moment.parameter: _USUAL_SHARE for moment in in_use}
    selection = equations.first.selection._replace(**starts)
    for _ in range(_MOST_STEPS if len(in_use) > 1 else 1):
        before = selection
        for moment in in_use:
            share = _pairwise_maximum(equations, selection, moment)
            selection = selection._replace(**{moment.parameter: share})
        if not abs(selection.unit_variance - before.unit_variance) > 1e-5:
            break
    return selection


def _pairwise_maximum(equations: Equations, selection: Selection, moment: Moment) -> float:
    """Return the share of variance that maximises the likelihood of pairs of indicators.

    ``moment`` says which share and which pairs. The search takes Newton's steps within a shrinking
    bracket. The result is NaN if the score or its slope is not finite.
    """
    assert isinstance(moment.over, Kind)
    still = equations.still(equations.selection_point(selection))
    moved = still.parameters._replace(**{moment.parameter: np.float64(1)})
    weights = np.asarray(equations.pairs.weights[moment.over])
    part = equations.pairs.part(moment.over)

    share = getattr(selection, moment.parameter)
    lower = _LOWEST_SHARE
    upper = EDGE
    for _ in range(_MOST_STEPS):
        trial = selection._replace(**{moment.parameter: share})
        moments_and_slope = equations.condition(trial, still._replace(parameters=moved))
        score, slope = (weights @ np.asarray(table.scores)[part] for table in moments_and_slope)
        if not np.isfinite(score + slope):
            return np.nan
        if score > 0:
            lower = share
        else:
            upper = share

        step = -score / slope if slope < 0 else np.inf
        if abs(step) < 1e-4:  # the error that it leaves is about its square
            return float(share + step)
        if upper - lower < 1e-6:
            break
        share = share + step if lower < share + step < upper else (lower + upper) / 2
    return share


def _solve_linear(
    equations: Equations, point: MomentInputs, linear: Sequence[Moment]
) -> tuple[MomentInputs, dict[tuple[str, int], float]]:
    """Solve the ``linear`` moments, which are linear in their parameters, by one Newton step.

    Returns the point with those parameters solved for, and by key the sums of all moments there, to
    first order. The parameters are NaN if the system is singular, as when a moment has no terms.
    """
    places = point.parameters.places()
    unknown = [int(moment.leaf(places)) for moment in linear]
    flat = point.parameters.flat()
    still = equations.still(point)

    slopes = []
    for place in unknown:
        moved = point.parameters.filled(np.eye(len(flat))[place])
        value, slope = equations.evaluate(point, still._replace(parameters=moved))
        slopes.append([float(total) for total in slope.sums.values()])

    keys = list(value.sums)
    sums = np.array([float(total) for total in value.sums.values()])
    solved_rows = [keys.index(moment.key) for moment in linear]
    jacobian: np.ndarray = np.array(slopes).T
    try:
        steps = np.linalg.solve(jacobian[solved_rows], -sums[solved_rows])
    except np.linalg.LinAlgError:
        steps = np.full(len(solved_rows), np.nan)

    flat[unknown] += steps
    solved = point._replace(parameters=point.parameters.filled(flat))
    return solved, dict(zip(keys, sums + jacobian @ steps, strict=True))


def falling_root(function: Callable[[float], float], start: float) -> float:
    """Return the rho nearest ``start`` where a falling function is 0, or the end of rho's range.

    Steps in atanh rho double until they bracket a root, and shrink where the function has no value.
    The result is NaN if no step gets past such a place.
    """
    from scipy.optimize import brentq  # slow to load

    function = functools.cache(function)
    here = start
    if not np.isfinite(function(here)):
        return np.nan

    step = 0.15 if function(here) > 0 else -0.15
    while True:
        there = float(np.clip(np.tanh(np.arctanh(here) + step), -RHO_MAX, RHO_MAX))
        if there == here:
            return here
        if function(here) * function(there) <= 0:
            return brentq(function, here, there, xtol=1e-8)
        if np.isfinite(function(there)):
            here = there
            step *= 2
        else:
            step = step / 4
            if abs(step) < 1e-3:
                return np.nan


class _Solver:
    """The solver of one regime's moments, which it evaluates without the other regimes.

    Attributes
    ----------
    covariances, variances : those of the linear moments that have terms in these data
    search : what least squares said of rho, once `solve` has run
    """

    def __init__(
        self,
        equations: Equations,
        regime: int,
        selection: Selection,
        selection_moments: SelectionMoments,
    ):
        self.regime = regime
        self._equations = equations
        self._selection = selection
        self._selection_moments = selection_moments
        self._regression = equations.regression(regime, selection_moments)
        self.covariances = list(filter(self._has_terms, moments.COVARIANCES))
        self.variances = list(filter(self._has_terms, moments.VARIANCES))
        self.search = Search({}, None)

    def _has_terms(self, moment: Moment) -> bool:
        """Return whether the data have pairs for this moment, and the model has its component."""
        if not isinstance(moment.over, Kind):
            return True
        lasting = self._equations.lasting
        seen = _is_seen(self._equations, self.regime, moment.over)
        if moment.over is Kind.NEIGHBOURS_PERIODS and not self._has_terms(moments.OWN_PERIODS):
            return False

        is_covariance = moment in moments.COVARIANCES
        side = self._equations.outcomes[self.regime].place
        has_effects = lasting[side] and (lasting[0] or not is_covariance)
        if moment.over is Kind.OWN_PERIODS and not has_effects:
            return False
        # A covariance with selection needs the outcome at one end of a pair, a variance at both.
        return bool(seen.any() if is_covariance else seen.all(0).any())

    def solve(self) -> Regime:
        """Return the regime's parameters. Its rho is NaN if the search for it fails."""
        equation = self._regression.outcome.equation
        problem = self._equations.problem
        if not has_free_rho(problem, equation):
            rho = fixing.constants(problem.design).get(equation.role.rho, 0.0) * equation.radius
            return self._with_components(self._mean(rho), rho, rho)[0]

        source = self._equations.source
        if source.mean_serves:
            profile = self._regression.scan()
            self.search = Search(profile, least_squares.minimise(self._regression, profile))
        elif equation.spread.size:
            self.search = Search(self._regression.scan(least_squares.DRAWN), None)
        minimum = self.search.minimum

        @functools.cache
        def at(rho: float) -> tuple[Regime, float]:
            """Return the parameters at this rho of the errors, and the moment that must be 0."""
            if minimum is not None and source.mean_serves == "rho":
                return self._with_components(minimum.fit, minimum.rho, rho)
            fit = self._mean(rho)
            regime, excess = self._with_components(fit, rho, rho)
            return regime, excess + (self._regression.descent(rho, fit) if minimum else 0.0)

        start = self._selection.rho if minimum is None else minimum.rho
        root = falling_root(lambda rho: at(rho)[1], float(np.clip(start, -0.5, 0.8)))
        if np.isfinite(root):
            return at(root)[0]
        return at(0.0)[0]._replace(rho=np.nan)

    def _with_components(
        self, fit: LinearFit, rho: float, rho_errors: float
    ) -> tuple[Regime, float]:
        """Solve for the errors' components, given a ``fit`` of the mean and both values of rho.

        Returns the regime's parameters, and the sum of the neighbours' moment: by how much
        neighbours' residuals are then more alike than the model says.
        """
        regime = Regime(fit.coef, fit.tau, rho, rho_errors, group_covariance=fit.group_covariance)
        outcome = self._equations.outcome_point(self.regime, regime, self._selection_moments)
        parameters = Parameters(self._selection, (regime,)).without_coefs()
        point = MomentInputs(parameters, self._selection_moments, (outcome,))
        if self.covariances:
            point, _ = _solve_linear(self._equations, point, self.covariances)
        point, sums = _solve_linear(self._equations, point, self.variances)
        return point.parameters.regimes[0]._replace(coef=fit.coef), sums[moments.NEIGHBOURS.key]

    def _fit(self, rho: float, tau: float) -> LinearFit:
        """Fit the mean by least squares, with ``tau`` held unless it is NaN.

        With groups, the correction depends on their covariance with selection, which in turn comes
        from the residuals. That map is linear, so two trials give its fixed point.
        """
        if all(moment.over is not Kind.GROUP_MEMBERS for moment in self.covariances):
            return self._regression.fit(rho, tau)
        fits = (self._regression.fit(rho, tau, held) for held in (0.0, 1.0))
        at_zero, at_one = (self._with_components(fit, rho, rho)[0].group_covariance for fit in fits)
        fixed_point = float(at_zero / (1 + at_zero - at_one))
        return self._regression.fit(rho, tau, fixed_point)

    def _mean(self, rho: float) -> LinearFit:
        """Fit the mean at ``rho``, under the fixed correlation r if there is one.

        Then tau = r sigma, and sigma² is a quadratic in tau, which three trials determine. The
        coefficients are NaN if no tau satisfies both.
        """
        r = self._equations.correlations[self.regime]
        if not r:
            return self._fit(rho, np.nan if r is None else 0.0)

        fits = (self._fit(rho, tau) for tau in (-1.0, 0.0, 1.0))
        below, constant, above = (self._with_components(fit, rho, rho)[0].variance for fit in fits)
        linear = (above - below) / 2
        square = 1 / r**2 - (above + below) / 2 + constant
        discriminant = linear**2 + 4 * square * constant
        if not (square > 0 and discriminant >= 0):
            failed = self._regression.fit(rho, 0.0)
            return failed._replace(coef=failed.coef * np.nan)
        return self._fit(rho, (linear + np.sign(r) * discriminant**0.5) / (2 * square))
