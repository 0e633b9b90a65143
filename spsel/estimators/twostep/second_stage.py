"""Stage 2 and the error components, given the first stage's parameters."""

from typing import NamedTuple

import jax
import numpy as np

from spsel.estimators.twostep import choice, components, least_squares, own_means
from spsel.estimators.twostep.fitted_dummies import dummies_of
from spsel.estimators.twostep.geometry import Geometry, Spreader, geometry, geometry_slope
from spsel.estimators.twostep.least_squares import LinearFit, Minimum
from spsel.estimators.twostep.moments import Equations
from spsel.estimators.twostep.pairs import choose_pairs
from spsel.estimators.twostep.stages import Stages, Theta
from spsel.model.problem import Problem

_MOST_ROUNDS = 12


class SecondStage:
    """Solves every equation in turn. A probit only needs the variance of its unit effects.

    Attributes
    ----------
    theta : the components are not yet projected
    minimum : of the least squares, where it was sought
    blend : the rho in the outcome's mean, and the weight that the mean's own estimate has in it
    unreported : the places in a flat theta of the terms of `own_means`
    """

    def __init__(
        self, problem: Problem, stages: Stages, first: np.ndarray, spreader: Spreader, rho_from: str
    ) -> None:
        self.problem, self.spreader = problem, spreader
        self.equations = Equations(stages, choose_pairs(problem.layout))
        self.dummies = dummies_of(problem, stages, self.equations.pairs)
        self.theta = Theta.start(stages)._replace(selection=first[:-1], rho_selection=first[-1])
        self.minimum: Minimum | None = None
        self.blend, self.unreported = choice.Blend(0.0, 1.0), np.zeros(0, int)
        outcome = problem.design.system.outcome
        if outcome is None:
            self._solve_components()
            return
        selection = spreader.at("selection", first[-1])
        self._correction = given = least_squares.first_correction(stages, first[:-1], selection)
        if outcome.weights is None:
            self.minimum = least_squares.fit_without_weights(stages, given, spreader)
            self.theta = self._with_mean(0.0, self.minimum.fit)
            self._solve_components()
            return
        if rho_from == "mean" or outcome.spread.size:
            self.minimum = least_squares.minimise(stages, given, spreader)
        if rho_from == "auto" and self.minimum is not None:
            self._solve_both(self.minimum.rho)
        else:
            self._solve_rho(self.minimum if rho_from == "mean" else None)
            self.blend = choice.Blend(self.theta.rho_mean, float(rho_from == "mean"))
            self._solve_components()

    def geometry(self, theta: Theta) -> Geometry:
        sides = zip(("selection", "outcome", "outcome"), theta.rhos, strict=True)
        shape = geometry(*(self.spreader.at(*side) for side in sides), self.equations.pairs)
        return shape._replace(lost=self.dummies.lost(theta.rho_error)[0]) if self.dummies else shape

    def _with_mean(self, rho: float, fit: LinearFit | None = None) -> Theta:
        if fit is None:
            field = self.spreader.at("outcome", rho)
            fit = least_squares.linear_fit(self.equations.stages, self._correction, field, field)
        coef = np.asarray(fit.coef)
        return self.theta._replace(outcome=coef[:-1], tau=coef[-1], rho_mean=rho)

    def _solve_rho(self, held: Minimum | None) -> None:
        """The residuals' rho. The mean takes it too, unless it is ``held`` at its own."""

        def at(rho: float) -> tuple[Theta, Geometry]:
            mean = self._with_mean(rho) if held is None else self._with_mean(held.rho, held.fit)
            theta = mean._replace(rho_error=rho)
            return theta, self.geometry(theta)

        rho = self.minimum.rho if self.minimum else self.theta.rho_selection
        rho = float(np.clip(rho, -0.5, 0.8))
        for _ in range(_MOST_ROUNDS):
            before, rho = rho, components.solve_rho(self.equations, at, rho)
            self.theta = at(rho)[0]
            # What dummies take from the neighbours' products depends on the unit effects.
            if not (
                self.dummies and self.problem.design.index.is_panel and abs(rho - before) > 1e-4
            ):
                return
            self._solve_components()

    def _solve_both(self, by_mean: float) -> None:
        outcome, stages = self.problem.equations[1], self.equations.stages
        terms = own_means.plain(outcome, stages)
        self.equations.with_outcome(own_means.including(outcome, stages, terms))
        self._solve_rho(None)
        fields = self.spreader.with_slope("outcome", self.theta.rho_error)
        fit, wider = (
            least_squares.linear_fit(own, self._correction, *fields)
            for own in (stages, self.equations.stages)
        )
        fit = fit._replace(residual=wider.residual)
        self.blend = choice.blend(self.problem, by_mean, self.theta.rho_error, fit)
        spread = self.spreader.at("outcome", self.blend.rho).outcome_means
        terms = own_means.beyond(outcome, stages, spread)
        self.equations.with_outcome(stages)
        narrow = self._with_mean(self.blend.rho)
        self.equations.with_outcome(own_means.including(outcome, stages, terms))
        self.unreported = self.theta.place("outcome") + outcome.n_local + np.arange(terms.shape[1])
        wide, share = self._with_mean(self.blend.rho), self.blend.own_means
        self.theta = jax.tree.map(lambda a, b: a + share * (b - a), narrow, wide)
        self._solve_components()

    def _solve_components(self) -> None:
        theta, shape = self.theta, self.geometry(self.theta)
        if self.problem.design.system.outcome is not None:
            variance, _ = components.solve_linear(self.equations, theta, shape, "variance")
            theta = theta._replace(variance=variance)
        if self.problem.design.index.is_panel:
            theta = components.solve_unit_effects(self.equations, theta, shape)
        self.theta = theta


