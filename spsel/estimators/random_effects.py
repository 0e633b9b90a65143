"""Maximum likelihood with the random effects of a panel's units, or of groups, integrated out.

Each equation's error is the sum of an effect μ, which a unit's or a group's rows share, and the
row's own error. The effects are a triangular matrix of loadings times standard normal factors, and
adaptive quadrature integrates over those. The parameters are those of the posterior: ``sigma``,
``tau`` and ``correlation`` describe the whole errors, and selection's has the variance 1.

A *level* is one unit or group. An *angle* is atanh of a correlation. The *device's units* are those
of the rescaled data that the likelihood works on. An equation *has a scale* if its data show the
errors' s.d., as a binary left side does not.
"""

from dataclasses import replace

import jax
import numpy as np

from spsel._utils.exceptions import BoundaryWarning, InputError, SpselWarning
from spsel._utils.messages import listing
from spsel._utils.precision import double_precision
from spsel.design.design import Design
from spsel.design.entry import with_entry_rows
from spsel.design.parameters import COMPONENTS, Parameter
from spsel.design.small_levels import random_factor
from spsel.estimators import peaks
from spsel.estimators.covariances.base import Covariance
from spsel.estimators.estimate import Details, Estimate, Settings
from spsel.estimators.level_effects import RandomEffects
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.ml import Maximum, Peak, choose_covariance
from spsel.estimators.optimize import Optimum
from spsel.estimators.quadrature import SETTLED, IntegratedObjective
from spsel.model.problem import Problem

_SHARP = peaks.GRID[0]  # a peak is sharp if its angles have standard errors below a scan's step
_START_SHARE = 1 / 3  # of the effects in the errors' covariance
_NO_SHARE = 1e-6  # an effect that has a smaller share of its error's variance has none


@double_precision
def fit_random_effects(
    design: Design, *, cov_type: str | None = None, memory: dict | None = None, **_: object
) -> Estimate:
    """Maximise the likelihood of whole units or groups.

    Fits that share a ``memory`` start from the peaks of the last. A fit without one adds likelihood
    profiles of the parameters on which a second peak, nearly as high, disagrees.
    """
    _check_weights(design)
    kind = choose_covariance(design, cov_type, pools_units=False)
    return UnpooledMaximum(with_entry_rows(design), memory).result(kind, memory is None)


def _check_weights(design: Design) -> None:
    """Refuse sample weights that vary within a unit or group, whose rows have one likelihood."""
    codes = random_factor(design).codes
    weights = design.sampling.row_weight
    means = np.bincount(codes, weights) / np.bincount(codes)
    if not np.allclose(weights, means[codes], rtol=1e-6, atol=0):
        level = "unit" if design.groups is None else "group"
        raise InputError(
            f"The sample weight {design.sampling.weights_column!r} varies within a {level}, but a "
            f"likelihood with random effects weighs whole {level}s. Give each {level} one weight, "
            "such as a panel's longitudinal weight, or pool the rows if the model has no past."
        )


