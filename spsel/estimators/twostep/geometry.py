"""Everything in stage 2 that needs R = (I - rho W)⁻¹.

An entry of R_A R_B' is the product of two rows of R_A P and R_B P, where P holds the probes.
"""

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
from spsel.estimators.twostep.pairs import Pairs
from spsel.model.problem import Side

_PAIR_CHUNK = 2**16  # entries gathered at a time: small enough to stay in the cache
_KEPT_ENTRIES = 20_000_000
_TOLERANCE = 1e-10


class Field(NamedTuple):
    """R times the probes, and times an equation's columns that spread."""

    probes: Array  # (sites, probes)
    columns: Array  # (rows, m)


@Program
def spread(operator: Filter, rho: Array, tolerance: Array, source: Field) -> Field:
    blocks = [part.reshape(operator.n_sites, part.size // operator.n_sites) for part in source]
    solved = operator.solve(rho, jnp.hstack(blocks), tolerance)
    parts = jnp.split(solved, [blocks[0].shape[1]], axis=1)
    return Field(*(new.reshape(old.shape) for new, old in zip(parts, source, strict=True)))


@Program
def spread_with_slope(operator: Filter, rho: Array, source: Field) -> tuple[Field, Field]:
    return jax.jvp(lambda r: spread(operator, r, _TOLERANCE, source), (rho,), (1.0,))


class Spreader:
    """One equation's field at any rho. One that is ``searched`` keeps a basis for all of them."""

    def __init__(self, side: Side, probes: Array, searched: bool) -> None:
        self._operator = side.operator
        self._source = Field(probes, side.spread)
        self._basis = bases_for([side.operator], self._source)[0] if searched else None
        # A fit comes back to the same few values of rho.
        self._room = np.clip(_KEPT_ENTRIES // sum(part.size for part in self._source), 1, 64)
        self._kept: dict[tuple[float, float], Field] = {}
        self._last_slope: tuple[float, Field] | None = None

    def at(self, rho: float, tolerance: float = _TOLERANCE) -> Field:
        if rho == 0:
            return self._source
        key = float(rho), tolerance
        field = self._kept.pop(key, None)
        if field is None and self._basis and (solved := self._basis.solve(*key)):
            field = solved[0]
        return self._keep(key, field or spread(self._operator, *key, self._source))

    def with_slope(self, rho: float) -> tuple[Field, Field]:
        """The field, and its derivative in rho."""
        if self._last_slope is None or self._last_slope[0] != rho:
            solved = self._basis and self._basis.solve(float(rho), _TOLERANCE, slope=True)
            field, slope = solved or spread_with_slope(self._operator, float(rho), self._source)
            self._keep((float(rho), _TOLERANCE), field)
            self._last_slope = float(rho), slope
        return self.at(rho), self._last_slope[1]

    def _keep(self, key: tuple[float, float], field: Field) -> Field:
        self._kept[key] = field
        if len(self._kept) > self._room:
            del self._kept[next(iter(self._kept))]
        return field


class Probed(NamedTuple):
    """R times the probes, for each R that an outcome's moments hold."""

    selection: ArrayLike  # R_A
    errors: ArrayLike  # R_B, at the rho of the outcome's errors
    mean: ArrayLike  # R_M, at the rho of its mean
    rho_errors: ArrayLike


class Entries(NamedTuple):
    """What the moments need of a matrix."""

    rows: Array  # (rows,) the diagonal
    pairs: Array  # (pairs,) or, if it is not symmetric, (2, pairs) for either end as the row


class Geometry(NamedTuple):
    """The covariances that errors of variance 1 have once they have spread."""

    variance: Entries  # R_B R_B'
    spread: Entries  # (R_B R_B' - I) / rho_B, which is W + W' at 0
    shared: Entries  # R_B R_A'
    shared_in_mean: Array  # the diagonal of R_M R_A'


@Program
def geometry(probed: Probed, operator: Filter, pairs: Pairs, real: Array) -> Geometry:
    """``operator`` is the outcome's. ``real`` marks the rows, and only its length matters."""
    selection, errors, mean, rho = map(jnp.asarray, probed)
    # With L = W R = (R - I) / rho and H = (R + I) / 2, (R R' - I) / rho = L H' + H L'.
    lagged = operator.lag(errors)
    halfway = errors - rho * lagged / 2
    stacked = jnp.hstack([selection, errors, lagged, halfway])
    n_probes = selection.shape[1]

    def between(ends: Array) -> Array:
        first, second = (jnp.split(take_rows(stacked, end), 4, axis=1) for end in ends)
        (a1, b1, l1, h1), (a2, b2, l2, h2) = first, second
        return jnp.stack([b1 * b2, l1 * h2 + h1 * l2, b1 * a2, a1 * b2], axis=1).sum(-1)

    count = pairs.sites.shape[1]
    width = max(1, min(count, _PAIR_CHUNK // n_probes))
    chunks = jnp.pad(pairs.sites, ((0, 0), (0, -count % width))).reshape(2, -1, width)
    by_pair = jax.lax.map(between, chunks.swapaxes(0, 1)).reshape(-1, 4)[pairs.which].T
    variance, spread, first_shared, second_shared = by_pair

    def diagonal(left: Array, right: Array) -> Array:
        return (left * right).sum(1).repeat(len(real) // len(left))

    return Geometry(
        Entries(diagonal(errors, errors), variance),
        Entries(2 * diagonal(lagged, halfway), spread),
        Entries(diagonal(errors, selection), jnp.stack([first_shared, second_shared])),
        diagonal(mean, selection),
    )


@Program
def geometry_slope(
    probed: Probed, direction: Probed, operator: Filter, pairs: Pairs, real: Array
) -> Geometry:
    return jax.jvp(lambda at: geometry(at, operator, pairs, real), (probed,), (direction,))[1]
