"""The density of the errors as a function of one row's ξ, for all rows at once.

Leave-one-out needs it. A row's ξ has an entry for each equation, and is a unit effect μ plus the
row's own ε. The terms are those of `spsel.bayes.errors`: u = D ξ are the quasi-differences, which
take out serial correlation, the *own noise* is the part of ε that selection's does not explain, and
w is that noise's weight in a row, which is its precision over the average one. A row's u is
``gain`` times its ξ less ``kept`` times the ξ of its unit's previous row. Without serial
correlation ``gain`` is 1 and ``kept`` is 0.

The *factors* are the Cholesky factors of the errors' and the effects' covariances. `Law` is the
joint distribution of all rows' ξ, and `Law.likelihood` is its log density. A `Posterior` holds the
model and its data. A `Completion` is one draw of the parameters and the latent values, with the ξ
that they imply.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spsel.algebra import small
from spsel.algebra.small import Matrix, Vector
from spsel.bayes.discrepancy import Completion
from spsel.bayes.errors import Law
from spsel.bayes.noise import noise_sds
from spsel.bayes.posterior import Posterior


class Quadratic(NamedTuple):
    """The log density ``level - slope′ x - x′ precision x / 2`` of a step x, in every row.

    x has an entry for each equation, and each entry of the three fields is an array, (rows,).
    """

    level: Array
    slope: Vector
    precision: Matrix

    def plus(self, other: "Quadratic") -> "Quadratic":
        """Return the sum of the two log densities."""
        slope = [a + b for a, b in zip(self.slope, other.slope, strict=True)]
        precision = small.plus(self.precision, 1.0, other.precision)
        return Quadratic(self.level + other.level, slope, precision)

    def shifted(self, step: Vector) -> "Quadratic":
        """Return the same function, written about the point that lies this step away."""
        pull = small.times(self.precision, step)
        level = self.level - small.dot(self.slope, step) - small.dot(pull, step) / 2
        slope = [a + b for a, b in zip(self.slope, pull, strict=True)]
        return Quadratic(level, slope, self.precision)

    def integrated(self, start: Vector) -> tuple[Array, Vector, Matrix]:
        """Integrate the density over x.

        Returns the log of the integral less a constant, and the mean and the covariance of
        ``start + x``.
        """
        cov = small.inverse(self.precision)
        from_mode = small.times(cov, self.slope)  # how far the start lies from the mode
        gained = small.dot(from_mode, self.slope) - jnp.log(small.determinant(self.precision))
        log_integral = self.level + gained / 2
        mean = [a - b for a, b in zip(start, from_mode, strict=True)]
        return log_integral, mean, cov


class RowLaw:
    """`Law.likelihood` about one draw, as a quadratic in each row's ξ with the other rows held.

    The unit effects are integrated out. The inverse of ε's covariance across equations, Σ_ε⁻¹, is
    the sum of selection's part and the own noise's. The precision of all rows' ε is D′ (selection's
    + w the own noise's) D.
    """

    def __init__(self, posterior: Posterior, draw: Completion) -> None:
        law = Law(posterior.panel, posterior.structure, draw.noise)
        self._law = law
        self._factors = draw.factors
        self._of_selection, self._of_noise = law.precisions(draw.factors)
        ones = jnp.ones(posterior.n_rows)
        self._weight = law.weighted(ones)
        self._u = law.less_mean(list(law.difference(draw.xi)), draw.factors)
        self._gain: Array = ones if law.serial is None else law.gain
        self._kept: Array | float = 0.0 if law.serial is None else law.kept
        self._lasting = law.difference(ones)  # what a unit effect of 1 adds to u

    def squares(self) -> Array:
        """Return the square of each row's standardised own noise, with the unit effects left in."""
        return self._weight * small.dot(self._u, small.times(self._of_noise, self._u))

    def own(self, factor: Array | float = 1.0, added_offset: Array | None = None) -> Quadratic:
        """Return the log density of a step in each row's own ξ.

        For each row, it is as if that row's weight alone were multiplied by ``factor``, and its
        own noise's mean alone grew by ``added_offset`` times the noise's average s.d.
        """
        u = self._u
        gain = self._gain
        weight = self._weight
        added_weight = weight * (factor - 1)
        noise_pull = small.times(self._of_noise, u)
        level = ((len(u) - 1) * jnp.log(factor) - added_weight * small.dot(u, noise_pull)) / 2

        selection_pull = small.times(self._of_selection, u)
        slope = [
            self._back(selection + weight * noise) + added_weight * gain * noise
            for selection, noise in zip(selection_pull, noise_pull, strict=True)
        ]
        plain = self._diagonal(1.0)
        weighted = self._diagonal(weight) + added_weight * gain**2

        # What the change in the mean takes from the row's pull, which is its precision times u.
        lost_pull = None
        if added_offset is not None:
            added = [0 * added_offset, *(sd * added_offset for sd in noise_sds(self._factors))]
            lost_pull = [weight * factor * pull for pull in small.times(self._of_noise, added)]
            level += small.dot(lost_pull, u) - small.dot(lost_pull, added) / 2
            slope = [entry - gain * lost for entry, lost in zip(slope, lost_pull, strict=True)]

        quadratic = Quadratic(level, slope, self._mixed(plain, weighted))
        if self._law.panel.n_units:
            return quadratic.plus(self._effects(added_weight, lost_pull))
        return quadratic

    def _effects(self, added_weight: Array, lost_pull: Vector | None) -> Quadratic:
        """Return what integrating out the effects of each row's unit adds to that row's quadratic.

        For each row, it is as if that row alone had its ``added_weight``, and its precision
        times u fell by ``lost_pull``.
        """
        law = self._law
        lasting = self._lasting

        def sums(u: Array) -> tuple[Array, Array]:
            """Return the sum of u times ``lasting`` over each row's unit: plain, and weighted by w.

            Both are (rows,), and the second includes that row's added weight. ``lasting`` is what a
            unit effect of 1 adds to u.
            """
            plain, weighted = (law.panel.repeat(by_unit, len(u)) for by_unit in law.unit_sums(u))
            return plain, weighted + added_weight * lasting * u

        # The log density of minus the effects, integrated over them.
        prior = small.inverse(self._factors.covariances()[1])
        precision = small.plus(prior, 1.0, self._mixed(*sums(lasting)))
        plain, weighted = zip(*map(sums, self._u), strict=True)
        pull = [
            small.dot(selection_row, plain) + small.dot(noise_row, weighted)
            for selection_row, noise_row in zip(self._of_selection, self._of_noise, strict=True)
        ]
        if lost_pull is not None:
            pull = [entry - lasting * lost for entry, lost in zip(pull, lost_pull, strict=True)]
        zero = jnp.zeros(())
        level, mean, cov = Quadratic(zero, pull, precision).integrated([zero] * len(pull))

        # The precision between the row's ξ and the effects carries that to the row.
        weighted_cross = self._back(self._weight * lasting) + added_weight * self._gain * lasting
        cross = self._mixed(self._back(lasting), weighted_cross)
        explained = [small.times(cross, small.times(cov, row)) for row in cross]
        slope = small.times(cross, mean)
        return Quadratic(level, slope, [[-entry for entry in row] for row in explained])

    def _mixed(self, plain: Array, weighted: Array) -> Matrix:
        """Return ``plain`` times selection's part of Σ_ε⁻¹, plus ``weighted`` times the noise's."""
        of_selection = [[plain * entry for entry in row] for row in self._of_selection]
        return small.plus(of_selection, weighted, self._of_noise)

    def _back(self, x: Array) -> Array:
        """Return D′ x."""
        return jax.linear_transpose(self._law.difference, x)(x)[0]

    def _diagonal(self, weight: Array | float) -> Array:
        """Return the diagonal of D′ diag(weight) D.

        Each row of D has the gain on the diagonal, and one more entry at its unit's previous row.
        """
        gain = self._gain
        kept = self._kept
        return weight * gain**2 * (1 + kept) - self._back(weight * kept * gain)