class Linearised(NamedTuple):
    jacobian: np.ndarray  # of the equations in every parameter; the mean's rows are -[G, H]
    geometry: Geometry
    moves: dict[int, Geometry]  # its derivative in the rho at each place


def linearise(second: SecondStage, used: np.ndarray) -> Linearised:
    """At the estimate, in the parameters that are ``used``. This also sets the instruments J_B."""
    theta, equations = second.theta, second.equations
    rhos = [theta.place(name) for name in ("rho_selection", "rho_mean", "rho_error")]
    moves = {}
    if used[rhos].any():
        sides = zip(("selection", "outcome", "outcome"), theta.rhos, strict=True)
        fields, slopes = zip(*(second.spreader.with_slope(*side) for side in sides), strict=True)
        for parameter, direction in zip(rhos, np.eye(3), strict=True):
            moves[parameter] = geometry_slope(fields, slopes, direction, equations.pairs)
    if second.dummies:
        moves[rhos[-1]] = moves[rhos[-1]]._replace(lost=second.dummies.lost(theta.rho_error)[1])
    shape = second.geometry(theta)
    found = Linearised(np.zeros((-theta.place("outcome"), len(used))), shape, moves)
    equations.use(mean=mean_slopes(second, found, used))
    for place in (np.flatnonzero(used) - len(used)).tolist():
        found.jacobian[:, place] = equations(theta, shape, place, moves.get(place))[1].totals
    return found


def mean_slopes(
    second: SecondStage, at: Linearised, used: np.ndarray, signs: tuple | None = None
) -> np.ndarray:
    """J_B: the derivatives of the outcome's mean, with the correction of these ``signs``."""
    theta, equations = second.theta, second.equations
    places = range(theta.place("outcome"), theta.place("rho_error"))
    found = np.zeros((len(equations.stages.sign), len(places)))
    for j, place in enumerate(places):
        if used[place]:
            rows = equations(theta, at.geometry, place, at.moves.get(place), signs)[1].rows
            found[:, j] = rows.structural + rows.correction
    return found
