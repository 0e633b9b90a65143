"""Fixed and random effects in a posterior: the effects c of a grouping's levels, and their prior.

A *grouping* sorts the rows into categories, such as regions, which are its *levels*. An equation
holds D c, where D is the sparse matrix of a grouping's dummies, and v is its latent value. An
*exact* equation is one whose v is seen as it is. Effects *spread* if they are multiplied by
(I - rho W)⁻¹, as they are in an equation with a spatial *lag* of v.

Fixed effects have a diffuse prior in an exact equation. Elsewhere that would bias the slopes, so
they are diffuse only along the levels' means of the regressors. In all other directions they are
normal, as the effects of groups are, with the covariance of a `Component`.

The *factors* are the Cholesky factors of the errors' and the effects' covariances. A `Component` is
the one among them for a grouping's effects, across equations, and its *root* is that factor.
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
from spsel.bayes.prior import INDEX_SD
from spsel.design.effects import Grouping, Projector
from spsel.model.problem import Problem

_DIFFUSE_SD = 100.0  # of an exact equation's effects, in standard deviations of its left side


@pytree
class Levels:
    """The layout and the prior of one grouping's effects, in the equations that share that prior.

    The effects themselves are an argument, c, of shape (equations, levels). The *diffuse* part of c
    has a wide normal prior. It is the part in the span of ``basis``, or all of c if there is no
    component. The *anchor* holds the fixed effects that least squares finds in v and in W v. Where
    there is one, c is measured from the first less rho times the second.
    """

    codes: Array  # (rows,) each row's level
    member: Array  # (equations, rows) 1 where the row takes its level's effect, else 0
    basis: Array  # (levels, m) orthonormal: where the prior is diffuse in spite of a component
    wide: Array  # the diffuse prior's s.d.: one number, or without a component one for each level
    anchor: Array | None  # (2, levels) under a lag: the part of c that follows v, and -rho W v
    equations: tuple[int, ...] = static()
    spreads: tuple[bool, ...] = static()  # whether the effects spread over each equation's network
    component: int | None = static()  # its place among the factors' components; None if all diffuse

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of c."""
        return len(self.equations), len(self.basis)

    def whole(self, c: Array, rho: Array) -> Array:
        """Return the full effects: c plus the anchor, if any. ``rho`` is (all equations,)."""
        if self.anchor is None:
            return c
        return c + self.anchor[0] - rho[self.equations[0]] * self.anchor[1]

    def diffuse(self, c: Array) -> Array:
        """Return the coordinates of the diffuse part of c, which are standard normal a priori.

        They are (equations, m), or without a component (equations, levels).
        """
        return (c if self.component is None else c @ self.basis) / self.wide

    def random(self, c: Array) -> Array:
        """Return the part of c outside the basis, which has the component's covariance."""
        return c - c @ self.basis @ self.basis.T

    def whitened(self, c: Array, factors: Factors) -> Array:
        """Return c turned into numbers that are independent standard normals under the prior."""
        if self.component is None:
            return self.diffuse(c)
        root = factors.components[self.component].root
        return jnp.stack(small.forward(root, list(self.random(c)))) + self.diffuse(c) @ self.basis.T

    def coloured(self, z: Array, factors: Factors) -> Array:
        """Return the effects that these standard normals stand for: the inverse of `whitened`."""
        if self.component is None:
            return z * self.wide
        root = factors.components[self.component].root
        random_part = self.random(z)
        return jnp.stack(small.times(root, list(random_part))) + (z - random_part) * self.wide


def build_levels(problem: Problem, lasting: bool) -> tuple[list[Levels], list[Component]]:
    """Return the `Levels` of all the model's effects, and the components that they refer to.

    The fixed effects come first, then those of the groups, then those of the units. ``lasting``
    says whether to add the last, which is needed where the `Panel` does not hold them. The
    components' roots are 0, and only lend their shapes.
    """
    design = problem.design
    equations = problem.equations
    has_lag = [equation.lag for equation in equations]
    all_places = range(len(equations))
    all_levels: list[Levels] = []
    components: list[Component] = []

    def new_levels(
        grouping: Grouping, sharing: list[int], spreads: list[bool], level: str = ""
    ) -> Levels:
        """Return the grouping's `Levels` in the equations ``sharing``, with an empty basis.

        ``spreads`` says for each of the model's equations whether the effects spread. Here
        ``level`` is the kind of effect, not a category. If it is "fixed", "group" or "unit", they
        get a new component of that kind, which joins ``components``.
        """
        codes = grouping.codes[problem.layout.order]
        n_levels = len(grouping.labels)
        arrays = (
            np.maximum(codes, 0).astype(np.int32),
            np.tile(1.0 * (codes >= 0), (len(sharing), 1)),
        )
        component = None
        if level:
            root = tuple((np.zeros(()),) * (j + 1) for j in range(len(sharing)))
            components.append(Component(root, tuple(sharing), level))  # type: ignore[arg-type]
            component = len(components) - 1
        basis = np.zeros((n_levels, 0))
        wide = INDEX_SD * np.sqrt(n_levels)
        statics = tuple(sharing), tuple(spreads[e] for e in sharing), component
        return Levels(*arrays, basis, wide, None, *statics)  # type: ignore[arg-type]

    for grouping, sharing in _shared(problem):
        is_estimable = np.array(
            [_part(problem, e, grouping, equations[e].effects.estimable) for e in sharing]
        )
        if equations[sharing[0]].observation.is_linear:
            wide = np.where(is_estimable[0], _DIFFUSE_SD, 1.0)
            wide, anchor = jax.device_put((wide, _anchor(problem, sharing[0], grouping)))
            levels = replace(new_levels(grouping, sharing, has_lag), wide=wide, anchor=anchor)
        else:
            basis = jax.device_put(_means(problem, grouping, sharing))
            levels = replace(new_levels(grouping, sharing, has_lag, "fixed"), basis=basis)
        # A level without a seen row has an effect only if that spreads to other rows.
        has_effect = is_estimable | np.array(levels.spreads)[:, None]
        member = levels.member * has_effect[:, levels.codes]
        if sharing[0] == 0 and design.past.entry is not None:  # the entry equation has no effects
            member[0, design.past.entry[problem.layout.order]] = 0.0
        all_levels.append(replace(levels, member=member))

    if design.groups is not None:
        all_levels.append(new_levels(design.groups, [*all_places], has_lag, "group"))

    with_units = [e for e in all_places if not design.without_unit_effects[e]]
    if lasting and with_units:
        units = Grouping((), design.index.unit, range(design.index.n_units))
        spreads = [design.unit_effects == "spread"] * len(equations)
        all_levels.append(new_levels(units, with_units, spreads, "unit"))
    return jax.device_put((all_levels, components))


