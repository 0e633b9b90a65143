"""The distribution of the errors, given the weights and the persistence in a `Noise`.

Quasi-differences u of ε are independent from row to row. Selection's part of u has one variance,
and the outcomes' own noise has the weight w in a row.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spsel.algebra import small
from spsel.algebra.small import Matrix, Vector
from spsel.bayes.factors import Factors
from spsel.bayes.noise import Noise, Structure
from spsel.bayes.panel import Panel, gaussian

_BINS = (3, 6)


class _UnitMeans(NamedTuple):
    """What each unit, or each bin of them, says of its effects."""

    products: Array  # of each equation's weighted mean, and of selection's plain mean less that
    shares: Array  # (2, units) of Σ_ε in a mean's covariance: of selection's part, and of the rest
    size: Array

    def log_likelihood(self, factors: Factors) -> Array:
        (error, unit), shares, m = factors.covariances(), self.shares, self.products
        shared = small.gram([row[:1] for row in factors.error])
        cov = small.plus(small.plus(unit, shares[1], error), shares[0] - shares[1], shared)
        # The best estimate of μ weights the own noise, but not the part that is selection's.
        slopes = list(enumerate((jnp.ones(()), *factors.slopes)))
        squares = [
            [m[i, j] + a * m[-1, j] + b * (m[i, -1] + a * m[-1, -1]) for j, b in slopes]
            for i, a in slopes
        ]
        return gaussian(squares, cov, self.size).sum()

    def binned(self) -> "_UnitMeans":
        place = jnp.zeros(())
        for logs, count in zip(jnp.log(self.shares), _BINS, strict=True):
            place = count * place + jnp.floor(count * (logs - logs.min()) / (jnp.ptp(logs) + 1e-9))
        member = (place[:, None] == np.arange(np.prod(_BINS))[None]).astype(float)
        size = member.sum(0)
        shares = (self.shares @ member + (size == 0)[None]) / jnp.maximum(size, 1)[None]
        return _UnitMeans(self.products @ member, shares, size)


class Law:
    """The distribution of ξ at given values of the noise's parameters."""

    def __init__(self, panel: Panel, structure: Structure, noise: Noise) -> None:
        self.panel, self.serial = panel, structure.serial
        self.weight = structure.weight(noise)
        if self.serial is not None and noise.phi is not None:
            kept = jnp.append(0.0, noise.phi ** self.serial.gaps[1:].astype(float))
            self.gains = lax.rsqrt(1 - kept**2)
            self.kept, self.gain = kept[self.serial.gap], self.gains[self.serial.gap]
        self.ideal = self.weight is None and self.serial is None

    def weighted(self, x: Array) -> Array:
        return x if self.weight is None else x * jnp.broadcast_to(self.weight, x.shape)

    def _along(self, x: Array, step: int) -> Array:
        """Each row's previous value for a step of 1, and its following one for -1."""
        assert self.serial is not None
        if (index := self.serial.previous if step > 0 else self.serial.following) is not None:
            return jnp.take(x, index, axis=-1, mode="clip")
        return jnp.roll(x.reshape(*x.shape[:-1], self.panel.n_units, -1), step, -1).reshape(x.shape)

    def difference(self, x: Array) -> Array:
        """From ε to u, along the last axis."""
        if self.serial is None:
            return x
        kept, gain = (jnp.broadcast_to(part, x.shape) for part in (self.kept, self.gain))
        return gain * (x - kept * self._along(x, 1))

    def unit_sums(self, u: Array) -> tuple[Array, Array]:
        """The sums by unit of u times what μ adds to it: plain, and weighted."""
        if self.serial is not None:
            u = u * jnp.broadcast_to(self.gain * (1 - self.kept), u.shape)
        plain = self.panel.reduce(u)
        return plain, plain if self.weight is None else self.panel.reduce(self.weighted(u))

    def _counts(self, rows: int) -> tuple[Array, Array]:
        """How many independent rows a unit is worth to its effect on selection, and on the rest."""
        if self.ideal:
            return self.panel.seen, self.panel.seen
        return self.unit_sums(self.difference(jnp.ones(rows)))

    def likelihood(self, xi: Array, binned: bool = False) -> Callable[[Factors], Array]:
        """The log density of ξ, (equations, rows), with the unit effects integrated out.

        If ``binned``, units of similar weight are taken as alike: a quick stand-in for a search.
        """
        panel, outcomes = self.panel, len(xi) - 1
        if self.ideal:
            squares = panel.products(xi, xi)
            return lambda factors: panel.log_likelihood(squares, factors)
        u, units = self.difference(xi), None
        first, squares = u[0] @ u[0], self.weighted(u) @ u.T
        constant = 0.0 if self.weight is None else outcomes * jnp.log(self.weight).sum() / 2
        if self.serial is not None:
            constant += len(xi) * jnp.log(self.gains)[self.serial.gap].sum()
        if panel.n_units:
            plain, weighted = self.unit_sums(u)
            shares = 1 / jnp.stack(self._counts(xi.shape[1]))
            mean, means = plain[0] * shares[0], weighted * shares[1:]
            first, squares = first - mean @ plain[0], squares - means @ weighted.T
            constant += jnp.log(shares[0] * shares[1] ** outcomes).sum() / 2
            means = jnp.vstack([means, mean - means[0]])
            units = _UnitMeans(means[:, None] * means[None], shares, jnp.ones(panel.n_units))
            units = units.binned() if binned else units

        def density(factors: Factors) -> Array:
            error = factors.covariances()[0]
            unweighted = (first - squares[0, 0]) / error[0][0] / 2
            value = constant + gaussian(squares, error, panel.size[0]) - unweighted
            return value if units is None else value + units.log_likelihood(factors)

        return density

    def given_effects(self, errors: Vector, factors: Factors) -> Array:
        """The log density of ε, less the terms that are free of the factors."""
        own, first, size = (
            self.own_noise(errors, factors),
            self.difference(errors[0]),
            len(errors[0]),
        )
        squares = [[self.weighted(a) @ b for b in own] for a in own]
        selection = -size * jnp.log(factors.sd) - first @ first / factors.sd**2 / 2
        if not own:
            return selection
        return selection + gaussian(squares, small.gram(factors.own), jnp.asarray(size))

    def precisions(self, factors: Factors) -> tuple[Matrix, Matrix]:
        """Σ_ε⁻¹ in two parts: selection's, and the own noise's, which has the weights."""
        whole = small.inverse(factors.covariances()[0])
        first = small.gram([[1 / factors.sd], *[()] * len(factors.slopes)])
        return first, small.plus(whole, -1.0, first)

    def effects_cov(self, factors: Factors, rows: int) -> Matrix:
        """Of each unit's μ, given ξ."""
        (first, rest), counts = self.precisions(factors), self._counts(rows)
        prior = small.inverse(factors.covariances()[1])
        return small.inverse(small.plus(small.plus(prior, counts[0], first), counts[1], rest))

    def effects(self, xi: Vector, factors: Factors) -> tuple[Vector, Matrix]:
        """The mean of each unit's μ given ξ, and the Cholesky factor of its covariance."""
        (first, rest), cov = self.precisions(factors), self.effects_cov(factors, len(xi[0]))
        plain, weighted = zip(*(self.unit_sums(self.difference(x)) for x in xi), strict=True)
        pull = [
            small.dot(a, plain) + small.dot(b, weighted) for a, b in zip(first, rest, strict=True)
        ]
        return small.times(cov, pull), small.cholesky(cov)

    def given_rest(self, errors: Vector, factors: Factors, e: int) -> tuple[Array, Array]:
        """One equation's ε less its mean given the others and the other periods; its variance."""
        if self.ideal:
            return small.given_others(factors.covariances()[0], errors, e)
        (first, rest), u = self.precisions(factors), [self.difference(x) for x in errors]
        pull = small.dot(first[e], u) + self.weighted(small.dot(rest[e], u))
        precision = first[e][e] + self.weighted(jnp.full_like(pull, rest[e][e]))
        if self.serial is not None:
            pull, precision = self.gain * pull, self.gain**2 * precision
            pull -= self._along(self.kept * pull, -1)
            precision += self._along(self.kept**2 * precision, -1)
        return pull / precision, 1 / precision

    def whitened(self, errors: Vector, factors: Factors) -> Array:
        """ε as independent standard normals."""
        own = jnp.stack([errors[0], *small.forward(factors.own, self.own_noise(errors, factors))])
        own = own if self.weight is None else own * jnp.sqrt(self.weight)
        return own.at[0].set(self.difference(errors[0]) / factors.sd)

    def own_noise(self, errors: Vector, factors: Factors) -> list[Array]:
        """Each outcome's u less its regression on selection's."""
        first, *rest = (self.difference(x) for x in errors)
        return [u - slope * first for u, slope in zip(rest, factors.slopes, strict=True)]
