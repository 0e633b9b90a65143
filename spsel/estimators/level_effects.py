"""The effects of a factor, such as the firm, that a likelihood integrates out.

In each equation that has the factor, a level's effect is m'δ + Σ_k c_k z_k. Here m holds the
level's means of the regressors and z its standard normal factors. The loadings c are a row of a
triangular root of the effects' covariance. They take any sign, so a variance of 0 is no boundary.

Where only other equations have the factor, selection gets an effect all the same. It has mean 0 and
is part of selection's error, so no fit reports it. Through it the outcome's effects may go with
selection, as dummies may.

The random effects of a panel's units, or of ``groups=``, are of that second kind in every equation.

"The device's" rows and coefficients are those of the `Problem`: reordered, centred and whitened.

A *level* is one category of the factor. The *factors* z are not such groupings, but normal
variables. Selection's *states* are the values of its left side. A factor is *marked* for
integration in the design if its levels have too few rows for dummies.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spsel._utils.exceptions import InputError
from spsel.design import small_levels
from spsel.design.effects import Grouping
from spsel.design.small_levels import MOST_FACTORS
from spsel.estimators.optimize import Optimum
from spsel.estimators.quadrature import IntegratedObjective
from spsel.model.problem import Problem


class LevelPosterior(NamedTuple):
    """The posterior mean and covariance of each level's factors z.

    A first axis holds the value, then its slope in each parameter with any dummies at their best.
    """

    mean: np.ndarray  # (1 + parameters, levels, factors)
    root: np.ndarray  # (1 + parameters, levels, factors, factors) of the covariance; triangular
    in_dummies: sparse.csr_array  # (levels × factors, dummies) the slopes of the mean


class LevelEffects:
    """The integrated effects of a problem, in some of whose equations a factor is so marked.

    Attributes
    ----------
    grouping : the factor that is integrated out
    reported : the places of the equations that have the factor
    equations : those, and the ones whose error holds an effect; each brings one factor of z
    codes : each device row's level, as `whole_levels` numbers them
    """

    def __init__(self, problem: Problem, grouping: Grouping) -> None:
        self.problem = problem
        self.grouping = grouping
        self.reported = [
            e for e, equation in enumerate(problem.equations) if equation.effects.integrated
        ]
        self.equations = self._with_effects()
        if len(self.equations) > MOST_FACTORS:
            raise InputError(
                f"The levels of {grouping.name} are too small for dummies in a likelihood, and "
                f"method='ml' integrates them out of up to {MOST_FACTORS} equations, not "
                f"{len(self.equations)}. Use method='twostep' or 'bayes'."
            )
        self.codes = small_levels.whole_levels(grouping)[problem.layout.order]

    @classmethod
    def of(cls, problem: Problem) -> "LevelEffects | None":
        """Return the problem's integrated effects, or None if it marks no factor for that."""
        grouping = small_levels.integrated_factor(problem.equations)
        return None if grouping is None else cls(problem, grouping)

    @property
    def in_errors(self) -> list[int]:
        """The places of the equations whose effect is an unreported part of their error."""
        return [e for e in self.equations if e not in self.reported]

    def _with_effects(self) -> list[int]:
        """Return the ``reported`` equations, and selection if some level has both its states."""
        selection_varies = not self.grouping.lies_within(self.problem.design.system.state)
        return sorted({*self.reported, *([0] if selection_varies else [])})

    def weights(self) -> np.ndarray:
        """Return each level's weight in the likelihood: the mean of its rows' sample weights."""
        weight = self.problem.design.sampling.row_weight[self.problem.layout.order]
        return np.bincount(self.codes, weight) / np.bincount(self.codes)

    def share_a_level(self, first: int, second: int) -> bool:
        """Whether some level has a row of each equation, as their effects' covariance needs."""
        members = self.grouping.dummies.T
        counts = [members @ (1.0 * self.problem.equations[e].seen) for e in (first, second)]
        return bool((counts[0] * counts[1]).any())

    def columns(self, e: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns of the mean of equation ``e``'s effects, with a row for each level.

        The first array multiplies the device's coefficients, and the second multiplies δ. The
        device's regressors are net of the dummies. The first array gives back the part of that
        which the levels' means do not span, such as a level's share of treated rows.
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
        """Return each device row's entry of an array by level, or 0 for a row without a level."""
        return self.grouping.dummies[self.problem.layout.order] @ by_level

    def posterior(self, objective: IntegratedObjective, at: Optimum) -> LevelPosterior:
        """Return the posterior moments of each level's factors at this fit, with their slopes."""
        n_factors = len(self.equations)
        moments = []
        in_dummies = []
        for posterior in objective.posteriors(at):  # one for each block of levels
            # The subscripts are q for the node, k for the factor or pair of them, l for the level.
            mean = np.einsum("ql,qkl->kl", posterior.shares, posterior.nodes)
            centred = posterior.nodes - mean
            products = centred[:, :, None] * centred[:, None]
            products = products.reshape(len(centred), n_factors**2, -1)
            cov = np.einsum("ql,qkl->kl", posterior.shares, products)
            values = np.vstack([mean, cov]).T  # (levels, factors + factors²)

            in_params, in_effects = objective.mean_slopes(posterior, np.hstack([centred, products]))
            slopes = (in_params + in_effects @ at.response).T.reshape(-1, *values.shape)
            moments.append(np.concatenate([values[None], slopes]))
            is_mean = np.arange(values.size) % values.shape[1] < n_factors
            in_dummies.append(in_effects[is_mean])

        # Rows without a level were made levels of their own, after the others. They are left out.
        n_levels = len(self.grouping.labels)
        mean, cov = np.split(np.hstack(moments)[:, :n_levels], [n_factors], axis=-1)
        root = _cholesky(cov.reshape(-1, n_levels, n_factors, n_factors))
        mean_in_dummies = sparse.vstack(in_dummies, format="csr")[: n_levels * n_factors]
        return LevelPosterior(mean, root, mean_in_dummies)


class RandomEffects(LevelEffects):
    """The effects of a panel's units or of ``groups=``, as a part of every equation's error."""

    def _with_effects(self) -> list[int]:
        """Return the places of all equations, since each one's error holds an effect."""
        return list(range(len(self.problem.equations)))


def _cholesky(cov: np.ndarray) -> np.ndarray:
    """Return the Cholesky factors of matrices whose first axis holds the value, then its slopes.

    The result has the same layout. The slope of L is L times the lower triangle of L⁻¹ dC L⁻ᵀ, with
    its diagonal halved.
    """
    identity = np.eye(cov.shape[-1])
    root = np.linalg.cholesky(cov[0] + 1e-14 * identity)
    inverse = np.linalg.inv(root)
    slopes = root @ (inverse @ cov[1:] @ inverse.mT * (np.tri(len(identity)) - identity / 2))
    return np.concatenate([root[None], slopes])
