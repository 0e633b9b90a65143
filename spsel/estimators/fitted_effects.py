"""A fit's fixed effects, with what it takes to carry their uncertainty to a prediction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from spsel.design.design import Design
from spsel.design.effects import LevelSolver
from spsel.design.system import Equation
from spsel.model.problem import Problem

Level = tuple[str, str, object]  # the block, the grouping, and the level's own label


class FittedEffects(NamedTuple):
    """Of every equation in turn, in the user's units. A posterior has draws, and others slopes.

    An effect that was integrated out has its posterior mean as its value. Its posterior adds the
    ``spread`` times a few standard normal factors, which all equations share within a level.
    """

    levels: list[Level]
    values: np.ndarray  # (levels,) NaN for one that has no row that is seen
    certain: np.ndarray  # (levels,) the sign of an effect that is infinite, and else 0
    draws: np.ndarray | None = None  # (some draws, levels)
    at: np.ndarray | None = None  # (some draws,) their places among the pooled draws
    slopes: np.ndarray | None = None  # (levels, labels): how they move with the parameters
    information: sparse.csr_array | None = None  # on them, given the parameters
    spread: np.ndarray | None = None  # (factors, levels)
    spread_slopes: np.ndarray | None = None  # (factors, levels, labels)
    # (1 + factors, levels, sources) how the values and the spread move with the errors of the
    # parameters that no label shows. The sources are standard normal, independently of the labels.
    unlabelled: np.ndarray | None = None

    def for_labels(self, kept: Sequence[int]) -> "FittedEffects":
        """With the slopes in these labels alone."""
        slopes = None if self.slopes is None else self.slopes[:, kept]
        spread_slopes = None if self.spread_slopes is None else self.spread_slopes[..., kept]
        return self._replace(slopes=slopes, spread_slopes=spread_slopes)

    def _nodes(self) -> np.ndarray:
        """(nodes, 1 + factors): a 1, and equally likely values of the factors.

        They match the normal moments to the third, and for up to three factors each one's fifth.
        """
        if self.spread is None:
            return np.ones((1, 1))
        count = max(len(self.spread), 3)
        axes = np.sqrt(count) * np.eye(count, len(self.spread))
        return np.column_stack([np.ones(2 * count), np.vstack([axes, -axes])])

    def points(self) -> np.ndarray:
        """(nodes, levels): a prediction is its mean over these values of the effects."""
        parts = [self.values] if self.spread is None else [self.values, *self.spread]
        return self._nodes() @ np.array(parts)

    def drawn(self, rng: np.random.Generator) -> "FittedEffects":
        """With one draw of the integrated effects as the values.

        Given such a draw the errors follow the model. Given the posterior means they are too small.
        """
        if self.spread is None:
            return self
        level = pd.factorize(pd.Series([level[1:] for level in self.levels]))[0]
        factors = rng.normal(size=(len(self.spread), level.max() + 1))[:, level]
        return self._replace(values=self.values + (factors * self.spread).sum(axis=0))

    def carried(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the effects add to the Jacobian in the labels of such means, and to their variances.

        ``slopes`` is (nodes, means, levels): the derivatives in the effects at the `points`.
        """
        assert self.slopes is not None and self.information is not None
        nodes = self._nodes()
        in_parts = np.tensordot(nodes.T / len(nodes), slopes, 1)
        in_values = in_parts[0]
        jacobian = in_values @ self.slopes
        variances = (in_values * LevelSolver(self.information)(in_values.T).T).sum(axis=1)
        if self.spread_slopes is not None and self.unlabelled is not None:
            jacobian += (in_parts[1:] @ self.spread_slopes).sum(axis=0)
            variances += ((in_parts @ self.unlabelled).sum(axis=0) ** 2).sum(axis=1)
        return jacobian, variances


def _listed(equations: Sequence[Equation], values: np.ndarray, is_exact: bool) -> FittedEffects:
    levels: list[Level] = [
        (equation.name, grouping.name, "^".join(map(str, label)) if label[1:] else label[0])
        for equation in equations
        for grouping in equation.effects.groupings
        for label in grouping.labels.tolist()
    ]
    estimable, certain = np.hstack([(x.effects.estimable, x.effects.certain) for x in equations])
    return FittedEffects(levels, np.where(estimable, values, np.nan), np.sign(certain) * is_exact)


