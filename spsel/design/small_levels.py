"""Which factor of a model is integrated out, and the levels' means that its effects lie about.

A factor here is a grouping that has fixed effects, such as the firms. Its levels are small if they
have so few rows that a dummy for each would bias the fit.

A dummy is fitted to its own level's errors. In a likelihood that biases the other parameters by a
multiple of levels / rows, while their standard errors fall as 1 / √rows (Hahn and Newey 2004). The
choice between dummies and integration therefore needs only those two counts.

To integrate a factor out is to treat its effects as normal about a regression on its levels' means,
and to average the likelihood over them. An equation is linear if its left side is observed as it
is, and has no scale if that is binary or ordered. A row is seen if its left side is observed.
"""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from spsel.design import rank
from spsel.design.design import Design
from spsel.design.effects import Grouping
from spsel.design.mundlak import unit_means
from spsel.design.separation import separating
from spsel.design.system import Equation, System

# The dummies' bias in standard errors, for each unit of levels / √rows. A probit's slopes grow,
# while in a linear equation only the error's size and correlation suffer.
_BIAS_IF_NONLINEAR = 1 / 3
_BIAS_IF_LINEAR = 1 / 6
_MOST_BIAS = 0.5  # a 95% interval then covers 92%
MOST_FACTORS = 5  # equations out of which a quadrature can integrate effects
_MOST_SHARES = 50  # levels of another factor; each share is a dense column of the likelihood


def is_small(grouping: Grouping, equation: Equation, share: float = 1.0) -> bool:
    """Return whether dummies for these levels bias a likelihood by over half a standard error.

    A level with one row is fitted exactly, and so biases nothing. ``share`` is for an estimator
    that has only so much of the dummies' bias.
    """
    sizes = np.bincount(grouping.codes[equation.seen])
    sizes = sizes[sizes > 1]
    bias = _BIAS_IF_LINEAR if equation.observation.is_linear else _BIAS_IF_NONLINEAR
    return bool(share * bias * len(sizes) > _MOST_BIAS * np.sqrt(sizes.sum()))


def has_biasing_levels(design: Design, share: float = 1.0) -> bool:
    """Return whether a nonlinear equation, which cannot subtract effects out, has small levels.

    ``share`` is as in `is_small`.
    """
    return any(
        is_small(grouping, equation, share)
        for equation in design.system.equations
        for grouping in equation.effects.groupings
        if not equation.observation.is_linear
    )


def has_several_biasing_factors(design: Design) -> bool:
    """Return whether nonlinear equations have small levels in more than one factor.

    Only one factor can be integrated out, so the dummies of the others leave their bias.
    """
    factors = {
        grouping.columns
        for equation in design.system.equations
        for grouping in equation.effects.groupings
        if not equation.observation.is_linear and is_small(grouping, equation)
    }
    return len(factors) > 1


def integrating(design: Design, count: int | None = None) -> Design:
    """Return the design as a likelihood of its first ``count`` equations, or of all, sees it.

    Of their factors with small levels, the one with the most is marked as integrated out in each of
    those equations that has it. A factor of a nonlinear equation takes precedence.
    """
    system = design.system
    fitted = system.equations[:count]
    candidates = [
        (not equation.observation.is_linear, len(grouping.labels), grouping)
        for equation in fitted
        for grouping in equation.effects.groupings
        if is_small(grouping, equation)
    ]
    if not candidates:
        return design
    *_, chosen = max(candidates, key=lambda candidate: candidate[:2])  # groupings have no order

    equations = []
    for equation in fitted:
        effects = equation.effects.integrating(chosen, equation.observation.open_ends())
        equations.append(replace(equation, effects=effects))
    equations += system.equations[len(fitted) :]
    return replace(design, system=system.with_equations(equations))


def integrated_factor(equations: Iterable[Equation]) -> Grouping | None:
    """Return the factor that `integrating` has marked in some of these equations, or None."""
    return next(filter(None, (equation.effects.integrated for equation in equations)), None)


def random_factor(design: Design) -> Grouping:
    """Return the factor whose levels have random effects: the groups, or else a panel's units."""
    return design.groups or _clustering(design.source.unit_column, design.index.unit)


def whole_levels(grouping: Grouping) -> np.ndarray:
    """Return each row's level. A row that lacks one is a level of its own, after the others."""
    codes = grouping.codes.copy()
    lacking = codes < 0
    codes[lacking] = len(grouping.labels) + np.arange(lacking.sum())
    return codes