def _shared(problem: Problem) -> Iterator[tuple[Grouping, list[int]]]:
    """Yield each grouping of fixed effects, with the places of the equations that share its prior.

    An exact equation has a prior of its own. All other equations with the grouping share one.
    """
    together: dict[tuple, tuple[Grouping, list[int]]] = {}
    for e, equation in enumerate(problem.equations):
        for grouping in equation.effects.groupings:
            key = grouping.columns, e if equation.observation.is_linear else None
            _, sharing = together.get(key, (grouping, []))
            together[key] = grouping, [*sharing, e]  # selection's grouping may lack entry rows
    yield from together.values()


def places(problem: Problem) -> list[list[tuple[int, int]]]:
    """Return where the fixed effects lie, for each equation and each of its groupings.

    A place is a pair: which of the posterior's `Levels` holds them, and in which row of its c.
    """
    place = {
        (e, grouping.columns): (t, row)
        for t, (grouping, sharing) in enumerate(_shared(problem))
        for row, e in enumerate(sharing)
    }
    return [
        [place[e, grouping.columns] for grouping in equation.effects.groupings]
        for e, equation in enumerate(problem.equations)
    ]


def _part(problem: Problem, e: int, grouping: Grouping, by_level: np.ndarray) -> np.ndarray:
    """Return one grouping's part of an array whose last axis has all levels of equation ``e``."""
    effects = problem.equations[e].effects
    names = [other.columns for other in effects.groupings]
    return effects.split(by_level)[names.index(grouping.columns)]


def _means(problem: Problem, grouping: Grouping, sharing: list[int]) -> np.ndarray:
    """Return a basis for a constant and the levels' means of every equation's exogenous regressors.

    It is orthonormal, (levels, m). ``sharing`` lists the equations that have these effects.
    """
    columns = [np.ones((len(grouping.labels), 1))]
    columns += [_part(problem, e, grouping, problem.projections[e].T).T for e in sharing]
    projector = Projector(grouping.dummies, grouping.codes >= 0)
    covered = {name for e in sharing for name in problem.equations[e].names}
    for equation in problem.design.system.equations:
        others = equation.exogenous & [name not in covered for name in equation.names]
        columns.append(projector.coefficients(equation.regressors[:, others]))
    means = np.hstack(columns)

    centred = means - means.mean(0)
    norms = np.linalg.norm(centred, axis=0)
    varies = norms > 1e-7 * np.linalg.norm(means, axis=0)
    constant = means[:, 0] / len(means) ** 0.5
    return linalg.orth(np.column_stack([constant, centred[:, varies] / norms[varies]]), 1e-6)


def _anchor(problem: Problem, e: int, grouping: Grouping) -> np.ndarray | None:
    """Return the grouping's effects in v and in W v, (2, levels), or None without a lag.

    They are the least-squares coefficients on the dummies, with v and W scaled as on the device.
    The effects of the exact equation ``e`` are measured from the first less rho times the second.
    Without that anchor c would hold rho still, since the levels' means of W v are far from 0.
    """
    equation = problem.equations[e]
    scale = problem.units.scales[e]
    if not equation.lag or equation.weights is None:
        return None

    # Where v is not seen, its fit on the dummies stands in.
    values = equation.observation.value / scale.response
    effects = equation.effects
    mean = values[equation.seen].mean()
    fitted = mean + effects.dummies @ effects.projector.coefficients(values - mean)
    values = np.where(equation.seen, values, fitted)

    with_lag = np.column_stack([values, equation.weights @ values / equation.radius])
    by_level = Projector(effects.dummies, np.ones(len(values))).coefficients(with_lag)
    return _part(problem, e, grouping, by_level.T)
