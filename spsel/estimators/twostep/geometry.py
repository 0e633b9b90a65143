"""Everything in stage 2 that needs the inverse R = (I - rho W)⁻¹.

R is never formed. It is applied to the probes P, a few columns for which P P' is the identity, or
near enough to it. An entry of R_A R_B' is then the product of a row of R_A P with a row of R_B P.
Here A is selection and B an outcome.

A site is a node of the network. Periods that share one network share its sites, so one site may
stand for several consecutive rows.

To *spread* is to be multiplied by R. An ``operator``, or filter, applies W and solves with I - rho
W. The *pairs* are the pairs of rows whose residuals' products stage 2 uses. A Krylov basis spans
the first few powers of W times the source, from which R times the source follows cheaply.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from spsel._utils.compiling import Program
from spsel.algebra.filters import Filter
from spsel.algebra.formats import take_rows
from spsel.algebra.krylov import bases_for
from spsel.estimators.twostep.curves import CurveEntries, orders
from spsel.estimators.twostep.pairs import Pairs
from spsel.families.series import Series
from spsel.model.problem import Side

_PAIR_CHUNK = 2**16  # entries gathered at a time: small enough to stay in the cache
_KEPT_ENTRIES = 20_000_000  # of all the fields that one `Spreader` caches
_TOLERANCE = 1e-10


class Field(NamedTuple):
    """R times the probes, and R times those of an equation's columns that spread."""

    probes: Array  # (sites, probes)
    columns: Array  # (rows, m)


