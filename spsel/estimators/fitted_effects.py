"""A fit's fixed effects, with what it takes to carry their uncertainty to a prediction.

A "grouping" is a factor such as the firm, and each of its "levels" has an effect. A "label" names a
reported parameter. The estimators work in "the device's" units, those of the centred and whitened
data of a `Problem`. This module turns their effects into the user's units.

A *block* is an equation's name. An effect is *integrated out* if the likelihood treats it as normal
and averages over it. Its *spread* is then a root of its posterior covariance: what it moves by for
each unit of some standard normal *factors*. *Pooled* draws are those of all chains, one chain after
another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from spsel.design import fixing
from spsel.design.design import Design
from spsel.design.entry import entry_labels
from spsel.design.level_solver import LevelSolver
from spsel.design.system import Equation
from spsel.estimators.clusters import clusters_or_units
from spsel.model.problem import Problem

Level = tuple[str, str, object]  # the block, the grouping, and the level's own label


class FittedEffects(NamedTuple):
    """The fixed effects of every equation in turn, in the user's units.

    A posterior has ``draws`` of them. Any other fit has their ``slopes`` and ``information``.

    An effect that was integrated out has its posterior mean as its value. Its posterior adds the
    ``spread`` times a few standard normal factors, which all equations share within a level.
    """

    levels: list[Level]
    values: np.ndarray  # (levels,) NaN for one that has no row that is seen
    certain: np.ndarray  # (levels,) the sign of an effect that is infinite, and else 0
    draws: np.ndarray | None = None  # (some draws, levels)
    at: np.ndarray | None = None  # (some draws,) their places among the pooled draws
    slopes: np.ndarray | None = None  # (levels, labels): how they move with the parameters
    information: sparse.csr_array | None = None  # (levels, levels) given the parameters
    spread: np.ndarray | None = None  # (factors, levels)
    spread_slopes: np.ndarray | None = None  # (factors, levels, labels)
    # (1 + factors, levels, sources) how the values and the spread move with the errors of the
    # parameters that no label shows. The sources are standard normal, independently of the labels.
    unlabelled: np.ndarray | None = None

    def for_labels(self, kept: Sequence[int]) -> "FittedEffects":
        """Return the effects with only their slopes in the labels at the places ``kept``."""
        slopes = None if self.slopes is None else self.slopes[:, kept]
        spread_slopes = None if self.spread_slopes is None else self.spread_slopes[..., kept]
        return self._replace(slopes=slopes, spread_slopes=spread_slopes)

    def _nodes(self) -> np.ndarray:
        """Return (nodes, 1 + factors): a 1, and then equally likely values of the factors.

        They match the normal moments to the third, and for up to three factors each one's fifth.

        Without integrated effects there is one node, and it holds only the 1.
        """
        if self.spread is None:
            return np.ones((1, 1))
        count = max(len(self.spread), 3)
        axes = np.sqrt(count) * np.eye(count, len(self.spread))
        return np.column_stack([np.ones(2 * count), np.vstack([axes, -axes])])

    def points(self) -> np.ndarray:
        """Return the values of the effects that a prediction is averaged over, (nodes, levels)."""
        parts = [self.values] if self.spread is None else [self.values, *self.spread]
        return self._nodes() @ np.array(parts)

    def drawn(self, rng: np.random.Generator) -> "FittedEffects":
        """Return the effects with one draw of those that were integrated out as their values.

        Given such a draw the errors follow the model. Given the posterior means they are too small.
        """
        if self.spread is None:
            return self
        # A level has one code in all the blocks that hold it.
        level_codes = pd.factorize(pd.Series([level[1:] for level in self.levels]))[0]
        factors = rng.normal(size=(len(self.spread), level_codes.max() + 1))[:, level_codes]
        return self._replace(values=self.values + (factors * self.spread).sum(axis=0))

    def carried(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Carry the effects' uncertainty to some predictions, which are means over the `points`.

        ``slopes`` is (nodes, predictions, levels): the derivatives in the effects at each point.
        Return what the effects add to the predictions' Jacobian, (predictions, labels), and what
        they add to the predictions' variances given the labelled parameters, (predictions,).
        """
        assert self.slopes is not None and self.information is not None
        nodes = self._nodes()
        # The derivatives in the values, and then in each factor's spread.
        in_parts = np.tensordot(nodes.T / len(nodes), slopes, 1)
        in_values = in_parts[0]
        jacobian = in_values @ self.slopes
        variances = (in_values * LevelSolver(self.information)(in_values.T).T).sum(axis=1)
        if self.spread_slopes is not None and self.unlabelled is not None:
            jacobian += (in_parts[1:] @ self.spread_slopes).sum(axis=0)
            variances += ((in_parts @ self.unlabelled).sum(axis=0) ** 2).sum(axis=1)
        return jacobian, variances


