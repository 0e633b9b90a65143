"""Effects in a posterior: a sparse D, and a prior on c.

Fixed effects are diffuse in an exact equation. Elsewhere that would bias the slopes, so they are
diffuse only along the levels' means of the regressors, and otherwise normal, as groups are.
"""

from collections.abc import Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.bayes.factors import Component, Factors
from spsel.design.effects import Grouping, Projector
from spsel.model.problem import Problem

_DIFFUSE_SD = 100.0  # of an exact equation's effects, in standard deviations of its left side
_INDEX_SD = 10.0


@pytree
class Levels:
    """One grouping's effects c, (equations, levels), in the equations that share a prior."""

    codes: Array  # (rows,)
    member: Array  # (equations, rows) 1 where the row takes its level's effect, else 0
    basis: Array  # (levels, m) orthonormal: where the prior is diffuse in spite of a component
    wide: Array  # the diffuse prior's s.d.: one number, or without a component one for each level
    anchor: Array | None  # (2, levels) under a lag: the part of c that follows v, and -rho W v
    equations: tuple[int, ...] = static()
    spreads: tuple[bool, ...] = static()
    component: int | None = static()  # its place among the factors'

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.equations), len(self.basis)

    def whole(self, c: Array, rho: Array) -> Array:
        """With the anchor."""
        return (
            c
            if self.anchor is None
            else c + self.anchor[0] - rho[self.equations[0]] * self.anchor[1]
        )

    def diffuse(self, c: Array) -> Array:
        """(equations, m) standard normal under the prior."""
        return (c if self.component is None else c @ self.basis) / self.wide

    def random(self, c: Array) -> Array:
        """The part that has the component's covariance."""
        return c - c @ self.basis @ self.basis.T

    def whitened(self, c: Array, factors: Factors) -> Array:
        """Standard normal under the prior."""
        if self.component is None:
            return self.diffuse(c)
        root = factors.components[self.component].root
        return jnp.stack(small.forward(root, list(self.random(c)))) + self.diffuse(c) @ self.basis.T

    def coloured(self, z: Array, factors: Factors) -> Array:
        """The inverse of `whitened`."""
        if self.component is None:
            return z * self.wide
        root, own = factors.components[self.component].root, self.random(z)
        return jnp.stack(small.times(root, list(own))) + (z - own) * self.wide


def build_levels(problem: Problem, lasting: bool) -> tuple[list[Levels], list[Component]]:
    """``lasting``: whether to add the unit effects that the panel's algebra does not hold."""
    design, equations, found = problem.design, problem.equations, list[Levels]()
    components: list[Component] = []
    lags, everyone = [each.lag for each in equations], range(len(equations))

    def add(grouping: Grouping, own: list[int], spreads: list[bool], level: str = "") -> Levels:
        codes, size = grouping.codes[problem.layout.order], len(grouping.labels)
        arrays = np.maximum(codes, 0).astype(np.int32), np.tile(1.0 * (codes >= 0), (len(own), 1))
        if level:
            root = tuple((np.zeros(()),) * (j + 1) for j in range(len(own)))
            components.append(Component(root, tuple(own), level))  # type: ignore[arg-type]
        rest = tuple(own), tuple(spreads[e] for e in own), len(components) - 1 if level else None
        return Levels(*arrays, np.zeros((size, 0)), _INDEX_SD * np.sqrt(size), None, *rest)  # type: ignore[arg-type]

    for grouping, own in _shared(problem):
        seen = np.array([_part(problem, e, grouping, equations[e].effects.estimable) for e in own])
        if equations[own[0]].observation.is_linear:
            wide = np.where(seen[0], _DIFFUSE_SD, 1.0)
            wide, anchor = jax.device_put((wide, _anchor(problem, own[0], grouping)))
            made = replace(add(grouping, own, lags), wide=wide, anchor=anchor)
        else:
            basis = jax.device_put(_means(problem, grouping, own))
            made = replace(add(grouping, own, lags, "fixed"), basis=basis)
        reached = seen | np.array(made.spreads)[:, None]
        found.append(replace(made, member=made.member * reached[:, made.codes]))
    if design.groups is not None:
        found.append(add(design.groups, [*everyone], lags, "group"))
    with_units = [e for e in everyone if not design.without_unit_effects[e]]
    if lasting and with_units:
        units = Grouping((), design.index.unit, range(design.index.n_units))
        spreads = [design.unit_effects == "spread"] * len(equations)
        found.append(add(units, with_units, spreads, "unit"))
    return jax.device_put((found, components))


def _shared(problem: Problem) -> Iterator[tuple[Grouping, list[int]]]:
    """Each grouping with an exact equation that has it, and with all the others that do."""
    together: dict[tuple, tuple[Grouping, list[int]]] = {}
    for e, equation in enumerate(problem.equations):
        for grouping in equation.effects.groupings:
            key = grouping.columns, e if equation.observation.is_linear else None
            together.setdefault(key, (grouping, []))[1].append(e)
    yield from together.values()


def places(problem: Problem) -> list[list[tuple[int, int]]]:
    """For each of an equation's groupings, which of the `Levels` holds it, and in which row."""
    found = {
        (e, grouping.columns): (t, row)
        for t, (grouping, own) in enumerate(_shared(problem))
        for row, e in enumerate(own)
    }
    equations = enumerate(problem.equations)
    return [[found[e, each.columns] for each in own.effects.groupings] for e, own in equations]


def _part(problem: Problem, e: int, grouping: Grouping, by_level: np.ndarray) -> np.ndarray:
    effects = problem.equations[e].effects
    names = [each.columns for each in effects.groupings]
    return effects.split(by_level)[names.index(grouping.columns)]


def _means(problem: Problem, grouping: Grouping, own: list[int]) -> np.ndarray:
    """A basis for a constant and the levels' means of every equation's exogenous regressors."""
    columns = [np.ones((len(grouping.labels), 1))]
    columns += [_part(problem, e, grouping, problem.projections[e].T).T for e in own]
    projector = Projector(grouping.dummies, grouping.codes >= 0)
    named = {name for e in own for name in problem.equations[e].names}
    for equation in problem.design.system.equations:
        others = equation.exogenous & [name not in named for name in equation.names]
        columns.append(projector.coefficients(equation.regressors[:, others]))
    found = np.hstack(columns)
    centred = found - found.mean(0)
    size = np.linalg.norm(centred, axis=0)
    varies = size > 1e-7 * np.linalg.norm(found, axis=0)
    return linalg.orth(
        np.column_stack([found[:, 0] / len(found) ** 0.5, centred[:, varies] / size[varies]]), 1e-6
    )


def _anchor(problem: Problem, e: int, grouping: Grouping) -> np.ndarray | None:
    """Without it, c would hold rho still: the levels' means of W v are far from 0."""
    equation, scale = problem.equations[e], problem.units.scales[e]
    if not equation.lag or equation.weights is None:
        return None
    values, effects = equation.observation.value / scale.response, equation.effects
    level = values[equation.seen].mean()
    fitted = level + effects.dummies @ effects.projector.coefficients(values - level)
    values = np.where(equation.seen, values, fitted)
    both = np.column_stack([values, equation.weights @ values / equation.radius])
    found = Projector(effects.dummies, np.ones(len(values))).coefficients(both)
    return _part(problem, e, grouping, found.T)
