"""The errors' covariances as factors, and as the named numbers that the prior speaks of."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.algebra.small import Matrix, Vector

Triangle = tuple[tuple[Array, ...], ...]
Key = tuple[str, tuple[int, ...]]  # the quantity and the equations of a `Parameter`


@pytree
class Component:
    """The covariance of one grouping's effects, across the equations that have them."""

    root: Triangle
    equations: tuple[int, ...] = static()
    level: str = static()  # "group" and "unit" effects are part of the errors, and "fixed" are not

    def scaled(self, by: Vector) -> "Component":
        rows = zip(self.equations, self.root, strict=True)
        return replace(self, root=tuple(tuple(by[e] * x for x in row) for e, row in rows))

    def covariance(self, count: int) -> Matrix:
        rows = dict(zip(self.equations, self.root, strict=True))
        return small.gram([rows.get(e, ()) for e in range(count)])


class Factors(NamedTuple):
    """Each later equation's ε is a slope times selection's, plus its own noise.

    Complete data make these independent. Each leaf is one free number.
    """

    sd: Array  # of the selection's ε
    slopes: tuple[Array, ...]
    own: Triangle  # the Cholesky factor of the own noise
    unit: Triangle  # that of μ; empty unless every equation has it, and it spreads
    components: tuple[Component, ...] = ()

    @classmethod
    def of(cls, error: Matrix, unit: Matrix, components: Sequence[Component] = ()) -> "Factors":
        """From the Cholesky factors of both covariances."""
        sd, rows = error[0][0], error[1:]
        slopes, own = tuple(row[0] / sd for row in rows), tuple(tuple(row[1:]) for row in rows)
        return cls(sd, slopes, own, tuple(map(tuple, unit)), tuple(components))

    @property
    def error(self) -> Triangle:
        rows = zip(self.slopes, self.own, strict=True)
        return (self.sd,), *((slope * self.sd, *row) for slope, row in rows)

    @property
    def is_positive(self) -> np.ndarray:
        """For each leaf. The first of those that are form the diagonal of `error`."""
        roots = [self.own, self.unit, *(each.root for each in self.components)]
        rows = [np.arange(len(row))[::-1] == 0 for root in roots for row in root]
        return np.concatenate([np.arange(len(self.error)) == 0, *rows])

    def covariances(self) -> tuple[Matrix, Matrix]:
        """Σ_ε and Σ_μ."""
        return small.gram(self.error), small.gram(self.unit or [()] * len(self.error))

    def plus(self, matrix: Matrix, *levels: str) -> Matrix:
        """With the covariances of the components at these levels."""
        for each in self.components:
            if each.level in levels:
                matrix = small.plus(matrix, 1.0, each.covariance(len(matrix)))
        return matrix

    def variances(self, whole: bool = True) -> list[Array]:
        """Of each equation's whole error, or else of its ξ."""
        error, unit = self.covariances()
        total = self.plus(small.plus(error, 1.0, unit), *("unit", "group") * whole)
        return [row[e] for e, row in enumerate(total)]

    def correlated(self) -> Matrix:
        """What the correlations are of: within units, if fixed effects have replaced some μ."""
        error, unit = self.covariances()
        partial = any(x.level == "unit" and len(x.equations) < len(error) for x in self.components)
        return self.plus(small.plus(error, 1.0, unit), "group", *["unit"] * (not partial))

    def scaled(self, by: Vector) -> "Factors":
        """After each equation is multiplied by a number."""
        parts = (zip(by, triangle, strict=False) for triangle in (self.error, self.unit))
        error, unit = ([[g * entry for entry in row] for g, row in part] for part in parts)
        return Factors.of(error, unit, [each.scaled(by) for each in self.components])


def describe(factors: Factors) -> dict[Key, tuple[Array, Array]]:
    """Each number that can have a prior, with its factor in the Jacobian of the map to them all.

    A correlation between two later equations is partial, given those before them. A component's
    loadings are in units of the s.d. of ξ.
    """
    found: dict[Key, tuple[Array, Array]] = {}
    error, unit = factors.covariances()
    for e, variance in enumerate(factors.variances(whole=False)):
        # The first column of ε's factor is sd times the slopes.
        found["sigma", (e,)] = jnp.sqrt(variance), factors.sd if e else jnp.ones(())
        if factors.unit:
            slope = jnp.sqrt(error[e][e] * unit[e][e] / variance**3)
            found["unit_share", (e,)] = unit[e][e] / variance, slope
    triangles = {"error_correlation": factors.error, "unit_correlation": factors.unit}
    for quantity, triangle in triangles.items():
        for e, row in enumerate(triangle):
            left = [small.dot(row[j:], row[j:]) for j in range(e + 1)]
            for j in range(e):
                slope = jnp.sqrt(left[j + 1]) / left[j]
                found[quantity, (e, j)] = row[j] / jnp.sqrt(left[j]), slope
    for t, each in enumerate(factors.components):
        for e, row in zip(each.equations, each.root, strict=True):
            slope = 1 / found["sigma", (e,)][0]
            found |= {
                (f"loading_{t}", (e, j)): (x * slope, slope)
                for j, x in zip(each.equations, row, strict=False)
            }
    return found


def from_description(
    values: Mapping[Key, Array],
    count: int,
    components: Sequence[Component] = (),
    held: Mapping[tuple[int, ...], Array] | None = None,
) -> Factors:
    """The inverse of `describe`. A missing s.d. is 1, and a missing share 0.

    A pair of equations in ``held`` gets the correlation of ε that gives that reported correlation,
    or NaN if there is none. ``components`` lends its shapes.
    """
    sd, held = [values.get(("sigma", (e,)), jnp.ones(())) for e in range(count)], held or {}
    shares = {own[0]: x for (quantity, own), x in values.items() if quantity == "unit_share"}

    def triangle(quantity: str, share: Mapping[int, Array], cov: Mapping) -> Matrix:
        rows: list[list[Array]] = []
        for e in sorted(share):
            left, row = jnp.sqrt(share[e]) * sd[e], list[Array]()
            for j in range(e):
                if (e, j) in cov:
                    partial = (cov[e, j] - small.dot(row, rows[j])) / (rows[j][j] * left)
                else:
                    partial = values.get((quantity, (e, j)), jnp.zeros(()))
                row.append(left * partial)
                left *= jnp.sqrt(1 - partial**2)
            rows.append([*row, left])
        return rows

    def filled(t: int, each: Component) -> Component:
        own = each.equations
        root = ([values[f"loading_{t}", (e, j)] for j in own[: i + 1]] for i, e in enumerate(own))
        return replace(each, root=tuple(map(tuple, root))).scaled(sd)

    passing = {e: 1 - shares.get(e, jnp.zeros(())) for e in range(count)}
    rest = triangle("unit_correlation", shares, {}), [filled(*x) for x in enumerate(components)]
    found = Factors.of(triangle("error_correlation", passing, {}), *rest)
    if not held:
        return found
    whole, error = found.correlated(), found.covariances()[0]
    wanted = {
        (e, j): r * jnp.sqrt(whole[e][e] * whole[j][j]) - whole[e][j] + error[e][j]
        for (e, j), r in held.items()
    }
    return Factors.of(triangle("error_correlation", passing, wanted), *rest)
