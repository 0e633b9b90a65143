"""A map from latent values to their quantiles in a model of independent rows, and back.

The Gibbs block `Ridge` holds the quantiles while it moves the parameters, so that the latent values
v move along. Within a row the map takes one variable after another, each given those before it:
selection, the outcome that is seen, and then the regimes that are not. A "regime" is one of several
outcome equations, of which selection lets each row show one. That order is the "walk". A variable's
"residual" is (v - mean) / scale, and its "level" is its quantile where it has bounds, and else a
standard normal.

The data confine a bounded value to 0 < sign × (v - edge) < width, as its `Limits` say. The "near"
end of that interval is the edge, and the "far" end lies a width away. A free row has the sign 0.
So has a row that "stays", which is held at its present value.

The "factors" are the Cholesky factors of the covariance of the errors ε: ``sd`` is that of
selection's ε, and each outcome's ε is one of the ``slopes`` times selection's, plus its "own
noise", whose covariance has the factor ``own``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from spsel.algebra import small
from spsel.bayes.factors import Factors
from spsel.families.base import Limits
from spsel.families.normal.draws import positive_normal
from spsel.families.normal.moments import log_density, normal_cdf

_RANGE = (-6.0, 25.0)  # of a standardised value; beyond it, a quantile loses its digits
T = TypeVar("T")


class _Column(NamedTuple):
    """The variable that each row takes next. Among regimes, that differs from row to row.

    In the methods, ``centre`` and ``sd`` are the mean and the s.d. of its residual.
    """

    mean: Array
    scale: Array
    limits: Limits

    def ends(self, centre: Array, sd: Array) -> tuple[Array, Array | None]:
        """Return how many s.d. the mean lies past the near end and the far end, towards ``sign``.

        The second is None if no row has a far end.
        """
        limits = self.limits
        near = limits.sign * ((self.mean - limits.edge) / self.scale + centre) / sd  # type: ignore[operator]
        return near, None if limits.width is None else near - limits.width / (self.scale * sd)

    def masses(self, centre: Array, sd: Array) -> tuple[Array, Array | float]:
        """Return the probabilities of lying past the near end and the far end, towards ``sign``.

        The first includes the interval, whose probability is thus the first less the second.
        """
        near, far = self.ends(centre, sd)
        return normal_cdf(near), 0.0 if far is None else normal_cdf(far)

    def log_density(self, centre: Array, sd: Array, z: Array) -> Array:
        """Return the truncated normal's log density at the standardised residuals z, summed.

        It leaves out the rows that stay, and the log of the scale, which no move changes.
        """
        sign = self.limits.sign
        stays = self.limits.stays
        terms = -(z**2) / 2 - jnp.log(sd)
        if sign is not None:
            near, far = self.masses(centre, sd)
            inside = (sign * z > _RANGE[0]) & (sign * z < _RANGE[1])
            log_mass = jnp.log(jnp.where(sign == 0, 1, near - far))
            terms = jnp.where(inside, terms - log_mass, jnp.nan)
        return (terms if stays is None else jnp.where(stays, 0.0, terms)).sum()


# A step of `RowModel._walk`. It takes a place in the walk, the variable there, and its residual's
# conditional mean and s.d., and returns that residual.
Rule = Callable[[int, _Column, Array, Array], Array]


class RowModel(NamedTuple):
    """A model of independent rows, in which the residuals have the covariance of the errors ε.

    The first three fields have an entry for each equation, with selection first: the bounds on its
    v, and the mean and the scale of v. A density is NaN outside `_RANGE`.
    """

    limits: Sequence[Limits]
    means: Sequence[Array]
    scales: Sequence[Array]
    factors: Factors
    weight: Array | None  # (rows,) the precision of the outcomes' own noise, over its average

    def levels(self, latent: Sequence[Array]) -> tuple[list[Array], Array]:
        """Return the levels of the ``latent`` values, in the walk's order, and their log density.

        The density is that of the values under this model.
        """
        values = [latent[0], *self._seen_first(latent[1:])]
        terms: list[Array] = []
        levels = [jnp.zeros(())] * len(values)

        def rule(place: int, column: _Column, centre: Array, sd: Array) -> Array:
            """Record the level and the log density of the given value, and return its residual."""
            residual = (values[place] - column.mean) / column.scale
            z = (residual - centre) / sd
            sign = column.limits.sign
            if sign is None:
                levels[place] = z
            else:
                near, far = column.masses(centre, sd)
                quantile = (normal_cdf(-sign * z) - far) / (near - far)
                levels[place] = jnp.where(sign == 0, z, quantile)
            terms.append(column.log_density(centre, sd, z))
            return residual

        self._walk(rule)
        return levels, small.total(terms)

    def values(self, levels: Sequence[Array]) -> tuple[list[Array], Array]:
        """Return each equation's latent values at these levels, and their log density.

        This is the inverse of `levels`.
        """
        values = [jnp.zeros(())] * len(levels)
        terms: list[Array] = []

        def rule(place: int, column: _Column, centre: Array, sd: Array) -> Array:
            """Record the value at the given level and its log density, and return its residual."""
            z = levels[place]
            _, current, stays, sign, edge, width = column.limits
            value = column.mean + column.scale * (centre + sd * z)

            if sign is not None:
                # In a bounded row the level is a quantile, which gives a height over the edge.
                near_end = column.ends(centre, sd)[0]
                quantile = jnp.where(sign == 0, 0.5, z)
                if width is not None:
                    near, far = column.masses(centre, sd)
                    quantile += (1 - quantile) * far / near
                height = positive_normal(near_end, quantile)
                if width is not None:
                    height = jnp.minimum(height, width / (column.scale * sd))
                assert edge is not None
                value = jnp.where(sign == 0, value, edge + sign * column.scale * sd * height)
                z = jnp.where(sign == 0, z, sign * (height - near_end))

            if stays is not None:
                value = jnp.where(stays, current, value)
            value = lax.optimization_barrier(value)
            values[place] = value
            terms.append(column.log_density(centre, sd, z))
            return (value - column.mean) / column.scale

        self._walk(rule)
        return [values[0], *self._seen_first(values[1:])], small.total(terms)

    def _seen_first(self, regimes: Sequence[T]) -> list[T]:
        """Swap, in each row, the first regime's entry with that of the regime that is seen.

        The swap is its own inverse.
        """
        swapped = list(regimes)
        for j, limits in enumerate(self.limits[2:], 1):

            def pick(if_seen: T, otherwise: T, seen: Array | None = limits.seen) -> T:
                """Take ``if_seen`` in the rows that show regime j, and else ``otherwise``."""
                return jax.tree.map(
                    lambda a, b: jnp.where(jnp.asarray(seen), a, b), if_seen, otherwise
                )

            swapped[0], swapped[j] = pick(swapped[j], swapped[0]), pick(swapped[0], swapped[j])
        return swapped

    def _walk(self, rule: Rule) -> None:
        """Call ``rule`` on each variable in turn, with its normal given those before it.

        Selection comes first, given what is seen of the outcome. Then comes that outcome, and then
        the other regimes.
        """
        selection, *outcomes = map(_Column, self.means, self.scales, self.limits)
        seen, *unseen = self._seen_first(outcomes)

        # Each outcome's error is a slope times selection's plus its own noise, the seen one first.
        sd = self.factors.sd
        inflation = 1.0 if self.weight is None else 1 / self.weight
        own_cov = self._seen_first([self._seen_first(row) for row in small.gram(self.factors.own)])
        root = small.cholesky([[inflation * entry for entry in row] for row in own_cov])
        slopes = tuple(self._seen_first(self.factors.slopes))

        # The regression of selection's residual on the seen outcome's, in the rows that have one.
        outcome_variance = (slopes[0] * sd) ** 2 + root[0][0] ** 2
        outcome_residual, known_share = _stand_in(seen, jnp.sqrt(outcome_variance))
        has_outcome = 1 if seen.limits.seen is None else seen.limits.seen
        pull = slopes[0] * sd**2 / outcome_variance * has_outcome
        selection_mean = pull * outcome_residual
        selection_sd = jnp.sqrt(sd**2 - pull**2 * outcome_variance * known_share)
        selection_residual = rule(0, selection, selection_mean, selection_sd)

        free = [column._replace(limits=Limits(None, column.mean, None, None)) for column in unseen]
        noise: list[Array] = []
        for place, (column, slope, row) in enumerate(zip([seen, *free], slopes, root, strict=True)):
            centre = slope * selection_residual + small.dot(row, noise)
            residual = rule(1 + place, column, centre, row[-1])
            noise.append((residual - centre) / row[-1])


def _stand_in(seen: _Column, sd: Array) -> tuple[Array, Array]:
    """Return the seen outcome's residual, and the share of its variance that the data remove.

    ``sd`` is that residual's s.d. before the data. Where the outcome is only bounded, the moments
    of its truncated normal stand in for it (Mendell and Elston 1974).
    """
    limits = seen.limits
    exact = (limits.value - seen.mean) / seen.scale
    if limits.sign is None:
        return exact, jnp.ones(())

    # φ(x), Φ(x) and x φ(x) at the near end, less their values at any far end.
    near, far = seen.ends(jnp.zeros(()), sd)
    near = jnp.maximum(near, -_RANGE[1])
    height = jnp.exp(log_density(near))
    mass = normal_cdf(near)
    moment = near * height
    if far is not None:
        far = jnp.clip(far, -30, near - 1e-3)
        far_height = jnp.exp(log_density(far))
        height = height - far_height
        moment = moment - far * far_height
        mass = jnp.maximum(mass - normal_cdf(far), 1e-9 * mass)

    residual = limits.sign * sd * height / mass
    known_share = jnp.clip((height / mass) ** 2 + moment / mass, 0, 1)
    if limits.stays is None:
        return residual, known_share
    return jnp.where(limits.stays, exact, residual), jnp.where(limits.stays, 1.0, known_share)
