"""Both stages as one stack of equations, from which every covariance of the two-step starts.

Stage 1 fits selection alone, by sampling on a network and else by maximum likelihood. Stage 2
solves moments for the outcomes and for the *components*, the variances and covariances of the
errors' parts. Those are *valid* if they form positive semidefinite matrices. A *regime* is an
outcome equation. In a `Stacked`, the *terms* are what rows or pairs of rows add to the estimating
equations, and the *slopes* are what they add to minus the equations' Jacobian. The linearisation
gives stage 2's terms and slopes at the solution.
"""

from functools import cached_property

import numpy as np

from spsel.design.design import pools_unit_effects
from spsel.design.roles import Label
from spsel.estimators.clusters import counted_rows
from spsel.estimators.covariances.score_test import ScoreTest
from spsel.estimators.covariances.stacked import Stacked
from spsel.estimators.twostep import next_term, validity
from spsel.estimators.twostep.equations import Equations
from spsel.estimators.twostep.first_stage import Sampled, TermsAndSlopes
from spsel.estimators.twostep.linearisation import Linearisation, free_parameters
from spsel.estimators.twostep.outcomes import dummies_on_rows
from spsel.estimators.twostep.parameters import Parameters
from spsel.estimators.twostep.scores import ScoreData, net_of_groups, score_data, scores_of_the_data
from spsel.estimators.twostep.solving import Solution