@Program
def spread(operator: Filter, rho: Array, tolerance: Array, source: Field) -> Field:
    """Multiply both parts of ``source`` by R, in one solve with this ``tolerance``."""
    blocks = [part.reshape(operator.n_sites, part.size // operator.n_sites) for part in source]
    solved = operator.solve(rho, jnp.hstack(blocks), tolerance)
    parts = jnp.split(solved, [blocks[0].shape[1]], axis=1)
    return Field(*(new.reshape(old.shape) for new, old in zip(parts, source, strict=True)))


@Program
def spread_with_slope(operator: Filter, rho: Array, source: Field) -> tuple[Field, Field]:
    """Return R times ``source``, and the derivative of that product in rho."""
    return jax.jvp(lambda r: spread(operator, r, _TOLERANCE, source), (rho,), (1.0,))


class Spreader:
    """One equation's `Field` at any rho, with a cache of the most recent ones.

    If rho is ``searched`` over, a Krylov basis is kept where possible, which serves every rho.
    """

    def __init__(self, side: Side, probes: Array, searched: bool) -> None:
        self._operator = side.operator
        self._source = Field(probes, side.spread)
        self._basis = bases_for([side.operator], self._source)[0] if searched else None
        # A fit comes back to the same few values of rho.
        self._capacity = np.clip(_KEPT_ENTRIES // sum(part.size for part in self._source), 1, 64)
        self._cache: dict[tuple[float, float], Field] = {}
        self._last_slope: tuple[float, Field] | None = None

    def at(self, rho: float, tolerance: float = _TOLERANCE) -> Field:
        """Return the field at ``rho``: from the cache, from the basis, or by a new solve."""
        if rho == 0:
            return self._source

        key = float(rho), tolerance
        field = self._cache.pop(key, None)
        if field is None and self._basis:
            solved = self._basis.solve(*key)
            if solved:
                field = solved[0]
        return self._keep(key, field or spread(self._operator, *key, self._source))

    def with_slope(self, rho: float) -> tuple[Field, Field]:
        """Return the field at ``rho``, and its derivative in rho."""
        if self._last_slope is None or self._last_slope[0] != rho:
            solved = self._basis and self._basis.solve(float(rho), _TOLERANCE, slope=True)
            field, slope = solved or spread_with_slope(self._operator, float(rho), self._source)
            self._keep((float(rho), _TOLERANCE), field)
            self._last_slope = float(rho), slope
        return self.at(rho), self._last_slope[1]

    def _keep(self, key: tuple[float, float], field: Field) -> Field:
        """Cache a field and return it. A full cache drops the one that was least recently used."""
        self._cache[key] = field
        if len(self._cache) > self._capacity:
            del self._cache[next(iter(self._cache))]
        return field


class Curve(NamedTuple):
    """A correction that is not linear, with what the powers of R_A's entries need."""

    series: Series
    signs: ArrayLike  # (sites, probes) times these, R_A P holds entries of R_A


class Probed(NamedTuple):
    """R times the probes, for each R that an outcome's moments hold."""

    selection: ArrayLike  # R_A
    errors: ArrayLike  # R_B, at the rho of the outcome's errors
    mean: ArrayLike  # R_M, at the rho of its mean
    rho_errors: ArrayLike
    curve: Curve | None = None


class Entries(NamedTuple):
    """The entries of a matrix that the moments need: its diagonal, and those at the pairs."""

    rows: Array  # (rows,) the diagonal
    pairs: Array  # (pairs,) or, if it is not symmetric, (2, pairs) for either end as the row


class Geometry(NamedTuple):
    """The covariances that errors of variance 1 have once they have spread."""

    variance: Entries  # R_B R_B'
    spread: Entries  # (R_B R_B' - I) / rho_B, which is W + W' at 0
    shared: Entries  # R_B R_A'
    shared_in_mean: Array  # the diagonal of R_M R_A'
    curve: CurveEntries | None = None


@Program
def geometry(probed: Probed, operator: Filter, pairs: Pairs, real: Array) -> Geometry:
    """Return the entries of R_B R_B' and its relatives, at every row and every pair of rows.

    ``operator`` is the outcome's filter. ``real`` marks the rows, and only its length matters.
    """
    selection, errors, mean, rho = map(jnp.asarray, probed[:-1])
    # With L = W R = (R - I) / rho and H = (R + I) / 2, (R R' - I) / rho = L H' + H L'.
    lagged = operator.lag(errors)
    halfway = errors - rho * lagged / 2
    stacked = jnp.hstack([selection, errors, lagged, halfway])
    n_probes = selection.shape[1]

    def between(ends: Array) -> Array:
        """Return (pairs, 4): the variance, the spread, and ``shared`` in both directions."""
        first, second = (jnp.split(take_rows(stacked, end), 4, axis=1) for end in ends)
        # The rows of R_A P, R_B P, L P and H P, at the first site and at the second.
        a1, b1, l1, h1 = first
        a2, b2, l2, h2 = second
        return jnp.stack([b1 * b2, l1 * h2 + h1 * l2, b1 * a2, a1 * b2], axis=1).sum(-1)

    variance, spread, first_shared, second_shared = _at_pairs(between, pairs, n_probes)

    def diagonal(left: Array, right: Array) -> Array:
        """Return the diagonal of left right', with each site's entry repeated for its rows."""
        return (left * right).sum(1).repeat(len(real) // len(left))

    return Geometry(
        Entries(diagonal(errors, errors), variance),
        Entries(2 * diagonal(lagged, halfway), spread),
        Entries(diagonal(errors, selection), jnp.stack([first_shared, second_shared])),
        diagonal(mean, selection),
        probed.curve and _curve_entries(probed, probed.curve, pairs, len(real)),
    )


def _at_pairs(between: Callable[[Array], Array], pairs: Pairs, n_probes: int) -> Array:
    """Return (k, pairs) from a function that maps sites, (2, some pairs), to (some pairs, k)."""
    n_pairs = pairs.sites.shape[1]
    chunk_size = max(1, min(n_pairs, _PAIR_CHUNK // n_probes))
    padded_sites = jnp.pad(pairs.sites, ((0, 0), (0, -n_pairs % chunk_size)))
    chunks = padded_sites.reshape(2, -1, chunk_size).swapaxes(0, 1)
    by_chunk = jax.lax.map(between, chunks)
    return by_chunk.reshape(-1, by_chunk.shape[-1])[pairs.which].T


def _curve_entries(probed: Probed, curve: Curve, pairs: Pairs, n_rows: int) -> CurveEntries:
    """Return the sums of products of R_A's and R_B's entries that a series' terms need."""
    degree = curve.series.degree
    errors = jnp.asarray(probed.errors)
    signs = jnp.asarray(curve.signs)
    entries = signs * probed.selection

    def with_powers(factor: Array, count: int) -> Array:
        """Return (count, rows): each row's sums of ``factor`` times R_A's entries' powers."""
        sums = jnp.stack([(factor * entries**k).sum(1) for k in range(1, count + 1)])
        return sums.repeat(n_rows // len(factor), axis=1)

    loadings = with_powers(signs * probed.mean, degree)
    squares = with_powers(errors**2, 2 * degree - 1)
    if not pairs.which.size:
        return CurveEntries(loadings, squares, ({}, {}), {})

    of_one_end = list(orders(2, degree))
    of_both = list(orders(1, 2 * degree - 2))
    stacked = jnp.hstack([entries, errors, signs])

    def between(ends: Array) -> Array:
        """Return (pairs, sums): those with the first end's R_B, the second's, and both."""
        (a1, b1, s1), (a2, b2, s2) = (jnp.split(take_rows(stacked, end), 3, axis=1) for end in ends)
        products = [
            outcome * (s1 if a else s2) * a1**a * a2**b
            for outcome in (b1, b2)
            for a, b in of_one_end
        ]
        products += [b1 * b2 * a1**a * a2**b for a, b in of_both]
        return jnp.stack([values.sum(-1) for values in products], axis=1)

    sums = iter(_at_pairs(between, pairs, errors.shape[1]))
    first, second, both = (
        {powers: next(sums) for powers in listed} for listed in (of_one_end, of_one_end, of_both)
    )
    return CurveEntries(loadings, squares, (first, second), both)


@Program
def geometry_slope(
    probed: Probed, direction: Probed, operator: Filter, pairs: Pairs, real: Array
) -> Geometry:
    """Return the derivative of `geometry` as ``probed`` moves along ``direction``."""
    return jax.jvp(lambda at: geometry(at, operator, pairs, real), (probed,), (direction,))[1]
