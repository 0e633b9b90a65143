"""(I - rho W)⁻¹ b for one b at many values of rho, from one basis of b, W b, W² b, ...

With vectors V as long as b, and W V = V H, the combination y = (I - rho H)⁻¹ e₁ leaves a relative
residual no larger than its last entry. That holds whether or not V is orthogonal, so each new
vector is cleared of the last two only, which for a symmetric W is all that it takes.
"""

from collections.abc import Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spsel._utils.compiling import Program, PyTree
from spsel.algebra.filters import Filter

_FEWEST, _MOST = 20, 64  # vectors: a shorter basis serves too few values of rho
_AT_ONCE = 4
_ENTRIES = 100_000_000  # of all bases
_SMALL = 1000  # sites in a block

Vector = TypeVar("Vector")  # a pytree of arrays that the operator takes


class Krylov(Generic[Vector]):
    def __init__(self, operator: Filter, source: Vector, room: int) -> None:
        """The basis grows as it is needed, to at most ``room`` vectors."""
        self._operator, self._source, self._room = operator, source, min(room, _MOST)
        self._basis, self._recurrence = [source], np.zeros((_MOST, _MOST))

    def solve(self, rho: float, tolerance: float, slope: bool = False) -> list[Vector] | None:
        """The solution and perhaps its derivative in rho, or None if there is no room for them."""
        for count in range(_AT_ONCE, self._room + 1, _AT_ONCE):
            while len(self._basis) < count:
                self._extend()
            recurrence = self._recurrence * (np.arange(_MOST) < count - 1)
            found = np.asarray(_coefficients(recurrence, rho))
            rounding = 1e-15 * np.abs(found[0]).sum()
            if (
                np.abs(found[:, count - 1]) @ (1, 0.01) + rounding <= tolerance
            ):  # slopes may err more
                return [self._combined(row[:count]) for row in found[: 1 + slope]]
        return None

    def _extend(self) -> None:
        j, basis = len(self._basis) - 1, self._basis
        vector, column = _next_vector(self._operator, basis[max(j - 1, 0)], basis[j])
        np.add.at(self._recurrence[:, j], [max(j - 1, 0), j, j + 1], np.asarray(column))
        basis.append(vector)

    def _combined(self, coefficients: np.ndarray) -> Vector:
        total, kept = self._source, 0.0
        for j in range(0, len(coefficients), _AT_ONCE):
            own = slice(j, j + _AT_ONCE)
            total, kept = (
                _added(np.append(kept, coefficients[own]), [total, *self._basis[own]]),
                1.0,
            )
        return total


def bases_for(operators: Sequence[Filter], source: Vector) -> list[Krylov[Vector] | None]:
    """One for each operator, or None where its own solve is as cheap or memory is short."""
    distinct = {id(operator): operator for operator in operators}
    room = _ENTRIES // (len(distinct) * sum(part.size for part in jax.tree.leaves(source)))

    def basis(operator: Filter) -> Krylov[Vector] | None:
        costly = operator.direct_size > _SMALL
        return Krylov(operator, source, room) if costly and room >= _FEWEST else None

    made = {key: basis(operator) for key, operator in distinct.items()}
    return [made[id(operator)] for operator in operators]


def _inner(left: PyTree, right: PyTree) -> Array:
    return jax.tree.reduce(jnp.add, jax.tree.map(jnp.vdot, left, right))


@Program
def _added(coefficients: Array, vectors: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *x: sum(coefficients[j] * own for j, own in enumerate(x)), *vectors)


@Program
def _next_vector(operator: Filter, before: PyTree, last: PyTree) -> tuple[PyTree, Array]:
    """All have one length, or are 0 once the basis is complete. Also returns H's new column."""
    vector, square = jax.tree.map(operator.lag, last), jnp.maximum(_inner(last, last), 1e-300)
    column = []
    for other in (before, last):
        column.append(_inner(other, vector) / square)
        vector = _added(jnp.stack([1.0, -column[-1]]), [vector, other])
    length = jnp.sqrt(_inner(vector, vector) / square)
    scale = jnp.where(length > 1e-100, 1 / length, 0.0)
    return jax.tree.map(lambda x: scale * x, vector), jnp.stack([*column, length])


@Program
def _coefficients(recurrence: Array, rho: Array) -> Array:
    def at(rho: Array) -> Array:
        return jnp.linalg.solve(jnp.eye(_MOST) - rho * recurrence, jnp.eye(_MOST)[0])

    return jnp.stack(jax.jvp(at, (rho,), (1.0,)))