def of_draws(
    problem: Problem, effects: np.ndarray, draws: np.ndarray, at: np.ndarray
) -> FittedEffects:
    """From the device's, (some draws, levels), and the labelled parameters in the same draws."""
    value, found = dict(zip(problem.labels, draws.T, strict=True)), []
    for e, c in enumerate(by_equation(problem, effects)):
        equation = problem.equations[e]
        if equation.effects:
            coef = np.column_stack([value[equation.name, name] for name in equation.names])
            rho = value.get(equation.role.rho, np.zeros(len(draws)))
            centred = problem.units.scales[e].centring.remove(coef, rho)
            found.append(problem.effects(e, c, centred, coef[:, 0]))
    own = np.hstack(found)
    return _listed(problem.equations, own.mean(0), False)._replace(draws=own, at=at)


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
    """Each array has the estimate in its first row, and its derivatives in the free parameters.

    The effects, each equation's coefficients and the information are the device's. ``is_valid``
    marks the labels that have a variance. Effects that were integrated out have a ``spread``,
    (1 + parameters, factors, levels). The parameters must then be independent with variance 1.
    """
    by_block = []
    sizes = []
    fitted = []
    for e, c in enumerate(by_equation(problem, effects)):
        equation = problem.equations[e]
        scale = problem.units.scales[e]
        if equation.effects and (hidden := (equation.name, equation.names[0])) in problem.labels:
            c = c.copy()
            c[0] += equation.effects.certain * is_maximised
            intercept = reported[:, problem.labels.index(hidden)]
            by_block.append(problem.effects(e, c, coefs[e] @ scale.matrix.T, intercept))
            sizes.append(np.full(c.shape[1], scale.response))
            fitted.append(equation)
    size = np.hstack(sizes)
    parts = np.hstack(by_block)[:, None]
    if spread is not None:
        parts = np.hstack([parts, spread * size])
    norms = np.linalg.norm(reported[1:], axis=0)
    is_shown = [label not in hidden_labels(problem.design) for label in problem.labels]
    used = is_valid & (norms > 0) & is_shown
    directions = reported[1:, used] / norms[used]
    to_labels = np.zeros((len(directions), len(used)))
    to_labels[:, used] = np.linalg.pinv(directions, 1e-10).T / norms[used]
    in_parameters = np.moveaxis(parts[1:], 0, -1)
    slopes = in_parameters @ to_labels
    units = sparse.diags_array(1 / size)
    made = _listed(fitted, parts[0, 0], is_maximised)
    made = made._replace(slopes=slopes[0], information=(units @ information @ units).tocsr())
    if spread is None:
        return made
    unlabelled = in_parameters @ linalg.null_space(directions.T, 1e-10)
    return made._replace(spread=parts[0, 1:], spread_slopes=slopes[1:], unlabelled=unlabelled)


def along(directions: np.ndarray, table: np.ndarray) -> np.ndarray:
    """From a value and its slopes in the parameters, to that value and its slopes along these.

    ``directions`` is (parameters, directions), and the table's first axis is 1 + parameters.
    """
    return np.concatenate([table[:1], np.tensordot(directions.T, table[1:], 1)])


def by_equation(problem: Problem, effects: np.ndarray) -> list[np.ndarray]:
    ends = np.cumsum([len(each.effects.certain) for each in problem.equations])
    return np.split(effects, ends[:-1], axis=-1)


def hidden_labels(design: Design) -> list[tuple[str, str]]:
    """The intercepts that the first grouping's effects hold."""
    return [(each.name, each.names[0]) for each in design.system.equations if each.effects]


def inflation(design: Design, equation: Equation, robust: bool) -> float:
    """What an exact equation's variances grow by, for the degrees of freedom that its dummies take.

    A robust covariance misses nothing of effects that lie within its clusters. A row that is alone
    in a level counts neither as a row nor as a level.
    """
    effects = equation.effects.as_dummies
    if not (effects and equation.observation.is_linear):
        return 1.0
    rows = effects.informative & ~effects.alone
    clusters = [each.codes for each in design.sampling.clusterings] or [design.index.unit]
    taken = effects.projector.solve.rank - effects.alone.sum()
    for grouping in effects.groupings:
        if robust and any(map(grouping.lies_within, clusters)):
            taken -= len(np.unique(grouping.codes[rows]))
    return float(rows.sum() / (rows.sum() - max(taken, 0)))
