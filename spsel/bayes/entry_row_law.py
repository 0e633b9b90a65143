"""The law of each row's errors given all the others, where some rows are entry rows.

Leave-one-out needs it. `entry_law` explains the entry rows, the *ordinary errors* and the *mix* d.
ξ is a unit effect μ plus a row's own ε, and u holds the quasi-differences D ξ of the ordinary ξ. A
unit's μ adds B μ to a row's u, for a matrix B over the equations, which is the row's *reach*.
"""

import jax.numpy as jnp
from jax import Array

from spsel.algebra import small
from spsel.algebra.small import Matrix, Vector
from spsel.bayes.discrepancy import Completion
from spsel.bayes.entry_law import EntryLaw
from spsel.bayes.posterior import Posterior
from spsel.bayes.row_law import Quadratic, RowLaw


def _transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def _product(left: Matrix, right: Matrix) -> Matrix:
    return [small.times(_transposed(right), row) for row in left]


class EntryRowLaw(RowLaw):
    """`EntryLaw.likelihood` about one draw, as a quadratic in each row's ξ with the others held."""

    def __init__(self, posterior: Posterior, draw: Completion) -> None:
        law = EntryLaw(posterior.panel, posterior.structure, draw.noise)
        ordinary = jnp.stack(law.ordinary(list(draw.xi), draw.factors))
        super().__init__(posterior, draw._replace(xi=ordinary))
        self._marks = law.marks

    def _with_mix(self, diagonal: Array, marks: Array) -> Matrix:
        """Return ``diagonal`` times the identity, plus ``marks`` times d′ in its first row."""
        assert self._factors.entry is not None
        mix = self._factors.entry.mix
        places = range(len(mix))
        return [[(e == f) * diagonal + (e == 0) * mix[f] * marks for f in places] for e in places]

    def own(self, factor: Array | float = 1.0, added_offset: Array | None = None) -> Quadratic:
        level, slope, precision = super().own(factor, added_offset)
        to_ordinary = self._with_mix(jnp.ones_like(self._marks), self._marks)
        back = _transposed(to_ordinary)
        return Quadratic(
            level, small.times(back, slope), _product(back, _product(precision, to_ordinary))
        )

    def _effects(self, added_weight: Array, lost_pull: Vector | None) -> Quadratic:
        panel = self._law.panel
        reach = self._with_mix(self._lasting, self._law.difference(self._marks))
        weighed = _product(self._mixed(jnp.ones_like(self._weight), self._weight), reach)
        added = _product(self._mixed(0 * added_weight, added_weight), reach)

        def by_unit(of_all: Array, of_own: Array) -> Array:
            """Return the sum of the first over each row's unit, plus the row's own second."""
            return panel.repeat(panel.reduce(of_all), len(of_all)) + of_own

        # The log density of minus the effects, integrated over them.
        products = (_product(_transposed(reach), part) for part in (weighed, added))
        from_rows = [list(map(by_unit, *rows)) for rows in zip(*products, strict=True)]
        precision = small.plus(small.inverse(self._factors.covariances()[1]), 1.0, from_rows)
        pulls = (small.times(_transposed(part), self._u) for part in (weighed, added))
        pull = list(map(by_unit, *pulls))
        if lost_pull is not None:
            lost = small.times(_transposed(reach), lost_pull)
            pull = [entry - part for entry, part in zip(pull, lost, strict=True)]
        zero = jnp.zeros(())
        level, mean, cov = Quadratic(zero, pull, precision).integrated([zero] * len(pull))

        # The precision between the row's ξ and the effects carries that to the row.
        cross = small.plus([list(map(self._back, row)) for row in weighed], self._gain, added)
        explained = _product(cross, _product(cov, _transposed(cross)))
        slope = small.times(cross, mean)
        return Quadratic(level, slope, [[-entry for entry in row] for row in explained])
