"""The distribution of the errors, given the weights and the persistence in a `Noise`.

An equation's error ξ is a unit effect μ plus a row's own ε, and selection is the first equation.
Each later equation's ε is a multiple of selection's, plus its *own noise*.

The *quasi-differences* u of ε take out its AR(1) part, and are independent from row to row. Without
serial correlation u is ε. Selection's part of u has one variance, and the own noise has the weight
w in a row, which is its precision over the average one. Skewed noise also has a mean in each row,
which is the row's *offset* times the noise's average s.d.

The *factors* are the Cholesky factors of the errors' and the effects' covariances. Σ_ε is the
covariance of ε across the equations. Its *slopes* are the multiples above. A `Noise` holds the
current values of what sets w, and the AR(1) coefficient phi. A `NoiseStructure` says which of those
the model has, and a `Panel` says which rows share a unit effect.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spsel.algebra import small
from spsel.algebra.small import Matrix, Vector
from spsel.bayes.factors import Factors
from spsel.bayes.noise import NoiseStructure, noise_sds
from spsel.bayes.panel import Panel, gaussian
from spsel.families.error_laws import Noise

_BINS = (3, 6)  # of the units, by each of their two ``shares``


def _less_offset(products: Array, factors: Factors, count: int) -> Matrix:
    """Return the products of ``count`` series, once the own noise's mean is taken from them.

    The first series are the equations'. If ``products`` has one more, that is the offset's.
    """
    places = range(count)
    if len(products) == count:
        return [[products[i, j] for j in places] for i in places]
    sds = [jnp.zeros(()), *noise_sds(factors), jnp.zeros(())][:count]
    with_offset = [products[i, -1] - sds[i] * products[-1, -1] / 2 for i in places]
    return [
        [products[i, j] - sds[i] * with_offset[j] - sds[j] * with_offset[i] for j in places]
        for i in places
    ]


class _UnitMeans(NamedTuple):
    """The means of each unit's errors, which hold all that its rows say of its effects.

    After `binned`, each place on the last axis stands for a bin of similar units.
    """

    # (equations + 1, equations + 1, units) the products of each equation's weighted mean, and last
    # of selection's plain mean less its weighted one. An offset's weighted mean comes after those.
    products: Array
    shares: Array  # (2, units) of Σ_ε in a mean's covariance: of selection's part, and of the rest
    size: Array  # (units,) how many units each place stands for

    def log_likelihood(self, factors: Factors) -> Array:
        """Return the log density of the means, less its constant, with μ integrated out."""
        error, unit = factors.covariances()
        shares = self.shares
        m = _less_offset(self.products, factors, len(error) + 1)
        from_selection = small.gram([row[:1] for row in factors.error])  # its part of Σ_ε
        cov = small.plus(small.plus(unit, shares[1], error), shares[0] - shares[1], from_selection)

        # The best estimate of μ weights the own noise, but not the part that is selection's. So it
        # is an equation's weighted mean, plus its slope times the last of the means.
        slopes = list(enumerate((jnp.ones(()), *factors.slopes)))
        squares = [
            [m[i][j] + a * m[-1][j] + b * (m[i][-1] + a * m[-1][-1]) for j, b in slopes]
            for i, a in slopes
        ]
        return gaussian(squares, cov, self.size).sum()

    def binned(self) -> "_UnitMeans":
        """Pool the units into bins by the logs of their shares. A bin takes their mean shares."""
        bin_of_unit = jnp.zeros(())
        for logs, count in zip(jnp.log(self.shares), _BINS, strict=True):
            bin_of_unit = count * bin_of_unit
            bin_of_unit += jnp.floor(count * (logs - logs.min()) / (jnp.ptp(logs) + 1e-9))
        member = (bin_of_unit[:, None] == np.arange(np.prod(_BINS))[None]).astype(float)
        size = member.sum(0)
        # An empty bin gets shares of 1, which keeps its covariance positive definite.
        shares = (self.shares @ member + (size == 0)[None]) / jnp.maximum(size, 1)[None]
        return _UnitMeans(self.products @ member, shares, size)


class Law:
    """The distribution of ξ at given values of the noise's parameters.

    Attributes
    ----------
    weight
        (rows,) w, or None if all rows have the same.
    offset
        (rows,) or None if the noise is symmetric. Where there is one, there are weights too.
    ideal
        Whether there are neither weights nor serial correlation.
    kept, gain
        (rows,), under serial correlation only: u = gain (ε - kept times the previous ε). After a
        gap of n periods ``kept`` is phi to the power n, and in a unit's first row it is 0.
    gains
        The gain of each distinct gap.
    """

    def __init__(self, panel: Panel, structure: NoiseStructure, noise: Noise) -> None:
        self.panel = panel
        self.serial = structure.serial
        self.weight = structure.weight(noise)
        self.offset = structure.offset(noise)
        if self.serial is not None and noise.phi is not None:
            kept = jnp.append(0.0, noise.phi ** self.serial.gaps[1:].astype(float))
            self.gains = lax.rsqrt(1 - kept**2)
            self.kept = kept[self.serial.gap]
            self.gain = self.gains[self.serial.gap]
        self.ideal = self.weight is None and self.serial is None

    def without_offset(self) -> "Law":
        """Return this law with a mean of 0, under which `whitened` is linear in the errors."""
        centred = copy.copy(self)
        centred.offset = None
        return centred

    def less_mean(self, u: Vector, factors: Factors) -> list[Array]:
        """Return each equation's u less the mean of its own noise. Selection has none."""
        if self.offset is None:
            return list(u)
        later = zip(u[1:], noise_sds(factors), strict=True)
        return [u[0], *(of_equation - sd * self.offset for of_equation, sd in later)]

    def shocks(self, errors: Vector, factors: Factors) -> list[Array]:
        """Return each equation's u less its mean, from its ε."""
        return self.less_mean([self.difference(error) for error in errors], factors)

    def weighted(self, x: Array) -> Array:
        """Multiply ``x``, (..., rows), by each row's weight."""
        return x if self.weight is None else x * jnp.broadcast_to(self.weight, x.shape)

    def _along(self, x: Array, step: int) -> Array:
        """Return the value in each unit's previous row for a step of 1, or its next row for -1.

        It wraps round, so that a unit's last row precedes its first.
        """
        assert self.serial is not None
        index = self.serial.previous if step > 0 else self.serial.following
        if index is not None:
            return jnp.take(x, index, axis=-1, mode="clip")
        by_unit = x.reshape(*x.shape[:-1], self.panel.n_units, -1)
        return jnp.roll(by_unit, step, -1).reshape(x.shape)

    def difference(self, x: Array) -> Array:
        """Return the quasi-differences of ``x`` along its last axis, which turn ε into u."""
        if self.serial is None:
            return x
        kept = jnp.broadcast_to(self.kept, x.shape)
        gain = jnp.broadcast_to(self.gain, x.shape)
        return gain * (x - kept * self._along(x, 1))

    def unit_sums(self, u: Array) -> tuple[Array, Array]:
        """Return each unit's sum of u times what a μ of 1 adds to u: plain, and weighted by w.

        The last axis goes from rows to units. Without serial correlation these are the sums of u
        and of w u.
        """
        if self.serial is not None:
            u = u * jnp.broadcast_to(self.gain * (1 - self.kept), u.shape)
        plain = self.panel.reduce(u)
        weighted = plain if self.weight is None else self.panel.reduce(self.weighted(u))
        return plain, weighted

    def _counts(self, rows: int) -> tuple[Array, Array]:
        """Return how many independent rows of weight 1 each unit is worth as evidence on its μ.

        The first count is for selection's part of the errors, and the second for the own noise.
        """
        if self.ideal:
            return self.panel.seen, self.panel.seen
        return self.unit_sums(self.difference(jnp.ones(rows)))

    def likelihood(self, xi: Array, binned: bool = False) -> Callable[[Factors], Array]:
        """Return the log density of ξ, (equations, rows), as a function of the factors.

        The unit effects are integrated out, and the constant is left out. If ``binned``, units of
        similar weight are taken as alike, which gives a quick stand-in for a search.
        """
        panel = self.panel
        n_later = len(xi) - 1  # the equations that have own noise
        if self.ideal:
            squares = panel.products(xi, xi)
            return lambda factors: panel.log_likelihood(squares, factors)

        u = self.difference(xi)
        if self.offset is not None:  # its multiple depends on the factors
            u = jnp.vstack([u, self.offset])
        selection_square = u[0] @ u[0]  # without weights
        squares = self.weighted(u) @ u.T
        constant = 0.0 if self.weight is None else n_later * jnp.log(self.weight).sum() / 2
        if self.serial is not None:
            constant += len(xi) * jnp.log(self.gains)[self.serial.gap].sum()

        # With unit effects, the squares keep the variation within units. The means have the rest.
        unit_means = None
        if panel.n_units:
            plain, weighted = self.unit_sums(u)
            shares = 1 / jnp.stack(self._counts(xi.shape[1]))
            selection_mean = plain[0] * shares[0]
            means = weighted * shares[1:]
            selection_square = selection_square - selection_mean @ plain[0]
            squares = squares - means @ weighted.T
            constant += jnp.log(shares[0] * shares[1] ** n_later).sum() / 2
            means = jnp.vstack([means[: len(xi)], selection_mean - means[0], means[len(xi) :]])
            unit_means = _UnitMeans(means[:, None] * means[None], shares, jnp.ones(panel.n_units))
            unit_means = unit_means.binned() if binned else unit_means

        def density(factors: Factors) -> Array:
            """Return the log density of this ξ at these factors, less its constant."""
            error = factors.covariances()[0]
            # The squares weight selection's part too, which this undoes.
            unweighting = (selection_square - squares[0, 0]) / error[0][0] / 2
            centred = _less_offset(squares, factors, len(xi))
            value = constant + gaussian(centred, error, panel.size[0]) - unweighting
            return value if unit_means is None else value + unit_means.log_likelihood(factors)

        return density

    def given_effects(self, errors: Vector, factors: Factors) -> Array:
        """Return the log density of all equations' ε, less the terms free of the factors.

        ``errors`` holds each equation's ε, (rows,), so the unit effects are already taken out.
        """
        own_noise = self.own_noise(errors, factors)
        first = self.difference(errors[0])  # selection's u
        rows = len(errors[0])
        squares = [[self.weighted(a) @ b for b in own_noise] for a in own_noise]
        selection = -rows * jnp.log(factors.sd) - first @ first / factors.sd**2 / 2
        if not own_noise:
            return selection
        return selection + gaussian(squares, small.gram(factors.own), jnp.asarray(rows))

    def precisions(self, factors: Factors) -> tuple[Matrix, Matrix]:
        """Return Σ_ε⁻¹ in two parts: selection's, and the own noise's.

        A row's u has the precision of the first part plus w times the second.
        """
        whole = small.inverse(factors.covariances()[0])
        of_selection = small.gram([[1 / factors.sd], *[()] * len(factors.slopes)])
        return of_selection, small.plus(whole, -1.0, of_selection)

    def effects_cov(self, factors: Factors, rows: int) -> Matrix:
        """Return the covariance of each unit's μ given ξ, with entries of shape (units,)."""
        of_selection, of_noise = self.precisions(factors)
        plain_count, weighted_count = self._counts(rows)
        precision = small.inverse(factors.covariances()[1])
        precision = small.plus(precision, plain_count, of_selection)
        precision = small.plus(precision, weighted_count, of_noise)
        return small.inverse(precision)

    def effects(self, xi: Vector, factors: Factors) -> tuple[Vector, Matrix]:
        """Return the mean of each unit's μ given ξ, and the Cholesky factor of its covariance."""
        of_selection, of_noise = self.precisions(factors)
        cov = self.effects_cov(factors, len(xi[0]))
        sums = map(self.unit_sums, self.shocks(xi, factors))
        plain, weighted = zip(*sums, strict=True)
        pull = [
            small.dot(selection_row, plain) + small.dot(noise_row, weighted)
            for selection_row, noise_row in zip(of_selection, of_noise, strict=True)
        ]
        return small.times(cov, pull), small.cholesky(cov)

    def given_rest(self, errors: Vector, factors: Factors, e: int) -> tuple[Array, Array]:
        """Condition the ε of equation ``e`` on the other equations and the other periods.

        ``errors`` holds every equation's ε. Returns each row's ε less its conditional mean, and the
        conditional variance.
        """
        if self.ideal:
            return small.given_others(factors.covariances()[0], errors, e)
        of_selection, of_noise = self.precisions(factors)
        u = self.shocks(errors, factors)
        pull = small.dot(of_selection[e], u) + self.weighted(small.dot(of_noise[e], u))
        precision = of_selection[e][e] + self.weighted(jnp.full_like(pull, of_noise[e][e]))
        if self.serial is not None:  # a row's ε enters its own u, and that of the next row
            pull = self.gain * pull
            precision = self.gain**2 * precision
            pull -= self._along(self.kept * pull, -1)
            precision += self._along(self.kept**2 * precision, -1)
        return pull / precision, 1 / precision

    def whitened(self, errors: Vector, factors: Factors) -> Array:
        """Return ε turned into independent standard normals, (equations, rows)."""
        # The first row only keeps the place of selection, which has no weights.
        white = jnp.stack([errors[0], *small.forward(factors.own, self.own_noise(errors, factors))])
        white = white if self.weight is None else white * jnp.sqrt(self.weight)
        return white.at[0].set(self.difference(errors[0]) / factors.sd)

    def own_noise(self, errors: Vector, factors: Factors) -> list[Array]:
        """Return each later equation's u less its mean and its regression on selection's.

        ``errors`` holds every equation's ε.
        """
        selection, *later = self.shocks(errors, factors)
        return [u - slope * selection for u, slope in zip(later, factors.slopes, strict=True)]
