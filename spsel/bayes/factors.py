"""The errors' covariances as Cholesky factors, and as the named numbers that the prior speaks of.

An equation's error ξ is a unit effect μ plus a row's own ε, with covariances Σ_μ and Σ_ε across the
equations. Selection is the first equation. Further effects, such as those of groups, have a
`Component` each. An equation's *whole error* is its ξ plus its group and unit components.

The samplers move `Factors`. The prior is on their *description*: standard deviations, the unit
effects' shares in the variances, correlations, and the components' *loadings*, which are the
entries of their Cholesky factors (*roots*) over the s.d. of ξ. A component's *level* is its kind:
"fixed", "group" or "unit". An effect *spreads* if it is multiplied by (I - rho W)⁻¹ for the network
W, as ε is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.pytrees import pytree, static
from spsel.algebra import small
from spsel.algebra.small import Matrix, Vector

Triangle = tuple[tuple[Array, ...], ...]  # the rows of a lower triangle, without its zeros
Key = tuple[str, tuple[int, ...]]  # the quantity and the equations of a `Parameter`


@pytree
class Component:
    """The covariance of one grouping's effects, across the equations that have them."""

    root: Triangle  # its Cholesky factor, with a row for each of ``equations``
    equations: tuple[int, ...] = static()
    level: str = static()  # "group" and "unit" effects are part of the errors, and "fixed" are not

    def scaled(self, by: Vector) -> "Component":
        """Return the component after each equation e is multiplied by ``by[e]``."""
        rows = zip(self.equations, self.root, strict=True)
        return replace(self, root=tuple(tuple(by[e] * entry for entry in row) for e, row in rows))

    def covariance(self, count: int) -> Matrix:
        """Return the covariance across all ``count`` equations, with 0 for those that lack it."""
        rows = dict(zip(self.equations, self.root, strict=True))
        return small.gram([rows.get(e, ()) for e in range(count)])


@pytree
class Entry:
    """Selection's ε in the entry rows of an absorbing treatment (see `entry_law`).

    It is exp(``log_scale``) times the sum of an ordinary ε and ``slopes`` times the later ones.
    """

    log_scale: Array
    slopes: tuple[Array, ...]  # on each later equation's ε
    n_coefficients: int = static()  # of the entry equation

    @property
    def mix(self) -> list[Array]:
        """What the ordinary ε exceeds that one by, for each unit of each equation's ε."""
        return [jnp.expm1(-self.log_scale), *(-slope for slope in self.slopes)]

    def scaled(self, by: Vector) -> "Entry":
        """Return the numbers after each equation e is multiplied by ``by[e]``."""
        slopes = (slope * by[0] / by[e] for e, slope in enumerate(self.slopes, 1))
        return replace(self, slopes=tuple(slopes))


class Factors(NamedTuple):
    """The covariances of the errors and effects, with each leaf one free number.

    Each later equation's ε is a slope times selection's, plus its *own noise*. Given all latent
    values, these numbers are nearly independent in the posterior. A *leaf* is one scalar of the
    pytree.
    """

    sd: Array  # of the selection's ε
    slopes: tuple[Array, ...]  # of each later equation's ε on selection's
    own: Triangle  # the Cholesky factor of the own noise's covariance
    unit: Triangle  # that of Σ_μ; empty unless every equation has a μ, and it spreads
    components: tuple[Component, ...] = ()
    entry: Entry | None = None

    @classmethod
    def of(cls, error: Matrix, unit: Matrix, components: Sequence[Component] = ()) -> "Factors":
        """Build the factors from the Cholesky factors of Σ_ε and Σ_μ."""
        sd = error[0][0]
        later_rows = error[1:]
        slopes = tuple(row[0] / sd for row in later_rows)
        own_noise = tuple(tuple(row[1:]) for row in later_rows)
        return cls(sd, slopes, own_noise, tuple(map(tuple, unit)), tuple(components))

    @property
    def error(self) -> Triangle:
        """The Cholesky factor of Σ_ε."""
        rows = zip(self.slopes, self.own, strict=True)
        return (self.sd,), *((slope * self.sd, *row) for slope, row in rows)

    @property
    def is_positive(self) -> np.ndarray:
        """A mask of the leaves that must be positive, in the order of the flattened pytree.

        They are ``sd`` and the triangles' diagonals. The first ones form the diagonal of `error`.
        """
        roots = [self.own, self.unit, *(component.root for component in self.components)]
        is_diagonal = [np.arange(len(row))[::-1] == 0 for root in roots for row in root]
        is_sd = np.arange(len(self.error)) == 0  # among ``sd`` and the slopes
        of_entry = np.zeros(0 if self.entry is None else len(self.error), bool)
        return np.concatenate([is_sd, *is_diagonal, of_entry])

    def covariances(self) -> tuple[Matrix, Matrix]:
        """Return Σ_ε and Σ_μ. The second is all 0 if ``unit`` is empty."""
        return small.gram(self.error), small.gram(self.unit or [()] * len(self.error))

    def plus(self, matrix: Matrix, *levels: str) -> Matrix:
        """Return ``matrix`` plus the covariances of the components at these levels."""
        for component in self.components:
            if component.level in levels:
                matrix = small.plus(matrix, 1.0, component.covariance(len(matrix)))
        return matrix

    def variances(self, whole: bool = True) -> list[Array]:
        """Return the variance of each equation's whole error, or if not ``whole`` of its ξ."""
        error, unit = self.covariances()
        levels = ("unit", "group") if whole else ()
        total = self.plus(small.plus(error, 1.0, unit), *levels)
        return [row[e] for e, row in enumerate(total)]

    def correlated(self) -> Matrix:
        """Return the covariance whose correlations are reported.

        It is that of the whole errors. But if fixed effects have replaced the μ of some equations,
        it leaves out the unit effects of all, so that the correlations are those within units.
        """
        error, unit = self.covariances()
        some_lack_units = any(
            component.level == "unit" and len(component.equations) < len(error)
            for component in self.components
        )
        levels = ["group"] if some_lack_units else ["group", "unit"]
        return self.plus(small.plus(error, 1.0, unit), *levels)

    def scaled(self, by: Vector) -> "Factors":
        """Return the factors after each equation e is multiplied by ``by[e]``."""
        error, unit = (
            [[factor * entry for entry in row] for factor, row in zip(by, triangle, strict=False)]
            for triangle in (self.error, self.unit)
        )
        scaled = Factors.of(error, unit, [component.scaled(by) for component in self.components])
        return scaled._replace(entry=self.entry and self.entry.scaled(by))