def _listed(equations: Sequence[Equation], values: np.ndarray, is_exact: bool) -> FittedEffects:
    """Return these equations' effects with their levels' names, and with no uncertainty yet.

    ``is_exact`` says whether the fit takes an effect to be infinite where all its level's rows
    would fit best at that infinity. A maximum does, and a posterior does not.
    """
    levels: list[Level] = [
        (equation.name, grouping.name, "^".join(map(str, label)) if label[1:] else label[0])
        for equation in equations
        for grouping in equation.effects.groupings
        for label in grouping.labels.tolist()
    ]
    estimable, certain = np.hstack(
        [(equation.effects.estimable, equation.effects.certain) for equation in equations]
    )
    return FittedEffects(levels, np.where(estimable, values, np.nan), np.sign(certain) * is_exact)


def of_draws(
    problem: Problem, effects: np.ndarray, draws: np.ndarray, at: np.ndarray
) -> FittedEffects:
    """Return a posterior's effects in the user's units.

    ``effects`` is (some draws, levels), in the device's units. ``draws`` is (some draws, labels):
    the labelled parameters in the same draws. ``at`` holds their places among the pooled draws.
    """
    draws_by_label = dict(zip(problem.labels, draws.T, strict=True))
    by_block: list[np.ndarray] = []
    for e, on_device in enumerate(by_equation(problem, effects)):
        equation = problem.equations[e]
        if equation.effects:
            coef = np.column_stack([draws_by_label[equation.name, name] for name in equation.names])
            rho = draws_by_label.get(equation.role.rho, np.zeros(len(draws)))
            centred = problem.units.scales[e].centring.remove(coef, rho)
            intercept = coef[:, 0]
            by_block.append(problem.effects(e, on_device, centred, intercept))
    effect_draws = np.hstack(by_block)
    means = _listed(problem.equations, effect_draws.mean(0), is_exact=False)
    return means._replace(draws=effect_draws, at=at)


