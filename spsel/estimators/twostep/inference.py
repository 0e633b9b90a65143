"""The covariance of all parameters: the equations' covariance between two inverse Jacobians."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from spsel._utils.exceptions import ApproximationWarning, ConvergenceWarning, SpselWarning
from spsel.algebra.locality import correlated_cells
from spsel.design import fixing
from spsel.estimators.covariance import clustered, invert
from spsel.estimators.estimate import Details
from spsel.estimators.fitted_effects import hidden_labels
from spsel.estimators.twostep import components, murphy_topel, sandwich
from spsel.estimators.twostep.across import Across
from spsel.estimators.twostep.first_stage import FirstStage
from spsel.estimators.twostep.regime import Regime, at_bound
from spsel.estimators.twostep.scores import ScoreData, score_data
from spsel.estimators.twostep.stages import Stack, on_rows
from spsel.model.problem import Problem

Alerts = tuple[SpselWarning, ...]


class Sandwich(NamedTuple):
    matrix: np.ndarray
    details: Details
    by_regime: list[Details]
    alerts: Alerts


class Inference:
    """Stacks the regimes' equations on the first stage's, and gives any kind of covariance."""

    def __init__(self, problem: Problem, first: FirstStage, regimes: Sequence[Regime]) -> None:
        self.problem, self.first, self.regimes = problem, first, regimes
        k = len(first.theta)
        thetas = tuple(regime.theta for regime in regimes)
        is_paired = len(regimes) == 2 and regimes[0].second.equations.pairs.which.size
        self.across = Across(regimes) if is_paired else None
        across = self.across.solve() if self.across else np.zeros(0)
        self.valid, self.moved = components.project(thetas, across)
        shown = Stack(tuple(map(components.as_shown, self.valid.thetas, thetas)), self.valid.across)
        self.values, self.to_user = shown.reported(problem.units)
        self.known = np.array(
            [label in fixing.constants(problem.design) for label in problem.labels]
        )
        moments = Stack(thetas, np.where(np.isnan(across), self.valid.across, across))
        self.projected = ~np.isclose(self.values, moments.reported(problem.units)[0], 1e-9, 0, True)

        *self.places, last = self.valid.places()
        size = self.to_user.shape[1]
        self.free, self.jacobian = np.zeros(size, bool), np.zeros((size - k, size))
        for regime, places in zip(regimes, self.places, strict=True):
            self.free[places] = regime.free
            self.jacobian[np.ix_(places[k:] - k, places)] = regime.jacobian
        if self.across:
            self.free[last] = np.isfinite(across)
            self.jacobian[last - k] = self.across.jacobian(Stack(thetas, self.valid.across))
        self.fixed = ~(self.to_user[:, self.free] != 0).any(1)
        self.fixed |= self.to_user[:, last[~self.free[last]]].any(1)
        self._reach = np.abs([first.theta[-1], *(theta.rho_error for theta in thetas)]).max()

    @cached_property
    def scores(self) -> ScoreData:
        theta, regime = self.first.theta, self.regimes[0]
        probed = regime.second.spreader.at("selection", theta[-1]).probes
        found = score_data(self.problem.sides[0], theta, self.problem.layout, regime.probes, probed)
        offset = self.first.effects and regime.second.equations.offset
        return found._replace(offset=jax.device_put(offset))

    def _influences(self, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two maps from the equations' values to the parameters' errors, with 0 for fixed ones.

        In the first each mean has its own rho, and no unreported terms. The second is the fit's.
        """
        k, size = len(information), len(self.free)
        slopes, used, own = np.zeros((size, size)), np.eye(size), self.free.copy()
        slopes[:k, :k], slopes[k:] = information, -self.jacobian
        regimes = list(zip(self.regimes, self.places, strict=True))

        def solved(free: np.ndarray) -> np.ndarray:
            found = np.zeros((size, size))
            found[np.ix_(free, free)] = invert(slopes[np.ix_(free, free)])
            return found @ used

        def tie(rho_mean: int, rho_error: int, weight: float, by_mean: np.ndarray | float) -> None:
            """The mean's equation for rho gives way to a weighted mean of the two estimates."""
            slopes[rho_mean] = 0
            slopes[rho_mean, [rho_mean, rho_error]] = 1, weight - 1
            used[rho_mean] = weight * np.nan_to_num(by_mean)

        for regime, places in regimes:
            own[places[regime.second.unreported]] = False
            if (
                r := regime.second.correlation
            ) is not None:  # tau = r sigma takes its equation's place
                tau, variance = places[[regime.theta.place(name) for name in ("tau", "variance")]]
                slopes[tau] = used[tau] = 0
                slopes[tau, [tau, variance]] = 1, -r / 2 / np.sqrt(regime.theta.variance)
            if regime.second.minimum is None:
                rho_mean, rho_error = places[regime.rhos]
                tie(rho_mean, rho_error, 0.0, 0.0)
        apart = solved(own)
        for regime, places in regimes:
            rho_mean, rho_error = places[regime.rhos]
            if regime.second.blend.weight < 1:
                tie(rho_mean, rho_error, regime.second.blend.weight, apart[rho_mean])
        whole = solved(self.free)
        if not any(regime.second.unreported.size for regime in self.regimes):
            return apart, whole
        for regime, places in regimes:
            terms = places[regime.second.unreported]
            slopes[terms] = np.eye(size)[terms]
            used[terms] = regime.second.blend.own_means * np.nan_to_num(whole[terms])
        return apart, solved(self.free)

    def _weights(self, information: np.ndarray) -> np.ndarray:
        return self.to_user @ self._influences(information)[1]

    def _simulated(
        self, information: np.ndarray | None, seed: int, progress: bool | None
    ) -> tuple[np.ndarray, np.ndarray, Details, Alerts]:
        """The first stage's information, which is the latent one if not given, and the meat."""
        plain = information is None or self.problem.design.system.outcome is None
        outcomes, alerts = [], list[SpselWarning]()
        for regime, valid in zip(self.regimes, self.valid.thetas, strict=True):
            by_state, rough = regime.simulated_instruments()
            extra = None if plain else partial(regime.extra_variance, valid)
            outcomes.append(murphy_topel.tabulate(regime.second, valid, by_state, extra))
            alerts += rough
        products = self.across.products(self.valid) if self.across else None
        equations = self.regimes[0].second.equations
        simulator = murphy_topel.build_simulator(
            equations, self.valid, self.scores, outcomes, products
        )
        cells = correlated_cells(self.problem.layout.unit_graph, max(self._reach, 0.5))
        information, meat, draws, noise = murphy_topel.simulate_covariance(
            simulator, cells, information, self._weights, seed=seed, progress=progress
        )
        if noise > 2 * murphy_topel.NOISE_TARGET:
            message = (
                f"After {draws} simulated data sets a standard error is still uncertain by "
                f"{noise:.0%}. Compare fits with two seeds, or use method='bayes'."
            )
            alerts.append(ApproximationWarning(message))
        return information, meat, {"simulation_draws": draws, "simulation_noise": noise}, (*alerts,)

    def _observed(
        self, information: np.ndarray, robust: bool, seed: int
    ) -> tuple[np.ndarray, Alerts]:
        """The meat from the data at hand."""
        scores = self.first.scores
        if scores is None:
            scores = sandwich.first_stage_terms(self.scores, seed)
        blocks, carried = map(
            list, zip(*map(sandwich.second_stage_terms, self.regimes), strict=True)
        )
        if self.across:
            blocks.append(self.across.terms(self.valid.across))
        terms, paired = sandwich.by_row(scores, blocks, self.regimes[0].second.equations.pairs)
        robust, k, of_effects = robust or self.problem.design.index.is_panel, len(information), 0.0
        for own, places in zip(carried, self.places, strict=True):
            terms[:, places[-own.shape[1] :]] += own
        if (effects := self.first.effects) is not None:
            dummies = on_rows(self.problem, self.problem.equations[0].effects.dummies)
            pull = np.zeros((dummies.shape[1], len(self.free)))
            for regime, places in zip(self.regimes, self.places, strict=True):
                pull[:, places[k:]] = dummies.T @ regime.linear.in_selection
            if robust and effects.scores is not None:
                terms += effects.scores[:, None] * (dummies @ effects.covariance(pull))
            else:
                of_effects = pull.T @ effects.covariance(pull)
        if robust:
            real = terms[: self.problem.design.index.n_rows]
            meat, alerts = clustered(real, self.problem, paired=paired, rho=self._reach)
            return meat + of_effects, alerts
        # No row is in two regimes, and given its indicator its terms have mean zero.
        meat = np.zeros((len(self.free),) * 2)
        meat[:k, :k] = information
        for regime, valid, places in zip(self.regimes, self.valid.thetas, self.places, strict=True):
            equations, own = regime.second.equations, places[k:]
            variance = np.where(equations.stages.observed, regime.residuals(valid)[1], 0.0)
            slopes, sigma = regime.linear.instruments[:, :-5], valid.place("variance")
            meat[np.ix_(own, own)] = sandwich.heckman(terms[:, own], slopes, variance, sigma)
        return meat + of_effects, ()

    def covariance(self, cov_type: str, seed: int, progress: bool | None = False) -> Sandwich:
        problem, k = self.problem, len(self.first.theta)
        information, sampled = np.zeros((k, k)), np.ix_(self.free[:k], self.free[:k])
        information[sampled] = invert(self.first.cov[sampled])
        details: Details = {}
        if cov_type == "latent" or (cov_type == "murphy-topel" and problem.layout.unit_graph.nnz):
            given = None if cov_type == "latent" else information
            information, meat, details, alerts = self._simulated(given, seed, progress)
        else:
            meat, alerts = self._observed(information, cov_type == "robust", seed)

        apart, whole = self._influences(information)
        weights = self.to_user @ whole
        matrix = weights @ meat @ weights.T
        matrix = (matrix + matrix.T) / 2
        edges = [
            regime.problem.equations[-1].role.rho
            for regime in self.regimes
            if at_bound(regime.theta.rho_mean)
        ]
        edges += hidden_labels(problem.design)
        fixed = self.fixed | self.known | self.projected | [x in edges for x in problem.labels]
        failed = fixed | ~(np.diag(matrix) > 0)
        matrix[failed] = matrix[:, failed] = np.nan
        if (failed & ~fixed).any():
            alerts += (
                ConvergenceWarning(
                    "The Hessian is singular, so some parameters are not identified and have no "
                    "standard error. Add a regressor that enters the selection equation only, "
                    "drop near-collinear terms, or use rho_from='residuals'."
                ),
            )
        by_regime = []
        for regime, places in zip(self.regimes, self.places, strict=True):
            rhos = apart[places[regime.rhos]]
            by_regime.append(regime.disagreement(rhos @ meat @ rhos.T))
        return Sandwich(matrix, details, by_regime, alerts)
