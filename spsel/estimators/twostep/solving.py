"""The root of stage 2's moments.

Given the outcome's rho, its mean is a least-squares fit and every other moment is linear in its own
parameter. So only rho needs a search.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spsel.algebra.logdet import RHO_MAX
from spsel.design import fixing
from spsel.estimators.twostep import least_squares, moments
from spsel.estimators.twostep.equations import Equations, Point
from spsel.estimators.twostep.expectations import Given
from spsel.estimators.twostep.least_squares import LinearFit, Search
from spsel.estimators.twostep.moments import Moment
from spsel.estimators.twostep.pairs import Kind
from spsel.estimators.twostep.parameters import Across, Parameters, Regime, Selection
from spsel.estimators.twostep.validity import EDGE

_LOWEST_SHARE = -0.5  # of selection's unit effects; an estimate below 0 is moved later
_USUAL_SHARE = 0.4
_MOST_STEPS = 60


class Solution(NamedTuple):
    parameters: Parameters  # the components need not yet be a valid covariance
    identified: frozenset[tuple[str, int]]  # the keys of the components' moments that have terms
    searches: tuple[Search, ...]


def solve(equations: Equations) -> Solution:
    """Selection's unit effects, then each regime, and last what two regimes share."""
    selection = equations.first.selection
    identified = set()
    if equations.lasting[0]:
        selection = selection._replace(unit_variance=_selection_unit_variance(equations))
        identified.add(moments.INDICATORS.key)
    given = equations.condition(selection)[0]
    solvers = [_Solver(equations, e, selection, given) for e in range(len(equations.outcomes))]
    regimes = tuple(solver.solve() for solver in solvers)
    identified |= {(moment.name, x.regime) for x in solvers for moment in x.components}
    parameters = Parameters(selection, regimes)
    if len(regimes) == 2:
        parameters = parameters._replace(across=Across())
        point = equations.point(parameters, given)
        for moment in moments.ACROSS_REGIMES:
            if all(equations.lasting[1:]) or moment.over is Kind.NEIGHBOURS:
                solved = _solve_linear(equations, point, [moment])[0].parameters.across
                if solved is not None and np.isfinite(solved).all():
                    point = point._replace(parameters=point.parameters._replace(across=solved))
                    identified.add(moment.key)
        parameters = parameters._replace(across=point.parameters.across)
    return Solution(parameters, frozenset(identified), tuple(x.search for x in solvers))


def _selection_unit_variance(equations: Equations) -> float:
    """The maximum of the pairwise likelihood: Newton's steps, kept within a shrinking bracket."""
    selection = equations.first.selection
    still = equations.still(equations.selection_point(selection))
    direction = still._replace(parameters=still.parameters._replace(unit_variance=np.float64(1)))
    weights = np.asarray(equations.pairs.weights[Kind.OWN_PERIODS])
    share = _USUAL_SHARE
    lower = _LOWEST_SHARE
    upper = EDGE
    for _ in range(_MOST_STEPS):
        both = equations.condition(selection._replace(unit_variance=share), direction)
        score, slope = (weights @ np.asarray(given.unit_score) for given in both)
        if not np.isfinite(score + slope):
            return np.nan
        if score > 0:
            lower = share
        else:
            upper = share
        step = -score / slope if slope < 0 else np.inf
        if abs(step) < 1e-5:  # the error that it leaves is about its square
            return float(share + step)
        if upper - lower < 1e-6:
            break
        share = share + step if lower < share + step < upper else (lower + upper) / 2
    return share


def _solve_linear(
    equations: Equations, point: Point, linear: Sequence[Moment]
) -> tuple[Point, dict[tuple[str, int], float]]:
    """Solve moments that are linear in their parameters. Also returns all moments' sums then.

    A parameter is NaN if its moment has no terms.
    """
    places = point.parameters.places()
    unknown = [int(moment.leaf(places)) for moment in linear]
    flat = point.parameters.flat()
    still = equations.still(point)
    slopes = []
    for place in unknown:
        moved = point.parameters.filled(np.eye(len(flat))[place])
        value, slope = equations.evaluate(point, still._replace(parameters=moved))
        slopes.append([terms.sum() for terms in slope.terms.values()])
    keys = list(value.terms)
    sums = np.array([terms.sum() for terms in value.terms.values()])
    own = [keys.index(moment.key) for moment in linear]
    jacobian = np.array(slopes).T
    try:
        steps = np.linalg.solve(jacobian[own], -sums[own])
    except np.linalg.LinAlgError:
        steps = np.full(len(own), np.nan)
    flat[unknown] += steps
    solved = point._replace(parameters=point.parameters.filled(flat))
    return solved, dict(zip(keys, sums + jacobian @ steps, strict=True))