class UnpooledMaximum(Maximum):
    """The peaks of the likelihood that has random effects in every equation.

    Its angles are those of the rows' own errors, while the fit reports the whole errors' tau.
    """

    tests_by_ratio = False

    def _likelihood(self, problem: Problem) -> Likelihood:
        """Return the likelihood, which reports each covariance of effects that some level shows."""
        self._levels = RandomEffects(problem, random_factor(self.design))
        unseen = [
            parameter.label
            for parameter in self._components(problem)
            if not self._levels.share_a_level(*parameter.equations)
        ]
        shown = problem.showing(label for label in problem.labels if label not in unseen)
        model = Likelihood(shown, self._levels)
        assert isinstance(model.objective, IntegratedObjective)
        model.objective.last_step = SETTLED
        return model

    def _surveyed(self, earlier: list[Optimum]) -> peaks.Survey:
        """Find the peaks, by a scan of this likelihood only if it is flat in a correlation.

        Such a scan takes most of a fit's time. Sharp peaks also show in the pooled likelihood,
        which needs no quadrature, so the search first climbs from those.
        """
        model = self.model
        if earlier or not model.scanned:
            return super()._surveyed(earlier)
        reached = peaks.climbed(model.objective, self._pooled_peaks(), model.free, model.scanned)
        if reached and reached[0].converged:
            variances = np.diag(model.covariance(reached[0].hessian)) / model.objective.rows
            if variances[model.scanned].max() < _SHARP**2:
                return peaks.Survey(model.start, [], reached)
        return super()._surveyed(earlier)

    def _pooled_peaks(self) -> list[Optimum]:
        """Return a start at each peak of the pooled likelihood that a quadrature can reach."""
        model = self.model
        pooled = Likelihood(self.problem)
        pooled.objective.reach = model.objective.reach
        pooled.objective.scan_tolerance = model.objective.scan_tolerance
        tops = peaks.survey(pooled.objective, pooled.start, pooled.free, pooled.scanned).peaks

        theirs = np.hstack([leaf.ravel() for leaf in jax.tree.leaves(pooled.places)])
        ours = np.hstack([leaf.ravel() for leaf in jax.tree.leaves(model.places)])
        starts = []
        for top in tops:
            if top.converged and np.abs(top.params[pooled.scanned]).max() < model.objective.reach:
                params = model.start.params.copy()
                params[ours[theirs >= 0]] = top.params[theirs[theirs >= 0]]
                starts.append(model.objective.start(self._with_shares(params), top.effects))
        return starts

    def _with_shares(self, params: np.ndarray) -> np.ndarray:
        """Return the pooled ``params`` with a share of their errors' covariance in the effects."""
        model = self.model
        whole = model.natural(params)
        has_scale = model.places.log_sd >= 0
        own_share = 1 - _START_SHARE
        own_sd = np.where(has_scale, np.exp(whole.log_sd) * own_share**0.5, 1.0)
        correlations = np.tanh(whole.angles[:, 0])  # with selection
        loadings = np.diag(np.sqrt(1 - correlations**2))
        loadings[1:, 0] = correlations[1:]
        loadings *= own_sd[:, None] * (_START_SHARE / own_share) ** 0.5

        shared = params.copy()
        shared[model.places.log_sd[has_scale]] = np.log(own_sd[has_scale])
        places = model.loadings[model.loadings >= 0]
        shared[places] = loadings[model.loadings >= 0] / model.factors[places]
        return np.where(model.free, shared, params)

    def _correlations(self, at: Optimum) -> np.ndarray:
        """Return the correlation of each outcome's whole error with selection's, at a peak."""
        values = dict(zip(self.problem.labels, self.model.reported(at)[0], strict=True))
        outcomes = self.design.system.outcomes
        return np.array([values[outcome.role.error("correlation")] for outcome in outcomes])

    def _components(self, problem: Problem) -> list[Parameter]:
        """Return the variances and covariances of the effects, among the problem's labels."""
        return [
            parameter
            for label, parameter in self.design.system.parameters.items()
            if label in problem.labels and parameter.quantity in COMPONENTS
        ]

    def _loadings(self) -> np.ndarray:
        """Return the (equations, factors) loadings at the highest peak, in the device's units."""
        return self.model.natural(self.best.params).loadings

    def _at_edge(self) -> list[Parameter]:
        """Return the variances that are 0 at the highest peak, and the covariances with those."""
        own_variance = np.exp(2 * self.model.natural(self.best.params).log_sd)
        has_none = (self._loadings() ** 2).sum(axis=1) < _NO_SHARE * own_variance
        components = self._components(self.problem)
        return [parameter for parameter in components if has_none[[*parameter.equations]].any()]

    def _cautions(self, kind: Covariance) -> tuple[SpselWarning, ...]:
        """Return a warning if the likelihood is highest at an edge of the effects' covariance."""
        terms = [parameter.term for parameter in self._at_edge() if parameter.support[0] == 0]
        if terms:
            message = (
                f"The likelihood is highest where {listing(terms)} is 0, the end of its range, so "
                "that has no standard error. The data show no random effect there, and the other "
                "estimates are those of a model without it."
            )
            return (BoundaryWarning(message),)

        loadings = self._loadings()
        if (np.diag(loadings) ** 2 < _NO_SHARE * (loadings**2).sum(axis=1)).any():
            message = (
                "The likelihood is highest where the equations' random effects are perfectly "
                "correlated, which is common if units or groups are few. The standard errors take "
                'that as known, and may be too small. method="bayes" allows for the doubt.'
            )
            return (BoundaryWarning(message),)
        return ()

    def _details(self, tops: list[Peak], mean_weight: float) -> Details:
        """Return the details, with the number of nodes."""
        assert isinstance(self.model.objective, IntegratedObjective)
        n_nodes = len(self.model.objective.rule.nodes)
        return super()._details(tops, mean_weight) | Details(quadrature_nodes=n_nodes)

    def estimate(self, kind: Covariance) -> Estimate:
        """Return the estimate at the highest peak, with a way to draw its effects if it converged.

        The parameters of `_at_edge` get NaN in the covariance.
        """
        estimate = super().estimate(kind)
        at_edge = [estimate.labels.index(parameter.label) for parameter in self._at_edge()]
        cov = estimate.cov.copy()
        cov[at_edge] = cov[:, at_edge] = np.nan
        return replace(
            estimate,
            cov=cov,
            settings=estimate.settings | Settings(pooled=False),
            draw_effects=self._draw_effects if self.best.converged else None,
        )

    def _draw_effects(self) -> np.ndarray:
        """Draw each level's effects from the normal that has their posterior's mean and covariance.

        The result is (equations, rows), in the user's units and the design's order. It holds only
        for selection and for equations that have a scale.
        """
        assert isinstance(self.model.objective, IntegratedObjective)
        factors = self.model.objective.draw(self.best, np.random.default_rng(0))
        loadings = self._loadings()
        units = np.array([scale.response for scale in self.problem.units.scales])
        units[0] = 1 / np.sqrt(1 + loadings[0] @ loadings[0])
        return (units[:, None] * loadings @ factors.T)[:, self._levels.grouping.codes]
