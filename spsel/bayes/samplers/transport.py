"""Latent values to their quantiles in a model of independent rows, and back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from spsel.algebra import small
from spsel.bayes.factors import Factors
from spsel.families import Observation
from spsel.families.normal.draws import positive_normal
from spsel.families.normal.moments import log_density, normal_cdf
from spsel.families.normal.windows import ENDLESS

_RANGE = (-6.0, 25.0)  # of a standardised value; beyond it, a quantile loses its digits
T = TypeVar("T")


class Limits(NamedTuple):
    """Where a row's value may go: 0 < sign (v - edge) < width."""

    seen: Array | None
    value: Array
    stays: Array | None  # the rows that are held at their value
    sign: Array | None  # 0 where it is free or stays; None if no row has a bound
    edge: Array | None = None
    width: Array | None = None  # None if no row has two bounds


def limits_of(observation: Observation, latent: Array) -> Limits:
    seen = observation.where_seen(jnp.ones(len(latent), bool), False)
    if not observation.n_bounds:
        return Limits(observation.seen, latent, seen, None)
    down, up = jnp.minimum(observation.room(latent), ENDLESS)
    stays = seen & observation.is_exact
    sign = jnp.where(seen & ~stays, jnp.where(down < ENDLESS / 2, 1.0, -1.0), 0.0)
    edge = jnp.where(sign == 0, 0.0, jnp.where(sign > 0, latent - down, latent + up))
    width = jnp.where(sign == 0, ENDLESS, down + up) if observation.n_bounds > 1 else None
    return Limits(
        observation.seen,
        latent,
        None if observation.is_exact is False else stays,
        sign,
        edge,
        width,
    )


class _Column(NamedTuple):
    """The variable that each row takes next. Among regimes, that differs from row to row."""

    mean: Array
    scale: Array
    limits: Limits

    def ends(self, centre: Array, sd: Array) -> tuple[Array, Array | None]:
        """The `Window` of its residual, given that residual's mean and s.d."""
        own = self.limits
        near = own.sign * ((self.mean - own.edge) / self.scale + centre) / sd  # type: ignore[operator]
        return near, None if own.width is None else near - own.width / (self.scale * sd)

    def masses(self, centre: Array, sd: Array) -> tuple[Array, Array | float]:
        near, far = self.ends(centre, sd)
        return normal_cdf(near), 0.0 if far is None else normal_cdf(far)

    def log_density(self, centre: Array, sd: Array, z: Array) -> Array:
        """Less the log of the scale, which no move changes."""
        sign, stays, terms = self.limits.sign, self.limits.stays, -(z**2) / 2 - jnp.log(sd)
        if sign is not None:
            near, far = self.masses(centre, sd)
            inside = (sign * z > _RANGE[0]) & (sign * z < _RANGE[1])
            terms = jnp.where(inside, terms - jnp.log(jnp.where(sign == 0, 1, near - far)), jnp.nan)
        return (terms if stays is None else jnp.where(stays, 0.0, terms)).sum()


# From a place in the walk, its variable, and the residual's mean and s.d., to that residual.
Rule = Callable[[int, _Column, Array, Array], Array]