def falling_root(function: Callable[[float], float], start: float) -> float:
    """The rho nearest ``start`` where a falling function is 0, or the end of rho's range."""
    from scipy.optimize import brentq  # slow to load

    function = functools.cache(function)
    here = start
    if not np.isfinite(function(here)):
        return np.nan
    step = 0.15 if function(here) > 0 else -0.15
    while True:
        there = float(np.clip(np.tanh(np.arctanh(here) + step), -RHO_MAX, RHO_MAX))
        if there == here or not np.isfinite(function(there)):
            return here
        if function(here) * function(there) <= 0:
            return brentq(function, here, there, xtol=1e-8)
        here = there
        step *= 2


class _Solver:
    """Of one regime, which it evaluates alone.

    Attributes
    ----------
    components : the moments of the errors' covariance that these data identify
    """

    def __init__(self, equations: Equations, regime: int, selection: Selection, given: Given):
        self.regime = regime
        self._equations = equations
        self._selection = selection
        self._given = given
        self._regression = equations.regression(regime, given)
        self.components = self._identified()
        self.search = Search({}, None)

    def _identified(self) -> list[Moment]:
        equations = self._equations
        pairs = equations.pairs
        seen = equations.outcomes[self.regime].counted_weight[np.asarray(pairs.rows)] > 0

        def has_terms(kind: Kind) -> bool:
            return bool(np.asarray(pairs.weights[kind]) @ seen[:, pairs.part(kind)].all(0))

        components = [moments.SQUARES]
        if equations.lasting[1 + self.regime]:
            own = seen[:, pairs.part(Kind.OWN_PERIODS)]
            if equations.lasting[0] and own.any():
                components.append(moments.OTHER_INDICATOR)
            if has_terms(Kind.OWN_PERIODS):
                components.append(moments.OWN_PERIODS)
            if has_terms(Kind.OWN_PERIODS) and has_terms(Kind.NEIGHBOURS_PERIODS):
                components.append(moments.NEIGHBOURS_PERIODS)
        return components

    def solve(self) -> Regime:
        equation = self._regression.outcome.equation
        design = self._equations.problem.design
        if equation.weights is None or equation.role.rho in design.fixed:
            rho = fixing.constants(design).get(equation.role.rho, 0.0) * equation.radius
            return self._with_components(self._mean(rho), rho, rho)[0]
        source = self._equations.source
        if source.mean_serves or equation.spread.size:
            profile = self._regression.scan()
            minimum = source.mean_serves and least_squares.minimise(self._regression, profile)
            self.search = Search(profile, minimum or None)
        minimum = self.search.minimum

        @functools.cache
        def at(rho: float) -> tuple[Regime, float]:
            if minimum is not None and source.mean_serves == "rho":
                return self._with_components(minimum.fit, minimum.rho, rho)
            fit = self._mean(rho)
            regime, excess = self._with_components(fit, rho, rho)
            return regime, excess + (self._regression.descent(rho, fit) if minimum else 0.0)

        start = self._selection.rho if minimum is None else minimum.rho
        root = falling_root(lambda rho: at(rho)[1], float(np.clip(start, -0.5, 0.8)))
        return at(root)[0]

    def _with_components(
        self, fit: LinearFit, rho: float, rho_errors: float
    ) -> tuple[Regime, float]:
        """Also by how much neighbours' residuals are then more alike than the model says."""
        regime = Regime(fit.coef, fit.tau, rho, rho_errors)
        outcome = self._equations.outcome_point(self.regime, regime, self._given)
        parameters = Parameters(self._selection, (regime,)).without_coefs()
        point = Point(parameters, self._given, (outcome,))
        variances = [moment for moment in self.components if moment is not moments.OTHER_INDICATOR]
        if moments.OTHER_INDICATOR in self.components:  # it enters the others' products squared
            point, _ = _solve_linear(self._equations, point, [moments.OTHER_INDICATOR])
        point, sums = _solve_linear(self._equations, point, variances)
        return point.parameters.regimes[0]._replace(coef=fit.coef), sums[moments.NEIGHBOURS.key]

    def _mean(self, rho: float) -> LinearFit:
        """Under a fixed correlation r, tau = r sigma, and sigma² is a quadratic in tau."""
        r = self._equations.correlations[self.regime]
        if not r:
            return self._regression.fit(rho, np.nan if r is None else 0.0)
        fits = (self._regression.fit(rho, tau) for tau in (-1.0, 0.0, 1.0))
        below, constant, above = (self._with_components(fit, rho, rho)[0].variance for fit in fits)
        linear = (above - below) / 2
        square = 1 / r**2 - (above + below) / 2 + constant
        discriminant = linear**2 + 4 * square * constant
        if not (square > 0 and discriminant >= 0):
            failed = self._regression.fit(rho, 0.0)
            return failed._replace(coef=failed.coef * np.nan)
        return self._regression.fit(rho, (linear + np.sign(r) * discriminant**0.5) / (2 * square))