def describe(factors: Factors) -> dict[Key, tuple[Array, Array]]:
    """Return each number that can have a prior, as its value and its factor in the Jacobian.

    A key is the name of the quantity and the equations that it belongs to. "sigma" is the s.d. of
    ξ, and "unit_share" is μ's share in its variance. The product of the Jacobian's factors is, up
    to a constant, the Jacobian of the map from ``factors`` to all the numbers. A correlation
    between two later equations is partial, given those before them. A component's loadings are the
    entries of its root, in units of the s.d. of ξ.
    """
    described: dict[Key, tuple[Array, Array]] = {}
    error, unit = factors.covariances()
    for e, variance in enumerate(factors.variances(whole=False)):
        # The first column of ε's factor is sd times the slopes.
        described["sigma", (e,)] = jnp.sqrt(variance), factors.sd if e else jnp.ones(())
        if factors.unit:
            jacobian = jnp.sqrt(error[e][e] * unit[e][e] / variance**3)
            described["unit_share", (e,)] = unit[e][e] / variance, jacobian

    triangles = {"error_correlation": factors.error, "unit_correlation": factors.unit}
    for quantity, triangle in triangles.items():
        for e, row in enumerate(triangle):
            # The variance of equation e given the equations before the j-th.
            remaining = [small.dot(row[j:], row[j:]) for j in range(e + 1)]
            for j in range(e):
                jacobian = jnp.sqrt(remaining[j + 1]) / remaining[j]
                described[quantity, (e, j)] = row[j] / jnp.sqrt(remaining[j]), jacobian

    for t, component in enumerate(factors.components):
        for e, row in zip(component.equations, component.root, strict=True):
            sigma, _ = described["sigma", (e,)]
            per_sigma = 1 / sigma
            for j, entry in zip(component.equations, row, strict=False):
                described[f"loading_{t}", (e, j)] = entry * per_sigma, per_sigma
    return described


def from_description(
    values: Mapping[Key, Array],
    count: int,
    components: Sequence[Component] = (),
    held: Mapping[tuple[int, ...], Array] | None = None,
) -> Factors:
    """Return the factors of ``count`` equations that have these ``values`` under `describe`.

    A missing s.d. is 1, and a missing share or correlation 0. ``components`` lends only its shapes.

    ``held`` maps pairs of equations to fixed values of their reported correlation. Such a pair gets
    the correlation of ε that gives that value, or NaN if there is none.
    """
    sd = [values.get(("sigma", (e,)), jnp.ones(())) for e in range(count)]
    unit_shares = {
        equations[0]: value
        for (quantity, equations), value in values.items()
        if quantity == "unit_share"
    }

    def triangle(quantity: str, share: Mapping[int, Array], cov: Mapping) -> Matrix:
        """Return the Cholesky factor of the part of ξ with this ``share`` of each variance.

        ``share`` is by equation. The partial correlations are the values of ``quantity``, except
        for the pairs of equations whose covariance ``cov`` gives.
        """
        rows: list[list[Array]] = []
        for e in sorted(share):
            remaining_sd = jnp.sqrt(share[e]) * sd[e]
            row: list[Array] = []
            for j in range(e):
                if (e, j) in cov:
                    partial = (cov[e, j] - small.dot(row, rows[j])) / (rows[j][j] * remaining_sd)
                else:
                    partial = values.get((quantity, (e, j)), jnp.zeros(()))
                row.append(remaining_sd * partial)
                remaining_sd *= jnp.sqrt(1 - partial**2)
            rows.append([*row, remaining_sd])
        return rows

    def with_loadings(t: int, component: Component) -> Component:
        """Return the t-th component with the root that its loadings give."""
        equations = component.equations
        root = tuple(
            tuple(values[f"loading_{t}", (e, j)] for j in equations[: i + 1])
            for i, e in enumerate(equations)
        )
        return replace(component, root=root).scaled(sd)

    error_shares = {e: 1 - unit_shares.get(e, jnp.zeros(())) for e in range(count)}
    unit_root = triangle("unit_correlation", unit_shares, {})
    loaded = [with_loadings(t, component) for t, component in enumerate(components)]
    factors = Factors.of(triangle("error_correlation", error_shares, {}), unit_root, loaded)
    if not held:
        return factors

    # A held pair's ε must supply the part of its covariance that the effects do not.
    whole = factors.correlated()
    error = factors.covariances()[0]
    error_cov = {
        (e, j): correlation * jnp.sqrt(whole[e][e] * whole[j][j]) - whole[e][j] + error[e][j]
        for (e, j), correlation in held.items()
    }
    return Factors.of(triangle("error_correlation", error_shares, error_cov), unit_root, loaded)