class BothStages:
    """A solution of the two-step with its linearisation. It fulfils the protocol `Linearised`.

    Attributes
    ----------
    problem : the problem, whose labels name all the coefficients of the correction
    parameters : the estimates, whose components need not form a valid covariance of the errors
    free : a mask of the flat parameters that were estimated
    valid : the parameters, moved to a valid covariance of the errors
    shown : the same, but with the variance of each outcome's error as it was estimated
    values : the reported values in the user's units, at ``shown``
    to_user : (labels, parameters) the Jacobian of those values
    """

    def __init__(
        self, equations: Equations, solution: Solution, seed: int, progress: bool | None = False
    ) -> None:
        self.equations = equations
        self.problem = equations.problem._replace(labels=_labels(equations))
        self.first = equations.first
        self.seed = seed
        self.progress = progress
        self.parameters = parameters = solution.parameters
        self.free = free_parameters(equations, solution)
        self.valid = self.shown = parameters
        if equations.series.has_covariance:
            self.valid = validity.nearest_valid(parameters)
            self.shown = validity.with_variances(self.valid, self._variances())
        self.values, self.to_user = self.reported(self.shown)

    def _variances(self) -> list[float]:
        """Return each regime's variance, raised to what a correction that bends explains of it.

        A fixed correlation would move with it, and beside fixed effects for the units in the
        outcome alone the taus are no covariances. There the variance stays as it was estimated.
        """
        has_bound = not (self.equations.series.is_linear or pools_unit_effects(self.problem.design))
        of_curves = np.diag(validity.higher_terms(self.parameters)[0])
        return [
            max(regime.variance, regime.covariance**2 + of_curves[e])
            if has_bound and self.equations.correlations[e] is None
            else regime.variance
            for e, regime in enumerate(self.parameters.regimes)
        ]

    def reported(self, parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of the labels at these parameters, and their Jacobian."""
        equations = self.equations
        values, jacobian = parameters.reported(self.problem.units)
        labels = list(equations.problem.labels)
        flat = parameters.flat()
        for outcome, places in zip(equations.outcomes, parameters.places().regimes, strict=True):
            labels += map(outcome.equation.role.error, equations.series.names[1:])
            slopes = outcome.scale.response * (places.tau[1:, None] == np.arange(len(flat)))
            values = np.append(values, outcome.scale.response * flat[places.tau[1:]])
            jacobian = np.vstack([jacobian, slopes])
        place_of = {label: j for j, label in enumerate(labels)}
        order = [place_of[label] for label in self.problem.labels]
        return values[order], jacobian[order]

    @cached_property
    def linear(self) -> Linearisation:
        """The linearisation of stage 2."""
        # The covariances across regimes enter linearly, so any valid value serves.
        parameters = self.parameters._replace(across=self.valid.across)
        return Linearisation(self.equations, parameters, self.free)

    @cached_property
    def next_term(self) -> ScoreTest | None:
        """The test of one more term in the correction, or None without an outcome to test.

        Nor is there one under a fixed correlation, since a wrong value would look like a curve.
        """
        correlations = self.equations.correlations
        if not correlations or any(held is not None for held in correlations):
            return None
        _ = self._second_stage  # whose slopes the test reads
        return next_term.score_test(self.linear)

    @cached_property
    def scores(self) -> ScoreData:
        """The arrays from which a sampled first stage's scores are computed.

        With groups on a network, they allow for how the groups' effects follow the parameters.
        """
        equations = self.equations
        side = self.problem.sides[0]
        layout = self.problem.layout
        group_variance = self.valid.selection.group_variance
        data = score_data(
            side, self.first, layout, equations.probes, equations.field.probes, group_variance
        )

        groups = self.problem.design.groups
        if groups is None or not group_variance:
            return data
        columns = np.hstack([side.local, equations.field.columns])
        weight = np.asarray(self.linear.selection_moments.narrowing)
        dummies = dummies_on_rows(self.problem, groups.dummies)
        return net_of_groups(data, dummies, group_variance, columns, weight)

    @cached_property
    def _second_stage(self) -> TermsAndSlopes:
        """The terms and the slopes of stage 2. Only with clusters are the slopes kept by row."""
        by_row = bool(self.problem.design.sampling.clusterings)
        return tuple(self.linear.terms()), tuple(self.linear.slopes(by_row))

    def stacked_on(self, first_stage: TermsAndSlopes) -> Stacked:
        """Return the equations of stage 2, stacked under these terms and slopes of stage 1."""
        first_terms, first_slopes = first_stage
        second_terms, second_slopes = self._second_stage
        terms = first_terms + second_terms
        slopes = first_slopes + second_slopes
        return Stacked(self.free, self.linear.n_levels, terms, slopes)

    @cached_property
    def modelled(self) -> Stacked:
        """The stacked equations for a covariance that follows from the model.

        Such a covariance needs no scores of a sampled first stage, so they are left out.
        """
        return self.stacked_on(self.first.equations(self.linear.n_levels))

    @cached_property
    def stacked(self) -> Stacked:
        """The stacked equations with every row's terms, for a covariance that rests on the data."""
        if not isinstance(self.first, Sampled):
            return self.modelled
        scores = scores_of_the_data(self.scores, self.seed)
        return self.stacked_on(self.first.equations(self.linear.n_levels, scores))

    def known_variance(self) -> np.ndarray:
        """Return the part of the equations' covariance that the first stage's model gives.

        That is the first stage's information, and what errors in its fixed effects add to stage 2.
        """
        size = len(self.first.cov)
        carried = self.modelled.carried[self.linear.levels[0]].copy()
        carried[:, :size] = 0  # the first stage's own equations are net of its effects
        variance = self.first.variance_through_effects(carried)
        variance[:size, :size] = self.first.information
        return variance

    @property
    def counted(self) -> np.ndarray:
        """A mask of the rows, in the design's order, that say something of a parameter."""
        return counted_rows(self.problem.equations)

    @property
    def reach(self) -> float:
        """The largest absolute rho among the errors of all equations."""
        rhos = [
            self.parameters.selection.rho,
            *(regime.rho_errors for regime in self.parameters.regimes),
        ]
        return float(np.abs(rhos).max())


def _labels(equations: Equations) -> tuple[Label, ...]:
    """Return the problem's labels, with each tau followed by the correction's other coefficients.

    A series whose first coefficient is no covariance has no correlation.
    """
    series = equations.series
    replaced: dict[Label, list[Label]] = {}
    for outcome in equations.outcomes:
        role = outcome.equation.role
        replaced[role.error("tau")] = [role.error(name) for name in series.names]
        if not series.has_covariance:
            replaced[role.error("correlation")] = []
    return tuple(new for label in equations.problem.labels for new in replaced.get(label, [label]))