def keeping_levels_together(design: Design, factor: Grouping | None = None) -> Design:
    """Return the design with clusters that allow for dependence within an integrated level.

    Where the user's clusters or a panel's units cut across the levels, those are a second way of
    clustering. Two ways that the user gave are kept as they are. ``factor`` has the levels, and is
    by default the one that `integrating` has marked. Clusters or units that lie within the levels
    give way to them, and those that contain the levels stay alone.
    """
    factor = factor or integrated_factor(design.system.equations)
    if factor is None:
        return design
    levels = _clustering(factor.name, whole_levels(factor))
    ways = design.sampling.clusterings
    if not ways and design.index.is_panel:
        ways = (_clustering(design.source.unit_column, design.index.unit),)
    if len(ways) < 2 and not any(levels.lies_within(way.codes) for way in ways):
        ways = (*(way for way in ways if not way.lies_within(levels.codes)), levels)
    return replace(design, sampling=replace(design.sampling, clusterings=ways))


def _clustering(name: Hashable, codes: np.ndarray) -> Grouping:
    """Return a grouping with these codes, whose labels are the codes themselves."""
    return Grouping((name,), codes, pd.MultiIndex.from_arrays([np.arange(codes.max() + 1)]))


def level_means(system: System, equation: Equation) -> np.ndarray:
    """Return the (levels, m) regressors for the mean of the effects that are integrated out.

    They are a constant, and each level's mean of every exogenous regressor of the system. The
    dummies of another factor with a few large levels count as regressors. A regressor that is
    missing in some rows serves its own equation alone. The columns are linearly independent, and
    have a mean square of 1.
    """
    grouping = equation.effects.integrated
    assert grouping is not None
    rows = grouping.codes >= 0
    codes = grouping.codes[rows]
    first_rows = np.unique(codes, return_index=True)[1]

    columns = [np.ones((len(first_rows), 1))]
    for source in system.equations:
        values = _exogenous_values(source)[rows]
        if source.role == equation.role:
            is_usable = np.any(np.isfinite(values), axis=0)
        else:
            is_usable = np.all(np.isfinite(values), axis=0)
        columns.append(unit_means(values[:, is_usable], codes)[first_rows])

    for source in system.equations:
        for other in source.effects.groupings:
            is_few = len(other.labels) <= _MOST_SHARES and not is_small(other, source)
            if is_few and other.columns != grouping.columns and (other.codes[rows] >= 0).all():
                counts = (grouping.dummies.T @ other.dummies).toarray()
                columns.append(counts / np.bincount(codes)[:, None])

    means = np.hstack(columns)
    means = rank.standardized(means[:, rank.independent(means)])
    return means * np.sqrt(len(means))


def _exogenous_values(equation: Equation) -> np.ndarray:
    """Return an equation's exogenous regressors, with NaN where an unknown value was filled in."""
    values = equation.regressors
    is_filled = (equation.columns == equation.recipe.fill) & ~equation.known[:, None]
    is_filled &= ~equation.seen[:, None]
    values[:, : is_filled.shape[1]][is_filled] = np.nan
    return values[:, equation.exogenous]


def usable_means(means: np.ndarray, equation: Equation) -> np.ndarray:
    """Return a mask of the `level_means` that have a finite coefficient in this equation.

    A mean is left out if it is collinear with earlier ones and the dummies or, in an equation
    without a scale, if it separates the states. The constant is kept only if there are no dummies.
    ``means`` is (levels, m). The dummies are those of the factors that are not integrated out, and
    to separate is to predict the left side perfectly in some rows.
    """
    effects = equation.effects
    assert effects.integrated is not None
    dummies = effects.as_dummies
    by_row = means[effects.integrated.codes]
    rows = effects.informative
    usable = rank.independent(rank.within(by_row, dummies)[rows])
    usable[0] = not dummies

    # Drop the last of the means that take part in a separation, until none does.
    while not equation.observation.has_scale:
        places = np.union1d([0], np.flatnonzero(usable))
        columns = np.hstack([by_row[:, places], equation.regressors[:, 1:]])
        involved = separating(columns[rows], equation.observation.value[rows])[0]
        involved = involved[(involved > 0) & (involved < len(places))]
        if not len(involved):
            break
        usable[places[involved.max()]] = False
    return usable
