"""Solves (I - rho W)⁻¹ b for one b at many values of rho, from one basis of b, W b, W² b, ...

With vectors V of the same norm as b, and W V = V H, the combination y = (I - rho H)⁻¹ e₁ leaves a
relative residual no larger than its last entry. That holds whether or not V is orthogonal, so each
new vector is made orthogonal to the last two only, which for a symmetric W is all that it takes.

An *operator* is a `Filter`, which holds W and gives the product W x as ``lag``.
"""

from collections.abc import Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.compiling import Program, PyTree
from spsel.algebra.filters import Filter

_FEWEST = 20  # vectors that a basis must have room for, or it serves too few values of rho
_MOST = 64  # vectors in a basis
_AT_ONCE = 4  # vectors are added and combined this many at a time
_ENTRIES = 100_000_000  # the most numbers in all bases together
_SMALL = 1000  # up to this many sites in a dense block, a direct solve is as cheap
_SLOPE_WEIGHT = 0.01  # of the derivative's error, which may be larger than the solution's

Vector = TypeVar("Vector")  # a pytree of arrays that the operator takes


class Krylov(Generic[Vector]):
    """A Krylov basis that solves (I - rho W) x = ``source`` at any rho.

    The basis grows as it is needed, to at most ``room`` vectors.
    """

    def __init__(self, operator: Filter, source: Vector, room: int) -> None:
        self._operator = operator
        self._source = source
        self._room = min(room, _MOST)
        self._basis = [source]
        self._recurrence = np.zeros((_MOST, _MOST))  # H

    def solve(self, rho: float, tolerance: float, slope: bool = False) -> list[Vector] | None:
        """Return ``[solution]``, or with ``slope`` ``[solution, its derivative in rho]``.

        Returns None if the basis has no room to reach the relative ``tolerance``.
        """
        for count in range(_AT_ONCE, self._room + 1, _AT_ONCE):
            while len(self._basis) < count:
                self._extend()
            recurrence = self._recurrence * (np.arange(_MOST) < count - 1)
            coefficients = np.asarray(_coefficients(recurrence, rho))

            rounding = 1e-15 * np.abs(coefficients[0]).sum()
            residual = np.abs(coefficients[:, count - 1]) @ (1, _SLOPE_WEIGHT)
            if residual + rounding <= tolerance:
                wanted = coefficients if slope else coefficients[:1]
                return [self._combined(row[:count]) for row in wanted]
        return None

    def _extend(self) -> None:
        """Add one vector to the basis, and its column to H."""
        basis = self._basis
        last = len(basis) - 1
        before = max(last - 1, 0)
        vector, column = _next_vector(self._operator, basis[before], basis[last])
        np.add.at(self._recurrence[:, last], [before, last, last + 1], np.asarray(column))
        basis.append(vector)

    def _combined(self, coefficients: np.ndarray) -> Vector:
        """Return the combination of the first basis vectors with these coefficients."""
        total = self._source
        total_weight = 0.0  # at first the total only lends its shape
        for start in range(0, len(coefficients), _AT_ONCE):
            batch = slice(start, start + _AT_ONCE)
            weights = np.append(total_weight, coefficients[batch])
            total = _added(weights, [total, *self._basis[batch]])
            total_weight = 1.0
        return total


def bases_for(operators: Sequence[Filter], source: Vector) -> list[Krylov[Vector] | None]:
    """Return a basis for each operator, or None where its own solve is as cheap or memory is short.

    An operator that appears several times gets the same basis each time.

    ``source`` is the right side b that all the bases solve for.
    """
    distinct = {id(operator): operator for operator in operators}
    vector_size = sum(part.size for part in jax.tree.leaves(source))
    room = _ENTRIES // (len(distinct) * vector_size)

    def basis(operator: Filter) -> Krylov[Vector] | None:
        """Return a new basis, or None if a direct solve is cheap or too few vectors fit."""
        is_costly = operator.direct_size > _SMALL
        return Krylov(operator, source, room) if is_costly and room >= _FEWEST else None

    bases = {key: basis(operator) for key, operator in distinct.items()}
    return [bases[id(operator)] for operator in operators]


def _inner(left: PyTree, right: PyTree) -> Array:
    """Return the inner product of two pytrees, over all their leaves."""
    return jax.tree.reduce(jnp.add, jax.tree.map(jnp.vdot, left, right))


@Program
def _added(coefficients: Array, vectors: list[PyTree]) -> PyTree:
    """Return the linear combination of some pytrees with these coefficients."""
    return jax.tree.map(
        lambda *leaves: sum(coefficients[j] * leaf for j, leaf in enumerate(leaves)), *vectors
    )


@Program
def _next_vector(operator: Filter, before: PyTree, last: PyTree) -> tuple[PyTree, Array]:
    """Return the basis vector that follows ``before`` and ``last``, and H's new column.

    All vectors have one norm, or are 0 once the basis is complete. The column holds the
    coefficients of W ``last`` on ``before``, on ``last`` and on the new vector.
    """
    vector = jax.tree.map(operator.lag, last)
    square = jnp.maximum(_inner(last, last), 1e-300)
    column = []
    for other in (before, last):
        column.append(_inner(other, vector) / square)
        vector = _added(jnp.stack([1.0, -column[-1]]), [vector, other])

    length = jnp.sqrt(_inner(vector, vector) / square)
    scale = jnp.where(length > 1e-100, 1 / length, 0.0)
    return jax.tree.map(lambda x: scale * x, vector), jnp.stack([*column, length])


@Program
def _coefficients(recurrence: Array, rho: Array) -> Array:
    """Return y = (I - rho H)⁻¹ e₁ and its derivative in rho, as two rows."""

    def solution(rho: Array) -> Array:
        return jnp.linalg.solve(jnp.eye(_MOST) - rho * recurrence, jnp.eye(_MOST)[0])

    return jnp.stack(jax.jvp(solution, (rho,), (1.0,)))
