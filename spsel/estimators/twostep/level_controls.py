"""What all the indicators of a level say of each row's selection error ε.

A level is one category of a factor whose effects the first stage integrates out. A row's control is
the mean of its ε, given those indicators.

A row's log probability has the slope E[ε | its indicator, the effect] in its index. So the control
is the posterior mean of that slope, and the covariance of a level's errors is the identity plus the
Hessian of the level's log likelihood in the rows' indices.

An outcome that subtracts its own effects out is then exact for levels of any size. Compare Vella
and Verbeek (1999), whose outcome has random effects.

An *indicator* is a row's left side of selection, and the first stage is its probit. A *device row*
is a row in the order of ``problem.layout.order``.
"""

import numpy as np

from spsel.estimators.clusters import cells_of
from spsel.estimators.optimize import Optimum
from spsel.estimators.quadrature import IntegratedObjective
from spsel.model.problem import Problem


def demeaned_cells(problem: Problem, level: np.ndarray) -> np.ndarray:
    """Return a code for each device row's cell: the rows whose mean its outcome subtracts.

    ``level`` is each device row's level. A cell is a category of one of the outcome's fixed
    effects, if each of those lies within one level. The code is -1 where the outcome is not seen,
    or has no such fixed effects.
    """
    order = problem.layout.order
    cells = np.full(len(level), -1)
    for outcome in problem.outcomes:
        seen = outcome.seen[order]
        for grouping in outcome.effects.groupings:
            outcome_level = grouping.codes[order][seen]
            joint = cells_of(level[seen], outcome_level)
            is_nested = joint.max() + 1 == len(np.unique(outcome_level))
            if is_nested:
                cells[seen] = cells.max() + 1 + joint
                break
    return cells


def narrowing(objective: IntegratedObjective, at: Optimum, cells: np.ndarray) -> np.ndarray:
    """Return, by device row, how far knowing its level's indicators lowers Var(ε) from 1.

    That is the diagonal of N = I - Cov(ε | indicators). The outcome subtracts the means of the
    ``cells``, by a matrix M. For their rows it is diag(M N) / mean(diag M), which allows for the
    degree of freedom that each mean uses.
    """
    taken = np.zeros(objective.rows)
    for posterior in objective.posteriors(at):
        rows = posterior.block.rows
        deviations = posterior.deviations[:, 0]
        _, cell, sizes = np.unique(cells[rows], return_inverse=True, return_counts=True)
        in_mean = np.where(cells[rows] < 0, 0.0, 1 / sizes[cell])
        sums = np.array([np.bincount(cell, at_node) for at_node in deviations])[:, cell]
        shares = posterior.shares[:, posterior.block.codes]
        uncertain = (shares * deviations * (deviations - in_mean * sums)).sum(axis=0)
        taken[rows] = -posterior.curvatures[0, 0] * (1 - in_mean) - uncertain

    cell_sizes = np.bincount(cells[cells >= 0])
    cell_sizes = cell_sizes[cell_sizes > 1]
    if len(cell_sizes):
        taken[cells >= 0] /= 1 - len(cell_sizes) / cell_sizes.sum()
    return taken
