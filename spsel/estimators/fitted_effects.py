"""A fit's fixed effects, with what it takes to carry their uncertainty to a prediction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spsel.design.design import Design
from spsel.design.system import Equation
from spsel.model.problem import Problem

Level = tuple[str, str, object]  # the block, the grouping, and the level's own label


class FittedEffects(NamedTuple):
    """Of every equation in turn, in the user's units. A posterior has draws, and others slopes."""

    levels: list[Level]
    values: np.ndarray  # (levels,) NaN for one that has no row that is seen
    certain: np.ndarray  # (levels,) the sign of an effect that is infinite, and else 0
    draws: np.ndarray | None = None  # (some draws, levels)
    at: np.ndarray | None = None  # (some draws,) their places among the pooled draws
    slopes: np.ndarray | None = None  # (levels, labels): how they move with the parameters
    information: sparse.csr_array | None = None  # on them, given the parameters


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
) -> FittedEffects:
    """Each array has the estimate in its first row, and its derivatives in the free parameters.

    The effects, each equation's coefficients and the information are the device's. ``is_valid``
    marks the labels that have a variance.
    """
    found, size, fitted = [], [], []
    for e, c in enumerate(by_equation(problem, effects)):
        equation, scale = problem.equations[e], problem.units.scales[e]
        if equation.effects and (hidden := (equation.name, equation.names[0])) in problem.labels:
            c = c.copy()
            c[0] += equation.effects.certain * is_maximised
            intercept = reported[:, problem.labels.index(hidden)]
            found.append(problem.effects(e, c, coefs[e] @ scale.matrix.T, intercept))
            size.append(np.full(c.shape[1], 1 / scale.response))
            fitted.append(equation)
    values, units = np.hstack(found), sparse.diags_array(np.hstack(size))
    norms = np.linalg.norm(reported[1:], axis=0)
    used = (
        is_valid
        & (norms > 0)
        & [label not in hidden_labels(problem.design) for label in problem.labels]
    )
    slopes = np.zeros((len(used), values.shape[1]))
    slopes[used] = (
        np.linalg.pinv(reported[1:, used] / norms[used], 1e-10) @ values[1:] / norms[used, None]
    )
    made = _listed(fitted, values[0], is_maximised)
    return made._replace(slopes=slopes.T, information=(units @ information @ units).tocsr())


def by_equation(problem: Problem, effects: np.ndarray) -> list[np.ndarray]:
    ends = np.cumsum([len(each.effects.certain) for each in problem.equations])
    return np.split(effects, ends[:-1], axis=-1)


def hidden_labels(design: Design) -> list[tuple[str, str]]:
    """The intercepts that the first grouping's effects hold."""
    return [(each.name, each.names[0]) for each in design.system.equations if each.effects]


def inflation(design: Design, equation: Equation, robust: bool) -> float:
    """What an exact equation's variances grow by, for the degrees of freedom that its effects take.

    A robust covariance misses nothing of effects that lie within its clusters.
    """
    effects = equation.effects
    if not (effects and equation.observation.is_linear):
        return 1.0
    clusters = [each.codes for each in design.sampling.clusterings] or [design.index.unit]
    counts = zip(effects.groupings, effects.split(effects.estimable), strict=True)
    nested = [own.sum() for each, own in counts if robust and any(map(each.lies_within, clusters))]
    rows = equation.seen.sum()
    return float(rows / (rows - max(effects.projector.solve.rank - sum(nested), 0)))
