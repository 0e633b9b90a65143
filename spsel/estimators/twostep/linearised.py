"""Both stages as one stack of equations: what every covariance of the two-step starts from."""

from functools import cached_property

import numpy as np

from spsel.estimators.covariances.cluster_sums import counted_rows
from spsel.estimators.covariances.stacked import Stacked
from spsel.estimators.twostep import validity
from spsel.estimators.twostep.equations import Equations
from spsel.estimators.twostep.first_stage import Part, Sampled
from spsel.estimators.twostep.linearisation import Linearisation, free_parameters
from spsel.estimators.twostep.outcomes import dummies_on_rows
from spsel.estimators.twostep.scores import ScoreData, net_of_groups, score_data, scores_of_the_data
from spsel.estimators.twostep.solving import Solution


class BothStages:
    """A solution with its linearisation. It has all that the protocol `Linearised` asks for.

    Attributes
    ----------
    valid : the parameters, moved to a valid covariance of the errors
    shown : the same, but with each Var(ξ_B) as it was estimated
    to_user : the Jacobian of the reported values, at ``shown``
    """

    def __init__(
        self, equations: Equations, solution: Solution, seed: int, progress: bool | None = False
    ) -> None:
        self.equations = equations
        self.problem = equations.problem
        self.first = equations.first
        self.seed = seed
        self.progress = progress
        self.parameters = parameters = solution.parameters
        self.free = free_parameters(equations, solution)
        self.valid = validity.nearest_valid(parameters)
        variances = [regime.variance for regime in parameters.regimes]
        self.shown = validity.with_variances(self.valid, variances)
        self.values, self.to_user = self.shown.reported(self.problem.units)

    @cached_property
    def linear(self) -> Linearisation:
        # The covariances across regimes enter linearly, so any valid value serves.
        parameters = self.parameters._replace(across=self.valid.across)
        return Linearisation(self.equations, parameters, self.free)

    @cached_property
    def scores(self) -> ScoreData:
        equations = self.equations
        side = self.problem.sides[0]
        layout = self.problem.layout
        variance = self.valid.selection.group_variance
        probes = equations.probes, equations.field.probes
        data = score_data(side, self.first, layout, *probes, variance)
        groups = self.problem.design.groups
        if groups is None or not variance:
            return data
        columns = np.hstack([side.local, equations.field.columns])
        weight = np.asarray(self.linear.given.narrowing)
        dummies = dummies_on_rows(self.problem, groups.dummies)
        return net_of_groups(data, dummies, variance, columns, weight)

    @cached_property
    def _second_stage(self) -> Part:
        by_row = bool(self.problem.design.sampling.clusterings)
        return tuple(self.linear.terms()), tuple(self.linear.slopes(by_row))

    def stacked_on(self, first_stage: Part) -> Stacked:
        terms, slopes = (a + b for a, b in zip(first_stage, self._second_stage, strict=True))
        return Stacked(self.free, self.linear.n_levels, terms, slopes)  # type: ignore[arg-type]

    @cached_property
    def modelled(self) -> Stacked:
        """For a covariance that follows from the model, which needs no first-stage scores."""
        return self.stacked_on(self.first.equations(self.linear.n_levels))

    @cached_property
    def stacked(self) -> Stacked:
        if not isinstance(self.first, Sampled):
            return self.modelled
        scores = scores_of_the_data(self.scores, self.seed)
        return self.stacked_on(self.first.equations(self.linear.n_levels, scores))

    def known_variance(self) -> np.ndarray:
        """Of the equations: the first stage's information, and what its effects add to stage 2."""
        size = len(self.first.cov)
        carried = self.modelled.carried[self.linear.levels[0]].copy()
        carried[:, :size] = 0  # the first stage's own equations are net of its effects
        variance = self.first.variance_through_effects(carried)
        variance[:size, :size] = self.first.information
        return variance

    @property
    def counted(self) -> np.ndarray:
        return counted_rows(self.problem.equations)

    @property
    def reach(self) -> float:
        rhos = [self.parameters.selection.rho, *(x.rho_errors for x in self.parameters.regimes)]
        return float(np.abs(rhos).max())
