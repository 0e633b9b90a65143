"""The distribution of the errors where units may enter an absorbing treatment treated.

Selection's latent value in a unit's *entry row* is that of the entry equation (see `design.entry`).
Its scale is free, so it takes the unit effect μ as every other row does, and its own error differs
instead: that is a multiple of an ordinary ε, plus multiples of the row's ε in the later equations.
`Entry` holds those numbers. Undoing them gives the *ordinary errors*, which follow a plain `Law`.

That map adds d′ε to selection's ε in each entry row, for a vector d over the equations, the *mix*.
So each method here corrects the plain law's by one number for each unit. ξ is μ + ε, and u holds
the quasi-differences of ε. A *pull* is the errors' precision times the errors, which is minus the
slope of their log density. The *factors* are the Cholesky factors of the covariances.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from spsel.algebra import small
from spsel.algebra.small import Matrix, Vector
from spsel.bayes.errors import Law
from spsel.bayes.factors import Factors
from spsel.bayes.noise import NoiseStructure
from spsel.bayes.panel import Panel
from spsel.families.error_laws import Noise


def law_of(panel: Panel, structure: NoiseStructure, noise: Noise) -> Law:
    """Return the distribution of the errors in these rows, whether or not some are entry rows."""
    return (Law if panel.entry is None else EntryLaw)(panel, structure, noise)


class EntryLaw(Law):
    """The distribution of ξ in a panel that has entry rows.

    Attributes
    ----------
    plain : the law of the ordinary errors
    rows, present : (units,) each unit's entry row, and 1 if it has one or else 0
    marks : (rows,) 1 in the entry rows, and 0 in the others
    """

    def __init__(self, panel: Panel, structure: NoiseStructure, noise: Noise) -> None:
        super().__init__(panel, structure, noise)
        assert panel.entry is not None
        self.plain = Law(panel, structure, noise)
        self.rows, self.present, self.marks, self._unit = panel.entry

    def without_offset(self) -> Law:
        centred = super().without_offset()
        assert isinstance(centred, EntryLaw)
        centred.plain = self.plain.without_offset()
        return centred

    def mix(self, factors: Factors) -> list[Array]:
        """Return d, with an entry (units,) for each equation. It is 0 without an entry row."""
        assert factors.entry is not None
        return [self.present * weight for weight in factors.entry.mix]

    def ordinary(self, errors: Vector, factors: Factors) -> list[Array]:
        """Return the ordinary errors that each equation's ε stands for."""
        assert factors.entry is not None
        return [errors[0] + self.marks * small.dot(factors.entry.mix, errors), *errors[1:]]

    def _on_entry(self, by_unit: Array) -> Array:
        """Put each unit's value in its entry row, and 0 in the others. A scatter would be slow."""
        return self.marks * jnp.take(by_unit, self._unit, mode="clip")

    def log_jacobian(self, factors: Factors) -> Array:
        """Return the log Jacobian of `ordinary`."""
        assert factors.entry is not None
        return -self.present.sum() * factors.entry.log_scale

    def entry_sums(self, u: Array) -> tuple[Array, Array]:
        """Return `unit_sums`, but for an error of 1 in the entry row alone, and not in all rows."""
        if self.serial is None:
            reached = [(self.rows, jnp.ones(len(self.rows)))]
        else:  # that error also enters the u of the unit's next row
            following = self._along(jnp.arange(len(self.marks)), -1)[self.rows]
            carried = -self.kept * self.gain
            reached = [(self.rows, self.gain[self.rows]), (following, carried[following])]

        plain = []
        weighted = []
        for rows, part in reached:
            values = u[..., rows]
            plain.append(values * jnp.broadcast_to(part, values.shape))
            weight = 1.0 if self.weight is None else self.weight[rows]
            weighted.append(plain[-1] * jnp.broadcast_to(weight, values.shape))
        return small.total(plain), small.total(weighted)

    def pull(self, errors: Vector, factors: Factors) -> Array:
        """Return selection's pull in each unit's entry row, from the ordinary ``errors``."""
        of_selection, of_noise = self.precisions(factors)
        plain, weighted = zip(
            *map(self.entry_sums, self.plain.shocks(errors, factors)), strict=True
        )
        return small.dot(of_selection[0], plain) + small.dot(of_noise[0], weighted)

    def pulls_of(self, pattern: Array, factors: Factors) -> list[Array]:
        """Return what `pull` gains as each equation in turn gets errors of ``pattern``, (rows,)."""
        of_selection, of_noise = self.precisions(factors)
        plain, weighted = self.entry_sums(self.difference(pattern))
        return [a * plain + b * weighted for a, b in zip(of_selection[0], of_noise[0], strict=True)]

    def effects_precisions(self, factors: Factors) -> tuple[Matrix, Matrix]:
        """Return the precision of each unit's μ given ξ: under the plain law, and under this."""
        plain = small.inverse(self.effects_cov(factors, len(self.marks)))
        mix = self.mix(factors)
        own = self.pulls_of(self.marks, factors)[0]
        across = self.pulls_of(jnp.ones(len(self.marks)), factors)
        half = [of_effect + own * d / 2 for of_effect, d in zip(across, mix, strict=True)]
        places = range(len(mix))
        added = [[half[e] * mix[f] + mix[e] * half[f] for f in places] for e in places]
        return plain, small.plus(plain, 1.0, added)

    def _given_xi(self, xi: Vector, factors: Factors) -> list[tuple[Vector, Matrix]]:
        """Return the precision of each unit's μ times its mean, and that precision.

        The first pair is under the plain law of the ordinary ξ, and the second under this one.
        """
        ordinary = self.ordinary(xi, factors)
        plain_precision, precision = self.effects_precisions(factors)
        plain_score = small.times(plain_precision, self.plain.effects(ordinary, factors)[0])
        pull = self.pull(ordinary, factors)
        score = [b + d * pull for b, d in zip(plain_score, self.mix(factors), strict=True)]
        return [(plain_score, plain_precision), (score, precision)]

    def effects(self, xi: Vector, factors: Factors) -> tuple[Vector, Matrix]:
        score, precision = self._given_xi(xi, factors)[1]
        cov = small.inverse(precision)
        return small.times(cov, score), small.cholesky(cov)

    def likelihood(self, xi: Array, binned: bool = False) -> Callable[[Factors], Array]:
        """Return `Law.likelihood`. Here each call passes over the rows, and none is binned."""

        def log_integral(score: Vector, precision: Matrix) -> Array:
            """Return what integrating out all units' μ adds to the log density at μ = 0."""
            explained = small.dot(score, small.times(small.inverse(precision), score))
            return (explained - jnp.log(small.determinant(precision))).sum() / 2

        def density(factors: Factors) -> Array:
            """Return the log density of this ξ at these factors, less its constant."""
            ordinary = jnp.stack(self.ordinary(list(xi), factors))
            value = self.plain.likelihood(ordinary)(factors) + self.log_jacobian(factors)
            if not self.panel.n_units:
                return value
            plain, with_entry = self._given_xi(list(xi), factors)
            return value + log_integral(*with_entry) - log_integral(*plain)

        return density

    def shocks(self, errors: Vector, factors: Factors) -> list[Array]:
        return self.plain.shocks(self.ordinary(errors, factors), factors)

    def whitened(self, errors: Vector, factors: Factors) -> Array:
        return self.plain.whitened(self.ordinary(errors, factors), factors)

    def given_effects(self, errors: Vector, factors: Factors) -> Array:
        value = self.plain.given_effects(self.ordinary(errors, factors), factors)
        return value + self.log_jacobian(factors)

    def given_rest(self, errors: Vector, factors: Factors, e: int) -> tuple[Array, Array]:
        ordinary = self.ordinary(errors, factors)
        residual, variance = self.plain.given_rest(ordinary, factors, e)
        d = self.mix(factors)[e]
        own = self.pulls_of(self.marks, factors)
        pull = residual / variance + self._on_entry(d * self.pull(ordinary, factors))
        precision = 1 / variance + self._on_entry(d * (2 * own[e] + d * own[0]))
        return pull / precision, 1 / precision
