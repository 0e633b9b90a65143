"""The model-based covariances of a maximised likelihood, and the input that any covariance takes.

That input is a `Stacked`: the likelihood's scores and its Hessian, as sums over rows.

Its *terms* are the rows' scores, and its *slopes* are parts of minus the Hessian. ``to_user`` is
the Jacobian of the reported values in the likelihood's parameters. A *level* is one category of a
factor, such as one firm. An *index* is a linear function of the parameters through which they enter
a row, such as an equation's mean.
"""

from typing import NamedTuple

import numpy as np

from spsel.design.small_levels import keeping_levels_together
from spsel.estimators.clusters import counted_rows
from spsel.estimators.covariances.base import Computed, Covariance, Linearised
from spsel.estimators.covariances.stacked import Columns, Slopes, Stacked, Terms, of_no_row
from spsel.estimators.likelihood import Likelihood
from spsel.estimators.matrices import invert, sum_by
from spsel.estimators.optimize import Optimum
from spsel.model.problem import Problem


class LinearisedPeak(NamedTuple):
    """A likelihood at its maximum, with the fields that the protocol `Linearised` describes."""

    problem: Problem
    stacked: Stacked
    to_user: np.ndarray
    counted: np.ndarray
    levels: np.ndarray | None  # each device row's level of a factor that is integrated out
    reach: float = 0.0

    @classmethod
    def of(cls, model: Likelihood, stacked: Stacked, to_user: np.ndarray) -> "LinearisedPeak":
        """Return the likelihood's input to a covariance.

        Where a factor is integrated out, the clusters are made to keep each of its levels together.
        """
        problem = model.problem
        counted = counted_rows(problem.equations)
        if model.levels is None:
            return cls(problem, stacked, to_user, counted, None)
        design = problem.design
        # Without the user's clusters, a sandwich keeps a panel's units together by itself.
        are_units = not model.levels.reported and design.groups is None
        if design.sampling.clusterings or not are_units:
            problem = problem._replace(
                design=keeping_levels_together(design, model.levels.grouping)
            )
        return cls(problem, stacked, to_user, counted, model.levels.codes)


class Hessian(Covariance[Linearised]):
    """The inverse of the observed information."""

    name = "hessian"

    def of(self, fit: Linearised) -> Computed:
        """Return the covariance of the reported values, with any fixed effects concentrated out."""
        return Computed(fit.stacked.reported_covariance(fit.to_user, fit.stacked.concentrated), {})


class OuterProduct(Covariance[LinearisedPeak]):
    """The inverse of the scores' outer product. A level that is integrated out has one score."""

    name = "opg"

    def of(self, fit: LinearisedPeak) -> Computed:
        """Return the covariance of the reported values, from the free parameters' scores."""
        (terms,) = fit.stacked.terms
        free = fit.stacked.free
        scores = terms.values.dense[:, free]
        if fit.levels is not None:
            scores = sum_by(fit.levels, fit.levels.max() + 1, scores)
        matrix = fit.to_user[:, free] @ invert(scores.T @ scores) @ fit.to_user[:, free].T
        return Computed((matrix + matrix.T) / 2, {})


def concentrated(model: Likelihood, at: Optimum) -> Stacked:
    """Return the equations of the parameters alone, with the fixed effects at their best.

    They hold each row's scores net of the effects, and the Hessian of all rows together.
    """
    objective = model.objective
    places = np.arange(len(at.params))
    terms = Terms(np.arange(objective.rows)[None], Columns(places, objective.scores(at)))
    identity = Columns(places, np.eye(len(places)))
    slopes = Slopes(of_no_row(len(places)), identity, Columns(places, objective.rows * at.hessian))
    return Stacked(model.free, 0, (terms,), (slopes,))


def by_row(model: Likelihood, at: Optimum, inflation: float) -> Stacked:
    """Return the equations of the parameters and effects, with each row's scores and Hessian.

    ``inflation`` corrects the outcome's scores for the effects' degrees of freedom, as in `Terms`.
    """
    objective = model.objective
    rows = np.arange(objective.rows)[None]
    terms = []
    slopes = []
    for a, (scores, columns, curvature) in enumerate(objective.equations(at)):
        is_outcome_mean = a == 1  # the likelihood's indices start with selection's mean
        terms.append(Terms(rows, scores, inflation if is_outcome_mean else 1.0))
        slopes.append(Slopes(rows, columns, curvature))
    return Stacked(model.free, len(at.effects), tuple(terms), tuple(slopes))
