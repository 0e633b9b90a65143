"""Latent values to their quantiles in a model of independent rows, and back."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from spsel.algebra import small
from spsel.gaussian.draws import positive_normal
from spsel.gaussian.moments import normal_cdf
from spsel.model.factors import Factors
from spsel.model.problem import Side

_RANGE = (-6.0, 25.0)  # of a standardised value; beyond it, a quantile loses its digits
T = TypeVar("T")


class _Column(NamedTuple):
    """The variable that each row takes next. Among regimes, that differs from row to row."""

    mean: Array
    scale: Array
    sign: Array | None  # as in `Side`
    response: Array | None
    free: Array | None  # the rows where a continuous variable is not seen


# From a place in the walk, its variable, and the residual's mean and s.d., to that residual.
Rule = Callable[[int, _Column, Array, Array], Array]


class RowModel(NamedTuple):
    """Each (v - mean) / scale has the covariance of ε. A density is NaN outside `_RANGE`."""

    sides: Sequence[Side]
    means: Sequence[Array]
    scales: Sequence[Array]
    factors: Factors
    weight: Array | None  # (rows,) the precision of the own noise, over its average

    def levels(self, latent: Sequence[Array]) -> tuple[list[Array], Array]:
        """Quantiles where a sign is seen, else standard normals; and the values' log density."""
        values, terms = [latent[0], *self._seen_first(latent[1:])], list[Array]()
        found = [jnp.zeros(())] * len(values)

        def rule(place: int, own: _Column, centre: Array, sd: Array) -> Array:
            residual = (values[place] - own.mean) / own.scale
            found[place] = z = (residual - centre) / sd
            if own.sign is not None:
                level = normal_cdf(-own.sign * z) / normal_cdf(_bound(own, centre, sd))
                found[place] = jnp.where(own.sign == 0, z, level)
            terms.append(_log_density(own, centre, sd, z))
            return residual

        self._walk(rule)
        return found, small.total(terms)

    def values(self, levels: Sequence[Array]) -> tuple[list[Array], Array]:
        """The inverse of `levels`."""
        found, terms = [jnp.zeros(())] * len(levels), list[Array]()

        def rule(place: int, own: _Column, centre: Array, sd: Array) -> Array:
            z = levels[place]
            value = own.mean + own.scale * (centre + sd * z)
            if own.sign is not None:
                bound, unseen = _bound(own, centre, sd), own.sign == 0
                height = own.sign * positive_normal(bound, jnp.where(unseen, 0.5, z))
                value = jnp.where(unseen, value, own.scale * sd * height)
                z = jnp.where(unseen, z, height - own.sign * bound)
            elif own.response is not None and own.free is not None:
                value = jnp.where(own.free, value, own.response)
            found[place] = value = lax.optimization_barrier(value)
            terms.append(_log_density(own, centre, sd, z))
            return (value - own.mean) / own.scale

        if (response := self._columns()[1].response) is not None:
            found[1] = response
        self._walk(rule)
        return [found[0], *self._seen_first(found[1:])], small.total(terms)

    def _seen_first(self, pair: Sequence[T]) -> Sequence[T]:
        """Swap the regimes in the rows where the second is seen. That is its own inverse."""
        if len(pair) < 2:
            return pair
        swap = partial(jnp.where, jnp.asarray(self.sides[1].missing))
        return [jax.tree.map(swap, pair[1 - j], pair[j]) for j in (0, 1)]

    def _columns(self) -> list[_Column]:
        first, *rest = (
            _Column(mean, scale, side.sign, side.response, side.missing)
            for side, mean, scale in zip(self.sides, self.means, self.scales, strict=True)
        )
        if not rest[1:]:
            return [first, *rest]
        seen, unseen = self._seen_first(rest)
        return [first, seen._replace(free=None), _Column(*unseen[:2], None, None, None)]

    def _walk(self, rule: Rule) -> None:
        """Selection given what is seen of the outcome, then that outcome, then the other regime."""
        (first, seen, *unseen), (sd, slopes, own, _) = self._columns(), self.factors
        spread, noise = 1.0 if self.weight is None else 1 / self.weight, small.gram(own)
        slopes = tuple(self._seen_first(slopes))
        variances = self._seen_first([spread * row[j] for j, row in enumerate(noise)])
        total = (slopes[0] * sd) ** 2 + variances[0]
        if seen.sign is None:
            residual, known = (jnp.asarray(seen.response) - seen.mean) / seen.scale, jnp.ones(())
        else:  # its moments given its sign stand in for it (Mendell and Elston 1974)
            z = jnp.maximum(_bound(seen, jnp.zeros(()), jnp.sqrt(total)), -_RANGE[1])
            ratio = jnp.exp(-(z**2) / 2) / (normal_cdf(z) * (2 * jnp.pi) ** 0.5)
            residual, known = seen.sign * ratio * jnp.sqrt(total), ratio * (ratio + z)
        pull = slopes[0] * sd**2 / total * (1 if seen.free is None else ~seen.free)
        chosen = rule(0, first, pull * residual, jnp.sqrt(sd**2 - pull**2 * total * known))
        if seen.sign is not None or seen.free is not None:
            residual = rule(1, seen, slopes[0] * chosen, jnp.sqrt(variances[0]))
        for other in unseen:
            slope = spread * noise[1][0] / variances[0]
            centre = slopes[1] * chosen + slope * (residual - slopes[0] * chosen)
            rule(2, other, centre, jnp.sqrt(variances[1] - slope**2 * variances[0]))


def _bound(own: _Column, centre: Array, sd: Array) -> Array:
    return jnp.asarray(own.sign) * (own.mean / own.scale + centre) / sd


def _log_density(own: _Column, centre: Array, sd: Array, z: Array) -> Array:
    """Less the log of the scale, which no move changes."""
    if own.sign is None:
        terms = -(z**2) / 2 - jnp.log(sd)
        return (terms if own.free is None else jnp.where(own.free, terms, 0.0)).sum()
    mass = jnp.where(own.sign == 0, 1.0, normal_cdf(_bound(own, centre, sd)))
    inside = (own.sign * z > _RANGE[0]) & (own.sign * z < _RANGE[1])
    return jnp.where(inside, -(z**2) / 2 - jnp.log(sd * mass), jnp.nan).sum()