class RowModel(NamedTuple):
    """Each (v - mean) / scale has the covariance of ε. A density is NaN outside `_RANGE`."""

    limits: Sequence[Limits]
    means: Sequence[Array]
    scales: Sequence[Array]
    factors: Factors
    weight: Array | None  # (rows,) the precision of the own noise, over its average

    def levels(self, latent: Sequence[Array]) -> tuple[list[Array], Array]:
        """Quantiles where there are bounds, else standard normals; and the values' log density."""
        values, terms = [latent[0], *self._seen_first(latent[1:])], list[Array]()
        found = [jnp.zeros(())] * len(values)

        def rule(place: int, own: _Column, centre: Array, sd: Array) -> Array:
            residual, sign = (values[place] - own.mean) / own.scale, own.limits.sign
            found[place] = z = (residual - centre) / sd
            if sign is not None:
                near, far = own.masses(centre, sd)
                found[place] = jnp.where(sign == 0, z, (normal_cdf(-sign * z) - far) / (near - far))
            terms.append(own.log_density(centre, sd, z))
            return residual

        self._walk(rule)
        return found, small.total(terms)

    def values(self, levels: Sequence[Array]) -> tuple[list[Array], Array]:
        """The inverse of `levels`."""
        found, terms = [jnp.zeros(())] * len(levels), list[Array]()

        def rule(place: int, own: _Column, centre: Array, sd: Array) -> Array:
            z, (_, kept, stays, sign, edge, width) = levels[place], own.limits
            value = own.mean + own.scale * (centre + sd * z)
            if sign is not None:
                bound, level = own.ends(centre, sd)[0], jnp.where(sign == 0, 0.5, z)
                if width is not None:
                    near, far = own.masses(centre, sd)
                    level += (1 - level) * far / near
                height = positive_normal(bound, level)
                height = height if width is None else jnp.minimum(height, width / (own.scale * sd))
                assert edge is not None
                value = jnp.where(sign == 0, value, edge + sign * own.scale * sd * height)
                z = jnp.where(sign == 0, z, sign * (height - bound))
            value = value if stays is None else jnp.where(stays, kept, value)
            found[place] = value = lax.optimization_barrier(value)
            terms.append(own.log_density(centre, sd, z))
            return (value - own.mean) / own.scale

        self._walk(rule)
        return [found[0], *self._seen_first(found[1:])], small.total(terms)

    def _seen_first(self, regimes: Sequence[T]) -> list[T]:
        """In each row, swap the first regime with the one that is seen. That is its own inverse."""
        found = list(regimes)
        for j, own in enumerate(self.limits[2:], 1):

            def pick(a: T, b: T, seen: Array | None = own.seen) -> T:
                return jax.tree.map(lambda x, y: jnp.where(jnp.asarray(seen), x, y), a, b)

            found[0], found[j] = pick(found[j], found[0]), pick(found[0], found[j])
        return found

    def _walk(self, rule: Rule) -> None:
        """Selection given what is seen of the outcome, then that outcome, then other regimes."""
        first, *outcomes = map(_Column, self.means, self.scales, self.limits)
        (seen, *unseen), (sd, slopes, own, *_) = self._seen_first(outcomes), self.factors
        spread = 1.0 if self.weight is None else 1 / self.weight
        rows = self._seen_first([self._seen_first(row) for row in small.gram(own)])
        root = small.cholesky([[spread * entry for entry in row] for row in rows])
        slopes = tuple(self._seen_first(slopes))
        total = (slopes[0] * sd) ** 2 + root[0][0] ** 2
        residual, known = _stand_in(seen, jnp.sqrt(total))
        pull = slopes[0] * sd**2 / total * (1 if seen.limits.seen is None else seen.limits.seen)
        chosen = rule(0, first, pull * residual, jnp.sqrt(sd**2 - pull**2 * total * known))
        free = [each._replace(limits=Limits(None, each.mean, None, None)) for each in unseen]
        noise: list[Array] = []
        for place, (column, slope, row) in enumerate(zip([seen, *free], slopes, root, strict=True)):
            centre = slope * chosen + small.dot(row, noise)
            noise.append((rule(1 + place, column, centre, row[-1]) - centre) / row[-1])


def _stand_in(seen: _Column, sd: Array) -> tuple[Array, Array]:
    """The outcome's residual, and the share of its variance that the data remove.

    Where it is only bounded, its moments stand in for it (Mendell and Elston 1974).
    """
    own = seen.limits
    exact = (own.value - seen.mean) / seen.scale
    if own.sign is None:
        return exact, jnp.ones(())
    near, far = seen.ends(jnp.zeros(()), sd)
    near = jnp.maximum(near, -_RANGE[1])
    height, mass = jnp.exp(log_density(near)), normal_cdf(near)
    moment = near * height
    if far is not None:
        far = jnp.clip(far, -30, near - 1e-3)
        other = jnp.exp(log_density(far))
        height, moment = height - other, moment - far * other
        mass = jnp.maximum(mass - normal_cdf(far), 1e-9 * mass)
    found = own.sign * sd * height / mass, jnp.clip((height / mass) ** 2 + moment / mass, 0, 1)
    if own.stays is None:
        return found
    return jnp.where(own.stays, exact, found[0]), jnp.where(own.stays, 1.0, found[1])
