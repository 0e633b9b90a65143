"""Stage 2 and the error components, given the first stage's parameters."""

import jax
import numpy as np

from spsel.design import fixing
from spsel.design.design import Design
from spsel.estimators.twostep import choice, components, least_squares, own_means
from spsel.estimators.twostep.first_stage import FirstStage
from spsel.estimators.twostep.fitted_dummies import dummies_of
from spsel.estimators.twostep.geometry import Geometry, Spreader, geometry
from spsel.estimators.twostep.least_squares import Correction, LinearFit, Minimum, Regression
from spsel.estimators.twostep.moments import Equations
from spsel.estimators.twostep.pairs import choose_pairs
from spsel.estimators.twostep.stages import Outcome, Stages, Theta, has_components, stages_of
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

    def __init__(self, problem: Problem, first: FirstStage, probes: jax.Array) -> None:
        stages = stages_of(problem)
        self.problem, self.first, self.spreader = problem, first, Spreader(stages, probes)
        rho, self.lasting = first.theta[-1], has_components(problem.design)
        offset = first.offset(problem)
        pairs = choose_pairs(problem.layout, self.lasting)
        self.equations = Equations(stages, Outcome(problem, stages), pairs, offset)
        self.dummies = dummies_of(problem, self.equations)
        self.theta = Theta.start(stages)._replace(selection=first.theta[:-1], rho_selection=rho)
        self.minimum: Minimum | None = None
        self.blend, self.unreported = choice.Blend(0.0, 1.0), np.zeros(0, int)
        self.correlation: float | None = None  # if it is fixed

    def solve(self, rho_from: str) -> None:
        design, stages, spreader = self.problem.design, self.equations.stages, self.spreader
        if (outcome := design.system.outcome) is None:
            self._solve_components()
            return
        if (label := outcome.role.error("correlation")) in design.fixed:
            self.correlation = design.fixed[label].fixed
        given = self.equations.moving(self.theta, self.geometry(self.theta))[0].given
        field = jax.device_get(spreader.at("selection", self.theta.rho_selection))
        self._correction = Correction(field, np.asarray(given.correction))
        self._use(stages)
        if outcome.weights is None or outcome.role.rho in design.fixed:
            rho = fixing.constants(design).get(outcome.role.rho, 0.0) * outcome.radius
            self.minimum = Minimum(rho, self._fit(rho), np.zeros((2, 0)))
            self.theta = self._with_mean(rho, self.minimum.fit)._replace(rho_error=rho)
            self._solve_components()
            return
        if rho_from == "mean" or (outcome.spread.size and mean_tells_rho(design)):
            self.minimum = least_squares.minimise(self._regression, spreader)
        if rho_from == "auto" and self.minimum is not None:
            self._solve_both(self.minimum.rho)
        else:
            self._solve_rho(self.minimum if rho_from == "mean" else None)
            self.blend = choice.Blend(self.theta.rho_mean, float(rho_from == "mean"))
            self._solve_components()

    def _use(self, stages: Stages) -> None:
        """Stages that differ in the outcome's columns alone."""
        self.equations.stages = stages
        self._regression = Regression(self.equations.outcome, stages, self._correction)

    def _fit(self, rho: float) -> LinearFit:
        """Under a fixed correlation r, tau = r sigma, and sigma² is a quadratic in tau."""
        field, r = self.spreader.at("outcome", rho), self.correlation
        if not r:
            return self._regression.fit(field, tau=np.nan if r is None else 0.0)
        theta, variances = self.theta._replace(rho_mean=rho, rho_error=rho), []
        shape, (level, unit) = (
            self.geometry(theta),
            (self._regression.fit(field, tau=x) for x in (0, 1)),
        )
        for tau in (-1.0, 0.0, 1.0):
            trial = theta._replace(
                outcome=(level.coef + tau * (unit.coef - level.coef))[:-1], tau=tau
            )
            variances.append(components.solve_linear(self.equations, trial, shape, "variance")[0])
        a, b, c = np.array([[0.5, -1, 0.5], [-0.5, 0, 0.5], [0, 1, 0]]) @ variances
        square = 1 / r**2 - a
        tau = (
            (b + np.sign(r) * np.sqrt(b**2 + 4 * square * c)) / (2 * square)
            if square > 0
            else np.inf
        )
        return (
            self._regression.fit(field, tau=tau)
            if np.isfinite(tau)
            else level._replace(coef=level.coef * np.nan)
        )

    def geometry(self, theta: Theta) -> Geometry:
        sides = zip(("selection", "outcome", "outcome"), theta.rhos, strict=True)
        shape = geometry(*(self.spreader.at(*side) for side in sides), self.equations.pairs)
        return shape._replace(lost=self.dummies.lost(theta.rho_error)[0]) if self.dummies else shape

    def _with_mean(self, rho: float, fit: LinearFit | None = None) -> Theta:
        coef = (fit or self._fit(rho)).coef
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
            if not (self.dummies and self.lasting and abs(rho - before) > 1e-4):
                return
            self._solve_components()

    def _solve_both(self, by_mean: float) -> None:
        outcome, stages = self.problem.equations[1], self.equations.stages
        terms = own_means.plain(outcome, stages)
        narrow = self._regression
        self._use(own_means.including(outcome, stages, terms))
        self._solve_rho(None)
        fields = self.spreader.with_slope("outcome", self.theta.rho_error)
        fit = narrow.fit(*fields)._replace(residual=self._regression.fit(fields[0]).residual)
        self.blend = choice.blend(self.problem, by_mean, self.theta.rho_error, fit)
        field = self.spreader.at("outcome", self.blend.rho)
        terms = own_means.beyond(outcome, stages, field.outcome_means, self.equations.outcome)
        self._use(own_means.including(outcome, stages, terms))
        self.unreported = self.theta.place("outcome") + outcome.n_local + np.arange(terms.shape[1])
        fits = narrow.fit(field), self._regression.fit(field)
        self.blend = choice.with_cheap_means(self.blend, *fits)
        plain, wide = (self._with_mean(self.blend.rho, fit) for fit in fits)
        self.theta = jax.tree.map(lambda a, b: a + self.blend.own_means * (b - a), plain, wide)
        self._solve_components()

    def _solve_components(self) -> None:
        theta, shape = self.theta, self.geometry(self.theta)
        if self.problem.design.system.outcome is not None:
            variance, _ = components.solve_linear(self.equations, theta, shape, "variance")
            theta = theta._replace(variance=variance)
        if self.lasting:
            theta = components.solve_unit_effects(self.equations, theta, shape)
        self.theta = theta


def mean_tells_rho(design: Design) -> bool:
    """Least squares has no say under instruments, or with tau tied to the residuals."""
    return not (design.system.endogenous or fixing.held(design, "correlation"))