def linearised(
    problem: Problem,
    effects: np.ndarray,
    coefs: Sequence[np.ndarray],
    reported: np.ndarray,
    information: sparse.csr_array,
    is_valid: np.ndarray,
    is_maximised: bool = True,
    spread: np.ndarray | None = None,
) -> FittedEffects:
    """Return a point estimate's effects in the user's units, with their slopes in the labels.

    A first axis of length 1 + parameters holds the estimate, and then its derivative in each of the
    estimator's free parameters.

    Parameters
    ----------
    effects : (1 + parameters, levels) of all equations, in the device's units
    coefs : (1 + parameters, k) for each equation, in the device's units
    reported : (1 + parameters, labels) the labelled parameters, in the user's units
    information : (levels, levels) on the effects given the parameters, in the device's units
    is_valid : (labels,) which labels have a variance
    is_maximised : whether an effect is infinite where all its level's rows would fit best so
    spread : (1 + parameters, factors, levels) of effects that were integrated out, in the device's
        units. If it is given, the parameters must be independent with variance 1.
    """
    by_block = []
    level_scales = []
    with_effects = []
    for e, on_device in enumerate(by_equation(problem, effects)):
        equation = problem.equations[e]
        scale = problem.units.scales[e]
        if equation.effects and (hidden := (equation.name, equation.names[0])) in problem.labels:
            on_device = on_device.copy()
            on_device[0] += equation.effects.certain * is_maximised
            intercept = reported[:, problem.labels.index(hidden)]
            by_block.append(problem.effects(e, on_device, coefs[e] @ scale.matrix.T, intercept))
            level_scales.append(np.full(on_device.shape[1], scale.response))
            with_effects.append(equation)
    level_scale = np.hstack(level_scales)

    # (1 + parameters, 1 + factors, levels): the effects' values, and then each factor's spread.
    parts = np.hstack(by_block)[:, None]
    if spread is not None:
        parts = np.hstack([parts, spread * level_scale])

    # Slopes in the parameters become slopes in the labels, through the inverse of the Jacobian.
    norms = np.linalg.norm(reported[1:], axis=0)
    # A fixed value's slopes may be rounding errors rather than 0.
    left_out = {*hidden_labels(problem.design), *fixing.constants(problem.design)}
    used = is_valid & (norms > 0) & [label not in left_out for label in problem.labels]
    directions = reported[1:, used] / norms[used]
    to_labels = np.zeros((len(directions), len(used)))
    to_labels[:, used] = np.linalg.pinv(directions, 1e-10).T / norms[used]
    in_parameters = np.moveaxis(parts[1:], 0, -1)
    slopes = in_parameters @ to_labels

    to_device = sparse.diags_array(1 / level_scale)
    fitted = _listed(with_effects, parts[0, 0], is_maximised)
    fitted = fitted._replace(
        slopes=slopes[0], information=(to_device @ information @ to_device).tocsr()
    )
    if spread is None:
        return fitted
    unlabelled = in_parameters @ linalg.null_space(directions.T, 1e-10)
    return fitted._replace(spread=parts[0, 1:], spread_slopes=slopes[1:], unlabelled=unlabelled)


def along(directions: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Turn a value and its slopes in the parameters into that value and its directional slopes.

    ``directions`` is (parameters, directions). The table's first axis is 1 + parameters, and that
    of the result is 1 + directions.
    """
    return np.concatenate([table[:1], np.tensordot(directions.T, table[1:], 1)])


def by_equation(problem: Problem, effects: np.ndarray) -> list[np.ndarray]:
    """Split a last axis of all levels into one array for each of the problem's equations."""
    ends = np.cumsum([len(equation.effects.certain) for equation in problem.equations])
    return np.split(effects, ends[:-1], axis=-1)


def hidden_labels(design: Design) -> list[tuple[str, str]]:
    """Return the labels of the coefficients that are estimated but not reported.

    They are the intercepts that an equation's first grouping of fixed effects holds, and any
    coefficients of an absorbing treatment's entry equation.
    """
    return entry_labels(design) + [
        (equation.name, equation.names[0])
        for equation in design.system.equations
        if equation.effects
    ]


def inflation(design: Design, equation: Equation, robust: bool) -> float:
    """Return the factor that corrects an equation's variances for its dummies' degrees of freedom.

    It is 1 unless the equation's left side is seen exactly. A ``robust`` covariance misses nothing
    of effects that lie within its clusters, so those do not count. A row that is alone in a level
    counts neither as a row nor as a level.

    The factor is n / (n - k), for n rows and k independent dummies.
    """
    effects = equation.effects.as_dummies
    if not (effects and equation.observation.is_linear):
        return 1.0
    rows = effects.informative & ~effects.alone
    clusters = clusters_or_units(design)
    taken = effects.projector.solve.rank - effects.alone.sum()
    for grouping in effects.groupings:
        if robust and any(map(grouping.lies_within, clusters)):
            taken -= len(np.unique(grouping.codes[rows]))
    return float(rows.sum() / (rows.sum() - max(taken, 0)))
