"""The covariances of ε and μ as factors, and as the named numbers that the prior speaks of."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spsel.algebra import small
from spsel.algebra.small import Matrix, Vector

Triangle = tuple[tuple[Array, ...], ...]
Key = tuple[str, tuple[int, ...]]  # the quantity and the equations of a `Parameter`


class Factors(NamedTuple):
    """An outcome's ε is a slope times selection's, plus its own noise.

    Complete data make these independent. Each leaf is one free number.
    """

    sd: Array  # of the selection's ε
    slopes: tuple[Array, ...]
    own: Triangle  # the Cholesky factor of the outcomes' own noise
    unit: Triangle  # that of μ; empty without unit effects

    @classmethod
    def of(cls, error: Matrix, unit: Matrix) -> "Factors":
        """From the Cholesky factors of both covariances."""
        sd, rows = error[0][0], error[1:]
        slopes, own = tuple(row[0] / sd for row in rows), tuple(tuple(row[1:]) for row in rows)
        return cls(sd, slopes, own, tuple(map(tuple, unit)))

    @property
    def error(self) -> Triangle:
        rows = zip(self.slopes, self.own, strict=True)
        return (self.sd,), *((slope * self.sd, *row) for slope, row in rows)

    def covariances(self) -> tuple[Matrix, Matrix]:
        """Σ_ε and Σ_μ."""
        return small.gram(self.error), small.gram(self.unit or [()] * len(self.error))

    def variances(self) -> list[Array]:
        """Of each equation's ξ."""
        error, unit = self.covariances()
        return [error[e][e] + unit[e][e] for e in range(len(error))]

    def scaled(self, by: Vector) -> "Factors":
        """After each equation is multiplied by a number."""
        parts = (zip(by, triangle, strict=False) for triangle in (self.error, self.unit))
        return Factors.of(*([[g * entry for entry in row] for g, row in part] for part in parts))


def describe(factors: Factors) -> dict[Key, tuple[Array, Array]]:
    """Each number that can have a prior, with its factor in the Jacobian of the map to them all.

    A correlation between two outcomes is partial, given selection.
    """
    found: dict[Key, tuple[Array, Array]] = {}
    error, unit = factors.covariances()
    for e, variance in enumerate(factors.variances()):
        # The first column of ε's factor is sd times the slopes.
        found["sigma", (e,)] = jnp.sqrt(variance), factors.sd if e else jnp.ones(())
        if factors.unit:
            slope = jnp.sqrt(error[e][e] * unit[e][e] / variance**3)
            found["unit_share", (e,)] = unit[e][e] / variance, slope
    for quantity, triangle in (
        ("error_correlation", factors.error),
        ("unit_correlation", factors.unit),
    ):
        for e, row in enumerate(triangle):
            left = [small.dot(row[j:], row[j:]) for j in range(e + 1)]
            for j in range(e):
                found[quantity, (e, j)] = (
                    row[j] / jnp.sqrt(left[j]),
                    jnp.sqrt(left[j + 1]) / left[j],
                )
    return found


def from_description(values: Mapping[Key, Array], count: int) -> Factors:
    """The inverse of `describe`. A missing s.d. is 1, and a missing share 0."""

    def row(correlations: str, e: int, share: Array | float) -> list[Array]:
        left, entries = jnp.sqrt(share) * values.get(("sigma", (e,)), 1.0), []
        for j in range(e):
            entries.append(left * values[correlations, (e, j)])
            left *= jnp.sqrt(1 - values[correlations, (e, j)] ** 2)
        return [*entries, left]

    shares = {own[0]: x for (quantity, own), x in values.items() if quantity == "unit_share"}
    error = [row("error_correlation", e, 1 - shares.get(e, 0.0)) for e in range(count)]
    return Factors.of(error, [row("unit_correlation", e, shares[e]) for e in sorted(shares)])
