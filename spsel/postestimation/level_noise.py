"""The noise in fitted dummies, which inflates a mean that is taken out of logarithms.

A dummy is its level's effect plus the mean error of its rows. So E exp(dummy) is too large by
exp(v / 2), where v is that mean's variance. An effect that was drawn or integrated out has a normal
law that allows for its uncertainty, and needs no such correction.

A *factor* is a column with fixed effects, such as the firm, and a *level* is one of its values. A
*dummy* here is the estimate of one level's effect.
"""

import numpy as np

from spsel.design.design import Design
from spsel.design.system import Equation
from spsel.estimators.estimate import Estimate


def has_noise(estimate: Estimate, equation: Equation) -> bool:
    """Return whether the equation has fixed effects that were estimated, and not drawn."""
    return bool(equation.effects) and estimate.cov_type != "posterior"


def of_levels(
    estimate: Estimate, design: Design, equation: Equation, variance: np.ndarray
) -> np.ndarray:
    """Return v, the variance of the mean error in each level of an equation, (levels,).

    ``variance`` holds each row's error variance. v is 0 for a factor that was integrated out.
    With several factors a row's v is taken as the sum of its levels', which is exact on average.
    """
    effects = equation.effects
    weight = design.sampling.row_weight * effects.seen
    totals = effects.dummies.T @ weight
    squares = effects.dummies.T @ np.where(effects.seen, weight**2 * variance, 0.0)
    integrated = estimate.details.get("integrated", {}).get(equation.name)
    is_dummy = np.repeat(
        [grouping.name != integrated for grouping in effects.groupings],
        [len(grouping.labels) for grouping in effects.groupings],
    )
    share = effects.projector.solve.rank / effects.estimable.sum()  # some are sums of others
    return is_dummy * share * squares / np.where(totals > 0, totals, 1.0) ** 2
