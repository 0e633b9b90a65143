"""Everything in stage 2 that needs R = (I - rho W)⁻¹."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.compiling import Program
from spsel.algebra.filters import Filter
from spsel.algebra.formats import take_rows
from spsel.algebra.krylov import bases_for
from spsel.algebra.probes import probed_diagonal
from spsel.estimators.twostep.pairs import Pairs
from spsel.estimators.twostep.stages import Stages

_PAIR_CHUNK = 2**17  # entries gathered at a time: small enough to stay in the cache
_KEPT_ENTRIES = 20_000_000
_TOLERANCE = 1e-10


class Field(NamedTuple):
    """R times the probes, and times each equation's unit means."""

    probes: Array  # (sites, probes)
    selection_means: Array  # (rows, m)
    outcome_means: Array


class Geometry(NamedTuple):
    """With A for selection, B for the outcome's errors and M for the outcome's mean."""

    selection_means: Array  # R_A Xbar
    outcome_means: Array  # R_M Zbar
    own: Array  # (4, rows) the diagonals of R_A R_A', R_B R_B', R_B R_A', R_M R_A'
    between: Array  # (4, pairs) entry (1, 2) of R_A R_A', R_B R_B', R_B R_A', R_A R_B'
    lost: Array  # (3, 2) to the outcome's dummies; see `Dummies.lost`


@Program
def spread(operator: Filter, rho: Array, tolerance: Array, source: Field) -> Field:
    blocks = [part.reshape(operator.n_sites, part.size // operator.n_sites) for part in source]
    solved = operator.solve(rho, jnp.hstack(blocks), tolerance)
    parts = jnp.split(solved, np.cumsum([block.shape[1] for block in blocks[:-1]]), axis=1)
    return Field(*(new.reshape(old.shape) for new, old in zip(parts, source, strict=True)))


@Program
def spread_with_slope(operator: Filter, rho: Array, source: Field) -> tuple[Field, Field]:
    return jax.jvp(lambda r: spread(operator, r, _TOLERANCE, source), (rho,), (1.0,))


class Spreader:
    """The fields of one problem, at any rho."""

    def __init__(self, stages: Stages, probes: Array) -> None:
        self._operators = {
            "selection": stages.selection.operator,
            "outcome": stages.outcome.operator,
        }
        self._source = Field(probes, stages.selection.spread, stages.outcome.spread)
        bases = bases_for([*self._operators.values()], self._source)
        self._bases = dict(zip(self._operators, bases, strict=True))
        # A fit comes back to the same few values of rho.
        self._room = np.clip(_KEPT_ENTRIES // sum(part.size for part in self._source), 1, 64)
        self._kept: dict[tuple[str, float, float], Field] = {}

    def at(self, equation: str, rho: float, tolerance: float = _TOLERANCE) -> Field:
        if rho == 0:
            return self._source
        key = equation, float(rho), tolerance
        field = self._kept.pop(key, None)
        if field is None and (basis := self._bases[equation]) and (found := basis.solve(*key[1:])):
            field = found[0]
        return self._keep(key, field or spread(self._operators[equation], *key[1:], self._source))

    def with_slope(self, equation: str, rho: float) -> tuple[Field, Field]:
        basis = self._bases[equation]
        found = basis and basis.solve(float(rho), _TOLERANCE, slope=True)
        field, slope = found or spread_with_slope(
            self._operators[equation], float(rho), self._source
        )
        return self._keep((equation, float(rho), _TOLERANCE), field), slope

    def _keep(self, key: tuple[str, float, float], field: Field) -> Field:
        self._kept[key] = field
        if len(self._kept) > self._room:
            del self._kept[next(iter(self._kept))]
        return field


def diagonal(left: Field, right: Field) -> Array:
    """diag(R_left R_right') for every row."""
    by_site = probed_diagonal(left.probes[..., None], right.probes[..., None]).ravel()
    return by_site.repeat(len(left.outcome_means) // len(by_site))


@Program
def geometry(selection: Field, mean: Field, error: Field, pairs: Pairs) -> Geometry:
    own = [(selection, selection), (error, error), (error, selection), (mean, selection)]
    probes = selection.probes.shape[1]
    both = jnp.hstack([selection.probes, error.probes])

    def entries(ends: Array) -> Array:
        first, second = (take_rows(both, end).reshape(-1, 2, probes) for end in ends)
        return jnp.einsum("eap,ebp->eab", first, second).reshape(-1, 4)

    count = pairs.sites.shape[1]
    width = max(1, min(count, _PAIR_CHUNK // probes))
    padded = jnp.pad(pairs.sites, ((0, 0), (0, -count % width))).reshape(2, -1, width)
    products = jax.lax.map(entries, padded.swapaxes(0, 1)).reshape(-1, 4)
    return Geometry(
        selection.selection_means,
        mean.outcome_means,
        jnp.stack([diagonal(*fields) for fields in own]),
        products[pairs.which].T[np.array([0, 3, 2, 1])],
        jnp.zeros((3, 2)),
    )


@Program
def geometry_slope(
    fields: tuple[Field, ...], slopes: tuple[Field, ...], direction: Array, pairs: Pairs
) -> Geometry:
    """The derivative of the geometry along a direction in its three values of rho."""
    tangents = tuple(
        jax.tree.map(lambda x, i=i: direction[i] * x, slope) for i, slope in enumerate(slopes)
    )
    return jax.jvp(lambda *at: geometry(*at, pairs), fields, tangents)[1]
