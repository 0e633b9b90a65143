"""The density of the errors as a function of one row's ξ, for all rows at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spsel.algebra import small
from spsel.algebra.small import Matrix, Vector
from spsel.bayes.discrepancy import Completion
from spsel.bayes.errors import Law
from spsel.bayes.posterior import Posterior


class Quadratic(NamedTuple):
    """The log density ``level - slope′ x - x′ precision x / 2`` of a step x. Leaves are (rows,)."""

    level: Array
    slope: Vector
    precision: Matrix

    def plus(self, other: "Quadratic") -> "Quadratic":
        slope = [a + b for a, b in zip(self.slope, other.slope, strict=True)]
        precision = small.plus(self.precision, 1.0, other.precision)
        return Quadratic(self.level + other.level, slope, precision)

    def shifted(self, step: Vector) -> "Quadratic":
        """About the point that lies this step away."""
        pull = small.times(self.precision, step)
        level = self.level - small.dot(self.slope, step) - small.dot(pull, step) / 2
        slope = [a + b for a, b in zip(self.slope, pull, strict=True)]
        return Quadratic(level, slope, self.precision)

    def integrated(self, start: Vector) -> tuple[Array, Vector, Matrix]:
        """The log of its integral, less a constant; the mean and covariance of ``start + x``."""
        cov = small.inverse(self.precision)
        back = small.times(cov, self.slope)
        gained = small.dot(back, self.slope) - jnp.log(small.determinant(self.precision))
        return self.level + gained / 2, [a - b for a, b in zip(start, back, strict=True)], cov


class RowLaw:
    """`Law.likelihood` about one draw, with the unit effects integrated out.

    With u = D ξ the quasi-differences, the precision of ε is D′ (first + w rest) D.
    """

    def __init__(self, posterior: Posterior, draw: Completion) -> None:
        self._law = law = Law(posterior.panel, posterior.structure, draw.noise)
        self._factors, (self._first, self._rest) = draw.factors, law.precisions(draw.factors)
        ones = jnp.ones(posterior.n_rows)
        self._weight, self._u = law.weighted(ones), list(law.difference(draw.xi))
        self._gain: Array = ones if law.serial is None else law.gain
        self._kept: Array | float = 0.0 if law.serial is None else law.kept
        self._lasting = law.difference(ones)  # what a unit effect of 1 adds to u

    def squares(self) -> Array:
        """Of each row's standardised own noise, with the unit effects left in."""
        return self._weight * small.dot(self._u, small.times(self._rest, self._u))

    def own(self, factor: Array | float = 1.0) -> Quadratic:
        """Of each row's ξ, if that row's weight alone were multiplied by ``factor``."""
        first, rest, u, gain, weight = self._first, self._rest, self._u, self._gain, self._weight
        added, own_noise = weight * (factor - 1), small.times(rest, u)
        level = ((len(u) - 1) * jnp.log(factor) - added * small.dot(u, own_noise)) / 2
        slope = [
            self._back(plain + weight * noise) + added * gain * noise
            for plain, noise in zip(small.times(first, u), own_noise, strict=True)
        ]
        precision = self._mixed(self._diagonal(1.0), self._diagonal(weight) + added * gain**2)
        found = Quadratic(level, slope, precision)
        return found.plus(self._effects(added)) if self._law.panel.n_units else found

    def _effects(self, added: Array) -> Quadratic:
        """What integrating out the effects of each row's unit adds."""
        law, lasting = self._law, self._lasting

        def sums(u: Array) -> tuple[Array, Array]:
            plain, weighted = (law.panel.repeat(x, len(u)) for x in law.unit_sums(u))
            return plain, weighted + added * lasting * u

        prior = small.inverse(self._factors.covariances()[1])
        precision = small.plus(prior, 1.0, self._mixed(*sums(lasting)))
        plain, weighted = zip(*map(sums, self._u), strict=True)
        pairs = zip(self._first, self._rest, strict=True)
        pull = [small.dot(a, plain) + small.dot(b, weighted) for a, b in pairs]
        zero = jnp.zeros(())
        level, mean, cov = Quadratic(zero, pull, precision).integrated([zero] * len(pull))
        own = self._back(self._weight * lasting) + added * self._gain * lasting
        cross = self._mixed(self._back(lasting), own)  # between the row's ξ and the effects
        explained = [small.times(cross, small.times(cov, row)) for row in cross]
        return Quadratic(level, small.times(cross, mean), [[-x for x in row] for row in explained])

    def _mixed(self, plain: Array, weighted: Array) -> Matrix:
        first = [[plain * entry for entry in row] for row in self._first]
        return small.plus(first, weighted, self._rest)

    def _back(self, x: Array) -> Array:
        """D′ x."""
        return jax.linear_transpose(self._law.difference, x)(x)[0]

    def _diagonal(self, weight: Array | float) -> Array:
        """Of D′ diag(weight) D, where D has the gain on its diagonal and one entry beside it."""
        gain, kept = self._gain, self._kept
        return weight * gain**2 * (1 + kept) - self._back(weight * kept * gain)
