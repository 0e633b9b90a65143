"""The effects of a factor that a likelihood integrates out.

In each equation that has the factor, a level's effect is m'δ + Σ_k c_k z_k. Here m holds the
level's means of the regressors and z its standard normal factors. The loadings c are a row of a
triangular root of the effects' covariance. They take any sign, so a variance of 0 is no boundary.

Where only other equations have the factor, selection gets an effect all the same. It has mean 0 and
is part of selection's error, so no fit reports it. Through it the outcome's effects may go with
selection, as dummies may.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spsel._utils.exceptions import InputError
from spsel.design import small_levels
from spsel.design.effects import Grouping
from spsel.estimators.optimize import Optimum
from spsel.estimators.quadrature import MOST_FACTORS, IntegratedObjective
from spsel.model.problem import Problem


class LevelPosterior(NamedTuple):
    """Of the factors z, by level.

    A first axis holds the value, then its slope in each parameter with any dummies at their best.
    """

    mean: np.ndarray  # (1 + parameters, levels, factors)
    root: np.ndarray  # (1 + parameters, levels, factors, factors) of the covariance; triangular
    in_dummies: sparse.csr_array  # (levels × factors, dummies) the slopes of the mean


class LevelEffects:
    """Of a problem in some of whose equations a factor is marked as integrated out.

    Attributes
    ----------
    reported : the equations that have the factor
    equations : those, and selection if its error has an effect; each brings one factor of z
    codes : each device row's level, as `whole_levels` numbers them
    """

    def __init__(self, problem: Problem, grouping: Grouping) -> None:
        self.problem = problem
        self.grouping = grouping
        self.reported = [e for e, each in enumerate(problem.equations) if each.effects.integrated]
        self.equations = sorted({*self.reported, *[0] * self._selection_varies()})
        if len(self.equations) > MOST_FACTORS:
            raise InputError(
                f"The levels of {grouping.name} are too small for dummies in a likelihood, and "
                f"method='ml' integrates them out of up to {MOST_FACTORS} equations, not "
                f"{len(self.equations)}. Use method='twostep' or 'bayes'."
            )
        self.codes = small_levels.whole_levels(grouping)[problem.layout.order]

    @classmethod
    def of(cls, problem: Problem) -> "LevelEffects | None":
        grouping = small_levels.integrated_factor(problem.equations)
        return None if grouping is None else cls(problem, grouping)

    @property
    def is_in_selection_error(self) -> bool:
        return self.equations != self.reported

    def _selection_varies(self) -> bool:
        """Whether some level has rows in different states."""
        return not self.grouping.lies_within(self.problem.design.system.state)

    def weights(self) -> np.ndarray:
        """Each level counts with the mean of its rows' sample weights."""
        weight = self.problem.design.sampling.row_weight[self.problem.layout.order]
        return np.bincount(self.codes, weight) / np.bincount(self.codes)

    def share_a_level(self, first: int, second: int) -> bool:
        """Whether some level has a row of each equation, as their effects' covariance needs."""
        members = self.grouping.dummies.T
        counts = [members @ (1.0 * self.problem.equations[e].seen) for e in (first, second)]
        return bool((counts[0] * counts[1]).any())

    def columns(self, e: int) -> tuple[np.ndarray, np.ndarray]:
        """By level, what multiplies the device's coefficients, and what multiplies δ.

        The device's regressors are net of the dummies. The first array gives back the part of that
        which the means do not span, such as a level's share of treated rows.
        """
        equation = self.problem.equations[e]
        scale = self.problem.units.scales[e]
        projection = self.problem.projections[e][equation.effects.is_integrated]
        removed = projection @ scale.matrix[: projection.shape[1], scale.real] / scale.response
        seen = equation.effects.estimable[equation.effects.is_integrated]
        means = small_levels.level_means(self.problem.design.system, equation)
        spanned = means @ np.linalg.lstsq(means[seen], removed[seen], 1e-9)[0]
        return removed - spanned, means[:, small_levels.usable_means(means, equation)]

    def on_rows(self, by_level: np.ndarray) -> np.ndarray:
        """With 0 in a row that has no level."""
        return self.grouping.dummies[self.problem.layout.order] @ by_level

    def posterior(self, objective: IntegratedObjective, at: Optimum) -> LevelPosterior:
        count = len(self.equations)
        moments = []
        in_dummies = []
        for posterior in objective.posteriors(at):
            mean = np.einsum("ql,qkl->kl", posterior.shares, posterior.nodes)
            centred = posterior.nodes - mean
            products = (centred[:, :, None] * centred[:, None]).reshape(len(centred), count**2, -1)
            cov = np.einsum("ql,qkl->kl", posterior.shares, products)
            values = np.vstack([mean, cov]).T
            slopes, sparse_slopes = objective.mean_slopes(posterior, np.hstack([centred, products]))
            slopes = (slopes + sparse_slopes @ at.response).T.reshape(-1, *values.shape)
            moments.append(np.concatenate([values[None], slopes]))
            in_dummies.append(sparse_slopes[np.arange(values.size) % values.shape[1] < count])
        levels = len(self.grouping.labels)
        mean, cov = np.split(np.hstack(moments)[:, :levels], [count], axis=-1)
        root = _cholesky(cov.reshape(-1, levels, count, count))
        return LevelPosterior(mean, root, sparse.vstack(in_dummies, format="csr")[: levels * count])


def _cholesky(cov: np.ndarray) -> np.ndarray:
    """Of matrices whose first axis holds the value, then its slopes."""
    identity = np.eye(cov.shape[-1])
    root = np.linalg.cholesky(cov[0] + 1e-14 * identity)
    inverse = np.linalg.inv(root)
    slopes = root @ (inverse @ cov[1:] @ inverse.mT * (np.tri(len(identity)) - identity / 2))
    return np.concatenate([root[None], slopes])
